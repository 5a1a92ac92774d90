"""The conditional particle filter and its coupling (Algorithms 1 and 2 of the paper)."""

import dataclasses
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsmooth.mcmc.kernels.kernel import Info, Kernel, KernelTraits, batched_info
from jaxsmooth.model import status
from jaxsmooth.model.model import require
from jaxsmooth.model.problem import Problem
from jaxsmooth.smc import ancestor_sampling, paths
from jaxsmooth.smc.forward import Filter, Reference, forward
from jaxsmooth.toolbox import arguments, trees
from jaxsmooth.toolbox.trees import Tree

Sampling = Literal["trace", "ancestor", "backward"]
Coupling = Literal["index", "state"]
DEFAULT_DRAWS = 16


class CPFState(NamedTuple):
    """The reference path."""

    path: Tree


@dataclasses.dataclass(frozen=True)
class CPF(Kernel):
    """See `cpf`."""

    num_particles: int
    sampling: Sampling
    coupling: Coupling
    rao_blackwell: bool
    num_draws: int | None

    def __repr__(self) -> str:
        changed = [
            f"{name}={getattr(self, name)!r}"
            for name, default in (cpf.__kwdefaults__ or {}).items()
            if getattr(self, name) != default
        ]
        return f"cpf({', '.join([str(self.num_particles), *changed])})"

    @property
    def offers(self) -> KernelTraits:
        return KernelTraits(is_bootstrap=True, uses_transition_density=self.sampling != "trace")

    def check(self, problem: Problem) -> None:
        if self.sampling != "trace":
            purpose = f"{self.sampling.capitalize()} sampling"
            require(problem.model, "log_transition", purpose, 'use sampling="trace" or js.pimh')

    def blank(self, problem: Problem) -> CPFState:
        return CPFState(trees.zeros(problem.path_shape()))

    def sweep(
        self, key: Array, problem: Problem, states: CPFState, started: Any, wanted: Any = True
    ) -> tuple[CPFState, Info]:
        waits = self.sampling == "ancestor" and ancestor_sampling.can_wait(problem.model)
        options = Filter(
            self.num_particles,
            ancestor_sampling=self.sampling == "ancestor" and not waits,
            always_resample=self.sampling != "trace",
            state_coupling=self.coupling == "state",
        )
        reference = Reference(states.path, started)
        if self.sampling == "backward":
            sweep = forward(key, problem, options, reference, paths.for_backward)
            path, draws, fault = paths.sample_backward(
                key, problem, sweep, self.paths_per_sweep(), self.rao_blackwell
            )
            fault = status.either(sweep.fault, fault)
        else:
            record = paths.for_redrawing if waits else paths.for_tracing
            sweep = forward(key, problem, options, reference, record)
            if waits:
                sweep = paths.redraw_ancestors(key, problem, sweep, reference)
            path, draws = paths.trace(key, sweep, self.rao_blackwell, wanted)
            fault = sweep.fault
        return CPFState(path), batched_info(draws, jnp.ones(len(draws.weights), bool), fault)

    def paths_per_sweep(self) -> int:
        if not self.rao_blackwell:
            return 1
        backward = self.sampling == "backward"
        return (self.num_draws or DEFAULT_DRAWS) if backward else self.num_particles

    def pairs_per_step(self, chains: int) -> int:
        rows = {"trace": 0, "ancestor": 1, "backward": self.paths_per_sweep()}[self.sampling]
        if chains == 2 and self.coupling == "state":
            rows += self.num_particles
        return chains * rows * self.num_particles


def cpf(
    num_particles: int,
    *,
    sampling: Sampling = "trace",
    coupling: Coupling = "index",
    rao_blackwell: bool = True,
    num_draws: int | None = None,
) -> Kernel:
    """The conditional particle filter (Jacob, Lindsten and Schön, arXiv:1701.02002).

    Args:
        num_particles: `N`, at least 2.
        sampling: how the new path is picked. `"trace"` follows a particle's ancestors and needs no
            transition density. `"ancestor"` also redraws the reference's ancestor at each step.
            Both need `N` to grow with `T`. `"backward"` redraws the whole path from its end, and
            works at a fixed `N` (Lee, Singh and Vihola, arXiv:1806.05852).
        coupling: `"index"` couples the two chains' ancestors. `"state"` couples their new states,
            at `O(N^2)` a step, and meets far sooner on long series. It needs backward sampling.
        rao_blackwell: average over many paths of each sweep, which lowers the variance.
        num_draws: how many paths backward sampling averages over; 16 by default.

    Example:
        >>> js.cpf(32, sampling="backward", coupling="state")
        cpf(32, sampling='backward', coupling='state')
    """
    arguments.one_of("sampling", sampling, ("trace", "ancestor", "backward"))
    arguments.one_of("coupling", coupling, ("index", "state"))
    arguments.one_of("rao_blackwell", rao_blackwell, (True, False))
    if coupling == "state" and sampling != "backward":
        raise ValueError(
            'coupling="state" needs sampling="backward": it makes states agree but not their '
            "ancestors, so paths that follow ancestors would not meet."
        )
    if num_draws is not None:
        num_draws = arguments.count("num_draws", num_draws, 1)
        if sampling != "backward" or not rao_blackwell:
            raise ValueError('num_draws needs sampling="backward" and rao_blackwell=True.')
    size = arguments.count("num_particles", num_particles, 2)
    return CPF(size, sampling, coupling, bool(rao_blackwell), num_draws)
