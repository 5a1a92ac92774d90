"""A run as one pure computation, for calls under `jit`, `vmap` and `scan`.

An eager call looks at its guide and its pilots, and then chooses a kernel. Here the kernel follows
from the shapes alone. A series whose guide is in doubt runs in the same program, as a bootstrap
filter.
"""

import dataclasses
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsmooth.calls import faults, reliability
from jaxsmooth.calls.preparation import Call
from jaxsmooth.mcmc.unbiased import Replicate
from jaxsmooth.mcmc.weights import Schedule
from jaxsmooth.model import failures, status
from jaxsmooth.model.status import Caveat, Status
from jaxsmooth.results.estimate import Estimate
from jaxsmooth.results.labels import Labels
from jaxsmooth.results.signed_paths import SignedPaths
from jaxsmooth.results.summaries import covering_round_off, summarise
from jaxsmooth.runtime.replicator import Replicator, Settings
from jaxsmooth.toolbox import trees
from jaxsmooth.toolbox.backend import loops
from jaxsmooth.toolbox.streams import Purpose
from jaxsmooth.toolbox.tolerances import FEW_RUNS, MANY_RUNS
from jaxsmooth.tuning import run_length
from jaxsmooth.tuning.options import EAGER_ONLY
from jaxsmooth.tuning.work import work_of

# Signed paths that are kept for the pilot and the checks, if the caller wants none.
_OWN_PATHS = 4
# A score that only feeds an optimiser is one of about this many, which reach further together.
_REPLICATES_OF_A_LOOP = 256


class _Outcome(NamedTuple):
    replicates: Replicate
    schedule: Schedule


def run(call: Call, labels: Labels, judges: bool = True) -> Estimate:
    """Any failure sets the status and makes the mean NaN. Unless it `judges`, it has no caveats."""
    options, replicator = call.options, call.replicator
    for name in EAGER_ONLY:
        if getattr(options, name) is not None:
            raise ValueError(f"{name} cannot work under jit, vmap or scan. Give num_replicates.")
    kernel, is_sized = call.plan.kernels[0], options.k is not None and options.m is not None
    count, paths = replicator.expected_replicates, replicator.num_paths
    if not is_sized:
        count = options.num_replicates or MANY_RUNS
        paths = paths or _OWN_PATHS * replicator.statistic.holds_states

    outcome, of_method, caveats = loops.apart(lambda: _judged_run(call, count, paths, judges))
    is_exact = replicator.is_exact(kernel)
    results, (k, m, lag, _) = outcome.replicates, outcome.schedule
    k, m, lag = options.settings[1:4] if is_sized else (k, m, lag)
    fault = status.earliest(results.fault)
    failures.raise_if_known(fault, replicator.problem)
    # Traced settings cannot be checked beforehand.
    sensible = (k >= 0) & (k <= m) & (lag >= 1)
    code = jnp.where(sensible, fault.status, jnp.int32(Status.BAD_SETTINGS))
    estimates = trees.unravel(results.estimate, replicator.value_shape())
    mean, stderr = summarise(estimates)
    stderr = covering_round_off(mean, stderr) if is_exact else stderr
    result = Estimate(
        mean=mean,
        stderr=stderr,
        estimates=estimates,
        meeting_times=results.meeting_time,
        cost=results.cost,
        status=code,
        signed_paths=SignedPaths(results.points, results.weights) if paths else None,
        kernel=kernel,
        k=k,
        m=m,
        lag=lag,
        record=None,
        labels=labels,
        holds_states=replicator.statistic.holds_states,
    )
    code = jnp.where(code == 0, of_method, code)
    # Unstable steps may well be the cause of any other fault.
    unstable = faults.status_of(faults.of_steps(call.target))
    code = jnp.where(unstable == 0, code, unstable)
    if judges:
        code = jnp.where(
            code == 0, faults.status_of(faults.of_rounding(result, call.facts.moves)), code
        )
        caveats |= reliability.of_replicates(result, results.uncorrected, is_exact)
        result = dataclasses.replace(result, caveats=caveats)
    failures.raise_if_known(status.Fault(code, fault.time), replicator.problem)
    return dataclasses.replace(
        result.failed(code),
        estimates=estimates if options.keep_estimates else None,
        signed_paths=result.signed_paths if replicator.num_paths else None,
    )


def _judged_run(
    call: Call, count: int, paths: int | None, judges: bool
) -> tuple[_Outcome, Any, Any]:
    """The run, any fault of its method, and the caveats of that."""
    kernel, replicator = call.plan.kernels[0], call.replicator
    findings, target = faults.of_model(call, kernel), replicator.problem
    if not call.plan.guided:
        replicates = count if judges else max(count, _REPLICATES_OF_A_LOOP)
        reach = faults.of_particles(target, kernel, replicates, Labels(target.num_steps))
        findings = itertools.chain(findings, reach)
    guide, fell_back = call.with_fallback(target.guide)
    caveats = reliability.of_model(call) if judges else np.int32(0)
    caveats |= Caveat.FELL_BACK.where(fell_back.any())
    prepared = kernel.prepare(target.with_guide(guide))
    replicator = replicator.replace(problem=prepared, expected_replicates=count, num_paths=paths)
    return _scheduled_run(call, replicator), faults.status_of(findings), caveats


def _scheduled_run(call: Call, replicator: Replicator) -> _Outcome:
    """With the given `k` and `m`, or else those that the guide or a pilot calls for."""
    kernel, count = call.plan.kernels[0], replicator.expected_replicates
    given, limit = call.options.settings._replace(kernel=kernel), replicator.max_iterations

    def draw(purpose: Any, schedule: Schedule, first: Any, number: Any) -> _Outcome:
        return _Outcome(replicator.traced(kernel, purpose, schedule, first, number), schedule)

    def schedule_of(settings: Settings) -> Schedule:
        numbers = settings.k, settings.m, settings.lag, limit
        return Schedule(*(jnp.asarray(number, jnp.int32) for number in numbers))

    first = 0 if call.options.first_replicate is None else call.options.first_replicate
    if given.k is not None and given.m is not None:
        return draw(Purpose.REPLICATES, schedule_of(given), first, count)
    # The guide's search has measured its filters, but not the variance of a score.
    if call.plan.guided and kernel.is_independent and not call.request.derivatives:
        settings = run_length.from_guide(given, replicator.problem, count)
        return draw(Purpose.REPLICATES, schedule_of(settings), first, count)

    pairs = count if kernel.uses_guide else min(count, FEW_RUNS)  # Bootstrap pairs cost more.
    piloting = Purpose.TUNING, schedule_of(Settings(k=0, m=0, lag=1)), 0, pairs

    def one_pass(number: Array, before: _Outcome) -> _Outcome:
        pilot = trees.row(before.replicates._replace(weights=None), slice(pairs))
        main = Purpose.REPLICATES, schedule_of(_sized(replicator, given, pilot)), first, count
        return draw(*trees.select(number > 0, main, piloting))

    # The pilot and the run are two passes of one loop, so that they compile once.
    return lax.fori_loop(0, 2, one_pass, trees.zeros(jax.eval_shape(lambda: draw(*piloting))))


def _sized(replicator: Replicator, given: Settings, pilot: Replicate) -> Settings:
    """A pair that failed counts as one that met at once, since the run will fail too."""
    points = jax.tree.map(lambda x: x[:, 0], pilot.points)
    pilot = pilot._replace(meeting_time=jnp.maximum(pilot.meeting_time, 1), points=points)
    return run_length.sized(replicator, given, pilot, work_of(replicator.problem), False)[0]
