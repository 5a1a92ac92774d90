"""`k`, `m`, the lag and the number of replicates, from a pilot's meeting times."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxsmooth.mcmc.kernels.independence import IndependenceKernel
from jaxsmooth.mcmc.kernels.kernel import Kernel
from jaxsmooth.mcmc.unbiased import Replicate
from jaxsmooth.runtime.replicator import Replicator, Settings
from jaxsmooth.toolbox import budgets, staging, trees
from jaxsmooth.toolbox.tolerances import ALIKE, GROWTH, MANY_RUNS, SELDOM
from jaxsmooth.tuning.work import Work

#: The Monte Carlo error aimed at, as a share of the posterior standard deviation at the median
#: entry. That of the slowest of many parameters is alike. A costly run settles for the second.
WANTED_ERROR, _LARGEST_ERROR = 0.02, 0.035
# This share of the pairs should meet before `k`, so that the correction is seldom needed.
_COVERED = 0.95
# A guided filter that resamples has late meetings, which few pilots show. An average of so many
# sweeps dilutes them, and is run as far as it is brief.
_STEADY_SPAN = 32
# The earliest meeting of two chains that start apart.
_APART = 2
# With `m` this many times `k`, the burn-in is a small part of a long run.
LONG_MULTIPLE = 10
#: Where it cannot be measured, one in so many dependent draws is taken to count.
DRAWS_PER_EFFECTIVE = 4


def complete(given: Settings, quantile: Any, multiple: int) -> Settings:
    """Fill in `k = lag =` a high quantile of the meeting time, and `m` a multiple of it."""
    xp = staging.namespace(quantile, given[1:])
    k = given.k
    if k is None:
        k = quantile if given.m is None else xp.minimum(quantile, given.m // 2)
    m = multiple * xp.maximum(k, quantile) if given.m is None else given.m
    lag = xp.maximum(xp.minimum(k, quantile), 1) if given.lag is None else given.lag
    if xp is np:
        k, m, lag = int(k), int(m), int(lag)
    return given._replace(k=k, m=m, lag=lag)


def high_quantile(meeting_times: Any, share: float = _COVERED) -> Any:
    """A `k` that few pairs will outlast."""
    return _rounded_up(staging.namespace(meeting_times).quantile(meeting_times * 1.0, share))


def has_heavy_tail(meeting_times: Any, margin: float = 1) -> Any:
    """Whether the longest wait is over `margin` times a geometric tail's once in twenty."""
    return meeting_times.max() > margin * meeting_times.mean() * math.log(20 * len(meeting_times))


def sized(
    replicator: Replicator, given: Settings, pilot: Replicate, work: Work, long: bool
) -> tuple[Settings, Any]:
    """Complete settings that should reach the wanted error, and the cost of one replicate.

    A `long` run, whose number of replicates is fixed later, gets the most efficient `m` instead.
    The pilot may be traced.
    """
    kernel, target, heavy = given.kernel, replicator.problem, has_heavy_tail(pilot.meeting_time)
    xp = staging.namespace(pilot.meeting_time)
    # Waits are the sweeps beyond the earliest meeting, which for chains that start apart is at 2.
    waits = pilot.meeting_time - (_APART - kernel.recycles)
    # Pairs seldom take longer to meet than the average lasts; or than `k`, if the tail is heavy.
    usual, longest = high_quantile(waits), high_quantile(waits, 1 - SELDOM)
    settings = complete(given, _APART + xp.where(heavy, longest, usual), LONG_MULTIPLE)
    # A guided filter starts nearly right, so a rare correction costs less than a burn-in.
    # Proposed parameters do not: the first ones would lend the estimate their heavy tails.
    may_start_right = kernel.recycles and not target.draws_parameters
    k, lag, starts_right = settings.k, settings.lag, may_start_right & ~heavy
    if given.k is None:
        k = xp.where(starts_right, xp.clip(usual - 1, 0, k), k)

    # A shorter average would waste most of the run, and let one late meeting rule the variance.
    shortest = longest + 2 * _APART
    if may_start_right:
        steady = min(_STEADY_SPAN, int(budgets.BRIEF / 2 / MANY_RUNS / work.sweep(kernel, 1)))
        resamples = trees.on_host(target.guide.resamplings).max() >= 1
        shortest = xp.maximum(shortest, steady * (starts_right & resamples))

    def last(count: int, sweeps: Any) -> Any:
        span = xp.maximum(_rounded_up(sweeps / count), shortest)
        return settings.m if long or given.m is not None else k + span - 1

    def cost(count: int, sweeps: Any) -> Any:
        return count * work.replicate(kernel, waits.mean() + 1, last(count, sweeps), settings.lag)

    if target.autocorrelation_time is None:
        wait = xp.maximum(waits.mean(), 0)
        inefficiency, error = _inefficiency(replicator, kernel, pilot, wait), WANTED_ERROR
    else:
        inefficiency, error = float(target.autocorrelation_time), ALIKE * WANTED_ERROR
    wanted = inefficiency / error**2
    count = MANY_RUNS  # So many give honest Student intervals, and twice as many smooth bands.
    if xp is np:
        # An accelerator runs all its lanes in the time of one.
        lanes = replicator.lay_out(kernel)[0].lanes
        count = max(count * (2 if cost(2 * count, wanted) < budgets.COMPILATION else 1), lanes)
    sweeps = wanted / xp.clip(cost(count, wanted) / budgets.RUN, 1, (_LARGEST_ERROR / error) ** 2)
    if target.draws_parameters:
        # A long-tailed marginal needs more draws for its spread than for its mean.
        growth = min((float(target.kurtosis) - 1) / 4, budgets.RUN / cost(count, sweeps))
        growth = np.clip(growth, 1, GROWTH * 2 * MANY_RUNS / count)
        count, sweeps = int(count * growth), sweeps * growth
    m = last(count, sweeps)
    if given.lag is None:
        # The longest lag that costs no sweep gives a late meeting the least weight.
        lag = xp.where(starts_right, xp.maximum(lag, m - k), lag)
    k, m, lag = (x if xp is jnp else int(x) for x in (k, m, lag))
    chosen = Settings(kernel, k, m, lag, given.num_replicates or count)
    return chosen, cost(count, sweeps) / count


def _rounded_up(value: Any) -> Any:
    return jnp.ceil(value).astype(jnp.int32) if trees.is_traced(value) else math.ceil(value)


def _inefficiency(replicator: Replicator, kernel: Kernel, pilot: Replicate, wait: Any) -> Any:
    """About how many sweeps make one effective draw from the target."""
    share = _variance_share(replicator, kernel, pilot)
    # A rejection repeats the whole sweep, and also delays a meeting by one. A conditional filter
    # repeats itself as far as it cannot average over many paths.
    return share * (1 + wait * (2 if isinstance(kernel, IndependenceKernel) else share))


def _variance_share(replicator: Replicator, kernel: Kernel, pilot: Replicate) -> Any:
    """The variance of one sweep's average, over that of one path."""
    if replicator.problem.draws_parameters:
        return 1.0
    paths = kernel.paths_per_sweep()
    # The lineages of a bootstrap filter merge, which leaves little more than the one path.
    effective = paths / DRAWS_PER_EFFECTIVE if kernel.uses_guide else min(paths, 2)
    usual = 1 / max(1, effective)
    if not replicator.statistic.holds_states or pilot.points is None:
        return usual
    xp = staging.namespace(pilot.points)
    whole, averaged = (
        trees.variance(trees.ravel_rows(x, 1)) for x in (pilot.points, pilot.uncorrected)
    )
    shares = xp.where(whole > 0, averaged / xp.where(whole > 0, whole, 1), xp.nan)
    return xp.minimum(1, xp.nanmedian(xp.where((whole > 0).any(), shares, usual)))
