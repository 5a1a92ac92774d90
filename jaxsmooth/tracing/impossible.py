"""Rows whose density is zero whatever the state and the parameters, such as a negative count.

`log_observation` is run on the data alone. What depends on anything else is unknown, unless a
branch, a sum with `-inf` or a logical operation settles it. So a row that is found is surely
impossible, where a filter's death may be for want of particles.
"""

import functools
import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Literal

from jaxsmooth.model import failures
from jaxsmooth.model.problem import Conditional, Step
from jaxsmooth.model.status import Status
from jaxsmooth.toolbox import trees
from jaxsmooth.toolbox.backend import jaxprs, versions
from jaxsmooth.toolbox.backend.compiling import run_once
from jaxsmooth.toolbox.backend.programs import Jitted
from jaxsmooth.toolbox.trees import Tree
from jaxsmooth.tracing import flow, rewriting
from jaxsmooth.tracing.flow import Visit


class _Partial(NamedTuple):
    """Reals, which are NaN where unknown. Truth values are 0 and 1."""

    values: Array


def refuse(target: Conditional) -> None:
    """Raise at the first such row."""
    bare = target.with_guide(None)
    try:
        if not _mentions_infinity(_density_of(bare)):
            return
        rows = _impossible_rows(bare)
    except Exception:  # The filters will find such a row too, if later.
        return
    if not trees.is_traced(rows) and (rows := np.asarray(rows)).any():
        series, row = divmod(int(rows.argmax()), target.num_steps)
        raise failures.SmoothingError(
            f"{target.where(series, 'In series {}: ')}The observation at time step {row + 1} ("
            f"{target.row_at(row + 1, series)}) is impossible: log_observation is -inf there "
            "for every state. Check that row, or mark it as NaN.",
            Status.IMPOSSIBLE_OBSERVATION,
        )


def _density_of(target: Conditional) -> Any:
    series = target.one_series()
    step = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), series.steps)
    return _density.trace(step, series.state_shape(), series).jaxpr


@Jitted
def _density(step: Step, x: Tree, problem: Any) -> Array:
    return problem.log_observation(x, step)


def _mentions_infinity(jaxpr: Any) -> bool:
    inputs = (v for equation in jaxprs.equations(jaxpr) for v in equation.invars)
    return any(isinstance(v, Literal) and np.isneginf(v.val).any() for v in inputs)


@run_once
def _impossible_rows(target: Conditional) -> Array:
    jaxpr = _density_of(target)
    density = flow.follow(
        jaxpr,
        [],
        lambda e, _: None if e.primitive.name in flow.CALLS else flow.on_all(e, flow.NONE),
    )

    def of_row(step: Step) -> Array:
        known = jax.tree.leaves(step)
        inputs = [*known, *map(_unknown, jaxpr.in_avals[len(known) :])]
        (value,) = _Settler(rewriting.no_draws)(density, inputs, None, None).outputs
        return _reals(value) == -jnp.inf

    return jax.vmap(of_row)(
        jax.tree.map(
            lambda x: x.reshape(-1, *x.shape[1 + len(target.series_shape) :]), target.steps
        )
    )


class _Settler(rewriting.Interpreter):
    def enters(self, visit: Visit, inputs: list[Any]) -> bool:
        return bool(visit.inner)

    def evaluate(self, visit: Visit, inputs: list[Any]) -> list[Any]:
        equation, name = visit.equation, visit.equation.primitive.name
        if not any(isinstance(value, _Partial) for value in inputs):
            return versions.evaluate(equation, inputs)
        like = equation.outvars[0].aval
        if name in ("add", "reduce_sum"):
            terms = [_reals(value) == -jnp.inf for value in inputs]
            sunk = functools.reduce(operator.or_, terms).any(equation.params.get("axes", ()))
            found = jnp.where(sunk, -jnp.inf, jnp.nan)
        elif name in ("and", "or") and like.dtype == bool:
            decisive = float(name == "or")
            first, second = (_reals(value) == decisive for value in inputs)
            found = jnp.where(first | second, decisive, jnp.nan)
        elif name == "select_n" and len(inputs) == 3:
            which, no, yes = map(_reals, inputs)
            found = jnp.where(which == 1, yes, jnp.where((which == 0) | (no == yes), no, jnp.nan))
        elif name == "convert_element_type" and like.dtype.kind == "f":
            found = _reals(inputs[0])
        elif name in jaxprs.RESHAPINGS - {"convert_element_type"}:
            (found,) = versions.evaluate(equation, [_reals(inputs[0])])
        else:
            return [_unknown(variable.aval) for variable in equation.outvars]
        return [_Partial(jnp.broadcast_to(found, like.shape))]


def _unknown(like: Any) -> _Partial:
    return _Partial(jnp.full(like.shape, jnp.nan))


def _reals(value: Any) -> Array:
    return value.values if isinstance(value, _Partial) else jnp.asarray(value, trees.real_dtype())
