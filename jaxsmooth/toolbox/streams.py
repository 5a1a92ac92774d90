"""Random streams, all derived from the user's key."""

import enum
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsmooth.toolbox.backend.compiling import run_once
from jaxsmooth.toolbox.backend.keys import (
    DEFAULT_GENERATOR,
    from_words,
    is_key,
    quick_to_compile,
    to_words,
)


class Purpose(enum.IntEnum):
    """Independent families of streams. Stored results depend on these numbers."""

    REPLICATES = 0
    TUNING = 1
    SIZING = 2
    LIKELIHOOD = 3
    ASCENT = 4
    INFORMATION = 5
    PARAMETER_LAW = 6
    PREDICTION = 7


class Use(enum.IntEnum):
    """What the random numbers of a sweep are for."""

    MOVE = 0
    RESAMPLE = 1
    REJECTION = 2
    ANCESTOR = 3
    PATH = 4
    ACCEPT = 5
    ATOMS = 6
    NEXT_SWEEP = 7


def from_user(key: Any) -> Array:
    """The root of all streams of one call, from a typed key or a legacy `PRNGKey`."""
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    typed = is_key(key)
    if not (shape == () if typed else dtype == jnp.uint32 and shape in ((2,), (4,))):
        found = f"an array of {dtype} with shape {shape}" if shape else repr(key)
        raise TypeError(
            f"key must be one JAX random key, such as jax.random.key(0), but is {found}. "
            "It is the first argument; for a batch of keys use jax.vmap."
        )
    return _root(key)


@run_once
def _root(key: Array) -> Array:
    return from_words(jax.random.bits(quick_to_compile(key), (2,), jnp.uint32))


def fixed(label: Any) -> Array:
    """A stream for work whose outcome should be a function of the problem alone."""
    xp = jnp if isinstance(label, Array) else np
    return from_words(xp.array([label, 1], np.uint32))


def ordinary(key: Array) -> Array:
    """A key of JAX's default kind, independent of all else in the sweep that `key` drives."""
    return from_words(to_words(branch(within_sweep(key, Use.MOVE), 0)), DEFAULT_GENERATOR)


def branch(key: Array, *labels: Any) -> Array:
    """The stream that a sequence of integer labels names under `key`."""
    for label in labels:
        # One label at a time, and of one type, so that calls from Python share a program.
        key = _fold_in(key, label if isinstance(label, Array) else np.uint32(label))
    return key


@run_once
def _fold_in(key: Array, label: Any) -> Array:
    return jax.random.fold_in(key, label)


def within_sweep(key: Array, use: Use, time: Any = 0) -> Array:
    """The key for one use at one time step of the sweep that `key` drives.

    Counter-based generators need distinct keys, not hashed ones, and each hash costs compile time.
    So the first word of a sweep's key counts uses and steps, and the second counts particles.
    """
    offset = jnp.asarray(time, jnp.uint32) * len(Use) + int(use)
    return from_words(to_words(key) + jnp.array([1, 0], jnp.uint32) * offset)


def successor(key: Array) -> Array:
    """The key of the sweep after the one that `key` drives."""
    return branch(within_sweep(key, Use.NEXT_SWEEP), 0)


def for_filter(key: Array, replicate: Any, number: Any) -> Array:
    """The key of one of the independent filters of a replicate."""
    return branch(within_sweep(key, Use.NEXT_SWEEP, number), replicate)


def for_series(key: Array, index: Any) -> Array:
    """The key of one series' sweep, within the sweep of a panel that `key` drives."""
    return branch(within_sweep(key, Use.NEXT_SWEEP, 1), index)


def particle_keys(key: Array, count: int, generator: Any) -> Array:
    """One key for each particle, all different from one another."""
    high, low = to_words(key)
    words = jnp.stack([jnp.full(count, high), low + jnp.arange(count, dtype=jnp.uint32)], axis=1)
    return from_words(words, generator)
