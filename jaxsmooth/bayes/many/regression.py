"""Each series' log-likelihood to second order, by regression on its filters."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import stats

from jaxsmooth.bayes.joint_chain import OFFERS_NOTED, filtered
from jaxsmooth.bayes.many.approximation import Expansion, Guess
from jaxsmooth.bayes.many.preconditioner import PreconditionedProblem
from jaxsmooth.mcmc.kernels.independence import IndependenceKernel
from jaxsmooth.mcmc.statistics.averages import nothing
from jaxsmooth.model.problem import Problem
from jaxsmooth.model.status import Fault
from jaxsmooth.runtime.threads import on_threads
from jaxsmooth.toolbox import regression, streams, trees
from jaxsmooth.toolbox.backend import loops
from jaxsmooth.toolbox.backend.programs import Jitted
from jaxsmooth.toolbox.tolerances import GROWTH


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
        # The series do not see each other's own entries, so one design serves them all.
        size, shared = int(seen.sum()), guess.root[seen[~layout.is_own]]
        count, rng = GROWTH * regression.fewest_points(size), np.random.default_rng(self.rounds)
        u = regression.widening(last or 1) * regression.design(rng, size, count)
        series, entries = layout.places.shape
        roots, is_own = np.zeros((series, size, size)), layout.is_own[seen]
        roots[:, np.outer(~is_own, ~is_own)] = np.linalg.cholesky(shared @ shared.T).ravel()
        roots[:, is_own, is_own] = guess.width
        points = np.tile(guess.z, (count, 1))
        points[:, layout.places[:, seen]] += np.einsum("sij,rj->rsi", roots, u)
        logs, terms = self.filters(points)[0], regression.quadratic_terms(u)
        values, slopes = np.full(series, np.nan), np.zeros((series, entries))
        curvatures, variance = np.zeros((series, entries, entries)), 0.0
        for index in np.flatnonzero(np.isfinite(logs).sum(0) > terms.shape[1]):
            # A filter that dies counts as low as any that lived.
            y = np.maximum(logs[:, index], logs[np.isfinite(logs[:, index]), index].min())
            fitted, inverse = regression.robust(terms, y)[0], np.linalg.inv(roots[index])
            slope, hessian = regression.derivatives(fitted, size)
            values[index], slopes[index, seen] = np.median(y) + fitted[-1], slope @ inverse
            curvatures[index][np.ix_(seen, seen)] = -inverse.T @ hessian @ inverse
            variance += stats.median_abs_deviation(y - terms @ fitted, scale="normal") ** 2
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
        size = OFFERS_NOTED  # The filters of one compiled call, as in the other pilot.
        points = np.resize(points, (-(-count // size), size, points.shape[1]))
        labels = np.arange(points.shape[0] * size, dtype=np.int32).reshape(-1, size)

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
