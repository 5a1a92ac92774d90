"""What a model's functions cost in particle-steps, from a count of their arithmetic."""

from typing import Any

import jax

from jaxsmooth.model.problem import Problem
from jaxsmooth.toolbox import trees
from jaxsmooth.toolbox.backend import jaxprs
from jaxsmooth.toolbox.backend.keys import any_key
from jaxsmooth.toolbox.backend.programs import Jitted
from jaxsmooth.toolbox.trees import Tree
from jaxsmooth.tracing import form, quick

# The filter's own work for a pair of particles, and the cost of one addition.
_PAIR, _ADDITION = 0.2, 1 / 375
# Over this many particles, work that they share, such as a factorisation, counts for little.
_SAMPLE = 32
#: A tilted draw takes about as long as this many from the model's own law.
TILTING_COST = 2.5


def particle_cost(problem: Problem) -> float:
    """To move and weigh one particle once."""
    return 1 + _counted(_moves, problem) / _SAMPLE


def filter_cost(problem: Problem) -> float:
    """The same in an ordinary filter, which may have quicker draws."""
    if not quick.serves(problem):
        return particle_cost(problem)
    return 1 + _counted(_quick_moves, problem) / _SAMPLE


def guided_cost(problem: Problem) -> float:
    """The same in a guided filter, but for the guide's matrices."""
    if not form.tilts(problem):
        return particle_cost(problem)
    return 1 + TILTING_COST * _counted(_quick_moves, problem) / _SAMPLE


def pair_cost(problem: Problem) -> float:
    """To weigh one pair of states by the transition density."""
    own = _counted(_pairs, problem) / _SAMPLE**2 if problem.model.log_transition else 0
    return _PAIR + own


def _counted(function: Any, problem: Problem) -> float:
    states = trees.stacked_shape(problem.state_shape(), _SAMPLE)
    return _ADDITION * jaxprs.arithmetic(function.trace(problem.with_guide(None), states).jaxpr)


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
