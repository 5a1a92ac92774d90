"""Warnings that an interval may not have its stated coverage."""

import jax
import numpy as np

from jaxsmooth.binding.data import precision
from jaxsmooth.binding.targets.problem import Target
from jaxsmooth.planning import collapse
from jaxsmooth.planning.options import Options
from jaxsmooth.results import places
from jaxsmooth.results.estimate import Estimate, signed_draws
from jaxsmooth.results.labels import Labels
from jaxsmooth.results.refinement import open_record
from jaxsmooth.running.estimator.weights import sweeps_to_meet
from jaxsmooth.running.kernels.kernel import Kernel
from jaxsmooth.toolbox import trees
from jaxsmooth.toolbox.trees import host_ravel
from jaxsmooth.toolbox.warn import warn

FEW_REPLICATES = 10
# Replicates that differ by less than this many roundings are taken to be constant.
_ROUNDINGS = 2
# The most of the variance that the correction, or one replicate, may make at the typical entry and
# at any one. Among thousands of entries some pass the first share by chance.
_MOST_OF_ALL, _MOST_OF_ONE = 0.5, 0.8
# A lone entry is doubted only if its error is above this share of its posterior standard deviation.
_COARSE = 0.06
# A chain is stuck if its average over so many sweeps keeps this share of one draw's variance.
_LONG_SPAN, _STUCK = 10, 0.6
# The states of this many replicates are enough to judge their rounding.
_REPLICATES_LOOKED_AT = 8


def warn_if_unreliable(result: Estimate, options: Options, target: Target | None = None) -> None:
    """Give the gravest doubt, with its rows and parameters. The result itself is never changed."""
    target_stderr = options.target_stderr
    _check_rounding(result)
    if result.num_replicates < FEW_REPLICATES:
        warn(
            f"With num_replicates={result.num_replicates} the standard errors and intervals are "
            "unreliable. Use 30 replicates or more."
        )
    elif target is None or not warn_of_collapse(target, result.kernel, result.labels):
        _check_entries(result, tuned=options.k is None and options.resume is None)
    if target_stderr and (worst := host_ravel(result.stderr, 0).max()) > target_stderr:
        warn(
            f"The largest standard error is {worst:.3g}, above target_stderr={target_stderr:g}. "
            "The number of replicates is fixed in advance to avoid bias; add more with resume=."
        )


def warn_of_collapse(target: Target, kernel: Kernel, labels: Labels) -> bool:
    """Chains that never reach a row's states can agree with each other, and look precise."""
    if not (kernel.offers.is_blind or (target.guide is not None and target.guide.never_steers)):
        return False
    effect = "the result near there may be wrong by many standard errors"
    finds_them = collapse.follows_rare_outcomes(kernel)
    if not finds_them and collapse.warn_of_rare_outcomes(target, labels, effect):
        return True
    size = max(kernel.num_particles, collapse.PARTICLES)
    return collapse.warn_if_collapsed(collapse.effective_sizes(target, size), size, labels, effect)


def _check_entries(result: Estimate, tuned: bool) -> None:
    count, (mean, _), (corrected, uncorrected) = open_record(result).moments
    varying = corrected > count * (_ROUNDINGS * np.finfo(trees.real_dtype()).eps * mean) ** 2
    if not varying.any():
        return
    spread, largest = _posterior_variance(result), np.zeros(len(mean))
    with np.errstate(divide="ignore", invalid="ignore"):
        from_correction, stuck = 1 - uncorrected / corrected, uncorrected / count / spread
        if result.estimates is not None and count >= 3 * FEW_REPLICATES:
            values = host_ravel(result.estimates, 1).astype(np.float64)
            squares = (values - values.mean(0)) ** 2
            largest = squares.max(0) / squares.sum(0)
    # With no spread to compare with, a rare event is told apart by its small error.
    scale = np.where(np.isnan(spread), _by_leaf(result, corrected), count**2 * _COARSE**2 * spread)
    matters = varying & (corrected >= scale)

    def dominant(share: np.ndarray) -> np.ndarray:
        typical = np.median(share[varying]) > _MOST_OF_ALL
        return varying & (share > _MOST_OF_ALL) if typical else matters & (share > _MOST_OF_ONE)

    def where(flagged: np.ndarray) -> str:
        shaped = trees.unravel(flagged, result.mean)
        return places.entries(shaped, result.labels, result.holds_states)

    longest = sweeps_to_meet(np.asarray(result.meeting_times).max(), result.lag)
    advice = (
        f"One pair of chains took {longest} sweeps to meet. Look for an outlier or a sudden shift "
        f"there, or give a kernel with more particles than {result.kernel}."
        if tuned
        else f"Raise k and lag toward the largest meeting time, {longest}, or leave k, m and lag "
        "to the tuner."
    )
    if (flagged := dominant(from_correction)).any():
        warn(
            f"k={result.k} is too small. "
            * (not tuned)
            + f"At {where(flagged)}, the bias correction makes "
            f"{np.median(from_correction[flagged]):.0%} of the variance. The mean is unbiased, but "
            f"its tails are heavy and the intervals unreliable. {advice}"
        )
    elif (flagged := dominant(largest)).any():
        warn(
            f"The estimates have heavy tails at {where(flagged)}: one replicate makes over half of "
            f"the variance, so the intervals are unreliable. Use more replicates. {advice}"
        )
    elif result.m - result.k >= _LONG_SPAN and (flagged := matters & (stuck > _STUCK)).any():
        warn(
            f"The chains hardly move at {where(flagged)}, so they may have missed part of the "
            f"smoothing law there, and the intervals are unreliable. {advice}"
        )


def _posterior_variance(result: Estimate) -> np.ndarray:
    """Of each entry of the mean, over the chains' own draws; NaN if none were kept."""
    signed = signed_draws(result)
    if signed is None:
        return np.full(trees.size(result.mean), np.nan)
    # The first draws of a replicate are plain, and the last are corrections.
    plain = slice(None), slice(signed.weights.shape[1] // 2)

    def of_leaf(leaf: np.ndarray) -> np.ndarray:
        variance = (leaf[plain] * 1.0 - leaf[:1, :1]).var((0, 1), dtype=np.float64)
        # A count that is all but certain has no spread of its own to be judged by.
        whole = leaf[0].dtype.kind != "f" or (leaf[0] % 1 == 0).all()
        return np.maximum(variance, np.where(whole | (variance == 0), variance.mean(), 0))

    return host_ravel(jax.tree.map(of_leaf, trees.on_host(signed.paths)), 0)


def _by_leaf(result: Estimate, values: np.ndarray) -> np.ndarray:
    """For each entry, the mean of these values over its array."""
    leaves = trees.unravel(values, result.mean)
    return host_ravel(jax.tree.map(lambda leaf: np.full(leaf.shape, leaf.mean()), leaves), 0)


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
