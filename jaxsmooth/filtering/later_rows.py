"""Adding rows to an earlier result of `filter`."""

from typing import Any

import jax
import numpy as np

from jaxsmooth.data import timeline, times
from jaxsmooth.data.panels import Panel
from jaxsmooth.data.schedule import Timing
from jaxsmooth.data.series import observed_rows
from jaxsmooth.data.ticks import Tick, rows_reached
from jaxsmooth.filtering.filtered import Filtered, Memory, restructured
from jaxsmooth.mcmc.statistics.averages import nothing
from jaxsmooth.model import failures
from jaxsmooth.model.problem import Conditional, Step
from jaxsmooth.model.shapes import describe
from jaxsmooth.results.labels import Labels, labels_from, panel_labels
from jaxsmooth.toolbox import staging, trees
from jaxsmooth.toolbox.backend.versions import is_tracing
from jaxsmooth.toolbox.tolerances import TELLING_ROWS
from jaxsmooth.toolbox.trees import Tree
from jaxsmooth.toolbox.warn import warn
from jaxsmooth.tracing import fingerprint, probe

_KEPT_OF_TICKS = "before", "after", "length", "moves", "empties", "reported"
_OTHER_MODEL = "Cannot resume with another model. Filter all the rows again."
_ONLY_NEW = "With resume=, give only the new rows of ys and inputs."


def stored(steps: Step) -> tuple[Tree, Tree]:
    """The `ys` and `inputs` that a result keeps. In continuous time they have every Euler step."""
    _, ys, u, observed = trees.on_host(steps)
    if not isinstance(u, Tick):
        return ys, u
    return ys, {name: getattr(u, name) for name in _KEPT_OF_TICKS} | {"observed": observed}


def from_last_time(timing: Timing, earlier: Filtered) -> Timing:
    """For new rows in continuous time, which start where the earlier ones ended."""
    labels = earlier.labels
    if not labels.grid:
        raise ValueError(_OTHER_MODEL)
    each = [labels.of_series(index) for index in range(len(labels.series))] or [labels]
    ends = [
        trees.row(earlier.memory.inputs, (index,) * bool(labels.series) + (int(own.moves) - 1,))
        for index, own in enumerate(each)
    ]
    columns = tuple(own.last() for own in each), tuple(ends)
    start, last = (Panel(own, labels.names) if labels.series else own[0] for own in columns)
    return timing._replace(start_time=start, earlier=last)


def going_on(target: Conditional, earlier: Filtered) -> Filtered:
    """The earlier result, in the target's containers. Traced values cannot be checked."""
    memory, series, axis = earlier.memory, target.one_series(), len(target.series_shape)
    if memory.rows.log_likelihoods.ndim > axis + 1:
        raise ValueError("Cannot resume a batch of results at once. Map over it with jax.vmap.")
    old, new = (_first_row(ys, axis) for ys in (memory.ys, target.steps.y))
    if _layout(old) != _layout(new):
        raise ValueError(
            f"The new rows are {describe(new)}, but the earlier ones were {describe(old)}. Keep "
            "the time axis even for one row."
        )
    inputs, state = _first_row(stored(target.steps)[1], axis), series.state_shape()
    if _layout(_first_row(memory.inputs, axis)) != _layout(inputs):
        raise ValueError(
            "Cannot resume: the rows of inputs have other shapes than the earlier ones."
        )
    if _layout(_first_row(earlier.mean, axis)) != _layout(state):
        raise ValueError(_OTHER_MODEL)
    earlier = restructured(earlier, state, new, inputs)
    if not (is_tracing() or trees.is_traced(earlier)):
        _check_values(target, earlier)
    return earlier


def _check_values(target: Conditional, earlier: Filtered) -> None:
    """Refuse another model, other parameters, or rows that are not new."""
    if code := int(earlier.status):
        raise ValueError(f"Cannot resume a run that failed. {failures.explain(code)}")
    origin, now = earlier.memory.origin, jax.tree.leaves(target.parameters.reals())
    if len(origin.parameters) != len(now) or not all(map(np.array_equal, origin.parameters, now)):
        raise ValueError("Cannot resume with other parameters. Filter all the rows again.")
    index = int(origin.series)
    steps = _steps_of(earlier.memory, earlier.labels, index)
    old, new = (trees.ravel_rows(rows, 1) for rows in (steps.y, target.series(index).steps.y))
    telling = (
        not earlier.labels.grid and len(old) >= TELLING_ROWS and len(np.unique(old, axis=0)) > 2
    )
    if telling and np.array_equal(old, new[: len(old)], equal_nan=True):
        raise ValueError(f"ys begins with the rows that were filtered already. {_ONLY_NEW}")
    # A model may have been built again, as in another process, so it is told by what it gives.
    first = target.series(index).with_steps(trees.row(steps, slice(int(origin.rows))))
    (moves, signature), own = probe.probe(first, nothing), fingerprint.of_model(target.model)
    if not fingerprint.are_of_one_model(
        (origin.fingerprint, own), (origin.signature, signature), probe.are_whole(moves)
    ):
        raise ValueError(_OTHER_MODEL)


def _first_row(tree: Tree, axis: int) -> Tree:
    """Its shapes, where time is on this axis."""
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[axis + 1 :], x.dtype), tree)


def _layout(tree: Tree) -> list[Any]:
    return [(trees.path_name(path), leaf.shape) for path, leaf in jax.tree.leaves_with_path(tree)]


def joined_labels(earlier: Filtered, new: Labels) -> Labels:
    old = earlier.labels
    names = [list(labels.names) for labels in (old, new)]
    if names[0] != names[1]:
        found, wanted = (own or "one series" for own in names[::-1])
        raise ValueError(
            f"Cannot resume: ys has {found}, but the earlier result has {wanted}. Give a row of "
            "NaN for a series with no news."
        )
    if not old.series:
        return _joined(old, new)
    each = [_joined(old.of_series(i), new.of_series(i)) for i in range(len(old.series))]
    return panel_labels(names[0], each)


def _joined(old: Labels, new: Labels) -> Labels:
    count = old.num_steps + new.num_steps
    if old.grid:
        grid = (old.grid[0] + tuple(int(old.moves) + end for end in new.grid[0]),)
        ((name, dtype, values),) = old.levels
        if not dtype:
            return Labels(count, ((name, dtype, values + new.levels[0][2]),), grid=grid)
        first, later = old.to_index(), new.to_index()
        index = first.append(later.tz_convert(first.tz) if first.tz else later)
        return labels_from(index.rename(name))._replace(grid=grid)
    if not old.levels or len(old.levels) != len(new.levels):
        return Labels(count)
    index = old.to_index().append(new.to_index())
    if (moments := times.as_numbers(index)) is not None:
        if moments[old.num_steps] <= moments[old.num_steps - 1]:
            raise ValueError(
                f"ys begins at {index[old.num_steps]}, but the rows up to "
                f"{index[old.num_steps - 1]} were filtered already. {_ONLY_NEW}"
            )
        if timeline.unevenness(index[: old.num_steps], None) is None and (
            doubt := timeline.unevenness(index[: old.num_steps + 1], None)
        ):
            warn(f"The index of ys {doubt}")
    return labels_from(index)


def joined_memory(old: Memory, new: Memory, before: Labels, added: Labels) -> Memory:
    """Each series goes on from its own end, and repeats its last row to the longest."""

    def joined(first: Tree, second: Tree, ends: np.ndarray, more: np.ndarray) -> Tree:
        lengths, longest = (ends + more)[..., None], ends.max()
        times = np.minimum(np.arange(lengths.max()), lengths - 1)
        places = np.where(times < ends[..., None], times, times - ends[..., None] + longest)
        axis = places.ndim - 1

        def after(first: Any, second: Any) -> Any:
            """States have a row for `x_0` too, which `second` shares with the end of `first`."""
            xp, extra = staging.namespace(first, second), first.shape[axis] - longest
            both = xp.concatenate(
                [first, second[(slice(None),) * axis + (slice(extra, None),)]], axis
            )
            own = np.pad(places + extra, [(0, 0)] * axis + [(extra, 0)])
            return both[np.arange(len(own))[:, None], own] if axis else both[own]

        return jax.tree.map(after, trees.on_host(first), second)

    ys, inputs = joined(old[1:3], new[1:3], before.moves, added.moves)
    rows = joined(old.rows, new.rows, before.lengths, added.lengths)
    return Memory(rows, ys, inputs, new.ends, old.origin)


def all_rows(memory: Memory, labels: Labels) -> Tree:
    """The steps of all the calls so far, or a panel of them."""
    each = tuple(_steps_of(memory, labels, index) for index in range(labels.moves.size))
    return Panel(each, labels.names) if labels.series else each[0]


def _steps_of(memory: Memory, labels: Labels, index: int) -> Step:
    own = (index, slice(labels.moves[index])) if labels.series else ()
    ys, u = trees.row(trees.on_host((memory.ys, memory.inputs)), own)
    time = np.arange(1, labels.moves.flat[index] + 1, dtype=np.int32)
    if not labels.grid:
        return Step(time, ys, u, observed_rows(ys))
    ends, kept = labels.grid[index], {name: u[name] for name in _KEPT_OF_TICKS}
    return Step(time, ys, Tick(**kept, row=rows_reached(ends), num_rows=len(ends)), u["observed"])
