"""Which labels are times."""

import datetime
import re
import sys
from typing import Any

import numpy as np

# Plain numbers are taken for times only under such a name: a sorted table has shuffled row numbers.
_TIME_NAMES = re.compile(
    r"(.*[_ ])?(t|time|date|timestamp|year|yr|period|step|day|week|month)s?", re.I
)
_ISO_DATE = re.compile(r"\d{4}-\d{2}(-\d{2}.*)?")


def is_name_of_time(name: Any) -> bool:
    return bool(_TIME_NAMES.fullmatch(str(name)))


def dates(index: Any) -> Any:
    """The labels as a `DatetimeIndex`, if they are dates of any kind."""
    pandas = sys.modules["pandas"]
    if index.nlevels > 1 or not len(index):
        return None
    if isinstance(index, pandas.PeriodIndex):
        return index.to_timestamp()
    if isinstance(index, pandas.DatetimeIndex):
        return index
    text = isinstance(index[0], str) and _ISO_DATE.fullmatch(index[0])
    if not (text or isinstance(index[0], datetime.date)):
        return None
    try:
        found = pandas.to_datetime(list(index), utc=True, format="ISO8601" if text else None)
        # Offsets may differ, as in summer. That of the latest row is the one to go on with.
        return found.tz_convert(pandas.Timestamp(index[found.argmax()]).tz)
    except (TypeError, ValueError):
        return None


def as_numbers(index: Any) -> np.ndarray | None:
    """The labels as numbers, in seconds for dates and durations; `None` unless they are times."""
    if (found := dates(index)) is not None:
        return np.asarray((found - found.dropna().min()).total_seconds())
    if index.nlevels == 1 and index.dtype.kind == "m":
        return np.asarray(sys.modules["pandas"].to_timedelta(list(index)).total_seconds())
    named = index.nlevels == 1 and is_name_of_time(index.name)
    return np.asarray(index, float) if named and index.dtype.kind in "iuf" else None
