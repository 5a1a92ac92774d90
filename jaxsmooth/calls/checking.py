"""`check_model`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsmooth.calls import causes
from jaxsmooth.data.layout import Timing
from jaxsmooth.model import failures, status
from jaxsmooth.model.bind import bind
from jaxsmooth.model.model import Model
from jaxsmooth.model.problem import Problem
from jaxsmooth.model.status import Fault, Status
from jaxsmooth.smc import bootstrap_filter, paths
from jaxsmooth.smc.rows import Detail
from jaxsmooth.toolbox import streams, trees
from jaxsmooth.toolbox.backend.compiling import run_once
from jaxsmooth.toolbox.backend.meshes import apart_from_meshes
from jaxsmooth.toolbox.backend.programs import Jitted
from jaxsmooth.toolbox.trees import Tree
from jaxsmooth.toolbox.warn import warn
from jaxsmooth.tracing import agreement, calibration, probe, usage

_make_moves = run_once(probe.make_moves, static_argnums=2)


class ModelReport(NamedTuple):
    """What `js.check_model` looked at, and what it found wrong."""

    checked: tuple[str, ...]
    problems: tuple[str, ...]

    @property
    def ok(self) -> bool:
        """Whether no problem was found."""
        return not self.problems

    def __repr__(self) -> str:
        outcome = "No problem found" if self.ok else "Problems found"
        return "\n- ".join([f"{outcome} in: {', '.join(self.checked)}.", *self.problems])


@apart_from_meshes
def check_model(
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
) -> ModelReport:
    """Look for slips in a model that would make its results silently wrong.

    A wrong shape or dtype is raised as an error. Every other problem is a warning, and is listed in
    the report: densities or gradients that are not finite on the data, and samplers that do not
    draw from their densities. The thresholds are six standard errors or more, so a correct model
    is rarely flagged.

    Example:
        >>> js.check_model(jax.random.key(0), js.models.ar1(), dict(a=0.9, q=1, r=1), [0.3, 1.2]).ok
        True
    """
    problem = bind(model, params, ys, inputs, Timing(times, at, start_time, freq))
    key = streams.from_user(key)
    if trees.is_traced((key, problem)):
        raise TypeError("js.check_model cannot run under jit or vmap. Call it on concrete values.")
    if unread := usage.check_unread(problem):
        warn(unread)
    checked, problems = ["shapes and dtypes", "finite densities"], []
    fault = _on_data(streams.branch(key, 0), problem)
    free = tuple(leaf is not None for leaf in problem.parameters.reals())
    if fault.status != Status.OK:
        problems.append(failures.explain(int(fault.status), int(fault.time), problem))
    elif any(free) and model.log_transition is not None and model.log_initial is not None:
        checked.append("finite gradients")
        problems += filter(None, [causes.bad_gradient(problem, free)])

    moves = _make_moves(streams.branch(key, 1), problem, calibration.DRAWS // 2)
    findings = probe.examine(moves)
    if findings.overlooked:
        problems.append(probe.OVERLOOKED)
    if findings.mixed:
        problems.append(probe.MIXED)
    for index, law in enumerate(_laws(problem, moves)):
        checked.append(f"{law.sampler} against {law.density}")
        flaw = agreement.find_flaw(streams.branch(key, 2, index), problem, law)
        if flaw is None and law.density == "log_transition" and findings.disagrees:
            flaw = "the density's dependence on the previous state is not the sampler's"
        if flaw is not None:
            problems.append(
                f"{law.sampler} and {law.density} disagree: {flaw}. Is a variance given for a "
                "standard deviation, or a term left out?"
            )
    for message in problems:
        warn(message)
    return ModelReport(tuple(checked), tuple(problems))


@Jitted
def _on_data(key: Array, problem: Problem) -> Fault:
    """The fault of a filter on the data, and of a backward pass if there can be one."""
    sweep = bootstrap_filter.run(key, problem, Detail(256, boosts=False), paths.for_backward).sweep
    if problem.model.log_transition is None:
        return sweep.fault
    return status.either(
        sweep.fault, paths.sample_backward(key, problem, sweep, 8, average=False)[2]
    )


def _laws(problem: Problem, moves: probe.Moves) -> list[agreement.SamplerAndDensity]:
    """Each sampler that has a density, with a few values of what it is conditioned on."""
    model, states = problem.model, trees.row(moves.parents, (slice(None), 0))
    observed = np.flatnonzero(problem.steps.observed)
    laws = []
    if model.log_initial is not None:
        log_initial = model.log_initial
        laws.append(
            agreement.SamplerAndDensity(
                "sample_initial",
                "log_initial",
                lambda key, p, _: model.sample_initial(key, p),
                lambda x, p, _: log_initial(x, p),
                jnp.arange(probe.GROUPS),
            )
        )

    def law(
        sampler: str, density: str, sample: Callable, log_density: Callable, *given: Tree
    ) -> None:
        """For functions that take `(key or value, *given[:-1], params, u)`."""
        laws.append(
            agreement.SamplerAndDensity(
                sampler,
                density,
                lambda key, p, g: sample(key, *g[:-1], p, g[-1]),
                lambda x, p, g: log_density(x, *g[:-1], p, g[-1]),
                given,
            )
        )

    if model.log_transition is not None:
        functions = model.sample_transition, model.log_transition
        law("sample_transition", "log_transition", *functions, states, moves.steps.u)
    if model.sample_observation is not None:
        functions = model.sample_observation, model.log_observation
        law("sample_observation", "log_observation", *functions, states, moves.steps.u)
    if model.proposal is not None and len(observed):
        steps = trees.row(problem.steps, np.resize(observed, probe.GROUPS))
        law("proposal.sample", "proposal.log_density", *model.proposal, states, steps.y, steps.u)
    return laws
