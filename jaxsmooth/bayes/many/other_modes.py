"""Other modes of the parameters. Chains that start about one would never show another."""

from typing import Any

import jax
import numpy as np
from jax import Array

from jaxsmooth.bayes.many.approximation import Approximation, Guess, Measure, approximate
from jaxsmooth.bayes.many.preconditioner import PreconditionedProblem
from jaxsmooth.mle.starts import scattered
from jaxsmooth.model.constraints import Space
from jaxsmooth.results.places import listed
from jaxsmooth.toolbox import trees
from jaxsmooth.toolbox.backend.programs import Jitted
from jaxsmooth.toolbox.tolerances import DISTINCT

_RANDOM_STARTS = 2
# A search ends where it is not distinct from a known mode. Two modes differ twice as far apart.
_APART = 2 * DISTINCT
# A mode with less than exp(-this) of the mass is left out.
_NEGLIGIBLE = 7.0
# The points on each side of a scan along one entry.
_SCANNED = 64


def best_mode(
    joint: PreconditionedProblem,
    space: Space,
    first: Approximation,
    measure: Measure,
    last: Any,
    random_starts: int = _RANDOM_STARTS,
) -> tuple[Approximation, list[str]]:
    """The heaviest that the mirror image of `first` and some far starts lead to, and any doubt."""
    layout, z, modes = joint.layout, first.guess.z, [first]

    def is_known(point: np.ndarray) -> bool:
        return any(_distances(joint, mode, point).max() < DISTINCT for mode in modes)

    far = scattered(z, space.units(z), random_starts, np.random.default_rng(0))
    for start in [np.where(space.constrained, z, -z), *far]:
        guess = Guess.first(layout, start, space)
        found = None if is_known(start) else approximate(joint, measure, guess, last, is_known)
        if found and found.settled and not is_known(found.guess.z):
            modes.append(found)
    # The user's start stands unless another is clearly heavier.
    best = max(modes, key=lambda mode: mode.log_mass + (mode is first))
    differing = np.any([_differing_entries(joint, best, mode) for mode in modes], 0)
    differing[layout.own] |= _modes_in_the_prior(joint, best)
    if not differing.any():
        return best, []
    names = listed([space.names[index] for index in np.flatnonzero(differing)])
    return best, [
        f"The posterior has several modes, which differ in {names}. The chains stay about one, so "
        "the result would describe that one alone. Break the symmetry with constraints= or the "
        "prior."
    ]


def _distances(joint: PreconditionedProblem, mode: Approximation, z: np.ndarray) -> np.ndarray:
    return np.abs(z - mode.guess.z) / mode.guess.scales(joint.layout)


def _differing_entries(
    joint: PreconditionedProblem, best: Approximation, other: Approximation
) -> np.ndarray:
    """Where `other` differs, if it matters: as a whole, or in any one series."""
    layout, far = joint.layout, _distances(joint, best, other.guess.z) > _APART
    if other.log_mass > best.log_mass - _NEGLIGIBLE:
        return far
    if far[layout.shared].any() or not far.any():
        return np.zeros_like(far)
    swapped = np.tile(best.guess.z, (len(layout.own) + 1, 1))
    np.put_along_axis(swapped[1:], layout.own, other.guess.z[layout.own], 1)
    priors = np.asarray(_log_priors(joint, swapped.astype(trees.real_dtype())))
    gains = other.expansion.values - best.expansion.values + priors[1:] - priors[0]
    far[layout.own] &= (gains > -_NEGLIGIBLE)[:, None]
    return far


def _modes_in_the_prior(joint: PreconditionedProblem, mode: Approximation) -> np.ndarray:
    """For each entry of each series, whether a valley parts it from another peak that matters.

    Far starts move all series at once, and so miss a mode that only one of them has. This scans
    each entry alone, under the true prior and its series' quadratic.
    """
    layout, z, own = joint.layout, mode.guess.z, joint.layout.is_own
    if not own.any():
        return np.zeros(layout.own.shape, bool)
    slopes = mode.expansion.slopes[:, own, None]
    curvatures = np.einsum("sii->si", mode.expansion.curvatures)[:, own, None]
    curvatures = np.maximum(curvatures, (_APART**2 * mode.guess.width[..., None]) ** -2)
    reach = np.abs(slopes / curvatures) + _APART / np.sqrt(curvatures)
    steps = reach * np.linspace(-1, 1, 2 * _SCANNED + 1)
    given = (x.astype(trees.real_dtype()) for x in (z, steps))
    logs = np.asarray(_scanned_priors(joint, *given)) + steps * (slopes - curvatures * steps / 2)
    found = np.zeros(layout.own.shape, bool)
    for side in logs[..., _SCANNED:], logs[..., _SCANNED::-1]:
        valley = np.minimum.accumulate(side, -1)
        found |= ((side > valley + _NEGLIGIBLE / 2) & (side > side[..., :1] - _NEGLIGIBLE)).any(-1)
    return found


@Jitted
def _scanned_priors(joint: PreconditionedProblem, z: Array, steps: Array) -> Array:
    def along(given: tuple[Array, Array]) -> Array:
        return jax.vmap(lambda step: joint.at(z.at[given[0]].add(step))[1])(given[1])

    rows = joint.layout.own.ravel(), steps.reshape(-1, steps.shape[-1])
    return jax.lax.map(along, rows).reshape(steps.shape)


@Jitted
def _log_priors(joint: PreconditionedProblem, points: Array) -> Array:
    return jax.lax.map(lambda z: joint.at(z)[1], points)
