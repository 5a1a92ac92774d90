"""Finding a guide, and the evidence on whether it lies.

A guide in the wrong mode gives small error bars around a wrong answer. So modes are sought from
many starts, and the guide's likelihood is held against that of bootstrap filters. The random stream
is fixed, so the guide is a function of the problem alone.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsmooth.binding.targets.problem import Problem
from jaxsmooth.reading import form
from jaxsmooth.reading.costs import particle_seconds
from jaxsmooth.running.guiding import filter, mode
from jaxsmooth.running.guiding.guide import Guide, blind
from jaxsmooth.running.guiding.verdict import (
    DEFENCES,
    PILOT_PARTICLES,
    STARTS,
    Evidence,
    defences_for,
    judged,
)
from jaxsmooth.toolbox import trees
from jaxsmooth.toolbox.backend.compiling import BRIEF_SECONDS, run_once
from jaxsmooth.toolbox.randomness import streams

# Filters at each defence, and starts, are cut to these least numbers to keep within the budget.
_PILOTS, _FEWEST_PILOTS, _FEWEST_STARTS, _SECONDS = 6, 2, 5, 4.0

# One start costs about as much as this many filters.
_START_COST = 4
# The guide is fitted again this many times, each to so many states of its own filter.
_REFITS, _CLOUD = 2, 64
# Weights this even leave nothing to gain. A refit must cut the unevenness to this share.
_EVEN, _BETTER = 0.02, 0.9


def find_guide(target: Any, refit: bool = True) -> Guide:
    """The guide of each series of a target. Following it to other parameters undoes a `refit`."""
    series = target.one_series()
    seconds = target.num_series * series.num_steps * PILOT_PARTICLES * particle_seconds(series)
    share = _SECONDS / seconds / (_START_COST * len(STARTS) + len(DEFENCES) * _PILOTS)
    starts = np.clip(share * len(STARTS), _FEWEST_STARTS, len(STARTS))
    pilots = np.clip(share * _PILOTS, _FEWEST_PILOTS, _PILOTS)
    search = _search_each if _SECONDS / share < BRIEF_SECONDS else _search_each.optimised
    guide, evidence = search(
        target.with_guide(None), np.array([starts, refit * (_REFITS + 1), pilots], np.int32)
    )
    return guide._replace(
        **trees.to_device(judged(trees.on_host(evidence), series.num_steps, int(pilots)))
    )


def search_bytes(target: Any) -> int:
    """A bound on the memory of a search: a filter's history, the modes, and copies of the guide."""
    state, _, noise = form.sizes(target.one_series())
    paths, guide = (PILOT_PARTICLES + len(STARTS)) * (state + noise + 1), (state + noise + 2) ** 2
    return (
        trees.real_dtype().itemsize
        * target.num_steps
        * (3 * paths + (8 + target.num_series) * guide)
    )


@jax.jit
def follow_guide(target: Any) -> Guide:
    """The target's guide, made for other parameters, moved to the nearest mode and not tested."""
    return target.each_series(lambda problem: mode.follow(problem.with_guide(None), problem.guide))


@run_once
def _search_each(target: Any, counts: Array) -> tuple[Guide, Evidence]:
    return target.each_series(lambda problem: _search(problem, counts))


class _Search(NamedTuple):
    """The best guide so far, its latest refit, and what the trials have shown."""

    best: Guide
    refit: Guide
    unevenness: Array
    trials: Array
    modes: mode.Path
    positive: Array


def _search(problem: Problem, counts: Array) -> tuple[Guide, Evidence]:
    """One loop runs the starts, the refits and the pilots, so that its parts compile only once."""
    unguided, rows = blind(problem), len(STARTS) + len(DEFENCES) * _PILOTS
    defences = np.append(np.tile(defences_for(problem.num_steps), _PILOTS), 0)
    plan = np.concatenate(
        [np.c_[STARTS, np.zeros(len(STARTS))], np.c_[np.ones((len(defences), 3)), defences]]
    )
    starts, refits, pilots = counts

    def trial(index: Array, now: _Search) -> _Search:
        seeking, pilot = index < starts, index - starts - refits
        refitting = ~seeking & (pilot < 0)
        # The plan's last row is that of the refits, which leave no evidence.
        row = jnp.where(seeking, index, jnp.where(refitting, rows, len(STARTS) + pilot))
        temper, spread, furthest, defence = jnp.asarray(plan)[row]
        guide = trees.select(refitting & (index > starts), now.refit, now.best)
        guide = trees.select(seeking, unguided, guide)._replace(defence=defence)
        key = streams.branch(streams.fixed(2), index)
        found = filter.run(key, problem, guide, PILOT_PARTICLES, 1, temper, spread)

        # What the first filter finds always positive is taken to be nearer normal on the log scale.
        positive = (found.states >= 0).all((0, 1, 2)) & (found.first.x >= 0).all(0)
        positive = jnp.where(index == 0, positive, now.positive)
        path = trees.select(
            seeking, _start_from(found, now.best, furthest > 0), mode.path_of(now.best)
        )
        again = refitting & (pilot < -1) & (found.unevenness > _EVEN)
        cloud = mode.Cloud(
            found.states[:, 0, :: PILOT_PARTICLES // _CLOUD], again * jnp.int32(_CLOUD)
        )
        iterations = jnp.where(seeking, mode.MOST_ITERATIONS, again)
        top = mode.climb(problem, guide, path, positive.astype(float), iterations, cloud)
        log_mass = jnp.where(seeking & top.is_finite, top.log_scale, -jnp.inf)

        evener = refitting & (found.unevenness < _BETTER * now.unevenness)
        best = trees.select(log_mass > now.trials[:, 3].max(), top, now.best)
        outcome = jnp.stack([found.log_weight, found.unevenness, found.resamplings, log_mass])
        trials, modes = jax.tree.map(
            lambda rows, new: rows.at[row].set(new, mode="drop"),
            (now.trials, now.modes),
            (outcome, mode.path_of(top)),
        )
        unevenness = jnp.where(evener, found.unevenness, now.unevenness)
        return _Search(trees.select(evener, guide, best), top, unevenness, trials, modes, positive)

    nothing = _Search(
        unguided,
        unguided,
        jnp.full((), jnp.inf, trees.real_dtype()),
        jnp.full((rows, 4), -jnp.inf, trees.real_dtype()),
        trees.zeros(mode.path_of(unguided), len(STARTS)),
        jnp.zeros(len(unguided.first.state), bool),
    )
    end = lax.fori_loop(jnp.int32(0), starts + refits + len(DEFENCES) * pilots, trial, nothing)
    distances = jax.vmap(mode.squared_distance, (None, 0))(end.best, end.modes)
    return end.best, Evidence(end.trials, distances, end.best.log_scale, form.is_faithful(problem))


def _start_from(found: filter.Filtered, best: Guide, furthest: Array) -> mode.Path:
    centre = mode.path_of(best).states
    states, first, noise = filter.lineages(
        found, jnp.arange(PILOT_PARTICLES, dtype=jnp.int32), len(centre) - 1
    )
    squares = jnp.where((found.weights > 0)[:, None], ((states - centre[:, None]) ** 2).sum(0), 0)
    # Each entry of the state counts alike, whatever its units.
    distances = jnp.nan_to_num(squares / squares.sum(0, keepdims=True)).sum(1)
    line = jnp.where(furthest, distances, found.weights).argmax()
    return mode.Path(states[:, line], first[line], noise[:, line])
