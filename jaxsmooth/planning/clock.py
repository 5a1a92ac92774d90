"""Predicted running times, in seconds of one core."""

from typing import NamedTuple

from jaxsmooth.binding.targets.problem import Target
from jaxsmooth.reading import costs, form
from jaxsmooth.running.kernels.kernel import Kernel

COMPILE_SECONDS = 6.0
# Launching the operations of one step of a filter, a guided filter, and a move of the guide.
_STEP_SECONDS, _GUIDED_STEP_SECONDS, _FOLLOW_STEP_SECONDS = 2e-6, 0.5e-6, 4e-6
# One entry of the guide's matrices, for one particle.
_ENTRY_SECONDS = 0.2e-9


class Clock(NamedTuple):
    """Seconds for a particle, a pair and the guide's share of each, in this many steps in all."""

    num_steps: int
    particle: float
    pair: float
    guided_particle: float
    guided_step: float

    def sweep(self, kernel: Kernel, chains: int) -> float:
        """Seconds for one single or coupled sweep."""
        filters, guided = kernel.coupled_cost if chains == 2 else 1, kernel.uses_guide
        particle = self.particle + guided * self.guided_particle
        linear = (self.guided_step if guided else _STEP_SECONDS) + kernel.num_particles * particle
        return self.num_steps * (filters * linear + kernel.pairs_per_step(chains) * self.pair)

    def replicate(self, kernel: Kernel, coupled: float, m: int, lag: int) -> float:
        """Seconds for a replicate that needs this many coupled sweeps."""
        singles = 2 - kernel.recycles + max(lag, m - coupled)
        return singles * self.sweep(kernel, 1) + coupled * self.sweep(kernel, 2)


def clock_for(target: Target) -> Clock:
    """Count the arithmetic in the model's functions, without compiling them."""
    series, entries, step = target.one_series(), 0, _GUIDED_STEP_SECONDS
    if target.guide is not None:
        state, _, noise = form.sizes(series)
        entries = noise * (state + 2 * noise)
        step += target.draws_parameters * _FOLLOW_STEP_SECONDS * state
    steps, particle = target.num_series * target.num_steps, costs.particle_seconds(series)
    return Clock(steps, particle, costs.pair_seconds(series), entries * _ENTRY_SECONDS, step)
