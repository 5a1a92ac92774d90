"""Continuous time: the times of one series, and the Euler steps that lead to each."""

import datetime
import sys
from typing import Any, NamedTuple

import numpy as np

from jaxsmooth.data import future, tables, timeline, times
from jaxsmooth.data.panels import Panel, panel
from jaxsmooth.data.series import import_pandas, is_pandas
from jaxsmooth.toolbox import arguments, budgets, trees
from jaxsmooth.toolbox.tolerances import ROUND_OFF
from jaxsmooth.toolbox.trees import Tree
from jaxsmooth.toolbox.warn import warn

_UNITS = {"second": "1s", "minute": "1min", "hour": "1h", "day": "1D", "week": "7D"}
_UNITS |= {"month": "30.4375D", "year": "365.25D"}


class Clock(NamedTuple):
    """How a model goes through time. Each step of at most `dt` is cut into so many `splits`.

    It `accumulates` some entries of the state, each until the next row of `ys`, or if it is paired
    with a column, until the next value there.
    """

    dt: float
    unit: str
    start_time: Any
    accumulates: tuple[tuple[Any, Any], ...] = ()
    splits: int = 1

    @classmethod
    def of(cls, dt: Any, unit: str, start_time: Any) -> "Clock":
        arguments.one_of("time_unit", unit, tuple(_UNITS))
        if isinstance(dt, datetime.timedelta | np.timedelta64):
            dt = import_pandas().Timedelta(dt) / import_pandas().Timedelta(_UNITS[unit])
        if np.ndim(start_time) or isinstance(start_time, dict):
            raise ValueError("A model has one start_time. Give a panel's own ones to the call.")
        return cls(float(arguments.between("dt", dt)), unit, start_time)

    def since(self, origin: Any, labels: Any, name: str) -> np.ndarray:
        """The time from the origin to each label, in the model's unit."""
        is_dated = isinstance(origin, datetime.datetime)
        if is_dated != _are_dates(labels):
            raise TypeError(
                f"{name} must be {'dates' if is_dated else 'numbers'}, as the other times are."
            )
        if not is_dated:
            return labels.astype(np.float64) - origin
        if (labels.tz is None) != (origin.tzinfo is None):
            raise ValueError(
                f"Give {name} and the other times a zone each, or none, by tz_localize()."
            )
        return np.asarray((labels - origin) / import_pandas().Timedelta(_UNITS[self.unit]))

    def read(self, values: Any, name: str) -> Any:
        """Times as an array of numbers, or else as a `DatetimeIndex`."""
        if trees.is_traced(values):
            raise TypeError(
                f"{name} decides how many Euler steps there are, so it cannot be traced. Let the "
                "jitted function close over it, as a NumPy array."
            )
        values = values if np.ndim(values) else [values]
        if np.ndim(values) > 1:
            raise ValueError(f"{name} must have one axis, but has shape {np.shape(values)}.")
        if (found := np.asarray(values)).dtype.kind not in "iuf":
            index = import_pandas().Index(values if _is_of_pandas(values) else found)
            if index.dtype.kind == "m":
                found = np.asarray(index / import_pandas().Timedelta(_UNITS[self.unit]))
            elif (found := times.dates(index)) is None:
                raise TypeError(f"{name} must be numbers or dates, but holds {index[0]!r}.")
        absent = ~np.isfinite(found) if isinstance(found, np.ndarray) else found.isna()
        if absent.any():
            raise ValueError(f"{name} has no time at row {absent.argmax()}. Drop or date that row.")
        return found


class Timing(NamedTuple):
    """The keywords of a call. `earlier` is the last step of a filter that is resumed."""

    times: Any = None
    at: Any = None
    start_time: Any = None
    earlier: Any = None

    @property
    def is_given(self) -> bool:
        return any(value is not None for value in self)

    def for_each(self, ys: Panel) -> list["Timing"]:
        """A panel or a dict has an entry for each series, and so has a list of their own kind."""

        def each(name: str, value: Any) -> tuple[Any, ...]:
            is_list = isinstance(value, list | tuple) and len(value) > 0
            if isinstance(value, dict) or (is_list and (name == "start_time" or np.ndim(value[0]))):
                value = panel(value)
            return ys.matching(value, name)

        columns = map(each, self._fields, self)
        return [Timing(*own) for own in zip(*columns, strict=True)]

    def reordered(self, ys: Panel, places: list[int]) -> "Timing":
        """For the panel with its series in this order."""
        names, each = tuple(ys.labels[place] for place in places), self.for_each(ys)
        columns = zip(*(each[place] for place in places), strict=True)
        return Timing(*(Panel(column, names) for column in columns))


class Schedule(NamedTuple):
    """The times of a series in order, under a `name`.

    Each has a label, a moment since the `origin`, a row of `ys` or else -1, and a count of the
    Euler steps that lead to it.
    """

    name: Any
    labels: Any
    origin: Any
    moments: np.ndarray
    rows: np.ndarray
    counts: np.ndarray

    @property
    def gaps(self) -> np.ndarray:
        return np.diff(self.moments, prepend=0)

    def grid(self) -> np.ndarray:
        """The moments at which steps begin, and the end of the last."""
        ends = np.append(0, self.counts.cumsum())
        return np.interp(np.arange(ends[-1] + 1), ends, np.append(0, self.moments))


def is_numbering(index: Any) -> bool:
    """Whether it only counts rows, as the index that pandas gives by default does."""
    numbered = isinstance(index, sys.modules["pandas"].RangeIndex)
    return numbered and (index.start, index.step, index.name) == (0, 1, None)


def schedule(clock: Clock, timing: Timing, ys: Tree, length: int | None) -> Schedule:
    """Of a series with so many rows, if it has any."""
    if (given := timing.times) is None:
        given = timeline.first_index(ys)
        if given is None or given.nlevels > 1 or is_numbering(given):
            raise ValueError(
                "This model is in continuous time, so it needs the time of each row. Pass times=, "
                "or give ys an index of times. For several series, use js.panel."
            )
    labels = clock.read(given, "times")
    if length not in (None, len(labels)) or not len(labels):
        raise ValueError(
            f"times has {len(labels)} entries but ys has {length} rows. Give one each."
        )
    start = clock.start_time if timing.start_time is None else timing.start_time
    origin = labels.min() if start is None else clock.read(start, "start_time")[0]
    if _are_dates(labels) != isinstance(origin, datetime.datetime):
        raise TypeError("start_time and the times must both be dates, or both be numbers.")
    moments, rows = clock.since(origin, labels, "times"), np.arange(len(labels))
    if (back := np.diff(moments) < 0).any():
        warn(f"The rows of ys were sorted, since their times go back at {labels[1:][back][0]}.")
    tolerance = ROUND_OFF * np.diff(np.unique(moments)).min(initial=clock.dt)
    if timing.at is not None and np.size(timing.at):
        labels, moments, rows = _with_others(clock, timing.at, origin, labels, tolerance)
    order = np.argsort(moments, kind="stable")
    labels, moments, rows = labels[order], moments[order], rows[order]
    if timing.earlier is not None and moments[0] <= 0:
        raise ValueError(
            f"The times begin at {labels[0]}, but those up to {origin} were filtered already. With "
            "resume=, give only the new rows."
        )
    if moments[0] < -tolerance:
        raise ValueError(
            f"The model starts at {origin}, which is after {labels[0]}. Give an earlier start_time."
        )
    moments = np.where(moments > tolerance, moments, 0)
    gaps = np.diff(moments, prepend=0)
    counts = np.where(
        gaps > 0, clock.splits * np.maximum(np.ceil(gaps / clock.dt - ROUND_OFF), 1), 1
    )
    if counts.sum() > budgets.TRIFLE:
        raise ValueError(
            f"These times span {moments[-1]:.3g} units, which takes {counts.sum():.3g} steps of "
            f"dt={clock.dt:g}. Raise dt, or for dates, time_unit={clock.unit!r}."
        )
    name = getattr(given, "name", None)
    return Schedule(name or "time", labels, origin, moments, rows, counts.astype(int))


def with_later_times(clock: Clock, timing: Timing, ys: Tree, steps: int) -> Timing:
    """With so many times `at`, which go on by the spacing of each series."""
    if not steps:
        return timing
    if isinstance(ys, Panel):
        each = zip(timing.for_each(ys), ys.series, strict=True)
        return timing._replace(
            at=Panel(tuple(with_later_times(clock, *own, steps).at for own in each), None)
        )
    labels, later = schedule(clock, timing, tables.labelled(ys), None).labels, None
    if _are_dates(labels) and len(labels) > 2 and future.frequency_of(labels):
        later = future.extended(labels, steps, None)[-steps:]
    elif not _are_dates(labels) and len(labels) > 1 and future.is_even(labels):
        later = labels[-1] + np.diff(labels).mean() * np.arange(1, steps + 1)
    if later is None or timing.at is not None:
        raise ValueError("steps needs evenly spaced times, and no at. Give the times ahead as at=.")
    return timing._replace(at=later)


def _with_others(
    clock: Clock, at: Any, origin: Any, labels: Any, tolerance: float
) -> tuple[Any, np.ndarray, np.ndarray]:
    """The labels, their moments and their rows, with those of `at` that are new."""
    others = clock.read(at, "at")
    moments, first = np.unique(clock.since(origin, others, "at"), return_index=True)
    known = np.sort(clock.since(origin, labels, "times"))
    is_new = np.searchsorted(known, moments - tolerance) == np.searchsorted(
        known, moments + tolerance
    )
    others = others[first[is_new]]
    if _are_dates(labels):
        both = labels.append(others.tz_convert(labels.tz) if labels.tz else others)
    else:
        both = np.append(labels, others)
    rows = np.append(np.arange(len(labels)), np.full(len(others), -1))
    return both, clock.since(origin, both, "times"), rows


def _are_dates(labels: Any) -> bool:
    return not isinstance(labels, np.ndarray)


def _is_of_pandas(values: Any) -> bool:
    return is_pandas(values) or isinstance(values, import_pandas().Index)
