"""What labels say of the order of rows and the steps between them, as in `docs/time.md`."""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxsmooth.data import grids, markets, times
from jaxsmooth.data.grids import Grid
from jaxsmooth.data.series import import_pandas

#: The `freq` that makes each row one step, whatever the labels.
ROWS = "rows"
_EACH_ROW = 'Write freq="rows" if each row is one step'
_SEVERAL = "If these are separate series, use js.panel."


def is_each_row(freq: Any) -> bool:
    return isinstance(freq, str) and freq == ROWS


def time_level(index: Any, freq: Any) -> Any:
    """The labels under one level, or `None` if the rows are steps as they stand."""
    if index is None or index.nlevels == 1:
        return index
    levels = [index.get_level_values(level) for level in range(index.nlevels)]
    varying = [level for level in levels if level.nunique(dropna=False) > 1] or levels[-1:]
    timed = [own for own in varying if own.is_unique and times.dates(own) is not None]
    if timed or len(varying) == 1:
        return (timed or varying)[0]
    if is_each_row(freq) or (freq is None and _runs_through_years(varying)):
        return None
    raise ValueError(
        f"The index of ys has the levels {list(index.names)}, which are not plainly the times of "
        f"one series. {_SEVERAL} {_EACH_ROW}, or give ys one level of times."
    )


def _runs_through_years(levels: list[Any]) -> bool:
    """Whether they are years and their parts, such as months, in order and with none absent."""
    years, parts = levels[0], import_pandas().MultiIndex.from_arrays(levels[1:]).factorize()[0]
    if years.dtype.kind not in "iuf" or not times.are_years(years.to_numpy()):
        return False
    period = parts.max() + 1
    starts = np.flatnonzero(changes := np.diff(years))
    is_cyclic = (parts == np.arange(len(parts)) % period).all() and (
        np.diff(starts) == period
    ).all()
    numbers = times.moments(levels[1]) if len(levels) == 2 else None
    if numbers is not None:
        within = np.diff(numbers)[changes == 0]
        is_cyclic = is_cyclic and (within > 0).all() and len(set(within)) < 2
    return bool(is_cyclic and np.isin(changes, (0, 1)).all())


def order_of(index: Any, freq: Any) -> np.ndarray | None:
    """The rows in time order, or `None` if the labels are no times and the rows stay as given."""
    if index is None:
        return None
    if (moments := times.moments(index)) is None:
        if not is_each_row(freq):
            _refuse_uneven_text(index)
        return None
    if times.may_number_rows(index) and (freq is None or is_each_row(freq)):
        is_rising = (np.diff(moments) > 0).all()
        if not (is_rising or is_each_row(freq) or times.is_numbering(index)):
            _refuse_row_numbers("are out of order, or repeat")
        return np.arange(len(index)) if is_rising else None
    if is_each_row(freq) and (index.hasnans or not index.is_unique):
        return None
    if index.hasnans:
        raise ValueError(f"ys has no time at row {index.isna().argmax()}. Drop or date that row.")
    return np.argsort(moments, kind="stable")


def grid_of(
    indices: list[Any], freq: Any, are_told: Callable[[Grid | None], bool] = lambda grid: False
) -> Grid | None:
    """The one clock of these series, whose labels are in order; `None` if each row is a step.

    `are_told` says whether the model's inputs give it the times, so that it needs no even steps.
    """
    if is_each_row(freq) or not indices:
        return None
    if len({_kind(index) for index in indices}) > 1:
        raise ValueError("The series have different kinds of times. Give them all the same kind.")
    repeated = next((own for own in indices if (times.gaps(own) == 0).any()), None)
    if repeated is not None and (freq is not None or not are_told(None)):
        label = repeated[1:][times.gaps(repeated) == 0][0]
        raise ValueError(
            f"The index of ys repeats {label}. Combine those rows. {_SEVERAL} {_EACH_ROW}."
        )
    if freq is not None:
        return grids.stated(indices, freq)
    if repeated is not None:
        return None
    grid = grids.declared(indices) or grids.inferred(indices)
    if (grid and not grid.num_absent) or all(len(index) == 1 for index in indices):
        return grid
    if are_told(grid):
        return None
    if any(map(times.may_number_rows, indices)):
        _refuse_row_numbers("have gaps")
    if grids.is_dated(indices[0]):
        grid = markets.inferred([times.dates(index) for index in indices]) or grid
    if grid is None:
        _refuse_uneven(indices)
    return grid


def _refuse_uneven_text(index: Any) -> None:
    """Text such as "03/04/2020" is not read for times, but it must not hide a gap or a reversal."""
    readings = times.guesses_of_text(index)
    for own in readings:
        with contextlib.suppress(ValueError):
            if (times.gaps(own) > 0).all() and not (
                (grid := grid_of([own], None)) and grid.num_absent
            ):
                return
    if readings:
        raise ValueError(
            f"The labels of ys, such as {index[0]!r}, look like times that are not even steps in "
            f"order. Convert them by pandas.to_datetime or to_numeric. {_EACH_ROW}."
        )


def _kind(index: Any) -> Any:
    if times.is_period(index):
        return index.freq
    return "number" if index.dtype.kind in "iuf" else index.dtype.kind == "m"


def _refuse_row_numbers(fault: str) -> None:
    raise ValueError(
        f"The labels of ys are unnamed whole numbers that {fault}. They may be times, or the row "
        f"numbers that dropna() or a selection left. {_EACH_ROW}, in the order given. If they are "
        f"times, write the step, such as freq=1: absent ones are then missing rows. {_SEVERAL}"
    )


def _refuse_uneven(indices: list[Any]) -> None:
    index = max(indices, key=lambda own: len(set(times.gaps(own))))
    gaps = times.gaps(index)
    shown = [f"from {index[i]} to {index[i + 1]}" for i in sorted({gaps.argmin(), gaps.argmax()})]
    step = "freq=1" if index.dtype.kind in "iuf" else 'freq="D" or freq="MS"'
    raise ValueError(
        f"The times of ys show no one step: they go {' and '.join(shown)}. {_EACH_ROW}. If absent "
        f"times are missing rows, write the step, such as {step}. A model from js.from_sde takes "
        "any times."
    )
