"""The default optimiser, and what a fit must know of any other."""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax

from jaxsmooth.model.constraints import Space
from jaxsmooth.model.shapes import describe
from jaxsmooth.toolbox import archive, trees
from jaxsmooth.toolbox.backend import keys
from jaxsmooth.toolbox.trees import Tree

#: More parameters than this are taken to be those of a network.
NETWORK_SIZE = 100
# Steps grow while more than this share of a coordinate's recent movement is in one direction.
_STEADY = 0.55
# How much of its recent movement a coordinate remembers at each step, and how fast its gain reacts.
_MEMORY, _REACTION = 0.8, 0.4
# The first and the largest step on the unconstrained scale. A network's weights need smaller ones.
_STEPS, _NETWORK_STEPS = (0.1, 0.4), (0.01, 0.03)
# Beyond this size, a coordinate's largest step grows in proportion to it.
_LARGE_VALUE = 5
# Adam's memories are short, because scores shrink by orders of magnitude on leaving a poor start.
_ADAM = {"b1": 0.5, "b2": 0.75, "eps": 1e-16}
# The learning rate of a network whose paths are carried.
_CARRIED_RATE = 3e-3


class _Gains(NamedTuple):
    gain: Tree
    drift: Tree
    travel: Tree


@functools.cache
def default_optimizer(size: int) -> optax.GradientTransformation:
    """Adam (Kingma and Ba, 2015) for `size` parameters, with a step size for each coordinate.

    It crosses any scale in tens of steps, and settles near an optimum.
    """
    first, largest = _STEPS if size <= NETWORK_SIZE else _NETWORK_STEPS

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


@functools.cache
def for_carried_paths(size: int) -> optax.GradientTransformation:
    """A network's scores at single paths are so noisy that it needs Adam's long memories."""
    return default_optimizer(size) if size <= NETWORK_SIZE else optax.adam(_CARRIED_RATE)


def check(optimizer: Any, z: Tree) -> None:
    """Refuse at once an optimiser that needs more than gradients."""
    if not hasattr(optimizer, "update"):
        raise TypeError(f"optimizer must be like optax.adam(0.02), but is {optimizer!r}.")
    try:
        jax.eval_shape(
            lambda z: optax.apply_updates(z, optimizer.update(z, optimizer.init(z), z)[0]), z
        )
    except (TypeError, AttributeError, ValueError) as error:
        raise TypeError(
            "This optimizer needs more than the gradient and plain parameters, such as the value "
            "of the loss. js.fit has only noisy scores, so line searches, Polyak steps, plateaus "
            "and lookahead cannot work. Leave optimizer out, or use one like optax.adam(0.02). "
            f"It said: {error}"
        ) from None


def without_frozen(optimizer: Any, space: Space, steps: int) -> Space:
    """The space, with each entry held that this optimiser would not move in its first steps.

    `optax.set_to_zero` and `optax.freeze` do that, and Newton steps must not undo it.
    """
    start = space.start()
    z, ones = space.tree_of_changes(start), space.tree_of_changes(np.ones_like(start))
    check(optimizer, z)

    def step(carry: tuple[Any, Tree], _: None) -> tuple[tuple[Any, Tree], None]:
        changes, state = optimizer.update(ones, carry[0], z)
        return (state, jax.tree.map(lambda a, b: a | (b != 0), carry[1], changes)), None

    def moved() -> Tree:
        first = step((optimizer.init(z), jax.tree.map(lambda x: x != x, z)), None)[0]
        return lax.scan(step, first, length=steps)[0][1]

    frozen = np.flatnonzero(~space.ravel(jax.jit(moved)()))
    if len(frozen) == len(start):
        raise ValueError("This optimizer moves no parameter, so there is nothing to fit.")
    values = space.values(start)
    for index in frozen[::-1].tolist():
        space = space.holding(index, values[index])
    return space


class StoredState(NamedTuple):
    """An optimiser's state as a file holds it. Files before version 3 do not have its `kind`."""

    kind: str | None
    leaves: list[Any]


def stored(state: Any) -> StoredState:
    if isinstance(state, StoredState):
        return state
    leaves = (keys.to_words(x) if keys.is_key(x) else x for x in jax.tree.leaves(state))
    return StoredState(_kind(state), [archive.storable(leaf) for leaf in leaves])


def continued(fresh: Any, earlier: Any) -> Any:
    """The earlier state if it is of the same kind of optimiser, and else the fresh one."""
    (kind, leaves), (own_kind, own_leaves) = stored(earlier), stored(fresh)
    if len(leaves) != len(own_leaves):
        return fresh
    leaves = list(map(archive.restored, leaves, own_leaves))
    # With no count of steps, a sum of squares cannot be told from a momentum by its shapes.
    has_count = any(np.issubdtype(np.asarray(leaf).dtype, np.integer) for leaf in leaves)
    if describe(leaves) != describe(own_leaves) or not (kind == own_kind if kind else has_count):
        return fresh

    def rebuilt(leaf: Any, like: Any) -> Any:
        return keys.from_words(leaf, jax.random.key_impl(like)) if keys.is_key(like) else leaf

    return trees.like(fresh, list(map(rebuilt, leaves, jax.tree.leaves(fresh))))


def _kind(state: Any) -> str:
    """The names of the optimiser's own classes in its state, such as `ScaleByAdamState`."""

    def names(node: Any) -> Iterator[str]:
        if isinstance(node, tuple) and hasattr(node, "_fields"):
            yield type(node).__name__
        for child in jax.tree.leaves(node, is_leaf=lambda child: child is not node):
            yield from () if child is node else names(child)

    return " ".join(name for name in names(state) if name.endswith(("State", "Gains"))) or "none"
