"""A blind filter that tries harder at hard rows.

At each row every particle draws some number of moves, keeps one by its weight, and takes their mean
weight. The likelihood stays unbiased so long as those numbers are fixed beforehand.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsmooth.binding.targets.problem import Problem, Step
from jaxsmooth.reading import quick
from jaxsmooth.running.filtering import rows
from jaxsmooth.running.filtering.cloud import Cloud, FirstStage, first_stage
from jaxsmooth.running.filtering.rows import Detail, Pass, Weighted
from jaxsmooth.running.filtering.weighing import Totals, first_fault, weigh
from jaxsmooth.toolbox import trees
from jaxsmooth.toolbox.randomness import resampling, streams
from jaxsmooth.toolbox.randomness.streams import Use
from jaxsmooth.toolbox.trees import Tree


def run(key: Array, problem: Problem, start: Tree, repeats: Array, detail: Detail) -> Pass:
    """A filter that dies goes on with even weights, to show what later rows need."""
    size = detail.particles

    def one_row(before: Weighted, given: tuple[Step, Array]) -> Any:
        step, count = given
        weights = before.weights[None]
        old = Cloud(trees.stack(before.states), jnp.arange(size)[None], jnp.log(weights), weights)
        stage, own = first_stage(problem, old, step), streams.within_sweep(key, Use.MOVE, step.time)
        uniform = streams.within_sweep(key, Use.RESAMPLE, step.time)
        uniforms = resampling.scheme_uniforms(uniform, size, "systematic")
        ancestors = resampling.draw(uniforms, stage.weights)

        def offer(index: Array) -> tuple[Tree, Array, Totals]:
            return _move(streams.branch(own, index), problem, old, stage, ancestors, step)

        def again(index: Array, kept: tuple[Tree, Array, Totals]) -> tuple[Tree, Array, Totals]:
            moved, log_weights, totals = offer(index)
            sums = jnp.logaddexp(kept[1], log_weights)
            coins = jax.random.uniform(streams.branch(own, index, 1), (size,))
            takes = (kept[1] == -jnp.inf) | (coins < jnp.exp(log_weights - sums))
            total = jnp.logaddexp(kept[2].weights, totals.weights)
            alarms = jax.tree.map(jnp.logical_or, kept[2].alarms, totals.alarms)
            totals = totals._replace(weights=total, alarms=alarms)
            return trees.select(takes, moved, kept[0]), sums, totals

        blank = trees.zeros(jax.eval_shape(offer, count))
        none = blank[0], blank[1] - jnp.inf, blank[2]._replace(weights=blank[2].weights - jnp.inf)
        states, log_weights, totals = lax.fori_loop(jnp.int32(0), count, again, none)
        alive = jnp.isfinite(totals.weights[0])
        after = Weighted(states, jnp.where(alive, resampling.normalise(log_weights)[0], 1 / size))
        totals = totals._replace(weights=totals.weights - jnp.log(count))
        crowding = jnp.where(alive, (after.weights**2).sum(), 1)
        summary = rows.summary(key, after, step.time, detail)
        return after, (totals, crowding, summary, rows.ranks(key, problem, before, step, detail))

    first = rows.opening(key, problem, start, size)
    last, (totals, crowding, states, ranks) = lax.scan(one_row, first, (problem.steps, repeats))
    looked_ahead = 0 if totals.first_stage is None else totals.first_stage
    return Pass(
        (totals.weights - jnp.log(size) + looked_ahead)[:, 0],
        crowding,
        rows.with_start(rows.summary(key, first, 0, detail), states),
        ranks,
        rows.ending(key, last),
        first_fault(problem, totals, False),
    )


def _move(
    key: Array, problem: Problem, old: Cloud, stage: FirstStage, ancestors: Array, step: Step
) -> tuple[Tree, Array, Totals]:
    """New states, and their log weights before normalising."""
    parents, earned = trees.take(trees.row(old.particles, 0), ancestors[0]), None
    if quick.serves(problem):
        moved, earned = quick.move(problem, key, parents, step)
        earned = earned[None]
    else:
        keys = streams.particle_keys(key, ancestors.shape[1], problem.generator())
        moved = jax.vmap(problem.propose, (0, 0, None))(keys, parents, step)
    new, totals = weigh(problem, old, stage, trees.stack(moved), ancestors, step, earned)
    total = totals.weights[0]
    return moved, jnp.where(total == -jnp.inf, total, new.log_weights[0] + total), totals
