"""Keys as plain words, and the choice of generator.

Words can be selected between and carried through loops, which JAX's key-reuse checker forbids keys.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from jaxsmooth.toolbox.backend import jaxprs
from jaxsmooth.toolbox.backend.generator import UNROLLED

FAST_GENERATOR = UNROLLED
DEFAULT_GENERATOR = "threefry2x32"


def any_key() -> Array:
    """For tracing. It is of the kind that samplers are given, whatever the user's default."""
    return jax.random.key(0, impl=DEFAULT_GENERATOR)


def is_key(array: Any) -> bool:
    return jax.dtypes.issubdtype(getattr(array, "dtype", float), jax.dtypes.prng_key)


def to_words(key: Array) -> Array:
    """The data of a key."""
    return jax.random.key_data(key)


def from_words(words: Any, generator: Any = FAST_GENERATOR) -> Array:
    """The key with this data."""
    return jax.random.wrap_key_data(words, impl=generator)


def quick_to_compile(key: Array) -> Array:
    """A key that gives the same numbers, by the unrolled generator if it is of JAX's usual kind."""
    is_usual = is_key(key) and str(jax.random.key_impl(key)) == DEFAULT_GENERATOR
    return from_words(to_words(key)) if is_usual and jax.config.jax_threefry_partitionable else key


def for_either_branch(key: Array) -> Callable[[], Array]:
    """A function that gives `key`, to branches of which only one's draw is kept."""
    words, generator = to_words(key), jax.random.key_impl(key)
    return lambda: from_words(words, generator)


def generator_for(sampler: Any, *arguments: Any) -> Any:
    """The better generator for a jitted `sampler` that draws with the fast one.

    Both give the same numbers. But `poisson` refuses the fast one, and with it `gamma`, on which
    `t` and `beta` rest, lowers to a loop over the particles.
    """
    try:
        jaxpr = sampler.trace(*arguments).jaxpr
    except (NotImplementedError, TypeError, ValueError):
        return DEFAULT_GENERATOR
    return DEFAULT_GENERATOR if "random_gamma" in jaxprs.primitives(jaxpr) else FAST_GENERATOR


def unwrapped(arrays: Any) -> tuple[list[Any], Callable[[Any], list[Any]]]:
    """These arrays with each key as its words, and the function that undoes that.

    The checker takes an operation that it does not know to consume every key that it is given.
    """
    are_keys = [is_key(jax.typeof(x)) for x in arrays]
    kinds = [
        jax.random.key_impl(x) if own else None for x, own in zip(arrays, are_keys, strict=True)
    ]

    def wrapped(words: Any) -> list[Any]:
        return [
            x if kind is None else from_words(x, kind) for x, kind in zip(words, kinds, strict=True)
        ]

    return [to_words(x) if own else x for x, own in zip(arrays, are_keys, strict=True)], wrapped
