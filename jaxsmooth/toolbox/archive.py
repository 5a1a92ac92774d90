"""Pytrees as NumPy `.npz` archives with a JSON header. Nothing is pickled."""

import collections
import json
from collections.abc import Collection
from typing import IO, Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsmooth.toolbox import trees
from jaxsmooth.toolbox.backend.keys import is_key
from jaxsmooth.toolbox.trees import Tree

_SEQUENCES = {"list": list, "tuple": tuple}
_LEFT_OUT = "<not stored: pass like= to js.load>"


def storable(leaf: Any) -> Any:
    """The leaf, or a mark in the place of what is neither a number nor text, such as a function."""
    numeric = isinstance(leaf, np.ndarray | np.generic | jax.Array)
    if numeric and not is_key(leaf):
        return leaf
    return leaf if type(leaf) in (str, bool, int, float) else _LEFT_OUT


def restored(leaf: Any, otherwise: Any) -> Any:
    return otherwise if isinstance(leaf, str) and leaf == _LEFT_OUT else leaf


def write(file: IO[bytes], tree: Tree) -> None:
    """Store a tree. A container class of the user's is stored as its named children, in order."""
    arrays: dict[str, Any] = {}

    def describe(node: Any) -> Any:
        if node is None or type(node) in (str, bool, int, float):
            return {"value": node}
        if jax.tree_util.all_leaves([node]):
            array = arrays[name := f"array{len(arrays)}"] = np.asarray(node)
            if array.dtype.kind == "V":  # NumPy forgets such types as bfloat16.
                return {"typed": [name, array.dtype.name]}
            return {"array": name}
        if type(node) in (list, tuple):
            return {type(node).__name__: [describe(child) for child in node]}
        if type(node) is dict and all(type(key) in (str, int) for key in node):
            return {"dict": [[key, describe(child)] for key, child in node.items()]}
        children = jax.tree.leaves_with_path(node, is_leaf=lambda child: child is not node)
        return {"fields": [[trees.path_name(path), describe(child)] for path, child in children]}

    header = np.frombuffer(json.dumps(describe(tree)).encode(), np.uint8)
    if any(array.dtype.hasobject for array in arrays.values()):
        raise TypeError("Only numbers and text can be stored, but this holds other objects.")
    np.savez(file, header=header, **arrays)


def read(file: IO[bytes], only: Collection[str] | None = None) -> Tree:
    """The stored tree, with an `OrderedDict` for each container class of the user's.

    Of a root that is a dict, `only` names the entries to read.
    """
    with np.load(file, allow_pickle=False) as arrays:

        def build(description: dict[str, Any]) -> Tree:
            ((kind, content),) = description.items()
            if kind == "value":
                return content
            if kind == "typed":
                return arrays[content[0]].view(jnp.dtype(content[1]))
            if kind == "array":
                # Older files do not name a type that NumPy forgets. Of two bytes there is only one.
                array = arrays[content]
                return array.view(jnp.bfloat16) if array.dtype == "V2" else array
            if kind in _SEQUENCES:
                return _SEQUENCES[kind](map(build, content))
            mapping = {"dict": dict, "fields": collections.OrderedDict}[kind]
            return mapping((key, build(child)) for key, child in content)

        root = json.loads(arrays["header"].tobytes())
        if only is not None:
            root = {"dict": [pair for pair in root["dict"] if pair[0] in only]}
        return build(root)
