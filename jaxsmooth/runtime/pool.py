"""A block of replicates on one device, as one compiled program.

The replicates wait in a pool. Each round picks up to `lanes` of them that want the same move, so
no lane runs a coupled sweep for chains that have met.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh

from jaxsmooth.mcmc.chains import chain_for
from jaxsmooth.mcmc.kernels.kernel import Kernel
from jaxsmooth.mcmc.statistics.averages import Statistic
from jaxsmooth.mcmc.unbiased import Estimator, Replicate, Run
from jaxsmooth.mcmc.weights import Schedule
from jaxsmooth.model.problem import Target
from jaxsmooth.toolbox import trees
from jaxsmooth.toolbox.backend import meshes
from jaxsmooth.toolbox.backend.programs import Jitted


@dataclasses.dataclass(frozen=True)
class Program:
    """What is compiled: the chain, the paths kept, and the width and depth of the pool."""

    kernel: Kernel
    statistic: Statistic
    num_paths: int
    lanes: int
    capacity: int


@functools.partial(Jitted, static_argnums=0)
def run_block(
    program: Program, key: Array, problem: Target, schedule: Schedule, indices: Array
) -> tuple[Replicate, Array]:
    """The replicates with these indices (negative ones pad the end), and all lanes' cost."""
    chain = chain_for(problem, program.kernel, program.statistic, program.num_paths)
    estimator = Estimator(key, chain, schedule, program.num_paths)

    single, coupled = (functools.partial(estimator.move, chains=count) for count in (1, 2))

    def to_the_end(runs: Run, drain: Callable[..., tuple[Run, Array]]) -> tuple[Run, Array]:
        def both_moves(_: Array, carry: tuple[Run, Array]) -> tuple[Run, Array]:
            runs, singles = drain(carry[0], estimator.wants_single, single)
            runs, pairs = drain(runs, estimator.wants_coupled, coupled)
            return runs, carry[1] + singles + chain.coupled_cost * pairs

        if chain.shares_sweep:
            return drain(runs, estimator.wants_either, coupled)
        # The second pass finishes the chains that met before time m.
        return lax.fori_loop(0, 2, both_moves, (runs, jnp.int32(0)))

    def alone(slot: Array, done: tuple[Replicate, Array]) -> tuple[Replicate, Array]:
        run, rounds = to_the_end(estimator.start(indices[slot]), _repeat)
        return trees.with_row(done[0], slot, estimator.finish(run)), done[1] + rounds

    if program.lanes == 1:
        # Without vmap, each branch and loop inside the sweep does only what it needs to.
        shapes = jax.eval_shape(lambda: estimator.finish(estimator.start(indices[0])))
        nothing = trees.zeros(shapes, len(indices)), jnp.int32(0)
        # Padding is skipped: XLA may hoist work out of a replicate's loop, even one of no sweeps.
        return lax.fori_loop(jnp.int32(0), (indices >= 0).sum(dtype=jnp.int32), alone, nothing)
    runs, rounds = to_the_end(
        jax.vmap(estimator.start)(indices), functools.partial(_drain, lanes=program.lanes)
    )
    return jax.vmap(estimator.finish)(runs), program.lanes * rounds


def _repeat(
    run: Run, wants: Callable[[Run], Array], move: Callable[[Run], Run]
) -> tuple[Run, Array]:
    """Make `move` while one replicate wants it, and count the rounds."""
    return lax.while_loop(
        lambda c: wants(c[0]), lambda c: (move(c[0]), c[1] + 1), (run, jnp.int32(0))
    )


def _drain(
    runs: Run, wants: Callable[[Run], Array], move: Callable[[Run], Run], lanes: int
) -> tuple[Run, Array]:
    """Make `move` until no replicate wants it, and count the rounds."""

    def one_round(carry: tuple[Run, Array]) -> tuple[Run, Array]:
        runs, rounds = carry
        waiting = jax.vmap(wants)(runs)
        # Those furthest behind go first, so that the lanes stay full to the end.
        _, chosen = lax.top_k(jnp.where(waiting, -runs.cost, jnp.iinfo(jnp.int32).min), lanes)
        picked = trees.row(runs, chosen)
        moved = trees.select(waiting[chosen], jax.vmap(move)(picked), picked)
        return trees.with_row(runs, chosen, moved), rounds + 1

    return lax.while_loop(lambda c: jax.vmap(wants)(c[0]).any(), one_round, (runs, jnp.int32(0)))


@functools.partial(Jitted, static_argnums=(0, 6, 7))
def run_all(
    program: Program,
    key: Array,
    problem: Target,
    schedule: Schedule,
    first: Array,
    wanted: Array,
    count: int,
    mesh: Mesh | None,
) -> Replicate:
    """`count` replicates as one program, for use under `jit`. Devices never wait for each other.

    Only so many as are `wanted` run any sweep.
    """
    devices = 1 if mesh is None else mesh.size
    blocks = devices * -(-count // (devices * program.capacity))
    offsets = jnp.arange(blocks * -(-count // blocks), dtype=jnp.int32)
    indices = jnp.where(offsets < wanted, first + offsets, -1).reshape(blocks, -1)
    program = dataclasses.replace(program, lanes=min(program.lanes, indices.shape[1]))

    def run(indices: Array, *shared: Any) -> Replicate:
        return lax.map(lambda block: run_block(program, *shared, block)[0], indices)

    shared = key, problem, schedule
    results = (
        run(indices, *shared) if mesh is None else meshes.split_over(mesh, run, indices, *shared)
    )
    return jax.tree.map(lambda leaf: leaf.reshape(len(offsets), *leaf.shape[2:])[:count], results)
