"""Where the data contradict the model, as its guide shows."""

from typing import Any

import numpy as np
from scipy import stats

from jaxsmooth.guides.switching.branches import Branches
from jaxsmooth.guides.switching.table import Table
from jaxsmooth.model.problem import Conditional
from jaxsmooth.toolbox import staging, trees

# A start is in conflict below this chance.
RARE = 1e-6
# The start is compared with one about thirty times as wide, not with an infinitely vague one.
_WIDER_PRECISION = 1e-3
# Noise of this many standard deviations, or a density this far below the usual, marks an outlier.
_OUTLYING = 20.0


def chance_of_start(target: Conditional) -> np.ndarray:
    """For each series, the chance that the data lie as far from the start as they do."""
    squares = _squares(target)
    return np.ravel(stats.chi2.sf(squares.max(-1), 1) * squares.size)


def start_conflicts(target: Conditional) -> Any:
    """Whether any series' chance is `RARE`. The guide may be traced."""
    squares = _squares(target)
    return squares.max() > float(stats.chi2.isf(RARE / squares.size, 1))


def _squares(target: Conditional) -> Any:
    """Chi-squared terms, along a last axis.

    If the data have precision `H` on the start's noise, whose mode is `z`, then `z'(I + H^-1)z` is
    chi-squared. A start with no noise shows its conflict in the first move instead.
    """
    first, rest = trees.on_host((target.guide.first, target.guide.rest))
    if isinstance(first, Table) or not first.noise.size + rest.noise.size:
        return np.zeros((target.num_series, 1))
    xp = staging.namespace(first, rest)
    noise, precision = _law_of_noise(first)
    precisions, directions = xp.linalg.eigh(precision)
    along = xp.einsum("...i,...ij->...j", noise, directions)
    squares = along**2 * (1 + 1 / (xp.maximum(precisions - 1, 0) + _WIDER_PRECISION))
    moves = trees.widened(rest.noise) ** 2
    usual = xp.maximum(moves[..., moves.shape[-2] // 2 :, :].mean(-2), 1)
    opening = moves[..., min(int(target.model.observes_initial), moves.shape[-2] - 1), :] / usual
    return xp.concatenate([squares, opening], -1)


def has_vague_start(target: Conditional) -> bool:
    """Whether, in some direction, the start is over thirty times as wide as the data leave it."""
    first = trees.on_host(target.guide.first)
    if isinstance(first, Table) or not first.noise.size:
        return False
    return bool(np.linalg.eigvalsh(_law_of_noise(first)[1]).max() > 1 / _WIDER_PRECISION)


def _law_of_noise(first: Any) -> tuple[Any, Any]:
    """The mean and precision of the start's noise; of its likeliest branch, if it has several."""
    xp, noise = staging.namespace(first), trees.widened(first.noise)
    if isinstance(first, Branches):
        branch = first.look[..., 0, :, :1, None].argmax(-3, keepdims=True)
        root = xp.take_along_axis(trees.widened(first.normals.root), branch, -3)[..., 0, :, :]
        return noise, root.mT @ root
    root = trees.widened(first.root)
    eye = np.broadcast_to(np.eye(noise.shape[-1]), (*noise.shape, noise.shape[-1]))
    return noise + first.shift, root.mT @ root + first.tilts * eye


def of_start(target: Conditional, below: Any = RARE) -> str | None:
    """A line on the first series whose start has a chance under `below`."""
    if not (conflicts := chance_of_start(target) < below).any():
        return None
    return (
        f"The start conflicts with the data{target.where(int(conflicts.argmax()))}: they lie far "
        "outside what sample_initial draws, and so that pulls on the first states and any fitted "
        "parameters. If this is not meant, centre the start on the data, or widen it; "
        "js.models.structural takes start_near=ys."
    )


def outlier(target: Conditional) -> str | None:
    """A line on the row that the model finds most surprising, if that is wildly so."""
    rest, observed = trees.on_host((target.guide.rest, target.steps.observed))
    if not observed.any():
        return None
    if target.guide.switches:  # Its scales are the likelihoods of rows, with the noise summed out.
        log_g, of_noise = rest.log_observation + rest.log_noise_ratio, 0
    else:
        log_g, of_noise = rest.log_observation, (rest.noise**2).sum(-1) / 2
    surprise = of_noise + (np.median(log_g[observed]) - log_g) * observed
    wild = surprise - np.median(surprise) >= _OUTLYING**2 / 2
    if not wild.any():
        return None
    # A filter that has followed an outlier may find the next row wilder still.
    worst = wild.argmax() if target.guide.switches else surprise.argmax()
    series, row = divmod(int(worst), target.num_steps)
    where = target.row_at(row + 1, series).capitalize() + target.where(series)
    return f"{where} is far from anything that the model expects. Check that value."
