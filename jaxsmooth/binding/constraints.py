"""Constrained parameters, and the unconstrained vector `z` that the optimiser moves."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxsmooth.binding.parameters import Parameters
from jaxsmooth.binding.targets.joint import constrain
from jaxsmooth.toolbox import trees
from jaxsmooth.toolbox.trees import Tree, host_ravel


@dataclasses.dataclass(frozen=True)
class Constraint:
    """Where a parameter may lie: see `js.bounded`, `js.positive` and `js.fixed`."""

    lower: Any = -np.inf
    upper: Any = np.inf
    free: bool = True


def bounded(lower: float = -np.inf, upper: float = np.inf) -> Constraint:
    """Keep a parameter strictly between two bounds; either may be left out.

    Example:
        >>> constraints = {"phi": js.bounded(-1, 1), "sigma": js.positive, "beta": js.fixed}
    """
    if not lower < upper:
        raise ValueError(f"bounded needs lower < upper, but got {lower} and {upper}.")
    return Constraint(float(lower), float(upper))


positive = Constraint(lower=0.0)
fixed = Constraint(free=False)


class Space:
    """The map between `z` and the free parameters: a shift, an exponential or a logistic."""

    def __init__(self, parameters: Parameters, constraints: Tree):
        self.parameters = parameters
        found = constraints_by_leaf(parameters, constraints)
        pairs = list(zip(parameters.reals(), found, strict=True))
        self.leaves = [leaf if constraint.free else None for leaf, constraint in pairs]
        self.free = tuple(leaf is not None for leaf in self.leaves)
        if not any(self.free):
            raise ValueError("Every parameter is fixed, so there is nothing to fit.")
        bounds = [
            [np.broadcast_to(bound, x.shape).ravel() for bound in (c.lower, c.upper)]
            for x, c in pairs
            if x is not None and c.free
        ]
        self.lower, self.upper = np.concatenate(bounds, 1, dtype=np.float64)
        free = parameters.structure.unflatten(self.leaves)
        self.names = trees.entry_names(free, "params", parameters.row_labels)

    @property
    def size_in_one_series(self) -> int:
        return self.parameters.layout(self.free, len(self.parameters.series) or 1).places.shape[1]

    @property
    def constrained(self) -> np.ndarray:
        return np.isfinite(self.lower) | np.isfinite(self.upper)

    @property
    def _boxed(self) -> np.ndarray:
        return np.isfinite(self.lower) & np.isfinite(self.upper)

    def start(self, values: np.ndarray | None = None) -> np.ndarray:
        """`z` at these values, or else at the parameters that the user gave."""
        values = host_ravel(self.leaves, 0).astype(np.float64) if values is None else values
        outside = ~((self.lower < values) & (values < self.upper))
        if outside.any():
            i = outside.argmax()
            raise ValueError(
                f"{self.names[i]} starts at {values[i]:g}, but must lie strictly between "
                f"{self.lower[i]:g} and {self.upper[i]:g}. Change the start or the constraint."
            )
        return self.unconstrained(values)

    def unconstrained(self, values: np.ndarray) -> np.ndarray:
        above = np.log(np.where(np.isfinite(self.lower), values - self.lower, 1))
        below = np.log(np.where(np.isfinite(self.upper), self.upper - values, 1))
        return np.where(self.constrained, above - below, values)

    def values(self, z: np.ndarray) -> np.ndarray:
        """The free parameters on the user's scale. Each rises with its `z`."""
        with np.errstate(over="ignore", invalid="ignore"):
            return constrain(np, z, self.lower, self.upper)[0]

    def derivatives(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The first and second derivative of each value in its `z`."""
        values = self.values(z)
        above, below = values - self.lower, self.upper - values
        with np.errstate(invalid="ignore"):
            slope = np.where(self._boxed, above * below / (above + below), np.minimum(above, below))
        slope = np.where(self.constrained, slope, 1)
        bend = np.where(self._boxed, -np.tanh(z / 2), np.where(np.isfinite(self.lower), 1, -1))
        return slope, slope * bend * self.constrained

    def split(self, vector: Any) -> list[Any]:
        """A vector over the free entries, as one array or `None` for each leaf of `params`."""
        return trees.to_device(trees.unravel(np.asarray(vector, trees.real_dtype()), self.leaves))

    def tree(self, vector: Any) -> Tree:
        """The same, shaped like `params`."""
        return self.parameters.structure.unflatten(self.split(vector))

    def params(self, z: np.ndarray) -> Tree:
        """All of `params` at `z`, fixed parts included."""
        return self.parameters.updated(self.split(self.values(z))).whole()


class Slice(Space):
    """A space with one entry held at a value."""

    def __init__(self, whole: Space, index: int, value: float):
        self.whole, self.index, self.value = whole, index, value
        self.parameters, self.free = whole.parameters, whole.free
        self.lower, self.upper = np.delete(whole.lower, index), np.delete(whole.upper, index)
        self.names = whole.names[:index] + whole.names[index + 1 :]

    def start(self, values: np.ndarray | None = None) -> np.ndarray:
        return (
            np.delete(self.whole.start(), self.index) if values is None else super().start(values)
        )

    def split(self, vector: Any) -> list[Any]:
        return self.whole.split(np.insert(vector, self.index, self.value, -1))


def covering(
    parameters: Parameters, tree: Tree, label: str, is_leaf: Callable[[Any], bool] | None = None
) -> list[Any]:
    """For each leaf, the entry of `tree` or `None`. `a.b` covers all below it; the longest wins."""
    names, found = parameters.names, [None] * len(parameters.arrays)
    given = {trees.path_name(path): x for path, x in jax.tree.leaves_with_path(tree, is_leaf)}
    for prefix, entry in sorted(given.items(), key=lambda item: len(item[0])):
        covered = [i for i, n in enumerate(names) if not prefix or f"{n}.".startswith(f"{prefix}.")]
        if not covered:
            raise ValueError(f"{label} names {prefix!r}, but params has only {names}.")
        for index in covered:
            found[index] = entry
    return found


def constraints_by_leaf(parameters: Parameters, constraints: Tree) -> list[Constraint]:
    for path, constraint in jax.tree.leaves_with_path(constraints):
        if not isinstance(constraint, Constraint):
            raise TypeError(
                f"constraints holds {constraint!r} at {trees.path_name(path)!r}. Use js.positive, "
                "js.fixed or js.bounded(lower, upper)."
            )
    return [found or Constraint() for found in covering(parameters, constraints, "constraints")]
