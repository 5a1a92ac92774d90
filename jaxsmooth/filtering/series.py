"""The filters of each series of a call, and the log-likelihood that a fit reports."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxsmooth.calls.preparation import Call
from jaxsmooth.filtering import effort, pooling
from jaxsmooth.filtering.continued import Continued
from jaxsmooth.filtering.effort import Effort, Goal, Outcome
from jaxsmooth.filtering.launching import Launcher
from jaxsmooth.filtering.pooling import Total
from jaxsmooth.guides.guide import Guide
from jaxsmooth.model import failures
from jaxsmooth.model.problem import Conditional, Problem
from jaxsmooth.model.status import Status
from jaxsmooth.smc.rows import Weighted
from jaxsmooth.toolbox import staging, streams, trees
from jaxsmooth.toolbox.tolerances import ALIKE
from jaxsmooth.toolbox.trees import Tree

LOST = "The log-likelihood{} cannot be measured: a few lucky particles carry all of it."
REMEDY = (
    "Look for an outlier, a shift or poor parameters, or give the model a proposal. If you gave "
    "num_particles, leave it out or raise it."
)


def precise_log_likelihood(call: Call, error: float = effort.WANTED_ERROR) -> Total:
    """Of the call's target. A guide that the call has found is used; any other is sought anew."""
    target = call.bound.problem.typical()
    goal = Goal(1 / target.num_series, error=error)
    count = effort.filter_count(target.one_series())
    outcomes = outcomes_of(call, goal, count, None)
    for index, outcome in enumerate(outcomes):
        if effort.is_lost(outcome, count):
            message = f"{LOST.format(target.where(index))} {REMEDY}"
            raise failures.SmoothingError(message, Status.COLLAPSE)
    return summed(Total(*np.transpose([outcome.total for outcome in outcomes])))


def outcomes_of(call: Call, goal: Goal, count: int, ends: Weighted | None) -> list[Outcome]:
    """From Python, where each series gets the filters that it needs."""
    target, reporter, found = call.bound.problem.typical(), call.asked.reporter, []

    def guide_of(problem: Conditional) -> Guide | None:
        own = call
        if call.plan.awaits_search and not goal.particles:
            reporter.say("Looking for a guide, and compiling.")
            own = call.sought(problem)
        return own.bound.problem.guide if own.plan.guided else None

    shared = functools.cache(lambda: trees.on_host(guide_of(target)))
    with reporter.counter("filters", None) as bar:
        for index in range(target.num_series):
            problem, place = target.series(index), (index,) * len(target.series_shape)
            seek: Callable[[], Any] = lambda place=place: trees.row(shared(), place)  # type: ignore[misc]  # noqa: E731
            starts = trees.row(ends, place)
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
    return Continued(problem.model, problem.parameters, problem.steps, None, centre)


def summed(each: Total) -> Total:
    xp = staging.namespace(each)
    value, stderr = xp.sum(each.value), xp.sqrt(xp.sum(each.stderr**2))
    return Total(float(value), float(stderr)) if xp is np else Total(value, stderr)


def noise_of_total(stderr: float) -> str | None:
    """A warning, if this error is too large."""
    warning = f"The log-likelihood has an error of {stderr:.2g}, too large to compare close models."
    return warning if is_noisy(stderr) else None


def is_noisy(stderr: Any) -> Any:
    """The error is itself measured with error."""
    return stderr > ALIKE * effort.LARGEST_ERROR
