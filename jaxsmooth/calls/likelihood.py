"""A log-likelihood whose `jax.grad` is the unbiased score."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsmooth.binding import failures
from jaxsmooth.binding.bind import bind_target
from jaxsmooth.binding.model import Model
from jaxsmooth.binding.status import Fault, Status
from jaxsmooth.binding.targets.panel import PanelProblem
from jaxsmooth.binding.targets.problem import Problem
from jaxsmooth.calls import traced
from jaxsmooth.calls.preparation import prepare, refuse_derivatives
from jaxsmooth.calls.score_routes import has_guide, plain_score, score_through_guide
from jaxsmooth.planning.candidates import candidates
from jaxsmooth.planning.options import BASIC, parse
from jaxsmooth.results.labels import Labels
from jaxsmooth.running.filtering.forward import Filter, forward, no_reference
from jaxsmooth.running.kernels.guided import Guided, guided
from jaxsmooth.running.kernels.pimh import pimh
from jaxsmooth.running.statistics.averages import nothing
from jaxsmooth.toolbox import trees
from jaxsmooth.toolbox.backend.keys import from_words, to_words
from jaxsmooth.toolbox.backend.meshes import apart_from_meshes
from jaxsmooth.toolbox.backend.platforms import full_precision
from jaxsmooth.toolbox.randomness import streams
from jaxsmooth.toolbox.trees import Tree
from jaxsmooth.toolbox.warn import warn

_GRADIENT_REPLICATES = 8
# The value of a log-likelihood is one filter, so it can afford more particles than a chain.
_LIKELIHOOD_PARTICLES, _GUIDED_LIKELIHOOD_PARTICLES = 1024, 256
# An error above the first number is warned of. Unless the weights show a variance below the second,
# it is measured with so many more filters.
_LARGEST_ERROR, _QUIET_VARIANCE, _REPEATS = 1.0, 0.2, 7


@apart_from_meshes
def log_likelihood(
    key: Array,
    model: Model,
    params: Tree,
    ys: Tree,
    *,
    inputs: Tree = None,
    pathwise: bool = False,
    **options: Any,
) -> Array:
    """A particle filter's estimate of `log p(ys | params)`, whose gradient is the unbiased score.

    The filter's likelihood is unbiased, so its log is biased low, by about half its variance. An
    eager call warns if its error is above 1. The
    gradient is not the derivative of that value: it is the mean of `js.score`, which takes the same
    options, with 8 replicates by default. It stays unbiased for any objective that is linear in
    this value, such as its sum with a log prior. Second derivatives, and derivatives with respect
    to anything but `params`, are refused.

    No kernel is tuned here, and without `k` and `m` each gradient runs a small pilot first, so
    pass `**js.tune(...).settings`. Under `jit`, a filter that dies gives `-inf`, and any other
    failure, or a guide in doubt, NaN.

    Example:
        >>> model, ys, key = js.models.ar1(), jnp.array([0.3, 1.2, 0.7]), jax.random.key(0)
        >>> def loss(a):
        ...     params = {"a": a, "q": 1.0, "r": 1.0}
        ...     return -js.log_likelihood(key, model, params, ys, kernel=js.cpf(32), k=5, m=20)
        >>> jax.grad(loss)(0.9).shape
        ()
    """
    parsed = parse({"num_replicates": _GRADIENT_REPLICATES} | options, BASIC)
    target = bind_target(model, params, ys, inputs)
    target = dataclasses.replace(target, steps=refuse_derivatives(target.steps))
    frozen = target.at(jax.lax.stop_gradient(target.parameters.reals()))
    replicator, findings, parsed = prepare(
        key, frozen, nothing, dataclasses.replace(parsed, progress=False)
    )
    kernel = parsed.kernel or candidates(replicator, findings)[0][0]
    replicator.lay_out(kernel)
    target = target.with_guide(kernel.prepare(replicator.problem).guide)
    one_filter = _filter_like(kernel, given=parsed.kernel is not None)
    differentiated = trees.is_traced(target)

    @jax.custom_jvp
    def value(target: Any, root: Array, schedule: Any) -> Array:
        estimate, fault, variance = _filter(
            from_words(root), refuse_derivatives(target), one_filter
        )
        failures.raise_if_known(fault, target)
        if findings.signature is not None and not differentiated:
            _warn_if_noisy(from_words(root), target, one_filter, float(estimate), float(variance))
        died = fault.status == Status.IMPOSSIBLE_OBSERVATION
        return jnp.where(fault.status == Status.OK, estimate, jnp.where(died, -jnp.inf, jnp.nan))

    @value.defjvp
    def value_and_slope(primals: Any, tangents: Any) -> tuple[Array, Array]:
        with full_precision():  # Under jit this is traced after the call has returned.
            return with_slope(primals, tangents)

    def with_slope(primals: Any, tangents: Any) -> tuple[Array, Array]:
        target, root, schedule = refuse_derivatives(primals)
        scored, statistic = target, score_through_guide(target, pathwise, parsed.kernel)
        guided_now = has_guide(replicator.replace(problem=target), findings, parsed, pathwise)
        if statistic is None or (statistic.pathwise and not guided_now):
            scored, statistic = plain_score(
                target, pathwise or statistic is not None, parsed.kernel
            )
        own = replicator.replace(key=from_words(root), problem=scored, statistic=statistic)
        gradient = traced.run(
            own, findings, dataclasses.replace(parsed, **schedule), Labels(target.num_steps)
        ).mean
        pairs = zip(
            target.parameters.structure.flatten_up_to(gradient),
            tangents[0].parameters.arrays,
            strict=True,
        )
        slope = sum((g * change).sum() for g, change in pairs if g is not None)
        return value(target, root, schedule), jnp.asarray(slope, trees.real_dtype())

    schedule = {name: getattr(parsed, name) for name in ("k", "m", "lag")}
    return value(target, to_words(replicator.key), schedule)


def _filter_like(kernel: Any, given: bool) -> Any:
    """The one filter that gives the value, as the kernel that proposes it."""
    least = (
        0 if given else _GUIDED_LIKELIHOOD_PARTICLES if kernel.uses_guide else _LIKELIHOOD_PARTICLES
    )
    size = max(kernel.num_particles, least, 2)
    if not kernel.uses_guide:
        return pimh(size)
    return (
        guided(size, stride=kernel.stride)
        if isinstance(kernel, Guided)
        else guided(_LIKELIHOOD_PARTICLES)
    )


def _warn_if_noisy(key: Array, target: Any, kernel: Any, value: float, variance: float) -> None:
    """The weights give a floor under the variance. If that is not small, it is measured."""
    if variance < _QUIET_VARIANCE:
        return
    others = [_filter(streams.branch(key, index), target, kernel)[0] for index in range(_REPEATS)]
    values = np.array([value, *others], np.float64)
    finite = values[np.isfinite(values)]
    error = max(finite.std(), variance**0.5)
    if error > _LARGEST_ERROR:
        warn(
            f"This log-likelihood has a Monte Carlo error of {error:.2g} or more: {len(values)} "
            f"filters gave {np.nanmin(values):.1f} to {finite.max():.1f}, and all may be far too "
            f"low. Do not compare models by it. Give a kernel with more particles than {kernel}, "
            "or look for an outlier or a sudden shift with js.compare.particle_filter. Its "
            "gradient is still unbiased."
        )


@functools.partial(jax.jit, static_argnums=2)
def _filter(key: Array, target: Any, kernel: Any) -> tuple[Array, Fault, Array]:
    """A log-likelihood, its fault, and the variance that the unevenness of its weights shows."""
    size = kernel.num_particles

    def of_series(problem: Problem, key: Array) -> tuple[Array, Fault, Array]:
        if kernel.uses_guide:
            found = kernel.propose(key, problem)
            return found.log_scale + found.log_weight, found.fault, problem.guide.unevenness / size
        sweep = forward(
            key, problem, Filter(size), no_reference(problem), lambda _, new: (new.weights**2).sum()
        )
        return sweep.log_likelihood[0], sweep.fault, (sweep.history - 1 / size).sum()

    key = streams.branch(key, streams.Purpose.LIKELIHOOD)
    if not isinstance(target, PanelProblem):
        return of_series(target, key)
    values, faults, variances = target.each_series(
        lambda p, i: of_series(p, streams.for_series(key, i)), jnp.arange(target.num_series)
    )
    return values.sum(), target.first_fault(faults), variances.sum()
