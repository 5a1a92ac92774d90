"""Continuous time: the times of one series, and the Euler steps that lead to each."""

import datetime
import enum
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxsmooth.data import reading, tables, times
from jaxsmooth.data.layout import Timing
from jaxsmooth.data.series import import_pandas, is_pandas
from jaxsmooth.toolbox import arguments, limits, trees

_UNITS = {"second": "1s", "minute": "1min", "hour": "1h", "day": "1D", "week": "7D"}
_UNITS |= {"month": "30.4375D", "year": "365.25D"}
# Times this close, as a share of `dt`, differ only by the rounding of sums such as 0.1 + 0.2.
_SAME_TIME = 1e-6
# A step may be longer than `dt` by this share, since times are often written with few digits.
_OVERSTEP = 1e-3


class Clock(NamedTuple):
    """How a model goes through time. Each step of at most `dt` is cut into `splits` equal ones.

    It `accumulates` some entries of the state, each until the next row of `ys`, or if it is paired
    with a column, until the next value there. `holds` is as in `js.from_sde`.
    """

    dt: float
    unit: str
    start_time: Any
    holds: bool | tuple[Any, ...] | None = None
    accumulates: tuple[tuple[Any, Any], ...] = ()
    splits: int = 1

    @classmethod
    def of(cls, dt: Any, unit: str, start_time: Any, holds: Any = None) -> "Clock":
        arguments.one_of("time_unit", unit, tuple(_UNITS))
        if isinstance(dt, datetime.timedelta | np.timedelta64):
            dt = import_pandas().Timedelta(dt) / import_pandas().Timedelta(_UNITS[unit])
        if np.ndim(start_time) or isinstance(start_time, dict):
            raise ValueError("A model has one start_time. Give a panel's own ones to the call.")
        if not isinstance(holds, bool | None):
            holds = (holds,) if isinstance(holds, str | int) else tuple(holds)
        return cls(float(arguments.between("dt", dt)), unit, start_time, holds)

    def read(self, values: Any, name: str) -> Any:
        """Times as an array of numbers, or else as an index of dates or of periods."""
        if trees.is_traced(values):
            raise TypeError(
                f"{name} decides how many Euler steps there are, so it cannot be traced. Let the "
                "jitted function close over it, as a NumPy array."
            )
        values = tables.values_of(values) if tables.is_foreign_column(values) else values
        values = values if np.ndim(values) else [values]
        if np.ndim(values) > 1:
            raise ValueError(f"{name} must have one axis, but has shape {np.shape(values)}.")
        found: Any = np.asarray(values)
        if found.dtype.kind not in "iuf":
            pandas = import_pandas()
            is_of_pandas = is_pandas(values) or isinstance(values, pandas.Index)
            index = pandas.Index(values if is_of_pandas else list(found))
            if index.dtype.kind == "m":
                found = np.asarray(index / pandas.Timedelta(_UNITS[self.unit]))
            elif (found := index if times.is_period(index) else times.dates(index)) is None:
                raise TypeError(f"{name} must be numbers or dates, but holds {index[0]!r}.")
        absent = found.isna() if are_dates(found) else ~np.isfinite(found)
        if absent.any():
            raise ValueError(f"{name} has no time at row {absent.argmax()}. Drop or date that row.")
        return found

    def of_rows(self, labels: Any) -> Any:
        """The times of rows with these labels. A period's total ends with its period."""
        if not times.is_period(labels):
            return labels
        return (labels + 1 if self.accumulates else labels).to_timestamp()

    def since(self, origin: Any, labels: Any, name: str) -> np.ndarray:
        """The time from the origin to each label, or to the start of each period."""
        is_dated = isinstance(origin, datetime.datetime)
        if is_dated != are_dates(labels):
            raise TypeError(
                f"{name} must be {'dates' if is_dated else 'numbers'}, as the other times are."
            )
        if not is_dated:
            return labels.astype(np.float64) - np.float64(origin)
        labels = times.dates(labels)
        if (labels.tz is None) != (origin.tzinfo is None):
            raise ValueError(
                f"Give {name} and the other times a zone each, or none, by tz_localize()."
            )
        elapsed = labels.as_unit("us") - origin.as_unit("us")
        return np.asarray(elapsed / import_pandas().Timedelta(_UNITS[self.unit]).as_unit("us"))

    def tolerance(self, labels: Any) -> float:
        """How far rounding may have moved these times."""
        is_real = not are_dates(labels) and labels.dtype.kind == "f"
        return max(_SAME_TIME * self.dt, float(np.spacing(np.abs(labels).max())) if is_real else 0)


class Stop(enum.IntEnum):
    """Why an Euler step ends at some time. Results have a row for the first two kinds."""

    ROW = 0
    #: A time of `at`.
    ASKED = 1
    #: The end of periods that have no row, which are as good as a row of NaN.
    ABSENT = 2
    #: The start of a period that is counted from zero.
    OPENING = 3
    #: A time of an input's own.
    INPUT = 4


class EulerGrid(NamedTuple):
    """The stops of a series in time order, and the `labels` of those that results have.

    Each stop has a moment since the `origin`, a kind, a row of `ys` or else -1, and a count of the
    Euler steps that lead to it. If the labels are periods that totals cover, `starts` has the
    moment at which each begins.
    """

    labels: Any
    origin: Any
    tolerance: float
    moments: np.ndarray
    kinds: np.ndarray
    rows: np.ndarray
    counts: np.ndarray
    starts: np.ndarray | None = None

    @property
    def gaps(self) -> np.ndarray:
        return np.diff(self.moments, prepend=0)

    @property
    def ends(self) -> np.ndarray:
        """The Euler step, from 1, that ends at each stop."""
        return self.counts.cumsum()

    @property
    def is_shown(self) -> np.ndarray:
        return self.kinds <= Stop.ASKED

    def grid(self) -> np.ndarray:
        """The moments at which steps begin, and the end of the last."""
        ends = np.append(0, self.ends)
        return np.interp(np.arange(ends[-1] + 1), ends, np.append(0, self.moments))

    def with_stops(self, clock: Clock, moments: np.ndarray, kind: Stop) -> "EulerGrid":
        """With those of these moments that fall inside it, and at none of its stops."""
        moments = np.unique(moments[(moments > self.tolerance) & (moments < self.moments[-1])])
        moments = moments[_are_new(moments, self.moments, self.tolerance)]
        places = np.searchsorted(self.moments, moments)
        every = np.insert(self.moments, places, moments)
        kinds, rows = np.insert(self.kinds, places, kind), np.insert(self.rows, places, -1)
        return self._replace(moments=every, kinds=kinds, rows=rows, counts=_counts(clock, every))


def schedule(clock: Clock, timing: Timing, labels: Any) -> EulerGrid:
    """Of a series whose rows have these times, as `Clock.read` gives them."""
    origin, tolerance = _origin(clock, timing, labels), clock.tolerance(labels)
    moments = _snapped(clock.since(origin, clock.of_rows(labels), "times"), tolerance)
    rows = np.arange(len(labels))
    has_totals = bool(clock.accumulates) and times.is_period(labels)
    starts = clock.since(origin, labels, "times") if has_totals else None
    at = _later_times(labels[np.argsort(moments)], timing) if timing.ahead else timing.at
    if at is not None and np.size(at):
        others = clock.read(at, "at")
        asked, first = np.unique(clock.since(origin, clock.of_rows(others), "at"), True)
        tolerance = max(tolerance, clock.tolerance(others))
        is_new = _are_new(asked, np.sort(moments), tolerance)
        others, asked = others[first[is_new]], asked[is_new]
        if starts is not None:
            own = clock.since(origin, others, "at")
            starts = np.append(starts, own if times.is_period(others) else np.nan * own)
        labels = _both(clock, labels, others) if len(others) else labels
        moments, rows = np.append(moments, asked), np.append(rows, np.full(len(asked), -1))
    order = np.argsort(moments, kind="stable")
    labels, moments, rows = labels[order], moments[order], rows[order]
    if min(moments[0], np.inf if starts is None else np.nanmin(starts)) < -tolerance:
        if timing.earlier is not None:
            raise ValueError(
                f"The times begin at {labels[0]}, but those up to {origin} were filtered already. "
                "With resume=, give only the new rows."
            )
        raise ValueError(
            f"The model starts at {origin}, which is after {labels[0]}. Give an earlier start_time."
        )
    moments = np.where(moments > tolerance, moments, 0)
    kinds = np.where(rows < 0, Stop.ASKED, Stop.ROW)
    plan = EulerGrid(labels, origin, tolerance, moments, kinds, rows, _counts(clock, moments))
    if starts is None:
        return plan
    starts = starts[order]
    # Periods that are absent between two rows of `ys` are missing rows.
    is_between = (rows >= 0) & ((np.cumsum(rows >= 0) > 1) | (timing.earlier is not None))
    plan = plan._replace(starts=starts).with_stops(clock, starts[is_between], Stop.ABSENT)
    is_opening = ~is_between & ((rows >= 0) | (starts >= moments[rows >= 0].max()))
    return plan.with_stops(clock, starts[is_opening], Stop.OPENING)


def are_dates(labels: Any) -> bool:
    return not isinstance(labels, np.ndarray)


def _origin(clock: Clock, timing: Timing, labels: Any) -> Any:
    start = clock.start_time if timing.start_time is None else timing.start_time
    if timing.earlier is not None:
        first = clock.of_rows(clock.read(timing.earlier.labels[-1:], "times"))
    else:
        first = labels if start is None else clock.read(start, "start_time")
    if are_dates(first) != are_dates(labels):
        raise TypeError("start_time and the times must both be dates, or both be numbers.")
    return (times.dates(first) if are_dates(first) else first).min()


def _counts(clock: Clock, moments: np.ndarray) -> np.ndarray:
    """A stop that no time leads to has one step, which holds the state."""
    gaps = np.diff(moments, prepend=0)
    counts = np.where(
        gaps > 0, clock.splits * np.maximum(np.ceil(gaps / clock.dt - _OVERSTEP), 1), 1
    )
    if counts.sum() > limits.ROWS:
        raise ValueError(
            f"These times span {moments[-1]:.3g} units, which takes {counts.sum():.3g} steps of "
            f"dt={clock.dt:g}. Raise dt, or for dates, time_unit={clock.unit!r}."
        )
    return counts.astype(int)


def _snapped(moments: np.ndarray, tolerance: float) -> np.ndarray:
    """Each moment, or the one just before it if only rounding parts them."""
    distinct, places = np.unique(moments, return_inverse=True)
    is_first = np.diff(distinct, prepend=-np.inf) > tolerance
    return distinct[is_first][is_first.cumsum() - 1][places]


def _are_new(moments: np.ndarray, known: np.ndarray, tolerance: float) -> np.ndarray:
    """Which of these rising moments are near no known one, and not near the one before them."""
    before, after = (np.searchsorted(known, moments + side * tolerance) for side in (-1, 1))
    return (before == after) & (np.diff(moments, prepend=-np.inf) > tolerance)


def _both(clock: Clock, labels: Any, others: Any) -> Any:
    if not are_dates(labels):
        return np.append(labels, others)
    if times.is_period(labels) and times.is_period(others) and labels.freq == others.freq:
        return labels.append(others)
    return times.joined(clock.of_rows(labels), clock.of_rows(others))


def _later_times(labels: Any, timing: Timing) -> Sequence[Any]:
    """The times of the steps ahead, which go on by the clock of the rows."""
    refusal = "steps needs evenly spaced times, and no at. Give the times ahead as at=."
    index = labels if are_dates(labels) else import_pandas().Index(labels, name="time")
    try:
        grid = reading.grid_of([index.unique()], timing.freq)
    except ValueError as error:
        raise ValueError(refusal) from error
    if grid is None or timing.at is not None or (later := grid.later(0, timing.ahead)) is None:
        raise ValueError(refusal)
    return times.like(labels, later)
