"""Linear Gaussian models with a scalar state. A row of `ys` may hold repeated measurements."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.stats import norm

from jaxsmooth.kalman import LinearGaussian
from jaxsmooth.model.model import Model, Proposal
from jaxsmooth.models.parts import gaussian_state, normal, observed_part
from jaxsmooth.toolbox.trees import Tree


def ar1_system(params: Tree) -> LinearGaussian:
    """The parameters of `ar1`, as `js.kalman.smooth` takes them."""
    initial = params["initial_sd"] if "initial_sd" in params else 1.0  # noqa: SIM401
    return LinearGaussian(0.0, initial**2, params["a"], params["q"] ** 2, 1.0, params["r"] ** 2)


def local_level_system(params: Tree, initial_mean: float, initial_sd: float) -> LinearGaussian:
    """The parameters of `local_level`, as `js.kalman.smooth` takes them."""
    level, noise = params["level_variance"], params["observation_variance"]
    return LinearGaussian(initial_mean, initial_sd**2, 1.0, level, 1.0, noise)


@functools.cache
def ar1(*, proposal: bool = False, lookahead: bool = False) -> Model:
    """`x_0 ~ N(0, 1)`, `x_t = a x_{t-1} + N(0, q^2)`, `y_t ~ N(x_t, r^2)`.

    `params` has `a`, `q` and `r`, and may have `initial_sd`. `proposal` adds the locally optimal
    proposal `p(x_t | x_{t-1}, y_t)`, and `lookahead` the exact weights `p(y_t | x_{t-1})`.

    Several columns of `ys` are repeated measurements of the one state; for separate series, use
    `js.panel`.
    """
    return _scalar_model(ar1_system, proposal, lookahead)


def local_level(
    initial_mean: float, initial_sd: float, *, proposal: bool = False, lookahead: bool = False
) -> Model:
    """A random walk seen with noise. `params` has `level_variance` and `observation_variance`.

    The options are those of `ar1`.

    Several columns of `ys` are repeated measurements of the one state; for separate series, use
    `js.panel`.
    """
    return _local_level(float(initial_mean), float(initial_sd), proposal, lookahead)


def unlikely_observation(*, proposal: bool = False) -> tuple[Model, Tree, np.ndarray]:
    """`(model, params, ys)` of the paper's section 6.2, where `E[x_9 | y_10 = 1] = 0.724292`."""
    params = {"a": 0.9, "q": 0.1, "r": 0.1, "initial_sd": 0.1}
    return ar1(proposal=proposal), params, np.array([np.nan] * 9 + [1.0])


@functools.cache
def _local_level(mean: float, sd: float, proposal: bool, lookahead: bool) -> Model:
    return _scalar_model(lambda params: local_level_system(params, mean, sd), proposal, lookahead)


def _scalar_model(
    system: Callable[[Tree], LinearGaussian], proposal: bool, lookahead: bool
) -> Model:
    def move(x: Array, p: Tree, u: Tree) -> tuple[Any, Any]:
        return system(p).transition * x, jnp.sqrt(system(p).transition_cov)

    def noise(p: Tree) -> Array:
        return jnp.sqrt(system(p).observation_cov)

    def log_observation(y: Array, x: Array, p: Tree, u: Tree) -> Array:
        return observed_part(lambda y: norm.logpdf(y, x, noise(p)), y)

    def given(x: Array, y: Array, p: Tree, u: Tree) -> tuple[Array, Array]:
        mean, deviation = move(x, p, u)
        precision = deviation**-2 + jnp.sum(~jnp.isnan(y)) / noise(p) ** 2
        return mean + jnp.nansum(y - mean) / noise(p) ** 2 / precision, precision**-0.5

    def log_predictive(y: Array, x: Array, p: Tree, u: Tree) -> Array:
        # p(y | x) = g(y | z) f(z | x) / p(z | x, y) at any z.
        z, deviation = given(x, y, p, u)
        log_joint = log_observation(y, z, p, u) + norm.logpdf(z, *move(x, p, u))
        return log_joint - norm.logpdf(0.0, 0.0, deviation)

    optimal = Proposal(
        lambda key, x, y, p, u: normal(key, *given(x, y, p, u)),
        lambda x_next, x, y, p, u: norm.logpdf(x_next, *given(x, y, p, u)),
    )
    return gaussian_state(
        lambda p: (system(p).initial_mean, jnp.sqrt(system(p).initial_cov)),
        move,
        log_observation,
        lambda key, x, p, u: normal(key, x, noise(p)),
    )._replace(
        proposal=optimal if proposal else None, log_lookahead=log_predictive if lookahead else None
    )
