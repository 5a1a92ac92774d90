"""Log masses that keep their digits in float32: a deviance plus Stirling's error (Loader, 2000)."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxsmooth.toolbox.trees import real_dtype

LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188)
# Within this of a ratio's centre a series takes over from a difference that would cancel.
_NEAR = 0.15


def polynomial(coefficients: Any, x: Array) -> Array:
    """With the constant first."""
    total = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def terms(single: int, double: int) -> int:
    """How long a series must be in the working precision."""
    return single if real_dtype().itemsize == 4 else double


def stirling_error(x: Array) -> Array:
    """`log x!` less Stirling's formula for it, at any positive `x`."""
    small = x < terms(3, 15)
    low = jnp.where(small, x, 1)
    direct = lax.lgamma(low + 1) - (low + 0.5) * jnp.log(low) + low - LOG_ROOT_TWO_PI
    return jnp.where(small, direct, _stirling_series(jnp.maximum(x, 1)))


def _stirling_series(x: Array) -> Array:
    inverse = 1 / x
    return inverse * polynomial(_STIRLING, inverse**2)


def _whole_stirling_error(count: Array) -> Array:
    error = _stirling_series(count)
    for n in range(1, terms(3, 15)):
        exact = math.lgamma(n + 1) - (n + 0.5) * math.log(n) + n - LOG_ROOT_TWO_PI
        error = jnp.where(count == n, exact, error)
    return error


def deviance(count: Array, mean: Array, gap: Array) -> Array:
    """`count log(count / mean) - gap`, for a positive count that is `gap` above the mean."""
    ratio = gap / (count + mean)
    series = polynomial([1 / (2 * i + 3) for i in range(terms(4, 9))], ratio**2)
    near = gap * ratio + 2 * count * ratio**3 * series
    return jnp.where(jnp.abs(ratio) < _NEAR, near, count * jnp.log(count / mean) - gap)


def log_poisson(count: Array, rate: Array) -> Array:
    some = count > 0
    k, mean = jnp.where(some, count, 1), jnp.where(some, rate, 1)
    inner = deviance(k, mean, k - mean) + _whole_stirling_error(k) + jnp.log(2 * math.pi * k) / 2
    return -jnp.where(some, inner, rate)


def log_binomial(count: Array, trials: Array, chance: Array) -> Array:
    # The rarer outcome is counted, since its mean has all its digits.
    flip = chance > 0.5
    count, chance = jnp.where(flip, trials - count, count), jnp.where(flip, 1 - chance, chance)
    inside = (count > 0) & (count < trials)
    k, n = jnp.where(inside, count, 1), jnp.where(inside, trials, 2)
    p = jnp.where(inside, chance, 0.5)
    gap, error = k - n * p, _whole_stirling_error
    inner = (
        error(n)
        - error(k)
        - error(n - k)
        - deviance(k, n * p, gap)
        - deviance(n - k, n * (1 - p), -gap)
        - jnp.log(2 * math.pi * k * ((n - k) / n)) / 2
    )
    each = jnp.where(count > 0, jnp.log(jnp.where(count > 0, chance, 1)), jnp.log1p(-chance))
    return jnp.where(inside, inner, trials * each)


def log_gamma_ratio(log_ratio: Array, shape: Array) -> Array:
    """The density of the log of a gamma draw over its mean."""
    constant = jnp.log(shape) / 2 - LOG_ROOT_TWO_PI - stirling_error(shape)
    return constant - shape * (jnp.expm1(log_ratio) - log_ratio)


def log_student(value: Array, degrees: Array) -> Array:
    half = degrees / 2
    constant = half * jnp.log1p(1 / degrees) - 0.5 - LOG_ROOT_TWO_PI
    constant += stirling_error(half + 0.5) - stirling_error(half)
    return constant - (half + 0.5) * jnp.log1p(value**2 / degrees)
