"""The Laplace approximation at the most probable noise, by iterative LQR (Li and Todorov, 2004).

Gauss-Newton steps along time minimise `sum |z_t|^2 / 2 - log g(y_t | x_t)`. Curvatures are kept as
square roots, which stay positive in float32 under a vague start or precise data.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsmooth.guides import quadratic, riccati
from jaxsmooth.guides.guide import Guide, Stage, bootstrap_guide, deviation
from jaxsmooth.guides.riccati import Local
from jaxsmooth.model.problem import Problem, Step
from jaxsmooth.toolbox import staging, trees
from jaxsmooth.toolbox.backend import loops
from jaxsmooth.toolbox.backend.compiling import run_once
from jaxsmooth.toolbox.backend.matrices import dot, positive_root, times
from jaxsmooth.toolbox.backend.programs import Jitted
from jaxsmooth.toolbox.backend.versions import is_tracing
from jaxsmooth.tracing import form

# The search ends when a full step is shorter than this many posterior standard deviations, or
# when round-off takes over its gain.
CLOSE = 0.1
# With more draws than this for each entry of the state, reverse mode repays compiling.
_MOST_DRAWS_FORWARD = 10
# A guide that only proposes may stop this far off, since it allows for its next step.
_ROUGHLY = 1.5
#: A refit is to this many states of the guide's own filter.
CLOUD = 64
#: The most Gauss-Newton steps from one start.
MOST_STEPS = 60
# Steps end when one gains less log density than this.
_LEAST_GAIN = 1e-3
# The data's log density is not concave if clipping changes a curvature by more than this share, and
# by more than this many roundings.
_CLIPPED, _ROUNDINGS = 1e-3, 64
# Backtracking cuts a step by this factor, down to the second. Under tilts a step must gain the
# third number times its squared length, which is 0.3 of what it promises.
_DECREASE_FACTOR, _SHORTEST_STEP, _SUFFICIENT_GAIN = 0.3, 3e-5, 0.15


class Path(NamedTuple):
    """`x_0..x_T`, and the noise that makes them."""

    states: Array
    first_noise: Array
    noise: Array


class Cloud(NamedTuple):
    """States `[T, N]` about a path. The path and `used` of these are averaged over."""

    states: Any
    used: Any


class Mode(NamedTuple):
    """The end of the steps: the guide, and what it says of itself.

    It `is_regular` if on the way the moves were linear and the log density of the data concave.
    Where that holds everywhere, there is no other mode.
    """

    guide: Guide
    path: Path
    log_scales: Array
    is_finite: Array
    is_regular: Array


class _Iterate(NamedTuple):
    """The search, with `left` steps to go. Under multiplicative noise the last has `drifts`."""

    guide: Guide
    path: Path
    left: Array
    slopes: Array
    drifts: Any


class _Backtracking(NamedTuple):
    """The last path that a line search tried, its gain in log density, and its share of a step."""

    path: Path
    gain: Array
    step_size: Array


@Jitted
def gauss_newton(
    problem: Problem,
    guide: Guide,
    path: Path,
    on_log_scale: Array,
    iterations: Any = MOST_STEPS,
    cloud: Cloud | None = None,
    near: Any = CLOSE,
) -> Mode:
    """`guide` with its stages at the mode above `path`; unchanged if `iterations` is 0.

    One iteration with a `cloud` stays about `path`, and fits the observations over the cloud.
    After the first step, it ends at one that is shorter than `near`.
    """

    corrects = guide.rest.multiplies_normals

    def iterate(now: _Iterate) -> _Iterate:
        guide, path, left, slopes, drifts = now
        guide, squared_step, own = expand(problem, guide, path, on_log_scale, cloud, drifts)
        same = (left == iterations) | (own == slopes)
        # A path of real draws is not one of relaxed draws, so there is nothing to compare with yet.
        broken = guide.rest.tilts & (left == MOST_STEPS)
        is_far = squared_step > jnp.where(left == iterations, CLOSE, near) ** 2
        is_last = corrects and drifts.any()
        is_far &= jnp.logical_not(is_last)
        path, gain = _line_search(problem, guide, path, squared_step, broken, is_far)
        left = jnp.where(gain > _LEAST_GAIN, left - 1, 0)
        now = _Iterate(guide, path, left, jnp.where(same, own, jnp.nan), drifts)
        return staging.only_if(corrects and (left == 0) & ~is_last, lambda: once_more(now), now)

    def once_more(now: _Iterate) -> _Iterate:
        """About the same path, if the drifts matter."""
        rest = now.guide.rest
        drifts = jax.vmap(_mean_drift, (None, 0, 0))(problem, rest, problem.steps)
        pulled = jax.vmap(lambda stage, drift: times(stage.root, times(stage.pull, drift)))
        matters = (pulled(rest, drifts) ** 2).sum() > CLOSE**2
        return _Iterate(now.guide, path_of(now.guide), jnp.int32(matters), now.slopes, drifts)

    slopes, drifts = jnp.zeros(len(path.states)), jnp.zeros(path.states[1:].shape)
    start = _Iterate(guide, path, jnp.int32(iterations), slopes, drifts if corrects else None)
    guide, _, _, slopes, _ = lax.while_loop(lambda now: now.left > 0, iterate, start)
    return Mode(guide, path_of(guide), guide.log_scales, guide.is_finite, ~jnp.isnan(slopes).any())


def _mean_drift(problem: Problem, stage: Stage, step: Step) -> Array:
    """What noise adds to a move's deviation on average, beyond its slope: Itô's correction.

    The mode of many multiplicative shocks lacks it, and so lies far from typical paths. It is a sum
    of divided differences along the axes of the stage's law (Nørgaard, Poulsen and Ravn, 2000).
    """

    def missed(offset: Array) -> Array:
        return stage.miss(form.move(problem, stage.previous, stage.noise + offset, step))

    axes = stage.inverse_root.T
    return (jax.vmap(missed)(jnp.concatenate([axes, -axes])) - missed(0 * axes[0])[None]).sum(0) / 2


def follow(problem: Problem, roughly: bool = False) -> Guide:
    """Its guide, made for other parameters, moved to the nearest mode; else the bootstrap guide."""
    bare = problem.with_guide(None)
    unguided = bootstrap_guide(bare)
    guide = Guide.of(problem.guide.first, problem.guide.rest)
    (path, on_log_scale), cloud = _by_feedback(bare, guide), None
    if not is_tracing():  # With an unused cloud, this is the program that the search has compiled.
        states = np.zeros((problem.num_steps, CLOUD, len(on_log_scale)), trees.real_dtype())
        cloud = Cloud(states, np.int32(0))
    near = _ROUGHLY if roughly else CLOSE
    top = gauss_newton(bare, guide, path, on_log_scale, np.int32(MOST_STEPS), cloud, near)
    first, rest = staging.select(top.is_finite, top.guide[:2], unguided[:2])
    return problem.guide._replace(first=first, rest=rest)


@run_once
def _by_feedback(problem: Problem, guide: Guide) -> tuple[Path, Array]:
    path = path_of(guide) if guide.rest.tilts else _roll_out(problem, guide, 0.0)[0]
    return path, guide.rest.on_log_scale[0]


def from_no_noise(problem: Problem) -> Guide:
    """The guide at the mode above the path whose noise is zero."""
    guide = bootstrap_guide(problem)
    path = _roll_out(problem, guide, 0.0)[0]
    return gauss_newton(problem, guide, path, 1.0 * (path.states > 0).all(0)).guide


def expand(
    problem: Problem,
    guide: Guide,
    path: Path,
    on_log_scale: Array,
    cloud: Cloud | None,
    drifts: Array | None = None,
) -> tuple[Guide, Array, Array]:
    """The backward pass about a path, and the squared length of its step in standard deviations.

    Last, at each time, the size of the move's slopes; or NaN if `log g` is not concave there.
    """
    size, kind = path.states.shape[1], (guide.rest.uses_logs, guide.rest.tilts)
    logs = on_log_scale if guide.rest.uses_logs else None

    def linearise(before: Array, x: Array, z: Array, step: Step, near: Any, slopes: Any) -> Any:
        (by_x, by_draw), (end, response) = slopes
        log_g, slope, curvature = (
            quadratic.at(problem, step, logs, x)
            if cloud is None
            else quadratic.over(problem, step, logs, x, near, cloud.used)
        )
        root = positive_root(-curvature)
        gap, seen = deviation(end, x, logs), (log_g, -slope, root)
        # A curvature of all but zero is a difference of terms like this one, so its sign may be
        # lost.
        rounding = _ROUNDINGS * jnp.finfo(x.dtype).eps * slope**2 / jnp.maximum(jnp.abs(log_g), 1)
        diagonal = jnp.diag(curvature)
        clipped = (root**2).sum(0) + diagonal > _CLIPPED * jnp.abs(diagonal) + rounding
        total = jnp.where(clipped.any(), jnp.nan, jnp.abs(by_x).sum() + jnp.abs(by_draw).sum())
        return Local(before, on_log_scale, x, z, by_x, by_draw, response, gap, *seen), total

    def started(nudges: Array) -> Any:
        found = form.nudged_start(problem, path.first_noise, nudges)
        return found[0], found

    rows = path.states[:-1], path.states[1:], path.noise, problem.steps
    local, totals = jax.vmap(linearise)(*rows, cloud and cloud.states, _slopes(problem, path))
    if not guide.rest.tilts:
        local = local._replace(gap=jnp.zeros_like(local.gap) if drifts is None else drifts)
    later, (rest, squares) = riccati.backward(*kind, local)
    by_draw, (end, response) = jax.jacfwd(started, has_aux=True)(0 * path.first_noise)
    nothing, x = jnp.zeros(0), path.states[0]
    opening = nothing, nothing, x, path.first_noise, jnp.zeros((size, 0)), by_draw, response
    unseen = jnp.zeros(()), jnp.zeros(size), jnp.zeros((0, size))
    gap = end - x if guide.rest.tilts else jnp.zeros(size)
    first, square = riccati.stage(*kind, later, Local(*opening, gap, *unseen))
    slopes = jnp.append(totals, jnp.abs(by_draw).sum())
    rest = rest.conserving(guide.rest.conserved[0])
    return guide._replace(first=first, rest=rest), square + squares.sum(), slopes


def path_of(guide: Guide) -> Path:
    """The path about which the guide is expanded."""
    return Path(guide.over_time("state"), guide.first.noise, guide.rest.noise)


def squared_distances(guide: Guide, path: Path) -> tuple[Array, Array]:
    """How far a path is from the guide's at each time: in its noise, and in the look-ahead."""

    def of_stage(stage: Stage, before: Array, z: Array) -> tuple[Array, Array]:
        gap, white = z - stage.centre(before, 0), times(stage.value_root, stage.deviation(before))
        return (times(stage.root, gap) ** 2).sum() + stage.tilts * dot(gap, gap), (white**2).sum()

    later = jax.vmap(of_stage)(guide.rest, path.states[:-1], path.noise)
    return jax.tree.map(jnp.append, of_stage(guide.first, jnp.zeros(0), path.first_noise), later)


def _slopes(problem: Problem, path: Path) -> Any:
    """Of each move in the state and in its draws' values, and then what `nudged_move` gives."""

    def by(differentiate: Any) -> Any:
        def moved(before: Array, nudges: Array, z: Array, step: Step) -> Any:
            found = form.nudged_move(problem, before, z, nudges, step)
            return found[0], found

        rows = path.states[:-1], 0 * path.noise, path.noise, problem.steps
        return jax.vmap(differentiate(moved, (0, 1), has_aux=True))(*rows)

    if path.noise.shape[1] <= _MOST_DRAWS_FORWARD * path.states.shape[1]:
        return by(jax.jacfwd)
    # Only forward mode sees through a `where` that hides a NaN.
    found = by(jax.jacrev)
    sound = jnp.isfinite(sum(slope.sum() for slope in found[0]))
    return lax.cond(sound, lambda: found, lambda: by(jax.jacfwd))


def _roll_out(problem: Problem, guide: Guide, step_size: Any) -> tuple[Path, Array]:
    """The guide's feedback, run through the true model, and the gain in log density."""

    def advance(x: Array, given: tuple[Stage, Step]) -> tuple[Array, Any]:
        z = given[0].centre(x, step_size)
        return form.move(problem, x, z, given[1]), (x, z)

    first = guide.first.centre(jnp.zeros(0), step_size)
    last, (states, noise) = loops.scan(
        advance, form.start(problem, first), (guide.rest, problem.steps)
    )
    states = trees.append(states, last)
    log_g = jax.vmap(form.relaxed_observation, (None, 0, 0))(problem, states[1:], problem.steps)
    # Differences first, because the sums of a long series would lose them.
    penalty = sum(
        ((a - b) * (a + b)).sum()
        for a, b in [(first, guide.first.noise), (noise, guide.rest.noise)]
    )
    return Path(states, first, noise), (log_g - guide.rest.log_observation).sum() - penalty / 2


def _line_search(
    problem: Problem, guide: Guide, path: Path, squared_step: Array, broken: Array, is_far: Array
) -> tuple[Path, Array]:
    """A better path by backtracking, and its gain, which is infinite on a `broken` one."""
    wanted, least = broken | is_far, jnp.where(broken, -jnp.inf, 0.0)
    # Tilts are not linear, so a full step may overshoot to gain next to nothing, again and again.
    # So it must gain a share of what it promises (Armijo, 1966).
    promised = _SUFFICIENT_GAIN * squared_step if guide.rest.tilts else 0

    def shorten(last: _Backtracking) -> _Backtracking:
        step_size = last.step_size * _DECREASE_FACTOR
        path, gain = _roll_out(problem, guide, step_size)
        return _Backtracking(path, gain, step_size)

    def falls_short(last: _Backtracking) -> Array:
        is_enough = last.gain > least + promised * last.step_size
        return wanted & ~is_enough & (last.step_size * _DECREASE_FACTOR > _SHORTEST_STEP)

    # The first cut gives the full step.
    start = _Backtracking(path, least.astype(float), jnp.ones(()) / _DECREASE_FACTOR)
    found = lax.while_loop(falls_short, shorten, start)
    return found.path, found.gain - least
