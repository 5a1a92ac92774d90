"""The posterior of the parameters and the states together."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsmooth.binding.targets.problem import Conditional, Problem, Step, Target
from jaxsmooth.toolbox import trees
from jaxsmooth.toolbox.trees import Tree

_STATIC = {"static": True}
_ZERO = np.float32(0)


def constrain(xp: Any, z: Any, lower: Any, upper: Any) -> tuple[Any, Any]:
    """Values within their bounds, each rising with its `z`, and the log of each one's slope."""
    above, below = xp.isfinite(lower), xp.isfinite(upper)
    free, z = z, xp.where(above | below, z, 0)  # An unused overflow would make gradients NaN.
    low, high = xp.where(above, lower, 0), xp.where(below, upper, 0)
    width, log_share = xp.where(above & below, high - low, 1), -xp.logaddexp(0, -z)
    kinds = [above & below, above, below]
    values = [low + width * xp.exp(log_share), low + xp.exp(z), high - xp.exp(-z), free]
    slopes = [xp.log(xp.where(width > 0, width, 1)) + 2 * log_share - z, z, -z, 0 * z]

    def chosen(options: list[Any]) -> Any:
        return xp.where(
            kinds[0], options[0], xp.where(kinds[1], options[1], xp.where(kinds[2], *options[2:]))
        )

    return chosen(values), chosen(slopes)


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
        if name in ("model", "parameters", "steps", "guide", "length"):
            return getattr(self.given_parameters, name)
        raise AttributeError(name)

    def one_series(self) -> Problem:
        return self.given_parameters.one_series()

    def typical(self) -> Conditional:
        return self.given_parameters if self.law is None else self.at(self.law.centres[0])[0]

    def given(self, point: Tree) -> tuple[Conditional, Tree]:
        values = self.parameters.structure.flatten_up_to(point["params"])
        return self.given_parameters.at(values), point["path"]

    def identifying(self) -> Tree:
        *data, padding = super().identifying()
        return [*data, self.bounds, padding]

    def with_guide(self, guide: Any) -> Self:
        return dataclasses.replace(self, given_parameters=self.given_parameters.with_guide(guide))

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
