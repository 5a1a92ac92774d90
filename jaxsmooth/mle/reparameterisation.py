"""The coordinates in which a response surface is a quadratic.

They are the unconstrained ones, except for a parameter that the data cannot tell from its bound.
On the log scale its likelihood is a plateau and a cliff, so it is taken on its `own` scale.
"""

import dataclasses

import numpy as np

from jaxsmooth.model.constraints import Space

#: The widest spread of a design, in `units`.
WIDEST = 0.5
# On its own scale a parameter's unit lets the design grow, up to this many times where it started.
_LARGEST_UNIT = 1e3
# On its own scale, an entry's unit is this many of the design's spreads.
_UNIT_IN_SPREADS = 8
# Points stay this share of a spread short of a bound.
_MARGIN = 1e-3
# In a corner one reflection may lead beyond another limit, so there are this many.
_REFLECTIONS = 10


@dataclasses.dataclass(frozen=True)
class Reparameterisation:
    """`w` is `z` of the `space`, or the value itself where `own`."""

    space: Space
    own: np.ndarray

    def z(self, w: np.ndarray) -> np.ndarray:
        with np.errstate(invalid="ignore", divide="ignore"):
            return np.where(self.own, self.space.unconstrained(w), w)

    def w(self, z: np.ndarray) -> np.ndarray:
        return np.where(self.own, self.space.values(z), z)

    def values(self, w: np.ndarray) -> np.ndarray:
        return np.where(self.own, w, self.space.values(w))

    def slopes(self, z: np.ndarray) -> np.ndarray:
        """Of `w` in `z`."""
        return np.where(self.own, self.space.derivatives(z)[0], 1)

    def units(self, w: np.ndarray, spreads: np.ndarray) -> np.ndarray:
        """As those of the space. On its own scale, an entry's follows the design."""
        space = self.space
        largest = np.minimum(_LARGEST_UNIT * self.slopes(space.start()), space.upper - space.lower)
        own = np.minimum(_UNIT_IN_SPREADS * spreads, largest)
        return np.where(self.own, own, space.units(w, relative=True))

    def limits(self, spreads: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Just short of the bounds, where a model need not be defined."""
        margin = _MARGIN * spreads
        lower, upper = self.space.lower + margin, self.space.upper - margin
        return np.where(self.own, lower, -np.inf), np.where(self.own, upper, np.inf)

    def folded(self, points: np.ndarray, root: np.ndarray) -> np.ndarray:
        """Points beyond a limit are reflected in it, at right angles in the axes of `root`."""
        covariance = root @ root.T
        variances = np.diag(covariance)
        limits = self.limits(np.sqrt(variances))
        for _ in range(_REFLECTIONS):
            points = points + 2 * (np.clip(points, *limits) - points) / variances @ covariance
        return np.clip(points, *limits)
