"""The chain of a panel: one chain for each series, moved together. It meets when all have."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsmooth.mcmc.statistics.averages import value_shape
from jaxsmooth.model.panel import PanelProblem
from jaxsmooth.model.problem import Problem
from jaxsmooth.model.status import Fault
from jaxsmooth.toolbox import streams, trees
from jaxsmooth.toolbox.trees import Tree


@dataclasses.dataclass(frozen=True)
class PanelChain:
    """States are `[chains, series]`. All that it does not define is as for a `single` series."""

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
        self, key: Array, states: Any, started: Any, wanted: Any, renews: Any, moves: Any
    ) -> tuple[Any, Array, Fault]:
        def of_series(problem: Problem, index: Array, own: Any) -> tuple[Any, Array, Fault]:
            chain = dataclasses.replace(self.single, problem=problem)
            moved, values, fault = chain.advance(
                streams.for_series(key, index), own, started, wanted, renews, moves
            )
            if len(values) == 2:
                # A series that has met must stay met while it waits for the others.
                first = trees.row((moved, values), slice(0, 1))
                moved, values = trees.select(
                    chain.met(own) & jnp.logical_not(renews), first, (moved, values)
                )
            return moved, values, fault

        indices = self.panel.series_indices()
        states, values, faults = self.panel.each_series(
            of_series, indices, trees.swap_leading(states)
        )
        leaves = jax.tree.leaves(trees.unravel(values, value_shape(self.statistic, self.problem)))
        if leaves:
            pairs = zip(leaves, self.statistic.adds_over_series(self.panel), strict=False)
            parts = [leaf.sum(0) if adds else leaf.swapaxes(0, 1) for leaf, adds in pairs]
            values = jax.vmap(trees.ravel)(parts)
        else:
            values = values[0]
        return trees.swap_leading(states), values, self.panel.first_fault(faults)
