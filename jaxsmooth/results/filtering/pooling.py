"""Estimates and their errors, from the passes of independent filters along a leading axis."""

from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import special, stats

from jaxsmooth.results.summaries import summarise
from jaxsmooth.running.filtering.rows import Pass, Ranks
from jaxsmooth.toolbox import trees
from jaxsmooth.toolbox.trees import Tree, ravel_rows

# Values that differ by this many roundings may be equal.
_ROUNDINGS = 8
# A log-likelihood is a difference of terms that may be this large, however small it is itself.
_LARGEST_TERM = 128


class Total(NamedTuple):
    """A log-likelihood, its standard error, and the variance of one filter's."""

    value: float
    stderr: float
    variance: float = 0.0


class ByRow(NamedTuple):
    """Of one series. The first three have times `0..T`, and `draws` then `[filters, kept]`."""

    mean: Tree
    stderr: Tree
    draws: Tree
    log_likelihoods: np.ndarray
    log_likelihoods_stderr: np.ndarray
    residuals: np.ndarray | None
    residuals_stderr: np.ndarray | None


def log_mean(logs: np.ndarray, least_variance: float = 0.0) -> Total:
    """Of unbiased estimates. A few of them understate a long tail, hence the other two bounds."""
    count, alive = len(logs), np.isfinite(logs)
    if alive.sum() < 2:
        return Total(-np.inf, np.inf, np.inf)
    logs = np.where(alive, logs, -np.inf)
    variance = max(logs[alive].var(ddof=1) + 1 / alive.mean() - 1, least_variance)
    value = special.logsumexp(logs, b=1 / count)
    stderr = max(stats.sem(special.softmax(logs) * count), (variance / count) ** 0.5)
    return Total(float(value), float(np.hypot(stderr, _rounding(value))), float(variance))


def total(passes: Pass, size: int, scale: float = 0.0) -> Total:
    logs = passes.log_likelihoods.sum(1, dtype=np.float64) + scale
    return log_mean(logs, np.nansum(passes.crowding.mean(0, dtype=np.float64) - 1 / size))


def alive(passes: Pass) -> np.ndarray:
    return np.isfinite(passes.log_likelihoods).all(1)


def roughness(passes: Pass) -> np.ndarray:
    """For each row, about one over the number of independent draws that one filter is worth."""
    found = np.nan_to_num(passes.crowding, nan=1).mean(0)
    passes = trees.row(passes._replace(end=None), alive(passes))
    if len(passes.crowding) < 2:
        return np.maximum(found, 1)
    assert passes.states is not None
    means, within = (ravel_rows(x, 2)[:, 1:].astype(np.float64) for x in passes.states[:2])
    between, rounding = means.var(0), _ROUNDINGS * np.finfo(trees.real_dtype()).eps * means.mean(0)
    shares = between / (between + within.mean(0) + rounding**2 + 1e-300)
    return np.max([found, shares.max(1), passes.log_likelihoods.var(0)], 0)


def by_row(passes: Pass, overall: Total, predictions: int, ties: np.ndarray) -> ByRow:
    """`ties` has a uniform for each entry of each row, and NaN where that is missing."""
    living = np.flatnonzero(alive(passes))
    assert passes.states is not None
    draws = trees.row(passes.states.draws, np.resize(living, len(passes.crowding)))
    seen = ~np.isnan(ties).all(1)
    logs = np.where(seen, passes.log_likelihoods[living].astype(np.float64), 0)
    variances = logs.var(0, ddof=1) / len(living)
    variances += seen * _rounding(logs.mean(0)) ** 2
    # The total is known better than the sum of the rows, so each gives way by its variance.
    shares = variances / (variances.sum() or 1)
    gap = overall.value - logs.mean(0).sum()
    shared = logs.mean(0) + shares * gap
    ranks = trees.row(passes.ranks, living)
    residuals = ranks and _residuals(ranks, shared, predictions, ties)
    return ByRow(
        *summarise(trees.row(passes.states.mean, living)),
        trees.swap_leading(draws),
        shared,
        np.sqrt(variances + (shares * overall.stderr) ** 2),
        *(residuals or (None, None)),
    )


def _rounding(log_likelihood: Any) -> Any:
    return (
        _ROUNDINGS * float(np.finfo(trees.real_dtype()).eps) * (abs(log_likelihood) + _LARGEST_TERM)
    )


@np.errstate(invalid="ignore", divide="ignore")
def _residuals(
    ranks: Ranks, log_likelihoods: np.ndarray, predictions: int, ties: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Normal quantiles of the predictive distribution function, and their errors."""
    ranks = jax.tree.map(lambda x: x.astype(np.float64), ranks)
    lower, upper = ranks.below + ties * ranks.equal, ranks.above + (1 - ties) * ranks.equal
    tail, draws = np.minimum(lower.mean(0), upper.mean(0)), len(lower) * predictions
    size, gap = -special.ndtri(tail), ranks.gap.mean(0)
    stderr = np.maximum(stats.sem(lower), tail / draws) / stats.norm.pdf(size)
    # Beyond every draw, the truth lies between the last rank and what a normal tail would give.
    limit = -special.ndtri(0.5 / draws)
    spread = np.sqrt(np.maximum(ranks.square.mean(0) - gap**2, 0))
    spread = np.where((spread > 0) & ~np.isnan(ties), spread, np.nan)
    # A long tail shows in the row's likelihood, which falls less than a normal's would.
    fall = -np.nansum(np.log(spread * (2 * np.pi) ** 0.5), 1) - log_likelihoods
    far = np.fmax(np.minimum(np.abs(gap) / spread, np.sqrt(2 * fall)[:, None]), limit)
    size = np.where(tail == 0, far, size)
    stderr = np.where(tail == 0, far - limit + 1 / limit, stderr)
    return np.where(lower.mean(0) < upper.mean(0), -size, size), stderr
