"""The compiled part of each biased method. Each returns its result, a fault and its ESS."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsmooth.mcmc.chains import path_fault, value_fault
from jaxsmooth.mcmc.kernels.kernel import Kernel
from jaxsmooth.mcmc.statistics.averages import Statistic, value_shape
from jaxsmooth.model import reporting, status
from jaxsmooth.model.problem import Problem
from jaxsmooth.model.status import Fault
from jaxsmooth.smc import bootstrap_filter, paths
from jaxsmooth.smc.cloud import Cloud, Record, Sweep
from jaxsmooth.smc.rows import Detail
from jaxsmooth.toolbox import streams, trees
from jaxsmooth.toolbox.backend.programs import Jitted
from jaxsmooth.toolbox.trees import Tree


class Filtered(NamedTuple):
    """The output of a particle filter.

    Attributes:
        means: `E[x_t | y_1..y_t]` for `t = 0..T`.
        ess: the effective sample size at each of those times.
        log_likelihood: the log of an unbiased estimate of `p(ys)`; the log itself is biased low.
    """

    means: Tree
    ess: Array
    log_likelihood: Array


@functools.partial(Jitted, static_argnums=(0, 3))
def compiled(method: Callable[..., Any], key: Array, problem: Problem, static: Any) -> Any:
    result, fault, ess = method(key, problem, *static)
    result = jax.tree.map(lambda leaf: jnp.where(fault.status == 0, leaf, jnp.nan), result)
    return result, fault, ess


def _watched(
    key: Array, problem: Problem, options: Detail, record: Record
) -> tuple[Sweep, Array, Array]:
    """A filter, its effective sample size at times `0..T`, and its log-likelihood."""
    found = bootstrap_filter.run(key, problem, options, record)
    return found.sweep, jnp.append(options.particles, found.sizes), found.log_likelihoods.sum()


def run_filter(key: Array, problem: Problem, options: Detail) -> tuple[Filtered, Fault, Any]:
    def summary(cloud: Cloud) -> Tree:
        particles, _, _, weights = trees.row(cloud, 0)
        return trees.weighted_mean(weights, particles)

    sweep, ess, log_likelihood = _watched(key, problem, options, lambda old, _: summary(old))
    means = trees.append(sweep.history, summary(sweep.last))
    means, sizes = reporting.points(problem, (means, ess))
    return Filtered(means, sizes, log_likelihood), sweep.fault, ess


def run_smoother(
    key: Array, problem: Problem, options: Detail, statistic: Statistic, num_draws: int
) -> tuple[Tree, Fault, Any]:
    record = paths.for_backward if num_draws else paths.for_tracing
    sweep, ess, _ = _watched(key, problem, options, record)
    if num_draws:
        _, draws, fault = paths.sample_backward(key, problem, sweep, num_draws, average=True)
    else:
        (_, draws), fault = paths.trace(key, sweep, average=True), status.no_fault()
    value = statistic(problem, trees.row(draws, 0))
    value = reporting.points(problem, value) if statistic.holds_states else value
    return value, status.either(sweep.fault, fault), ess


def run_fixed_lag(
    key: Array, problem: Problem, options: Detail, lag: int
) -> tuple[Tree, Fault, Any]:
    sweep, ess, _ = _watched(key, problem, options, lambda old, new: (old, new.ancestors))
    clouds, ancestors = trees.row(sweep.history, (slice(None), 0))
    particles, _, _, weights = trees.append(clouds, trees.row(sweep.last, 0))

    shown = reporting.points(problem, jnp.arange(problem.num_steps + 1))

    def mean_at(row: Array) -> Tree:
        time, end = shown[row], shown[jnp.minimum(row + lag, len(shown) - 1)]
        everyone = jnp.arange(options.particles, dtype=jnp.int32)
        lines = lax.fori_loop(
            0, end - time, lambda i, x: trees.take(ancestors[end - 1 - i], x), everyone
        )
        return trees.weighted_mean(weights[end], trees.take(trees.row(particles, time), lines))

    return lax.map(mean_at, jnp.arange(len(shown))), sweep.fault, ess


def run_chain(
    key: Array, problem: Problem, kernel: Kernel, statistic: Statistic, count: int
) -> tuple[Tree, Fault, Any]:
    shape = value_shape(statistic, problem)

    def iterate(last: Any, index: Array) -> Any:
        state, info = kernel.sweep(streams.branch(key, index), problem, last[0], index > 0)
        draws, accepted, fault = trees.row(info, 0)
        value = jnp.where(accepted, trees.ravel(statistic(problem, draws)), last[1])
        fault = status.either(fault, path_fault(state.path), value_fault(value))
        return (state, value), (value, fault)

    start = trees.stack(kernel.blank(problem)), jnp.zeros(trees.size(shape))
    _, (values, faults) = lax.scan(iterate, start, jnp.arange(count + 1))
    chained = trees.unravel(values[1:], shape)
    chained = reporting.points(problem, chained, 1) if statistic.holds_states else chained
    return chained, status.earliest(faults), None
