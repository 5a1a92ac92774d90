"""Each series' log-likelihood to second order, by regression on its filters."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsmooth.bayes.joint_chain import filtered
from jaxsmooth.bayes.many.approximation import Expansion, Guess
from jaxsmooth.bayes.many.preconditioner import PreconditionedProblem
from jaxsmooth.mcmc.kernels.independence import IndependenceKernel
from jaxsmooth.mcmc.statistics.averages import nothing
from jaxsmooth.model.problem import Problem
from jaxsmooth.model.status import Fault
from jaxsmooth.runtime.threads import on_threads
from jaxsmooth.toolbox import streams, trees
from jaxsmooth.toolbox.backend import loops
from jaxsmooth.toolbox.backend.programs import Jitted
from jaxsmooth.toolbox.regression import derivatives, num_terms, quadratic_terms

# The filters of one compiled call, and those of a regression: for each term, and a few more.
_BATCH, _POINTS_PER_TERM, _SPARE_POINTS = 16, 6, 48
# Noisy filters need a wider design, up to so many times.
_MOST_WIDENING = 3.0
# Values count as no lower than so many times their upper spread below their median.
_FLOOR = 6.0


@dataclasses.dataclass
class Regression:
    """One filter of each series at each point serves all their regressions at once."""

    key: Array
    joint: PreconditionedProblem
    kernel: Any
    workers: int
    report: Callable[[], Any]
    rounds: int = 0

    def __call__(self, guess: Guess, last: float | None) -> Expansion | None:
        """`last` is the noise of one filter of the panel, as the last round found it."""
        self.report()
        layout, seen = self.joint.layout, self.seen(guess)
        count = _POINTS_PER_TERM * (num_terms(seen.sum()) - 1) + _SPARE_POINTS
        rng = np.random.default_rng(self.rounds)
        shared = rng.normal(size=(count, len(guess.root))) @ guess.root.T
        moves = layout.joined(shared, rng.normal(size=(count, *guess.width.shape)) * guess.width)
        moves *= np.clip(np.sqrt(last or 1), 1, _MOST_WIDENING)
        logs = self.filters(guess.z + moves)[0]

        series, entries = layout.places.shape
        values, slopes = np.full(series, np.nan), np.zeros((series, entries))
        curvatures, variance = np.zeros((series, entries, entries)), 0.0
        for index in np.flatnonzero(np.isfinite(logs).sum(0) > count / _POINTS_PER_TERM):
            x = moves[:, layout.places[index, seen]]
            whitening = np.linalg.inv(np.linalg.cholesky(x.T @ x / count))
            terms, y = quadratic_terms(x @ whitening.T), _floored(logs[:, index])
            fitted = np.linalg.lstsq(terms, y)[0]
            slope, hessian = derivatives(fitted, seen.sum())
            values[index], slopes[index, seen] = fitted[-1], slope @ whitening
            curvatures[index][np.ix_(seen, seen)] = -whitening.T @ hessian @ whitening
            variance += np.var(y - terms @ fitted)
        if np.isnan(values).all():
            return None
        return Expansion(values, slopes, curvatures, variance**0.5 + 1e-9)

    def seen(self, guess: Guess) -> np.ndarray:
        """Which of a series' entries its filter changes with, at the same key."""
        layout = self.joint.layout
        nudges = np.diag(guess.scales(layout))[layout.shared]
        logs = self.filters(guess.z + np.vstack([0 * guess.z, nudges]), same_key=True)[0]
        seen = layout.is_own.copy()
        seen[~seen] = (logs[1:] != logs[0]).any(1)
        return seen

    def filters(self, points: np.ndarray, same_key: bool = False) -> tuple[np.ndarray, Fault]:
        """Log-likelihoods `[point, series]`, which are `-inf` after any fault; and the faults."""
        self.rounds += 1
        key, count = streams.branch(self.key, self.rounds), len(points)
        points = np.resize(points, (-(-count // _BATCH), _BATCH, points.shape[1]))
        labels = np.arange(points.shape[0] * _BATCH, dtype=np.int32).reshape(-1, _BATCH)

        def batch(index: int) -> Any:
            given = points[index].astype(trees.real_dtype()), labels[index] * (not same_key)
            return _filters(self.kernel, key, self.joint, *given)

        parts = on_threads(batch, range(len(points)), self.workers, fetch=True)
        logs, faults = trees.row(trees.joined(parts), slice(count))
        return logs.astype(np.float64), faults


@functools.partial(Jitted, static_argnums=0)
def _filters(
    kernel: IndependenceKernel,
    key: Array,
    joint: PreconditionedProblem,
    points: Array,
    labels: Array,
) -> tuple[Array, Fault]:
    def at(given: tuple[Array, Array]) -> tuple[Array, Fault]:
        target, own = joint.at(given[0])[0], streams.branch(key, given[1])

        def of_series(problem: Problem, index: Array) -> Any:
            return filtered(kernel, nothing, target.key_of(own, index), problem, 0)[:2]

        logs, faults = target.each_series(of_series, target.series_indices())
        return jnp.where(faults.status == 0, logs, -jnp.inf), target.first_fault(faults)

    return loops.each(at, (points, labels))


def _floored(logs: np.ndarray) -> np.ndarray:
    """A filter that dies, or nearly, should count as low and not rule the fit."""
    middle, top = np.quantile(logs[np.isfinite(logs)], [0.5, 0.95])
    return np.maximum(logs, middle - _FLOOR * (top - middle) - 1)
