"""A panel's series in groups of like lengths, so that no batch is padded to the longest."""

from typing import NamedTuple

import numpy as np

# Each group's length is this share of the next one's. None is shorter than the second number.
_RATIO, _SHORTEST = 2 / 3, 16


class Group(NamedTuple):
    series: np.ndarray
    num_steps: int


def by_length(lengths: np.ndarray, longest: int, fewest: int) -> list[Group]:
    """Each has a program of its own, so it holds at least `fewest` series, or else all."""
    ends = [longest]
    while (shorter := int(np.ceil(_RATIO * ends[-1]))) >= _SHORTEST:
        ends.append(shorter)
    groups, left = [], np.arange(len(lengths))
    for end in ends[::-1]:
        fits = lengths[left] <= end
        if fits.all() or (fits.sum() >= fewest and (~fits).sum() >= fewest):
            groups.append(Group(left[fits], end))
            left = left[~fits]
        if not len(left):
            break
    return groups


def in_rows(series: np.ndarray, size: int) -> np.ndarray:
    """The series in rows of one size, which share a program. The first ones fill up the last."""
    return np.resize(series, (-(-len(series) // size), size))


def among_workers(series: np.ndarray, workers: int) -> np.ndarray:
    """As `in_rows`, with at most one row for each worker."""
    return in_rows(series, -(-len(series) // workers))


def drawn(rng: np.random.Generator, groups: list[Group], size: int) -> Group:
    """A batch from one group. Every series of the panel has the same chance to be in it."""
    counts = np.array([len(group.series) for group in groups])
    group = (
        groups[rng.choice(len(groups), p=counts / counts.sum())] if len(groups) > 1 else groups[0]
    )
    return group._replace(series=rng.choice(group.series, size, replace=False).astype(np.int32))
