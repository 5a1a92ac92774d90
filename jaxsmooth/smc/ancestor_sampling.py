"""Ancestor sampling (Lindsten, Jordan and Schön, 2014): a new ancestor for the reference.

If no weight depends on an ancestor, the filter never reads these draws. They can then be made
after it, many steps at a time, which takes a third of the operations out of the loop over time.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsmooth.model.model import Model
from jaxsmooth.model.problem import Problem, Step
from jaxsmooth.smc import resampling
from jaxsmooth.toolbox import streams, trees
from jaxsmooth.toolbox.backend.platforms import map_in_chunks
from jaxsmooth.toolbox.streams import Use
from jaxsmooth.toolbox.trees import Tree

# Enough states to hide the cost of launching operations, and few enough to stay in the cache.
_CHUNK_STATES = 2**13


def can_wait(model: Model) -> bool:
    """Whether the ancestors may be drawn after the filter."""
    return model.proposal is None and model.log_lookahead is None


def uniforms(key: Array, problem: Problem) -> Array:
    """One uniform for each step of the sweep that `key` drives."""
    return jax.random.uniform(streams.within_sweep(key, Use.ANCESTOR), (problem.num_steps,))


def draw(
    problem: Problem, particles: Tree, log_weights: Array, target: Tree, step: Step, uniform: Any
) -> tuple[Array, Array]:
    """Each chain's ancestor and log total weight. Look-ahead weights cancel, so do not appear."""
    log_moves = jax.vmap(jax.vmap(problem.log_transition, (None, 0, None)), (0, 0, None))
    weights, log_total = resampling.normalise(log_weights + log_moves(target, particles, step))
    return resampling.draw(uniform[None], weights)[:, 0], log_total


def draw_all(
    key: Array, problem: Problem, particles: Tree, log_weights: Array, targets: Tree
) -> tuple[Array, Array]:
    """`draw` at every step, from particles at times `0..T-1`, and the rest at times `1..T`."""
    steps, given = problem.num_steps, (targets, problem.steps, uniforms(key, problem))

    def draw_at(row: Array) -> tuple[Array, Array]:
        earlier = jnp.where(row > 0, log_weights[jnp.maximum(row - 1, 0)], 0)
        return draw(problem, trees.row(particles, row), earlier, *trees.row(given, row))

    return map_in_chunks(draw_at, steps, _CHUNK_STATES // log_weights[0].size)
