"""What a model's functions cost, from a count of their arithmetic.

No clock is read, so one key always gives one answer and every host makes the same choice. The
constants are those of one core of an AMD EPYC (Zen 3).
"""

from typing import Any

import jax

from jaxsmooth.model.problem import Problem
from jaxsmooth.toolbox import trees
from jaxsmooth.toolbox.backend import jaxprs
from jaxsmooth.toolbox.backend.keys import any_key
from jaxsmooth.toolbox.backend.programs import Jitted
from jaxsmooth.toolbox.trees import Tree
from jaxsmooth.tracing import form, quick

# The filter's own work for a particle and for a pair of them, and the time of one addition.
_PARTICLE_SECONDS, _PAIR_SECONDS, _ADDITION_SECONDS = 15e-9, 3e-9, 0.04e-9
# Over this many particles, work that they share, such as a factorisation, counts for little.
_SAMPLE = 32
#: A tilted draw takes about as long as this many from the model's own law.
TILTING_COST = 2.5


def particle_seconds(problem: Problem) -> float:
    """To move and weigh one particle once."""
    return _PARTICLE_SECONDS + _seconds(_moves, problem) / _SAMPLE


def filter_seconds(problem: Problem) -> float:
    """The same in an ordinary filter, which may have quicker draws."""
    if not quick.serves(problem):
        return particle_seconds(problem)
    return _PARTICLE_SECONDS + _seconds(_quick_moves, problem) / _SAMPLE


def guided_seconds(problem: Problem) -> float:
    """The same in a guided filter, but for the guide's matrices."""
    if not form.tilts(problem):
        return particle_seconds(problem)
    return _PARTICLE_SECONDS + TILTING_COST * _seconds(_quick_moves, problem) / _SAMPLE


def pair_seconds(problem: Problem) -> float:
    """To weigh one pair of states by the transition density."""
    own = _seconds(_pairs, problem) / _SAMPLE**2 if problem.model.log_transition else 0
    return _PAIR_SECONDS + own


def _seconds(function: Any, problem: Problem) -> float:
    states = trees.stacked_shape(problem.state_shape(), _SAMPLE)
    return _ADDITION_SECONDS * jaxprs.arithmetic(
        function.trace(problem.with_guide(None), states).jaxpr
    )


@Jitted
def _moves(problem: Problem, states: Tree) -> Tree:
    keys = jax.random.split(any_key(), _SAMPLE)
    step = trees.row(problem.steps, -1)
    moved = jax.vmap(problem.propose, (0, 0, None))(keys, states, step)
    return jax.vmap(problem.log_observation, (0, None))(moved, step)


@Jitted
def _quick_moves(problem: Problem, states: Tree) -> Tree:
    step = trees.row(problem.steps, -1)
    moved, log_weights = quick.move(problem, any_key(), states, step)
    return log_weights + jax.vmap(problem.log_observation, (0, None))(moved, step)


@Jitted
def _pairs(problem: Problem, states: Tree) -> Tree:
    table = jax.vmap(jax.vmap(problem.log_transition, (0, None, None)), (None, 0, None))
    return table(states, states, trees.row(problem.steps, -1))
