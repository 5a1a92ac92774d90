"""A fixed number of signed points whose weighted sum is unbiased for any test function.

The MCMC average is thinned evenly. The correction is kept as pairs `(X_t, Y_{t-L})`, each a
reservoir sample (Chao, 1982) in proportion to `v_t`, so the weights sum to exactly one.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsmooth.mcmc.weights import Schedule
from jaxsmooth.toolbox import trees
from jaxsmooth.toolbox.backend.keys import from_words, to_words
from jaxsmooth.toolbox.backend.platforms import computed_once
from jaxsmooth.toolbox.trees import Tree


class Atoms(NamedTuple):
    """Thinned points of the average, then the pairs' first points, then their second points."""

    points: Tree
    due: Array
    correction_mass: Array

    @property
    def num_pairs(self) -> int:
        return (len(jax.tree.leaves(self.points)[0]) - len(self.due)) // 2

    def weights(self) -> Array:
        pair = jnp.full(self.num_pairs, self.correction_mass / self.num_pairs)
        return jnp.concatenate([jnp.full(len(self.due), 1 / len(self.due)), pair, -pair])


def plain_count(count: int) -> int:
    """How many of these points are of the average, and come first."""
    return count - 2 * max(1, count // 8)


def empty(key: Array, point: Tree, count: int, schedule: Schedule) -> Atoms:
    """Room for `count` points, at least 3."""
    kept = plain_count(count)
    span = schedule.m - schedule.k + 1
    shift = (jax.random.bits(key, (), jnp.uint32) >> 1).astype(jnp.int32) % span
    slots = jnp.arange(kept, dtype=jnp.int32)
    # Equal to (slots * span + shift) // kept, without its overflow.
    due = schedule.k + slots * (span // kept) + (slots * (span % kept) + shift) // kept
    return Atoms(trees.zeros(point, count), due, jnp.zeros(()))


def record(key: Array, atoms: Atoms, pair: Tree, t: Array, correction: Array) -> Atoms:
    """Offer the points `(X_t, Y_{t-L})`, whose difference has weight `correction`.

    Each chain offers one point for all slots, or else one for each.
    """
    mass = atoms.correction_mass + correction
    pairs, words = atoms.num_pairs, to_words(key)

    def slots() -> tuple[Array, Array]:
        # Unfilled pairs would hold zeros, at which a test function need not be finite.
        replace = (jax.random.uniform(from_words(words), (pairs,)) * mass < correction) | (
            mass == 0
        )
        never = jnp.zeros_like(replace)
        first = jnp.concatenate([atoms.due == t, replace, never])
        return first, jnp.concatenate([jnp.zeros_like(atoms.due, bool), never, replace])

    first, second = computed_once(slots)
    # The two points of a pair come from one slot, so that they cancel where the chains agree.
    lagged = jax.tree.map(lambda x: jnp.roll(x[1], pairs * (x.shape[1] > 1), 0), pair)
    points = trees.select(first, trees.row(pair, 0), atoms.points)
    return Atoms(trees.select(second, lagged, points), atoms.due, mass)
