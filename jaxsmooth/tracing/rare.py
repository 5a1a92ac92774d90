"""Importance sampling of the outcomes that are too rare for a bootstrap filter to draw.

Each particle may be assigned to one draw of its step. If that draw has a rare outcome, it is made
to take it. The balance heuristic (Veach and Guibas, 1995) then gives the exact weight, which is one
for all particles if no outcome is rare.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtr

from jaxsmooth.model.problem import Problem, Step
from jaxsmooth.toolbox import trees
from jaxsmooth.toolbox.backend.platforms import flat_normals
from jaxsmooth.toolbox.trees import Tree
from jaxsmooth.tracing import draws, form, quick
from jaxsmooth.tracing.laws.law import Law

#: An outcome is rare below this chance.
RARE = 1e-3
#: The share of the particles that are assigned to some draw, and of those that then follow them.
BOOSTED_SHARE = 1 / 8


class Boost(NamedTuple):
    """Of each particle's draws in one step.

    Attributes:
        log_weight: that of quick draws.
        excess: the density of the proposal over the model's, less one.
        chance: the model's chance of any rare outcome.
        taken: whether there was one.
    """

    log_weight: Array
    excess: Array
    chance: Array
    taken: Array


def are_possible(problem: Problem) -> bool:
    """Whether the start or a move has draws that may have rare outcomes, and can be rewritten."""
    return any(quick.has_draws(problem, _has_side_outcomes, start) for start in (False, True))


def start(problem: Problem, key: Array, size: int) -> tuple[Tree, Boost] | None:
    """Draws of `x_0`, if it may have rare outcomes."""
    if not quick.has_draws(problem, _has_side_outcomes, start=True):
        return None
    return _boosted(problem, key, size, 0, lambda _: form.starting(problem), None)


def move(problem: Problem, key: Array, states: Tree, step: Step) -> tuple[Tree, Boost] | None:
    """A move of each state, if it may have rare outcomes."""
    if not quick.has_draws(problem, _has_side_outcomes):
        return None
    size = len(jax.tree.leaves(states)[0])
    return _boosted(problem, key, size, 1, lambda x: form.moving(problem, x, step), states)


def _has_side_outcomes(law: Law) -> bool:
    return type(law).side_outcomes is not Law.side_outcomes


def _boosted(
    problem: Problem,
    key: Array,
    size: int,
    sampler: int,
    program_of: Callable[[Tree], form.Program],
    states: Tree,
) -> tuple[Tree, Boost]:
    """`sampler` is 0 for the start and 1 for a move."""
    share = BOOSTED_SHARE / draws.count(form.flows(problem)[sampler], _has_side_outcomes)

    def drawer(law: Law, normals: Any, carry: Any, row: None, *arguments: Array) -> Any:
        # The particle is assigned to this draw if `wait` is between 0 and 1.
        (wait, boost), (drawn, log_weight) = carry, quick.draw(law, normals, *arguments)
        if (sides := law.side_outcomes(*arguments)) is not None:
            outcomes, chances = sides
            rare = (chances > 0) & (chances < RARE)
            rare &= jnp.where(rare, chances, 0).sum() < share
            forced = rare & (jnp.cumsum(rare) - 1 == jnp.floor(wait * rare.sum()))
            drawn = jnp.where(forced.any(), (forced * outcomes).sum(), drawn)
            taken, log_weight = rare & (outcomes == drawn), jnp.where(forced.any(), 0, log_weight)
            lift = jnp.where(taken, 1 / (rare.sum() * chances), 0).sum()
            wait = wait - 1
            boost = boost._replace(
                excess=boost.excess + share * (lift - rare.any()),
                chance=boost.chance + jnp.where(rare, chances, 0).sum(),
                taken=boost.taken | taken.any(),
            )
        return drawn, (wait, boost._replace(log_weight=boost.log_weight + log_weight))

    def of_state(x: Tree, normals: Array) -> tuple[Tree, Boost]:
        zero = jnp.zeros(())
        carry = ndtr(normals[-1]) / share, Boost(zero, zero, zero, jnp.array(False))
        outputs, (_, boost), _ = quick.in_turn(program_of(x), drawer, normals[:-1], None, carry)
        return trees.like(problem.state_shape(), list(map(jnp.asarray, outputs))), boost

    normals = flat_normals(key, (form.normals_needed(problem)[sampler] + 1, size))
    return jax.vmap(of_state, (0, 1))(states, normals)
