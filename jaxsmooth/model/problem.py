"""What every algorithm works on: what any target offers, and the target of one series."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsmooth.data.ticks import Tick
from jaxsmooth.model import status
from jaxsmooth.model.model import Model
from jaxsmooth.model.parameters import Parameters
from jaxsmooth.model.status import Fault
from jaxsmooth.toolbox import trees
from jaxsmooth.toolbox.backend.keys import FAST_GENERATOR, any_key, for_either_branch, generator_for
from jaxsmooth.toolbox.backend.programs import Jitted, Weakly
from jaxsmooth.toolbox.trees import Tree

#: A panel with more series than this is large.
MANY_SERIES = 64


class Step(NamedTuple):
    """The data of time step `time`, which runs from 1 to `T`."""

    time: Any
    y: Tree
    u: Tree
    observed: Any


class Target:
    """A law to draw from. `guide` is what guided kernels propose from, if one was sought.

    If its steps are padded, `length` of them are the user's. If results have a row at only some
    steps, `shown` has those, after the 0 of the start and any series axis.
    """

    model: Model
    parameters: Parameters
    steps: Step
    guide: Any
    length: Any
    shown: Any
    #: Whether each sweep draws parameters too, and then the largest kurtosis among them.
    draws_parameters: ClassVar[bool] = False
    kurtosis: Any = 0.0
    #: The integrated autocorrelation time, in sweeps, if a pilot has measured it.
    autocorrelation_time: Any = None

    @property
    def passes(self) -> int:
        """How often a sweep goes through the data."""
        return 1

    @property
    def is_wide(self) -> bool:
        """Whether a pass goes through all series at once."""
        return False

    @property
    def weak_model(self) -> Weakly:
        """What its compiled programs belong to."""
        return Weakly.of(self.model)

    @property
    def num_steps(self) -> int:
        """`T`."""
        return self.steps.time.shape[-1]

    @property
    def is_continuous(self) -> bool:
        """Whether its steps are those of Euler's scheme, each with a `Tick` as its `u`."""
        return isinstance(self.steps.u, Tick)

    @property
    def series_shape(self) -> tuple[int, ...]:
        """The axes that go before all that belongs to a series: one, or none."""
        return self.steps.time.shape[:-1]

    @property
    def num_series(self) -> int:
        return math.prod(self.series_shape)

    @property
    def is_large_panel(self) -> bool:
        """Whether it has so many series that the last of them to meet would hold up the rest."""
        return self.num_series > MANY_SERIES and not self.draws_parameters

    def with_guide(self, guide: Any) -> Self:
        raise NotImplementedError

    def with_rows(self, steps: Step, length: Any) -> Self:
        """The target on other steps, of which `length` are the user's. It has no guide."""
        raise NotImplementedError

    def within(self, memory_limit: float) -> Self:
        """The same target, whose series run side by side only as far as this many bytes allow."""
        return self

    def one_series(self) -> "Problem":
        """A series that stands for all in checks and predictions."""
        raise NotImplementedError

    def point_shape(self) -> Tree:
        """The shapes of one draw."""
        raise NotImplementedError

    def typical(self) -> "Conditional":
        """The series or panel, at its own parameters or at typical ones."""
        raise NotImplementedError

    def given(self, point: Tree) -> tuple["Conditional", Tree]:
        """The series or panel at the parameters of a draw, and that draw's path."""
        return self.typical(), point

    @property
    def prior_functions(self) -> tuple[Any, ...]:
        """Any functions of the user's that make this law, beside the model's."""
        return ()

    def identifying(self) -> Tree:
        """The arrays that tell one problem from another. Stored results depend on their order."""
        # The padding of a panel may repeat values.
        padding = self.steps.observed if self.num_series > 1 else None
        return [self.parameters.arrays, self.steps.y, self.identifying_inputs(), padding]

    def identifying_inputs(self) -> Tree:
        """The inputs, and in continuous time how many rows each step has reached."""
        if not self.is_continuous:
            return self.steps.u
        shown = np.asarray(self.shown).reshape(self.num_series, -1)
        steps = np.arange(1, self.num_steps + 1)
        reached = [np.searchsorted(np.unique(own[1:]), steps, "right") for own in shown]
        return self.steps.u, np.reshape(reached, self.steps.time.shape)


@dataclasses.dataclass(frozen=True)
class Conditional(Target):
    """The states of a series, or of a panel of them, at fixed parameters."""

    model: Model
    parameters: Parameters
    steps: Step
    guide: Any = None
    length: Any = dataclasses.field(default=None, kw_only=True)
    shown: Any = dataclasses.field(default=None, kw_only=True)

    @property
    def params(self) -> Tree:
        """The parameters, as the user gave them."""
        return self.parameters.whole()

    def at(self, values: list[Any]) -> Self:
        """The same target at other values of the parameters."""
        return dataclasses.replace(self, parameters=self.parameters.updated(values))

    def with_guide(self, guide: Any) -> Self:
        return dataclasses.replace(self, guide=guide)

    def with_steps(self, steps: Step) -> Self:
        return dataclasses.replace(self, steps=steps)

    def with_rows(self, steps: Step, length: Any) -> Self:
        return dataclasses.replace(self, steps=steps, guide=None, length=length)

    def typical(self) -> Self:
        return self

    def each_series(self, function: Callable[..., Tree], *rows: Tree, wide: bool = False) -> Tree:
        """`function(problem, *rows)` for each series. Rows and results have `series_shape`.

        A CPU takes them in turn, so that memory is that of one. If `wide`, any platform takes all
        at once, and the result can be differentiated.
        """
        raise NotImplementedError

    def series(self, index: int) -> "Problem":
        return self.one_series()

    def where(self, index: int, wording: str = " in series {}") -> str:
        """The words that name a series, if there are several."""
        return ""

    def row_at(self, time: int, index: int = 0) -> str:
        """The words that name the row of a time step, in the series at this index."""
        if self.shown is None:
            return f"row {time - 1} of ys"
        ends = np.asarray(self.shown).reshape(self.num_series, -1)[index, 1:]
        row = int(np.searchsorted(ends, time))
        whole = "the times" if self.is_continuous else "ys"
        return f"{'before ' * (time not in ends)}row {row} of {whole}"

    def key_of(self, key: Array, index: Array) -> Array:
        """The key of a series, out of one for all."""
        return key

    def series_indices(self) -> Array:
        return jnp.arange(self.num_series, dtype=jnp.int32).reshape(self.series_shape)

    def first_fault(self, faults: Fault) -> Fault:
        """One fault for all series. Its time counts on from one series to the next."""
        times = faults.time + self.series_indices() * (self.num_steps + 1)
        return status.earliest(Fault(faults.status.ravel(), times.ravel()))


SomeTarget = TypeVar("SomeTarget", bound=Target)
SomeConditional = TypeVar("SomeConditional", bound=Conditional)


def as_pytree(kind: type[SomeConditional]) -> type[SomeConditional]:
    """As `register_dataclass`, but the structure, which JAX keeps, holds the model weakly."""
    fields = dataclasses.fields(kind)[1:]
    static = [field.name for field in fields if field.metadata.get("static")]
    arrays = [field.name for field in fields if field.name not in static]

    def flatten(target: SomeConditional) -> tuple[list[Any], Any]:
        fixed = target.weak_model, *(getattr(target, name) for name in static)
        return [getattr(target, name) for name in arrays], fixed

    def unflatten(fixed: Any, children: Any) -> SomeConditional:
        return kind(fixed[0](), **dict(zip(static + arrays, (*fixed[1:], *children), strict=True)))

    jax.tree_util.register_pytree_node(kind, flatten, unflatten)
    return kind


@as_pytree
@dataclasses.dataclass(frozen=True)
class Problem(Conditional):
    """The smoothing law of one series, as a kernel sees it. It is a pytree.

    Its methods are the model's functions for one particle, with the parameters, the inputs,
    missing rows and `observes_initial` taken care of.

    Attributes:
        steps: a named tuple of `time` (1 to `T`), `y`, `u` and `observed`, each with `T` rows.
            One row of it, as `lax.scan` gives, is the `step` that the methods take.
    """

    def one_series(self) -> "Problem":
        return self

    def point_shape(self) -> Tree:
        return self.path_shape()

    def each_series(self, function: Callable[..., Tree], *rows: Tree, wide: bool = False) -> Tree:
        return function(self, *rows)

    def state_shape(self) -> Tree:
        return _some_state.eval_shape(self.with_guide(None))

    def path_shape(self) -> Tree:
        """The shapes and dtypes of `x_0..x_T`."""
        return trees.stacked_shape(self.state_shape(), self.num_steps + 1)

    def generator(self) -> Any:
        return generator_for(_some_fast_move, self.with_guide(None))

    def sample_initial(self, key: Array) -> Tree:
        """Draw `x_0`."""
        return _as_arrays(self.model.sample_initial(key, self.params))

    def sample_transition(self, key: Array, x: Tree, step: Step) -> Tree:
        """Draw the state of `step` from the one before it."""
        moved = _as_arrays(self.model.sample_transition(key, x, self.params, step.u))
        return trees.select(self.moves(step), moved, x) if self._may_hold else moved

    def log_initial(self, x: Tree) -> Array:
        """The log density of `x_0`."""
        assert self.model.log_initial is not None
        return _as_real(self.model.log_initial(x, self.params))

    def log_transition(self, x_next: Tree, x: Tree, step: Step) -> Array:
        """The log density of `sample_transition`."""
        assert self.model.log_transition is not None
        value = _as_real(self.model.log_transition(x_next, x, self.params, step.u))
        if self._may_hold:
            return jnp.where(
                self.moves(step), value, jnp.where(trees.equal(x_next, x), 0, -jnp.inf)
            )
        return value

    def log_observation(self, x: Tree, step: Step) -> Array:
        """The log density of the observation; 0 at a missing row."""
        value = _as_real(self.model.log_observation(step.y, x, self.params, step.u))
        return jnp.where(step.observed, value, 0)

    def log_observations(self, states: Tree, step: Step) -> Array:
        """Of states along a leading axis, with no NaN in the gradient at a missing row.

        Map it over the rows, which turns its branch into a selection that keeps that property.
        """
        every, count = jax.vmap(self.log_observation, (0, None)), len(jax.tree.leaves(states)[0])
        return lax.cond(step.observed, lambda: every(states, step), lambda: jnp.zeros(count))

    def moves(self, step: Step) -> Array:
        """Whether the transition acts at this step; else the state is copied."""
        begun = step.time > int(self.model.observes_initial)
        begun = begun & step.u.moves if self.is_continuous else begun
        return begun if self.length is None else begun & (step.time <= self.length)

    @property
    def _may_hold(self) -> bool:
        return self.model.observes_initial or self.length is not None or self.is_continuous

    def informative(self) -> Array:
        """The steps up to the last observation. Later ones add only noise to a score."""
        return lax.cummax(self.steps.observed.astype(jnp.int32), reverse=True) > 0

    def looks_ahead(self, step: Step) -> Array:
        """Whether a proposal and look-ahead weights apply at this step."""
        return step.observed & self.moves(step)

    def propose(self, key: Array, x: Tree, step: Step) -> Tree:
        proposal = self.model.proposal
        if proposal is None:
            return self.sample_transition(key, x, step)
        shared = for_either_branch(key)
        return lax.cond(
            self.looks_ahead(step),
            lambda: _as_arrays(proposal.sample(shared(), x, step.y, self.params, step.u)),
            lambda: self.sample_transition(shared(), x, step),
        )

    def log_proposal(self, x_next: Tree, x: Tree, step: Step) -> Array:
        """The density of `propose`."""
        proposal = self.model.proposal
        if proposal is None:
            return self.log_transition(x_next, x, step)
        return lax.cond(
            self.looks_ahead(step),
            lambda: _as_real(proposal.log_density(x_next, x, step.y, self.params, step.u)),
            lambda: self.log_transition(x_next, x, step),
        )

    def log_lookahead(self, x: Tree, step: Step) -> Array:
        assert self.model.log_lookahead is not None
        value = _as_real(self.model.log_lookahead(step.y, x, self.params, step.u))
        return jnp.where(self.looks_ahead(step), value, 0)


@Jitted
def _some_state(problem: Problem) -> Tree:
    return problem.sample_initial(any_key())


@Jitted
def _some_fast_move(problem: Problem) -> Tree:
    first, second = (jax.random.key(0, impl=FAST_GENERATOR) for _ in range(2))
    return problem.propose(second, problem.sample_initial(first), trees.row(problem.steps, 0))


def _as_arrays(state: Tree) -> Tree:
    # An explicit dtype drops the weak type of Python numbers, which loops would trip on.
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), state)


def _as_real(value: Any) -> Array:
    return jnp.asarray(value, trees.real_dtype())
