"""The inputs of a model that takes whole steps: their row at each, and any time that they tell."""

from typing import Any

import jax
import numpy as np

from jaxsmooth.data import parts, times
from jaxsmooth.data.grids import ROUNDED
from jaxsmooth.data.layout import MovesRead, Sorted
from jaxsmooth.data.parts import Part
from jaxsmooth.toolbox import trees
from jaxsmooth.toolbox.trees import Tree

# Stored inputs were rounded to float32, so they equal new ones only within this share.
_STORED_PRECISION = 1e-6


def at_each_step(
    own: Sorted, ends: np.ndarray, later: Any, ahead: int, moves_read: MovesRead
) -> Tree:
    """With a row for each step up to the last of the `ends`, and then for those `ahead`.

    `later` has any labels of the latter.
    """
    inputs, arrays = own.given.inputs, []
    for place, part in enumerate(inputs.each):
        if parts.rows_of(part, own.leader) is None:
            rows = _by_position(part, own, ends, ahead)
        else:
            rows = np.append(_by_label(part, own, ends), _ahead_by_label(part, own, later, ahead))
        is_unknown = (rows < 0).any() and not _is_constant(part.values[rows[rows >= 0]], own, place)
        if is_unknown and moves_read(inputs.row_shapes())[place]:
            after = own.labels[np.searchsorted(ends, np.argmax(rows < 0) + 1)]
            raise ValueError(
                f"The rows of ys skip a step before {after}, and the model's move there reads "
                f"{part.place}, which does not have one row for each such step. Give it those "
                'rows, or write freq="rows" if each row of ys is one step.'
            )
        # An input that is lacking is constant, or is not read at a missing row. So any row will do.
        arrays.append(part.values[np.where(rows < 0, rows.max(), rows)])
    return inputs.joined(arrays)


def rows_after(part: Part, own: Sorted) -> np.ndarray:
    """The rows of a labelled input that follow the last one of `ys`."""
    order = np.arange(len(part.values)) if own.times is None else _in_time_order(part)
    return order[np.argmax(order == _paired_rows(part, own)[-1]) + 1 :]


def tell_the_time(own: Sorted, steps: np.ndarray | None, moves_read: MovesRead) -> bool | None:
    """Whether an input is the time elapsed, or the time; `None` if the rows are even anyway.

    `steps` are the gaps between the rows on any grid that they lie on. There the time counts only
    if the transition reads it, since it may be a trend among the regressors.
    """
    gaps = [times.gaps(own.times).astype(float), *([] if steps is None else [steps])]
    if not len(gaps[0]) or np.ptp(gaps[-1]) <= ROUNDED * gaps[-1].min():
        return None
    inputs = own.given.inputs
    for place, part in enumerate(inputs.each):
        for column in _known_columns(part, own, place):
            if any(_are_proportional(x, y) for x in (column[1:], column[:-1]) for y in gaps):
                return True
            is_time = any(_are_proportional(np.diff(column), y) for y in gaps)
            if is_time and (steps is None or moves_read(inputs.row_shapes())[place]):
                return True
    return False


def _known_columns(part: Part, own: Sorted, place: int) -> list[np.ndarray]:
    """Each with a value for each of `own.times`; none if those are traced or lacking."""
    values, before = parts.paired(part, own.leader), _earlier_values(own, place)
    if trees.is_traced((values, before)) or len(values) < len(own.order):
        return []
    values = values[own.order]
    if own.given.earlier and before is not None and before.shape[1:] == values.shape[1:]:
        values = np.concatenate([before[own.given.earlier.ends - 1], values])
    columns = values.reshape(len(values), -1).T.astype(float)
    return list(columns) if len(values) == len(own.times) else []


def _are_proportional(values: np.ndarray, gaps: np.ndarray) -> bool:
    scale = values.sum() / gaps.sum()
    return bool(scale > 0 and np.allclose(values, scale * gaps, ROUNDED, 0))


def _earlier_values(own: Sorted, place: int) -> Any:
    """Those of one input at each step of a filter that is resumed, or `None`."""
    leaves = jax.tree.leaves(own.given.earlier.inputs) if own.given.earlier else []
    return leaves[place] if place < len(leaves) else None


def _is_constant(values: Any, own: Sorted, place: int) -> bool:
    """Whether an input is known never to change, as a trait of a series does not."""
    known = jax.tree.leaves((values, _earlier_values(own, place)))
    if trees.is_traced(known):
        return False
    return all(np.allclose(x, values[:1], _STORED_PRECISION, 0) for x in known)


def _paired_rows(part: Part, own: Sorted) -> np.ndarray:
    rows = parts.rows_of(part, own.leader)
    assert rows is not None
    return rows[own.order]


def _in_time_order(part: Part) -> np.ndarray:
    moments = times.moments(part.index)
    return np.arange(len(part.values)) if moments is None else np.argsort(moments, kind="stable")


def _by_label(part: Part, own: Sorted, ends: np.ndarray) -> np.ndarray:
    """Its row at each step, or -1. Its rows within a gap fill that, if each step has one."""
    rows = _paired_rows(part, own)
    if ends[-1] == len(rows):
        return rows
    order, steps = _in_time_order(part), np.arange(1, ends[-1] + 1)
    ranks, gaps = np.argsort(order)[rows], np.diff(ends, prepend=0)
    is_filled = np.append(ranks[0] >= gaps[0] - 1, np.diff(ranks) == gaps[1:])
    following = np.searchsorted(ends, steps)
    distances = ends[following] - steps
    found = order[np.maximum(ranks[following] - distances, 0)]
    return np.where(is_filled[following] | (distances == 0), found, -1)


def _ahead_by_label(part: Part, own: Sorted, later: Any, ahead: int) -> np.ndarray:
    if not ahead:
        return np.zeros(0, int)
    if later is not None and times.are_times(part.index) == times.are_times(later):
        rows = parts.rows_by_label(part.index, later)
        lacking = later[np.argmax(rows < 0)]
    else:
        rows, lacking = rows_after(part, own)[:ahead], "each step ahead"
    if len(rows) < ahead or (rows < 0).any():
        raise ValueError(
            f"{part.place} has no single row for {lacking}. To predict {ahead} steps it needs "
            "their rows too: add them, or lower steps."
        )
    return rows


def _by_position(part: Part, own: Sorted, ends: np.ndarray, ahead: int) -> np.ndarray:
    """An input with no labels has a row for each row of `ys`, or else for each step."""
    length, count, steps = len(part.values), len(ends), int(ends[-1])
    is_shared, has_gaps = own.given.shares_inputs, steps > count
    if has_gaps:
        # Series that share an input lack different rows, so it must have one for each step.
        is_by_row = length == count + ahead and not is_shared
        has_steps = length >= steps + ahead if is_shared else length == steps + ahead
        if has_steps and own.was_in_order:
            return np.arange(steps + ahead)
    else:
        is_by_row = length >= count + ahead if ahead or is_shared else length == count
    if is_by_row:
        rows = np.full(steps + ahead, -1)
        rows[ends - 1], rows[steps:] = own.order, count + np.arange(ahead)
        return rows
    if ahead:
        raise ValueError(
            f"{part.place} has {length} rows, but needs {count + ahead}: {count} for ys, and then "
            f"{ahead} for the steps ahead. Give it those rows, or change steps."
        )
    span = f", which span {steps} steps" if has_gaps else ""
    raise ValueError(
        f"{part.place} has {length} rows but ys has {count}{span}. Give one row for each time "
        "step: row t - 1 drives the move into x_t and the density of y_t."
    )
