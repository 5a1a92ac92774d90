"""The predicted work of sweeps and replicates, in the particle-steps of `toolbox.budgets`."""

from typing import Any, NamedTuple

from jaxsmooth.mcmc.kernels.independence import IndependenceKernel
from jaxsmooth.mcmc.kernels.kernel import Kernel
from jaxsmooth.mcmc.kernels.many_parameters import Blockwise
from jaxsmooth.model.problem import Target
from jaxsmooth.toolbox import staging
from jaxsmooth.tracing import costs, form

# Launching the operations of one step of a filter, a guided filter, and a move of the guide.
_STEP, _GUIDED_STEP, _FOLLOWING = 133, 33, 267
# One entry of the guide's matrices, for one particle.
_ENTRY = 1 / 75
# A Hamiltonian sweep takes about as long as this many particles.
_PARTICLES_IN_A_TRAJECTORY = 32


class Work(NamedTuple):
    """The steps of a sweep, and what a particle, a pair of them and the step itself each cost."""

    num_steps: int
    particle: float
    free_particle: float
    pair: float
    guided_particle: float
    guided_step: float
    step: float

    def of_particle(self, kernel: Kernel) -> float:
        if kernel.uses_guide:
            return self.guided_particle
        if kernel.offers.follows_gradients:
            return _PARTICLES_IN_A_TRAJECTORY * self.particle
        free = isinstance(kernel, IndependenceKernel | Blockwise)
        return self.free_particle if free else self.particle

    def particles_within(self, budget: float, kernel: Kernel) -> float:
        """As many as make one filter of this kind cost that."""
        return budget / (self.num_steps * self.of_particle(kernel))

    def sweep(self, kernel: Kernel, chains: int) -> float:
        """Of one single or coupled sweep."""
        filters, guided = kernel.coupled_cost if chains == 2 else 1, kernel.uses_guide
        step = self.guided_step if guided else self.step
        linear = step + kernel.num_particles * self.of_particle(kernel)
        return self.num_steps * (filters * linear + kernel.pairs_per_step(chains) * self.pair)

    def replicate(self, kernel: Kernel, coupled: Any, m: Any, lag: Any) -> Any:
        """Of a replicate that needs this many coupled sweeps."""
        singles = (
            2 - kernel.is_independent + staging.namespace(coupled, m, lag).maximum(lag, m - coupled)
        )
        return singles * self.sweep(kernel, 1) + coupled * self.sweep(kernel, 2)


def work_of(target: Target) -> Work:
    """Count the arithmetic in the model's functions, without compiling them."""
    series, step = target.one_series(), _GUIDED_STEP
    guided = particle = costs.particle_cost(series)
    if target.guide is not None:
        (state, _, noise), tilts = form.sizes(series), form.tilts(series)
        entries = noise * 2 * state if tilts else noise * (state + 2 * noise)
        guided = costs.guided_cost(series) + entries * _ENTRY
        follow = target.draws_parameters * _FOLLOWING * state
        step = (step + follow) * (noise if tilts else 1)
    steps, free = target.passes * target.num_series * target.num_steps, costs.filter_cost(series)
    bootstrap_step = step / target.num_series if target.is_wide else _STEP
    return Work(steps, particle, free, costs.pair_cost(series), guided, step, bootstrap_step)
