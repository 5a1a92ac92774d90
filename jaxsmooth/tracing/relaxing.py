"""A function of whole numbers, extended to the reals between them so that it has slopes.

An integer or a truth value that depends on a relaxed one is held as a real. Rounding does nothing,
and comparing, selecting and indexing interpolate. Only a guide is made of this, so where it has no
rule a value is rounded, and the guide is merely poorer.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsmooth.toolbox import trees
from jaxsmooth.toolbox.backend import jaxprs, versions
from jaxsmooth.toolbox.trees import Tree
from jaxsmooth.tracing import draws, flow
from jaxsmooth.tracing.flow import Flow, Visit
from jaxsmooth.tracing.rewriting import Handled, Interpreter


def _below(a: Array, b: Array) -> Array:
    return jnp.clip(b - a, 0, 1)


def _differs(a: Array, b: Array) -> Array:
    return jnp.minimum(jnp.abs(a - b), 1)


_FORMULAS: dict[str, Callable[..., Array]] = {
    "lt": _below,
    "gt": lambda a, b: _below(b, a),
    "le": lambda a, b: 1 - _below(b, a),
    "ge": lambda a, b: 1 - _below(a, b),
    "ne": _differs,
    "eq": lambda a, b: 1 - _differs(a, b),
    "select_n": lambda which, *options: _interpolated(which, options),
}
_LOGIC: dict[str, Callable[..., Array]] = {
    "not": lambda a: 1 - a,
    "and": lambda a, b: a * b,
    "or": lambda a, b: a + b - a * b,
    "xor": lambda a, b: a + b - 2 * a * b,
}
_ROUNDINGS = ("round", "floor", "ceil", "convert_element_type")
_AS_FOR_REALS = jaxprs.MOVES | {"add", "sub", "mul", "div", "neg", "abs", "max", "min", "clamp"}
_AS_FOR_REALS |= {"reduce_sum", "reduce_prod", "reduce_max", "reduce_min", "cumsum", "square"}
_AS_FOR_REALS |= {"integer_pow", "dot_general", "scatter-add", "scatter-sub"}
# Where the indices are among the inputs.
_INDICES = {"gather": slice(1, 2), "dynamic_slice": slice(1, None)}
_INDICES |= dict.fromkeys(("scatter", "scatter-add", "scatter-sub"), slice(1, 2))
_INDICES["dynamic_update_slice"] = slice(2, None)


class Relaxer(Interpreter):
    """Its handler's values stay real."""

    def cast(self, values: Array, dtype: Any) -> Array:
        return values.astype(dtype) if _is_real(dtype) else values

    def enters(self, visit: Visit, inputs: list[Any]) -> bool:
        name = visit.equation.primitive.name
        return name in flow.CONTROL and name != "while" and draws.varies(visit)

    def carried(self, visit: Visit, start: list[Any]) -> list[Any]:
        ends = visit.inner[0].outputs
        return [
            _real(value) if draws.varying(marks) or _is_real(_dtype(value)) else value
            for value, marks in zip(start, ends, strict=False)
        ]

    def branch(self, branches: Sequence[Flow], inputs: list, rows: Tree, carry: Tree) -> Handled:
        ran = [run() for run in self.runs(branches, inputs[1:], rows, carry)]

        def chosen(*options: Any) -> Any:
            if any(_is_real(_dtype(value)) for value in (inputs[0], *options)):
                return _interpolated(_real(inputs[0]), [_real(option) for option in options])
            return lax.select_n(inputs[0], *options)

        outputs, carry = jax.tree.map(chosen, *((own.outputs, own.carry) for own in ran))
        return Handled(outputs, carry, [note for own in ran for note in own.notes])

    def evaluate(self, visit: Visit, inputs: list[Any]) -> list[Any]:
        equation, name = visit.equation, visit.equation.primitive.name
        dtypes = [v.aval.dtype for v in equation.invars]
        soft = [
            _is_real(_dtype(x)) and not _is_real(d) for x, d in zip(inputs, dtypes, strict=True)
        ]
        if name in _ROUNDINGS and draws.varies(visit) and _is_real(_dtype(inputs[0])):
            wanted = equation.outvars[0].aval.dtype
            return [
                self.cast(jnp.clip(inputs[0], 0, 1) if wanted.kind == "b" else inputs[0], wanted)
            ]
        if not any(soft):
            return versions.evaluate(equation, inputs)
        if name in _FORMULAS or (name in _LOGIC and dtypes[0].kind == "b"):
            return [(_FORMULAS | _LOGIC)[name](*map(_real, inputs))]
        whole = [_rounded(x, d) if s else x for x, d, s in zip(inputs, dtypes, soft, strict=True)]
        if name not in _AS_FOR_REALS:
            return versions.evaluate(equation, whole)
        reals, place = [_real(x) for x in inputs], _INDICES.get(name, slice(0))
        reals[place] = whole[place]
        if name in ("gather", "dynamic_slice") and any(soft[1:]):
            return [_looked_up(equation, reals[0], [_real(x) for x in inputs[1:]], dtypes[1])]
        return versions.evaluate_on_reals(equation, reals)


def _looked_up(equation: Any, table: Array, indices: list[Array], dtype: Any) -> Array:
    """Linear along each axis of the index."""
    gathers = equation.primitive.name == "gather"
    index = indices[0] if gathers else jnp.stack(indices)
    low = jnp.floor(index)

    def at(index: Array) -> Array:
        whole = index.astype(dtype)
        return versions.evaluate_on_reals(equation, [table, *([whole] if gathers else whole)])[0]

    base = total = at(low)
    for axis in range(index.shape[-1]):
        share = (index - low)[..., axis]
        if gathers:
            own = equation.params["dimension_numbers"].offset_dims
            share = lax.broadcast_in_dim(
                share, base.shape, [a for a in range(base.ndim) if a not in own]
            )
        step = at(low.at[..., axis].add(1)) - base
        total = total + share * jnp.where(jnp.isfinite(step), step, 0)
    return total


def _interpolated(which: Array, options: Sequence[Array]) -> Array:
    """An option with no share may be NaN."""
    shares = [1 - _differs(which, jnp.asarray(float(index))) for index in range(len(options))]
    pairs = zip(shares, options, strict=True)
    return functools.reduce(jnp.add, (jnp.where(s > 0, s * option, 0) for s, option in pairs))


def _dtype(value: Any) -> Any:
    return value.dtype if hasattr(value, "dtype") else jnp.result_type(value)


def _is_real(dtype: Any) -> bool:
    return jnp.issubdtype(dtype, jnp.floating)


def _real(value: Any) -> Array:
    return jnp.asarray(value, _dtype(value) if _is_real(_dtype(value)) else trees.real_dtype())


def _rounded(value: Array, dtype: Any) -> Array:
    return jnp.round(value).astype(dtype)
