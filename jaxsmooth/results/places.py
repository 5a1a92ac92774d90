"""Rows and entries of a result, in words."""

from typing import Any

import jax
import numpy as np

from jaxsmooth.results.labels import Labels
from jaxsmooth.toolbox import trees
from jaxsmooth.toolbox.trees import Tree

#: A message, a summary or a plot names this many rows or entries.
NAMED = 5


def entries(flagged: Tree, labels: Labels, holds_states: bool) -> str:
    """Where a tree of truth values, shaped like a result's mean, is true."""
    if labels.joint and holds_states:
        named = _names(flagged["params"], "params", labels.own)
        path = entries(flagged["path"], labels._replace(joint=False), True)
        return " and ".join(filter(None, [named, path]))
    if not labels.is_over_time(flagged):
        return _names(flagged, "h", labels.own)
    axes = 1 + bool(labels.series)
    found = trees.ravel_rows(flagged, axes).any(-1)
    if not found.any():
        return ""
    by_entry = jax.tree.map(lambda leaf: leaf.any(tuple(range(axes))), flagged)
    which = f"{_names(by_entry, 'x' if holds_states else 'h')} at " * (trees.size(by_entry) > 1)
    widths = [(0, 0)] * (axes - 1) + [(labels.num_steps + 1 - found.shape[-1], 0)]
    return which + rows(np.pad(found, widths), labels)


def rows(flagged: np.ndarray, labels: Labels) -> str:
    """Where truth values at times `0..T`, after any series axis, are true."""
    if flagged.ndim == 2:
        return listed(
            [
                f"{rows(own, labels.of_series(index))} in series {labels.series[index][0]!r}"
                if labels.series
                else f"{rows(own, labels)} in the series at position {index}"
                for index, own in enumerate(flagged)
                if own.any()
            ]
        )
    found = np.flatnonzero(flagged[1:])
    if not len(found):
        return "the start"
    stretches = np.split(found, np.flatnonzero(np.diff(found) > 1) + 1)
    spans = [str(s[0]) if len(s) == 1 else f"{s[0]} to {s[-1]}" for s in stretches]
    dated = labels.levels and found[0] < labels.num_steps
    label = f" ({'from ' * (len(found) > 1)}{labels.to_index()[found[0]]})" if dated else ""
    whole = "the times" if labels.is_continuous else "ys"
    return f"row{'s' * (len(found) > 1)} {listed(spans)} of {whole}{label}"


def _names(flagged: Tree, root: str, own: Any = ()) -> str:
    if not jax.tree.leaves(flagged):
        return ""
    names = trees.entry_names(flagged, root, own)
    return listed([names[index] for index in np.flatnonzero(trees.ravel_rows(flagged, 0))])


def listed(items: list[str]) -> str:
    return ", ".join(items[:NAMED]) + f" and {len(items) - NAMED} more" * (len(items) > NAMED)
