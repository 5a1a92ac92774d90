"""The log density of guided paths as a function of the parameters, with no transition density.

Fisher's identity holds in any smooth coordinates, and is least noisy in those whose law given the
data moves least with the parameters. With `d` the deviation of `x_{t-1}` from the guide's path, the
guide says `z_t = c + K d + S e_t` for nearly standard normal `e`, at any parameters. So `e` is held
fixed. Writing `'` for a change since the recorded path, and running `F` on the changed noise,

    z_t' = c' + K d' + K' d + S' S^-1 (z_t - c - K d)
    l    = sum over t of  log N(z_t + z_t') + log det(I + S' S^-1) + log g(y_t | x_t + x_t').

This is a change of variables for any `c'`, `K'` and `S'`, so their errors cost variance, not bias.
They come from the guide's own equations. Let the cost from `x_t` on have slope `s` and curvature
`H`, let `F` have slopes `A` and `B`, and put `M = I + B^T H B = (S S^T)^-1` and `D = A + B K`:

    the centre solves  z + B^T s = 0,     so   c'      = -M^-1 (z + B^T s)'
    the gain solves    K + B^T H D = 0,   so   K'      = -M^-1 (B^T H D)'   at fixed K
    the spread follows M,                 so   S' S^-1 = -M^-1 M' / 2.

The step before gets the slope `A^T s + K^T (z + B^T s)` and the change of curvature `(D^T H D)'`.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsmooth.guides.guide import Guide, Stage
from jaxsmooth.guides.laplace import Path
from jaxsmooth.model.problem import Problem, Step
from jaxsmooth.toolbox.backend.matrices import times
from jaxsmooth.tracing import form

# Followed fully, an exact guide would leave no variance, and the error bar would be finer than the
# round-off in the terms that cancel. What is left over is noise in proportion to those terms.
_FOLLOWED = 0.98


class _Motion(NamedTuple):
    """How one stage's centre, gain and spread move with the parameters."""

    shift: Array
    gain: Array
    stretch: Array


def log_densities(
    problem: Problem, values: list[Any], paths: Path, followed: float = _FOLLOWED
) -> Array:
    """For each path, up to a constant. Only its derivatives at the problem's own values hold.

    At the mode, with the guide fully `followed`, the gradient is that of Laplace's approximation,
    without any Itô correction.
    """
    guide, bare = problem.guide, problem.with_guide(None)
    moved, own = bare.at(values), lax.stop_gradient(values)
    changes = jax.tree.map(lambda value, held: followed * (value - held), values, own)
    _, (first, later) = jax.jvp(lambda v: _guide_at(bare.at(v), guide), (own,), (changes,))
    each = jax.vmap(times, (None, 0))

    def redraw(
        stage: Stage, motion: _Motion, before: Array, gaps: Array, noise: Array
    ) -> tuple[Array, Array]:
        """The noise at the new parameters, and the change in its log prior with the Jacobian."""
        recorded, deviations = (jax.vmap(stage.deviation)(x) for x in (before, before + gaps))
        change = (
            motion.shift[None] + each(stage.gain, _change(deviations)) + each(motion.gain, recorded)
        )
        change += each(motion.stretch, noise - jax.vmap(stage.centre)(before))
        # log det(I + stretch), to the second order that the information needs.
        log_jacobian = jnp.trace(motion.stretch) - (motion.stretch * motion.stretch.T).sum() / 2
        return noise + change, log_jacobian - (change * (noise + change / 2)).sum(-1)

    def advance(gaps: Array, given: Any) -> tuple[Array, tuple[Array, Array]]:
        stage, motion, step, before, noise = given
        noise, log_prior = redraw(stage, motion, before, gaps, noise)
        gaps = _change(jax.vmap(form.move, (None, 0, 0, None))(moved, before + gaps, noise, step))
        return gaps, (gaps, log_prior)

    nothing = jnp.zeros((len(paths.first_noise), 0))
    noise, log_prior = redraw(guide.first, first, nothing, nothing, paths.first_noise)
    gaps = _change(jax.vmap(form.start, (None, 0))(moved, noise))
    given = guide.rest, later, problem.steps, paths.states[:-1], paths.noise
    gaps, log_priors = lax.scan(advance, gaps, given)[1]
    log_seen = jax.vmap(_log_observed, (None, 0, 0))(moved, paths.states[1:] + gaps, problem.steps)
    return log_prior + (log_priors + log_seen).sum(0)


def _guide_at(problem: Problem, guide: Guide) -> tuple[_Motion, _Motion]:
    """The backward pass to first order in the parameters, for time 0 and for the others."""

    def update(
        stage: Stage, root: Array, slope: Array, curvature: Array, by_x: Array, by_z: Array
    ) -> Any:
        """`H` is `root' root + curvature`. With `D = A + B K`, the gain solves `K + B'H D = 0`."""

        def solve(target: Array) -> Array:
            return -times(stage.inverse_root, times(stage.inverse_root.T, target))

        def curved(other: Array) -> Array:
            return times(root.T, times(root, other)) + times(curvature, other)

        pull, closed = stage.noise + times(by_z.T, slope), by_x + times(by_z, stage.gain)
        pushed = curved(closed)
        gain, precision = (_change(times(by_z.T, other)) for other in (pushed, curved(by_z)))
        slope = times(by_x.T, slope) + times(stage.gain.T, pull)
        earlier = stage.value_root, slope, _change(times(closed.T, pushed))
        return earlier, _Motion(solve(pull), solve(gain), solve(precision) / 2)

    def linearised(stage: Stage, step: Step) -> tuple[Array, ...]:
        move = functools.partial(form.move, problem, step=step)
        seen = jax.grad(lambda x: -_log_observed(problem, x[None], step)[0])
        gap = _change(move(stage.previous, stage.noise))
        slopes = jax.jacfwd(move, (0, 1))(stage.previous, stage.noise)
        return gap, seen(stage.state + gap), _change(jax.jacfwd(seen)(stage.state)), *slopes

    def back(later: tuple[Array, Array, Array], given: tuple[Stage, Any]) -> Any:
        (root, slope, curvature), (stage, (gap, own_slope, own_curvature, *slopes)) = later, given
        slope += times(root.T, times(root, gap)) + own_slope
        root = jnp.concatenate([stage.observation_root, root])
        return update(stage, root, slope, curvature + own_curvature, *slopes)

    size, start = len(guide.first.state), functools.partial(form.start, problem)
    flat = jnp.zeros((size, size)), jnp.zeros(size), jnp.zeros((size, size))
    rows = guide.rest, jax.vmap(linearised)(guide.rest, problem.steps)
    (root, slope, curvature), later = lax.scan(back, flat, rows, reverse=True)
    slope += times(root.T, times(root, _change(start(guide.first.noise))))
    by_z = jax.jacfwd(start)(guide.first.noise)
    return update(guide.first, root, slope, curvature, jnp.zeros((size, 0)), by_z)[1], later


def _log_observed(problem: Problem, states: Array, step: Step) -> Array:
    return problem.log_observations(form.as_state(problem, states), step)


def _change(value: Array) -> Array:
    """Zero, with the derivatives of `value`. Added to a recorded state, it cannot drift."""
    return value - lax.stop_gradient(value)
