"""A test that draws from two laws agree with their densities.

Pool equally many draws from `a` and from `b`. If the densities are right, a draw `x` came from `a`
with probability `p = a(x) / (a(x) + b(x))`. The test compares that forecast with the true labels.
Its terms are bounded and need no derivative, so it suits heavy tails and discrete laws alike.
"""

from typing import Any

import numpy as np

from jaxsmooth.toolbox import staging, trees

# Under a correct model a z-score passes this about once in 500 million.
ALARM = 6.0
#: With this many draws of each, distribution functions that differ by 0.05 are told apart.
DRAWS = 2**13


def worst_z(log_a: Any, log_b: Any, counted: Any = True) -> Any:
    """The largest z-score, from both log densities at all draws, `[group, from a or b, draw]`.

    `counted` may leave draws out by their value, but not by their label.
    """
    xp = staging.namespace(log_a, log_b)
    with np.errstate(invalid="ignore", over="ignore"):
        forecast = 1 / (1 + xp.exp(trees.widened(log_b) - log_a))
    usable = ~xp.isnan(forecast) & counted
    forecast = xp.where(usable, forecast, 0.5)
    residual = (np.array([1, 0])[None, :, None] - forecast) * usable
    features = xp.stack([xp.ones_like(forecast), 2 * forecast - 1])
    terms = residual[None] * features, (forecast * (1 - forecast) * usable)[None] * features**2
    groups = xp.stack(terms).sum((3, 4))
    total, variance = xp.concatenate([groups, groups.sum(-1, keepdims=True)], -1)
    # The added constant keeps a few rare labels from looking like a large z-score.
    return xp.abs(total / xp.sqrt(variance + 2)).max()
