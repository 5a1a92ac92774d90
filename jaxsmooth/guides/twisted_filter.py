"""The twisted particle filter (the psi-auxiliary filter of Vihola, Helske and Franks, 2020).

Its weights are nearly even, so it resamples rarely and systematically. The look-ahead `exp(-V)`
enters only the resampling probabilities, and the weights divide it out again.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsmooth.guides.guide import Guide, Particle, Stage, advance, in_strides
from jaxsmooth.guides.laplace import Path
from jaxsmooth.model import status
from jaxsmooth.model.problem import Problem
from jaxsmooth.model.status import Fault, Status, fault_if
from jaxsmooth.smc import resampling
from jaxsmooth.toolbox import staging, streams, trees
from jaxsmooth.toolbox.backend import hoisting, loops
from jaxsmooth.toolbox.backend.keys import for_either_branch
from jaxsmooth.toolbox.backend.platforms import by_platform, flat_normals, stored, when
from jaxsmooth.toolbox.streams import Use
from jaxsmooth.toolbox.trees import Tree
from jaxsmooth.tracing import form

# Resample when the effective sample size falls below this share.
_RESAMPLE_BELOW = 0.5
# At a bootstrap step each particle makes this many moves, so that the other steps need fewer
# particles.
_BOOTSTRAP_TRIES = 8

# What the two uniforms of a time are for.
_COIN, _RESAMPLING = 0, 1

#: States, and their log weights.
_Cloud = tuple[Array, Array]
# At least this share of a resampling ignores the look-ahead, which bounds the new weights.
_LEAST_BOOTSTRAP_SHARE = 0.02


class Start(NamedTuple):
    """States and their log weights, which replace the model's start if they are `used`."""

    x: Array
    log_weight: Array
    used: Any


class FilterRun(NamedTuple):
    """A finished filter: `states` and `noise` `[strides, stride, N]`, `ancestors` `[strides, N]`.

    `scaled_variance` adds up `N / ESS - 1` over the resamplings and the end; `excess` has each
    stride's. `log_totals` are those of the weights before each stride, and at the end, and
    `roughness` is the share by which `N / ESS` has then grown since the last.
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
    roughness: Array
    log_weight: Array
    scaled_variance: Array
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
    is_paired: Any = True,
) -> FilterRun:
    """Filter with `size` particles, which may be resampled every `stride` steps.

    The likelihood estimate is `exp(guide.log_scale + log_weight)`. In the search for modes,
    `temper` flattens the observations and `spread` scales the noise.

    If it `is_paired`, `pairs` pairs of particles draw antithetic noise. Each still has its own law,
    which is all that the weights need. A guide with `defensive_floors` may also resample wherever
    those act, so it records single steps.
    """
    bare, shared = problem.with_guide(None), for_either_branch(key)
    for_start, for_move = (stage.normals_needed(bare) for stage in guide[:2])
    least, floors = guide.defensive_weight, guide.defensive_floors
    mixtures = None if floors is None else jnp.maximum(floors, least)
    log_observation, terms_of_data = hoisting.hoisted(
        functools.partial(form.log_observation, bare), guide.first.state, problem.steps
    )

    def normals_of(key: Array, time: Any, steps: int, width: int) -> Array:
        drawn = size - pairs if is_paired is True else size
        normals = flat_normals(streams.within_sweep(key, Use.MOVE, time), (steps, drawn, width))
        if pairs:
            paired = jnp.concatenate([normals[:, : size - pairs], -normals[:, :pairs]], 1)
            normals = paired if is_paired is True else jnp.where(is_paired, paired, normals)
        # Unless they are stored, XLA draws the normals again in each operation that reads them.
        return stored(spread * normals)

    def coins_of(uniform: Array) -> Array:
        """One uniform, turned for each particle, picks the few that draw from the prior."""
        turned = uniform + jnp.arange(size) / size
        return turned - (turned >= 1)

    def moved(cloud: _Cloud, row: Any, weight: Array, normals: Array, coins: Array) -> Particle:
        stage, step, counts, terms = row
        log_g = functools.partial(log_observation, terms)

        def of_particle(x: Array, log_weight: Array, normals: Array, from_prior: Array) -> Particle:
            given = stage, step, counts
            return advance(bare, weight, given, x, log_weight, normals, from_prior, temper, log_g)

        return jax.vmap(of_particle)(*cloud, normals, coins < weight)

    def plain_step(cloud: _Cloud, given: Any) -> Any:
        row, normals, uniforms = given
        x, z, log_weights = moved(cloud, row, least, normals, coins_of(uniforms[_COIN]))
        return (x, log_weights), (x, z, log_weights)

    def floored_step(cloud: _Cloud, given: Any) -> Any:
        """Where no floor acts, it draws just what a plain step does."""
        row, normals, uniforms, weight, opens = given
        stage, step, counts, _ = row

        def looked() -> tuple[Array, ...]:
            return _resample(uniforms[_RESAMPLING], stage, weight, *cloud)

        def attempt(index: Array) -> tuple[Particle, Array]:
            def fresh() -> Any:
                own = for_either_branch(streams.branch(shared(), index))
                uniform = jax.random.uniform(streams.within_sweep(own(), Use.RESAMPLE, step.time))
                return normals_of(own(), step.time, 1, for_move)[0], coins_of(uniform)

            drawn = when(index > 0, fresh, (normals, coins_of(uniforms[_COIN])))
            # A bootstrap step needs no coins for its mixture, so they choose among the tries.
            return moved(parents, row, weight, *drawn), drawn[1]

        due = opens | (counts & (weight > least))
        kept = jnp.arange(size, dtype=jnp.int32), cloud[1], jnp.array([0.0, 0.0, 1.0])
        ancestors, log_weights, record = when(due, looked, kept) if stride > 1 else looked()
        parents = trees.take(cloud[0], ancestors), log_weights
        blank = Particle(cloud[0], jnp.zeros((size, form.sizes(bare).move)), log_weights)
        new = _one_of(attempt, jnp.where(weight < 1, 1, _BOOTSTRAP_TRIES), blank)
        return (new.x, new.log_weight), (*trees.stack(new), ancestors, record)

    def one_stride(cloud: _Cloud, given: Any) -> Any:
        (stages, steps, terms, weights, uniforms), counts = given
        normals = normals_of(key, steps.time[0], stride, for_move)
        rows = (stages, steps, counts, terms), normals, uniforms
        if weights is not None:
            opens = jnp.arange(stride) == 0
            return loops.scan(floored_step, cloud, (*rows, weights, opens), unrolled=1)
        uniform, stage = uniforms[0, _RESAMPLING], trees.row(stages, 0)
        ancestors, log_weights, record = _resample(uniform, stage, least, *cloud)
        cloud, drawn = loops.scan(plain_step, (trees.take(cloud[0], ancestors), log_weights), rows)
        return cloud, (*drawn, ancestors, record)

    # Two uniforms for each time are few, so they are drawn at once, and not in the loop.
    shape = problem.num_steps + 1, 2
    uniforms = stored(jax.random.uniform(streams.within_sweep(key, Use.RESAMPLE), shape))
    weight = least if mixtures is None else mixtures[0]
    begin = jax.vmap(functools.partial(guide.first.begin, bare, weight))
    first = begin(normals_of(key, 0, 1, for_start)[0], coins_of(uniforms[0, _COIN]) < weight)
    if start is not None:
        first = trees.select(start.used, Particle(start.x, first.z, start.log_weight), first)
    later = trees.row((mixtures, uniforms), slice(1, None))
    rows = in_strides((guide.rest, problem.steps, terms_of_data, *later), stride)
    # Each resampling, and each step with floors, takes long to compile.
    unrolled = 2 if floors is None and stride < loops.UNROLLED else 1
    cloud = first.x, first.log_weight - jnp.log(size)
    cloud, rows = loops.scan(one_stride, cloud, rows, unrolled=unrolled)
    if floors is not None:
        rows = jax.tree.map(lambda x: lax.collapse(x, 0, 2)[: problem.num_steps], rows)
    (last, log_weights), (*history, records) = cloud, rows
    log_totals, excess, inverse_ess = records.T
    weights, log_total = resampling.normalise(log_weights)
    log_totals = jnp.append(log_totals, log_total)
    scaled_variance = excess.sum() + size * (weights**2).sum() - 1
    earlier = jnp.append(1, inverse_ess - excess)
    roughness = jnp.append(inverse_ess, size * (weights**2).sum()) / earlier - 1
    fault = _first_fault(log_totals, stride if floors is None else 1, problem.num_steps)
    totals = log_totals, excess, roughness, log_totals.sum(), scaled_variance, (excess > 0).sum()
    return FilterRun(first, *history, last, weights, *totals, fault)  # type: ignore[call-arg]


def with_needed_floors(compute: Callable[[Guide], Tree], guide: Guide) -> Tree:
    """`compute(guide)`, whose floors may all be zero.

    A CPU skips their work step by step. An accelerator cannot, so it chooses once for the filter.
    """
    if guide.defensive_floors is None:
        return compute(guide)
    needed, once = guide.defensive_floors.any(), jax.jit(compute)

    def chosen() -> Tree:
        plain = compute(guide._replace(defensive_floors=None))
        return staging.only_if(needed, lambda: once(guide), plain)

    return by_platform(lambda: once(guide), chosen)


def lineages(filtered: FilterRun, lines: Array, num_steps: int) -> Path:
    """The paths that end in these particles, with the particle axis after that of time."""

    def back(lines: Array, ancestors: Array) -> tuple[Array, Array]:
        return trees.take(ancestors, lines), lines

    roots, lines = loops.scan(back, lines, filtered.ancestors, reverse=True)

    def along(values: Array) -> Array:
        found = jax.vmap(jax.vmap(trees.take, (0, None)))(values, lines)
        return found.reshape(-1, *found.shape[2:])[:num_steps]

    first = trees.take(filtered.first, roots)
    return Path(
        jnp.concatenate([first.x[None], along(filtered.states)]), first.z, along(filtered.noise)
    )


def _one_of(
    attempt: Callable[[Array], tuple[Particle, Array]], count: Array, blank: Particle
) -> Particle:
    """For each particle one of `count` moves, chosen by its weight, with their mean weight."""

    def again(index: Array, kept: Particle) -> Particle:
        new, coins = attempt(index)

        def merged() -> Particle:
            so_far = kept, kept.log_weight + jnp.log(index)
            pick, log_sum = resampling.keep_one(so_far, (new, new.log_weight), coins)
            return pick._replace(log_weight=log_sum - jnp.log(index + 1))

        return when(index > 0, merged, new)

    return loops.repeated(again, count.astype(jnp.int32), _BOOTSTRAP_TRIES, blank)


def _resample(
    uniform: Array, stage: Stage, defensive_weight: Array, x: Array, log_weights: Array
) -> tuple[Array, ...]:
    """Ancestors, their log weights, and a vector of the old log total, `excess` and `N / ESS`.

    A step whose defensive weight is one has no look-ahead.
    """
    size = len(log_weights)
    looks = (log_weights > -jnp.inf) & (defensive_weight < 1)
    ahead = jnp.where(looks, log_weights - jax.vmap(stage.value)(x), log_weights)
    (weights, tilted), (log_total, _) = resampling.normalise(jnp.stack([log_weights, ahead]))
    excess, log_weights = size * (tilted**2).sum() - 1, log_weights - log_total

    def drawn() -> tuple[Array, Array, Array]:
        share = jnp.maximum(defensive_weight, _LEAST_BOOTSTRAP_SHARE)
        chances = (1 - share) * tilted + share * weights
        ancestors = resampling.draw((jnp.arange(size) + uniform) / size, chances[None])[0]
        return ancestors, trees.take(log_weights - jnp.log(size * chances), ancestors), excess

    kept = jnp.arange(size, dtype=jnp.int32), log_weights, jnp.zeros(())
    ancestors, log_weights, spent = when(excess > 1 / _RESAMPLE_BELOW - 1, drawn, kept)
    return ancestors, log_weights, jnp.stack([log_total, spent, excess + 1])


def _first_fault(log_totals: Array, stride: int, num_steps: int) -> Fault:
    times = jnp.minimum(jnp.arange(len(log_totals)) * stride, num_steps)
    codes = jnp.where(
        log_totals == -jnp.inf, Status.IMPOSSIBLE_OBSERVATION, Status.BAD_LOG_OBSERVATION
    )
    return status.earliest(fault_if(~jnp.isfinite(log_totals), codes, times))
