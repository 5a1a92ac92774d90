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
The curvatures are taken along the mode as `c'` moves it. A parameter that only offsets the state,
as a level does inside a Poisson rate, then rightly changes none of them.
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


class _Linear(NamedTuple):
    """A move about a point: the change of its end, and its slopes `A` and `B`."""

    gap: Array
    by_x: Array
    by_z: Array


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
    """The guide's motion to first order in the parameters, for time 0 and for the others."""
    rest = guide.rest
    first = _start_about(problem, guide.first.noise)
    rows = jax.vmap(_move_about, (None, 0, 0, 0))(problem, rest.previous, rest.noise, problem.steps)
    shifts = _shifts(problem, guide, first, rows)
    states, first_noise, noise = _mode_moved(guide, first, rows, shifts)
    first = _start_about(problem, first_noise)
    rows = jax.vmap(_move_about, (None, 0, 0, 0))(problem, states[:-1], noise, problem.steps)
    spreads = _spreads(problem, guide, first, rows, states[1:])
    return _Motion(shifts[0], *spreads[0]), _Motion(shifts[1], *spreads[1])


def _start_about(problem: Problem, noise: Array) -> _Linear:
    start = functools.partial(form.start, problem)
    gap = _change(start(noise))
    return _Linear(gap, jnp.zeros((len(gap), 0)), jax.jacfwd(start)(noise))


def _move_about(problem: Problem, before: Array, noise: Array, step: Step) -> _Linear:
    move = functools.partial(form.move, problem, step=step)
    return _Linear(_change(move(before, noise)), *jax.jacfwd(move, (0, 1))(before, noise))


def _shifts(problem: Problem, guide: Guide, first: _Linear, rows: _Linear) -> tuple[Array, Array]:
    """`c'`, by a backward pass over the slopes of the cost."""

    def update(stage: Stage, move: _Linear, root: Array, slope: Array) -> Any:
        slope += times(root.T, times(root, move.gap))
        pull = stage.noise + times(move.by_z.T, slope)
        earlier = times(move.by_x.T, slope) + times(stage.gain.T, pull)
        return (stage.value_root, earlier), _solve(stage, pull)

    def back(later: tuple[Array, Array], given: tuple[Stage, _Linear, Array]) -> Any:
        (root, slope), (stage, move, own) = later, given
        return update(stage, move, root, slope + own)

    size, states = len(guide.first.state), guide.rest.state + rows.gap
    own = jax.vmap(_cost_slope, (None, 0, 0))(problem, states, problem.steps)
    flat = jnp.zeros((size, size)), jnp.zeros(size)
    opening, later = lax.scan(back, flat, (guide.rest, rows, own), reverse=True)
    return update(guide.first, first, *opening)[1], later


def _mode_moved(guide: Guide, first: _Linear, rows: _Linear, shifts: tuple[Array, Array]) -> Path:
    """The guide's path, with the derivatives that the shifts give it."""

    def advance(gap: Array, given: tuple[Array, _Linear, Array]) -> Any:
        gain, move, shift = given
        by_x, by_z = lax.stop_gradient((move.by_x, move.by_z))
        change = _change(shift) + times(gain, gap)
        gap = move.gap + times(by_x, gap) + times(by_z, change)
        return gap, (gap, change)

    opening, (_, first_change) = advance(jnp.zeros(0), (guide.first.gain, first, shifts[0]))
    gaps, changes = lax.scan(advance, opening, (guide.rest.gain, rows, shifts[1]))[1]
    states = guide.over_time("state") + jnp.concatenate([opening[None], gaps])
    return Path(states, guide.first.noise + first_change, guide.rest.noise + changes)


def _spreads(problem: Problem, guide: Guide, first: _Linear, rows: _Linear, states: Array) -> Any:
    """`K'` and `S' S^-1`, by a backward pass over the changes of the cost's curvature."""

    def update(stage: Stage, move: _Linear, root: Array, curvature: Array) -> Any:
        """`H` is `root^T root + curvature`."""

        def curved(other: Array) -> Array:
            return times(root.T, times(root, other)) + times(curvature, other)

        closed = move.by_x + times(move.by_z, stage.gain)
        pushed = curved(closed)
        gain, precision = (_change(times(move.by_z.T, x)) for x in (pushed, curved(move.by_z)))
        earlier = stage.value_root, _change(times(closed.T, pushed))
        return earlier, (_solve(stage, gain), _solve(stage, precision) / 2)

    def back(later: tuple[Array, Array], given: tuple[Stage, _Linear, Array]) -> Any:
        (root, curvature), (stage, move, own) = later, given
        return update(stage, move, jnp.concatenate([stage.observation_root, root]), curvature + own)

    size = len(guide.first.state)
    own = jax.vmap(jax.jacfwd(_cost_slope, 1), (None, 0, 0))(problem, states, problem.steps)
    flat = jnp.zeros((size, size)), jnp.zeros((size, size))
    opening, later = lax.scan(back, flat, (guide.rest, rows, _change(own)), reverse=True)
    return update(guide.first, first, *opening)[1], later


def _solve(stage: Stage, target: Array) -> Array:
    """`-M^-1 target`."""
    return -times(stage.inverse_root, times(stage.inverse_root.T, target))


def _cost_slope(problem: Problem, state: Array, step: Step) -> Array:
    return jax.grad(lambda x: -_log_observed(problem, x[None], step)[0])(state)


def _log_observed(problem: Problem, states: Array, step: Step) -> Array:
    return problem.log_observations(form.as_state(problem, states), step)


def _change(value: Array) -> Array:
    """Zero, with the derivatives of `value`. Added to a recorded state, it cannot drift."""
    return value - lax.stop_gradient(value)
