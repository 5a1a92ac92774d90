"""The pandas index of `ys`, kept as plain values so that it can be hashed and stored."""

import contextlib
import functools
import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np

from jaxsmooth.data.columns import Columns
from jaxsmooth.data.layout import Layout
from jaxsmooth.data.panels import Panel, plain_label
from jaxsmooth.data.series import import_pandas
from jaxsmooth.data.ticks import Tick
from jaxsmooth.model.problem import Target
from jaxsmooth.toolbox import trees
from jaxsmooth.toolbox.trees import Tree, ravel_rows

#: A level of an index, as its name, its dtype and its values.
Level: TypeAlias = tuple[Any, str, tuple[Any, ...]]


class Labels(NamedTuple):
    """The number of steps, and the levels of the index as `(name, dtype, values)` each.

    A panel has the name, length and levels of each series instead. `joint` marks a posterior.
    `own` has the name of each per-series parameter, with those of its rows. `columns` has those of
    the tables in `ys` and `inputs`.

    The steps here are the rows of a result. If the model takes others too, `grid` has for each
    series the model's step at which each row lies: in continuous time, or if it `has_absent` times.
    `trailing` has how many last rows of each came from `at`, and `freq` how the labels were read.
    Unless it `is_cut`, the times of inputs ended no Euler step.

    The last rows of a prediction are `ahead`. A backtest is a panel with a series for each origin,
    and `origins` is the level of those. The rows and columns of an information are its `entries`.
    """

    num_steps: int
    levels: tuple[Level, ...] = ()
    series: tuple[tuple[Any, int, Any], ...] = ()
    joint: bool = False
    own: tuple[tuple[str, tuple[Any, ...]], ...] = ()
    columns: Columns = ()
    grid: tuple[tuple[int, ...], ...] = ()
    has_absent: bool = False
    trailing: tuple[int, ...] = ()
    freq: Any = None
    is_cut: bool = False
    ahead: int = 0
    origins: Any = ()
    entries: tuple[str, ...] = ()

    @property
    def is_continuous(self) -> bool:
        return bool(self.grid) and not self.has_absent

    @property
    def ends(self) -> np.ndarray:
        """The model's step at each row, of one series."""
        return np.array(self.grid[0]) if self.grid else np.arange(1, self.num_steps + 1)

    @property
    def names(self) -> tuple[Any, ...]:
        """Of a panel's series."""
        return tuple(name for name, *_ in self.series)

    @property
    def is_of_panel(self) -> bool:
        """Whether the data were a panel. A backtest of one series has `series` too."""
        return bool(self.series) and (not self.origins or isinstance(self.series[0][0], tuple))

    @property
    def lengths(self) -> np.ndarray:
        """Of each series of a panel, or of the one."""
        return np.array([length for _, length, _ in self.series] or self.num_steps)

    def of_series(self, index: int) -> "Labels":
        """Those of one series, of a panel or alone."""
        if not self.series:
            return self
        own = slice(index, index + 1)
        return Labels(*self.series[index][1:])._replace(
            grid=self.grid[own],
            has_absent=self.has_absent,
            trailing=self.trailing[own],
            freq=self.freq,
            ahead=0 if self.origins else self.ahead,
        )

    def part(self, indices: np.ndarray) -> "Labels":
        """Those of some series of a panel. Their arrays keep the rows of the longest in it."""

        def chosen(each: tuple[Any, ...]) -> tuple[Any, ...]:
            return each and tuple(each[index] for index in indices)

        return self._replace(
            series=chosen(self.series), grid=chosen(self.grid), trailing=chosen(self.trailing)
        )

    def time_level(self) -> Level:
        """Of one series: the innermost of its index, or else the numbers of its rows."""
        return self.levels[-1] if self.levels else ("t", "", tuple(range(1, self.num_steps + 1)))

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

    def given(self) -> Any:
        """The labels as they came, or `None`. Times that are plain numbers need no pandas."""
        if self.is_continuous and self.levels and not self.levels[0][1]:
            return np.array(self.levels[0][2])
        return self.to_index() if self.levels else None

    def to_index(self) -> Any:
        """The labels of steps `1..T`: the user's index, or else those numbers."""
        pandas = import_pandas()
        levels = list(map(level_index, self.levels))
        if not levels:
            return pandas.RangeIndex(1, self.num_steps + 1, name="t")
        return levels[0] if len(levels) == 1 else pandas.MultiIndex.from_arrays(levels)


def position_among(names: tuple[Any, ...], choice: Any) -> int:
    """That of a panel's series, from its name, or else from the position itself."""
    name = tuple(map(plain_label, choice)) if isinstance(choice, tuple) else plain_label(choice)
    if name in names:
        return names.index(name)
    if type(name) is int and -len(names) <= name < len(names):
        return name % len(names)
    raise KeyError(
        f"There is no {choice!r}; choose a position, or a name such as {list(names[:5])}."
    )


def labels_of(ys: Tree, layouts: list[Layout]) -> Labels:
    """Of one series, or of a panel if `ys` is one."""
    each = []
    for own in layouts:
        is_continuous, index = isinstance(own.u, Tick), own.labels
        labels = labels_from(index, len(own.ends), own.name)._replace(freq=_plain_freq(own.freq))
        if is_continuous or len(own.ends) < len(own.observed):
            labels = labels._replace(grid=(tuple(own.ends.tolist()),), has_absent=not is_continuous)
        each.append(
            labels._replace(trailing=(own.num_trailing,) * is_continuous, is_cut=own.is_cut)
        )
    return panel_labels(ys.labels, each) if isinstance(ys, Panel) else each[0]


def _plain_freq(freq: Any) -> Any:
    """As a value that can be stored."""
    if isinstance(freq, np.timedelta64):
        freq = import_pandas().Timedelta(freq)
    if isinstance(freq, str | numbers.Real | None):
        return freq and plain_label(freq)
    return import_pandas().tseries.frequencies.to_offset(freq).freqstr


def panel_labels(names: Sequence[Any], each: Sequence[Labels]) -> Labels:
    series = tuple((plain_label(name), *own[:2]) for name, own in zip(names, each, strict=True))
    has_grid = any(own.grid for own in each)
    return Labels(
        max(own.num_steps for own in each),
        (),
        series,
        grid=tuple(tuple(own.ends.tolist()) for own in each) if has_grid else (),
        has_absent=any(own.has_absent for own in each),
        trailing=tuple(count for own in each for count in own.trailing),
        freq=each[0].freq,
        is_cut=each[0].is_cut,
    )


def unlabelled(target: Target) -> Labels:
    """Rows that have only their numbers."""
    if target.shown is None or trees.is_traced(target.shown):
        return Labels(target.num_steps if target.shown is None else target.shown.shape[-1] - 1)
    ends = np.asarray(target.shown).reshape(target.num_series, -1)[:, 1:]
    grid = tuple(map(tuple, ends.tolist()))
    return Labels(ends.shape[1], grid=grid, has_absent=not target.is_continuous)


def labels_from(index: Any, count: int, name: Any = None) -> Labels:
    """From an index, an array of numbers or `None`, which may get another `name`."""
    if index is None:
        return Labels(count)
    if isinstance(index, np.ndarray):
        return Labels(count, ((plain_label(name), "", tuple(index.tolist())),))
    index = index if name is None else index.rename(name)
    levels = [index.get_level_values(i) for i in range(index.nlevels)]
    return Labels(count, tuple(map(_from_index, levels)))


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
    if labels.entries and names is None:
        pairs = pandas.MultiIndex.from_product([labels.entries] * 2, names=["row", "column"])
        return pandas.DataFrame({key: np.ravel(own) for key, own in columns.items()}, index=pairs)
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
    pairs = [f"{row}, {column}" for row in labels.entries for column in labels.entries]
    names = pairs or trees.entry_names(first, root, labels.own)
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


def _from_index(index: Any) -> Level:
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


def level_index(level: Level) -> Any:
    """As an index of pandas."""
    (name, dtype, values), pandas = level, import_pandas()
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
