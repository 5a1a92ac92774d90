"""Hamiltonian steps on a vector, and their coupling (Heng and Jacob, arXiv:1709.00404).

A sweep is a trajectory and then a single leapfrog step. Two chains' trajectories share their
momentum, so the chains draw together. The single step is a Langevin proposal, whose two laws are
coupled by reflection (Bou-Rabee, Eberle and Zimmer, 2020), so chains that are near may meet.

`steps` is the step size, times any scale of each entry.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsmooth.toolbox.trees import Tree

# The number of steps varies by this share, so that nothing resonates.
_JITTER = 0.4
# So often a step is cut, by any amount, which frees a chain from where the usual one is unstable.
_CUT_CHANCE = 0.15

#: From a position, the terms of its log density, and anything else that goes with it.
LogDensity = Callable[[Array], tuple[Array, Tree]]


class Point(NamedTuple):
    """A position. Its `log_density` may be left in terms, whose differences keep more digits."""

    position: Array
    log_density: Array
    force: Array
    extras: Tree


def point_at(log_density: LogDensity, position: Array, strongest: float = jnp.inf) -> Point:
    """Any function of the position keeps a trajectory reversible, so the force may be clipped."""

    def total(position: Array) -> tuple[Array, Any]:
        terms, extras = log_density(position)
        return terms.sum(), (terms, extras)

    force, (terms, extras) = jax.grad(total, has_aux=True)(position)
    force = jnp.clip(jnp.nan_to_num(force), -strongest, strongest)
    return Point(position, jnp.where(terms < jnp.inf, terms, -jnp.inf), force, extras)


def trajectory(
    evaluate: Callable[[Array], Point], start: Point, momentum: Array, steps: Array, count: Array
) -> tuple[Point, Array]:
    """The end of `count` leapfrog steps, and the log of its chance of acceptance."""

    def one_step(_: Array, carry: tuple[Point, Array]) -> tuple[Point, Array]:
        speed = carry[1] + steps / 2 * carry[0].force
        point = evaluate(carry[0].position + steps * speed)
        return point, speed + steps / 2 * point.force

    end, speed = lax.fori_loop(jnp.int32(0), count, one_step, (start, momentum))
    kinetic = ((speed - momentum) * (speed + momentum)).sum() / 2
    return end, (end.log_density - start.log_density).sum() - kinetic


def chance(gain: Array) -> Array:
    """Of acceptance, from its log."""
    return jnp.exp(jnp.minimum(jnp.nan_to_num(gain, nan=-jnp.inf), 0))


def cut(uniform: Array) -> Array:
    """A factor on the step size, which is mostly one."""
    return jnp.minimum(uniform / _CUT_CHANCE + 0.01, 1) ** 2


def jittered(uniform: Array, count: Any) -> Array:
    """A number of leapfrog steps about this one."""
    return jnp.ceil(count * (1 + _JITTER * (2 * uniform - 1))).astype(jnp.int32)


def reflected(
    positions: Array, forces: Array, steps: Array, momentum: Array, uniform: Array
) -> tuple[Array, Array]:
    """A standard normal momentum for the last chain, and whether one step then meets the first."""
    gap = (positions[0] - positions[-1]) / steps + steps / 2 * (forces[0] - forces[-1])
    along, square = (gap * momentum).sum(), (gap**2).sum()
    merges = jnp.log(uniform) < -along - square / 2
    mirrored = jnp.where(square < jnp.inf, momentum - 2 * along / square * gap, momentum)
    return jnp.where(merges, momentum + gap, mirrored), merges
