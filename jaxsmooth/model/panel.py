"""Many series that share one model and its parameters."""

import dataclasses
from collections.abc import Callable
from typing import Self

import jax
from jax import Array

from jaxsmooth.model.problem import Conditional, Problem, as_pytree
from jaxsmooth.toolbox import streams, trees
from jaxsmooth.toolbox.backend import loops
from jaxsmooth.toolbox.trees import Tree


@as_pytree
@dataclasses.dataclass(frozen=True)
class PanelProblem(Conditional):
    """The steps and the guide have a leading series axis. Short series end in missing rows."""

    names: tuple[str, ...] = dataclasses.field(default=(), metadata={"static": True})
    longest: int = dataclasses.field(default=0, metadata={"static": True})
    room: float | None = dataclasses.field(default=None, metadata={"static": True})

    def within(self, memory_limit: float) -> Self:
        # The other half is for the paths and results of all the series.
        return dataclasses.replace(self, room=memory_limit / 2)

    def series(self, index: int) -> Problem:
        steps, own = (
            trees.row(rows if trees.is_traced(rows) else jax.device_get(rows), index)
            for rows in (self.steps, self.parameters.own_arrays())
        )
        return Problem(self.model, self.parameters.for_one(own), steps, length=self.length)

    def one_series(self) -> Problem:
        return self.series(self.longest)

    def point_shape(self) -> Tree:
        return trees.stacked_shape(self.one_series().path_shape(), self.num_series)

    def each_series(self, function: Callable[..., Tree], *rows: Tree, wide: bool = False) -> Tree:
        def of_series(given: Tree) -> Tree:
            own, steps, guide, rows = given
            parameters = self.parameters.for_one(own)
            return function(
                Problem(self.model, parameters, steps, guide, length=self.length), *rows
            )

        given = self.parameters.own_arrays(), self.steps, self.guide, rows
        return jax.vmap(of_series)(given) if wide else loops.each(of_series, given, self.room)

    def where(self, index: int, wording: str = " in series {}") -> str:
        return wording.format(self.names[index])

    def key_of(self, key: Array, index: Array) -> Array:
        return streams.for_series(key, index)
