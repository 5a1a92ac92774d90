"""Finding a guide, and the evidence on whether it lies.

A guide in the wrong mode gives small error bars around a wrong answer. So modes are sought from
many starts, and the guide's likelihood is held against that of bootstrap filters. The random stream
is fixed, so the guide is a function of the problem alone.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsmooth.binding.targets.problem import Conditional, Problem, Target
from jaxsmooth.reading import fidelity, form, rare
from jaxsmooth.reading.costs import guided_seconds
from jaxsmooth.running.filtering import repeating
from jaxsmooth.running.filtering.repeating import PILOT_PARTICLES
from jaxsmooth.running.guiding import filter, mode, trials
from jaxsmooth.running.guiding.guide import Doubt, Guide, blind, without_steering
from jaxsmooth.running.guiding.mending import mended
from jaxsmooth.running.guiding.trials import DEFENCES, PARTICLES, PILOTS, STARTS, Trial
from jaxsmooth.running.guiding.verdict import ByRow, Evidence, Outcome, judged
from jaxsmooth.toolbox import trees
from jaxsmooth.toolbox.backend.compiling import (
    BRIEF_SECONDS,
    compile_ahead,
    of_small_arrays,
    run_once,
)
from jaxsmooth.toolbox.backend.programs import Jitted
from jaxsmooth.toolbox.randomness import streams

# Pilots and starts are cut to these least numbers to keep within the budget.
_FEWEST_PILOTS, _FEWEST_STARTS, _SECONDS = 2, 5, 4.0
# One start costs about as much as this many filters.
_START_COST = 4
# A refit is to so many states of the guide's own filter.
_CLOUD = 64
# Weights this even leave nothing to gain. A refit must cut the unevenness to this share.
_EVEN, _BETTER = 0.02, 0.9


def find_guide(
    target: Conditional,
    refit: bool = True,
    mends: Callable[[Guide], bool] | None = None,
    often: bool = False,
) -> Guide:
    """The guide of each series of a target. Following it to other parameters undoes a `refit`.

    If `mends` says so of it, troubled rows get a defence of their own, for these parameters only.
    A caller who searches `often` repays optimising even a brief search.
    """
    (search, schedule), bare = _sized(target, refit, often), target.with_guide(None)
    guide, evidence = search(bare, schedule, *_afresh(bare))
    if guide.rest.tilts:  # The libraries' rejection loops take long to optimise, and run briefly.
        evidence = evidence._replace(faithful=each_is_faithful(bare))
        if rare.are_possible(bare.one_series()):
            evidence = evidence._replace(rare=repeating.pilot.optimised(bare, PILOT_PARTICLES))
    evidence = trees.on_host(evidence)
    verdict = judged(evidence, schedule, target.num_steps, guide.rest.tilts)

    def again(schedule: Trial, turn: int, wariness: np.ndarray, number: int) -> Evidence:
        wary = trees.on_host(guide)._replace(wariness=wariness.astype(trees.real_dtype()))
        return trees.on_host(search(bare, schedule, wary, np.int32(turn), np.int32(number))[1])

    if mends and mends(guide._replace(**verdict)):
        verdict = mended(again, schedule, evidence, verdict, guide.rest.tilts) or verdict
    return guide._replace(**trees.to_device(verdict))


@Jitted
def climb_once(target: Conditional) -> Guide:
    """With no pilots. Whether the samplers were read rightly is tested, since that could bias."""

    def of_series(problem: Problem) -> Guide:
        guide = mode.from_no_noise(problem)
        doubt = jnp.where(guide.is_finite, Doubt.NONE, Doubt.NO_MODE)
        doubt = jnp.where(fidelity.is_faithful(problem), doubt, Doubt.UNFAITHFUL)
        defence, unevenness = jnp.array([DEFENCES[1], 1.0])
        return guide._replace(defence=defence, unevenness=unevenness, doubt=doubt.astype(jnp.int32))

    return target.each_series(of_series)


def compile_search(target: Conditional, often: bool) -> None:
    (search, schedule), bare = _sized(target, True, often), target.with_guide(None)
    compile_ahead(search, bare, schedule, *_afresh(bare))


def blank_guide(target: Conditional) -> Guide:
    """Zeros, in the shapes that a search gives."""
    shapes = without_steering.optimised.eval_shape(target.with_guide(None))
    return jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes)


def _afresh(target: Conditional) -> tuple[Guide, Any, Any]:
    """The arguments of a first round. Only the shapes of its guide count."""
    wariness = np.zeros((*target.series_shape, target.num_steps + 1), trees.real_dtype())
    return blank_guide(target)._replace(wariness=wariness), np.int32(0), np.int32(0)


def _sized(target: Conditional, refit: bool, often: bool) -> tuple[Any, Trial]:
    """The program of a search, and its trials."""
    seconds = target.num_series * target.num_steps * PARTICLES * guided_seconds(target.one_series())
    seconds *= _START_COST * len(STARTS) + len(DEFENCES) * PILOTS
    starts = int(np.clip(_SECONDS / seconds * len(STARTS), _FEWEST_STARTS, len(STARTS)))
    pilots = int(np.clip(_SECONDS / seconds * PILOTS, _FEWEST_PILOTS, PILOTS))
    search = _search_each
    if often or seconds >= BRIEF_SECONDS:
        search = search.optimised
        search = search if form.tilts(target.one_series()) else of_small_arrays(search, fused=False)
    return search, trials.schedule(target.num_steps, starts, refit, pilots)


def search_bytes(target: Target) -> int:
    """A bound on the memory of a search: a filter's history, the modes, and copies of the guide."""
    state, _, noise = form.sizes(target.one_series())
    paths, guide = (PARTICLES + len(STARTS)) * (state + noise + 1), (state + noise + 2) ** 2
    entries = target.num_steps * (3 * paths + (8 + target.num_series) * guide)
    return entries * trees.real_dtype().itemsize


@run_once
def _search_each(
    target: Conditional, schedule: Trial, given: Guide, turn: Array, number: Array
) -> tuple[Guide, Evidence]:
    """The trials from `turn` on. In any round but `number` 0 they test the `given` guide."""
    return target.each_series(lambda one, own: _search(one, schedule, own, turn, number), given)


@run_once
def each_is_faithful(target: Conditional) -> Array:
    return target.each_series(fidelity.is_faithful)


class _Records(NamedTuple):
    """The first two have a row for each trial, and the others for each start."""

    outcomes: Outcome
    roughness: Array
    modes: mode.Path
    log_scales: Array


class _Search(NamedTuple):
    """The search before the trial whose `turn` it is.

    Attributes:
        best: the guide at the heaviest mode, or its evenest refit; `unevenness` is that one's.
        candidate: the guide that the next filter runs under, unless it is a start.
        positive: which entries of the state are taken on the log scale.
    """

    turn: Array
    best: Guide
    unevenness: Array
    candidate: Guide
    records: _Records
    positive: Array


def _search(
    problem: Problem, schedule: Trial, given: Guide, turn: Array, number: Array
) -> tuple[Guide, Evidence]:
    """Every trial is a filter and then a climb, perhaps of no step, so both compile only once."""
    unguided, last = blind(problem), (schedule.role != trials.UNUSED).sum()
    fresh, first_pilot = number == 0, (schedule.role < trials.PILOT).sum(dtype=jnp.int32)

    def attempt(now: _Search) -> _Search:
        trial = trees.row(schedule, now.turn)
        starts = trial.role == trials.START
        refits = ~starts & (trial.role < trials.PILOT)
        guide = trees.select(starts, unguided, now.candidate)._replace(defence=trial.defence)
        key = streams.branch(streams.fixed(2), now.turn + number * len(schedule.role))
        wary = guide._replace(wariness=given.wariness)
        found = filter.run(key, problem, wary, PARTICLES, 1, trial.temper, trial.spread)

        # What the first filter finds always positive is taken to be nearer normal on the log scale.
        states = jnp.concatenate([found.first.x[None], found.states[:, 0]])
        whole = unguided.rest.tilts & (states % 1 == 0).all((0, 1))
        positive = (states >= 0).all((0, 1)) * (1.0 + whole)
        positive = jnp.where(fresh & (now.turn == 0), positive, now.positive)
        # A start climbs to a mode from one of its paths. A refit takes one step, over its cloud.
        again = (trial.role == trials.REFIT) & (found.unevenness > _EVEN)
        start = _start_from(found, now.best, trial.furthest > 0)
        path = trees.select(starts, start, mode.path_of(now.best))
        cloud = mode.Cloud(found.states[:, 0, :: PARTICLES // _CLOUD], again * jnp.int32(_CLOUD))
        iterations = jnp.where(starts, mode.MOST_ITERATIONS, again)
        top = mode.climb(problem, guide, path, positive, iterations, cloud)

        log_mass = jnp.where(starts & top.is_finite, top.log_scale, -jnp.inf)
        evener = refits & (found.unevenness < _BETTER * now.unevenness)
        best = trees.select(fresh & (log_mass > now.records.outcomes.log_mass.max()), top, now.best)
        best = trees.select(evener, guide, best)
        outcome = Outcome(found.log_weight, found.unevenness, found.resamplings, log_mass)
        records = jax.tree.map(
            lambda rows, new: rows.at[now.turn].set(new.astype(rows.dtype), mode="drop"),
            now.records,
            _Records(outcome, found.roughness, mode.path_of(top), top.log_scales),
        )
        index = jnp.where(refits & ~again, first_pilot, now.turn + 1)
        unevenness = jnp.where(evener, found.unevenness, now.unevenness)
        return _Search(index, best, unevenness, trees.select(again, top, best), records, positive)

    none = jnp.full(len(schedule.role), -jnp.inf, trees.real_dtype())
    guide = trees.select(fresh, unguided, given._replace(wariness=None))
    records = _Records(
        Outcome(*[none] * 4),
        trees.zeros(given.wariness, len(none)),
        *trees.zeros((mode.path_of(unguided), given.wariness), len(STARTS)),
    )
    before = _Search(turn, guide, -none[0], guide, records, guide.rest.on_log_scale[0])
    _, best, _, _, records, _ = lax.while_loop(lambda now: now.turn < last, attempt, before)
    by_noise, by_state = jax.vmap(mode.squared_distances, (None, 0))(best, records.modes)
    gains = records.log_scales - best.log_scales[None]
    by_row = ByRow(records.roughness, by_noise + by_state, gains)
    faithful = None if unguided.rest.tilts else fidelity.is_faithful(problem)
    return best, Evidence(records.outcomes, by_noise.sum(1), best.log_scale, faithful, by_row)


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
