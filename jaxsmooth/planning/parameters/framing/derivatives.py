"""Each series' log-likelihood to second order, by derivatives at fixed white noise."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsmooth.binding.constraints import Space
from jaxsmooth.binding.targets.problem import Conditional, Problem
from jaxsmooth.planning.parameters.framing.approximation import Expansion, Guess
from jaxsmooth.running.guiding import mode
from jaxsmooth.running.guiding.guide import Guide
from jaxsmooth.running.whitening import noise
from jaxsmooth.toolbox import trees
from jaxsmooth.toolbox.backend.compiling import compile_ahead

# They are averaged over so many opposite pairs of noise.
_PAIRS = 2


@dataclasses.dataclass(frozen=True)
class Derivatives:
    """About the guide at each point, which follows on from the last one."""

    target: Conditional
    space: Space
    report: Callable[[], Any]

    def compile_ahead(self, guide: Guide) -> noise.NoiseMap:
        """And return a blank map."""
        given = self._given(self.space.start(), guide)
        compile_ahead(_derive, *given)
        return jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), _derive.eval_shape(*given)[1])

    def __call__(self, guess: Guess, last: Guide) -> Expansion | None:
        self.report()
        guide, own, *numbers = _derive(*self._given(guess.z, last))
        scale, value, slopes, hessians = (np.asarray(x, np.float64) for x in numbers)
        places = self.target.parameters.layout(self.space.free, self.target.num_series).places
        slope, bend = (x[places] for x in self.space.derivatives(guess.z))
        slopes, hessians = slopes.reshape(places.shape), hessians.reshape(*places.shape, -1)
        if not np.isfinite(value.sum() + slopes.sum() + hessians.sum()):
            return None
        hessians = (hessians + hessians.mT) / 2 * slope[..., None] * slope[:, None]
        hessians += (slopes * bend)[..., None] * np.eye(places.shape[1])
        return Expansion(np.ravel(scale + value), slopes * slope, -hessians, 0.0, guide, own)

    def _given(self, z: np.ndarray, guide: Guide) -> tuple[Any, ...]:
        target = self.target.at(self.space.split(self.space.values(z)))
        shape = *target.series_shape, _PAIRS
        rng, real = np.random.default_rng(0), trees.real_dtype()
        white = noise.White(
            rng.normal(size=(*shape, guide.first.sizes[2])).astype(real),
            rng.normal(size=(*shape, target.num_steps, guide.rest.sizes[2])).astype(real),
        )
        axis = len(target.series_shape)
        white = jax.tree.map(lambda x: np.concatenate([x, -x], axis), white)
        return target.with_guide(guide), white, self.space.free


@functools.partial(jax.jit, static_argnums=2)
def _derive(target: Conditional, white: noise.White, free: tuple[bool, ...]) -> Any:
    def of_series(problem: Problem, white: noise.White) -> Any:
        guide, bare = mode.follow(problem), problem.with_guide(None)
        own, values = noise.noise_map(bare.with_guide(guide), free), noise.free_values(bare, free)

        def mean(vector: Array) -> Array:
            there = bare.at(trees.unravel(vector, values))
            return jax.vmap(lambda e: noise.roll_out(there, free, own, e)[0])(white).mean()

        def slopes(vector: Array) -> tuple[Array, Any]:
            found = jax.value_and_grad(mean)(vector)
            return found[1], found

        hessian, (value, slope) = jax.jacfwd(slopes, has_aux=True)(own.values)
        # A guide that was lost has no scale.
        value = jnp.where((guide.log_scale == 0) & problem.steps.observed.any(), jnp.nan, value)
        return guide, own, guide.log_scale, value, slope, hessian

    return target.each_series(of_series, white)
