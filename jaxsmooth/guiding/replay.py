"""The log density of guided paths as a function of the parameters, with no transition density.

Fisher's identity holds in any smooth coordinates. These are the guide's: as the parameters move,
each path's noise follows the mode and the guide's changing feedback. The change of variables has a
Jacobian of one, and a path stays as probable as it was, so the gradient has little variance.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsmooth.backend.matrices import times
from jaxsmooth.core.problem import Problem, Step
from jaxsmooth.guiding import form
from jaxsmooth.guiding.guide import Guide, Stage
from jaxsmooth.guiding.mode import Path


def log_densities(problem: Problem, values: list[Any], paths: Path) -> Array:
    """For each path, up to a constant. Only its derivatives at the problem's own values hold."""
    guide, bare = problem.guide, problem.with_guide(None)
    moved, own = bare.at(values), lax.stop_gradient(values)
    changes = jax.tree.map(jnp.subtract, values, own)
    _, (first_shift, shifts, gains) = jax.jvp(
        lambda v: _guide_at(bare.at(v), guide), (own,), (changes,)
    )

    def advance(gaps: Array, given: Any) -> tuple[Array, Array]:
        stage, shift, gain, step, before, after, noise = given
        feedback = jax.vmap(times, (None, 0))
        own, deviations = (jax.vmap(stage.deviation)(x) for x in (before, before + gaps))
        change = shift[None] + feedback(stage.gain, _change(deviations)) + feedback(gain, own)
        gaps = _change(
            jax.vmap(form.move, (None, 0, 0, None))(moved, before + gaps, noise + change, step)
        )
        return gaps, _log_observed(moved, after + gaps, step) + _log_prior_change(noise, change)

    gaps = _change(jax.vmap(form.start, (None, 0))(moved, paths.first_noise + first_shift[None]))
    given = (
        guide.rest,
        shifts,
        gains,
        problem.steps,
        paths.states[:-1],
        paths.states[1:],
        paths.noise,
    )
    return lax.scan(advance, gaps, given)[1].sum(0) + _log_prior_change(
        paths.first_noise, first_shift[None]
    )


def _guide_at(problem: Problem, guide: Guide) -> tuple[Array, Array, Array]:
    """The backward pass to first order in the parameters: each shift, and each gain's change."""

    def solve(stage: Stage, target: Array) -> Array:
        return -times(stage.inverse_root, times(stage.inverse_root.T, target))

    def curved(root: Array, other: Array) -> Array:
        return times(root.T, times(root, other))

    def back(later: tuple[Array, Array, Array], given: tuple[Stage, Step]) -> Any:
        (value_root, slope, bend), (stage, step) = later, given
        move = functools.partial(form.move, problem, step=step)
        gap = _change(move(stage.previous, stage.noise))
        by_x, by_z = jax.jacfwd(move, (0, 1))(stage.previous, stage.noise)
        slope += curved(value_root, gap) - jax.grad(
            lambda x: _log_observed(problem, x[None], step)[0]
        )(stage.state + gap)
        pull = stage.noise + times(by_z.T, slope)
        slope = times(by_x.T, slope) + times(stage.gain.T, pull)

        # With D = A + B K: the gain solves K + B'H D = 0, and the curvature is D'H D + K'K.
        closed, root = (
            by_x + times(by_z, stage.gain),
            jnp.concatenate([stage.observation_root, value_root]),
        )
        pushed = curved(root, closed) + times(bend, closed)
        gain, bend = solve(stage, _change(times(by_z.T, pushed))), _change(times(closed.T, pushed))
        return (stage.value_root, slope, bend), (solve(stage, pull), gain)

    size = len(guide.first.state)
    flat = jnp.zeros((size, size)), jnp.zeros(size), jnp.zeros((size, size))
    (value_root, slope, _), later = lax.scan(back, flat, (guide.rest, problem.steps), reverse=True)
    x, pull = jax.vjp(lambda z: form.start(problem, z), guide.first.noise)
    (by_z,) = pull(slope + curved(value_root, _change(x)))
    return solve(guide.first, guide.first.noise + by_z), *later


def _log_observed(problem: Problem, states: Array, step: Step) -> Array:
    # A branch, because masking would leave the gradient of a missing row NaN.
    return lax.cond(
        step.observed,
        lambda: jax.vmap(form.log_observation, (None, 0, None))(problem, states, step),
        lambda: jnp.zeros(len(states)),
    )


def _change(value: Array) -> Array:
    """Zero, with the derivatives of `value`. Added to a recorded state, it cannot drift."""
    return value - lax.stop_gradient(value)


def _log_prior_change(noise: Array, change: Array) -> Array:
    return -(change * (noise + change / 2)).sum(-1)
