"""A run as one pure computation, for calls under `jit`, `vmap` and `scan`.

An eager call looks at its guide and its pilots, and then chooses a kernel. Here each kernel that it
might choose is in the program, and those that are not needed run no sweep.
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
from jaxsmooth.guides.diagnostics import MILD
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
from jaxsmooth.toolbox.budgets import FEWEST_PARTICLES
from jaxsmooth.toolbox.streams import Purpose
from jaxsmooth.toolbox.tolerances import FEW_RUNS, MANY_RUNS
from jaxsmooth.tuning import candidates, run_length
from jaxsmooth.tuning.options import EAGER_ONLY
from jaxsmooth.tuning.tuner import PATIENCE
from jaxsmooth.tuning.work import work_of

# Signed paths that are kept for the pilot and the checks, if the caller wants none.
_OWN_PATHS = 4
# With even weights a sweep is worth about its particles, and so many reach the wanted error.
_EVEN_SPAN = 4
_REPLICATES_OF_A_LOOP = 256


class _Outcome(NamedTuple):
    """Of one kernel, which `served` unless it was not wanted or gave way."""

    replicates: Replicate
    schedule: Schedule
    served: Any


class _Verdict(NamedTuple):
    """Of the kernel that served: a fault of its method, its caveats, and whether it is exact."""

    status: Any
    caveats: Any
    is_exact: Any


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

    outcome, verdict = loops.apart(lambda: _first_that_serves(call, count, paths, judges))
    results, (k, m, lag, _) = outcome.replicates, outcome.schedule
    k, m, lag = options.settings[1:4] if is_sized else (k, m, lag)
    fault = status.earliest(results.fault)
    failures.raise_if_known(fault, replicator.problem)
    # Traced settings cannot be checked beforehand.
    sensible = (k >= 0) & (k <= m) & (lag >= 1)
    code = jnp.where(sensible, fault.status, jnp.int32(Status.BAD_SETTINGS))
    estimates = trees.unravel(results.estimate, replicator.value_shape())
    mean, stderr = summarise(estimates)
    stderr = trees.select(verdict.is_exact, covering_round_off(mean, stderr), stderr)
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
    code = jnp.where(code == 0, verdict.status, code)
    if judges:
        code = jnp.where(
            code == 0, faults.status_of(faults.of_rounding(result, call.facts.moves)), code
        )
        caveats = reliability.of_replicates(result, results.uncorrected, verdict.is_exact)
        result = dataclasses.replace(result, caveats=verdict.caveats | caveats)
    failures.raise_if_known(status.Fault(code, fault.time), replicator.problem)
    return dataclasses.replace(
        result.failed(code),
        estimates=estimates if options.keep_estimates else None,
        signed_paths=result.signed_paths if replicator.num_paths else None,
    )


def _first_that_serves(
    call: Call, count: int, paths: int | None, judges: bool
) -> tuple[_Outcome, _Verdict]:
    """Run each of the call's choices that is wanted, and judge the one that served."""
    choices, outcome = call.choices(), None
    verdict = _Verdict(jnp.int32(0), jnp.int32(0), jnp.array(False))
    if light := _with_even_weights(call):
        choices.insert(0, light)
    for index, (choice, suits) in enumerate(choices):
        wanted = suits if outcome is None else suits & ~outcome.served
        own = choice.replicator.replace(expected_replicates=count, num_paths=paths)
        found = _attempt(choice, own, wanted, may_give_way=index + 1 < len(choices))
        outcome = found if outcome is None else trees.select(outcome.served, outcome, found)
        own_verdict = _verdict(choice, count, found.served, judges)
        if call.plan.guided and not choice.plan.guided:
            own_verdict = own_verdict._replace(caveats=own_verdict.caveats | Caveat.FELL_BACK)
        verdict = trees.select(found.served, own_verdict, verdict)
    assert outcome is not None
    return outcome, verdict


def _verdict(call: Call, count: int, ran: Any, judges: bool) -> _Verdict:
    """Filters that test the kernel run only if it `ran`."""
    target, kernel = call.replicator.problem, call.plan.kernels[0]
    findings = faults.of_model(call, kernel)
    if not call.plan.guided:
        # A score that only feeds an optimiser is one of many, which reach further together.
        replicates = count if judges else max(count, _REPLICATES_OF_A_LOOP)
        reach = faults.of_particles(target, kernel, replicates, Labels(target.num_steps), ran)
        findings = itertools.chain(findings, reach)
    caveats = reliability.of_model(call) if judges else np.int32(0)
    return _Verdict(faults.status_of(findings), caveats, call.replicator.is_exact(kernel))


def _with_even_weights(call: Call) -> tuple[Call, Any] | None:
    """A run of few particles and no pilot, and whether the guide is good enough for that.

    Most series of a batch need no more. A score has no such run, since it compiles for longer.
    """
    known, target = call.diagnosis is None or call.diagnosis.is_known, call.bound.problem
    if known or call.plan.named or not call.plan.guided or call.request.derivatives:
        return None
    guide, kernel = target.guide, candidates.usual_filter(target.num_steps, FEWEST_PARTICLES)
    if guide.switches or guide.rest.tilts:
        return None
    suits = (guide.diagnostic == 0) & (guide.scaled_variance < MILD)
    if guide.defensive_floors is not None:
        suits &= ~guide.defensive_floors.any(-1)
    given = call.options.settings
    if all(value is None for value in given[1:4]):
        given = given._replace(k=0, m=_EVEN_SPAN - 1, lag=_EVEN_SPAN - 1)
    asked = dataclasses.replace(call.asked, k=given.k, m=given.m, lag=given.lag)
    plain = target.with_guide(guide._replace(defensive_floors=None))
    light = call.asking(kernel=kernel).on(plain, asked=asked)
    return light, suits.all()


def _attempt(call: Call, replicator: Replicator, wanted: Any, may_give_way: bool) -> _Outcome:
    """A pilot, if it is needed, and the run. They are two passes of a loop, to compile once."""
    kernel, count = call.plan.kernels[0], replicator.expected_replicates
    replicator = replicator.replace(problem=kernel.prepare(replicator.problem))
    given, limit = call.options.settings._replace(kernel=kernel), replicator.max_iterations

    def draw(purpose: Any, schedule: Schedule, first: Any, number: Any) -> Replicate:
        return replicator.traced(kernel, purpose, schedule, first, number)

    first = 0 if call.options.first_replicate is None else call.options.first_replicate
    if given.k is not None and given.m is not None:
        schedule = _as_arrays(Schedule(given.k, given.m, given.lag, limit))
        return _Outcome(draw(Purpose.REPLICATES, schedule, first, wanted * count), schedule, wanted)

    pairs = count if kernel.uses_guide else min(count, FEW_RUNS)  # Bootstrap pairs cost more.
    piloting = _as_arrays(Schedule(0, 0, 1, min(limit, PATIENCE) if may_give_way else limit))

    def one_pass(is_main: Array, before: _Outcome) -> _Outcome:
        pilot = trees.row(before.replicates._replace(weights=None), slice(pairs))
        schedule = _as_arrays(Schedule(*_sized(replicator, given, pilot)[1:4], limit))
        is_main, failed = is_main > 0, may_give_way and pilot.fault.status.any()
        schedule = trees.select(is_main, schedule, piloting)
        served = before.served & ~(is_main & failed)
        main, tuning = (Purpose.REPLICATES, first, count), (Purpose.TUNING, 0, pairs)
        purpose, start, number = (jnp.where(is_main, *x) for x in zip(main, tuning, strict=True))
        return _Outcome(draw(purpose, schedule, start, served * number), schedule, served)

    blank = trees.zeros(jax.eval_shape(lambda: draw(0, piloting, 0, 0)))
    return lax.fori_loop(0, 2, one_pass, _Outcome(blank, piloting, jnp.asarray(wanted)))


def _sized(replicator: Replicator, given: Settings, pilot: Replicate) -> Settings:
    """A pair that failed counts as one that met at once, since the run will fail too."""
    points = jax.tree.map(lambda x: x[:, 0], pilot.points)
    pilot = pilot._replace(meeting_time=jnp.maximum(pilot.meeting_time, 1), points=points)
    return run_length.sized(replicator, given, pilot, work_of(replicator.problem), False)[0]


def _as_arrays(schedule: Schedule) -> Schedule:
    return jax.tree.map(lambda value: jnp.asarray(value, jnp.int32), schedule)
