"""The default optimiser: Adam (Kingma and Ba, 2015), with a step size for each coordinate."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from jaxsmooth.toolbox.trees import Tree

# Steps grow while more than this share of a coordinate's recent movement is in one direction.
_STEADY = 0.55
# How much of its recent movement a coordinate remembers at each step, and how fast its gain reacts.
_MEMORY, _REACTION = 0.8, 0.4
# The first and the largest step on the unconstrained scale. A network's weights need smaller ones.
_STEPS, _NETWORK_STEPS, _NETWORK_SIZE = (0.1, 0.4), (0.01, 0.03), 100
# Beyond this size, a coordinate's largest step grows in proportion to it.
_LARGE_VALUE = 5
# Adam's memories are short, because scores shrink by orders of magnitude on leaving a poor start.
_ADAM = {"b1": 0.5, "b2": 0.75, "eps": 1e-16}


class _Gains(NamedTuple):
    gain: Tree
    drift: Tree
    travel: Tree


@functools.cache
def default_optimizer(size: int) -> optax.GradientTransformation:
    """For `size` parameters. It crosses any scale in tens of steps, and settles near an optimum."""
    first, largest = _STEPS if size <= _NETWORK_SIZE else _NETWORK_STEPS

    def init(params: Tree) -> _Gains:
        zeros = jax.tree.map(jnp.zeros_like, params)
        return _Gains(jax.tree.map(lambda z: z + first, zeros), zeros, zeros)

    def adapt(gain: Any, drift: Any, travel: Any, value: Any) -> Any:
        steadiness = jnp.abs(drift) / (travel + 1e-12)
        ceiling = largest * jnp.maximum(1, jnp.abs(value) / _LARGE_VALUE)
        return jnp.minimum(gain * jnp.exp(_REACTION * (steadiness - _STEADY)), ceiling)

    def update(updates: Tree, state: Any, params: Tree = None) -> tuple[Tree, _Gains]:
        drift = optax.incremental_update(updates, state.drift, 1 - _MEMORY)
        travel = optax.incremental_update(jax.tree.map(jnp.abs, updates), state.travel, 1 - _MEMORY)
        gain = jax.tree.map(adapt, state.gain, drift, travel, params)
        return jax.tree.map(lambda g, u: -g * u, gain, updates), _Gains(gain, drift, travel)

    adam = optax.scale_by_adam(**_ADAM)
    return optax.chain(adam, optax.GradientTransformation(init, update))
