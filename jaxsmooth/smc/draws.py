"""Weighted paths that stand for the smoothing law."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsmooth.toolbox import trees
from jaxsmooth.toolbox.trees import Tree


class Draws(NamedTuple):
    """Weighted paths that stand for the smoothing law after one sweep.

    Attributes:
        paths: states shaped `[T + 1, M]`.
        weights: `[M]`, with sum one.
        mean: the mean path, averaged over all that the sweep allows.
    """

    paths: Tree
    weights: Array
    mean: Tree


def lone_draw(path: Tree) -> Draws:
    """One path with all the weight."""
    return Draws(trees.row(path, (slice(None), None)), jnp.ones(1), path)
