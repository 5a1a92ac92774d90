"""`k`, `m`, the lag and the number of replicates, from a pilot's meeting times."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxsmooth.binding.targets.joint import JointProblem
from jaxsmooth.planning.clock import Clock
from jaxsmooth.running.batching.replicator import Replicator, Settings
from jaxsmooth.running.estimator.unbiased import Replicate
from jaxsmooth.running.kernels.independence import IndependenceKernel
from jaxsmooth.running.kernels.kernel import Kernel
from jaxsmooth.running.statistics.averages import path_mean
from jaxsmooth.toolbox import trees

# The median Monte Carlo error aimed at, as a share of the posterior standard deviation.
WANTED_ERROR = 0.02
# Enough replicates for smooth bands, and the fewest whose Student intervals are honest.
_REPLICATES, _FEWEST_REPLICATES, _MOST_REPLICATES = 64, 32, 128
# Predicted seconds of one core: beyond the first the fewest replicates are run, and beyond the
# second the variance may be up to so many times that wanted.
_SHORT_SECONDS, _RUN_SECONDS, _MOST_EXCESS = 10.0, 90.0, 3
# A posterior with long tails may take up to this time and these replicates, whose paths still fit.
_TAIL_SECONDS, _MOST_FOR_TAILS = 120.0, 320
# This share of the pairs should meet before `k`, so that the correction is seldom needed.
_COVERED = 0.95
# The average is longer than this share of the pairs take to meet. So is `k`, if the tail is heavy.
_NEARLY_ALL = 0.99
# Where a guided filter resamples, its averages have longer tails. So many sweeps steady them, and
# are run if that takes less than this time, which compiling dwarfs.
_STEADY_SPAN, _BRIEF_SECONDS = 8, 5.0
# The burn-in of a guided filter's chain is shorter by this much.
_SPARED = 3
# With `m` this many times `k`, the burn-in is a small part of a long run.
LONG_MULTIPLE = 10
# Where it cannot be measured, one draw in this many of a sweep's is taken to count.
_GUIDED_DRAWS_PER_WORTH, _PLAIN_WORTH = 4, 2


def complete(given: Settings, quantile: Any, multiple: int) -> Settings:
    """Fill in `k = lag =` a high quantile of the meeting time, and `m` a multiple of it."""
    xp = jnp if trees.is_traced((quantile, given[1:])) else np
    k = given.k
    if k is None:
        k = quantile if given.m is None else xp.minimum(quantile, given.m // 2)
    m = multiple * xp.maximum(k, quantile) if given.m is None else given.m
    lag = xp.maximum(xp.minimum(k, quantile), 1) if given.lag is None else given.lag
    if xp is np:
        k, m, lag = int(k), int(m), int(lag)
    return given._replace(k=k, m=m, lag=lag)


def high_quantile(meeting_times: np.ndarray) -> int:
    """A `k` that few pairs will outlast."""
    return math.ceil(np.quantile(meeting_times, _COVERED))


def has_heavy_tail(meeting_times: np.ndarray) -> bool:
    """Whether the longest wait is one that a geometric tail gives less than once in twenty."""
    return bool(meeting_times.max() > meeting_times.mean() * math.log(20 * len(meeting_times)))


def sized(
    replicator: Replicator, given: Settings, pilot: Replicate, clock: Clock, long: bool
) -> tuple[Settings, float]:
    """Complete settings that should reach the wanted error, and the seconds of one replicate.

    A `long` run, whose number of replicates is fixed later, gets the most efficient `m` instead.
    """
    kernel, joint = given.kernel, isinstance(replicator.problem, JointProblem)
    # Meeting times are counted as if the chains had started apart.
    times = pilot.meeting_time + kernel.recycles
    heavy, nearly_all = (
        has_heavy_tail(pilot.meeting_time),
        math.ceil(np.quantile(times, _NEARLY_ALL)),
    )
    settings = complete(given, nearly_all if heavy else high_quantile(times), LONG_MULTIPLE)
    # A guided filter starts nearly right, so a rare correction costs less than a burn-in.
    # Proposed parameters are not: the first ones would lend the estimate their heavy tails.
    unburnt = kernel.recycles and not joint and not heavy
    if unburnt and given.k is None:
        settings = settings._replace(k=min(settings.k, max(high_quantile(times) - _SPARED, 0)))
    sweeps = _inefficiency(replicator, kernel, pilot, times) / WANTED_ERROR**2

    def seconds(m: int) -> float:
        return clock.replicate(kernel, times.mean() - 1, m - kernel.recycles, settings.lag)

    # A shorter average would waste most of the run, and let one late meeting rule the variance.
    shortest = nearly_all + 2
    if _resamples(replicator, kernel) and _REPLICATES * seconds(_STEADY_SPAN) < _BRIEF_SECONDS:
        shortest = max(shortest, _STEADY_SPAN)

    def last(count: int, sweeps: float) -> int:
        span = max(math.ceil(sweeps / count), shortest)
        return settings.m if long or given.m is not None else settings.k + span - 1

    count = int(
        np.clip(sweeps / (LONG_MULTIPLE * high_quantile(times)), _REPLICATES, _MOST_REPLICATES)
    )
    if count * seconds(last(count, sweeps)) > _SHORT_SECONDS and count == _REPLICATES:
        count = _FEWEST_REPLICATES
    sweeps /= np.clip(count * seconds(last(count, sweeps)) / _RUN_SECONDS, 1, _MOST_EXCESS)
    if joint:
        # A long-tailed marginal needs more draws for its spread than for its mean.
        wanted = (float(replicator.problem.kurtosis) - 1) / 4
        affordable = _TAIL_SECONDS / (count * seconds(last(count, sweeps)))
        growth = np.clip(min(wanted, affordable), 1, _MOST_FOR_TAILS / count)
        count, sweeps = int(count * growth), sweeps * growth
    m = last(count, sweeps)
    if unburnt and given.lag is None:
        # The longest lag that costs no sweep gives a late meeting the least weight.
        settings = settings._replace(lag=max(settings.lag, m - settings.k))
    return settings._replace(m=m, num_replicates=given.num_replicates or count), seconds(m)


def _resamples(replicator: Replicator, kernel: Kernel) -> bool:
    return kernel.recycles and np.max(np.asarray(replicator.problem.guide.resamplings)) >= 1


def _inefficiency(
    replicator: Replicator, kernel: Kernel, pilot: Replicate, times: np.ndarray
) -> float:
    """About how many sweeps are worth one independent draw from the target."""
    extra = max(times.mean() - 2, 0)
    share = _variance_share(replicator, kernel, pilot)
    if isinstance(kernel, IndependenceKernel):
        # A rejection repeats the whole sweep, and also delays a meeting by one.
        return share * (1 + 2 * extra)
    # A conditional filter repeats itself as far as it cannot average over many paths.
    return share * (1 + share * extra)


def _variance_share(replicator: Replicator, kernel: Kernel, pilot: Replicate) -> float:
    """The variance of one sweep's average, over that of one path."""
    if isinstance(replicator.problem, JointProblem):
        return 1.0
    if replicator.statistic is path_mean and pilot.points is not None:
        whole = trees.host_ravel(pilot.points, 1).astype(np.float64).var(0)
        if (varying := whole > 0).any():
            return float(
                min(
                    1,
                    np.median(
                        pilot.uncorrected.astype(np.float64).var(0)[varying] / whole[varying]
                    ),
                )
            )
    worth = (
        kernel.paths_per_sweep() / _GUIDED_DRAWS_PER_WORTH if kernel.uses_guide else _PLAIN_WORTH
    )
    return 1 / max(1, min(worth, kernel.paths_per_sweep()))
