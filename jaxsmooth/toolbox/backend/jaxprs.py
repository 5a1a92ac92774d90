"""What can be read from a traced function without running it."""

import enum
import itertools
import math
import os
import pathlib
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
from jax.extend.core import Literal

# A loop of unknown length, such as a rejection sampler's, runs until the slowest particle is done.
_WHILE_ROUNDS = 32
# In units of one addition.
_COSTS = dict.fromkeys(("exp", "log", "log1p", "expm1", "tanh", "logistic", "sin", "cos"), 20)
_COSTS |= dict.fromkeys(("pow", "atan2", "erf", "erf_inv", "lgamma", "digamma"), 60)
_COSTS |= dict.fromkeys(("random_bits", "random_split", "random_fold_in"), 80)
_COSTS |= {"random_gamma": 3000, "div": 4, "sqrt": 4}
_LIBRARIES = re.compile(r"[/\\](jax[/\\]_src|numpyro|distrax|tensorflow_probability)[/\\]")
_DISTRIBUTIONS = re.compile(
    r"[/\\](jax[/\\]_src[/\\](scipy|random|nn)|numpyro|distrax|tensorflow_probability)[/\\.]"
)
_PACKAGE = str(pathlib.Path(__file__).parents[2]) + os.sep

#: Operations that take indices.
INDEXING = {"gather", "scatter", "scatter-add", "dynamic_slice", "dynamic_update_slice"}
#: Operations that cost nothing.
RESHAPINGS = {
    "broadcast_in_dim",
    "reshape",
    "squeeze",
    "convert_element_type",
    "slice",
    "transpose",
}
#: Operations that only move, copy or pick out entries.
MOVES = {*RESHAPINGS, "concatenate", "stack", "unstack", "split", "pad", "rev", "tile", "select_n"}
MOVES |= {"gather", "scatter", "dynamic_slice", "dynamic_update_slice", "expand_dims", "copy"}
MOVES |= {"name", "device_put", "sharding_constraint", "reshard", "optimization_barrier"}
MOVES -= {"convert_element_type"}


def opened(jaxpr: Any) -> Any:
    """The equations and variables of a jaxpr, whether or not it is closed."""
    return getattr(jaxpr, "jaxpr", jaxpr)


def is_jaxpr(value: Any) -> bool:
    return hasattr(opened(value), "eqns")


def closed_inner(equation: Any) -> list[Any]:
    """The jaxprs that an equation calls, with any constants of their own."""
    values = [v if isinstance(v, tuple) else (v,) for v in equation.params.values()]
    return [v for group in values for v in group if is_jaxpr(v)]


def inner(equation: Any) -> list[Any]:
    """The equations and variables of each jaxpr that an equation calls."""
    return [opened(jaxpr) for jaxpr in closed_inner(equation)]


def called(equation: Any) -> Any:
    """The one function that a call, or a function with a derivative of its own, stands for."""
    params = equation.params
    if "_prim" in params:
        return params["_prim"].traced.jaxpr
    return params["jaxpr"] if "jaxpr" in params else params["call_jaxpr"]


def has_own_derivative(equation: Any) -> bool:
    """Whether this is a `custom_jvp` function, in the old form or under `jax_custom_jvp3`."""
    new_form = type(equation.params.get("_prim")).__name__ == "CustomJVPTraced"
    return new_form or equation.primitive.name == "custom_jvp_call"


def has_own_reverse_derivative(equation: Any) -> bool:
    """Whether this is a `custom_vjp` function, in either form."""
    new_form = type(equation.params.get("_prim")).__name__ == "CustomVJPTraced"
    return new_form or equation.primitive.name == "custom_vjp_call"


def label(equation: Any) -> str:
    """The name by which a user would know this operation."""
    if has_own_derivative(equation):
        return _source(equation).partition(" at ")[0] or "a custom_jvp function"
    return str(equation.params.get("name", equation.primitive.name))


def calls_a_library(equation: Any) -> bool:
    """Whether the function called is one of JAX or of a library of distributions."""
    return is_of_a_library(called(equation))


def is_of_a_library(jaxpr: Any) -> bool:
    """Whether the function that was traced to this jaxpr belongs to such a library."""
    return bool(_LIBRARIES.search(opened(jaxpr).debug_info.func_src_info or ""))


class Author(enum.Enum):
    """Whose code made an equation. JAX's arithmetic counts as its caller's."""

    USER = enum.auto()
    PACKAGE = enum.auto()
    LIBRARY = enum.auto()


def author(equation: Any) -> Author:
    for frame in getattr(equation.source_info.traceback, "frames", []):
        if frame.file_name.startswith(_PACKAGE):
            return Author.PACKAGE
        if _DISTRIBUTIONS.search(frame.file_name):
            return Author.LIBRARY
        if not _LIBRARIES.search(frame.file_name):
            break
    return Author.USER


def written_in_a_library(equation: Any) -> bool:
    """Whether such a library made the call of the function that has this primitive's name."""
    frames = getattr(equation.source_info.traceback, "frames", [])
    return any(
        frame.function_name == equation.primitive.name and _LIBRARIES.search(caller.file_name)
        for frame, caller in itertools.pairwise(frames)
    )


def users_line(equation: Any) -> str:
    """Such as ` at model.py:12`: the innermost call that no library made, if that is known."""
    for frame in getattr(equation.source_info.traceback, "frames", []):
        if frame.file_name.startswith(_PACKAGE):
            break
        if not (_LIBRARIES.search(frame.file_name) or "site-packages" in frame.file_name):
            return f" at {pathlib.Path(frame.file_name).name}:{frame.line_num}"
    return ""


def _source(equation: Any) -> str:
    return opened(called(equation)).debug_info.func_src_info or ""


def is_log_gamma(equation: Any) -> bool:
    """Whether this calls a function that draws the log of a gamma."""
    return any(e.params.get("log_space") for j in inner(equation) for e in opened(j).eqns)


def equations(jaxpr: Any) -> Iterator[Any]:
    """Every equation, those inside others included."""
    for equation in opened(jaxpr).eqns:
        yield equation
        for function in inner(equation):
            yield from equations(function)


def primitives(jaxpr: Any) -> set[str]:
    """The names of all primitives used."""
    return {equation.primitive.name for equation in equations(jaxpr)}


def arithmetic(jaxpr: Any) -> float:
    """About how many additions the function is worth, on any platform, counting each loop round."""
    total = 0.0
    for equation in opened(jaxpr).eqns:
        name, parts = equation.primitive.name, [arithmetic(j) for j in inner(equation)]
        sizes = [math.prod(v.aval.shape) for v in (*equation.invars, *equation.outvars)]
        if parts and name in ("scan", "while"):
            total += sum(parts) * equation.params.get("length", _WHILE_ROUNDS)
        elif parts:
            total += max(parts)
        elif name == "dot_general":
            (summed, _), _ = equation.params["dimension_numbers"]
            total += sizes[-1] * math.prod(equation.invars[0].aval.shape[i] for i in summed)
        elif name not in RESHAPINGS and sizes:
            total += _COSTS.get(name, 1) * (sizes[0] if name.startswith("reduce") else sizes[-1])
    return total


def peak_bytes(jaxpr: Any) -> int:
    """About the most memory that the function holds at once, if no operations are fused."""

    def size(variables: Any) -> int:
        return sum(
            v.aval.size * v.aval.dtype.itemsize for v in variables if hasattr(v.aval, "size")
        )

    needed, peak = {v for v in opened(jaxpr).outvars if not isinstance(v, Literal)}, 0
    held, given = size(needed), {*opened(jaxpr).invars, *opened(jaxpr).constvars}
    for equation in reversed(opened(jaxpr).eqns):
        inputs = {v for v in equation.invars if not isinstance(v, Literal)} - needed - given
        held += size(inputs)
        peak = max(peak, held + max(map(peak_bytes, inner(equation)), default=0))
        held -= size(needed.intersection(equation.outvars))
        needed |= inputs
    return peak


def are_read(closed: Any) -> np.ndarray:
    """For each input of a jaxpr. One that is handed on to a jitted function counts as read."""
    inner = closed.jaxpr
    used = {id(v) for v in itertools.chain(inner.outvars, *(e.invars for e in inner.eqns))}
    return np.array([id(variable) in used for variable in inner.invars])
