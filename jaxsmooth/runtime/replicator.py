"""The one way from a call to the device."""

import contextlib
import dataclasses
from collections.abc import Callable, Generator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsmooth.guides import proposals
from jaxsmooth.mcmc.kernels.kernel import Kernel
from jaxsmooth.mcmc.statistics.averages import Statistic, value_shape
from jaxsmooth.mcmc.unbiased import Replicate
from jaxsmooth.mcmc.weights import Schedule
from jaxsmooth.model import failures, padding, reporting
from jaxsmooth.model.problem import Target
from jaxsmooth.model.status import Status
from jaxsmooth.runtime import blocks, pool, resources
from jaxsmooth.runtime.pool import Program
from jaxsmooth.runtime.resources import Resources
from jaxsmooth.toolbox import budgets, streams, trees
from jaxsmooth.toolbox.backend.versions import is_tracing
from jaxsmooth.toolbox.progress import SILENT, Reporter
from jaxsmooth.toolbox.trees import Tree

# Signed paths kept for each replicate. A guided sweep has many distinct ones to offer.
_PATHS, _GUIDED_PATHS = 32, 64
# The series of a large panel each keep this many, so their bands do not depend on its size.
_PATHS_OF_EACH_SERIES = 16
# Unless the user asks for more, all of them take at most this share of the memory limit.
_PATH_SHARE = 1 / 8


class Settings(NamedTuple):
    """The statistical settings of a run. `None` marks one that is still to be chosen."""

    kernel: Any = None
    k: Any = None
    m: Any = None
    lag: Any = None
    num_replicates: Any = None


@dataclasses.dataclass(frozen=True)
class Replicator:
    """Draws replicates of one statistic on one target, with any settings.

    Pilot runs and the main run share one compiled program, laid out for `expected_replicates`.
    With `num_paths=None`, as many signed paths are kept as is usual and affordable. Unless it
    `joins_series`, the series of a panel run apart under an independence kernel.
    """

    key: Array
    problem: Target
    statistic: Statistic
    resources: Resources
    max_iterations: int
    num_paths: int | None
    expected_replicates: int
    watch: Callable[[], None] = lambda: None
    joins_series: bool = True
    #: For each kernel that tunes itself, the last problem and its tuning. Copies share this.
    tunings: dict[Kernel, tuple[Target, Target]] = dataclasses.field(default_factory=dict)

    def replace(self, **changes: Any) -> "Replicator":
        return dataclasses.replace(self, **changes)

    def on_stream(self, *labels: int) -> "Replicator":
        return self.replace(key=streams.branch(self.key, *labels))

    def value_shape(self) -> Tree:
        if self.statistic.holds_states:
            return reporting.point_shape(self.unpadded)
        return value_shape(self.statistic, self.unpadded)

    @property
    def unpadded(self) -> Target:
        """The target as the user gave it. Replicates have its shapes."""
        return padding.unpadded(self.problem)

    def is_exact(self, kernel: Kernel) -> bool:
        """Whether each sweep gives the exact mean, from the table of a state with few values."""
        guide, is_mean = self.problem.guide, self.statistic.holds_states
        has_table = kernel.uses_guide and guide is not None and proposals.is_exact(guide)
        return has_table and is_mean and not self.problem.draws_parameters

    def goes_by_series(self, kernel: Kernel) -> bool:
        return kernel.is_independent and not self.joins_series

    def paths_kept(self, kernel: Kernel) -> int:
        if self.num_paths is not None:
            return self.num_paths
        limit = _PATH_SHARE * resources.memory_limit(self.resources)
        room, usual = limit / trees.num_bytes(self.problem.point_shape()), _PATHS_OF_EACH_SERIES
        if not self.goes_by_series(kernel):
            shown = trees.num_bytes(reporting.point_shape(self.problem))
            room = min(room, budgets.KEPT_BYTES / shown)
            usual = _GUIDED_PATHS if kernel.uses_guide else _PATHS
        fit = int(room / self.expected_replicates)
        return min(usual, fit) if fit >= 3 else 0

    def lay_out(self, kernel: Kernel) -> tuple[Program, tuple[Any, ...]]:
        """The program and the workers' devices, or a `MemoryError`."""
        sizes = self.paths_kept(kernel), self.expected_replicates
        program, workers = resources.lay_out(
            kernel, self.statistic, self.problem, *sizes, self.resources
        )
        if self.goes_by_series(kernel):  # Its series fill a call, so no replicates wait in a pool.
            is_narrow = resources.is_cpu(self.resources) and not self.resources.lanes
            lanes = 1 if is_narrow else program.lanes
            program = dataclasses.replace(program, lanes=lanes, capacity=lanes, by_series=True)
        return program, workers

    def compile_ahead(self, kernel: Kernel) -> None:
        """For a run that will follow. The target must have any guide that the kernel uses."""
        program, workers = self.lay_out(kernel)
        if workers[0] is None and not program.by_series:
            blocks.compile_blocks(program, self.key, self._prepared(kernel))

    def in_blocks(
        self, settings: Settings, indices: np.ndarray, *stream: int, paths: int | None = None
    ) -> Generator[tuple[np.ndarray, Replicate], None, None]:
        """The replicates with these indices on this stream, as worker threads finish them.

        `paths` limits the signed paths of each that are brought from the device.
        """
        key, problem = streams.branch(self.key, *stream), self._prepared(settings.kernel)
        layout, schedule = self.lay_out(settings.kernel), self._schedule(settings)
        running = blocks.run_blocks(*layout, key, problem, schedule, indices, self.watch, paths)

        def as_given() -> Generator[tuple[np.ndarray, Replicate], None, None]:
            with contextlib.closing(running):
                for own, block in running:
                    yield own, self._as_given(problem, block)

        return as_given()

    def pilot(
        self,
        settings: Settings,
        *stream: int,
        limit: int | None = None,
        reporter: Reporter = SILENT,
    ) -> Replicate:
        """Replicates in one array, cut short after the first that fails, with one path each."""
        patient, parts = self.replace(max_iterations=limit or self.max_iterations), []
        running = patient.in_blocks(settings, np.arange(settings.num_replicates), *stream, paths=1)
        with (
            contextlib.closing(running),
            reporter.counter("pilot replicates", None) as bar,
        ):
            for indices, block in running:
                bar.update(len(indices))
                self.watch()
                first = jax.tree.map(lambda x: x[:, 0].copy(), block.points)
                parts.append(block._replace(points=first, weights=None))
                if len(failed := np.flatnonzero(block.fault.status)):
                    parts[-1] = trees.row(parts[-1], slice(failed[0] + 1))
                    break
        return trees.joined(parts)

    def meet(
        self, kernel: Kernel, pairs: int, *stream: int, limit: int, reporter: Reporter = SILENT
    ) -> Replicate:
        """A pilot whose pairs run only to their meeting, or for `limit` sweeps."""
        settings, limit = Settings(kernel, 0, 0, 1, pairs), min(limit, self.max_iterations)
        return self.pilot(settings, streams.Purpose.TUNING, *stream, limit=limit, reporter=reporter)

    def uncoupled(
        self, kernel: Kernel, chains: int, sweeps: int, *stream: int, k: int = 0
    ) -> Replicate:
        """Single chains, of which only `uncorrected` and `notes` hold. Any fault is raised.

        They are replicates that end before their second chain moves, so they share a run's program.
        """
        settings, alone = Settings(kernel, k, sweeps, sweeps), self.replace(max_iterations=1)
        running = alone.in_blocks(settings, np.arange(chains), *stream, paths=0)
        found = trees.joined([block._replace(points=None, weights=None) for _, block in running])
        for index in np.flatnonzero(found.fault.status > Status.NOT_MET)[:1]:
            failures.raise_if_known(trees.row(found.fault, index), self.problem)
        return found

    def traced(
        self, kernel: Kernel, purpose: Any, schedule: Schedule, first: Any, wanted: Any
    ) -> Replicate:
        """The expected replicates as one pure computation, of which the first `wanted` run."""
        problem = self._prepared(kernel)
        found = pool.run_all(
            self.lay_out(kernel)[0],
            streams.branch(self.key, purpose),
            problem,
            schedule,
            *(jnp.asarray(number, jnp.int32) for number in (first, wanted)),
            self.expected_replicates,
            self.resources.mesh,
        )
        return self._as_given(problem, found)

    def _prepared(self, kernel: Kernel) -> Target:
        """Only whole guided filters run on padding, where backward sampling would stall."""
        if kernel.keeps_its_tuning and not is_tracing():
            if self.tunings.get(kernel, (None,))[0] is not self.problem:
                self.tunings[kernel] = self.problem, kernel.prepare(self.unpadded)
            return self.tunings[kernel][1]
        if not kernel.uses_guide:
            return kernel.prepare(self.unpadded)
        problem = kernel.prepare(self.problem)
        if problem.length is None or not kernel.offers.uses_transition_density:
            return problem
        guide = trees.on_host(problem.guide)
        rest = trees.row(guide.rest, (..., slice(problem.length), slice(None)))
        return self.unpadded.with_guide(guide._replace(rest=rest))

    def _as_given(self, run_on: Target, block: Replicate) -> Replicate:
        """At the user's rows, and with a fault's time counted as in `problem`."""
        if self.problem.length is not None and run_on.length is None:
            series, time = divmod(block.fault.time, run_on.num_steps + 1)
            time += series * (self.problem.num_steps + 1)
            block = block._replace(fault=block.fault._replace(time=time))
        if run_on.length is None and run_on.shown is None:
            return block
        rows = padding.cut if run_on.shown is None else reporting.points

        def cut(values: Any) -> Any:
            if not self.statistic.holds_states:
                return values
            points = rows(run_on, trees.unravel(values, run_on.point_shape()), 1)
            return (
                jax.vmap(trees.ravel)(points)
                if isinstance(values, Array)
                else trees.ravel_rows(points, 1)
            )

        points = rows(run_on, block.points, 2)
        return block._replace(
            estimate=cut(block.estimate), uncorrected=cut(block.uncorrected), points=points
        )

    def _schedule(self, settings: Settings) -> Schedule:
        return Schedule(settings.k, settings.m, settings.lag, self.max_iterations)
