"""Symmetric matrices in which series meet only through shared entries, at a cost linear in them.

Such a matrix is a sum of one small block for each series, over the entries that the series sees.
"""

from typing import NamedTuple

import numpy as np

from jaxsmooth.toolbox import trust_region

#: A matrix is singular if a scaled eigenvalue is below this, and none is used below it.
LEAST_EIGENVALUE = 1e-6


class Layout(NamedTuple):
    """Where in one vector the entries of each series lie, `[series, entry]`, and which are own."""

    places: np.ndarray
    is_own: np.ndarray

    @property
    def shared(self) -> np.ndarray:
        return self.places[0, ~self.is_own]

    @property
    def own(self) -> np.ndarray:
        return self.places[:, self.is_own]

    @property
    def size(self) -> int:
        return self.shared.size + self.own.size

    def joined(self, shared: np.ndarray, own: np.ndarray) -> np.ndarray:
        """Vectors from their two parts, after any leading axes."""
        whole = np.zeros((*shared.shape[:-1], self.size), np.result_type(shared, own))
        whole[..., self.shared], whole[..., self.own] = shared, own
        return whole

    def summed(self, vectors: np.ndarray) -> np.ndarray:
        """The sum of each series' vector, from `[..., series, entry]`."""
        return self.joined(vectors[..., ~self.is_own].sum(-2), vectors[..., self.is_own])


class Inverse(NamedTuple):
    """Of such a matrix, made positive: `lift shared lift'`, plus each series' `own` block.

    `lift` says how a series' entries follow the shared ones, and `reduced` is each replicate's
    Schur complement. `least` is the lowest scaled eigenvalue, before it was made positive.
    """

    layout: Layout
    shared: np.ndarray
    own: np.ndarray
    lift: np.ndarray
    reduced: np.ndarray
    least: float

    @classmethod
    def of(cls, layout: Layout, blocks: np.ndarray) -> "Inverse":
        """Of the mean of replicates `[R, series, entry, entry]`."""
        is_own = layout.is_own
        own, least = positive_inverse(blocks[:, :, is_own][..., is_own])
        lift = np.tile(np.eye(len(is_own))[:, ~is_own], (blocks.shape[1], 1, 1))
        lift[:, is_own] = -own @ blocks.mean(0)[:, is_own][..., ~is_own]
        reduced = (lift.mT @ blocks @ lift).sum(1)
        shared, other = positive_inverse(reduced)
        return cls(layout, shared, own, lift, reduced, min(least, other))

    def times(self, vectors: np.ndarray) -> np.ndarray:
        """Applied to the sum of each series' vector, from `[..., series, entry]`."""
        is_own = self.layout.is_own
        shared = np.einsum("...se,sea->...a", vectors, self.lift) @ self.shared
        own = np.einsum("ska,...a->...sk", self.lift[:, is_own], shared)
        own += np.einsum("skj,...sj->...sk", self.own, vectors[..., is_own])
        return self.layout.joined(shared, own)

    def dense(self) -> np.ndarray:
        lift, places = self._whole_lift(), self.layout.own
        whole = lift @ self.shared @ lift.T
        whole[places[:, :, None], places[:, None]] += self.own
        return whole

    def sandwiched(self, blocks: np.ndarray) -> np.ndarray:
        """The diagonal of `inverse @ replicate @ inverse`, for each replicate."""
        is_own, places = self.layout.is_own, self.layout.own
        through = self._whole_lift() @ self.shared
        found = ((through @ self.reduced) * through).sum(-1)
        rows = self.own @ blocks[:, :, is_own]
        found[:, places] += 2 * ((rows @ self.lift) * through[places]).sum(-1)
        found[:, places] += (rows[..., is_own] * self.own).sum(-1)
        return found

    def _whole_lift(self) -> np.ndarray:
        own = np.moveaxis(self.lift[:, self.layout.is_own], -1, 0)
        return self.layout.joined(np.eye(len(self.shared)), own).T


def positive_inverse(replicates: np.ndarray) -> tuple[np.ndarray, float]:
    """Of the mean along the first axis, made positive; and its least scaled eigenvalue."""
    scale = np.sqrt(np.abs(np.einsum("...ii->...i", replicates)).mean(0))
    scale = np.where(scale > 0, scale, 1)[..., None]
    values, vectors = np.linalg.eigh(replicates.mean(0) / scale / scale.mT)
    vectors /= scale
    spread = ((replicates @ vectors) * vectors).sum(-2).std(0)
    noise = spread / np.sqrt(max(len(replicates) - 1, 1))
    used = trust_region.concave(values, np.maximum(noise, LEAST_EIGENVALUE))
    return vectors / used[..., None, :] @ vectors.mT, float(values.min(initial=np.inf))
