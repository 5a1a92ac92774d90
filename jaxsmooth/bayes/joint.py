"""The posterior of the parameters and the states together."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsmooth.model.constraints import constrain
from jaxsmooth.model.problem import Conditional, Problem, Step, Target
from jaxsmooth.toolbox import trees
from jaxsmooth.toolbox.trees import Tree

_STATIC = {"static": True}
_ZERO = np.float32(0)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class JointProblem(Target):
    """One draw is `{"params": ..., "path": ...}`. The free parameters move as a vector `z`.

    Attributes:
        given_parameters: the series or panel. Its guide, if any, is that of the centre of `law`.
        bounds: the lower and the upper bound of each entry of `z`; equal if it is fixed.
        law: the law from which `z` is proposed.
        kurtosis: the largest among the parameters' marginals, as the pilot saw them.
        piloting: only the offers of a chain will be read.
    """

    given_parameters: Conditional
    bounds: tuple[Array, Array]
    law: Any
    log_prior: Callable[[Tree], Array] = dataclasses.field(metadata=_STATIC)
    free: tuple[bool, ...] = dataclasses.field(metadata=_STATIC)
    kurtosis: Any = _ZERO
    piloting: Any = np.False_
    draws_parameters: ClassVar[bool] = True

    def __getattr__(self, name: str) -> Any:
        if name in ("model", "parameters", "steps", "guide", "length", "shown"):
            return getattr(self.given_parameters, name)
        raise AttributeError(name)

    @property
    def constrained(self) -> Any:
        """Which entries of `z` are on a log or logistic scale."""
        return (self.bounds[0] > -np.inf) | (self.bounds[1] < np.inf)

    def one_series(self) -> Problem:
        return self.given_parameters.one_series()

    def typical(self) -> Conditional:
        return self.given_parameters if self.law is None else self.at(self.law.centres[0])[0]

    def given(self, point: Tree) -> tuple[Conditional, Tree]:
        values = self.parameters.structure.flatten_up_to(point["params"])
        return self.given_parameters.at(values), point["path"]

    @property
    def prior_functions(self) -> tuple[Any, ...]:
        return (self.log_prior,)

    def identifying(self) -> Tree:
        *data, padding = super().identifying()
        return [*data, self.bounds, padding]

    def with_guide(self, guide: Any) -> Self:
        return dataclasses.replace(self, given_parameters=self.given_parameters.with_guide(guide))

    def within(self, memory_limit: float) -> Self:
        return dataclasses.replace(
            self, given_parameters=self.given_parameters.within(memory_limit)
        )

    def with_rows(self, steps: Step, length: Any) -> Self:
        given = self.given_parameters.with_rows(steps, length)
        return dataclasses.replace(self, given_parameters=given)

    def at(self, z: Array) -> tuple[Conditional, Array]:
        """The series or panel at `z`, and the log prior density of `z`."""
        values, log_slopes = constrain(jnp, z, *self.bounds)
        leaves = self.parameters.free_leaves(self.free)
        target = self.given_parameters.at(trees.unravel(values, leaves))
        # Far out, a value may round onto its bound, where the prior need not be defined.
        lower, upper = self.bounds
        inside = ((lower < values) & (values < upper) | (lower == upper)).all()
        return target, jnp.where(inside, self.log_prior(target.params) + log_slopes.sum(), -np.inf)

    def point_shape(self) -> Tree:
        params = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), real_params(self))
        return {"params": params, "path": self.given_parameters.point_shape()}


def real_params(target: Target) -> Tree:
    """The parameters, with `None` at each leaf that is not floating-point."""
    return target.parameters.structure.unflatten(target.parameters.reals())
