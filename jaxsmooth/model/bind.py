"""The one way in: every public function makes its `Problem` here."""

import dataclasses
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsmooth.data import series, tables, ticks, timeline
from jaxsmooth.data.columns import Columns, arranged, columns_of, like_columns
from jaxsmooth.data.panels import Panel, plain_label
from jaxsmooth.data.schedule import Schedule, Timing, schedule
from jaxsmooth.data.series import is_pandas
from jaxsmooth.model import modules, shapes
from jaxsmooth.model.continuous import clock_of
from jaxsmooth.model.model import Model
from jaxsmooth.model.modules import Role
from jaxsmooth.model.padding import with_missing_rows
from jaxsmooth.model.panel import PanelProblem
from jaxsmooth.model.parameters import HoldsNoParams, HoldsParams, Parameters
from jaxsmooth.model.per_series import PerSeries
from jaxsmooth.model.problem import Conditional, Problem, Step
from jaxsmooth.model.reporting import users_inputs
from jaxsmooth.toolbox import limits, staging, trees
from jaxsmooth.toolbox.trees import Tree

UNTIMED = Timing()
_ONE_SERIES = (
    "ys must be one series here, and so must inputs. A js.panel is for js.smooth, js.filter, "
    "js.predict, js.score, js.information, js.log_likelihood, js.fit, js.profile, js.posterior and "
    "js.tune, as their ys."
)


def bind(
    model: Model, params: Tree, ys: Tree, inputs: Tree = None, timing: Timing = UNTIMED
) -> Problem:
    """Convert and check a model, its parameters and one series."""
    if isinstance(ys, Panel) or isinstance(inputs, Panel):
        raise TypeError(_ONE_SERIES)
    return bind_target(model, params, ys, inputs, timing).one_series()


def bind_target(
    model: Model, params: Tree, ys: Tree, inputs: Tree = None, timing: Timing = UNTIMED
) -> Conditional:
    """As `bind`, for one series or a panel."""
    return bind_on_clock(model, params, ys, inputs, timing)[0]


def bind_on_clock(
    model: Model, params: Tree, ys: Tree, inputs: Tree, timing: Timing
) -> tuple[Conditional, list[Schedule | None]]:
    """And in continuous time, the schedule of each series."""
    shapes.check_fields(model)
    ys, inputs = arranged(ys, inputs, columns_in(params))
    if not isinstance(ys, Panel):
        if isinstance(inputs, Panel):
            raise TypeError(_ONE_SERIES)
        steps, plan = to_steps(model, ys, inputs, timing)
        parameters = to_parameters(params, (), columns_of(ys, inputs))
        problem = Problem(model, parameters, trees.to_device(steps))
        return dataclasses.replace(problem, model=shapes.traced_model(problem)), [plan]
    names, each, plans = tuple(map(repr, ys.labels)), [], []
    for name, own, given, when in zip(
        names, ys.series, ys.matching(inputs), timing.for_each(ys), strict=True
    ):
        try:
            steps, plan = to_steps(
                model, own, given, when, f"ys (series {name})", not isinstance(inputs, Panel)
            )
            each.append(steps)
            plans.append(plan)
        except (TypeError, ValueError) as error:
            raise type(error)(f"In series {name}: {error}") from None
        if _row_shapes(each[-1]) != _row_shapes(each[0]):
            raise ValueError(
                "Every series needs rows of one shape, but (ys, inputs) has "
                f"{_row_shapes(each[-1])} in series {name} and {_row_shapes(each[0])} in series "
                f"{names[0]}."
            )
    if clock_of(model):
        most = max(own.u.num_rows for own in each)
        each = [own._replace(u=dataclasses.replace(own.u, num_rows=most)) for own in each]
    lengths = [len(steps.time) for steps in each]
    xp = staging.namespace(each)
    steps = jax.tree.map(
        lambda *rows: xp.stack(rows), *(with_missing_rows(xp, s, max(lengths)) for s in each)
    )
    parameters = to_parameters(params, tuple(map(plain_label, ys.labels)), columns_of(ys, inputs))
    target = PanelProblem(
        model, parameters, trees.to_device(steps), None, names, int(np.argmax(lengths))
    )
    try:
        target = dataclasses.replace(target, model=shapes.traced_model(target.one_series()))
    except (TypeError, ValueError) as error:
        if unmarked := _as_long_as_the_panel(parameters, len(ys)):
            remedy = f"If {unmarked[0]} has one value for each series, wrap it in js.per_series."
            error.args = (f"{error} {remedy}",)
        raise
    return target, plans


def columns_in(params: Tree) -> Columns:
    """Those that a fit was made with."""
    return params.columns if isinstance(params, HoldsParams) else ()


def _as_long_as_the_panel(parameters: Parameters, count: int) -> list[str]:
    return [
        name or "params"
        for place, (name, leaf) in enumerate(zip(parameters.names, parameters.arrays, strict=True))
        if leaf is not None and leaf.shape[:1] == (count,) and place not in parameters.own
    ]


def to_steps(
    model: Model, ys: Tree, inputs: Tree, timing: Timing, name: str = "ys", shared: bool = False
) -> tuple[Step, Schedule | None]:
    """The rows of one series. Inputs that a panel's series share may be longer than it is."""
    if isinstance(ys, Step):
        return ys, None
    if clock := clock_of(model):
        ys = tables.labelled(ys, name)
        arrays, length = (None, None) if ys is None else series.to_arrays(name, ys)
        plan = schedule(clock, timing, ys, length)
        rows = ticks.on_grid(clock, plan, ys, arrays, inputs, timing.earlier)
        return Step(np.arange(1, plan.counts.sum() + 1, dtype=np.int32), *rows), plan
    refuse_times(timing)
    ys, inputs = timeline.in_time_order(ys, inputs, name)
    ys, length = series.to_arrays(name, ys)
    limits.check_rows(length, name)
    if shared and inputs is not None:
        inputs = trees.row(series.to_arrays("inputs", inputs)[0], slice(length))
    time = np.arange(1, length + 1, dtype=np.int32)
    return Step(time, ys, to_inputs(inputs, length, "ys has"), series.observed_rows(ys)), None


def refuse_times(timing: Timing) -> None:
    """For a model that takes one step to each row."""
    if timing.is_given:
        raise TypeError(
            "times, at and start_time are for a model in continuous time: use js.from_sde, or give "
            "compartments a dt. This one takes one step to each row. Fill its gaps with NaN, or "
            "give it the elapsed times in inputs. To label its rows, give ys an index."
        )


def _row_shapes(steps: Step) -> str:
    return str(jax.tree.map(lambda leaf: list(leaf.shape[1:]), (steps.y, users_inputs(steps.u))))


def to_inputs(inputs: Tree, length: int, source: str) -> Tree:
    """`inputs` as arrays of `length` rows; `source` says where that length comes from."""
    if inputs is None:
        return None
    inputs, found = series.to_arrays("inputs", inputs)
    if found != length:
        raise ValueError(
            f"inputs has {found} rows but {source} {length}. Give one row for each time step: "
            "row t - 1 drives the move into x_t and the density of y_t."
        )
    return inputs


def to_parameters(
    params: Tree, series: tuple[Any, ...] = (), columns: Columns = (), trained: Any = None
) -> Parameters:
    """Split `params` into arrays and the rest. Lone integers count as real numbers.

    A stored fit says which leaves it `trained`, whatever their module's rule is now.
    """
    params = params.as_given() if isinstance(params, HoldsParams) else params
    if isinstance(params, HoldsNoParams):
        raise TypeError(
            f"params is a js.{type(params).__name__}, which holds no parameters to use here. Pass "
            "the parameters themselves, or a js.Fit. To go on from it, pass it as resume=."
        )
    found, structure = jax.tree.flatten_with_path(params, lambda x: isinstance(x, PerSeries))
    own = tuple(place for place, (_, leaf) in enumerate(found) if isinstance(leaf, PerSeries))
    roles = modules.roles(params, lambda x: isinstance(x, PerSeries))
    if trained is not None:
        roles = [Role.PARAMETER if own else role for own, role in zip(trained, roles, strict=True)]
    arrays, others = [], []
    for (path, leaf), role in zip(found, roles, strict=True):
        label = f"params{jax.tree_util.keystr(path)}"
        leaf = like_columns(label, leaf, columns) if is_pandas(leaf) else leaf
        given = leaf.rows(label, series) if isinstance(leaf, PerSeries) else leaf
        if role == Role.BUFFER and trees.is_traced(given):
            given = jax.lax.stop_gradient(given)
        arrays.append(None if role == Role.SETTING else _to_array(label, given))
        others.append(leaf if arrays[-1] is None else None)
    buffers = tuple(place for place, role in enumerate(roles) if role == Role.BUFFER)
    return Parameters(arrays, tuple(others), structure, own, series if own else (), buffers)


def _to_array(label: str, leaf: Any) -> Any:
    if is_pandas(leaf):
        leaf = leaf.to_numpy()
    numeric = isinstance(leaf, numbers.Real | np.ndarray | jax.Array)
    if not numeric or type(leaf) is bool:
        return None
    if jax.dtypes.issubdtype(getattr(leaf, "dtype", float), jax.dtypes.prng_key):
        return leaf
    lone = isinstance(leaf, numbers.Real) or getattr(leaf, "weak_type", False)
    if trees.is_traced(leaf):
        return jnp.asarray(leaf, trees.real_dtype() if lone else None)
    dtype = trees.real_dtype() if lone else jax.dtypes.canonicalize_dtype(leaf.dtype)
    if jnp.issubdtype(dtype, jnp.floating) and np.isnan(leaf).any():
        raise ValueError(f"{label} holds NaN. Every parameter needs a value.")
    return (
        leaf
        if isinstance(leaf, jax.Array) and not lone
        else jax.device_put(np.asarray(leaf, dtype))
    )
