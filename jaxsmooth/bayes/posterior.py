"""`posterior`."""

import dataclasses
import itertools
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsmooth.bayes import diagnostics, priors
from jaxsmooth.bayes.joint import JointProblem
from jaxsmooth.bayes.many import blockwise_pilot, hamiltonian_pilot
from jaxsmooth.bayes.many.searching import Search
from jaxsmooth.bayes.pilot import Pilot
from jaxsmooth.bayes.piloted import Piloted
from jaxsmooth.calls import eager
from jaxsmooth.calls.continuation import bind_like, checkpoint_path, data_digest, earlier_work
from jaxsmooth.calls.preparation import Call, examine
from jaxsmooth.calls.smoothing import estimate
from jaxsmooth.data.layout import Timing
from jaxsmooth.guides.guide import Guide
from jaxsmooth.guides.held import attach
from jaxsmooth.mcmc.kernels.independence import IndependenceKernel
from jaxsmooth.mcmc.kernels.many_parameters import Blockwise, Hamiltonian
from jaxsmooth.mcmc.statistics.averages import statistic_of
from jaxsmooth.model.bind import to_parameters
from jaxsmooth.model.constraints import Space
from jaxsmooth.model.failures import SmoothingError
from jaxsmooth.model.model import Model
from jaxsmooth.model.shapes import check_function, describe
from jaxsmooth.model.status import Status
from jaxsmooth.results.estimate import Estimate, Evidence
from jaxsmooth.toolbox import trees
from jaxsmooth.toolbox.backend.compiling import run_once
from jaxsmooth.toolbox.backend.meshes import apart_from_meshes
from jaxsmooth.toolbox.backend.snapshots import Snapshot
from jaxsmooth.toolbox.trees import Tree
from jaxsmooth.tuning import conflicts, guide_search
from jaxsmooth.tuning.options import parse
from jaxsmooth.tuning.plan import Request, may_tabulate, plan

_NOT_TRACED = (
    "js.posterior cannot run under jit or vmap: its pilot makes choices. Call it from Python."
)
# The prior is read this far from the start, on the unconstrained scale, to tell one from another.
_PRIOR_OFFSETS = (0.0, 0.37, -0.61)


@apart_from_meshes
def posterior(
    key: Array,
    model: Model,
    params: Tree,
    ys: Tree,
    *,
    prior: Tree = None,
    log_prior: Callable[[Tree], Any] | None = None,
    inputs: Tree = None,
    times: Any = None,
    at: Any = None,
    start_time: Any = None,
    freq: Any = None,
    constraints: Tree = None,
    h: Callable[..., Tree] | None = None,
    **options: Any,
) -> Estimate:
    """Estimate posterior expectations of the parameters and the states together, without bias.

    Two chains on both are coupled as in `js.smooth`. With up to ten parameters, a sweep draws them
    all from a law that a pilot has fitted, and runs one filter; that needs only a simulator. A
    smooth model of normal draws may have hundreds, which take Hamiltonian steps. Any other may
    have `js.per_series` parameters for tens of series, which go block by block.

    The result's `mean` is `{"params": ..., "path": ...}`, and so are its `stderr` and its bands. It
    also has `log_evidence` and `to_arviz()`.

    Args:
        key: a JAX random key.
        model: a `js.Model`.
        params: where the pilot starts.
        ys: the observations, or a `js.panel`.
        prior: a NumPyro, Distrax or TensorFlow Probability distribution, or `js.fixed`, for each
            parameter by name. Their supports give the constraints.
        log_prior: `params -> scalar`, a log density on your own scale, up to a constant, for
            priors that are not independent. It is added to any `prior`.
        inputs: as in `js.smooth`, and so are `times`, `at`, `start_time` and `freq`.
        constraints: as in `js.fit`. Declare every range that `prior` does not give.
        h: `(params, path) -> tree`, or a `js.Additive`, to average in place of both.
        **options: as in `js.smooth`. A `kernel` must be `js.guided(N)`, `js.pimh(N)` or an
            earlier result's.

    Example:
        >>> result = js.posterior(
        ...     jax.random.key(0),
        ...     js.models.ar1(),
        ...     {"a": 0.9, "q": 1.0, "r": 1.0},
        ...     [0.3, 1.2, 0.7, 2.5, 1.9],
        ...     log_prior=lambda p: -p["q"],
        ...     constraints={"a": js.fixed, "q": js.positive, "r": js.fixed},
        ... )
        >>> result.mean["path"].shape
        (6,)
    """
    started, parsed = time.monotonic(), parse(options)
    earlier = earlier_work(parsed)
    target, labels = bind_like(
        earlier, model, params, ys, inputs, Timing(times, at, start_time, freq)
    )
    if trees.is_traced((key, target)):
        raise TypeError(_NOT_TRACED)
    if prior is None and log_prior is None:
        raise TypeError("js.posterior needs prior=, a tree of distributions, or log_prior=.")
    if log_prior is not None:
        check_function("log_prior", log_prior)
    normalised, hierarchical = False, log_prior is not None
    if prior is not None:
        log_prior, constraints, normalised = priors.read(
            prior, log_prior, target.parameters, constraints
        )
    assert log_prior is not None
    log_prior = Snapshot(log_prior, target.params)
    statistic = statistic_of(h, target, takes_params=True)
    space = Space(target.parameters, constraints, dummies=True)
    bounds = tuple(np.asarray(bound, trees.real_dtype()) for bound in (space.lower, space.upper))
    joint = JointProblem(target, bounds, None, log_prior, space.free)  # type: ignore[arg-type]
    prior_signature, few = _check_prior(joint, space), not _are_many(joint)
    request = Request(tabulates=few, hierarchical=hierarchical)
    first = None if parsed.guide is None else attach(target, parsed.guide).guide
    parsed = dataclasses.replace(parsed, guide=None)
    call = examine(key, joint, statistic, parsed, request, few and first is None, earlier)
    if call.facts.traced:
        raise TypeError(_NOT_TRACED)
    if may_tabulate(call.facts, call.request) and not _has_tables(call):
        call = call.asking(tabulates=False)
    call.announced()
    piloted = _piloted(call, call.bound.problem, space, first)  # type: ignore[arg-type]
    request = call.request._replace(piloted=piloted.kernel)
    call = call.on(
        piloted.joint,
        facts=call.facts._replace(signature=np.append(call.facts.signature, prior_signature)),
        request=request._replace(kernel=piloted.kernel) if piloted.sample is None else request,
        diagnosis=piloted.diagnosis and piloted.diagnosis._replace(scaled_variance=0),
    ).announced(call.plan.notes)
    why = f"; no guide, since {call.plan.no_guide}" if call.plan.no_guide else ""
    parsed.reporter.say(f"  {piloted.summary}{why}")
    if piloted.doubts:
        raise SmoothingError(" ".join(piloted.doubts), Status.POOR_MIXING)
    if piloted.sample is not None:
        diagnostics.check_tails(piloted.sample, piloted.kernel)
        moves = space.lower < space.upper
        names = list(itertools.compress(space.names, moves))
        parsed.reporter.say(diagnostics.of_unidentified(piloted.sample, names, moves))
    if piloted.kernel.uses_guide:
        parsed.reporter.say(conflicts.of_start(piloted.joint.given_parameters))
    labels = labels._replace(joint=True, own=target.parameters.row_labels)
    result = estimate(call, labels, started)
    pairs = zip(jax.tree.leaves(target.params), target.parameters.reals(), strict=True)
    others = to_parameters([leaf for leaf, real in pairs if real is None])
    total = piloted.evidence
    evidence = Evidence(total.value, total.stderr, normalised, data_digest(target), others)
    result = dataclasses.replace(result, evidence=evidence)
    if path := checkpoint_path(parsed):
        eager.save(result, path)
    diagnostics.warn_of_late_meeting(result)
    return result


def _piloted(call: Call, joint: JointProblem, space: Space, first: Guide | None) -> Piloted:
    """Few parameters are proposed at once. Many follow their gradient, or else go by blocks.

    The pilot of a few starts from any `first` guide. The others find theirs on the way.
    """
    kernel, reporter = call.request.kernel, call.asked.reporter
    layout = joint.parameters.layout(space.free, joint.num_series)
    if isinstance(kernel, Blockwise):
        kernel = kernel.filter
    if not isinstance(kernel, IndependenceKernel | Hamiltonian | None):
        raise ValueError(
            "js.posterior runs whole filters, so kernel must be js.guided(N) or js.pimh(N), but is "
            f"{kernel}."
        )
    reporter.say("Looking for the posterior, and compiling.")
    search = Search(call, joint, space)
    smooth = kernel is None and call.plan.awaits_search and not call.facts.tilts
    if isinstance(kernel, Hamiltonian) or (smooth and _are_many(joint)):
        needed = kernel is not None or len(layout.shared) > diagnostics.MOST_PARAMETERS
        if found := hamiltonian_pilot.pilot(search, needed):
            return found
        if kernel is not None:
            raise ValueError(f"{kernel} find no gradient to follow here. Leave kernel out.")
    # A run and its repeat share one law, so a bootstrap kernel counts only if the user named it.
    named = kernel if call.plan.awaits_search or call.asked.kernel else None
    seeks = plan(call.facts, call.request._replace(kernel=named)).awaits_search
    reporter.say(diagnostics.of_size(len(layout.shared), "shared" if layout.own.size else "free"))
    if layout.own.size:
        return blockwise_pilot.pilot(search, kernel, seeks)

    tabulates = may_tabulate(call.facts, call.request)
    pilot = Pilot(call.bound, joint, space, reporter, tabulates)
    return pilot.run(seeks, bool(kernel and kernel.uses_guide), first)


def _has_tables(call: Call) -> bool:
    target = call.bound.problem.given_parameters  # type: ignore[attr-defined]
    return guide_search.tabulate(target, call.asked.resources, stays=False)[0] is not None


def _are_many(joint: JointProblem) -> bool:
    layout = joint.parameters.layout(joint.free, joint.num_series)
    return bool(layout.own.size) or layout.size > diagnostics.MOST_PARAMETERS


@run_once
def _prior_at(joint: JointProblem) -> Any:
    return joint.log_prior(joint.given_parameters.params)


def _check_prior(joint: JointProblem, space: Space) -> np.ndarray:
    """Refuse a prior that fails at the start, and return a few numbers that stand for it."""
    start = space.start()
    values = [
        _prior_at(dataclasses.replace(joint, given_parameters=joint.given_parameters.at(leaves)))
        for leaves in (space.leaves_at(start + offset) for offset in _PRIOR_OFFSETS)
    ]
    if not jax.tree_util.all_leaves(values[:1]) or jnp.ndim(values[0]) != 0:
        raise TypeError(
            f"log_prior must return a scalar, but returned {describe(values[0])}. Sum it over the "
            "parameters."
        )
    first = float(values[0])
    if not np.isfinite(first):
        at = ", ".join(
            f"{name}={value:g}"
            for name, value in zip(space.names, space.values(start), strict=True)
        )
        found = (
            "is -inf, so the prior is zero,"
            if first == -np.inf
            else f"is {str(first).replace('nan', 'NaN')}"
        )
        raise ValueError(
            f"log_prior {found} at the start, {at}. Start where the prior is positive, and check "
            "its arguments."
        )
    return np.arcsinh(
        np.nan_to_num(np.array(values[1:], np.float64) - first, nan=0.5, posinf=1e9, neginf=-1e9)
    )
