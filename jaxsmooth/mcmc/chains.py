"""A kernel, a target and a statistic, joined into the chain that `mcmc.unbiased` drives."""

import dataclasses
import functools
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsmooth.mcmc.kernels.kernel import Kernel
from jaxsmooth.mcmc.statistics.averages import Statistic, over_series, value_shape
from jaxsmooth.mcmc.unbiased import Chain
from jaxsmooth.model import status
from jaxsmooth.model.panel import PanelProblem
from jaxsmooth.model.problem import Problem, Target
from jaxsmooth.model.status import Fault, Status, fault_if
from jaxsmooth.toolbox import streams, trees
from jaxsmooth.toolbox.trees import Tree


@dataclasses.dataclass(frozen=True)
class PathChain:
    """The chain of any kernel, with `h` averaged over the draws of each sweep."""

    kernel: Kernel
    statistic: Statistic
    problem: Problem
    value_size: int
    shares_sweep: ClassVar[bool] = False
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
        self, key: Array, states: Any, started: Any, wanted: Any, moves: Any
    ) -> tuple[Any, Array, Fault]:
        states, info = self.kernel.sweep(key, self.problem, states, started, wanted)
        values = lax.cond(
            wanted,
            jax.vmap(lambda draws: trees.ravel(self.statistic(self.problem, draws))),
            lambda _: jnp.zeros((len(info.accepted), self.value_size)),
            info.draws,
        )
        fault = status.either(
            trees.row(info.fault, 0), path_fault(states.path), value_fault(values)
        )
        return states, values, fault


def path_fault(paths: Tree) -> Fault:
    finite = trees.every(jax.tree.map(jnp.isfinite, paths), batch_axes=2).all(0)
    return fault_if(~finite.all(), Status.BAD_STATE, finite.argmin())


def value_fault(values: Array) -> Fault:
    return fault_if(~jnp.isfinite(values).all(), Status.BAD_VALUE)


@dataclasses.dataclass(frozen=True)
class PanelChain:
    """One chain for each series, moved together. It has met when they all have.

    States are `[chains, series]`. All that it does not define is as for a `single` series.
    """

    single: Any
    panel: PanelProblem

    def __getattr__(self, name: str) -> Any:
        return getattr(self.single, name)

    @property
    def value_size(self) -> int:
        return trees.size(value_shape(self.statistic, self.panel))

    def blank(self) -> Any:
        return trees.zeros(self.single.blank(), self.panel.num_series)

    def points(self, states: Any) -> Tree:
        return jax.vmap(self.single.points, 1, 2)(states)

    def met(self, pair: Any) -> Array:
        return jax.vmap(self.single.met, 1)(pair).all()

    def advance(
        self, key: Array, states: Any, started: Any, wanted: Any, moves: Any
    ) -> tuple[Any, Array, Fault]:
        def of_series(problem: Problem, index: Array, own: Any) -> tuple[Any, Array, Fault]:
            chain = dataclasses.replace(self.single, problem=problem)
            moved, values, fault = chain.advance(
                streams.for_series(key, index), own, started, wanted, moves
            )
            if len(values) == 2:
                # A series that has met must stay met while it waits for the others.
                first = trees.row((moved, values), slice(0, 1))
                moved, values = trees.select(chain.met(own), first, (moved, values))
            return moved, values, fault

        indices = self.panel.series_indices()
        states, values, faults = self.panel.each_series(
            of_series, indices, trees.swap_leading(states)
        )
        values = jax.vmap(lambda own: over_series(self.statistic, self.panel, own), 1)(values)
        return trees.swap_leading(states), values, self.panel.first_fault(faults)


@functools.singledispatch
def chain_for(target: Target, kernel: Kernel, statistic: Statistic) -> Chain:
    """Each kind of target has its own; this is that of one series."""
    size = trees.size(value_shape(statistic, target))
    return PathChain(kernel, statistic, target.one_series(), size)


@chain_for.register
def _(target: PanelProblem, kernel: Kernel, statistic: Statistic) -> Chain:
    return PanelChain(chain_for(target.one_series(), kernel, statistic), target)
