"""Finding a guide, and the evidence on whether it lies.

A guide in the wrong mode gives small error bars around a wrong answer. So modes are sought from
many starts, and the guide's likelihood is held against that of bootstrap filters. The random stream
is fixed, so the guide is a function of the problem alone.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsmooth.backend.compiling import run_once
from jaxsmooth.core.problem import Problem
from jaxsmooth.guiding import filter, form, mode
from jaxsmooth.guiding.guide import Guide, blind
from jaxsmooth.guiding.verdict import (
    DEFENCES,
    PILOT_PARTICLES,
    STARTS,
    Evidence,
    defences_for,
    judged,
)
from jaxsmooth.helpers import trees
from jaxsmooth.intake.costs import particle_seconds
from jaxsmooth.randomness import streams

# Filters at each defence, and starts, are cut to these least numbers to keep within the budget.
_PILOTS, _FEWEST_PILOTS, _FEWEST_STARTS, _SECONDS = 6, 2, 5, 4.0
# A search this brief is not worth optimising, though it then takes ten times as long.
_BRIEF_SECONDS = 0.1
# One start costs about as much as this many filters.
_START_COST = 4


def find_guide(target: Any) -> Guide:
    """The guide of each series of a target."""
    series = target.one_series()
    seconds = target.num_series * series.num_steps * PILOT_PARTICLES * particle_seconds(series)
    share = _SECONDS / seconds / (_START_COST * len(STARTS) + len(DEFENCES) * _PILOTS)
    starts = np.clip(share * len(STARTS), _FEWEST_STARTS, len(STARTS))
    pilots = np.clip(share * _PILOTS, _FEWEST_PILOTS, _PILOTS)
    search = _search_each if _SECONDS / share < _BRIEF_SECONDS else _search_each.optimised
    guide, evidence = search(target.with_guide(None), np.int32(starts), np.int32(pilots))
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
def _search_each(target: Any, starts: Array, pilots: Array) -> tuple[Guide, Evidence]:
    return target.each_series(lambda problem: _search(problem, starts, pilots))


def _search(problem: Problem, starts: Array, pilots: Array) -> tuple[Guide, Evidence]:
    """One loop runs the starts and then the pilots, so that the filter is compiled only once."""
    unguided, rows = blind(problem), len(STARTS) + len(DEFENCES) * _PILOTS
    defences = np.tile(defences_for(problem.num_steps), _PILOTS)
    plan = np.concatenate(
        [np.c_[STARTS, np.zeros(len(STARTS))], np.c_[np.ones((len(defences), 3)), defences]]
    )

    def trial(index: Array, carry: Any) -> Any:
        best, trials, modes, positive = carry
        seeking, key = index < starts, streams.branch(streams.fixed(2), index)
        row = jnp.where(seeking, index, index - starts + len(STARTS))
        temper, spread, furthest, defence = jnp.asarray(plan)[row]
        guide = trees.select(seeking, unguided, best)._replace(defence=defence)
        found = filter.run(key, problem, guide, PILOT_PARTICLES, 1, temper, spread)

        path = _start_from(found, best, furthest > 0)
        # What the first filter finds always positive is taken to be nearer normal on the log scale.
        positive = jnp.where(
            index == 0, (found.states >= 0).all((0, 1, 2)) & (found.first.x >= 0).all(0), positive
        )
        top = mode.climb(
            problem, unguided, path, positive.astype(float), seeking * mode.MOST_ITERATIONS
        )
        log_mass = jnp.where(seeking & top.is_finite, top.log_scale, -jnp.inf)

        best = trees.select(log_mass > trials[:, 3].max(), top, best)
        outcome = jnp.stack([found.log_weight, found.unevenness, found.resamplings, log_mass])
        modes = jax.tree.map(
            lambda rows, new: rows.at[row].set(new, mode="drop"), modes, mode.path_of(top)
        )
        return best, trials.at[row].set(outcome), modes, positive

    empty = jnp.full((rows, 4), -jnp.inf, trees.real_dtype())
    carry = (
        unguided,
        empty,
        trees.zeros(mode.path_of(unguided), len(STARTS)),
        jnp.zeros(len(unguided.first.state), bool),
    )
    best, trials, modes, _ = lax.fori_loop(
        jnp.int32(0), starts + len(DEFENCES) * pilots, trial, carry
    )
    distances = jax.vmap(mode.squared_distance, (None, 0))(best, modes)
    return best, Evidence(trials, distances, best.log_scale, form.keys_used(problem))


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
