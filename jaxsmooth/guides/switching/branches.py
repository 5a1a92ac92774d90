"""One step of a guide that has a Gaussian for each regime and each branch from it.

A particle picks a branch by its look-ahead, and then draws that branch's normals. The weight has
the true chance of the branch, so errors in the tables cost time and no bias.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr

from jaxsmooth.guides.guide import Particle
from jaxsmooth.guides.switching.regimes import Regimes
from jaxsmooth.model.problem import Problem, Step
from jaxsmooth.toolbox import trees
from jaxsmooth.toolbox.backend.matrices import dot, times
from jaxsmooth.toolbox.backend.platforms import stored
from jaxsmooth.tracing import choices


class Normals(NamedTuple):
    """`z ~ N(shift + gain d, (root' root)^-1)`, for a deviation `d` of the last state."""

    shift: Array
    gain: Array
    root: Array
    inverse_root: Array
    log_root: Array


class Branches(NamedTuple):
    """`d` is the continuous part of the last state, less `previous`.

    Attributes:
        look: `[regime, branch, term]`, the log likelihood of a branch and all later data, in
            `terms(d)`.
        normals: for each regime and branch, along one axis.
        state: about the smoothing mean; and `places`, that of the continuous part in each regime.
        noise: the mean of the normals, on the likeliest branch.
        log_observation: about the log likelihood of the row, which weights are relative to.
    """

    regimes: Regimes
    previous: Array
    look: Array
    normals: Normals
    state: Array
    places: Array
    noise: Array
    log_noise_ratio: Array
    log_observation: Array

    def normals_needed(self, problem: Problem) -> int:
        """The last picks the branch."""
        return self.normals.shift.shape[-1] + 1

    def value(self, x: Array) -> Array:
        return -jax.nn.logsumexp(self._looks(self.regimes.index(x), self._deviation(x)))

    def begin(
        self, problem: Problem, defensive_weight: Array, normals: Array, from_prior: Array
    ) -> Particle:
        number, z, log_ratio = self._draw(
            jnp.int32(0), jnp.zeros(0), defensive_weight, normals, from_prior
        )
        branch = choices.start(problem, number, z)
        return Particle(branch.x, z, log_ratio + self._log_chance(branch))

    def propose(
        self,
        problem: Problem,
        defensive_weight: Array,
        step: Step,
        x: Array,
        normals: Array,
        from_prior: Array,
    ) -> Particle:
        regime, gap = self.regimes.index(x), self._deviation(x)
        number, z, log_ratio = self._draw(regime, gap, defensive_weight, normals, from_prior)
        branch = choices.move(problem, x, number, z, step)
        return Particle(branch.x, z, log_ratio + self._log_chance(branch))

    def _deviation(self, x: Array) -> Array:
        return self.regimes.continuous(x) - self.previous

    def _looks(self, regime: Array, gap: Array) -> Array:
        every = times(self.look.reshape(-1, self.look.shape[-1]), terms(gap))
        own = jnp.arange(len(self.look))[:, None] == regime
        return jnp.where(own, every.reshape(self.look.shape[:2]), 0).sum(0)

    def _draw(
        self, regime: Array, gap: Array, defensive_weight: Array, normals: Array, from_prior: Array
    ) -> tuple[Array, Array, Array]:
        """A branch, its normals, and their log density over the proposal."""
        count = self.look.shape[1]
        chances = jax.nn.softmax(stored(self._looks(regime, gap)))
        chances = stored(jnp.where(jnp.isfinite(chances), chances, 1 / count))
        sums = jnp.where(from_prior, 1 / count, chances).cumsum()
        number = (sums[:-1] <= ndtr(normals[-1]) * sums[-1]).sum(dtype=jnp.int32)
        law, normals = trees.take(self.normals, regime * count + number), normals[:-1]
        centre = law.shift + times(law.gain, gap)
        z = stored(jnp.where(from_prior, normals, centre + times(law.inverse_root, normals)))
        white = jnp.where(from_prior, times(law.root, normals - centre), normals)
        chance = jnp.where(jnp.arange(count) == number, chances, 0).sum()
        guided = jnp.log(chance) + law.log_root + dot(z - white, z + white) / 2
        return (
            number,
            z,
            -jnp.logaddexp(
                jnp.log1p(-defensive_weight) + guided, jnp.log(defensive_weight / count)
            ),
        )

    def _log_chance(self, branch: choices.Branch) -> Array:
        """NaN, and so a fault, if there are branches that are never proposed."""
        return jnp.where(branch.num_branches > self.look.shape[1], jnp.nan, branch.log_chance)


def terms(gap: Array) -> Array:
    """A constant, the entries, and their products."""
    first, second = np.triu_indices(len(gap))
    return jnp.concatenate([jnp.ones(1), gap, gap[first] * gap[second]])


def coefficients(value: Any, slope: Array, root: Array) -> Array:
    """Of `value - slope . d - |root d|^2 / 2`."""
    first, second = np.triu_indices(len(slope))
    curvature = times(root.T, root)[first, second] * np.where(first == second, 0.5, 1)
    return jnp.concatenate([value[None], -slope, -curvature])
