"""Finished replicates, gathered on the host."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsmooth.mcmc.unbiased import Replicate
from jaxsmooth.toolbox import trees


class Rows(NamedTuple):
    """One row for each replicate. A stream is the two words of its key, then its index."""

    streams: Any
    meeting_times: Any
    cost: Any
    estimates: Any
    points: list[Any]
    weights: Any


class Moments(NamedTuple):
    """Means and sums of squared deviations, `[2, D]`: of the estimates, then of the uncorrected."""

    count: Any
    mean: Any
    squares: Any

    def pooled(self, other: "Moments") -> "Moments":
        count, gap = self.count + other.count, other.mean - self.mean
        share = other.count / max(count, 1)
        squares = self.squares + other.squares + gap**2 * (self.count * share)
        return Moments(count, self.mean + gap * share, squares)


class Ledger:
    """Collects replicates. What it holds does not depend on how they were cut into blocks."""

    def __init__(self, value_size: int, keep_estimates: bool):
        self.keep_estimates = keep_estimates
        empty = Moments(0, np.zeros((2, value_size)), np.zeros((2, value_size)))
        # One attribute, replaced whole, so that Ctrl-C cannot leave the two out of step.
        self._held: tuple[tuple[Rows, ...], Moments] = (), empty

    @property
    def moments(self) -> Moments:
        return self._held[1]

    def record(self, words: np.ndarray, indices: np.ndarray, block: Replicate) -> None:
        """Add a block of sound replicates, drawn under the key with these words."""
        parts, moments = self._held
        for values in np.stack([block.estimate, block.uncorrected], 1).astype(np.float64):
            moments = moments.pooled(Moments(1, values, 0))
        streams = np.column_stack([np.tile(words, (len(indices), 1)), indices]).astype(np.uint32)
        estimates = block.estimate if self.keep_estimates else None
        points = jax.tree.leaves(block.points)
        rows = Rows(streams, block.meeting_time, block.cost, estimates, points, block.weights)
        self._held = (*parts, rows), moments

    def absorb(self, rows: Rows, moments: Moments) -> None:
        """Add what another ledger holds."""
        parts, own = self._held
        self._held = (*parts, rows), own.pooled(moments) if own.count else moments

    def rows(self) -> Rows | None:
        """All rows, ordered by stream. Estimates and paths are kept if every part has them."""
        parts: Sequence[Rows] = self._held[0]
        if not parts:
            return None
        if not self.keep_estimates or any(part.estimates is None for part in parts):
            parts = [part._replace(estimates=None) for part in parts]
        if len({np.shape(part.weights)[1:] for part in parts}) > 1:
            parts = [part._replace(points=[], weights=None) for part in parts]
        rows = trees.joined(parts)
        order = np.lexsort(rows.streams.T[::-1])
        if (np.diff(order) < 0).any():
            rows = trees.row(rows, order)
        self._held = (rows,), self.moments
        return rows
