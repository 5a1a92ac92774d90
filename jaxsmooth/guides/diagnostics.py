"""The verdict on the guide of one series, from the outcomes of its trials."""

from typing import Any, NamedTuple

import numpy as np

from jaxsmooth.guides import trials
from jaxsmooth.guides.guide import Doubt
from jaxsmooth.guides.trials import DEFENCES, PARTICLES, Trial
from jaxsmooth.toolbox import staging, trees
from jaxsmooth.tracing.costs import STEERING_COST

# Modes are distinct beyond three standard deviations, plus what round-off adds at each step.
DISTINCT, DISTINCT_PER_STEP = 9.0, 0.01
# A mode with under exp(-12) of the mass moves no mean by 1% of a deviation, 1,000 of them away.
NEGLIGIBLE = 12.0
#: A few particles make up for an unevenness below this. It is then no reason for doubt, for more
#: pilots, or to stint on the defence.
MILD = 2.5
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
    """Of a filter, and of the mode that it led to if it was a start. `ran` is 1 if it has run."""

    log_weight: Any
    unevenness: Any
    resamplings: Any
    log_mass: Any
    ran: Any

    def mean(self, axis: Any = 0) -> "Outcome":
        """Over those that ran. Its `ran` counts them."""
        xp, count = staging.namespace(self), self.ran.sum(axis)
        sums = xp.where((self.ran > 0)[None], xp.stack(self[:-1]), 0)
        means = sums.sum(tuple(np.atleast_1d(axis) + 1)) / xp.maximum(count, 1)[None]
        return Outcome(*means, count)  # type: ignore[call-arg]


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


class Judgement(NamedTuple):
    """These fields of a `Guide`."""

    defence: Any
    unevenness: Any
    resamplings: Any
    doubt: Any


@np.errstate(invalid="ignore")
def judged(evidence: Evidence, schedule: Trial, num_steps: int, tilts: bool) -> Judgement:
    """On the host, this compiles nothing."""
    xp = staging.namespace(evidence)
    started, piloted = (np.flatnonzero(schedule.role == r) for r in (trials.START, trials.PILOT))
    starts = trees.row(evidence.outcomes, slice(len(started)))
    is_bootstrap = xp.isfinite(starts.log_weight) & (schedule.temper[started] == 1)
    rival, masses = starts._replace(ran=starts.ran * is_bootstrap).mean(), starts.log_mass
    pilots = Outcome(*(x[piloted[0] :].reshape(-1, len(DEFENCES)) for x in evidence.outcomes))

    each = pilots.mean()
    level = _defence(xp, each)
    usual, unevenness, resamplings, _, count = trees.row(each, level)
    rival_error = rival.unevenness / xp.maximum(rival.ran, 1) + unevenness / count
    # The rival of a tilted guide is the same filter with cheaper draws, so the costs decide.
    most_left = 1 / STEERING_COST if tilts else _MOST_LEFT
    # No start for a mode comes upon a rare outcome. If only a few pilots do, all show the variance.
    luckiest = xp.where(pilots.ran > 0, pilots.log_weight, -xp.inf).max(0)
    lost = _misses_rare_outcome(evidence, luckiest.max(), unevenness)
    seldom = _misses_rare_outcome(evidence, usual, unevenness)
    # One of its own filters, or those under another defence, found more than it usually does.
    heavy = _too_high(luckiest[level] - usual, unevenness, _RUN_MARGIN)
    others = (each.unevenness + unevenness) / count
    heavy |= _too_high(each.log_weight - usual, others, _MEAN_MARGIN).any()
    doubts = {
        Doubt.UNFAITHFUL: ~evidence.faithful,
        Doubt.NO_MODE: masses.max() == -xp.inf,
        Doubt.SEVERAL_MODES: _has_rival_mode(masses, evidence.distances, num_steps),
        Doubt.FAULT: ~xp.isfinite(usual),
        Doubt.OUTDONE: (rival.ran > 0)
        & _too_high(rival.log_weight - evidence.log_scale - usual, rival_error, _MEAN_MARGIN),
        Doubt.RARE_OUTCOME: lost,
        Doubt.HEAVY_TAILS: heavy,
        Doubt.NO_BETTER: (rival.ran > 0)
        & (unevenness > xp.maximum(most_left * rival.unevenness, MILD)),
    }
    doubt = np.int32(Doubt.NONE)
    for code, holds in reversed(doubts.items()):
        doubt = xp.where(holds, np.int32(code), doubt)
    return Judgement(
        xp.asarray(trials.defences(num_steps))[level],
        xp.where(seldom, each.unevenness.mean(), unevenness),
        resamplings,
        doubt,
    )


def finds_less(pilots: Outcome, others: Outcome) -> Any:
    """Whether the second of two means over filters found likelihood that the first missed."""
    spread = pilots.unevenness / pilots.ran + others.unevenness / others.ran
    # The log of a noisy estimate is too low by half its variance.
    gap = others.log_weight - pilots.log_weight - pilots.unevenness / PARTICLES / 2
    return _too_high(gap, spread, _MEAN_MARGIN)


def _defence(xp: Any, each: Outcome) -> Any:
    """The strongest that is worth its price, from the mean of the pilots of each."""
    spreads = xp.where(xp.isfinite(each.log_weight), each.unevenness, xp.inf)
    least = spreads.min()
    generous = (spreads[0] > _DEFENCE_PRICE * least) | (spreads < MILD)
    affordable = spreads <= xp.where(generous, _PRICE_FOR_TAILS, _DEFENCE_PRICE) * least
    return len(DEFENCES) - 1 - affordable[::-1].argmax()


def _misses_rare_outcome(evidence: Evidence, usual: Any, unevenness: Any) -> Any:
    """Whether a filter that took one found more likelihood than the guide's `usual`."""
    if evidence.rare is None:
        return False
    sizes, needs_rare, log_likelihood = evidence.rare
    gap = log_likelihood - evidence.log_scale - usual
    more = _too_high(gap, unevenness + (PARTICLES / sizes).sum(), _RUN_MARGIN)
    return needs_rare.any() & (more | (gap > NEGLIGIBLE))


def _has_rival_mode(masses: Any, distances: Any, num_steps: int) -> Any:
    distinct = ~(distances < DISTINCT + DISTINCT_PER_STEP * num_steps)
    return (distinct & (masses > masses.max() - NEGLIGIBLE)).any()


def _too_high(gap: Any, unevenness: Any, margin: float) -> Any:
    return gap > margin + _DEVIATIONS * (_UNDERSTATED * unevenness / PARTICLES) ** 0.5
