"""The labels and the inputs of rows that are yet to come."""

import warnings
from typing import Any

import jax
import numpy as np

from jaxsmooth.data import series, tables, timeline, times
from jaxsmooth.data.series import import_pandas, is_pandas, is_rows
from jaxsmooth.toolbox import trees
from jaxsmooth.toolbox.trees import Tree

# An index with a gap may still show its frequency in so many last rows.
_RECENT = 6
# Whole numbers that join a year and a part of it: the digits of the part, and the most parts.
_QUARTERS, _MONTHS, _WEEKS = (10, 4), (100, 12), (100, 53)
_NO_FREQUENCY = (
    "The dates of ys have no frequency by which to go on from {}. Call asfreq() on it, give inputs "
    "that have the later dates, or pass its values alone."
)


def extended(index: Any, steps: int, inputs: Tree) -> Any:
    """The index with so many more labels, or `None` if nothing tells what they are."""
    if index is None or not steps:
        return index
    pandas = import_pandas()
    if isinstance(index, pandas.PeriodIndex):
        later = _later_periods(index, steps, inputs)
    elif (dates := times.dates(index)) is not None:
        index, later = dates.rename(index.name), _later_dates(dates, steps, inputs)
    elif index.nlevels > 1 or index.dtype.kind not in "iufm":
        return None
    elif isinstance(index, pandas.RangeIndex) and index.step > 0:
        stop = index[-1] + (steps + 1) * index.step
        return pandas.RangeIndex(index.start, stop, index.step, name=index.name)
    else:
        later = _later_numbers(index, steps, inputs)
    return None if later is None else index.append(pandas.Index(later, name=index.name))


def split_inputs(inputs: Tree, index: Any, length: int, steps: int) -> tuple[Tree, Tree]:
    """Those of the first `length` rows as they came, and arrays of the rest. `index` has all."""
    if inputs is None or not steps:
        return inputs, None
    total = length + steps

    def halves(path: tuple[Any, ...], rows: Any) -> tuple[Any, Any]:
        name = "inputs" + jax.tree_util.keystr(path)
        labelled = index is not None and is_pandas(rows)
        found = timeline.rows_by_label(rows.index, index) if labelled else None
        if found is not None and (found >= 0).all():
            return rows.iloc[found[:length]], rows.iloc[found[length:]]
        if found is not None and (times.as_numbers(rows.index) is not None or (found >= 0).any()):
            raise ValueError(
                f"{name} has no single row for {index[np.argmax(found < 0)]}. To predict {steps} "
                f"steps ahead it needs every label from {index[0]} to {index[-1]}: add those rows."
            )
        if hasattr(rows, "__len__") and len(rows) < total:
            raise ValueError(
                f"{name} has {len(rows)} rows, but needs {total}: {length} for ys, and then "
                f"{steps} for the steps ahead. Add those rows, or lower steps."
            )
        rows = rows.iloc if is_pandas(rows) else rows
        return rows[:length], rows[length:total]

    structure: Any
    leaves, structure = jax.tree.flatten_with_path(tables.labelled(inputs), is_rows)
    past, ahead = map(structure.unflatten, zip(*(halves(*leaf) for leaf in leaves), strict=True))
    ahead = series.to_arrays("inputs", ahead)[0]
    if not trees.is_traced(ahead) and (gaps := np.isnan(trees.ravel_rows(ahead, 1)).any(1)).any():
        row = length + gaps.argmax()
        raise ValueError(
            f"inputs holds NaN at {f'row {row}' if index is None else index[row]}, which is to be "
            "predicted. Fill it in, or lower steps."
        )
    return past, ahead


def _later_numbers(index: Any, steps: int, inputs: Tree) -> Any:
    values = index.to_numpy()
    if len(values) < 2 or not (values[1:] > values[:-1]).all():
        return None
    code = _code(values)
    counted = values if code is None else values // code[0] * code[1] + values % code[0] - 1
    if not is_even(counted):
        if (later := _of_inputs(index, steps, inputs)) is not None:
            return later
        if _is_driven_by_gaps(values, inputs) or not is_even(counted := counted[-_RECENT:]):
            return None
    span, count = counted[-1] - counted[0], len(counted) - 1
    step = span / count if values.dtype.kind == "f" else span // count
    later = counted[-1] + step * np.arange(1, steps + 1)
    if code == _WEEKS and later[-1] >= counted[-1] // code[1] * code[1] + 52:
        return _of_inputs(index, steps, inputs)  # A year may have 52 or 53.
    return later if code is None else later // code[1] * code[0] + later % code[1] + 1


def _code(values: np.ndarray) -> tuple[int, int] | None:
    """The kind of such numbers as 202311, if all are of one."""
    for digits, parts in (_QUARTERS, _MONTHS, _WEEKS) if values.dtype.kind in "iu" else ():
        year, part = np.divmod(values, digits)
        if ((year > 1500) & (year < 2200) & (part > 0) & (part <= parts)).all():
            return digits, parts
    return None


def _later_periods(index: Any, steps: int, inputs: Tree) -> Any:
    """Their spacing may be wider than their unit, as that of quarters labelled by months is."""
    gaps = np.diff(index.asi8)
    if not is_even(index.asi8):
        if (later := _of_inputs(index, steps, inputs)) is not None:
            return later
        if index.freqstr in ("D", "h", "min", "s"):
            later = _later_dates(index.to_timestamp(), steps, inputs)
            return None if later is None else later.to_period(index.freq)
        if _is_driven_by_gaps(index.asi8, inputs):
            return None
    later = index.asi8[-1] + (np.gcd.reduce(gaps) or index.freq.n) * np.arange(1, steps + 1)
    return type(index).from_ordinals(later, freq=index.freq)


def _later_dates(dates: Any, steps: int, inputs: Tree) -> Any:
    pandas = import_pandas()
    frequency = dates.freq or frequency_of(dates)
    if not frequency:
        # Only the inputs can know the holidays to come.
        if (later := _of_inputs(dates, steps, inputs)) is not None:
            return later
        if _is_driven_by_gaps(dates.asi8, inputs):
            return None
        if (later := _in_opening_hours(dates, steps)) is not None:
            return later
        frequency = frequency_of(dates[-_RECENT:])
    if not frequency:
        raise ValueError(_NO_FREQUENCY.format(dates[-1]))
    return pandas.date_range(dates[-1], periods=steps + 1, freq=frequency, unit=dates.unit)[1:]


def _in_opening_hours(dates: Any, steps: int) -> Any:
    """The next dates, if these keep to some days of the week or some hours of the day."""
    pandas, clock = import_pandas(), dates.tz_localize(None)
    step = pandas.Timedelta(np.diff(clock).min(initial=np.timedelta64(2, "D")))
    day = pandas.Timedelta("1D")
    if len(dates) <= _RECENT or not (step > 0 * day and day % step == 0 * day):
        return None
    days, hours = clock.normalize().unique(), (clock - clock.normalize()).unique().sort_values()
    passed = pandas.date_range(days[0], days[-1]).day_of_week
    # A weekday that passed only once with no rows may have been a holiday.
    counts = np.bincount(passed[~passed.isin(days.day_of_week)], minlength=7)
    closed = np.flatnonzero(counts >= np.where(np.arange(7) < 5, 2, 1))
    closes_at_night = hours[-1] - hours[0] + 2 * step < day < clock[-1] - clock[0] + step
    if not (len(closed) or closes_at_night):
        return None
    ahead = pandas.date_range(days[-1], periods=7 * (steps // len(hours) + 2))
    ahead = ahead[~ahead.day_of_week.isin(closed)].to_numpy()[:, None] + hours.to_numpy()[None]
    later = pandas.DatetimeIndex(ahead[ahead > clock[-1]][:steps]).as_unit(dates.unit)
    on_grid = ((hours - hours[0]) % step == 0 * day).all()
    if not on_grid or later.day_of_week.isin({5, 6} - set(passed)).any():
        raise ValueError(_NO_FREQUENCY.format(dates[-1]))
    return later.tz_localize(dates.tz, ambiguous=np.ones(steps, bool), nonexistent="shift_forward")


def _of_inputs(index: Any, steps: int, inputs: Tree) -> Any:
    """Their next labels, if they have enough of this kind."""
    given = timeline.index_of(inputs)
    if given is None or isinstance(given, import_pandas().RangeIndex):
        return None
    if isinstance(index, import_pandas().DatetimeIndex):
        given = times.dates(given)
        if given is not None and given.tz and index.tz:
            given = given.tz_convert(index.tz)
    try:
        later = given[given > index[-1]].sort_values()
    except TypeError:
        return None
    return later[:steps] if len(later) >= steps else None


def is_even(values: np.ndarray) -> bool:
    gaps = np.diff(values)
    slack = timeline.ROUND_OFF if values.dtype.kind == "f" else 0
    return not len(gaps) or bool(np.ptp(gaps) <= slack * gaps.min())


def _is_driven_by_gaps(values: np.ndarray, inputs: Tree) -> bool:
    """Whether the inputs give the model the times, which need not go on as they have."""
    past = jax.tree.map(
        lambda rows: np.asarray(rows)[: len(values)], tables.labelled(inputs), is_leaf=is_rows
    )
    return timeline.tells_the_time(past, (values - values[0]).astype(float))


def frequency_of(dates: Any) -> Any:
    with warnings.catch_warnings(action="ignore"):  # Text or an offset: either will do.
        found = dates.inferred_freq
    # pandas takes any eight hours a day for its business hours, which begin at nine.
    return None if str(getattr(found, "freqstr", found)).lower() == "bh" else found
