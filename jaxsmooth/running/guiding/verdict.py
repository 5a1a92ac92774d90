"""The verdict on a guide, from the outcomes of its trials. All axes follow any series axis."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxsmooth.reading.costs import STEERING_COST
from jaxsmooth.running.guiding import trials
from jaxsmooth.running.guiding.guide import Doubt
from jaxsmooth.running.guiding.trials import DEFENCES, PARTICLES, Trial
from jaxsmooth.toolbox import trees

# Modes are distinct beyond three standard deviations, plus what round-off adds at each step.
DISTINCT, DISTINCT_PER_STEP = 9.0, 0.01
# A mode with under exp(-12) of the mass moves no mean by 1% of a deviation, 1,000 of them away.
NEGLIGIBLE = 12.0
# A few particles make up for an unevenness below this. It is then no reason for doubt, nor a reason
# to stint on the defence.
_MILD = 2.5
# A stronger defence may leave the weights so many times as uneven; or the second number, if they
# stay mild or the weakest defence shows rare large weights, most of which pilots miss.
_DEFENCE_PRICE, _PRICE_FOR_TAILS = 1.3, 4.0
# A guide that leaves over this share of a bootstrap filter's unevenness has missed the shape of the
# law. Its chains may still meet soon, and so hide that.
_MOST_LEFT = 0.2
# One log-likelihood, or a mean of them, is too high beyond its margin plus so many deviations.
# Unevenness may understate a variance threefold.
_RUN_MARGIN, _MEAN_MARGIN, _DEVIATIONS, _UNDERSTATED = 0.5, 0.1, 4.0, 3.0


class Outcome(NamedTuple):
    """Of a filter, and of the mode that it led to if it was a start."""

    log_weight: Any
    unevenness: Any
    resamplings: Any
    log_mass: Any


class ByRow(NamedTuple):
    """At times `0..T`: each filter's roughness, and each mode's distance and gain on the best."""

    roughness: Any
    distances: Any
    gains: Any


class Evidence(NamedTuple):
    """What a search leaves to be judged. `distances` are those of the modes from the best.

    `rare` is the pilot of a model that may have rare outcomes.
    """

    outcomes: Outcome
    distances: Any
    log_scale: Any
    faithful: Any
    by_row: Any = None
    rare: Any = None


@np.errstate(invalid="ignore")
def judged(evidence: Evidence, schedule: Trial, num_steps: int, tilts: bool) -> dict[str, Any]:
    """The defence and the doubt of each series' guide. On the host, this compiles nothing."""
    xp: Any = jnp if trees.is_traced(evidence) else np
    started, piloted = (np.flatnonzero(schedule.role == r) for r in (trials.START, trials.PILOT))
    masses = evidence.outcomes.log_mass[..., started]
    blind = trees.row(evidence.outcomes, (..., started[schedule.temper[started] == 1]))
    pilots = trees.row(evidence.outcomes, (..., piloted.reshape(-1, len(DEFENCES))))

    level = _defence(xp, pilots)
    own = Outcome(*(xp.take_along_axis(x, level[..., None, None], -1)[..., 0] for x in pilots))
    usual, unevenness = own.log_weight.mean(-1), own.unevenness.mean(-1)
    ran = xp.isfinite(blind.log_weight)
    count = xp.maximum(ran.sum(-1), 1)
    rival = Outcome(*(xp.where(ran, x, 0).sum(-1) / count for x in blind))
    rival_error = rival.unevenness / count + unevenness / own.log_weight.shape[-1]
    # The rival of a tilted guide is the same filter with cheaper draws, so the costs decide.
    most_left = 1 / STEERING_COST if tilts else _MOST_LEFT
    # No start for a mode comes upon a rare outcome. If only a few pilots do, all show the variance.
    everyone = Outcome(*(x.reshape(*x.shape[:-2], -1) for x in pilots))
    lost = _misses_rare_outcome(xp, evidence, everyone.log_weight.max(-1), unevenness)
    seldom = _misses_rare_outcome(xp, evidence, usual, unevenness)
    doubts = {
        Doubt.UNFAITHFUL: ~evidence.faithful,
        Doubt.NO_MODE: masses.max(-1) == -xp.inf,
        Doubt.SEVERAL_MODES: _has_rival_mode(masses, evidence.distances[..., started], num_steps),
        Doubt.FAULT: ~xp.isfinite(usual),
        Doubt.OUTDONE: ran.any(-1)
        & _too_high(rival.log_weight - evidence.log_scale - usual, rival_error, _MEAN_MARGIN),
        Doubt.RARE_OUTCOME: lost,
        Doubt.HEAVY_TAILS: _has_heavy_tails(own, pilots),
        Doubt.NO_BETTER: ran.any(-1)
        & (unevenness > xp.maximum(most_left * rival.unevenness, _MILD)),
    }
    return {
        "defence": xp.asarray(trials.defences(num_steps))[level],
        "unevenness": xp.where(seldom, everyone.unevenness.mean(-1), unevenness),
        "resamplings": own.resamplings.mean(-1),
        "doubt": xp.select(list(doubts.values()), [int(code) for code in doubts]).astype(np.int32),
    }


def finds_less(pilots: Outcome, others: Outcome) -> Any:
    """Whether the second of two sets of filters found likelihood that the first missed."""
    spread = (pilots.unevenness + others.unevenness).mean(-1) / pilots.log_weight.shape[-1]
    # The log of a noisy estimate is too low by half its variance.
    gap = (others.log_weight - pilots.log_weight - pilots.unevenness / PARTICLES / 2).mean(-1)
    return _too_high(gap, spread, _MEAN_MARGIN)


def _defence(xp: Any, pilots: Outcome) -> Any:
    """The strongest that is worth its price. `pilots` are `[filter, defence]`."""
    spreads = xp.where(xp.isfinite(pilots.log_weight).all(-2), pilots.unevenness.mean(-2), xp.inf)
    least = spreads.min(-1, keepdims=True)
    generous = (spreads[..., :1] > _DEFENCE_PRICE * least) | (spreads < _MILD)
    affordable = spreads <= xp.where(generous, _PRICE_FOR_TAILS, _DEFENCE_PRICE) * least
    return len(DEFENCES) - 1 - affordable[..., ::-1].argmax(-1)


def _misses_rare_outcome(xp: Any, evidence: Evidence, usual: Any, unevenness: Any) -> Any:
    """Whether a filter that took one found more likelihood than the guide's `usual`."""
    if evidence.rare is None:
        return xp.zeros(usual.shape, bool)
    sizes, needs_rare, log_likelihood = evidence.rare
    gap = log_likelihood - evidence.log_scale - usual
    more = _too_high(gap, unevenness + (PARTICLES / sizes).sum(-1), _RUN_MARGIN)
    return needs_rare.any(-1) & (more | (gap > NEGLIGIBLE))


def _has_rival_mode(masses: Any, distances: Any, num_steps: int) -> Any:
    distinct = ~(distances < DISTINCT + DISTINCT_PER_STEP * num_steps)
    return (distinct & (masses > masses.max(-1, keepdims=True) - NEGLIGIBLE)).any(-1)


def _has_heavy_tails(own: Outcome, pilots: Outcome) -> Any:
    """One of its own filters, or those under another defence, found more than it usually does."""
    usual, spread = (x.mean(-1, keepdims=True) for x in (own.log_weight, own.unevenness))
    others = (pilots.unevenness.mean(-2) + spread) / own.log_weight.shape[-1]
    lucky = _too_high(own.log_weight - usual, spread, _RUN_MARGIN)
    return lucky.any(-1) | _too_high(pilots.log_weight.mean(-2) - usual, others, _MEAN_MARGIN).any(
        -1
    )


def _too_high(gap: Any, unevenness: Any, margin: float) -> Any:
    return gap > margin + _DEVIATIONS * (_UNDERSTATED * unevenness / PARTICLES) ** 0.5
