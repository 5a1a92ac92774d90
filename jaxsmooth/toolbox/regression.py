"""The terms of a quadratic regression, and its coefficients as derivatives."""

import numpy as np


def num_terms(size: int) -> int:
    return (size + 1) * (size + 2) // 2


def quadratic_terms(points: np.ndarray) -> np.ndarray:
    """For each point: its entries, their products, and a constant."""
    first, second = np.triu_indices(points.shape[1])
    return np.column_stack([points, points[:, first] * points[:, second], np.ones(len(points))])


def derivatives(coefficients: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The gradient and the Hessian at zero, from coefficients along the last axis."""
    first, second = np.triu_indices(size)
    half = np.zeros((*coefficients.shape[:-1], size, size))
    half[..., first, second] = coefficients[..., size : size + len(first)]
    return coefficients[..., :size], half + half.mT
