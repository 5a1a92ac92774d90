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

from jaxsmooth.binding.targets.problem import Conditional, Problem, Target
from jaxsmooth.reading import fidelity, form
from jaxsmooth.reading.costs import guided_seconds
from jaxsmooth.running.guiding import filter, mode, trials
from jaxsmooth.running.guiding.guide import Guide, blind
from jaxsmooth.running.guiding.trials import DEFENCES, PARTICLES, PILOTS, STARTS, Trial
from jaxsmooth.running.guiding.verdict import Evidence, Outcome, judged
from jaxsmooth.toolbox import trees
from jaxsmooth.toolbox.backend.compiling import BRIEF_SECONDS, compile_ahead, run_once
from jaxsmooth.toolbox.randomness import streams

# Pilots and starts are cut to these least numbers to keep within the budget.
_FEWEST_PILOTS, _FEWEST_STARTS, _SECONDS = 2, 5, 4.0
# One start costs about as much as this many filters.
_START_COST = 4
# A refit is to so many states of the guide's own filter.
_CLOUD = 64
# Weights this even leave nothing to gain. A refit must cut the unevenness to this share.
_EVEN, _BETTER = 0.02, 0.9


def find_guide(target: Conditional, refit: bool = True) -> Guide:
    """The guide of each series of a target. Following it to other parameters undoes a `refit`."""
    search, schedule = _sized(target, refit)
    guide, evidence = search(target.with_guide(None), schedule)
    if guide.rest.tilts:  # The libraries' rejection loops take long to optimise, and run briefly.
        evidence = evidence._replace(faithful=each_is_faithful(target.with_guide(None)))
    verdict = judged(trees.on_host(evidence), schedule, target.num_steps, guide.rest.tilts)
    return guide._replace(**trees.to_device(verdict))


def compile_search(target: Conditional) -> None:
    search, schedule = _sized(target, True)
    compile_ahead(search, target.with_guide(None), schedule)


def _sized(target: Conditional, refit: bool) -> tuple[Any, Trial]:
    """The program of a search, and its trials."""
    seconds = target.num_series * target.num_steps * PARTICLES * guided_seconds(target.one_series())
    seconds *= _START_COST * len(STARTS) + len(DEFENCES) * PILOTS
    starts = int(np.clip(_SECONDS / seconds * len(STARTS), _FEWEST_STARTS, len(STARTS)))
    pilots = int(np.clip(_SECONDS / seconds * PILOTS, _FEWEST_PILOTS, PILOTS))
    search = _search_each if seconds < BRIEF_SECONDS else _search_each.optimised
    return search, trials.schedule(target.num_steps, starts, refit, pilots)


def search_bytes(target: Target) -> int:
    """A bound on the memory of a search: a filter's history, the modes, and copies of the guide."""
    state, _, noise = form.sizes(target.one_series())
    paths, guide = (PARTICLES + len(STARTS)) * (state + noise + 1), (state + noise + 2) ** 2
    entries = target.num_steps * (3 * paths + (8 + target.num_series) * guide)
    return entries * trees.real_dtype().itemsize


@jax.jit
def follow_guide(target: Conditional) -> Guide:
    """The target's guide, made for other parameters, moved to the nearest mode and not tested."""
    return target.each_series(mode.follow)


@run_once
def _search_each(target: Conditional, schedule: Trial) -> tuple[Guide, Evidence]:
    return target.each_series(lambda problem: _search(problem, schedule))


@run_once
def each_is_faithful(target: Conditional) -> Array:
    return target.each_series(fidelity.is_faithful)


class _Search(NamedTuple):
    """The search before the trial whose `turn` it is.

    Attributes:
        best: the guide at the heaviest mode, or its evenest refit; `unevenness` is that one's.
        candidate: the guide that the next filter runs under, unless it is a start.
        outcomes: one for each trial.
        modes: one for each start.
        positive: which entries of the state are taken on the log scale.
    """

    turn: Array
    best: Guide
    unevenness: Array
    candidate: Guide
    outcomes: Outcome
    modes: mode.Path
    positive: Array


def _search(problem: Problem, schedule: Trial) -> tuple[Guide, Evidence]:
    """Every trial is a filter and then a climb, perhaps of no step, so both compile only once."""
    unguided, last = blind(problem), (schedule.role != trials.UNUSED).sum()
    first_pilot = (schedule.role < trials.PILOT).sum(dtype=jnp.int32)

    def attempt(now: _Search) -> _Search:
        trial = trees.row(schedule, now.turn)
        starts = trial.role == trials.START
        refits = ~starts & (trial.role < trials.PILOT)
        guide = trees.select(starts, unguided, now.candidate)._replace(defence=trial.defence)
        key = streams.branch(streams.fixed(2), now.turn)
        found = filter.run(key, problem, guide, PARTICLES, 1, trial.temper, trial.spread)

        # What the first filter finds always positive is taken to be nearer normal on the log scale.
        states = jnp.concatenate([found.first.x[None], found.states[:, 0]])
        whole = unguided.rest.tilts & (states % 1 == 0).all((0, 1))
        positive = jnp.where(now.turn == 0, (states >= 0).all((0, 1)) * (1.0 + whole), now.positive)
        # A start climbs to a mode from one of its paths. A refit takes one step, over its cloud.
        again = (trial.role == trials.REFIT) & (found.unevenness > _EVEN)
        start = _start_from(found, now.best, trial.furthest > 0)
        path = trees.select(starts, start, mode.path_of(now.best))
        cloud = mode.Cloud(found.states[:, 0, :: PARTICLES // _CLOUD], again * jnp.int32(_CLOUD))
        iterations = jnp.where(starts, mode.MOST_ITERATIONS, again)
        top = mode.climb(problem, guide, path, positive, iterations, cloud)

        log_mass = jnp.where(starts & top.is_finite, top.log_scale, -jnp.inf)
        evener = refits & (found.unevenness < _BETTER * now.unevenness)
        best = trees.select(log_mass > now.outcomes.log_mass.max(), top, now.best)
        best = trees.select(evener, guide, best)
        outcomes, modes = jax.tree.map(
            lambda rows, new: rows.at[now.turn].set(new.astype(rows.dtype), mode="drop"),
            (now.outcomes, now.modes),
            (
                Outcome(found.log_weight, found.unevenness, found.resamplings, log_mass),
                mode.path_of(top),
            ),
        )
        index = jnp.where(refits & ~again, first_pilot, now.turn + 1)
        unevenness = jnp.where(evener, found.unevenness, now.unevenness)
        return _Search(
            index, best, unevenness, trees.select(again, top, best), outcomes, modes, positive
        )

    none = jnp.full(len(schedule.role), -jnp.inf, trees.real_dtype())
    modes = trees.zeros(mode.path_of(unguided), len(STARTS))
    positive = jnp.zeros(len(unguided.first.state))
    before = _Search(
        jnp.int32(0), unguided, -none[0], unguided, Outcome(*[none] * 4), modes, positive
    )
    end = lax.while_loop(lambda now: now.turn < last, attempt, before)
    distances = jax.vmap(mode.squared_distance, (None, 0))(end.best, end.modes)
    faithful = None if unguided.rest.tilts else fidelity.is_faithful(problem)
    return end.best, Evidence(end.outcomes, distances, end.best.log_scale, faithful)


def _start_from(found: filter.Filtered, best: Guide, furthest: Array) -> mode.Path:
    centre = mode.path_of(best).states
    states, first, noise = filter.lineages(
        found, jnp.arange(PARTICLES, dtype=jnp.int32), len(centre) - 1
    )
    squares = jnp.where((found.weights > 0)[:, None], ((states - centre[:, None]) ** 2).sum(0), 0)
    # Each entry of the state counts alike, whatever its units.
    distances = jnp.nan_to_num(squares / squares.sum(0, keepdims=True)).sum(1)
    line = jnp.where(furthest, distances, found.weights).argmax()
    # Where draws are tilted the filter keeps their values, and the climb starts from no tilt.
    first, noise = trees.zeros((first, noise)) if best.rest.tilts else (first, noise)
    return mode.Path(states[:, line], first[line], noise[:, line])
