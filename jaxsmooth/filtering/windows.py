"""Filtering with a guide, which has seen the later rows and must not pass them on.

One guided filter runs through all the rows. For row `t`, its particles of `lag` rows before are run
on again under a guide that is expanded afresh with no data after `t`. The weights are exact at any
lag, and even if the model forgets within it.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsmooth.guides import laplace, twisted_filter
from jaxsmooth.guides.guide import Guide
from jaxsmooth.model.problem import Problem, Step
from jaxsmooth.model.status import Status, fault_if
from jaxsmooth.smc import rows
from jaxsmooth.smc.rows import Detail, Pass, Weighted
from jaxsmooth.toolbox import streams, trees
from jaxsmooth.toolbox.backend import loops
from jaxsmooth.toolbox.backend.keys import from_words, to_words
from jaxsmooth.toolbox.trees import Tree
from jaxsmooth.tracing import form


def whole(key: Array, problem: Problem, start: Tree, size: int, stride: int) -> Pass:
    """Only the last states, and the likelihood of all the rows less the guide's scale."""
    found = _through(key, problem, start, size, stride)
    last = Weighted(form.as_state(problem, found.last), found.weights)
    log_weight = found.log_weight - (start is not None) * problem.guide.first.log_noise_ratio
    inverse_ess = (1 + found.scaled_variance) / size
    end = rows.ending(key, problem.with_guide(None), last)
    return Pass(log_weight[None], inverse_ess[None], None, None, end, found.fault)


def by_row(words: Array, problem: Problem, starts: Tree, detail: Detail, lag: int) -> Pass:
    """Several filters along a leading axis, which share the work on each row's guide."""
    size, guide, bare = detail.particles, problem.guide, problem.with_guide(None)
    fresh, scales = starts is None, guide.log_scales[1:]

    def begin(given: tuple[Array, Tree]) -> Any:
        key = from_words(given[0])
        first = rows.opening(key, bare, given[1], size)
        if lag < problem.num_steps:
            found = _through(key, problem, given[1], size, 1)
            states = jnp.concatenate([found.first.x[None], found.states[:, 0]])
            base = states, _log_weights(found), jnp.cumsum(found.log_totals)
        else:  # Every window begins at the start.
            states = jax.vmap(form.as_vector)(first.states)
            base = states[None], jnp.log(first.weights)[None], jnp.zeros(1)
        return base, first, rows.summary(key, first, 0, detail)

    def one_row(before: Weighted, step: Step) -> Any:
        skipped = jnp.maximum(step.time - lag, 0)
        length, goes_on = step.time - skipped, (skipped > 0) | (not fresh)
        short, own = _window(problem, skipped, step.time, lag)
        # Each is relative to the whole guide's, so that large terms cancel before they round.
        gaps = own.log_scales[1:] - lax.dynamic_slice_in_dim(scales, skipped, lag)
        offset = jnp.where(jnp.arange(lag) < length, gaps, 0).sum()
        offset += jnp.where(goes_on, 0, own.first.log_noise_ratio - guide.first.log_noise_ratio)

        def of_filter(given: Any) -> Any:
            key, (x, log_weights, so_far), earlier = from_words(given[0]), given[1], given[2]
            opening = twisted_filter.Start(x, log_weights + jnp.log(size), goes_on)
            found = twisted_filter.run(streams.branch(key, 1), short, own, size, 1, start=opening)
            states = form.as_state(bare, found.states[length - 1, 0])
            after = Weighted(states, jnp.exp(_log_weights(found)[length]))
            prefix = jnp.cumsum(found.log_totals)[length] + jnp.where(goes_on, so_far, 0) + offset
            inverse_ess = (after.weights**2).sum() + jnp.cumsum(found.excess)[length - 1] / size
            summary = rows.summary(key, after, step.time, detail)
            return after, (
                prefix,
                inverse_ess,
                summary,
                rows.ranks(key, bare, earlier, step, detail),
            )

        return loops.each(of_filter, (words, trees.row(bases, (slice(None), skipped)), before))

    bases, firsts, summaries = loops.each(begin, (words, starts))
    last, found = lax.scan(one_row, firsts, problem.steps)
    prefixes, inverse_ess, states, ranks = trees.swap_leading(found)
    opening = jnp.broadcast_to(-(fresh * guide.first.log_noise_ratio), (len(words), 1))
    return Pass(
        jnp.diff(prefixes, prepend=opening) + scales[None],
        inverse_ess,
        jax.vmap(rows.with_start)(summaries, states),
        ranks,
        loops.each(lambda given: rows.ending(from_words(given[0]), bare, given[1]), (words, last)),
        fault_if(~jnp.isfinite(prefixes).all(1), Status.IMPOSSIBLE_OBSERVATION),
    )


def keys_of(key: Array, indices: Array) -> Array:
    return jax.vmap(lambda index: to_words(streams.branch(key, index)))(indices)


def _through(
    key: Array, problem: Problem, start: Tree, size: int, stride: int
) -> twisted_filter.FilterRun:
    opening = None
    if start is not None:
        states = jax.vmap(form.as_vector)(rows.opening(key, problem, start, size).states)
        opening = twisted_filter.Start(states, jnp.zeros(size), True)
    return twisted_filter.run(
        streams.branch(key, 0), problem, problem.guide, size, stride, start=opening
    )


def _window(problem: Problem, skipped: Array, time: Array, lag: int) -> tuple[Problem, Guide]:
    """The `lag` rows after those `skipped`, missing after `time`, and one backward pass on them."""

    def cut(tree: Tree, length: int = lag) -> Tree:
        return jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, skipped, length), tree)

    steps, guide, path = cut(problem.steps), problem.guide, laplace.path_of(problem.guide)
    steps = steps._replace(observed=steps.observed & (steps.time <= time))
    short = problem.with_steps(steps).with_guide(None)
    path = laplace.Path(cut(path.states, lag + 1), path.first_noise, cut(path.noise))
    guide = guide._replace(defensive_floors=cut(guide.defensive_floors, lag + 1))
    return short, laplace.expand(short, guide, path, guide.rest.on_log_scale[0], None)[0]


def _log_weights(found: twisted_filter.FilterRun) -> Array:
    """Normalised, at times `0..T` of a filter whose stride is 1."""
    first = found.first.log_weight - jnp.log(len(found.weights))
    return jnp.concatenate([first[None], found.log_weights[:, 0]]) - found.log_totals[:, None]
