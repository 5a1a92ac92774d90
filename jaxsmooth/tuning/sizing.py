"""The number of replicates for a target error or a time budget.

It is fixed before the main run, from a pilot on other streams. Stopping on what the main run shows,
its error or its speed, would bias it.
"""

import itertools
import math
import time

import numpy as np
from scipy import stats

from jaxsmooth.mcmc.unbiased import Replicate
from jaxsmooth.model import failures
from jaxsmooth.runtime.replicator import Replicator, Settings
from jaxsmooth.toolbox import budgets, trees
from jaxsmooth.toolbox.streams import Purpose
from jaxsmooth.toolbox.tolerances import DISTINCT, MANY_RUNS, SIGNIFICANT

# Each timed pilot has this many times the replicates of the last.
_PILOT_GROWTH = 4
# This share of the time is used. The rest is for a slower spell, and to put the result together.
_USED_TIME = 0.8


def for_stderr(
    replicator: Replicator, settings: Settings, target: float, most: float = math.inf
) -> int:
    """Enough replicates that every standard error is very likely below `target`."""
    count = MANY_RUNS
    for stage in range(2):
        pilot = _pilot(replicator, settings, count, stage)
        variance = pilot.estimate.var(0, ddof=1, dtype=np.float64).max(initial=0)
        bound = variance * (count - 1) / stats.chi2.ppf(stats.norm.sf(SIGNIFICANT), count - 1)
        needed, room = bound / target**2, budgets.KEPT_BYTES * count / trees.num_bytes(pilot)
        # A larger pilot pays for itself when the run is long, by narrowing that upper bound.
        larger = int(min(budgets.PILOT_SHARE * min(needed, most), room))
        if larger < 2 * count:
            break
        count = larger
    needed += DISTINCT * math.sqrt(2 * needed)  # The main run's own error estimate is noisy too.
    return int(min(max(MANY_RUNS, needed), most, 2**31 - 1))


def for_deadline(replicator: Replicator, settings: Settings, deadline: float) -> int:
    """As many replicates as should end by `deadline`, a time of `time.monotonic`; at least 2."""
    program, workers = replicator.lay_out(settings.kernel)
    count = len(workers) * program.lanes
    _pilot(replicator, settings._replace(k=0, m=0, lag=1), 1, 2)  # Compile, outside the timing.
    for stage in itertools.count(3):
        start = time.monotonic()
        _pilot(replicator, settings, count, stage)
        end = time.monotonic()
        if _PILOT_GROWTH * (end - start) > budgets.PILOT_SHARE * (deadline - end):
            break
        count *= _PILOT_GROWTH
    return max(2, int(_USED_TIME * (deadline - end) * count / (end - start)))


def _pilot(replicator: Replicator, settings: Settings, count: int, stage: int) -> Replicate:
    pilot = replicator.pilot(settings._replace(num_replicates=count), Purpose.SIZING, stage)
    failures.raise_if_known(trees.row(pilot.fault, -1), replicator.problem)
    return pilot
