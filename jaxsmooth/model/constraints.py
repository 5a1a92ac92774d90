"""Constrained parameters, and the unconstrained vector `z` that the optimiser moves."""

import copy
import dataclasses
import itertools
import math
import re
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxsmooth.model.parameters import Parameters
from jaxsmooth.toolbox import trees
from jaxsmooth.toolbox.trees import Tree, ravel_rows


@dataclasses.dataclass(frozen=True)
class Constraint:
    """Where a parameter may lie: see `js.bounded`, `js.positive` and `js.fixed`."""

    lower: Any = -np.inf
    upper: Any = np.inf
    free: Any = True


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
    """The map between `z` and the free parameters: a shift, an exponential or a logistic.

    Of the entries of the `free` leaves, `z` has those that are `moving`. With `dummies` it has all,
    and a fixed entry has its value for both bounds.
    """

    def __init__(
        self, parameters: Parameters, constraints: Tree, columns: Any = (), dummies: bool = False
    ):
        self.parameters, self.columns = parameters, columns
        pairs = list(
            zip(parameters.reals(), constraints_by_leaf(parameters, constraints), strict=True)
        )
        self.leaves = [leaf if np.any(constraint.free) else None for leaf, constraint in pairs]
        self.free = tuple(leaf is not None for leaf in self.leaves)
        if not any(self.free):
            raise ValueError("Every parameter is fixed, so there is nothing to fit.")
        fields = [
            [np.broadcast_to(field, x.shape).ravel() for field in (c.lower, c.upper, c.free)]
            for (x, c), free in zip(pairs, self.free, strict=True)
            if free
        ]
        lower, upper, moves = np.concatenate(fields, 1, dtype=np.float64)
        self._given = ravel_rows(self.leaves, 0).astype(np.float64)
        self.moving = (moves > 0) | dummies
        self.lower, self.upper = (
            np.where(moves, x, self._given)[self.moving] for x in (lower, upper)
        )
        names = trees.entry_names(self.tree(self.lower), "params", parameters.row_labels)
        self.names = list(itertools.compress(names, self.moving))

    def holding(self, index: int, value: float) -> "Space":
        """With one more entry of `z` held at a value."""
        less, place = copy.copy(self), np.flatnonzero(self.moving)[index]
        less.moving, less._given = self.moving.copy(), self._given.copy()
        less.moving[place], less._given[place] = False, value
        less.lower, less.upper = np.delete(self.lower, index), np.delete(self.upper, index)
        less.names = self.names[:index] + self.names[index + 1 :]
        return less

    def starting_at(self, z: np.ndarray) -> "Space":
        """The same space, for a fit that starts at this point."""
        moved = copy.copy(self)
        moved.parameters = self.parameters.updated(self.leaves_at(z))
        moved._given = self.widened(self.values(z), self._given)
        return moved

    def has_bounds_of(self, other: "Space") -> bool:
        return np.array_equal([self.lower, self.upper], [other.lower, other.upper])

    @property
    def size_in_one_series(self) -> int:
        count, own = len(self.parameters.series), self.parameters.own
        sizes = {place: leaf.size for place, leaf in enumerate(self.leaves) if leaf is not None}
        return sum(size // count if place in own else size for place, size in sizes.items())

    @property
    def constrained(self) -> np.ndarray:
        return np.isfinite(self.lower) | np.isfinite(self.upper)

    @property
    def _boxed(self) -> np.ndarray:
        return np.isfinite(self.lower) & np.isfinite(self.upper)

    def units(self, z: np.ndarray, relative: bool = False) -> np.ndarray:
        """A large change of each entry: a factor of `e`, or else its own size, and at least one.

        If `relative`, a start other than zero takes the place of that one.
        """
        least = np.abs(self.start()) * relative
        return np.where(self.constrained, 1, np.maximum(np.abs(z), np.where(least > 0, least, 1)))

    def start(self, values: np.ndarray | None = None) -> np.ndarray:
        """`z` at these values, or else at the parameters that the user gave."""
        values = self._given[self.moving] if values is None else values
        outside = ~((self.lower < values) & (values < self.upper)) & (self.lower != self.upper)
        if outside.any():
            i = outside.argmax()
            raise ValueError(
                f"{self.names[i]} starts at {values[i]:g}, but must lie strictly between "
                f"{self.lower[i]:g} and {self.upper[i]:g}. Change the start or the constraint."
            )
        return self.unconstrained(values)

    def unconstrained(self, values: np.ndarray) -> np.ndarray:
        return unconstrain(np, values, self.lower, self.upper)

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
        curvature = np.where(self._boxed, -np.tanh(z / 2), np.where(np.isfinite(self.lower), 1, -1))
        return slope, slope * curvature * self.constrained

    def widened(self, vector: Any, fill: Any) -> np.ndarray:
        """Along the last axis, with `fill` at the entries that do not move."""
        whole = np.zeros((*np.shape(vector)[:-1], len(self.moving))) + fill
        whole[..., self.moving] = vector
        return whole

    def split(self, values: Any) -> list[Any]:
        """Values of the moving entries, as one array or `None` for each leaf of `params`."""
        return self._split(self.widened(values, self._given))

    def tree(self, values: Any) -> Tree:
        """The same, shaped like `params`."""
        return self.parameters.structure.unflatten(self.split(values))

    def tree_of_changes(self, changes: Any) -> Tree:
        """The same for steps, slopes and errors, which are zero at a fixed entry."""
        return self.parameters.structure.unflatten(self._split(self.widened(changes, 0)))

    def ravel(self, tree: Tree, batch_axes: int = 0) -> np.ndarray:
        """Undo either."""
        return ravel_rows(tree, batch_axes)[..., self.moving]

    def _split(self, whole: np.ndarray) -> list[Any]:
        return trees.to_device(trees.unravel(whole.astype(trees.real_dtype()), self.leaves))

    def leaves_at(self, z: np.ndarray) -> list[Any]:
        """What a target takes to be moved to `z`."""
        return self.split(self.values(z))

    def params(self, z: np.ndarray) -> Tree:
        """All of `params` at `z`, fixed parts included."""
        return self.parameters.updated(self.leaves_at(z)).whole()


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
    """Where a single entry has its own, the fields of its leaf's constraint are arrays."""
    given = {trees.path_name(path): x for path, x in jax.tree.leaves_with_path(constraints)}
    for name, constraint in given.items():
        if not isinstance(constraint, Constraint):
            raise TypeError(
                f"constraints holds {constraint!r} at {name!r}. Use js.positive, js.fixed or "
                "js.bounded(lower, upper)."
            )
    entries = {name: _entry(parameters, name) for name in given}
    of_leaves = {name: given[name] for name in given if entries[name] is None}
    found = [x or Constraint() for x in covering(parameters, of_leaves, "constraints")]
    for name, entry in entries.items():
        if entry is not None:
            leaf, place = entry
            fields = dataclasses.astuple(found[leaf]), dataclasses.astuple(given[name])
            shape = parameters.arrays[leaf].shape
            here = np.arange(math.prod(shape)).reshape(shape) == place
            found[leaf] = Constraint(
                *(np.where(here, new, old) for old, new in zip(*fields, strict=True))
            )
    return found


def _entry(parameters: Parameters, name: str) -> tuple[int, int] | None:
    """The leaf, and the place in it, of a name such as `beta[1]`; or `beta.1`, from a list."""
    if name in (leaves := parameters.names):
        return None
    name = re.sub(r"(^|\.)(\d+)$", r"[\2]", name)
    for index, leaf in enumerate(parameters.arrays):
        if leaf is not None and name.partition("[")[0] in (
            leaves[index],
            leaves[index] or "params",
        ):
            own = trees.entry_names({leaves[index]: leaf}, "params", parameters.row_labels)
            if (full := name if name[0] != "[" else f"params{name}") in own:
                return index, own.index(full)
    return None


def unconstrain(xp: Any, values: Any, lower: np.ndarray, upper: np.ndarray) -> Any:
    """Undo `constrain`."""
    has_lower, has_upper, apart = np.isfinite(lower), np.isfinite(upper), lower != upper
    above = xp.log(xp.where(has_lower & apart, values - lower, 1))
    below = xp.log(xp.where(has_upper & apart, upper - values, 1))
    return xp.where(has_lower | has_upper, above - below, values)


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
