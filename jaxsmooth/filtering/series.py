"""The filters of each series of a call, and the log-likelihood that a fit reports."""

import dataclasses
import functools
from typing import Any

import numpy as np

from jaxsmooth.calls.preparation import Call
from jaxsmooth.filtering import effort, pooling
from jaxsmooth.filtering.continued import Continued
from jaxsmooth.filtering.effort import Effort, Goal, Outcome
from jaxsmooth.filtering.launching import Launcher
from jaxsmooth.filtering.pooling import Total
from jaxsmooth.guides.guide import Guide
from jaxsmooth.mcmc import likelihood
from jaxsmooth.mcmc.kernels.guided import guided
from jaxsmooth.model import failures
from jaxsmooth.model.panel import PanelProblem
from jaxsmooth.model.problem import MANY_SERIES, Conditional, Problem
from jaxsmooth.model.status import Status
from jaxsmooth.runtime import over_series
from jaxsmooth.smc.rows import Weighted
from jaxsmooth.toolbox import staging, streams, trees
from jaxsmooth.toolbox.trees import Tree
from jaxsmooth.tuning.candidates import USUAL_PARTICLES

LOST = "The log-likelihood{} cannot be measured: a few lucky particles carry all of it."
REMEDY = (
    "Look for an outlier, a shift or poor parameters, or give the model a proposal. If you gave "
    "num_particles, leave it out or raise it."
)
# An error is itself measured with error, so it is too large only beyond this factor.
_ERROR_MARGIN = 1.5
# A large panel's error may grow with the root of its size, as the sampling error of a difference
# between two models does. Each series gets the error that it would have among this many.
_SERIES_SHARING_ERROR = 16
# Filtering a row takes about this many times as long as seeking its guide.
_WORK_OF_A_ROW = 10


def precise_log_likelihood(call: Call, error: float = effort.WANTED_ERROR) -> Total:
    """Of the call's target. A guide that the call has found is used; any other is sought anew."""
    target = call.bound.problem.typical()
    has_stages = call.plan.guided and not target.guide.switches
    if isinstance(target, PanelProblem) and target.is_large_panel and has_stages:
        return _of_large_panel(call, target, error)
    goal = Goal(1 / target.num_series, error=error)
    count = effort.filter_count(target.one_series())
    problems = list(map(target.series, range(target.num_series)))
    outcomes = outcomes_of(call, problems, goal, count, None)
    for index, outcome in enumerate(outcomes):
        if effort.is_lost(outcome, count):
            message = f"{LOST.format(target.where(index))} {REMEDY}"
            raise failures.SmoothingError(message, Status.COLLAPSE)
    return summed(Total(*np.transpose([outcome.total for outcome in outcomes])))


def _of_large_panel(call: Call, panel: PanelProblem, error: float) -> Total:
    """Each series is as precise as in a panel of a few, so the time is linear in their number."""
    key = streams.branch(call.bound.key, streams.Purpose.LIKELIHOOD)
    kernel, wanted = guided(USUAL_PARTICLES, stride=1), np.float32(error**2 / _SERIES_SHARING_ERROR)
    with call.asked.reporter.counter("series", panel.num_series) as bar:
        log_scales, means = over_series.in_parts(
            call.asked.resources,
            lambda part: likelihood.mean_of_filters(kernel, key, part, wanted),
            panel,
            report=bar.update,
        )
    failures.raise_if_known(panel.first_fault(means.fault), panel)
    # Half the variance makes up for the bias of each log.
    variance = means.variance.sum(dtype=np.float64)
    value = (trees.widened(log_scales) + means.log_weight).sum() + variance / 2
    return Total(float(value), float(np.hypot(np.sqrt(variance), pooling.rounding(value))))


def shortened(target: Conditional, lengths: np.ndarray) -> list[Problem]:
    """Each series, without most of the steps that lie beyond its length."""
    shared = over_series.shared_lengths(lengths.ravel(), target.num_steps, _WORK_OF_A_ROW)
    problems = map(target.series, range(target.num_series))
    return [
        dataclasses.replace(own, steps=trees.row(own.steps, slice(length)))
        if length < target.num_steps
        else own
        for own, length in zip(problems, shared.tolist(), strict=True)
    ]


def outcomes_of(
    call: Call, problems: list[Problem], goal: Goal, count: int, ends: Weighted | None
) -> list[Outcome]:
    """From Python, where each series gets the filters that it needs."""
    target, reporter, found = call.bound.problem.typical(), call.asked.reporter, []

    def guide_of(problem: Conditional) -> Guide | None:
        own = call
        if call.plan.awaits_search and not goal.particles:
            reporter.say("Looking for a guide, and compiling.")
            own = call.sought(problem)
        return own.bound.problem.guide if own.plan.guided else None

    shared = functools.cache(lambda: trees.on_host(guide_of(target)))

    def of_series(index: int) -> Guide | None:
        guide, num_steps = shared(), problems[index].num_steps
        if guide and num_steps < target.num_steps:
            if guide.switches:  # Its look-ahead has no first stages that stand alone.
                return guide_of(problems[index])
            guide = guide.of_panel_up_to(num_steps)
        return trees.row(guide, (index,) * len(target.series_shape))

    with reporter.counter("filters", None) as bar:
        for index, problem in enumerate(problems):
            seek = functools.cache(functools.partial(of_series, index))
            starts = trees.row(ends, (index,) * len(target.series_shape))
            if starts and call.plan.awaits_search and not goal.particles:
                problem = _continued(problem, starts)
                seek = functools.cache(functools.partial(guide_of, problem))
            launcher = launcher_of(call, problem, index, starts, count, bar.update)
            try:
                total_alone = call.plan.guided and not goal.kept
                found.append(Effort(launcher, goal, seek).outcome(guide_first=total_alone))
                if found[-1].rows is not None:
                    failures.raise_if_known(pooling.fault(found[-1].rows), problem)
            except failures.SmoothingError as error:
                error.args = (target.where(index, "In series {}: ") + str(error),)
                raise
    return found


def launcher_of(
    call: Call, problem: Problem, index: Any, starts: Tree, count: int, report: Any
) -> Launcher:
    key = streams.branch(call.bound.key, streams.Purpose.LIKELIHOOD, index)
    return Launcher(key, problem.with_guide(None), starts, count, call.asked.resources, report)


def _continued(problem: Problem, ends: Tree) -> Continued:
    states, weights, _ = trees.row(ends, 0)
    values = trees.ravel_rows(states, 1).astype(np.float64)
    squares = (values - np.average(values, 0, weights)) ** 2
    distances = (squares / (np.average(squares, 0, weights) + 1e-300)).sum(1)
    centre = trees.row(states, distances.argmin())
    return Continued(
        problem.model, problem.parameters, problem.steps, None, centre, shown=problem.shown
    )


def summed(each: Total) -> Total:
    xp = staging.namespace(each)
    value, stderr = xp.sum(each.value), xp.sqrt(xp.sum(each.stderr**2))
    return Total(float(value), float(stderr)) if xp is np else Total(value, stderr)


def noise_of_total(stderr: float, num_series: int = 1) -> str | None:
    """A warning, if this error is too large."""
    warning = f"The log-likelihood has an error of {stderr:.2g}, too large to compare close models."
    return warning if is_noisy(stderr, num_series) else None


def is_noisy(stderr: Any, num_series: int = 1) -> Any:
    """Whether a log-likelihood with this standard error is too noisy to compare close models."""
    growth = (num_series / _SERIES_SHARING_ERROR) ** 0.5 if num_series > MANY_SERIES else 1
    return stderr > _ERROR_MARGIN * effort.LARGEST_ERROR * growth
