"""JAX's default generator, Threefry-2x32 (Salmon et al., 2011), with its rounds unrolled.

It gives the same numbers. On a CPU JAX runs the rounds as a loop, which cannot be fused and is
several times slower. JAX's Philox is as fast as this, but fails to compile on a mesh in JAX 0.10.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import random

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)


@jax.jit
def _encrypt(key: Array, counters: Array) -> tuple[Array, Array]:
    """The two output words for each counter `(0, c)`."""
    words = key[0], key[1], key[0] ^ key[1] ^ _PARITY
    left, right = jnp.full_like(counters, words[0]), counters + words[1]
    for group in range(5):
        for bits in _ROTATIONS[group % 2]:
            left += right
            right = ((right << np.uint32(bits)) | (right >> np.uint32(32 - bits))) ^ left
        left += words[(group + 1) % 3]
        right += words[(group + 2) % 3] + np.uint32(group + 1)
    return left, right


def _counters(shape: tuple[int, ...]) -> Array:
    if math.prod(shape) > 2**32:
        raise ValueError(f"Cannot draw more than 2**32 numbers from one key, but got {shape}.")
    return lax.iota(jnp.uint32, math.prod(shape)).reshape(shape)


def _fold_in(key: Array, data: Any) -> Array:
    return jnp.stack(_encrypt(key, jnp.asarray(data, jnp.uint32)), axis=-1)


def _random_bits(key: Array, width: int, shape: tuple[int, ...]) -> Array:
    left, right = _encrypt(key, _counters(shape))
    if width == 64:
        return (left.astype(jnp.uint64) << np.uint64(32)) | right.astype(jnp.uint64)
    return (left ^ right).astype(f"uint{width}")


UNROLLED: Any = random.define_prng_impl(
    key_shape=(2,),
    seed=random.threefry_prng_impl.seed,
    split=lambda key, shape: _fold_in(key, _counters(shape)),
    random_bits=_random_bits,
    fold_in=_fold_in,
    name="unrolled_threefry2x32",
    tag="ufry",
)
