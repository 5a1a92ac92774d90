"""Chains on the path of one series."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsmooth.mcmc.kernels.independence import IndependenceKernel, accept, sample_paths
from jaxsmooth.mcmc.kernels.kernel import Kernel
from jaxsmooth.mcmc.statistics.averages import Statistic
from jaxsmooth.model import status
from jaxsmooth.model.problem import Problem, Target
from jaxsmooth.model.status import Fault, Status, fault_if
from jaxsmooth.toolbox import trees
from jaxsmooth.toolbox.backend.keys import to_words
from jaxsmooth.toolbox.trees import Tree


@dataclasses.dataclass(frozen=True)
class PathChain:
    """The chain of any kernel, with `h` averaged over the draws of each sweep."""

    kernel: Kernel
    statistic: Statistic
    problem: Problem
    value_size: int
    shares_sweep: ClassVar[bool] = False
    recycles: ClassVar[bool] = False
    noted: ClassVar[int] = 0

    @property
    def coupled_cost(self) -> int:
        return self.kernel.coupled_cost

    def blank(self) -> Any:
        return self.kernel.blank(self.problem)

    def points(self, states: Any) -> Tree:
        return trees.row(states.path, (slice(None), None))

    def met(self, pair: Any) -> Array:
        return trees.equal(trees.row(pair, 0), trees.row(pair, 1))

    def advance(
        self, key: Array, states: Any, started: Any, wanted: Any, renews: Any, moves: Any
    ) -> tuple[Any, Array, Fault]:
        states, info = self.kernel.sweep(key, self.problem, states, started, wanted)
        values = lax.cond(
            wanted,
            jax.vmap(lambda draws: trees.ravel(self.statistic(self.problem, draws))),
            lambda _: jnp.zeros((len(info.accepted), self.value_size)),
            info.draws,
        )
        fault = status.either(
            trees.row(info.fault, 0), _path_fault(states.path), value_fault(values)
        )
        return states, values, fault


class Held(NamedTuple):
    """What a chain keeps of the filter that it last accepted. The tag names that filter.

    `offer` is any note of the last proposal, taken or not.
    """

    log_weight: Array
    tag: Array
    value: Array
    points: Tree
    offer: Tree = None


class Proposal(NamedTuple):
    """A new filter's log weight, `h`, points and fault, and whether a chain may start there."""

    log_weight: Array
    value: Array
    points: Tree
    fault: Fault
    may_start: Any = True
    offer: Tree = None


@dataclasses.dataclass(frozen=True)
class IndependenceChain:
    """Both chains see one proposal, whose `h` is worked out once and stands until the next."""

    kernel: IndependenceKernel
    statistic: Statistic
    problem: Target
    value_size: int
    num_points: int
    shares_sweep: ClassVar[bool] = True
    coupled_cost: ClassVar[int] = 1
    noted: ClassVar[int] = 0

    @property
    def recycles(self) -> bool:
        return self.kernel.recycles

    def blank(self) -> Held:
        points = trees.zeros(self.problem.point_shape(), self.num_points)
        return Held(jnp.zeros(()), jnp.zeros(2, jnp.uint32), jnp.zeros(self.value_size), points)

    def points(self, states: Held) -> Tree:
        return states.points

    def met(self, pair: Held) -> Array:
        return (pair.tag[0] == pair.tag[1]).all()

    def advance(
        self, key: Array, states: Held, started: Any, wanted: Any, renews: Any, moves: Any
    ) -> tuple[Held, Array, Fault]:
        log_weight, value, points, fault, may_start, offer = self.propose(key)
        log_ratios = log_weight - states.log_weight
        if renews is not False:
            as_start = jnp.where(may_start, jnp.inf, -jnp.inf)
            log_ratios = jnp.where(jnp.array([False, renews]), as_start, log_ratios)
        unfit = jnp.logical_not(started | may_start)
        fault = status.either(fault, fault_if(unfit, Status.IMPOSSIBLE_OBSERVATION))
        accepted, fault = accept(key, log_ratios, fault, started)
        proposed = Held(log_weight, to_words(key), value, points)
        states = trees.select(accepted, trees.stack(proposed), states._replace(offer=None))
        states = states._replace(offer=trees.stack(offer, offer))
        return states, states.value, status.either(fault, value_fault(states.value))

    def propose(self, key: Array) -> Proposal:
        problem = self.problem.one_series()
        found = self.kernel.propose(key, problem)
        path = trees.stack(found.path)
        if self.num_points > 1:
            points = sample_paths(key, found.draws, self.num_points)
        else:
            points = trees.row(path, slice(self.num_points))
        value = trees.ravel(self.statistic(problem, found.draws))
        # A guided filter has weighed every state that it drew.
        fault = (
            found.fault if self.kernel.uses_guide else status.either(found.fault, _path_fault(path))
        )
        return Proposal(found.log_weight, value, points, fault)


def _path_fault(paths: Tree) -> Fault:
    finite = trees.every(jax.tree.map(jnp.isfinite, paths), batch_axes=2).all(0)
    return fault_if(~finite.all(), Status.BAD_STATE, finite.argmin())


def value_fault(values: Array) -> Fault:
    return fault_if(~jnp.isfinite(values).all(), Status.BAD_VALUE)
