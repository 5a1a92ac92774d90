"""Tests that a sampler is the function of independent draws that it was read as."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsmooth.model.problem import Problem, Step
from jaxsmooth.toolbox import trees
from jaxsmooth.toolbox.backend.compiling import run_now
from jaxsmooth.toolbox.backend.keys import DEFAULT_GENERATOR, from_words
from jaxsmooth.toolbox.backend.programs import Jitted
from jaxsmooth.tracing import conformity, draws, form, rewriting
from jaxsmooth.tracing.flow import Visit
from jaxsmooth.tracing.form import Program
from jaxsmooth.tracing.laws.reals import WholeUniform

_ROWS_REPLAYED = 16
# A sampler and its rewritten form may round differently, by this share of the largest state.
_TOLERANCE = 1e-3


def is_faithful(problem: Problem) -> Array:
    """The tests that need values.

    The draws are independent only if no key is used twice, which is checked at every row. And fed
    the draws that it made, a sampler must give the state that it gave.
    """

    def replayed(program: Program, index: Any) -> tuple[Array, Array]:
        key = from_words(jnp.array([11, index], jnp.uint32), DEFAULT_GENERATOR)
        own, drawn = rewriting.record(program.flow, [key, *program.inputs[1:]])
        fed = rewriting.feed(program.flow, drawn.values, program.inputs)
        return trees.ravel(own), jnp.where(drawn.held.all(), trees.ravel(fed), jnp.inf)

    def replay_on(x: Array, step: Step) -> tuple[Array, tuple[Array, Array]]:
        pair = replayed(form.moving(problem, form.as_state(problem, x), step), step.time)
        return pair[0], pair

    first = replayed(form.starting(problem), 0)
    rows = np.linspace(0, problem.num_steps - 1, _ROWS_REPLAYED).astype(int)
    own, fed = trees.append(lax.scan(replay_on, first[0], trees.row(problem.steps, rows))[1], first)
    differs = jnp.abs(own - fed) > _TOLERANCE * jnp.abs(own).max(0, keepdims=True)
    sound = jax.vmap(_move_has_sound_draws, (None, 0))(problem, problem.steps)
    return ~differs.any() & sound.all() & _has_sound_draws(form.starting(problem))


def can_be_rewritten(problem: Problem, start: bool = False) -> bool:
    """Whether a move's draws, or the start's, are independent and have the laws that were read.

    That must hold whatever the data and parameters. It needs no values, so it works under `jit`.
    """
    return _rewritable.eval_shape(problem.with_guide(None), start).size > 0


@functools.partial(Jitted, static_argnums=1)
def _rewritable(problem: Problem, start: bool) -> Array:
    """The answer is in the shape, so that `jit` remembers it."""

    def is_sound(problem: Problem) -> Array:
        if start:
            return _has_sound_draws(form.starting(problem))
        return _move_has_sound_draws(problem, trees.row(problem.steps, 0))

    jaxpr = form.samplers(problem)[not start]
    blank = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), problem)
    try:
        # All inputs count as the state here, so a key that depends on any of them is refused.
        sampler = draws.read(jaxpr, len(jaxpr.in_avals) - 1)
        conformity.check(sampler)
        sound = not any(map(_has_unknown_range, draws.visits(sampler))) and run_now(is_sound, blank)
    except Exception:  # The model runs, so whatever stops this only rules out rewriting it.
        sound = False
    return jnp.zeros(1 if sound else 0)


def _has_unknown_range(visit: Visit) -> bool:
    kind = draws.kind_of(visit)
    return kind is not None and isinstance(kind.law, WholeUniform) and draws.varies(visit)


def _move_has_sound_draws(problem: Problem, step: Step) -> Array:
    return _has_sound_draws(form.moving(problem, trees.zeros(problem.state_shape()), step))


def _has_sound_draws(program: Program) -> Array:
    """Over two calls, so that a key which is not always the sampler's own shows too."""

    def drawn(words: Any) -> rewriting.Drawn:
        key = from_words(words, DEFAULT_GENERATOR)
        return rewriting.record(program.flow, [key, *program.inputs[1:]])[1]

    both = jax.vmap(drawn)(np.arange(11, 15, dtype=np.uint32).reshape(2, 2))
    both = jax.tree.map(lambda x: lax.collapse(x, 0, 2), both)
    return both.held.all() & ~both.repeats().any()
