"""Independent filters on one series: on every worker, and side by side on an accelerator."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxsmooth.filtering import pooling, windows
from jaxsmooth.guides import weighted_paths
from jaxsmooth.guides.guide import Guide
from jaxsmooth.model import failures
from jaxsmooth.model.problem import Problem
from jaxsmooth.runtime import resources
from jaxsmooth.runtime.resources import Resources
from jaxsmooth.runtime.threads import on_threads
from jaxsmooth.smc import bootstrap_filter, rows
from jaxsmooth.smc.rows import Detail, Pass
from jaxsmooth.toolbox import streams, trees
from jaxsmooth.toolbox.backend import loops
from jaxsmooth.toolbox.backend.compiling import of_small_arrays, run_once
from jaxsmooth.toolbox.backend.keys import to_words
from jaxsmooth.toolbox.backend.programs import Jitted
from jaxsmooth.toolbox.backend.versions import is_tracing
from jaxsmooth.toolbox.trees import Tree

# Each kind counts its own launches, since two may run at once.
_BOOTSTRAP, _WHOLE, _WINDOWS = range(3)


@dataclasses.dataclass
class Launcher:
    """Each launch has `count` filters, on a stream of its own. `starts` has the states of each."""

    key: Array
    problem: Problem
    starts: Tree
    count: int
    resources: Resources
    report: Callable[[int], Any]
    launches: list[int] = dataclasses.field(default_factory=lambda: [0, 0, 0])

    def bootstrap(self, detail: Detail, repeats: np.ndarray, spare: int, brief: bool) -> Pass:
        """Any fault but a filter's death is raised. `spare` workers are left idle."""
        # A loop of moves saves a CPU another program later, but an accelerator waits at each.
        is_single = (repeats == 1).all() and (is_tracing() or not resources.is_cpu(self.resources))
        moves = None if is_single else repeats.astype(np.int32)
        compiled = of_small_arrays(_bootstrap) if brief else _bootstrap
        program = functools.partial(compiled, detail=detail, repeats=moves)
        passes = self._launch(_BOOTSTRAP, program, self.problem, 1, spare)
        failures.raise_if_known(pooling.fault(passes, of_deaths=False), self.problem)
        return passes

    def whole(self, guide: Guide, size: int, stride: int, brief: bool) -> Pass:
        def program(*given: Any) -> Pass:
            return (_whole if brief else _whole.optimised)(*given, size, stride)

        return self._launch(_WHOLE, program, self.problem.with_guide(guide), 1)

    def standard(self, guide: Guide) -> Pass:
        """Only the likelihoods, from the program of filters that the guide's search compiled."""
        self.launches[_WHOLE] += 1
        words = to_words(streams.branch(self.key, _WHOLE, self.launches[_WHOLE]))
        problem = self.problem.with_guide(guide)
        found = weighted_paths.standard_likelihoods(words, problem, self.count)
        self.report(self.count)
        inverse_ess = (1 + found.scaled_variance) / weighted_paths.STANDARD_PARTICLES
        return Pass(found.log_weight[:, None], inverse_ess[:, None], None, None, None, found.fault)

    def windows(self, guide: Guide, detail: Detail, lag: int) -> Pass:
        program = functools.partial(_windows, detail=detail, lag=lag)
        # Each group works out every row's guide again, so there is about one for each worker.
        groups = math.gcd(self.count, 2 if len(resources.devices(self.resources)) <= 2 else 4)
        return self._launch(_WINDOWS, program, self.problem.with_guide(guide), self.count // groups)

    def _launch(
        self, kind: int, program: Callable[..., Pass], problem: Problem, group: int, spare: int = 0
    ) -> Pass:
        self.launches[kind] += 1
        key, found = streams.branch(self.key, kind, self.launches[kind]), []
        if is_tracing():
            return program(key, np.arange(self.count, dtype=np.int32), problem, self.starts)
        devices = resources.devices(self.resources)
        if not resources.is_cpu(self.resources):
            group, spare = self.count // math.gcd(self.count, len(devices)), 0

        def of_group(number: int) -> Pass:
            indices = np.arange(number * group, (number + 1) * group, dtype=np.int32)
            given = (key, indices, problem, trees.row(self.starts, indices))
            device = devices[number % len(devices)]
            return program(*(given if device is None else jax.device_put(given, device)))

        workers = max(len(devices) - spare, 1)
        for passes in on_threads(of_group, range(self.count // group), workers, fetch=True):
            found.append(passes)
            self.report(group)
        return trees.joined(found)


@functools.partial(Jitted, static_argnames="detail")
def _bootstrap(
    key: Array, indices: Array, problem: Problem, starts: Tree, detail: Detail, repeats: Any
) -> Pass:
    def one(own: Array, start: Tree) -> Pass:
        found = bootstrap_filter.run(own, problem, detail, start=start, repeats=repeats)
        return found._replace(end=rows.ending(own, problem, found.end), rare=None)

    return _each(one, key, indices, starts)


@functools.partial(run_once, static_argnums=(4, 5))
def _whole(
    key: Array, indices: Array, problem: Problem, starts: Tree, size: int, stride: int
) -> Pass:
    def one(own: Array, start: Tree) -> Pass:
        return windows.whole(own, problem, start, size, stride)

    return _each(one, key, indices, starts)


@functools.partial(Jitted, static_argnames=("detail", "lag"))
def _windows(
    key: Array, indices: Array, problem: Problem, starts: Tree, detail: Detail, lag: int
) -> Pass:
    return windows.by_row(windows.keys_of(key, indices), problem, starts, detail, lag)


def _each(one: Callable[[Array, Tree], Pass], key: Array, indices: Array, starts: Tree) -> Pass:
    return loops.each(lambda row: one(streams.branch(key, row[0]), row[1]), (indices, starts))
