"""The log density of guided paths as a function of the parameters, with no transition density.

Fisher's identity holds in any smooth coordinates. These are the guide's: as the parameters move,
each path's noise follows the mode and the guide's feedback. The change of variables has a Jacobian
of one, and a path stays as probable as it was, so the gradient has little variance.
"""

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
    _, (first_shift, shifts) = jax.jvp(
        lambda v: _newton_step(bare.at(v), guide), (own,), (changes,)
    )

    def advance(gaps: Array, given: Any) -> tuple[Array, Array]:
        gain, shift, step, before, after, noise = given
        change = shift[None] + jax.vmap(times, (None, 0))(gain, gaps)
        gaps = _change(
            jax.vmap(form.move, (None, 0, 0, None))(moved, before + gaps, noise + change, step)
        )
        return gaps, _log_observed(moved, after + gaps, step) + _log_prior_change(noise, change)

    gaps = _change(jax.vmap(form.start, (None, 0))(moved, paths.first_noise + first_shift[None]))
    given = guide.rest.gain, shifts, problem.steps, paths.states[:-1], paths.states[1:], paths.noise
    return lax.scan(advance, gaps, given)[1].sum(0) + _log_prior_change(
        paths.first_noise, first_shift[None]
    )


def _newton_step(problem: Problem, guide: Guide) -> tuple[Array, Array]:
    """The step from the guide's path to the mode at these parameters, with its matrices held."""

    def solve(stage: Stage, by_z: Array) -> Array:
        return -times(stage.inverse_root, times(stage.inverse_root.T, stage.noise + by_z))

    def slope_at(later: tuple[Array, Array], gap: Array) -> Array:
        root, slope = later
        return slope + times(root.T, times(root, gap))

    def back(later: tuple[Array, Array], given: tuple[Stage, Step]) -> Any:
        stage, step = given
        x, pull = jax.vjp(lambda x, z: form.move(problem, x, z, step), stage.previous, stage.noise)
        seen = jax.grad(lambda x: _log_observed(problem, x[None], step)[0])(
            stage.state + _change(x)
        )
        by_x, by_z = pull(slope_at(later, _change(x)) - seen)
        return (stage.value_root, by_x + times(stage.gain.T, stage.noise + by_z)), solve(
            stage, by_z
        )

    size = len(guide.first.state)
    flat = jnp.zeros((size, size)), jnp.zeros(size)
    later, shifts = lax.scan(back, flat, (guide.rest, problem.steps), reverse=True)
    x, pull = jax.vjp(lambda z: form.start(problem, z), guide.first.noise)
    return solve(guide.first, *pull(slope_at(later, _change(x)))), shifts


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
