"""The filters that a search runs, in order: starts, then refits, then pilots."""

from typing import Any, NamedTuple

import numpy as np

from jaxsmooth.toolbox import trees

PARTICLES = 256
# Each start is a path from a blind filter, given as its power of the likelihood, its scale of
# noise, and whether to take the path furthest from the best mode so far, or else the heaviest.
# Bootstrap filters find modes by their mass and the prior by their basins, and weak data lie
# between. With no noise, a vague start cannot overflow.
_HEAVIEST, _NO_NOISE = (1, 1, False), (0, 0, False)
_FURTHEST, _PRIOR, _WIDE, _WEAK = (1, 1, True), (0, 1, True), (0, 2, True), (0.03, 1, True)
STARTS = [_HEAVIEST, _NO_NOISE, *[_FURTHEST, _WIDE, _WEAK, _HEAVIEST, _PRIOR, _WEAK] * 3]
# The chances of a draw from the prior that are tried. The first is for a whole path, not a step.
DEFENCES = (0.03, 0.02, 0.2)
# The guide is fitted again up to so many times, and each defence gets up to so many filters.
REFITS, PILOTS = 2, 6
START, REFIT, LAST_REFIT, PILOT, UNUSED = range(5)


class Trial(NamedTuple):
    """One filter. Its `role` says which guide it runs under, and what is made of it."""

    role: Any
    temper: Any = 1
    spread: Any = 1
    furthest: Any = False
    defence: Any = 0


def defences(num_steps: int) -> np.ndarray:
    return np.array([DEFENCES[0] / (num_steps + 1), *DEFENCES[1:]], trees.real_dtype())


def schedule(num_steps: int, starts: int, refit: bool, pilots: int) -> Trial:
    """The trials as columns of one length, whatever the counts, so that they share a program."""
    trials = [Trial(START, *start) for start in STARTS[:starts]]
    trials += [*[Trial(REFIT)] * REFITS, Trial(LAST_REFIT)] * refit
    trials += [Trial(PILOT, defence=defence) for defence in defences(num_steps)] * pilots
    trials += [Trial(UNUSED)] * (len(STARTS) + REFITS + 1 + len(DEFENCES) * PILOTS - len(trials))
    return Trial(*np.array(trials, trees.real_dtype()).T)
