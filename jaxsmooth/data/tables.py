"""Tables as people keep them: of any library, with a column of time, or in long format."""

import sys
from typing import Any

import jax
import narwhals
import numpy as np
from narwhals.dependencies import is_into_dataframe, is_into_series

from jaxsmooth.data import times
from jaxsmooth.data.series import import_pandas, is_pandas, is_rows
from jaxsmooth.toolbox.tolerances import TELLING_ROWS
from jaxsmooth.toolbox.trees import Tree
from jaxsmooth.toolbox.warn import warn


def labelled(tree: Tree, name: str | None = None) -> Tree:
    """Each table in a tree in pandas, with any column of dates as its index.

    If the tree has a `name` it holds measurements, and a column of times among them is warned of.
    """

    def convert(leaf: Any) -> Any:
        table = with_dates_as_index(to_pandas(leaf))
        if name is not None and is_table(table):
            warn_of_time_column(table, name, "a measurement")
        return table

    return jax.tree.map(convert, tree, is_leaf=is_rows)


def is_table(value: Any) -> bool:
    return value.ndim == 2 if is_pandas(value) else is_into_dataframe(value)


def to_pandas(value: Any, needed: bool = False) -> Any:
    """A table or column of polars or Arrow in pandas. Plain numbers can do without pandas."""
    if is_pandas(value) or not (is_into_dataframe(value) or is_into_series(value)):
        return value
    table = narwhals.from_native(value, eager_only=True, allow_series=True)
    if isinstance(table, narwhals.Series):
        return _values(table)
    if not (needed or "pandas" in sys.modules) and all(
        t.is_numeric() for t in table.schema.values()
    ):
        return value
    columns = import_pandas().DataFrame({c.name: _values(c) for c in table.iter_columns()})
    for column, kind in table.schema.items():
        if zone := getattr(kind, "time_zone", None):
            columns[column] = columns[column].dt.tz_localize("UTC").dt.tz_convert(zone)
    return columns


def _values(column: Any) -> np.ndarray:
    """Arrow turns the nulls of a dictionary into one of its values."""
    coded = column.dtype in (narwhals.Categorical, narwhals.Enum) and column.null_count()
    return np.array(column.to_list(), object) if coded else column.to_numpy()


def with_dates_as_index(table: Any) -> Any:
    """Dates can be no measurement, so one column of them is taken for the time."""
    if not (
        is_pandas(table) and table.ndim == 2 and table.shape[1] > 1 and table.columns.is_unique
    ):
        return table
    index = sys.modules["pandas"].Index
    dated = [key for key, column in table.items() if times.dates(index(column)) is not None]
    return indexed(table, dated[0]) if len(dated) == 1 else table


def indexed(table: Any, time: Any) -> Any:
    """The table under this column. A lone column that is left becomes a Series."""
    table = table.set_index(time)
    return table.iloc[:, 0] if table.shape[1] == 1 else table


def warn_of_time_column(table: Any, name: str, read_as: str) -> None:
    """Numbers may be measurements whatever they look like, so they are left where they are."""
    if is_pandas(table):
        columns = [(key, column.to_numpy()) for key, column in table.items()]
    else:
        columns = [(c.name, c.to_numpy()) for c in narwhals.from_native(table).iter_columns()]
    found = [key for key, values in columns if len(columns) > 1 and _is_time(key, values)]
    if found:
        alone = f"call set_index({found[0]!r}) in pandas, or drop({found[0]!r}) in polars"
        warn(
            f"The column {found[0]!r} of {name} looks like the time, but is read as {read_as}. If "
            f"it is the time, {alone}; for a long table of several series use js.panel(table, "
            f"by=..., time={found[0]!r}). If it is meant, pass an array, or rename it."
        )


def _is_time(name: Any, values: np.ndarray) -> bool:
    if values.dtype.kind not in "iuf" or len(values) < 2 or not np.isfinite(values).all():
        return False
    steps, whole = np.diff(values.astype(np.float64)), (values % 1 == 0).all()
    if not times.is_name_of_time(name):  # It still counts the rows if they rise by one whole step.
        return bool(whole and len(values) >= TELLING_ROWS and (steps == 1).all())
    # In order, either way; or on a grid, as when the rows are shuffled or of several series.
    grid, counts = np.unique(values, return_counts=True)
    on_grid = len(grid) > 1 and np.ptp(np.diff(grid)) == 0 and np.ptp(counts) <= 1
    in_order = max((steps >= 0).mean(), (steps <= 0).mean()) > 0.75 and steps.any()
    return bool(on_grid or in_order)
