"""Coupled blocked Gibbs steps (Ceriani, Pandolfi and Zanella, arXiv:2410.08939), for simulators.

A state holds a key for each series. It decides some candidates for the series' own parameters, a
filter at each, and which is chosen, so their mean weight is a function of the state that integrates
those parameters out. A sweep offers each series a new key, and then all a new `w` at the same keys.
No offer depends on the state, and both chains get the same.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsmooth.bayes.joint_chain import filtered
from jaxsmooth.bayes.many.chain import PreconditionedChain, Sweep, for_movers
from jaxsmooth.bayes.mixture import DEGREES, log_student_terms
from jaxsmooth.model import status
from jaxsmooth.model.problem import Problem
from jaxsmooth.model.status import Fault, Status, fault_if
from jaxsmooth.smc import resampling
from jaxsmooth.toolbox import streams, trees
from jaxsmooth.toolbox.backend.keys import from_words, to_words
from jaxsmooth.toolbox.streams import Use
from jaxsmooth.toolbox.tolerances import REMOTE
from jaxsmooth.toolbox.trees import Tree

# A candidate that the prior rules out at the others' middle may be allowed at their chosen values.
_RULED_OUT = -5.0


class Position(NamedTuple):
    w: Array
    words: Array


class _Choice(NamedTuple):
    """For each series: the candidate chosen so far, and logs of sums of all candidates' weights."""

    u: Array
    log_prior: Array
    value: Tree
    path: Tree
    log_sum: Array
    log_squares: Array


class State(NamedTuple):
    """A series whose filters all died has no likelihood, and takes any offer that lives."""

    position: Position
    z: Array
    log_jacobian: Array
    sweep: Sweep
    log_likelihoods: Array
    value: Tree
    path: Tree

    @property
    def w(self) -> Array:
        return self.position.w

    @property
    def log_density(self) -> Array:
        """The log density of this position, less that of the prior."""
        return self.log_jacobian + self.log_likelihoods.sum(-1)


@dataclasses.dataclass(frozen=True)
class BlockwiseChain(PreconditionedChain):
    def blank(self) -> State:
        problem, count = self.problem, self.problem.num_series
        preconditioner, series = problem.preconditioner, problem.one_series()
        position = Position(jnp.zeros(len(preconditioner.root)), jnp.zeros((count, 2), jnp.uint32))
        shape = series.path_shape() if self.statistic.holds_states else self.statistic.shape(series)
        value = jax.tree.map(lambda x: jnp.zeros((count, *x.shape)), shape)
        numbers = (
            jnp.zeros_like(preconditioner.centre),
            jnp.zeros(()),
            Sweep.blank(),
            jnp.zeros(count),
        )
        return State(position, *numbers, value, trees.zeros(series.path_shape(), count))

    def of_series(self, state: State) -> Tree:
        return state.value

    def sweep(self, key: Array, states: State, started: Any, moves: Array) -> tuple[State, Fault]:
        offer, log_offer = self._offer(key, started)

        def move(turn: Array, carry: tuple[State, Fault]) -> tuple[State, Fault]:
            own = turn == 0
            uniforms = jax.random.uniform(streams.within_sweep(key, Use.ACCEPT, turn), (count,))

            def of_chain(state: State) -> tuple[State, Fault]:
                held = state.position
                w = jnp.where(own & started, held.w, offer.w)
                new, fault = self._at(Position(w, jnp.where(own, offer.words, held.words)))
                moved, chance = lax.cond(
                    own, self._take_own, self._take_shared, state, new, jnp.log(uniforms)
                )
                weight = new.log_density + self.problem.at(new.z)[1] - log_offer
                sweep = new.sweep._replace(acceptance=chance, log_weight=weight)
                return trees.select(started, moved, new)._replace(sweep=sweep), fault

            new, faults = for_movers(of_chain, moves, carry[0])
            new = trees.select(started, new, trees.row(new, jnp.zeros(len(moves), int)))
            fault = status.either(carry[1], status.earliest(faults))
            return trees.select(moves | ~started, new, carry[0]), fault

        count, turns = self.problem.num_series, 1 + jnp.int32(started & bool(len(offer.w)))
        return lax.fori_loop(jnp.int32(0), turns, move, (states, status.no_fault()))

    def _offer(self, key: Array, started: Any) -> tuple[Position, Array]:
        """A proposed position, or a start; and its log density if it comes from the law."""
        w, log_w = self.shared_start(streams.within_sweep(key, Use.PATH))
        w = jnp.where(started, self.problem.law.draw(streams.for_series(key, 0)), w)
        shape = self.problem.num_series, 2
        words = jax.random.bits(streams.within_sweep(key, Use.RESAMPLE), shape, jnp.uint32)
        return Position(w, words), log_w

    def _at(self, position: Position) -> tuple[State, Fault]:
        place, count = self.problem.placing(position.w), self.problem.step_settings.candidates
        zero = jnp.zeros_like(self.problem.preconditioner.width)
        middle = place(zero)[0]

        def add(index: Array, carry: tuple[_Choice, Fault]) -> tuple[_Choice, Fault]:
            old, words = carry[0], jax.vmap(_branch, (0, None))(position.words, index)
            u, uniforms = jax.vmap(_student_and_uniform, (0, None))(words, zero.shape[1])
            new, fault = self._candidate(position.w, u, place(u), middle, words)
            pick, log_sum = resampling.keep_one((old, old.log_sum), (new, new.log_sum), uniforms)
            squares = jnp.logaddexp(old.log_squares, new.log_squares)
            chosen = pick._replace(log_sum=log_sum, log_squares=squares)
            return chosen, status.either(carry[1], fault)

        blank = self.blank()
        none = blank.log_likelihoods - jnp.inf
        start = _Choice(zero, blank.log_likelihoods, blank.value, blank.path, none, none)
        chosen, fault = lax.fori_loop(jnp.int32(0), count, add, (start, status.no_fault()))
        logs = chosen.log_sum - jnp.log(count) - chosen.log_prior
        shares = jnp.where(logs > -jnp.inf, jnp.exp(chosen.log_squares - 2 * chosen.log_sum), 1)
        noise = (count * shares - 1).sum() / jnp.maximum(count - 1, 1)
        sweep = Sweep.blank()._replace(noise=noise)
        return State(position, *place(chosen.u), sweep, logs, chosen.value, chosen.path), fault

    def _candidate(
        self, w: Array, u: Array, placed: tuple[Array, Array], middle: Array, words: Array
    ) -> tuple[_Choice, Fault]:
        """As in `JointChain`, a fault far out in the laws' tails counts as no posterior mass."""
        (z, log_jacobian), problem = placed, self.problem
        target, log_prior = problem.at(z)

        def of_series(problem: Problem, words: Array) -> Tree:
            return filtered(self.kernel.filter, self.statistic, from_words(words), problem, 1)

        logs, faults, value, points = target.each_series(of_series, words)
        dead = faults.status != Status.OK
        far_w = problem.law.squared_distances(w)[0] > REMOTE**2 * len(w)
        void = far_w | (log_prior + log_jacobian == -jnp.inf) | ((u**2).mean(1) > REMOTE**2)
        counts = ~void & (faults.status != Status.IMPOSSIBLE_OBSERVATION)
        fault = target.first_fault(fault_if(counts, faults.status, faults.time))
        fault = status.either(
            fault_if(~(log_prior < jnp.inf) & ~void.any(), Status.BAD_PRIOR), fault
        )
        value = jax.tree.map(lambda x: x.astype(trees.real_dtype()), value)
        rest = value, trees.row(points, (slice(None), 0))
        rest = trees.select(
            dead, jax.tree.map(lambda x: jnp.where(jnp.isfinite(x), x, 0), rest), rest
        )
        own = self._own_priors(z, middle)
        logs = jnp.where(dead, -jnp.inf, logs + own - _log_student(u))
        return _Choice(u, own, rest[0], rest[1], logs, 2 * logs), fault

    def _own_priors(self, z: Array, middle: Array) -> Array:
        """What each series' values add to the log prior, with the others at the `middle`.

        This only guides the choice and is divided out again, so any finite number is exact.
        """

        def alone(places: Array) -> Array:
            return self.problem.at(middle.at[places].set(z[places]))[1]

        gains = jax.vmap(alone)(jnp.asarray(self.problem.layout.own)) - self.problem.at(middle)[1]
        return jnp.where(jnp.isfinite(gains), gains, _RULED_OUT)

    def _take_own(self, old: State, new: State, log_uniforms: Array) -> tuple[State, Array]:
        """One series after another, since the prior may tie them together."""
        ratios = new.log_likelihoods - old.log_likelihoods

        def take(carry: tuple[Array, Array], given: Any) -> Any:
            (z, log_prior), (places, ratio, log_uniform) = carry, given
            tried = z.at[places].set(new.z[places])
            found = self.problem.at(tried)[1]
            change = jnp.where(log_prior > -jnp.inf, found - log_prior, 0)
            takes = log_uniform < ratio + change
            return trees.select(takes, (tried, found), carry), takes

        given = jnp.asarray(self.problem.layout.own), ratios, log_uniforms
        (z, _), takes = lax.scan(take, (old.z, self.problem.at(old.z)[1]), given)
        position = Position(old.w, trees.select(takes, new.position.words, old.position.words))
        rest = trees.select(takes, new[4:], old[4:])
        return State(position, z, old.log_jacobian, old.sweep, *rest), takes.mean(dtype=z.dtype)

    def _take_shared(self, old: State, new: State, log_uniforms: Array) -> tuple[State, Array]:
        def rest(state: State) -> Array:
            log_prior = self.problem.at(state.z)[1]
            return log_prior + state.log_jacobian - self.problem.law.log_density(state.w)

        # Series that are dead either way have no say, so that a poor start can move.
        both = (new.log_likelihoods == -jnp.inf) & (old.log_likelihoods == -jnp.inf)
        ratio = jnp.where(both, 0, new.log_likelihoods - old.log_likelihoods).sum()
        takes = log_uniforms[0] < ratio + rest(new) - rest(old)
        return trees.select(takes, new, old), takes.astype(ratio.dtype)


def _branch(words: Array, index: Array) -> Array:
    return to_words(streams.branch(from_words(words), index))


def _student_and_uniform(words: Array, size: int) -> tuple[Array, Array]:
    """On streams that the filter of these words does not use."""
    first, second = (streams.within_sweep(from_words(words), Use.ATOMS, i) for i in (0, 1))
    normals = jax.random.normal(first, (size + DEGREES,))
    return normals[:size] / jnp.sqrt((normals[size:] ** 2).mean()), jax.random.uniform(second)


def _log_student(u: Array) -> Array:
    constant, tails = log_student_terms((u**2).sum(1), u.shape[1])
    return constant + tails
