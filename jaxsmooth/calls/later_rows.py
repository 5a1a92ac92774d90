"""Adding rows to an earlier result of `filter`."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxsmooth.binding.data import timeline, times
from jaxsmooth.binding.data.panels import Panel
from jaxsmooth.binding.shapes import describe
from jaxsmooth.binding.targets.problem import Conditional
from jaxsmooth.reading import probe
from jaxsmooth.results.filtering.filtered import Filtered, Memory
from jaxsmooth.results.filtering.pooling import ByRow
from jaxsmooth.results.labels import Labels, labels_from, panel_labels
from jaxsmooth.running.statistics.averages import nothing
from jaxsmooth.toolbox import trees
from jaxsmooth.toolbox.trees import Tree
from jaxsmooth.toolbox.warn import warn

# Rows that repeat an earlier series this long are no coincidence.
_FEWEST_REPEATED = 8
_ONLY_NEW = "With resume=, give only the new rows of ys and inputs."


def check_goes_on(target: Conditional, earlier: Any) -> None:
    """Refuse another model, other parameters, or rows that are not new."""
    if not isinstance(earlier, Filtered):
        raise TypeError(f"resume must be a result of js.filter, not a {type(earlier).__name__}.")
    series, memory = target.one_series(), earlier.memory
    before, now = (jax.tree.leaves(p.reals()) for p in (memory.parameters, target.parameters))
    if len(before) != len(now) or not all(map(np.array_equal, before, now)):
        raise ValueError("Cannot resume with other parameters. Filter all the rows again.")
    old, new = memory.ys[0], trees.on_host(target.series(0).steps.y)
    if jax.tree.map(lambda x: x.shape[1:], old) != jax.tree.map(lambda x: x.shape[1:], new):
        raise ValueError(
            f"The new rows are {describe(trees.row(new, 0))}, but the earlier ones were "
            f"{describe(trees.row(old, 0))}. Keep the time axis even for one row."
        )
    shapes = (
        jax.tree.map(lambda x: x.shape[1:], u) for u in (memory.inputs[0], target.series(0).steps.u)
    )
    if next(shapes) != next(shapes):
        raise ValueError(
            "Cannot resume: the rows of inputs have other shapes than the earlier ones."
        )
    old, new = (trees.ravel_rows(rows, 1) for rows in (old, new))
    telling = len(old) >= _FEWEST_REPEATED and len(np.unique(old, axis=0)) > 2
    if telling and np.array_equal(old, new[: len(old)], equal_nan=True):
        raise ValueError(f"ys begins with the rows that were filtered already. {_ONLY_NEW}")
    # A model may have been built again, as in a notebook, so it is told by what it gives.
    if memory.model != target.model:
        both = series, dataclasses.replace(series, model=memory.model)
        first, second = (np.asarray(probe.probe(problem, nothing)[1]) for problem in both)
        if first.shape != second.shape or not np.allclose(first, second, 1e-5, 1e-5):
            raise ValueError("Cannot resume with another model. Filter all the rows again.")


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


def joined_memory(old: Memory, new: Memory) -> Memory:
    def after(first: Any, second: Any, skip: int = 0) -> Any:
        return jax.tree.map(lambda a, b: np.concatenate([a, b[skip:]]), first, second)

    rows = tuple(
        ByRow(*after(a[:3], b[:3], skip=1), *after(a[3:], b[3:]))
        for a, b in zip(old.rows, new.rows, strict=True)
    )
    data = {name: after(getattr(old, name), getattr(new, name)) for name in ("ys", "inputs")}
    return old._replace(rows=rows, ends=new.ends, **data)


def all_rows(memory: Memory, labels: Labels) -> tuple[Tree, Tree]:
    """The `ys` and `inputs` of all the calls so far."""
    if not labels.series:
        return memory.ys[0], memory.inputs[0]
    return Panel(memory.ys, labels.names), Panel(memory.inputs, labels.names)
