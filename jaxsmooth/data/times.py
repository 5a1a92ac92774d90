"""Which labels are times, and their values as numbers. No rule here reads a name."""

import contextlib
import datetime
import re
import warnings
from typing import Any

import numpy as np

from jaxsmooth.data.series import import_pandas

#: Dates and durations are counted in microseconds, which span any history without overflow.
HOUR = 3_600_000_000
DAY = 24 * HOUR
# Whole numbers within these bounds may be years.
_YEARS = 1500, 2200
# A number, a year, a date such as 3/4/20, or a time of day.
_TIME_IN_TEXT = re.compile(r"^[\d.]+$|\d{4}|\d+[/.]\d+[/.]\d+|\d:\d\d")
_ISO_DATE = re.compile(r"\d{4}-\d{2}(-\d{2}.*)?")


def dates(index: Any) -> Any:
    """The labels as a `DatetimeIndex`, if they are dates of any kind. A period gives its start."""
    pandas = import_pandas()
    if index.nlevels > 1 or not len(index):
        return None
    if isinstance(index, pandas.PeriodIndex):
        return index.to_timestamp()
    if isinstance(index, pandas.DatetimeIndex):
        return index
    if index.dtype.kind in "biufm":
        return None
    first = next(iter(index.dropna()), None)
    text = isinstance(first, str) and _ISO_DATE.fullmatch(first)
    if not (text or isinstance(first, datetime.date)):
        return None
    # pandas 2 does not take NumPy's strings for text.
    labels = [str(label) if isinstance(label, np.str_) else label for label in index]
    try:
        found = pandas.to_datetime(labels, utc=True, format="ISO8601" if text else None)
        # Offsets may differ, as in summer. That of the latest row is the one to go on with.
        return found.tz_convert(pandas.Timestamp(labels[found.argmax()]).tz).rename(index.name)
    except (TypeError, ValueError):
        return None


def guesses_of_text(index: Any) -> list[Any]:
    """Each way that pandas can read these labels as numbers or dates, if they look like times."""
    pandas, found = import_pandas(), []
    if not _TIME_IN_TEXT.search(str(index[0])):
        return []
    text = [str(label) for label in index]
    with contextlib.suppress(ValueError):
        return [pandas.Index(pandas.to_numeric(text), name="time")]
    for dayfirst in False, True:
        with (
            contextlib.suppress(ValueError, OverflowError),
            warnings.catch_warnings(action="ignore"),
        ):
            found.append(pandas.to_datetime(text, dayfirst=dayfirst, format="mixed"))
    return [own for own in found if isinstance(own, pandas.DatetimeIndex)]


def is_period(index: Any) -> bool:
    return not isinstance(index, np.ndarray) and isinstance(index, import_pandas().PeriodIndex)


def moments(index: Any) -> Any:
    """Numbers that rise with the labels; `None` unless those are dates, durations or numbers."""
    if index.nlevels > 1:
        return None
    if is_period(index):
        return index.asi8
    if index.dtype.kind in "iuf":
        values = index.to_numpy(float, na_value=np.nan)
        return index.to_numpy(np.int64) if (values % 1 == 0).all() else values
    if index.dtype.kind == "m":
        return import_pandas().to_timedelta(list(index)).as_unit("us").asi8
    return None if (found := dates(index)) is None else found.as_unit("us").asi8


def gaps(index: Any) -> np.ndarray:
    return np.diff(moments(index))


def may_number_rows(index: Any) -> bool:
    """Whether the labels are unnamed whole numbers, as pandas gives to the rows of a table."""
    is_number = index.nlevels == 1 and index.name is None and index.dtype.kind in "iuf"
    return is_number and moments(index).dtype.kind == "i"


def are_integers(index: Any) -> bool:
    """Whether the labels may number rows, and are typed as pandas types such numbers."""
    return may_number_rows(index) and index.dtype.kind != "f"


def is_numbering(index: Any) -> bool:
    """Whether the labels are the numbers of all the rows of a table, in any order."""
    return may_number_rows(index) and np.array_equal(np.sort(index), np.arange(len(index)))


def are_times(index: Any) -> bool:
    """Whether the labels can be nothing but times."""
    return index is not None and not may_number_rows(index) and moments(index) is not None


def are_years(values: np.ndarray) -> bool:
    return bool(((values > _YEARS[0]) & (values < _YEARS[1]) & (values % 1 == 0)).all())


def on_wall(index: Any) -> np.ndarray:
    """What a clock on the wall shows at these dates."""
    return index.tz_localize(None).as_unit("us").asi8


def from_wall(values: np.ndarray, zone: Any) -> Any:
    """Undo `on_wall`. A time that the clocks skip becomes the next that they show."""
    index = import_pandas().DatetimeIndex(np.asarray(values, np.int64).view("M8[us]"))
    return index.tz_localize(zone, ambiguous=np.ones(len(index), bool), nonexistent="shift_forward")


def like(labels: Any, later: Any) -> Any:
    """The later labels, as periods if these are."""
    is_converted = is_period(labels) and later is not None and not is_period(later)
    return dates(later).to_period(labels.freq) if is_converted else later


def joined(first: Any, second: Any) -> Any:
    """One index of both, under the name of the first. Dates take its zone too."""
    if not (is_period(first) and is_period(second)) and dates(first) is not None:
        first, later = dates(first), dates(second)
        if later is not None and (first.tz is None) != (later.tz is None):
            raise ValueError("Give all the times a zone, or none, by tz_localize().")
        if later is not None:
            later = later.tz_convert(first.tz) if first.tz else later
            # Dates in nanoseconds end in 2262.
            unit = "us" if first.unit == "ns" and later.max().year > 2261 else first.unit
            is_whole = (later.as_unit(unit) == later).all()
            first, second = first.as_unit(unit), later.as_unit(unit) if is_whole else later
    both = first.append(second)
    return both.set_names(first.names) if both.nlevels == first.nlevels else both
