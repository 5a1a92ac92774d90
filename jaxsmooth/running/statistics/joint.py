"""Functions of the parameters and the path together."""

import dataclasses
import functools
from collections.abc import Callable

from jaxsmooth.binding.targets.problem import Problem
from jaxsmooth.running.filtering.draws import Draws
from jaxsmooth.running.statistics.averages import Additive, PathFunction
from jaxsmooth.toolbox.trees import Tree


@dataclasses.dataclass(frozen=True)
class GivenParameters:
    """`h(params, path)` over one series' paths; or an `Additive`; or, with no `h`, the path.

    With no `h`, the chain puts the parameters beside it.
    """

    h: Callable[..., Tree] | None

    @property
    def holds_states(self) -> bool:
        return self.h is None

    def __call__(self, problem: Problem, draws: Draws) -> Tree:
        if self.h is None:
            return draws.mean
        if isinstance(self.h, Additive):
            return self.h(problem, draws)
        return PathFunction(functools.partial(self.h, problem.params))(problem, draws)
