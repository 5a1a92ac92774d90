"""The quadratic that stands for `log g` at one step, as a function of the deviation from a state.

The Taylor expansion at the mode ignores skew, and that error adds up over time. The quadratic that
is closest in mean square under a Gaussian has the mean slope and curvature instead (Koopman, Lucas
and Scharth, 2015), and leaves weights several times as even.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsmooth.guides.guide import deviation
from jaxsmooth.model.problem import Problem, Step
from jaxsmooth.toolbox.backend.matrices import times
from jaxsmooth.tracing import form

# Forward mode sees through a `where` that hides a NaN; for large states it is too slow.
_MOST_FOR_FORWARD_MODE = 48


class Quadratic(NamedTuple):
    """A value, a gradient and a Hessian."""

    value: Array
    slope: Array
    curvature: Array


def at(problem: Problem, step: Step, on_log_scale: Array | None, x: Array) -> Quadratic:
    """The Taylor expansion at `x`."""
    found = expansion(lambda x: form.relaxed_observation(problem, x, step), x, step.observed)
    if on_log_scale is None:
        return found
    origin = x + (on_log_scale > 1)  # The curvature along a logarithm has a term from the slope.
    more = jnp.where((on_log_scale > 0) & (origin > 0), found.slope / origin, 0)
    return found._replace(curvature=found.curvature + jnp.diag(more))


def expansion(log_density: Callable[[Array], Array], x: Array, observed: Array) -> Quadratic:
    differentiate: Any = jax.jacfwd if len(x) <= _MOST_FOR_FORWARD_MODE else jax.grad

    def gradient(x: Array) -> tuple[Array, tuple[Array, Array]]:
        found, value = differentiate(lambda x: (log_density(x),) * 2, has_aux=True)(x)
        return found, (value, found)

    curvature, (value, slope) = jax.jacfwd(gradient, has_aux=True)(x)
    return Quadratic(value, jnp.where(observed, slope, 0), jnp.where(observed, curvature, 0))


def over(
    problem: Problem, step: Step, on_log_scale: Array | None, x: Array, near: Array, count: Array
) -> Quadratic:
    """The quadratic about `x` with the mean slope and curvature of `x` and `near[:count]`."""

    def add(index: Array, sums: tuple[Quadratic, Array]) -> tuple[Quadratic, Array]:
        point = jnp.where(index < 0, x, near[jnp.maximum(index, 0)])
        value, slope, curvature = at(problem, step, on_log_scale, point)
        gap, stretch = jax.jvp(
            lambda y: deviation(y, x, on_log_scale), (point,), (jnp.ones_like(x),)
        )
        own = Quadratic(
            jnp.where(index < 0, value, 0), slope / stretch, curvature / jnp.outer(stretch, stretch)
        )
        return jax.tree.map(jnp.add, sums, (own, gap))

    zero = jnp.zeros_like(x)
    nothing = Quadratic(jnp.zeros(()), zero, jnp.outer(zero, zero)), zero
    (value, slope, curvature), gap = lax.fori_loop(jnp.int32(-1), count, add, nothing)
    curvature, gap = curvature / (count + 1), gap / (count + 1)
    return Quadratic(value, slope / (count + 1) - times(curvature, gap), curvature)
