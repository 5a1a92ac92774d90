"""The mean of replicates and its standard error, at any distance from zero."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsmooth.toolbox import staging, trees
from jaxsmooth.toolbox.trees import Tree

# The forward-backward algorithm loses up to this many roundings of each chance.
_ROUNDINGS_OF_ENTRY = 32


def summarise(estimates: Tree, dtype: Any = None) -> tuple[Tree, Tree]:
    """The mean along the leading axis, and its standard error."""
    leaves = jax.tree.leaves(trees.on_host(estimates))
    dtype = dtype or trees.real_dtype()
    pairs = [_traced(x) if trees.is_traced(leaves) else _on_host(x, dtype) for x in leaves]
    means, stderrs = ([pair[index] for pair in pairs] for index in (0, 1))
    return trees.like(estimates, means), trees.like(estimates, stderrs)


def stored(mean: np.ndarray, stderr: np.ndarray, dtype: Any) -> tuple[np.ndarray, np.ndarray]:
    """Both in a precision that may be lower. The error bar then covers that rounding, too."""
    rounded = np.asarray(mean).astype(dtype)
    return rounded, np.asarray(np.hypot(stderr, rounded - mean)).astype(dtype)


def covering_round_off(mean: Tree, stderr: Tree) -> Tree:
    """Errors for a mean that was computed exactly, whose replicates show no spread."""

    def of_leaf(centre: Any, error: Any) -> Any:
        xp, size = staging.namespace(centre, error), abs(centre)
        roundings = _ROUNDINGS_OF_ENTRY * size + size.max(initial=1)
        return xp.maximum(error, np.finfo(error.dtype).eps * roundings)

    return jax.tree.map(of_leaf, mean, stderr)


def interval(mean: Tree, stderr: Tree, factor: float) -> tuple[Tree, Tree]:
    """`factor` errors to each side, rounded outward so that it keeps its width far from zero."""
    lower = jax.tree.map(lambda centre, error: _reach(centre, -factor * error), mean, stderr)
    return lower, jax.tree.map(lambda centre, error: _reach(centre, factor * error), mean, stderr)


def _reach(centre: Any, offset: Any) -> Any:
    xp = staging.namespace(centre, offset)
    end = centre + offset
    beyond = xp.nextafter(end, xp.copysign(xp.full_like(end, xp.inf), offset))
    return xp.where(abs(end - centre) < abs(offset), beyond, end)


def _on_host(values: np.ndarray, dtype: Any) -> tuple[np.ndarray, np.ndarray]:
    with np.errstate(invalid="ignore", divide="ignore"):
        gaps = values.astype(np.float64) - values[0]
        variance = gaps.var(0) / np.float64(len(values) - 1)
    return stored(values[0] + gaps.mean(0), np.sqrt(variance), dtype)


def _traced(values: Any) -> tuple[Any, Any]:
    gaps = values - values[:1]
    mean = values[0] + gaps.mean(0)
    rounding = jnp.where((gaps == 0).all(0), 0, jnp.spacing(jnp.abs(mean)) / 12**0.5)
    return mean, jnp.hypot(jnp.sqrt(gaps.var(0, ddof=1) / len(values)), rounding)
