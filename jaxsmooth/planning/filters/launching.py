"""Independent filters on one series, on every worker."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxsmooth.binding import failures
from jaxsmooth.binding.status import Fault, Status
from jaxsmooth.binding.targets.problem import Problem
from jaxsmooth.running.batching import resources
from jaxsmooth.running.batching.resources import Resources
from jaxsmooth.running.batching.threads import on_threads
from jaxsmooth.running.filtering import repeating
from jaxsmooth.running.filtering.rows import Detail, Pass
from jaxsmooth.running.guiding import windows
from jaxsmooth.running.guiding.guide import Guide
from jaxsmooth.toolbox import trees
from jaxsmooth.toolbox.randomness import streams
from jaxsmooth.toolbox.trees import Tree

#: So many filters share the guides of the windows.
GROUP = 4


@dataclasses.dataclass
class Launcher:
    """Each launch has `count` filters, on a stream of its own. `starts` has the states of each."""

    key: Array
    problem: Problem
    starts: Tree
    count: int
    resources: Resources
    report: Callable[[int], Any]
    launches: int = 0

    def blind(self, detail: Detail, repeats: np.ndarray) -> Pass:
        """Any fault but a filter's death is raised."""
        program = functools.partial(_blind, detail=detail, repeats=repeats.astype(np.int32))
        passes = self._launch(program, self.problem, 1)
        codes = passes.fault.status
        for index in np.flatnonzero((codes != 0) & (codes != Status.IMPOSSIBLE_OBSERVATION))[:1]:
            failures.raise_if_known(Fault(*trees.row(passes.fault, index)), self.problem)
        return passes

    def whole(self, guide: Guide, size: int, stride: int) -> Pass:
        program = functools.partial(_whole, size=size, stride=stride)
        return self._launch(program, self.problem.with_guide(guide), 1)

    def windows(self, guide: Guide, detail: Detail, lag: int) -> Pass:
        program = functools.partial(_windows, detail=detail, lag=lag)
        return self._launch(program, self.problem.with_guide(guide), GROUP)

    def _launch(self, program: Callable[..., Pass], problem: Problem, group: int) -> Pass:
        self.launches += 1
        key, found = streams.branch(self.key, self.launches), []

        def of_group(indices: np.ndarray) -> Pass:
            return program(key, indices, problem, trees.row(self.starts, indices))

        groups = list(np.arange(self.count, dtype=np.int32).reshape(-1, group))
        for passes in on_threads(of_group, groups, len(resources.devices(self.resources)), True):
            found.append(passes)
            self.report(group)
        return jax.tree.map(lambda *parts: np.concatenate(parts), *found)


@functools.partial(jax.jit, static_argnames="detail")
def _blind(
    key: Array, indices: Array, problem: Problem, starts: Tree, detail: Detail, repeats: Array
) -> Pass:
    own = streams.branch(key, indices[0])
    return trees.stack(repeating.run(own, problem, trees.row(starts, 0), repeats, detail))


@functools.partial(jax.jit, static_argnames=("size", "stride"))
def _whole(
    key: Array, indices: Array, problem: Problem, starts: Tree, size: int, stride: int
) -> Pass:
    own = streams.branch(key, indices[0])
    return trees.stack(windows.whole(own, problem, trees.row(starts, 0), size, stride))


@functools.partial(jax.jit, static_argnames=("detail", "lag"))
def _windows(
    key: Array, indices: Array, problem: Problem, starts: Tree, detail: Detail, lag: int
) -> Pass:
    return windows.by_row(windows.keys_of(key, indices), problem, starts, detail, lag)
