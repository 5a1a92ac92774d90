"""What all searches and pilots agree on: when a difference counts, and how fast they may adapt."""

#: A difference is real beyond so many of its standard errors.
SIGNIFICANT = 2.0
#: A size or a scale changes by at most this factor in a round, since what asks for it is noisy.
GROWTH = 4
#: A size aims this far beyond what seems needed, so that one more round is enough.
SPARE = 1.25
#: A search that has not settled after so many rounds gives up.
MOST_ROUNDS = 60
#: A step that fails is halved, up to so many times.
HALVINGS = 8
#: Values that differ by so many roundings may be equal.
ROUNDINGS = 16
#: Two forms of one long calculation may differ by this share.
ROUND_OFF = 1e-3
