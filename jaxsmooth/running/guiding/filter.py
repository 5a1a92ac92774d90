"""The guided particle filter (the psi-auxiliary filter of Vihola, Helske and Franks, 2020).

Its weights are nearly even, so it resamples rarely and systematically. The look-ahead `exp(-V)`
enters only the resampling probabilities, and the weights divide it out again.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsmooth.binding import status
from jaxsmooth.binding.status import Fault, Status, fault_if
from jaxsmooth.binding.targets.problem import Problem
from jaxsmooth.reading import form
from jaxsmooth.running.guiding.guide import Guide, Particle, Stage, advance, begin, in_strides
from jaxsmooth.running.guiding.mode import Path
from jaxsmooth.toolbox import trees
from jaxsmooth.toolbox.backend.platforms import flat_normals, when
from jaxsmooth.toolbox.randomness import resampling, streams
from jaxsmooth.toolbox.randomness.streams import Use

# Resample when the effective sample size falls below this share.
_RESAMPLE_BELOW = 0.5
# At least this share of the resampling ignores the look-ahead, which bounds the new weights.
_LEAST_BLIND_SHARE = 0.02


class Start(NamedTuple):
    """States and their log weights, which replace the model's start if they are `used`."""

    x: Array
    log_weight: Array
    used: Any


class Filtered(NamedTuple):
    """A finished filter: `states` and `noise` `[strides, stride, N]`, `ancestors` `[strides, N]`.

    `unevenness` adds up `N / ESS - 1` over the resamplings and the end; `excess` has each
    stride's. `log_totals` are those of the weights before each stride, and at the end.
    """

    first: Particle
    states: Array
    noise: Array
    log_weights: Array
    ancestors: Array
    last: Array
    weights: Array
    log_totals: Array
    excess: Array
    log_weight: Array
    unevenness: Array
    resamplings: Array
    fault: Fault


def run(
    key: Array,
    problem: Problem,
    guide: Guide,
    size: int,
    stride: int,
    temper: Any = 1,
    spread: Any = 1,
    pairs: int = 0,
    start: Start | None = None,
) -> Filtered:
    """Filter with `size` particles, which may be resampled every `stride` steps.

    The likelihood estimate is `exp(guide.log_scale + log_weight)`. In the search for modes,
    `temper` flattens the observations and `spread` scales the noise. So many `pairs` of particles
    draw opposite noise: each still has its own law, which is all that the weights need.
    """
    bare = problem.with_guide(None)
    for_start, for_move = form.normals_needed(bare)

    def randomness(time: Any, steps: int, width: int) -> tuple[Array, Array, Array]:
        normals = flat_normals(
            streams.within_sweep(key, Use.MOVE, time), (steps, size - pairs, width)
        )
        normals = jnp.concatenate([normals, -normals[:, :pairs]], 1) if pairs else normals
        uniforms = jax.random.uniform(streams.within_sweep(key, Use.RESAMPLE, time), (steps + 1,))
        # One uniform, turned for each particle, picks the few that draw from the prior.
        turned = uniforms[1:, None] + jnp.arange(size)[None] / size
        return spread * normals, turned - (turned >= 1) < guide.defence, uniforms[0]

    def step(cloud: tuple[Array, Array], given: Any) -> Any:
        def of_particle(*own: Array) -> Particle:
            return advance(bare, guide.defence, given[0], *own, temper=temper)  # type: ignore[misc]

        x, z, log_weights = jax.vmap(of_particle)(*cloud, *given[1:])
        return (x, log_weights), (x, z, log_weights)

    def one_stride(cloud: tuple[Array, Array], given: Any) -> Any:
        (stages, steps), counts = given
        normals, defends, uniform = randomness(steps.time[0], stride, for_move)
        ancestors, log_weights, *record = _resample(
            uniform, trees.row(stages, 0), guide.defence, *cloud
        )
        cloud = trees.take(cloud[0], ancestors), log_weights
        cloud, drawn = lax.scan(step, cloud, ((stages, steps, counts), normals, defends))
        return cloud, (*drawn, ancestors, *record)

    normals, defends, _ = randomness(0, 1, for_start)
    first = jax.vmap(begin, (None, None, 0, 0))(bare, guide, normals[0], defends[0])
    if start is not None:
        first = trees.select(start.used, Particle(start.x, first.z, start.log_weight), first)
    cloud = (first.x, first.log_weight - jnp.log(size))
    strides = in_strides((guide.rest, problem.steps), stride)
    (last, log_weights), (*history, log_totals, excess) = lax.scan(one_stride, cloud, strides)
    weights, log_total = resampling.normalise(log_weights)
    log_totals = jnp.append(log_totals, log_total)
    unevenness = excess.sum() + size * (weights**2).sum() - 1
    fault = _first_fault(log_totals, stride, problem.num_steps)
    totals = log_totals, excess, log_totals.sum(), unevenness, (excess > 0).sum()
    return Filtered(first, *history, last, weights, *totals, fault)  # type: ignore[call-arg]


def lineages(filtered: Filtered, lines: Array, num_steps: int) -> Path:
    """The paths that end in these particles, with the particle axis after that of time."""

    def back(lines: Array, ancestors: Array) -> tuple[Array, Array]:
        return trees.take(ancestors, lines), lines

    roots, lines = lax.scan(back, lines, filtered.ancestors, reverse=True)

    def along(values: Array) -> Array:
        found = jax.vmap(jax.vmap(trees.take, (0, None)))(values, lines)
        return found.reshape(-1, *found.shape[2:])[:num_steps]

    first = trees.take(filtered.first, roots)
    return Path(
        jnp.concatenate([first.x[None], along(filtered.states)]), first.z, along(filtered.noise)
    )


def _resample(
    uniform: Array, stage: Stage, defence: Array, x: Array, log_weights: Array
) -> tuple[Array, ...]:
    """Ancestors, their log weights, the old log total, and `N / ESS - 1` if it resampled."""
    size = len(log_weights)
    ahead = jnp.where(log_weights > -jnp.inf, log_weights - jax.vmap(stage.value)(x), -jnp.inf)
    (weights, tilted), (log_total, _) = resampling.normalise(jnp.stack([log_weights, ahead]))
    excess, log_weights = size * (tilted**2).sum() - 1, log_weights - log_total

    def drawn() -> tuple[Array, Array, Array]:
        share = jnp.maximum(defence, _LEAST_BLIND_SHARE)
        chances = (1 - share) * tilted + share * weights
        ancestors = resampling.draw_rarely((jnp.arange(size) + uniform) / size, chances)
        return ancestors, trees.take(log_weights - jnp.log(size * chances), ancestors), excess

    kept = jnp.arange(size, dtype=jnp.int32), log_weights, jnp.zeros(())
    ancestors, log_weights, excess = when(excess > 1 / _RESAMPLE_BELOW - 1, drawn, kept)
    return ancestors, log_weights, log_total, excess


def _first_fault(log_totals: Array, stride: int, num_steps: int) -> Fault:
    times = jnp.minimum(jnp.arange(len(log_totals)) * stride, num_steps)
    codes = jnp.where(
        log_totals == -jnp.inf, Status.IMPOSSIBLE_OBSERVATION, Status.BAD_LOG_OBSERVATION
    )
    return status.earliest(fault_if(~jnp.isfinite(log_totals), codes, times))
