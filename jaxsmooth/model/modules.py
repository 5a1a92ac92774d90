"""Which leaves of a neural network's module are trained, by the rules of its own library."""

import enum
import sys
from typing import Any

import jax
import numpy as np

from jaxsmooth.toolbox.trees import Tree

# Flax's Linen keeps what is trained under this key, beside such collections as these.
_LINEN_TRAINED, _LINEN_OTHERS = "params", ("batch_stats", "cache", "intermediates")


class Role(enum.Enum):
    """Of one leaf of `params`."""

    PARAMETER = enum.auto()
    #: An array that is not trained, such as the running mean of a batch normalisation.
    BUFFER = enum.auto()
    #: A Python number that is part of the module's structure, such as a count of steps.
    SETTING = enum.auto()


def roles(
    params: Tree, is_leaf: Any, role: Role = Role.PARAMETER, in_equinox: bool = False
) -> list[Role]:
    """The role of each leaf, in order. A library that has not been imported has no module here."""
    equinox, nnx = sys.modules.get("equinox"), sys.modules.get("flax.nnx")
    if equinox and isinstance(params, equinox.Module):
        in_equinox = True
    elif nnx and isinstance(params, nnx.Variable):
        role = Role.PARAMETER if isinstance(params, nnx.Param) else Role.BUFFER
    elif nnx and isinstance(params, nnx.Module):
        role = Role.BUFFER
    children = jax.tree.leaves_with_path(params, is_leaf=lambda child: child is not params)
    if is_leaf(params) or (children and not children[0][0]):
        is_number = not isinstance(params, jax.Array | np.ndarray | np.generic) and not is_leaf(
            params
        )
        return [Role.SETTING if in_equinox and is_number else role]
    names = [getattr(path[0], "key", None) for path, _ in children]
    found = []
    for name, (_, child) in zip(names, children, strict=True):
        is_collection = _LINEN_TRAINED in names and name in _LINEN_OTHERS
        found += roles(child, is_leaf, Role.BUFFER if is_collection else role, in_equinox)
    return found
