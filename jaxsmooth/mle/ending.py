"""The end of a fit: whether it is at the top, its intervals, and its log-likelihood."""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxsmooth.calls import faults
from jaxsmooth.calls.continuation import data_digest
from jaxsmooth.calls.preparation import Call
from jaxsmooth.filtering.series import noise_of_total, precise_log_likelihood
from jaxsmooth.guides.guide import Guide
from jaxsmooth.guides.proposals import follow_guide
from jaxsmooth.mcmc.kernels.kernel import Kernel
from jaxsmooth.mle.intervals import Survey
from jaxsmooth.mle.landscape import Landscape, axes_of
from jaxsmooth.mle.likelihood_estimator import LikelihoodEstimator
from jaxsmooth.mle.newton import Quadratic
from jaxsmooth.mle.result import Fit, Imprecision
from jaxsmooth.model.failures import SmoothingError
from jaxsmooth.model.status import Status
from jaxsmooth.results.labels import Labels
from jaxsmooth.results.places import listed
from jaxsmooth.toolbox import budgets
from jaxsmooth.tuning import conflicts

# A fit runs at least about this many replicates, or filters, near its end.
_REPLICATES_AT_THE_END = 256
# A start that conflicted with the data before the fit still does below this chance.
_STILL_SUSPECT = 0.01


def surveyed(
    fitted: Fit, quadratic: Quadratic, estimator: LikelihoodEstimator, may_move: bool
) -> tuple[Fit, np.ndarray | None]:
    """The fit with its intervals; and any higher `z`, to go on from if it `may_move`."""
    space, target = fitted.space, estimator.target
    # Bootstrap filters took far longer to fit by, so their intervals may take longer too.
    budget = budgets.RUN if estimator.kernel.uses_guide else budgets.LONG_RUN
    landscape = Landscape(estimator, fitted.z, axes_of(quadratic.covariance), budget)
    stderr = space.ravel(fitted.stderr) / space.derivatives(fitted.z)[0]
    stderr = np.where(fitted.converged, stderr, np.nan)
    survey = Survey(landscape, stderr, space.parameters.layout(space.free, target.num_series))
    fitted = dataclasses.replace(fitted, intervals=survey.run(stops_if_higher=may_move))
    if survey.higher is not None:
        note = f"Not converged: the log-likelihood is {survey.gain:.2g} higher or more elsewhere."
        return fitted.short_of_the_top(f"{note} Go on with resume=.", survey.gain), survey.higher
    if not fitted.converged and len(fitted.intervals.profiles) == len(fitted.z):
        fitted = fitted.shown_to_be_top()
    return with_note_of_missing_intervals(fitted), None


def with_note_of_missing_intervals(fitted: Fit) -> Fit:
    table = fitted.ends(0.95)
    if not (missing := list(itertools.compress(fitted.space.names, np.isnan(table).any(0)))):
        return fitted
    note = f"No interval was measured for {listed(missing)}. Use js.profile."
    return dataclasses.replace(fitted, notes=(*fitted.notes, note))


def check_end(first: Call, last: Call, kernel: Kernel, labels: Labels, refined: bool) -> None:
    """Refuse estimates at which smoothing would fail. If `refined`, Newton steps ended there."""
    if not first.plan.guided:
        target = last.replicator.problem
        faults.refuse(faults.of_particles(target, kernel, _REPLICATES_AT_THE_END, labels))
    elif last.plan.no_guide and not refined:
        raise SmoothingError(
            f"The fit followed a guide, but where it ended, {last.plan.no_guide}. Go on with "
            "resume= and a bootstrap kernel, such as js.cpf(256).",
            Status.GUIDE_IN_DOUBT,
        )


def with_note_of_start(fitted: Fit, first: Call, last: Call) -> Fit:
    if not (first.plan.guided and last.plan.guided):
        return fitted
    # Larger variances absorb most of a conflict, so one that was there before needs less proof.
    before = conflicts.chance_of_start(first.bound.problem.typical()) < conflicts.RARE
    note = conflicts.of_start(
        last.bound.problem.typical(), np.where(before, _STILL_SUSPECT, conflicts.RARE)
    )
    return dataclasses.replace(fitted, notes=(*fitted.notes, note)) if note else fitted


def completed(fitted: Fit, near: Call, guide: Guide | None = None) -> Fit:
    """With its log-likelihood, by any guide of a call near it."""
    call = near.at(fitted.space, fitted.z).asking(derivatives=0, pathwise=False)
    target, notes = call.bound.problem.typical(), fitted.notes
    if near.plan.guided and call.plan.guided:
        guide = follow_guide(target.with_guide(guide or near.bound.problem.guide))
        call = call.on(target.with_guide(guide))
    faults.refuse(faults.of_steps(call.target))
    try:
        value, stderr, _ = precise_log_likelihood(call)
        notes += (
            (Imprecision(noise),) if (noise := noise_of_total(stderr, target.num_series)) else ()
        )
    except SmoothingError as error:
        value, stderr, notes = np.nan, np.nan, (*notes, f"There is no log-likelihood. {error}")
    return dataclasses.replace(
        fitted,
        notes=notes,
        log_likelihood=value,
        log_likelihood_stderr=stderr,
        num_observations=int(np.sum(np.asarray(target.steps.observed))),
        data=data_digest(target),
        has_vague_start=guide is not None and conflicts.has_vague_start(target.with_guide(guide)),
    )


def estimator_at(there: Call, fitted: Fit, report: Callable[[int], Any]) -> LikelihoodEstimator:
    """For a call that was planned for scores, whose kernel may be a poor filter."""
    there = there.asking(kernel=None, derivatives=0, pathwise=False)
    return LikelihoodEstimator.of(there, fitted.space, report, final=True)
