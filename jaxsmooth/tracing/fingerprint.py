"""How a stored result knows its model again, in another process, release of JAX or platform.

An equal trace settles it. But a trace changes with the release and with how the model is written.
So two different traces are of one model if they hold the same constants, compare and select in the
same way, and give the same numbers on the probe's fixed input.
"""

import hashlib
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Literal

from jaxsmooth.model.model import Model
from jaxsmooth.toolbox import trees
from jaxsmooth.toolbox.backend import jaxprs
from jaxsmooth.toolbox.backend.digests import known_value
from jaxsmooth.toolbox.backend.jaxprs import Author
from jaxsmooth.toolbox.backend.keys import is_key
from jaxsmooth.toolbox.backend.snapshots import Snapshot

# A change in these may show only at states that the probe does not reach.
_DECISIONS = {"lt", "le", "gt", "ge", "eq", "ne", "max", "min", "and", "or", "not", "abs", "sign"}
_DECISIONS |= {"floor", "ceil", "round", "slice", "dynamic_slice", "gather", "argmax", "argmin"}
_DECISIONS |= {"reduce_max", "reduce_min", "reduce_and", "reduce_or", "cond"}
# A number that was computed on another platform may differ by this many roundings. An array, such
# as a matrix's factor, takes longer to compute and may differ by more.
_ROUNDINGS_OF_NUMBER, _ROUNDINGS_OF_ARRAY = 4, 64
# The probe's numbers agree this closely. Counts agree less, since one rounding can change a draw.
_TOLERANCE, _TOLERANCE_OF_COUNTS = 1e-5, 1e-2


class Fingerprint(NamedTuple):
    """Of some traced functions. All its fields are arrays.

    Attributes:
        trace: a digest of the whole trace.
        tracer: a digest of the release of JAX and of the types that it traced with.
        decisions: a digest of the comparisons, selections and indices that the user wrote.
        constants: every constant, one after another, and `sizes` has the size of each.
        is_stated: whether each stands in the model's own code, and not in a library's.
    """

    trace: Any
    tracer: Any
    decisions: Any
    constants: Any
    sizes: Any
    is_stated: Any


def defining(model: Model) -> list[Any]:
    """The functions that make the smoothing law. A proposal only changes how it is drawn from."""
    return [
        model.sample_initial,
        model.sample_transition,
        model.log_observation,
        model.log_transition,
        model.log_initial,
    ]


def of_model(model: Model) -> Fingerprint:
    return of(defining(model), model.observes_initial)


def of(functions: Iterable[Any], use: Any) -> Fingerprint:
    """The fingerprint of those of these functions that are snapshots, and of their `use`."""
    snapshots = [function for function in functions if isinstance(function, Snapshot)]
    found: dict[bytes, tuple[np.ndarray, bool]] = {}
    decisions = []
    for snapshot in snapshots:
        for equation, author, values in _equations(snapshot.program):
            for value in values:
                was_stated = found.get(value.tobytes(), (None, False))[1]
                found[value.tobytes()] = value, was_stated or _states(equation, author, value)
            if author == Author.USER and (decision := _decision(equation, values)):
                decisions.append(decision)
    types = [(v.aval.shape, str(v.aval.dtype)) for x in snapshots for v in x.program.jaxpr.invars]
    return Fingerprint(
        _digest([use, *(snapshot.digest.value for snapshot in snapshots)]),
        _digest([jax.__version__, types]),
        _digest(sorted(decisions)),
        np.concatenate([np.zeros(0), *(value for value, _ in found.values())]),
        np.array([value.size for value, _ in found.values()], np.int32),
        np.array([is_stated for _, is_stated in found.values()], bool),
    )


def are_of_one_model(
    fingerprints: tuple[Fingerprint | None, Fingerprint | None],
    signatures: tuple[Any, Any],
    draws_counts: bool = False,
) -> bool:
    """Compare two sets of functions. A file of an early format has the probe's signature alone."""
    first, second = trees.on_host(fingerprints)
    tolerance = _TOLERANCE
    if first is not None and second is not None:
        if np.array_equal(first.trace, second.trace):
            return True
        same_tracer = np.array_equal(first.tracer, second.tracer)
        if same_tracer and not np.array_equal(first.decisions, second.decisions):
            return False
        if not (_is_within(first, second, same_tracer) and _is_within(second, first, same_tracer)):
            return False
        tolerance = _TOLERANCE_OF_COUNTS if draws_counts else _TOLERANCE
    if np.shape(signatures[0]) != np.shape(signatures[1]):
        return False
    return np.allclose(*signatures, rtol=tolerance, atol=tolerance)


def _is_within(first: Fingerprint, second: Fingerprint, same_tracer: bool) -> bool:
    """Whether the second has each constant of the first. Those of libraries change by release."""
    own, others = (np.split(x.constants, np.cumsum(x.sizes)[:-1]) for x in (first, second))
    return all(
        any(_are_equal(value, other) for other in others if other.size == value.size)
        for value, is_stated in zip(own, first.is_stated, strict=False)
        if is_stated or same_tracer
    )


@np.errstate(invalid="ignore")
def _are_equal(first: np.ndarray, second: np.ndarray) -> bool:
    if (first % 1 == 0).all() and (second % 1 == 0).all():
        return np.array_equal(first, second)
    roundings = _ROUNDINGS_OF_NUMBER if first.size == 1 else _ROUNDINGS_OF_ARRAY
    share = roundings * np.finfo(trees.real_dtype()).eps
    usual = np.nan_to_num(np.abs(first), posinf=0).mean()
    return np.allclose(first, second, rtol=share / 2, atol=share * usual / 2, equal_nan=True)


def _equations(
    closed: Any, caller: Author = Author.USER
) -> Iterator[tuple[Any, Author, list[np.ndarray]]]:
    """Each equation, who wrote it, and the constants among its inputs; and then the outputs."""
    jaxpr, consts = jaxprs.opened(closed), getattr(closed, "consts", ())
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], consts, strict=False))

    def constants(variables: Any, divisor: int | None = None) -> Iterator[np.ndarray]:
        for place, variable in enumerate(variables):
            held = variable.val if isinstance(variable, Literal) else known.get(variable)
            if held is not None and (value := known_value(held)) is not None and value.size:
                value = np.ravel(value.real).astype(np.float64)
                # A compiler may multiply by the inverse, and so may the user.
                with np.errstate(divide="ignore"):
                    yield 1 / value if place == divisor else value

    for equation in jaxpr.eqns:
        name, bodies = equation.primitive.name, jaxprs.closed_inner(equation)
        values = list(constants(equation.invars, 1 if name == "div" else None))
        if not (values or bodies or name in _DECISIONS):
            continue
        author = Author.LIBRARY if caller == Author.LIBRARY else jaxprs.author(equation)
        yield equation, author, values
        for body in bodies:
            is_library = author == Author.LIBRARY or jaxprs.is_of_a_library(body)
            yield from _equations(body, Author.LIBRARY if is_library else author)
    yield (
        None,
        caller if caller == Author.LIBRARY else Author.PACKAGE,
        list(constants(jaxpr.outvars)),
    )


@np.errstate(invalid="ignore")
def _states(equation: Any, author: Author, value: np.ndarray) -> bool:
    """Whether any release traces to this constant. How indices and fills are made varies."""
    is_index = equation is not None and all(
        np.issubdtype(v.aval.dtype, np.integer) and not v.aval.shape
        for v in equation.outvars
        if not is_key(v.aval)
    )
    is_small = value.size == 1 and value[0] % 1 == 0 and abs(value[0]) <= 1
    moves = equation is not None and equation.primitive.name in jaxprs.INDEXING
    return author != Author.LIBRARY and not (is_index or is_small or moves)


def _decision(equation: Any, values: list[np.ndarray]) -> str | None:
    if equation is None:
        return None
    name = equation.primitive.name
    if name not in _DECISIONS and not any(map(jaxprs.is_of_a_library, jaxprs.inner(equation))):
        return None
    places = [equation.params.get(x) for x in ("start_indices", "limit_indices", "axes")]
    numbers = [f"{value[0]:.4g}" for value in values if value.size == 1]
    return f"{equation.params.get('name', name)} {places} {numbers}"


def _digest(parts: list[Any]) -> np.ndarray:
    return np.frombuffer(hashlib.sha256(repr(parts).encode()).digest(), np.uint8)
