"""A poor start can put in doubt a guide that is sound nearer the estimate."""

import dataclasses

from jaxsmooth.guides.guide import Diagnostic
from jaxsmooth.mcmc.statistics.gradients import Route
from jaxsmooth.mle.ascent import MOST_ROUGH_STEPS, SPELL, Ascent, Progress
from jaxsmooth.model.failures import SmoothingError


def hopeful(ascent: Ascent) -> Ascent | None:
    """The ascent by a doubted guide, if the doubt could be down to the parameters."""
    diagnosis = ascent.call.diagnosis
    if diagnosis is None or not diagnosis.diagnostic.may_pass or ascent.call.asked.kernel:
        return None
    trusted = diagnosis._replace(
        diagnostic=Diagnostic.NONE, scaled_variance=min(diagnosis.scaled_variance, 1)
    )
    call = dataclasses.replace(ascent.call, diagnosis=trusted)
    return dataclasses.replace(ascent, call=call) if call.plan.route == Route.GUIDE else None


def run(ascent: Ascent, progress: Progress) -> Progress | None:
    """Ascend by a guide that failed a diagnostic until it passes its tests, if it soon does.

    The steps are marked as biased, so they are never averaged.
    """
    earlier = progress.visits
    for steps in [0] * bool(earlier) + [SPELL] * (MOST_ROUGH_STEPS // SPELL):
        try:
            for _ in range(steps):
                progress = ascent.step(progress)
        except SmoothingError:
            return None
        if (there := ascent.call_at(progress.z, seeks=True)).plan.guided:
            rough = (visit._replace(unbiased=False) for visit in progress.visits[len(earlier) :])
            return progress._replace(visits=(*earlier, *rough), guide=there.bound.problem.guide)
        if steps and progress.settled(ascent.space.constrained):
            break  # More tests at one place could only pass by chance.
    return None
