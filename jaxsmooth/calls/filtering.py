"""`filter`, and the log-likelihood that a fit reports."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxsmooth.binding import failures, shapes
from jaxsmooth.binding.bind import bind_target
from jaxsmooth.binding.model import Model
from jaxsmooth.binding.per_series import marked
from jaxsmooth.binding.targets.continued import Continued
from jaxsmooth.binding.targets.problem import Conditional, Problem
from jaxsmooth.calls import later_rows
from jaxsmooth.calls.continuation import bind_like
from jaxsmooth.calls.preparation import Call, examine
from jaxsmooth.planning.candidates import power_below
from jaxsmooth.planning.filters import effort
from jaxsmooth.planning.filters.effort import Effort, Goal, Outcome
from jaxsmooth.planning.filters.launching import Launcher
from jaxsmooth.planning.options import Options, parse
from jaxsmooth.planning.plan import Request
from jaxsmooth.reading.costs import filter_seconds
from jaxsmooth.results import places
from jaxsmooth.results.filtering import pooling
from jaxsmooth.results.filtering.filtered import Filtered, Memory
from jaxsmooth.results.filtering.pooling import ByRow, Total
from jaxsmooth.results.labels import Labels
from jaxsmooth.running.filtering.rows import END_STATES, Weighted
from jaxsmooth.running.guiding.guide import Guide
from jaxsmooth.running.statistics.averages import nothing
from jaxsmooth.running.switching.table import Table
from jaxsmooth.toolbox import trees
from jaxsmooth.toolbox.backend.keys import to_words
from jaxsmooth.toolbox.backend.meshes import apart_from_meshes
from jaxsmooth.toolbox.randomness import streams
from jaxsmooth.toolbox.trees import Tree
from jaxsmooth.toolbox.warn import warn

# For each filter and row: the states that are kept, within so many entries in all, and the
# observations that are drawn, within so many predicted seconds.
_KEPT, _KEPT_ENTRIES = (4, 256), 2**25
_PREDICTIONS, _PREDICTION_SECONDS = (128, 1024), 2.0
# A total is doubted at this much more than the largest error aimed at, itself measured with error.
_ERROR_MARGIN = 1.5
# Stored particles are stale once new rows are this many times as rough as the first run's worst.
_STALE = 2


@apart_from_meshes
def filter(
    key: Array,
    model: Model,
    params: Tree,
    ys: Tree,
    *,
    inputs: Tree = None,
    resume: Filtered | None = None,
    **options: Any,
) -> Filtered:
    """Each row given the rows up to it: filtered states, log-likelihoods and residuals.

    Independent filters are sized for an error of about 0.1 in the log-likelihood, or up to 0.25 on
    a costly model, and their spread gives every error. They use the guide unless blind particles
    finish sooner. Unlike `js.smooth` they have a bias, of the order of the square of that error.

    Args:
        key: a JAX random key.
        model: a `js.Model`. Residuals need its `sample_observation`.
        params: any pytree, or a `js.Fit`.
        ys: the observations, or a `js.panel`.
        inputs: as in `js.smooth`.
        resume: an earlier result, of the same model and parameters. `ys` and `inputs` then hold
            only the new rows. The result covers the old ones too, which are filtered again only
            if the earlier particles cannot follow the new rows.
        **options: `progress`, `workers`, `memory_limit` and `guide`. A guide is passed over with
            `resume=`, and if it has regimes or troubled rows.

    Example:
        >>> model, params = js.models.ar1(), {"a": 0.9, "q": 1.0, "r": 1.0}
        >>> run = js.filter(jax.random.key(0), model, params, [0.3, 1.2, 0.7])
        >>> run.mean.shape, run.residuals.shape
        ((4,), (3,))
    """
    parsed = parse(options, ("progress", "workers", "memory_limit", "guide"))
    if parsed.guide is not None and resume is not None:
        parsed = dataclasses.replace(parsed, guide=None)
    target, labels = bind_like(resume, model, params, ys, inputs)
    if resume is not None and not trees.is_traced((key, target)):
        later_rows.check_goes_on(target, resume)
        whole = later_rows.joined_labels(resume, labels)._replace(columns=resume.labels.columns)
        later = dataclasses.replace(target, model=model._replace(observes_initial=False))
        root = streams.from_user(key)
        key = streams.branch(root, 1)
        outcomes, memory = _run(streams.branch(root, 0), later, labels, parsed, resume)
        is_stale = memory.roughness > max(effort.WORST_ROW, _STALE * resume.memory.roughness)
        memory = later_rows.joined_memory(resume.memory, memory)
        if not is_stale:
            return _result(outcomes, memory, labels, whole, resume)
        parsed.reporter.say("The earlier particles cannot follow the new rows. Filtering them all.")
        params = marked(target.params, target.parameters.row_labels)
        target, labels = bind_target(model, params, *later_rows.all_rows(memory, whole)), whole
    return _result(*_run(key, target, labels, parsed, None), labels, labels, None)


def _run(
    key: Array, target: Conditional, labels: Labels, options: Options, resume: Filtered | None
) -> tuple[list[Outcome], Memory]:
    """The filters of each series, on the target's own rows."""
    call = examine(key, target, nothing, options, Request(long=True), pads=False)
    if call.facts.traced:
        raise TypeError("js.filter cannot run under jit or vmap. Use js.compare.particle_filter.")
    shapes.check_observation_sampler(target.one_series(), "Residuals")
    goal, count = _goal(target, resume)
    stream = labels.num_steps + (resume.labels.num_steps if resume else 0)
    call = dataclasses.replace(call.announced(), bound=call.bound.on_stream(stream))
    outcomes = _outcomes(call, goal, count, resume.memory.ends if resume else None)

    rng, each = np.random.default_rng(np.asarray(to_words(call.bound.key))), []
    for index, outcome in enumerate(outcomes):
        length = labels.of_series(index).num_steps if labels.series else labels.num_steps
        each.append(_own_rows(outcome, target.series(index), length, goal, rng))
    rows, ys, inputs, ends = zip(*each, strict=True)
    roughness = max(pooling.roughness(outcome.rows).max() for outcome in outcomes if outcome.rows)
    return outcomes, Memory(target.model, target.parameters, rows, ys, inputs, ends, roughness)


def _result(
    outcomes: list[Outcome], memory: Memory, new: Labels, whole: Labels, resume: Filtered | None
) -> Filtered:
    value, stderr, _ = total = _summed(outcomes)
    _warn_if_rough(outcomes, total, new)
    if resume is not None:
        value += resume.log_likelihood
        stderr = float(np.hypot(resume.log_likelihood_stderr, stderr))
    method = max(outcomes, key=lambda outcome: outcome.total.stderr).method
    return Filtered.of(value, stderr, method, whole, memory)


def precise_log_likelihood(call: Call, error: float = effort.WANTED_ERROR) -> Total:
    """Of the call's target. A guide that the call has found is used; any other is sought anew."""
    target = call.bound.problem.typical()
    if target.guide is not None and isinstance(target.guide.first, Table):
        return Total(float(np.sum(trees.on_host(target.guide).log_scale, dtype=np.float64)), 0.0)
    goal = Goal(1 / target.num_series, error=error)
    return _summed(_outcomes(call, goal, effort.filter_count(target.one_series()), None))


def _outcomes(call: Call, goal: Goal, count: int, ends: tuple[Tree, ...] | None) -> list[Outcome]:
    target, reporter, found = call.bound.problem.typical(), call.asked.reporter, []

    def guide_of(problem: Conditional) -> Guide | None:
        own = call
        if call.plan.awaits_search:
            reporter.say("Looking for a guide, and compiling.")
            own = call.sought(problem)
        return own.bound.problem.guide if own.plan.guided else None

    shared = functools.cache(lambda: trees.on_host(guide_of(target)))
    with reporter.counter("filters", None) as bar:
        for index in range(target.num_series):
            problem = target.series(index).with_guide(None)
            place = (index,) * len(target.series_shape)
            seek: Callable[[], Any] = lambda place=place: trees.row(shared(), place)  # type: ignore[misc]  # noqa: E731
            if ends:
                problem = _continued(problem, ends[index])
                seek = functools.cache(functools.partial(guide_of, problem))
            key = streams.branch(call.bound.key, streams.Purpose.LIKELIHOOD, index)
            starts = ends and ends[index]
            launcher = Launcher(key, problem, starts, count, call.asked.resources, bar.update)
            try:
                total_alone = call.plan.guided and not goal.kept
                found.append(Effort(launcher, goal, seek).outcome(guide_first=total_alone))
            except failures.SmoothingError as error:
                error.args = (target.where(index, "In series {}: ") + str(error),)
                raise
    return found


def _continued(problem: Problem, ends: Tree) -> Continued:
    states, weights, _ = trees.row(ends, 0)
    values = trees.ravel_rows(states, 1).astype(np.float64)
    squares = (values - np.average(values, 0, weights)) ** 2
    distances = (squares / (np.average(squares, 0, weights) + 1e-300)).sum(1)
    centre = trees.row(states, distances.argmin())
    return Continued(problem.model, problem.parameters, problem.steps, None, centre)


def _goal(target: Conditional, resume: Filtered | None) -> tuple[Goal, int]:
    """And the number of filters. A resumed run keeps the shapes of the first."""
    series = target.one_series()
    count = effort.filter_count(series)
    rows = count * target.num_series * target.num_steps

    kept = power_below(np.clip(_KEPT_ENTRIES / rows / trees.size(series.state_shape()), *_KEPT))
    if resume is not None:
        count, kept = jax.tree.leaves(resume.memory.rows[0].draws)[0].shape[1:3]
    predictions = power_below(
        np.clip(_PREDICTION_SECONDS / rows / filter_seconds(series), *_PREDICTIONS)
    )
    return Goal(1 / target.num_series, kept, predictions), count


def _summed(outcomes: list[Outcome]) -> Total:
    values, errors, _ = np.transpose([outcome.total for outcome in outcomes])
    return Total(float(values.sum()), float(np.linalg.norm(errors)))


def _own_rows(
    outcome: Outcome, problem: Problem, length: int, goal: Goal, rng: np.random.Generator
) -> tuple[ByRow, Tree, Tree, Tree]:
    """A series' rows, its data, its inputs and its last states, all without a panel's padding."""
    assert outcome.rows is not None
    steps = trees.on_host(problem.steps)
    values = trees.ravel_rows(steps.y, 1)
    ties = np.where(np.isnan(values) | ~steps.observed[:, None], np.nan, rng.random(values.shape))
    found = pooling.by_row(outcome.rows, outcome.total, goal.predictions, ties)
    rows = ByRow(*trees.row(found[:3], slice(length + 1)), *trees.row(found[3:], slice(length)))
    ends = outcome.ends
    if length < problem.num_steps:
        states = trees.row(rows.draws, (-1, slice(None), np.arange(END_STATES) % goal.kept))
        shape = len(outcome.rows.crowding), END_STATES
        ends = Weighted(states, np.full(shape, 1 / END_STATES, trees.real_dtype()))
    elif ends is outcome.rows.end:
        living = np.flatnonzero(pooling.alive(outcome.rows))
        ends = trees.row(ends, np.resize(living, len(outcome.rows.crowding)))
    ys, inputs = trees.row((steps.y, steps.u), slice(length))
    return rows, ys, inputs, ends


def _warn_if_rough(outcomes: list[Outcome], total: Total, labels: Labels) -> None:
    rough = np.array([pooling.roughness(o.rows) > effort.UNRELIABLE for o in outcomes if o.rows])
    remedy = "Look for an outlier, a shift or poor parameters, or give the model a proposal."
    if rough.any():
        rough = np.pad(rough, [(0, 0), (1, 0)])
        where = places.rows(rough if labels.series else rough[0], labels)
        warn(
            f"Each filter is worth under two draws at {where}, so the states, residuals and "
            f"likelihoods of those rows may be wrong by more than their errors. {remedy}"
        )
    if noise := noise_of_total(total.stderr):
        warn(f"{noise} {remedy}")


def noise_of_total(stderr: float) -> str | None:
    """A warning, if this error is too large."""
    warning = (
        f"The log-likelihood has a Monte Carlo error of {stderr:.2g} or more, and may be far too "
        "low. Do not compare close models by it."
    )
    return warning if stderr > _ERROR_MARGIN * effort.LARGEST_ERROR else None
