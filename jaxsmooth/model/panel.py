"""Many series that share one model and its parameters."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsmooth.model.problem import Conditional, Problem, as_pytree
from jaxsmooth.toolbox import streams, trees
from jaxsmooth.toolbox.backend import loops
from jaxsmooth.toolbox.trees import Tree


class Names(tuple):
    """Names that serve only messages. Panels that differ in these alone share their programs."""

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Names)

    def __hash__(self) -> int:
        return 0


@as_pytree
@dataclasses.dataclass(frozen=True)
class PanelProblem(Conditional):
    """The steps and the guide have a leading series axis. Short series end in missing rows.

    If it is a part of another panel, `places` has the position of each series in that one.
    """

    names: tuple[str, ...] = dataclasses.field(default=(), metadata={"static": True})
    longest: int = dataclasses.field(default=0, metadata={"static": True})
    room: float | None = dataclasses.field(default=None, metadata={"static": True})
    places: Any = None

    def within(self, memory_limit: float) -> Self:
        # The other half is for the paths and results of all the series.
        return dataclasses.replace(self, room=memory_limit / 2)

    def series(self, index: int) -> Problem:
        steps, own, shown = (
            trees.row(rows if trees.is_traced(rows) else jax.device_get(rows), index)
            for rows in (self.steps, self.parameters.own_arrays(), self.shown)
        )
        parameters = self.parameters.for_one(own)
        return Problem(self.model, parameters, steps, length=self.length, shown=shown)

    def part(self, indices: np.ndarray, num_steps: int | None = None) -> "PanelProblem":
        """The panel of these series up to this step, on the host. It has no names."""
        given = self.parameters.own_arrays(), self.steps, self.guide, self.shown
        own, steps, guide, shown = trees.row(trees.on_host(given), indices)
        if num_steps not in (None, self.num_steps):
            steps = trees.row(steps, (slice(None), slice(num_steps)))
            guide = guide and guide.of_panel_up_to(num_steps)
        parameters = dataclasses.replace(self.parameters.for_one(own), own=self.parameters.own)
        return PanelProblem(
            self.model,
            parameters,
            steps,
            guide,
            length=self.length,
            shown=shown,
            room=self.room,
            places=indices.astype(np.int32),
        )

    def informative_lengths(self) -> np.ndarray:
        """The step of each series' last observation, after which it adds no likelihood."""
        steps = trees.on_host(self.steps)
        return (steps.time * steps.observed).max(-1)

    def one_series(self) -> Problem:
        return self.series(self.longest)

    def point_shape(self) -> Tree:
        return trees.stacked_shape(self.one_series().path_shape(), self.num_series)

    def each_series(self, function: Callable[..., Tree], *rows: Tree, wide: bool = False) -> Tree:
        def of_series(given: Tree) -> Tree:
            own, steps, guide, shown, rows = given
            parameters = self.parameters.for_one(own)
            return function(
                Problem(self.model, parameters, steps, guide, length=self.length, shown=shown),
                *rows,
            )

        given = self.parameters.own_arrays(), self.steps, self.guide, self.shown, rows
        return jax.vmap(of_series)(given) if wide else loops.each(of_series, given, self.room)

    def where(self, index: int, wording: str = " in series {}") -> str:
        return wording.format(self.names[index])

    def key_of(self, key: Array, index: Array) -> Array:
        place = index if self.places is None else jnp.asarray(self.places)[index]
        return streams.for_series(key, place)
