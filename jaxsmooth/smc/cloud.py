"""The particles of one time step, and the weights by which they are resampled.

Look-ahead weights make this the auxiliary particle filter (Pitt and Shephard, 1999).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array

from jaxsmooth.model.problem import Problem, Step
from jaxsmooth.model.status import Fault
from jaxsmooth.smc import resampling
from jaxsmooth.toolbox.trees import Tree


class Cloud(NamedTuple):
    """Particles, their ancestors' indices and their normalised weights, all `[chains, N]`."""

    particles: Tree
    ancestors: Array
    log_weights: Array
    weights: Array


#: What a filter keeps of each step, from the clouds before it and after it.
Record = Callable[[Cloud, Cloud], Tree]


class Sweep(NamedTuple):
    """What a forward pass leaves: a record of each step, and the cloud of time `T`."""

    history: Any
    last: Cloud
    fault: Fault


class FirstStage(NamedTuple):
    """Resampling weights, the look-ahead inside them, and its log mean under the filter."""

    weights: Array
    lookahead: Array | None
    log_mean: Array | None


def each(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """Map a function of one particle over chains and particles."""
    return jax.vmap(jax.vmap(function))


def first_stage(problem: Problem, cloud: Cloud, step: Step) -> FirstStage:
    """The weights by which `cloud` is resampled on the way into `step`."""
    if problem.model.log_lookahead is None:
        return FirstStage(cloud.weights, None, None)
    lookahead = each(lambda x: problem.log_lookahead(x, step))(cloud.particles)
    weights, log_mean = resampling.normalise(cloud.log_weights + lookahead)
    return FirstStage(weights, lookahead, log_mean)
