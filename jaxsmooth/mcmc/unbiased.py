"""One replicate of `H_{k:m}` (Algorithm 3 of the paper), as a machine with one move.

A sweep of one chain starts `Y`, starts `X`, takes `X` to time `lag`, and after the meeting takes it
on to `m`. A sweep of two moves both until they meet. So only two copies of the sweep are compiled,
or one if it serves both chains, and a scheduler can group the replicates that want the same.

Kernels whose proposals do not depend on the state have a simpler one, in `independent_pairs`.
"""

import dataclasses
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from jaxsmooth.mcmc import atoms
from jaxsmooth.mcmc.weights import Schedule, average_weight, correction_weight, sweeps_to_meet
from jaxsmooth.model import status
from jaxsmooth.model.status import Fault, Status, fault_if
from jaxsmooth.toolbox import streams, trees
from jaxsmooth.toolbox.backend.keys import from_words, to_words
from jaxsmooth.toolbox.backend.platforms import stored
from jaxsmooth.toolbox.streams import Use
from jaxsmooth.toolbox.trees import Tree

# A start that fails by chance is drawn again. Both chains do so, so they start from one law.
MAX_STARTS = 200
NOT_MET = -1


class Chain(Protocol):
    """A Markov chain with a coupling and a test function. States are stacked, one or two deep."""

    @property
    def value_size(self) -> int:
        """The length of the vector `h`."""

    @property
    def coupled_cost(self) -> int:
        """The cost of a coupled step, in single steps."""

    @property
    def shares_sweep(self) -> bool:
        """Whether one sweep serves both chains, so that a single step is half a coupled one."""

    @property
    def noted(self) -> int:
        """For how many of its last sweeps a replicate keeps `notes(X)`, which a pilot reads."""

    def blank(self) -> Any:
        """One unstacked state of the right shape."""

    def points(self, states: Any) -> Tree:
        """Draws from the target that each state holds: `[chains, 1]`, or one for each atom."""

    def met(self, pair: Any) -> Array:
        """Whether two states are equal."""

    def advance(
        self, key: Array, states: Any, started: Any, wanted: Any, moves: Any
    ) -> tuple[Any, Array, Fault]:
        """New states (initial ones, unless `started`), and `h` of each if it is `wanted`.

        Only the states that `moves` marks are kept.
        """


class Sums(NamedTuple):
    """The two sums of `H`, as distances from the first `h` that counts, to keep digits."""

    origin: Array
    anchored: Array
    average: Array
    correction: Array

    def add(self, value: Array, lagged: Array, turn: "_Turn") -> "Sums":
        """Add `w h(X)` to the average, and `v (h(X) - h(Y))`, or `v h(X)`, to the correction."""
        origin = jnp.where(self.anchored, self.origin, value)
        average = self.average + turn.w * (value - origin)
        correction = self.correction + turn.v * (value - jnp.where(turn.together, lagged, origin))
        return Sums(origin, self.anchored | turn.counts, average, correction)


class _Turn(NamedTuple):
    """What the next sweep does: whether it `moves` each of `X` and `Y`, and its two weights."""

    moves: Array
    together: Array
    w: Array
    v: Array

    @property
    def counts(self) -> Array:
        return (self.w != 0) | (self.v != 0)


class Run(NamedTuple):
    """A replicate in progress. `t` is the time of `X`: -2 before `Y` starts, -1 before `X` does."""

    key_words: Array
    t: Array
    pair: Any
    meeting_time: Array
    sums: Sums
    cost: Array
    fault: Fault
    atoms: atoms.Atoms | None
    atoms_due: Any
    notes: Tree

    @property
    def key(self) -> Array:
        """The key of the next sweep."""
        return from_words(self.key_words)

    def after_sweep(self, cost: Any) -> "Run":
        words = to_words(streams.successor(self.key))
        return self._replace(key_words=words, cost=self.cost + cost)


class Replicate(NamedTuple):
    """A finished replicate. `uncorrected` is its MCMC average alone."""

    estimate: Any
    uncorrected: Any
    meeting_time: Any
    cost: Any
    fault: Fault
    points: Tree
    weights: Any
    notes: Tree = None


@dataclasses.dataclass(frozen=True)
class Estimator:
    """The moves of a replicate, whose randomness is fixed by `key` and its index alone."""

    key: Array
    chain: Chain
    schedule: Schedule
    num_atoms: int

    def start(self, index: Array) -> Run:
        """A replicate that has done nothing. A negative index gives one that wants nothing."""
        blank, zero = self.chain.blank(), jnp.zeros(self.chain.value_size)
        fault = fault_if(index < 0, Status.UNFINISHED)
        t, tau, cost = jnp.array([-2, NOT_MET, 0], jnp.int32)
        key, kept, due = streams.branch(self.key, index.astype(jnp.uint32)), None, None
        if self.num_atoms:
            point = trees.row(self.chain.points(trees.stack(blank)), (0, 0))
            kept = atoms.empty(point, self.num_atoms)
            shift = stored(jax.random.uniform(streams.within_sweep(key, Use.ATOMS, 1)))
            due = atoms.due_times(shift, self.num_atoms, self.schedule)
        sums = Sums(zero, jnp.array(False), zero, zero)
        notes = trees.zeros(self._notes(blank), self.chain.noted)
        pair = trees.stack(blank, blank)
        return Run(to_words(key), t, pair, tau, sums, cost, fault, kept, due, notes)

    def wants_single(self, run: Run) -> Array:
        ahead = (run.meeting_time != NOT_MET) & (run.t < self.schedule.m)
        return (run.fault.status == Status.OK) & ((run.t < self.schedule.lag) | ahead)

    def wants_coupled(self, run: Run) -> Array:
        apart = (run.meeting_time == NOT_MET) & (run.t >= self.schedule.lag)
        return (run.fault.status == Status.OK) & apart

    def wants_either(self, run: Run) -> Array:
        return self.wants_single(run) | self.wants_coupled(run)

    def move(self, run: Run, chains: int) -> Run:
        """One sweep of one chain or of both. Chains that share a sweep always take it together."""
        chain, turn = self.chain, self._turn(run)
        # Known when compiling, this spares a coupled sweep the code that starts a chain.
        started = (chains == 2 and not chain.shares_sweep) or run.t >= 0
        states = trees.row(run.pair, slice(chains))
        states, values, fault = chain.advance(run.key, states, started, turn.counts, turn.moves)
        pair = trees.select(turn.moves, states, run.pair)
        if chain.noted:
            slot, new = (run.t + 1) % chain.noted, self._notes(trees.row(pair, 0))
            run = run._replace(notes=trees.with_row(run.notes, slot, new))
        # A coupled move may move only one chain, and then costs what a single one does.
        has_two_costs = chains == 2 and chain.coupled_cost > 1
        cost = turn.moves.sum(dtype=jnp.int32) if has_two_costs else 1
        return self._conclude(run, pair, run.sums.add(values[0], values[-1], turn), fault, cost)

    def finish(self, run: Run) -> Replicate:
        """`H`: the average plus its correction."""
        origin, _, average, correction = run.sums
        estimate = jnp.where(
            run.fault.status == Status.OK, origin + (average + correction), jnp.nan
        )
        kept = (None, None) if run.atoms is None else (run.atoms.points, run.atoms.weights())
        numbers = run.meeting_time, run.cost, run.fault
        return Replicate(estimate, origin + average, *numbers, kept[0], kept[1], run.notes)

    def _notes(self, state: Any) -> Tree:
        return self.chain.notes(state) if self.chain.noted else None  # type: ignore[attr-defined]

    def _turn(self, run: Run) -> _Turn:
        t, lag, together = run.t + 1, self.schedule.lag, self.wants_coupled(run)
        starts_y = t == -1
        v = jnp.where(together, correction_weight(self.schedule, t), 0)
        # The first difference, h(X_L) - h(Y_0), has no coupled sweep. So the sweep that starts Y
        # subtracts its term, and the one that takes X to time L adds the other.
        first = correction_weight(self.schedule, lag)
        v = jnp.where(starts_y, -first, jnp.where(t == lag, first, v))
        moves = jnp.stack([t >= 0, together | starts_y])
        return _Turn(moves, together, average_weight(self.schedule, t), v)

    def _conclude(self, run: Run, pair: Any, sums: Sums, fault: Fault, cost: Any) -> Run:
        """Go on to the next time, unless this was a start that died and may be drawn again."""
        moved = self._compare(run._replace(t=run.t + 1, pair=pair, sums=sums, fault=fault))
        died = (moved.t <= 0) & (fault.status == Status.IMPOSSIBLE_OBSERVATION)
        before, after = ((r.t, r.sums, r.fault) for r in (run, moved))
        t, sums, fault = trees.select(died & (run.cost < MAX_STARTS), before, after)
        return moved._replace(t=t, sums=sums, fault=fault).after_sweep(cost)

    def _compare(self, run: Run) -> Run:
        """Note a meeting, or that the iterations are used up, and offer the pair to the atoms."""
        open_ = self.wants_coupled(run)
        meets = open_ & self.chain.met(run.pair)
        apart = open_ & ~meets
        spent = apart & (sweeps_to_meet(run.t, self.schedule.lag) >= self.schedule.max_iterations)
        kept = run.atoms
        if kept is not None:
            weight = apart * correction_weight(self.schedule, run.t)
            key = streams.within_sweep(run.key, Use.ATOMS)
            kept = atoms.record(
                stored(jax.random.uniform(key, (atoms.num_pairs(self.num_atoms),))),
                kept,
                self.chain.points(run.pair),
                run.atoms_due == run.t,
                weight,
            )
        return run._replace(
            meeting_time=jnp.where(meets, run.t, run.meeting_time),
            fault=status.either(run.fault, fault_if(spent, Status.NOT_MET)),
            atoms=kept,
        )
