"""What an interval owes to whole values that are too rare for any path to have taken.

The replicates of such an entry agree, and their spread says nothing. Wilson's interval for no event
in `n` trials reaches `z^2 / n`; here `n` is the run's effective sample size.
"""

from typing import Any

import jax
import numpy as np

from jaxsmooth.results.signed_paths import SignedPaths, standard_deviation
from jaxsmooth.toolbox import staging, trees
from jaxsmooth.toolbox.trees import Tree


def one_draw(signed: SignedPaths, mean: Tree, stderr: Tree, sweeps: Any) -> Tree:
    """How far one draw of another value would move each mean: zero unless its array is whole.

    It fades as an entry varies, and is gone at the variance of a fair coin.
    """
    paths, weights = trees.on_host(signed)
    xp = staging.namespace(paths, mean, stderr, sweeps)
    # The first half of a replicate's draws are plain, and a sweep adds at least one new path.
    kept = len(weights) * xp.clip(weights.shape[1] // 2, 1, sweeps)

    def of_leaf(draws: Any, centre: Any, error: Any) -> Any:
        if xp is np and not _is_whole(draws[0]):  # Most arrays need no closer look.
            return np.zeros_like(error)
        variance = standard_deviation(SignedPaths(draws, weights), centre) ** 2
        varies = (draws != draws[:1, :1]).any((0, 1))
        spread, noise = (xp.where(varies, x, 0).sum() for x in (variance, error**2))
        # An array that never varies gives no measure of that size.
        share = xp.where(spread > 0, noise / xp.where(spread > 0, spread, 1), 1 / kept)
        faded = share * xp.sqrt(xp.maximum(1 - 4 * variance, 0))
        return xp.where(_is_whole(draws), faded, 0).astype(error.dtype)

    return jax.tree.map(of_leaf, paths, mean, stderr)


def _is_whole(values: Any) -> Any:
    return values.dtype.kind != "f" or (values == values.round()).all()
