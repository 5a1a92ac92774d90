"""The paper's measures of cost and inefficiency."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsmooth.results.estimate import Estimate
from jaxsmooth.toolbox.trees import Tree


def cost(meeting_time: Any, m: int, num_particles: int) -> Array:
    """The paper's `C(tau, m, N)`: the particles of one filter that costs as much, at lag 1.

    Example:
        >>> int(js.compare.cost(7, 20, 256)) // 256
        28
    """
    tau = jnp.asarray(meeting_time, float)
    return num_particles * (3 + 2 * (tau - 1) + jnp.maximum(0, m - tau))


def inefficiency(estimates: Estimate | Tree, cost: Any = None, *, truth: Tree = None) -> Tree:
    """Expected cost in particles times variance, for each entry; lower is better.

    Give an `Estimate`, or independent runs of any method along a leading axis with their `cost`.
    With `truth`, the mean squared error replaces the variance, which is fair to biased methods.
    """
    if isinstance(estimates, Estimate):
        own_cost = estimates.cost.mean() * estimates.kernel.num_particles
        estimates, cost = estimates.estimates, own_cost if cost is None else cost
    if cost is None or estimates is None:
        raise ValueError("inefficiency needs the separate estimates, and their cost in particles.")
    mean_cost = np.mean(cost)
    if truth is None:
        return jax.tree.map(lambda x: mean_cost * x.var(0, ddof=1), estimates)
    return jax.tree.map(
        lambda x, t: mean_cost * ((x - jnp.asarray(t)[None]) ** 2).mean(0), estimates, truth
    )
