"""Blocks of replicates on worker threads, one for each core or device.

JAX releases the interpreter while a block runs, so threads use every core with no flag set.
"""

import collections
import queue
import time
from collections.abc import Callable, Generator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxsmooth.mcmc.kernels.guided import shares_program_of_search
from jaxsmooth.mcmc.unbiased import Replicate
from jaxsmooth.mcmc.weights import Schedule
from jaxsmooth.model.panel import PanelProblem
from jaxsmooth.model.problem import Target
from jaxsmooth.runtime import over_series, rounds, running_on
from jaxsmooth.runtime.pool import Program, of_panel, run_block, run_each_series
from jaxsmooth.runtime.resources import BLOCKS_IN_FLIGHT, MOST_CPU_LANES
from jaxsmooth.runtime.threads import on_threads
from jaxsmooth.toolbox import trees
from jaxsmooth.toolbox.backend.compiling import compile_ahead, of_small_arrays
from jaxsmooth.toolbox.backend.platforms import is_on_host
from jaxsmooth.toolbox.backend.versions import settings_of_this_thread

# Long enough to hide the cost of a dispatch, short enough for progress and Ctrl-C.
_BLOCK_SECONDS = 0.25


def run_blocks(
    program: Program,
    workers: tuple[Any, ...],
    key: Array,
    problem: Target,
    schedule: Schedule,
    indices: np.ndarray,
    watch: Callable[[], None],
    paths: int | None = None,
) -> Generator[tuple[np.ndarray, Replicate], None, None]:
    """Compile, and return what yields `(indices, replicates)` block by block, in order.

    `watch` is called while a block is waited for, and may raise. `paths` limits the signed paths
    that each replicate keeps.
    """
    schedule, settings = Schedule(*np.array(schedule, np.int32)), settings_of_this_thread()
    # An accelerator runs all the replicates at once, which is worth a program of its own.
    is_narrow = workers[0] is None and program.lanes == 1
    compiled: Any = _compiled(program)
    if is_narrow and shares_program_of_search(program.kernel, problem):
        compiled = rounds.run_block
    elif program.by_series and is_on_host(key):
        compiled = _in_parts
    idle: queue.SimpleQueue = queue.SimpleQueue()
    for device in workers:
        shared = key, problem, schedule
        idle.put(shared if device is None else jax.device_put(shared, device))

    def work(block: np.ndarray) -> tuple[np.ndarray, Replicate, float]:
        padded = np.pad(block, (0, program.capacity - len(block)), constant_values=-1)
        shared, start = idle.get(), time.perf_counter()
        try:
            with settings():
                found = compiled(program, *shared, padded.astype(np.int32))
                results = _fetched(jax.block_until_ready(found[0]), len(block), paths)
        finally:
            idle.put(shared)
        return block, results, time.perf_counter() - start

    # Compile for each device here, so that errors and Ctrl-C reach the caller.
    list(on_threads(work, [indices[:0]] * len(set(workers)), len(workers)))
    return _in_order(work, program, len(workers), indices, watch)


def _in_parts(
    program: Program, key: Array, panel: PanelProblem, schedule: Schedule, indices: np.ndarray
) -> tuple[Replicate, None]:
    """As `run_block`, by a program that serves panels of any size."""
    statistic = program.statistic
    runs_on = statistic.holds_states and program.num_paths > 0 and panel.shown is None
    has_rows = statistic.holds_states or statistic.is_users or program.num_paths
    parts = over_series.parts_of(panel, over_series.SERIES_OF_A_PART, runs_on or not has_rows)
    # A block with no replicate is only there to compile, for which one part of each length serves.
    of_length, is_idle, found = {}, (indices < 0).all(), []
    for series, _, num_steps in parts:
        if not (is_idle and num_steps in of_length):
            each, _ = run_each_series(
                program, key, panel.part(series, num_steps), schedule, indices
            )
            if runs_on and num_steps < panel.num_steps:
                whole = panel.with_guide(None).part(series)
                each = running_on.to_the_end(key, whole, each, indices)
            of_length[num_steps] = jax.device_get(each)
        found.append(of_length[num_steps])
    return of_panel(statistic, panel, over_series.in_order(parts, found)), None


def _fetched(block: Replicate, count: int, paths: int | None) -> Replicate:
    """Copy the first replicates and paths to the host, and nothing of the slots beyond them."""
    # A CPU's arrays are read in place, where cutting them in JAX would compile for each size.
    is_on_device = isinstance(block.cost, Array) and not is_on_host(block.cost)
    block = block if is_on_device else jax.device_get(block)
    points, weights = trees.row((block.points, block.weights), (slice(count), slice(paths)))
    kept = trees.row(block._replace(points=None, weights=None), slice(count))
    return jax.tree.map(np.array, kept._replace(points=points, weights=weights))


def compile_blocks(program: Program, key: Array, problem: Target) -> None:
    """Start compiling what `run_blocks` runs on the default device."""
    rest = Schedule(*np.zeros(4, np.int32)), np.zeros(program.capacity, np.int32)
    compile_ahead(_compiled(program), program, key, problem, *rest)


def _compiled(program: Program) -> Any:
    return of_small_arrays(run_block) if program.kernel.moves_parameters else run_block


def _in_order(
    work: Callable[[np.ndarray], Any],
    program: Program,
    workers: int,
    indices: np.ndarray,
    watch: Callable[[], None],
) -> Generator[tuple[np.ndarray, Replicate], None, None]:
    executor = ThreadPoolExecutor(workers, thread_name_prefix="jaxsmooth")
    running: collections.deque[Future] = collections.deque()
    # Many lanes stay busy only in full pools. Other blocks are sized by the time that they take.
    timed = program.lanes <= MOST_CPU_LANES
    even_share = -(-len(indices) // workers)
    sent, size = 0, program.lanes if timed else min(program.capacity, even_share)
    try:
        while running or sent < len(indices):
            while sent < len(indices) and len(running) < BLOCKS_IN_FLIGHT * workers:
                # Shrink the last timed blocks, so that the workers finish together.
                share = (len(indices) - sent) // (2 * workers) if timed else size
                block = indices[sent : sent + max(program.lanes, min(size, share))]
                running.append(executor.submit(work, block))
                sent += len(block)
            while not wait([running[0]], _BLOCK_SECONDS).done:
                watch()
            block, results, seconds = running.popleft().result()
            if timed:
                size = min(program.capacity, int(_BLOCK_SECONDS * len(block) / seconds))
            yield block, results
    finally:
        executor.shutdown(wait=False, cancel_futures=True)
