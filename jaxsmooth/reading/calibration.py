"""A test that draws from two laws agree with their densities.

Pool equally many draws from `a` and from `b`. If the densities are right, a draw `x` came from `a`
with probability `p = a(x) / (a(x) + b(x))`. The test compares that forecast with the true labels.
Its terms are bounded and need no derivative, so it suits heavy tails and discrete laws alike.
"""

import numpy as np
from scipy import special

# Under a correct model a z-score passes this about once in 500 million.
ALARM = 6.0


def worst_z(log_a: np.ndarray, log_b: np.ndarray, counted: np.ndarray | bool = True) -> float:
    """The largest z-score, from both log densities at all draws, `[group, from a or b, draw]`.

    `counted` may leave draws out by their value, but not by their label.
    """
    with np.errstate(invalid="ignore"):
        forecast = special.expit(log_a.astype(np.float64) - log_b)
    usable = ~np.isnan(forecast) & counted
    forecast = np.where(usable, forecast, 0.5)
    residual = (np.array([1, 0])[None, :, None] - forecast) * usable
    scores = []
    for feature in (np.ones_like(forecast), 2 * forecast - 1):
        total = (residual * feature).sum((1, 2))
        variance = (forecast * (1 - forecast) * feature**2 * usable).sum((1, 2))
        # The added constant keeps a few rare labels from looking like a large z-score.
        scores += [*(total / np.sqrt(variance + 2)), total.sum() / np.sqrt(variance.sum() + 2)]
    return float(np.abs(scores).max())
