"""Log densities of other libraries' distributions: of the right shape, support and entries."""

import inspect
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy import stats

from jaxsmooth.model.adapters.supports import support_of
from jaxsmooth.toolbox import trees

_WRAPPERS = ("Independent", "Sample", "ExpandedDistribution", "MaskedDistribution", "Masked")


def draw(distribution: Any, key: Array) -> Array:
    if "seed" in inspect.signature(distribution.sample).parameters:
        return distribution.sample(seed=key)
    return distribution.sample(key)


def log_prob(distribution: Any, value: Array) -> Array:
    """The total log density; `-inf` outside the support."""
    parts, value, kept = _by_entry(distribution, _shaped_for(distribution, value))
    return _log_seen(parts, value, kept)


def log_observed(distribution: Any, y: Array) -> Array:
    """As `log_prob`, with the entries that are NaN left out where their law allows it."""
    parts, y, kept = _by_entry(distribution, _shaped_for(distribution, y))
    seen, name = ~jnp.isnan(y), type(parts).__name__
    if "MultivariateNormal" in name and y.ndim == 1 and kept is None:
        return lax.cond(
            seen.all(), lambda: _log_seen(parts, y, None), lambda: _log_marginal(parts, y, seen)
        )
    # An event that is wholly missing is left out. One that is partly missing gives NaN.
    seen = seen.any(tuple(range(-len(_event_shape(parts)), 0)))
    return _log_seen(parts, y, seen if kept is None else seen & kept)


def _log_seen(distribution: Any, value: Array, seen: Array | None) -> Array:
    inside, point = support_of(distribution)
    rank = len(_event_shape(distribution))
    outside = ~inside(value) & ~jnp.isnan(value).any(tuple(range(-rank, 0)))
    skipped = outside if seen is None else outside | ~seen
    if not rank or seen is not None:
        # A value in the support keeps the gradient of a skipped entry finite.
        mask, filler = skipped.reshape(skipped.shape + (1,) * rank), jnp.asarray(point(value))
        value = jnp.where(
            mask,
            jnp.broadcast_to(lax.stop_gradient(filler), value.shape).astype(value.dtype),
            value,
        )
    if _takes_integers(distribution) and jnp.issubdtype(value.dtype, jnp.floating):
        outside, value = outside | (value % 1 != 0), value.astype(int)
    found = distribution.log_prob(value)
    found = jnp.where(outside, -jnp.inf if rank else found - jnp.inf, found)
    return (found if seen is None else jnp.where(seen, found, 0)).sum()


def _log_marginal(normal: Any, y: Array, seen: Array) -> Array:
    """A missing entry is made a standard normal at its mean, independent of the rest."""
    mean = normal.mean() if callable(normal.mean) else normal.mean
    covariance = (
        normal.covariance_matrix if hasattr(normal, "covariance_matrix") else normal.covariance()
    )
    covariance = jnp.where(
        seen[:, None] & seen[None], covariance, jnp.eye(len(y), dtype=mean.dtype)
    )
    gaps = jnp.where(seen, jnp.where(seen, y, 0) - mean, 0)
    found = (
        stats.multivariate_normal.logpdf(gaps, 0 * gaps, covariance)
        + (~seen).sum() * np.log(2 * np.pi) / 2
    )
    return found.astype(jax.eval_shape(normal.log_prob, y).dtype)


def _by_entry(distribution: Any, value: Array) -> tuple[Any, Array, Array | None]:
    """The batch of parts inside a wrapper, the value laid out for them, and any mask on them."""
    name, rank = type(distribution).__name__.lstrip("_"), len(_event_shape(distribution))
    if name not in _WRAPPERS:
        return distribution, value, None
    inner = (
        distribution.base_dist if hasattr(distribution, "base_dist") else distribution.distribution
    )
    if name == "Sample":  # Its draws lie after the batch axes, and log_prob wants them before.
        axes = range(-rank, -len(_event_shape(inner)))
        value = jnp.moveaxis(value, list(axes), list(range(len(axes))))
    parts, laid_out, kept = _by_entry(inner, value)
    if name.startswith("Masked"):
        mask = jnp.asarray(
            vars(distribution).get("_mask", getattr(distribution, "validity_mask", 1))
        )
        mask = jnp.broadcast_to(mask.astype(bool), value.shape[: value.ndim - rank])
        whole = jnp.broadcast_to(trees.align(mask, value), value.shape)
        own = _by_entry(inner, whole)[1].all(tuple(range(-len(_event_shape(parts)), 0)))
        kept = own if kept is None else kept & own
    return parts, laid_out, kept


def _event_shape(distribution: Any) -> tuple[int, ...]:
    return tuple(getattr(distribution, "event_shape", ()))


def _takes_integers(distribution: Any) -> bool:
    name = type(distribution).__name__
    return not _event_shape(distribution) and ("Categorical" in name or "Ordered" in name)


def _shaped_for(distribution: Any, value: Array) -> Array:
    """Broadcasting a value against its law would count it several times over."""
    value = jnp.asarray(value)
    if not hasattr(distribution, "batch_shape"):
        return value
    shape = (*distribution.batch_shape, *distribution.event_shape)
    if math.prod(shape) == value.size and [n for n in shape if n != 1] == [
        n for n in value.shape if n != 1
    ]:
        return value.reshape(shape)
    pairs = zip(shape[::-1], value.shape[::-1], strict=False)
    if len(shape) > value.ndim or any(own not in (1, size) for own, size in pairs):
        raise ValueError(
            f"A {type(distribution).__name__} of shape {shape} was given for a value of shape "
            f"{value.shape}. It must be the law of one time step: pass whatever varies in time "
            "through inputs."
        )
    return value
