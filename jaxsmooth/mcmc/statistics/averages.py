"""Statistics: what is averaged over the weighted paths of one sweep."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxsmooth.model import reporting
from jaxsmooth.model.problem import Problem, Step, Target
from jaxsmooth.model.shapes import check_function, first_step
from jaxsmooth.smc.draws import Draws, lone_draw
from jaxsmooth.toolbox import trees
from jaxsmooth.toolbox.backend.platforms import map_in_chunks, sum_in_chunks
from jaxsmooth.toolbox.backend.programs import Jitted
from jaxsmooth.toolbox.backend.snapshots import Snapshot
from jaxsmooth.toolbox.budgets import CHUNK_VALUES
from jaxsmooth.toolbox.trees import Tree

# Work is done in chunks of about this many states, to bound the memory.
CHUNK_STATES = 2**15


class Statistic:
    """A hashable function of one series and its weighted paths."""

    #: Whether it is the draw itself, so that signed paths describe the same thing.
    holds_states: ClassVar[bool] = False
    #: Whether it holds a user's function, which must see a path of the user's length.
    is_users: ClassVar[bool] = False

    def __call__(self, problem: Problem, draws: Draws) -> Tree:
        return None

    def on_path(self, problem: Problem, path: Tree) -> Tree:
        return self(problem, lone_draw(path))

    def traced(self, problem: Problem) -> "Statistic":
        """The same statistic, with a snapshot of any function of the user's."""
        return self

    @property
    def functions(self) -> tuple[Any, ...]:
        """Those of the user's."""
        return ()

    def adds_over_series(self, target: Target) -> Iterable[bool]:
        """For each leaf, whether a panel has the sum of its series' values, or one for each."""
        return itertools.repeat(False)

    def shape(self, problem: Problem) -> Tree:
        return _on_blank_path.eval_shape(self, problem.with_guide(None))


class _PathMean(Statistic):
    holds_states = True

    def __call__(self, problem: Problem, draws: Draws) -> Tree:
        return draws.mean


#: For runs that want only the meeting times, and for the path itself.
nothing, path_mean = Statistic(), _PathMean()


@dataclasses.dataclass(frozen=True)
class PathFunction(Statistic):
    """Any function of the whole path, or of the parameters and the path."""

    h: Callable[..., Tree]
    takes_params: bool
    is_users: ClassVar[bool] = True

    def traced(self, problem: Problem) -> "PathFunction":
        params = (problem.params,) if self.takes_params else ()
        return dataclasses.replace(
            self, h=Snapshot(self.h, *params, reporting.point_shape(problem))
        )

    @property
    def functions(self) -> tuple[Any, ...]:
        return (self.h,)

    def __call__(self, problem: Problem, draws: Draws) -> Tree:
        problem, draws = _at_users_times(problem, draws)
        h = functools.partial(self.h, problem.params) if self.takes_params else self.h

        def values(indices: Array) -> Tree:
            found = jax.vmap(h, 1)(trees.row(draws.paths, (slice(None), indices)))
            return jax.tree.map(lambda x: x.astype(jnp.result_type(x, trees.real_dtype())), found)

        count = len(draws.weights)
        chunk = CHUNK_VALUES // max(trees.size(jax.eval_shape(h, problem.path_shape())), 1)
        if count <= chunk:
            return trees.weighted_mean(draws.weights, values(jnp.arange(count)))
        origin = values(draws.weights.argmax()[None])

        def part(indices: Array, valid: Array) -> Tree:
            distances = jax.tree.map(jnp.subtract, values(indices), origin)
            return trees.weighted_sum(valid * draws.weights[indices], distances)

        return jax.tree.map(lambda a, b: a[0] + b, origin, sum_in_chunks(part, count, chunk))


@dataclasses.dataclass(frozen=True)
class Additive(Statistic):
    """A test function `h` that is a sum over time: `initial(x_0) + sum_t term(x_t, x_{t-1})`.

    It is averaged step by step over all paths that a sweep draws, which under backward sampling are
    draws from the backward kernel. Memory does not grow with `T` times the size of the value.

    Attributes:
        term: `(x_next, x, y, params, u) -> tree`. At a missing step `y` is NaN. In continuous
            time, the two states are those at neighbouring times of the call. A time that is absent
            from `ys` is a missing step.
        initial: `(x_0, params) -> tree` of the same structure; zero if left out.
        per_step: give the `T` terms apart, along a leading axis, in place of their sum.

    Example:
        >>> lag_one_products = js.Additive(lambda x_next, x, y, params, u: x_next * x)
    """

    term: Callable[..., Tree]
    initial: Callable[..., Tree] | None = None
    per_step: bool = False
    is_users: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_function("term", self.term)
        if self.per_step and self.initial is not None:
            raise ValueError("per_step=True gives the terms of steps 1 to T: leave initial out.")

    def traced(self, problem: Problem) -> "Additive":
        x, params, (_, y, u, _) = problem.state_shape(), problem.params, first_step(problem)
        term = Snapshot(self.term, x, x, y, params, reporting.users_inputs(u))
        return Additive(term, self.initial and Snapshot(self.initial, x, params), self.per_step)

    @property
    def functions(self) -> tuple[Any, ...]:
        return self.term, self.initial

    def __call__(self, problem: Problem, draws: Draws) -> Tree:
        if problem.is_continuous:
            problem, draws = _at_users_times(problem, draws)

        def average(row: Array) -> Tree:
            x_next, x, step = transition_at(problem, draws.paths, row)
            u = reporting.users_inputs(step.u)
            term = jax.vmap(lambda a, b: self.term(a, b, step.y, problem.params, u))
            return trees.weighted_mean(draws.weights, term(x_next, x))

        value_size = max(trees.size(jax.eval_shape(average, 0)), CHUNK_VALUES // CHUNK_STATES)
        chunk = max(1, CHUNK_VALUES // (value_size * len(draws.weights)))
        if self.per_step:
            terms = map_in_chunks(average, problem.num_steps, chunk)
            return terms if problem.shown is None else trees.row(terms, problem.shown[1:] - 1)
        total = sum_in_chunks(
            lambda rows, valid: trees.weighted_sum(valid, jax.vmap(average)(rows)),
            problem.num_steps,
            chunk,
        )
        if self.initial is None:
            return total
        first = jax.vmap(self.initial, (0, None))(trees.row(draws.paths, 0), problem.params)
        return jax.tree.map(jnp.add, total, trees.weighted_mean(draws.weights, first))


def statistic_of(
    h: Callable[..., Tree] | None, target: Target, takes_params: bool = False
) -> Statistic:
    """The statistic for a user's `h`, as that computes now."""
    if h is None:
        return path_mean
    check_function("h", h)
    statistic = h if isinstance(h, Additive) else PathFunction(h, takes_params)
    return statistic.traced(target.one_series())


def _at_users_times(problem: Problem, draws: Draws) -> tuple[Problem, Draws]:
    return reporting.at_times(problem), draws._replace(paths=reporting.points(problem, draws.paths))


def transition_at(problem: Problem, paths: Tree, row: Array) -> tuple[Tree, Tree, Step]:
    """The new states, the old states and the data of one row of `ys`."""
    return trees.row(paths, row + 1), trees.row(paths, row), trees.row(problem.steps, row)


def value_shape(statistic: Statistic, target: Target) -> Tree:
    """The shapes of what is averaged, for all of a target's series."""
    if statistic.holds_states:
        return target.point_shape()
    shape = statistic.shape(target.one_series())
    pairs = zip(jax.tree.leaves(shape), statistic.adds_over_series(target), strict=False)
    return trees.like(
        shape, [x if adds else trees.stacked_shape(x, *target.series_shape) for x, adds in pairs]
    )


def over_series(statistic: Statistic, panel: Target, values: Any) -> Any:
    """The vector of a panel, from a row for each series after any other axes.

    Each leaf is summed, or kept for each series.
    """
    leaves = jax.tree.leaves(trees.unravel(values, value_shape(statistic, panel.one_series())))
    pairs, axis = zip(leaves, statistic.adds_over_series(panel), strict=False), values.ndim - 2
    whole = [trees.widened(x).sum(axis).astype(x.dtype) if adds else x for x, adds in pairs]
    return trees.ravel_rows(whole, axis) if whole else values[..., 0, :]


@functools.partial(Jitted, static_argnums=0)
def _on_blank_path(statistic: Statistic, problem: Problem) -> Tree:
    # Jitted only so that JAX keeps the trace, which each run would otherwise repeat.
    return statistic(problem, lone_draw(trees.zeros(problem.path_shape())))
