"""One replicate of `H_{k:m}` for an independence sampler. There is no model in it.

Such a sampler's proposals do not depend on its state, so a replicate is a row of independent
filters. Filter `t` is proposed to `X` at time `t`, and to `Y` at time `t - lag`, with one uniform
for both. Which filter each chain holds then follows from the log weights alone.

`Y` starts from the filter that `X` is offered at time `lag`, so the two meet at once if `X` accepts
it (Middleton, Deligiannidis, Doucet and Jacob, 2019). If that filter dies, `Y` starts from `X_0`,
which has the right law too.

Each series of a panel has its own pair of chains, along a leading axis.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsmooth.mcmc import atoms
from jaxsmooth.mcmc.unbiased import MAX_STARTS, NOT_MET, Replicate
from jaxsmooth.mcmc.weights import Schedule, average_weight, correction_weight, sweeps_to_meet
from jaxsmooth.model.status import Fault, Status
from jaxsmooth.toolbox import staging, streams, trees
from jaxsmooth.toolbox.backend.platforms import stored
from jaxsmooth.toolbox.streams import Use
from jaxsmooth.toolbox.trees import Tree


class Proposal(NamedTuple):
    """What the chains see of one filter, after any series axis.

    Attributes:
        log_weight: its log-likelihood, up to a constant.
        value: its average of `h`, as a vector.
        points: draws from it, for the signed paths.
        fault: `IMPOSSIBLE_OBSERVATION` means that it died, which only rejects it.
        may_start: whether a chain may start from it.
        notes: anything that a pilot wants to read of it.
    """

    log_weight: Any
    value: Any
    points: Tree
    fault: Fault
    may_start: Any
    notes: Tree = None


class Held(NamedTuple):
    """The filters that `X` and `Y` last accepted, along the axis after any series axis."""

    log_weight: Array
    value: Array
    points: Tree


class Pair(NamedTuple):
    """A replicate in progress. Its next filter is for time `t`, and it has drawn `cost` so far.

    The average is of distances from `origin`, which is `h(X_0)`, so that it keeps its digits.
    """

    replicate: Array
    t: Array
    cost: Array
    held: Held
    are_equal: Array
    meeting_time: Array
    origin: Array
    average: Array
    correction: Array
    fault: Fault
    atoms: atoms.Atoms | None
    thinning_shift: Array
    notes: Tree


class _Uniforms(NamedTuple):
    """Those of one move: to thin the average, for the pairs of atoms, and for each series."""

    thinning_shift: Array
    of_atoms: Array
    to_accept: Array


def start(index: Any, like: Proposal, num_atoms: int, num_notes: int = 0) -> Pair:
    """Replicates that have drawn no filter, along any axes of `index`. A negative one wants none.

    From Python they are NumPy arrays, so that this compiles nothing.
    """
    xp, real, series = staging.namespace(index), trees.real_dtype(), like.log_weight.shape

    def filled(value: Any, dtype: Any, *shape: int) -> Any:
        return xp.full((*index.shape, *shape), value, dtype)

    def zeros(tree: Tree, *leading: int, skipping: int = 0) -> Tree:
        return jax.tree.map(lambda x: filled(0, x.dtype, *leading, *x.shape[skipping:]), tree)

    value, points = zeros((like.value, like.points), *series, 2, skipping=len(series))
    kept = zeros(like.points, num_atoms, *series, skipping=len(series) + 1)
    are_equal = filled(False, bool, *series)
    is_idle = xp.broadcast_to(trees.align(index < 0, are_equal), are_equal.shape)
    return Pair(
        replicate=index,
        t=filled(0, np.int32),
        cost=filled(0, np.int32),
        held=Held(filled(-np.inf, real, *series, 2), value, points),
        are_equal=are_equal,
        meeting_time=filled(NOT_MET, np.int32),
        origin=zeros(like.value),
        average=zeros(like.value),
        correction=zeros(like.value),
        fault=Fault(is_idle * np.int32(Status.UNFINISHED), filled(0, np.int32, *series)),
        atoms=atoms.Atoms(kept, filled(0, real)) if num_atoms else None,
        thinning_shift=filled(0, real),
        notes=zeros(like.notes, num_notes),
    )


@np.errstate(invalid="ignore")
def finish(pair: Pair) -> Replicate:
    """`H`, the average plus its correction, and the fault of each series; along any batch axes."""
    xp, estimate = staging.namespace(pair), pair.origin + (pair.average + pair.correction)
    # Any `h` that is not finite stays in the sums, even at a weight of zero.
    has_bad_value = (pair.fault.status == Status.OK) & ~xp.isfinite(estimate).all(-1)
    code = xp.where(has_bad_value, np.int32(Status.BAD_VALUE), pair.fault.status)
    return Replicate(
        estimate=xp.where((code == Status.OK)[..., None], estimate, xp.nan),
        uncorrected=pair.origin + pair.average,
        meeting_time=pair.meeting_time,
        cost=pair.cost,
        fault=Fault(code, pair.fault.time),
        points=None if pair.atoms is None else pair.atoms.points,
        weights=None if pair.atoms is None else pair.atoms.weights(),
        notes=pair.notes,
    )


@dataclasses.dataclass(frozen=True)
class IndependentPairs:
    """The moves of a replicate, whose randomness is fixed by `key` and its index alone."""

    key: Array
    schedule: Schedule

    def goes_on(self, pair: Pair) -> Array:
        is_unfinished = (pair.meeting_time == NOT_MET) | (pair.t <= self.schedule.m)
        return is_unfinished & (pair.fault.status == Status.OK).all()

    def next_key(self, pair: Pair) -> Array:
        return streams.for_filter(self.key, pair.replicate, pair.cost)

    def needs_filter(self, pair: Pair) -> Array:
        """Which series do. One that has met and passed `m` adds nothing more to its own estimate.

        Signed paths also serve functions of several series, so for them all move until all meet.
        """
        is_over = pair.are_equal & (pair.t > jnp.maximum(self.schedule.m, self.schedule.lag))
        is_wanted = ~is_over | (pair.atoms is not None)
        return jnp.where(pair.t == 0, ~_has_started(pair.held), is_wanted)

    def advance(self, pair: Pair, proposal: Proposal) -> Pair:
        """Offer the filter of `next_key` to both chains, and add the terms of time `t`."""
        schedule, t, uniforms = self.schedule, pair.t, self._uniforms(pair)
        accepted = self._accepted(pair, proposal, uniforms.to_accept)
        offered = Held(proposal.log_weight, proposal.value, proposal.points)
        offered = jax.tree.map(lambda x: jnp.expand_dims(x, accepted.ndim - 1), offered)
        held = trees.select(accepted, offered, pair.held)
        are_equal = jnp.where(accepted.any(-1), accepted.all(-1), pair.are_equal)
        have_met = (t >= schedule.lag) & are_equal.all()

        h_x, h_y = held.value[..., 0, :], held.value[..., 1, :]
        origin, v = jnp.where(t == 0, h_x, pair.origin), correction_weight(schedule, t)
        kept, shift = pair.atoms, jnp.where(t == 0, uniforms.thinning_shift, pair.thinning_shift)
        if kept is not None:
            are_due = atoms.due_times(shift, _num_atoms(pair), schedule) == t
            kept = atoms.record(uniforms.of_atoms, kept, _points(held), are_due, v * ~have_met)
        return Pair(
            replicate=pair.replicate,
            t=t + _has_started(held).all(),
            cost=pair.cost + 1,
            held=held,
            are_equal=are_equal,
            meeting_time=jnp.where(have_met & (pair.meeting_time == NOT_MET), t, pair.meeting_time),
            origin=origin,
            average=pair.average + average_weight(schedule, t) * (h_x - origin),
            correction=pair.correction + v * (h_x - h_y),
            fault=self._fault(pair, proposal.fault, held, are_equal),
            atoms=kept,
            thinning_shift=shift,
            notes=jax.tree.map(
                lambda x, new: x.at[t % len(x)].set(new), pair.notes, proposal.notes
            ),
        )

    def _accepted(self, pair: Pair, proposal: Proposal, uniform: Array) -> Array:
        """Whether `X` and `Y` each take it. `Y` stands still until it starts at time `lag`."""
        t, lag = pair.t, self.schedule.lag
        log_ratios = proposal.log_weight[..., None] - pair.held.log_weight
        passes = jnp.log(uniform)[..., None] < log_ratios
        by_x = jnp.where(t == 0, proposal.may_start, passes[..., 0])
        by_y = jnp.where((t == 0) | (t == lag), proposal.may_start, (t > lag) & passes[..., 1])
        is_alive = self.needs_filter(pair) & (proposal.fault.status == Status.OK)
        return jnp.stack([by_x & is_alive, by_y & is_alive], -1)

    def _fault(self, pair: Pair, of_filter: Fault, held: Held, are_equal: Array) -> Fault:
        """A filter that dies is no fault, unless so many do that the chains cannot start."""
        _, _, lag, max_iterations = self.schedule
        died = of_filter.status == Status.IMPOSSIBLE_OBSERVATION
        cannot_start = ~_has_started(held) & (pair.cost >= MAX_STARTS)
        is_spent = ~are_equal & (sweeps_to_meet(pair.t, lag) >= max_iterations)
        code = jnp.where(is_spent, jnp.int32(Status.NOT_MET), 0)
        code = jnp.where(cannot_start, jnp.int32(Status.IMPOSSIBLE_OBSERVATION), code)
        code = jnp.where((of_filter.status != Status.OK) & ~died, of_filter.status, code)
        return Fault(code, of_filter.time)

    def _uniforms(self, pair: Pair) -> _Uniforms:
        """All in one draw, since each draw takes long to compile."""
        series, pairs = pair.are_equal.shape, atoms.num_pairs(_num_atoms(pair))
        key = streams.within_sweep(self.next_key(pair), Use.ACCEPT)
        drawn = stored(jax.random.uniform(key, (1 + pairs + math.prod(series),)))
        return _Uniforms(drawn[0], drawn[1 : 1 + pairs], drawn[1 + pairs :].reshape(series))


def _num_atoms(pair: Pair) -> int:
    return 0 if pair.atoms is None else len(jax.tree.leaves(pair.atoms.points)[0])


def _has_started(held: Held) -> Array:
    return held.log_weight[..., 0] > -jnp.inf


def _points(held: Held) -> Tree:
    """As `[chain, point]`, before any series axis."""
    axis = held.log_weight.ndim - 1
    return jax.tree.map(lambda x: jnp.moveaxis(x, (axis, axis + 1), (0, 1)), held.points)
