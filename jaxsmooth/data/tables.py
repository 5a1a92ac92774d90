"""Tables as people keep them: of any library, and with any column of time."""

import itertools
from typing import Any

import narwhals
import numpy as np
from narwhals.dependencies import is_into_dataframe, is_into_series

from jaxsmooth.data import grids, times
from jaxsmooth.data.series import import_pandas, is_pandas

# A column is plainly the time if it has at least this many values, and moves by one and the same
# step, within this share of it, at this share of its rows.
_FEWEST_TIMES, _SAME_STEP, _STEADY = 4, 0.01, 2 / 3
# Shuffled times show their step once sorted. So few distinct counts may do that by chance.
_FEWEST_SHUFFLED = 8


def is_table(value: Any) -> bool:
    return value.ndim == 2 if is_pandas(value) else is_into_dataframe(value)


def is_foreign_column(value: Any) -> bool:
    """Whether it is a column of polars or Arrow."""
    return not is_pandas(value) and is_into_series(value)


def columns(table: Any) -> list[tuple[Any, Any]]:
    """The name of each column, with its values: plain numbers in NumPy, and others in pandas."""
    if is_pandas(table):
        return list(table.items())
    own = narwhals.from_native(table, eager_only=True).iter_columns()
    return [(column.name, _values(column)) for column in own]


def values_of(column: Any) -> Any:
    """Those of a column of polars or Arrow, as in `columns`."""
    return _values(narwhals.from_native(column, series_only=True))


def _values(column: Any) -> Any:
    # Arrow turns the nulls of a dictionary into one of its values.
    if column.dtype in (narwhals.Categorical, narwhals.Enum) and column.null_count():
        return np.array(column.to_list(), object)
    if column.dtype.is_numeric() or column.dtype == narwhals.Boolean:
        return column.to_numpy()
    values = import_pandas().Series(column.to_numpy(), name=column.name)
    zone = getattr(column.dtype, "time_zone", None)
    return values.dt.tz_localize("UTC").dt.tz_convert(zone) if zone else values


def to_pandas(table: Any) -> Any:
    return table if is_pandas(table) else import_pandas().DataFrame(dict(columns(table)))


def date_column(own: list[tuple[Any, Any]]) -> int | None:
    """Dates can be no measurement, so one column of them, beside others, is taken for the time."""
    dated = [
        place
        for place, (_, column) in enumerate(own)
        if is_pandas(column)
        and column.dtype.kind not in "biuf"
        and times.dates(import_pandas().Index(column)) is not None
    ]
    return dated[0] if len(dated) == 1 and len(own) > 1 else None


def with_dates_as_index(table: Any) -> Any:
    """A table of pandas under any column of dates."""
    place = date_column(columns(table)) if table.columns.is_unique else None
    return table if place is None else table.set_index(table.columns[place])


def refuse_time_column(own: list[tuple[Any, Any]], name: str, read_as: str) -> None:
    """Numbers that are plainly the time must not reach a model as data."""
    numbers = [
        (key, np.asarray(column, float))
        for key, column in own
        if column.dtype.kind in "iuf" and not (is_pandas(column) and column.hasnans)
    ]
    found = [key for key, values in numbers if _is_time(values)] or _crossed(numbers)
    if found and len(own) > 1:
        raise ValueError(
            f"The column {found[0]!r} of {name} is plainly a time, but would be read as {read_as}. "
            f"Call set_index({found[0]!r}) in pandas, or drop({found[0]!r}) in polars; for a table "
            f"of several series use js.panel(table, by=..., time={found[0]!r}). If it is "
            f"{read_as}, pass an array, or a dict of the columns."
        )


def _is_time(values: np.ndarray) -> bool:
    distinct = np.unique(values)
    if len(distinct) < _FEWEST_TIMES or not np.isfinite(values).all():
        return False
    steps = np.diff(values)
    is_in_order = (steps > 0).all() or (steps < 0).all()
    if _is_steady(steps):
        return True
    if is_in_order and times.are_years(np.floor(values)):
        return bool((values % 1 == 0).all() or grids.common_step([distinct], grids.ROUGH))
    if not len(distinct) == len(values) >= _FEWEST_SHUFFLED:
        return False
    is_on_grid = is_in_order and grids.common_step([distinct], grids.ROUNDED) is not None
    return bool(is_on_grid) or _is_steady(np.diff(distinct))


def _is_steady(steps: np.ndarray) -> bool:
    usual = np.quantile(steps, 0.5, method="lower")
    return bool((np.abs(steps - usual) < _SAME_STEP * abs(usual)).mean() >= _STEADY)


def _crossed(numbers: list[tuple[Any, np.ndarray]]) -> list[Any]:
    """Two columns that hold each pair of their values once, as in a long table.

    The one with more values comes first.
    """
    balanced = []
    for key, values in numbers:
        _, codes, counts = np.unique(values, return_inverse=True, return_counts=True)
        if 1 < len(counts) < len(values) and np.ptp(counts) == 0:
            balanced.append((len(counts), key, codes))
    balanced.sort(key=lambda column: -column[0])
    for (many, time, first), (few, series, second) in itertools.combinations(balanced, 2):
        if many > 2 and many * few == len(first) == len(np.unique(first * few + second)):
            return [time, series]
    return []
