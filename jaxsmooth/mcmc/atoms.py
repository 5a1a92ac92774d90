"""A fixed number of signed points whose weighted sum is unbiased for any test function.

The MCMC average is thinned evenly. The correction is kept as pairs `(X_t, Y_{t-L})`, each a
reservoir sample (Chao, 1982) in proportion to `v_t`, so the weights sum to exactly one.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsmooth.mcmc.weights import Schedule
from jaxsmooth.toolbox import staging, trees
from jaxsmooth.toolbox.backend.platforms import computed_once
from jaxsmooth.toolbox.trees import Tree


class Atoms(NamedTuple):
    """Thinned points of the average, then the pairs' first points, then their second points."""

    points: Tree
    correction_mass: Array

    def weights(self) -> Any:
        """With any batch axes of the mass."""
        xp, mass = staging.namespace(self), self.correction_mass[..., None]
        count = jax.tree.leaves(self.points)[0].shape[mass.ndim - 1]
        plain, pairs = plain_count(count), num_pairs(count)
        shape = (1,) * (mass.ndim - 1) + (count,)
        of_average = np.repeat([1 / plain, 0], [plain, 2 * pairs]).reshape(shape)
        of_correction = np.repeat([0, 1 / pairs, -1 / pairs], [plain, pairs, pairs]).reshape(shape)
        return xp.asarray(of_average + mass * of_correction, mass.dtype)


def plain_count(count: int) -> int:
    """How many of these points are of the average, and come first."""
    return count - 2 * num_pairs(count)


def empty(point: Tree, count: int) -> Atoms:
    """Room for `count` points, at least 3."""
    return Atoms(trees.zeros(point, count), jnp.zeros(()))


def num_pairs(count: int) -> int:
    """How many pairs of the correction there are among these points."""
    return max(1, count // 8)


def due_times(uniform: Array, count: int, schedule: Schedule) -> Array:
    """The time of each point of the average: a systematic sample of `k..m`."""
    plain, span = plain_count(count), schedule.m - schedule.k + 1
    shares = (jnp.arange(plain) + uniform) / plain
    return jnp.minimum(schedule.k + (shares * span).astype(jnp.int32), schedule.m)


def record(uniforms: Array, atoms: Atoms, pair: Tree, are_due: Array, correction: Array) -> Atoms:
    """Offer the points `(X_t, Y_{t-L})`, whose difference has weight `correction`.

    Each chain offers one point for all slots, or else one for each. `are_due` marks the points of
    the average whose time this is, and there is a uniform for each pair.
    """
    mass, pairs = atoms.correction_mass + correction, len(uniforms)

    def slots() -> tuple[Array, Array]:
        # Unfilled pairs would hold zeros, at which a test function need not be finite.
        replace = (uniforms * mass < correction) | (mass == 0)
        never = jnp.zeros_like(replace)
        first = jnp.concatenate([are_due, replace, never])
        return first, jnp.concatenate([jnp.zeros_like(are_due), never, replace])

    first, second = computed_once(slots)
    # The two points of a pair come from one slot, so that they cancel where the chains agree.
    lagged = jax.tree.map(lambda x: jnp.roll(x[1], pairs * (x.shape[1] > 1), 0), pair)
    points = trees.select(first, trees.row(pair, 0), atoms.points)
    return Atoms(trees.select(second, lagged, points), mass)
