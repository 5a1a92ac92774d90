"""The rules of a Newton step on a noisy quadratic (Nocedal and Wright, 2006, chapters 3 and 4).

Every search over parameters takes its steps by these, whether its quadratic comes from Louis'
identity, from Laplace's approximation or from a regression.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from jaxsmooth.toolbox.tolerances import SIGNIFICANT

Found = TypeVar("Found")
# A quadratic is trusted as far as it misses at most this share of the gain that it promised.
_MISSED_SHARE = 0.25
#: A step that fails is halved, up to this many times.
HALVINGS = 8
# Runs are added with a quarter to spare, so that one more round is enough. Their number grows by
# at most the second factor, since the variance that asks for them is noisy.
_SPARE, MOST_GROWTH = 1.25, 4


def concave(curvatures: np.ndarray, least: Any) -> np.ndarray:
    """Where a direction is convex, or lost in noise, a step should still go uphill and not far."""
    return np.maximum(np.abs(curvatures), least)


def within_region(step: np.ndarray, constrained: np.ndarray) -> np.ndarray:
    """Shortened until no entry on a log or logistic scale moves by more than a factor of `e`."""
    return step / max(1, np.abs(step * constrained).max(initial=0))


def is_foretold(missed: float, promised: float, noise: float) -> bool:
    """Whether a quadratic `missed` the gain of a step by little enough to be trusted that far."""
    return bool(missed < _MISSED_SHARE * promised + SIGNIFICANT * noise)


def backtrack(attempt: Callable[[np.ndarray], Found | None], step: np.ndarray) -> Found | None:
    """The first attempt that stands, at this step or at a half of the last."""
    attempts = (attempt(step / 2**halvings) for halvings in range(HALVINGS))
    return next((found for found in attempts if found is not None), None)


def more_runs(count: int, shortfall: float) -> int:
    """How many runs to add to `count`, whose variance is `shortfall` times too large."""
    return int(count * (np.clip(_SPARE * shortfall, 1, MOST_GROWTH) - 1))
