"""Finding a guide, and testing whether it lies.

A guide in the wrong mode gives small error bars around a wrong answer. So modes are sought from
many starts, and the guide's likelihood is held against that of bootstrap filters. The random stream
is fixed, so the guide is a function of the problem alone.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsmooth.backend.compiling import run_once
from jaxsmooth.core.problem import Problem
from jaxsmooth.guiding import filter, form, mode
from jaxsmooth.guiding.guide import Doubt, Guide, blind
from jaxsmooth.helpers import trees
from jaxsmooth.intake.costs import particle_seconds
from jaxsmooth.randomness import streams

PILOT_PARTICLES = 256
# Each start is a path from a blind filter, given as its power of the likelihood, its scale of noise,
# and whether to take the path furthest from the best mode so far, or else the heaviest. Bootstrap
# filters find modes by their mass and the prior by their basins, and weak data lie between. With no
# noise, a vague start cannot overflow.
_HEAVIEST, _NO_NOISE = (1, 1, False), (0, 0, False)
_FURTHEST, _PRIOR, _WIDE, _WEAK = (1, 1, True), (0, 1, True), (0, 2, True), (0.03, 1, True)
_STARTS = np.array([_HEAVIEST, _NO_NOISE, *[_FURTHEST, _WIDE, _WEAK, _HEAVIEST, _PRIOR, _WEAK] * 3])
# The chances of a draw from the prior that are tried. The first is for a whole path, not a step.
_DEFENCES = (0.03, 0.02, 0.2)
# Filters at each defence, and starts, are cut to these least numbers to keep within the budget.
_PILOTS, _FEWEST_PILOTS, _FEWEST_STARTS, _SECONDS = 6, 2, 5, 4.0
# A search this brief is not worth optimising, though it then takes ten times as long.
_BRIEF_SECONDS = 0.1
# One start costs about as much as this many filters.
_START_COST = 4
# Modes are distinct beyond three standard deviations, plus what round-off adds at each step.
_DISTINCT, _DISTINCT_PER_STEP = 9.0, 0.01
# A mode with under exp(-12) of the mass moves no mean by 1% of a deviation, 1,000 of them away.
_NEGLIGIBLE = 12.0
# An unbiased likelihood exceeds the truth a hundredfold with a chance of 1% at the very most.
_OUTDONE = np.log(100)
# A stronger defence is taken if it leaves the weights at most this much more uneven.
_DEFENCE_PRICE = 1.3
# Tails are heavy if one filter's log-likelihood, or the mean under another defence, is above the
# usual by its margin plus so many deviations. Unevenness may understate a variance threefold.
_RUN_MARGIN, _MEAN_MARGIN, _DEVIATIONS, _UNDERSTATED = 0.5, 0.1, 4.0, 3.0


class _Evidence(NamedTuple):
    """What a search leaves to be judged.

    `trials` has a row for each start and then each pilot: the filter's log-likelihood, its
    unevenness, its resamplings, and the log mass of the mode that it led to. `distances` are those
    of the modes from the best.
    """

    trials: Array
    distances: Array
    log_scale: Array
    keys: Array


def find_guide(target: Any) -> Guide:
    """The guide of each series of a target."""
    series = target.one_series()
    seconds = target.num_series * series.num_steps * PILOT_PARTICLES * particle_seconds(series)
    share = _SECONDS / seconds / (_START_COST * len(_STARTS) + len(_DEFENCES) * _PILOTS)
    starts = np.clip(share * len(_STARTS), _FEWEST_STARTS, len(_STARTS))
    pilots = np.clip(share * _PILOTS, _FEWEST_PILOTS, _PILOTS)
    search = _search_each if _SECONDS / share < _BRIEF_SECONDS else _search_each.optimised
    guide, evidence = search(target.with_guide(None), np.int32(starts), np.int32(pilots))
    return guide._replace(
        **trees.to_device(_judged(trees.on_host(evidence), series.num_steps, int(pilots)))
    )


def search_bytes(target: Any) -> int:
    """A bound on the memory of a search: a filter's history, the modes, and copies of the guide."""
    state, _, noise = form.sizes(target.one_series())
    paths, guide = (PILOT_PARTICLES + len(_STARTS)) * (state + noise + 1), (state + noise + 2) ** 2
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
def _search_each(target: Any, starts: Array, pilots: Array) -> tuple[Guide, _Evidence]:
    return target.each_series(lambda problem: _search(problem, starts, pilots))


def _search(problem: Problem, starts: Array, pilots: Array) -> tuple[Guide, _Evidence]:
    """One loop runs the starts and then the pilots, so that the filter is compiled only once."""
    unguided, rows = blind(problem), len(_STARTS) + len(_DEFENCES) * _PILOTS
    defences = np.tile(_defences(problem.num_steps), _PILOTS)
    plan = np.concatenate(
        [np.c_[_STARTS, np.zeros(len(_STARTS))], np.c_[np.ones((len(defences), 3)), defences]]
    )

    def trial(index: Array, carry: Any) -> Any:
        best, trials, modes = carry
        seeking, key = index < starts, streams.branch(streams.fixed(2), index)
        row = jnp.where(seeking, index, index - starts + len(_STARTS))
        temper, spread, furthest, defence = jnp.asarray(plan)[row]
        guide = trees.select(seeking, unguided, best)._replace(defence=defence)
        found = filter.run(key, problem, guide, PILOT_PARTICLES, 1, temper, spread)

        path = _start_from(found, best, furthest > 0)
        top = mode.climb(problem, unguided, path, seeking * mode.MOST_ITERATIONS)
        log_mass = jnp.where(seeking & top.is_finite, top.log_scale, -jnp.inf)

        best = trees.select(log_mass > trials[:, 3].max(), top, best)
        outcome = jnp.stack([found.log_weight, found.unevenness, found.resamplings, log_mass])
        modes = jax.tree.map(
            lambda rows, new: rows.at[row].set(new, mode="drop"), modes, mode.path_of(top)
        )
        return best, trials.at[row].set(outcome), modes

    empty = jnp.full((rows, 4), -jnp.inf, trees.real_dtype())
    carry = unguided, empty, trees.zeros(mode.path_of(unguided), len(_STARTS))
    best, trials, modes = lax.fori_loop(
        jnp.int32(0), starts + len(_DEFENCES) * pilots, trial, carry
    )
    distances = jax.vmap(mode.squared_distance, (None, 0))(best, modes)
    return best, _Evidence(trials, distances, best.log_scale, form.keys_used(problem))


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


def _defences(num_steps: int) -> np.ndarray:
    return np.array([_DEFENCES[0] / (num_steps + 1), *_DEFENCES[1:]], trees.real_dtype())


@np.errstate(invalid="ignore")
def _judged(evidence: _Evidence, num_steps: int, pilots: int) -> dict[str, Any]:
    """The defence and the doubt of each series' guide. On the host, this compiles nothing."""
    xp: Any = jnp if trees.is_traced(evidence) else np
    *series, _, _ = evidence.trials.shape
    blind_logs, _, _, masses = xp.moveaxis(evidence.trials[..., : len(_STARTS), :], -1, 0)
    rows = evidence.trials[..., len(_STARTS) : len(_STARTS) + len(_DEFENCES) * pilots, :]
    logs, spreads, resamplings, _ = xp.moveaxis(
        rows.reshape(*series, pilots, len(_DEFENCES), 4), -1, 0
    )
    spreads = xp.where(xp.isfinite(logs).all(-2), spreads.mean(-2), xp.inf)
    affordable = spreads <= _DEFENCE_PRICE * spreads.min(-1, keepdims=True)
    level = len(_DEFENCES) - 1 - affordable[..., ::-1].argmax(-1)
    typical, unevenness, resamplings = (
        xp.take_along_axis(x, level[..., None], -1)[..., 0]
        for x in (logs.mean(-2), spreads, resamplings.mean(-2))
    )

    distinct = ~(evidence.distances < _DISTINCT + _DISTINCT_PER_STEP * num_steps)
    bootstraps = blind_logs[..., _STARTS[:, 0] == 1]
    # The mean of the bootstrap filters is at least the largest over their number.
    rival = xp.where(xp.isnan(bootstraps), -xp.inf, bootstraps).max(-1) - np.log(
        bootstraps.shape[-1]
    )
    variances = _UNDERSTATED * spreads / PILOT_PARTICLES
    own = _UNDERSTATED * unevenness[..., None] / PILOT_PARTICLES
    gaps = logs - typical[..., None, None]
    lucky_run = xp.take_along_axis(
        gaps.max(-2), level[..., None], -1
    ) > _RUN_MARGIN + _DEVIATIONS * xp.sqrt(own)
    better_defence = gaps.mean(-2) > _MEAN_MARGIN + _DEVIATIONS * xp.sqrt(
        (variances + own) / pilots
    )
    keys = evidence.keys
    uses = (keys[..., :, None, :] == keys[..., None, :, :]).all(-1).sum(-1)
    doubts = {
        Doubt.UNFAITHFUL: ((uses > 1) & (keys != 0).any(-1)).any(-1),
        Doubt.NO_MODE: masses.max(-1) == -xp.inf,
        Doubt.SEVERAL_MODES: (
            distinct & (masses > masses.max(-1, keepdims=True) - _NEGLIGIBLE)
        ).any(-1),
        Doubt.FAULT: ~xp.isfinite(typical),
        Doubt.OUTDONE: rival
        > evidence.log_scale + typical + _OUTDONE + unevenness / PILOT_PARTICLES,
        Doubt.HEAVY_TAILS: (lucky_run | better_defence).any(-1),
    }
    return {
        "defence": xp.asarray(_defences(num_steps))[level],
        "unevenness": unevenness,
        "resamplings": resamplings,
        "doubt": xp.select(list(doubts.values()), [np.int32(code) for code in doubts]).astype(
            np.int32
        ),
    }
