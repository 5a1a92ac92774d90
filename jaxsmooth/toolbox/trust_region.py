"""The rules of a Newton step on a noisy quadratic (Nocedal and Wright, 2006, chapters 3 and 4).

Every search over parameters takes its steps by these, whether its quadratic comes from Louis'
identity, from Laplace's approximation or from a regression.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from jaxsmooth.toolbox.tolerances import GROWTH, HALVINGS, SIGNIFICANT, SPARE

Found = TypeVar("Found")


def concave(curvatures: np.ndarray, least: Any) -> np.ndarray:
    """Where a direction is convex, or lost in noise, a step should still go uphill and not far."""
    return np.maximum(np.abs(curvatures), least)


def within_region(step: np.ndarray, constrained: np.ndarray) -> np.ndarray:
    """Shortened until no entry on a log or logistic scale moves by more than a factor of `e`."""
    return step / max(1, np.abs(step * constrained).max(initial=0))


def is_foretold(missed: float, promised: float, noise: float) -> bool:
    """Whether a quadratic `missed` the gain of a step by little enough to be trusted that far."""
    return bool(missed < promised / GROWTH + SIGNIFICANT * noise)


def backtrack(attempt: Callable[[np.ndarray], Found | None], step: np.ndarray) -> Found | None:
    """The first attempt that stands, at this step or at a half of the last."""
    attempts = (attempt(step / 2**halvings) for halvings in range(HALVINGS))
    return next((found for found in attempts if found is not None), None)


def more_runs(count: int, shortfall: float) -> int:
    """How many to add to so many, whose variance is `shortfall` times too large."""
    return int(count * (np.clip(SPARE * shortfall, 1, GROWTH) - 1))
