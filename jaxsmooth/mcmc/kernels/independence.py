"""Kernels whose proposal is one fresh filter, accepted by the ratio of likelihood estimates."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsmooth.mcmc.kernels.kernel import Info, Kernel, batched_info
from jaxsmooth.model import status
from jaxsmooth.model.problem import Problem
from jaxsmooth.model.status import Fault, Status
from jaxsmooth.smc import resampling
from jaxsmooth.toolbox import streams, trees
from jaxsmooth.toolbox.backend.keys import to_words
from jaxsmooth.toolbox.backend.platforms import computed_once
from jaxsmooth.toolbox.trees import Tree


class PIMHState(NamedTuple):
    """A path, and the likelihood estimate and tag of the filter that gave it.

    In a discrete model two filters can share a path and a likelihood but not their other
    particles; the tag keeps that from counting as a meeting.
    """

    path: Tree
    log_likelihood: Array
    tag: Array


class Candidate(NamedTuple):
    """What one filter proposes. Its log-likelihood is `log_scale + log_weight`.

    `log_scale` is the same for every filter on a problem, so ratios need not lose digits to it.
    """

    draws: Any
    path: Tree
    log_weight: Array
    log_scale: Array
    fault: Fault


class IndependenceKernel(Kernel):
    """Particle independent Metropolis-Hastings, coupled as by Middleton et al. (2019).

    Two chains meet when both accept.
    """

    coupled_cost: ClassVar[int] = 1
    is_independent: ClassVar[bool] = True

    def propose(self, key: Array, problem: Problem) -> Candidate:
        """Run one filter."""
        raise NotImplementedError

    def blank(self, problem: Problem) -> PIMHState:
        return PIMHState(trees.zeros(problem.path_shape()), jnp.zeros(()), jnp.zeros(2, jnp.uint32))

    def sweep(
        self, key: Array, problem: Problem, states: PIMHState, started: Any, wanted: Any = True
    ) -> tuple[PIMHState, Info]:
        found = self.propose(key, problem)
        state = PIMHState(found.path, found.log_scale + found.log_weight, to_words(key))
        log_ratios = state.log_likelihood - states.log_likelihood
        accepted, fault = _accept(key, log_ratios, found.fault, started)
        info = batched_info(trees.stack(*[found.draws] * len(accepted)), accepted, fault)
        return trees.select(accepted, trees.stack(state), states), info


def _accept(key: Array, log_ratios: Array, fault: Fault, started: Any) -> tuple[Array, Fault]:
    """Whether each chain accepts, at one uniform for both."""
    # A filter that dies estimates the likelihood as zero: it is rejected, and no fault.
    died = started & (fault.status == Status.IMPOSSIBLE_OBSERVATION)
    log_uniform = computed_once(
        lambda: jnp.log(jax.random.uniform(streams.within_sweep(key, streams.Use.ACCEPT)))
    )
    accepted = ((log_uniform < log_ratios) & ~died) | jnp.logical_not(started)
    return accepted, trees.select(died, status.no_fault(), fault)


def sample_paths(key: Array, draws: Any, count: int) -> Tree:
    """`count` paths along a leading axis, each drawn by the weights, and spread evenly."""
    if not count:
        return trees.zeros(trees.row(draws.paths, (slice(None), 0)), 0)
    offset = jax.random.uniform(streams.within_sweep(key, streams.Use.PATH, 1))
    # Steps of the golden ratio leave any run of neighbouring slots evenly spread, too.
    uniforms = (offset + jnp.arange(count) * (5**0.5 - 1) / 2) % 1
    chosen = resampling.draw_rarely(uniforms, draws.weights)
    return trees.take(trees.swap_leading(draws.paths), chosen)
