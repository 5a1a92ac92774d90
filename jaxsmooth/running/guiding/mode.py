"""The most probable noise given the data, by iterative LQR: Gauss-Newton along time.

It minimises `sum |z_t|^2 / 2 - log g(y_t | x_t)`. Curvatures are kept as square roots, which stay
positive in float32 under a vague start or precise data.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsmooth.binding.targets.problem import Problem, Step
from jaxsmooth.reading import form
from jaxsmooth.running.guiding import quadratic
from jaxsmooth.running.guiding.guide import Guide, Stage, blind
from jaxsmooth.toolbox import trees
from jaxsmooth.toolbox.backend.matrices import dot, invert_triangle, positive_root, times, triangle

# The search ends when a full step is shorter than this many posterior standard deviations,
_NEAR = 0.1
# or when a step gains less log density than this, which is where round-off takes over.
_LEAST_GAIN = 1e-3
MOST_ITERATIONS = 60
# A step that does not go uphill is cut by this factor, until it is too short to matter.
_BACKTRACK, _SHORTEST_STEP = 0.3, 1e-4


class Path(NamedTuple):
    """`x_0..x_T`, and the noise that makes them."""

    states: Array
    first_noise: Array
    noise: Array


class Cloud(NamedTuple):
    """States `[T, N]` about a path. The path and `used` of these are averaged over."""

    states: Array
    used: Array


def climb(
    problem: Problem,
    guide: Guide,
    path: Path,
    on_log_scale: Array,
    iterations: Any = MOST_ITERATIONS,
    cloud: Cloud | None = None,
) -> Guide:
    """`guide` with its stages at the mode above `path`; unchanged if `iterations` is 0.

    One iteration with a `cloud` stays about `path`, and fits the observations over the cloud.
    """

    def iterate(carry: tuple[Guide, Path, Array]) -> tuple[Guide, Path, Array]:
        guide, path, left = carry
        guide, squared_step = expand(problem, guide, path, on_log_scale, cloud)
        path, gain = _line_search(problem, guide, path, squared_step > _NEAR**2)
        return guide, path, jnp.where(gain > _LEAST_GAIN, left - 1, 0)

    return lax.while_loop(lambda c: c[2] > 0, iterate, (guide, path, jnp.int32(iterations)))[0]


def follow(problem: Problem) -> Guide:
    """Its guide, made for other parameters, moved to the nearest mode; blind if there is none."""
    guide, bare = problem.guide, problem.with_guide(None)
    moved = climb(bare, guide, _roll_out(bare, guide, 0.0)[0], guide.rest.on_log_scale[0])
    return trees.select(moved.is_finite, moved, blind(bare))


def expand(
    problem: Problem, guide: Guide, path: Path, on_log_scale: Array, cloud: Cloud | None
) -> tuple[Guide, Array]:
    """The backward pass about a path, and the squared length of its step in standard deviations."""
    size, stage_at = path.states.shape[1], functools.partial(_stage, guide.rest.uses_logs)

    def linearise(before: Array, x: Array, z: Array, step: Step, near: Any) -> tuple[Array, ...]:
        by_x, by_z = jax.jacfwd(lambda x, z: form.move(problem, x, z, step), (0, 1))(before, z)
        logs = on_log_scale if guide.rest.uses_logs else None
        log_g, slope, bend = (
            quadratic.at(problem, step, logs, x)
            if cloud is None
            else quadratic.over(problem, step, logs, x, near, cloud.used)
        )
        return before, on_log_scale, x, z, by_x, by_z, log_g, -slope, positive_root(-bend)

    def back(later: tuple[Array, Array], local: tuple[Array, ...]) -> Any:
        stage, squared = stage_at(later, *local)
        return (stage.value_root, stage.value_slope), (stage, squared)

    local = jax.vmap(linearise)(
        path.states[:-1], path.states[1:], path.noise, problem.steps, cloud and cloud.states
    )
    flat = jnp.zeros((size, size)), jnp.zeros(size)
    later, (rest, squares) = lax.scan(back, flat, local, reverse=True)
    by_z = jax.jacfwd(lambda z: form.start(problem, z))(path.first_noise)
    nothing = jnp.zeros(0)
    opening = nothing, nothing, path.states[0], path.first_noise, jnp.zeros((size, 0)), by_z
    first, square = stage_at(later, *opening, jnp.zeros(()), jnp.zeros(size), jnp.zeros((0, size)))
    return guide._replace(first=first, rest=rest), square + squares.sum()


def path_of(guide: Guide) -> Path:
    """The path about which the guide is expanded."""
    states = jnp.concatenate([guide.first.state[None], guide.rest.state])
    return Path(states, guide.first.noise, guide.rest.noise)


def squared_distance(guide: Guide, path: Path) -> Array:
    """How far a path is from the guide's own, in the guide's standard deviations."""

    def of_stage(stage: Stage, before: Array, z: Array) -> Array:
        white = times(stage.root, z - stage.centre(before, 0))
        return dot(white, white)

    later = jax.vmap(of_stage)(guide.rest, path.states[:-1], path.noise)
    return of_stage(guide.first, jnp.zeros(0), path.first_noise) + later.sum()


def _stage(
    uses_logs: bool,
    later: tuple[Array, Array],
    before: Array,
    on_log_scale: Array,
    x: Array,
    z: Array,
    by_x: Array,
    by_z: Array,
    log_g: Array,
    slope: Array,
    bend_root: Array,
) -> tuple[Stage, Array]:
    """Minimise over `z_t`. One triangular factor holds `M = I + B'HB`, the gain and `P_{t-1}`."""
    size, (value_root, value_slope) = len(z), later
    slope = slope + value_slope
    roots = jnp.concatenate([bend_root, value_root])
    data = times(roots, jnp.concatenate([by_z, by_x], 1))
    factor = triangle(jnp.concatenate([data, jnp.eye(size, data.shape[1])]))
    root = factor[:size, :size]
    cross = factor[:size, size:]
    inverse = invert_triangle(factor[:size, :size])
    white = times(inverse.T, z + times(by_z.T, slope))
    stage = Stage.of(
        uses_logs,
        previous=before,
        on_log_scale=on_log_scale,
        state=x,
        noise=z,
        shift=-times(inverse, white),
        gain=-times(inverse, cross),
        pull=-times(inverse, times(times(data[:, :size], inverse).T, roots))[:, : len(before)],
        root=root,
        inverse_root=inverse,
        value_root=factor[size:, size:],
        value_slope=times(by_x.T, slope) - times(cross.T, white),
        observation_root=bend_root,
        log_observation=log_g,
        log_noise_ratio=-dot(z, z) / 2 - jnp.log(jnp.abs(jnp.diag(root))).sum(),
    )
    return stage, dot(white, white)


def _roll_out(problem: Problem, guide: Guide, step_size: Any) -> tuple[Path, Array]:
    """The guide's feedback, run through the true model, and the gain in log density."""

    def advance(x: Array, given: tuple[Stage, Step]) -> tuple[Array, Any]:
        z = given[0].centre(x, step_size)
        return form.move(problem, x, z, given[1]), (x, z)

    first = guide.first.centre(jnp.zeros(0), step_size)
    last, (states, noise) = lax.scan(
        advance, form.start(problem, first), (guide.rest, problem.steps)
    )
    states = trees.append(states, last)
    log_g = jax.vmap(form.log_observation, (None, 0, 0))(problem, states[1:], problem.steps)
    # Differences first, because the sums of a long series would lose them.
    penalty = sum(
        ((a - b) * (a + b)).sum()
        for a, b in [(first, guide.first.noise), (noise, guide.rest.noise)]
    )
    return Path(states, first, noise), (log_g - guide.rest.log_observation).sum() - penalty / 2


def _line_search(problem: Problem, guide: Guide, path: Path, wanted: Array) -> tuple[Path, Array]:
    def shorten(carry: tuple[Path, Array, Array]) -> tuple[Path, Array, Array]:
        return *_roll_out(problem, guide, carry[2]), carry[2] * _BACKTRACK

    def downhill(carry: tuple[Path, Array, Array]) -> Array:
        return wanted & ~(carry[1] > 0) & (carry[2] > _SHORTEST_STEP)

    return lax.while_loop(downhill, shorten, (path, jnp.zeros(()), jnp.ones(())))[:2]
