"""A model as `x_0 = F_0(z_0)`, `x_t = F(x_{t-1}, z_t)`, with vector states and normal `z`."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsmooth.backend import jaxprs, noise
from jaxsmooth.backend.keys import FAST_GENERATOR, from_words
from jaxsmooth.core.problem import Problem, Step
from jaxsmooth.helpers import trees
from jaxsmooth.helpers.trees import Tree


@jax.jit
def start(problem: Problem, z: Array) -> Array:
    """`F_0`."""
    return _fed(problem.sample_initial, z)


@jax.jit
def move(problem: Problem, x: Array, z: Array, step: Step) -> Array:
    """`F`."""
    return _fed(lambda key: problem.sample_transition(key, as_state(problem, x), step), z)


@jax.jit
def log_observation(problem: Problem, x: Array, step: Step) -> Array:
    """`log g`."""
    return problem.log_observation(as_state(problem, x), step)


def as_state(problem: Problem, x: Array) -> Tree:
    """The user's state, from vectors along the last axis."""
    like = problem.state_shape()
    return jax.tree.map(lambda leaf, own: leaf.astype(own.dtype), trees.unravel(x, like), like)


class Sizes(NamedTuple):
    """The lengths of `x`, of `z_0` and of `z_t`. With no draws, one `z` is ignored."""

    state: int
    start: int
    move: int


def sizes(problem: Problem) -> Sizes:
    counts = (max(1, noise.count(jaxpr)[0]) for jaxpr in _samplers(problem))
    return Sizes(trees.size(problem.state_shape()), *counts)


def obstacle(problem: Problem) -> str | None:
    """Why the model has no such form, if it has none."""
    if not all(
        jnp.issubdtype(x.dtype, jnp.floating) for x in jax.tree.leaves(problem.state_shape())
    ):
        return "the state is discrete"
    try:
        _derivatives.eval_shape(problem.with_guide(None))
    except noise.UnknownDrawError as error:
        return f"a sampler {error}"
    except Exception as error:  # The model runs, so whatever stops this only rules out the guide.
        return f"the model cannot be differentiated ({type(error).__name__})"
    return None


class Roughness(NamedTuple):
    """What may make derivatives through the model wrong. It is read from the traced functions."""

    jumping_sampler: bool
    jumping_observation: bool
    kinked_sampler: bool
    kinked_observation: bool


def roughness(problem: Problem) -> Roughness:
    first, later = _samplers(problem)
    x = jax.ShapeDtypeStruct((trees.size(problem.state_shape()),), trees.real_dtype())
    seen = _observation.trace(x, problem.with_guide(None)).jaxpr
    # The key and the state come first. A jump in the parameters alone is met with probability zero.
    counts = (first, 1), (later, 1 + len(jax.tree.leaves(problem.state_shape()))), (seen, 1)
    marked = [(j, [i < count for i in range(len(j.in_avals))]) for j, count in counts]
    jumps, kinks = ([test(*pair) for pair in marked] for test in (jaxprs.may_jump, jaxprs.may_kink))
    return Roughness(any(jumps[:2]), jumps[2], any(kinks[:2]), kinks[2])


def may_multiply(problem: Problem) -> bool:
    """Whether noise passes through an exponential, as it does for positive states."""
    return any(
        equation.primitive.name == "exp"
        for jaxpr in _samplers(problem)
        for equation, _ in jaxprs.dependents(jaxpr, [i == 0 for i in range(len(jaxpr.in_avals))])
    )


def keys_used(problem: Problem) -> Array:
    """The words of every key that the samplers draw with, given two different keys each.

    Their draws are independent only if none is repeated. A key that does not come from the
    sampler's own is repeated too. A branch that was not taken gives zeros.
    """
    x, step = trees.zeros(problem.state_shape()), trees.row(problem.steps, -1)
    samplers = problem.sample_initial, lambda key: problem.sample_transition(key, x, step)
    words = np.arange(11, 19, dtype=np.uint32).reshape(2, 2, 2)
    return jnp.concatenate(
        [
            jax.vmap(lambda own, jaxpr=jaxpr: noise.record(jaxpr, [from_words(own)]).keys)(
                pair
            ).reshape(-1, 2)
            for jaxpr, pair in zip(map(_traced, samplers), words, strict=True)
        ]
    )


def _any_key() -> Array:
    return jax.random.key(0, impl=FAST_GENERATOR)


def _traced(sampler: Callable[[Array], Tree]) -> Any:
    return jax.make_jaxpr(sampler)(jax.eval_shape(_any_key))


def _fed(sampler: Callable[[Array], Tree], z: Array) -> Array:
    return trees.ravel(noise.feed(_traced(sampler), z, [_any_key()]))


def _samplers(problem: Problem) -> tuple[Any, Any]:
    key, bare = jax.eval_shape(jax.random.key, 0), problem.with_guide(None)
    return _initial.trace(key, bare).jaxpr, _transition.trace(
        key, problem.state_shape(), bare
    ).jaxpr


@jax.jit
def _initial(key: Array, problem: Problem) -> Tree:
    return problem.sample_initial(key)


@jax.jit
def _transition(key: Array, x: Tree, problem: Problem) -> Tree:
    return problem.sample_transition(key, x, trees.row(problem.steps, 0))


@jax.jit
def _observation(x: Array, problem: Problem) -> Array:
    return log_observation(problem, x, trees.row(problem.steps, 0))


@jax.jit
def _derivatives(problem: Problem) -> Tree:
    (x, first, later), step = map(jnp.zeros, sizes(problem)), trees.row(problem.steps, 0)
    return (
        jax.jacfwd(functools.partial(start, problem))(first),
        jax.jacfwd(lambda x, z: move(problem, x, z, step), (0, 1))(x, later),
        jax.jacfwd(jax.jacfwd(lambda x: log_observation(problem, x, step)))(x),
    )
