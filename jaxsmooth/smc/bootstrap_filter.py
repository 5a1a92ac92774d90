"""A bootstrap filter (Gordon, Salmond and Smith, 1993) that tries harder where that is needed.

At each step every particle draws some number of moves, keeps one by its weight, and takes their
mean weight. The likelihood stays unbiased so long as those numbers are fixed beforehand.

Rare outcomes are drawn too often, and their small weights would lose them at the next resampling.
So that goes by a mixture of two filters' weights: the model's, and those that ignore the rarity.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsmooth.model.problem import Conditional, Problem, Step
from jaxsmooth.smc import resampling, rows
from jaxsmooth.smc.cloud import Cloud, FirstStage, first_stage
from jaxsmooth.smc.forward import Sweep
from jaxsmooth.smc.rows import BOOSTED_SHARE, Boosted, Detail, Pass, Weighted
from jaxsmooth.smc.weighing import Totals, first_fault, weigh
from jaxsmooth.toolbox import streams, trees
from jaxsmooth.toolbox.backend import loops
from jaxsmooth.toolbox.backend.compiling import run_once
from jaxsmooth.toolbox.streams import Use
from jaxsmooth.toolbox.trees import Tree
from jaxsmooth.tracing import quick, rare

PILOT_PARTICLES = 1024
# Rare outcomes count if they hold this share of the weight, and so many times their chance.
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


class Pilot(NamedTuple):
    """At each row: the effective sample size, and whether the data call for a rare outcome."""

    sizes: Array
    needs_rare: Array
    log_likelihood: Array


def run(
    key: Array, problem: Problem, start: Weighted | None, repeats: Array | None, detail: Detail
) -> Pass:
    """A filter that dies goes on with even weights, to show what later rows need."""
    size = detail.particles

    def one_row(before: Weighted, given: tuple[Step, Array | None]) -> Any:
        step, count = given
        weights = before.chances[None]
        old = Cloud(trees.stack(before.states), jnp.arange(size)[None], jnp.log(weights), weights)
        stage, own = first_stage(problem, old, step), streams.within_sweep(key, Use.MOVE, step.time)
        uniform = streams.within_sweep(key, Use.RESAMPLE, step.time)
        uniforms = resampling.scheme_uniforms(uniform, size, "systematic")
        ancestors = resampling.draw(uniforms, stage.weights)
        parts = before.boosted and trees.take(_parts(before), ancestors[0])

        def offer(index: Array) -> tuple[_Offer, Array, Totals]:
            return _move(streams.branch(own, index), problem, old, parts, stage, ancestors, step)

        def again(index: Array, kept: tuple[_Offer, Array, Totals]) -> tuple[_Offer, Array, Totals]:
            moved, log_weights, totals = offer(index)
            coins = jax.random.uniform(streams.branch(own, index, 1), (size,))
            total = jnp.logaddexp(kept[2].weights, totals.weights)
            alarms = jax.tree.map(jnp.logical_or, kept[2].alarms, totals.alarms)
            totals = totals._replace(weights=total, alarms=alarms)
            return *resampling.keep_one(kept[:2], (moved, log_weights), coins), totals

        if count is None:
            moved, log_weights, totals = offer(jnp.int32(0))
        else:
            blank, logs, totals = trees.zeros(jax.eval_shape(offer, count))
            none = blank, logs - jnp.inf, totals._replace(weights=totals.weights - jnp.inf)
            moved, log_weights, totals = lax.fori_loop(jnp.int32(0), count, again, none)
        after, log_share, excess = _weighted(moved, log_weights)
        total = totals.weights - (0 if count is None else jnp.log(count))
        totals = totals._replace(weights=jnp.where(jnp.isfinite(total), total + log_share, total))
        alive = jnp.isfinite(totals.weights[0])
        even = jnp.full(size, 1 / size)
        fresh = Weighted(after.states, even, after.boosted and Boosted(even, 0 * even))
        after = trees.select(alive, after, fresh)
        inverse_ess = jnp.where(alive, (after.weights**2).sum(), 1)
        summary = rows.summary(key, after, step.time, detail)
        ranks = rows.ranks(key, problem, before, step, detail)
        history = (old.particles, ancestors) if detail.traces else None
        return after, (totals, inverse_ess, summary, ranks, excess, history)

    first, log_first = _opening(key, problem, start, size)
    last, (totals, inverse_ess, states, ranks, excess, history) = loops.scan(
        one_row, first, (problem.steps, repeats)
    )
    looked_ahead = 0 if totals.first_stage is None else totals.first_stage
    return Pass(
        (totals.weights - jnp.log(size) + looked_ahead)[:, 0].at[0].add(log_first),
        inverse_ess,
        rows.with_start(rows.summary(key, first, 0, detail), states),
        ranks,
        last if detail.traces else rows.ending(key, problem, last),
        first_fault(problem, totals, False),
        excess,
        history,
    )


def sweep(key: Array, problem: Problem, size: int) -> Sweep:
    """A filter whose paths can be traced."""
    found = run(key, problem, None, None, Detail(size, traces=True))
    states, weights, _ = found.end
    last = trees.stack(Cloud(states, jnp.arange(size), jnp.log(weights), weights))
    return Sweep(found.history, last, found.log_likelihoods.sum()[None], found.fault)


@functools.partial(run_once, static_argnums=1)
def pilot(target: Conditional, size: int) -> Pilot:
    """One filter on each series, of a model that may have rare outcomes."""

    def of_series(problem: Problem) -> Pilot:
        found = run(streams.fixed(3), problem, None, None, Detail(size))
        sizes = jnp.where(jnp.isfinite(found.log_likelihoods), 1 / found.inverse_ess, jnp.nan)
        return Pilot(sizes, found.rare > _TELLING, found.log_likelihoods.sum())

    return target.each_series(of_series)


def _opening(
    key: Array, problem: Problem, start: Weighted | None, size: int
) -> tuple[Weighted, Any]:
    """And the log of their mean weight."""
    if not rare.are_possible(problem):
        return rows.opening(key, problem, start, size), 0.0
    own = streams.within_sweep(key, Use.ANCESTOR)
    if start is not None and start.boosted is not None:
        return start.resampled(own, size), 0.0
    if start is None and (drawn := rare.start(problem, own, size)):
        shares = jnp.full(size, jnp.log(1 - BOOSTED_SHARE)), jnp.full(size, jnp.log(BOOSTED_SHARE))
        zeros = jnp.zeros(size)
        parts, log_weights = _after(_Parts(*shares, zeros, zeros, zeros > 0), drawn[1])
        first, log_share, _ = _weighted(_Offer(drawn[0], parts), log_weights)
        return first, log_share + jax.nn.logsumexp(log_weights) - jnp.log(size)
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
    """The particles, the log of the true total over that of `log_weights`, and `Pass.rare`."""
    (states, parts), (weights, log_total) = moved, resampling.normalise(log_weights)
    if parts is None:
        return Weighted(states, weights), 0.0, None
    log_weights -= log_total
    true, log_share = resampling.normalise(log_weights + parts.log_true)
    boosted, log_other = resampling.normalise(log_weights + parts.log_boosted)
    # Either filter may die alone, and the boosted one then begins again from the other.
    boosted = jnp.where(jnp.isfinite(log_other), boosted, true)
    chance = trees.weighted_sum(true, parts.chance)
    marks = jnp.where(parts.taken, 1, parts.marks * jnp.maximum(1 - chance / rare.RARE, 0))
    cloud = Weighted(states, true, Boosted(boosted, marks))
    return cloud, log_share - jnp.log(1 - BOOSTED_SHARE), (true * marks).sum() - _LIFT * chance


def _move(
    key: Array,
    problem: Problem,
    old: Cloud,
    parts: _Parts | None,
    stage: FirstStage,
    ancestors: Array,
    step: Step,
) -> tuple[_Offer, Array, Totals]:
    """New states, and their log weights before normalising."""
    parents, earned = trees.take(trees.row(old.particles, 0), ancestors[0]), None
    if parts is not None and (drawn := rare.move(problem, key, parents, step)):
        moved, (parts, earned) = drawn[0], _after(parts, drawn[1])
    elif quick.serves(problem):
        moved, earned = quick.move(problem, key, parents, step)
    else:
        keys = streams.particle_keys(key, ancestors.shape[1], problem.generator())
        moved = jax.vmap(problem.propose, (0, 0, None))(keys, parents, step)
    new, totals = weigh(
        problem, old, stage, trees.stack(moved), ancestors, step, trees.stack(earned)
    )
    total = totals.weights[0]
    log_weights = jnp.where(total == -jnp.inf, total, new.log_weights[0] + total)
    return _Offer(moved, parts), log_weights, totals
