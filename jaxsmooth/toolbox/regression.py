"""A quadratic regressed on noisy values: its design, its terms, and its derivatives.

Points `u` are in about standard deviations from a centre (Box and Draper, 2007).
"""

import numpy as np
from scipy import stats

from jaxsmooth.toolbox.tolerances import DISTINCT, FEW_RUNS

# The radii of a design, in deviations a parameter. They differ, to tell skew from slope.
_RADII = (0.5, 1.3)
# Antithetic pairs for each coefficient.
_PAIRS_PER_TERM = 1.4
# Noise widens a design by at most this factor.
_MOST_WIDENING = 4
# Robust weights are refitted at most 10 times, or until none changes by more than a quarter.
_MOST_REFITS, _SETTLED = 10, 1.25
# A point that alone determines its fitted value keeps this much freedom, so as to divide by it.
_LEAST_FREEDOM = 1e-3


def num_terms(size: int) -> int:
    return (size + 1) * (size + 2) // 2


def fewest_points(size: int) -> int:
    """For a design about one centre. Antithetic points count once toward the even terms."""
    return 2 * int(_PAIRS_PER_TERM * num_terms(size)) + FEW_RUNS


def design(rng: np.random.Generator, size: int, count: int) -> np.ndarray:
    """Antithetic pairs of `u`, along the axes of random rotations."""
    rotations = np.linalg.qr(rng.normal(size=(-(-count // (2 * size)), size, size)))[0]
    directions = rotations.reshape(-1, size)[: count // 2]
    radii = np.sqrt(size) * rng.permutation(np.linspace(*_RADII, len(directions)))
    half = directions * radii[:, None]
    return np.concatenate([half, -half])


def widening(noise: float) -> float:
    """Noisy values need a wider design, over which the quadratic falls further."""
    return float(np.clip(np.sqrt(noise), 1, _MOST_WIDENING))


def quadratic_terms(points: np.ndarray) -> np.ndarray:
    """For each point: its entries, their products, and a constant."""
    first, second = np.triu_indices(points.shape[1])
    return np.column_stack([points, points[:, first] * points[:, second], np.ones(len(points))])


def robust(terms: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Huber's (1964) coefficients of the values less their median, by reweighted least squares.

    After that row comes each point's part in their error. Misfit counts as noise.
    """
    values, weights = values - np.median(values), np.ones(len(values))
    for _ in range(_MOST_REFITS):
        solver = np.linalg.pinv(terms * np.sqrt(weights)[:, None]) * np.sqrt(weights)
        freedom = np.maximum(1 - np.einsum("ri,ir->r", terms, solver), _LEAST_FREEDOM)
        residuals = (values - terms @ (solver @ values)) / np.sqrt(freedom)
        limit = DISTINCT * np.median(np.abs(residuals)) / stats.norm.isf(1 / 4) + 1e-12
        before, weights = weights, limit / np.maximum(np.abs(residuals), limit)
        if np.abs(np.log(weights / before)).max() < np.log(_SETTLED):
            break
    return np.vstack([solver @ values, solver.T * residuals[:, None]])


def derivatives(coefficients: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The gradient and the Hessian at zero, from coefficients along the last axis."""
    first, second = np.triu_indices(size)
    half = np.zeros((*coefficients.shape[:-1], size, size))
    half[..., first, second] = coefficients[..., size : size + len(first)]
    return coefficients[..., :size], half + half.mT
