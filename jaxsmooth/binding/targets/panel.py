"""Many series that share one model and its parameters."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from jaxsmooth.binding import status
from jaxsmooth.binding.status import Fault
from jaxsmooth.binding.targets.problem import Problem, Target
from jaxsmooth.toolbox import trees
from jaxsmooth.toolbox.trees import Tree


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class PanelProblem(Target):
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

    def first_fault(self, faults: Fault) -> Fault:
        """One fault for all series. Its time counts on from one series to the next."""
        earlier = jnp.arange(self.num_series, dtype=jnp.int32) * (self.num_steps + 1)
        return status.earliest(faults._replace(time=faults.time + earlier))

    def locate(self, time: int) -> tuple[int, int]:
        """The series and the time step of a fault from `first_fault`."""
        return divmod(time, self.num_steps + 1)
