"""Inverting the running sums of integer masses, in the way that each platform does fastest.

Masses are shaped `[chains, laws, parts, N]` and uniforms `[laws, n]`. The parts are inverted one
after the other, and the result, `[chains, laws, n]`, is an index within its part. The order of the
indices within a part is the search's own affair.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsmooth.toolbox import trees
from jaxsmooth.toolbox.backend.platforms import SHORT, by_platform, fenced, padded

# One CPU vector register of 32-bit numbers.
FAN_OUT = 8


def invert(uniforms: Array, masses: Array) -> Array:
    """The index at which each uniform falls."""
    return by_platform(invert_by_tree, invert_directly, uniforms, masses)


def invert_directly(uniforms: Array, masses: Array) -> Array:
    """A few wide operations, as accelerators prefer."""
    cdf = masses.reshape(*masses.shape[:2], -1).cumsum(-1).astype(uniforms.dtype)
    method = "compare_all" if uniforms.shape[1] == 1 or cdf.shape[-1] <= 512 else "scan_unrolled"
    search = jax.vmap(jax.vmap(lambda a, v: jnp.searchsorted(a, v, side="right", method=method)))
    found = search(cdf, _targets(uniforms, cdf[..., -1]))
    return found.astype(jnp.int32) % masses.shape[-1]


def invert_by_tree(uniforms: Array, masses: Array) -> Array:
    """Down a tree whose nodes each fill a register, as CPUs prefer."""
    shape, size = (*masses.shape[:2], uniforms.shape[1]), masses.shape[-1]

    def apart(stage: Callable[..., Any], *arrays: Any) -> Any:
        return fenced(stage, lambda *_: trees.zeros(jax.eval_shape(stage, *arrays)), *arrays)

    def build(masses: Array) -> tuple[Array, list[Array], Array]:
        tree = _cdf_tree(masses.reshape(shape[0] * shape[1], -1))
        top, *levels = (level.astype(uniforms.dtype) for level in tree)
        targets = _targets(uniforms, top[:, -1].reshape(shape[:2])).reshape(len(top), -1)
        return top, levels, targets

    def search(top: Array, levels: list[Array], targets: Array) -> Array:
        halves = jnp.split(top.T[:-1, :, None], [SHORT] if top.shape[1] > SHORT + 1 else [])
        found = jnp.asarray(sum((half <= targets[None]).sum(0, jnp.int32) for half in halves))
        for level in levels:
            children = jax.vmap(trees.take)(level, found)
            found = found * FAN_OUT + (children <= targets[..., None]).sum(-1, dtype=jnp.int32)
        return jnp.where(found < size, found, found - size).reshape(shape)

    if uniforms.shape[1] > 1:
        return apart(search, *apart(build, masses))
    return _descend(uniforms, masses)[1]


def _targets(uniforms: Array, totals: Array) -> Array:
    """Points strictly below each chain's total. Both use one scale, so they agree exactly."""
    limits = totals[..., None] * (1 - jnp.finfo(totals.dtype).eps)
    return jnp.minimum(uniforms[None] * totals[:1, :, None], limits)


def _cdf_tree(masses: Array) -> list[Array]:
    """Running sums of ever smaller groups: `[rows, n]`, then `[rows, nodes, 8]` each."""
    rows, size = masses.shape
    if size <= FAN_OUT:
        return [_running_sum(masses)]
    nodes = padded(masses, FAN_OUT, 0).reshape(rows, -1, FAN_OUT)
    totals = nodes.sum(-1, dtype=masses.dtype)
    levels = _cdf_tree(totals)
    before = levels[-1].reshape(rows, -1)[:, : totals.shape[1]] - totals
    cdf = before[..., None] + _running_sum(nodes)
    return [cdf.reshape(rows, -1)] if size <= 2 * SHORT else [*levels, cdf]


def _descend(uniforms: Array, masses: Array) -> tuple[Array, Array, Array]:
    """One draw from each law needs only the totals of columns, and then one column.

    Returns the part, the index within it, and how far into that index's mass the target lies.
    """
    *laws, parts, size = masses.shape
    if size <= FAN_OUT:
        flat = masses.reshape(*laws, -1)
        totals = flat.sum(-1, dtype=flat.dtype)
        targets = _targets(uniforms, totals.astype(uniforms.dtype)).astype(flat.dtype)
        found, left = _locate(flat, targets)
        return lax.div(found, jnp.int32(size)), lax.rem(found, jnp.int32(size)), left
    rows = min(2 * FAN_OUT, -(-size // FAN_OUT))
    table = padded(masses, rows, 0).reshape(*laws, parts, rows, -1)
    part, column, left = _descend(uniforms, table.sum(-2, dtype=masses.dtype))
    width = table.shape[-1]
    entries = (part * rows + jnp.arange(rows, dtype=jnp.int32)[None, None]) * width + column
    row, left = _locate(jax.vmap(jax.vmap(trees.take))(table.reshape(*laws, -1), entries), left)
    return part, row * width + column, left


def _locate(masses: Array, targets: Array) -> tuple[Array, Array]:
    passed = (_running_sum(masses) <= targets)[..., :-1]
    before = jnp.where(passed, masses[..., :-1], 0).sum(-1, masses.dtype, keepdims=True)
    return passed.sum(-1, jnp.int32, keepdims=True), targets - before


def _running_sum(values: Array) -> Array:
    """`cumsum` along a short last axis, in a form that XLA vectorises."""
    size = values.shape[-1]
    counted = np.tri(size, dtype=bool).T.reshape((1,) * (values.ndim - 1) + (size, size))
    return jnp.where(counted, values[..., None], 0).sum(-2, dtype=values.dtype)
