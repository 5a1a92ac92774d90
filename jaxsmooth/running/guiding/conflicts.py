"""Where the data contradict the model, as its guide shows."""

from typing import Any

import numpy as np
from scipy import stats

from jaxsmooth.binding.targets.problem import Conditional
from jaxsmooth.toolbox import trees
from jaxsmooth.toolbox.warn import warn

# A start is in conflict below this chance, or below the second if it was so before a fit.
RARE, SUSPECT = 1e-6, 1e-2
# The start is compared with one about thirty times as wide, not with an infinitely vague one.
_WIDER_PRECISION = 1e-3
# Noise of this many standard deviations, or a density this far below the usual, marks an outlier.
_OUTLYING = 20.0


def chance_of_start(target: Conditional) -> np.ndarray:
    """For each series, the chance that the data lie as far from the start as they do.

    If the data have precision `H` on the start's noise, whose mode is `z`, then `z'(I + H^-1)z` is
    chi-squared. A start with no noise shows its conflict in the first move instead.
    """
    if target.guide.switches:
        return np.ones(target.num_series)
    first, rest = trees.on_host((target.guide.first, target.guide.rest))
    noise, root = (np.asarray(x, np.float64) for x in (first.noise + first.shift, first.root))
    precisions, directions = np.linalg.eigh(root.swapaxes(-1, -2) @ root)
    precisions += first.tilts
    along = np.einsum("...i,...ij->...j", noise, directions)
    squares = along**2 * (1 + 1 / (np.maximum(precisions - 1, 0) + _WIDER_PRECISION))
    moves = np.asarray(rest.noise, np.float64) ** 2
    usual = np.maximum(moves[..., moves.shape[-2] // 2 :, :].mean(-2), 1)
    opening = moves[..., min(int(target.model.observes_initial), moves.shape[-2] - 1), :] / usual
    tails = stats.chi2.sf(np.concatenate([squares, opening], -1), 1)
    return np.ravel(tails.min(-1) * tails.shape[-1] * target.num_series)


def warn_of_start(target: Conditional, below: Any = RARE) -> None:
    """Warn if the start of a series has a chance under `below`."""
    if (conflicts := chance_of_start(target) < below).any():
        warn(
            f"The start conflicts with the data{target.where(int(conflicts.argmax()))}: they lie "
            "far outside what sample_initial draws, which distorts the first states and any fitted "
            "parameters. Centre the start on the data, or widen it; js.models.structural takes "
            "start_near=ys."
        )


def outlier(target: Conditional) -> str | None:
    """A line on the row that the model finds most surprising, if that is wildly so."""
    if target.guide.switches:
        return None
    rest = trees.on_host(target.guide.rest)
    log_g, observed = np.asarray(rest.log_observation), np.asarray(target.steps.observed)
    if not observed.any():
        return None
    surprise = (np.asarray(rest.noise) ** 2).sum(-1) / 2 + (
        np.median(log_g[observed]) - log_g
    ) * observed
    series, row = divmod(int(surprise.argmax()), target.num_steps)
    if surprise.max() - np.median(surprise) < _OUTLYING**2 / 2:
        return None
    where = target.where(series)
    return f"Row {row} of ys{where} is far from anything that the model expects. Check that value."
