"""The labels and the inputs of rows that are yet to come."""

import warnings
from typing import Any

import jax
import numpy as np

from jaxsmooth.binding.data import series, tables, timeline, times
from jaxsmooth.binding.data.series import import_pandas, is_pandas, is_rows
from jaxsmooth.toolbox import trees
from jaxsmooth.toolbox.trees import Tree

# An index with a gap may still show its frequency in so many last rows.
_RECENT = 6


def extended(index: Any, steps: int, inputs: Tree) -> Any:
    """The index with so many more labels, or `None` if it has no order to continue."""
    if index is None or not steps:
        return index
    pandas = import_pandas()
    if isinstance(index, pandas.PeriodIndex):
        return index.append(pandas.period_range(index[-1] + 1, periods=steps, name=index.name))
    if (dates := times.dates(index)) is not None:
        if not isinstance(index, pandas.DatetimeIndex):
            dates = dates.tz_localize(None).rename(index.name)
        return dates.append(_later_dates(dates, steps, inputs).rename(index.name))
    if index.nlevels > 1 or index.dtype.kind not in "iufm":
        return None
    if isinstance(index, pandas.RangeIndex) and index.step > 0:
        stop = index[-1] + (steps + 1) * index.step
        return pandas.RangeIndex(index.start, stop, index.step, name=index.name)
    gaps = np.diff(index.to_numpy())
    if not len(gaps) or not (gaps > 0 * gaps).all():
        return None
    step = np.sort(gaps)[(len(gaps) - 1) // 2]
    later = index.to_numpy()[-1] + step * np.arange(1, steps + 1)
    return index.append(pandas.Index(later, name=index.name))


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
    if (gaps := np.isnan(trees.host_ravel(ahead, 1)).any(1)).any():
        row = length + gaps.argmax()
        raise ValueError(
            f"inputs holds NaN at {f'row {row}' if index is None else index[row]}, which is to be "
            "predicted. Fill it in, or lower steps."
        )
    return past, ahead


def _later_dates(dates: Any, steps: int, inputs: Tree) -> Any:
    pandas = import_pandas()

    def by_frequency(frequency: Any) -> Any:
        return pandas.date_range(dates[-1], periods=steps + 1, freq=frequency, unit=dates.unit)[1:]

    if frequency := dates.freq or _inferred(dates):
        return by_frequency(frequency)
    # Only the inputs can know the holidays to come.
    given = timeline.index_of(inputs)
    alike = isinstance(given, pandas.DatetimeIndex) and (given.tz is None) == (dates.tz is None)
    if alike and len(later := given[given > dates[-1]]) >= steps:
        return later[:steps]
    daily = len(dates) > _RECENT and np.diff(dates.tz_localize(None)).min() == np.timedelta64(
        1, "D"
    )
    if daily and dates.day_of_week.max() < 5:
        return by_frequency("B")
    if frequency := _inferred(dates[-_RECENT:]):
        return by_frequency(frequency)
    raise ValueError(
        f"The dates of ys have no frequency by which to go on from {dates[-1]}. Call asfreq() on "
        "it, give inputs that have the later dates, or pass its values alone."
    )


def _inferred(dates: Any) -> Any:
    with warnings.catch_warnings(action="ignore"):  # Text or an offset: either will do.
        return dates.inferred_freq
