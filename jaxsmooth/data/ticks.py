"""The data of a series in continuous time, laid on its grid of Euler steps."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxsmooth.data import series, tables, timeline
from jaxsmooth.data.columns import columns_of
from jaxsmooth.data.schedule import Clock, Schedule, is_numbering
from jaxsmooth.toolbox import staging, trees
from jaxsmooth.toolbox.tolerances import ROUND_OFF
from jaxsmooth.toolbox.trees import Tree


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Tick:
    """The `u` of one Euler step. The user sees the state at `num_rows` of their ends.

    Attributes:
        before: the user's inputs at its start, and `after` those at its end.
        length: in the model's unit of time. A step that no time passes in never `moves`.
        empties: for each accumulated entry, whether it starts from zero; and `reported`, whether
            the next step's does.
        row: how many of the user's times have been reached at its end.
    """

    before: Tree
    after: Tree
    length: Any
    moves: Any
    empties: Any
    reported: Any
    row: Any
    num_rows: int = dataclasses.field(metadata={"static": True})


def rows_reached(ends: Any) -> np.ndarray:
    """`Tick.row`, from the step at which each row lies."""
    return np.searchsorted(ends, np.arange(1, ends[-1] + 1), "right").astype(np.int32)


def on_grid(
    clock: Clock, plan: Schedule, ys: Tree, arrays: Tree, inputs: Tree, earlier: Any
) -> tuple[Tree, Tick, Any]:
    """The `arrays` of any `ys` at each step, the ticks, and which steps are observed."""
    ends = plan.counts.cumsum()
    source = np.full(ends[-1], -1)
    source[ends - 1] = plan.rows
    has_row = source >= 0
    xp, y = staging.namespace(arrays), trees.row(arrays, np.maximum(source, 0))
    y = jax.tree.map(
        lambda x: xp.where(trees.align(has_row, x), x, xp.nan) if x.dtype.kind == "f" else x, y
    )
    observed = has_row & (False if ys is None else series.observed_rows(y))
    empties = reported = None
    if clock.accumulates:
        _check_intervals(plan, observed[0])
        # After the data, every time that is asked for ends an interval.
        later = np.isin(np.arange(ends[-1]), ends - 1) & (has_row[::-1].cumsum()[::-1] == 0)
        each = [has_row & _has_value(y, column, ys) | later for _, column in clock.accumulates]
        reported = xp.stack(each, 1)
        first = np.ones(len(each), bool) if earlier is None else earlier["reported"]
        empties = staging.namespace(first, reported).concatenate([first[None], reported[:-1]])
        empties = empties | (np.arange(ends[-1]) == 1)[:, None] & (plan.gaps[0] == 0)
    values = _inputs(clock, plan, inputs, timeline.first_index(ys), earlier and earlier["after"])
    lengths = np.repeat(plan.gaps / plan.counts, plan.counts)
    # A step that holds the state is still computed, so it has a length that any model can take.
    safe = np.where(lengths > 0, lengths, clock.dt).astype(trees.real_dtype())
    before, after = trees.row(values, slice(-1)), trees.row(values, slice(1, None))
    tick = Tick(before, after, safe, lengths > 0, empties, reported, rows_reached(ends), len(ends))
    return y, tick, observed


def _check_intervals(plan: Schedule, first_is_observed: Any) -> None:
    if (repeated := plan.gaps[1:] == 0).any():
        raise ValueError(
            f"The time {plan.labels[1:][repeated][0]} is repeated, but the model accumulates "
            "between rows. Combine those rows."
        )
    if plan.gaps[0] == 0 and not trees.is_traced(first_is_observed) and first_is_observed:
        raise ValueError(
            f"The model starts at the first time, {plan.labels[0]}, when nothing has accumulated "
            "yet. Give as start_time the moment at which counting for that row began."
        )


def _has_value(y: Tree, column: Any, given: Tree) -> Any:
    """At each step. With no column, any row counts."""
    if column is None or y is None:
        return True
    values = trees.ravel_rows(y, 1)
    names = list(
        dict(columns_of(given, None)).get("ys") or trees.entry_names(trees.row(y, 0), "ys")
    )
    if column not in (*names, *range(len(names))):
        raise ValueError(f"accumulates names the column {column!r}, but ys has {names}.")
    position = names.index(column) if column in names else column
    return ~staging.namespace(values).isnan(values[:, position])


def _inputs(clock: Clock, plan: Schedule, inputs: Tree, index: Any, earlier: Tree) -> Tree:
    """At each point of the grid. Reals are interpolated, and others keep their last value."""
    grid, starts = plan.grid(), iter(jax.tree.leaves(earlier))

    def of_leaf(path: Any, leaf: Any) -> Any:
        name = "inputs" + jax.tree_util.keystr(path)
        values = series.to_arrays(name, leaf)[0]
        xp = staging.namespace(values)
        knots, order, points = _knots(clock, plan, leaf, index, name)
        slack = ROUND_OFF * plan.gaps[plan.gaps > 0].min(initial=clock.dt)
        outside = (plan.moments > knots[-1] + slack) | (plan.moments < knots[0] - slack) & (
            plan.rows >= 0
        )
        if outside.any():
            raise ValueError(
                f"{name} has no value at {plan.labels[outside][0]}. Give it a row for each time, "
                "of ys and at together; or make it a pandas object whose index covers them all."
            )
        values, first = values[order], next(starts, None)
        if first is not None and knots[0] > 0:
            xp = staging.namespace(values, first)
            values, knots = xp.concatenate([first[None], values]), np.append(0, knots)
            points = None if points is None else np.append(0, points)
        last = np.clip(np.searchsorted(knots, grid + slack, "right") - 1, 0, None)
        if points is not None:  # Rows that share a time each keep their own.
            last[points] = np.arange(len(points))
        following = np.minimum(last + 1, len(knots) - 1)
        past, span = grid - knots[last], knots[following] - knots[last]
        shares: Any = np.where((past > slack) & (span > 0), past / np.where(span > 0, span, 1), 0)
        if values.dtype.kind != "f":
            return values[last]
        shares = trees.align(shares.astype(values.dtype), values)
        between = values[last] + shares * (values[following] - values[last])
        return xp.where(shares > 0, between, values[last])

    return jax.tree.map_with_path(of_leaf, tables.labelled(inputs), is_leaf=series.is_rows)


def _knots(
    clock: Clock, plan: Schedule, leaf: Any, index: Any, name: str
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """The moments of an input in order, its rows at those, and their places on the grid, if any."""
    own = leaf.index if series.is_pandas(leaf) else None
    if own is not None and not is_numbering(own) and not (index is not None and own.equals(index)):
        moments = clock.since(
            plan.origin, clock.read(own, f"The index of {name}"), f"The index of {name}"
        )
        if not own.is_unique:
            raise ValueError(f"{name} repeats the time {own[own.duplicated()][0]}. Keep one row.")
        return np.sort(moments), np.argsort(moments), None
    has_row, ends = plan.rows >= 0, plan.counts.cumsum()
    if len(leaf) == has_row.sum():
        return plan.moments[has_row], plan.rows[has_row], ends[has_row]
    if len(leaf) == len(ends):
        return plan.moments, np.arange(len(ends)), ends
    raise ValueError(
        f"{name} has {len(leaf)} rows but ys has {has_row.sum()}. For inputs at times of their "
        "own, give a pandas object that has those times as its index."
    )
