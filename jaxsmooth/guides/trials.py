"""The filters that a search may run, in order: starts, then refits, then pilots.

A refit is a step of the iterated importance fit in `quadratic`.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxsmooth.guides.weighted_paths import STANDARD_PARTICLES
from jaxsmooth.toolbox import trees

PARTICLES = STANDARD_PARTICLES
# Each start is a path from a bootstrap filter, given as its power of the likelihood, its scale of
# noise, and whether to take the heaviest path or the furthest. That is the furthest from both the
# best mode so far and the last start, so two wide starts in a row try opposite sides.
# Bootstrap filters find modes by their mass and the prior by their basins, and weak data lie
# between. With no noise, a vague start cannot overflow.
_HEAVIEST, _NO_NOISE = (1, 1, False), (0, 0, False)
_FURTHEST, _PRIOR, _WIDE, _WEAK = (1, 1, True), (0, 1, True), (0, 2, True), (0.03, 1, True)
STARTS = [_HEAVIEST, _NO_NOISE, *[_FURTHEST, _WIDE, _WIDE, _WEAK, _HEAVIEST, _PRIOR, _WEAK] * 3]
# The chances of a draw from the prior that are tried. The first is for a whole path, not a step.
DEFENSIVE_WEIGHTS = (0.03, 0.02, 0.2)
USUAL_WEIGHT = DEFENSIVE_WEIGHTS[1]
# The guide is fitted again up to twice, and each defensive weight gets up to six filters.
REFITS, PILOTS = 2, 6
#: However costly a problem, its search may make these. One that gives no cause for doubt makes the
#: starts, and a single pilot for each weight.
FEWEST_STARTS, FEWEST_PILOTS = 6, 2
START, REFIT, LAST_REFIT, PILOT = range(4)


class SearchFilter(NamedTuple):
    """One filter. Its `role` says which guide it runs under, and what is made of it."""

    role: Any
    temper: Any = 1
    spread: Any = 1
    furthest: Any = False
    defensive_weight: Any = 0


def defensive_weights(num_steps: int) -> np.ndarray:
    return np.array(
        [DEFENSIVE_WEIGHTS[0] / (num_steps + 1), *DEFENSIVE_WEIGHTS[1:]], trees.real_dtype()
    )


def schedule(num_steps: int) -> SearchFilter:
    """All the trials, as columns."""
    trials = [SearchFilter(START, *start) for start in STARTS]
    trials += [*[SearchFilter(REFIT)] * REFITS, SearchFilter(LAST_REFIT)]
    trials += [
        SearchFilter(PILOT, defensive_weight=defensive_weight)
        for defensive_weight in defensive_weights(num_steps)
    ] * PILOTS
    return SearchFilter(*np.array(trials, trees.real_dtype()).T)


def chosen(starts: int = 0, refit: bool = False, pilots: int = 0) -> np.ndarray:
    """Marks the first `starts` starts of a schedule, its refits, and pilots for each weight."""
    piloted = np.repeat(np.arange(PILOTS) < pilots, len(DEFENSIVE_WEIGHTS))
    return np.concatenate([np.arange(len(STARTS)) < starts, np.full(REFITS + 1, refit), piloted])
