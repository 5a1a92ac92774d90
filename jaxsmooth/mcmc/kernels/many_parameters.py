"""The kernels of a posterior over many parameters. Their moves are those of their chains."""

import dataclasses
from typing import Any, ClassVar

from jaxsmooth.mcmc.kernels.independence import IndependenceKernel
from jaxsmooth.mcmc.kernels.kernel import Kernel, KernelTraits
from jaxsmooth.model.problem import Problem, SomeTarget
from jaxsmooth.tracing import form


@dataclasses.dataclass(frozen=True)
class Hamiltonian(Kernel):
    """Moves all parameters and all noise at once, along their gradient."""

    num_particles: ClassVar[int] = 1  # type: ignore[misc]
    moves_parameters: ClassVar[bool] = True

    def __repr__(self) -> str:
        return "Hamiltonian steps"

    def check(self, problem: Problem) -> None:
        if reason := form.obstacle(problem) or (form.tilts(problem) and "a draw is not normal"):
            raise ValueError(f"{self} cannot move this model: {reason}. Leave kernel out.")


@dataclasses.dataclass(frozen=True)
class Blockwise(Kernel):
    """Moves each series' own parameters and then the shared ones, with a `filter` for each try."""

    filter: IndependenceKernel
    moves_parameters: ClassVar[bool] = True

    def __repr__(self) -> str:
        return f"blocks of {self.filter}"

    @property
    def num_particles(self) -> int:  # type: ignore[override]
        return self.filter.num_particles

    @property
    def uses_guide(self) -> bool:  # type: ignore[override]
        return self.filter.uses_guide

    @property
    def offers(self) -> KernelTraits:
        return self.filter.offers

    def check(self, problem: Problem) -> None:
        self.filter.check(problem)

    def prepare(self, problem: SomeTarget) -> SomeTarget:
        return self.filter.prepare(problem)

    def paths_per_sweep(self) -> Any:
        return self.filter.paths_per_sweep()
