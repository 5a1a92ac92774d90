"""The scales, the step and the length of Hamiltonian trajectories on a path, and a chain's start.

Nothing here needs to leave a law invariant. The tuning has a fixed stream, so it depends on the
problem alone, and a chain may start from any law.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsmooth.mcmc import leapfrog
from jaxsmooth.mcmc.leapfrog import Point
from jaxsmooth.mcmc.path_density import PathDensity
from jaxsmooth.toolbox import streams, trees
from jaxsmooth.toolbox.backend.keys import for_either_branch
from jaxsmooth.toolbox.backend.platforms import flat_normals
from jaxsmooth.toolbox.streams import Use
from jaxsmooth.toolbox.tolerances import SIGNIFICANT

# Tuning comes in from a start for the first number of sweeps, and ends after the second.
_APPROACH, _SWEEPS = 30, 100
# One chain's rejection sets a pair back, so this is above what would suit a lone chain.
_ACCEPTED = 0.85
_FEWEST_LEAPFROGS, _MOST_LEAPFROGS = 3, 256
# Tuning seeks to turn the slowest direction by this angle. The length changes within these factors.
_ANGLE, _SHRINKING, _GROWTH = 1.4, 0.97, 1.2
# Beyond a sixth of a turn, the gap fades no more slowly in that direction than in the others. So
# the tuning settles there, and the quarter turn that makes draws independent is this much longer.
_TO_A_QUARTER_TURN = 1.5
# A probe moves each entry by this share of its scale, and the shadow is this far away in all.
_PROBE, _SHADOW = 0.05, 0.5
# A probe at which the model fails counts as this curvature, in units of the scale.
_STEEPEST = 1e4
# On the way in, each probe has this weight among those so far.
_FAST_RATE = 0.6
# Far from typical paths the energy's error is large, though small beside the change in the density.
# So on the way in, an error of this share of that change is forgiven.
_FORGIVEN = 0.25
# On the way in, a step grows by the first factor if it stands, and else shrinks by the second.
_RECOVERY, _RETREAT = 1.3, 0.4
# A start has arrived after this many full steps that change its density as little as chance would.
_CALM_SWEEPS, _MOST_SETTLING = 2, 60


class Metric(NamedTuple):
    """About the deviation of each entry given the others, and a trajectory in those units."""

    scales: Array
    step_size: Array
    num_leapfrogs: Array


class _Tuning(NamedTuple):
    """`shadow` is the gap to a second chain with the same momenta, in units of the scales."""

    position: Array
    shadow: Array
    precisions: Array
    step_size: Array
    duration: Array


def first_step_size(size: int) -> float:
    """On a standard normal the step falls with this power of its size (Beskos et al., 2013)."""
    return size**-0.25


def probe_of(position: Array, scales: Array, normals: Array) -> Array:
    """A position nearby, whose force shows the curvature."""
    return position + _PROBE * scales * jnp.sign(normals)


def curvatures(force: Array, probed_force: Array, scales: Array) -> Array:
    """The size of each row of the Hessian, in units of the scales, which should make it one."""
    found = abs(probed_force - force) * scales / _PROBE
    return jnp.minimum(jnp.nan_to_num(found, nan=_STEEPEST), _STEEPEST)


def forgiving(gain: Array, start: Point, end: Point) -> Array:
    """The log chance by which a chain that is on its way in accepts a trajectory."""
    rise = (end.log_density - start.log_density).sum()
    return jnp.where(
        rise == jnp.inf, 0, gain + _FORGIVEN * jnp.where(rise > -jnp.inf, abs(rise), 0)
    )


def tuned(density: PathDensity) -> Metric:
    """From one chain, its shadow, and a probe at each sweep.

    Under shared momenta the gap to the shadow fades most slowly in the widest direction, so the
    curvature along it says how long a trajectory should last.
    """
    size = density.size

    def sweep(number: Array, now: _Tuning) -> _Tuning:
        key, is_early = streams.within_sweep(streams.fixed(9), Use.MOVE, number), number < _APPROACH
        momentum, normals = flat_normals(key, (2, size))
        uniforms = jax.random.uniform(
            streams.within_sweep(streams.fixed(9), Use.ACCEPT, number), (2,)
        )
        scales, step_size, count = _metric(now)
        count = leapfrog.jittered(uniforms[1], count)

        def run(given: tuple[Array, Array]) -> tuple[Point, Point, Array]:
            start = density.point_at(given[0])
            steps = step_size * scales
            return start, *leapfrog.trajectory(density.point_at, start, momentum, steps, given[1])

        shadow, probe = now.position + scales * now.shadow, probe_of(now.position, scales, normals)
        members = jnp.stack([now.position, shadow, probe]), count * jnp.array([1, 1, 0], jnp.int32)
        starts, ends, gains = lax.map(run, members)
        start, end = trees.row((starts, ends), 0)
        gain = jnp.where(is_early, forgiving(gains[0], start, end), gains[0])
        stands, later = jnp.log(uniforms[0]) < gain, jnp.maximum(number - _APPROACH, 0) + 3

        rate = jnp.where(is_early, _FAST_RATE, 1 / later)
        growth = 1 - rate + rate * curvatures(start.force, starts.force[2], scales)
        by_chance = jnp.exp((leapfrog.chance(gain) - _ACCEPTED) * 2 / later**0.6)
        factor = jnp.where(is_early, jnp.where(stands, _RECOVERY, _RETREAT), by_chance)

        gap = (ends.position[1] - end.position) / scales
        length = jnp.sqrt((gap**2).sum())
        stiffness = ((end.force - ends.force[1]) * scales * gap).sum() / length**2
        is_shown = stands & (length > 0) & jnp.isfinite(length + stiffness)
        wanted = _ANGLE * lax.rsqrt(jnp.maximum(stiffness, 0)) / now.duration
        longer = jnp.where(is_shown & ~is_early, jnp.clip(wanted, _SHRINKING, _GROWTH), 1)
        return _Tuning(
            position=jnp.where(stands, end.position, now.position),
            shadow=jnp.where(is_shown, _SHADOW * gap / length, now.shadow),
            precisions=now.precisions * growth,
            step_size=jnp.minimum(step_size * factor, 1),
            duration=jnp.minimum(now.duration * longer, _MOST_LEAPFROGS * step_size + is_early * 2),
        )

    shadow = _SHADOW * flat_normals(streams.fixed(10), (size,)) / size**0.5
    step_size, duration = jnp.array([first_step_size(size), _ANGLE], trees.real_dtype())
    first = _Tuning(density.drawn(streams.fixed(8)), shadow, jnp.ones(size), step_size, duration)
    last = lax.fori_loop(jnp.int32(0), jnp.int32(_SWEEPS), sweep, first)
    return _metric(last._replace(duration=_TO_A_QUARTER_TURN * last.duration))


def _metric(now: _Tuning) -> Metric:
    count = jnp.clip(now.duration / now.step_size, _FEWEST_LEAPFROGS, _MOST_LEAPFROGS)
    return Metric(lax.rsqrt(now.precisions), now.step_size, count)


class _Settling(NamedTuple):
    point: Point
    share_of_step: Array
    sweeps: Array
    calm_sweeps: Array


def settled(key: Array, density: PathDensity, metric: Metric) -> Point:
    """A draw from the prior, brought in to typical paths by trajectories that are barely adjusted.

    Each chain starts from its own draw. So where the law has several modes, some pairs start in
    different ones and do not meet, and the run is refused.
    """
    shared = for_either_branch(key)

    def sweep(now: _Settling) -> _Settling:
        own = streams.within_sweep(shared(), Use.REJECTION, now.sweeps)
        momentum = flat_normals(own, (density.size,))
        steps = now.share_of_step * metric.step_size * metric.scales
        count = jnp.ceil(metric.num_leapfrogs).astype(jnp.int32)
        end, gain = leapfrog.trajectory(density.point_at, now.point, momentum, steps, count)
        stands = forgiving(gain, now.point, end) > -1
        rise = (end.log_density - now.point.log_density).sum()
        is_calm = stands & (now.share_of_step == 1) & (abs(rise) < SIGNIFICANT * density.size**0.5)
        share = jnp.minimum(now.share_of_step * jnp.where(stands, _RECOVERY, _RETREAT), 1)
        point = trees.select(stands, end, now.point)
        return _Settling(point, share, now.sweeps + 1, now.calm_sweeps + is_calm)

    def goes_on(now: _Settling) -> Array:
        return (now.calm_sweeps < _CALM_SWEEPS) & (now.sweeps < _MOST_SETTLING)

    point = density.point_at(density.drawn(streams.within_sweep(shared(), Use.PATH)))
    return lax.while_loop(
        goes_on, sweep, _Settling(point, jnp.ones(()), *jnp.zeros(2, jnp.int32))
    ).point
