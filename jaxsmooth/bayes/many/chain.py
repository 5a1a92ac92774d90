"""What the preconditioned chains share. Each sweeps whichever of two states it is asked to."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsmooth.bayes.joint import real_params
from jaxsmooth.bayes.many.preconditioner import PreconditionedProblem
from jaxsmooth.mcmc.chains import value_fault
from jaxsmooth.mcmc.statistics.averages import Statistic
from jaxsmooth.model import status
from jaxsmooth.model.status import Fault
from jaxsmooth.toolbox import streams, trees
from jaxsmooth.toolbox.backend.matrices import times
from jaxsmooth.toolbox.trees import Tree

# Chains start this many times as widely as the posterior is expected to lie.
START_SPREAD = 2.0
#: A replicate keeps the notes of this many of its last sweeps.
NOTED = 64


class Sweep(NamedTuple):
    """How the first chain's sweep went. `log_weight` is a start's, over its law's density.

    `noise` is about the variance of the log-likelihood that it was offered.
    """

    acceptance: Array
    diverged: Array
    log_weight: Array
    noise: Array

    @classmethod
    def blank(cls) -> "Sweep":
        return cls(jnp.zeros(()), jnp.array(False), jnp.zeros(()), jnp.zeros(()))


class Notes(NamedTuple):
    """What a pilot learns of a sweep. A state is `alive` if it has posterior mass."""

    w: Any
    z: Any
    alive: Any
    acceptance: Any
    diverged: Any
    log_weight: Any
    noise: Any


@dataclasses.dataclass(frozen=True)
class PreconditionedChain:
    """A state has a `position`, which decides the rest, its `w`, `z`, `path` and `sweep`."""

    kernel: Any
    statistic: Statistic
    problem: PreconditionedProblem
    value_size: int
    shares_sweep: ClassVar[bool] = True
    coupled_cost: ClassVar[int] = 2
    noted: ClassVar[int] = NOTED

    def blank(self) -> Any:
        raise NotImplementedError

    def sweep(self, key: Array, states: Any, started: Any, moves: Array) -> tuple[Any, Fault]:
        """Unless `started`, every chain takes the same new start."""
        raise NotImplementedError

    def of_series(self, state: Any) -> Tree:
        """The statistic of each series."""
        raise NotImplementedError

    def points(self, states: Any) -> Tree:
        points = {"params": jax.vmap(self._params)(states.z), "path": states.path}
        return trees.row(points, (slice(None), None))

    def notes(self, state: Any) -> Notes:
        return Notes(state.w, state.z, jnp.isfinite(state.log_density), *state.sweep)

    def met(self, pair: Any) -> Array:
        return trees.equal(trees.row(pair.position, 0), trees.row(pair.position, 1))

    def advance(
        self, key: Array, states: Any, started: Any, wanted: Any, moves: Any
    ) -> tuple[Any, Array, Fault]:
        def value(state: Any) -> Array:
            found = self.of_series(state)
            joint = {"params": self._params(state.z), "path": found}
            return trees.ravel(joint if self.statistic.holds_states else found)

        walks = self.problem.step_settings.walks
        started &= walks
        moves = jnp.where(started, moves, jnp.arange(len(moves)) == 0)
        states, fault = self.sweep(key, states, started, moves)
        values = jnp.where((moves | ~started)[:, None], jax.vmap(value)(states), 0)
        fault = status.either(fault, value_fault(values))
        return states, values, trees.select(walks, fault, status.no_fault())

    def shared_start(self, key: Array) -> tuple[Array, Array]:
        """`w`, and its log density if it is from the law."""
        law = self.problem.law
        wide = jax.random.normal(streams.branch(key, 0), law.centres.shape[1:])
        wide = law.centres[0] + START_SPREAD * times(law.roots[0], wide)
        w = jnp.where(self.problem.step_settings.walks, wide, law.draw(streams.branch(key, 1)))
        return w, law.log_density(w)

    def _params(self, z: Array) -> Tree:
        return real_params(self.problem.at(z)[0])


def for_movers(function: Callable[..., Tree], moves: Array, *rows: Tree) -> Tree:
    """`function` of each chain's rows, compiled once; zeros for a chain that does not move."""
    function = jax.jit(function)
    shapes = function.eval_shape(*trees.row(rows, 0))

    def of_chain(given: Tree) -> Tree:
        return lax.cond(given[0], lambda: function(*given[1]), lambda: trees.zeros(shapes))

    return lax.map(of_chain, (moves, rows))
