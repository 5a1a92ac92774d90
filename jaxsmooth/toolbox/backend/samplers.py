"""How the draws of `jax.random` and NumPyro look in a traced function.

Some are calls of a named function. Others are spread over several equations, which are found by a
template traced from the installed JAX, and folded into one call of that template.
"""

import functools
import math
import weakref
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, random
from jax.extend.core import Literal

from jaxsmooth.toolbox.backend import jaxprs
from jaxsmooth.toolbox.backend.keys import DEFAULT_GENERATOR, any_key, from_words, is_key, to_words
from jaxsmooth.toolbox.backend.matching import Match, Template, makers_of

_PREFIX = "jaxsmooth_"
# By the function's name and its number of inputs, the key included.
_NAMED = {
    ("_normal_real", 1): "normal",
    ("_uniform", 3): "uniform",
    ("_randint", 3): "randint",
    ("_poisson", 2): "poisson",
    ("_binomial", 3): "numpyro_binomial",
    ("_categorical", 2): "numpyro_categorical",
}
_BITS = ("random_bits", "random_gamma")
_LIMITS = {"binomial": slice(1, 2), "numpyro_binomial": slice(2, 3), "randint": slice(1, 3)}
_FOLDED: weakref.WeakKeyDictionary[Any, tuple[Any, ...]] = weakref.WeakKeyDictionary()

_Shape = tuple[int, ...]


def _binomial(shape: _Shape, key: Array, trials: Array, chance: Array) -> Array:
    return random.binomial(key, trials, chance, shape)


def _bernoulli(shape: _Shape, key: Array, chance: Array) -> Array:
    return random.uniform(key, shape) < chance


def _reversed_bernoulli(shape: _Shape, key: Array, chance: Array) -> Array:
    return chance > random.uniform(key, shape)


def _exponential(shape: _Shape, key: Array) -> Array:
    return -jnp.log1p(-random.uniform(key, shape))


def _categorical(shape: _Shape, key: Array, logits: Array) -> Array:
    return jax.lax.argmax(random.gumbel(key, logits.shape) + logits, len(shape), jnp.int32)


def _choice(shape: _Shape, key: Array, sums: Array, total: Array) -> Array:
    return jnp.searchsorted(sums, total * (1 - random.uniform(key, shape)))


def _student(shape: _Shape, key: Array, half: Array) -> Array:
    first, second = random.split(key)
    return random.normal(first, shape) * jnp.sqrt(half / random.gamma(second, half, shape))


def _scaled_student(shape: _Shape, key: Array, half: Array, rate: Array, scale: Array) -> Array:
    first, second = random.split(key)
    gamma = random.gamma(second, half, shape)
    return random.normal(first, shape) * jnp.sqrt(scale / (gamma / rate))


def _multinomial(shape: _Shape, key: Array, chances: Array, trials: Array) -> Array:
    # Versions of JAX differ on whether its own `shape=` includes the last axis.
    return random.multinomial(
        key, jnp.broadcast_to(trials, shape[:-1]), jnp.broadcast_to(chances, shape)
    )


# Each with the axes that its arguments have beyond those of the draws; `None` if they have none.
_TEMPLATES: dict[Callable[..., Array], tuple[int | None, ...]] = {
    _binomial: (0, 0),
    _bernoulli: (0,),
    _reversed_bernoulli: (0,),
    _exponential: (),
    _categorical: (1,),
    _choice: (None, 0),
    _student: (0,),
    _scaled_student: (0, 0, 0),
}


def kind_of(equation: Any) -> str | None:
    """The name of the draw that this equation makes, with independent entries, if it is one."""
    name = str(equation.params.get("name", ""))
    if equation.primitive.name == "random_gamma":
        return "log_gamma" if equation.params["log_space"] else "gamma"
    if equation.primitive.name == "random_poisson":
        return "poisson"
    if name.startswith(_PREFIX):
        return None if is_multinomial(equation) else name.removeprefix(_PREFIX)
    kind = _NAMED.get((name, len(equation.invars)))
    kind = _kind_of_uniform(equation) if kind == "uniform" else kind
    known = kind and jaxprs.calls_a_library(equation)
    return kind if known and _is_entrywise(equation, kind == "numpyro_categorical") else None


def _kind_of_uniform(equation: Any) -> str | None:
    """Bounds that were passed by name come in reverse. The lower is the floor of the result."""
    inner = jaxprs.opened(jaxprs.called(equation))
    makers = {v: e for e in inner.eqns for v in e.outvars}
    floors = [e.invars[0] for e in inner.eqns if e.primitive.name == "max"]
    if not floors:
        return None
    floor = floors[-1]
    while not isinstance(floor, Literal) and floor in makers and len(makers[floor].invars) == 1:
        (floor,) = makers[floor].invars
    kinds = zip(inner.invars[1:], ("uniform", "reversed_uniform"), strict=True)
    return next((kind for bound, kind in kinds if bound is floor), None)


def is_multinomial(equation: Any) -> bool:
    """Whether this stands for NumPyro's multinomial. It has the same law, and other values."""
    return equation.params.get("name") == f"{_PREFIX}multinomial"


def folded(jaxpr: Any) -> tuple[Any, ...]:
    """The equations of an open jaxpr, with each draw as one."""
    if jaxpr not in _FOLDED:
        _FOLDED[jaxpr] = _fold(jaxpr)
    return _FOLDED[jaxpr]


def _fold(jaxpr: Any) -> tuple[Any, ...]:
    equations = list(jaxpr.eqns)
    if not any(_is_key(v) for equation in equations for v in equation.invars):
        return tuple(equations)
    makers = makers_of(equations)
    for equation in jaxpr.eqns:
        for function, inputs, drawing in _readings(equation, makers):
            call = _call(function, inputs, equation)
            trial = _without_dead([call if e is equation else e for e in equations], jaxpr)
            # A part of the draw that is used elsewhere too would tie the two together.
            if not {id(e) for e in trial} & {id(e) for e in drawing}:
                equations = trial
                break
    return tuple(equations)


def _readings(equation: Any, makers: dict[Any, Any]) -> Any:
    """Each function that the equation may end, with its inputs and the equations it draws by."""
    named = equation.params.get("name") == "_multinomial" and len(equation.invars) == 3
    if named and jaxprs.calls_a_library(equation) and not equation.invars[0].aval.shape:
        _, chances, trials = (len(v.aval.shape) for v in equation.invars)
        if trials < chances and not _broadcasts_a_key(equation) and _draws_enough(equation, 1):
            yield _multinomial, equation.invars, []
    for function, ranks in _TEMPLATES.items():
        template = _template(function, jnp.result_type(float))
        if template.makers[template.output].primitive is not equation.primitive:
            continue
        match = Match(template, makers)
        if match.unifies(template.output, equation.outvars[0]):
            inputs = match.inputs()
            calls = (e for e in match.drawing if e.params.get("name", "").startswith("_"))
            flat = all(
                len(v.aval.shape) == 1 for v, r in zip(inputs[1:], ranks, strict=True) if r is None
            )
            if flat and all(jaxprs.calls_a_library(e) and _is_entrywise(e) for e in calls):
                yield function, inputs, match.drawing


@functools.cache
def _template(function: Callable[..., Array], real: Any) -> Template:
    shapes = [(3,) if rank is None else (2,) + (3,) * rank for rank in _TEMPLATES[function]]
    given = [jax.ShapeDtypeStruct(shape, real) for shape in shapes]
    jaxpr = jax.make_jaxpr(functools.partial(function, (2,)))(jax.eval_shape(any_key), *given)
    return Template(jaxpr, [rank != 0 for rank in _TEMPLATES[function]])


def _call(function: Callable[..., Array], inputs: list[Any], equation: Any) -> Any:
    """One equation that gives the output of this one from these inputs."""
    like = equation.outvars[0].aval

    def stand_in(keys: Array, *args: Any) -> Array:
        args = tuple(jnp.asarray(arg, float) for arg in args)
        ranks = _TEMPLATES.get(function, (None, None))
        full = [
            arg
            if rank is None
            else jnp.broadcast_to(arg, like.shape + arg.shape[arg.ndim - rank :])
            for arg, rank in zip(args, ranks, strict=True)
        ]
        draw: Any = functools.partial(function, like.shape[keys.ndim :])
        for _ in keys.shape:
            draw = jax.vmap(draw, (0, *(None if rank is None else 0 for rank in ranks)))
        return draw(from_words(to_words(keys), DEFAULT_GENERATOR), *full).astype(like.dtype)

    stand_in.__name__ = _PREFIX + function.__name__[1:]
    given = [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in inputs]
    (call,) = jax.make_jaxpr(jax.jit(stand_in))(*given).eqns
    return call.replace(invars=list(inputs), outvars=equation.outvars)


def _without_dead(equations: list[Any], jaxpr: Any) -> list[Any]:
    needed, kept = {v for v in jaxpr.outvars if not isinstance(v, Literal)}, []
    for equation in reversed(equations):
        if needed.intersection(equation.outvars) or equation.effects:
            kept.append(equation)
            needed.update(v for v in equation.invars if not isinstance(v, Literal))
    return kept[::-1]


def _is_entrywise(equation: Any, event_axes: int = 0) -> bool:
    """Whether each entry has randomness of its own, and the arguments that lie in its place.

    Under `vmap` entries may share a key, and arguments may have their axes elsewhere.
    """
    (key, *args), shape = (v.aval.shape for v in equation.invars), equation.outvars[0].aval.shape
    shapes = [arg[: len(arg) - event_axes] for arg in args]
    placed = not key or all(math.prod(own) == 1 or own == shape for own in shapes)
    turned = "transpose" in jaxprs.primitives(jaxprs.called(equation)) and bool(args)
    return placed and not turned and not _broadcasts_a_key(equation) and _draws_enough(equation)


def _broadcasts_a_key(equation: Any) -> bool:
    return any(
        e.primitive.name == "broadcast_in_dim"
        and _is_key(e.invars[0])
        and e.outvars[0].aval.size > e.invars[0].aval.size
        for e in jaxprs.equations(jaxprs.called(equation))
    )


def _draws_enough(equation: Any, event_axes: int = 0) -> bool:
    shape = equation.outvars[0].aval.shape
    return _most_bits(jaxprs.called(equation)) >= math.prod(shape[: len(shape) - event_axes])


def _most_bits(jaxpr: Any) -> int:
    return max(
        (
            e.outvars[0].aval.size
            if e.primitive.name in _BITS
            else max(map(_most_bits, jaxprs.inner(e)), default=0) * e.params.get("length", 1)
            for e in jaxprs.opened(jaxpr).eqns
        ),
        default=0,
    )


def _is_key(variable: Any) -> bool:
    return is_key(variable.aval)


def limits(equation: Any) -> slice:
    """Which inputs of a draw set the range of its whole values."""
    return _LIMITS.get(kind_of(equation) or "", slice(0))


def draws_in(equation: Any) -> bool:
    """Whether a function that this calls uses random bits."""
    found = set().union(*map(jaxprs.primitives, jaxprs.inner(equation)))
    return not found.isdisjoint((*_BITS, "random_poisson"))
