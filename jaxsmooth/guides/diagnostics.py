"""The diagnostics of the guide of one series, from the outcomes of its trials."""

from typing import Any, NamedTuple

import numpy as np

from jaxsmooth.guides import laplace, trials
from jaxsmooth.guides.guide import Diagnostic
from jaxsmooth.guides.trials import DEFENSIVE_WEIGHTS, PARTICLES, SearchFilter
from jaxsmooth.toolbox import staging, trees
from jaxsmooth.toolbox.tolerances import DISTINCT, REMOTE
from jaxsmooth.tracing.costs import TILTING_COST

# Two searches for one mode may end this squared distance apart at each step.
DISTINCT_PER_STEP = laplace.CLOSE**2
# A mode with under exp(-12) of the mass moves no mean by 1% of a deviation, 1,000 of them away.
NEGLIGIBLE = 12.0
#: A few particles make up for a scaled variance below this. It is then no reason for doubt, for
#: more pilots, or to stint on the defensive weight.
MILD = 2.5
# A guide that leaves over this share of a bootstrap filter's scaled variance has missed the shape
# of the law. Its chains may still meet soon, and so hide that.
_MOST_LEFT = 0.2
# A larger defensive weight is worth this factor in the scaled variance.
_WEIGHT_PRICE = 1.3
# One log-likelihood, or a mean of them, is too high beyond its margin plus what chance gives.
# The weights may understate a variance threefold.
_RUN_MARGIN, _MEAN_MARGIN, _UNDERSTATED = 0.5, 0.1, 3.0
# Where the weights may have a heavy tail, a larger defensive weight is worth this factor.
_PRICE_FOR_TAILS = 4
# Bootstrap filters cannot stand in for a guide if fewer particles than this count at some row, or
# if their log-likelihoods have a larger variance than the second number.
_FEWEST_AT_A_ROW, _NOISIEST_BOOTSTRAP = 3, 3.0
# The roughness of a row with no data is only round-off, which is below this.
_EVEN_ROW = 1e-3


class Outcome(NamedTuple):
    """Of a filter, and of the mode that it led to if it was a start. `ran` is 1 if it has run."""

    log_weight: Any
    scaled_variance: Any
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

    defensive_weight: Any
    scaled_variance: Any
    resamplings: Any
    diagnostic: Any
    bootstrap_variance: Any


@np.errstate(invalid="ignore")
def judged(evidence: Evidence, schedule: SearchFilter, num_steps: int, tilts: bool) -> Judgement:
    """On the host, this compiles nothing."""
    xp = staging.namespace(evidence)
    started, piloted = (np.flatnonzero(schedule.role == r) for r in (trials.START, trials.PILOT))
    starts = trees.row(evidence.outcomes, slice(len(started)))
    is_bootstrap = xp.isfinite(starts.log_weight) & (schedule.temper[started] == 1)
    bootstrap, masses = starts._replace(ran=starts.ran * is_bootstrap).mean(), starts.log_mass
    pilots = Outcome(
        *(x[piloted[0] :].reshape(-1, len(DEFENSIVE_WEIGHTS)) for x in evidence.outcomes)
    )

    each = pilots.mean()
    level = _best_weight(xp, each)
    usual, scaled_variance, resamplings, _, count = trees.row(each, level)
    bootstrap_error = (
        bootstrap.scaled_variance / xp.maximum(bootstrap.ran, 1) + scaled_variance / count
    )
    # Beside a tilted guide, the bootstrap filter is the same one with cheaper draws, so the costs
    # decide.
    most_left = 1 / TILTING_COST if tilts else _MOST_LEFT
    # No start for a mode comes upon a rare outcome. If only a few pilots do, all show the variance.
    luckiest = xp.where(pilots.ran > 0, pilots.log_weight, -xp.inf).max(0)
    lost = _misses_rare_outcome(evidence, luckiest.max(), scaled_variance)
    seldom = _misses_rare_outcome(evidence, usual, scaled_variance)
    # One of its own filters, or those under another defensive weight, found more than it usually
    # does.
    heavy = _too_high(luckiest[level] - usual, scaled_variance, _RUN_MARGIN)
    others = (each.scaled_variance + scaled_variance) / count
    heavy |= _too_high(each.log_weight - usual, others, _MEAN_MARGIN).any()
    doubts = {
        Diagnostic.UNFAITHFUL: ~evidence.faithful,
        Diagnostic.NO_MODE: masses.max() == -xp.inf,
        Diagnostic.SEVERAL_MODES: _has_other_mode(masses, evidence.distances, num_steps)
        | _is_one_of_many(masses, evidence.by_row),
        Diagnostic.FAULT: ~xp.isfinite(usual),
        Diagnostic.OUTDONE: (bootstrap.ran > 0)
        & _too_high(
            bootstrap.log_weight - evidence.log_scale - usual, bootstrap_error, _MEAN_MARGIN
        ),
        Diagnostic.RARE_OUTCOME: lost,
        Diagnostic.HEAVY_TAILS: heavy,
        Diagnostic.NO_BETTER: (bootstrap.ran > 0)
        & (scaled_variance > xp.maximum(most_left * bootstrap.scaled_variance, MILD)),
    }
    diagnostic = np.int32(Diagnostic.NONE)
    for code, holds in reversed(doubts.items()):
        diagnostic = xp.where(holds, np.int32(code), diagnostic)
    return Judgement(
        xp.asarray(trials.defensive_weights(num_steps))[level],
        xp.where(seldom, each.scaled_variance.mean(), scaled_variance),
        resamplings,
        diagnostic,
        xp.where(_bootstrap_serves(evidence, schedule), bootstrap.scaled_variance, xp.inf),
    )


def _bootstrap_serves(evidence: Evidence, schedule: SearchFilter) -> Any:
    """Whether the bootstrap filters among the starts agreed, and kept enough at each row."""
    if evidence.by_row is None:
        return False
    xp = staging.namespace(evidence)
    rows = np.flatnonzero((schedule.role == trials.START) & (schedule.temper == 1))
    logs, ran = evidence.outcomes.log_weight[rows], evidence.outcomes.ran[rows] > 0
    # The weights of one filter do not show a mode that it lost, but other filters do.
    gaps = xp.where(ran, logs - logs[0], 0)
    variance = ((gaps**2).sum() - gaps.sum() ** 2 / ran.sum()) / (ran.sum() - 1)
    roughness = xp.where(ran[:, None], evidence.by_row.roughness[rows], 0).sum(0).max() / ran.sum()
    is_even = (variance < _NOISIEST_BOOTSTRAP) & (roughness < PARTICLES / _FEWEST_AT_A_ROW)
    serves = evidence.faithful & is_even
    return serves if evidence.rare is None else serves & ~evidence.rare.needs_rare.any()


def finds_less(pilots: Outcome, others: Outcome) -> Any:
    """Whether the second of two means over filters found likelihood that the first missed."""
    spread = pilots.scaled_variance / pilots.ran + others.scaled_variance / others.ran
    # The log of a noisy estimate is too low by half its variance.
    gap = others.log_weight - pilots.log_weight - pilots.scaled_variance / PARTICLES / 2
    return _too_high(gap, spread, _MEAN_MARGIN)


def _best_weight(xp: Any, each: Outcome) -> Any:
    """The strongest that is worth its price, from the mean of the pilots of each.

    It may add a little to the scaled variance. It may add much if that stays mild, or if the
    smallest weight shows rare large ones, most of which pilots miss.
    """
    spreads = xp.where(xp.isfinite(each.log_weight), each.scaled_variance, xp.inf)
    least = spreads.min()
    generous = (spreads[0] > _WEIGHT_PRICE * least) | (spreads < MILD)
    affordable = spreads <= xp.where(generous, _PRICE_FOR_TAILS, _WEIGHT_PRICE) * least
    return len(DEFENSIVE_WEIGHTS) - 1 - affordable[::-1].argmax()


def _misses_rare_outcome(evidence: Evidence, usual: Any, scaled_variance: Any) -> Any:
    """Whether a filter that took one found more likelihood than the guide's `usual`."""
    if evidence.rare is None:
        return False
    sizes, needs_rare, log_likelihood, _ = evidence.rare
    gap = log_likelihood - evidence.log_scale - usual
    more = _too_high(gap, scaled_variance + (PARTICLES / sizes).sum(), _RUN_MARGIN)
    return needs_rare.any() & (more | (gap > NEGLIGIBLE))


def _has_other_mode(masses: Any, distances: Any, num_steps: int) -> Any:
    distinct = ~(distances < DISTINCT**2 + DISTINCT_PER_STEP * num_steps)
    return (distinct & (masses > masses.max() - NEGLIGIBLE)).any()


def _is_one_of_many(masses: Any, by_row: ByRow | None) -> Any:
    """Whether, at most observed rows, no second start came to the best mode, but some to others.

    Where many entries each have two modes, all starts end apart, and one is far the heaviest by
    luck. Modes as heavy as that are then likely to be unfound.
    """
    if by_row is None:
        return False
    has_mode = masses > -np.inf
    agreeing = (has_mode[:, None] & (by_row.distances < DISTINCT**2)).sum(0)
    # All modes agree at the missing rows that pad a series, where a filter's weights stay even.
    is_observed = ~(by_row.roughness[0] < _EVEN_ROW)
    return (has_mode.sum() > 1) & ((is_observed & (agreeing < 2)).sum() > is_observed.sum() / 2)


def _too_high(gap: Any, scaled_variance: Any, margin: float) -> Any:
    return gap > margin + REMOTE * (_UNDERSTATED * scaled_variance / PARTICLES) ** 0.5
