"""The user's parameters, as a pytree that `jit` accepts."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from jaxsmooth.toolbox.trees import Tree


class HoldsParams:
    """A result that stands for its `params` wherever those are taken."""

    params: Tree


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Parameters:
    """The user's parameters, with leaves that are not arrays (activations, names) held apart."""

    arrays: list[Any]
    others: tuple[Any, ...] = dataclasses.field(metadata={"static": True})
    structure: Any = dataclasses.field(metadata={"static": True})

    def whole(self) -> Tree:
        """The tree that the user gave."""
        pairs = zip(self.arrays, self.others, strict=True)
        return self.structure.unflatten([other if a is None else a for a, other in pairs])

    def reals(self) -> list[Any]:
        """The floating-point leaves, with `None` in the place of every other."""
        return [
            a if a is not None and jnp.issubdtype(a.dtype, jnp.floating) else None
            for a in self.arrays
        ]

    def updated(self, values: list[Any]) -> "Parameters":
        """These parameters, with each leaf replaced whose new value is not `None`."""
        pairs = zip(self.arrays, values, strict=True)
        arrays = [
            old if new is None else new if new.dtype == old.dtype else new.astype(old.dtype)
            for old, new in pairs
        ]
        return dataclasses.replace(self, arrays=arrays)
