"""Many series that share one model and its parameters."""

import dataclasses
from collections.abc import Callable

import jax
from jax import Array, lax

from jaxsmooth.binding.targets.problem import Conditional, Problem
from jaxsmooth.toolbox import trees
from jaxsmooth.toolbox.randomness import streams
from jaxsmooth.toolbox.trees import Tree


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class PanelProblem(Conditional):
    """The steps and the guide have a leading series axis. Short series end in missing rows."""

    names: tuple[str, ...] = dataclasses.field(default=(), metadata={"static": True})
    longest: int = dataclasses.field(default=0, metadata={"static": True})

    def series(self, index: int) -> Problem:
        steps = self.steps if trees.is_traced(self.steps) else jax.device_get(self.steps)
        return Problem(self.model, self.parameters, trees.row(steps, index))

    def one_series(self) -> Problem:
        return self.series(self.longest)

    def point_shape(self) -> Tree:
        return trees.stacked_shape(self.one_series().path_shape(), self.num_series)

    def each_series(self, function: Callable[..., Tree], *rows: Tree) -> Tree:
        """`function(problem, *rows)` for each series in turn, so that memory is that of one."""

        def of_series(given: Tree) -> Tree:
            steps, guide, rows = given
            return function(Problem(self.model, self.parameters, steps, guide), *rows)

        return lax.map(of_series, (self.steps, self.guide, rows))

    def where(self, index: int, wording: str = " in series {}") -> str:
        return wording.format(self.names[index])

    def key_of(self, key: Array, index: Array) -> Array:
        return streams.for_series(key, index)
