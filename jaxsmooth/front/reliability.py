"""Warnings that an interval may not have its stated coverage."""

import jax
import numpy as np

from jaxsmooth.front.options import Options
from jaxsmooth.helpers import trees
from jaxsmooth.helpers.trees import host_ravel
from jaxsmooth.helpers.warn import warn
from jaxsmooth.intake import precision
from jaxsmooth.results.estimate import Estimate
from jaxsmooth.results.refinement import open_record

FEW_REPLICATES = 10
# Replicates that differ by less than this many roundings are taken to be constant.
_ROUNDINGS = 2
# The states of this many replicates are enough to judge their rounding.
_REPLICATES_LOOKED_AT = 8


def warn_if_unreliable(result: Estimate, options: Options) -> None:
    """Judge by the typical component, so that one rare event does not raise an alarm."""
    count, (corrected, uncorrected) = result.num_replicates, open_record(result).moments.squares
    rounding = _ROUNDINGS * np.finfo(trees.real_dtype()).eps * open_record(result).moments.mean[0]
    varying, target_stderr = corrected > count * rounding**2, options.target_stderr
    longest = int(np.max(np.asarray(result.meeting_times))) - result.lag + 1
    advice = f"Raise k and lag toward the largest meeting time, {longest}"
    advice += (
        "." if options.k is None and options.m is None else ", or leave k, m and lag to the tuner."
    )
    _check_rounding(result)
    if count < FEW_REPLICATES:
        warn(
            f"With num_replicates={count} the standard errors and intervals are unreliable. "
            "Use 30 replicates or more."
        )
    elif not varying.any():
        return
    elif (share := np.median(uncorrected[varying] / corrected[varying])) < 0.5:
        warn(
            f"k={result.k} is too small: the bias correction makes {1 - share:.0%} of the "
            "variance. "
            f"The mean is unbiased, but its tails are heavy and the intervals unreliable. {advice}"
        )
    elif result.estimates is not None and count >= 3 * FEW_REPLICATES:
        values = host_ravel(result.estimates, 1)[:, varying].astype(np.float64)
        squares = (values - values.mean(0)) ** 2
        if np.median(squares.max(0) / squares.sum(0)) > 0.5:
            warn(
                "The estimates have heavy tails: one replicate makes over half of the variance, so "
                f"the intervals are unreliable. Use more replicates. {advice}"
            )
    if target_stderr and (worst := host_ravel(result.stderr, 0).max()) > target_stderr:
        warn(
            f"The largest standard error is {worst:.3g}, above target_stderr={target_stderr:g}. "
            "The number of replicates is fixed in advance to avoid bias; add more with resume=."
        )


def _check_rounding(result: Estimate) -> None:
    if result.signed_paths is None:
        return
    paths, weights = result.signed_paths
    paths = paths["path"] if result.labels.joint else paths
    # The first paths of a replicate are plain draws, and the last are corrections.
    paths = trees.row(
        trees.on_host(paths), (slice(_REPLICATES_LOOKED_AT), slice(weights.shape[1] // 2))
    )
    draws = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), paths)
    if result.labels.series:
        draws = trees.row(
            draws, (slice(None), np.argmax([series[1] for series in result.labels.series]))
        )
    precision.check_paths(draws)
