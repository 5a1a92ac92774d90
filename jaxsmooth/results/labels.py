"""The pandas index of `ys`, kept as plain values so that it can be hashed and stored."""

import contextlib
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsmooth.data import timeline
from jaxsmooth.data.columns import Columns
from jaxsmooth.data.panels import Panel, plain_label
from jaxsmooth.data.schedule import Schedule
from jaxsmooth.data.series import import_pandas, is_rows
from jaxsmooth.model import reporting
from jaxsmooth.model.problem import Target
from jaxsmooth.toolbox import trees
from jaxsmooth.toolbox.trees import Tree, ravel_rows


class Labels(NamedTuple):
    """The number of steps, and the levels of the index as `(name, dtype, values)` each.

    A panel has the name, length and levels of each series instead. `joint` marks a posterior.
    `own` has the name of each per-series parameter, with those of its rows. `columns` has those of
    the tables in `ys` and `inputs`. In continuous time the steps are the user's times, and `grid`
    has for each series the Euler step at which each lies.
    """

    num_steps: int
    levels: tuple[tuple[Any, str, tuple[Any, ...]], ...] = ()
    series: tuple[tuple[Any, int, Any], ...] = ()
    joint: bool = False
    own: tuple[tuple[str, tuple[Any, ...]], ...] = ()
    columns: Columns = ()
    grid: tuple[tuple[int, ...], ...] = ()

    @property
    def names(self) -> tuple[Any, ...]:
        """Of a panel's series."""
        return tuple(name for name, *_ in self.series)

    @property
    def lengths(self) -> np.ndarray:
        """Of each series of a panel, or of the one."""
        return np.array([length for _, length, _ in self.series] or self.num_steps)

    def of_series(self, index: int) -> "Labels":
        return Labels(*self.series[index][1:])._replace(grid=self.grid[index : index + 1])

    @property
    def moves(self) -> np.ndarray:
        """As `lengths`, but in the model's own steps."""
        ends = np.array([own[-1] for own in self.grid])
        return ends.reshape(self.lengths.shape) if self.grid else self.lengths

    def by_row(self, flagged: np.ndarray) -> np.ndarray:
        """Truth values at the model's steps, each moved to the row that its step leads to."""
        if not self.grid:
            return flagged
        found = np.zeros((len(self.grid), self.num_steps + 1), bool)
        for series, step in np.argwhere(flagged.reshape(len(self.grid), -1)):
            found[series, np.searchsorted((0, *self.grid[series][:-1]), step)] = True
        return found.reshape(*flagged.shape[:-1], -1)

    def is_over_time(self, tree: Tree) -> bool:
        """Whether every leaf has a row for each step, or for each state, after any series axis."""
        axis = int(bool(self.series))
        lengths = {leaf.shape[axis : axis + 1] for leaf in jax.tree.leaves(tree)}
        return lengths in ({(self.num_steps,)}, {(self.num_steps + 1,)})

    def last(self) -> Any:
        """The label of the last step, under one level."""
        ((_, dtype, values),) = self.levels
        return self.to_index()[-1] if dtype else values[-1]

    def to_index(self) -> Any:
        """The labels of steps `1..T`: the user's index, or else those numbers."""
        pandas = import_pandas()
        levels = [_to_index(pandas, *level) for level in self.levels]
        if not levels:
            return pandas.RangeIndex(1, self.num_steps + 1, name="t")
        return levels[0] if len(levels) == 1 else pandas.MultiIndex.from_arrays(levels)


def labels_of(ys: Tree, num_steps: int) -> Labels:
    """The labels of the first pandas object in `ys`."""
    if isinstance(ys, Panel):
        each = [labels_of(own, len(jax.tree.leaves(own, is_rows)[0])) for own in ys.series]
        return panel_labels(ys.labels, each)
    index = timeline.index_of(ys)
    return Labels(num_steps) if index is None else labels_from(index)._replace(num_steps=num_steps)


def panel_labels(names: Sequence[Any], each: Sequence[Labels]) -> Labels:
    series = tuple((plain_label(name), *own[:2]) for name, own in zip(names, each, strict=True))
    grid = tuple(ends for own in each for ends in own.grid)
    return Labels(max(own.num_steps for own in each), (), series, grid=grid)


def labels_on_clock(plan: Schedule) -> Labels:
    """Plain numbers need no pandas."""
    if isinstance(plan.labels, np.ndarray):
        level = plain_label(plan.name), "", tuple(plan.labels.tolist())
    else:
        level = _from_index(plan.labels.rename(plan.name))
    return Labels(len(plan.labels), (level,), grid=(tuple(plan.counts.cumsum().tolist()),))


def unlabelled(target: Target) -> Labels:
    """Rows that have only their numbers."""
    if not target.is_continuous or trees.is_traced(target.steps):
        return Labels(target.num_steps)
    ends = reporting.places(target.steps).reshape(target.num_series, -1)[:, 1:]
    return Labels(ends.shape[1], grid=tuple(map(tuple, ends.tolist())))


def labels_from(index: Any) -> Labels:
    levels = [index.get_level_values(i) for i in range(index.nlevels)]
    return Labels(len(index), tuple(map(_from_index, levels)))


def summary_columns(result: Any, level: float, has_draws: bool = True) -> dict[str, Tree]:
    """A smoothed or filtered mean with its error, and then what the data leave unknown."""
    columns = {"mean": result.mean, "stderr": result.stderr}
    columns["lower"], columns["upper"] = result.interval(level)
    if has_draws:
        columns["posterior_sd"] = result.posterior_sd()
        columns["band_lower"], columns["band_upper"] = result.posterior_band(level)
    return columns


def frame(
    columns: dict[str, Tree], labels: Labels, over_time: bool, names: Any, root: str = "x"
) -> Any:
    """A data frame of trees that share one structure, with a row for each step or each entry."""
    pandas, columns = import_pandas(), {key: trees.on_host(tree) for key, tree in columns.items()}
    if labels.series:
        parts = {}
        for index, (name, length, _) in enumerate(labels.series):
            own = {key: trees.row(tree, index) for key, tree in columns.items()}
            if over_time:
                cut = functools.partial(_cut, length, labels.num_steps)
                own = {key: jax.tree.map(cut, tree) for key, tree in own.items()}
            parts[name] = frame(own, labels.of_series(index), over_time, names, root)
        return pandas.concat(parts, names=["series"])
    first = next(iter(columns.values()))
    if over_time:
        found = trees.entry_names(trees.row(first, 0), root)
    else:
        found = trees.entry_names(first, "h", labels.own)
    if names is not None and len(names) != len(found):
        raise ValueError(f"names needs one name for each of {found}, but has {len(names)}.")
    names = found if names is None else list(names)
    if not over_time:
        table = {key: ravel_rows(tree, 0) for key, tree in columns.items()}
        return pandas.DataFrame(table, index=names)
    tables = {key: ravel_rows(tree, 1) for key, tree in columns.items()}
    rows = len(next(iter(tables.values())))
    # x_0 has no date, so it keeps its row only when the steps are plain numbers.
    with_start = rows > labels.num_steps and not labels.levels
    index = pandas.RangeIndex(rows, name="t") if with_start else labels.to_index()
    parts = {
        name: pandas.DataFrame({key: t[-len(index) :, i] for key, t in tables.items()}, index=index)
        for i, name in enumerate(names)
    }
    return pandas.concat(parts, axis=1) if len(parts) > 1 else parts[names[0]]


def _cut(length: int, longest: int, rows: np.ndarray) -> np.ndarray:
    """A series' own rows, without the forecasts that pad it."""
    return rows[: len(rows) - longest + length]


def table(columns: dict[str, Tree], root: str, most: int, labels: Labels) -> list[str]:
    """Lines of text with a row for each entry, cut short in the middle if there are over `most`."""
    first = next(iter(columns.values()))
    names = trees.entry_names(first, root, labels.own)
    values = [ravel_rows(tree, 0) for tree in columns.values()]
    width = max(map(len, names), default=0)
    digits = [2 if "stderr" in name else 6 for name in columns]
    shown = shortened(first, most)
    rows = [
        "  ..."
        if i is None
        else f"  {names[i]:<{width}}"
        + "".join(f" {v[i]:>12.{d}g}" for v, d in zip(values, digits, strict=True))
        for i in shown
    ]
    return [f"  {'':<{width}}" + "".join(f" {name:>12}" for name in columns), *rows]


def shortened(tree: Tree, most: int) -> list[int | None]:
    """The entries to show, with `None` for a gap. Long arrays give way before lone numbers do."""
    entries: list[int | None] = list(range(trees.size(tree)))
    if len(entries) <= most:
        return entries
    shown: list[int | None] = []
    for leaf in jax.tree.leaves(trees.unravel(np.array(entries), tree)):
        own = leaf.ravel().tolist()
        shown += own if len(own) <= 6 else [*own[:3], None, *own[-2:]]
    return shown if len(shown) <= most else [*entries[:3], None, *entries[-2:]]


def _from_index(index: Any) -> tuple[Any, str, tuple[Any, ...]]:
    name = index.name if isinstance(index.name, str | int | None) else str(index.name)
    if not hasattr(index, "asi8") and index.dtype.kind in "Mm":  # Backed by Arrow.
        index = import_pandas().Index(index.tolist())
    if getattr(index, "tz", None) is not None:
        return name, *_zoned(index)
    if hasattr(index, "asi8"):
        return name, str(index.dtype), tuple(index.asi8.tolist())
    values = index.tolist()
    if values and all(type(value).__name__ == "date" for value in values):
        return name, "date", tuple(value.isoformat() for value in values)
    return name, "", tuple(map(plain_label, values))


def _zoned(index: Any) -> tuple[str, tuple[int, ...]]:
    """The dtype, with a name of the zone that gives the clock times back, and the instants."""
    file = str(getattr(index.tz, "_filename", "")).rpartition("zoneinfo/")[2]
    for zone in (str(index.tz), f"dateutil/{file}", f"UTC{index[0].isoformat()[-6:]}"):
        with contextlib.suppress(KeyError, ValueError, OSError):
            again = index.tz_convert(zone)
            if zone != "dateutil/" and again.tz_localize(None).equals(index.tz_localize(None)):
                break
    else:
        zone = "UTC"
    return f"datetime64[{index.unit}, {zone}]", tuple(index.asi8.tolist())


def _to_index(pandas: Any, name: Any, dtype: str, values: tuple[Any, ...]) -> Any:
    if dtype == "date":
        return pandas.Index(pandas.to_datetime(list(values)).date, name=name)
    if dtype.startswith("period"):
        return pandas.PeriodIndex.from_ordinals(list(values), freq=dtype[7:-1], name=name)
    if not dtype:
        return pandas.Index(list(values), name=name, tupleize_cols=False)
    unit, _, zone = dtype[:-1].partition(", ")
    index = pandas.Index(np.array(values, np.int64).view(unit + "]"), name=name)
    if zone:
        index = index.tz_localize("UTC")
        # Files of version 1 may name a zone that cannot be rebuilt. The instants still hold.
        with contextlib.suppress(KeyError, ValueError, OSError):
            index = index.tz_convert(zone)
    return type(index)(index, freq="infer")
