"""Tests that a sampler is the function of independent draws that it was read as."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsmooth.binding.targets.problem import Problem, Step
from jaxsmooth.reading import draws, form, rewriting
from jaxsmooth.reading.form import Program
from jaxsmooth.toolbox import trees
from jaxsmooth.toolbox.backend.compiling import run_now
from jaxsmooth.toolbox.backend.keys import DEFAULT_GENERATOR, from_words

_ROWS_REPLAYED = 16
# Two copies of one calculation may be compiled differently, and so differ by this share.
_ROUND_OFF = 1e-3


def is_faithful(problem: Problem) -> Array:
    """The tests that need values.

    The draws are independent only if no key is used twice, which is checked at every row. And fed
    the draws that it made, a sampler must give the state that it gave.
    """

    def replayed(program: Program, index: Any) -> tuple[Array, Array]:
        key = from_words(jnp.array([11, index], jnp.uint32), DEFAULT_GENERATOR)
        own, drawn = rewriting.record(program.flow, [key, *program.inputs[1:]])
        fed = rewriting.feed(program.flow, drawn.values, program.inputs)
        return trees.ravel(own), trees.ravel(fed)

    def replay_on(x: Array, step: Step) -> tuple[Array, tuple[Array, Array]]:
        pair = replayed(form.moving(problem, form.as_state(problem, x), step), step.time)
        return pair[0], pair

    first = replayed(form.starting(problem), 0)
    rows = np.linspace(0, problem.num_steps - 1, _ROWS_REPLAYED).astype(int)
    own, fed = trees.append(lax.scan(replay_on, first[0], trees.row(problem.steps, rows))[1], first)
    differs = jnp.abs(own - fed) > _ROUND_OFF * jnp.abs(own).max(0, keepdims=True)
    reused = jax.vmap(_move_reuses_a_key, (None, 0))(problem, problem.steps)
    return ~(differs.any() | reused.any() | _reuses_a_key(form.starting(problem)))


def moves_are_independent(problem: Problem) -> bool:
    """Whether a move's draws are known, and have distinct keys whatever the data and parameters.

    It needs no values, so it holds under `jit` too.
    """
    return _independence.eval_shape(problem.with_guide(None)).size > 0


@jax.jit
def _independence(problem: Problem) -> Array:
    """The answer is in the shape, so that `jit` remembers it."""
    move = form.samplers(problem)[1]
    blank = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), problem)
    try:
        # All inputs count as the state here, so a key that depends on any of them is refused.
        draws.read(move, len(move.in_avals) - 1)
        reused = run_now(lambda p: _move_reuses_a_key(p, trees.row(p.steps, 0)), blank)
    except (draws.UnknownDrawError, jax.errors.UnexpectedTracerError, TypeError):
        reused = True
    return jnp.zeros(0 if reused else 1)


def _move_reuses_a_key(problem: Problem, step: Step) -> Array:
    return _reuses_a_key(form.moving(problem, trees.zeros(problem.state_shape()), step))


def _reuses_a_key(program: Program) -> Array:
    """Over two calls, so that a key which is not always the sampler's own shows too."""

    def drawn(words: Any) -> rewriting.Drawn:
        key = from_words(words, DEFAULT_GENERATOR)
        return rewriting.record(program.flow, [key, *program.inputs[1:]])[1]

    both = jax.vmap(drawn)(np.arange(11, 15, dtype=np.uint32).reshape(2, 2))
    return jax.tree.map(lambda x: lax.collapse(x, 0, 2), both).repeats().any()
