"""A user's function as it computes now.

A function may read a global or an array that changes between calls, and a notebook builds equal
functions again and again. So what identifies one is its trace, and not the Python object.
"""

import itertools
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.core
import numpy as np

from jaxsmooth.toolbox.backend import versions
from jaxsmooth.toolbox.backend.digests import Digest
from jaxsmooth.toolbox.trees import Tree

_ARRAYS = (jax.Array, np.ndarray, np.generic, jax.ShapeDtypeStruct)
_SERIALS = itertools.count()
_LIVING: "weakref.WeakValueDictionary[int, Snapshot]" = weakref.WeakValueDictionary()


class Signature(NamedTuple):
    """Arguments without the values of their arrays. A jaxpr holds the mesh that it was made in."""

    structure: Any
    leaves: tuple[Any, ...]
    mesh: Any

    @classmethod
    def of(cls, arguments: tuple[Tree, ...]) -> tuple["Signature", list[Any]]:
        """The signature of these arguments, and their arrays."""

        def outline(leaf: Any) -> Any:
            if not isinstance(leaf, _ARRAYS):
                return leaf
            dtype = jax.dtypes.canonicalize_dtype(leaf.dtype, allow_extended_dtype=True)
            return jax.ShapeDtypeStruct(leaf.shape, dtype)

        leaves, structure = jax.tree.flatten(arguments)
        signature = cls(structure, tuple(map(outline, leaves)), jax.sharding.get_abstract_mesh())
        return signature, [leaf for leaf in leaves if isinstance(leaf, _ARRAYS)]


class Trace(NamedTuple):
    """A jaxpr with its own copy of any constants that could change, and its result's shapes."""

    jaxpr: Any
    consts: list[Any]
    result: Tree

    @classmethod
    def of(cls, function: Callable[..., Tree], signature: Signature) -> "Trace":
        def of_arrays(*arrays: Any) -> Tree:
            given = iter(arrays)
            leaves = [next(given) if isinstance(x, _ARRAYS) else x for x in signature.leaves]
            return function(*signature.structure.unflatten(leaves))

        shapes = [leaf for leaf in signature.leaves if isinstance(leaf, _ARRAYS)]
        closed, result = jax.make_jaxpr(of_arrays, return_shape=True)(*shapes)
        jaxpr, consts = versions.without_constants(closed)
        return cls(jaxpr, [x if isinstance(x, jax.Array) else np.array(x) for x in consts], result)


class Snapshot:
    """A function that runs the trace of `source` at such `arguments`, taken when it was made.

    Two snapshots are equal if they compute the same.
    """

    def __init__(self, source: Callable[..., Tree], *arguments: Tree):
        self.source = self.__wrapped__ = source
        self.signature = Signature.of(arguments)[0]
        self.program = Trace.of(source, self.signature)
        self.digest = Digest(self.program)
        self._traces, serial = {self.signature: self.program}, next(_SERIALS)
        # What the digest cannot see is the same only within one call, or for one Python object.
        unseen: Any = serial if self.digest.has_tracers else None
        if self.digest.is_partial and unseen is None:
            unseen = weakly(source)
        self.key = self.digest.value, jax.tree.structure(self.program.result), unseen
        _LIVING[serial] = self

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Snapshot) and self.key == other.key

    def __hash__(self) -> int:
        return hash(self.key)

    def __call__(self, *arguments: Tree) -> Tree:
        signature, arrays = Signature.of(arguments)
        if signature not in self._traces:
            self._traces[signature] = self._traced_again(signature)
        jaxpr, consts, result = self._traces[signature]
        outputs = versions.evaluate_jaxpr(jaxpr, consts, arrays)
        return jax.tree.unflatten(jax.tree.structure(result), outputs)

    def _traced_again(self, signature: Signature) -> Trace:
        """Trace it for arguments of other types, such as a key of the faster generator."""
        if signature.mesh == self.signature.mesh and (
            Digest(Trace.of(self.source, self.signature)).value != self.digest.value
        ):
            raise ValueError(
                f"{getattr(self.source, '__qualname__', 'A function')} computes something else "
                "each time that it is called. Draw random numbers from its key alone, and change "
                "nothing that it reads while a call runs."
            )
        return Trace.of(self.source, signature)


class Reference:
    """Stands for a snapshot in JAX's caches, and keeps neither it nor the user's function alive."""

    def __init__(self, snapshot: Snapshot):
        self.key, self._own = snapshot.key, weakref.ref(snapshot)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Reference) and self.key == other.key

    def __hash__(self) -> int:
        return hash(self.key)

    def __call__(self) -> Snapshot:
        """The snapshot; or if JAX has kept this from an earlier call, the newest equal one."""
        living = (reference() for reference in reversed(_LIVING.valuerefs()))
        return self._own() or next(x for x in living if x is not None and x.key == self.key)


def weakly(function: Callable[..., Any]) -> Any:
    """A weak reference to a function, or the function itself if it allows none."""
    return weakref.ref(function) if type(function).__weakrefoffset__ else function
