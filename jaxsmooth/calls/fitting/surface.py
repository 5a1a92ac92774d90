"""A quadratic in the parameters, regressed on noisy values of the log-likelihood.

A value is a smooth part, which the guide gives, plus a filter's error about it. Points are
`centre + root u`, with `u` in about standard errors. Only the smooth part is precise enough to show
its skew, which would otherwise pull the slope; with no guide the error has to show it.
"""

import dataclasses
import functools
import itertools
from typing import NamedTuple

import numpy as np

# The radii of a design, in standard errors a parameter. They differ, to tell skew from slope.
_RADII = (0.5, 1.3)
# Huber's constant, in robust standard deviations, and the rounds of his regression.
_OUTLYING, _ROUNDS = 3.0, 4
# Points for each coefficient, and a few more.
_POINTS_PER_TERM, _SPARE_POINTS = 1.4, 6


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

    def joined(self, other: "Values") -> "Values":
        return Values(*map(np.concatenate, zip(self, other, strict=True)))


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


def fewest_points(size: int) -> int:
    """For a design about one centre. Opposite points count once toward the even terms."""
    return 2 * int(_POINTS_PER_TERM * (1 + size * (size + 1) / 2) + _SPARE_POINTS)


def design(rng: np.random.Generator, size: int, count: int) -> np.ndarray:
    """Opposite pairs of `u`, along the axes of random rotations."""
    rotations = np.linalg.qr(rng.normal(size=(-(-count // (2 * size)), size, size)))[0]
    directions = rotations.reshape(-1, size)[: count // 2]
    half = (
        directions * np.sqrt(size) * rng.permutation(np.linspace(*_RADII, len(directions)))[:, None]
    )
    return np.concatenate([half, -half])


def regress(values: Values, centre: np.ndarray, root: np.ndarray) -> Surface:
    """About `centre`, from the points that did not fail."""
    alive, size = np.isfinite(values.total), len(centre)
    u = np.linalg.solve(root, (values.z[alive] - centre).T).T
    pairs = np.array(list(itertools.combinations_with_replacement(range(size), 2))).T
    plain = np.column_stack([u, u[:, pairs[0]] * u[:, pairs[1]], np.ones(len(u))])
    skewed = np.column_stack([plain, u * (u**2).mean(1, keepdims=True)])
    smooth, error = values.smooth[alive], values.error[alive]
    parts = [(skewed, smooth), (plain, error)] if smooth.any() else [(skewed, error)]
    wanted = size + pairs.shape[1]
    rows = sum(_robust(terms, part - np.median(part))[:, :wanted] for terms, part in parts)
    halves = np.zeros((len(u) + 1, size, size))
    halves[:, pairs[0], pairs[1]] = rows[:, size:]  # type: ignore[index]
    information, slopes = -(halves + halves.swapaxes(1, 2)), rows[:, :size]  # type: ignore[index]
    return Surface(slopes[0], information[0], slopes[1:], information[1:])


def _robust(terms: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The coefficients, and then for each point its part in their error. Misfit counts as noise."""
    weights = np.ones(len(values))
    for _ in range(_ROUNDS):
        solver = np.linalg.pinv(terms * np.sqrt(weights)[:, None]) * np.sqrt(weights)
        leverage = np.einsum("ri,ir->r", terms, solver)
        residuals = (values - terms @ (solver @ values)) / np.sqrt(np.maximum(1 - leverage, 1e-3))
        limit = _OUTLYING * np.median(np.abs(residuals)) / 0.6745 + 1e-12
        weights = limit / np.maximum(np.abs(residuals), limit)
    return np.vstack([solver @ values, solver.T * residuals[:, None]])
