"""A poor start can put in doubt a guide that is sound nearer the estimate."""

from jaxsmooth.binding.failures import SmoothingError
from jaxsmooth.calls.fitting.ascent import Ascent, Progress
from jaxsmooth.planning import guides
from jaxsmooth.running.guiding.guide import Doubt

# The guide is tested again after each spell of steps.
_SPELLS, _STEPS = 3, 10
_PASSING = Doubt.SEVERAL_MODES, Doubt.OUTDONE, Doubt.HEAVY_TAILS, Doubt.FAULT, Doubt.NO_BETTER


def may_pass(reason: str | None) -> bool:
    """Whether this reason for having no guide could be down to the parameters."""
    return reason is not None and reason.endswith(tuple(doubt.reason for doubt in _PASSING))


def scout(ascent: Ascent, progress: Progress) -> Progress | None:
    """Climb by the doubted guide until it passes its tests, if it soon does.

    The steps are marked as biased, so they are never averaged.
    """
    earlier = len(progress.visits)
    if earlier and _is_trusted(ascent, progress):
        return progress
    for _ in range(_SPELLS):
        try:
            for _ in range(_STEPS):
                progress = ascent.step(progress)
        except SmoothingError:
            return None
        if _is_trusted(ascent, progress):
            rough = (visit._replace(unbiased=False) for visit in progress.visits[earlier:])
            return progress._replace(visits=(*progress.visits[:earlier], *rough), guide=None)
    return None


def _is_trusted(ascent: Ascent, progress: Progress) -> bool:
    return guides.seek(ascent.at(progress.z).problem, None, ascent.replicator.resources)[1] is None
