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
        weights: `[R, K]`. Each row sums to one; the negative ones remove the bias. The series of
            a large panel each have their own, as `[R, K, series]`.
    """

    paths: Tree
    weights: Any

    @property
    def is_by_series(self) -> bool:
        return self.weights.ndim == 3

    def of_series(self, index: int) -> "SignedPaths":
        """Of a panel."""
        own = slice(None), slice(None), index
        weights = self.weights[own] if self.is_by_series else self.weights
        return SignedPaths(trees.row(self.paths, own), weights)


def evaluate(signed: SignedPaths, h: Callable[[Tree], Tree]) -> Tree:
    """One unbiased estimate of `E[h]` for each replicate."""

    def of_replicate(own: SignedPaths) -> Tree:
        return trees.row(means(trees.stack(own._replace(paths=jax.vmap(h)(own.paths)))), 0)

    return jax.lax.map(of_replicate, signed)


def means(signed: SignedPaths) -> Tree:
    """The weighted mean of each replicate's draws."""
    if trees.is_traced(signed):
        mean = trees.weighted_mean
        mean = jax.vmap(mean, 2, 1) if signed.is_by_series else mean
        return mean(jnp.asarray(signed.weights), signed.paths)
    paths, weights = trees.on_host(signed)

    @np.errstate(invalid="ignore")
    def of_replicate(weights: Any, draws: np.ndarray) -> np.ndarray:
        weights, draws = trees.align(weights, draws), draws.astype(np.float64)
        origin = np.where(np.isfinite(draws[0]), draws[0], 0)
        return origin + np.where(weights != 0, weights * (draws - origin), 0).sum(0)

    def of_leaf(leaf: np.ndarray) -> np.ndarray:
        dtype = leaf.dtype if leaf.dtype.kind == "f" else trees.real_dtype()
        return np.array(list(map(of_replicate, weights, leaf)), dtype)

    return jax.tree.map(of_leaf, paths)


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
        def summed(rows: slice) -> Any:
            squares = (values[rows] - centre[None, None]) ** 2
            return (trees.align(weights[rows], squares) * squares).sum((0, 1))

        # On the host a few replicates at a time, since the paths may take much of the memory.
        size = len(values) if xp is jnp else max(budgets.CHUNK_VALUES // max(values[0].size, 1), 1)
        variance = sum(summed(slice(i, i + size)) for i in range(0, len(values), size)) / len(
            values
        )
        return xp.asarray(xp.sqrt(xp.maximum(variance, 0)), centre.dtype)

    return jax.tree.map(of_leaf, paths, mean)


def quantiles(signed: SignedPaths, levels: Sequence[float]) -> Tree:
    """Where the estimated distribution function of each entry first reaches each level."""
    if signed.is_by_series:
        return _each_series(functools.partial(quantiles, levels=levels), signed)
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


def equally_weighted(signed: SignedPaths) -> Tree:
    """Draws along a leading axis that need no weights, on the host.

    Each entry takes evenly spaced quantiles of its signed law, in the order of the chains' own
    draws. So it has its corrected law, and the entries keep their dependence (Schefzik,
    Thorarinsdottir and Gneiting, 2013).
    """
    signed = trees.on_host(signed)
    is_plain = (signed.weights == signed.weights[:, :1]).reshape(*signed.weights.shape[:2], -1)
    plain = int(np.cumprod(is_plain.all((0, 2))).sum())

    def of_series(own: SignedPaths) -> Tree:
        return jax.tree.map(functools.partial(_reordered, plain, own.weights), own.paths)

    return _each_series(of_series, signed) if signed.is_by_series else of_series(signed)


def _reordered(plain: int, weights: np.ndarray, leaf: np.ndarray) -> np.ndarray:
    count, shares = len(weights) * plain, weights.ravel().astype(float) / len(weights)
    draws = leaf[:, :plain].reshape(count, -1).T.copy()
    if weights[:, plain:].any():
        levels = (np.arange(count) + 0.5) / count
        for own, values in zip(draws, leaf.reshape(len(shares), -1).T, strict=True):
            order = values.argsort()
            is_last = np.append(np.diff(values[order]) != 0, True)
            cdf = np.maximum.accumulate(shares[order].cumsum()[is_last])
            own[own.argsort()] = values[order][is_last][cdf[:-1].searchsorted(levels)]
    return draws.T.reshape(count, *leaf.shape[2:])


def _each_series(function: Callable[[SignedPaths], Tree], signed: SignedPaths) -> Tree:
    """For a function whose results have one leading axis. That of the series follows it."""
    if trees.is_traced(signed):
        return jax.vmap(function, 2, 1)(signed)
    signed = trees.on_host(signed)
    found = [function(signed.of_series(index)) for index in range(signed.weights.shape[2])]
    return jax.tree.map(lambda *own: np.stack(own, 1), *found)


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
