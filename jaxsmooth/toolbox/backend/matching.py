"""Finding the equations of one traced function among those of another."""

import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from jaxsmooth.toolbox.backend import jaxprs


class Template:
    """A function of a key and some arrays, with one output.

    Its shapes do not matter, but for the last axis of each array that `has_options`.
    """

    def __init__(self, jaxpr: Any, has_options: list[bool]):
        self.jaxpr = jaxprs.opened(jaxpr)
        self.with_options = set(itertools.compress(self.jaxpr.invars[1:], has_options))
        self.makers = makers_of(self.jaxpr.eqns)
        self.keyed = {self.jaxpr.invars[0]}
        for equation in self.jaxpr.eqns:
            if any(not isinstance(v, Literal) and v in self.keyed for v in equation.invars):
                self.keyed.update(equation.outvars)
        self.output = _source(self.jaxpr.outvars[0], self.makers, keyed=True)


def makers_of(equations: Any) -> dict[Any, Any]:
    return {variable: equation for equation in equations for variable in equation.outvars}


class Match:
    """An attempt to find a template's output in a variable.

    Attributes:
        bound: what stands for each of the template's variables.
        drawing: the equations found that depend on the key.
    """

    def __init__(self, template: Template, makers: dict[Any, Any]):
        self.template, self.makers = template, makers
        self.bound: dict[Any, Any] = {}
        self.drawing: list[Any] = []

    def inputs(self) -> list[Any]:
        return [self.bound[variable] for variable in self.template.jaxpr.invars]

    def unifies(self, wanted: Any, found: Any) -> bool:
        keyed = not isinstance(wanted, Literal) and wanted in self.template.keyed
        wanted = _source(wanted, self.template.makers, keyed)
        if isinstance(wanted, Literal):
            return _same(wanted, _source(found, self.makers, keyed))
        found = _source(found, self.makers, keyed, wanted in self.template.with_options)
        if wanted in self.bound:
            return _same(self.bound[wanted], found)
        self.bound[wanted] = found
        if wanted not in self.template.makers:
            table = wanted in self.template.jaxpr.constvars and _size(wanted) == _size(found)
            return table or wanted in self.template.jaxpr.invars
        if isinstance(found, Literal) or found not in self.makers:
            return False
        model, own = self.template.makers[wanted], self.makers[found]
        if _outline(model, wanted) != _outline(own, found):
            return False
        self.drawing += [own] * keyed
        pairs = list(zip(model.invars, own.invars, strict=True))
        # A draw that is broadcast would be shared among entries, and they would not be independent.
        shared = any(
            _size(a) == _size(wanted) > 1 and _size(b) != _size(found)
            for a, b in pairs
            if not isinstance(a, Literal) and a in self.template.keyed
        )
        return not shared and all(self.unifies(a, b) for a, b in pairs)


def _outline(equation: Any, output: Any) -> tuple[Any, ...]:
    params, rank = equation.params, len(equation.invars[0].aval.shape) if equation.invars else 0
    inside = [jaxprs.opened(j).debug_info.func_name for j in jaxprs.inner(equation)]
    is_key = jax.dtypes.issubdtype(output.aval.dtype, jax.dtypes.prng_key)
    return (
        equation.primitive.name,
        inside,
        len(equation.invars),
        equation.outvars.index(output),
        [axis - rank for axis in params.get("axes", ())],
        is_key and params.get("start_indices"),
        jaxprs.is_log_gamma(equation),
    )


def _source(variable: Any, makers: dict[Any, Any], keyed: bool, has_options: bool = False) -> Any:
    """The variable before any broadcasts and casts that change nothing."""
    while not isinstance(variable, Literal) and (maker := makers.get(variable)) is not None:
        name, rank = maker.primitive.name, len(variable.aval.shape)
        if name == "broadcast_in_dim":
            axes = tuple(maker.params["broadcast_dimensions"])
            harmless = axes == tuple(range(rank - len(axes), rank))
            harmless &= not keyed or _size(maker.invars[0]) == _size(variable)
            before = maker.invars[0].aval.shape
            harmless &= not has_options or before[-1:] == variable.aval.shape[-1:]
        else:
            harmless = name == "convert_element_type" and _widens(maker.invars[0], variable)
            harmless |= name == "reshape" and keyed and _size(variable) == 1
        if not harmless:
            break
        variable = maker.invars[0]
    return variable


def _widens(before: Any, after: Any) -> bool:
    old, new = before.aval.dtype, after.aval.dtype
    return old == new or (jnp.issubdtype(new, jnp.floating) and new.itemsize >= old.itemsize)


def _same(first: Any, second: Any) -> bool:
    if isinstance(first, Literal) and isinstance(second, Literal):
        return bool(np.allclose(first.val, second.val, rtol=1e-6, atol=0, equal_nan=True))
    return first is second


def _size(variable: Any) -> int:
    return math.prod(variable.aval.shape)
