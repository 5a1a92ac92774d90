"""Adding rows to an earlier result of `filter`."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxsmooth.data import times
from jaxsmooth.data.layout import Earlier, Layout, Timing
from jaxsmooth.data.panels import Panel, plain_label
from jaxsmooth.data.series import observed_rows
from jaxsmooth.data.ticks import Tick
from jaxsmooth.filtering.filtered import Filtered, Memory, Origin, restructured
from jaxsmooth.mcmc.statistics.averages import nothing
from jaxsmooth.model import failures
from jaxsmooth.model.bind import target_of
from jaxsmooth.model.continuous import clock_of
from jaxsmooth.model.model import Model
from jaxsmooth.model.problem import Conditional, Step
from jaxsmooth.model.shapes import describe
from jaxsmooth.results.labels import Labels, labels_from, panel_labels
from jaxsmooth.smc.rows import END_STATES, Weighted
from jaxsmooth.toolbox import staging, trees
from jaxsmooth.toolbox.backend.versions import is_tracing
from jaxsmooth.toolbox.trees import Tree
from jaxsmooth.tracing import fingerprint, probe

_KEPT_OF_TICKS = "before", "after", "length", "moves", "empties", "reported"
_OTHER_MODEL = "Cannot resume with another model. Filter all the rows again."
_ONLY_NEW = "With resume=, give only the new rows of ys and inputs."
# New rows that begin with this many of the old ones are no coincidence.
_FEWEST_REPEATED = 8


def stored(steps: Step) -> tuple[Tree, Tree]:
    """The `ys` and `inputs` that a result keeps. In continuous time they have every Euler step."""
    _, ys, u, observed = trees.on_host(steps)
    if not isinstance(u, Tick):
        return ys, u
    return ys, {name: getattr(u, name) for name in _KEPT_OF_TICKS} | {"observed": observed}


def origin_of(target: Conditional, labels: Labels, signature: Any, roughness: Any) -> Origin:
    """What a later call needs to know the model. `signature` is that of the longest series."""
    longest, steps = int(labels.moves.argmax()), target.num_steps
    own = labels.of_series(longest)
    if any(own.trailing):  # Those rows will be dropped, so the model must be known without them.
        steps, series = _without_trailing(own).grid[0][-1], target.series(longest)
        series = series.with_steps(trees.row(trees.on_host(series.steps), slice(steps)))
        signature = probe.probe(series, nothing)[1]
    parameters = jax.tree.leaves(target.parameters.reals())
    return Origin(
        parameters, signature, longest, steps, roughness, fingerprint.of_model(target.model)
    )


def up_to_the_data(earlier: Filtered, model: Model, ys: Tree) -> Filtered:
    """Without any last rows that came from `at`, so that those change nothing that follows."""
    labels, memory = earlier.labels, earlier.memory
    if labels.is_continuous != bool(clock_of(model)):
        raise ValueError(_OTHER_MODEL)
    if memory.rows.log_likelihoods.ndim > labels.lengths.ndim + 1:
        raise ValueError("Cannot resume a batch of results at once. Map over it with jax.vmap.")
    names = tuple(map(plain_label, ys.labels)) if isinstance(ys, Panel) else ()
    if set(names) != set(labels.names):
        found, wanted = (list(own) or "one series" for own in (names, labels.names))
        raise ValueError(
            f"Cannot resume: ys has {found}, but the earlier result has {wanted}. Give a row of "
            "NaN for a series with no news."
        )
    if labels.is_continuous and not labels.trailing:
        labels = labels._replace(trailing=_trailing_of_old_file(earlier, model))
        earlier = dataclasses.replace(earlier, labels=labels)
    if not any(labels.trailing):
        return earlier
    each = [_without_trailing(labels.of_series(index)) for index in range(labels.moves.size)]
    kept = panel_labels(labels.names, each)._replace(columns=labels.columns) if names else each[0]
    series = (slice(None),) * bool(names)
    rows = jax.tree.map(
        lambda x: x[(*series, slice(x.shape[len(series)] - labels.num_steps + kept.num_steps))],
        trees.on_host(memory.rows),
    )
    data = trees.row(trees.on_host(memory[1:3]), (*series, slice(kept.moves.max())))
    last = (np.arange(len(each)),) * bool(names) + (kept.lengths,)
    own = ends_from(trees.row(rows.states.draws, last), memory.ends)
    is_cut, xp = kept.lengths < labels.lengths, staging.namespace(own, memory.ends)
    ends = jax.tree.map(lambda *x: xp.where(trees.align(is_cut, x[0]), *x), own, memory.ends)
    memory = Memory(rows, data[0], data[1], ends, memory.origin)
    return dataclasses.replace(earlier, mean=rows.states.mean, labels=kept, memory=memory)


def _trailing_of_old_file(earlier: Filtered, model: Model) -> tuple[int, ...]:
    """A file of version 1 does not list its rows from `at`, but a count starts again at each.

    A count that goes by a column does so at no other row without data.
    """
    clock, labels, found = clock_of(model), earlier.labels, []
    assert clock is not None
    by_column = [place for place, (_, column) in enumerate(clock.accumulates) if column is not None]
    for index in range(labels.moves.size):
        ticks = trees.row(
            _data_of(earlier.memory, labels, index)[1], labels.of_series(index).ends - 1
        )
        if ticks["reported"] is not None and not by_column and not ticks["observed"][-1]:
            raise ValueError(
                "This file ends in a row with no data, at which its counts began again. If that "
                "was a time of at, the next report would lose its start. Filter all the rows again."
            )
        if by_column and ticks["reported"] is not None:
            is_asked = ticks["reported"][:, by_column[0]] & ~ticks["observed"]
            found.append(int(np.argmin(is_asked[::-1])))
    return tuple(found) or (0,) * labels.moves.size


def _without_trailing(labels: Labels) -> Labels:
    count = labels.num_steps - labels.trailing[0]
    levels = tuple((name, dtype, values[:count]) for name, dtype, values in labels.levels)
    return labels._replace(
        num_steps=count, levels=levels, grid=(labels.grid[0][:count],), trailing=(0,)
    )


def ends_from(draws: Tree, like: Weighted) -> Weighted:
    """Last states for each filter, from the draws that it kept at a row."""
    axis, xp = like.weights.ndim - 1, staging.namespace(draws, like)
    picks = np.arange(END_STATES) % jax.tree.leaves(draws)[0].shape[axis]
    states = trees.row(draws, (slice(None),) * axis + (picks,))
    ends = Weighted(states, xp.full_like(like.weights, 1 / END_STATES))
    return ends.unboosted() if like.boosted else ends


def timing_after(timing: Timing, earlier: Filtered, ys: Tree) -> Timing:
    """For new rows, which go on from the earlier ones by the same clock."""
    labels = earlier.labels

    def of_series(index: int) -> Earlier:
        own = labels.of_series(index)
        return Earlier(own.given(), own.ends, *_data_of(earlier.memory, labels, index))

    freq = timing.freq
    if isinstance(ys, Panel):
        places = {name: index for index, name in enumerate(labels.names)}
        before: Any = Panel(tuple(of_series(places[plain_label(x)]) for x in ys.labels), None)
        freq = ys.freq if freq is None else freq
    else:
        before = of_series(0)
    return timing._replace(earlier=before, freq=labels.freq if freq is None else freq)


def going_on(target: Conditional, earlier: Filtered) -> Filtered:
    """The earlier result, in the target's containers. Traced values cannot be checked."""
    memory, series, axis = earlier.memory, target.one_series(), len(target.series_shape)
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
    layout = _layout_of(earlier.memory, earlier.labels, index)
    steps = Step(np.arange(1, len(layout.observed) + 1, dtype=np.int32), *layout[:3])
    old, new = (trees.ravel_rows(rows, 1) for rows in (steps.y, target.series(index).steps.y))
    telling = (
        not earlier.labels.is_continuous
        and len(old) >= _FEWEST_REPEATED
        and len(np.unique(old, axis=0)) > 2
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
    if not old.series:
        return _joined(old, new)
    each = [_joined(old.of_series(i), new.of_series(i)) for i in range(len(old.series))]
    return panel_labels(old.names, each)


def _joined(old: Labels, new: Labels) -> Labels:
    first, later, index = old.given(), new.given(), None
    if isinstance(first, np.ndarray):
        index = np.append(first, later)
    elif first is not None and later is not None and first.nlevels == later.nlevels:
        index = times.joined(first, later)
    name = old.levels[0][0] if old.is_continuous else None
    labels = labels_from(index, old.num_steps + new.num_steps, name)
    if old.grid or new.grid:
        ends = np.append(old.ends, old.ends[-1] + new.ends)
        labels = labels._replace(grid=(tuple(ends.tolist()),), has_absent=not old.is_continuous)
    return labels._replace(trailing=new.trailing, freq=new.freq)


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


def on_all_rows(target: Conditional, memory: Memory, labels: Labels) -> Conditional:
    """The target with the rows of all the calls so far."""
    layouts = [_layout_of(memory, labels, index) for index in range(labels.moves.size)]
    return target_of(target.model, target.parameters, layouts, tuple(map(repr, labels.names)))


def _data_of(memory: Memory, labels: Labels, index: int) -> tuple[Tree, Tree]:
    own = (index, slice(labels.moves[index])) if labels.series else ()
    return trees.row(trees.on_host((memory.ys, memory.inputs)), own)


def _layout_of(memory: Memory, labels: Labels, index: int) -> Layout:
    (ys, u), ends = _data_of(memory, labels, index), labels.of_series(index).ends
    if not labels.is_continuous:
        return Layout(ys, u, observed_rows(ys), ends)
    return Layout(ys, Tick(**{name: u[name] for name in _KEPT_OF_TICKS}), u["observed"], ends)
