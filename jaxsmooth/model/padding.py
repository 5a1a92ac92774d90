"""Lengths rounded up, so that a series with a few more rows runs the same compiled programs.

The added rows are missing and leave the state as it is, so they change no answer.
"""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxsmooth.data.ticks import Tick
from jaxsmooth.model.problem import SomeTarget, Step, Target
from jaxsmooth.toolbox import staging, trees
from jaxsmooth.toolbox.trees import Tree

# A series gains up to 16 rows, or an eighth of its length. Round lengths are common, so a
# few more rows always fit.
_LEAST_STEP, _SHARE, _ROOM = 16, 8, 3
#: A shorter series keeps its length.
SHORTEST = 2 * _LEAST_STEP


def rounded_length(length: int) -> int:
    if length < SHORTEST:
        return length
    step = max(_LEAST_STEP, (1 << (length.bit_length() - 1)) // _SHARE)
    return -(-(length + _ROOM) // step) * step


def with_missing_rows(xp: Any, steps: Step, length: int) -> Step:
    """Up to `length`. They repeat the last row, so that integers stay integers."""
    rows, (*series, count) = np.arange(length), steps.time.shape
    place = (slice(None),) * len(series) + (np.minimum(rows, count - 1),)
    y, u, observed = trees.row(steps[1:], place)
    extra = np.broadcast_to(rows >= count, (*series, length))
    y = jax.tree.map(
        lambda x: xp.where(trees.align(extra, x), xp.nan, x) if x.dtype.kind == "f" else x, y
    )
    u = dataclasses.replace(u, moves=u.moves & ~extra) if isinstance(u, Tick) else u
    return Step(np.broadcast_to(rows + 1, extra.shape).astype(np.int32), y, u, observed & ~extra)


def padded(target: SomeTarget) -> SomeTarget:
    if (length := rounded_length(target.num_steps)) == target.num_steps:
        return target
    steps = trees.on_host(target.steps)
    steps = with_missing_rows(staging.namespace(steps), steps, length)
    return target.with_rows(trees.to_device(steps), np.int32(target.num_steps))


def unpadded(target: SomeTarget) -> SomeTarget:
    """With no guide, if it was padded."""
    if target.length is None:
        return target
    rows = (slice(None),) * len(target.series_shape) + (slice(int(target.length)),)
    return target.with_rows(trees.to_device(trees.row(trees.on_host(target.steps), rows)), None)


def cut(target: Target, points: Tree, batch_axes: int) -> Tree:
    """Draws from a padded target, without the states of its padding."""
    rows = (slice(None),) * (batch_axes + len(target.series_shape))
    rows += (slice(int(target.length) + 1),)
    if points is None or not target.draws_parameters:
        return trees.row(points, rows)
    return points | {"path": trees.row(points["path"], rows)}
