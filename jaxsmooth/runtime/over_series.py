"""A panel's series, shared among a CPU's cores or among the local accelerators."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsmooth.model.panel import PanelProblem
from jaxsmooth.runtime import resources
from jaxsmooth.runtime.resources import Resources
from jaxsmooth.runtime.threads import on_threads
from jaxsmooth.toolbox import trees
from jaxsmooth.toolbox.trees import Tree

#: A CPU's parts are small, so that cores finish together. Their size does not follow the number of
#: cores, so that every machine runs the same program.
SERIES_OF_A_PART = 16
# Shorter series get programs of their own if that saves this many rows, whose work takes about as
# long as compiling does.
_ROWS_WORTH_A_PROGRAM = 50_000
_SHORTEST_PROGRAM = 8


class Part(NamedTuple):
    """Some series, and the steps that they run for. After the first `distinct`, they repeat."""

    series: np.ndarray
    distinct: int
    num_steps: int


def divided(lengths: np.ndarray, longest: int, most: int, is_even: bool = False) -> list[Part]:
    """Parts of at most `most` series. Those of one length have one size, and so one program.

    If it `is_even`, that size is the least that gives no more parts.
    """
    shared, parts = shared_lengths(lengths, longest), []
    for num_steps in np.unique(shared)[::-1].tolist():
        series = np.flatnonzero(shared == num_steps)
        number = -(-len(series) // most)
        size = -(-len(series) // number) if is_even else min(most, len(series))
        for start in range(0, len(series), size):
            own = series[start : start + size]
            parts.append(Part(np.resize(own, size), len(own), num_steps))
    return parts


def parts_of(panel: PanelProblem, most: int, may_cut: bool) -> list[Part]:
    """If it `may_cut`, short series leave out most of the missing rows that pad them."""
    may_cut &= not (panel.guide and panel.guide.switches)
    whole = np.full(panel.num_series, panel.num_steps)
    return divided(panel.informative_lengths() if may_cut else whole, panel.num_steps, most)


def in_order(parts: list[Part], results: list[Tree]) -> Tree:
    """Results with a row for each series of a part, as one with a row for each of the panel."""
    joined = trees.joined(
        trees.row(own, slice(part.distinct)) for part, own in zip(parts, results, strict=True)
    )
    places = np.concatenate([part.series[: part.distinct] for part in parts])
    return joined if (np.diff(places) > 0).all() else trees.row(joined, np.argsort(places))


def in_parts(
    limits: Resources,
    function: Callable[[PanelProblem], Tree],
    panel: PanelProblem,
    lengthen: Callable[[Tree], Tree] = lambda found: found,
    report: Callable[[int], Any] = lambda count: None,
) -> Tree:
    """`function(panel)`, whose results have a row for each series.

    A part may lack the last missing rows. `lengthen` then gives its result the panel's shapes.
    """
    devices = resources.devices(limits)
    most = SERIES_OF_A_PART if resources.is_cpu(limits) else -(-panel.num_series // len(devices))
    parts, results = parts_of(panel, most, may_cut=True), []

    def of_part(number: int) -> Tree:
        device, (series, _, num_steps) = devices[number % len(devices)], parts[number]
        part = panel.part(series, num_steps)
        return function(part if device is None else jax.device_put(part, device))

    found = on_threads(of_part, range(len(parts)), len(devices), fetch=True)
    for part, own in zip(parts, found, strict=True):
        results.append(lengthen(own))
        report(part.distinct)
    return in_order(parts, results)


def shared_lengths(lengths: np.ndarray, longest: int, work: float = 1) -> np.ndarray:
    """For each series, the longest length halved as often as is worth compiling.

    `work` is that of a row, as a multiple of what a row of a search for a guide takes.
    """
    shared, length = np.full(len(lengths), longest), longest
    while (length := -(-length // 2)) >= _SHORTEST_PROGRAM:
        fits = lengths <= length
        if work * (shared[fits] - length).sum() > _ROWS_WORTH_A_PROGRAM:
            shared[fits] = length
    return shared
