"""Coupled Hamiltonian chains (Heng and Jacob, arXiv:1709.00404), on the parameters and the noise.

A sweep is a trajectory and then a single leapfrog step. The trajectories share their momentum, so
the chains draw together. The single step is a Langevin proposal, whose two laws are coupled by
reflection (Bou-Rabee, Eberle and Zimmer, 2020), so chains that are near may meet.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsmooth.bayes.many import noise
from jaxsmooth.bayes.many.chain import START_SPREAD, PreconditionedChain, Sweep, for_movers
from jaxsmooth.model.problem import Problem
from jaxsmooth.model.status import Fault, Status, fault_if
from jaxsmooth.toolbox import streams, trees
from jaxsmooth.toolbox.backend.platforms import flat_normals
from jaxsmooth.toolbox.streams import Use
from jaxsmooth.toolbox.trees import Tree
from jaxsmooth.tracing import form

# A trajectory whose energy rises this much has diverged.
_DIVERGENT = 50.0
# The number of steps varies by this share, so that nothing resonates.
_JITTER = 0.4
# So often a step is cut, by any amount, which frees a chain from where the usual one is unstable.
_CUT_CHANCE = 0.15
# A force is held within this, so that a chain far out comes in and does not overshoot.
_STRONGEST = 20.0


class State(NamedTuple):
    position: Array
    log_density: Array
    force: Array
    w: Array
    z: Array
    path: Tree
    sweep: Sweep


@dataclasses.dataclass(frozen=True)
class HamiltonianChain(PreconditionedChain):
    """The position is `w`, `u` and the white noise, as one vector."""

    def blank(self) -> State:
        vector = jnp.zeros(trees.size(self._parts()))
        w, z = jnp.zeros(self._parts()[0].shape), jnp.zeros_like(self.problem.preconditioner.centre)
        path = trees.zeros(self.problem.given_parameters.point_shape())
        return State(vector, jnp.zeros(()), vector, w, z, path, Sweep.blank())

    def of_series(self, state: State) -> Tree:
        if self.statistic.holds_states:
            return state.path
        return self.problem.at(state.z)[0].each_series(self.statistic.on_path, state.path)

    def sweep(self, key: Array, states: State, started: Any, moves: Array) -> tuple[State, Fault]:
        step_settings, size = self.problem.step_settings, states.position.shape[1]

        def move(turn: Array, states: State) -> State:
            single = turn == 1
            momentum = flat_normals(streams.within_sweep(key, Use.MOVE, turn), (size,))
            uniforms = jax.random.uniform(streams.within_sweep(key, Use.ACCEPT, turn), (4,))
            step = (
                started * step_settings.step * jnp.minimum(uniforms[1] / _CUT_CHANCE + 0.01, 1) ** 2
            )
            num_leapfrogs = step_settings.num_leapfrogs * (1 + _JITTER * (2 * uniforms[2] - 1))
            num_leapfrogs = jnp.where(single | ~started, 1, jnp.ceil(num_leapfrogs)).astype(
                jnp.int32
            )
            other, merges = _reflected(states, step, momentum, uniforms[3])
            second = jnp.arange(len(moves)) == 1
            momenta = jnp.where((second & single)[:, None], other[None], momentum[None])
            start, log_start = self._start(key, momentum)
            states = states._replace(position=jnp.where(started, states.position, start[None]))

            ends, gains = for_movers(
                lambda state, own: self._leapfrog(state, own, step, num_leapfrogs),
                moves,
                states,
                momenta,
            )
            copies = ~started | (single & merges & moves.all())
            ends = trees.select(copies, trees.row(ends, slice(1)), ends)
            accepted = ~started | (moves & (jnp.log(uniforms[0]) < gains))
            chances = jnp.exp(jnp.minimum(jnp.nan_to_num(gains, nan=-jnp.inf), 0))
            sweep = Sweep(
                chances,
                ~(gains > -_DIVERGENT),
                ends.log_density - log_start,
                jnp.zeros_like(chances),
            )
            sweep = trees.select(single, states.sweep, sweep)
            return trees.select(accepted, ends, states)._replace(sweep=sweep)

        states = lax.fori_loop(jnp.int32(0), 1 + jnp.int32(started), move, states)
        dead = ~started & ~jnp.isfinite(states.log_density[0])
        return states, fault_if(dead, Status.IMPOSSIBLE_OBSERVATION)

    def _parts(self) -> Tree:
        preconditioner, real = self.problem.preconditioner, trees.real_dtype()
        w, u = (
            jax.ShapeDtypeStruct(x, real)
            for x in (preconditioner.root.shape[:1], preconditioner.width.shape)
        )
        return w, u, noise.white_shape(self.problem.noise)

    def _start(self, key: Array, normals: Array) -> tuple[Array, Array]:
        """And its log density, but for the constant of the noise, which the target omits too."""
        w, log_w = self.shared_start(streams.within_sweep(key, Use.PATH))
        _, u, white = trees.unravel(normals, self._parts())
        log_rest = -((normals[len(w) :] ** 2).sum() + u.size * math.log(2 * math.pi)) / 2
        u *= jnp.where(self.problem.step_settings.walks, START_SPREAD, 1)
        return trees.ravel((w, u, white)), log_w + log_rest

    def _log_density(self, position: Array) -> tuple[Array, tuple[Array, Array, Tree]]:
        w, u, white = trees.unravel(position, self._parts())
        z, log_jacobian = self.problem.place(w, u)
        target, log_prior = self.problem.at(z)

        def of_series(problem: Problem, *given: Any) -> Tree:
            value, states = noise.roll_out(problem, *given)
            return value, form.as_state(problem, states)

        entries = z[self.problem.layout.places].reshape(self.problem.noise.centre.shape)
        values, path = target.each_series(of_series, entries, self.problem.noise, white, wide=True)
        return log_prior + log_jacobian + values.sum(), (w, z, path)

    def _leapfrog(
        self, state: State, momentum: Array, step: Array, num_leapfrogs: Array
    ) -> tuple[State, Array]:
        """The end of a trajectory, and the log of its chance of acceptance."""

        def one_step(_: Array, carry: tuple[State, Array]) -> tuple[State, Array]:
            speed = carry[1] + step / 2 * carry[0].force
            position = carry[0].position + step * speed
            (value, (w, z, path)), force = jax.value_and_grad(self._log_density, has_aux=True)(
                position
            )
            # Any function of the position keeps a trajectory reversible.
            force = jnp.clip(jnp.nan_to_num(force), -_STRONGEST, _STRONGEST)
            value = jnp.where(value < jnp.inf, value, -jnp.inf)
            return State(position, value, force, w, z, path, state.sweep), speed + step / 2 * force

        end, speed = lax.fori_loop(jnp.int32(0), num_leapfrogs, one_step, (state, momentum))
        kinetic = ((speed - momentum) * (speed + momentum)).sum() / 2
        return end, end.log_density - state.log_density - kinetic


def _reflected(states: State, step: Array, momentum: Array, uniform: Array) -> tuple[Array, Array]:
    """A standard normal momentum for the last chain, and whether one step then meets the first."""
    gap = (states.position[0] - states.position[-1]) / step
    gap += step / 2 * (states.force[0] - states.force[-1])
    along, square = (gap * momentum).sum(), (gap**2).sum()
    merges = jnp.log(uniform) < -along - square / 2
    mirrored = momentum - 2 * along / square * gap
    return jnp.where(
        merges, momentum + gap, jnp.where(square < jnp.inf, mirrored, momentum)
    ), merges
