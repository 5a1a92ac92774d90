"""Small operations on pytrees of arrays."""

import functools
import itertools
import math
from collections.abc import Iterable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

Tree: TypeAlias = Any


def real_dtype() -> np.dtype:
    """The working precision: float64 if JAX has it enabled, else float32."""
    return jnp.result_type(float)


def is_traced(tree: Tree) -> bool:
    """Whether any leaf is being traced by `jit`, `vmap`, `scan` or `grad`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def row(tree: Tree, index: Any) -> Tree:
    """`leaf[index]` of every leaf."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def with_row(tree: Tree, index: Any, new: Tree) -> Tree:
    """The tree whose `row` at this index is `new`."""
    return jax.tree.map(lambda leaf, values: leaf.at[index].set(values), tree, new)


def take(tree: Tree, indices: Array) -> Tree:
    """Rows at indices known to be in range; skipping the bounds checks is much faster."""
    return jax.tree.map(
        lambda leaf: leaf.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False),
        tree,
    )


def chunks(count: int, rounds: int) -> tuple[Array, Array]:
    """`range(count)` in `rounds` rows, padded with its last index, and which entries count."""
    indices = jnp.arange(rounds * -(-count // rounds)).reshape(rounds, -1)
    return jnp.minimum(indices, count - 1), indices < count


def stack(*trees: Tree) -> Tree:
    """Join trees along a new leading axis."""
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *trees)


def joined(parts: Iterable[Tree]) -> Tree:
    """Join trees along their leading axis, on the host."""
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)


def append(rows: Tree, last: Tree) -> Tree:
    """Put one more row after `rows`."""
    return jax.tree.map(lambda a, b: jnp.concatenate([a, b[None]]), rows, last)


def zeros(like: Tree, *leading: int) -> Tree:
    """Zeros shaped like `like`, with extra leading axes."""
    return jax.tree.map(lambda leaf: jnp.zeros((*leading, *leaf.shape), leaf.dtype), like)


def host_zeros(like: Tree, *leading: int) -> Tree:
    """The same as NumPy arrays."""
    return jax.tree.map(lambda leaf: np.zeros((*leading, *leaf.shape), leaf.dtype), like)


def stacked_shape(like: Tree, *leading: int) -> Tree:
    """The shapes of such trees along these leading axes."""
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct((*leading, *x.shape), x.dtype), like)


def swap_leading(tree: Tree) -> Tree:
    """Exchange the first two axes of every leaf."""
    return jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), tree)


def align(array: Any, leaf: Any) -> Array:
    """Add trailing axes to `array`, so that it broadcasts along the leading axes of `leaf`."""
    return array.reshape(array.shape + (1,) * (np.ndim(leaf) - array.ndim))


def select(mask: Any, if_true: Tree, if_false: Tree) -> Tree:
    """`where` on every leaf, with `mask` laid along the leading axes."""
    mask = jnp.asarray(mask)
    return jax.tree.map(lambda a, b: jnp.where(align(mask, b), a, b), if_true, if_false)


def every(masks: Tree, batch_axes: int = 0) -> Array:
    """Whether all entries of all leaves hold, for each index of the first `batch_axes` axes."""
    reduced = [
        jnp.all(mask, axis=tuple(range(batch_axes, jnp.ndim(mask))))
        for mask in jax.tree.leaves(masks)
    ]
    return functools.reduce(jnp.logical_and, reduced)


def equal(first: Tree, second: Tree, batch_axes: int = 0) -> Array:
    """Exact equality of two trees."""
    return every(jax.tree.map(jnp.equal, first, second), batch_axes)


def weighted_sum(weights: Array, values: Tree) -> Tree:
    """Sum over the last axis of `weights`. A value of zero weight may be NaN or infinite."""

    def total(leaf: Array) -> Array:
        weight = align(weights, leaf)
        # Not a matrix product, which TPUs would round to 16 bits.
        return jnp.where(weight != 0, weight * leaf, 0).sum(weights.ndim - 1)

    return jax.tree.map(lambda leaf: total(jnp.asarray(leaf)), values)


def weighted_mean(weights: Array, values: Tree) -> Tree:
    """As `weighted_sum`, for weights that sum to one but for round-off.

    It averages the distances from the heaviest value, so its error is that of storing the result,
    however far the values are from zero.
    """
    axis, heaviest = weights.ndim - 1, weights.argmax(-1, keepdims=True)

    def mean(leaf: Array) -> Array:
        leaf = leaf.astype(jnp.result_type(leaf, real_dtype()))
        origin = jnp.take_along_axis(leaf, align(heaviest, leaf), axis, mode="promise_in_bounds")
        origin = jnp.where(jnp.isfinite(origin), origin, 0)
        return origin.squeeze(axis) + weighted_sum(weights, leaf - origin)

    return jax.tree.map(lambda leaf: mean(jnp.asarray(leaf)), values)


def ravel(tree: Tree) -> Array:
    """All entries of a tree as one vector of the working precision."""
    leaves = [jnp.ravel(leaf).astype(real_dtype()) for leaf in jax.tree.leaves(tree)]
    return jnp.concatenate(leaves) if leaves else jnp.zeros(0)


def ravel_rows(tree: Tree, batch_axes: int) -> Any:
    """All entries of a tree along one last axis, keeping its first axes; on the host if known."""
    leaves = jax.tree.leaves(on_host(tree))
    flat = [x.reshape(*x.shape[:batch_axes], math.prod(x.shape[batch_axes:])) for x in leaves]
    return (jnp if is_traced(flat) else np).concatenate(flat, -1)


def widened(values: Any) -> Any:
    """In float64 on the host, and in the working precision if traced."""
    return values.astype(real_dtype()) if is_traced(values) else np.asarray(values, np.float64)


def variance(rows: Any) -> Any:
    """Along the leading axis, at any distance from zero."""
    rows = widened(rows)
    return (rows - rows[:1]).var(0)


def to_device(tree: Tree) -> Tree:
    """The same values as JAX arrays, with nothing compiled. Those that would lose digits stay."""

    def put(leaf: Any) -> Any:
        fits = isinstance(leaf, Array) or leaf.dtype != np.float64 or real_dtype() == np.float64
        return jax.device_put(leaf) if fits and not isinstance(leaf, Array) else leaf

    return jax.tree.map(put, tree)


def on_host(tree: Tree) -> Tree:
    """NumPy arrays, whose arithmetic compiles nothing; but a traced tree stays as it is."""
    return tree if is_traced(tree) else jax.tree.map(np.asarray, tree)


def unravel(vector: Any, like: Tree) -> Tree:
    """Undo `ravel` on the last axis of `vector`, keeping its other axes and its dtype."""
    shapes, structure = jax.tree.flatten(like)
    leaves, start = [], 0
    for leaf in shapes:
        stop = start + math.prod(leaf.shape)
        leaves.append(vector[..., start:stop].reshape(vector.shape[:-1] + leaf.shape))
        start = stop
    return jax.tree.unflatten(structure, leaves)


def like(tree: Tree, leaves: list[Any]) -> Tree:
    """These leaves, in the structure of `tree`."""
    return jax.tree.unflatten(jax.tree.structure(tree), leaves)


def size(tree: Tree) -> int:
    """The number of entries in all leaves."""
    return sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(tree))


def num_bytes(tree: Tree) -> int:
    """The memory that all leaves take."""
    return sum(size(leaf) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def path_name(path: tuple[Any, ...]) -> str:
    """A leaf's key path as text, such as `layers.0.weight`."""
    return jax.tree_util.keystr(path, simple=True, separator=".")


def entry_names(tree: Tree, root: str, rows: Any = ()) -> list[str]:
    """A name for each entry of `ravel(tree)`; `root` names a tree that is a bare array.

    `rows` pairs the names of some leaves with labels for their leading axis.
    """
    names, labelled = [], dict(rows)
    for path, leaf in jax.tree.leaves_with_path(tree):
        axes: list[Any] = [range(length) for length in leaf.shape]
        if axes and len(labels := labelled.get(path_name(path), ())) == leaf.shape[0]:
            axes[0] = labels
        names += [
            (path_name(path) or root) + (f"[{', '.join(map(str, index))}]" if index else "")
            for index in itertools.product(*axes)
        ]
    return names
