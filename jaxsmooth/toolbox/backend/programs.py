"""Compiled programs that last only as long as the model that they were compiled for.

JAX keeps a program until the jitted function dies, and with it all that was static in its
arguments. So each model gets jitted functions of its own, and what is static holds it weakly.
"""

import functools
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

_JITTED: dict["Weakly | None", dict["Jitted", Any]] = {}


class Weakly(NamedTuple):
    """A named tuple of functions, or of more such tuples, that does not keep them alive."""

    kind: Any
    parts: tuple[Any, ...]

    @classmethod
    def of(cls, record: Any) -> "Weakly":
        def weak(part: Any) -> Any:
            if isinstance(part, tuple) and hasattr(part, "_fields"):
                return cls.of(part)
            # A bound method, like anything that equals its copies, may be made anew for each call.
            unique = callable(part) and type(part).__hash__ is object.__hash__
            return weakref.ref(part) if unique and type(part).__weakrefoffset__ else part

        return cls(type(record), tuple(map(weak, record)))

    def __call__(self) -> Any:
        """The tuple itself, which someone else must have kept."""
        parts = (x() if isinstance(x, weakref.ref | Weakly) else x for x in self.parts)
        return self.kind(*parts)

    def references(self) -> list[weakref.ref]:
        """Its own, and those of any part that `wraps` another such tuple."""
        inner = (x if isinstance(x, Weakly) else getattr(x, "wraps", None) for x in self.parts)
        own = [part for part in self.parts if isinstance(part, weakref.ref)]
        return own + [ref for x in inner if isinstance(x, Weakly) for ref in x.references()]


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
        owner = next(filter(None, (getattr(x, "weak_model", None) for x in arguments)), None)
        if (own := _JITTED.get(owner)) is None:
            own = _JITTED.setdefault(owner, {})
            for reference in owner.references() if owner else ():
                weakref.finalize(reference(), _JITTED.pop, owner, None).atexit = False
        if self not in own:
            # JAX's caches go by the function, so this must be a new one.
            @functools.wraps(self.function)
            def copy(*arguments: Any, **named: Any) -> Any:
                return self.function(*arguments, **named)

            own.setdefault(self, jax.jit(copy, **self.options))
        return own[self]
