"""Tests of what Fisher's identity assumes of a model, at the parameters in hand.

By the densities, it needs a law whose support stays where it is, and a normalised `log_initial`.
Through the samplers, it needs functions that do not jump where paths go. Each test is a pure
function, so it also runs under `jit`.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsmooth.guides import proposals
from jaxsmooth.model.problem import Conditional, Problem, Step
from jaxsmooth.toolbox import streams, trees
from jaxsmooth.toolbox.backend.compiling import run_once
from jaxsmooth.toolbox.backend.keys import DEFAULT_GENERATOR
from jaxsmooth.toolbox.backend.programs import Jitted
from jaxsmooth.toolbox.trees import Tree
from jaxsmooth.tracing import agreement, form, probe

# Each parameter is moved by a share between these two, and this many moves are drawn there.
_NUDGES, _MOVES = (0.03, 0.06), 64
# A direction with no noise has moved if it goes this many deviations of the entries that make it.
_LEAST_SHIFT = 1e-3
_STARTS_IN_A_BATCH = 16
# Pairs of paths are joined by straight lines, and each line is cut into pieces.
_PAIRS, _PIECES = 16, 64
# A line has a jump if the integral of the slope misses this share of the function's variation, and
# more than this many roundings.
_MISSED_SHARE, _ROUNDINGS = 0.02, 64
# A kink changes the information in proportion to how often paths cross it.
_HARMLESS_KINKS = 0.01


@functools.partial(run_once, static_argnums=2)
def support_moves(problem: Problem, moves: probe.Moves, free: tuple[bool, ...]) -> Array:
    """Whether a free parameter changes which real states a move can reach."""
    values, parents = (
        problem.parameters.free_leaves(free),
        trees.row(moves.parents, (slice(None), 0)),
    )
    vector = trees.ravel(values)
    nudges = np.random.default_rng(0).uniform(*_NUDGES, vector.shape).astype(vector.dtype)
    # A zero is moved apart from the rest: it may be a chance that rules out a regime on purpose.
    changes = jnp.stack([0 * nudges, nudges * vector, -nudges * vector, nudges * (vector == 0)])

    def moved_by(change: Array) -> tuple[Tree, Array]:
        there = problem.at(trees.unravel(vector + change, values))
        keys = probe.grid_keys(streams.fixed(5), DEFAULT_GENERATOR, probe.GROUPS, _MOVES)

        def of_draw(key: Array, x: Tree, step: Step) -> tuple[Tree, Array]:
            child = there.sample_transition(key, x, step)
            return child, problem.log_transition(child, x, step)

        return jax.vmap(jax.vmap(of_draw, (0, None, None)))(keys, parents, moves.steps)

    children, log_densities = jax.vmap(moved_by)(changes)
    flat = trees.ravel_rows(children, 3)
    is_finite = jnp.isfinite(flat).all(-1)
    leaves_support = (log_densities[1:3] == -jnp.inf) & is_finite[1:3]
    gaps = jnp.where(is_finite[1:, :, :1], flat[1:, :, 0] - flat[:1, :, 0], 0)
    shifted = probe.lie_off_the_noise(lax.collapse(gaps, 0, 2), moves.children, _LEAST_SHIFT)
    # A count that is a fixed function of the last state cannot vary smoothly with params.
    return (leaves_support.any() | shifted.any()) & ~probe.are_whole(moves)


@functools.partial(run_once, static_argnums=1)
def start_disagrees(problem: Problem, free: tuple[bool, ...]) -> Array:
    """Whether the score of `log_initial` has a mean other than zero at its sampler's draws."""
    values = problem.parameters.free_leaves(free)
    keys = probe.grid_keys(
        streams.fixed(6), DEFAULT_GENERATOR, agreement.BATCHES, _STARTS_IN_A_BATCH
    )

    def score(keys: Array) -> Array:
        states = jax.vmap(problem.sample_initial)(keys)
        return trees.ravel(
            jax.grad(lambda v: jax.vmap(problem.at(v).log_initial)(states).sum())(values)
        )

    return agreement.drifts(jax.vmap(score)(keys), values).any()


@Jitted
def crosses_jumps(target: Conditional) -> tuple[Array, Array]:
    """Whether the guide's paths lie on both sides of a jump; and whether many do of a kink.

    Along a line between two paths, the change in a function with no jump is the integral of its
    slope. That also fails where a derivative was stopped, or has a wrong rule.
    """

    def of_series(problem: Problem) -> Array:
        flat = proposals.draw(streams.fixed(7), problem, 2 * _PAIRS, 1, 0).flat
        bare = problem.with_guide(None)

        def of_row(given: tuple[Array, Array, Array, Step]) -> Array:
            *points, step = given

            def outputs(before: Array, z: Array, x: Array) -> Array:
                return jnp.append(
                    form.move(bare, before, z, step), form.log_observation(bare, x, step)
                )

            return _shares_with_jumps(outputs, points)

        later = lax.map(of_row, (flat.states[:-1], flat.noise, flat.states[1:], problem.steps))
        first = _shares_with_jumps(functools.partial(form.start, bare), [flat.first_noise])
        return jnp.concatenate([first[None], later])

    shares = target.each_series(of_series)
    return (shares[..., 0] > 0).any(), shares[..., 1].mean() > _HARMLESS_KINKS


def _shares_with_jumps(function: Callable[..., Array], points: list[Array]) -> Array:
    """The shares of the lines between pairs of points on which it, and its slope, jump."""

    def of_line(*ends: Array) -> Array:
        def value(share: Array) -> Array:
            return function(*(x[0] + share * (x[1] - x[0]) for x in ends))

        def with_slope(curve: Callable[[Array], Any]) -> Callable[[Array], Any]:
            return lambda share: jax.jvp(curve, (share,), (jnp.ones_like(share),))

        shares = jnp.linspace(0, 1, _PIECES + 1)
        (values, slopes), (_, curvatures) = jax.vmap(with_slope(with_slope(value)))(shares)
        return jnp.stack([_jumps(values, slopes), _jumps(slopes, curvatures)])

    return jax.vmap(of_line)(*(x.reshape(_PAIRS, 2, -1) for x in points)).mean(0, dtype=float)


def _jumps(values: Array, slopes: Array) -> Array:
    """From both along a line, `[point, output]`, by the trapezium rule."""
    changes, integrals = jnp.diff(values, axis=0), (slopes[1:] + slopes[:-1]) / 2 / _PIECES
    variation = (abs(changes) + abs(integrals)).sum(0) / 2
    rounding = _ROUNDINGS * jnp.finfo(values.dtype).eps * abs(values).max(0)
    return (abs((changes - integrals).sum(0)) > _MISSED_SHARE * variation + rounding).any()
