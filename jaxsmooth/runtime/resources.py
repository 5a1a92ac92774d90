"""How many lanes and workers to use, from the platform and the memory limit."""

from typing import Any, NamedTuple

import jax
from jax.sharding import Mesh

from jaxsmooth.mcmc.kernels.kernel import Kernel
from jaxsmooth.mcmc.statistics.averages import Statistic, value_shape
from jaxsmooth.model.problem import Target
from jaxsmooth.runtime.pool import Program
from jaxsmooth.toolbox import budgets, trees
from jaxsmooth.toolbox.backend import versions
from jaxsmooth.toolbox.backend.compiling import num_cores
from jaxsmooth.toolbox.backend.platforms import usable_memory
from jaxsmooth.tracing import form

# Particles that an accelerator should move at once.
_ACCELERATOR_WIDTH = 2**19
# Replicates that wait for each lane, so that all lanes can find one that wants the same move.
_POOL_PER_LANE = 8
# Enough to hide the cost of a dispatch; but each block clears and copies its whole pool.
_CPU_POOL = 32
# Blocks that each worker may hold: running, queued, or finished and waiting their turn.
BLOCKS_IN_FLIGHT = 4
MOST_CPU_LANES = 2


class Resources(NamedTuple):
    """What the user fixed; `None` leaves a choice to the library."""

    mesh: Mesh | None = None
    memory_limit: float | None = None
    lanes: int | None = None
    workers: int | None = None


def lay_out(
    kernel: Kernel,
    statistic: Statistic,
    problem: Target,
    num_paths: int,
    count: int,
    resources: Resources,
) -> tuple[Program, tuple[Any, ...]]:
    """The widest program for `count` replicates that fits the memory, and each worker's device."""
    workers, on_cpu = devices(resources), is_cpu(resources)
    limit, lane = memory_limit(resources), lane_bytes(kernel, statistic, problem)
    slot = (BLOCKS_IN_FLIGHT + 2) * replicate_bytes(statistic, problem, num_paths + 2)
    check_fits(lane + slot, limit, f"One sweep of {kernel} over {problem.num_steps} steps")
    if on_cpu:
        workers = workers[: int(limit // (lane + slot))]
        limit /= len(workers)

    else:  # The series of a panel run side by side there.
        lane = max(lane, min(lane * problem.num_series, int(limit) - slot))
    width = kernel.num_particles * problem.num_series
    wanted = _cpu_lanes(kernel, count) if on_cpu else max(1, _ACCELERATOR_WIDTH // width)
    useful = 1 << (-(-count // len(workers)) - 1).bit_length()
    lanes = max(1, min(resources.lanes or min(wanted, useful), int(limit // (lane + slot))))
    room = int((limit - lanes * lane) // slot)
    if on_cpu and lanes <= MOST_CPU_LANES:
        room = min(room, int(budgets.KEPT_BYTES / BLOCKS_IN_FLIGHT // slot))
    if not on_cpu:  # A slot that no replicate fills would still be allocated.
        room = min(room, useful)
    capacity = max(lanes, min(max(_CPU_POOL, _POOL_PER_LANE * lanes), room))
    return Program(kernel, statistic, num_paths, lanes, capacity), workers


def is_cpu(resources: Resources) -> bool:
    return bool(_device(resources).platform == "cpu")


def devices(resources: Resources) -> tuple[Any, ...]:
    """The device of each worker thread; `None` is JAX's default device."""
    if resources.mesh is not None:
        workers = tuple(resources.mesh.local_devices)
    elif is_cpu(resources):
        workers = (None,) * num_cores()
    else:
        workers = (None,) if versions.default_device() else tuple(jax.local_devices())
    return (workers * resources.workers)[: resources.workers] if resources.workers else workers


def lane_bytes(kernel: Kernel, statistic: Statistic, problem: Target) -> int:
    """A bound on what one lane allocates: histories and paths of a single and a coupled sweep."""
    real, state = trees.real_dtype().itemsize, trees.num_bytes(problem.one_series().state_shape())
    paths = kernel.paths_per_sweep()
    recorded = state + real + 4  # A particle, its weight and its ancestor.
    noise = 0
    if kernel.offers.keeps_noise and not statistic.holds_states:
        noise = real * form.sizes(problem.one_series()).move
    history = (problem.num_steps + 1) * (
        kernel.num_particles * (recorded + noise) + 3 * paths * state
    )
    step = (kernel.num_particles * 16 + kernel.pairs_per_step(2) * 2) * (state + real)
    values = trees.size(value_shape(statistic, problem))
    return 3 * history + step + 4 * real * (values + min(budgets.CHUNK_VALUES, values * paths))


def replicate_bytes(statistic: Statistic, problem: Target, num_paths: int) -> int:
    """What one finished replicate takes."""
    values = trees.size(value_shape(statistic, problem)) * trees.real_dtype().itemsize
    return 2 * values + num_paths * trees.num_bytes(problem.point_shape())


def check_fits(
    needed: float,
    limit: float,
    what: str,
    remedy: str = "Use fewer particles or a shorter series",
    has_option: bool = True,
) -> None:
    """Refuse work that would not fit, before any of it is allocated."""
    if needed > limit:
        raise MemoryError(
            f"{what} needs about {_size(needed)}, but the memory limit is {_size(limit)}. "
            f"{remedy}{', or raise memory_limit (in bytes)' * has_option}."
        )


def memory_limit(resources: Resources) -> float:
    """The user's limit, or else half of the device's memory."""
    if resources.memory_limit is not None:
        return resources.memory_limit
    return usable_memory(_device(resources))


def _device(resources: Resources) -> Any:
    if resources.mesh is not None:
        return resources.mesh.local_devices[0]
    return versions.default_device() or jax.local_devices()[0]


def _cpu_lanes(kernel: Kernel, count: int) -> int:
    """A second lane halves the cost of launching operations, which matters only in light steps."""
    light = kernel.num_particles <= 128 and kernel.pairs_per_step(1) <= kernel.num_particles
    plain = not (kernel.uses_guide or kernel.moves_parameters or kernel.offers.follows_gradients)
    return MOST_CPU_LANES if light and plain and count >= _CPU_POOL else 1


def _size(num_bytes: float) -> str:
    unit, scale = next(
        u for u in (("GB", 1e9), ("MB", 1e6), ("kB", 1e3)) if num_bytes >= u[1] or u[0] == "kB"
    )
    return f"{num_bytes / scale:,.1f} {unit}"
