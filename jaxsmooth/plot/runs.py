"""Plots of parameters, and of how a run went."""

from typing import Any

import numpy as np

from jaxsmooth.calls import smoothing
from jaxsmooth.mcmc.weights import sweeps_to_meet
from jaxsmooth.mle.profiles import Profile, signed_root
from jaxsmooth.mle.result import Fit
from jaxsmooth.plot.axes import axes_or_new, position
from jaxsmooth.results.estimate import Estimate

# Or else chains that all meet at once would fill the plot with one bar.
_LEAST_SWEEPS_SHOWN = 5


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
        starts_right = result.kernel.is_independent and result.kernel.uses_guide
        k = int(np.max(result.k)) if k is None and not starts_right else k
        result = sweeps_to_meet(np.asarray(result.meeting_times), np.asarray(result.lag)[..., None])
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
    ax.set_xlim(right=max(ax.get_xlim()[1], _LEAST_SWEEPS_SHOWN + 0.5))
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
    values, final = fitted.space.ravel(fitted.trace.params, 1), fitted.space.values(fitted.z)
    steps = fitted.minibatches.steps if fitted.minibatches else range(len(values))
    for index in shown:
        (line,) = ax.plot(steps, values[:, index], label=names[index])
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
