"""Seeking a guide, and what the search showed, as plain numbers for a plan."""

from typing import NamedTuple

import numpy as np

from jaxsmooth.binding.targets.problem import Conditional
from jaxsmooth.running.batching.resources import Resources, memory_limit
from jaxsmooth.running.guiding.guide import Doubt, Guide
from jaxsmooth.running.guiding.search import find_guide, search_bytes


class Verdict(NamedTuple):
    """Of the worst series, which `where` names. `wait` is the usual steps between resamplings."""

    doubt: Doubt = Doubt.NONE
    where: str = ""
    unevenness: float = 0.0
    resamplings: float = 0.0
    wait: float = 1.0


def seek(
    target: Conditional, resources: Resources, refit: bool = True
) -> tuple[Guide | None, Verdict]:
    """The guide, doubted or not, unless its search would not fit the memory."""
    if search_bytes(target) > memory_limit(resources):
        return None, Verdict(Doubt.TOO_LARGE)
    guide = find_guide(target, refit)
    doubts, unevenness, resamplings = (
        np.nan_to_num(np.ravel(np.asarray(x)))
        for x in (guide.doubt, guide.unevenness, guide.resamplings)
    )
    worst = int(np.argmax(doubts != 0 if doubts.any() else unevenness))
    most = float(resamplings.max())
    where, wait = target.where(worst, "in series {}, "), target.num_steps / (most + 1)
    return guide, Verdict(Doubt(doubts[worst]), where, float(unevenness.max()), most, wait)
