"""How much work each kind of job may take, in particle-steps; and how much memory.

A particle-step is one particle of the plainest model, moved and weighed once. `tracing.costs` and
`tuning.work` count any other work in that unit. No clock is read, so one key always gives one
answer, and every host makes the same choice.
"""

#: Not worth optimising its machine code, though it then takes ten times as long.
TRIFLE = 7e6
#: Goes unnoticed beside the wait for the compiler.
BRIEF = 2.5e8
#: Takes about as long as compiling one more kernel.
COMPILATION = 6e8
#: Is over too soon to repay compiling several.
SHORT_RUN = 2e9
#: The most for the wanted error. Beyond it, a run settles for a larger one.
RUN = 6e9
#: The most for that larger error.
LONG_RUN = 1.6e10
#: The most for all the filters of a simulator's fit or posterior.
SEARCH = 6e10
#: Such a search runs thousands of filters. Within the first number one is not worth making smaller,
#: or replacing by a guided one. None is enlarged beyond the second.
CHEAP_FILTER, COSTLY_FILTER = 1.1e6, 1.7e7
#: A pilot may take this share of the run that it serves.
PILOT_SHARE = 1 / 8

#: The variance of a filter's log-likelihood that balances its cost against rejections and bias.
WANTED_VARIANCE = 0.5
#: Below the first number, launching a step costs more than its particles. Up to the second they
#: count as cheap.
FEWEST_PARTICLES, CHEAP_PARTICLES = 32, 128

#: The bytes of draws that a result may keep, unless the user asks for more.
KEPT_BYTES = 256e6
#: Other work is done in chunks of about this many values, to bound its memory.
CHUNK_VALUES = 2**21

#: One core's time for a particle-step. It serves to show predictions, and to read `time_budget`.
SECONDS_EACH = 15e-9
