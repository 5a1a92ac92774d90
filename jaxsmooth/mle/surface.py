"""A quadratic in the parameters, regressed on noisy values of the log-likelihood.

A value is a smooth part, which the guide gives, plus a filter's error about it. Points are
`centre + root u`, with `u` in about standard errors. Only the smooth part is precise enough to show
its skew, which would otherwise pull the slope; with no guide the error has to show it. A guide's
error is mostly linear, so a prior steadies its many curvatures until there are values enough.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

from jaxsmooth.toolbox import trees, trust_region
from jaxsmooth.toolbox.regression import derivatives, num_terms, quadratic_terms, robust

# The top is within the design if it is this many standard errors away for each parameter.
_WITHIN = 0.6


class Values(NamedTuple):
    """Rows of parameters, and the two parts of the log-likelihood at each."""

    z: np.ndarray
    smooth: np.ndarray
    error: np.ndarray

    @property
    def total(self) -> np.ndarray:
        """`-inf` where the model or the filter failed."""
        with np.errstate(invalid="ignore"):
            return np.nan_to_num(self.smooth + self.error, nan=-np.inf, neginf=-np.inf)

    def after(self, earlier: "Values | None") -> "Values":
        return trees.joined([earlier, self]) if earlier else self


@dataclasses.dataclass(frozen=True)
class Surface:
    """The slope and minus the Hessian in `u`, and what each point adds to their errors."""

    slope: np.ndarray
    information: np.ndarray
    slope_errors: np.ndarray
    information_errors: np.ndarray

    @functools.cached_property
    def axes(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The curvature along each principal axis, its standard error, and the axes as columns."""
        values, vectors = np.linalg.eigh(self.information)
        errors = np.einsum(
            "ia,rij,ja->ra", vectors, self.information_errors, vectors, optimize=True
        )
        return values, np.linalg.norm(errors, axis=0), vectors


@dataclasses.dataclass(frozen=True)
class Local:
    """A surface in the parameters' coordinates, with their `units` and the `room` for a step."""

    surface: Surface
    root: np.ndarray
    units: np.ndarray
    room: tuple[np.ndarray, np.ndarray]

    @property
    def slope(self) -> np.ndarray:
        return np.linalg.solve(self.root.T, self.surface.slope)

    @property
    def slope_noise(self) -> np.ndarray:
        return np.linalg.norm(np.linalg.solve(self.root.T, self.surface.slope_errors.T), axis=1)

    @property
    def information(self) -> np.ndarray:
        inverse = np.linalg.inv(self.root)
        return inverse.T @ self.surface.information @ inverse

    def gain(self, step: np.ndarray) -> float:
        white = np.linalg.solve(self.root, step)
        return float(self.slope @ step - white @ self._curvature() @ white / 2)

    def is_near(self) -> bool:
        """Whether there is little left to gain."""
        return bool(2 * self.gain(self.step(1.0)) < _WITHIN**2 * len(self.root))

    def step(self, longest: float) -> np.ndarray:
        """Newton's within the room, damped as by Levenberg to at most `longest` units."""
        scaled = self.root / self.units[:, None]
        room = [side / self.units for side in self.room]
        for damping in (0, *2.0 ** np.arange(-10, 60, 0.5)):
            factor = np.linalg.cholesky(self._curvature(damping * scaled.T @ scaled))
            terms = np.linalg.solve(scaled.T, factor).T
            wanted = np.linalg.solve(factor, self.surface.slope)
            step = optimize.lsq_linear(terms, wanted, room, method="bvls").x
            if np.abs(step).max() <= longest * (1 + 1e-9):
                break
        return np.clip(step * self.units, *self.room)

    def uncertainty(self, step: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The covariance, the error of a step to the top, and the relative ones of its roots."""
        fitted, solver = self.surface, self.root @ np.linalg.inv(self._curvature())
        covariance, white = solver @ self.root.T, np.linalg.solve(self.root, step)
        step_errors = (fitted.slope_errors - fitted.information_errors @ white) @ solver.T
        variances = np.einsum(
            "ai,rij,aj->ra", solver, fitted.information_errors, solver, optimize=True
        )
        relative = np.linalg.norm(variances, axis=0) / np.diag(covariance) / 2
        return covariance, np.linalg.norm(step_errors, axis=0), relative

    def _curvature(self, damping: Any = 0) -> np.ndarray:
        values, noise, vectors = self.surface.axes
        return vectors * trust_region.concave(values, noise + 1e-12) @ vectors.T + damping


def regress(
    values: Values, centre: np.ndarray, root: np.ndarray, filtered: Values | None = None
) -> Surface:
    """About `centre`. If a guide's errors are given as `filtered`, `values` give only the rest."""
    size = len(centre)

    def terms(points: Values) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        alive = np.isfinite(points.total)
        u = np.linalg.solve(root, (points.z[alive] - centre).T).T
        plain = quadratic_terms(u)
        return alive, plain, np.column_stack([plain, u * (u**2).mean(1, keepdims=True)])

    (alive, _, skewed), wanted = terms(values), num_terms(size) - 1
    rows = robust(skewed, (values.smooth if filtered else values.total)[alive])[:, :wanted]
    if filtered:
        # Squares have half the variance of products, in a prior that is the same along any axes.
        (alive, plain, _), shares = terms(filtered), 1 / (1 + np.equal(*np.triu_indices(size)))
        more = _shrunk(plain, filtered.error[alive], slice(size, wanted), shares)[:, :wanted]
        rows = np.vstack([rows[0] + more[0], rows[1:], more[1:]])
    slopes, hessians = derivatives(rows, size)
    return Surface(slopes[0], -hessians[0], slopes[1:], -hessians[1:])


def _shrunk(terms: np.ndarray, values: np.ndarray, which: slice, shares: np.ndarray) -> np.ndarray:
    """As `robust`, under a normal prior on the curvatures, `which`."""
    rows = robust(terms, values)
    squares, noise = rows[0, which] ** 2 / shares, (rows[1:, which] ** 2).sum(0) / shares
    # Unless the values show more, the error may curve about as much as the likelihood does.
    prior = shares * max(np.mean(squares - noise), 1 / (4 * which.start))
    covariance = rows[1:].T @ rows[1:, which]
    gain = covariance @ np.linalg.inv(covariance[which] + np.diag(prior))
    return np.vstack([rows - rows[:, which] @ gain.T, np.sqrt(prior)[:, None] * gain.T])
