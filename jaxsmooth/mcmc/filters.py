"""The filters that an independence kernel proposes, and the map that takes `h` over their paths."""

import dataclasses
import functools
import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsmooth.mcmc.chains import path_fault
from jaxsmooth.mcmc.independent_pairs import Proposal
from jaxsmooth.mcmc.kernels.independence import Candidate, IndependenceKernel, sample_paths
from jaxsmooth.mcmc.kernels.kernel import Kernel
from jaxsmooth.mcmc.statistics.averages import Statistic, over_series, value_shape
from jaxsmooth.mcmc.unbiased import Replicate
from jaxsmooth.model import status
from jaxsmooth.model.problem import Problem, Target
from jaxsmooth.model.status import Status
from jaxsmooth.toolbox import staging, streams, trees
from jaxsmooth.toolbox.backend.keys import for_either_branch
from jaxsmooth.toolbox.backend.platforms import stored
from jaxsmooth.toolbox.streams import Use

#: A series of a panel pools at most this many filters in a proposal.
MOST_POOLED = 40
# It pools them if the log-likelihood of one has a larger variance than this.
_TOLERATED_VARIANCE = 1.0


def filters_to_pool(variance: Any) -> Any:
    """How many filters of this variance make a mean that is quiet enough, if they are lognormal.

    So each series of a panel has its own effort, though all share the number of particles.
    """
    xp = staging.namespace(variance)
    largest = math.log1p(MOST_POOLED * math.expm1(_TOLERATED_VARIANCE))
    relative = xp.expm1(xp.minimum(xp.nan_to_num(variance), largest))
    return xp.clip(xp.ceil(relative / math.expm1(_TOLERATED_VARIANCE)), 1, MOST_POOLED)


@dataclasses.dataclass(frozen=True)
class Filters:
    """Independent filters of a series or a panel. Each offers `num_points` of its paths.

    A series of a panel pools several if they are noisy. So does a lone one if it `pools`.
    """

    kernel: IndependenceKernel
    statistic: Statistic
    target: Target
    num_points: int
    pools: bool = dataclasses.field(default=False, kw_only=True)
    #: A replicate keeps the notes of this many of its last proposals.
    num_notes: ClassVar[int] = 0

    def shapes(self) -> Proposal:
        """Those of a proposal, without tracing a filter."""
        series, real, whole = self.target.series_shape, trees.real_dtype(), jnp.int32
        one = self.target.one_series()
        size = trees.size(value_shape(self.statistic, one))
        return Proposal(
            log_weight=jax.ShapeDtypeStruct(series, real),
            value=jax.ShapeDtypeStruct((*series, size), real),
            points=trees.stacked_shape(one.path_shape(), *series, self.num_points),
            fault=status.Fault(*[jax.ShapeDtypeStruct(series, whole)] * 2),  # type: ignore[arg-type]
            may_start=jax.ShapeDtypeStruct(series, bool),
        )

    def propose(self, key: Array, is_needed: Array) -> Proposal:
        """That of one filter; or of a panel, a proposal for each series that needs one."""
        target, shared = self.target.typical(), for_either_branch(key)
        if not (target.series_shape or self.pools):
            problem = target.one_series()
            return self.summarised(shared(), problem, self.kernel.propose(shared(), problem))

        def of_series(problem: Problem, index: Array, is_needed: Array) -> Proposal:
            count: Any = 1
            if self.kernel.uses_guide:
                count = filters_to_pool(problem.guide.scaled_variance / self.kernel.num_particles)
            alone = dataclasses.replace(self, target=problem, pools=False)
            return alone.pooled(target.key_of(shared(), index), jnp.int32(count * is_needed))

        return target.each_series(of_series, target.series_indices(), is_needed)

    def pooled(self, key: Array, count: Array) -> Proposal:
        """`count` filters of one series as one, whose likelihood is the mean of theirs."""
        shared = for_either_branch(key)

        def with_another(number: Array, so_far: Proposal) -> Proposal:
            own = for_either_branch(streams.branch(shared(), number))
            new = self.propose(own(), jnp.array(True))
            log_weight = jnp.where(new.fault.status == Status.OK, new.log_weight, -jnp.inf)
            log_sum = jnp.logaddexp(so_far.log_weight, log_weight)
            share = jnp.where(log_weight > -jnp.inf, jnp.exp(log_weight - log_sum), 0)
            uniforms = jax.random.uniform(
                streams.within_sweep(own(), Use.ATOMS), (self.num_points,)
            )
            # The pool has died only if all its filters have, but any other fault stands.
            died_before, dies = (
                x.fault.status == Status.IMPOSSIBLE_OBSERVATION for x in (so_far, new)
            )
            has_new_fault = died_before | (~dies & (so_far.fault.status == Status.OK))
            return Proposal(
                log_weight=log_sum,
                value=so_far.value + jnp.where(share > 0, share * (new.value - so_far.value), 0),
                points=trees.select(stored(uniforms) < share, new.points, so_far.points),
                fault=trees.select(has_new_fault, new.fault, so_far.fault),
                may_start=new.may_start,
            )

        dead = trees.zeros(self.shapes())._replace(
            log_weight=jnp.full((), -jnp.inf, trees.real_dtype()),
            fault=status.fault_if(True, Status.IMPOSSIBLE_OBSERVATION),
        )
        found = lax.fori_loop(jnp.int32(0), count, with_another, dead)
        return found._replace(log_weight=found.log_weight - jnp.log(jnp.maximum(count, 1)))

    def summarised(self, key: Array, problem: Problem, found: Candidate) -> Proposal:
        """What the chains need of one series' filter."""
        if self.kernel.uses_guide:  # It has weighed every state that it drew.
            points, fault = sample_paths(key, found.draws, self.num_points), found.fault
        else:
            path = trees.stack(found.path)
            points = trees.row(path, slice(self.num_points))
            fault = status.either(found.fault, path_fault(path))
        value = trees.ravel(self.statistic(problem, found.draws))
        return Proposal(found.log_weight, value, points, fault, jnp.array(True))

    def whole(self, replicate: Replicate) -> Replicate:
        """The replicate of the target, from that of each of its series."""
        if not self.target.series_shape:
            return replicate
        estimate, uncorrected = (
            over_series(self.statistic, self.target, values)
            for values in (replicate.estimate, replicate.uncorrected)
        )
        fault = self.target.typical().first_fault(replicate.fault)
        return replicate._replace(estimate=estimate, uncorrected=uncorrected, fault=fault)


@functools.singledispatch
def filters_for(target: Target, kernel: Kernel, statistic: Statistic, num_atoms: int) -> Filters:
    """Those of a series or a panel. A posterior has its own."""
    assert isinstance(kernel, IndependenceKernel)
    # Only a guide keeps enough lineages apart to give each atom a path of its own.
    return Filters(kernel, statistic, target, num_atoms if kernel.uses_guide else min(num_atoms, 1))
