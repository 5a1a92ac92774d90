"""The number of replicates for a target error or a time budget.

It is fixed before the main run, from a pilot on other streams. Stopping on what the main run shows,
its error or its speed, would bias it.
"""

import math
import time

import numpy as np
from scipy import stats

from jaxsmooth.mcmc.unbiased import Replicate
from jaxsmooth.model import failures
from jaxsmooth.runtime.replicator import Replicator, Settings
from jaxsmooth.toolbox import trees
from jaxsmooth.toolbox.streams import Purpose

_FIRST_PILOT = 32
# The chance that the pilot's upper bound on the variance is too low.
_RISK = 0.05
# A run this many times the pilot repays a second one, of a tenth of the run and at most this size.
_LONG_RUN, _SECOND_PILOT_SHARE, _LARGEST_PILOT = 20, 10, 2000
# The main run's own error estimate is noisy too: allow for this many deviations of it.
_MARGIN = 3
# A pace is trusted once its pilot took this share of the time left; pilots grow until one does.
_TIMING_SHARE, _GROWTH, _MOST_TIMINGS = 1 / 25, 3, 27
# The rest of the time is left for a slower spell, and for putting the result together.
_USED_SHARE = 0.85


def for_stderr(
    replicator: Replicator, settings: Settings, target: float, most: float = math.inf
) -> int:
    """Enough replicates that every standard error is very likely below `target`."""
    count = _FIRST_PILOT
    for stage in range(2):
        pilot = _pilot(replicator, settings, count, stage)
        variance = pilot.estimate.var(0, ddof=1, dtype=np.float64).max(initial=0)
        needed = variance * (count - 1) / stats.chi2.ppf(_RISK, count - 1) / target**2
        # A larger pilot pays for itself when the run is long, by narrowing that upper bound.
        if min(needed, most) < _LONG_RUN * count:
            break
        count = min(int(min(needed, most)) // _SECOND_PILOT_SHARE, _LARGEST_PILOT)
    return int(min(max(_FIRST_PILOT, needed + _MARGIN * math.sqrt(2 * needed)), most, 2**31 - 1))


def for_deadline(replicator: Replicator, settings: Settings, deadline: float) -> int:
    """As many replicates as should end by `deadline`, a time of `time.monotonic`; at least 2."""
    program, workers = replicator.lay_out(settings.kernel)
    count = len(workers) * program.lanes
    _pilot(replicator, settings._replace(k=0, m=0, lag=1), 1, 2)  # Compile, outside the timing.
    for stage in range(3, 3 + _MOST_TIMINGS):
        start = time.monotonic()
        _pilot(replicator, settings, count, stage)
        end = time.monotonic()
        if end - start > (deadline - end) * _TIMING_SHARE:
            break
        count *= _GROWTH
    return max(2, int(_USED_SHARE * (deadline - end) * count / (end - start)))


def _pilot(replicator: Replicator, settings: Settings, count: int, stage: int) -> Replicate:
    pilot = replicator.pilot(settings._replace(num_replicates=count), Purpose.SIZING, stage)
    failures.raise_if_known(trees.row(pilot.fault, -1), replicator.problem)
    return pilot
