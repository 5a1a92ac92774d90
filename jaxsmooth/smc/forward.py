"""The conditional particle filter, of one chain or two (Algorithms 1 and 2 of the paper)."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsmooth.model.problem import Problem, Step
from jaxsmooth.model.status import Status
from jaxsmooth.smc import ancestor_sampling, resampling, state_coupling
from jaxsmooth.smc.cloud import Cloud, FirstStage, Record, Sweep, first_stage
from jaxsmooth.smc.weighing import Totals, first_fault, weigh
from jaxsmooth.toolbox import streams, trees
from jaxsmooth.toolbox.backend import loops
from jaxsmooth.toolbox.backend.platforms import copy_first_chain
from jaxsmooth.toolbox.streams import Use
from jaxsmooth.toolbox.trees import Tree


@dataclasses.dataclass(frozen=True)
class Filter:
    """The options of a forward pass.

    Attributes:
        num_particles: `N`, the reference included.
        ancestor_sampling: redraw the reference's ancestor at each step.
        always_resample: resample uniform weights too, as ancestor and backward sampling require.
        state_coupling: couple the new states of two chains, not their ancestors.
    """

    num_particles: int
    ancestor_sampling: bool = False
    always_resample: bool = False
    state_coupling: bool = False


class Reference(NamedTuple):
    """The paths `[chains, T + 1]` that the last particle follows, if `held` is true.

    `held` may be traced, so that one compiled sweep both starts a chain and advances it.
    """

    paths: Tree
    held: Any


def forward(
    key: Array, problem: Problem, options: Filter, reference: Reference, record: Record
) -> Sweep:
    """Run the filter, keeping `record(old, new)` of each step. Two chains share all randomness."""
    sweep = _Sweeper(key, problem, options, reference.held)
    followed = trees.swap_leading(reference.paths)

    def step(old: Cloud, given: _Given) -> tuple[Cloud, Tree]:
        stage = first_stage(problem, old, given.step)
        ancestors = sweep.resample(stage, given)
        particles, ancestors, alarms = sweep.propagate(old, stage, ancestors, given.step)
        own_ancestor, of_ancestor = sweep.ancestor_of_reference(old, given)
        particles = sweep.in_last_slot(given.reference, particles)
        ancestors = sweep.in_last_slot(own_ancestor, ancestors)
        log_weights, more = weigh(problem, old, stage, particles, ancestors, given.step)
        weights, log_total = resampling.normalise(log_weights)
        new = Cloud(particles, ancestors, log_weights - log_total[:, None], weights)
        alarms |= {code: found | alarms.get(code, False) for code, found in more.items()}
        return new, (record(old, new), Totals(stage.log_mean, log_total, alarms, of_ancestor))

    last, (history, totals) = loops.scan(step, sweep.start(followed), sweep.given(followed))
    return Sweep(history, last, first_fault(problem, totals, reference.held))


class _Given(NamedTuple):
    """What one step is given: its data, the reference's state, and a uniform for its ancestor."""

    step: Step
    after_observation: Array
    reference: Tree
    uniform: Array | None


@dataclasses.dataclass(frozen=True)
class _Sweeper:
    """The lines of Algorithms 1 and 2. With two chains each draw is coupled."""

    key: Array
    problem: Problem
    options: Filter
    held: Any

    def start(self, followed: Tree) -> Cloud:
        """Draw `x_0` for every particle but the last, and weigh them equally."""
        shape = chains, size = jax.tree.leaves(followed)[0].shape[1], self.options.num_particles
        initial = jax.vmap(self.problem.sample_initial)(self._move_keys(0))
        return Cloud(
            particles=self.in_last_slot(trees.row(followed, 0), trees.stack(*[initial] * chains)),
            ancestors=jnp.broadcast_to(self._slots(), shape),
            log_weights=jnp.full(shape, -jnp.log(size), trees.real_dtype()),
            weights=jnp.full(shape, 1 / size, trees.real_dtype()),
        )

    def given(self, followed: Tree) -> _Given:
        steps, redraws = self.problem.steps, self.options.ancestor_sampling
        uniforms = ancestor_sampling.uniforms(self.key, self.problem) if redraws else None
        later = trees.row(followed, slice(1, None))
        return _Given(steps, jnp.pad(steps.observed[:-1], (1, 0)), later, uniforms)

    def resample(self, stage: FirstStage, given: _Given) -> Array:
        """Draw ancestors in proportion to the weights, from their maximal coupling."""
        options = self.options
        key = streams.within_sweep(self.key, Use.RESAMPLE, given.step.time - 1)
        uniforms = resampling.scheme_uniforms(key, options.num_particles, "multinomial")
        ancestors = resampling.draw(
            uniforms, stage.weights[: 1 if options.state_coupling else None]
        )
        if options.always_resample:
            return ancestors
        looks_ahead = self.problem.looks_ahead(given.step) & (stage.lookahead is not None)
        return jnp.where(given.after_observation | looks_ahead, ancestors, self._slots())

    def propagate(
        self, old: Cloud, stage: FirstStage, ancestors: Array, step: Step
    ) -> tuple[Tree, Array, dict[Status, Array]]:
        """Move the ancestors on with common random numbers, or else couple the new states."""
        problem, keys, coupled = self.problem, self._move_keys(step.time), len(old.weights) == 2
        if coupled and self.options.state_coupling:
            return state_coupling.move(self.key, keys, problem, old, stage, ancestors[0], step)
        parents = jax.vmap(trees.take)(old.particles, ancestors)
        moved = jax.vmap(lambda xs: jax.vmap(problem.propose, (0, 0, None))(keys, xs, step))(
            parents
        )
        if coupled:
            # Meeting needs equal bits, and the two chains may be rounded differently.
            agree = trees.equal(trees.row(parents, 0), trees.row(parents, 1), batch_axes=1)
            moved = copy_first_chain(agree, moved)
        return moved, ancestors, {}

    def ancestor_of_reference(self, old: Cloud, given: _Given) -> tuple[Array, Array | None]:
        """Its own past, or with ancestor sampling a new one, and that draw's log total."""
        if not self.options.ancestor_sampling:
            return jnp.full(len(old.weights), self.options.num_particles - 1, jnp.int32), None
        return ancestor_sampling.draw(
            self.problem, old.particles, old.log_weights, given.reference, given.step, given.uniform
        )

    def in_last_slot(self, reference: Tree, others: Tree) -> Tree:
        """Condition on the reference, if there is one."""
        last = (self._slots() == self.options.num_particles - 1) & self.held
        return trees.select(last, trees.row(reference, (slice(None), None)), others)

    def _slots(self) -> Array:
        return jnp.arange(self.options.num_particles, dtype=jnp.int32)[None]

    def _move_keys(self, time: Any) -> Array:
        key = streams.within_sweep(self.key, Use.MOVE, time)
        return streams.particle_keys(key, self.options.num_particles, self.problem.generator())
