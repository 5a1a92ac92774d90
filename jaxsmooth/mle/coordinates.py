"""The map from `z` to the free parameters, as a value that a compiled program can hold."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsmooth.model import constraints
from jaxsmooth.model.constraints import Space
from jaxsmooth.model.parameters import Parameters
from jaxsmooth.model.problem import SomeConditional
from jaxsmooth.toolbox import staging, trees
from jaxsmooth.toolbox.trees import Tree


class Coordinates(NamedTuple):
    """The constraints of a `Space` without its values, so that those may be traced.

    `places` are those of `z` among the entries of the `free` leaves.
    """

    free: tuple[bool, ...]
    places: tuple[int, ...]
    bounds: tuple[tuple[float, float], ...]
    names: tuple[str, ...]

    @classmethod
    def of(cls, space: Space) -> "Coordinates":
        places = np.flatnonzero(space.moving).tolist()
        bounds = zip(space.lower.tolist(), space.upper.tolist(), strict=True)
        return cls(space.free, tuple(places), tuple(bounds), tuple(space.names))

    @property
    def lower(self) -> np.ndarray:
        return np.array(self.bounds)[:, 0]

    @property
    def upper(self) -> np.ndarray:
        return np.array(self.bounds)[:, 1]

    @property
    def constrained(self) -> np.ndarray:
        return np.isfinite(self.bounds).any(1)

    def moving(self, vectors: Any) -> Any:
        """Of all the free leaves' entries along the last axis, those that `z` has."""
        return vectors[..., np.array(self.places)]

    def start(self, parameters: Parameters) -> Any:
        """`z` at these parameters; NaN where they are not within their bounds."""
        values = self.moving(trees.widened(trees.ravel_rows(parameters.free_leaves(self.free), 0)))
        return constraints.unconstrain(staging.namespace(values), values, self.lower, self.upper)

    @np.errstate(over="ignore", invalid="ignore")
    def values(self, z: Any) -> tuple[Any, Any]:
        """The parameters on the user's scale, and the slope of each in its `z`."""
        xp = staging.namespace(z)
        values, log_slopes = constraints.constrain(xp, z, self.lower, self.upper)
        return values, xp.exp(log_slopes)

    def bends(self, z: Any) -> Any:
        """The second derivative of each value in its `z`, over the first."""
        xp, (has_lower, has_upper) = staging.namespace(z), np.isfinite(self.bounds).T
        return xp.where(has_lower & has_upper, -xp.tanh(z / 2), 1.0 * has_lower - has_upper)

    def leaves(self, parameters: Parameters, entries: Any, others: Any = None) -> list[Any]:
        """The free leaves with these entries. Their others are as given, or else are `others`."""
        leaves = parameters.free_leaves(self.free)
        given = trees.ravel_rows(leaves, 0)
        xp, size = staging.namespace(given, entries), len(given)
        sources = np.zeros(size, int)
        sources[np.array(self.places)] = np.arange(len(self.places))
        is_moving = np.isin(np.arange(size), self.places)
        whole = xp.where(is_moving, entries[sources], given if others is None else others)
        return trees.unravel(whole.astype(trees.real_dtype()), leaves)

    def at(self, target: SomeConditional, z: Any) -> SomeConditional:
        return target.at(self.leaves(target.parameters, self.values(z)[0]))


def of_any_values(parameters: Parameters, given: Tree) -> Coordinates:
    """From the user's constraints, for parameters that may be traced."""
    blanks = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), parameters.reals())
    return Coordinates.of(Space(parameters.updated(blanks), given))
