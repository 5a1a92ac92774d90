"""A long series as a short one whose states are blocks of steps.

Within a block the guide proposes, and its weights barely spread. A block opens with one draw from
the model's own transition, so that transition's density alone ties it to the block before, and a
conditional filter with backward sampling can run over the blocks at a cost linear in `T` (Lee,
Singh and Vihola, arXiv:1806.05852).
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsmooth.guides.guide import advance, in_strides
from jaxsmooth.model.model import Model
from jaxsmooth.model.parameters import Parameters
from jaxsmooth.model.problem import Problem, Step
from jaxsmooth.toolbox import trees
from jaxsmooth.toolbox.trees import Tree
from jaxsmooth.tracing import form


class Block(NamedTuple):
    """Successive states as vectors, and the log weight that they earned."""

    states: Array
    log_weight: Array


def in_blocks(problem: Problem, length: int) -> Problem:
    """The problem whose step `b` is the block of times `(b - 1) length` up to `b length - 1`."""
    rows, counts = in_strides((problem.guide.rest, problem.steps), length, skip=1)
    leaves, structure = jax.tree.flatten(problem)
    time = jnp.arange(1, len(counts) + 1, dtype=jnp.int32)
    steps = Step(time, None, (*rows, counts), jnp.ones(len(counts), bool))
    return Problem(_model(length), Parameters(leaves, (None,) * len(leaves), structure), steps)


def to_blocks(path: Tree, log_weights: Array, length: int) -> Block:
    """A path of the series, as a path of blocks. Block 0 stands before the series."""
    return Block(in_strides(jax.vmap(trees.ravel)(path), length, skip=length)[0], log_weights)


def to_vectors(problem: Problem, blocks: Block) -> Array:
    """The states at times `0..T`."""
    return blocks.states[1:].reshape(-1, blocks.states.shape[-1])[: problem.num_steps + 1]


@functools.cache
def _model(length: int) -> Model:
    def before_the_series(key: Array, problem: Problem) -> Block:
        return Block(jnp.tile(problem.guide.first.state, (length, 1)), jnp.zeros(()))

    return Model(
        before_the_series,
        _sample,
        lambda y, block, problem, u: block.log_weight,
        _log_opening,
        log_lookahead=_log_lookahead,
    )


def _sample(key: Array, before: Block, problem: Problem, rows: Any) -> Block:
    guide, bare, (stage, step, counts) = problem.guide, problem.with_guide(None), trees.row(rows, 0)
    first_key, later_key, mixture_key = jax.random.split(key, 3)
    for_start, for_move = form.normals_needed(bare)
    if stage.tilts:
        first_key, opening_key = jax.random.split(first_key)
    normals = jax.random.normal(later_key, (len(rows[0].noise), for_move))
    from_prior = jax.random.uniform(mixture_key, (len(normals),)) < guide.defensive_weight
    first = jax.random.normal(first_key, (for_start,))
    start = guide.first.begin(bare, guide.defensive_weight, first, from_prior[0])
    if stage.tilts:
        last = form.as_state(bare, before.states[-1])
        x = form.as_vector(bare.sample_transition(opening_key, last, step))
    else:
        x = form.move(bare, before.states[-1], normals[0], step)
    opened = x, form.log_observation(bare, x, step) - stage.log_observation
    opening = trees.select(counts, opened, (start.x, start.log_weight))

    def step_on(carry: tuple[Array, Array], given: Any) -> Any:
        x, _, log_weight = advance(bare, guide.defensive_weight, given[0], *carry, *given[1:])
        return (x, log_weight), x

    (_, log_weight), states = lax.scan(
        step_on, opening, trees.row((rows, normals, from_prior), slice(1, None))
    )
    # A lost particle has no weight, but its state must still be one that densities accept.
    sound = opening[0][None] if stage.tilts else rows[0].state
    states = jnp.where(log_weight == -jnp.inf, sound, jnp.concatenate([opening[0][None], states]))
    return Block(states.at[0].set(opening[0]), log_weight)


def _log_opening(block: Block, before: Block, problem: Problem, rows: Any) -> Array:
    """The density of a block, but for a factor that is free of the block before."""
    _, step, counts = trees.row(rows, 0)
    pair = (form.as_state(problem, x) for x in (block.states[0], before.states[-1]))
    return jnp.where(counts, problem.log_transition(*pair, step), 0)  # type: ignore[call-arg]


def _log_lookahead(y: Tree, before: Block, problem: Problem, rows: Any) -> Array:
    stage, _, counts = trees.row(rows, 0)
    return jnp.where(counts, -stage.value(before.states[-1]), 0)
