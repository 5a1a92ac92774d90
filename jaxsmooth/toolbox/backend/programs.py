"""Compiled programs, kept for each model by what it computes, and freed when it is discarded.

JAX keeps a program until the jitted function dies, and with it all that was static in its
arguments. So each model gets jitted functions of its own, and what is static holds it weakly.
"""

import dataclasses
import functools
import threading
import weakref
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import jax

from jaxsmooth.toolbox.backend import versions
from jaxsmooth.toolbox.backend.snapshots import Reference, Signature, Snapshot, weakly

#: A notebook discards a model just before it builds an equal one. So the programs of this many
#: discarded models are kept, the latest first.
SPARE_MODELS = 4
_Reading = TypeVar("_Reading")


class Weakly(NamedTuple):
    """A named tuple of snapshots, or of more such tuples, that does not keep them alive."""

    kind: Any
    parts: tuple[Any, ...]

    @classmethod
    def of(cls, record: Any) -> "Weakly":
        def weak(part: Any) -> Any:
            if isinstance(part, tuple) and hasattr(part, "_fields"):
                return cls.of(part)
            return Reference(part) if isinstance(part, Snapshot) else part

        return cls(type(record), tuple(map(weak, record)))

    def __call__(self) -> Any:
        """The tuple itself, whose snapshots someone else must have kept."""
        parts = (x() if isinstance(x, Reference | Weakly) else x for x in self.parts)
        return self.kind(*parts)

    def references(self) -> Iterator[Reference]:
        """Its own, and those of any part that `wraps` another such tuple."""
        for part in self.parts:
            if isinstance(part, Reference):
                yield part
            elif isinstance(inner := getattr(part, "wraps", part), Weakly):
                yield from inner.references()


@dataclasses.dataclass
class _Shelf:
    """The jitted functions of one model, and what has been read from its trace.

    Its `users` are the Python functions that last computed it, with the types of their arguments.
    It is in use while any such set of functions lives.
    """

    jitted: dict["Jitted", Any] = dataclasses.field(default_factory=dict)
    readings: dict[Any, Any] = dataclasses.field(default_factory=dict)
    users: set[tuple[tuple[Any, ...], tuple[Any, ...]]] = dataclasses.field(default_factory=set)
    may_be_spare: bool = True


# In the order of their last use. Programs that belong to no model are never freed.
_SHELVES: dict[frozenset[Reference], _Shelf] = {}
_OF_NO_MODEL = _Shelf()
_LOCK = threading.RLock()


def keep(model: Weakly) -> None:
    """Keep this model's programs while its Python functions live and compute the same."""
    owner, snapshots = frozenset(model.references()), [x() for x in model.references()]
    # A model that closes over a traced value ends with its call.
    is_traced = any(snapshot.digest.has_tracers for snapshot in snapshots)
    holders = snapshots if is_traced else [snapshot.source for snapshot in snapshots]
    types = tuple(snapshot.signature.leaves for snapshot in snapshots)
    user = tuple(map(weakly, holders)), types
    with _LOCK:
        is_new = not any(user in shelf.users for shelf in list(_SHELVES.values()))
        for shelf in list(_SHELVES.values()):
            shelf.users.discard(user)
        shelf = _SHELVES[owner] = _SHELVES.pop(owner, _Shelf(may_be_spare=not is_traced))
        shelf.users.add(user)
        for reference in user[0] if is_new else ():
            if isinstance(reference, weakref.ref):
                weakref.finalize(reference(), _free, user).atexit = False
        _free(None)


def _free(dead_user: Any) -> None:
    """Drop the shelves that nothing uses, but for the latest few."""
    with _LOCK:
        spare = 0
        for owner, shelf in reversed(list(_SHELVES.items())):
            shelf.users.discard(dead_user)
            if not shelf.users:
                spare += shelf.may_be_spare
                if spare > SPARE_MODELS or not shelf.may_be_spare:
                    _SHELVES.pop(owner, None)


def _shelf_of(arguments: tuple[Any, ...]) -> _Shelf:
    model = next(filter(None, (getattr(x, "weak_model", None) for x in arguments)), None)
    if not (owner := frozenset(model.references() if model else ())):
        return _OF_NO_MODEL
    return _SHELVES.get(owner) or _SHELVES.setdefault(owner, _Shelf())


def read_once(read: Callable[[Any], _Reading]) -> Callable[[Any], _Reading]:
    """Keep what a function reads from the trace of a problem, for as long as its programs.

    The reading may depend on the problem's model and shapes, but on none of its values.
    """

    @functools.wraps(read)
    def wrapped(problem: Any) -> _Reading:
        if (shelf := _shelf_of((problem,))) is _OF_NO_MODEL:
            return read(problem)
        key = read, Signature.of((problem,))[0], versions.settings_of_tracing()
        if key not in shelf.readings:
            shelf.readings[key] = read(problem)
        return shelf.readings[key]

    return wrapped


class Jitted:
    """As `jax.jit`, for a function of which one argument may have a `weak_model`."""

    def __init__(self, function: Callable[..., Any], **options: Any):
        self.function, self.options = function, options

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        return self._for(arguments)(*arguments, **named)

    def trace(self, *arguments: Any) -> Any:
        return self._for(arguments).trace(*arguments)

    def lower(self, *arguments: Any) -> Any:
        return self._for(arguments).lower(*arguments)

    def eval_shape(self, *arguments: Any) -> Any:
        return self._for(arguments).eval_shape(*arguments)

    def _for(self, arguments: tuple[Any, ...]) -> Any:
        own = _shelf_of(arguments).jitted
        if self not in own:
            # JAX's caches go by the function, so this must be a new one.
            @functools.wraps(self.function)
            def copy(*arguments: Any, **named: Any) -> Any:
                return self.function(*arguments, **named)

            # Only the outermost program may have options for the compiler.
            outermost: Any = {"compiler_options": versions.usual_compiler_options()} | self.options
            own.setdefault(self, (jax.jit(copy, **self.options), jax.jit(copy, **outermost)))
        inner, outer = own[self]
        return inner if versions.is_tracing() else outer
