"""Pieces that the ready-made models share."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy import linalg
from jax.scipy.stats import norm

from jaxsmooth.model.model import Model
from jaxsmooth.toolbox.backend.matrices import lower_root
from jaxsmooth.toolbox.trees import Tree


def observed_part(log_density: Callable[[Array], Array], y: Array) -> Array:
    """The sum of `log_density` over the entries of `y` that are not NaN, with a finite gradient."""
    seen = ~jnp.isnan(y)
    return jnp.where(seen, log_density(jnp.where(seen, y, 1).astype(float)), 0).sum()


def gaussian_state(
    initial: Callable[[Tree], tuple[Any, Any]],
    move: Callable[[Array, Tree, Tree], tuple[Any, Any]],
    log_observation: Callable[..., Array],
    sample_observation: Callable[..., Array],
) -> Model:
    """A model with a scalar normal state, from the mean and deviation of its start and its move."""
    return Model(
        sample_initial=lambda key, p: normal(key, *initial(p)),
        sample_transition=lambda key, x, p, u: normal(key, *move(x, p, u)),
        log_observation=log_observation,
        log_transition=lambda x_next, x, p, u: norm.logpdf(x_next, *move(x, p, u)),
        log_initial=lambda x, p: norm.logpdf(x, *initial(p)),
        sample_observation=sample_observation,
    )


def normal(key: Array, mean: Any, deviation: Any) -> Array:
    """One normal draw."""
    return mean + deviation * jax.random.normal(key)


def log_normal(x: Array, mean: Array, cov: Array) -> Array:
    """The density of a normal vector, whose covariance may be singular."""
    # Inverting the factor leaves one product for each particle, in place of one solve.
    root = lower_root(cov)
    noisy = jnp.diag(root) != 0
    root += jnp.diag(~noisy).astype(root.dtype)
    inverse = linalg.solve_triangular(root, jnp.eye(len(x)), lower=True)
    white = (inverse * (x - mean)[None]).sum(1)
    # Where there is no noise, the state must be at its mean but for round-off.
    rounding = (
        64 * jnp.finfo(x.dtype).eps * jnp.abs(inverse).sum(1) * (jnp.abs(x) + jnp.abs(mean)).max()
    )
    terms = -(white**2) / 2 - jnp.log(jnp.diag(root)) - jnp.log(2 * jnp.pi) / 2
    return jnp.where(noisy, terms, jnp.where(jnp.abs(white) <= rounding, 0, -jnp.inf)).sum()
