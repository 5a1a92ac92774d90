"""The backward pass. Each step finds the least of `|z|^2 / 2 + cost(x)`, for `x` linear in `z`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsmooth.guides import tilting
from jaxsmooth.guides.guide import Stage
from jaxsmooth.toolbox import trees
from jaxsmooth.toolbox.backend.deferred import on_accelerators
from jaxsmooth.toolbox.backend.matrices import dot, invert_triangle, times, triangle
from jaxsmooth.tracing import form

# With more tilted draws than this for each entry of the state, the algebra is done on the state.
_MANY_DRAWS = 3
# With a larger state one step fills an accelerator, and doing all at once only adds work.
_WIDEST_AT_ONCE = 32
# The root of a curvature that changes nothing, in units of the inverse of the noise.
_FAINT = 1e-9


class Local(NamedTuple):
    """One step to first order, and `-log g` to second. `gap` is where moves lead, less `x`."""

    before: Array
    on_log_scale: Array
    x: Array
    z: Array
    by_x: Array
    by_draw: Array
    response: form.Response
    gap: Array
    log_g: Array
    slope: Array
    curvature_root: Array


class _Solution(NamedTuple):
    """Of `M = I + B'HB`. `relief` is what the feedback takes off the slope of the cost."""

    shift: Array
    gain: Array
    value_root: Array
    relief: Array
    log_root: Array
    squared_step: Array


class _Span(NamedTuple):
    """Several steps. Given `d` before them and their data, the last state is off by `slope d +
    offset + spread e`, for standard normal `e`. `value` is the root and the slope of their cost.
    """

    slope: Array
    offset: Array
    spread: Array
    value: tuple[Array, Array]


def backward(uses_logs: bool, tilts: bool, steps: Local) -> Any:
    """The first step's `V`, and each step's stage and squared length."""
    size = steps.x.shape[1]

    def back(later: tuple[Array, Array], local: Local) -> Any:
        made, squared = stage(uses_logs, tilts, later, local)
        return (made.value_root, made.value_slope), (made, squared)

    def in_turn(steps: Local) -> Any:
        return lax.scan(back, (jnp.zeros((size, size)), jnp.zeros(size)), steps, reverse=True)

    def at_once(_: Any, steps: Local) -> Any:
        values, found = jax.vmap(back)(_later_values(uses_logs, tilts, steps), steps)
        return trees.row(values, 0), found

    return on_accelerators(at_once, in_turn, steps) if size <= _WIDEST_AT_ONCE else in_turn(steps)


def _later_values(uses_logs: bool, tilts: bool, steps: Local) -> tuple[Array, Array]:
    """`V` after each step, in `log T` rounds (Särkkä and García-Fernández, arXiv:1905.13002)."""
    count, size = steps.x.shape
    eye, zero = jnp.eye(size), jnp.zeros(size)
    nothing = _Span(eye, zero, 0 * eye, (0 * eye, zero))

    # Where the moves are unstable and nothing is seen, the slope of a long span would overflow. A
    # faint curvature bounds it. After the last curvature no slope matters, so there it is cut off.
    noise = jnp.linalg.norm(steps.by_draw, axis=2).max(0)
    faint = jnp.diag(jnp.where(noise > 0, _FAINT / noise, 0))
    is_seen = steps.curvature_root.any((1, 2)) | steps.slope.any(1)
    matters = lax.cummax(is_seen.astype(jnp.int32), reverse=True) > 0

    def of_step(local: Local, matters: Array) -> _Span:
        by_z = local.by_draw * local.response.slope[None] if tilts else local.by_draw
        gap = local.gap if tilts or uses_logs else zero
        seen = nothing._replace(value=(local.curvature_root, local.slope))
        span = _joined(_Span(local.by_x, gap, by_z, (faint, zero)), seen, local.z)
        return trees.select(matters, span, nothing)

    def following(spans: _Span, distance: Any) -> _Span:
        rows = jnp.arange(count) + distance
        later = trees.take(spans, jnp.minimum(rows, count - 1))
        return trees.select(rows < count, later, trees.stack(nothing))

    def doubled(spans: _Span, distance: Array) -> tuple[_Span, None]:
        return jax.vmap(_joined, (0, 0, None))(spans, following(spans, distance), zero), None

    distances = 2 ** jnp.arange((count - 1).bit_length())
    return following(lax.scan(doubled, jax.vmap(of_step)(steps, matters), distances)[0], 1).value


def _joined(first: _Span, second: _Span, noise: Array) -> _Span:
    """One span after the other. The first one's `e` is measured from this `noise`."""
    root, slope = second.value
    slope += times(root.T, times(root, first.offset))
    on_z, on_x = times(root, first.spread), times(root, first.slope)
    found, _, inverse = on_draws(on_z, on_x, noise + times(first.spread.T, slope))
    moved = times(second.slope, first.spread)
    return _Span(
        times(second.slope, first.slope) + times(moved, found.gain),
        times(second.slope, first.offset) + times(moved, found.shift) + second.offset,
        triangle(jnp.concatenate([times(moved, inverse).T, second.spread.T])).T,
        (
            triangle(jnp.concatenate([found.value_root, first.value[0]])),
            times(first.slope.T, slope) - found.relief + first.value[1],
        ),
    )


def stage(
    uses_logs: bool, tilts: bool, later: tuple[Array, Array], local: Local
) -> tuple[Stage, Array]:
    """The stage, and the squared length of its step. `later` is the next one's `V`."""
    z, by_x, by_z, slope = local.z, local.by_x, local.by_draw, local.slope + later[1]
    roots, size = jnp.concatenate([local.curvature_root, later[0]]), len(local.before)
    if tilts:
        roots = triangle(roots)
        table = tilting.tabulate(roots, slope, by_z, z, local.response)
        by_z = by_z * local.response.slope[None]
    log_g = local.log_g
    if tilts or uses_logs:
        white = times(roots, local.gap)
        cost_of_gap = dot(slope, local.gap) + dot(white, white) / 2
        slope += times(roots.T, white)
    on_z, on_x, pushed = times(roots, by_z), times(roots, by_x), z + times(by_z.T, slope)
    if not tilts:
        found, root, inverse = on_draws(on_z, on_x, pushed)
        pull = -times(inverse, times(times(on_z, inverse).T, roots))[:, :size]
        table = jnp.zeros((len(z), 0))
        if uses_logs:  # Itô's correction also changes Laplace's approximation.
            log_g += jnp.where(local.gap.any(), found.squared_step / 2 - cost_of_gap, 0)
    else:
        many = len(z) > _MANY_DRAWS * len(roots)
        found = _on_state(on_z, on_x, pushed) if many else on_draws(on_z, on_x, pushed)[0]
        root, inverse, pull = on_z, 0 * on_z, jnp.zeros((len(z), size))
    made = Stage.of(
        uses_logs,
        previous=local.before,
        on_log_scale=local.on_log_scale,
        state=local.x,
        noise=z,
        shift=found.shift,
        gain=found.gain,
        pull=pull,
        root=root,
        inverse_root=inverse,
        value_root=found.value_root,
        value_slope=times(by_x.T, slope) - found.relief,
        observation_root=local.curvature_root,
        log_observation=log_g,
        log_noise_ratio=-dot(z, z) / 2 - found.log_root,
        tilting_table=table,
    )
    return made, found.squared_step


def on_draws(on_z: Array, on_x: Array, pushed: Array) -> tuple[_Solution, Array, Array]:
    """One triangular factor holds `M`, the gain and `V`. Also the root of `M`, and its inverse."""
    size, data = len(pushed), jnp.concatenate([on_z, on_x], 1)
    factor = triangle(jnp.concatenate([data, jnp.eye(size, data.shape[1])]))
    root, cross = factor[:size, :size], factor[:size, size:]
    inverse = invert_triangle(root)
    white = times(inverse.T, pushed)
    shift, gain = -times(inverse, white), -times(inverse, cross)
    rest = factor[size:, size:], times(cross.T, white), _log_determinant(root), dot(white, white)
    return _Solution(shift, gain, *rest), root, inverse


def _on_state(on_z: Array, on_x: Array, pushed: Array) -> _Solution:
    """By Woodbury's identity, at a cost linear in the draws."""
    root = triangle(jnp.concatenate([on_z.T, jnp.eye(len(on_z))]))
    inverse = invert_triangle(root)
    white_z, white_x = times(inverse.T, on_z), times(inverse.T, on_x)
    seen = times(white_z, pushed)
    shift = times(white_z.T, seen) - pushed
    squared = dot(shift, shift) + (times(on_z, shift) ** 2).sum()
    value_root = white_x[: on_x.shape[1]]  # At time 0 there is no state before.
    relief = times(white_x.T, seen)
    return _Solution(
        shift, -times(white_z.T, white_x), value_root, relief, _log_determinant(root), squared
    )


def _log_determinant(upper: Array) -> Array:
    return jnp.log(jnp.abs(jnp.diag(upper))).sum()
