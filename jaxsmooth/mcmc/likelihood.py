"""One filter's estimate of the likelihood, at the target's parameters."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsmooth.guides import proposals
from jaxsmooth.guides.weighted_paths import standard_likelihoods
from jaxsmooth.mcmc.kernels.guided import Guided, shares_program_of_search
from jaxsmooth.mcmc.kernels.kernel import Kernel
from jaxsmooth.mcmc.kernels.pimh import follows_rare_outcomes
from jaxsmooth.model import status
from jaxsmooth.model.problem import Conditional, Problem
from jaxsmooth.model.status import Fault, Status, fault_if
from jaxsmooth.smc import bootstrap_filter
from jaxsmooth.smc.rows import Detail
from jaxsmooth.toolbox import streams, trees
from jaxsmooth.toolbox.backend.keys import for_either_branch, to_words
from jaxsmooth.toolbox.backend.programs import Jitted
from jaxsmooth.toolbox.backend.versions import is_tracing
from jaxsmooth.toolbox.tolerances import FEWEST_RUNS

# However noisy a series is, its mean is of at most this many filters.
_MOST_FILTERS = 2048


class Likelihood(NamedTuple):
    """Of each series. Its log is `log_scale + log_weight`; the first is any guide's, and is exact.

    `variance` is that of the log, as far as the filter's own weights show it. `worst_row` is
    the largest of a bootstrap filter's terms in it.
    """

    log_scale: Array
    log_weight: Array
    variance: Array
    fault: Fault
    worst_row: Array


def estimate(kernel: Kernel, key: Array, target: Conditional) -> Likelihood:
    """By the filter of `js.guided(N)`, whose guide is not judged here, or else a bootstrap one."""
    if is_tracing() or not shares_program_of_search(kernel, target):
        return _estimate(kernel, key, target)
    found = trees.row(standard_likelihoods(to_words(key), target.one_series(), 1), 0)
    log_scale, variance = trees.on_host(target.guide).log_scale, found.scaled_variance
    return Likelihood(
        log_scale, found.log_weight, variance / kernel.num_particles, found.fault, 0 * variance
    )


class MeanOfFilters(NamedTuple):
    """For each series: the log of its filters' mean weight, and the variance of that log."""

    log_weight: Array
    variance: Array
    fault: Fault


@functools.partial(Jitted, static_argnums=0)
def mean_of_filters(
    kernel: Guided, key: Array, target: Conditional, wanted_variance: Array
) -> tuple[Array, MeanOfFilters]:
    """Each series' log scale, and the mean of as many guided filters as its own noise calls for."""
    shared = for_either_branch(key)

    def of_series(problem: Problem, index: Array) -> tuple[Array, MeanOfFilters]:
        own, size = for_either_branch(target.key_of(shared(), index)), kernel.num_particles
        needed = jnp.expm1(jnp.nan_to_num(problem.guide.scaled_variance) / size) / wanted_variance
        count = jnp.clip(jnp.ceil(needed), FEWEST_RUNS, _MOST_FILTERS).astype(jnp.int32)

        def with_another(number: Array, so_far: tuple[Array, Fault]) -> tuple[Array, Fault]:
            found = proposals.draw(
                streams.branch(own(), number), problem, size, kernel.stride, kernel.pairs
            )
            # A filter that dies has a weight of zero.
            died = found.fault.status == Status.IMPOSSIBLE_OBSERVATION
            log_weight = jnp.where(died, -jnp.inf, found.log_weight)
            fault = status.either(so_far[1], trees.select(died, status.no_fault(), found.fault))
            return jnp.logaddexp(so_far[0], jnp.array([1, 2]) * log_weight), fault

        nothing = jnp.full(2, -jnp.inf, trees.real_dtype()), status.no_fault()
        log_sums, fault = lax.fori_loop(jnp.int32(0), count, with_another, nothing)
        log_mean, log_square = log_sums - jnp.log(count)
        variance = jnp.maximum(jnp.expm1(log_square - 2 * log_mean), 0) / (count - 1)
        fault = status.either(fault, fault_if(log_mean == -jnp.inf, Status.IMPOSSIBLE_OBSERVATION))
        return problem.guide.log_scale, MeanOfFilters(log_mean, variance, fault)

    return target.each_series(of_series, target.series_indices())


@functools.partial(Jitted, static_argnums=0)
def _estimate(kernel: Kernel, key: Array, target: Conditional) -> Likelihood:
    size = kernel.num_particles

    def of_series(problem: Problem, index: Array) -> Likelihood:
        own, guide = target.key_of(key, index), problem.guide
        if isinstance(kernel, Guided):
            # Antithetic tilted draws have like weights, so pairs would only add to the variance.
            pairs = kernel.pairs * (guide.switches or not guide.rest.tilts)
            found = proposals.draw(own, problem, size, kernel.stride, pairs)
            variance = found.scaled_variance / size
            return Likelihood(
                guide.log_scale, found.log_weight, variance, found.fault, jnp.zeros(())
            )
        run = bootstrap_filter.run(own, problem, Detail(size, boosts=follows_rare_outcomes(kernel)))
        terms = run.inverse_ess - 1 / size
        return Likelihood(
            jnp.zeros(()), run.log_likelihoods.sum(), terms.sum(), run.fault, terms.max()
        )

    return target.each_series(of_series, target.series_indices())
