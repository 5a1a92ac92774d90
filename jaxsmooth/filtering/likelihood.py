"""A log-likelihood whose `jax.grad` is the unbiased score."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxsmooth.calls import faults, traced
from jaxsmooth.calls.preparation import Call, examine, prepare, refuse_derivatives
from jaxsmooth.data import precision
from jaxsmooth.data.layout import Timing
from jaxsmooth.filtering.series import precise_log_likelihood
from jaxsmooth.guides import trials
from jaxsmooth.mcmc import likelihood
from jaxsmooth.mcmc.kernels.guided import Guided, guided
from jaxsmooth.mcmc.kernels.kernel import Kernel
from jaxsmooth.mcmc.kernels.pimh import follows_rare_outcomes, pimh
from jaxsmooth.mcmc.statistics.averages import nothing
from jaxsmooth.mcmc.statistics.gradients import Score, all_free
from jaxsmooth.model import failures, status
from jaxsmooth.model.bind import bind_target
from jaxsmooth.model.model import Model
from jaxsmooth.model.problem import Conditional
from jaxsmooth.model.status import Fault, Status
from jaxsmooth.results.labels import Labels
from jaxsmooth.toolbox import streams, trees
from jaxsmooth.toolbox.backend.keys import from_words, to_words
from jaxsmooth.toolbox.backend.meshes import apart_from_meshes
from jaxsmooth.toolbox.backend.platforms import full_precision
from jaxsmooth.toolbox.backend.programs import Jitted
from jaxsmooth.toolbox.backend.versions import is_tracing
from jaxsmooth.toolbox.tolerances import FEW_RUNS
from jaxsmooth.toolbox.trees import Tree
from jaxsmooth.tuning import candidates, collapse
from jaxsmooth.tuning.diagnosis import Diagnosis
from jaxsmooth.tuning.options import BASIC, parse
from jaxsmooth.tuning.plan import Request

_GRADIENT_REPLICATES = 8
# The weights may understate a filter's variance, so unless they show less than this it is measured.
_QUIET_VARIANCE = 0.25
# A traced call cannot size its filter. It gives NaN where the weights show a bias of over one.
_LARGEST_VARIANCE = 2.0


class _Value(NamedTuple):
    """A log-likelihood, its fault or its guide's, and what its weights show."""

    value: Array
    fault: Fault
    variance: Array
    collapsed: Array


@apart_from_meshes
def log_likelihood(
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
    pathwise: bool = False,
    **options: Any,
) -> Array:
    """A particle filter's estimate of `log p(ys | params)`, whose gradient is the unbiased score.

    The filter's likelihood is unbiased, so its log is biased low, by about half its variance. Where
    its error is above 1, an eager call gives the precise value of `js.filter` instead. The
    gradient is not the derivative of that value: it is the mean of `js.score`, which takes the same
    options, with 8 replicates by default. It stays unbiased for any objective that is linear in
    this value, such as its sum with a log prior. Second derivatives, and derivatives with respect
    to anything but `params`, are refused.

    Without a `guide` each call searches for one, and without `k` and `m` each gradient runs a small
    pilot first. So in a loop pass one, and `**js.tune(...).settings`. Under `jit`, a filter that
    dies gives `-inf`. Any other failure gives NaN, as do a filter that is far too noisy and a named
    guided kernel in doubt.

    Example:
        >>> model, ys, key = js.models.ar1(), jnp.array([0.3, 1.2, 0.7]), jax.random.key(0)
        >>> def loss(a):
        ...     params = {"a": a, "q": 1.0, "r": 1.0}
        ...     return -js.log_likelihood(key, model, params, ys, kernel=js.cpf(32), k=5, m=20)
        >>> jax.grad(loss)(0.9).shape
        ()
    """
    parsed = parse({"num_replicates": _GRADIENT_REPLICATES} | options, BASIC)
    target = bind_target(model, params, ys, inputs, Timing(times, at, start_time, freq))
    target = dataclasses.replace(target, steps=refuse_derivatives(target.steps))
    frozen = target.at(jax.lax.stop_gradient(target.parameters.reals()))
    quiet = dataclasses.replace(parsed, progress=False)
    # No gradient can go through tables, so they serve only if it has densities or is not taken.
    has_densities = None not in (model.log_initial, model.log_transition) and not pathwise
    request = Request(pathwise=pathwise, tabulates=has_densities or not is_tracing())
    call = prepare(examine(key, frozen, nothing, quiet, request, pads=False))
    kernel, looks = call.plan.kernels[0], not (call.facts.traced or trees.is_traced(target))
    call.replicator.lay_out(kernel)
    problem = call.replicator.problem
    target = target.with_guide(problem.guide or kernel.prepare(problem).guide)
    one_filter = _filter_like(kernel, call.plan.named, call.diagnosis)
    is_rounded = precision.of_moves(call.facts.moves.children).is_coarse.any()
    if looks:
        faults.refuse(faults.of_steps(call.target))
    is_unstable = not looks and faults.status_of(faults.of_steps(call.target)) != 0

    @jax.custom_jvp
    def value(target: Conditional, root: Array, schedule: Any) -> Array:
        target = refuse_derivatives(target)
        target = target.with_guide(call.with_fallback(target.guide)[0])
        estimate, fault, variance, collapsed = _filter(from_words(root), target, one_filter)
        failures.raise_if_known(fault, target)
        misses = _misses_rare_outcome(call, one_filter)
        if looks and (
            misses or collapsed or _is_noisy(root, target, one_filter, estimate, variance)
        ):
            sized = call if call.plan.guided else call.asking(kernel=None)
            return jnp.asarray(precise_log_likelihood(sized).value, trees.real_dtype())
        is_lost = misses | collapsed | (variance > _LARGEST_VARIANCE) | is_rounded
        estimate = estimate if looks else jnp.where(is_lost, jnp.nan, estimate)
        died = fault.status == Status.IMPOSSIBLE_OBSERVATION
        return jnp.where(fault.status == Status.OK, estimate, jnp.where(died, -jnp.inf, jnp.nan))

    def value_and_slope(primals: Any, tangents: Any) -> tuple[Array, Array]:
        with full_precision():  # Under jit this is traced after the call has returned.
            return with_slope(primals, tangents)

    def with_slope(primals: Any, tangents: Any) -> tuple[Array, Array]:
        target, root, schedule = refuse_derivatives(primals)
        changes = tangents[0].parameters.arrays
        free = tuple(
            is_real and not isinstance(change, SymbolicZero)
            for is_real, change in zip(all_free(target), changes, strict=True)
        )
        bound = call.bound.replace(key=from_words(root), problem=target, statistic=Score(free))
        asked = dataclasses.replace(call.asked, **schedule)
        scoring = dataclasses.replace(
            call.asking(derivatives=1, free=free), bound=bound, asked=asked
        )
        scoring = scoring.announced()
        gradient = traced.run(scoring, Labels(target.num_steps), judges=False).mean
        pairs = zip(target.parameters.structure.flatten_up_to(gradient), changes, strict=True)
        slope = sum((g * change).sum() for g, change in pairs if g is not None)
        return value(target, root, schedule), jnp.asarray(slope, trees.real_dtype())

    value.defjvp(value_and_slope, symbolic_zeros=True)
    schedule = {name: getattr(parsed, name) for name in ("k", "m", "lag")}
    found = value(target, to_words(call.bound.key), schedule)
    return found if is_unstable is False else found + jnp.where(is_unstable, jnp.nan, 0)


def _filter_like(kernel: Kernel, named: bool, diagnosis: Diagnosis | None) -> Kernel:
    """The one filter that gives the value. It can afford a pilot's particles, unlike a chain."""
    if isinstance(kernel, Guided):
        # One filter large enough to be trusted costs less than the repeats of a smaller one.
        quiet = diagnosis.scaled_variance / _QUIET_VARIANCE if diagnosis else 0
        least = 0 if named else candidates.power_above(max(quiet, trials.PARTICLES))
        return guided(max(kernel.num_particles, least), stride=kernel.stride)
    if kernel.uses_guide:
        return guided(collapse.PARTICLES)
    is_sized = named and not kernel.offers.follows_gradients
    size = max(kernel.num_particles, 0 if is_sized else collapse.PARTICLES)
    return pimh(size, rare_outcomes=follows_rare_outcomes(kernel))


def _misses_rare_outcome(call: Call, kernel: Kernel) -> Any:
    is_blind = not (kernel.uses_guide or follows_rare_outcomes(kernel))
    return is_blind and collapse.needs_rare(call.bound.problem).any()


def _is_noisy(root: Array, target: Conditional, kernel: Kernel, value: Any, variance: Any) -> bool:
    """The weights give a floor under the variance. If that is not small, it is measured."""
    if not _QUIET_VARIANCE <= variance <= candidates.TOLERABLE_VARIANCE:
        return bool(variance > _QUIET_VARIANCE)
    keys = (streams.branch(from_words(root), index) for index in range(1, FEW_RUNS))
    values = np.array([value, *(_filter(key, target, kernel).value for key in keys)], np.float64)
    return bool(candidates.measured_variance(values) > candidates.TOLERABLE_VARIANCE)


@functools.partial(Jitted, static_argnums=2)
def _filter(key: Array, target: Conditional, kernel: Kernel) -> _Value:
    found = likelihood.estimate(kernel, streams.branch(key, streams.Purpose.LIKELIHOOD), target)
    fault = target.first_fault(found.fault)
    if isinstance(kernel, Guided):
        fault = status.either(target.first_fault(kernel.guide_fault(target.guide)), fault)
    collapsed = collapse.is_lone(1 / found.worst_row.max(), kernel.num_particles)
    value = found.log_scale.sum() + found.log_weight.sum()
    return _Value(value, fault, found.variance.sum(), collapsed)
