"""Which draws a sampler makes from its key.

The key may be split, folded and moved about, and must end in draws of a known law. A draw from any
other key is a constant, and is left as it is.
"""

import enum
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsmooth.toolbox.backend import jaxprs, samplers
from jaxsmooth.tracing import flow
from jaxsmooth.tracing.flow import Flow, Marks, Visit
from jaxsmooth.tracing.laws import categories, counts, reals
from jaxsmooth.tracing.laws.law import Law

_KEY_HANDLING = {f"random_{name}" for name in ("split", "fold_in", "wrap", "unwrap", "clone")}
_KEY_HANDLING |= jaxprs.MOVES
_OTHER_DRAWS = ("random_bits", "random_gamma", "threefry2x32", "rng_bit_generator")


class UnknownDrawError(Exception):
    """The sampler is not a function of known draws alone. The text completes "a sampler ..."."""


class Kind(NamedTuple):
    """A law, its arguments from those of a library's function, and a factor on what it gives.

    `examples` are arguments of that function at which to test this reading. For a choice they are
    a function of its chances.
    """

    law: Law
    examples: Any = ((),)
    arguments: Callable[..., tuple[Any, ...]] = lambda *given: given
    factor: Callable[..., Any] | None = None


def _numpyro_binomial(chance: Array, trials: Array) -> tuple[Array, Array]:
    valid = (chance > 0) & jnp.isfinite(chance) & (trials > 0)
    return jnp.where(valid, trials, 0), jnp.where(valid, jnp.minimum(chance, 1), 0)


def _choice(sums: Array, total: Array) -> tuple[Array]:
    edges = jnp.minimum(sums.reshape(*[1] * total.ndim, -1), total[..., None])
    return (jnp.diff(edges, prepend=0.0, append=total[..., None]),)


_SHAPES = (0.3,), (2.0,), (40.0,)
_KINDS = {
    "normal": Kind(reals.Normal()),
    "uniform": Kind(reals.Uniform(), ((0, 1), (2, 7))),
    "reversed_uniform": Kind(
        reals.Uniform(), ((1, 0), (7, 2)), lambda upper, lower: (lower, upper)
    ),
    "randint": Kind(
        reals.WholeUniform(), ((0, 2), (3, 10)), lambda *bounds: tuple(map(jnp.trunc, bounds))
    ),
    "gamma": Kind(reals.Gamma(), _SHAPES),
    "exponential": Kind(reals.Gamma()),
    "log_gamma": Kind(reals.LogGamma(), _SHAPES),
    "student": Kind(reals.Student(), _SHAPES, lambda half: (2 * half,)),
    "scaled_student": Kind(
        reals.Student(),
        ((0.6, 0.5, 3), (9, 4, 1)),
        lambda half, rate, scale: (2 * half,),
        lambda half, rate, scale: jnp.sqrt(scale * rate / half),
    ),
    "poisson": Kind(counts.Poisson(), ((0,), (2,), (40,))),
    "binomial": Kind(counts.Binomial(), ((0, 0.5), (7, 0.2), (200, 0.7))),
    "numpyro_binomial": Kind(
        counts.Binomial(), ((0.5, 0), (0.2, 7), (0.7, 200)), _numpyro_binomial
    ),
    "bernoulli": Kind(counts.Bernoulli(), ((0.1,), (0.7,))),
    "reversed_bernoulli": Kind(counts.Bernoulli(), ((0.1,), (0.7,))),
    "categorical": Kind(categories.Categorical(logits=True), lambda chances: (np.log(chances),)),
    "numpyro_categorical": Kind(categories.Categorical(logits=False), lambda chances: (chances,)),
    "choice": Kind(
        categories.Categorical(logits=False), lambda chances: (chances.cumsum(), 1), _choice
    ),
}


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


def kind_of(visit: Visit) -> Kind | None:
    """Of a draw from the sampler's own key."""
    keyed = bool(visit.marks) and _Mark.KEY in visit.marks[0]
    return _KINDS.get(samplers.kind_of(visit.equation) or "") if keyed else None


def law_of(equation: Any) -> Law | None:
    """Of a draw from any key."""
    kind = _KINDS.get(samplers.kind_of(equation) or "")
    return kind.law if kind else None


def varies(visit: Visit) -> bool:
    """Whether an input depends on the state or on a draw."""
    return varying(flow.joined(visit.marks))


def varying(marks: Marks) -> bool:
    return bool(marks & {_Mark.STATE, _Mark.NOISE})


def count(sampler: Flow, each: Callable[[Law], int] = lambda law: 1) -> int:
    """How many scalars are drawn, in all branches together, each counted `each(law)` times."""
    return sum(count_in(visit, each) for visit in sampler.visits)


def count_in(visit: Visit, each: Callable[[Law], int] = lambda law: 1) -> int:
    """The same for one equation."""
    equation, name = visit.equation, visit.equation.primitive.name
    if kind := kind_of(visit):
        return math.prod(equation.outvars[0].aval.shape) * each(kind.law)
    inside = sum(count(inner, each) for inner in visit.inner)
    if inside and name == "while":
        raise UnknownDrawError("draws inside a while loop, which cannot be rewritten")
    return inside * (equation.params["length"] if name == "scan" else 1)


def visits(sampler: Flow) -> Iterator[Visit]:
    """All, those inside calls, loops and branches included."""
    for visit in sampler.visits:
        yield visit
        for inner in visit.inner:
            yield from visits(inner)


def laws(sampler: Flow) -> set[Law]:
    """Of all its draws."""
    return {kind.law for visit in visits(sampler) if (kind := kind_of(visit))}


def multiplies(sampler: Flow) -> bool:
    """Whether noise passes through an exponential or scales the state, as for positive states."""
    return _Mark.MULTIPLIED in flow.joined(sampler.outputs)


def _rule(equation: Any, inputs: list[Marks]) -> list[Marks] | None:
    name, marks = equation.primitive.name, flow.joined(inputs)
    keyed = _Mark.KEY in marks

    def with_mark(mark: _Mark | _Refusal) -> list[Marks]:
        return flow.on_all(equation, marks - {_Mark.KEY} | {mark})

    if keyed and samplers.kind_of(equation):
        if inputs[0] & {_Mark.STATE, _Mark.NOISE}:
            return with_mark(_Refusal(2, "picks its key by the state or by another draw"))
        if _Mark.KEY in flow.joined(inputs[1:]):
            return with_mark(_Refusal(1, "takes the arguments of a draw from its key"))
        return with_mark(_Mark.NOISE)
    if not keyed and samplers.is_multinomial(equation):
        return with_mark(_Refusal(1, "draws a multinomial from a fixed key"))
    if name in flow.CONTROL:
        return None
    if equation.effects or name == "rng_uniform":
        return with_mark(_Refusal(1, f"calls {name}, whose result is not fixed by its inputs"))
    if keyed and name in _OTHER_DRAWS:
        return with_mark(_Refusal(0, "makes draws whose law is not known"))
    if keyed and name not in _KEY_HANDLING:
        return with_mark(_Refusal(1, f"hands its key to {jaxprs.label(equation)}"))
    scales_state = name == "mul" and any(
        _Mark.NOISE in one and _Mark.STATE in other for one, other in (inputs, inputs[::-1])
    )
    if scales_state or (name == "exp" and _Mark.NOISE in marks):
        return with_mark(_Mark.MULTIPLIED)
    return flow.on_all(equation, marks)
