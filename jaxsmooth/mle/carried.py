"""The score of a few series at paths that are carried from one visit to the next.

A visit moves each path by one Hamiltonian trajectory, and takes Fisher's identity at the new path.
One such score is biased, since the path lags the parameters. But this is stochastic approximation
with Markov noise (Gu and Kong, 1998), whose limit is the maximum of the likelihood itself.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsmooth.calls.preparation import Call
from jaxsmooth.mcmc import adaptation, leapfrog
from jaxsmooth.mcmc.path_density import PathDensity
from jaxsmooth.mle.batching import Group, among_workers, in_rows
from jaxsmooth.mle.minibatch_score import Scores
from jaxsmooth.model.constraints import Space
from jaxsmooth.model.panel import PanelProblem
from jaxsmooth.model.problem import Problem
from jaxsmooth.model.status import Fault, Status, fault_if
from jaxsmooth.runtime import resources
from jaxsmooth.runtime.threads import on_threads
from jaxsmooth.toolbox import streams, trees
from jaxsmooth.toolbox.backend.keys import for_either_branch
from jaxsmooth.toolbox.backend.platforms import flat_normals
from jaxsmooth.toolbox.backend.programs import Jitted
from jaxsmooth.toolbox.streams import Purpose, Use

_LEAPFROGS = 8
# The step size moves toward this share of acceptances, by the second number times each miss.
_ACCEPTED, _STEP_RATE = 0.75, 0.05
# Each batch has this weight in the scales; or more, while there have been few.
_SCALE_RATE, _FIRST_BATCHES = 0.02, 10
# A path comes in from its start at this many visits, at which large errors of energy are forgiven.
_FIRST_VISITS = 4
# The first paths are drawn for this many series at a time.
_SERIES_AT_ONCE = 64


@dataclasses.dataclass
class Carried:
    """Each series' position and visits, and the settings of the steps, which all series share.

    `precisions` has one for each entry of the start's noise, and then for each entry of a row.
    """

    positions: np.ndarray
    visits: np.ndarray
    precisions: np.ndarray
    step_size: float
    batches: int = 0


class _Moved(NamedTuple):
    """Of one series. `curvatures` are sums over its rows, in the form of `Carried.precisions`."""

    position: Array
    chance: Array
    curvatures: Array
    rows: Array
    fault: Fault


class CarriedScore:
    """As `MinibatchScore`. The paths stay on the host, and a batch's series move all at once."""

    def __init__(self, call: Call, panel: PanelProblem, space: Space, kept: Carried | None):
        self.call, self.space, self.devices = call, space, resources.devices(call.asked.resources)
        self.panel = dataclasses.replace(panel, steps=trees.on_host(panel.steps), guide=None)
        series = panel.one_series()
        self.over_states = call.plan.kernels[0].is_over_states(series)  # type: ignore[attr-defined]
        self.sizes = PathDensity(series, self.over_states, series.steps.observed).sizes
        self.kept: Any = kept

    def of(self, step: int, z: np.ndarray, batch: Group, schedule: Any) -> Scores:
        """At `z`, with the batch's series shared among the workers."""
        key, (chosen, num_steps) = streams.branch(self.call.bound.key, Purpose.ASCENT, step), batch
        panel = self.panel.at(self.space.leaves_at(z))
        kept = self.kept = self.kept or self._started(panel)
        parts, width = among_workers(chosen, len(self.devices)), self._width(num_steps)
        counts = (np.arange(parts.size) < len(chosen)).reshape(parts.shape)
        real = trees.real_dtype()
        metric = (kept.precisions**-0.5).astype(real), np.asarray(kept.step_size, real)

        def of_part(number: int) -> Any:
            own, device = parts[number], self.devices[number]
            given = key, panel.part(own, num_steps), kept.positions[own, :width], *metric
            given += kept.visits[own] < _FIRST_VISITS, counts[number]  # type: ignore[assignment]
            given = given if device is None else jax.device_put(given, device)
            return _visit(self.over_states, self.space.free, *given)

        found = list(on_threads(of_part, range(len(parts)), len(parts), fetch=True))
        moved = trees.row(trees.joined(own for own, _ in found), slice(len(chosen)))
        kept.positions[chosen, :width], kept.visits[chosen] = (
            moved.position,
            kept.visits[chosen] + 1,
        )
        self._adapt(moved)
        gradient = self._of_panel([own for _, own in found], parts, len(chosen))
        codes: Any = np.where(np.isfinite(gradient).all(), moved.fault.status, Status.BAD_VALUE)
        unknown = np.full(len(chosen), np.nan)
        return Scores(gradient, unknown, 1 + 0 * unknown, moved.fault._replace(status=codes))

    def _width(self, num_steps: int) -> int:
        return self.sizes[0] + num_steps * self.sizes[1]

    def _started(self, panel: PanelProblem) -> Carried:
        key, count = streams.branch(self.call.bound.key, Purpose.TUNING), panel.num_series
        parts = in_rows(np.arange(count), min(count, _SERIES_AT_ONCE))
        positions = trees.joined(_drawn(self.over_states, key, panel.part(own)) for own in parts)
        step_size = adaptation.first_step_size(positions.shape[1])
        return Carried(positions[:count], np.zeros(count, int), np.ones(sum(self.sizes)), step_size)

    def _adapt(self, moved: _Moved) -> None:
        kept, is_sound = self.kept, moved.fault.status == Status.OK
        if not (rows := moved.rows[is_sound].sum()):
            return
        kept.batches += 1
        rate = np.clip(_FIRST_BATCHES / 2 / kept.batches, _SCALE_RATE, 0.8)
        counts = np.repeat([is_sound.sum(), rows], self.sizes)
        kept.precisions *= 1 - rate + rate * moved.curvatures[is_sound].sum(0) / counts
        miss = moved.chance[is_sound].mean() - _ACCEPTED
        kept.step_size = min(kept.step_size * np.exp(max(_STEP_RATE, rate) * miss), 1)

    def _of_panel(self, gradients: list[Any], parts: np.ndarray, count: int) -> np.ndarray:
        """An estimate of the whole panel's score, in the moving entries of the parameters."""
        leaves = []
        for position in np.flatnonzero(self.space.free):
            each = np.stack([own[position] for own in gradients])
            if position in self.space.parameters.own:
                leaves.append(np.zeros((self.panel.num_series, *each.shape[2:])))
                np.add.at(leaves[-1], parts, each)
            else:
                leaves.append(each.sum(0, dtype=np.float64))
        return trees.ravel_rows(leaves, 0)[self.space.moving] * (self.panel.num_series / count)


@functools.partial(Jitted, static_argnums=0)
def _drawn(over_states: bool, key: Array, panel: PanelProblem) -> Array:
    shared = for_either_branch(key)

    def of_series(problem: Problem, index: Array) -> Array:
        density = PathDensity.of(problem, over_states, to_the_end=False)
        return density.drawn(panel.key_of(shared(), index))

    return panel.each_series(of_series, panel.series_indices())


@functools.partial(Jitted, static_argnums=(0, 1))
def _visit(
    over_states: bool,
    free: tuple[bool, ...],
    key: Array,
    batch: PanelProblem,
    positions: Array,
    scales: Array,
    step_size: Array,
    are_new: Array,
    counts: Array,
) -> tuple[_Moved, list[Any]]:
    """The series' moves, and the sum of the scores of those that count and have not failed."""
    shared = for_either_branch(key)
    # All series take as many steps, so that none waits for another.
    count = leapfrog.jittered(
        jax.random.uniform(streams.within_sweep(shared(), Use.ACCEPT)), _LEAPFROGS
    )

    def moved(problem: Problem, index: Array, position: Array, is_new: Array) -> _Moved:
        density, own = (
            PathDensity.of(problem, over_states, False),
            for_either_branch(batch.key_of(shared(), index)),
        )
        momentum = flat_normals(streams.within_sweep(own(), Use.MOVE), (density.size,))
        uniforms = jax.random.uniform(streams.within_sweep(own(), Use.ACCEPT), (2,))
        first, row = jnp.split(scales, density.sizes[:1])
        each = density.joined(first, density.active[:, None] * row[None])
        start = density.point_at(position)
        probed = density.point_at(adaptation.probe_of(position, each, momentum))
        of_start, of_rows = density.split(adaptation.curvatures(start.force, probed.force, each))

        steps = step_size * leapfrog.cut(uniforms[1]) * each
        end, gain = leapfrog.trajectory(density.point_at, start, momentum, steps, count)
        gain = jnp.where(is_new, adaptation.forgiving(gain, start, end), gain)
        point = trees.select(jnp.log(uniforms[0]) < gain, end, start)
        is_dead = point.log_density == -jnp.inf
        fault = fault_if(is_dead.any(), Status.IMPOSSIBLE_OBSERVATION, is_dead.argmax())
        curvatures = jnp.concatenate([of_start, of_rows.sum(0)])
        return _Moved(
            point.position, leapfrog.chance(gain), curvatures, density.active.sum(), fault
        )

    found = batch.each_series(moved, batch.series_indices(), positions, are_new, wide=True)
    # A series that does not count could still make the gradient NaN, so another takes its place.
    counts &= (found.fault.status == Status.OK) & batch.steps.observed.any(1)
    sources = jnp.where(counts, batch.series_indices(), counts.argmax())

    def log_density(values: list[Any]) -> Array:
        def of_series(problem: Problem, position: Array) -> Array:
            return PathDensity.of(problem, over_states, False).terms(position)[0].sum()

        parameters = batch.parameters.updated(values)
        own = trees.row(parameters.own_arrays(), sources)
        parameters = dataclasses.replace(parameters.for_one(own), own=parameters.own)
        sound = dataclasses.replace(
            batch, parameters=parameters, steps=trees.row(batch.steps, sources)
        )
        return (counts * sound.each_series(of_series, found.position[sources], wide=True)).sum()

    gradients = jax.grad(log_density)(batch.parameters.free_leaves(free))
    return found, jax.tree.map(lambda x: jnp.where(counts.any(), x, 0), gradients)
