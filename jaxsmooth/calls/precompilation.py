"""Compiling a run while its guide is still being sought.

A brief run loses little by more particles than it needs, so it expects one usual filter. That
choice follows from the problem alone, and is the same on a machine with no core to spare.
"""

import contextlib
from collections.abc import Callable

from jaxsmooth.calls.preparation import Call
from jaxsmooth.guides.guide import blank_guide
from jaxsmooth.toolbox import budgets
from jaxsmooth.toolbox.backend.compiling import has_spare_core
from jaxsmooth.tuning import candidates, run_length
from jaxsmooth.tuning.diagnosis import Diagnosis
from jaxsmooth.tuning.guide_search import is_affordable
from jaxsmooth.tuning.work import work_of

#: The particles of the usual filter: for one run, for each step of a fit, and at each drawn value.
FOR_A_RUN, FOR_A_POSTERIOR = budgets.CHEAP_PARTICLES, budgets.FEWEST_PARTICLES
FOR_A_FIT = candidates.USUAL_PARTICLES


def _compile_first_kernel(call: Call) -> None:
    call.replicator.compile_ahead(call.plan.kernels[0])


def expecting(
    call: Call, size: int = FOR_A_RUN, compile_: Callable[[Call], None] = _compile_first_kernel
) -> Call:
    """The call with any usual filter. `compile_` gets it as a sound guide would leave it."""
    target, request = call.bound.problem, call.request
    # Tilted guides are too often passed over.
    if not call.plan.awaits_search or call.facts.tilts or call.facts.traced:
        return call
    if not is_affordable(target.typical(), call.asked.resources):
        return call
    blank = blank_guide(target.typical())
    if request.kernel is None:
        usual = candidates.usual_filter(target.num_steps, size)
        sweep = work_of(target.typical().with_guide(blank)).sweep(usual, 1)
        if request.long or sweep / run_length.WANTED_ERROR**2 > budgets.BRIEF:
            return call
        call = call.asking(usual=usual)
    if has_spare_core():
        # What fails here fails again if the call does go this way, and is then explained.
        with contextlib.suppress(Exception):
            compile_(call.on(target.with_guide(blank), diagnosis=Diagnosis(wait=target.num_steps)))
    return call
