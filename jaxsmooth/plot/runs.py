"""Plots of parameters, and of how a run went."""

from typing import Any

import numpy as np

from jaxsmooth.calls import smoothing
from jaxsmooth.calls.fitting.result import Fit
from jaxsmooth.plot.axes import axes_or_new, position
from jaxsmooth.results import signed_paths
from jaxsmooth.results.estimate import Estimate
from jaxsmooth.results.profiles import Profile, signed_root
from jaxsmooth.results.signed_paths import SignedPaths
from jaxsmooth.running.estimator.weights import sweeps_to_meet
from jaxsmooth.toolbox import trees
from jaxsmooth.toolbox.trees import host_ravel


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
    names = trees.entry_names(trees.row(points, (0, 0)), "params", result.labels.own)
    values = host_ravel(points, 2).reshape(len(weights), -1)
    shown: list[int] = (
        np.flatnonzero(np.ptp(values, axis=0)).tolist()
        if parameter is None
        else [position(parameter, names)]
    )
    axes = np.ravel(axes_or_new(ax, len(shown)))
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
    sizes, ax = np.atleast_2d(source.ess)[:, 1:].min(0), axes_or_new(ax)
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
    times, ax = np.ravel(result), axes_or_new(ax)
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
    bound, ax = np.asarray(smoothing.tv_bound(result, lag=lag)), axes_or_new(ax)
    ax.plot(np.minimum(bound, 1), marker=".")
    ax.set(xlabel="iteration", ylabel="total variation, upper bound", ylim=(-0.03, 1.03))
    return ax


def fit_trace(fitted: Fit, *, parameter: int | str | None = None, ax: Any = None) -> Any:
    """The path of one parameter, or of the first ten, with each final estimate dashed."""
    names, ax = fitted.space.names, axes_or_new(ax)
    shown = range(min(len(names), 10)) if parameter is None else [position(parameter, names)]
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


def profile(result: Profile, *, level: float = 0.95, ax: Any = None) -> Any:
    """The log-likelihood from `js.profile`, with the line that cuts off its interval."""
    ax, top = axes_or_new(ax), result.log_likelihoods.max()
    ax.errorbar(result.values, result.log_likelihoods - top, result.stderr, marker="o")
    ax.axhline(
        -(signed_root(level) ** 2) / 2, color="C1", linestyle="--", label=f"{level:.0%} interval"
    )
    ax.set(xlabel=result.parameter, ylabel="log-likelihood, less its maximum")
    ax.set_ylim(-(signed_root(level) ** 2) - 2, 0.4)
    ax.legend()
    return ax
