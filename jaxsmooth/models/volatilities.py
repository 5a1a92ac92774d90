"""Many returns whose log variances drift together."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from jaxsmooth.model.model import Model
from jaxsmooth.models.parts import log_normal, observed_part
from jaxsmooth.toolbox import arguments
from jaxsmooth.toolbox.backend.matrices import times
from jaxsmooth.toolbox.trees import Tree


def multivariate_volatility(size: int) -> Model:
    """`y_t ~ N(0, diag exp(x_t))`, for `size` series, from a stationary start:

        x_t = mu + phi (x_{t-1} - mu) + N(0, diag(sigma) C diag(sigma))

    `params` has `phi` in (-1, 1) and positive `sigma`, and may have `mu` (0 by default); each is a
    number or a vector. Its `correlation`, 0 by default, is the matrix `C` or one number for all
    pairs.
    """
    return _multivariate_volatility(arguments.count("size", size, 1))


@functools.cache
def _multivariate_volatility(size: int) -> Model:
    def each(p: Tree, name: str) -> Array:
        return jnp.broadcast_to(jnp.asarray(p.get("mu", 0.0) if name == "mu" else p[name]), (size,))

    def covariance(p: Tree) -> Array:
        correlation = jnp.where(
            jnp.eye(size, dtype=bool), 1.0, jnp.asarray(p.get("correlation", 0.0))
        )
        return correlation * jnp.outer(each(p, "sigma"), each(p, "sigma"))

    def start(p: Tree) -> tuple[Array, Array]:
        return each(p, "mu"), covariance(p) / (1 - jnp.outer(each(p, "phi"), each(p, "phi")))

    def move(x: Array, p: Tree) -> tuple[Array, Array]:
        return each(p, "mu") + each(p, "phi") * (x - each(p, "mu")), covariance(p)

    def sample(key: Array, mean: Array, covariance: Array) -> Array:
        return mean + times(jnp.linalg.cholesky(covariance), jax.random.normal(key, (size,)))

    def log_observation(y: Array, x: Array, p: Tree, u: Tree) -> Array:
        if y.size != size:
            raise ValueError(
                f"multivariate_volatility({size}) needs {size} columns of ys, but has {y.size}."
            )
        return observed_part(
            lambda y: -(jnp.log(2 * jnp.pi) + x + y**2 * jnp.exp(-x)) / 2, y.ravel()
        )

    return Model(
        sample_initial=lambda key, p: sample(key, *start(p)),
        sample_transition=lambda key, x, p, u: sample(key, *move(x, p)),
        log_observation=log_observation,
        log_transition=lambda x_next, x, p, u: log_normal(x_next, *move(x, p)),
        log_initial=lambda x, p: log_normal(x, *start(p)),
        sample_observation=lambda key, x, p, u: jnp.exp(x / 2) * jax.random.normal(key, (size,)),
    )
