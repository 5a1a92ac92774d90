"""The kernel contract: what a kernel owes to the estimator, and what it offers to users."""

import functools
import math
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsmooth.data.layout import Timing
from jaxsmooth.guides.held import Guide, attach
from jaxsmooth.model import failures
from jaxsmooth.model.bind import bind
from jaxsmooth.model.model import Model
from jaxsmooth.model.problem import Problem, SomeTarget
from jaxsmooth.model.shapes import describe
from jaxsmooth.model.status import Fault, no_fault
from jaxsmooth.smc.draws import Draws, lone_draw
from jaxsmooth.toolbox import derivatives, streams, trees
from jaxsmooth.toolbox.backend.keys import for_either_branch
from jaxsmooth.toolbox.backend.meshes import apart_from_meshes
from jaxsmooth.toolbox.backend.programs import Jitted
from jaxsmooth.toolbox.trees import Tree


class Info(NamedTuple):
    """What one sweep leaves beside the new state.

    Attributes:
        draws: weighted paths, to average a function over in place of the one chosen path.
        accepted: whether the state now comes from this sweep. If not, the earlier draws stand.
        fault: a `Status` code and its time step.
    """

    draws: Draws
    accepted: Array
    fault: Fault


class KernelTraits(NamedTuple):
    """What a plan needs to know of a kernel.

    Attributes:
        is_bootstrap: its particles do not see the data ahead, so their weights may collapse.
        uses_transition_density: so a faulty `log_transition` biases it.
        keeps_noise: its draws come with the guide's noise, for a score to go through.
        largest_variance: beyond this of its guide, chains stick for longer than a run would show.
        follows_gradients: it has no particles, and a sweep is some tens of gradients.
    """

    is_bootstrap: bool = False
    uses_transition_density: bool = False
    keeps_noise: bool = False
    largest_variance: float = math.inf
    follows_gradients: bool = False


class Kernel:
    """A Markov kernel that leaves the smoothing law invariant, with a coupling of two copies.

    `js.cpf`, `js.pimh`, `js.guided` and `js.hamiltonian` make the library's own. To write one,
    extend this class as a frozen dataclass with a field `num_particles`, and give it `start`,
    `move` and `couple`. A state is a named tuple whose `path` has `T + 1` rows; two chains have met
    when their states are equal. All methods must be pure. In continuous time the rows of a path are
    all the Euler steps.

    `init`, `step` and `coupled_step` then run any kernel by hand. They work under `jit`, `vmap` and
    `scan`; there a failure is left in `info.fault`, and elsewhere it is raised.

    Example:
        >>> model, params = js.models.ar1(), {"a": 0.9, "q": 1.0, "r": 1.0}
        >>> ys, kernel = jnp.array([0.3, 1.2, 0.7]), js.cpf(32, sampling="ancestor")
        >>> state = kernel.init(jax.random.key(0), model, params, ys)
        >>> state, info = kernel.step(jax.random.key(1), state, model, params, ys)
        >>> state.path.shape
        (4,)
    """

    num_particles: int
    #: The cost of a coupled sweep, in single ones.
    coupled_cost: ClassVar[int] = 2
    #: Whether `problem.guide` must be found before the first sweep.
    uses_guide: ClassVar[bool] = False
    #: Whether each sweep proposes a fresh filter, whatever the state.
    is_independent: ClassVar[bool] = False
    #: Whether it is one of those that `js.posterior` makes for many parameters.
    moves_parameters: ClassVar[bool] = False
    #: Whether its states hold all that `prepare` finds, which only a start then needs.
    keeps_its_tuning: ClassVar[bool] = False

    @property
    def offers(self) -> KernelTraits:
        return KernelTraits()

    def start(self, key: Array, problem: Problem) -> Any:
        """A state from the initial law, which may be any law."""
        raise NotImplementedError(_lacks(self, "start(key, problem)"))

    def move(self, key: Array, state: Any, problem: Problem) -> Any:
        """The next state. The smoothing law must be invariant for its `path`."""
        raise NotImplementedError(_lacks(self, "move(key, state, problem)"))

    def couple(self, key: Array, first: Any, second: Any, problem: Problem) -> tuple[Any, Any]:
        """Two next states, each with the law of `move`, that are equal with some probability."""
        raise NotImplementedError(_lacks(self, "couple(key, first, second, problem)"))

    def check(self, problem: Problem) -> None:
        """Raise a `ValueError` if the problem lacks what this kernel needs."""

    def blank(self, problem: Problem) -> Any:
        """A state of the right shape, with no meaning."""
        return trees.zeros(jax.eval_shape(lambda: self.start(jax.random.key(0), problem)))

    def sweep(
        self, key: Array, problem: Problem, states: Any, started: Any, wanted: Any = True
    ) -> tuple[Any, Info]:
        """Advance one or two stacked states; start afresh if the traced `started` is false.

        The estimator calls only this. Override it to average over many paths of a sweep or to
        report a fault. The info is stacked like the states, and its draws may be left blank if the
        traced `wanted` is false.
        """
        own, chains = for_either_branch(streams.ordinary(key)), len(jax.tree.leaves(states)[0])
        first = trees.row(states, 0)
        if chains == 2:
            new = trees.stack(*self.couple(own(), first, trees.row(states, 1), problem))
        else:
            moved, fresh = (
                lambda: self.move(own(), first, problem),
                lambda: self.start(own(), problem),
            )
            new = trees.stack(lax.cond(started, moved, fresh))
        return new, batched_info(jax.vmap(lone_draw)(new.path), jnp.ones(chains, bool), no_fault())

    def paths_per_sweep(self) -> int:
        """How many weighted paths a sweep leaves, for the estimates of time and memory."""
        return 1

    def pairs_per_step(self, chains: int) -> int:
        """About how many transition densities a step needs beyond those linear in `N`, likewise."""
        return 0

    def prepare(self, problem: SomeTarget) -> SomeTarget:
        """The problem with all that sweeps need and that depends on no chain."""
        return problem.with_guide(None)

    @apart_from_meshes
    def init(
        self,
        key: Array,
        model: Model,
        params: Tree,
        ys: Tree,
        *,
        inputs: Tree = None,
        times: Any = None,
        at: Any = None,
        start_time: Any = None,
        freq: Any = None,
        guide: Guide | None = None,
    ) -> Any:
        """A state drawn from an ordinary particle filter.

        Without a `guide`, a guided kernel searches for one at each call, here and in its steps.
        """
        return self._apply(
            key, (), bind(model, params, ys, inputs, Timing(times, at, start_time, freq)), guide
        )[0][0]

    @apart_from_meshes
    def step(
        self,
        key: Array,
        state: Any,
        model: Model,
        params: Tree,
        ys: Tree,
        *,
        inputs: Tree = None,
        times: Any = None,
        at: Any = None,
        start_time: Any = None,
        freq: Any = None,
        guide: Guide | None = None,
    ) -> tuple[Any, Info]:
        """Advance one chain, returning `(state, info)`."""
        (state,), (info,) = self._apply(
            key,
            (state,),
            bind(model, params, ys, inputs, Timing(times, at, start_time, freq)),
            guide,
        )
        return state, info

    @apart_from_meshes
    def coupled_step(
        self,
        key: Array,
        states: tuple[Any, Any],
        model: Model,
        params: Tree,
        ys: Tree,
        *,
        inputs: Tree = None,
        times: Any = None,
        at: Any = None,
        start_time: Any = None,
        freq: Any = None,
        guide: Guide | None = None,
    ) -> tuple[tuple[Any, ...], tuple[Info, ...]]:
        """Advance a pair of states, returning a pair of states and a pair of infos.

        Each chain has the law of `step`, and equal states stay equal to the bit.
        """
        first, second = states
        return self._apply(
            key,
            (first, second),
            bind(model, params, ys, inputs, Timing(times, at, start_time, freq)),
            guide,
        )

    def _apply(
        self, key: Array, states: tuple[Any, ...], problem: Problem, guide: Guide | None
    ) -> Any:
        self.check(problem)
        if guide is not None:
            problem = attach(problem, guide)
            check_suits(self, guide)
        expected = describe(jax.eval_shape(self.blank, problem))
        for state in states:
            if describe(state) != expected:
                raise TypeError(
                    f"The state must be {expected}, as from kernel.init, but is {describe(state)}."
                )
        reason = "A kernel cannot be differentiated without bias. Use js.log_likelihood."
        problem = derivatives.refuse(problem, reason)
        problem = problem if states and self.keeps_its_tuning else self.prepare(problem)
        states, infos = _sweep_apart(self, streams.from_user(key), problem, states)
        for info in infos:
            failures.raise_if_known(info.fault, problem)
        return states, infos


def check_suits(kernel: Kernel, guide: Guide) -> None:
    """Refuse a guide that the kernel would ignore, in whole or in part."""
    if not kernel.uses_guide:
        raise ValueError(f"{kernel} uses no guide. Leave guide out, or use js.guided.")
    own = guide.proposal
    has_floors = not trees.is_traced(own.defensive_floors) and np.any(own.defensive_floors)
    if kernel.offers.uses_transition_density and (own.switches or has_floors):
        raise ValueError(
            f"{kernel} cannot use a guide with regimes or with troubled rows. Leave block out."
        )


def _lacks(kernel: Kernel, method: str) -> str:
    return f"{type(kernel).__name__} has no {method}. A kernel needs start, move and couple."


def batched_info(draws: Draws, accepted: Array, fault: Fault) -> Info:
    """An `Info` in which the fault, too, has a chain axis."""
    return Info(draws, accepted, trees.stack(*[fault] * len(accepted)))


@functools.partial(Jitted, static_argnums=0)
def _sweep_apart(kernel: Kernel, key: Array, problem: Problem, states: tuple[Any, ...]) -> Any:
    stacked = trees.stack(*states or (kernel.blank(problem),))
    results = kernel.sweep(key, problem, stacked, bool(states))
    first = trees.row(results, 0)
    if len(states) < 2:
        return tuple(zip(first, strict=True))
    second = trees.select(trees.equal(*states), first, trees.row(results, 1))
    return tuple(zip(first, second, strict=True))
