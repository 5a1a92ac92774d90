"""The score, the observed information, and a log-likelihood that `jax.grad` can differentiate."""

import dataclasses
import functools
import time
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsmooth.backend.keys import from_words, to_words
from jaxsmooth.backend.meshes import apart_from_meshes
from jaxsmooth.batching.replicator import Replicator
from jaxsmooth.core.model import Model, require
from jaxsmooth.core.panel import PanelProblem
from jaxsmooth.core.problem import Problem
from jaxsmooth.core.status import Fault, Status
from jaxsmooth.filtering.forward import Filter, forward, no_reference
from jaxsmooth.front import traced
from jaxsmooth.front.continuation import earlier_work
from jaxsmooth.front.options import ALL, BASIC, Options, parse
from jaxsmooth.front.preparation import prepare, refuse_derivatives
from jaxsmooth.front.smoothing import estimate
from jaxsmooth.guiding import form
from jaxsmooth.helpers import arguments, trees
from jaxsmooth.helpers.trees import Tree
from jaxsmooth.helpers.warn import warn
from jaxsmooth.intake import failures
from jaxsmooth.intake.binding import bind_target
from jaxsmooth.intake.probe import Findings
from jaxsmooth.kernels.guided import Guided, guided
from jaxsmooth.kernels.pimh import pimh
from jaxsmooth.randomness import streams
from jaxsmooth.results.estimate import Estimate
from jaxsmooth.results.labels import Labels
from jaxsmooth.statistics.averages import nothing
from jaxsmooth.statistics.gradients import Curvature, Score, information_pseudovalues
from jaxsmooth.statistics.pathwise import over_noise
from jaxsmooth.tuning.candidates import candidates

_GRADIENT_REPLICATES = 8
# The value of a log-likelihood is one filter, so it can afford more particles than a chain.
_LIKELIHOOD_PARTICLES, _GUIDED_LIKELIHOOD_PARTICLES = 1024, 256


def prepare_score(
    key: Array,
    target: Any,
    pathwise: bool,
    options: Options,
    second: bool = False,
    curvature: bool = False,
) -> tuple[Replicator, Findings, Options]:
    """`prepare`, for the score or its `curvature`. If `second`, second derivatives must be right."""
    earlier = earlier_work(options)
    score = score_through_guide(
        target, pathwise, options.kernel or (earlier and earlier.kernel), second
    )
    reason = None
    if score is not None:
        replicator, findings, options = prepare(
            key, target, Curvature(score) if curvature else score, options
        )
        if _has_guide(replicator, findings, options, pathwise) or not score.pathwise:
            return replicator, findings, options
        pathwise, reason = True, findings.no_guide
    target, score = plain_score(target, pathwise, options.kernel)
    replicator, findings, options = prepare(
        key, target, Curvature(score) if curvature else score, options
    )
    return replicator, findings._replace(no_guide=reason) if pathwise else findings, options


def score_through_guide(
    target: Any, pathwise: bool, kernel: Any, second: bool = False
) -> Score | None:
    """The score that differentiates the samplers about a guide, if that is sure to be right.

    It is marked `pathwise` if the model's densities are not there to fall back on.
    """
    arguments.one_of("pathwise", pathwise, (True, False))
    series, free = target.one_series(), _free(target)
    if not (kernel is None or isinstance(kernel, Guided)) or form.obstacle(series):
        return None
    alone = pathwise or series.model.log_transition is None or series.model.log_initial is None
    jumps, kinked_sampler, kinked_observation = form.roughness(series)
    if (jumps and not pathwise) or (
        second and not alone and (kinked_sampler or kinked_observation)
    ):
        return None
    if second and kinked_observation:
        warn(
            "log_observation has a kink, as from abs or maximum, whose curvature differentiation "
            "misses, so the information may be wrong. Give log_initial and log_transition, and leave pathwise out."
        )
    return Score(free, alone, through_guide=True)


def plain_score(target: Any, pathwise: bool, kernel: Any) -> tuple[Any, Score]:
    """The target on which to smooth, and the score by the densities or at fixed keys."""
    if not pathwise:
        counts = any(
            not jnp.issubdtype(x.dtype, jnp.floating) for x in jax.tree.leaves(target.point_shape())
        )
        simulator = "use js.posterior, which needs only a simulator"
        alternative = (
            simulator
            if counts
            else f"pass pathwise=True if the samplers are differentiable in params, or {simulator}"
        )
        for field in ("log_transition", "log_initial"):
            require(target.model, field, "The score", alternative)
        return target, Score(_free(target), pathwise=False)
    if getattr(kernel, "sampling", "trace") != "trace" or hasattr(kernel, "block"):
        raise ValueError(
            'pathwise=True uses no transition density: use js.guided(), sampling="trace" or js.pimh.'
        )
    if getattr(kernel, "uses_guide", False):
        kernel.check(target.one_series())
    return over_noise(target), Score(_free(target), pathwise=True)


def _free(target: Any) -> tuple[bool, ...]:
    free = tuple(leaf is not None for leaf in target.parameters.reals())
    if not any(free):
        raise ValueError("params holds no floating-point number, so there is no score.")
    return free


def _has_guide(
    replicator: Replicator, findings: Findings, options: Options, pathwise: bool
) -> bool:
    """A traced call cannot judge a guide, so it takes one only if it is named or nothing else will do."""
    if findings.signature is None:
        return options.kernel is not None or not pathwise
    return replicator.problem.guide is not None


@apart_from_meshes
def score(
    key: Array,
    model: Model,
    params: Tree,
    ys: Tree,
    *,
    inputs: Tree = None,
    pathwise: bool = False,
    **options: Any,
) -> Estimate:
    """Estimate the gradient of `log p(ys | params)` without bias, by Fisher's identity.

        grad log p(y) = E[grad log p(x, y) | y]

    The arguments are those of `js.smooth`. The mean is shaped like `params`, with `None` at any
    leaf that is not floating-point. The support of the densities must not depend on `params`.

    A model whose samplers are smooth functions of normal draws needs no density but
    `log_observation`: they are differentiated about the guide. Any other needs `log_initial` and
    `log_transition`, or `pathwise=True`, which differentiates the samplers as they are. That is
    wrong for samplers that jump as `params` changes, such as counts, categories and rejection steps.

    Example:
        >>> model, params = js.models.ar1(), {"a": 0.9, "q": 1.0, "r": 1.0}
        >>> sorted(js.score(jax.random.key(0), model, params, [0.3, 1.2, 0.7]).mean)
        ['a', 'q', 'r']
    """
    parsed = parse(options, [name for name in ALL if name != "num_paths"])
    started, target = time.monotonic(), bind_target(model, params, ys, inputs)
    return estimate(
        *prepare_score(key, target, pathwise, parsed), Labels(target.num_steps), started
    )


@apart_from_meshes
def information(
    key: Array,
    model: Model,
    params: Tree,
    ys: Tree,
    *,
    inputs: Tree = None,
    pathwise: bool = False,
    **options: Any,
) -> Estimate:
    """Estimate minus the Hessian of `log p(ys | params)` without bias, by Louis' identity.

    The mean is a square matrix over the floating-point entries of `params`, in the order of
    `jax.tree.leaves`. Louis' product of expectations is taken across distinct replicates, so at
    least 3 are needed, and `estimates` holds jackknife pseudo-values.
    """
    parsed = parse(options, (*BASIC, "time_budget", "checkpoint", "checkpoint_interval"))
    if parsed.num_replicates is not None:
        arguments.count("num_replicates", parsed.num_replicates, 3)
    started, target = time.monotonic(), bind_target(model, params, ys, inputs)
    replicator, findings, parsed = prepare_score(
        key, target, pathwise, parsed, second=True, curvature=True
    )
    result = estimate(replicator, findings, parsed, Labels(target.num_steps), started)
    return result._with_estimates(information_pseudovalues(result.estimates))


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

    The filter's likelihood is unbiased, so its log is biased low, by about half its variance. The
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

    @jax.custom_jvp
    def value(target: Any, root: Array, schedule: Any) -> Array:
        estimate, fault = _filter(from_words(root), refuse_derivatives(target), one_filter)
        failures.raise_if_known(fault, target)
        died = fault.status == Status.IMPOSSIBLE_OBSERVATION
        return jnp.where(fault.status == Status.OK, estimate, jnp.where(died, -jnp.inf, jnp.nan))

    @value.defjvp
    def value_and_slope(primals: Any, tangents: Any) -> tuple[Array, Array]:
        target, root, schedule = refuse_derivatives(primals)
        scored, statistic = target, score_through_guide(target, pathwise, parsed.kernel)
        guided_now = _has_guide(replicator.replace(problem=target), findings, parsed, pathwise)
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


@functools.partial(jax.jit, static_argnums=2)
def _filter(key: Array, target: Any, kernel: Any) -> tuple[Array, Fault]:
    def of_series(problem: Problem, key: Array) -> tuple[Array, Fault]:
        if kernel.uses_guide:
            found = kernel.propose(key, problem)
            return found.log_scale + found.log_weight, found.fault
        sweep = forward(
            key, problem, Filter(kernel.num_particles), no_reference(problem), lambda *_: None
        )
        return sweep.log_likelihood[0], sweep.fault

    key = streams.branch(key, streams.Purpose.LIKELIHOOD)
    if not isinstance(target, PanelProblem):
        return of_series(target, key)
    values, faults = target.each_series(
        lambda p, i: of_series(p, streams.for_series(key, i)), jnp.arange(target.num_series)
    )
    return values.sum(), target.first_fault(faults)
