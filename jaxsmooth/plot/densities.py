"""The posterior of each parameter."""

from typing import Any

import jax
import numpy as np

from jaxsmooth.plot.axes import axes_or_new, position
from jaxsmooth.results import signed_paths
from jaxsmooth.results.estimate import Estimate
from jaxsmooth.results.signed_paths import SignedPaths
from jaxsmooth.toolbox import trees

# A longer array is drawn as intervals on one axis, of which at most this many are named.
_MOST_DENSITIES, _MOST_NAMED = 10, 20


def marginals(result: Estimate, *, parameter: int | str | None = None, ax: Any = None) -> Any:
    """Each free parameter's density after `js.posterior`, with its mean and 95% band.

    A per-series parameter, or a long array, gets one plot of all its means and bands, in order of
    size. It returns one `Axes` for one `parameter`, and else an array of them, which `ax` may give.
    """
    if not result.labels.joint or result.signed_paths is None:
        raise ValueError(
            "marginals needs a result of js.posterior that kept paths, as it does by default."
        )
    points, own = result.signed_paths.paths["params"], dict(result.labels.own)
    weights = np.ravel(result.signed_paths.weights) / result.num_replicates
    point = trees.row(points, (0, 0))
    names = trees.entry_names(point, "params", result.labels.own)
    values = trees.ravel_rows(points, 2).reshape(len(weights), -1)
    groups: dict[str, Any] = {}
    for path, entries in jax.tree.leaves_with_path(trees.unravel(np.arange(len(names)), point)):
        name, free = trees.path_name(path), [i for i in entries.flat if np.ptp(values[:, i])]
        if free and (name in own or len(free) > _MOST_DENSITIES):
            groups[name or "params"] = free
        else:
            groups |= {names[index]: index for index in free}
    if parameter is not None:
        index = groups[str(parameter)] if parameter in groups else position(parameter, names)
        groups = {str(parameter) if np.ndim(index) else names[index]: index}
    axes = np.ravel(axes_or_new(ax, len(groups)))
    if len(axes) < len(groups):
        raise ValueError(
            f"ax needs {len(groups)} axes, one for each free parameter, but has {len(axes)}."
        )
    bands = signed_paths.quantiles(SignedPaths(values[None], weights[None]), (0.025, 0.975))
    densities = []
    for axis, (name, index) in zip(axes, groups.items(), strict=False):
        if np.ndim(index):
            labels = [names[entry][len(name) + 1 : -1] for entry in index]
            _intervals(axis, weights @ values[:, index], np.asarray(bands)[:, index], labels)
        else:
            _density(axis, values[:, index], weights, bands[:, index])
            densities.append(axis)
        axis.set(xlabel=name)
    for axis in densities[:1]:
        axis.set(ylabel="posterior density")
        axis.legend()
    return axes if parameter is None else axes[0]


def _density(ax: Any, values: np.ndarray, weights: np.ndarray, band: Any) -> None:
    low, high = np.quantile(values, [0.001, 0.999])
    edges = np.linspace(low, high, 31)
    density = np.maximum(np.histogram(values, edges, weights=weights)[0], 0) / np.diff(edges)
    ax.stairs(density, edges, fill=True, alpha=0.4)
    ax.axvline(weights @ values, color="C0", label="mean")
    across = ax.get_xaxis_transform()
    ax.vlines(band, 0, 1, colors="C0", linestyles=":", label="95% band", transform=across)
    ax.set(yticks=[])


def _intervals(ax: Any, means: np.ndarray, bands: np.ndarray, labels: list[str]) -> None:
    order, rows = np.argsort(means), np.arange(len(means))
    ax.hlines(rows, *bands[:, order], alpha=0.5)
    ax.plot(means[order], rows, ".")
    named = rows[:: -(-len(rows) // _MOST_NAMED)]
    ax.set_yticks(named, [labels[i] for i in order[named]], fontsize="x-small", parse_math=False)
