"""One algorithm, run from Python or traced into a program.

From Python its decisions are made in NumPy, so only the steps that it reaches are compiled.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import lax

from jaxsmooth.toolbox import trees
from jaxsmooth.toolbox.backend.versions import is_tracing
from jaxsmooth.toolbox.trees import Tree


def namespace(*values: Tree) -> Any:
    """`jax.numpy` if any of these is traced, and else NumPy."""
    return jnp if trees.is_traced(values) else np


def special(*values: Tree) -> Any:
    """The special functions of JAX if any of these is traced, and else those of SciPy."""
    return jax.scipy.special if trees.is_traced(values) else scipy.special


def repeat(goes_on: Callable[[Tree], Any], step: Callable[[Tree], Tree], state: Tree) -> Tree:
    """As `lax.while_loop`."""
    if is_tracing():
        return lax.while_loop(goes_on, lambda old: _typed_like(step(old), old), state)
    while goes_on(state):
        state = _typed_like(trees.on_host(step(state)), state)
    return state


def only_if(condition: Any, compute: Callable[[], Tree], otherwise: Tree) -> Tree:
    """As `lax.cond`. Under `vmap` it is skipped if no member of the batch needs it."""
    if not trees.is_traced(condition):
        return trees.on_host(compute()) if condition else otherwise
    start = condition, jax.tree.map(jnp.asarray, otherwise)
    return repeat(lambda state: state[0], lambda _: (False, compute()), start)[1]


def select(condition: Any, if_true: Tree, if_false: Tree) -> Tree:
    """One of two trees, by a scalar."""
    if trees.is_traced(condition):
        return trees.select(condition, if_true, if_false)
    return if_true if condition else if_false


def with_row(tree: Tree, index: Any, new: Tree) -> Tree:
    """As `trees.with_row`, but an index beyond the end changes nothing."""

    def put(rows: Any, values: Any) -> Any:
        xp = namespace(rows, index, values)
        return xp.where(trees.align(xp.arange(len(rows)) == index, rows), values[None], rows)

    return jax.tree.map(put, tree, new)


def _typed_like(new: Tree, old: Tree) -> Tree:
    return jax.tree.map(lambda a, b: namespace(a).asarray(a, b.dtype), new, old)
