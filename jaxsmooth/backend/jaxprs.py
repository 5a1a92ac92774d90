"""What can be read from a traced function without running it."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import jax.numpy as jnp
from jax.extend.core import Literal

# A loop of unknown length, such as a rejection sampler's, runs until the slowest particle is done.
_WHILE_ROUNDS = 32
# In units of one addition.
_COSTS = dict.fromkeys(("exp", "log", "log1p", "expm1", "tanh", "logistic", "sin", "cos"), 20)
_COSTS |= dict.fromkeys(("pow", "atan2", "erf", "erf_inv", "lgamma", "digamma"), 60)
_COSTS |= dict.fromkeys(("random_bits", "random_split", "random_fold_in"), 80)
_COSTS |= {"random_gamma": 3000, "div": 4, "sqrt": 4}
_FREE = ("broadcast_in_dim", "reshape", "squeeze", "convert_element_type", "slice", "transpose")
_JUMPS = ("lt", "le", "gt", "ge", "floor", "ceil", "round", "sign", "rem", "argmax", "argmin")
_KINKS = ("abs", "max", "min", "clamp", "reduce_max", "reduce_min", "sort")


def opened(jaxpr: Any) -> Any:
    """The equations and variables of a jaxpr, whether or not it is closed."""
    return getattr(jaxpr, "jaxpr", jaxpr)


def inner(equation: Any) -> list[Any]:
    """The jaxprs that an equation calls."""
    values = [v if isinstance(v, tuple) else (v,) for v in equation.params.values()]
    return [opened(v) for group in values for v in group if hasattr(opened(v), "eqns")]


def is_normal(equation: Any) -> bool:
    """Whether this is the jitted function by which `jax.random.normal` draws."""
    return equation.params.get("name") == "_normal_real" and len(equation.invars) == 1


def equations(jaxpr: Any) -> Iterator[Any]:
    """Every equation, those inside others included."""
    for equation in opened(jaxpr).eqns:
        yield equation
        for called in inner(equation):
            yield from equations(called)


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
        elif name not in _FREE and sizes:
            total += _COSTS.get(name, 1) * (sizes[0] if name.startswith("reduce") else sizes[-1])
    return total


def dependents(jaxpr: Any, marked: Sequence[bool]) -> Iterator[tuple[Any, list[bool]]]:
    """Each equation that depends on the marked inputs, and which of its own inputs do.

    A function with a derivative of its own, such as `softplus`, is not looked into.
    """
    jaxpr = opened(jaxpr)
    reached = {var for var, mark in zip(jaxpr.invars, marked, strict=True) if mark}
    for equation in jaxpr.eqns:
        marks = [not isinstance(v, Literal) and v in reached for v in equation.invars]
        if not any(marks):
            continue
        yield equation, marks
        reached.update(equation.outvars)
        name = equation.primitive.name
        for called in [] if name.startswith("custom_") or is_normal(equation) else inner(equation):
            own = marks[name == "cond" :]
            if name in ("scan", "while") or len(own) != len(called.invars):
                # What a loop carries may come to depend on anything.
                own = [jnp.issubdtype(v.aval.dtype, jnp.floating) for v in called.invars]
            yield from dependents(called, own)


def may_jump(jaxpr: Any, marked: Sequence[bool]) -> bool:
    """Whether the outputs may change with the marked inputs in a way that no derivative shows."""

    def jumps(equation: Any) -> bool:
        name, given = equation.primitive.name, equation.invars[0].aval.dtype
        if name == "while" or not jnp.issubdtype(given, jnp.floating):
            return name == "while"
        if name == "convert_element_type":
            return not jnp.issubdtype(equation.params["new_dtype"], jnp.floating)
        # Equality has probability zero, so tests of it guard against NaN and change nothing else.
        return name in _JUMPS

    return any(jumps(equation) for equation, _ in dependents(jaxpr, marked))


def may_kink(jaxpr: Any, marked: Sequence[bool]) -> bool:
    """Whether the first derivative in the marked inputs may jump."""
    return any(
        equation.primitive.name in _KINKS or equation.params.get("name") == "relu"
        for equation, _ in dependents(jaxpr, marked)
    )


def tests_equality(jaxpr: Any, marked: Sequence[bool]) -> bool:
    """Whether two different real values that depend on the marked inputs are compared for it."""
    return any(
        equation.primitive.name in ("eq", "ne")
        and all(marks)
        and equation.invars[0] is not equation.invars[1]
        and jnp.issubdtype(equation.invars[0].aval.dtype, jnp.floating)
        for equation, marks in dependents(jaxpr, marked)
    )
