"""The user's parameters, as a pytree that `jit` accepts."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsmooth.toolbox import trees
from jaxsmooth.toolbox.arrow import Layout
from jaxsmooth.toolbox.trees import Tree


class HoldsParams:
    """A result that stands for its `params` wherever those are taken."""

    params: Tree
    #: The names of the columns that they belong to.
    columns: Any = ()

    @property
    def series(self) -> tuple[Any, ...]:
        """The names of the rows of any per-series leaves."""
        return ()

    def as_given(self) -> Tree:
        """With any per-series leaves marked."""
        return self.params


class HoldsNoParams:
    """A result that might be taken for one of those."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Parameters:
    """The user's parameters, with leaves that are not arrays (activations, names) held apart.

    The leaves at the positions `own` have a row for each of the `series`. Those at `buffers` are
    arrays that their module does not train.
    """

    arrays: list[Any]
    others: tuple[Any, ...] = dataclasses.field(metadata={"static": True})
    structure: Any = dataclasses.field(metadata={"static": True})
    own: tuple[int, ...] = dataclasses.field(default=(), metadata={"static": True})
    series: tuple[Any, ...] = dataclasses.field(default=(), metadata={"static": True})
    buffers: tuple[int, ...] = dataclasses.field(default=(), metadata={"static": True})

    @property
    def names(self) -> list[str]:
        numbered = self.structure.unflatten(range(len(self.arrays)))
        return [trees.path_name(path) for path, _ in jax.tree.leaves_with_path(numbered)]

    @property
    def row_labels(self) -> tuple[tuple[str, tuple[Any, ...]], ...]:
        """The name of each per-series leaf, with those of its rows."""
        return tuple((self.names[position], self.series) for position in self.own)

    def own_arrays(self) -> dict[int, Any]:
        return {position: self.arrays[position] for position in self.own}

    def for_one(self, rows: dict[int, Any]) -> "Parameters":
        """As the series sees them that has these rows of `own_arrays`."""
        arrays = [rows.get(position, array) for position, array in enumerate(self.arrays)]
        return Parameters(arrays, self.others, self.structure, buffers=self.buffers)

    def layout(self, free: tuple[bool, ...], num_series: int) -> Layout:
        """Of the free entries, as one vector."""
        places, is_own, start = [], [], 0
        for position in np.flatnonzero(free):
            size, own = self.arrays[position].size, position in self.own
            rows = (start + np.arange(size)).reshape(num_series if own else 1, -1)
            places.append(np.broadcast_to(rows, (num_series, rows.shape[1])))
            is_own += [own] * rows.shape[1]
            start += size
        return Layout(np.concatenate(places, 1), np.array(is_own))

    def whole(self) -> Tree:
        """The tree that the user gave."""
        pairs = zip(self.arrays, self.others, strict=True)
        return self.structure.unflatten([other if a is None else a for a, other in pairs])

    def reals(self) -> list[Any]:
        """The floating-point leaves that can be trained, with `None` for every other."""
        return [
            a
            if a is not None and jnp.issubdtype(a.dtype, jnp.floating) and place not in self.buffers
            else None
            for place, a in enumerate(self.arrays)
        ]

    def free_leaves(self, free: tuple[bool, ...]) -> list[Any]:
        """The `free` leaves, with `None` in the place of every other."""
        return [x if is_free else None for x, is_free in zip(self.arrays, free, strict=True)]

    def updated(self, values: list[Any]) -> "Parameters":
        """These parameters, with each leaf replaced whose new value is not `None`."""
        pairs = zip(self.arrays, values, strict=True)
        arrays = [
            old if new is None else new if new.dtype == old.dtype else new.astype(old.dtype)
            for old, new in pairs
        ]
        return dataclasses.replace(self, arrays=arrays)
