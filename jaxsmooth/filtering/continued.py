"""New rows of a series whose earlier ones have been filtered."""

import dataclasses

from jax import Array

from jaxsmooth.model.problem import Problem, as_pytree
from jaxsmooth.toolbox.trees import Tree


@as_pytree
@dataclasses.dataclass(frozen=True)
class Continued(Problem):
    """It starts at one typical state, about which a guide can be found. Filters start from many."""

    centre: Tree = None

    def sample_initial(self, key: Array) -> Tree:
        return self.centre
