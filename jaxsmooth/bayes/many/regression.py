"""Each series' log-likelihood to second order, by regression on its filters."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import stats

from jaxsmooth.bayes.many.approximation import Expansion, Guess
from jaxsmooth.mle.likelihood_estimator import LikelihoodEstimator
from jaxsmooth.toolbox import regression
from jaxsmooth.toolbox.arrow import Layout

# A design has this many times the fewest points that determine a quadratic.
_OVERSAMPLING = 4


@dataclasses.dataclass
class Regression:
    """One filter of each series at each point serves all their regressions at once."""

    estimator: LikelihoodEstimator
    layout: Layout
    report: Callable[[], Any]
    rounds: int = 0

    def __call__(self, guess: Guess, last: float | None) -> Expansion | None:
        """`last` is the noise of one filter of the panel, as the last round found it."""
        self.report()
        layout, seen = self.layout, self._seen(guess)
        # The series do not see each other's own entries, so one design serves them all.
        size, shared = int(seen.sum()), guess.root[seen[~layout.is_own]]
        count, rng = (
            _OVERSAMPLING * regression.fewest_points(size),
            np.random.default_rng(self.rounds),
        )
        u = regression.widening(last or 1) * regression.design(rng, size, count)
        series, entries = layout.places.shape
        roots, is_own = np.zeros((series, size, size)), layout.is_own[seen]
        roots[:, np.outer(~is_own, ~is_own)] = np.linalg.cholesky(shared @ shared.T).ravel()
        roots[:, is_own, is_own] = guess.width
        points = np.tile(guess.z, (count, 1))
        points[:, layout.places[:, seen]] += np.einsum("sij,rj->rsi", roots, u)
        logs, terms = self.filters(points), regression.quadratic_terms(u)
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

    def filters(self, points: np.ndarray, same_key: bool = False) -> np.ndarray:
        """Log-likelihoods `[point, series]` at these `z`, which are NaN after any fault."""
        self.rounds += not same_key
        return self.estimator.by_series(self.estimator.space.values(points), self.rounds).sum(0)

    def _seen(self, guess: Guess) -> np.ndarray:
        """Which of a series' entries its filter changes with, at the same key."""
        nudges = np.diag(guess.scales(self.layout))[self.layout.shared]
        here, *others = (self.filters(z[None], same_key=True) for z in (guess.z, *guess.z + nudges))
        seen = self.layout.is_own.copy()
        seen[~seen] = [not np.array_equal(logs, here, equal_nan=True) for logs in others]
        return seen
