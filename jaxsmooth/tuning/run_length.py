"""`k`, `m`, the lag and the number of replicates, from a pilot's meeting times."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxsmooth.mcmc.kernels.independence import IndependenceKernel
from jaxsmooth.mcmc.kernels.kernel import Kernel
from jaxsmooth.mcmc.unbiased import Replicate
from jaxsmooth.model.problem import Target
from jaxsmooth.runtime.replicator import Replicator, Settings
from jaxsmooth.toolbox import budgets, staging, trees
from jaxsmooth.toolbox.tolerances import MANY_RUNS
from jaxsmooth.tuning.work import Work, work_of

#: The Monte Carlo error aimed at, as a share of the posterior standard deviation at the median
#: entry. A costly run settles for the second.
WANTED_ERROR, _LARGEST_ERROR = 0.02, 0.035
# This share of the pairs should meet before `k`, so that the correction is seldom needed.
_COVERED = 0.95
# A guided filter that resamples has late meetings, which few pilots show. An average of this many
# sweeps dilutes them, and is run as far as it is brief.
_STEADY_SPAN = 32
# With this many guided particles, two sweeps are worth the usual four.
_MANY_PARTICLES = 256
# A noisier filter gets no longer run, since the sweeps that it needs grow exponentially.
_LARGEST_VARIANCE = 3.0
# A large panel's run is sized for this share of its series. The noisier ones pool their filters.
_SERVED_SERIES = 0.9
# The earliest meeting of two chains that start apart.
_APART = 2
# With `m` this many times `k`, the burn-in is a small part of a long run.
LONG_MULTIPLE = 10
#: Where it cannot be measured, one in this many dependent draws is taken to count.
DRAWS_PER_EFFECTIVE = 4
# Hamiltonian chains must draw a thousandfold nearer to meet, which takes about this many of a
# typical entry's autocorrelation times.
_CORRELATION_TIMES_TO_MEET = 16
# The error aimed at for the slowest of many parameters.
_SLOWEST_ERROR = 0.03
# All but the rarest pairs meet within this quantile.
_NEARLY_ALL = 0.99
# A long-tailed marginal gets at most this many replicates.
_MOST_FOR_A_TAIL = 256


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
    waits = pilot.meeting_time - (_APART - kernel.is_independent)
    # Pairs seldom take longer to meet than the average lasts; or than `k`, if the tail is heavy.
    usual, longest = high_quantile(waits), high_quantile(waits, _NEARLY_ALL)
    settings = complete(given, _APART + xp.where(heavy, longest, usual), LONG_MULTIPLE)
    # A guided filter starts nearly right, so a rare correction costs less than a burn-in.
    # Proposed parameters do not: the first ones would lend the estimate their heavy tails.
    may_start_right = kernel.is_independent and kernel.uses_guide and not target.draws_parameters
    k, lag, starts_right = settings.k, settings.lag, may_start_right & ~heavy
    if given.k is None:
        k = xp.where(starts_right, xp.clip(usual - 1, 0, k), k)

    # A shorter average would waste most of the run, and let one late meeting rule the variance.
    shortest = longest + 2 * _APART
    if may_start_right:
        has_many = starts_right & (kernel.num_particles >= _MANY_PARTICLES)
        shortest = xp.where(has_many, longest + _APART, shortest)
        steady = _steady_span(work.sweep(kernel, 1))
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
        inefficiency, error = float(target.autocorrelation_time), _SLOWEST_ERROR
    wanted = inefficiency / error**2
    count = MANY_RUNS  # This many give honest Student intervals, and twice as many smooth bands.
    if xp is np:
        # An accelerator runs all its lanes in the time of one.
        lanes = replicator.lay_out(kernel)[0].lanes
        count = max(count * (2 if cost(2 * count, wanted) < budgets.COMPILATION else 1), lanes)
    sweeps = wanted / xp.clip(cost(count, wanted) / budgets.RUN, 1, (_LARGEST_ERROR / error) ** 2)
    if target.draws_parameters:
        # A long-tailed marginal needs more draws for its spread than for its mean.
        growth = min((float(target.kurtosis) - 1) / 4, budgets.RUN / cost(count, sweeps))
        growth = np.clip(growth, 1, _MOST_FOR_A_TAIL / count)
        count, sweeps = int(count * growth), sweeps * growth
    m = last(count, sweeps)
    if given.lag is None:
        # The longest lag that costs no sweep gives a late meeting the least weight.
        lag = xp.where(starts_right, xp.maximum(lag, m - k), lag)
    k, m, lag = (x if xp is jnp else int(x) for x in (k, m, lag))
    chosen = Settings(kernel, k, m, lag, given.num_replicates or count)
    return chosen, cost(count, sweeps) / count


def from_guide(given: Settings, target: Target, count: int) -> Settings:
    """Complete settings for `count` replicates of guided filters, with no pilot.

    They follow from the variance that the search measured, which may be traced.
    """
    kernel, guide = given.kernel, trees.on_host(target.guide)
    xp, size = staging.namespace(guide, given[1:]), kernel.num_particles
    variances = xp.nan_to_num(guide.scaled_variance / size)
    variance = xp.quantile(variances, _SERVED_SERIES) if target.is_large_panel else variances.max()
    variance = xp.clip(variance, 0, _LARGEST_VARIANCE)
    # Under lognormal weights, about this many sweeps are worth one independent filter.
    autocorrelation_time = 2 * xp.exp(variance) - 1
    # By the middle row, the lineages have merged by half of what makes that variance.
    share = xp.minimum(1 / size + variance / 2, 1)
    wanted, sweep = share * autocorrelation_time / WANTED_ERROR**2, work_of(target).sweep(kernel, 1)
    sweeps = wanted / xp.clip(wanted * sweep / budgets.RUN, 1, (_LARGEST_ERROR / WANTED_ERROR) ** 2)
    # Tilted draws have rare large weights too, which a search's few filters seldom show.
    meets_late = (guide.resamplings.max() >= 1) | (not guide.switches and guide.rest.tilts)
    shortest = xp.where(meets_late, _steady_span(sweep), 0)
    shortest = xp.maximum(shortest, _APART if 2 * size >= _MANY_PARTICLES else 2 * _APART)
    span = xp.maximum(_rounded_up(sweeps / count), shortest)

    k = xp.floor(autocorrelation_time - 1).astype(np.int32) if given.k is None else given.k
    m = k + span - 1 if given.m is None else given.m
    k = xp.minimum(k, m // 2) if given.k is None and given.m is not None else k
    lag = xp.maximum(m - k, 1) if given.lag is None else given.lag
    k, m, lag = (x if xp is jnp else int(x) for x in (k, m, lag))
    return given._replace(k=k, m=m, lag=lag)


def _steady_span(sweep: float) -> int:
    return min(_STEADY_SPAN, int(budgets.BRIEF / 2 / MANY_RUNS / sweep))


def _rounded_up(value: Any) -> Any:
    return jnp.ceil(value).astype(jnp.int32) if trees.is_traced(value) else math.ceil(value)


def _inefficiency(replicator: Replicator, kernel: Kernel, pilot: Replicate, wait: Any) -> Any:
    """About how many sweeps make one effective draw from the target."""
    if kernel.offers.follows_gradients:
        return 1 + wait / _CORRELATION_TIMES_TO_MEET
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
