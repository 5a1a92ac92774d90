"""A model as `x_0 = F_0(z_0)`, `x_t = F(x_{t-1}, z_t)`, with vector states and normal `z`."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsmooth.binding.targets.problem import Problem, Step
from jaxsmooth.reading import draws, rewriting, smoothness
from jaxsmooth.reading.flow import Flow
from jaxsmooth.reading.smoothness import Smoothness
from jaxsmooth.toolbox import trees
from jaxsmooth.toolbox.backend.keys import FAST_GENERATOR, from_words
from jaxsmooth.toolbox.trees import Tree

_ROWS_REPLAYED = 16
# Two copies of one calculation may be compiled differently, and so differ by this share.
_ROUND_OFF = 1e-3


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
    counts = (max(1, draws.count(sampler)) for sampler in _flows(problem))
    return Sizes(trees.size(problem.state_shape()), *counts)


def obstacle(problem: Problem) -> str | None:
    """Why the model has no such form, if it has none."""
    if not all(
        jnp.issubdtype(x.dtype, jnp.floating) for x in jax.tree.leaves(problem.state_shape())
    ):
        return "the state is discrete"
    try:
        _derivatives.eval_shape(problem.with_guide(None))
    except draws.UnknownDrawError as error:
        return f"a sampler {error}"
    except Exception as error:  # The model runs, so whatever stops this only rules out the guide.
        return f"the model cannot be differentiated ({type(error).__name__})"
    return None


def roughness(problem: Problem) -> tuple[Smoothness, Smoothness]:
    """Of the samplers and of `log g`. A jump in the parameters alone has probability zero."""
    (first, later), leaves = _samplers(problem), len(jax.tree.leaves(problem.state_shape()))
    start = smoothness.read(first, 1)
    sticks = start.kinked or smoothness.read(later, 1 + leaves).kinked
    moves = smoothness.read(later, 1 + leaves, range(1, 1 + leaves * sticks))
    seen = _observation.trace(problem.state_shape(), problem.with_guide(None)).jaxpr
    samplers = Smoothness(max(start.worst, moves.worst), sticks)
    return samplers, smoothness.read(seen, leaves, range(leaves * sticks))


def may_multiply(problem: Problem) -> bool:
    """Whether noise passes through an exponential, as it does for positive states."""
    return any(map(draws.multiplies, _flows(problem)))


def is_faithful(problem: Problem) -> Array:
    """The tests of the reading that need values.

    The draws are independent only if no key is used twice, which is checked at every row. And fed
    the draws that it made, a sampler must give the state that it gave.
    """
    blank = trees.zeros(problem.state_shape())

    def moving(x: Tree, step: Step) -> Callable[[Array], Tree]:
        return lambda key: problem.sample_transition(key, x, step)

    def replayed(sampler: Callable[[Array], Tree], index: Any) -> tuple[Array, Array]:
        traced, words = _read(sampler), jnp.array([11, index], jnp.uint32)
        own, drawn = rewriting.record(traced, [from_words(words)])
        return trees.ravel(own), trees.ravel(rewriting.feed(traced, drawn.normals, [_any_key()]))

    def replay_on(x: Array, step: Step) -> tuple[Array, tuple[Array, Array]]:
        pair = replayed(moving(as_state(problem, x), step), step.time)
        return pair[0], pair

    first = replayed(problem.sample_initial, 0)
    rows = np.linspace(0, problem.num_steps - 1, _ROWS_REPLAYED).astype(int)
    own, fed = trees.append(lax.scan(replay_on, first[0], trees.row(problem.steps, rows))[1], first)
    differs = jnp.abs(own - fed) > _ROUND_OFF * jnp.abs(own).max(0, keepdims=True)
    reused = jax.vmap(lambda step: _reuses_a_key(moving(blank, step)))(problem.steps)
    return ~(differs.any() | reused.any() | _reuses_a_key(problem.sample_initial))


def _reuses_a_key(sampler: Callable[[Array], Tree]) -> Array:
    """Over two calls, so that a key which is not always the sampler's own shows too."""
    traced, words = _read(sampler), np.arange(11, 15, dtype=np.uint32).reshape(2, 2)
    both = jax.vmap(lambda own: rewriting.record(traced, [from_words(own)])[1])(words)
    return jax.tree.map(lambda x: lax.collapse(x, 0, 2), both).repeats().any()


def _any_key() -> Array:
    return jax.random.key(0, impl=FAST_GENERATOR)


def _read(sampler: Callable[[Array], Tree]) -> Flow:
    return draws.read(jax.make_jaxpr(sampler)(jax.eval_shape(_any_key)))


def _fed(sampler: Callable[[Array], Tree], z: Array) -> Array:
    return trees.ravel(rewriting.feed(_read(sampler), z, [_any_key()]))


def _flows(problem: Problem) -> tuple[Flow, Flow]:
    first, later = _samplers(problem)
    return draws.read(first), draws.read(later, len(jax.tree.leaves(problem.state_shape())))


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
def _observation(x: Tree, problem: Problem) -> Array:
    return problem.log_observation(x, trees.row(problem.steps, 0))


@jax.jit
def _derivatives(problem: Problem) -> Tree:
    (x, first, later), step = map(jnp.zeros, sizes(problem)), trees.row(problem.steps, 0)
    return (
        jax.jacfwd(functools.partial(start, problem))(first),
        jax.jacfwd(lambda x, z: move(problem, x, z, step), (0, 1))(x, later),
        jax.jacfwd(jax.jacfwd(lambda x: log_observation(problem, x, step)))(x),
    )
