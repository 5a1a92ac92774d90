"""Whether derivatives through a traced function tell the whole of how it changes."""

import enum
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from jaxsmooth.toolbox.backend import jaxprs, samplers
from jaxsmooth.tracing import flow
from jaxsmooth.tracing.flow import Marks
from jaxsmooth.tracing.laws.law import Law

_SMOOTH = jaxprs.MOVES | set(
    """add add_any sub mul div neg square integer_pow pow sqrt rsqrt cbrt polynomial exp exp2 expm1
    log log2 log1p logistic sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh erf erfc
    erf_inv lgamma digamma polygamma zeta igamma igammac regularized_incomplete_beta bessel_i0e
    bessel_i1e dot_general conv_general_dilated reduce_sum reduce_prod reduce_window_sum cumsum
    cumprod cumlogsumexp scatter-add scatter-sub scatter-mul convert_element_type real imag complex
    conj fft cholesky triangular_solve tridiagonal_solve custom_linear_solve""".split()  # noqa: SIM905
)
_KINKS = {"abs", "max", "min", "clamp", "sort", "cummax", "cummin", "reduce_max", "reduce_min"}
_KINKS |= {"scatter-max", "scatter-min", "reduce_window_max", "reduce_window_min"}
_STEPS = ("floor", "ceil", "round", "sign", "rem", "reduce_precision")
_COMPARISONS = ("lt", "le", "gt", "ge", "lt_to", "le_to")
# Functions of the libraries, by name. Any other that has a derivative of its own is smooth.
_KINKED_FUNCTIONS = ("relu", "relu6", "_maximum_", "_minimum_", "hypot")


class Level(enum.IntEnum):
    """How far derivatives may mislead."""

    SMOOTH = 0
    #: Second derivatives miss something.
    KINK = 1
    #: It may be smooth wherever paths go, but nothing shows that.
    UNKNOWN = 2
    #: Two formulas meet, and need not agree there.
    SWITCH = 3
    JUMP = 4


class Flaw(NamedTuple):
    """A level, the operation that causes it, and the user's line that has that."""

    level: Level = Level.SMOOTH
    cause: str = ""
    line: str = ""


class _Mark(enum.Enum):
    VARIES = enum.auto()
    # A value behind a kink may stay at one number, so a test of equality may change with it.
    STICKS = enum.auto()


class _KinkOf(NamedTuple):
    """Marks the direct result of a kink alone, since `abs(x) / x` is a step."""

    variable: Any


class Smoothness(NamedTuple):
    """The worst flaw of a function's outputs, and whether they have a kink, whatever else."""

    worst: Flaw
    kinked: bool


def read(jaxpr: Any, varying: int, sticking: Sequence[int] = ()) -> Smoothness:
    """As the first `varying` inputs change. Those at the positions `sticking` are behind a kink."""
    inputs = [frozenset([_Mark.VARIES, *[_Mark.STICKS] * (i in sticking)]) for i in range(varying)]
    marks = flow.joined(flow.follow(jaxpr, inputs, _rule).outputs)
    flaws = [mark for mark in marks if isinstance(mark, Flaw)]
    return Smoothness(max(flaws, default=Flaw()), any(f.level == Level.KINK for f in flaws))


def at_fixed_draws(jaxpr: Any, position: int, law_of: Callable[[Any], Law | None]) -> list[Flaw]:
    """The worst flaw of each output as one input changes, while the draws stay as they are."""

    def rule(equation: Any, inputs: list[Marks]) -> Sequence[Marks] | None:
        if (law := law_of(equation)) is None:
            if equation.primitive.name in flow.CALLS and samplers.draws_in(equation):
                return None
            return _rule(equation, inputs)
        marks = flow.joined(inputs)
        if _Mark.VARIES in flow.joined(inputs[samplers.limits(equation)]):
            marks |= {Flaw(Level.JUMP, "the range of a draw")}
        return flow.on_all(equation, marks - set(_Mark) if law.whole else marks)

    inputs = [flow.NONE] * position + [frozenset([_Mark.VARIES])]
    outputs = flow.follow(jaxpr, inputs, rule).outputs
    return [max((m for m in marks if isinstance(m, Flaw)), default=Flaw()) for marks in outputs]


def tests_equality(jaxpr: Any, varying: int) -> bool:
    """Whether two different real values that depend on the first inputs are compared for it."""

    def rule(equation: Any, inputs: list[Marks]) -> list[Marks] | None:
        name, given = equation.primitive.name, equation.invars
        tests = name in ("eq", "ne") and all(inputs) and given[0] is not given[1]
        marks = flow.joined(inputs).union(["tested"] if tests and _is_real(given[0]) else [])
        return None if name in flow.CONTROL else flow.on_all(equation, marks)

    marked: list[Marks] = [frozenset([_Mark.VARIES])] * varying
    return "tested" in flow.joined(flow.follow(jaxpr, marked, rule).outputs)


def is_step(equation: Any) -> bool:
    """Whether it compares or rounds real numbers."""
    name, given = equation.primitive.name, equation.invars
    whole = not all(map(_is_real, equation.outvars))
    return any(map(_is_real, given)) and (
        whole or name in _STEPS or (name == "sort" and len(given) > 1)
    )


def _rule(equation: Any, inputs: list[Marks]) -> Sequence[Marks] | None:
    name, marks = equation.primitive.name, flow.joined(inputs)
    own = [_KinkOf(v) for v in equation.invars if not isinstance(v, Literal)]
    if name == "div" and marks.intersection(own):
        marks |= {Flaw(Level.UNKNOWN, "a ratio of a value and its own kink")}
    marks = frozenset(mark for mark in marks if not isinstance(mark, _KinkOf))
    if _Mark.VARIES not in marks or samplers.kind_of(equation):
        return flow.on_all(equation, marks)
    if name == "while":
        return flow.on_all(equation, marks | {Flaw(Level.SWITCH, "a while loop")})
    own_derivative = jaxprs.has_own_derivative(equation)
    if (own_derivative or name in flow.CALLS) and jaxprs.calls_a_library(equation):
        if (label := jaxprs.label(equation)) in _KINKED_FUNCTIONS:
            return flow.on_all(equation, marks | {Flaw(Level.KINK, label), _Mark.STICKS})
        if own_derivative and "frexp" not in label:
            return flow.on_all(equation, marks)
    if own_derivative:
        return _behind_own_derivative(equation, inputs)
    if name in flow.CALLS and jaxprs.calls_a_library(equation):
        return _under_its_name(equation, inputs)
    if name in flow.CONTROL:
        return None
    if name == "lu":  # Its pivots change, but what is solved with them does not.
        return [marks, flow.NONE, flow.NONE]
    if name in ("eq", "ne", "eq_to", "is_finite") and _is_guard(equation, marks):
        return flow.on_all(equation, marks - set(_Mark))
    if (flaw := _flaw(equation, inputs)).level == Level.SMOOTH:
        return flow.on_all(equation, marks)
    flaw = flaw._replace(line=flaw.line or jaxprs.users_line(equation))
    return flow.on_all(
        equation, marks.union([flaw], [_Mark.STICKS, *own] * (flaw.level == Level.KINK))
    )


def _flaw(equation: Any, inputs: list[Marks]) -> Flaw:
    name, given = equation.primitive.name, equation.invars
    varying = [v for v, marks in zip(given, inputs, strict=True) if _Mark.VARIES in marks]
    if not any(map(_is_real, varying)):
        # A whole number or a truth value changes, and here it alone decides a real number.
        flaws = [mark for mark in flow.joined(inputs) if isinstance(mark, Flaw)]
        decides = flaws and _is_real(equation.outvars[0])
        return max(flaws)._replace(level=Level.JUMP) if decides else Flaw()
    if name in _COMPARISONS:
        return Flaw(Level.SWITCH, "a comparison")
    if name in ("eq", "ne", "eq_to"):
        return Flaw(Level.UNKNOWN, "a test of equality behind a kink")
    if name == "stop_gradient":
        return Flaw() if jaxprs.written_in_a_library(equation) else Flaw(Level.UNKNOWN, name)
    if is_step(equation):
        return Flaw(Level.JUMP, "a cast to integers" if name == "convert_element_type" else name)
    if name in _KINKS:
        return Flaw(Level.KINK, name)
    return Flaw() if name in _SMOOTH else Flaw(Level.UNKNOWN, jaxprs.label(equation))


def _is_guard(equation: Any, marks: Marks) -> bool:
    """A real that does not stick equals any one number with probability zero."""
    first, last = equation.invars[0], equation.invars[-1]
    infinite = any(isinstance(v, Literal) and np.isinf(v.val).all() for v in (first, last))
    return _is_real(first) and (first is last or infinite or _Mark.STICKS not in marks)


def _behind_own_derivative(equation: Any, inputs: list[Marks]) -> list[Marks]:
    """Its author vouches for a derivative, so its formulas may well agree where they meet."""
    unsure = Flaw(Level.UNKNOWN, f"a comparison inside {jaxprs.label(equation)}")
    return _rewritten(equation, inputs, lambda f: unsure if f.level == Level.SWITCH else f)


def _under_its_name(equation: Any, inputs: list[Marks]) -> list[Marks]:
    """Users know `digitize`, and not the operations that it is made of."""
    if (label := jaxprs.label(equation)).startswith("_"):
        return _rewritten(equation, inputs, lambda flaw: flaw)
    return _rewritten(
        equation, inputs, lambda flaw: Flaw(flaw.level, label, jaxprs.users_line(equation))
    )


def _rewritten(equation: Any, inputs: list[Marks], change: Any) -> list[Marks]:
    """The marks of a call's outputs, with `change` applied to each flaw that arose inside."""
    before = flow.joined(inputs)
    return [
        frozenset(change(m) if isinstance(m, Flaw) and m not in before else m for m in marks)
        for marks in flow.follow(jaxprs.called(equation), inputs, _rule).outputs
    ]


def _is_real(variable: Any) -> bool:
    return jnp.issubdtype(variable.aval.dtype, jnp.inexact)
