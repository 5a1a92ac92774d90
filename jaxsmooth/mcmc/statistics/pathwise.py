"""The model whose latent variable is the noise, for scores without a transition density.

Its state carries the key that made it, so a path can be simulated again at other parameters.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
from jax import Array, lax

from jaxsmooth.model.model import Model
from jaxsmooth.model.problem import Conditional, Problem, Step
from jaxsmooth.toolbox.backend.keys import to_words
from jaxsmooth.toolbox.backend.programs import Weakly
from jaxsmooth.toolbox.trees import Tree


class _Keyed(NamedTuple):
    x: Tree
    key_data: Array


@dataclasses.dataclass(frozen=True)
class _Sampler:
    wraps: Weakly

    def __call__(self, key: Array, *given: Any) -> _Keyed:
        words = to_words(key)
        if len(given) == 1:
            return _Keyed(self.wraps().sample_initial(key, *given), words)
        state, params, u = given
        return _Keyed(self.wraps().sample_transition(key, state.x, params, u), words)


@dataclasses.dataclass(frozen=True)
class _Observation:
    wraps: Weakly

    def __call__(self, y: Tree, state: _Keyed, params: Tree, u: Tree) -> Array:
        return self.wraps().log_observation(y, state.x, params, u)


def over_noise(problem: Conditional) -> Conditional:
    """The same problem, with each key kept in the state. Only the simulator is used."""
    model, first_seen = problem.weak_model, problem.model.observes_initial
    keyed = Model(
        _Sampler(model), _Sampler(model), _Observation(model), observes_initial=first_seen
    )
    return dataclasses.replace(problem, model=keyed, guide=None)


def log_densities(problem: Problem, paths: _Keyed) -> Array:
    """The sum of `log g(y_t | x_t)` along each path, simulated again from its keys."""
    as_keys = functools.partial(jax.random.wrap_key_data, impl=problem.generator())

    @jax.checkpoint
    def advance(states: _Keyed, given: tuple[Array, Step]) -> tuple[_Keyed, _Keyed]:
        words, step = given
        states = jax.vmap(problem.sample_transition, (0, 0, None))(as_keys(words), states, step)
        return states, states

    start = jax.vmap(problem.sample_initial)(as_keys(paths.key_data[0]))
    states = lax.scan(advance, start, (paths.key_data[1:], problem.steps))[1]
    return jax.vmap(problem.log_observations)(states, problem.steps).sum(0)
