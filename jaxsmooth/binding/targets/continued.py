"""New rows of a series whose earlier ones have been filtered."""

import dataclasses

import jax
from jax import Array

from jaxsmooth.binding.targets.problem import Problem
from jaxsmooth.toolbox.trees import Tree


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Continued(Problem):
    """It starts at one typical state, about which a guide can be found. Filters start from many."""

    centre: Tree = None

    def sample_initial(self, key: Array) -> Tree:
        return self.centre
