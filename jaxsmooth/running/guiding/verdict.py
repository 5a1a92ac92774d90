"""The trials that a guide is put through, and the verdict on them."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsmooth.running.guiding.guide import Doubt
from jaxsmooth.toolbox import trees

PILOT_PARTICLES = 256
# Each start is a path from a blind filter, given as its power of the likelihood, its scale of
# noise, and whether to take the path furthest from the best mode so far, or else the heaviest.
# Bootstrap filters find modes by their mass and the prior by their basins, and weak data lie
# between. With no noise, a vague start cannot overflow.
_HEAVIEST, _NO_NOISE = (1, 1, False), (0, 0, False)
_FURTHEST, _PRIOR, _WIDE, _WEAK = (1, 1, True), (0, 1, True), (0, 2, True), (0.03, 1, True)
STARTS = np.array([_HEAVIEST, _NO_NOISE, *[_FURTHEST, _WIDE, _WEAK, _HEAVIEST, _PRIOR, _WEAK] * 3])
# The chances of a draw from the prior that are tried. The first is for a whole path, not a step.
DEFENCES = (0.03, 0.02, 0.2)
# Modes are distinct beyond three standard deviations, plus what round-off adds at each step.
_DISTINCT, _DISTINCT_PER_STEP = 9.0, 0.01
# A mode with under exp(-12) of the mass moves no mean by 1% of a deviation, 1,000 of them away.
_NEGLIGIBLE = 12.0
# An unbiased likelihood exceeds the truth a hundredfold with a chance of 1% at the very most.
_OUTDONE = np.log(100)
# A stronger defence is taken if it leaves the weights at most this much more uneven.
_DEFENCE_PRICE = 1.3
# Pilots miss rare large weights. So a higher price is paid if the weakest defence shows that there
# are some, or if the unevenness stays below this, which a few particles make up for.
_PRICE_FOR_TAILS, _MILD = 4.0, 2.5
# A guide that leaves more than a mild unevenness, and over this share of a bootstrap filter's, has
# missed the shape of the law. Its chains may still meet soon, and so hide that.
_MOST_LEFT = 0.2
# Tails are heavy if one filter's log-likelihood, or the mean under another defence, is above the
# usual by its margin plus so many deviations. Unevenness may understate a variance threefold.
_RUN_MARGIN, _MEAN_MARGIN, _DEVIATIONS, _UNDERSTATED = 0.5, 0.1, 4.0, 3.0


class Evidence(NamedTuple):
    """What a search leaves to be judged.

    `trials` has a row for each start and then each pilot: the filter's log-likelihood, its
    unevenness, its resamplings, and the log mass of the mode that it led to. `distances` are those
    of the modes from the best.
    """

    trials: Array
    distances: Array
    log_scale: Array
    faithful: Array


def defences_for(num_steps: int) -> np.ndarray:
    return np.array([DEFENCES[0] / (num_steps + 1), *DEFENCES[1:]], trees.real_dtype())


@np.errstate(invalid="ignore")
def judged(evidence: Evidence, num_steps: int, pilots: int) -> dict[str, Any]:
    """The defence and the doubt of each series' guide. On the host, this compiles nothing."""
    xp: Any = jnp if trees.is_traced(evidence) else np
    *series, _, _ = evidence.trials.shape
    blind_logs, blind_spreads, _, masses = xp.moveaxis(
        evidence.trials[..., : len(STARTS), :], -1, 0
    )
    rows = evidence.trials[..., len(STARTS) : len(STARTS) + len(DEFENCES) * pilots, :]
    logs, spreads, resamplings, _ = xp.moveaxis(
        rows.reshape(*series, pilots, len(DEFENCES), 4), -1, 0
    )
    spreads = xp.where(xp.isfinite(logs).all(-2), spreads.mean(-2), xp.inf)
    least = spreads.min(-1, keepdims=True)
    generous = (spreads[..., :1] > _DEFENCE_PRICE * least) | (spreads < _MILD)
    affordable = spreads <= xp.where(generous, _PRICE_FOR_TAILS, _DEFENCE_PRICE) * least
    level = len(DEFENCES) - 1 - affordable[..., ::-1].argmax(-1)
    typical, unevenness, resamplings = (
        xp.take_along_axis(x, level[..., None], -1)[..., 0]
        for x in (logs.mean(-2), spreads, resamplings.mean(-2))
    )

    distinct = ~(evidence.distances < _DISTINCT + _DISTINCT_PER_STEP * num_steps)
    bootstraps = blind_logs[..., STARTS[:, 0] == 1]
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
    # Where bootstrap filters are precise, a much smaller gap convicts the guide.
    ran = xp.isfinite(bootstraps)
    count, blind_gaps = (
        xp.maximum(ran.sum(-1), 1),
        bootstraps - (evidence.log_scale + typical)[..., None],
    )
    blind_spread = xp.where(ran, blind_spreads[..., STARTS[:, 0] == 1], 0).sum(-1) / count
    error = xp.sqrt(_UNDERSTATED * blind_spread / PILOT_PARTICLES / count + own[..., 0] / pilots)
    outdone = xp.where(ran, blind_gaps, 0).sum(-1) / count > _MEAN_MARGIN + _DEVIATIONS * error
    outdone |= rival > evidence.log_scale + typical + _OUTDONE + unevenness / PILOT_PARTICLES
    doubts = {
        Doubt.UNFAITHFUL: ~evidence.faithful,
        Doubt.NO_MODE: masses.max(-1) == -xp.inf,
        Doubt.SEVERAL_MODES: (
            distinct & (masses > masses.max(-1, keepdims=True) - _NEGLIGIBLE)
        ).any(-1),
        Doubt.FAULT: ~xp.isfinite(typical),
        Doubt.OUTDONE: outdone,
        Doubt.HEAVY_TAILS: (lucky_run | better_defence).any(-1),
        Doubt.NO_BETTER: ran.any(-1) & (unevenness > xp.maximum(_MOST_LEFT * blind_spread, _MILD)),
    }
    return {
        "defence": xp.asarray(defences_for(num_steps))[level],
        "unevenness": unevenness,
        "resamplings": resamplings,
        "doubt": xp.select(list(doubts.values()), [np.int32(code) for code in doubts]).astype(
            np.int32
        ),
    }
