"""The coupled Hamiltonian steps of `mcmc.leapfrog`, on the parameters and the noise together."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsmooth.bayes.many import noise
from jaxsmooth.bayes.many.chain import START_SPREAD, PreconditionedChain, Sweep, for_movers
from jaxsmooth.mcmc import leapfrog
from jaxsmooth.model.problem import Problem
from jaxsmooth.model.status import Fault, Status, fault_if
from jaxsmooth.toolbox import streams, trees
from jaxsmooth.toolbox.backend.platforms import flat_normals
from jaxsmooth.toolbox.streams import Use
from jaxsmooth.toolbox.trees import Tree
from jaxsmooth.tracing import form

# A trajectory whose energy rises this much has diverged.
_DIVERGENT = 50.0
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
            step = started * step_settings.step * leapfrog.cut(uniforms[1])
            num_leapfrogs = leapfrog.jittered(uniforms[2], step_settings.num_leapfrogs)
            num_leapfrogs = jnp.where(single | ~started, 1, num_leapfrogs)
            other, merges = leapfrog.reflected(
                states.position, states.force, step, momentum, uniforms[3]
            )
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
            chances = leapfrog.chance(gains)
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
        """A first position and its log density. Like the target's, that omits a constant."""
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
        evaluate = functools.partial(leapfrog.point_at, self._log_density, strongest=_STRONGEST)
        start = leapfrog.Point(*state[:3], (state.w, state.z, state.path))
        end, gain = leapfrog.trajectory(evaluate, start, momentum, step, num_leapfrogs)
        w, z, path = end.extras
        return State(end.position, end.log_density, end.force, w, z, path, state.sweep), gain
