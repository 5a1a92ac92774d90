"""Whether rounding is large beside the noise that a model resolves, in its data or its states."""

import jax
import numpy as np

from jaxsmooth.toolbox import trees
from jaxsmooth.toolbox.trees import Tree
from jaxsmooth.toolbox.warn import warn

REMEDY = "Rescale or centre it, or enable float64: jax.config.update('jax_enable_x64', True)."
# Rounding of this share of a standard deviation is as large as the default Monte Carlo error.
_HARMLESS = 0.03
# A typical step overstates the noise, since part of it is drift.
_HARMLESS_BESIDE_STEP = 0.01
# Values are far from zero if they are this many times their own range away.
_FAR = 10


def loses_detail(array: np.ndarray, noisy: bool) -> bool:
    """Whether float32 blurs any column. `noisy` columns are observations, not exact inputs."""
    for column in array.reshape(len(array), -1 if array.size else 0).T:
        exact = column[~np.isnan(column)].astype(np.float64)
        whole, rounded = (exact % 1 == 0).all(), exact.astype(np.float32)
        error = np.abs(rounded - exact).max(initial=0)
        if error and (whole or (np.ptp(exact) > 0 and exact.std() < 100 * error)):
            return True
        if whole or np.abs(exact).max() < _FAR * np.ptp(exact):
            continue
        if array.dtype == np.float32:  # It was rounded before it came here.
            error = np.spacing(np.abs(rounded).max()) / 2
        if error > _HARMLESS_BESIDE_STEP * _typical(np.diff(exact), error):
            return True
        if noisy and error > _HARMLESS * _typical(np.diff(exact, 2), error):
            return True
    return False


def check_moves(children: Tree) -> None:
    """Warn if the first moves, `[group, parent, draw]`, are far from zero and coarsely rounded."""
    values, names = trees.host_ravel(children, 3).astype(np.float64), _names(children, 3)
    flat = values.reshape(-1, len(names))
    if np.isfinite(flat).all():
        level, noise = np.median(np.abs(flat), 0), np.median(values.std(2), (0, 1))
        spacing = _spacing(trees.row(children, (0, 0, 0)), level)
        far = (level > _FAR * np.ptp(flat, axis=0)) & _inexact(flat, spacing)
        _warn_of(
            far & (noise > 1e-3 * spacing) & (spacing > _HARMLESS * noise), names, spacing, noise
        )


def check_paths(paths: Tree) -> None:
    """The same for draws from the smoothing law, `[draw, time]`."""
    values, names = trees.host_ravel(paths, 2).astype(np.float64), _names(paths, 2)
    spacing = _spacing(trees.row(paths, (0, 0)), np.abs(values).mean(0))
    spread, noise = (values - values[0]).std(0)[1:], np.diff(values - values[0], axis=1).std(0)
    with np.errstate(divide="ignore", invalid="ignore"):
        # Rounding that biases each step adds up over the steps that the smoother remembers.
        memory = np.where(
            spacing[1:] > _HARMLESS * noise, np.minimum((spread / noise) ** 2, len(noise)), 1
        )
        coarse = (spread > 0) & (
            spacing[1:] * np.where(noise > 0, np.maximum(memory, 1), 1) > _HARMLESS * spread
        )
    inexact = _inexact(values.reshape(-1, len(names)), spacing.max(0))
    _warn_of(
        (coarse.mean(0) > 0.25) & inexact,
        names,
        spacing.max(0),
        np.median(np.minimum(spread, noise), 0),
    )


def _typical(differences: np.ndarray, error: float) -> float:
    sizes = np.abs(differences)
    sizes = sizes[sizes > 1e-3 * error]
    return float(np.median(sizes)) if len(sizes) else np.inf


def _names(tree: Tree, batch_axes: int) -> list[str]:
    return trees.entry_names(trees.row(tree, (0,) * batch_axes), "x")


def _spacing(state: Tree, level: np.ndarray) -> np.ndarray:
    """The gap between neighbouring numbers at each entry's level; zero for integers."""
    units = [
        np.full(x.size, np.finfo(x.dtype).eps if x.dtype.kind == "f" else 0)
        for x in jax.tree.leaves(state)
    ]
    return np.concatenate(units) * 2.0 ** np.floor(np.log2(np.maximum(level, 1e-300)))


def _inexact(rows: np.ndarray, spacing: np.ndarray) -> np.ndarray:
    """Counts that are stored as reals are exact, until the spacing passes one."""
    return (rows % 1 != 0).any(0) | (spacing >= 1)


def _warn_of(coarse: np.ndarray, names: list[str], spacing: np.ndarray, noise: np.ndarray) -> None:
    if coarse.any():
        i = coarse.argmax()
        remedy = REMEDY if trees.real_dtype() == np.float32 else "Rescale or centre it."
        warn(
            f"The state {names[i]} is rounded to {spacing[i]:.2g} beside noise of {noise[i]:.2g}, "
            f"which can bias the result by more than its standard error. {remedy}"
        )
