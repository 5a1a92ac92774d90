"""Plots. Each draws on `ax`, or on a new figure, and returns the `Axes`. They need matplotlib."""

from typing import Any

import numpy as np

from jaxsmooth.calls import smoothing
from jaxsmooth.calls.fitting.result import Fit
from jaxsmooth.results import signed_paths
from jaxsmooth.results.estimate import Estimate, signed_draws
from jaxsmooth.results.signed_paths import SignedPaths
from jaxsmooth.running.estimator.weights import sweeps_to_meet
from jaxsmooth.toolbox import trees
from jaxsmooth.toolbox.trees import host_ravel

__all__ = ["fit_trace", "marginals", "meeting_times", "states", "tv_bound", "weights"]


def states(
    result: Estimate,
    *,
    component: int | str = 0,
    level: float = 0.95,
    times: Any = None,
    series: Any = None,
    ax: Any = None,
) -> Any:
    """One component of the smoothed state, its posterior band, and its Monte Carlo error.

    `component` is a position or a name. `times` labels the steps `1..T`; by default they take the
    index of `ys`. `series` names one series of a panel, by default the first.
    """
    labels, which = result.labels, None
    if labels.series:
        which = _position(0 if series is None else series, [name for name, *_ in labels.series])

    def own(tree: Any) -> Any:
        tree = trees.on_host(tree["path"] if result.is_joint else tree)
        return tree if which is None else trees.row(tree, which)

    if not labels.is_over_time(result.mean["path"] if result.is_joint else result.mean):
        raise ValueError(
            "states needs a result with one row for each time, as the default h gives."
        )
    longest, labels = labels.num_steps, labels if which is None else labels.of_series(which)
    steps, names = labels.num_steps, trees.entry_names(trees.row(own(result.mean), 0), "x")
    index = _position(component, names)
    if times is None and len(labels.levels) == 1:
        times = labels.to_index()
        times = times.to_timestamp() if hasattr(times, "to_timestamp") else times
    times = np.arange(1, steps + 1) if times is None else times
    if len(times) != steps:
        raise ValueError(f"times needs one label for each of the {steps} rows of ys.")

    def column(tree: Any) -> np.ndarray:
        return host_ravel(own(tree), 1)[-longest:, index][:steps]

    ax = _axes(ax)
    (line,) = ax.plot(times, column(result.mean), linewidth=1, label="smoothed mean")
    if signed_draws(result) is not None:
        band, label = map(column, result.posterior_band(level)), f"{level:.0%} posterior band"
        ax.fill_between(times, *band, color=line.get_color(), alpha=0.2, linewidth=0, label=label)
    interval, label = map(column, result.interval(level)), f"{level:.0%} Monte Carlo interval"
    ax.fill_between(times, *interval, color="C1", alpha=0.7, linewidth=0, label=label)
    ax.set(xlabel=getattr(times, "name", None) or "time", ylabel=names[index])
    ax.legend()
    return ax


def marginals(result: Estimate, *, parameter: int | str | None = None, ax: Any = None) -> Any:
    """Each free parameter's density after `js.posterior`, with its mean and 95% band.

    It returns one `Axes` for one `parameter`, and else an array of them, which `ax` may give.
    """
    if not result.labels.joint or result.signed_paths is None:
        raise ValueError(
            "marginals needs a result of js.posterior that kept paths, as it does by default."
        )
    points = result.signed_paths.paths["params"]
    weights = np.ravel(result.signed_paths.weights) / result.num_replicates
    names = trees.entry_names(trees.row(points, (0, 0)), "params")
    values = host_ravel(points, 2).reshape(len(weights), -1)
    shown: list[int] = (
        np.flatnonzero(np.ptp(values, axis=0)).tolist()
        if parameter is None
        else [_position(parameter, names)]
    )
    axes = np.ravel(_axes(ax, len(shown)))
    if len(axes) < len(shown):
        raise ValueError(
            f"ax needs {len(shown)} axes, one for each free parameter, but has {len(axes)}."
        )
    bands = signed_paths.quantiles(SignedPaths(values[None], weights[None]), (0.025, 0.975))
    for own, index in zip(axes, shown, strict=False):
        low, high = np.quantile(values[:, index], [0.001, 0.999])
        edges = np.linspace(low, high, 31)
        density = np.maximum(
            np.histogram(values[:, index], edges, weights=weights)[0], 0
        ) / np.diff(edges)
        own.stairs(density, edges, fill=True, alpha=0.4)
        own.axvline(weights @ values[:, index], color="C0", label="mean")
        own.vlines(
            bands[:, index],
            0,
            1,
            colors="C0",
            linestyles=":",
            label="95% band",
            transform=own.get_xaxis_transform(),
        )
        own.set(xlabel=names[index], yticks=[])
    axes[0].set(ylabel="posterior density")
    axes[0].legend()
    return axes if parameter is None else axes[0]


def weights(source: Any, *, ax: Any = None) -> Any:
    """A filter's effective sample size at each row of `ys`. Near 1, the weights collapse.

    Give the `SmoothingError` of chains that did not meet, or what `js.compare.particle_filter`
    returns. For a panel it shows the least over the series.
    """
    if getattr(source, "ess", None) is None:
        raise ValueError(
            "weights needs the error of chains that did not meet, or the result of "
            "js.compare.particle_filter."
        )
    sizes, ax = np.atleast_2d(source.ess)[:, 1:].min(0), _axes(ax)
    ax.plot(sizes, linewidth=1, marker="." if len(sizes) <= 300 else "")
    ax.set(xlabel="row of ys", ylabel="effective sample size", yscale="log", ylim=(0.8, None))
    return ax


def meeting_times(result: Estimate | Any, *, k: int | None = None, ax: Any = None) -> Any:
    """A histogram of the sweeps that the chains took to meet, with `k` marked.

    Give an `Estimate`, or an array of meeting times at lag 1. Few should lie beyond `k`, except
    under `js.guided(N)`, whose `k` is marked only if you pass it.
    """
    if isinstance(result, Estimate):
        k = result.k if k is None and not result.kernel.recycles else k
        result = sweeps_to_meet(np.asarray(result.meeting_times), result.lag)
    times, ax = np.ravel(result), _axes(ax)
    width = -(-int(times.max()) // 50)
    ax.hist(
        times,
        bins=np.arange(0.5, times.max() + width + 0.5, width),
        edgecolor="white",
        linewidth=0.5,
    )
    if k is not None:
        ax.axvline(k, color="C1", linestyle="--", label=f"k = {k}")
        ax.legend()
    ax.locator_params("x", integer=True, min_n_ticks=1)
    ax.set(xlabel="sweeps to meet (meeting time - lag + 1)", ylabel="replicates")
    return ax


def tv_bound(result: Estimate | Any, *, lag: int = 1, ax: Any = None) -> Any:
    """`js.tv_bound` at each iteration, from an `Estimate` or from meeting times and their lag."""
    if isinstance(result, Estimate):
        lag, result = result.lag, result.meeting_times
    bound, ax = np.asarray(smoothing.tv_bound(result, lag=lag)), _axes(ax)
    ax.plot(np.minimum(bound, 1), marker=".")
    ax.set(xlabel="iteration", ylabel="total variation, upper bound", ylim=(-0.03, 1.03))
    return ax


def fit_trace(fitted: Fit, *, parameter: int | str | None = None, ax: Any = None) -> Any:
    """The path of one parameter, or of the first ten, with each final estimate dashed."""
    names, ax = fitted.space.names, _axes(ax)
    shown = range(min(len(names), 10)) if parameter is None else [_position(parameter, names)]
    values, final = host_ravel(fitted.trace.params, 1), fitted.space.values(fitted.z)
    for index in shown:
        (line,) = ax.plot(values[:, index], label=names[index])
        ax.axhline(final[index], color=line.get_color(), linestyle="--", linewidth=0.8)
    drawn = values[:, list(shown)]
    if drawn.size and drawn.min() > 0 and drawn.max() > 30 * drawn.min():
        ax.set_yscale("log")
    ax.set(xlabel="step", ylabel="value")
    ax.legend()
    return ax


def _position(choice: int | str, names: list[Any]) -> int:
    if choice not in (*names, *range(len(names))):
        raise ValueError(f"There is no {choice!r}; choose a name or a position in {names}.")
    return names.index(choice) if choice in names else int(choice)


def _axes(ax: Any, count: int = 1) -> Any:
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError("Plots need matplotlib: pip install matplotlib") from None
    if count == 1:
        return pyplot.subplots(figsize=(8, 4), layout="constrained")[1]
    rows, columns = -(-count // 3), min(count, 3)
    figure = pyplot.figure(figsize=(3.3 * columns, 3 * rows), layout="constrained")
    return np.array([figure.add_subplot(rows, columns, index + 1) for index in range(count)])
