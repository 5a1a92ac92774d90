"""Which draws a sampler makes from its key.

The key may be split, folded and moved about, and must end in draws of a known law. A draw from any
other key is a constant, and is left as it is.
"""

import enum
import math
from typing import Any, NamedTuple

from jaxsmooth.reading import flow
from jaxsmooth.reading.flow import Flow, Marks, Visit
from jaxsmooth.toolbox.backend import jaxprs

_KEY_HANDLING = {f"random_{name}" for name in ("split", "fold_in", "wrap", "unwrap", "clone")}
_KEY_HANDLING |= jaxprs.MOVES
_OTHER_DRAWS = ("random_bits", "random_gamma", "threefry2x32", "rng_bit_generator")


class UnknownDrawError(Exception):
    """The sampler is not a function of normal draws alone. The text completes "a sampler ..."."""


class _Mark(enum.Enum):
    KEY = enum.auto()
    STATE = enum.auto()
    NOISE = enum.auto()
    MULTIPLIED = enum.auto()


class _Refusal(NamedTuple):
    """Of several, the first in order is the one that is given."""

    order: int
    reason: str


def read(jaxpr: Any, state_leaves: int = 0) -> Flow:
    """The flow through a sampler whose inputs begin with its key and the state, or a refusal."""
    inputs: list[Marks] = [frozenset([_Mark.KEY]), *[frozenset([_Mark.STATE])] * state_leaves]
    sampler = flow.follow(jaxpr, inputs, _rule)
    marks = flow.joined(sampler.outputs)
    if refusals := [mark for mark in marks if isinstance(mark, _Refusal)]:
        raise UnknownDrawError(min(refusals).reason)
    if _Mark.KEY in marks:
        raise UnknownDrawError("returns part of its key")
    count(sampler)
    return sampler


def is_draw(visit: Visit) -> bool:
    """Whether this is a draw from the sampler's own key."""
    return jaxprs.is_normal(visit.equation) and _Mark.KEY in visit.marks[0]


def count(sampler: Flow) -> int:
    """How many normals are drawn, in all branches together."""
    return sum(map(count_in, sampler.visits))


def count_in(visit: Visit) -> int:
    """The same for one equation."""
    equation, name = visit.equation, visit.equation.primitive.name
    if is_draw(visit):
        return math.prod(equation.outvars[0].aval.shape)
    inside = sum(map(count, visit.inner))
    if inside and name == "while":
        raise UnknownDrawError("draws inside a while loop, which cannot be rewritten")
    return inside * (equation.params["length"] if name == "scan" else 1)


def multiplies(sampler: Flow) -> bool:
    """Whether noise passes through an exponential, as it does for positive states."""
    return _Mark.MULTIPLIED in flow.joined(sampler.outputs)


def _rule(equation: Any, inputs: list[Marks]) -> list[Marks] | None:
    name, marks = equation.primitive.name, flow.joined(inputs)
    keyed = _Mark.KEY in marks

    def with_mark(mark: _Mark | _Refusal) -> list[Marks]:
        return flow.on_all(equation, marks - {_Mark.KEY} | {mark})

    if keyed and jaxprs.is_normal(equation):
        if marks & {_Mark.STATE, _Mark.NOISE}:
            return with_mark(_Refusal(2, "picks its key by the state or by another draw"))
        return with_mark(_Mark.NOISE)
    if name in flow.CONTROL:
        return None
    if equation.effects or name == "rng_uniform":
        return with_mark(_Refusal(1, f"calls {name}, whose result is not fixed by its inputs"))
    if keyed and name in _OTHER_DRAWS:
        return with_mark(_Refusal(0, "makes draws that are not normal"))
    if keyed and name not in _KEY_HANDLING:
        return with_mark(_Refusal(1, f"hands its key to {jaxprs.label(equation)}"))
    if name == "exp" and _Mark.NOISE in marks:
        return with_mark(_Mark.MULTIPLIED)
    return flow.on_all(equation, marks)
