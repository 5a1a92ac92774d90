"""Forms that XLA's CPU compiler needs. Accelerators get the plain ones."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import proclimits
from jax import Array, lax

from jaxsmooth.toolbox import trees
from jaxsmooth.toolbox.backend import versions
from jaxsmooth.toolbox.backend.keys import for_either_branch
from jaxsmooth.toolbox.trees import Tree

# XLA's CPU compiler turns a longer reduction into a much slower windowed one.
SHORT = 32
# Rounds in which an accelerator does chunked work: few, and as many whatever the particles.
_WIDE_ROUNDS = 8
# Assumed where the platform does not tell.
_USUAL_MEMORY, _SMALL_ACCELERATOR = 8e9, 4e9


def full_precision() -> Any:
    """A context for a user's code. Accelerators round products to 10 bits or fewer by default."""
    return jax.default_matmul_precision(jax.config.jax_default_matmul_precision or "highest")


def is_on_host(array: Array) -> bool:
    return all(device.platform == "cpu" for device in array.devices())


def usable_memory(device: Any = None) -> float:
    """Half of the memory of this device, or else of the default one, in bytes."""
    device = device or versions.default_device() or jax.local_devices()[0]
    if device.platform != "cpu":
        return ((device.memory_stats() or {}).get("bytes_limit") or _SMALL_ACCELERATOR) / 2
    container = proclimits.get_memory_budget()
    total = container.limit if container else proclimits.get_machine_memory_bytes()
    return (total or _USUAL_MEMORY) / 2


def by_platform(cpu: Callable[..., Any], other: Callable[..., Any], *arrays: Any) -> Any:
    """One of two functions with one meaning, chosen when the program is lowered."""
    return lax.platform_dependent(*arrays, cpu=cpu, default=other)


def fenced(stage: Callable[..., Any], stand_in: Callable[..., Any], *arrays: Any) -> Any:
    """`stage(*arrays)`, which XLA cannot fuse with the code that makes or uses its arrays.

    On a CPU, fusion repeats the work of cheap-looking producers, at up to ten times the cost.
    `stand_in` must give the same shapes, and never runs.
    """
    # An accelerator's compiler sees that the condition holds, and drops the branch.
    one = by_platform(lax.optimization_barrier, jnp.asarray, np.int32(1))
    return lax.cond(one > 0, stage, stand_in, *arrays)


def computed_once(compute: Callable[[], Tree]) -> Tree:
    """`compute()`, for a mask that a CPU would otherwise work out again for each entry."""
    return by_platform(
        lambda: fenced(compute, lambda: trees.zeros(jax.eval_shape(compute))), compute
    )


def stored(values: Array) -> Array:
    """The same reals. XLA repeats any chain of cheap operations for each use, but no division."""
    one = jnp.ones((), values.dtype)
    return values / by_platform(lax.optimization_barrier, jnp.asarray, one)


def flat_normals(key: Array, shape: tuple[int, ...]) -> Array:
    """`jax.random.normal`. A CPU draws a flat array several times as fast as short rows."""
    shared = for_either_branch(key)
    return computed_once(lambda: jax.random.normal(shared(), (math.prod(shape),))).reshape(shape)


def when(condition: Array, compute: Callable[[], Tree], otherwise: Tree) -> Tree:
    """`compute()` if the condition holds. An accelerator would ask the host about a branch."""
    return by_platform(
        lambda: lax.cond(condition, compute, lambda: otherwise),
        lambda: trees.select(condition, compute(), otherwise),
    )


def copy_first_chain(where: Array, pair: Tree) -> Tree:
    """Give the second chain the first one's particles, `where` that holds."""

    def copy(pair: Tree) -> Tree:
        return trees.select(where[None], trees.row(pair, slice(0, 1)), pair)

    return by_platform(lambda pair: fenced(copy, lambda same: same, pair), copy, pair)


def reduce_last(combine: Callable[[Array, Array], Array], values: Array, identity: float) -> Array:
    """Reduce the last axis."""

    def plain(values: Array) -> Array:
        return lax.reduce(values, values.dtype.type(identity), combine, (values.ndim - 1,))

    def folded(values: Array) -> Array:
        # Folding in half a few times first lets XLA vectorise it.
        for _ in range(4):
            if values.shape[-1] > SHORT:
                values = padded(values, 2, identity)
                half = values.shape[-1] // 2
                values = combine(values[..., :half], values[..., half:])
        return plain(values)

    return by_platform(folded, plain, values) if values.shape[-1] > SHORT else plain(values)


def padded(values: Array, multiple: int, fill: float) -> Array:
    """Fill the last axis up to a multiple."""
    widths = [(0, 0)] * (values.ndim - 1) + [(0, -values.shape[-1] % multiple)]
    return jnp.pad(values, widths, constant_values=fill) if widths[-1][1] else values


def in_rounds(work: Callable[[int], Tree], count: int, chunk: int) -> Tree:
    """`work(rounds)` on `count` items, of which `chunk` fit a CPU's cache."""
    rounds = -(-count // max(chunk, 1))
    if rounds <= 1:
        return work(1)
    return by_platform(lambda: work(rounds), lambda: work(min(count, _WIDE_ROUNDS)))


def map_in_chunks(function: Callable[[Array], Tree], count: int, chunk: int) -> Tree:
    """`function` at each of `range(count)`, stacked."""

    def work(rounds: int) -> Tree:
        indices, _ = trees.chunks(count, rounds)
        found = lax.map(jax.vmap(function), indices)
        return jax.tree.map(lambda x: x.reshape(indices.size, *x.shape[2:])[:count], found)

    return in_rounds(work, count, chunk)


def sum_in_chunks(part: Callable[[Array, Array], Tree], count: int, chunk: int) -> Tree:
    """Add up `part(indices, valid)` over `range(count)`; `valid` is 0 at the padding, else 1."""

    def work(rounds: int) -> Tree:
        indices, valid = trees.chunks(count, rounds)
        chunks = indices, valid.astype(trees.real_dtype())
        if rounds == 1:
            return part(*trees.row(chunks, 0))

        def add(carry: Tree, chunk: tuple[Array, Array]) -> tuple[Tree, None]:
            # Kahan's summation: `lost` is the round-off of the total so far.
            total, lost = carry
            term = jax.tree.map(jnp.subtract, part(*chunk), lost)
            new = jax.tree.map(jnp.add, total, term)
            return (new, jax.tree.map(lambda a, b, c: (a - b) - c, new, total, term)), None

        zero = trees.zeros(jax.eval_shape(part, *trees.row(chunks, 0)))
        return lax.scan(add, (zero, zero), chunks)[0][0]

    return in_rounds(work, count, chunk)
