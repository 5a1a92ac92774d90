"""Draws from one discrete law, and maximally coupled draws from two (Chopin and Singh, 2015).

Weights have shape `[chains, N]`. They are summed as integers, which is exact in any order: so the
distribution function is monotone on every platform, an index of zero weight is never drawn, and
two chains agree to the bit wherever their laws overlap.
"""

from collections.abc import Callable
from typing import Literal, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsmooth.toolbox import trees
from jaxsmooth.toolbox.backend import search
from jaxsmooth.toolbox.backend.platforms import reduce_last
from jaxsmooth.toolbox.trees import Tree

Scheme: TypeAlias = Literal["multinomial", "stratified", "systematic"]


def normalise(log_weights: Array) -> tuple[Array, Array]:
    """Weights that sum to one along the last axis, and the log of their former total.

    The log total is `-inf` if all weights are zero, and NaN or `+inf` if any log weight is.
    """
    top = reduce_last(lax.max, log_weights, -jnp.inf)[..., None]
    weights = jnp.exp(log_weights - top)
    total = reduce_last(lax.add, weights, 0)[..., None]
    return weights * (1 / total), jnp.where(jnp.isinf(top), top, top + jnp.log(total))[..., 0]


def keep_one(
    kept: tuple[Tree, Array], new: tuple[Tree, Array], uniforms: Array
) -> tuple[Tree, Array]:
    """One step of picking among offers by their weights, along a leading axis of separate picks.

    `kept` is the pick so far and the log of all weights so far; `new` is an offer and its own.
    """
    log_sum = jnp.logaddexp(kept[1], new[1])
    takes = (kept[1] == -jnp.inf) | (uniforms < jnp.exp(new[1] - log_sum))
    return trees.select(takes, new[0], kept[0]), log_sum


def scheme_uniforms(key: Array, count: int, scheme: Scheme) -> Array:
    """The points of `[0, 1]` at which a resampling scheme inverts the distribution function."""
    if scheme == "multinomial":
        return jax.random.uniform(key, (count,))
    offsets = jax.random.uniform(key, (count,) if scheme == "stratified" else ())
    return (jnp.arange(count) + offsets) / count


def draw(uniforms: Array, weights: Array) -> Array:
    """One index for each chain and uniform, shaped `[chains, len(uniforms)]`.

    Two chains agree with the greatest possible probability, `sum(min(weights))`: each inverts the
    overlap of the two laws, followed by its own remainder, at the same uniform.
    """
    return _draw(uniforms[None], weights[:, None])[:, 0]


def draw_rarely(uniforms: Array, weights: Array) -> Array:
    """As `draw` for one law `[N]`, in few operations: quicker to compile, and slower to run."""
    return _draw(uniforms[None], weights[None, None], search.invert_directly)[0, 0]


def draw_each(uniforms: Array, weights: Array) -> Array:
    """As `draw`, but uniform `j` draws from laws of its own, `weights[:, j]`."""
    return _draw(uniforms[:, None], weights)[..., 0]


def _draw(uniforms: Array, weights: Array, invert: Callable[..., Array] = search.invert) -> Array:
    """Indices `[chains, laws, n]` from uniforms `[laws, n]` and weights `[chains, laws, N]`."""
    chains, _, size = weights.shape
    integer, unit = (jnp.int64, 2.0**52) if weights.dtype == jnp.float64 else (jnp.int32, 2.0**30)
    masses = (weights * unit + 0.5).astype(integer)[:, :, None]
    if chains == 2:
        overlap = jnp.minimum(masses[:1], masses[1:])
        masses = jnp.concatenate([jnp.broadcast_to(overlap, masses.shape), masses - overlap], 2)
    found = invert(uniforms, masses)
    # Weights that are NaN or all zero are reported elsewhere, but must not lead out of range.
    return jnp.clip(found, 0, size - 1)
