"""A barrier that refuses derivatives which would be biased."""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from jaxsmooth.toolbox.trees import Tree


def refuse(tree: Tree, reason: str) -> Tree:
    """The same tree, but differentiating through it raises a `TypeError` with this reason."""

    def guard(leaf: Any) -> Any:
        traced = isinstance(leaf, jax.core.Tracer) and jnp.issubdtype(leaf.dtype, jnp.inexact)
        # The product turns a NumPy array under vmap into a JAX one, which custom_jvp requires.
        return _barrier(leaf * 1, reason) if traced else leaf

    return jax.tree.map(guard, tree)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _barrier(value: Any, reason: str) -> Any:
    return value


@_barrier.defjvp
def _raise(reason: str, primals: Any, tangents: Any) -> Any:
    raise TypeError(reason)
