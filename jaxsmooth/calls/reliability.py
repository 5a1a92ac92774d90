"""Reasons why an unbiased result is imprecise: as caveats, and as warnings."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsmooth.calls.preparation import Call
from jaxsmooth.mcmc.weights import sweeps_to_meet
from jaxsmooth.model.status import Caveat
from jaxsmooth.results import places
from jaxsmooth.results.estimate import Estimate, signed_draws
from jaxsmooth.results.refinement import FEW_REPLICATES, open_record
from jaxsmooth.toolbox import staging, trees
from jaxsmooth.toolbox.warn import warn
from jaxsmooth.tuning import conflicts
from jaxsmooth.tuning.options import Options

# Replicates that differ by less than this many roundings are taken to be constant.
_ROUNDINGS = 2
# The most of the variance that the correction, or one replicate, may make at the typical entry and
# at any one. Among thousands of entries some pass the first share by chance.
_MOST_OF_ALL, _MOST_OF_ONE = 0.5, 0.8
# A lone entry is doubted only if its error is above this share of its posterior standard deviation.
_COARSE = 0.06
# A chain is stuck if its average over this many sweeps keeps this share of one draw's variance.
_LONG_SPAN, _STUCK = 10, 0.6


class _Entries(NamedTuple):
    """Which entries of the mean are in doubt, and the correction's share of each one's variance."""

    by_correction: Any
    by_one: Any
    stuck: Any
    from_correction: Any

    @property
    def caveats(self) -> Any:
        heavy = self.by_correction.any() | self.by_one.any()
        return Caveat.HEAVY_TAILS.where(heavy) | Caveat.STUCK.where(self.stuck.any())


def warn_if_imprecise(result: Estimate, options: Options) -> Any:
    """Give the chief reason, with its rows and parameters, and return the caveats."""
    target_stderr, record, caveats = options.target_stderr, open_record(result), 0
    if result.num_replicates < FEW_REPLICATES:
        caveats |= Caveat.FEW_REPLICATES
        warn(
            f"With num_replicates={result.num_replicates} the standard errors are noisy, and the "
            "intervals wide. Use 30 replicates or more."
        )
    elif not record.is_exact:
        _, (mean, _), squares = record.moments
        entries = _entries(result, mean, *squares)
        _warn_of_entries(result, entries, tuned=options.k is None and options.resume is None)
        caveats |= entries.caveats
    if target_stderr and (worst := trees.ravel_rows(result.stderr, 0).max()) > target_stderr:
        warn(
            f"The largest standard error is {worst:.3g}, above target_stderr={target_stderr:g}. "
            "The number of replicates is fixed in advance to avoid bias; add more with resume=."
        )
    return caveats


def of_ledger(result: Estimate) -> Any:
    """The same caveats, with no warning."""
    record = open_record(result)
    if result.num_replicates < FEW_REPLICATES or record.is_exact:
        return Caveat.FEW_REPLICATES.where(result.num_replicates < FEW_REPLICATES)
    _, (mean, _), squares = record.moments
    return _entries(result, mean, *squares).caveats


def of_replicates(result: Estimate, uncorrected: Any, is_exact: bool) -> Any:
    """The same caveats of a traced result."""
    if (count := result.num_replicates) < FEW_REPLICATES or is_exact or not trees.size(result.mean):
        return Caveat.FEW_REPLICATES.where(count < FEW_REPLICATES)
    both = trees.ravel_rows(result.estimates, 1), uncorrected
    squares = (count * trees.variance(values) for values in both)
    return _entries(result, trees.ravel(result.mean), *squares).caveats


def of_model(call: Call) -> Any:
    """The caveats that an eager call prints as notes before it runs."""
    facts, plan, target = call.facts, call.plan, call.replicator.problem
    caveats = Caveat.DENSITY.where(facts.measured_density().disagrees)
    dropped_guide = call.asked.kernel is not None and plan.no_guide
    mixes_series = plan.guided and call.diagnosis and call.diagnosis.fell_back
    caveats |= Caveat.FELL_BACK.where(bool(dropped_guide or mixes_series))
    if plan.guided and not target.draws_parameters:
        caveats |= Caveat.START.where(conflicts.start_conflicts(target.typical()))
    return caveats


@np.errstate(divide="ignore", invalid="ignore")
def _entries(result: Estimate, mean: Any, corrected: Any, uncorrected: Any) -> _Entries:
    """From the sums of squares of the replicates, with their correction and without."""
    xp, count = staging.namespace(mean), result.num_replicates
    varying = corrected > count * (_ROUNDINGS * np.finfo(trees.real_dtype()).eps * mean) ** 2
    if not len(mean):
        return _Entries(varying, varying, varying, mean)
    spread, largest = _posterior_variance(result), 0 * corrected
    from_correction, stuck = 1 - uncorrected / corrected, uncorrected / count / spread
    if result.estimates is not None and count >= 3 * FEW_REPLICATES:
        values = trees.widened(trees.ravel_rows(result.estimates, 1))
        largest = ((values - mean[None]) ** 2).max(0) / corrected
    # With no spread to compare with, a rare event is told apart by its small error.
    scale = xp.where(xp.isnan(spread), _by_leaf(result, corrected), count**2 * _COARSE**2 * spread)
    matters = varying & (corrected >= scale)

    def dominant(share: Any) -> Any:
        most = varying & (share > _MOST_OF_ALL)
        return xp.where(2 * most.sum() > varying.sum(), most, matters & (share > _MOST_OF_ONE))

    is_stuck = (result.m - result.k >= _LONG_SPAN) & matters & (stuck > _STUCK)
    return _Entries(dominant(from_correction), dominant(largest), is_stuck, from_correction)


def _warn_of_entries(result: Estimate, entries: _Entries, tuned: bool) -> None:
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
    if (flagged := entries.by_correction).any():
        warn(
            f"k={result.k} is too small. "
            * (not tuned)
            + f"At {where(flagged)}, the bias correction makes "
            f"{np.median(entries.from_correction[flagged]):.0%} of the variance. The mean is "
            f"unbiased, but its error is large. {advice}"
        )
    elif (flagged := entries.by_one).any():
        warn(
            f"The estimates have heavy tails at {where(flagged)}: one replicate makes over half of "
            f"the variance, so the error is large. Use more replicates. {advice}"
        )
    elif (flagged := entries.stuck).any():
        warn(
            f"The chains hardly move at {where(flagged)}, so each replicate is worth about one "
            f"draw there, and the error is large. {advice}"
        )


def _posterior_variance(result: Estimate) -> Any:
    """Of each entry of the mean, over the chains' own draws; NaN if none were kept."""
    signed = signed_draws(result)
    if signed is None:
        return np.full(trees.size(result.mean), np.nan)
    # The first draws of a replicate are plain, and the last are corrections.
    plain = slice(None), slice(signed.weights.shape[1] // 2)

    def of_leaf(leaf: Any) -> Any:
        variance = trees.variance(leaf[plain].reshape(-1, *leaf.shape[2:]))
        xp = staging.namespace(leaf)
        # A count that is all but certain has no spread of its own to be judged by.
        whole = leaf.dtype.kind != "f" or (leaf[0] % 1 == 0).all()
        return xp.maximum(variance, xp.where(whole | (variance == 0), variance.mean(), 0))

    return trees.ravel_rows(jax.tree.map(of_leaf, trees.on_host(signed.paths)), 0)


def _by_leaf(result: Estimate, values: Any) -> Any:
    """For each entry, the mean of these values over its array."""
    xp, leaves = staging.namespace(values), trees.unravel(values, result.mean)
    return trees.ravel_rows(jax.tree.map(lambda x: xp.full(x.shape, x.mean()), leaves), 0)
