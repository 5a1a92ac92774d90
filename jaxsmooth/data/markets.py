"""Weekdays, and a market's hours. While it is closed no step passes."""

from typing import Any

import numpy as np

from jaxsmooth.data import times
from jaxsmooth.data.grids import ROUNDED, Grid
from jaxsmooth.data.times import DAY

# The open days from Monday: the usual week, one from Sunday to Thursday, and that of a market
# which opens on Sunday evening.
_WEEKS = "1111100", "1111001", "1111101"
# Holidays are at most this many open days in a row, and besides those at most this share of all
# days. A whole week may as well be an outage.
_LONGEST_HOLIDAY, _SHARE_OF_HOLIDAYS = 4, 0.1
# A market has the same times each day. In another zone they shift with the season, so there may be
# this many times as many as one day has.
_SHIFTING = 1.25
# Its coming days have the hours of this many last days.
_RECENT_DAYS = 5


def inferred(dates: list[Any]) -> Grid | None:
    """The clock of all these series together, if they keep a market's times."""
    walls = [times.on_wall(own) for own in dates]
    is_daily = all((np.diff(own // DAY) > 0).all() for own in walls)
    values = [own // DAY * DAY for own in walls] if is_daily else walls
    every = np.unique(np.concatenate(values))
    places = [np.searchsorted(every, own) for own in values]
    # Series of different years leave a gap between them that is in none.
    is_inside = np.zeros(len(every) - 1, bool)
    for own in places:
        is_inside[own[0] : own[-1]] = True
    days = (every // DAY).astype("M8[D]")
    if not is_inside.any() or (week := _week_of(days, is_inside, is_daily)) is None:
        return None
    steps = np.ones(len(is_inside), int) if is_daily else _within_days(every, week, is_inside)
    if steps is None:
        return None
    absent = (
        np.maximum(np.busday_count(days[:-1], days[1:], week) - 1, 0) * is_inside * (steps == 1)
    )
    allowed = _LONGEST_HOLIDAY + _SHARE_OF_HOLIDAYS * len(np.unique(days))
    if absent.max() > _LONGEST_HOLIDAY or absent.sum() > allowed:
        _refuse(f"lack more weekdays than holidays explain, as after {days[absent.argmax()]}")

    def later(place: int, count: int) -> Any:
        coming = np.append(every[places[place][-1] + 1 :], _next(every, week, count))[:count]
        return times.from_wall(coming + is_daily * (walls[place][-1] % DAY), dates[place].tz)

    reached = np.append(0, steps.cumsum())
    return Grid([np.diff(reached[own]) for own in places], later, is_exact=False)


def _week_of(days: np.ndarray, is_inside: np.ndarray, is_daily: bool) -> str | None:
    """The open days. Only the usual weekend counts when it is seen once."""
    fitting = [week for week in _WEEKS[: 2 if is_daily else 3] if np.is_busday(days, week).all()]
    for week in fitting:
        if (_skip_a_weekend(days, week) & is_inside).sum() >= (1 if week == _WEEKS[0] else 2):
            return week
    # Hours may show a market within one week.
    return _WEEKS[0] if _WEEKS[0] in fitting and not is_daily else None


def _skip_a_weekend(days: np.ndarray, week: str) -> np.ndarray:
    return (np.busday_count(days[:-1], days[1:], week) == 1) & (np.diff(days).astype(int) > 1)


def _within_days(every: np.ndarray, week: str, is_inside: np.ndarray) -> np.ndarray | None:
    """The steps between these times, if the same closure comes back, as an outage does not."""
    (day, hour), gaps = np.divmod(every, DAY), np.diff(every)
    hours, slot = np.unique(hour, return_inverse=True)
    is_overnight, most = np.diff(day) > 0, np.unique(day, return_counts=True)[1].max()
    if len(hours) > _SHIFTING * most or is_overnight.all():
        return None
    step, days = np.quantile(gaps[~is_overnight], 0.5, method="lower"), day.astype("M8[D]")
    if closes_at_night := np.ptp(hours) + step < DAY:
        is_closure, steps = is_overnight, np.diff(slot)
    else:
        is_closure = np.diff(day) - np.busday_count(days[:-1], days[1:], week) > 0
        steps = np.round(gaps / step).astype(int)
        if np.abs(gaps / step - steps)[~is_closure].max() > ROUNDED:
            return None
    is_closure = is_closure & is_inside
    ends = np.stack([slot[:-1], slot[1:]])[:, is_closure]
    if not is_closure.any():
        return None
    if np.unique(ends, axis=1, return_counts=True)[1].max() < 2:
        if (ends == [[len(hours) - 1], [0]]).all():
            closure = "night" if closes_at_night else "weekend"
            _refuse(f"skip one {closure}, which may be a market's or an outage")
        return None
    return np.where(is_closure | ~is_inside, 1, steps)


def _next(every: np.ndarray, week: str, count: int) -> np.ndarray:
    """The open times after all of these."""
    day, hour = np.divmod(every, DAY)
    hours = np.unique(hour[day >= np.unique(day)[-_RECENT_DAYS:][0]])
    offsets = np.arange(2 * (count // len(hours)) + 7)
    days = np.busday_offset(day[-1].astype("M8[D]"), offsets, weekmask=week).astype(int)
    coming = (days[:, None] * DAY + hours[None]).ravel()
    if week == _WEEKS[-1]:  # Its first and last days are short.
        coming = coming[np.isin(coming % (7 * DAY), every % (7 * DAY))]
    return coming[coming > every[-1]][:count]


def _refuse(reason: str) -> None:
    raise ValueError(
        f'The times of ys {reason}. Write freq="rows" if each row is one step. If absent times are '
        'missing rows, write the step, such as freq="B" for weekdays, "D" or "h".'
    )
