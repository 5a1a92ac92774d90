"""Finding the guide of a switching state, and the evidence on whether it lies."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsmooth.guides import trials, twisted_filter
from jaxsmooth.guides.diagnostics import Evidence, Outcome, judged
from jaxsmooth.guides.guide import Diagnostic, Guide
from jaxsmooth.guides.search import each_is_faithful
from jaxsmooth.guides.switching import passes, table
from jaxsmooth.guides.switching.regimes import Regimes, explore
from jaxsmooth.guides.trials import PARTICLES, PILOTS
from jaxsmooth.model.problem import Conditional, Problem
from jaxsmooth.smc import bootstrap_filter, paths
from jaxsmooth.smc.rows import Detail
from jaxsmooth.toolbox import staging, streams, trees
from jaxsmooth.toolbox.backend import loops
from jaxsmooth.toolbox.backend.compiling import run_once
from jaxsmooth.toolbox.backend.programs import Jitted
from jaxsmooth.tracing import choices, form

# Passes begin from the filter's own predictions, and then from the paths of this many bootstrap
# filters.
_BOOTSTRAP_STARTS, _PASSES = 7, 4
# Of the tables, during a search.
_COPIES = 8
# Values that were missed are added at most this many times.
_MOST_ADDITIONS = 10


def find_guide(target: Conditional, most_bytes: float, stays: bool) -> Guide | None:
    """`None` if the state has no few regimes, or its tables would be too large.

    Unless it `stays` at these parameters, only whole numbers count as regimes.
    """
    bare, exact = target.with_guide(None), choices.are_all(target.one_series())
    regimes = explore(bare, whole=not stays)
    if regimes is None or _bytes(bare, regimes) > most_bytes:
        return None
    if all(regimes.few) and not exact:
        return None
    if all(regimes.few):
        guide = _exact(bare, regimes)
    else:
        guide = loops.apart(lambda: _search_each(bare, regimes))
    faithful, diagnostic = trees.on_host((each_is_faithful(bare), guide.diagnostic))
    diagnostic = staging.namespace(faithful, diagnostic).where(
        faithful, diagnostic, np.int32(Diagnostic.UNFAITHFUL)
    )
    return guide._replace(diagnostic=trees.to_device(diagnostic))


def _bytes(target: Conditional, regimes: Regimes) -> int:
    """A bound on the memory of a search."""
    (state, _, noise), count = form.sizes(target.one_series()), regimes.count
    row = count * (count + state)
    if not all(regimes.few):
        row = count * regimes.move_branches * (state + noise) ** 2 + PARTICLES * (state + noise + 1)
    return (_COPIES + target.num_series) * target.num_steps * row * trees.real_dtype().itemsize


def _exact(target: Conditional, regimes: Regimes) -> Guide:
    """Values that the wanderers missed are added. A traced table cannot grow, so stays in doubt."""
    for _ in range(_MOST_ADDITIONS):
        guide, strays = _tabulate_each(target, regimes)
        if trees.is_traced(guide) or not (doubts := np.asarray(guide.diagnostic)).any():
            break
        strays = np.asarray(strays).reshape(-1, len(regimes.few))
        is_faulty = (doubts == Diagnostic.FAULT).any() or not np.isfinite(strays).all()
        if is_faulty or (more := regimes.including(strays)) is None:
            break
        regimes = more
    return guide


@run_once
def _tabulate_each(target: Conditional, regimes: Regimes) -> tuple[Guide, Array]:
    return target.each_series(lambda problem: table.tabulate(problem, regimes))


def _schedule(num_steps: int) -> trials.SearchFilter:
    """As the diagnostics read it. The first start has no bootstrap filter."""
    starts = [
        trials.SearchFilter(trials.START, temper=index > 0)
        for index in range(_BOOTSTRAP_STARTS + 1)
    ]
    pilots = [
        trials.SearchFilter(trials.PILOT, defensive_weight=each)
        for each in trials.defensive_weights(num_steps)
    ]
    return trials.SearchFilter(*np.array(starts + pilots * PILOTS, trees.real_dtype()).T)


@Jitted
def _search_each(target: Conditional, regimes: Regimes) -> Guide:
    return target.each_series(lambda problem: _search(problem, regimes))


def _search(problem: Problem, regimes: Regimes) -> Guide:
    def bootstrap(index: Array) -> tuple[Outcome, Array]:
        key = streams.branch(streams.fixed(5), index)
        detail = Detail(PARTICLES, boosts=False)
        found = bootstrap_filter.run(key, problem, detail, paths.for_tracing)
        path = jax.vmap(form.as_vector)(trees.row(paths.trace(key, found.sweep, False)[0], 0))
        numbers = found.log_likelihoods.sum(), (PARTICLES / found.sizes - 1).sum(), jnp.zeros(())
        return Outcome(*numbers, jnp.zeros(()), jnp.ones(())), regimes.continuous(path)

    def one_pass(carry: Any, given: Any) -> Any:
        """One loop makes all passes from all starts, so that they compile once."""
        (places, best), (start, turn) = carry, given
        fresh = jnp.broadcast_to(starts[start][:, None], places.shape)
        places = jnp.where(turn == 0, fresh, places)
        found = passes.smoothed(problem, regimes, places, start + turn > 0)
        scale = found.guide.log_scale
        ended = (turn == _PASSES - 1) & jnp.isfinite(scale + found.places.sum())
        log_mass = jnp.where(ended, scale, -jnp.inf)
        best = trees.select(log_mass > best[0], (log_mass, found), best)
        return (found.places, best), (log_mass, regimes.continuous(found.guide.over_time("state")))

    def pilot(given: tuple[Array, Array]) -> Outcome:
        key = streams.branch(streams.fixed(6), given[0])
        found = twisted_filter.run(
            key, problem, best.guide._replace(defensive_weight=given[1]), PARTICLES, 1
        )
        numbers = found.log_weight, found.scaled_variance, found.resamplings
        return Outcome(*numbers, jnp.zeros(()), jnp.ones(()))

    unguided, starts = loops.each(bootstrap, jnp.arange(_BOOTSTRAP_STARTS + 1))
    places = jnp.zeros((starts.shape[1], regimes.count, starts.shape[2]))
    blank = trees.zeros(jax.eval_shape(passes.smoothed, problem, regimes, places, True))
    turns = jnp.divmod(jnp.arange(len(starts) * _PASSES), _PASSES)
    (_, (_, best)), ends = lax.scan(one_pass, (places, (-jnp.inf * jnp.ones(()), blank)), turns)
    masses, means = trees.row(ends, slice(_PASSES - 1, None, _PASSES))
    scales = jnp.where(best.spread > 0, 1 / best.spread, 0)[None]
    distances = (((means - means[masses.argmax()][None]) * scales) ** 2).sum((1, 2))
    schedule = _schedule(problem.num_steps)
    defensive_weights = schedule.defensive_weight[len(starts) :]
    piloted = loops.each(pilot, (jnp.arange(len(defensive_weights)), defensive_weights))
    outcomes = jax.tree.map(jnp.append, unguided._replace(log_mass=masses), piloted)
    evidence = Evidence(outcomes, distances, best.guide.log_scale, jnp.array(True))
    return best.guide._replace(**judged(evidence, schedule, problem.num_steps, True)._asdict())
