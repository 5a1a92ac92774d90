"""Finding a guide, and the evidence on whether it lies.

A guide in the wrong mode gives small error bars around a wrong answer. So modes are sought from
many starts, and the guide's likelihood is held against that of bootstrap filters. The random stream
is fixed, so the guide is a function of the problem alone.

The search has two steps: a filter, and Gauss-Newton steps to a mode. From Python each is a small
program.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsmooth.guides import laplace, local_defence, trials, twisted_filter
from jaxsmooth.guides.diagnostics import MILD, ByRow, Evidence, Judgement, Outcome, judged
from jaxsmooth.guides.guide import Diagnostic, Guide, Stage, bootstrap_guide, deviation
from jaxsmooth.guides.local_defence import Round
from jaxsmooth.guides.trials import DEFENSIVE_WEIGHTS, PARTICLES, PILOTS, STARTS, Trial
from jaxsmooth.model.problem import Conditional, Problem, Target
from jaxsmooth.smc import bootstrap_filter
from jaxsmooth.smc.bootstrap_filter import PILOT_PARTICLES
from jaxsmooth.toolbox import budgets, staging, streams, trees
from jaxsmooth.toolbox.backend import loops
from jaxsmooth.toolbox.backend.compiling import run_once
from jaxsmooth.toolbox.backend.matrices import inverse_root, times
from jaxsmooth.toolbox.backend.programs import Jitted
from jaxsmooth.toolbox.backend.versions import is_tracing
from jaxsmooth.toolbox.tolerances import MOST_ROUNDS, ROUND_OFF
from jaxsmooth.tracing import fidelity, form, rare
from jaxsmooth.tracing.costs import guided_cost
from jaxsmooth.tracing.smoothness import Level

# One start costs about as much as this many filters.
_START_COST = 4
#: So small a variance of the log-likelihood, or scaled variance, leaves nothing to gain.
EVEN = 0.05
_FEWEST = trials.chosen(trials.FEWEST_STARTS, True, trials.FEWEST_PILOTS)


class Wish(NamedTuple):
    """What a guide is for.

    Attributes:
        stays: its parameters stay as they are, so it is worth refitting. Following undoes that.
        defends_locally: troubled steps may get their own defensive weight, which blocks cannot use.
        has_blocks: they need none if the series is only long.
    """

    stays: bool = True
    defends_locally: bool = True
    has_blocks: bool = False


def find_guide(target: Conditional, wish: Wish) -> Guide:
    """The Gaussian or tilted guide of each series. A traced one's floors may all be zero."""
    bare, each = target.with_guide(None), _filter_cost(target)
    # Pilots and starts are cut to keep the search brief.
    share = budgets.BRIEF / each / (_START_COST * len(STARTS) + len(DEFENSIVE_WEIGHTS) * PILOTS)
    starts = np.clip(int(share * len(STARTS)), trials.FEWEST_STARTS, None)
    allowed = trials.chosen(starts, wish.stays, max(int(share * PILOTS), trials.FEWEST_PILOTS))
    if is_tracing() or target.series_shape:
        guide = loops.apart(lambda: _search_each(bare, allowed, wish))
    else:
        guide = _Searcher(bare.one_series(), allowed, wish).run()
    if not trees.is_traced(guide) and not np.any(trees.on_host(guide.defensive_floors)):
        guide = guide._replace(defensive_floors=None)
    return trees.to_device(guide)


@Jitted
def find_mode_once(target: Conditional) -> Guide:
    """With no pilots. Whether the samplers were read rightly is tested, since that could bias."""

    def of_series(problem: Problem) -> Guide:
        guide = laplace.from_no_noise(problem)
        diagnostic = jnp.where(guide.is_finite, Diagnostic.NONE, Diagnostic.NO_MODE)
        diagnostic = jnp.where(fidelity.is_faithful(problem), diagnostic, Diagnostic.UNFAITHFUL)
        return unchecked(guide)._replace(diagnostic=diagnostic.astype(jnp.int32))

    return target.each_series(of_series)


def unchecked(guide: Guide) -> Guide:
    """With the usual values of what pilots would measure."""
    weight, scaled_variance = np.array([trials.USUAL_WEIGHT, 1.0], trees.real_dtype())
    return guide._replace(defensive_weight=weight, scaled_variance=scaled_variance)


def search_bytes(target: Target) -> int:
    """A bound on the memory of a search: a filter's history, the modes, and copies of the guide."""
    state, _, noise = form.sizes(target.one_series())
    paths, guide = (PARTICLES + len(STARTS)) * (state + noise + 1), (state + noise + 2) ** 2
    entries = target.num_steps * (3 * paths + (8 + target.num_series) * guide)
    return entries * trees.real_dtype().itemsize


@run_once
def each_is_faithful(target: Conditional) -> Array:
    return target.each_series(fidelity.is_faithful)


def _filter_cost(target: Conditional) -> float:
    return target.num_series * target.num_steps * PARTICLES * guided_cost(target.one_series())


@functools.partial(Jitted, static_argnums=2)
def _search_each(target: Conditional, allowed: Array, wish: Wish) -> Guide:
    return target.each_series(lambda problem: _Searcher(problem, allowed, wish).run())


class _Records(NamedTuple):
    """The first two have a row for each trial, and the others for each start."""

    outcomes: Any
    roughness: Any
    modes: laplace.Path
    log_scales: Any


class _Search(NamedTuple):
    """A round of the search, before the first trial that is still `to_do`.

    Attributes:
        best: the stages at the heaviest mode, or their evenest refit; `scaled_variance` is that
            one's.
        candidate: those that the next filter runs under, unless it is a start.
        scale: which entries of the state are taken on the log scale, and which sums are not.
        last_start: the states of the path that the last filter gave to start from.
    """

    to_do: Any
    best: Any
    scaled_variance: Any
    candidate: Any
    records: _Records
    scale: Any
    last_start: Any


@dataclasses.dataclass(frozen=True)
class _Searcher:
    """The search on one series, by those of the trials that are `allowed`."""

    problem: Problem
    allowed: Any
    wish: Wish

    @functools.cached_property
    def unguided(self) -> Guide:
        return bootstrap_guide(self.problem)

    @functools.cached_property
    def schedule(self) -> Trial:
        return trials.schedule(self.problem.num_steps)

    @functools.cached_property
    def sample(self) -> Any:
        brief = _FEWEST.sum() * _filter_cost(self.problem) < budgets.TRIFLE
        return _sample if brief and not self.unguided.rest.tilts else _sample.optimised

    def run(self) -> Guide:
        """All rounds share one loop, so that under `jit` each step is compiled once."""
        problem, steps, tilts = self.problem, self.problem.num_steps, self.unguided.rest.tilts
        # The libraries' rejection loops run too slowly if they are not optimised.
        finds_rare = tilts and rare.are_possible(problem)
        run_pilot = bootstrap_filter.pilot.optimised
        pilot = run_pilot(problem, PILOT_PARTICLES, np.int32(1)) if finds_rare else None
        tests = trees.on_host({"faithful": each_is_faithful(problem), "rare": pilot})

        def one_round(state: tuple[Round, _Search, Evidence, Judgement]) -> Any:
            last, now, first, before = state
            attempt, now = functools.partial(self._attempt, last), now._replace(to_do=last.to_do)
            now = staging.repeat(lambda now: now.to_do.any(), attempt, now)
            latest = self._evidence(now)
            first = staging.select(last.number == 0, latest, first)
            evidence = local_defence.merged(last, first, latest)._replace(**tests)
            found = judged(evidence, self.schedule, steps, tilts)
            before = staging.select(last.number == 0, found, before)
            last, before = staging.only_if(
                self.wish.defends_locally
                and local_defence.is_needed(before, steps, self.wish.has_blocks),
                lambda: local_defence.after(last, first, latest, before, found),
                (last._replace(to_do=last.to_do & False), before),
            )
            return last, now, first, before

        # Only a smooth model of normal draws can prove to be log-concave.
        is_rough = tilts or any(x.worst.level > Level.SMOOTH for x in form.roughness(problem))
        opening = Round.first(self.allowed & (_FEWEST | is_rough), steps)
        now, zero = self._afresh(opening), np.zeros((), trees.real_dtype())
        none = trees.host_zeros(jax.eval_shape(self._evidence, now))
        state = opening, now, none, Judgement(zero, zero, zero, np.int32(0))
        last, now, _, found = staging.repeat(lambda state: state[0].to_do.any(), one_round, state)
        defensive_floors = last.defensive_floors if self.wish.defends_locally else None
        return self._guide(now.best)._replace(**found._asdict(), defensive_floors=defensive_floors)

    def _guide(self, stages: tuple[Stage, Stage]) -> Guide:
        return self.unguided._replace(first=stages[0], rest=stages[1])

    def _afresh(self, opening: Round) -> _Search:
        count, stages = len(opening.to_do), self.unguided[:2]
        path = jax.eval_shape(laplace.path_of, self.unguided)
        outcomes = np.array([Outcome(-np.inf, 0, 0, -np.inf, 0)] * count, trees.real_dtype())
        modes = trees.host_zeros((path, opening.defensive_floors), len(STARTS))
        records = _Records(outcomes, trees.host_zeros(opening.defensive_floors, count), *modes)
        scale = trees.host_zeros(
            jax.eval_shape(lambda rest: (rest.on_log_scale[0], rest.conserved[0]), stages[1])
        )
        none = trees.host_zeros(path.states)
        return _Search(opening.to_do, stages, -outcomes[0, 0], stages, records, scale, none)

    def _attempt(self, last: Round, now: _Search) -> _Search:
        """The next trial: a filter, and then any Gauss-Newton steps."""
        xp, turn = staging.namespace(now), now.to_do.argmax().astype(np.int32)
        trial, fresh = Trial(*xp.asarray(np.transpose(self.schedule))[turn]), last.number == 0
        starts, pilots = trial.role == trials.START, trial.role == trials.PILOT
        guide = self._guide(staging.select(starts, self.unguided[:2], now.candidate))
        # From Python, only a troubled problem compiles the filter with floors.
        has_floors = self.wish.defends_locally and (xp is jnp or last.defensive_floors.any())
        floored = guide._replace(
            defensive_weight=trial.defensive_weight,
            defensive_floors=last.defensive_floors if has_floors else None,
        )
        label = (turn + last.number * len(now.to_do)).astype(np.int32)
        found = trees.on_host(
            self.sample(label, self.problem, floored, trial, self._guide(now.best), now.last_start)
        )

        # What the first filter finds always positive is taken to be nearer normal on the log scale.
        positive, conserved = staging.select(fresh & (turn == 0), found.scale, now.scale)
        guide = guide._replace(rest=guide.rest.conserving(conserved))
        # A start goes to a mode from one of its paths. A refit takes one step, over its cloud.
        again = (trial.role == trials.REFIT) & (found.scaled_variance > EVEN)
        path = staging.select(starts, found.start, found.centre)
        cloud = laplace.Cloud(found.cloud, (again * laplace.CLOUD).astype(np.int32))
        iterations = xp.where(starts, MOST_ROUNDS, again).astype(np.int32)
        top = trees.on_host(
            laplace.gauss_newton(self.problem, guide, path, positive, iterations, cloud)
        )

        log_mass = xp.where(starts & top.is_finite, top.log_scales.sum(), -xp.inf)
        heaviest = log_mass > Outcome(*now.records.outcomes.T).log_mass.max()
        evener = ~starts & ~pilots & (found.scaled_variance < now.scaled_variance)
        best = staging.select(fresh & heaviest, top.guide[:2], now.best)
        best = staging.select(evener, guide[:2], best)
        outcome = xp.stack(
            [found.log_weight, found.scaled_variance, found.resamplings, log_mass, 1.0]
        )
        new = _Records(outcome, found.roughness, top.path, top.log_scales)

        # Checks are added in proportion to the doubt.
        is_pilot, uneven = self.schedule.role == trials.PILOT, ~(found.scaled_variance < MILD)
        more = fresh & self.allowed & ((starts & ~top.is_regular) | (pilots & uneven & is_pilot))
        is_later = (np.arange(len(more)) > turn) & (starts | again | is_pilot)
        return _Search(
            (now.to_do | more) & is_later,
            best,
            xp.where(evener, found.scaled_variance, now.scaled_variance),
            staging.select(again, top.guide[:2], best),
            staging.with_row(now.records, turn, new),
            (positive, conserved),
            found.start.states,
        )

    def _evidence(self, now: _Search) -> Evidence:
        """All but the tests that need no guide."""
        outcomes, roughness, modes, log_scales = now.records
        by_noise, by_state, scales = trees.on_host(_distances(self._guide(now.best), modes))
        by_row = ByRow(roughness, by_noise + by_state, log_scales - scales[None])
        return Evidence(Outcome(*outcomes.T), by_noise.sum(1), scales.sum(), None, by_row)


class _Sample(NamedTuple):
    """What a search takes from a filter. `centre` is the path of the best guide so far."""

    log_weight: Array
    scaled_variance: Array
    resamplings: Array
    roughness: Array
    scale: tuple[Array, Array]
    start: laplace.Path
    centre: laplace.Path
    cloud: Array


@run_once
def _sample(
    label: Array, problem: Problem, guide: Guide, trial: Trial, best: Guide, last_start: Array
) -> _Sample:
    def filtered(guide: Guide) -> twisted_filter.Filtered:
        key = streams.branch(streams.fixed(2), label)
        return twisted_filter.run(key, problem, guide, PARTICLES, 1, trial.temper, trial.spread)

    found, centre = twisted_filter.with_needed_floors(filtered, guide), laplace.path_of(best)
    states = jnp.concatenate([found.first.x[None], found.states[:, 0]])
    whole = guide.rest.tilts and (states % 1 == 0).all((0, 1))
    positive = (states >= 0).all((0, 1)) * (1.0 + whole)
    start = _start_from(found, (centre.states, last_start), trial.furthest > 0)
    if guide.rest.tilts:  # The filter keeps the draws' values, and the steps start from no tilt.
        start = laplace.Path(start.states, *trees.zeros(start[1:]))
    cloud = found.states[:, 0, :: PARTICLES // laplace.CLOUD]
    numbers = (
        found.log_weight,
        found.scaled_variance,
        found.resamplings.astype(float),
        found.roughness,
    )
    sums = _conserved(found.states[:, 0], positive) if guide.rest.multiplies_normals else None
    scale = positive, jnp.zeros((0, 0)) if sums is None else sums
    return _Sample(*numbers, scale, start, centre, cloud)


def _conserved(states: Array, positive: Array) -> Array:
    """The projection on sums of entries that the log scale would spread more than twice as wide.

    It changes each entry by the least share of its size. `states` are a filter's, `[T, N]`.
    """
    centres, size = states.mean(1, keepdims=True), states.shape[-1]
    gaps = jnp.stack([states - centres, deviation(states, centres, positive[None, None])])
    plain, logged = jnp.einsum("ktni,ktnj->kij", gaps, gaps, precision="highest")
    spreads = jnp.sqrt(jnp.diag(logged))
    units = 1 / jnp.where(spreads > 0, spreads, 1)
    plain, logged = (
        x * jnp.outer(units, units) + ROUND_OFF**2 * jnp.eye(size) for x in (plain, logged)
    )
    white = inverse_root(logged)
    shares, axes = jnp.linalg.eigh(times(white.T, times(plain, white)))
    levels = jnp.sqrt((centres**2).mean((0, 1)))
    levels = jnp.where(levels > 0, levels, 1)
    basis = (
        jnp.linalg.qr((levels * units)[:, None] * times(white, axes))[0] * (shares < 1 / 4)[None]
    )
    found = levels[:, None] * times(basis, basis.T) / levels[None]
    return jnp.where(jnp.isfinite(found).all(), found, 0)


def _start_from(
    found: twisted_filter.Filtered, known: tuple[Array, Array], furthest: Array
) -> laplace.Path:
    """The heaviest path, or the `furthest` from the nearer of two `known` ones."""
    states, first, noise = twisted_filter.lineages(
        found, jnp.arange(PARTICLES, dtype=jnp.int32), len(known[0]) - 1
    )
    squares = jnp.stack([((states - path[:, None]) ** 2).sum(0) for path in known])
    squares = jnp.where((found.weights > 0)[None, :, None], squares, 0)
    # Each entry of the state counts alike, whatever its units.
    distances = jnp.nan_to_num(squares / squares[:1].sum(1, keepdims=True)).sum(2).min(0)
    line = jnp.where(furthest, distances, found.weights).argmax()
    return laplace.Path(states[:, line], first[line], noise[:, line])


@run_once
def _distances(best: Guide, modes: laplace.Path) -> tuple[Array, Array, Array]:
    return *jax.vmap(laplace.squared_distances, (None, 0))(best, modes), best.log_scales
