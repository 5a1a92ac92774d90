"""`filter`."""

import dataclasses
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxsmooth.calls import faults
from jaxsmooth.calls.continuation import bind_like
from jaxsmooth.calls.preparation import Call, examine
from jaxsmooth.data import precision
from jaxsmooth.data.layout import Timing
from jaxsmooth.filtering import effort, later_rows, pooling
from jaxsmooth.filtering.effort import Effort, Goal, Outcome
from jaxsmooth.filtering.filtered import Filtered, Memory
from jaxsmooth.filtering.pooling import ByRow, RowSummary, Total
from jaxsmooth.filtering.series import (
    LOST,
    REMEDY,
    is_noisy,
    launcher_of,
    noise_of_total,
    outcomes_of,
    shortened,
    summed,
)
from jaxsmooth.mcmc.kernels.pimh import pimh
from jaxsmooth.mcmc.statistics.averages import nothing
from jaxsmooth.model import reporting, shapes
from jaxsmooth.model.failures import SmoothingError
from jaxsmooth.model.model import Model
from jaxsmooth.model.problem import Conditional, Problem
from jaxsmooth.model.status import Caveat, Fault, Status
from jaxsmooth.results import places
from jaxsmooth.results.labels import Labels
from jaxsmooth.runtime import resources
from jaxsmooth.smc.bootstrap_filter import PILOT_PARTICLES
from jaxsmooth.smc.rows import END_STATES, Weighted
from jaxsmooth.toolbox import arguments, budgets, limits, staging, streams, trees
from jaxsmooth.toolbox.backend.compiling import run_once
from jaxsmooth.toolbox.backend.meshes import apart_from_meshes
from jaxsmooth.toolbox.tolerances import FEW_RUNS
from jaxsmooth.toolbox.trees import Tree
from jaxsmooth.toolbox.warn import warn
from jaxsmooth.tracing.costs import filter_cost
from jaxsmooth.tuning import collapse
from jaxsmooth.tuning.candidates import power_below
from jaxsmooth.tuning.options import Options, parse
from jaxsmooth.tuning.plan import Request

# For each filter and row: the states that are kept, as far as there is room, and the observations
# that are drawn, as far as that is brief.
_KEPT, _PREDICTIONS = (4, 256), (128, 1024)
# One step of a filter holds about this many arrays of its particles.
_COPIES_OF_A_PARTICLE = 16
# Stored particles are stale once a new row is this many times rougher than the first run's worst.
_STALE = 2


class _Series(NamedTuple):
    """What the filters show of one series, or of each along a leading axis.

    `unreached` marks the rows at which the weights collapse, and `is_lost` a total that is unknown.
    """

    total: Total
    rows: ByRow
    ends: Weighted
    roughness: Any
    fault: Fault
    fell_back: Any
    unreached: Any
    is_lost: Any


@apart_from_meshes
def filter(
    key: Array,
    model: Model,
    params: Tree,
    ys: Tree,
    *,
    inputs: Tree = None,
    times: Any = None,
    at: Any = None,
    start_time: Any = None,
    freq: Any = None,
    resume: Filtered | None = None,
    num_particles: int | None = None,
    **options: Any,
) -> Filtered:
    """Each row given the rows up to it: filtered states, predictions, likelihoods and residuals.

    Independent filters are sized for an error of about 0.1 in the log-likelihood, or up to 0.25 on
    a costly model, and their spread gives every error. They use the guide unless bootstrap
    particles finish sooner. Unlike `js.smooth` they have a bias, of the order of the square of that
    error. A row at which the weights collapse is NaN, and the call fails if the total rests on it.

    Args:
        key: a JAX random key.
        model: a `js.Model`. Predictions and residuals need its `sample_observation`.
        params: any pytree, or a `js.Fit`.
        ys: the observations, or a `js.panel`.
        inputs: as in `js.smooth`, and so are `times`, `at`, `start_time` and `freq`.
        resume: an earlier result, of the same model and parameters. `ys` and `inputs` then hold
            only the new rows. The result covers the old ones too, which are filtered again only
            if the earlier particles cannot follow the new rows. Under `jit` that is a caveat.
        num_particles: of each filter. Nothing is then sized or sought, so the call is pure and
            works under `jit` and `vmap`. They are bootstrap filters unless `guide` is given.
        **options: `num_replicates` (the number of filters), `guide`, `progress`, `workers` and
            `memory_limit`. With `resume=`, a guide with regimes is passed over.

    Example:
        >>> model, params = js.models.ar1(), {"a": 0.9, "q": 1.0, "r": 1.0}
        >>> run = js.filter(jax.random.key(0), model, params, [0.3, 1.2, 0.7])
        >>> run.mean.shape, run.predicted.shape
        ((4,), (3,))
    """
    parsed = parse(options, ("num_replicates", "guide", "progress", "workers", "memory_limit"))
    size = (
        None
        if num_particles is None
        else arguments.count("num_particles", num_particles, 2, limits.PARTICLES)
    )
    if not isinstance(resume, Filtered | None):
        raise TypeError(f"resume must be a result of js.filter, not a {type(resume).__name__}.")
    timing = Timing(times, at, start_time, freq)
    if resume is not None:
        resume = later_rows.up_to_the_data(resume, model, ys)
        timing = later_rows.timing_after(timing, resume, ys)
    target, labels = bind_like(resume, model, params, ys, inputs, timing)
    if resume is None:
        return _judged(*_run(key, target, labels, parsed, size, None), labels, parsed)

    whole = later_rows.joined_labels(resume, labels)._replace(columns=resume.labels.columns)
    resume, root = later_rows.going_on(target, resume), streams.from_user(key)
    if parsed.guide is not None and parsed.guide.proposal.switches:
        parsed = dataclasses.replace(parsed, guide=None)
    later = dataclasses.replace(target, model=target.model._replace(observes_initial=False))
    new, found = _run(streams.branch(root, 0), later, labels, parsed, size, resume)
    roughness = new.memory.origin.roughness
    is_rougher = roughness > _STALE * resume.memory.origin.roughness
    is_stale = is_rougher & (roughness > effort.WORST_ROW)
    memory = later_rows.joined_memory(resume.memory, new.memory, resume.labels, labels)
    if trees.is_traced(is_stale) or not is_stale:
        errors = new.log_likelihood_stderr**2 + resume.log_likelihood_stderr**2
        value = new.log_likelihood + resume.log_likelihood
        both = dataclasses.replace(
            Filtered.of(value, errors**0.5, new.method, whole, memory),
            status=staging.select(resume.status != 0, resume.status, new.status),
            caveats=resume.caveats | new.caveats | Caveat.COLLAPSE.where(is_stale),
        )
        return _judged(both, found, labels, parsed)
    parsed.reporter.say("The earlier particles cannot follow the new rows. Filtering them all.")
    target = later_rows.on_all_rows(target, memory, whole)
    parsed = dataclasses.replace(parsed, guide=None)
    return _judged(*_run(streams.branch(root, 1), target, whole, parsed, size, None), whole, parsed)


def _run(
    key: Array,
    target: Conditional,
    labels: Labels,
    options: Options,
    size: int | None,
    resume: Filtered | None,
) -> tuple[Filtered, _Series]:
    """The filters of each series, on the target's own rows."""
    target = _up_to_last_row(target, labels)
    goal, count = _goal(target, options.num_replicates, resume)
    _check_fits(target, goal._replace(particles=size), count, options)
    options = dataclasses.replace(options, keep_estimates=False)
    request = Request(long=True, tabulates=resume is None, stays=True)
    call = examine(key, target, nothing, options, request, pads=False)
    if call.facts.traced and size is None:
        raise TypeError("Under jit or vmap, js.filter cannot size itself. Give num_particles.")
    shapes.check_observation_sampler(target.one_series(), "Residuals")
    stream = labels.num_steps + (resume.labels.num_steps if resume else 0)
    call = dataclasses.replace(call.announced(), bound=call.bound.on_stream(stream))
    goal, ends = goal._replace(particles=size), resume and resume.memory.ends
    starts = ends and trees.row(ends.states, (slice(None),) * len(target.series_shape) + (0, 0))
    findings = itertools.chain(
        faults.of_steps(target, starts), faults.of_model(call, pimh(size or PILOT_PARTICLES))
    )
    if not call.facts.traced:
        faults.refuse(findings)

    def summed_up(outcome: Outcome, problem: Problem, index: Any, length: Any) -> Any:
        ties = _ties(streams.branch(call.bound.key, streams.Purpose.PREDICTION), index, problem)
        return _of_series(outcome, problem, length, goal, trees.on_host(ties), target.num_steps)

    def traced(problem: Problem, index: Array, length: Array, starts: Tree) -> Any:
        launcher = launcher_of(call, problem, index, starts, count, lambda _: None)
        outcome = Effort(launcher, goal, lambda: problem.guide).outcome()
        return summed_up(outcome, problem, index, length), outcome.method

    if call.facts.traced:
        own = call.replicator.problem.typical()
        found, method = own.each_series(traced, own.series_indices(), labels.moves, ends)
    else:
        problems = shortened(target, labels.moves)
        outcomes = outcomes_of(call, problems, goal, count, trees.on_host(ends))
        each = [
            summed_up(outcome, problems[index], np.int32(index), labels.moves.flat[index])
            for index, outcome in enumerate(outcomes)
        ]
        found = jax.tree.map(lambda *x: np.stack(x), *each) if labels.series else each[0]
        method = max(outcomes, key=lambda outcome: outcome.total.stderr).method

    origin = later_rows.origin_of(target, labels, call.facts.signature, found.roughness.max())
    memory = Memory(found.rows, *later_rows.stored(target.steps), found.ends, origin)
    result = Filtered.of(*summed(found.total)[:2], str(method), labels, memory)  # type: ignore[call-arg]
    findings = itertools.chain(findings, _of_rounding(found, call))
    status: Any = 0
    if call.facts.traced:
        status = target.first_fault(found.fault).status
        status = staging.select(status == 0, faults.status_of(findings), status)
    else:
        faults.refuse(findings)
    caveats = Caveat.FELL_BACK.where(found.fell_back.any())
    return dataclasses.replace(result, status=status, caveats=caveats), found


def _up_to_last_row(target: Conditional, labels: Labels) -> Conditional:
    """Without the steps on which the shorter series of a panel would run on beyond all rows."""
    if (last := int(labels.moves.max())) == target.num_steps:
        return target
    steps, shown = trees.row(target.steps, (slice(None), slice(last))), target.shown.clip(max=last)
    return dataclasses.replace(target, steps=steps, shown=shown)


def _of_rounding(found: _Series, call: Call) -> Iterator[faults.Finding]:
    rounding = precision.of_means(*found.rows.states[:2], call.facts.moves.children)
    yield faults.Finding(Status.ROUNDING, rounding.is_coarse.any(), rounding.message)


def _check_fits(target: Conditional, goal: Goal, count: int, options: Options) -> None:
    """Refuse at once a number of particles or of filters that would not fit the memory."""
    state = trees.num_bytes(target.one_series().state_shape())
    kept = count * target.num_series * (target.num_steps * goal.kept + END_STATES) * state
    particles = (
        (goal.particles or 0) * _COPIES_OF_A_PARTICLE * (state + trees.real_dtype().itemsize)
    )
    limit = resources.memory_limit(options.resources)
    resources.check_fits(kept + particles, limit, "js.filter", "Use fewer particles or filters")


def _judged(result: Filtered, found: _Series, new: Labels, options: Options) -> Filtered:
    """With the status and the caveats of the new rows, and NaN where nothing is known."""
    rough, noise = _are_unknown(found.roughness, found.unreached), summed(found.total).stderr
    caveats = Caveat.COLLAPSE.where(rough.any()) | Caveat.NOISY_LIKELIHOOD.where(
        is_noisy(noise, new.lengths.size)
    )
    status, labels = result.status, result.labels
    status = status + (status == 0) * found.is_lost.any() * np.int32(Status.COLLAPSE)
    caveats = caveats | result.caveats | Caveat.of_status(status)
    if not trees.is_traced(caveats):
        _report(found, rough, noise, new, options)
        caveats, status = int(caveats), int(status)

    def blanked(leaf: Any) -> Any:
        rows = leaf.shape[labels.lengths.ndim]
        known = np.arange(rows) < (labels.lengths + rows - labels.num_steps)[..., None]
        return staging.namespace(leaf).where(trees.align(known & (status == 0), leaf), leaf, np.nan)

    memory = result.memory
    if labels.series or trees.is_traced(status):
        memory = memory._replace(rows=jax.tree.map(blanked, memory.rows))
    total = result.log_likelihood, result.log_likelihood_stderr
    value, stderr = staging.select(status == 0, total, (np.nan, np.nan))
    result = Filtered.of(value, stderr, result.method, labels, memory)
    return dataclasses.replace(result, status=status, caveats=caveats)


def _goal(target: Conditional, count: int | None, resume: Filtered | None) -> tuple[Goal, int]:
    """The goal of each series, and the number of filters. A resumed run keeps the first's."""
    series, given = target.one_series(), count
    # Each filter keeps thousands of states to go on from, so very many series get fewer.
    usual = FEW_RUNS if target.is_large_panel else effort.filter_count(series)
    count = arguments.count("num_replicates", count or usual, 2)
    rows = count * target.num_series * target.num_steps
    each = trees.num_bytes((series.state_shape(), trees.row(series.steps.y, 0)))
    # They are held twice while the filters are joined.
    kept = power_below(np.clip(budgets.KEPT_BYTES / 2 / rows / each, *_KEPT))
    if resume is not None:
        shape = jax.tree.leaves(resume.memory.rows.states.draws)[0].shape
        count, kept = shape[len(target.series_shape) + 1 :][:2]
        if given not in (None, count):
            raise ValueError(
                f"Cannot resume: it has num_replicates={count}, not {given}. Leave that out."
            )
    predictions = power_below(
        np.clip(budgets.BRIEF / 2 / rows / filter_cost(series), *_PREDICTIONS)
    )
    return Goal(1 / target.num_series, kept, predictions), count


@run_once
def _ties(key: Array, index: Array, problem: Problem) -> Array:
    """Uniforms, which break the ties between each entry of the data and its predictions."""
    shape = problem.num_steps, trees.size(problem.steps.y) // problem.num_steps
    return jax.random.uniform(streams.branch(key, index), shape)


def _of_series(
    outcome: Outcome, problem: Problem, length: Any, goal: Goal, ties: Any, num_steps: int
) -> _Series:
    """With the `num_steps` of its panel. A shorter series ends in the draws of its own last row."""
    passes, ends, xp = outcome.rows, outcome.ends, staging.namespace(ties)
    assert passes is not None
    ys, observed = trees.on_host((problem.steps.y, problem.steps.observed))
    if problem.is_continuous:  # Whole numbers cannot mark the steps between their times.
        ys = jax.tree.map(lambda y: xp.where(trees.align(observed, y), y, np.float32("nan")), ys)
    rows = pooling.by_row(passes, outcome.total, goal.predictions, ys, ties)
    own = later_rows.ends_from(trees.row(rows.states.draws, length), ends)
    ends = staging.select(length < problem.num_steps, own, ends)
    roughness, unreached = pooling.roughness(passes), pooling.unreached(passes)
    rows = _blanked(rows, _are_unknown(roughness, unreached))
    if lacking := num_steps - problem.num_steps:
        rows, roughness, unreached = jax.tree.map(
            lambda x: np.pad(x, [(0, lacking)] + [(0, 0)] * (x.ndim - 1)),
            (rows, roughness, unreached),
        )
    if problem.shown is not None:
        shown = trees.on_host(problem.shown)
        rows = ByRow(reporting.taken(rows.states, shown), *reporting.taken(rows[1:], shown[1:] - 1))
    fell_back, is_lost = (
        xp.asarray(outcome.fell_back),
        effort.is_lost(outcome, len(passes.inverse_ess)),
    )
    fault = pooling.fault(passes)
    return _Series(outcome.total, rows, ends, roughness, fault, fell_back, unreached, is_lost)


def _are_unknown(roughness: Any, unreached: Any) -> Any:
    """The rows that are too rough, and all that follow one whose states were not reached."""
    return (roughness > effort.UNRELIABLE) | (unreached.cumsum(-1) > 0)


def _blanked(rows: ByRow, unknown: Any) -> ByRow:
    """With NaN for the estimates of these rows. Draws stay, since they may be whole numbers."""
    xp = staging.namespace(rows, unknown)

    def blank(tree: Tree, mask: Any = unknown) -> Tree:
        return jax.tree.map(lambda x: xp.where(trees.align(mask, x), np.nan, x), tree)

    def of_law(law: RowSummary, mask: Any) -> RowSummary:
        return RowSummary(blank(law.mean, mask), blank(law.stderr, mask), law.draws)

    return ByRow(
        of_law(rows.states, xp.pad(unknown, (1, 0))),
        blank(rows.log_likelihoods),
        blank(rows.log_likelihoods_stderr),
        rows.predicted and of_law(rows.predicted, unknown),
        blank(rows.residuals),
        blank(rows.residuals_stderr),
    )


def _report(found: _Series, rough: Any, stderr: float, labels: Labels, options: Options) -> None:
    """Refuse a total that is lost, and else tell of rows that are NaN and of a large error."""

    def from_start(rows: np.ndarray) -> np.ndarray:
        return np.pad(rows, [(0, 0)] * (rows.ndim - 1) + [(1, 0)])

    if found.is_lost.any():
        message = f"{LOST.format('')} {REMEDY}"
        if found.unreached.any():
            message = collapse.of_unreached(from_start(found.unreached), labels)
        raise SmoothingError(message, Status.COLLAPSE)
    if rough.any():
        where = places.rows(labels.by_row(from_start(rough)), labels)
        options.reporter.say(
            f"The effective sample size is under 2 at {where}, so the results of those rows are "
            f"NaN. The total log-likelihood holds. {REMEDY}"
        )
    if noise := noise_of_total(stderr, labels.lengths.size):
        warn(f"{noise} {REMEDY}")
