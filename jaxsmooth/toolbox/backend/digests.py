"""A digest of all that a traced function computes, by which to know it when it is traced again."""

import functools
import hashlib
from typing import Any

import jax
import jax.core
import numpy as np
from jax.extend.core import Literal

from jaxsmooth.toolbox.backend import jaxprs, versions
from jaxsmooth.toolbox.backend.keys import is_key, to_words

# These parameters of an equation say where it runs, and not what it gives.
_PLACEMENTS = ("sharding", "layout", "mesh")
# A callback is known by its code and by what it closes over, to this depth of nested functions.
_DEEPEST_CLOSURE = 4


class Digest:
    """Of a closed jaxpr: its operations, their settings, and the value of every constant.

    Attributes:
        has_tracers: it closes over traced values, which are not known yet.
        is_partial: it holds Python objects that cannot be read whole, such as a callback.
    """

    def __init__(self, closed: Any):
        self.has_tracers = self.is_partial = False
        self._hash = hashlib.sha256()
        self._add_jaxpr(closed, with_derivatives=True)
        self.value = self._hash.digest()

    def _add(self, *parts: Any) -> None:
        self._hash.update(repr(parts).encode())

    def _add_array(self, value: Any) -> None:
        if (array := known_value(value)) is None:
            self.has_tracers = True
        else:
            self._add(array.shape, array.dtype.name)
            self._hash.update(array.tobytes())

    def _add_jaxpr(self, closed: Any, with_derivatives: bool) -> None:
        jaxpr, numbers = jaxprs.opened(closed), {}  # type: ignore[var-annotated]

        def add_variables(variables: Any) -> None:
            self._add(len(variables))
            for variable in variables:
                if isinstance(variable, Literal):
                    self._add_array(variable.val)
                elif variable in numbers:
                    self._add(numbers[variable])
                else:
                    numbers[variable] = len(numbers)
                    self._add(*(getattr(variable.aval, name, None) for name in ("shape", "dtype")))

        for constant in getattr(closed, "consts", ()):
            self._add_array(constant)
        add_variables([*jaxpr.constvars, *jaxpr.invars])
        for equation in jaxpr.eqns:
            self._add(equation.primitive.name)
            add_variables([*equation.invars, *equation.outvars])
            self._add_settings(equation, with_derivatives)
        add_variables(jaxpr.outvars)

    def _add_settings(self, equation: Any, with_derivatives: bool) -> None:
        if jaxprs.has_own_derivative(equation) or jaxprs.has_own_reverse_derivative(equation):
            self._add_jaxpr(jaxprs.called(equation), with_derivatives)
            # A rule usually calls its own function, so the rules within it are not followed.
            if with_derivatives and not jaxprs.calls_a_library(equation):
                self._add_derivative(equation)
            return
        has_body = bool(jaxprs.inner(equation))
        for name, value in sorted(equation.params.items()):
            is_beside_body = has_body and callable(value) and not jaxprs.is_jaxpr(value)
            if not is_beside_body and not any(word in name for word in _PLACEMENTS):
                self._add(name)
                self._add_setting(value, with_derivatives)

    def _add_setting(self, value: Any, with_derivatives: bool) -> None:
        if jaxprs.is_jaxpr(value):
            self._add_jaxpr(value, with_derivatives)
        elif hasattr(value, "random_bits"):  # A generator.
            self._add(value.name)
        elif isinstance(value, tuple | list):
            self._add(len(value))
            for item in value:
                self._add_setting(item, with_derivatives)
        elif isinstance(value, np.ndarray | jax.Array):
            self._add_array(value)
        elif " at 0x" in repr(value) or (callable(value) and not isinstance(value, type)):
            self.is_partial = True
            self._add_object(getattr(value, "callback_func", value), _DEEPEST_CLOSURE)
        else:
            self._add(value)

    def _add_object(self, value: Any, depth: int) -> None:
        parts: tuple[Any, ...] = ()
        if isinstance(value, np.ndarray | np.generic | jax.Array):
            self._add_array(value)
        elif isinstance(value, int | float | str):
            self._add(value)
        elif isinstance(value, functools.partial):
            parts = value.func, *value.args, *value.keywords.values()
        elif hasattr(value, "__code__"):
            self._add(hash(value.__code__))
            cells = (cell.cell_contents for cell in value.__closure__ or ())
            parts = *(value.__defaults__ or ()), *cells
        else:
            self._add(type(value).__name__, getattr(value, "__name__", None))
        for part in parts if depth else ():
            self._add_object(part, depth - 1)

    def _add_derivative(self, equation: Any) -> None:
        """JAX keeps a user's rule as Python, and traces it only when it is needed."""

        def derivative(*inputs: Any) -> Any:
            reals = {i: x for i, x in enumerate(inputs) if x.dtype.kind == "f"}

            def outputs(reals: dict[int, Any]) -> list[Any]:
                given = [reals.get(i, x) for i, x in enumerate(inputs)]
                return [x for x in versions.evaluate(equation, given) if x.dtype.kind == "f"]

            if jaxprs.has_own_derivative(equation):
                return jax.jvp(outputs, (reals,), (reals,))
            found, pull_back = jax.vjp(outputs, reals)
            return pull_back(found)

        shapes = (jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in equation.invars)
        try:
            traced = jax.make_jaxpr(derivative)(*shapes)
        except Exception:  # A rule may refuse some inputs. It fails again wherever it is needed.
            self.is_partial = True
        else:
            self._add_jaxpr(traced, with_derivatives=False)


def known_value(value: Any) -> np.ndarray | None:
    """A constant of a jaxpr on the host, with a key as its words; `None` if it is traced."""
    if isinstance(value, jax.core.Tracer):
        return None
    if is_key(value):
        with jax.core.eval_context():
            value = to_words(value)
    return np.asarray(value)
