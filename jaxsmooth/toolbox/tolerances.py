"""The statistical terms that all searches share. Any other constant is its rule's own."""

#: A point is as good as another within this many standard errors or deviations.
NEAR = 0.25
#: A difference is real beyond this many.
SIGNIFICANT = 2.0
#: A point is elsewhere beyond this many: at another mode, or outlying.
DISTINCT = 3.0
#: Chance does not reach this many, even among all the values that one call looks at.
REMOTE = 4.0
#: Less log-likelihood than this is not worth another round.
LITTLE_GAIN = 0.3
#: Four independent runs give a deviation at all, 12 measure it to a fifth, and 32 to an eighth.
FEWEST_RUNS, FEW_RUNS, MANY_RUNS = 4, 12, 32
