"""Non-linear models with a scalar state."""

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.scipy.stats import norm

from jaxsmooth.model.model import Model
from jaxsmooth.models.parts import gaussian_state, normal, observed_part
from jaxsmooth.toolbox.trees import Tree


@functools.cache
def stochastic_volatility() -> Model:
    """`y_t = beta exp(x_t / 2) N(0, 1)`, where `x_t = phi x_{t-1} + N(0, sigma^2)` is stationary.

    `params` has `phi` in (-1, 1), and positive `sigma` and `beta`.

    Several columns of `ys` are repeated measurements of the one state; for separate series, use
    `js.panel`.
    """

    def log_observation(y: Array, x: Array, p: Tree, u: Tree) -> Array:
        log_variance = x + jnp.log(p["beta"] ** 2)
        return observed_part(
            lambda y: -(jnp.log(2 * jnp.pi) + log_variance + y**2 * jnp.exp(-log_variance)) / 2, y
        )

    return gaussian_state(
        lambda p: (0.0, p["sigma"] / jnp.sqrt(1 - p["phi"] ** 2)),
        lambda x, p, u: (p["phi"] * x, p["sigma"]),
        log_observation,
        lambda key, x, p, u: normal(key, 0, p["beta"] * jnp.exp(x / 2)),
    )


@functools.cache
def growth() -> Model:
    """The non-linear growth model of Gordon, Salmond and Smith (1993).

        x_t = x / 2 + 25 x / (1 + x^2) + 8 cos(1.2 (t - 1)) + N(0, q^2),  with x = x_{t-1}
        y_t = x_t^2 / 20 + N(0, r^2),  x_0 ~ N(0, 2)

    `params` has `q` and `r`, usually `sqrt(10)` and 1. Pass `inputs=jnp.arange(1, T + 1)`.

    Several columns of `ys` are repeated measurements of the one state; for separate series, use
    `js.panel`.
    """

    def move(x: Array, p: Tree, t: Tree) -> tuple[Any, Any]:
        if t is None:
            raise ValueError("The growth model needs the time: pass inputs=jnp.arange(1, T + 1).")
        return x / 2 + 25 * x / (1 + x**2) + 8 * jnp.cos(1.2 * (t - 1)), p["q"]

    return gaussian_state(
        lambda p: (0.0, 2**0.5),
        move,
        lambda y, x, p, u: observed_part(lambda y: norm.logpdf(y, x**2 / 20, p["r"]), y),
        lambda key, x, p, u: normal(key, x**2 / 20, p["r"]),
    )
