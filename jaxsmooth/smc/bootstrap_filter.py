"""The unconditional filter (Gordon, Salmond and Smith, 1993), which can try harder where needed.

At each step every particle draws some number of moves, keeps one by its weight, and takes their
mean weight. The likelihood stays unbiased so long as those numbers are fixed beforehand.

Rare outcomes are drawn too often, and their small weights would lose them at the next resampling.
So that goes by a mixture of two filters' weights: the model's, and those that ignore the rarity.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsmooth.model.problem import Conditional, Problem, Step
from jaxsmooth.model.status import Status
from jaxsmooth.smc import resampling, rows
from jaxsmooth.smc.cloud import Cloud, FirstStage, Record, first_stage
from jaxsmooth.smc.rows import Boosted, Detail, Pass, Weighted
from jaxsmooth.smc.weighing import Totals, first_fault, weigh
from jaxsmooth.toolbox import staging, streams, trees
from jaxsmooth.toolbox.backend import loops
from jaxsmooth.toolbox.backend.compiling import run_once
from jaxsmooth.toolbox.streams import Use
from jaxsmooth.toolbox.trees import Tree
from jaxsmooth.tracing import quick, rare
from jaxsmooth.tracing.rare import BOOSTED_SHARE

PILOT_PARTICLES = 1024
#: Filters have reached a row's states if together they have this effective sample size there.
REACHED = 4.0
# A pilot's later filters have labels that no other fixed stream has.
_LABEL_BITS = 8
# Rare outcomes count if they hold this share of the weight, and this many times their chance.
_TELLING, _LIFT = 0.05, 10


class _Parts(NamedTuple):
    """The log shares of the two filters in each particle's weight, and its rare outcomes."""

    log_true: Array
    log_boosted: Array
    marks: Array
    chance: Array
    taken: Array


class _Offer(NamedTuple):
    states: Tree
    parts: _Parts | None


#: An offer, its log weights before normalising, and any alarms.
_Moved = tuple[_Offer, Array, dict[Status, Array]]


class Pilot(NamedTuple):
    """At each row: the effective sample size, and whether the data call for a rare outcome.

    Those are of the first filter. `pooled_sizes` are of all that were run, taken together.
    """

    sizes: Array
    needs_rare: Array
    log_likelihood: Array
    pooled_sizes: Array


def run(
    key: Array,
    problem: Problem,
    detail: Detail,
    record: Record = lambda old, new: None,
    start: Weighted | None = None,
    repeats: Array | None = None,
) -> Pass:
    """A filter that dies goes on with even weights, to show what later rows need."""
    size = detail.particles

    def one_row(before: Weighted, given: tuple[Step, Array, Array | None]) -> Any:
        (step, after_observation, count), old = given, before.as_cloud()
        stage, own = first_stage(problem, old, step), streams.within_sweep(key, Use.MOVE, step.time)
        uniform = streams.within_sweep(key, Use.RESAMPLE, step.time)
        uniforms = resampling.scheme_uniforms(uniform, size, detail.scheme)
        ancestors, carried = resampling.draw(uniforms, stage.weights), jnp.zeros(())
        # The other schemes keep every particle of an even cloud.
        if detail.scheme == "multinomial":
            looks_ahead = problem.looks_ahead(step) & (stage.lookahead is not None)
            resamples = after_observation | looks_ahead
            ancestors = jnp.where(resamples, ancestors, old.ancestors)
            if before.boosted is not None or quick.serves(problem):
                carried = jnp.where(resamples, 0, old.log_weights[0] + jnp.log(size))
        parts = before.boosted and trees.take(_parts(before), ancestors[0])

        def offer(index: Any) -> _Moved:
            return _move(streams.branch(own, index), problem, old, parts, stage, ancestors, step)

        moved, log_weights, alarms = offer(0) if count is None else _one_of(own, offer, count)
        log_weights = jnp.where(carried == -jnp.inf, carried, log_weights + carried)
        after, total, excess = _weighted(moved, log_weights)
        history = record(old, after.as_cloud(ancestors))
        alive, even = jnp.isfinite(total), jnp.full(size, 1 / size)
        fresh = Weighted(after.states, even, after.boosted and Boosted(even, 0 * even))
        after = trees.select(alive, after, fresh)
        inverse_ess = jnp.where(alive, (after.weights**2).sum(), 1)
        summary = rows.summary(key, after, step.time, detail)
        ranks = rows.ranks(key, problem, before, step, detail)
        totals = Totals(stage.log_mean, total[None], alarms)
        return after, (totals, inverse_ess, summary, ranks, excess, history)

    (first, log_first), steps = _opening(key, problem, start, detail), problem.steps
    last, (totals, inverse_ess, states, ranks, excess, history) = loops.scan(
        one_row, first, (steps, jnp.pad(steps.observed[:-1], (1, 0)), repeats)
    )
    return Pass(
        totals.log_likelihoods(size)[:, 0].at[0].add(log_first),
        inverse_ess,
        rows.with_start(rows.summary(key, first, 0, detail), states),
        ranks,
        last,
        first_fault(problem, totals, False),
        excess,
        history,
    )


def pooled_sizes(log_means: Any, inverse_ess: Any) -> Any:
    """At each row, the effective size of all the filters along the leading axis together."""
    xp = staging.namespace(log_means)
    alive = xp.isfinite(log_means)
    top = xp.where(alive, log_means, -xp.inf).max(0)[None]
    weights = xp.exp(xp.where(alive, log_means - xp.where(alive, top, 0), -xp.inf))
    squares = (weights**2 * xp.where(alive, inverse_ess, 0)).sum(0)
    return weights.sum(0) ** 2 / xp.where(squares > 0, squares, 1)


@functools.partial(run_once, static_argnums=1)
def pilot(target: Conditional, size: int, most: Array) -> Pilot:
    """One filter on each series, and up to `most` in all while some row has not been reached."""

    def of_series(problem: Problem) -> Pilot:
        def one_more(carry: tuple[Array, Pilot, Array]) -> tuple[Array, Pilot, Array]:
            count, before, log_totals = carry
            found = run(streams.fixed(3 + (count << _LABEL_BITS)), problem, Detail(size))
            logs = jnp.stack([log_totals, found.log_likelihoods])
            pooled = pooled_sizes(logs, jnp.stack([1 / before.pooled_sizes, found.inverse_ess]))
            excess = jnp.zeros(problem.num_steps) if found.rare is None else found.rare
            first = Pilot(found.sizes, excess > _TELLING, found.log_likelihoods.sum(), pooled)
            now = trees.select(count == 0, first, before._replace(pooled_sizes=pooled))
            return count + 1, now, jnp.logaddexp(*logs)

        def goes_on(carry: tuple[Array, Pilot, Array]) -> Array:
            return (carry[0] < most) & (carry[1].pooled_sizes < 2 * REACHED).any()

        ones = jnp.ones(problem.num_steps)
        blank = Pilot(ones, ones < 0, jnp.zeros(()), ones)
        return lax.while_loop(goes_on, one_more, (jnp.int32(0), blank, -jnp.inf * ones))[1]

    return target.each_series(of_series)


def _one_of(key: Array, offer: Callable[[Array], _Moved], count: Array) -> _Moved:
    """For each particle one of `count` offers, with their mean weight."""

    def again(index: Array, kept: _Moved) -> _Moved:
        moved, log_weights, alarms = offer(index)
        # The offers have the labels from zero up, and their samplers may split those keys.
        coins = jax.random.uniform(streams.branch(key, -1 - index), log_weights.shape)
        alarms = jax.tree.map(jnp.logical_or, kept[2], alarms)
        return *resampling.keep_one(kept[:2], (moved, log_weights), coins), alarms

    blank, logs, alarms = trees.zeros(jax.eval_shape(offer, count))
    moved, logs, alarms = lax.fori_loop(jnp.int32(0), count, again, (blank, logs - jnp.inf, alarms))
    return moved, logs - jnp.log(count), alarms


def _opening(
    key: Array, problem: Problem, start: Weighted | None, detail: Detail
) -> tuple[Weighted, Any]:
    """The first particles, and the log of their mean weight."""
    size = detail.particles
    if not (detail.boosts and rare.are_possible(problem)):
        return rows.opening(key, problem, start, size), 0.0
    own = streams.within_sweep(key, Use.ANCESTOR)
    if start is not None and start.boosted is not None:
        return start.resampled(own, size), 0.0
    if start is None and (drawn := rare.start(problem, own, size)):
        shares = jnp.full(size, jnp.log(1 - BOOSTED_SHARE)), jnp.full(size, jnp.log(BOOSTED_SHARE))
        zeros = jnp.zeros(size)
        parts, log_weights = _after(_Parts(*shares, zeros, zeros, zeros > 0), drawn[1])
        first, log_total, _ = _weighted(_Offer(drawn[0], parts), log_weights)
        return first, log_total - jnp.log(size)
    return rows.opening(key, problem, start, size).unboosted(), 0.0


def _parts(cloud: Weighted) -> _Parts:
    assert cloud.boosted is not None
    true, boosted = (1 - BOOSTED_SHARE) * cloud.weights, BOOSTED_SHARE * cloud.boosted.weights
    logs = (jnp.log(part / cloud.chances) for part in (true, boosted))
    return _Parts(*logs, cloud.boosted.marks, jnp.zeros_like(true), jnp.zeros(len(true), bool))  # type: ignore[call-arg]


def _after(parts: _Parts, boost: rare.Boost) -> tuple[_Parts, Array]:
    """The parts after these draws, and the log weight that the draws earn."""
    log_true = parts.log_true - jnp.log1p(boost.excess)
    both = jnp.logaddexp(log_true, parts.log_boosted)
    shares = log_true - both, parts.log_boosted - both
    return _Parts(*shares, parts.marks, boost.chance, boost.taken), both + boost.log_weight


def _weighted(moved: _Offer, log_weights: Array) -> tuple[Weighted, Any, Array | None]:
    """The particles, the log of their true total weight, and `Pass.rare`."""
    (states, parts), (weights, log_total) = moved, resampling.normalise(log_weights)
    if parts is None:
        return Weighted(states, weights), log_total, None
    log_weights -= log_total
    true, log_share = resampling.normalise(log_weights + parts.log_true)
    boosted, log_other = resampling.normalise(log_weights + parts.log_boosted)
    # Either filter may die alone, and the boosted one then begins again from the other.
    boosted = jnp.where(jnp.isfinite(log_other), boosted, true)
    chance = trees.weighted_sum(true, parts.chance)
    marks = jnp.where(parts.taken, 1, parts.marks * jnp.maximum(1 - chance / rare.RARE, 0))
    cloud = Weighted(states, true, Boosted(boosted, marks))
    log_total += jnp.where(jnp.isfinite(log_total), log_share - jnp.log(1 - BOOSTED_SHARE), 0)
    return cloud, log_total, (true * marks).sum() - _LIFT * chance


def _move(
    key: Array,
    problem: Problem,
    old: Cloud,
    parts: _Parts | None,
    stage: FirstStage,
    ancestors: Array,
    step: Step,
) -> _Moved:
    parents, earned = trees.take(trees.row(old.particles, 0), ancestors[0]), None
    if parts is not None and (drawn := rare.move(problem, key, parents, step)):
        moved, (parts, earned) = drawn[0], _after(parts, drawn[1])
    elif quick.serves(problem):
        moved, earned = quick.move(problem, key, parents, step)
    else:
        keys = streams.particle_keys(key, ancestors.shape[1], problem.generator())
        moved = jax.vmap(problem.propose, (0, 0, None))(keys, parents, step)
    log_weights, alarms = weigh(
        problem, old, stage, trees.stack(moved), ancestors, step, trees.stack(earned)
    )
    return _Offer(moved, parts), log_weights[0], alarms
