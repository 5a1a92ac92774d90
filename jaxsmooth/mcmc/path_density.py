"""The joint density of a path and the data, as a function of one real vector."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsmooth.mcmc import leapfrog
from jaxsmooth.model.problem import Problem, Step
from jaxsmooth.toolbox import trees
from jaxsmooth.toolbox.backend.platforms import flat_normals
from jaxsmooth.toolbox.trees import Tree
from jaxsmooth.tracing import fidelity, form


def obstacle(problem: Problem, over_states: bool) -> str | None:
    """Why the model has no such density, if it has none."""
    if reason := form.obstacle(problem):
        return reason
    if form.tilts(problem):
        return "a draw is not normal"
    if over_states and problem.model.log_transition is None:
        return "the model has no log_transition"
    is_read = fidelity.can_be_rewritten(problem, start=True)
    if not (is_read and (over_states or fidelity.can_be_rewritten(problem))):
        return "a sampler may use one key twice"
    return None


@dataclasses.dataclass(frozen=True)
class PathDensity:
    """A position is the noise of the start, and then a row for each step.

    If it is `over_states`, that row is the state, and the density of all rows is found at once.
    Else it is the step's noise. A step that is not `active` copies the state, and its row is a
    standard normal that nothing reads.
    """

    problem: Problem
    over_states: bool
    active: Array

    @classmethod
    def of(cls, problem: Problem, over_states: bool, to_the_end: bool = True) -> "PathDensity":
        """Unless it goes `to_the_end`, the steps after the last observation are left out."""
        active = problem.moves(problem.steps) & (to_the_end | problem.informative())
        return cls(problem.with_guide(None), over_states, active)

    @property
    def sizes(self) -> tuple[int, int]:
        """Of the start's noise, and of a row."""
        state, start, move = form.sizes(self.problem)
        return start, state if self.over_states else move

    @property
    def size(self) -> int:
        return self.sizes[0] + self.problem.num_steps * self.sizes[1]

    def split(self, position: Array) -> tuple[Array, Array]:
        start, width = self.sizes
        return position[:start], position[start:].reshape(-1, width)

    def joined(self, first: Array, rows: Array) -> Array:
        return jnp.concatenate([first, rows.ravel()])

    def terms(self, position: Array) -> tuple[Array, Array]:
        """The log density at each of times `0..T`, up to a constant; and the states as vectors."""
        problem, (first, rows) = self.problem, self.split(position)
        start, log_moves = form.start(problem, first), -(rows**2).sum(1) / 2
        if self.over_states:
            last_move = lax.cummax(jnp.append(0, self.active * problem.steps.time))
            states = jnp.concatenate([start[None], rows])
            # Where every step is known to move, as most do, no gather need be differentiated.
            states = states if self._all_move else trees.take(states, last_move)
            moves = _at_rows(self.active, self._log_move, states[1:], states[:-1], problem.steps)
            log_moves = jnp.where(self.active, moves, log_moves)
        else:
            states = self._rolled_out(start, rows)
        seen = form.as_state(problem, states[1:]), problem.steps
        log_seen = _at_rows(problem.steps.observed, problem.log_observation, *seen)
        return jnp.append(-(first**2).sum() / 2, log_moves + log_seen), states

    def point_at(self, position: Array) -> leapfrog.Point:
        """Its `extras` are the states."""
        return leapfrog.point_at(self.terms, position)

    def drawn(self, key: Array) -> Array:
        """A position from the prior; or a tamer one, if the data prefer that to unstable moves."""
        (_, start, move), problem = form.sizes(self.problem), self.problem
        normals = flat_normals(key, (start + problem.num_steps * move,))
        first, noise = normals[:start], normals[start:].reshape(-1, move)
        options = jnp.stack([noise, 0 * noise])
        if self.over_states:
            x = form.start(problem, first)
            one_step = jax.vmap(form.move, (None, None, 0, 0))(problem, x, noise, problem.steps)
            options = jnp.stack([self._rolled_out(x, noise)[1:], one_step])
            options = jnp.where(self.active[None, :, None], options, 0)
        positions = jax.vmap(self.joined, (None, 0))(first, options)
        heights = lax.map(lambda position: self.terms(position)[0].sum(), positions)
        return positions[jnp.nan_to_num(heights, nan=-jnp.inf).argmax()]

    @property
    def _all_move(self) -> bool:
        problem = self.problem
        # Steps that are left out at the end copy nothing that is read.
        return not (
            problem.model.observes_initial or problem.is_continuous or problem.length is not None
        )

    def _log_move(self, x_next: Array, x: Array, step: Step) -> Array:
        x_next, x = (form.as_state(self.problem, vector) for vector in (x_next, x))
        return self.problem.log_transition(x_next, x, step)

    def _rolled_out(self, start: Array, noise: Array) -> Array:
        def advance(x: Array, given: Any) -> tuple[Array, Array]:
            is_active, z, step = given
            x = jnp.where(is_active, form.move(self.problem, x, z, step), x)
            return x, x

        later = lax.scan(advance, start, (self.active, noise, self.problem.steps))[1]
        return jnp.concatenate([start[None], later])


def _at_rows(wanted: Array, log_density: Callable[..., Array], *rows: Tree) -> Array:
    """At each row that is wanted, and else zero.

    A masked row could still put NaN in the gradient, so a wanted one is evaluated in its place.
    """
    sound = lax.stop_gradient(trees.row(rows, wanted.argmax()[None]))
    return jnp.where(wanted, jax.vmap(log_density)(*trees.select(wanted, rows, sound)), 0)
