"""Predictions for very many series, a group at a time, so that only their draws are kept."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxsmooth.results.estimate import Estimate
from jaxsmooth.results.labels import Labels
from jaxsmooth.results.signed_paths import SignedPaths
from jaxsmooth.runtime import over_series, resources
from jaxsmooth.runtime.over_series import Part
from jaxsmooth.runtime.threads import on_threads
from jaxsmooth.toolbox import trees
from jaxsmooth.toolbox.progress import Reporter
from jaxsmooth.toolbox.trees import Tree
from jaxsmooth.tuning.options import Options

# The series of a group on a CPU, and on an accelerator.
_SERIES_ON_A_CPU, _SERIES_ON_AN_ACCELERATOR = 128, 4096


def joined(
    of_group: Callable[[int, Part, Options], Estimate],
    lengths: np.ndarray,
    labels: Labels,
    options: Options,
) -> Estimate:
    """The result of all the series, which need these numbers of steps. It has no `observations`.

    The first group has all the workers, and compiles. Each later one has a worker to itself.
    """
    devices, is_cpu = resources.devices(options.resources), resources.is_cpu(options.resources)
    most = _SERIES_ON_A_CPU if is_cpu else _SERIES_ON_AN_ACCELERATOR
    groups = over_series.divided(lengths, int(lengths.max()), most, is_even=True)
    quiet = dataclasses.replace(options, progress=False)

    def run(number: int) -> Estimate:
        if not number:
            return of_group(number, groups[number], quiet)
        with jax.default_device(devices[number % len(devices)]):
            return of_group(number, groups[number], dataclasses.replace(quiet, workers=1))

    results = on_threads(run, range(len(groups)), len(devices))
    return _gathered(results, groups, labels, options.reporter)


def _gathered(results: Any, groups: list[Part], labels: Labels, reporter: Reporter) -> Estimate:
    """Each group is copied to its place as it comes, so that the draws are held only once."""
    count, whole = len(labels.series), None
    reporter.say(f"Predicting {count:,} series, in {len(groups)} groups.")
    with reporter.counter("series", count) as bar:
        for group, own in zip(groups, results, strict=True):
            if whole is None:
                whole = _blank(own, labels)
            _put(whole.signed_paths.paths, own.signed_paths.paths, 2, group)
            _put(whole.estimates, own.estimates, 1, group)
            weights = np.atleast_3d(own.signed_paths.weights)
            whole.signed_paths.weights[..., group.series] = weights
            whole = dataclasses.replace(
                whole,
                meeting_times=np.maximum(whole.meeting_times, np.asarray(own.meeting_times)),
                cost=np.maximum(whole.cost, np.asarray(own.cost)),
                caveats=whole.caveats | own.caveats,
            )
            bar.update(group.distinct)
    assert whole is not None
    return dataclasses.replace(whole.with_estimates(whole.estimates), holds_states=True)


def _blank(first: Estimate, labels: Labels) -> Any:
    def room(tree: Tree, axes: int) -> Tree:
        sizes = len(labels.series), labels.num_steps
        return jax.tree.map(
            lambda x: np.empty((*x.shape[:axes], *sizes, *x.shape[axes + 2 :]), x.dtype), tree
        )

    paths, weights = first.signed_paths  # type: ignore[misc]
    weights = np.empty((*weights.shape[:2], len(labels.series)), weights.dtype)
    signed = SignedPaths(room(paths, 2), weights)
    return dataclasses.replace(
        first, signed_paths=signed, estimates=room(first.estimates, 1), labels=labels
    )


def _put(whole: Tree, own: Tree, axes: int, group: Part) -> None:
    """A group of short series lacks the last rows, which repeat its own last one."""
    before = (slice(None),) * axes
    for rows, new in zip(*map(jax.tree.leaves, (whole, trees.on_host(own))), strict=True):
        lacking = rows.shape[axes + 1] - new.shape[axes + 1]
        widths = [(0, lacking * (axis == axes + 1)) for axis in range(new.ndim)]
        rows[(*before, group.series)] = np.pad(new, widths, mode="edge") if lacking else new
