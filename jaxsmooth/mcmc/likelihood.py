"""One filter's estimate of the likelihood, at the target's parameters."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsmooth.guides import proposals
from jaxsmooth.mcmc.kernels.guided import Guided
from jaxsmooth.mcmc.kernels.kernel import Kernel
from jaxsmooth.mcmc.kernels.pimh import follows_rare_outcomes
from jaxsmooth.model.problem import Conditional, Problem
from jaxsmooth.model.status import Fault
from jaxsmooth.smc import bootstrap_filter
from jaxsmooth.smc.rows import Detail
from jaxsmooth.toolbox.backend.programs import Jitted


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


@functools.partial(Jitted, static_argnums=0)
def estimate(kernel: Kernel, key: Array, target: Conditional) -> Likelihood:
    """By the filter of `js.guided(N)`, whose guide is not judged here, or else a bootstrap one."""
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
