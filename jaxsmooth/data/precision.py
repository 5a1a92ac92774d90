"""Whether rounding is large beside the noise that a model resolves, in its data or its states."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsmooth.toolbox import staging, trees
from jaxsmooth.toolbox.trees import Tree

REMEDY = "Rescale or centre it, or enable float64: jax.config.update('jax_enable_x64', True)."
# Rounding of this share of a standard deviation is as large as the default Monte Carlo error.
_HARMLESS = 0.03
# A typical step overstates the noise, since part of it is drift.
_HARMLESS_BESIDE_STEP = 0.01
# An input, such as the time in years, need only keep its steps apart.
_HARMLESS_FOR_INPUTS = 0.1
# Replicates that all but agree are held in place by rounding if that is this share of the noise.
_HOLDING = 0.25
# Values are far from zero if they are this many times their own range away.
_FAR = 10


def loses_detail(array: np.ndarray, noisy: bool) -> bool:
    """Whether float32 blurs any column. `noisy` columns are observations, not exact inputs."""
    for column in array.reshape(len(array), -1 if array.size else 0).T:
        exact = column[~np.isnan(column)].astype(np.float64)
        whole, rounded = (exact % 1 == 0).all(), exact.astype(np.float32)
        error = np.abs(rounded - exact).max(initial=0)
        if error and np.ptp(exact) > 0 and exact.std() < 100 * error:
            return True
        if (whole and not error) or np.abs(exact).max() < _FAR * np.ptp(exact):
            continue
        if array.dtype == np.float32:  # It was rounded before it came here.
            error = np.spacing(np.abs(rounded).max()) / 2
        harmless = _HARMLESS_BESIDE_STEP if noisy else _HARMLESS_FOR_INPUTS
        if error > harmless * _typical(np.diff(exact), error):
            return True
        if noisy and error > _HARMLESS * _typical(np.diff(exact, 2), error):
            return True
    return False


class Rounding(NamedTuple):
    """For each entry of the state: whether the `spacing` of its values is coarse beside `noise`."""

    is_coarse: Any
    names: list[str]
    spacing: Any
    noise: Any

    def message(self) -> str:
        i = self.is_coarse.argmax()
        remedy = REMEDY if trees.real_dtype() == np.float32 else "Rescale or centre it."
        return (
            f"The state {self.names[i]} is rounded to {self.spacing[i]:.2g} beside noise of "
            f"{self.noise[i]:.2g}, which can bias the result by more than its standard error. "
            f"{remedy}"
        )


@np.errstate(invalid="ignore", over="ignore")
def of_moves(children: Tree) -> Rounding:
    """Whether the first moves, `[group, parent, draw]`, are far from zero and coarsely rounded."""
    values, names = trees.widened(trees.ravel_rows(children, 3)), _names(children, 3)
    xp, flat = staging.namespace(values), values.reshape(-1, len(names))
    # Values that are far from zero all have about one size.
    level, noise = xp.abs(flat[0]), xp.median((values - values[:, :, :1]).std(2), (0, 1))
    spacing = _spacing(trees.row(children, (0, 0, 0)), level)
    far = (level > _FAR * xp.ptp(flat, axis=0)) & _inexact(flat, spacing) & xp.isfinite(flat).all()
    coarse = far & (noise > 1e-3 * spacing) & (spacing > _HARMLESS * noise)
    return Rounding(coarse, names, spacing, noise)


@np.errstate(invalid="ignore", over="ignore")
def of_means(mean: Tree, stderr: Tree, children: Tree) -> Rounding:
    """The same for estimated states, which may be rounded so coarsely that no path varies."""
    moved, names = trees.widened(trees.ravel_rows(children, 3)), _names(children, 3)
    state = trees.row(children, (0, 0, 0))
    axes = jax.tree.leaves(mean)[0].ndim - jax.tree.leaves(state)[0].ndim
    mean, stderr = (trees.ravel_rows(x, axes).reshape(-1, len(names)) for x in (mean, stderr))
    xp = staging.namespace(mean, moved)
    noise = (moved - moved[:, :, :1]).std(2).mean((0, 1))
    spacing = _spacing(state, xp.abs(trees.widened(mean)))
    is_held = (spacing > _HOLDING * noise[None]) & (noise > 0)[None] & (stderr < spacing)
    inexact = _inexact(moved.reshape(-1, len(names)), spacing.max(0))
    return Rounding((is_held.mean(0) > 0.25) & inexact, names, spacing.max(0), noise)


@np.errstate(divide="ignore", invalid="ignore")
def of_paths(paths: Tree) -> Rounding:
    """The same for draws from the smoothing law, `[draw, time]`."""
    values, names = trees.widened(trees.ravel_rows(paths, 2)), _names(paths, 2)
    xp, gaps = staging.namespace(values), values - values[:1]
    spacing = _spacing(trees.row(paths, (0, 0)), xp.abs(values).mean(0))
    spread, noise = gaps.std(0)[1:], xp.diff(gaps, axis=1).std(0)
    # Rounding that biases each step adds up over the steps that the smoother remembers.
    memory = xp.clip((spread / noise) ** 2, 1, len(noise))
    memory = xp.where((spacing[1:] > _HARMLESS * noise) & (noise > 0), memory, 1)
    coarse = (spread > 0) & (spacing[1:] * memory > _HARMLESS * spread)
    inexact = _inexact(values.reshape(-1, len(names)), spacing.max(0))
    least = xp.median(xp.minimum(spread, noise), 0)
    return Rounding((coarse.mean(0) > 0.25) & inexact, names, spacing.max(0), least)


def _typical(differences: np.ndarray, error: float) -> float:
    sizes = np.abs(differences)
    sizes = sizes[sizes > 1e-3 * error]
    return float(np.median(sizes)) if len(sizes) else np.inf


def _names(tree: Tree, batch_axes: int) -> list[str]:
    return trees.entry_names(trees.row(tree, (0,) * batch_axes), "x")


def _spacing(state: Tree, level: Any) -> Any:
    """The gap between neighbouring numbers at each entry's level; zero for integers."""
    units = [
        np.full(x.size, np.finfo(x.dtype).eps if x.dtype.kind == "f" else 0)
        for x in jax.tree.leaves(state)
    ]
    xp, unit = staging.namespace(level), np.broadcast_to(np.concatenate(units), level.shape)
    return unit * 2.0 ** xp.floor(xp.log2(xp.maximum(level, 1e-300)))


def _inexact(rows: Any, spacing: Any) -> Any:
    """Counts that are stored as reals are exact, until the spacing passes one."""
    return (rows % 1 != 0).any(0) | (spacing >= 1)
