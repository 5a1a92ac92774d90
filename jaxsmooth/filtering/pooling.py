"""Estimates and their errors, from the passes of independent filters along a leading axis.

Each function works on the host and under a trace.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsmooth.model.status import Fault, Status
from jaxsmooth.results.summaries import summarise
from jaxsmooth.smc.bootstrap_filter import REACHED, pooled_sizes
from jaxsmooth.smc.rows import Pass, Ranks
from jaxsmooth.toolbox import staging, trees
from jaxsmooth.toolbox.trees import Tree, ravel_rows, widened
from jaxsmooth.tuning import collapse
from jaxsmooth.tuning.candidates import measured_variance

# A log-likelihood is a difference of terms that may be this large, however small it is itself.
_LARGEST_TERM = 128
# Sums over particles and rows may be off by this many roundings.
_ROUNDINGS = 16


class Total(NamedTuple):
    """A log-likelihood, its standard error, and the variance of one filter's."""

    value: Any
    stderr: Any
    variance: Any = 0.0


class RowSummary(NamedTuple):
    """At each row. After their axis of time, `draws` have `[filters, kept]`."""

    mean: Tree
    stderr: Tree
    draws: Tree


class ByRow(NamedTuple):
    """`states` has times `0..T`, and the others `1..T`. The last three are shaped like `ys`."""

    states: RowSummary
    log_likelihoods: Any
    log_likelihoods_stderr: Any
    predicted: RowSummary | None = None
    residuals: Tree = None
    residuals_stderr: Tree = None


@np.errstate(invalid="ignore", divide="ignore")
def log_mean(logs: Any, least_variance: Any = 0.0) -> Total:
    """Of unbiased estimates. A few of them understate a long tail, hence the other two bounds."""
    xp, count = staging.namespace(logs), len(logs)
    alive = xp.isfinite(logs)
    top = xp.where(alive, logs, -xp.inf).max()
    ratios = xp.exp(xp.where(alive, logs - top, -xp.inf))
    variance = xp.maximum(measured_variance(logs), least_variance)
    value = top + xp.log(ratios.mean())
    stderr = xp.sqrt(xp.maximum((ratios / ratios.mean()).var(ddof=1), variance) / count)
    found = Total(value, xp.hypot(stderr, rounding(value)), variance)
    found = staging.select(alive.sum() < 2, Total(-np.inf, np.inf, np.inf), found)
    return Total(*map(float, found)) if xp is np else found


def total(passes: Pass, size: int, scale: Any = 0.0) -> Total:
    excess = widened(passes.inverse_ess).mean(0) - 1 / size
    logs = widened(passes.log_likelihoods).sum(1) + scale
    return log_mean(logs, staging.namespace(excess).nansum(excess))


def alive(passes: Pass) -> Any:
    return staging.namespace(passes).isfinite(passes.log_likelihoods).all(1)


def survivors(passes: Pass) -> Any:
    """An index for each filter: those that lived, in turn."""
    xp, lived = staging.namespace(passes), alive(passes)
    return xp.argsort(~lived, stable=True)[xp.arange(len(lived)) % xp.maximum(lived.sum(), 1)]


def fault(passes: Pass, of_deaths: bool = True) -> Fault:
    """The first that is not a filter's death; or the latest death, if under two filters lived."""
    xp, (codes, times) = staging.namespace(passes), passes.fault
    grave = (codes != 0) & (codes != Status.IMPOSSIBLE_OBSERVATION)
    index = xp.where(grave.any(), grave.argmax(), xp.where(codes != 0, times, -1).argmax())
    return Fault(
        codes[index] * (grave.any() | (of_deaths & (alive(passes).sum() < 2))), times[index]
    )


def roughness(passes: Pass) -> Any:
    """For each row, about one over the effective sample size of one filter."""
    xp, enough = staging.namespace(passes), alive(passes).sum() >= 2
    found, passes = xp.nan_to_num(passes.inverse_ess, nan=1).mean(0), _living(passes)
    if xp is np and not enough:
        return np.maximum(found, 1)
    assert passes.states is not None
    means, within = (widened(ravel_rows(x, 2)[:, 1:]) for x in passes.states[:2])
    limits, between = np.finfo(trees.real_dtype()), trees.variance(means)
    least = (_ROUNDINGS * limits.eps * means.mean(0)) ** 2 + limits.tiny
    shares = between / (between + within.mean(0) + least)
    return xp.stack([found, shares.max(1), passes.log_likelihoods.var(0)]).max(0)


def unreached(passes: Pass) -> Any:
    """The rows at which each filter's weights collapse, and so do those of all taken together."""
    logs, inverse_ess = widened(passes.log_likelihoods), widened(passes.inverse_ess)
    is_lone = inverse_ess.mean(0) > 1 / collapse.LONE
    return is_lone & (pooled_sizes(logs, inverse_ess) < REACHED)


def by_row(passes: Pass, overall: Total, predictions: int, ys: Tree, ties: Any) -> ByRow:
    """`ties` has a uniform for each entry of each row of `ys`."""
    xp, living, order = staging.namespace(passes), _living(passes), survivors(passes)
    values, repeats = ravel_rows(ys, 1), len(living.inverse_ess) / alive(passes).sum()
    seen = ~xp.isnan(values).all(1)
    logs = xp.where(seen[None], widened(living.log_likelihoods), 0)
    variances = repeats * logs.var(0, ddof=1) / len(logs) + seen * rounding(logs.mean(0)) ** 2
    # The total is known better than the sum of the rows, so each is adjusted by its variance.
    shares = variances / xp.where(seen.any(), variances.sum(), 1)
    adjusted = logs.mean(0) + shares * (overall.value - logs.mean(0).sum())

    def law(every: Any, own: Any) -> RowSummary:
        mean, stderr = summarise(own.mean)
        stderr = jax.tree.map(lambda error: (error * repeats**0.5).astype(error.dtype), stderr)
        return RowSummary(mean, stderr, trees.swap_leading(trees.row(every.draws, order)))

    errors = xp.sqrt(variances + (shares * overall.stderr) ** 2)
    found = ByRow(law(passes.states, living.states), adjusted, errors)
    if passes.ranks is None or living.ranks is None:
        return found
    residuals, errors = _residuals(living.ranks, values, adjusted, predictions, ties)
    flat = law(passes.ranks.predicted, living.ranks.predicted), residuals, errors * repeats**0.5
    return ByRow(*found[:3], *jax.tree.map(lambda x: trees.unravel(x, trees.row(ys, 0)), flat))


def rounding(log_likelihood: Any) -> Any:
    return (
        _ROUNDINGS * float(np.finfo(trees.real_dtype()).eps) * (abs(log_likelihood) + _LARGEST_TERM)
    )


def _living(passes: Pass) -> Pass:
    """Without their ends. Traced shapes are fixed, so there some stand in for those that died."""
    rows = survivors(passes) if trees.is_traced(passes) else alive(passes)
    return trees.row(passes._replace(end=None), rows)


@np.errstate(invalid="ignore", divide="ignore")
def _residuals(
    ranks: Ranks, values: Any, log_likelihoods: Any, predictions: int, ties: Any
) -> tuple[Any, Any]:
    """Normal quantiles of the predictive distribution function, and their errors."""
    xp, ndtri = staging.namespace(ranks), staging.special(ranks).ndtri
    below, equal, above, (means, variances, _) = jax.tree.map(widened, ranks)
    ties = xp.where(xp.isnan(values), xp.nan, ties)[None]
    lower, upper = below + ties * equal, above + (1 - ties) * equal
    tail, draws = xp.minimum(lower.mean(0), upper.mean(0)), len(lower) * predictions
    size, sem = -ndtri(tail), lower.std(0, ddof=1) / len(lower) ** 0.5
    stderr = xp.maximum(sem, tail / draws) * (2 * np.pi) ** 0.5 * xp.exp(size**2 / 2)
    # Beyond every draw, the truth lies between the last rank and what a normal tail would give.
    limit, gap = -ndtri(0.5 / draws), means.mean(0) - values
    spread = xp.sqrt(variances.mean(0) + trees.variance(means))
    spread = xp.where((spread > 0) & ~xp.isnan(values), spread, xp.nan)
    # A long tail shows in the row's likelihood, which falls less than a normal's would.
    fall = -xp.nansum(xp.log(spread * (2 * np.pi) ** 0.5), 1) - log_likelihoods
    far = xp.fmax(xp.minimum(abs(gap) / spread, xp.sqrt(2 * fall)[:, None]), limit)
    size = xp.where(tail == 0, far, size)
    stderr = xp.where(tail == 0, far - limit + 1 / limit, stderr)
    return xp.where(lower.mean(0) < upper.mean(0), -size, size), stderr
