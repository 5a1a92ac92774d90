"""A test that each draw which was recognised has the law that it was read as.

Draws are known by names that their libraries keep private, and a new release may give such a name
to another law. So each is run beside its rewritten form on fixed arguments, once in a process.
The project's tests do that for the normal draws of the releases of JAX that they run on.
"""

import functools
import math
import os
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Literal

from jaxsmooth.toolbox import trees
from jaxsmooth.toolbox.backend import jaxprs, samplers, versions
from jaxsmooth.toolbox.backend.compiling import run_now
from jaxsmooth.toolbox.backend.keys import DEFAULT_GENERATOR, from_words
from jaxsmooth.toolbox.backend.platforms import flat_normals
from jaxsmooth.tracing import calibration, draws, rewriting
from jaxsmooth.tracing.flow import Flow

# A choice among more options gets fewer draws, to bound the memory.
_MOST_OPTIONS = 256
#: The releases of JAX on which the project's own checks have run.
TESTED_RELEASES = "0.7.2", "0.12.2"
_VERDICTS: dict[Any, bool] = {}


def check(sampler: Flow) -> None:
    """Refuse a sampler with a draw that does not conform."""
    for visit in draws.visits(sampler):
        equation, kind = visit.equation, draws.kind_of(visit)
        if kind is None or not equation.outvars[0].aval.size:
            continue
        if jax.__version__ in TESTED_RELEASES and _is_normal_of_jax(equation):
            continue
        if (outline := _outline(equation)) not in _VERDICTS:
            worst = max(discrepancies(equation, kind, _examples(equation, kind)))
            _VERDICTS[outline] = worst < calibration.ALARM
        if not _VERDICTS[outline]:
            raise draws.UnknownDrawError(
                f"calls {jaxprs.label(equation)}, which looks like a draw of the law "
                f"{type(kind.law).__name__} but has another, as it may in a new release of its "
                "library"
            )


def _is_normal_of_jax(equation: Any) -> bool:
    if samplers.kind_of(equation) != "normal":
        return False
    source = jaxprs.opened(jaxprs.called(equation)).debug_info.func_src_info or ""
    return os.path.join(os.path.dirname(jax.__file__), "") in source


def discrepancies(equation: Any, kind: draws.Kind, examples: Sequence[Any]) -> list[float]:
    """The largest z-score between the sampler's draws and rewritten ones, at each example."""
    largest = max(v.aval.size for v in equation.invars)
    calls = min(
        -(-calibration.DRAWS // equation.outvars[0].aval.size),
        1 + calibration.DRAWS * _MOST_OPTIONS // largest,
    )
    arguments = [
        np.stack([np.broadcast_to(own[i], v.aval.shape) for own in examples]).astype(v.aval.dtype)
        for i, v in enumerate(equation.invars[1:])
    ]
    shape = (len(examples), calls, 1 + math.prod(equation.invars[0].aval.shape), 2)
    words = np.random.default_rng(0).integers(2**32, size=shape, dtype=np.uint32)
    both = jax.vmap(jax.vmap(functools.partial(_side_by_side, equation, kind), (0, None)))
    found = (np.asarray(x, np.float64) for x in run_now(both, words, arguments))
    return [_worst_z(*map(np.ravel, own)) for own in zip(*found, strict=True)]


def _side_by_side(
    equation: Any, kind: draws.Kind, words: Array, arguments: list[Array]
) -> tuple[Array, Array, Array]:
    """The draws of one call, as many rewritten ones, and the log weights of those."""
    like, law = equation.outvars[0].aval, kind.law
    key = from_words(words[1:].reshape(*equation.invars[0].aval.shape, 2), DEFAULT_GENERATOR)
    (own,) = versions.evaluate(equation, [key, *arguments])
    site, factor = rewriting.site_of(kind, [key, *arguments], like)
    normals = flat_normals(from_words(words[0]), (like.size, 1 + law.spares))
    drawn, log_weights = jax.vmap(law.draw)(normals, *site.arguments)
    values = law.output(drawn, *site.arguments) * (1 if factor is None else factor)
    rewritten = rewriting.Interpreter(rewriting.no_draws).cast(values, like.dtype)
    return own, rewritten, jnp.where(jnp.isnan(drawn), 0, log_weights)


def _worst_z(own: np.ndarray, rewritten: np.ndarray, log_weights: np.ndarray) -> float:
    """Over the distribution function at some quantiles, and the share of NaN."""
    known = own[~np.isnan(own)]
    levels = [0.001, 0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99]
    cuts = np.quantile(known, levels, method="lower") if len(known) else known
    # Values that differ only by rounding fall on one side of a cut.
    slack = 64 * np.finfo(trees.real_dtype()).eps * np.abs(np.nan_to_num(cuts, posinf=0, neginf=0))

    def events(values: np.ndarray) -> np.ndarray:
        column = values[:, None]
        return np.hstack([column < cuts - slack, column <= cuts + slack, np.isnan(column)])

    first, second = events(own), events(rewritten) * np.exp(log_weights)[:, None]
    # Neither the one draw that is added, nor wild weights, should pass for evidence.
    variance = first.var(0) + np.minimum(second.var(0), 1) + 4 / len(own)
    z = np.abs(first.mean(0) - second.mean(0)) / np.sqrt(variance / len(own))
    return float(np.nan_to_num(z, nan=np.inf).max())


def _examples(equation: Any, kind: draws.Kind) -> Sequence[Any]:
    if not callable(kind.examples):
        return kind.examples
    options = equation.invars[1].aval.shape[-1]
    rising = np.linspace(1, 4, options) ** 2
    return [kind.examples(weights / weights.sum()) for weights in (rising, 1 / rising)]


def _outline(equation: Any) -> tuple[Any, ...]:
    """Equal for calls of one function at any shapes."""
    inside = (e for function in jaxprs.inner(equation) for e in jaxprs.equations(function))
    operations = tuple(
        (e.primitive.name, *(str(v.val) for v in e.invars if isinstance(v, Literal)))
        for e in inside
        if e.primitive.name not in jaxprs.RESHAPINGS
    )
    return samplers.kind_of(equation), equation.outvars[0].aval.dtype, operations
