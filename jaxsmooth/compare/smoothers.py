"""The biased methods, as users call them."""

import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsmooth.calls import faults
from jaxsmooth.calls.preparation import refuse_derivatives
from jaxsmooth.compare import passes
from jaxsmooth.compare.passes import Filtered
from jaxsmooth.data.layout import Timing
from jaxsmooth.mcmc.kernels.cpf import cpf
from jaxsmooth.mcmc.kernels.kernel import Kernel
from jaxsmooth.mcmc.kernels.pimh import pimh
from jaxsmooth.mcmc.statistics.averages import statistic_of
from jaxsmooth.model import failures
from jaxsmooth.model.bind import bind_with_layouts, refuse_panels
from jaxsmooth.model.model import Model, require
from jaxsmooth.model.problem import Problem
from jaxsmooth.results.labels import Labels, labels_of
from jaxsmooth.runtime import resources
from jaxsmooth.smc.resampling import Scheme
from jaxsmooth.smc.rows import Detail
from jaxsmooth.toolbox import arguments, streams, trees
from jaxsmooth.toolbox.backend.meshes import apart_from_meshes
from jaxsmooth.toolbox.trees import Tree
from jaxsmooth.tracing import rare
from jaxsmooth.tuning import collapse

# About the particles of all the runs of a study of bias.
_PARTICLES_OF_A_STUDY = 2**17


@apart_from_meshes
def particle_filter(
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
    num_particles: int = 1024,
    resampling: Scheme = "multinomial",
) -> Filtered:
    """The particle filter, guided by the model's proposal and look-ahead weights if it has them.

    `resampling` is `"multinomial"`, `"stratified"` or `"systematic"`.

    Example:
        >>> model, params = js.models.ar1(), {"a": 0.9, "q": 1.0, "r": 1.0}
        >>> js.compare.particle_filter(jax.random.key(0), model, params, [0.3, 1.2]).ess.shape
        (3,)
    """
    problem, labels = _bound(model, params, ys, inputs, Timing(times, at, start_time, freq))
    return _run(
        passes.run_filter,
        key,
        labels,
        problem,
        _options(num_particles, resampling),
    )


@apart_from_meshes
def genealogy_smoother(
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
    h: Callable[..., Tree] | None = None,
    num_particles: int = 1024,
    resampling: Scheme = "multinomial",
) -> Tree:
    """The weighted mean of `h` over the filter's lineages. Early times rest on few ancestors."""
    problem, labels = _bound(model, params, ys, inputs, Timing(times, at, start_time, freq))
    options = _options(num_particles, resampling)
    _check_fits(cpf(num_particles), problem)
    return _run(passes.run_smoother, key, labels, problem, options, statistic_of(h, problem), 0)


@apart_from_meshes
def ffbs(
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
    h: Callable[..., Tree] | None = None,
    num_particles: int = 1024,
    num_draws: int = 64,
    resampling: Scheme = "multinomial",
) -> Tree:
    """Forward filtering with backward sampling: the mean of `h` over `num_draws` paths."""
    problem, labels = _bound(model, params, ys, inputs, Timing(times, at, start_time, freq))
    options = _options(num_particles, resampling)
    require(model, "log_transition", "Backward sampling", "use genealogy_smoother")
    kernel = cpf(num_particles, sampling="backward", num_draws=num_draws)
    _check_fits(kernel, problem)
    return _run(
        passes.run_smoother,
        key,
        labels,
        problem,
        options,
        statistic_of(h, problem),
        kernel.paths_per_sweep(),
    )


@apart_from_meshes
def fixed_lag_smoother(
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
    lag: int = 10,
    num_particles: int = 1024,
    resampling: Scheme = "multinomial",
) -> Tree:
    """`E[x_t | y_1..y_{t + lag}]` at each time. Its bias does not vanish as particles are added."""
    problem, labels = _bound(model, params, ys, inputs, Timing(times, at, start_time, freq))
    options = _options(num_particles, resampling)
    _check_fits(cpf(num_particles), problem)
    return _run(passes.run_fixed_lag, key, labels, problem, options, arguments.count("lag", lag))


@apart_from_meshes
def cpf_chain(
    key: Array,
    model: Model,
    params: Tree,
    ys: Tree,
    *,
    kernel: Kernel,
    num_iterations: int = 1000,
    inputs: Tree = None,
    times: Any = None,
    at: Any = None,
    start_time: Any = None,
    freq: Any = None,
    h: Callable[..., Tree] | None = None,
) -> Tree:
    """`h` at each iteration of one uncoupled chain, along a leading axis, burn-in included."""
    problem, labels = _bound(model, params, ys, inputs, Timing(times, at, start_time, freq))
    kernel.check(problem)
    _check_fits(kernel, problem)
    count = arguments.count("num_iterations", num_iterations, 1)
    return _run(
        passes.run_chain,
        key,
        labels,
        kernel.prepare(refuse_derivatives(problem)),
        kernel,
        statistic_of(h, problem),
        count,
    )


def _bound(
    model: Model, params: Tree, ys: Tree, inputs: Tree, timing: Timing
) -> tuple[Problem, Labels]:
    refuse_panels(ys, inputs)
    target, layouts = bind_with_layouts(model, params, ys, inputs, timing)
    return target.one_series(), labels_of(ys, layouts)


def _options(num_particles: int, scheme: Scheme) -> Detail:
    arguments.one_of("resampling", scheme, ("multinomial", "stratified", "systematic"))
    size = arguments.count("num_particles", num_particles, 2)
    return Detail(size, scheme=scheme, boosts=False)


def _check_fits(kernel: Kernel, problem: Problem) -> None:
    needed = resources.lane_bytes(kernel, statistic_of(None, problem), problem) / 3
    what = f"A filter of {kernel.num_particles} particles over {problem.num_steps} steps"
    resources.check_fits(needed, resources.memory_limit(resources.Resources()), what)


def _run(
    method: Callable[..., Any], key: Array, labels: Labels, problem: Problem, *static: Any
) -> Tree:
    """The first of the `static` arguments is the filter or the kernel."""
    problem = refuse_derivatives(problem)
    result, fault, ess = passes.compiled(method, streams.from_user(key), problem, static)
    unstable = faults.of_steps(problem)
    if not trees.is_traced(fault):
        faults.refuse(unstable)
    failures.raise_if_known(fault, problem)
    # These methods are biased by design. They are refused only where no number of runs would reach
    # the states that the data ask for.
    kernel = static[0] if ess is None else pimh(static[0].particles)
    is_suspect = ess is None or rare.are_possible(problem) or (ess < collapse.LONE).any()
    runs = _PARTICLES_OF_A_STUDY // kernel.num_particles + 1
    findings = faults.of_particles(problem, kernel, runs, labels, is_suspect)
    if trees.is_traced(fault):
        is_sound = faults.status_of(itertools.chain(unstable, findings)) == 0
        return jax.tree.map(lambda leaf: jnp.where(is_sound, leaf, jnp.nan), result)
    if is_suspect:
        faults.refuse(findings)
    return result
