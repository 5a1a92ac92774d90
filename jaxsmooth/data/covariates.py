"""The inputs of a model in continuous time, at the start and the end of each Euler step."""

from typing import Any, NamedTuple

import numpy as np

from jaxsmooth.data import parts, series, times
from jaxsmooth.data.parts import Part
from jaxsmooth.data.schedule import Clock, EulerGrid
from jaxsmooth.toolbox import staging, trees

# Times in years are often written with few digits, so an input may end this share of a step early.
_FEW_DIGITS = 1e-3
_OWN_TIMES = (
    "For inputs at times of their own, give a pandas object that has those times as its index, "
    'under a name: rename_axis("time").'
)


class Knots(NamedTuple):
    """An input's values in time order, and their moments.

    `points` has their places on the grid, if they belong to its rows. If each value covers a
    period, the moments are the periods' starts and `ends` their ends.
    """

    moments: np.ndarray
    values: Any
    points: np.ndarray | None = None
    ends: np.ndarray | None = None


def own_times(clock: Clock, part: Part, rows: list[Part]) -> Any:
    """The times of an input that has no partner; or `None` if it goes with the rows by position.

    `rows` has `ys` and `times`, if they are labelled.
    """
    index, name = part.index, f"The index of {part.place}"
    if index is None:
        return None
    if times.are_integers(index) and index.min() >= 0:
        is_plain = times.is_numbering(index) and index.is_monotonic_increasing
        if is_plain and all(row.index is None for row in rows):
            return None
        # Row numbers mostly rise by one, and there is one for each row.
        is_dense = (np.diff(np.sort(index)) == 1).sum() > len(index) / 2
        is_of_times = np.array_equal(np.sort(index), np.sort(rows[-1].values))
        if not is_of_times and (is_dense or len(index) == len(rows[-1].values)):
            _refuse_integers(part)
    if not index.is_unique:
        raise ValueError(
            f"{part.place} repeats the time {index[index.duplicated()][0]}. Keep one row."
        )
    return clock.read(index, name)


def partner_of(part: Part, rows: list[Part]) -> Part | None:
    """The first of these whose labels pair the input's rows with its own, as in one table."""
    for row in rows:
        if part.index is None or row.index is None:
            continue
        # pandas numbers rows by integers, so reals are times even if they equal those.
        if part.index.equals(row.index) and times.are_integers(part.index) == times.are_integers(
            row.index
        ):
            return row
        is_numbered = row.numbers is not None and times.are_integers(row.numbers)
        if (
            is_numbered
            and times.are_integers(part.index)
            and (parts.rows_by_label(part.index, row.numbers) >= 0).all()
        ):
            _refuse_if_also_times(part, row, rows[-1].values)
            return row._replace(index=row.numbers)
    return None


def _refuse_if_also_times(part: Part, row: Part, moments: Any) -> None:
    """Labels beyond the row numbers of `ys` may as well be times, if they span those of `ys`."""
    if len(part.index) == len(row.numbers) or not isinstance(moments, np.ndarray):
        return
    spans = part.index.min() <= moments.min() and moments.max() <= part.index.max()
    if spans and not np.array_equal(row.numbers, moments):
        _refuse_integers(part)


def _refuse_integers(part: Part) -> None:
    raise ValueError(
        f"The index of {part.place} holds unnamed whole numbers, which may be times or row "
        f"numbers. Pass to_numpy() to give it a row for each of ys. {_OWN_TIMES}"
    )


def knots_of(clock: Clock, plan: EulerGrid, part: Part, own: Any, values: Any) -> Knots:
    """From its `own` times, or else from `values` that have the order of the rows of `ys`."""
    if own is not None:
        moments = clock.since(plan.origin, own, f"The index of {part.place}")
        order, ends = np.argsort(moments), None
        if times.is_period(own) and clock.accumulates:
            ends = clock.since(plan.origin, own + 1, "inputs")[order]
        return Knots(moments[order], part.values[order], None, ends)
    has_row, shown = plan.rows >= 0, plan.is_shown
    if len(values) == has_row.sum():
        stops, values = has_row, values[plan.rows[has_row]]
    elif len(values) == shown.sum():
        stops = shown
        if (np.diff(plan.rows[has_row]) < 0).any():
            raise ValueError(
                f"{part.place} has a row for each time of times and at, but the rows of ys are "
                f"out of order. Sort them. {_OWN_TIMES}"
            )
    else:
        raise ValueError(
            f"{part.place} has {len(values)} rows but ys has {has_row.sum()}. {_OWN_TIMES}"
        )
    if plan.starts is not None and not np.isnan(starts := plan.starts[stops[shown]]).any():
        return Knots(starts, values, None, plan.moments[stops])
    return Knots(plan.moments[stops], values, plan.ends[stops])


def held_columns(clock: Clock, every: list[Part]) -> list[np.ndarray]:
    """For each input, which of its entries keep their last value. Positions name plain columns."""
    named, known, found = clock.holds if isinstance(clock.holds, tuple) else (), [], []
    for part in every:
        shape = part.values.shape[1:]
        columns = part.columns or (tuple(range(shape[0])) if len(every) == len(shape) == 1 else ())
        known += [name for name in (*part.keys, *columns) if name is not None]
        held = part.truths | any(key in named for key in part.keys)
        held = held | np.array([name in named for name in columns]) if columns else held
        found.append(np.broadcast_to(clock.holds if isinstance(clock.holds, bool) else held, shape))
    if every and (unknown := [name for name in named if name not in known]):
        raise ValueError(
            f"holds names {unknown[0]!r}, but the inputs have {known or 'no names'}. Give them as "
            "a dict or a table, or write holds=True for all."
        )
    return found


class OnGrid(NamedTuple):
    """An input at the start and the end of each step, and whether `holds` must settle it."""

    before: Any
    after: Any
    is_ambiguous: Any = False


def on_grid(
    clock: Clock, plan: EulerGrid, part: Part, knots: Knots, held: Any, earlier: Any, is_read: bool
) -> OnGrid:
    """`earlier` has its values in a filter that is resumed. Moves see it only if it `is_read`."""
    _refuse_if_short(plan, part, knots)
    if knots.ends is not None:
        return _over_periods(plan, part, knots, is_read)
    moments, values, points = knots.moments, series.narrowed(part.place, knots.values), knots.points
    xp = staging.namespace(values, earlier)
    if earlier is not None and moments[0] > plan.tolerance:
        moments, values = np.append(0, moments), xp.concatenate([earlier[-1:], values])
        points = None if points is None else np.append(0, points)
    grid = plan.grid()
    last = np.maximum(np.searchsorted(moments, grid + plan.tolerance, "right") - 1, 0)
    if points is not None:  # Rows that share a time each keep their own.
        last[points] = np.arange(len(points))
    following = np.minimum(last + 1, len(moments) - 1)
    past, span = grid - moments[last], moments[following] - moments[last]
    shares = np.where((past > plan.tolerance) & (span > 0), past / np.where(span > 0, span, 1), 0)
    start, end = values[last], values[following]
    is_between, is_ambiguous = trees.align(shares > 0, start) & ~held[None], False
    # If no move reads it, only its values at the observations matter.
    is_used = is_read | np.isin(np.arange(len(grid)), plan.ends[plan.is_shown])
    is_needed = is_between & trees.align(is_used, start)
    if clock.holds is None and is_needed.any():
        known = knots.values if earlier is None else xp.concatenate([earlier, knots.values])
        is_whole = (xp.nan_to_num(known * 1.0) % 1 == 0).all(0)
        is_ambiguous = (is_needed & (xp.abs(1.0 * end - start) > 0) & is_whole[None]).any()
    # Whole numbers, which may index arrays, stay whole unless they are to be interpolated.
    if values.dtype.kind == "f" or (clock.holds is not None and is_needed.any()):
        start, end = start.astype(trees.real_dtype()), end.astype(trees.real_dtype())
        between = start + trees.align(shares.astype(start.dtype), start) * (end - start)
        start = xp.where(is_between, between, start)
    return OnGrid(start[:-1], start[1:], is_ambiguous)


def _over_periods(plan: EulerGrid, part: Part, knots: Knots, is_read: bool) -> OnGrid:
    """A period's value is that of all its steps, and of the total that ends it."""
    grid = plan.grid()
    middles = (grid[:-1] + grid[1:]) / 2
    period = np.maximum(np.searchsorted(knots.moments, middles, "right") - 1, 0)
    is_lacking = middles > knots.ends[period] + plan.tolerance  # type: ignore[index]
    is_seen = np.isin(np.arange(1, len(grid)), plan.ends[plan.is_shown])
    values = knots.values
    if (is_lacking & (is_read | is_seen)).any() and (
        trees.is_traced(values) or (values != values[:1]).any()
    ):
        label = plan.labels[np.searchsorted(plan.moments[plan.is_shown], middles[is_lacking][0])]
        raise ValueError(f"{part.place} lacks a period before {label}. Give it a row for each.")
    values = series.narrowed(part.place, values)[period]
    return OnGrid(values, values)


def _refuse_if_short(plan: EulerGrid, part: Part, knots: Knots) -> None:
    moments, has_row = plan.moments[plan.is_shown], plan.rows[plan.is_shown] >= 0
    last = (knots.moments if knots.ends is None else knots.ends)[-1]
    slack = max(plan.tolerance, _FEW_DIGITS * np.diff(plan.grid()).max())
    outside = (moments > last + slack) | ((moments < knots.moments[0] - slack) & has_row)
    if outside.any():
        raise ValueError(
            f"{part.place} has no value at {plan.labels[outside][0]}. Give it a row for each time, "
            "of ys and at together; or make it a pandas object whose index covers them all."
        )
