"""What all searches and pilots agree on: when a difference counts, and how fast they may adapt."""

#: A point is as good as another within so many standard errors or deviations.
NEAR = 0.25
#: A difference is real beyond so many.
SIGNIFICANT = 2.0
#: A point is elsewhere beyond so many: at another mode, or outlying.
DISTINCT = 3.0
#: Chance does not reach so many, even among all the values that one call looks at.
REMOTE = 4.0
#: So small a share or chance counts as seldom.
SELDOM = 0.01
#: Less log-likelihood than this is not worth another round.
LITTLE_GAIN = 0.3
#: A size or a scale changes by at most this factor in a round, since what asks for it is noisy.
GROWTH = 4
#: Two noisy scales are alike within this factor.
ALIKE = 1.5
#: A size aims this far beyond what seems needed, so that one more round is enough.
SPARE = 1.25
#: So many independent runs give a deviation at all, measure it to a fifth, and to an eighth.
FEWEST_RUNS, FEW_RUNS, MANY_RUNS = 4, 12, 32
#: A search gives up after so many rounds: the first if it only adjusts, the second if it travels.
FEW_ROUNDS, MOST_ROUNDS = 10, 60
#: A step that fails is halved, up to so many times.
HALVINGS = 8
#: So many rows that follow a pattern are no coincidence.
TELLING_ROWS = 8
#: Values that differ by so many roundings may be equal.
ROUNDINGS = 16
#: Two forms of one long calculation may differ by this share.
ROUND_OFF = 1e-3
