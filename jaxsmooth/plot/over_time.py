"""Plots of one component of one series, under the index of its data."""

from typing import Any

import numpy as np
from scipy import special

from jaxsmooth.filtering.filtered import Filtered
from jaxsmooth.plot.axes import axes_or_new, position
from jaxsmooth.results import batches
from jaxsmooth.results.estimate import Estimate, signed_draws
from jaxsmooth.results.labels import Labels
from jaxsmooth.results.places import NAMED
from jaxsmooth.toolbox import trees
from jaxsmooth.toolbox.trees import Tree, ravel_rows

_MOST_LAGS = 40
# A standard normal lies within this distance of zero 95% of the time.
_NORMAL_95 = 1.96


class _View:
    """Picks one series and one entry out of trees that are shaped `like` one another."""

    def __init__(
        self, labels: Labels, like: Tree, root: str, component: int | str, series: Any, times: Any
    ):
        self.longest, self.which = labels.num_steps, None
        if labels.series:
            self.which = position(0 if series is None else series, [n for n, *_ in labels.series])
            labels = labels.of_series(self.which)
        names = trees.entry_names(trees.row(self._own(like), 0), root)
        self.entry = position(component, names)
        self.name, self.steps = names[self.entry], labels.num_steps
        if times is None and len(labels.levels) == 1:
            times = labels.to_index()
            times = times.to_timestamp() if hasattr(times, "to_timestamp") else times
        self.times = np.arange(1, self.steps + 1) if times is None else times
        if len(self.times) != self.steps:
            raise ValueError(f"times needs one label for each of the {self.steps} rows of ys.")
        self.xlabel = getattr(self.times, "name", None) or "time"

    def table(self, tree: Tree) -> np.ndarray:
        return ravel_rows(self._own(tree), 1)[-self.longest :][: self.steps]

    def column(self, tree: Tree) -> np.ndarray:
        return self.table(tree)[:, self.entry]

    def _own(self, tree: Tree) -> Tree:
        tree = trees.on_host(tree)
        return tree if self.which is None else trees.row(tree, self.which)


def _one_of(result: Any, series: Any) -> tuple[Any, Any]:
    """The series that is to be drawn, where it can be taken out; else the result and its name."""
    is_panel = isinstance(result, Estimate) and result.labels.series and not result.labels.joint
    if is_panel and series is None and not batches.is_batch(result):
        series = result.labels.names[0]
    if is_panel or batches.is_batch(result):
        try:
            return result[0 if series is None else series], None
        except LookupError as error:
            raise ValueError(error.args[0]) from None
    return result, series


def states(
    result: Estimate | Filtered,
    *,
    component: int | str = 0,
    level: float = 0.95,
    times: Any = None,
    series: Any = None,
    ax: Any = None,
) -> Any:
    """One component of the smoothed or filtered state, its band, and its Monte Carlo error.

    `component` is a position or a name. `times` labels the steps `1..T`; by default they take the
    index of `ys`. `series` names one series of a panel or a batch, by default the first.
    """

    def path(tree: Tree) -> Tree:
        return tree["path"] if result.is_joint else tree

    def column(tree: Tree) -> np.ndarray:
        return view.column(path(tree))

    result, series = _one_of(result, series)
    if not result.labels.is_over_time(path(result.mean)):
        raise ValueError(
            "states needs a result with one row for each time, as the default h gives."
        )
    view = _View(result.labels, path(result.mean), "x", component, series, times)
    ax = axes_or_new(ax)
    label = "filtered mean" if isinstance(result, Filtered) else "smoothed mean"
    (line,) = ax.plot(view.times, column(result.mean), linewidth=1, label=label)
    if isinstance(result, Filtered) or signed_draws(result) is not None:
        band, label = map(column, result.posterior_band(level)), f"{level:.0%} posterior band"
        ax.fill_between(
            view.times, *band, color=line.get_color(), alpha=0.2, linewidth=0, label=label
        )
    interval, label = map(column, result.interval(level)), f"{level:.0%} Monte Carlo interval"
    ax.fill_between(view.times, *interval, color="C1", alpha=0.7, linewidth=0, label=label)
    ax.set(xlabel=view.xlabel, ylabel=view.name)
    ax.legend()
    return ax


def prediction(
    result: Estimate,
    *,
    component: int | str = 0,
    level: float = 0.9,
    times: Any = None,
    series: Any = None,
    ax: Any = None,
) -> Any:
    """The data, and the mean and interval of `js.predict`. The options are those of `states`."""
    if getattr(result, "observations", None) is None:
        raise ValueError("prediction needs a result of js.predict.")
    result, series = _one_of(result, series)
    view, ax = _View(result.labels, result.mean, "y", component, series, times), axes_or_new(ax)
    (line,) = ax.plot(view.times, view.column(result.mean), linewidth=1, label="predicted mean")
    band, label = map(view.column, result.posterior_band(level)), f"{level:.0%} prediction interval"
    ax.fill_between(view.times, *band, color=line.get_color(), alpha=0.2, linewidth=0, label=label)
    # Repeated measurements are several columns of data for one of predictions.
    data = view.table(result.observations)[:, view.entry :: view.table(result.mean).shape[1]]
    ax.plot(view.times, data, ".", color="0.3", markersize=4)[0].set_label("data")
    if len(seen := np.flatnonzero(~np.isnan(data).all(1))) and seen[-1] < view.steps - 1:
        ax.axvline(np.asarray(view.times)[seen[-1]], color="0.6", linestyle=":")
    ax.set(xlabel=view.xlabel, ylabel=view.name)
    ax.legend()
    return ax


def residuals(
    run: Filtered,
    *,
    component: int | str = 0,
    times: Any = None,
    series: Any = None,
    ax: Any = None,
) -> Any:
    """The residuals of `js.filter`: over time, their quantiles and autocorrelation, and the worst.

    It returns four `Axes`, which `ax` may give. The other options are those of `states`.
    """
    if not isinstance(run, Filtered):
        raise ValueError("residuals needs a result of js.filter.")
    run, series = _one_of(run, series)
    view = _View(run.labels, run.residuals, "y", component, series, times)
    values, errors = view.column(run.residuals), view.column(run.residuals_stderr)
    if len(seen := np.flatnonzero(~np.isnan(values))) < 2:
        raise ValueError(f"residuals needs two observed rows of {view.name}, but has {len(seen)}.")
    if len(axes := np.ravel(axes_or_new(ax, 4, columns=2, width=4.5))) < 4:
        raise ValueError(f"ax needs 4 axes, but has {len(axes)}.")
    over_time, quantiles, lagged, ranked = axes[:4]
    worst = seen[np.argsort(-np.abs(values[seen]))[:NAMED]]

    over_time.plot(view.times, values, ".", markersize=4)
    over_time.plot(np.asarray(view.times)[worst], values[worst], "o", color="C3", fillstyle="none")
    over_time.axhspan(-_NORMAL_95, _NORMAL_95, color="0.5", alpha=0.15, linewidth=0)
    over_time.set(xlabel=view.xlabel, ylabel=f"residual of {view.name}")
    over_time.tick_params("x", labelrotation=30)

    normal = special.ndtri((np.arange(len(seen)) + 0.5) / len(seen))
    quantiles.plot(normal, np.sort(values[seen]), ".", markersize=4)
    quantiles.axline((0, 0), slope=1, color="0.5", linewidth=1)
    quantiles.set(xlabel="normal quantile", ylabel="residual")

    gaps, lags = np.nan_to_num(values - values[seen].mean()), np.arange(1, _MOST_LAGS + 1)
    lags = lags[: max(len(values) // 4, 1)]
    lagged.bar(lags, [gaps[lag:] @ gaps[:-lag] / (gaps @ gaps) for lag in lags], width=0.5)
    limit = _NORMAL_95 / len(seen) ** 0.5
    lagged.axhspan(-limit, limit, color="0.5", alpha=0.15, linewidth=0)
    lagged.locator_params("x", integer=True)
    lagged.set(xlabel="lag", ylabel="autocorrelation")

    names = [str(list(view.times)[row]).removesuffix(" 00:00:00") for row in worst]
    ranked.barh(range(len(worst)), values[worst], xerr=errors[worst], color="C3", tick_label=names)
    ranked.invert_yaxis()
    ranked.set(xlabel="residuals of the rows that fit worst")
    return axes
