"""A block of replicates on one device, as one compiled program.

The replicates wait in a pool. Each round picks up to `lanes` of them that want the same move, so
no lane runs a coupled sweep for chains that have met.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from jaxsmooth.mcmc import independent_pairs
from jaxsmooth.mcmc.chains import chain_for
from jaxsmooth.mcmc.filters import filters_for
from jaxsmooth.mcmc.independent_pairs import IndependentPairs, Pair
from jaxsmooth.mcmc.kernels.kernel import Kernel
from jaxsmooth.mcmc.statistics.averages import Statistic, over_series
from jaxsmooth.mcmc.unbiased import NOT_MET, Estimator, Replicate
from jaxsmooth.mcmc.weights import Schedule
from jaxsmooth.model.problem import Conditional, Problem, Target
from jaxsmooth.model.status import Fault
from jaxsmooth.toolbox import staging, trees
from jaxsmooth.toolbox.backend import meshes
from jaxsmooth.toolbox.backend.keys import for_either_branch
from jaxsmooth.toolbox.backend.programs import Jitted

#: A replicate in progress, of either estimator.
Run: TypeAlias = Any


@dataclasses.dataclass(frozen=True)
class Program:
    """What is compiled: the chain, the paths kept, and the width and depth of the pool.

    If it goes `by_series`, each series of a panel ends when its own chains have met, and its signed
    paths have their own weights.
    """

    kernel: Kernel
    statistic: Statistic
    num_paths: int
    lanes: int
    capacity: int
    by_series: bool = False


class _Moves(NamedTuple):
    """How a replicate starts and ends, and of each move when it is wanted and what it costs."""

    start: Callable[[Array], Run]
    moves: list[tuple[Callable[[Run], Array], Callable[[Run], Run], int]]
    finish: Callable[[Run], Replicate]


def _of_independent_filters(
    program: Program, key: Array, target: Target, schedule: Schedule
) -> _Moves:
    filters = filters_for(target, program.kernel, program.statistic, program.num_paths)
    filters = dataclasses.replace(filters, pools=program.by_series)
    pairs = IndependentPairs(key, schedule)

    def start(index: Array) -> Pair:
        return independent_pairs.start(
            index, filters.shapes(), program.num_paths, filters.num_notes
        )

    def one_filter(pair: Pair) -> Pair:
        return pairs.advance(pair, filters.propose(pairs.next_key(pair), pairs.needs_filter(pair)))

    def finish(pair: Pair) -> Replicate:
        return filters.whole(independent_pairs.finish(pair))

    return _Moves(start, [(pairs.goes_on, one_filter, 1)], finish)


def _of_coupled_sweeps(program: Program, key: Array, target: Target, schedule: Schedule) -> _Moves:
    chain = chain_for(target, program.kernel, program.statistic)
    estimator = Estimator(key, chain, schedule, program.num_paths)
    single, coupled = (functools.partial(estimator.move, chains=count) for count in (1, 2))
    moves: list[Any]
    if chain.shares_sweep:
        moves = [(estimator.wants_either, coupled, 1)]
    else:
        moves = [
            (estimator.wants_single, single, 1),
            (estimator.wants_coupled, coupled, chain.coupled_cost),
        ]
    return _Moves(estimator.start, moves, estimator.finish)


@functools.partial(Jitted, static_argnums=0)
def run_block(
    program: Program, key: Array, problem: Target, schedule: Schedule, indices: Array
) -> tuple[Replicate, Array]:
    """The replicates with these indices (negative ones pad the end), and all lanes' cost."""
    if program.by_series and problem.series_shape:
        each, rounds = run_each_series(program, key, problem, schedule, indices)
        return of_panel(program.statistic, problem, each), rounds.max()
    of_kernel = _of_independent_filters if program.kernel.is_independent else _of_coupled_sweeps
    start, moves, finish = of_kernel(program, key, problem, schedule)

    def to_the_end(runs: Run, drain: Callable[..., tuple[Run, Array]]) -> tuple[Run, Array]:
        def each_move(_: Any, carry: tuple[Run, Array]) -> tuple[Run, Array]:
            runs, spent = carry
            for wants, move, cost in moves:
                runs, rounds = drain(runs, wants, move)
                spent += cost * rounds
            return runs, spent

        if len(moves) == 1:
            return each_move(0, (runs, jnp.int32(0)))
        # The second pass finishes the chains that met before time m.
        return lax.fori_loop(0, 2, each_move, (runs, jnp.int32(0)))

    def alone(slot: Array, done: tuple[Replicate, Array]) -> tuple[Replicate, Array]:
        run, rounds = to_the_end(start(indices[slot]), _repeat)
        return trees.with_row(done[0], slot, finish(run)), done[1] + rounds

    if program.lanes == 1:
        # Without vmap, each branch and loop inside the sweep does only what it needs to.
        shapes = jax.eval_shape(lambda: finish(start(indices[0])))
        nothing = trees.zeros(shapes, len(indices)), jnp.int32(0)
        # Padding is skipped: XLA may hoist work out of a replicate's loop, even one of no sweeps.
        return lax.fori_loop(jnp.int32(0), (indices >= 0).sum(dtype=jnp.int32), alone, nothing)
    drain = functools.partial(_drain, lanes=program.lanes)
    runs, rounds = to_the_end(jax.vmap(start)(indices), drain)
    return jax.vmap(finish)(runs), program.lanes * rounds


@functools.partial(Jitted, static_argnums=0)
def run_each_series(
    program: Program, key: Array, panel: Conditional, schedule: Schedule, indices: Array
) -> tuple[Replicate, Array]:
    """What `run_block` gives for each series by itself, along a leading axis."""
    shared = for_either_branch(key)

    def of_series(problem: Problem, index: Array) -> tuple[Replicate, Array]:
        return run_block(program, panel.key_of(shared(), index), problem, schedule, indices)

    return panel.each_series(of_series, panel.series_indices())


def of_panel(statistic: Statistic, panel: Target, each: Replicate) -> Replicate:
    """A panel's replicates, from those of each series. Its meeting time is that of the last."""
    xp = staging.namespace(each)
    points, weights = jax.tree.map(lambda x: xp.moveaxis(x, 0, 2), (each.points, each.weights))
    estimate, uncorrected = (
        over_series(statistic, panel, values.swapaxes(0, 1))
        for values in (each.estimate, each.uncorrected)
    )
    failing = (each.fault.status != 0).argmax(0).astype(np.int32)
    code, time = (xp.take_along_axis(x, failing[None], 0)[0] for x in each.fault)
    have_met = (each.meeting_time != NOT_MET).all(0)
    return each._replace(
        estimate=estimate,
        uncorrected=uncorrected,
        meeting_time=xp.where(have_met, each.meeting_time.max(0), NOT_MET),
        cost=each.cost.max(0),
        fault=Fault(code, time + failing * (panel.num_steps + 1)),
        points=points,
        weights=weights,
    )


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

    Only the first `wanted` of them run any sweep.
    """
    devices = 1 if mesh is None else mesh.size
    blocks = devices * -(-count // (devices * program.capacity))
    offsets = jnp.arange(blocks * -(-count // blocks), dtype=jnp.int32)
    indices = jnp.where(offsets < wanted, first + offsets, -1).reshape(blocks, -1)
    program = dataclasses.replace(program, lanes=min(program.lanes, indices.shape[1]))

    def run(indices: Array, *shared: Any) -> Replicate:
        if len(indices) == 1:
            return trees.stack(run_block(program, *shared, indices[0])[0])
        return lax.map(lambda block: run_block(program, *shared, block)[0], indices)

    shared = key, problem, schedule
    results = (
        run(indices, *shared) if mesh is None else meshes.split_over(mesh, run, indices, *shared)
    )
    return jax.tree.map(lambda leaf: leaf.reshape(len(offsets), *leaf.shape[2:])[:count], results)
