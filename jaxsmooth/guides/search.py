"""Finding a guide, and the evidence on whether it lies.

A guide in the wrong mode gives small error bars around a wrong answer. So modes are sought from
many starts, and the guide's likelihood is held against that of bootstrap filters. The random stream
is fixed, so the guide is a function of the problem alone.

The search has two steps: a filter, and Gauss-Newton steps to a mode. From Python each is a small
program.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsmooth.guides import laplace, local_defence, trials, weighted_paths
from jaxsmooth.guides.diagnostics import MILD, ByRow, Evidence, Judgement, Outcome, judged
from jaxsmooth.guides.guide import Diagnostic, Guide, Stage, bootstrap_guide, deviation, run_on
from jaxsmooth.guides.local_defence import Round
from jaxsmooth.guides.trials import DEFENSIVE_WEIGHTS, PARTICLES, PILOTS, STARTS, SearchFilter
from jaxsmooth.guides.weighted_paths import Paths, Variant
from jaxsmooth.model.panel import PanelProblem
from jaxsmooth.model.problem import MANY_SERIES, Conditional, Problem, Target
from jaxsmooth.smc import bootstrap_filter
from jaxsmooth.smc.bootstrap_filter import PILOT_PARTICLES
from jaxsmooth.toolbox import budgets, staging, streams, trees
from jaxsmooth.toolbox.backend import loops
from jaxsmooth.toolbox.backend.compiling import run_once
from jaxsmooth.toolbox.backend.keys import to_words
from jaxsmooth.toolbox.backend.matrices import inverse_root, times
from jaxsmooth.toolbox.backend.programs import Jitted
from jaxsmooth.toolbox.backend.versions import is_tracing
from jaxsmooth.tracing import fidelity, form, rare
from jaxsmooth.tracing.costs import guided_cost
from jaxsmooth.tracing.smoothness import Level

# One start costs about as much as this many filters.
_START_COST = 4
#: So small a variance of the log-likelihood, or scaled variance, leaves nothing to gain.
EVEN = 0.05
_FEWEST = trials.chosen(trials.FEWEST_STARTS, refit=True, pilots=1)
#: A series with a larger scaled variance would need too many particles for the others to share.
NOISIEST_POOLED = 2000.0
# Added to the diagonal of a correlation matrix, so that it has a root.
_JITTER = 1e-6


class GuideUse(NamedTuple):
    """What a guide is for.

    Attributes:
        stays: its parameters stay as they are, so it is worth refitting. Following undoes that.
        defends_locally: troubled steps may get their own defensive weight, which blocks cannot use.
        has_blocks: they need none if the series is only long.
    """

    stays: bool = True
    defends_locally: bool = True
    has_blocks: bool = False


def all_at_once(search: Callable[[Conditional], Guide], target: Conditional, **_: Any) -> Guide:
    return search(target)


def find_guide(target: Conditional, use: GuideUse, in_parts: Any = all_at_once) -> Guide:
    """The Gaussian or tilted guide of each series. `in_parts` may share a panel among workers.

    Under `jit` it has no floors. The shapes of a program are fixed before any value is seen, so all
    its filters would have to allow for them, and take nearly twice as long on every series.
    """
    use = use._replace(defends_locally=False) if is_tracing() else use
    bare, each = target.with_guide(None), _filter_cost(target)
    # Pilots and starts are cut to keep the search brief.
    share = budgets.BRIEF / each / (_START_COST * len(STARTS) + len(DEFENSIVE_WEIGHTS) * PILOTS)
    starts = np.clip(int(share * len(STARTS)), trials.FEWEST_STARTS, None)
    allowed = trials.chosen(starts, use.stays, max(int(share * PILOTS), trials.FEWEST_PILOTS))
    if is_tracing():
        guide = loops.apart(lambda: _search_each(bare, allowed, use))
    elif isinstance(bare, PanelProblem):
        guide = _search_panel(bare, allowed, use, in_parts)
    else:
        guide = _Searcher(bare.one_series(), allowed, use).run()
    if not trees.is_traced(guide) and not np.any(trees.on_host(guide.defensive_floors)):
        guide = guide._replace(defensive_floors=None)
    return trees.to_device(guide)


def _search_panel(panel: PanelProblem, allowed: Any, use: GuideUse, in_parts: Any) -> Guide:
    """Only the series that need floors are searched for them, and only then is that compiled."""

    def searched(panel: PanelProblem, use: GuideUse) -> Guide:
        def of_part(part: Conditional) -> Guide:
            return _search_each(part, allowed, use)

        return trees.on_host(in_parts(of_part, panel, lengthen=lambda own: run_on(own, panel)))

    guide = searched(panel, use._replace(defends_locally=False))
    is_troubled = local_defence.is_needed(guide, panel.num_steps, use.has_blocks)
    if panel.is_large_panel:  # Floors would slow all its series, so pooled filters go first.
        variance = np.where(guide.diagnostic, guide.bootstrap_variance, guide.scaled_variance)
        is_troubled &= ~(variance < NOISIEST_POOLED)
    troubled = np.flatnonzero(is_troubled)
    if not (use.defends_locally and len(troubled)):
        return guide
    floors = np.zeros((panel.num_series, panel.num_steps + 1), trees.real_dtype())
    guide = jax.tree.map(np.array, guide._replace(defensive_floors=floors))
    defended = searched(panel.part(troubled), use)
    for rows, new in zip(jax.tree.leaves(guide), jax.tree.leaves(defended), strict=True):
        rows[troubled] = new
    return guide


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
    """A series of a large panel gets the checks that it would have in one that is not."""
    count = min(target.num_series, MANY_SERIES)
    return count * target.num_steps * PARTICLES * guided_cost(target.one_series())


@functools.partial(Jitted, static_argnums=2)
def _search_each(target: Conditional, allowed: Array, use: GuideUse) -> Guide:
    return target.each_series(lambda problem: _Searcher(problem, allowed, use).run())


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
    use: GuideUse

    @functools.cached_property
    def unguided(self) -> Guide:
        return bootstrap_guide(self.problem)

    @functools.cached_property
    def schedule(self) -> SearchFilter:
        return trials.schedule(self.problem.num_steps)

    def run(self) -> Guide:
        problem = self.problem
        # Only a smooth model of normal draws can prove to be log-concave.
        is_rough = self._tilts or any(x.worst.level > Level.SMOOTH for x in form.roughness(problem))
        opening = Round.first(self.allowed & (_FEWEST | is_rough), problem.num_steps)
        now, tests = self._afresh(opening), self._tests()
        if self.use.defends_locally:
            now, found, floors = self._in_rounds(opening, now, tests)
        else:
            now = self._round(opening, now)
            found, floors = self._judged(self._evidence(now), tests), None
        return self._guide(now.best)._replace(**found._asdict(), defensive_floors=floors)

    @property
    def _tilts(self) -> bool:
        return self.unguided.rest.tilts

    def _tests(self) -> dict[str, Any]:
        """The fields of the `Evidence` that need no guide."""
        pilot = None
        if self._tilts and rare.are_possible(self.problem):
            # The libraries' rejection loops run too slowly if they are not optimised.
            pilot = bootstrap_filter.pilot.optimised(self.problem, PILOT_PARTICLES, np.int32(1))
        return trees.on_host({"faithful": each_is_faithful(self.problem), "rare": pilot})

    def _judged(self, evidence: Evidence, tests: dict[str, Any]) -> Judgement:
        return judged(
            evidence._replace(**tests), self.schedule, self.problem.num_steps, self._tilts
        )

    def _round(self, plan: Round, now: _Search) -> _Search:
        """The trials of this plan, and any that their outcomes call for."""
        attempt = functools.partial(self._attempt, plan)
        return staging.repeat(lambda now: now.to_do.any(), attempt, now._replace(to_do=plan.to_do))

    def _in_rounds(
        self, opening: Round, now: _Search, tests: dict[str, Any]
    ) -> tuple[_Search, Judgement, Any]:
        """The first round and those of `local_defence`, in one loop so that they compile once."""

        def one_round(state: tuple[Round, _Search, Evidence, Judgement]) -> Any:
            last, now, first, before = state
            now = self._round(last, now)
            latest = self._evidence(now)
            first = staging.select(last.number == 0, latest, first)
            found = self._judged(local_defence.merged(last, first, latest), tests)
            before = staging.select(last.number == 0, found, before)
            last, before = staging.only_if(
                local_defence.is_needed(before, self.problem.num_steps, self.use.has_blocks),
                lambda: local_defence.after(last, first, latest, before, found),
                (last._replace(to_do=last.to_do & False), before),
            )
            return last, now, first, before

        zero = np.zeros((), trees.real_dtype())
        none = trees.host_zeros(jax.eval_shape(self._evidence, now))
        state = opening, now, none, Judgement(zero, zero, zero, np.int32(0), zero)
        last, now, _, found = staging.repeat(lambda state: state[0].to_do.any(), one_round, state)
        return now, found, last.defensive_floors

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
        trial, fresh = (
            SearchFilter(*xp.asarray(np.transpose(self.schedule))[turn]),
            last.number == 0,
        )
        starts, pilots = trial.role == trials.START, trial.role == trials.PILOT
        guide = self._guide(staging.select(starts, self.unguided[:2], now.candidate))
        # From Python, only a troubled problem compiles the filter with floors.
        has_floors = self.use.defends_locally and (xp is jnp or last.defensive_floors.any())
        floored = guide._replace(
            defensive_weight=trial.defensive_weight,
            defensive_floors=last.defensive_floors if has_floors else None,
        )
        label = (turn + last.number * len(now.to_do)).astype(np.int32)
        found = self._filtered(label, floored, trial)
        centre = laplace.path_of(self._guide(now.best))
        start = staging.only_if(starts, lambda: self._start(found, centre, now, trial), centre)

        # What the first filter finds always positive is taken to be nearer normal on the log scale.
        positive, conserved = staging.only_if(
            fresh & (turn == 0), lambda: _log_scale(guide, found.particles), now.scale
        )
        guide = guide._replace(rest=guide.rest.conserving(conserved))
        # A start goes to a mode from one of its paths. A refit takes one step, over its cloud.
        # A second refit gains little, so it is only for a guide that is still uneven.
        enough = xp.where(turn == len(STARTS), EVEN, MILD)
        again = (trial.role == trials.REFIT) & (found.scaled_variance > enough)
        states = found.particles[1:, :: PARTICLES // laplace.CLOUD]
        cloud = laplace.Cloud(states, (again * laplace.CLOUD).astype(np.int32))
        iterations = xp.where(starts, laplace.MOST_STEPS, again).astype(np.int32)
        top = trees.on_host(
            laplace.gauss_newton(
                self.problem, guide, start, positive, iterations, cloud, laplace.CLOSE
            )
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
        is_pilot = self.schedule.role == trials.PILOT
        # Draws from the prior add up to this much, however good the guide is.
        from_prior = self.problem.num_steps * trial.defensive_weight / (1 - trial.defensive_weight)
        uneven = ~(found.scaled_variance < MILD + from_prior)
        more = fresh & self.allowed & ((starts & ~top.is_regular) | (pilots & uneven & is_pilot))
        is_later = (np.arange(len(more)) > turn) & (starts | again | is_pilot)
        return _Search(
            (now.to_do | more) & is_later,
            best,
            xp.where(evener, found.scaled_variance, now.scaled_variance),
            staging.select(again, top.guide[:2], best),
            staging.with_row(now.records, turn, new),
            (positive, conserved),
            start.states,
        )

    def _filtered(self, label: Any, guide: Guide, trial: SearchFilter) -> Paths:
        """From Python this is the first filter in a call of the program that a run will share."""
        xp, problem = staging.namespace(label, guide), self.problem.with_guide(guide)
        width = weighted_paths.filters_in_a_call(problem)
        labels = xp.broadcast_to(xp.stack([label, 0 * label]), (width, 2))
        variant = Variant(trial.temper, trial.spread, np.False_)
        words, are_wanted = to_words(streams.fixed(2)), np.arange(width) == 0
        found = weighted_paths.standard_filters(words, problem, variant, labels, are_wanted)
        return trees.row(trees.on_host(found), 0)

    def _start(
        self, found: Paths, centre: laplace.Path, now: _Search, trial: SearchFilter
    ) -> laplace.Path:
        path = _start_from(found, (centre.states, now.last_start), trial.furthest > 0)
        if not self.unguided.rest.tilts:
            return path
        # The filter keeps the draws' values, and the steps start from no tilt.
        return laplace.Path(path.states, *trees.host_zeros(path[1:]))

    def _evidence(self, now: _Search) -> Evidence:
        """All but the tests that need no guide."""
        outcomes, roughness, modes, log_scales = now.records
        by_noise, by_state, scales = trees.on_host(_distances(self._guide(now.best), modes))
        by_row = ByRow(roughness, by_noise + by_state, log_scales - scales[None])
        return Evidence(Outcome(*outcomes.T), by_noise.sum(1), scales.sum(), None, by_row)


@run_once
def _conserved(states: Array, positive: Array) -> Array:
    """The projection on sums of entries that the log scale would spread more than twice as wide.

    It changes each entry by the least share of its size. `states` are a filter's, `[T, N]`.
    """
    centres, size = states.mean(1, keepdims=True), states.shape[-1]
    gaps = jnp.stack([states - centres, deviation(states, centres, positive[None, None])])
    plain, logged = jnp.einsum("ktni,ktnj->kij", gaps, gaps, precision="highest")
    spreads = jnp.sqrt(jnp.diag(logged))
    units = 1 / jnp.where(spreads > 0, spreads, 1)
    plain, logged = (x * jnp.outer(units, units) + _JITTER * jnp.eye(size) for x in (plain, logged))
    white = inverse_root(logged)
    shares, axes = jnp.linalg.eigh(times(white.T, times(plain, white)))
    levels = jnp.sqrt((centres**2).mean((0, 1)))
    levels = jnp.where(levels > 0, levels, 1)
    basis = (
        jnp.linalg.qr((levels * units)[:, None] * times(white, axes))[0] * (shares < 1 / 4)[None]
    )
    found = levels[:, None] * times(basis, basis.T) / levels[None]
    return jnp.where(jnp.isfinite(found).all(), found, 0)


def _log_scale(guide: Guide, particles: Any) -> tuple[Any, Any]:
    """Which entries of the state to take on the log scale, and which sums of them not to."""
    xp = staging.namespace(particles)
    are_whole = guide.rest.tilts and (particles % 1 == 0).all((0, 1))
    positive = xp.asarray((particles >= 0).all((0, 1)) * (1.0 + are_whole), trees.real_dtype())
    if not guide.rest.multiplies_normals:
        return positive, np.zeros((0, 0), trees.real_dtype())
    return positive, trees.on_host(_conserved(particles[1:], positive))


@np.errstate(all="ignore")
def _start_from(found: Paths, known: tuple[Any, Any], furthest: Any) -> laplace.Path:
    """The heaviest path, or the `furthest` from the nearer of two `known` ones."""
    xp, (states, first, noise) = staging.namespace(found), found.flat
    # One long last axis is summed several times as fast as a short one.
    squares = ((states[None] - xp.stack(known)[:, :, None]) ** 2).reshape(2, len(states), -1)
    squares = squares.sum(1).reshape(2, *states.shape[1:])
    squares = xp.where((found.weights > 0)[None, :, None], squares, 0)
    # Each entry of the state counts alike, whatever its units.
    shares = squares / squares[:1].sum(1, keepdims=True)
    distances = xp.where(xp.isnan(shares), 0, shares).sum(2).min(0)
    line = xp.where(furthest, distances, found.weights).argmax()
    return laplace.Path(states[:, line], first[line], noise[:, line])


@run_once
def _distances(best: Guide, modes: laplace.Path) -> tuple[Array, Array, Array]:
    return *jax.vmap(laplace.squared_distances, (None, 0))(best, modes), best.log_scales
