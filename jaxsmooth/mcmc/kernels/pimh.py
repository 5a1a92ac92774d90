"""Particle independent Metropolis-Hastings (Andrieu, Doucet and Holenstein, 2010), coupled."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxsmooth.mcmc.kernels.independence import Candidate, IndependenceKernel
from jaxsmooth.mcmc.kernels.kernel import Kernel, KernelTraits
from jaxsmooth.model.problem import Problem
from jaxsmooth.smc import bootstrap_filter, paths
from jaxsmooth.smc.rows import Detail
from jaxsmooth.toolbox import arguments, trees


@dataclasses.dataclass(frozen=True)
class PIMH(IndependenceKernel):
    """See `pimh`."""

    num_particles: int
    rao_blackwell: bool
    rare_outcomes: bool = False

    def __repr__(self) -> str:
        options = ", rao_blackwell=False" * (not self.rao_blackwell)
        return f"pimh({self.num_particles}{options}{', rare_outcomes=True' * self.rare_outcomes})"

    @property
    def offers(self) -> KernelTraits:
        return KernelTraits(is_bootstrap=True)

    def propose(self, key: Array, problem: Problem) -> Candidate:
        detail = Detail(self.num_particles, boosts=self.rare_outcomes)
        found = bootstrap_filter.run(key, problem, detail, paths.for_tracing)
        path, draws = trees.row(paths.trace(key, found.sweep, self.rao_blackwell), 0)
        return Candidate(draws, path, found.log_likelihoods.sum(), jnp.zeros(()), found.fault)

    def paths_per_sweep(self) -> int:
        return self.num_particles if self.rao_blackwell else 1


def follows_rare_outcomes(kernel: Kernel) -> bool:
    return isinstance(kernel, PIMH) and kernel.rare_outcomes


def pimh(num_particles: int, *, rao_blackwell: bool = True, rare_outcomes: bool = False) -> Kernel:
    """Particle independent Metropolis-Hastings (Middleton et al., arXiv:1902.01781).

    Each iteration runs one ordinary filter, with systematic resampling, and a chain accepts its
    path with probability `min(1, Z_new / Z_current)`. Two chains meet when both accept. It needs no
    transition density, and suits simulators that do not contract under common random numbers.
    `num_particles` must grow in proportion to `T`. A state holds a likelihood, so it is valid for
    one value of `params` only.

    With `rare_outcomes`, a Bernoulli, categorical, binomial or Poisson outcome whose chance is
    under 0.001 is drawn far more often, and weighed down. That finds events which the data demand.

    Example:
        >>> js.pimh(256)
        pimh(256)
    """
    arguments.one_of("rao_blackwell", rao_blackwell, (True, False))
    arguments.one_of("rare_outcomes", rare_outcomes, (True, False))
    size = arguments.count("num_particles", num_particles, 2)
    return PIMH(size, bool(rao_blackwell), bool(rare_outcomes))
