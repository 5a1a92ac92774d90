"""Loops over time and over series, in the form that each platform runs fastest.

A CPU does one row at a time, which stays in its cache and skips any branch that it does not need.
On an accelerator each small operation costs a launch. So there, all that does not depend on the
last row is done for many rows at once, and the rest is unrolled so that it fuses.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jax.extend.core import Literal

from jaxsmooth.toolbox import trees
from jaxsmooth.toolbox.backend import jaxprs, keys, versions
from jaxsmooth.toolbox.backend.deferred import Traced, evaluated, on_accelerators, read
from jaxsmooth.toolbox.backend.platforms import by_platform, usable_memory
from jaxsmooth.toolbox.trees import Tree

#: More rows in a pass save few launches, and each costs time to compile.
UNROLLED = 8


def scan(
    step: Callable[[Tree, Tree], Tree],
    start: Tree,
    rows: Tree,
    reverse: bool = False,
    unrolled: int = UNROLLED,
    room: float | None = None,
) -> tuple[Tree, Tree]:
    """As `lax.scan`, with no derivative. An accelerator does `unrolled` rows in each pass.

    With nothing to carry, it does as many as fit the `room` in bytes, or else its memory.
    """

    def widened(traced: Traced) -> list[Any]:
        def evaluate(equation: Any, inputs: list[Any]) -> list[Any]:
            # A callback need not take a batch of rows.
            if equation.primitive.name != "scan" or _calls_back(equation):
                return versions.evaluate(equation, inputs)
            return _wide_scan(equation, inputs, traced.copies, unrolled, room)

        return traced(evaluate=evaluate)

    return on_accelerators(widened, lambda: lax.scan(step, start, rows, reverse=reverse))


def each(function: Callable[[Tree], Tree], rows: Tree, room: float | None = None) -> Tree:
    """As `lax.map`. An accelerator does as many rows at once as its memory allows."""
    return scan(lambda _, row: (None, function(row)), None, rows, room=room)[1]


def repeated(step: Callable[[Any, Tree], Tree], count: Any, most: int, start: Tree) -> Tree:
    """As `lax.fori_loop` from zero. An accelerator would ask the host about each further pass."""
    step = jax.jit(step, inline=True)  # So that both forms share one trace.

    def masked(carry: Tree, index: Any) -> tuple[Tree, None]:
        return trees.select(index < count, step(index, carry), carry), None

    return by_platform(
        lambda: lax.fori_loop(jnp.int32(0), count, step, start),
        lambda: scan(masked, start, jnp.arange(most, dtype=jnp.int32))[0],
    )


def apart(compute: Callable[[], Tree]) -> Tree:
    """`compute()`. Under `vmap` it is done by `each`.

    A plain `vmap` takes both sides of every branch, and runs every loop as long as any member of
    the batch needs. On a CPU, one troubled series would then slow them all.
    """
    if not versions.is_tracing():
        return compute()
    traced, shapes = Traced.of(compute)
    arrays, wrapped = keys.unwrapped(traced.constants)

    def plain(*constants: Any) -> list[Any]:
        return Traced(jaxpr, wrapped(constants))()

    jaxpr, function = traced.jaxpr, custom_vmap(plain)

    @function.def_vmap
    def _(size: int, batched: list[bool], *constants: Any) -> tuple[list[Any], list[bool]]:
        def of_member(own: list[Any]) -> list[Any]:
            return plain(*(x if o is None else o for o, x in zip(own, constants, strict=True)))

        rows = [x if is_own else None for x, is_own in zip(constants, batched, strict=True)]
        found = apart(lambda: each(of_member, rows))
        return found, [True] * len(found)

    return trees.like(shapes, function(*arrays))


def _calls_back(equation: Any) -> bool:
    return any("callback" in name for name in jaxprs.primitives(equation.params["jaxpr"]))


def _wide_scan(
    equation: Any, inputs: list[Any], copies: int, unrolled: int, room: float | None
) -> list[Any]:
    (fixed, carried), params = versions.scan_layout(equation.params), equation.params
    body, length, reverse = jaxprs.opened(params["jaxpr"]), params["length"], params["reverse"]
    constants = dict(zip(body.constvars, getattr(params["jaxpr"], "consts", ()), strict=True))
    constants |= zip(body.invars[:fixed], inputs, strict=False)
    state, row = body.invars[fixed : fixed + carried], body.invars[fixed + carried :]
    start, rows = inputs[fixed : fixed + carried], inputs[fixed + carried :]
    free, serial, shared = _split(body, state, constants)

    def ahead(own: list[Any]) -> list[Any]:
        return read(shared, evaluated(free, constants | dict(zip(row, own, strict=True))))

    def step(carry: list[Any], known: list[Any]) -> tuple[list[Any], list[Any]]:
        given = dict(zip([*state, *shared], [*carry, *known], strict=True))
        outputs = read(body.outvars, evaluated(serial, constants | given, _without_branch))
        return outputs[:carried], outputs[carried:]

    def one_pass(carry: list[Any], rows: list[Any]) -> tuple[list[Any], list[Any]]:
        size = len(rows[0])
        if not carried:
            return jax.vmap(lambda own: step([], ahead(own)))(rows)
        return lax.scan(step, carry, jax.vmap(ahead)(rows), size, reverse, unroll=True)

    if not carried:
        at_once = (room or usable_memory()) // max(copies * jaxprs.peak_bytes(body), 1)
        passes = math.ceil(length / max(at_once, 1))
        if passes > 1:
            rows = trees.row(rows, trees.chunks(length, passes)[0])
            return [lax.collapse(x, 0, 2)[:length] for x in lax.scan(one_pass, [], rows)[1]]
        return one_pass([], rows)[1]
    # Rows that are left over are compiled again, so a size that leaves few is taken.
    sizes = range(min(unrolled, length), min(unrolled, length) // 2, -1)
    return _in_passes(one_pass, start, rows, min(sizes, key=lambda n: length % n), reverse)


def _without_branch(equation: Any, inputs: list[Any]) -> list[Any]:
    """A branch would wait for the host. Under `vmap` it takes both sides, and selects."""
    if equation.primitive.name != "cond" or equation.params.get("branches_platforms"):
        return versions.evaluate(equation, inputs)
    both = jax.vmap(lambda index: versions.evaluate(equation, [index, *inputs[1:]]))
    return trees.row(both(jnp.asarray(inputs[0])[None]), 0)


def _split(body: Any, state: Any, constants: Any) -> tuple[list[Any], list[Any], list[Any]]:
    """The equations that need no state, the others, and what the first hand to the second."""
    free: list[Any] = []
    serial: list[Any] = []
    later = set(state)
    for equation in body.eqns:
        waits = any(not isinstance(v, Literal) and v in later for v in equation.invars)
        (serial if waits else free).append(equation)
        later.update(equation.outvars if waits else ())
    used = [*(v for equation in serial for v in equation.invars), *body.outvars]
    named = dict.fromkeys(v for v in used if not isinstance(v, Literal))
    return free, serial, [v for v in named if v not in later and v not in constants]


def _in_passes(one_pass: Any, carry: Any, rows: list[Any], size: int, reverse: bool) -> list[Any]:
    """Whole passes of `size` rows, and a shorter one for those left over."""
    whole = len(rows[0]) // size * size

    def most(carry: Any) -> Any:
        cut = [x[:whole].reshape(whole // size, size, *x.shape[1:]) for x in rows]
        carry, found = lax.scan(one_pass, carry, cut, reverse=reverse)
        return carry, [lax.collapse(x, 0, 2) for x in found]

    parts = [most, lambda carry: one_pass(carry, trees.row(rows, slice(whole, None)))]
    parts = parts[: 1 + (whole < len(rows[0]))]
    outputs: list[Any] = []
    for part in parts[::-1] if reverse else parts:
        carry, found = part(carry)
        outputs.insert(0 if reverse else len(outputs), found)
    return [*carry, *(jnp.concatenate(column) for column in zip(*outputs, strict=True))]
