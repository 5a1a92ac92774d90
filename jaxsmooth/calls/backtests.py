"""A backtest as a panel. Each origin is the same series, with its later rows missing."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsmooth.data.panels import plain_label
from jaxsmooth.data.series import import_pandas
from jaxsmooth.model import reporting
from jaxsmooth.model.padding import with_missing_rows
from jaxsmooth.model.panel import Names, PanelProblem
from jaxsmooth.model.problem import Conditional, Step
from jaxsmooth.results.labels import Labels, Level, level_index
from jaxsmooth.toolbox import staging, trees
from jaxsmooth.toolbox.trees import Tree


class Backtest(NamedTuple):
    """The series with their rows ahead, and for each forecast its series and its steps.

    `steps` has a row for each forecast: the step of its origin, and those of the rows after it.
    """

    whole: PanelProblem
    series: np.ndarray
    steps: np.ndarray
    labels: Labels

    def part(self, forecasts: np.ndarray, num_steps: int) -> PanelProblem:
        """The panel of some forecasts, whose only rows are those after their origins."""
        series, steps = self.series[forecasts], self.steps[forecasts]
        panel = self.whole.part(series, num_steps)
        time, y, u, observed = panel.steps
        xp, is_known = staging.namespace(y), np.arange(1, num_steps + 1)[None] <= steps[:, :1]

        def known(leaf: Any) -> Any:
            is_real = leaf.dtype.kind == "f"
            return xp.where(trees.align(is_known, leaf), leaf, np.nan) if is_real else leaf

        return dataclasses.replace(
            panel,
            steps=trees.to_device(Step(time, jax.tree.map(known, y), u, observed & is_known)),
            shown=steps,
            places=None,
            names=Names(repr(self.labels.series[index][0]) for index in forecasts),
            longest=0,
        )

    def data(self) -> Tree:
        """What was observed at the rows that each forecast is for, or else NaN."""
        _, y, _, observed = trees.on_host(self.whole.steps)
        rows, xp = (self.series[:, None], self.steps[:, 1:] - 1), staging.namespace(y)

        def of_leaf(leaf: Any) -> Any:
            values = leaf[rows].astype(trees.real_dtype())
            return xp.where(trees.align(observed[rows], values), values, np.nan)

        return jax.tree.map(of_leaf, y)


def planned(
    target: Conditional, own: Labels, labels: Labels, later_inputs: Tree, steps: int, origins: Any
) -> Backtest:
    """`own` are the labels of the data, and `labels` those of the rows ahead too."""
    whole, ends = _with_rows_ahead(target, own, later_inputs, steps)
    origins, series, at_steps, members, known = _listed(origins), [], [], [], []
    is_used = np.zeros(len(origins), bool)

    @functools.cache  # The series of a panel mostly have the same labels.
    def origins_in(level: Level) -> tuple[np.ndarray, dict[int, Any]]:
        """How many rows each origin leaves known, and for each such number the last one's name."""
        index = level_index(level)[:-steps]
        counts = _rows_up_to(index, origins)
        return counts, {count: plain_label(index[count - 1]) for count in counts.tolist() if count}

    for index in range(whole.num_series):
        name, dtype, times = level = labels.of_series(index).time_level()
        counts, names = origins_in(level)
        is_used |= counts > 0
        for count, origin in names.items():
            label = (labels.series[index][0], origin) if labels.series else origin
            members.append((label, steps, ((name, dtype, times[count : count + steps]),)))
            series.append(index)
            at_steps.append(ends[index][count - 1 : count + steps])
            known.append(times[count - 1])
    if not is_used.all():
        raise ValueError(
            f"The origin {origins[is_used.argmin()]} lies outside the rows of ys. An origin is the "
            "label of the last row that a forecast may see; without labels, the number of rows."
        )
    if not target.is_continuous and (skips := (np.diff(at_steps) > 1).any(1)).any():
        raise ValueError(
            f"Times are absent from ys within {steps} steps of the origin "
            f"{members[skips.argmax()][0]!r}, so they have no labels or inputs to forecast by. "
            "Give them as rows of NaN, as ys.asfreq() or ys.reindex() does."
        )
    named = Labels(
        steps, series=tuple(members), ahead=steps, origins=("origin", dtype, tuple(known))
    )
    return Backtest(whole, np.array(series), np.array(at_steps, np.int32), named)


def _listed(origins: Any) -> list[Any]:
    listed = [origins] if np.ndim(origins) == 0 else list(origins)
    if not listed or trees.is_traced(listed):
        raise ValueError("origins must hold at least one label of ys, and cannot be traced.")
    return listed


def _rows_up_to(index: Any, origins: list[Any]) -> np.ndarray:
    """How many rows each origin leaves known; zero if it lies outside them all."""
    pandas = import_pandas()
    if not index.is_unique:
        raise ValueError("origins needs labels of ys that are distinct. Pass ys.to_numpy().")
    if not index.is_monotonic_increasing:
        return index.get_indexer(origins) + 1
    try:
        if isinstance(index, pandas.DatetimeIndex | pandas.PeriodIndex):
            if pandas.Index(origins).dtype.kind in "iuf":
                raise TypeError
            origins = pandas.Index(origins).astype(index.dtype)
        elif index.inferred_type == "date":
            origins = pandas.to_datetime(origins).date
        origins = pandas.Index(origins)
        return np.where(origins <= index[-1], index.searchsorted(origins, "right"), 0)
    except (TypeError, ValueError):
        raise TypeError(
            f"origins must be labels like those of ys, such as {index[0]!r}, not {origins[0]!r}."
        ) from None


def _with_rows_ahead(
    target: Conditional, own: Labels, later_inputs: Tree, steps: int
) -> tuple[PanelProblem, list[np.ndarray]]:
    """As a panel, even of one series; and for each series the step of each of its rows."""
    rows = trees.on_host(target.steps)
    if not target.series_shape:
        rows, later_inputs = trees.row((rows, later_inputs), None)
    ends = [own.of_series(index).ends for index in range(target.num_series)]
    if not target.is_continuous:  # There the rows ahead are among its steps already.
        lasts, xp = np.array([each[-1] for each in ends]), staging.namespace(later_inputs, rows)
        rows = with_missing_rows(xp, rows, target.num_steps + steps)
        beyond = np.arange(target.num_steps + steps)[None] - lasts[:, None]

        def continued(known: Any, later: Any) -> Any:
            later = reporting.taken(later, beyond.clip(0, steps - 1))
            return xp.where(trees.align(beyond >= 0, known), later, known)

        rows = rows._replace(u=jax.tree.map(continued, rows.u, later_inputs))
        ends = [np.append(each, each[-1] + 1 + np.arange(steps)) for each in ends]
    return PanelProblem(target.model, target.parameters, rows), ends
