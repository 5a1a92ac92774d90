"""Regular grids of times: the one that some labels lie on, or the one that `freq` states."""

import datetime
import numbers
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxsmooth.data import times
from jaxsmooth.data.series import import_pandas
from jaxsmooth.data.times import DAY, HOUR
from jaxsmooth.toolbox import limits

#: Times that were rounded are on a grid within this share of its step.
ROUNDED = 0.01
#: So are times that only roughly keep to it, such as a weekly report that a holiday moves by a day.
ROUGH = 0.15
# Monthly dates, such as the last trading day, keep to one place in the month within this many days.
_DAYS_OF_A_PLACE = 6
# Whole numbers such as 20234 and 202311 are a year times a power of ten, plus a quarter or a month.
_CODES = (10, 4), (100, 12)
_WEEKS, _DAY_CODE = 53, "%Y%m%d"


class Grid(NamedTuple):
    """The clock of some series, whose labels are in time order.

    Attributes:
        gaps: for each series, how many steps lead from each row to the next.
        later: gives the labels of a number of steps after the series at a position, or `None`.
        is_exact: whether those are certain. Holidays, for one, are not known ahead.
    """

    gaps: list[np.ndarray]
    later: Callable[[int, int], Any]
    is_exact: bool = True

    @property
    def num_absent(self) -> int:
        return sum(int((own - 1).sum()) for own in self.gaps)


def common_step(series: list[np.ndarray], tolerance: float) -> float | None:
    """The shortest gap of these rising numbers, if it is the commonest and divides all others.

    A gap that several series share counts once.
    """
    gaps = np.concatenate([np.diff(own) for own in series])
    if len(series) > 1:
        starts = np.concatenate([own[:-1] for own in series])
        order = np.lexsort((gaps, starts))
        pairs = np.stack([starts, gaps])[:, order]
        gaps = pairs[1, np.append(True, np.diff(pairs).any(0))[: len(order)]]
    if not len(gaps) or gaps.min() <= 0:
        return None
    step = gaps[gaps < 1.5 * gaps.min()].mean()
    counts = np.round(gaps / step)
    tally = np.unique(counts, return_counts=True)[1]
    is_commonest = len(tally) == 1 or tally[0] == tally.max() > 1
    return step if is_commonest and np.abs(gaps / step - counts).max() <= tolerance else None


def inferred(indices: list[Any]) -> Grid | None:
    """The grid of these labels, all of one kind, if they lie on one."""
    first, values = indices[0], [times.moments(index) for index in indices]
    if times.is_period(first) and not is_dated(first):
        kind = type(first)
        return _regular(values, 0, lambda _, later: kind.from_ordinals(later, freq=first.freq))
    if is_dated(first):
        return next(filter(None, _of_dates([times.dates(index) for index in indices])), None)
    if first.dtype.kind == "m":
        return _regular(values, ROUGH, lambda _, later: import_pandas().to_timedelta(later, "us"))
    return _of_numbers(values)


def is_dated(index: Any) -> bool:
    """Whether the labels are dates. Periods longer than a day are counted by their ordinals."""
    if times.is_period(index):
        return index.freq.rule_code in ("D", "B", "h", "min", "s", "ms", "us", "ns")
    return times.dates(index) is not None


def declared(indices: list[Any]) -> Grid | None:
    """The grid that pandas itself keeps for these labels, if they all fill the same one."""
    pandas = import_pandas()
    if all(
        isinstance(own, pandas.RangeIndex) and own.step == 1 and not own.start for own in indices
    ):
        gaps = [np.ones(len(own) - 1, int) for own in indices]
        return Grid(gaps, lambda place, count: pandas.RangeIndex(count) + len(indices[place]))
    freq = getattr(indices[0], "freq", None)
    if freq is None or freq.n < 1 or any(getattr(own, "freq", None) != freq for own in indices):
        return None
    if times.is_period(indices[0]) and any((np.diff(own.asi8) != freq.n).any() for own in indices):
        return None

    def later(place: int, count: int) -> Any:
        if isinstance(index := indices[place], import_pandas().DatetimeIndex):
            return _after(index, freq, count)
        return import_pandas().Index([index[-1] + step * freq for step in range(1, count + 1)])

    has_holidays = isinstance(freq, pandas.offsets.BusinessDay | pandas.offsets.BusinessHour)
    return Grid([np.ones(len(index) - 1, int) for index in indices], later, not has_holidays)


def stated(indices: list[Any], freq: Any) -> Grid:
    """The grid of this step that runs through the first label of each series."""
    pandas, first = import_pandas(), indices[0]
    is_number = isinstance(freq, numbers.Real) and not isinstance(freq, np.timedelta64)
    if is_number != (first.dtype.kind in "iuf"):
        wanted = 'a frequency of pandas, such as "D" or "MS"' if is_number else "a number"
        raise ValueError(f'For labels such as {first[0]}, freq must be "rows" or {wanted}.')
    if is_number:
        if (counted := _counted([times.moments(index) for index in indices])) is None:
            raise ValueError(
                f"Labels such as {first[0]} look like years and weeks, of which a year has 52 or "
                '53. Turn them into dates, or write freq="rows" if each row is one step.'
            )
        return _with_step(indices, freq, freq, counted.labels, counted.values)
    freq = pandas.Timedelta(freq) if isinstance(freq, np.timedelta64) else freq
    if isinstance(freq, datetime.timedelta) and not freq % datetime.timedelta(1):
        freq = f"{freq.days}D"
    offset = pandas.tseries.frequencies.to_offset(freq)
    if first.dtype.kind == "m":
        step = offset.nanos // 1000
        return _with_step(indices, freq, step, lambda _, later: pandas.to_timedelta(later, "us"))
    dates = [times.dates(index) for index in indices]
    if _is_within_days(offset):
        return _with_step(dates, freq, offset.nanos // 1000, _instants(dates))
    gaps = []
    for place, own in enumerate(dates):
        if times.is_period(first) and not offset.is_on_offset(own[0]):
            own = dates[place] = indices[place].to_timestamp(how="end").normalize()
        wall = own.tz_localize(None).as_unit("us")
        wall = wall if isinstance(offset, pandas.offsets.BusinessHour) else wall.normalize()
        places = pandas.date_range(wall[0], wall[-1], freq=offset).get_indexer(wall)
        _refuse_if_off(indices[place], (places < 0) | wall.duplicated(), freq)
        gaps.append(np.diff(places))
    return Grid(gaps, lambda place, count: _after(dates[place], offset, count))


def _with_step(
    indices: list[Any], freq: Any, step: Any, labels: Callable[..., Any], values: Any = None
) -> Grid:
    if not step > 0:
        raise ValueError(f"freq must be positive, but is {freq!r}.")
    values, gaps = values or [times.moments(index) for index in indices], []
    for index, own in zip(indices, values, strict=True):
        counts = np.diff(own) / step
        is_off = (np.abs(counts - np.round(counts)) > ROUGH) | (counts < 0.5)
        _refuse_if_off(index, np.append(False, is_off), freq)
        limits.check_rows(int(counts.sum()), f"With freq={freq!r}, ys")
        gaps.append(np.round(counts).astype(int))
    return Grid(gaps, _by_step(values, step, labels))


def _refuse_if_off(index: Any, is_off: np.ndarray, freq: Any) -> None:
    if is_off.any():
        raise ValueError(
            f"The time {index[is_off.argmax()]} is not a step of freq={freq!r}. Give the step that "
            'all the rows keep to, or resample them. freq="rows" makes each row one step.'
        )


def _regular(values: list[Any], tolerance: float, labels: Callable[..., Any]) -> Grid | None:
    """The grid of these numbers. `labels` takes a series' position and its later numbers."""
    if (step := common_step(values, tolerance)) is None:
        return None
    gaps = [np.round(np.diff(own) / step).astype(int) for own in values]
    is_exact = tolerance <= ROUNDED or common_step(values, ROUNDED) is not None
    return Grid(gaps, _by_step(values, step, labels), is_exact)


def _by_step(values: list[Any], step: Any, labels: Callable[..., Any]) -> Callable[[int, int], Any]:
    def later(place: int, count: int) -> Any:
        own = values[place]
        is_whole = own.dtype.kind == "i" and (step % 1 == 0 or step > 1 / ROUNDED)
        return labels(
            place, own[-1] + (round(step) if is_whole else step) * np.arange(1, count + 1)
        )

    return later


def _of_numbers(values: list[Any]) -> Grid | None:
    if (counted := _counted(values)) is None:
        return None
    grid = _regular(
        counted.values, ROUGH if counted.values[0].dtype.kind == "f" else 0, counted.labels
    )
    # Days that are absent from such codes may be a market's holidays.
    return None if grid and grid.num_absent and counted.are_days else grid


class _Counted(NamedTuple):
    """Numbers as counts of their unit, and the function that turns such counts into labels."""

    values: list[Any]
    labels: Callable[[int, np.ndarray], Any]
    are_days: bool = False


def _counted(values: list[Any]) -> _Counted | None:
    """Codes such as 202311 are decoded. Those of weeks in several years cannot be."""
    pandas, every = import_pandas(), np.concatenate(values)
    if every.dtype.kind == "f":
        return _Counted([own.astype(float) for own in values], lambda _, n: pandas.Index(n))
    if code := next((code for code in _CODES if _are_codes(every, *code)), None):
        scale, parts = code
        counts = [own // scale * parts + own % scale - 1 for own in values]
        return _Counted(counts, lambda _, n: pandas.Index(n // parts * scale + n % parts + 1))
    if _are_codes(every, 100, _WEEKS):
        # A year has 52 weeks or 53, by conventions that differ, so the turn of a year is unknown.
        def within_year(_: int, later: np.ndarray) -> Any:
            return pandas.Index(later) if later[-1] - later[0] // 100 * 100 < _WEEKS else None

        spans_years = any(np.ptp(own // 100) for own in values)
        return None if spans_years else _Counted(values, within_year)
    if _are_codes(every // 100, 100, 12):
        dates = [
            pandas.to_datetime(own.astype(str), format=_DAY_CODE, errors="coerce") for own in values
        ]
        if not any(own.hasnans for own in dates):

            def as_codes(_: int, days: np.ndarray) -> Any:
                return times.from_wall(days * DAY, None).strftime(_DAY_CODE).astype(int)

            return _Counted([times.on_wall(own) // DAY for own in dates], as_codes, are_days=True)
    return _Counted(values, lambda _, n: pandas.Index(n))


def _are_codes(values: np.ndarray, scale: int, parts: int) -> bool:
    year, part = np.divmod(values, scale)
    return times.are_years(year) and bool(((part > 0) & (part <= parts)).all())


def _of_dates(dates: list[Any]) -> Iterator[Grid | None]:
    """The readings to try in turn. Exact ones come before rough ones."""
    walls = [times.on_wall(own) for own in dates]
    months = _of_months(dates, walls)
    yield months if months and months.is_exact else None
    # Where midnight is skipped, a day begins at one.
    if all(np.ptp(own % DAY) <= HOUR for own in walls):

        def at_usual_hour(place: int, days: np.ndarray) -> Any:
            hour = np.quantile(walls[place] % DAY, 0.5, method="lower")
            return times.from_wall(days * DAY + hour, dates[place].tz)

        yield _regular([own // DAY for own in walls], 0, at_usual_hour)
    instants = [times.moments(own) for own in dates]
    # When the clocks change, hourly rows keep their distance, and rows at set hours keep those.
    exact = [
        _regular(instants, 0, _instants(dates)),
        _regular(walls, 0, lambda place, later: times.from_wall(later, dates[place].tz)),
    ]
    yield min(filter(None, exact), key=lambda grid: grid.num_absent, default=None)
    yield months
    yield _regular(instants, ROUGH, _instants(dates))


def _of_months(dates: list[Any], walls: list[np.ndarray]) -> Grid | None:
    """If each series keeps to one place in the month."""
    months, wanted_days, is_exact = [], [], True
    for wall in walls:
        days = wall.view("M8[us]").astype("M8[D]")
        month = days.astype("M8[M]")
        day, left = (days - month).astype(int), (_last_day(month) - days).astype(int)
        if min(np.ptp(day), np.ptp(left)) > _DAYS_OF_A_PLACE:
            return None
        is_exact &= bool(((day == day.max()) | (left == 0)).all())
        months.append(month.astype(int))
        wanted_days.append(day.max() if left.any() else 30)

    def labels(place: int, later: np.ndarray) -> Any:
        own = dates[place]
        if not is_exact and len(own) > 2 and (offset := _inferred_offset(own)):
            return _after(own, offset, len(later))
        month = later.astype("M8[M]")
        days = np.minimum(
            month.astype("M8[D]").astype(int) + wanted_days[place], _last_day(month).astype(int)
        )
        return times.from_wall(days * DAY + walls[place][-1] % DAY, own.tz)

    grid = _regular(months, 0, labels)
    return grid and grid._replace(is_exact=is_exact)


def _last_day(months: np.ndarray) -> np.ndarray:
    return (months + np.timedelta64(1, "M")).astype("M8[D]") - np.timedelta64(1, "D")


def _inferred_offset(dates: Any) -> Any:
    """The frequency that pandas sees in these dates, such as the last weekday of each month."""
    with warnings.catch_warnings(action="ignore"):  # It gives text or an offset: either will do.
        return import_pandas().tseries.frequencies.to_offset(dates.inferred_freq)


def _instants(dates: list[Any]) -> Callable[[int, np.ndarray], Any]:
    return lambda place, later: times.from_wall(later, "UTC").tz_convert(dates[place].tz)


def _is_within_days(offset: Any) -> bool:
    """Whether it is a fixed length of time. Days and longer steps follow the wall's clock."""
    offsets = import_pandas().offsets
    return isinstance(offset, offsets.Tick) and not isinstance(offset, offsets.Day)


def _after(dates: Any, offset: Any, count: int) -> Any:
    last = dates[-1:].as_unit("us")
    if _is_within_days(offset):
        return import_pandas().date_range(last[0], periods=count + 1, freq=offset)[1:]
    with warnings.catch_warnings(action="ignore"):  # Offsets of business days are slow, and say so.
        later = import_pandas().date_range(last.tz_localize(None)[0], None, count + 1, offset)
    return times.from_wall(times.on_wall(later[1:]), dates.tz)
