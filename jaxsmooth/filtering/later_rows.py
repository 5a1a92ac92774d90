"""Adding rows to an earlier result of `filter`."""

from typing import Any

import jax
import numpy as np

from jaxsmooth.data import timeline, times
from jaxsmooth.data.panels import Panel
from jaxsmooth.data.series import observed_rows
from jaxsmooth.filtering.filtered import Filtered, Memory, restructured
from jaxsmooth.mcmc.statistics.averages import nothing
from jaxsmooth.model import failures
from jaxsmooth.model.problem import Conditional, Step
from jaxsmooth.model.shapes import describe
from jaxsmooth.results.labels import Labels, labels_from, panel_labels
from jaxsmooth.toolbox import staging, trees
from jaxsmooth.toolbox.backend.versions import is_tracing
from jaxsmooth.toolbox.trees import Tree
from jaxsmooth.toolbox.warn import warn
from jaxsmooth.tracing import probe

# Rows that repeat an earlier series this long are no coincidence.
_FEWEST_REPEATED = 8
_OTHER_MODEL = "Cannot resume with another model. Filter all the rows again."
_ONLY_NEW = "With resume=, give only the new rows of ys and inputs."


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
    inputs, state = _first_row(target.steps.u, axis), series.state_shape()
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
    ys, inputs = _data_of(earlier.memory, earlier.labels, index)
    old, new = (trees.ravel_rows(rows, 1) for rows in (ys, target.series(index).steps.y))
    telling = len(old) >= _FEWEST_REPEATED and len(np.unique(old, axis=0)) > 2
    if telling and np.array_equal(old, new[: len(old)], equal_nan=True):
        raise ValueError(f"ys begins with the rows that were filtered already. {_ONLY_NEW}")
    # A model may have been built again, as in another process, so it is told by what it gives.
    steps = Step(np.arange(1, len(old) + 1, dtype=np.int32), ys, inputs, observed_rows(ys))
    first = target.series(index).with_steps(trees.row(steps, slice(int(origin.rows))))
    if not np.allclose(probe.probe(first, nothing)[1], origin.signature, 1e-5, 1e-5):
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
    lengths = (before.lengths + added.lengths)[..., None]
    times, ends = np.minimum(np.arange(lengths.max()), lengths - 1), before.lengths[..., None]
    places = np.where(times < ends, times, times - ends + before.num_steps)
    axis = places.ndim - 1

    def after(first: Any, second: Any) -> Any:
        """States have one row more, for `x_0`, which `second` shares with the end of `first`."""
        xp, extra = staging.namespace(first, second), first.shape[axis] - before.num_steps
        both = xp.concatenate([first, second[(slice(None),) * axis + (slice(extra, None),)]], axis)
        own = np.pad(places + extra, [(0, 0)] * axis + [(extra, 0)])
        return both[np.arange(len(own))[:, None], own] if axis else both[own]

    rows, ys, inputs = jax.tree.map(after, trees.on_host(old[:3]), new[:3])
    return Memory(rows, ys, inputs, new.ends, old.origin)


def all_rows(memory: Memory, labels: Labels) -> tuple[Tree, Tree]:
    """The `ys` and `inputs` of all the calls so far."""
    if not labels.series:
        return memory.ys, memory.inputs
    each = [_data_of(memory, labels, index) for index in range(len(labels.series))]
    ys, inputs = (Panel(part, labels.names) for part in zip(*each, strict=True))
    return ys, inputs


def _data_of(memory: Memory, labels: Labels, index: int) -> tuple[Tree, Tree]:
    own = (index, slice(labels.lengths[index])) if labels.series else ()
    return trees.row(trees.on_host((memory.ys, memory.inputs)), own)
