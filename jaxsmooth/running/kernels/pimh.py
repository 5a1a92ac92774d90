"""Coupled particle independent Metropolis-Hastings."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxsmooth.binding.targets.problem import Problem
from jaxsmooth.running.filtering import paths
from jaxsmooth.running.filtering.forward import Filter, forward, no_reference
from jaxsmooth.running.kernels.independence import Candidate, IndependenceKernel
from jaxsmooth.running.kernels.kernel import Kernel, Offers
from jaxsmooth.toolbox import arguments, trees


@dataclasses.dataclass(frozen=True)
class PIMH(IndependenceKernel):
    """See `pimh`."""

    num_particles: int
    rao_blackwell: bool

    def __repr__(self) -> str:
        return f"pimh({self.num_particles}{'' if self.rao_blackwell else ', rao_blackwell=False'})"

    @property
    def offers(self) -> Offers:
        return Offers(is_blind=True)

    def propose(self, key: Array, problem: Problem) -> Candidate:
        options = Filter(self.num_particles)
        sweep = forward(key, problem, options, no_reference(problem), paths.for_tracing)
        path, draws = trees.row(paths.trace(key, sweep, self.rao_blackwell), 0)
        return Candidate(draws, path, sweep.log_likelihood[0], jnp.zeros(()), sweep.fault)

    def paths_per_sweep(self) -> int:
        return self.num_particles if self.rao_blackwell else 1


def pimh(num_particles: int, *, rao_blackwell: bool = True) -> Kernel:
    """Particle independent Metropolis-Hastings (Middleton et al., arXiv:1902.01781).

    Each iteration runs one ordinary filter, and a chain accepts its path with probability
    `min(1, Z_new / Z_current)`. Two chains meet when both accept. It needs no transition density,
    and suits simulators that do not contract under common random numbers. `num_particles` must grow
    in proportion to `T`. A state holds a likelihood, so it is valid for one value of `params` only.

    Example:
        >>> js.pimh(256)
        pimh(256)
    """
    arguments.one_of("rao_blackwell", rao_blackwell, (True, False))
    return PIMH(arguments.count("num_particles", num_particles, 2), bool(rao_blackwell))
