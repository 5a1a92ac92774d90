"""The one way in: every public function makes its `Problem` here."""

import dataclasses
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsmooth.data import rows, ticks
from jaxsmooth.data.columns import Columns, arranged, columns_of, like_columns
from jaxsmooth.data.layout import Given, Layout, MovesRead, Timing
from jaxsmooth.data.panels import Panel, plain_label
from jaxsmooth.data.parts import Parts
from jaxsmooth.data.series import is_pandas
from jaxsmooth.data.ticks import Tick
from jaxsmooth.model import modules, shapes
from jaxsmooth.model.continuous import EulerStep, clock_of
from jaxsmooth.model.model import Model
from jaxsmooth.model.modules import Role
from jaxsmooth.model.padding import with_missing_rows
from jaxsmooth.model.panel import PanelProblem
from jaxsmooth.model.parameters import HoldsNoParams, HoldsParams, Parameters
from jaxsmooth.model.per_series import PerSeries
from jaxsmooth.model.problem import Conditional, Problem, Step
from jaxsmooth.model.reporting import users_inputs
from jaxsmooth.toolbox import staging, trees
from jaxsmooth.toolbox.backend import jaxprs
from jaxsmooth.toolbox.backend.keys import any_key, is_key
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
    refuse_panels(ys, inputs)
    return bind_target(model, params, ys, inputs, timing).one_series()


def refuse_panels(*given: Tree) -> None:
    if any(isinstance(tree, Panel) for tree in given):
        raise TypeError(_ONE_SERIES)


def bind_target(
    model: Model, params: Tree, ys: Tree, inputs: Tree = None, timing: Timing = UNTIMED
) -> Conditional:
    """As `bind`, for one series or a panel."""
    return bind_with_layouts(model, params, ys, inputs, timing)[0]


def bind_with_layouts(
    model: Model, params: Tree, ys: Tree, inputs: Tree, timing: Timing
) -> tuple[Conditional, list[Layout]]:
    """As `bind_target`, and also how each series was read."""
    shapes.check_fields(model)
    is_panel = isinstance(ys, Panel)
    refuse_panels(None if is_panel else inputs)
    ys, inputs = arranged(ys, inputs, columns_in(params))
    labels = tuple(map(plain_label, ys.labels)) if is_panel else ()
    parameters = to_parameters(params, labels, columns_of(ys, inputs))
    layouts = _layouts(model, parameters, ys, inputs, timing)
    target = target_of(model, parameters, layouts, tuple(map(repr, ys.labels)) if is_panel else ())
    try:
        return dataclasses.replace(target, model=shapes.traced_model(target.one_series())), layouts
    except (TypeError, ValueError) as error:
        if is_panel and (unmarked := _as_long_as_the_panel(parameters, len(ys))):
            remedy = f"If {unmarked[0]} has one value for each series, wrap it in js.per_series."
            error.args = (f"{error} {remedy}",)
        raise


def target_of(
    model: Model, parameters: Parameters, layouts: list[Layout], names: tuple[str, ...]
) -> Conditional:
    """The problem of one series; or if they have `names`, that of a panel."""
    each = [Step(np.arange(1, len(own.observed) + 1, dtype=np.int32), *own[:3]) for own in layouts]
    shown, is_continuous = None, isinstance(each[0].u, Tick)
    if is_continuous or any(len(own.ends) < len(own.observed) for own in layouts):
        # A shorter series runs on by whole steps, but in continuous time it has no later times.
        most = max(len(own.ends) for own in layouts)
        later = [np.arange(1, most - len(own.ends) + 1) * (not is_continuous) for own in layouts]
        pairs = zip(layouts, later, strict=True)
        shown = np.array([np.r_[0, own.ends, own.ends[-1] + more] for own, more in pairs], np.int32)
    if not names:
        steps, shown = trees.to_device((each[0], trees.row(shown, 0)))
        return Problem(model, parameters, steps, shown=shown)
    for name, steps in zip(names, each, strict=True):
        if _row_shapes(steps) != _row_shapes(each[0]):
            raise ValueError(
                f"Every series needs rows of one shape, but (ys, inputs) has {_row_shapes(steps)} "
                f"in series {name} and {_row_shapes(each[0])} in series {names[0]}."
            )
    lengths, xp = [len(steps.time) for steps in each], staging.namespace(each)
    length = max(lengths) if shown is None else int(shown.max())
    padded = [with_missing_rows(xp, steps, length) for steps in each]

    def stacked(*rows: Any) -> Any:
        # Where one series has integers and another reals, NumPy would choose float64.
        return xp.stack(rows).astype(jnp.result_type(*{own.dtype for own in rows}))

    steps, shown = trees.to_device((jax.tree.map(stacked, *padded), shown))
    return PanelProblem(model, parameters, steps, None, names, int(np.argmax(lengths)), shown=shown)


def _layouts(
    model: Model, parameters: Parameters, ys: Tree, inputs: Tree, timing: Timing
) -> list[Layout]:
    if not isinstance(ys, Panel):
        series = [(None, ys, inputs, timing)]
    else:
        if timing.freq is None:
            timing = timing._replace(freq=ys.freq)
        each: Any = map(repr, ys.labels), ys.series, ys.matching(inputs), timing.for_each(ys)
        series = list(zip(*each, strict=True))
    clock, moves_read = clock_of(model), moves_read_of(model, parameters)
    if clock is None:
        refuse_times(timing)
    shares_inputs = isinstance(ys, Panel) and not isinstance(inputs, Panel)
    shared, given, layouts = Parts.of("inputs", inputs if shares_inputs else None), [], []
    for name, own, own_inputs, when in series:
        with rows.naming(name):
            if own is None:
                raise ValueError("ys is empty. It needs one row for each of at least one step.")
            parts = (
                Parts.of("ys", own, True),
                shared if shares_inputs else Parts.of("inputs", own_inputs),
            )
            given.append(Given(*parts, when.earlier, name, shares_inputs))
            if clock is not None:
                layouts.append(ticks.laid_out(clock, *parts, when, moves_read))
    return layouts or rows.laid_out(given, timing, moves_read)


def moves_read_of(model: Model, parameters: Parameters) -> MovesRead:
    """It traces the transition when it is first asked, which most data never need."""
    found: list[bool] = []

    def move(u: Tree, parameters: Parameters) -> Tree:
        params = parameters.for_one(trees.row(parameters.own_arrays(), 0)).whole()
        x, step = model.sample_initial(any_key(), params), model.sample_transition
        if isinstance(step, EulerStep):
            return step.move(any_key(), x, params, u, jnp.asarray(step.clock.dt))
        return step(any_key(), x, params, u)

    def moves_read(u: Tree) -> list[bool]:
        count = len(jax.tree.leaves(u))
        if len(found) != count:
            try:
                found[:] = jaxprs.are_read(jax.make_jaxpr(move)(u, parameters))[:count].tolist()
            except Exception:  # Its fault is named when the whole model is traced.
                found[:] = [True] * count
        return found

    return moves_read


def columns_in(params: Tree) -> Columns:
    """Those that a fit was made with."""
    return params.columns if isinstance(params, HoldsParams) else ()


def _as_long_as_the_panel(parameters: Parameters, count: int) -> list[str]:
    return [
        name or "params"
        for place, (name, leaf) in enumerate(zip(parameters.names, parameters.arrays, strict=True))
        if leaf is not None and leaf.shape[:1] == (count,) and place not in parameters.own
    ]


def refuse_times(timing: Timing) -> None:
    """For a model that takes one step to each row."""
    if any(value is not None for value in (timing.times, timing.at, timing.start_time)):
        raise TypeError(
            "times, at and start_time are for a model in continuous time: use js.from_sde, or give "
            "compartments a dt. This one takes whole steps. Give ys an index of its times, or "
            "give the model the elapsed times in inputs."
        )


def _row_shapes(steps: Step) -> str:
    return str(jax.tree.map(lambda leaf: list(leaf.shape[1:]), (steps.y, users_inputs(steps.u))))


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
    if is_key(leaf):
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
