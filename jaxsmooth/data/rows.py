"""Series whose model takes one step at a time, laid on the steps of their one clock."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxsmooth.data import parts, reading, series, step_inputs, times
from jaxsmooth.data.grids import Grid
from jaxsmooth.data.layout import Earlier, Given, Layout, MovesRead, Sorted, Timing
from jaxsmooth.data.parts import Part
from jaxsmooth.toolbox import limits, staging, trees
from jaxsmooth.toolbox.trees import Tree


def laid_out(every: list[Given], timing: Timing, moves_read: MovesRead) -> list[Layout]:
    """Absent times become missing rows."""
    freq, each = timing.freq, []
    for given in every:
        with naming(given.name):
            each.append(_sorted(given, freq, timing.ahead))
    timed = [own for own in each if own.times is not None]
    if freq is not None and not reading.is_each_row(freq) and len(timed) < len(each):
        raise ValueError(f"freq={freq!r} needs times, but ys has none. Give it an index of them.")

    def are_told(grid: Grid | None) -> bool:
        gaps = grid.gaps if grid else [None] * len(timed)
        told = [
            step_inputs.tell_the_time(own, steps, moves_read)
            for own, steps in zip(timed, gaps, strict=True)
        ]
        return any(told) and False not in told

    grid = reading.grid_of([own.times for own in timed], freq, are_told)
    if grid is None and any(len(own.times) > 1 for own in timed):
        freq = reading.ROWS
    places, layouts = iter(range(len(timed))), []
    for own in each:
        place = None if own.times is None else next(places)
        with naming(own.given.name):
            own_grid = None if place is None else grid
            layouts.append(_laid_out(own, own_grid, place, timing.ahead, moves_read))
    return [layout._replace(freq=freq) for layout in layouts]


@contextlib.contextmanager
def naming(name: str | None) -> Iterator[None]:
    """Put the name of a panel's series before any error."""
    try:
        yield
    except (TypeError, ValueError) as error:
        if name is None:
            raise
        raise type(error)(f"In series {name}: {error}") from None


def _sorted(given: Given, freq: Any, ahead: int) -> Sorted:
    leader = _leader(given, ahead)
    limits.check_rows(len(leader.values), leader.place)
    level = reading.time_level(leader.index, freq)
    order = reading.order_of(level, freq)
    if order is None:
        return Sorted(given, leader, np.arange(len(leader.values)), None)
    index = level if (np.diff(order) > 0).all() else level[order]
    return Sorted(given, leader, order, _after_earlier(index, given.earlier, freq))


def _leader(given: Given, ahead: int) -> Part:
    """The part of `ys` whose labels count. With no times of its own it takes those of inputs."""
    if not given.ys.each:
        return given.inputs.leader
    leader = given.ys.leader
    if times.are_times(leader.index) or not given.inputs.each or given.shares_inputs:
        return leader
    dated, count = given.inputs.leader, len(leader.values)
    if not times.are_times(dated.index):
        return leader
    if leader.index is not None:
        return leader._replace(index=dated.index[parts.rows_of(dated, leader)])
    if (times.gaps(dated.index) < 0).any():
        raise ValueError(
            f"The times of {dated.place} are out of order, and ys has none to pair them with. Give "
            "ys those too, or sort both. If they are no times, pass to_numpy()."
        )
    has_all = len(dated.values) == count or (ahead and len(dated.values) > count)
    return leader._replace(index=dated.index[:count]) if has_all else leader


def _after_earlier(index: Any, earlier: Earlier | None, freq: Any) -> Any:
    """The labels of earlier rows and of these, or `None` if they do not run on from each other."""
    if earlier is None:
        return index
    before = reading.time_level(earlier.labels, reading.ROWS)
    if before is None or times.moments(before) is None or times.is_numbering(index):
        return None
    if times.moments(both := times.joined(before, index)) is None:
        raise ValueError(f"ys has labels such as {index[0]}, but the earlier rows had {before[0]}.")
    if times.gaps(both)[len(before) - 1] <= 0:
        raise ValueError(
            f"ys begins at {index[0]}, but the rows up to {before[-1]} were filtered already. With "
            "resume=, give only the new rows of ys and inputs."
        )
    return both


def _laid_out(
    own: Sorted, grid: Grid | None, place: Any, ahead: int, moves_read: MovesRead
) -> Layout:
    """`place` is the position of this series among those of the grid."""
    given, leader, order, _ = own
    ends = _ends(own, grid, place)
    limits.check_rows(int(ends[-1]), "With its absent times, ys")
    y, observed = None, np.zeros(ends[-1], bool)
    if given.ys.each:
        y = given.ys.joined([_with_gaps(x[order], ends) for x in given.ys.in_order_of(leader)])
        observed = series.observed_rows(y)
    later = _later_labels(own, grid, place, ahead) if ahead else None
    u = step_inputs.at_each_step(own, ends, later, ahead, moves_read)
    layout = Layout(y, trees.row(u, slice(ends[-1])), observed, ends, own.labels)
    if not ahead:
        return layout
    labels = None if later is None else times.joined(own.labels, later)
    coming = trees.row(u, slice(ends[-1], None))
    _refuse_gaps_ahead(coming, labels, len(ends))
    return layout._replace(later_labels=labels, later_inputs=coming)


def _ends(own: Sorted, grid: Grid | None, place: Any) -> np.ndarray:
    """The step of each row, counted from the last of any earlier ones."""
    count, earlier = len(own.order), own.given.earlier
    gaps = np.ones(count, int) if grid is None else np.append(1, grid.gaps[place])
    if earlier and len(gaps) > count and not np.array_equal(gaps[:-count].cumsum(), earlier.ends):
        raise ValueError(
            "Beside the new rows, the times of the earlier ones read differently. Write the freq "
            'that those were filtered by, such as freq="rows", or filter all the rows again.'
        )
    return gaps[-count:].cumsum()


def _with_gaps(values: Any, ends: np.ndarray) -> Any:
    """With a row of NaN at each step that has none."""
    if ends[-1] == len(values):
        return values
    steps = np.arange(1, ends[-1] + 1)
    rows = np.searchsorted(ends, steps)
    has_row = trees.align(ends[rows] == steps, values)
    return staging.namespace(values).where(has_row, values[rows], np.nan)


def _later_labels(own: Sorted, grid: Grid | None, place: Any, count: int) -> Any:
    """Those of the rows ahead, or `None`. The inputs give them where the clock cannot."""
    labels, inputs = own.labels, own.given.inputs
    if labels is None or labels.nlevels > 1:
        return None
    if not (grid and grid.is_exact) and inputs.each and inputs.leader.index is not None:
        index, rows = inputs.leader.index, step_inputs.rows_after(inputs.leader, own)
        if len(rows) >= count and times.are_times(index) == times.are_times(labels):
            return times.like(labels, index[rows[:count]])
    if grid is not None:
        return times.like(labels, grid.later(place, count))
    if len(labels) == 1 and times.are_times(labels):
        raise ValueError(f"One row, at {labels[0]}, shows no step to go on by. Write it as freq=.")
    return None


def _refuse_gaps_ahead(inputs: Tree, labels: Any, count: int) -> None:
    leaves = [x for x in jax.tree.leaves(inputs) if len(x) and not trees.is_traced(x)]
    if leaves and (gaps := np.isnan(trees.ravel_rows(leaves, 1)).any(1)).any():
        row = count + gaps.argmax()
        raise ValueError(
            f"inputs holds NaN at {f'row {row}' if labels is None else labels[row]}, which is to "
            "be predicted. Fill it in, or lower steps."
        )
