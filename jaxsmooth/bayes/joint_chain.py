"""Pseudo-marginal Metropolis-Hastings on parameters and paths (Andrieu and Roberts, 2009).

Each sweep draws parameters from a fixed law, and runs one filter.
"""

import dataclasses
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsmooth.bayes.joint import JointProblem, real_params
from jaxsmooth.guides.proposals import follow
from jaxsmooth.mcmc.filters import Filters, filters_for
from jaxsmooth.mcmc.independent_pairs import Proposal
from jaxsmooth.mcmc.kernels.independence import IndependenceKernel, sample_paths
from jaxsmooth.mcmc.statistics.averages import Statistic, value_shape
from jaxsmooth.mcmc.unbiased import Replicate
from jaxsmooth.model import status
from jaxsmooth.model.problem import Problem
from jaxsmooth.model.status import Fault, Status, fault_if
from jaxsmooth.toolbox import streams, trees
from jaxsmooth.toolbox.tolerances import DISTINCT, REMOTE
from jaxsmooth.toolbox.trees import Tree

#: A replicate keeps the offers of this many of its last sweeps.
OFFERS_NOTED = 16


class Offer(NamedTuple):
    """Proposed parameters, the three parts of their log weight, and any fault."""

    z: Array
    log_likelihood: Array
    log_prior: Array
    log_proposal: Array
    fault: Fault


@dataclasses.dataclass(frozen=True)
class JointFilters(Filters):
    """The weight is `prior * Z / r`, with `Z` the filter's unbiased likelihood.

    A pilot reads the offers off replicates, so that it shares their program. All the series of a
    panel share the parameters, so they are accepted together.
    """

    target: JointProblem
    num_notes: ClassVar[int] = OFFERS_NOTED

    def shapes(self) -> Proposal:
        zero, fault = jnp.zeros(()), status.no_fault()
        value = jnp.zeros(trees.size(value_shape(self.statistic, self.target)))
        points = trees.stacked_shape(self.target.point_shape(), self.num_points)
        offer = Offer(self.target.bounds[0], zero, zero, zero, fault)
        return Proposal(zero, value, points, fault, True, offer)

    def propose(self, key: Array, is_needed: Array) -> Proposal:
        offer, value, points = self._weighed(key)
        log_weight = offer.log_likelihood + offer.log_prior - offer.log_proposal
        # The exponential of a Student draw has no mean, so chains start near the centre.
        near = self.target.law.squared_distances(offer.z)[0] < DISTINCT**2 * len(offer.z)
        found = log_weight, trees.ravel(value), offer.fault
        # No fault may end a pilot's replicate.
        log_weight, value, fault = trees.select(self.target.piloting, trees.zeros(found), found)
        return Proposal(log_weight, value, points, fault, near | self.target.piloting, offer)

    def whole(self, replicate: Replicate) -> Replicate:
        return replicate

    def _weighed(self, key: Array) -> tuple[Offer, Tree, Tree]:
        law = self.target.law
        z = law.draw(streams.for_series(key, self.target.num_series))
        target, log_prior = self.target.at(z)

        def of_series(problem: Problem, index: Array) -> Tree:
            own = streams.for_series(key, index)
            return filtered(self.kernel, self.statistic, own, problem, self.num_points)

        log_likelihoods, faults, value, points = target.each_series(
            of_series, target.series_indices()
        )
        log_likelihood, fault = log_likelihoods.sum(), target.first_fault(faults)
        points = jax.tree.map(lambda x: jnp.moveaxis(x, len(target.series_shape), 0), points)
        params = real_params(target)
        repeated = jax.tree.map(lambda x: jnp.broadcast_to(x, (self.num_points, *x.shape)), params)
        value = {"params": params, "path": value} if self.statistic.holds_states else value
        fault = status.either(fault_if(~(log_prior < jnp.inf), Status.BAD_PRIOR), fault)
        # The law's tails reach values at which a model overflows. That far out a NaN counts as no
        # posterior mass; any nearer, it is a fault.
        remote = law.squared_distances(z)[0] > REMOTE**2 * len(z)
        void = (log_prior == -jnp.inf) | (remote & (fault.status != Status.OK))
        fault = status.either(fault_if(void, Status.IMPOSSIBLE_OBSERVATION), fault)
        points = {"params": repeated, "path": points}
        return Offer(z, log_likelihood, log_prior, law.log_density(z), fault), value, points


def filtered(
    kernel: IndependenceKernel, statistic: Statistic, key: Array, problem: Problem, count: int
) -> tuple[Array, Fault, Tree, Tree]:
    """One filter's log-likelihood, fault, statistic and `count` paths. Any guide follows first."""
    found = kernel.propose(key, problem.with_guide(problem.guide and follow(problem)))
    value, points = statistic(problem, found.draws), sample_paths(key, found.draws, count)
    return found.log_scale + found.log_weight, found.fault, value, points


@filters_for.register
def _(
    target: JointProblem, kernel: IndependenceKernel, statistic: Statistic, num_atoms: int
) -> Filters:
    return JointFilters(kernel, statistic, target, num_atoms)
