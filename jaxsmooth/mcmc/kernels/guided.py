"""Kernels that propose from the guide, by a twisted filter (Vihola, Helske and Franks, 2020)."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsmooth.guides import blocks, proposals, weighted_paths
from jaxsmooth.guides.guide import Guide
from jaxsmooth.guides.laplace import Path
from jaxsmooth.guides.search import GuideUse
from jaxsmooth.mcmc.kernels.cpf import CPFState, cpf
from jaxsmooth.mcmc.kernels.independence import Candidate, IndependenceKernel, sample_paths
from jaxsmooth.mcmc.kernels.kernel import Info, Kernel, KernelTraits
from jaxsmooth.model import status
from jaxsmooth.model.model import require
from jaxsmooth.model.problem import Problem, SomeTarget, Target
from jaxsmooth.model.status import Fault, Status, fault_if
from jaxsmooth.smc.draws import Draws
from jaxsmooth.toolbox import arguments, trees
from jaxsmooth.toolbox.trees import Tree
from jaxsmooth.tracing import form

DEFAULT_STRIDE = 4
# With a larger variance of the log-likelihood, chains stick for longer than any run would show.
_MOST_VARIANCE = 16.0
# Beyond this variance of a bootstrap filter's log-likelihood, chains stick (Pitt et al., 2012).
_NOISIEST_FALLBACK = 3.0


class GuidedDraws(NamedTuple):
    """The fields of `Draws`, and the same paths as vectors with their noise."""

    paths: Tree
    weights: Array
    mean: Tree
    flat: Path


class UsesGuide(Kernel):
    """What the guided kernels share."""

    uses_guide: ClassVar[bool] = True

    def check(self, problem: Problem) -> None:
        if reason := form.obstacle(problem):
            raise ValueError(
                f"{self} cannot guide this model: {reason}. Leave kernel out, or use js.cpf or "
                "js.pimh."
            )

    def prepare(self, problem: SomeTarget) -> SomeTarget:
        if problem.guide is not None:
            return problem
        use = GuideUse(defends_locally=not self.offers.uses_transition_density)
        return problem.with_guide(proposals.find_guide(problem.typical(), use))

    def guide_fault(self, guide: Guide) -> Fault:
        doubted = (guide.diagnostic != 0) | (guide.scaled_variance > self.offers.largest_variance)
        if self.offers.uses_transition_density and guide.defensive_floors is not None:
            doubted |= guide.defensive_floors.any(-1)  # Blocks would ignore it.
        return fault_if(doubted, Status.GUIDE_IN_DOUBT)


@dataclasses.dataclass(frozen=True)
class Guided(UsesGuide, IndependenceKernel):
    """See `guided`."""

    num_particles: int
    stride: int

    def __repr__(self) -> str:
        stride = "" if self.stride == DEFAULT_STRIDE else f", stride={self.stride}"
        return f"guided({self.num_particles}{stride})"

    @property
    def offers(self) -> KernelTraits:
        return KernelTraits(keeps_noise=True, largest_variance=_MOST_VARIANCE * self.num_particles)

    @property
    def pairs(self) -> int:
        """How many antithetic ones its particles make."""
        return weighted_paths.antithetic_pairs(self.num_particles)

    def propose(self, key: Array, problem: Problem) -> Candidate:
        paths = proposals.draw(key, problem, self.num_particles, self.stride, self.pairs)
        return self.candidate(key, problem, paths)

    def candidate(self, key: Array, problem: Problem, found: weighted_paths.Paths) -> Candidate:
        """What a filter with these paths proposes."""
        paths = form.as_state(problem, found.flat.states)
        mean = trees.unravel(found.mean, problem.state_shape())
        draws = GuidedDraws(paths, found.weights, mean, found.flat)
        path = trees.row(sample_paths(key, draws, 1), 0)
        fault = status.either(self.guide_fault(problem.guide), found.fault)
        return Candidate(draws, path, found.log_weight, problem.guide.log_scale, fault)

    def paths_per_sweep(self) -> int:
        return self.num_particles


#: The kernel whose filter is that of the search for a guide, and so is compiled already.
STANDARD = Guided(weighted_paths.STANDARD_PARTICLES, 1)


def shares_program_of_search(kernel: Kernel, target: Target) -> bool:
    """The search of a panel is one program, and that for regimes has filters of its own."""
    return kernel == STANDARD and isinstance(target, Problem) and not target.guide.switches


def or_bootstrap(kernel: Guided, guide: Guide) -> tuple[Guide, Any]:
    """The guide with bootstrap filters for its series in doubt, and which series those are.

    One for which that would be too noisy keeps its doubt, which is then a fault.
    """
    is_doubted = kernel.guide_fault(guide).status != 0
    is_quiet = guide.bootstrap_variance < _NOISIEST_FALLBACK * kernel.num_particles
    return guide.as_bootstrap_where(is_doubted & is_quiet), is_doubted & is_quiet


class BlockState(NamedTuple):
    """A path, and the log weight of each of its blocks."""

    path: Tree
    log_weights: Array


@dataclasses.dataclass(frozen=True)
class GuidedBlocks(UsesGuide):
    """See `guided`."""

    num_particles: int
    block: int

    def __repr__(self) -> str:
        return f"guided({self.num_particles}, block={self.block})"

    @property
    def offers(self) -> KernelTraits:
        return KernelTraits(uses_transition_density=True)

    @property
    def over_blocks(self) -> Kernel:
        return cpf(self.num_particles, sampling="backward", coupling="state")

    def check(self, problem: Problem) -> None:
        super().check(problem)
        require(problem.model, "log_transition", "block=", "leave block out")

    def blank(self, problem: Problem) -> BlockState:
        return BlockState(
            trees.zeros(problem.path_shape()), jnp.zeros(problem.num_steps // self.block + 2)
        )

    def sweep(
        self, key: Array, problem: Problem, states: BlockState, started: Any, wanted: Any = True
    ) -> tuple[BlockState, Info]:
        def to_path(path: blocks.Block) -> Tree:
            return form.as_state(problem, blocks.to_vectors(problem, path))

        def to_mean(mean: blocks.Block) -> Tree:
            """In reals, even where the states are whole numbers."""
            return trees.unravel(blocks.to_vectors(problem, mean), problem.state_shape())

        reference = jax.vmap(
            lambda state: blocks.to_blocks(state.path, state.log_weights, self.block)
        )(states)
        short = blocks.in_blocks(problem, self.block)
        (new,), info = self.over_blocks.sweep(key, short, CPFState(reference), started, wanted)
        paths, weights, mean = info.draws
        draws = Draws(jax.vmap(jax.vmap(to_path, 1, 1))(paths), weights, jax.vmap(to_mean)(mean))
        own = info.fault._replace(time=jnp.minimum(info.fault.time * self.block, problem.num_steps))
        fault = status.either(self.guide_fault(problem.guide), own)
        return BlockState(jax.vmap(to_path)(new), new.log_weight), Info(draws, info.accepted, fault)

    def paths_per_sweep(self) -> int:
        return self.over_blocks.paths_per_sweep()


def guided(
    num_particles: int = 64, *, stride: int | None = None, block: int | None = None
) -> Kernel:
    """Particles proposed from a Gaussian approximation of the smoothing law, found by autodiff.

    The weights remove the approximation's error, so the answer stays unbiased. The samplers' draws
    must be of known laws, and `log_observation` differentiable in the state. Draws that are not
    normal, such as binomial, Poisson and gamma, are tilted toward the data.

    A guide that may have missed a mode is not used: a call from Python then tunes another kernel,
    and under `jit` the status is `GUIDE_IN_DOUBT`. A state is valid for one value of
    `params` only.

    Args:
        num_particles: `N`, at least 2.
        stride: the steps between two chances to resample; 4 by default. Each sweep is one filter,
            accepted as in `js.pimh`. It needs no transition density.
        block: instead, run a conditional filter with backward sampling over blocks of this many
            steps. It needs `log_transition`, and `N` need not grow with the length of the series.

    Example:
        >>> js.guided(32)
        guided(32)
    """
    size = arguments.count("num_particles", num_particles, 2)
    if block is None:
        return Guided(
            size, DEFAULT_STRIDE if stride is None else arguments.count("stride", stride, 1)
        )
    if stride is not None:
        raise ValueError(
            "With block=, particles are resampled once in each block: leave stride out."
        )
    return GuidedBlocks(size, arguments.count("block", block, 2))
