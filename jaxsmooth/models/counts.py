"""Counts driven by a hidden AR(1).

The densities are written around their peak, so that they hold in float32 for counts up to 1e8.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from jaxsmooth.model.model import Model
from jaxsmooth.models.parts import gaussian_state, observed_part
from jaxsmooth.toolbox import arguments
from jaxsmooth.toolbox.trees import Tree
from jaxsmooth.tracing.laws.masses import deviance, stirling_error


@functools.cache
def poisson_counts() -> Model:
    """`y_t ~ Poisson(exp(intercept + x_t))`, where `x_t = rho x_{t-1} + N(0, variance)`.

    `x_0 ~ N(0, 1)`. `params` has `rho` and `variance`, and may have `intercept`.

    Several columns of `ys` are repeated measurements of the one state; for separate series, use
    `js.panel`.
    """

    def log_observation(y: Array, x: Array, p: Tree, u: Tree) -> Array:
        return observed_part(lambda y: log_poisson(y, p.get("intercept", 0.0), x), y)

    return _with_ar1_state(
        log_observation,
        lambda key, x, p, u: jax.random.poisson(key, jnp.exp(p.get("intercept", 0.0) + x)),
    )


def binomial_counts(trials: int | None = None) -> Model:
    """`y_t ~ Binomial(trials, logistic(intercept + x_t))`, with the `params` of `poisson_counts`.

    Without `trials`, their number at each step is taken from `inputs`.

    Several columns of `ys` are repeated measurements of the one state; for separate series, use
    `js.panel`.
    """
    return _binomial_counts(None if trials is None else arguments.count("trials", trials, 1))


@functools.cache
def _binomial_counts(trials: int | None) -> Model:
    def total(u: Tree) -> Array:
        if trials is None and u is None:
            raise ValueError("binomial_counts needs trials=, or their numbers as inputs=.")
        return jnp.asarray(u if trials is None else trials, float)

    def log_observation(y: Array, x: Array, p: Tree, u: Tree) -> Array:
        return observed_part(lambda y: log_binomial(y, total(u), p.get("intercept", 0.0) + x), y)

    def sample(key: Array, x: Array, p: Tree, u: Tree) -> Array:
        return jax.random.binomial(key, total(u), jax.nn.sigmoid(p.get("intercept", 0.0) + x))

    return _with_ar1_state(log_observation, sample)


def _with_ar1_state(log_observation: Callable[..., Array], sample: Callable[..., Array]) -> Model:
    return gaussian_state(
        lambda p: (0.0, 1.0),
        lambda x, p, u: (p["rho"] * x, jnp.sqrt(p["variance"])),
        log_observation,
        sample,
    )


def log_binomial(count: Array, trials: Array, logit: Array) -> Array:
    """The log mass of `count` successes; `-inf` unless it is a count of at most `trials`."""
    # Successes and failures are independent Poisson counts, given their sum.
    log_n = jnp.log(jnp.maximum(trials, 1))
    successes = log_poisson(count, log_n, jax.nn.log_sigmoid(logit))
    failures = log_poisson(trials - count, log_n, jax.nn.log_sigmoid(-logit))
    return jnp.where(
        (trials == 0) & (count == 0), 0, successes + failures - log_poisson(trials, log_n, 0.0)
    )


def log_poisson(count: Array, offset: Array, x: Array | float) -> Array:
    """The log mass at a rate of `exp(offset + x)`; `-inf` unless `count` is a count."""
    safe = jnp.maximum(count, 1)
    # Taking the large terms together first keeps all of x's digits.
    gap = (offset - jnp.log(safe)) + x
    stirling = -jnp.log(2 * jnp.pi * safe) / 2 - 1 / (12 * safe) + (1 / safe) ** 3 / 360
    peak = jnp.where(safe < 30, safe * jnp.log(safe) - safe - gammaln(safe + 1), stirling)
    value = jnp.where(count == 0, -jnp.exp(gap), peak - safe * (jnp.expm1(gap) - gap))
    return jnp.where((count >= 0) & (count % 1 == 0), value, -jnp.inf)


def log_count(count: Array, mean: Array, dispersion: Array | None = None) -> Array:
    """The Poisson log mass, or the negative binomial's of variance `mean + dispersion mean^2`."""
    some = jnp.where(mean == 0, 1, mean)
    if dispersion is None:
        value = log_poisson(count, jnp.log(some), 0.0)
    else:
        # A binomial mass of `count` successes and `size` failures, times `size / (count + size)`.
        size, safe = 1 / dispersion, jnp.maximum(count, 1)
        total, gap = safe + size, size * (safe - some) / (some + size)
        stirling = stirling_error(total) - stirling_error(safe) - stirling_error(size)
        value = stirling - jnp.log(2 * jnp.pi * safe * (total / size)) / 2
        value -= deviance(safe, total * some / (some + size), gap)
        value -= deviance(size, total * size / (some + size), -gap)
        value = jnp.where(count == 0, -size * jnp.log1p(some / size), value)
        value = jnp.where((count >= 0) & (count % 1 == 0), value, -jnp.inf)
    return jnp.where(mean == 0, jnp.where(count == 0, 0, -jnp.inf), value)


def sample_count(key: Array, mean: Array, dispersion: Array | None = None) -> Array:
    """A draw from the law of `log_count`."""
    if dispersion is not None:
        key, other = jax.random.split(key)
        mean = mean * dispersion * jax.random.gamma(other, 1 / dispersion, jnp.shape(mean))
    return jax.random.poisson(key, mean)
