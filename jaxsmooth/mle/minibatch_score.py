"""The score of a few series of a panel, each under the guide that it had at its last visit."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsmooth.calls.preparation import Call
from jaxsmooth.guides import proposals, search
from jaxsmooth.guides.guide import Guide, bootstrap_guide
from jaxsmooth.mcmc import likelihood
from jaxsmooth.mcmc.kernels.pimh import pimh
from jaxsmooth.mcmc.weights import Schedule, sweeps_to_meet
from jaxsmooth.mle.batching import Group, among_workers
from jaxsmooth.model.constraints import Space
from jaxsmooth.model.panel import PanelProblem
from jaxsmooth.model.problem import Conditional, Problem
from jaxsmooth.model.status import Fault, Status
from jaxsmooth.runtime import pool, resources
from jaxsmooth.runtime.threads import on_threads
from jaxsmooth.toolbox import streams, trees
from jaxsmooth.toolbox.backend.programs import Jitted


class Scores(NamedTuple):
    """An estimate of the whole panel's `score`, and the rest for each series visited.

    One that failed adds nothing, and one whose chains did not meet adds their uncorrected average.
    `log_likelihood` is that of one small filter, which errs low.
    """

    score: Any
    log_likelihood: Any
    sweeps_to_meet: Any
    fault: Fault


@dataclasses.dataclass
class MinibatchScore:
    """The data and the guides stay on the host, so a step costs the same in a panel of any size.

    `call` is planned on one series, and `kept` has the stages of all, if they are carried.
    """

    call: Call
    panel: Conditional
    space: Space
    kept: Any = None

    def __post_init__(self) -> None:
        replicator, kernel = self.call.replicator, self.call.plan.kernels[0]
        program, self.devices = replicator.lay_out(kernel)
        count = replicator.expected_replicates
        self.program = dataclasses.replace(program, lanes=min(program.lanes, count), capacity=count)
        self.steps, self.fresh = trees.on_host(self.panel.steps), None
        if kernel.uses_guide:
            self.fresh = search.unchecked(bootstrap_guide(replicator.problem.one_series()))
            needed = self.panel.num_series * trees.num_bytes(self.fresh)
            if self.kept is None and needed < resources.memory_limit(replicator.resources):
                self.kept = _copies(self.fresh[:2], self.panel.num_series)

    def of(self, step: int, z: np.ndarray, batch: Group, schedule: Schedule) -> Scores:
        """At `z`, with the batch's series shared among the workers."""
        chosen, num_steps = batch
        key = streams.branch(self.call.bound.key, streams.Purpose.ASCENT, step)
        parameters = self.space.parameters.updated(self.space.leaves_at(z))
        parts = among_workers(chosen, len(self.devices))
        schedule = Schedule(*np.array(schedule, np.int32))

        def of_part(number: int) -> Any:
            given = key, self._batch(parameters, parts[number], num_steps), schedule, parts[number]
            device = self.devices[number]
            return _visit(
                self.program, *(given if device is None else jax.device_put(given, device))
            )

        found = on_threads(of_part, range(len(parts)), len(parts), fetch=True)
        scores, stages = trees.row(trees.joined(found), slice(len(chosen)))
        if self.kept is not None:
            self.kept[0].packed[chosen] = stages[0].packed
            self.kept[1].packed[chosen, :num_steps] = stages[1].packed
        return scores._replace(score=self._of_panel(scores, chosen))

    def _of_panel(self, scores: Scores, chosen: np.ndarray) -> np.ndarray:
        """An estimate of the whole panel's score, in the moving entries of the parameters."""
        shapes, parts = self.program.statistic.shape(self.call.bound.problem.one_series()), []
        leaves = jax.tree.leaves(trees.unravel(scores.score.astype(np.float64), shapes))
        for position, leaf in zip(np.flatnonzero(self.space.free), leaves, strict=True):
            if position in self.space.parameters.own:
                parts.append(np.zeros((self.panel.num_series, *leaf.shape[1:])))
                parts[-1][chosen] = leaf
            else:
                parts.append(leaf.sum(0))
        return trees.ravel_rows(parts, 0)[self.space.moving] * (self.panel.num_series / len(chosen))

    def _batch(self, parameters: Any, rows: np.ndarray, num_steps: int) -> PanelProblem:
        own = {place: np.asarray(x)[rows] for place, x in parameters.own_arrays().items()}
        parameters = dataclasses.replace(parameters.for_one(own), own=parameters.own)
        guide: Any = self.fresh and _copies(self.fresh, len(rows))
        if self.kept is not None:
            guide = Guide(*trees.row(self.kept, rows), *guide[2:])
        model = self.call.replicator.problem.model
        steps = trees.row(self.steps, (rows, slice(num_steps)))
        return PanelProblem(model, parameters, steps, guide and guide.of_panel_up_to(num_steps))


def _copies(tree: Any, count: int) -> Any:
    return jax.tree.map(lambda x: np.repeat(np.asarray(x)[None], count, 0), tree)


@functools.partial(Jitted, static_argnums=0)
def _visit(
    program: pool.Program, key: Array, batch: PanelProblem, schedule: Schedule, indices: Array
) -> tuple[Scores, Any]:
    def of_series(problem: Problem, index: Array) -> tuple[Scores, Any]:
        own, kernel = streams.branch(key, index), program.kernel
        guide = problem.guide and proposals.follow(problem, roughly=True)
        problem = problem.with_guide(guide)
        replicates = jnp.arange(program.capacity, dtype=jnp.int32)
        found = pool.run_block(program, own, problem, schedule, replicates)[0]
        codes = found.fault.status
        score = jnp.where((codes == Status.NOT_MET)[:, None], found.uncorrected, found.estimate)
        one = kernel if kernel.offers.keeps_noise else pimh(kernel.num_particles)
        filtered = likelihood.estimate(one, streams.branch(own, program.capacity), problem)
        value = filtered.log_scale + filtered.log_weight
        sweeps = jnp.where(codes == 0, sweeps_to_meet(found.meeting_time, schedule.lag), jnp.nan)
        fault = trees.row(found.fault, codes.argmax())
        score = jnp.where(fault.status <= Status.NOT_MET, score.mean(0), 0)
        return Scores(score, value, sweeps.mean(), fault), guide and guide[:2]

    return batch.each_series(of_series, indices)
