"""Rows under pandas labels: their order in time, their pairing with inputs, and their spacing."""

import sys
from typing import Any

import jax
import numpy as np

from jaxsmooth.data import tables, times
from jaxsmooth.data.series import is_pandas, is_rows
from jaxsmooth.toolbox.trees import Tree
from jaxsmooth.toolbox.warn import warn

# A step this many times the usual one is a gap. Months and holidays stay below it.
_GAP = 1.5
#: Fractional times are the same within this share of a step.
ROUND_OFF = 1e-2
_DAY = 86_400.0
# No exchange's holidays are longer.
_LONGEST_CLOSURE = 12 * _DAY


def index_of(series: Tree) -> Any:
    """The labels of the first pandas object in a tree, in time order; else `None`."""
    index = first_index(tables.labelled(series))
    return None if index is None else index[_order(index)]


def in_time_order(ys: Tree, inputs: Tree, name: str = "ys") -> tuple[Tree, Tree]:
    """Both with their rows sorted by time and paired by label, with a warning of any doubt."""
    ys = tables.labelled(ys, None if name == "inputs" else name)
    inputs, index = tables.labelled(inputs), first_index(ys)
    if index is None:
        return ys, inputs
    order = _order(index)
    if (order != np.arange(len(index))).any():
        back = np.argmax(np.diff(np.argsort(order)) < 0) + 1
        warn(
            f"The rows of {name} are not in time order, first at "
            f"{index[back]}. They were sorted, so the result "
            "is in time order. Call sort_index() first to silence this."
        )
    ys, inputs = (
        jax.tree.map(lambda x, n=n: _paired(n, x, index, order), tree, is_leaf=is_rows)
        for n, tree in ((name, ys), ("inputs", inputs))
    )
    if (doubt := unevenness(index[order], inputs)) is not None:
        warn(f"The index of {name} {doubt}")
    return ys, inputs


def first_index(series: Tree) -> Any:
    indices = [leaf.index for leaf in jax.tree.leaves(series, is_rows) if is_pandas(leaf)]
    return next(
        (i for i in indices if times.as_numbers(i) is not None), indices[0] if indices else None
    )


def _order(index: Any) -> np.ndarray:
    moments = times.as_numbers(index)
    # Repeated or absent labels may be several series, or days of the week: they fix no order.
    if moments is None or np.isnan(moments).any() or not index.is_unique:
        return np.arange(len(index))
    return np.argsort(moments, kind="stable")


def _paired(name: str, rows: Any, index: Any, order: np.ndarray) -> Any:
    """`rows` in the order of `index[order]`: by label where it has labels, and else by position."""
    found = rows_by_label(rows.index, index) if is_pandas(rows) else None
    if found is not None and (found >= 0).all():
        return rows.iloc[found[order]]
    if not hasattr(rows, "__len__") or len(rows) != len(index):
        return rows  # Its length is refused later.
    if found is not None and (times.as_numbers(rows.index) is not None or (found >= 0).any()):
        warn(
            f"{name} has other labels than the observations: it has no single row for "
            f"{index[np.argmax(found < 0)]}. Its rows were paired by position. Reindex it "
            "like ys, or pass to_numpy() if that pairing is meant."
        )
        return rows.iloc[_order(rows.index)]
    if (order == np.arange(len(index))).all():
        return rows
    if isinstance(rows, list | tuple):
        return [rows[i] for i in order]
    return rows.iloc[order] if is_pandas(rows) else rows[order]


def rows_by_label(own: Any, wanted: Any) -> np.ndarray | None:
    """The row of each wanted label, or -1; `None` if the labels add nothing to the positions."""
    numbered = any(isinstance(i, sys.modules["pandas"].RangeIndex) for i in (own, wanted))
    if numbered and (times.as_numbers(own) is None or times.as_numbers(wanted) is None):
        return None
    dates = times.dates(own), times.dates(wanted)
    if dates[0] is not None and dates[1] is not None:
        own, wanted = (d.tz_convert(None) if d.tz else d for d in dates)
        zoned = [d for d in dates if d.tz]
        if len(zoned) == 1 and not zoned[0].tz_localize(None).equals(zoned[0].tz_convert(None)):
            raise ValueError(
                f"Times in the zone {zoned[0].tz} cannot be paired with times that have none. Give "
                "ys and inputs a zone each, with tz_localize()."
            )
    if own.equals(wanted):
        return None
    comparable = own.is_unique and own.nlevels == wanted.nlevels
    if not comparable:
        return np.full(len(wanted), -1)
    if {own.dtype.kind, wanted.dtype.kind} == {"f"} and len(own) > 1 and not own.hasnans:
        order = np.argsort(own)
        near = own[order].get_indexer(
            wanted, "nearest", tolerance=ROUND_OFF * np.diff(own[order]).min()
        )
        return np.where(near < 0, -1, order[near])
    return own.get_indexer(wanted)


def unevenness(index: Any, inputs: Tree) -> str | None:
    """Why these labels are not those of one evenly spaced series, if they are not."""
    several = "If these are separate series, use js.panel."
    if index.nlevels > 1:
        levels = [index.get_level_values(i) for i in range(index.nlevels)]
        timed = [
            (level, moments) for level in levels if (moments := times.as_numbers(level)) is not None
        ]
        if not timed:
            return None
        level, moments = timed[0]
        repeats = len(timed) == 1 and times.dates(level) is not None
        again = np.flatnonzero(np.diff(moments) <= 0 if repeats else np.diff(moments) < 0)
        return (
            f"goes back or stands still in time at {index[again[0] + 1]}, but all rows are run as "
            f"one series. {several}"
            if len(again)
            else None
        )
    if (moments := times.as_numbers(index)) is None:
        years = (
            index.dtype.kind in "iu" and len(index) > 2 and 1500 < index.min() < index.max() < 2200
        )
        if years and len(back := np.flatnonzero(np.diff(index) < 0)):
            return (
                f"looks like years, but goes back at {index[back[0] + 1]}. The rows are run as "
                "given: call sort_index(), or reset_index(drop=True)."
            )
        return None
    if np.isnan(moments).any():
        return (
            f"has no time at row {np.isnan(moments).argmax()}. The rows are run as given: drop or "
            "date that row."
        )
    steps = np.diff(moments)
    if not len(steps) or tells_the_time(inputs, moments):
        return None
    if not index.is_unique:
        return (
            f"repeats {index[index.duplicated()][0]}, but each row is run as a new time step. "
            f"Drop or combine the repeats. {several}"
        )
    usual = np.quantile(steps, 0.25, method="lower")
    gaps = steps > max(_GAP * usual, _LONGEST_CLOSURE * _keeps_trading_hours(index, usual))
    if gaps.any():
        return (
            f"has a gap before {index[gaps.argmax() + 1]}, but rows are run as evenly spaced. Fill "
            "it with NaN by asfreq() or reindex(), give the model the elapsed times in inputs, or "
            "use js.from_sde."
        )
    return None


def _keeps_trading_hours(index: Any, usual_step: float) -> bool:
    """Whether the steps are at most days, and no row falls on a weekend."""
    dates = times.dates(index)
    if dates is None or usual_step > _GAP * _DAY:
        return False
    days = set(dates.day_of_week)
    return not days & {5, 6} or (len(days) == 5 and not days & {4, 5})


def tells_the_time(inputs: Tree, moments: np.ndarray) -> bool:
    """Whether some column of the inputs is the time, or the time elapsed, in any unit."""
    steps = np.diff(moments)
    for leaf in jax.tree.leaves(inputs, is_rows):
        try:
            columns = np.asarray(leaf, float).reshape(len(moments), -1).T
        except (TypeError, ValueError):
            continue
        for guess in (g for column in columns for g in (column[1:], column[:-1], np.diff(column))):
            if guess.std() > 0 and steps.std() > 0 and np.corrcoef(guess, steps)[0, 1] > 0.9:
                return True
    return False
