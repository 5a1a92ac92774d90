"""A traced sampler as a function of its normal draws.

`jax.random.normal` calls a jitted function of a known name. This interpreter runs a jaxpr with a
given vector in the place of those calls. Whatever it does not know is refused.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Literal

from jaxsmooth.backend import jaxprs, versions
from jaxsmooth.backend.keys import to_words
from jaxsmooth.helpers.trees import real_dtype

_CALLS = ("jit", "pjit", "closed_call", "checkpoint", "remat2")
_KEY_HANDLING = tuple(
    f"random_{n}" for n in ("split", "fold_in", "wrap", "unwrap", "seed", "clone")
)


class UnknownDrawError(Exception):
    """The sampler is not a function of normal draws alone. The text completes "a sampler ..."."""


class Drawn(NamedTuple):
    """The normals drawn, and the words of each key used; zeros for a skipped branch."""

    normals: Array
    keys: Array


def count(jaxpr: Any) -> tuple[int, int]:
    """How many normals a sampler draws, and from how many keys."""
    sizes = [_count(equation) for equation in jaxprs.opened(jaxpr).eqns]
    return sum(size[0] for size in sizes), sum(size[1] for size in sizes)


def feed(jaxpr: Any, normals: Array, inputs: Sequence[Any]) -> list[Any]:
    """The sampler's outputs, had it drawn these normals."""
    return _run(jaxpr, normals, inputs)[0]


def record(jaxpr: Any, inputs: Sequence[Any]) -> Drawn:
    """What the sampler draws when left alone."""
    return _run(jaxpr, None, inputs)[1]


def _count(equation: Any) -> tuple[int, int]:
    name = equation.primitive.name
    if jaxprs.is_normal(equation):
        return math.prod(equation.outvars[0].aval.shape), math.prod(equation.invars[0].aval.shape)
    if name.startswith(("random_", "rng_", "threefry")) and name not in _KEY_HANDLING:
        raise UnknownDrawError("makes draws that are not normal")
    sizes = [count(called) for called in jaxprs.inner(equation)]
    normals, keys = sum(size[0] for size in sizes), sum(size[1] for size in sizes)
    if keys and name not in (*_CALLS, "scan", "cond"):
        raise UnknownDrawError(f"draws inside {name}, which cannot be rewritten")
    rounds = equation.params["length"] if name == "scan" else 1
    return rounds * normals, rounds * keys


def _run(jaxpr: Any, normals: Array | None, inputs: Sequence[Any]) -> tuple[list[Any], Drawn]:
    opened, drawn, used = jaxprs.opened(jaxpr), [_nothing(0, 0)], 0
    values = dict(zip(opened.constvars, getattr(jaxpr, "consts", ()), strict=True))
    values |= zip(opened.invars, inputs, strict=True)

    def read(variables: Sequence[Any]) -> list[Any]:
        return [v.val if isinstance(v, Literal) else values[v] for v in variables]

    for equation in opened.eqns:
        size, keys = _count(equation)
        if keys:
            own = None if normals is None else normals[used : used + size]
            outputs, found = _run_drawing(equation, own, read(equation.invars))
            drawn.append(found)
            used += size
        else:
            outputs = versions.evaluate(equation, read(equation.invars))
        values |= zip(equation.outvars, outputs, strict=True)
    return read(opened.outvars), _joined(drawn)


def _run_drawing(
    equation: Any, normals: Array | None, inputs: list[Any]
) -> tuple[list[Any], Drawn]:
    name, params = equation.primitive.name, equation.params
    if jaxprs.is_normal(equation):
        if normals is None:
            words, (drawn,) = to_words(inputs[0]), versions.evaluate(equation, inputs)
            return [drawn], Drawn(drawn.ravel().astype(real_dtype()), words.reshape(-1, 2))
        like = equation.outvars[0].aval
        return [normals.reshape(like.shape).astype(like.dtype)], _nothing(*_count(equation))
    if name == "scan":
        return _run_scan(params, normals, inputs)
    if name == "cond":
        return _run_branches(params["branches"], normals, inputs)
    return _run(params.get("jaxpr") or params["call_jaxpr"], normals, inputs)


def _run_scan(
    params: dict[str, Any], normals: Array | None, inputs: list[Any]
) -> tuple[list[Any], Drawn]:
    (fixed, carried), length = versions.scan_layout(params), params["length"]

    def body(carry: list[Any], given: Any) -> Any:
        outputs, drawn = _run(params["jaxpr"], given[0], [*inputs[:fixed], *carry, *given[1]])
        return outputs[:carried], (outputs[carried:], drawn)

    rows = None if normals is None else normals.reshape(length, -1), inputs[fixed + carried :]
    start = inputs[fixed : fixed + carried]
    last, (stacked, drawn) = lax.scan(body, start, rows, length, params["reverse"])
    return [*last, *stacked], Drawn(drawn.normals.ravel(), drawn.keys.reshape(-1, 2))


def _run_branches(
    branches: Sequence[Any], normals: Array | None, inputs: list[Any]
) -> tuple[list[Any], Drawn]:
    sizes = [count(branch) for branch in branches]

    def run(index: int) -> tuple[list[Any], Drawn]:
        before = sum(size[0] for size in sizes[:index])
        own = None if normals is None else normals[before : before + sizes[index][0]]
        outputs, drawn = _run(branches[index], own, inputs[1:])
        return outputs, _joined(
            [drawn if i == index else _nothing(*n) for i, n in enumerate(sizes)]
        )

    return lax.switch(inputs[0], [functools.partial(run, i) for i in range(len(branches))])


def _nothing(normals: int, keys: int) -> Drawn:
    return Drawn(jnp.zeros(normals), jnp.zeros((keys, 2), jnp.uint32))


def _joined(parts: list[Drawn]) -> Drawn:
    return jax.tree.map(lambda *arrays: jnp.concatenate(arrays), *parts)
