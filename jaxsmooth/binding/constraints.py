"""Constrained parameters, and the unconstrained vector `z` that the optimiser moves."""

import dataclasses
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

    lower: float = -np.inf
    upper: float = np.inf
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
        found = _constraint_of_each_leaf(parameters, constraints)
        pairs = list(zip(parameters.reals(), found, strict=True))
        self.leaves = [leaf if constraint.free else None for leaf, constraint in pairs]
        self.free = tuple(leaf is not None for leaf in self.leaves)
        if not any(self.free):
            raise ValueError("Every parameter is fixed, so there is nothing to fit.")
        entries = [
            (c.lower, c.upper) for x, c in pairs if x is not None and c.free for _ in range(x.size)
        ]
        self.lower, self.upper = np.array(entries).T
        self.names = trees.entry_names(parameters.structure.unflatten(self.leaves), "params")
        self.constrained = np.isfinite(self.lower) | np.isfinite(self.upper)
        self._boxed = np.isfinite(self.lower) & np.isfinite(self.upper)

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


def _constraint_of_each_leaf(parameters: Parameters, constraints: Tree) -> list[Constraint]:
    """A constraint named `a.b` covers that leaf and all below it. The longest name wins."""
    numbered = parameters.structure.unflatten(range(len(parameters.arrays)))
    names = [trees.path_name(path) for path, _ in jax.tree.leaves_with_path(numbered)]
    given = {trees.path_name(path): c for path, c in jax.tree.leaves_with_path(constraints)}
    found = [Constraint()] * len(names)
    for prefix, constraint in sorted(given.items(), key=lambda item: len(item[0])):
        if not isinstance(constraint, Constraint):
            raise TypeError(
                f"constraints holds {constraint!r} at {prefix!r}. Use js.positive, js.fixed or "
                "js.bounded(lower, upper)."
            )
        covered = [i for i, n in enumerate(names) if not prefix or f"{n}.".startswith(f"{prefix}.")]
        if not covered:
            raise ValueError(f"constraints names {prefix!r}, but params has only {names}.")
        for index in covered:
            found[index] = constraint
    return found
