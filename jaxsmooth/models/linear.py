"""The general linear Gaussian model."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsmooth import kalman
from jaxsmooth.model.model import Model, Proposal
from jaxsmooth.models.parts import log_normal
from jaxsmooth.toolbox.backend.matrices import lower_root


@functools.cache
def linear_gaussian(*, proposal: bool = False, lookahead: bool = False) -> Model:
    """A vector state and vector observations, of which any entry may be missing.

    `params` is a `js.kalman.LinearGaussian` of arrays. The covariances of the start and of the
    moves may be singular. The options are those of `ar1`.
    """

    def move(x: Array, p: kalman.LinearGaussian) -> tuple[Array, Array]:
        return p.transition @ x, p.transition_cov

    def log_evidence(y: Array, mean: Array, cov: Array, p: kalman.LinearGaussian) -> Array:
        return kalman.innovation(p, mean, cov, jnp.atleast_1d(y)).log_density

    def given(x: Array, y: Array, p: kalman.LinearGaussian) -> tuple[Array, Array]:
        return kalman.condition(p, *move(x, p), jnp.atleast_1d(y))

    optimal = Proposal(
        _step(lambda key, x, y, p: _sample(key, *given(x, y, p))),
        _step(lambda x_next, x, y, p: log_normal(x_next, *given(x, y, p))),
    )
    log_predictive = _step(lambda y, x, p: log_evidence(y, *move(x, p), p))
    return Model(
        sample_initial=_start(lambda key, p: _sample(key, p.initial_mean, p.initial_cov)),
        sample_transition=_step(lambda key, x, p: _sample(key, *move(x, p))),
        log_observation=_step(lambda y, x, p: log_evidence(y, x, 0 * p.transition_cov, p)),
        log_transition=_step(lambda x_next, x, p: log_normal(x_next, *move(x, p))),
        log_initial=_start(lambda x, p: log_normal(x, p.initial_mean, p.initial_cov)),
        proposal=optimal if proposal else None,
        log_lookahead=log_predictive if lookahead else None,
        sample_observation=_step(
            lambda key, x, p: _sample(key, p.observation @ x, p.observation_cov)
        ),
    )


def _start(function: Callable[..., Array]) -> Callable[..., Array]:
    """Hand `function` full matrices as its last argument, and make its products exact on a TPU."""

    def wrapped(*arguments: Any) -> Array:
        with jax.default_matmul_precision("highest"):
            return function(*arguments[:-1], kalman.as_matrices(arguments[-1]))

    return wrapped


def _step(function: Callable[..., Array]) -> Callable[..., Array]:
    """As `_start`, ignoring the final argument `u`."""
    return lambda *arguments: _start(function)(*arguments[:-1])


def _sample(key: Array, mean: Array, cov: Array) -> Array:
    return mean + lower_root(cov) @ jax.random.normal(key, mean.shape)
