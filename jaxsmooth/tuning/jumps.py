"""Whether paths reach a model's jumps. A clamp or a counter that they seldom do costs no guide."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsmooth.model.problem import Conditional, Problem, Step
from jaxsmooth.smc import bootstrap_filter, paths
from jaxsmooth.smc.rows import Detail
from jaxsmooth.toolbox import streams, trees
from jaxsmooth.toolbox.backend.keys import DEFAULT_GENERATOR
from jaxsmooth.toolbox.backend.programs import Jitted
from jaxsmooth.toolbox.trees import Tree
from jaxsmooth.tracing import draws, flow, form, rewriting, smoothness
from jaxsmooth.tracing.facts import Facts
from jaxsmooth.tracing.flow import Visit
from jaxsmooth.tracing.smoothness import Level, Smoothness
from jaxsmooth.tuning.collapse import PARTICLES

# Paths seldom reach a jump if at most this share of them does, at any step.
_SELDOM = 0.01


def judged(facts: Facts, target: Conditional) -> Facts:
    """With each jump that a bootstrap filter seldom reaches, even at its worst step, as a doubt."""

    def of(found: Smoothness, share: Any) -> Smoothness:
        level, cause, line = found.worst
        if level < Level.SWITCH or share.max() > _SELDOM:
            return found
        doubt = smoothness.Flaw(Level.UNKNOWN, f"{cause} that paths seldom reach", line)
        return found._replace(worst=doubt)

    moves, seen = trees.on_host(_shares(target.with_guide(None)))
    sampler, observation = of(facts.sampler, moves), of(facts.observation, seen)
    changed = (sampler, observation) != (facts.sampler, facts.observation)
    return facts._replace(sampler=sampler, observation=observation, seldom_jumps=changed)


class _Watcher(rewriting.Interpreter):
    """Its notes are the outcomes of all that compares or rounds a real number which varies."""

    def enters(self, visit: Visit, inputs: list[Any]) -> bool:
        return draws.varies(visit) and (visit.inner != () or smoothness.is_step(visit.equation))

    def inside(self, visit: Visit, inputs: list[Any], rows: Tree, carry: Tree) -> rewriting.Handled:
        name, is_draw = visit.equation.primitive.name, draws.kind_of(visit) is not None
        if name in flow.CONTROL and name != "while" and not is_draw:
            return super().inside(visit, inputs, rows, carry)
        outputs = self.evaluate(visit, inputs)
        return rewriting.Handled(outputs, carry, [] if is_draw else [trees.ravel(outputs)])


@Jitted
def _shares(target: Conditional) -> tuple[Array, Array]:
    """For each series, the worst share of its samplers and that of its observations."""

    def watched(program: form.Program, key: Array) -> tuple[Any, Array]:
        found = _Watcher(rewriting.no_draws)(program.flow, [key, *program.inputs[1:]], None, None)
        return found.outputs, jnp.concatenate([jnp.zeros(1), *found.notes])

    def summed_up(notes: Array) -> tuple[Array, Array]:
        usual = jnp.sort(notes, 0)[len(notes) // 2]
        return usual, (notes != usual[None]).any(1).mean()

    def worst(notes: tuple[Array, Array], counts: Array) -> Array:
        """All particles may also change sides between two steps."""
        usual, shares = notes
        changed = (usual != usual[counts.argmax()][None]).any(1)
        return (jnp.maximum(shares, changed) * counts).max()

    def keys(time: Any) -> Array:
        key = streams.branch(streams.fixed(3), time)
        return streams.particle_keys(key, PARTICLES, DEFAULT_GENERATOR)

    def of_series(problem: Problem) -> tuple[Array, Array]:
        def of_particle(key: Array, x: Tree, step: Step) -> tuple[Array, Array]:
            moved, notes = watched(form.moving(problem, x, step), key)
            return notes, watched(form.observing(problem, trees.like(x, moved), step), key)[1]

        def of_step(given: tuple[Tree, Step]) -> Any:
            notes = jax.vmap(of_particle, (0, 0, None))(keys(given[1].time), *given)
            return tuple(map(summed_up, notes))

        detail, steps = Detail(PARTICLES, boosts=False), problem.steps
        sweep = bootstrap_filter.run(streams.fixed(3), problem, detail, paths.for_backward)
        moves, seen = lax.map(of_step, (trees.row(sweep.history[0], (slice(None), 0)), steps))
        starts = summed_up(jax.vmap(lambda key: watched(form.starting(problem), key)[1])(keys(0)))
        shares = jnp.maximum(starts[1], worst(moves, problem.moves(steps)))
        failed = sweep.fault.status != 0
        return jnp.maximum(shares, failed), jnp.maximum(worst(seen, steps.observed), failed)

    return target.each_series(of_series)
