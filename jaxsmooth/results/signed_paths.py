"""Signed weighted paths, and the summaries of the smoothing law that they give."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsmooth.results.labels import Labels
from jaxsmooth.toolbox import budgets, staging, trees
from jaxsmooth.toolbox.trees import Tree

_GROUPS = 16


class SignedPaths(NamedTuple):
    """For each replicate, paths whose weighted sum of `h` is unbiased for any `h`.

    Attributes:
        paths: states shaped `[R, K, T + 1]`.
        weights: `[R, K]`. Each row sums to one; the negative ones remove the bias.
    """

    paths: Tree
    weights: Any


def evaluate(signed: SignedPaths, h: Callable[[Tree], Tree]) -> Tree:
    """One unbiased estimate of `E[h]` for each replicate."""
    return jax.lax.map(lambda s: trees.weighted_mean(s.weights, jax.vmap(h)(s.paths)), signed)


def values(signed: SignedPaths, h: Callable[[Tree], Tree]) -> Tree:
    """`h` at each path, as reals; `None` if that would take much more memory than the paths."""

    def of_replicate(paths: Tree) -> Tree:
        found = jax.vmap(h)(paths)
        return jax.tree.map(lambda x: x.astype(jnp.result_type(x, trees.real_dtype())), found)

    every = jax.jit(functools.partial(jax.lax.map, of_replicate))
    room = max(budgets.KEPT_BYTES, 2 * trees.num_bytes(signed.paths))
    return every(signed.paths) if trees.num_bytes(every.eval_shape(signed.paths)) <= room else None


def standard_deviation(signed: SignedPaths, mean: Tree) -> Tree:
    """The root of the mean squared distance from `mean`."""
    (paths, weights), mean = trees.on_host((signed, mean))
    xp = staging.namespace(weights, mean)

    def of_leaf(values: Any, centre: Any) -> Any:
        squares = (values - centre[None, None]) ** 2
        variance = (trees.align(weights, squares) * squares).sum(1).mean(0)
        return xp.asarray(xp.sqrt(xp.maximum(variance, 0)), centre.dtype)

    return jax.tree.map(of_leaf, paths, mean)


def quantiles(signed: SignedPaths, levels: Sequence[float]) -> Tree:
    """Where the estimated distribution function of each entry first reaches each level."""
    paths, weights = trees.on_host(signed)
    traced = trees.is_traced(weights)
    xp: Any = jnp if traced else np
    weights = xp.asarray(weights.ravel(), float) / len(weights)

    def of_entries(values: Any) -> Any:
        order = xp.argsort(values, 1)
        values, cdf = xp.take_along_axis(values, order, 1), weights[order].cumsum(1)[:, :-1]
        # Tied values have one distribution function, which is that after the last of them.
        reached = [(values[:, 1:] != values[:, :-1]) & (cdf >= level) for level in levels]
        firsts = [xp.where(found.any(1), found.argmax(1), len(weights) - 1) for found in reached]
        return xp.take_along_axis(values, xp.stack(firsts, 1), 1)

    def of_leaf(leaf: Any) -> Any:
        entries = leaf.reshape(len(weights), -1).T
        parts = xp.array_split(entries, 1 if traced else 1 + entries.size // budgets.CHUNK_VALUES)
        found = xp.concatenate([of_entries(part.copy()) for part in parts])
        return found.T.reshape(len(levels), *leaf.shape[2:])

    return jax.tree.map(of_leaf, paths)


def quantile_errors(signed: SignedPaths, levels: Sequence[float]) -> Tree:
    """The standard errors of `quantiles`, from those of groups of replicates."""
    count = min(len(signed.weights), _GROUPS)
    each = [quantiles(trees.row(signed, slice(i, None, count)), levels) for i in range(count)]
    xp = staging.namespace(signed)
    return jax.tree.map(lambda *x: (xp.stack(x) * 1.0).std(0, ddof=1) / count**0.5, *each)


def of_own_rows(h: Callable[[Tree], Tree], labels: Labels, rows: Tree) -> Tree:
    """`h` of each series' rows, without their padding. Shorter values repeat their last entry."""
    lengths = labels.lengths
    groups = [np.flatnonzero(lengths == length) for length in np.unique(lengths)]
    found = [jax.vmap(h)(trees.row(rows, (own, slice(lengths[own[0]])))) for own in groups]

    def joined(*parts: Any) -> Any:
        shape = np.max([part.shape for part in parts], 0)
        widths = ([(0, 0), *((0, n) for n in (shape - part.shape)[1:])] for part in parts)
        padded = [jnp.pad(part, own, mode="edge") for part, own in zip(parts, widths, strict=True)]
        return jnp.concatenate(padded)[np.argsort(np.concatenate(groups))]

    return jax.tree.map(joined, *found)
