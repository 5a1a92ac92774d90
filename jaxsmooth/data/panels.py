"""`panel`: many series that share parameters."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxsmooth.data import tables, times
from jaxsmooth.data.series import is_pandas
from jaxsmooth.toolbox.trees import Tree


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Panel:
    """See `panel`. The names are `None` if the series came in a list."""

    series: tuple[Tree, ...]
    names: tuple[Any, ...] | None = dataclasses.field(metadata={"static": True})
    freq: Any = dataclasses.field(default=None, metadata={"static": True})

    def __len__(self) -> int:
        return len(self.series)

    def __repr__(self) -> str:
        return f"panel of {len(self)} series"

    @property
    def labels(self) -> tuple[Any, ...]:
        return self.names or tuple(range(len(self)))

    def matching(self, inputs: Tree, what: str = "inputs") -> tuple[Tree, ...]:
        """The inputs of each series: by name, by position, or the same for all."""
        if not isinstance(inputs, Panel):
            return (inputs,) * len(self)
        if self.names and inputs.names:
            found = dict(zip(inputs.names, inputs.series, strict=True))
            if absent := [name for name in self.names if name not in found]:
                raise ValueError(
                    f"{what} has no series {absent[0]!r}. Give it the names that ys has."
                )
            return tuple(found[name] for name in self.names)
        if len(inputs) != len(self):
            raise ValueError(
                f"{what} has {len(inputs)} series but ys has {len(self)}. Give one for each."
            )
        return inputs.series


def panel(
    series: Any, *, by: Any = None, time: Any = None, values: Any = None, freq: Any = None
) -> Panel:
    """Many independent series, of any lengths, that share one model and its parameters.

    Pass it as `ys` to `js.smooth`, `js.filter`, `js.predict`, `js.score`, `js.information`,
    `js.log_likelihood`, `js.fit`, `js.profile`, `js.posterior` or `js.tune`. `inputs` may be a
    panel too; if not, all series share them.
    Smoothed paths gain a leading series axis, on which shorter series run on as forecasts, with
    their last inputs repeated. An `h` is applied to each series.

    Args:
        series: a list or dict of series, a table with a series in each column, a long table, or
            pandas data under a `(series, time)` MultiIndex. Tables may be pandas, polars or Arrow.
        by: the column, or level of the index, of a long table that names each row's series.
        time: the column or level that holds the time. Each series is sorted by it.
        values: the column to take, or a list of them; by default all the others.
        freq: as in `js.smooth`. All the series have one clock.

    Example:
        >>> js.panel({"north": [0.3, 1.2, 0.7], "south": [0.1, -0.4]})
        panel of 2 series
    """
    if isinstance(series, Panel):
        return series if freq is None else dataclasses.replace(series, freq=freq)
    series = tables.to_pandas(series) if tables.is_table(series) else series
    if any(name is not None for name in (by, time, values)):
        series = _by_names(series, by, time, values)
    elif is_pandas(series) and series.index.nlevels == 2:
        _refuse_time_outermost(series.index)
    elif tables.is_table(series):
        series = _as_wide(series)
    if is_pandas(series) and series.index.nlevels > 1:
        if series.index.nlevels > 2:
            raise ValueError(
                f"js.panel needs a MultiIndex of (series, time), but this is {series.index.names}. "
                "Use droplevel(), or name the levels as by= and time=."
            )
        groups = series.groupby(level=0, sort=False, observed=True, dropna=False)
        series = {name: rows.droplevel(0) for name, rows in groups}
    elif is_pandas(series) and series.ndim == 2:
        if not series.columns.is_unique:
            raise ValueError(
                f"js.panel needs distinct column names, but has {list(series.columns)}."
            )
        series = dict(series.items())
    if not isinstance(series, Mapping | list | tuple):
        raise TypeError(
            "js.panel takes a list or dict of series, a wide or a long table, or "
            f"pandas data under a (series, time) MultiIndex, but got a {type(series).__name__}. "
            "For an array with a series in each row, pass list(array)."
        )
    if not series:
        raise ValueError("js.panel needs at least one series.")
    if isinstance(series, Mapping):
        return Panel(tuple(series.values()), tuple(series), freq)
    return Panel(tuple(series), None, freq)


def _by_names(table: Any, by: Any, time: Any, values: Any) -> Any:
    """The table under a `(series, time)` index; or with no `by`, a wide one under its time."""
    if not is_pandas(table):
        raise TypeError(
            f"by, time and values name columns of a table, not of a {type(table).__name__}."
        )
    levels = [name for name in (by, time) if name is not None and name in table.index.names]
    table = (table.to_frame() if table.ndim == 1 else table).reset_index(levels)
    wanted = values if isinstance(values, list) else [values]
    for name in (by, time, *wanted):
        if name is not None and name not in table.columns:
            raise ValueError(f"The table has no column {name!r}. It has {list(table.columns)}.")
    keys = [name for name in (by, time) if name is not None]
    if table[keys].isna().any(axis=None):
        row = table[keys].isna().any(axis=1).argmax()
        raise ValueError(f"Row {row} of the table has no value in {keys}. Fill it in, or drop it.")
    table = table if values is None else table[[*keys, *wanted]]
    if by is None:
        return table if time is None else table.set_index(time)
    if time is None:
        table = tables.with_dates_as_index(table).set_index(by, append=True).swaplevel()
    else:
        table = table.set_index(keys)
    return table.iloc[:, 0] if table.shape[1] == 1 and not isinstance(values, list) else table


def _as_wide(table: Any) -> Any:
    """A table with a series in each column, unless it looks like a long one."""
    table = tables.with_dates_as_index(table)
    remedy = "If each row is one series at one time, use js.panel(table, by=..., time=...)."
    for name, column in table.items():
        is_text = column.dtype.kind not in "biuf"
        if is_text and isinstance(first := next(iter(column.dropna()), None), str):
            raise TypeError(f"The column {name!r} holds text, such as {first!r}. {remedy}")
    if not times.are_times(table.index):
        tables.refuse_time_column(tables.columns(table), "the table", "a series")
    elif not table.index.is_unique:
        raise ValueError(f"The table repeats its times, so its columns are no series. {remedy}")
    return table


def _refuse_time_outermost(index: Any) -> None:
    outer, inner = index.levels
    is_timed = times.moments(outer) is not None and times.moments(inner) is None
    if is_timed or (times.dates(outer) is not None and times.dates(inner) is None):
        raise ValueError(
            f"js.panel needs a MultiIndex of (series, time), but the outer level, {outer.name!r}, "
            "looks like the time. Call swaplevel(), or name the levels as by= and time=."
        )


def plain_label(value: Any) -> Any:
    """A label as a value that can be hashed and stored."""
    value = value.item() if isinstance(value, np.number) else value
    return value if type(value) in (str, int, float, bool) else str(value)
