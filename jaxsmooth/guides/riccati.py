"""One step of the backward pass: the least of `|z|^2 / 2 + cost(x)`, for `x` linear in `z`."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsmooth.guides import tilting
from jaxsmooth.guides.guide import Stage
from jaxsmooth.toolbox.backend.matrices import dot, invert_triangle, times, triangle
from jaxsmooth.tracing import form

# With more tilted draws than this for each entry of the state, the algebra is done on the state.
_MANY_DRAWS = 3


class Local(NamedTuple):
    """One step to first order, and `-log g` to second. `gap` is where `F` leads, less `x`."""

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
        slope += times(roots.T, times(roots, local.gap))
    on_z, on_x, pushed = times(roots, by_z), times(roots, by_x), z + times(by_z.T, slope)
    if not tilts:
        found, root, inverse = on_draws(on_z, on_x, pushed)
        pull = -times(inverse, times(times(on_z, inverse).T, roots))[:, :size]
        table = jnp.zeros((len(z), 0))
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
        log_observation=local.log_g,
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
