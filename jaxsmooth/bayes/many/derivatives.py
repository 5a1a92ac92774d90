"""Each series' log-likelihood to second order, by the derivatives of Laplace's approximation."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsmooth.bayes.many import noise
from jaxsmooth.bayes.many.approximation import Expansion, Guess
from jaxsmooth.bayes.many.preconditioner import PreconditionedProblem
from jaxsmooth.guides import laplace
from jaxsmooth.guides.guide import Guide
from jaxsmooth.model.constraints import constrain
from jaxsmooth.model.problem import Problem
from jaxsmooth.toolbox import trees
from jaxsmooth.toolbox.backend.compiling import compile_ahead, of_small_arrays
from jaxsmooth.toolbox.backend.programs import Jitted


@dataclasses.dataclass(frozen=True)
class Derivatives:
    """About the guide at each point, which follows on from the last one."""

    joint: PreconditionedProblem
    report: Callable[[], Any]

    def compile_ahead(self, guess: Guess, guide: Guide) -> noise.NoiseMap:
        """Start compiling the derivatives, and return a blank map of the noise."""
        given = self._given(guess, guide)
        compile_ahead(program := of_small_arrays(_derive), *given)
        return jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), program.eval_shape(*given)[1])

    def __call__(self, guess: Guess, last: Guide) -> Expansion | None:
        """The mean at either side of the guess.

        At its centre alone, a variance would be too small by what the series' own entries fit.
        """
        self.report()
        if not guess.offset.any():
            return self.at(guess, last)
        layout = self.joint.layout
        move, offset = layout.joined(0 * guess.z[layout.shared], guess.offset), guess.offset
        up, down = (self.at(guess._replace(z=guess.z + side * move), last) for side in (1, -1))
        if up is None or down is None:
            return None
        values, slopes, curvatures = ((a + b) / 2 for a, b in zip(up[:3], down[:3], strict=True))
        values += (
            np.einsum("se,sef,sf->s", move[layout.places], curvatures, move[layout.places]) / 2
        )
        change = (up.curvatures - down.curvatures)[:, layout.is_own][..., ~layout.is_own]
        stiffening = np.einsum("sk,ska->sa", offset, change) / 2
        return Expansion(values, slopes, curvatures, 0, up.guide, up.noise_map, stiffening)

    def at(self, guess: Guess, last: Guide) -> Expansion | None:
        guide, own, *numbers = jax.device_get(of_small_arrays(_derive)(*self._given(guess, last)))
        series = self.joint.num_series
        scale, value, slopes, hessians = (
            np.reshape(x, (series, -1)).astype(float) for x in numbers
        )
        if not np.isfinite(value.sum() + slopes.sum() + hessians.sum()):
            return None
        hessians = hessians.reshape(*slopes.shape, -1)
        return Expansion(
            np.ravel(scale + value), slopes, -(hessians + hessians.mT) / 2, 0, guide, own
        )

    def _given(self, guess: Guess, guide: Guide) -> tuple[Any, ...]:
        return self.joint.with_guide(guide), guess.z.astype(trees.real_dtype())


@Jitted
def _derive(joint: PreconditionedProblem, z: Array) -> Any:
    target, places = joint.at(z)[0], joint.layout.places
    entries, *bounds = (x[places].reshape(*target.series_shape, -1) for x in (z, *joint.bounds))

    def of_series(problem: Problem, entries: Array, bounds: list[Array]) -> Any:
        guide = problem.guide
        bare = problem.with_guide(None)
        own = noise.noise_map(problem, entries)
        leaves = bare.parameters.free_leaves(joint.free)

        def at_mode(entries: Array, own: noise.NoiseMap) -> tuple[Array, Array]:
            there = bare.at(trees.unravel(constrain(jnp, entries, *bounds)[0], leaves))
            return noise.roll_out(there, entries, own, trees.zeros(noise.white_shape(own)))

        def slopes(entries: Array, own: noise.NoiseMap) -> tuple[Any, Any]:
            (value, states), slope = jax.value_and_grad(at_mode, has_aux=True)(entries, own)
            return (slope, states), (value, slope)

        def measure(own: noise.NoiseMap, _: None) -> tuple[noise.NoiseMap, Any]:
            (hessian, drift), found = jax.jacfwd(slopes, has_aux=True)(entries, own)
            drift = jnp.moveaxis(drift, -1, 0)
            return own._replace(drift=jnp.where(jnp.isfinite(drift), drift, 0)), (*found, hessian)

        # The first pass finds the drift, and the second uses it.
        own, found = jax.lax.scan(measure, own, length=2)
        value, slope, hessian = trees.row(found, 1)
        # A guide that was lost has no scale.
        value = jnp.where((guide.log_scale == 0) & problem.steps.observed.any(), jnp.nan, value)
        return guide, own, guide.log_scale, value, slope, hessian

    followed = target.with_guide(target.each_series(laplace.follow))
    # Loops over a scalar state compile to single kernels. Others are slow unless they are wide.
    wide = trees.size(target.one_series().state_shape()) > 1
    return followed.each_series(of_series, entries, bounds, wide=wide)
