"""The intervals of a fit, by the likelihood ratio (Venzon and Moolgavkar, 1988).

Each end of a Wald interval is tested by the fall of the profile there. A small miss is mended as a
skew. Otherwise the whole profile is walked. Where neither can be afforded, there is no interval.
"""

import contextlib
import dataclasses
from typing import Any, NamedTuple

import numpy as np

from jaxsmooth.mle.landscape import Height, Landscape, OverBudgetError
from jaxsmooth.mle.profile_walk import ProfileWalk, across
from jaxsmooth.mle.profiles import Profile, signed_root
from jaxsmooth.model.constraints import Space
from jaxsmooth.toolbox.arrow import Layout
from jaxsmooth.toolbox.tolerances import SIGNIFICANT

# The ends that are tested, in standard errors.
_TESTED = signed_root(0.95)
# A skew mends a root that misses by up to this. A series' own parameter is allowed more, since its
# profile would cost a pass over the whole panel.
_LARGEST_MISS, _LARGEST_MISS_OF_OWN = 0.25, 0.6
# A profile goes far enough for intervals up to this level: under a guide, and by bootstrap filters.
_LEVEL, _LEVEL_OF_NOISY = 0.99, 0.96
# With up to this many parameters, the others are fitted again at every end that is tested. With
# more, an end that falls as the quadratic says is taken to be right.
_FEW_PARAMETERS = 6
#: A point is higher than the fit if it gains this much, beyond the noise.
HIGHER = 0.1
# The heights of the tests may take this share of the budget. Else Laplace's approximation serves.
_SHARE_FOR_HEIGHTS = 0.5
# A profile with a larger Monte Carlo error in its heights gives no interval.
_LARGEST_ERROR = 0.5
_RESTARTS = 2
# On a log or logistic scale, no quadratic holds with a larger standard error than this.
_WIDEST_ON_LOG_SCALE = 1.0
# A large panel's skew is measured over up to this share of a large change in each parameter.
_LONGEST_STRETCH = 0.25


class Intervals(NamedTuple):
    """What a fit knows of its likelihood, along each entry of `z`.

    Attributes:
        skews: `[entry, side]`. At `t` standard errors the root of twice the fall is `t + skew t^2`.
            They are NaN where that does not hold, or was not tested.
        profiles: those that were walked, by entry.
        landmarks: values of `z` at the ends of those, from which other profiles may start.
    """

    skews: np.ndarray
    profiles: dict[int, Profile]
    landmarks: tuple[np.ndarray, ...] = ()

    @classmethod
    def unknown(cls, size: int) -> "Intervals":
        return cls(np.full((size, 2), np.nan), {})

    @classmethod
    def from_stored(cls, content: dict[str, Any]) -> "Intervals":
        profiles = {index: Profile(**own) for index, own in content["profiles"].items()}
        return cls(content["skews"], profiles, content["landmarks"])

    def stored(self) -> dict[str, Any]:
        profiles = {index: dataclasses.asdict(own) for index, own in self.profiles.items()}
        return self._asdict() | {"profiles": profiles}

    def without(self, entries: np.ndarray) -> "Intervals":
        """With no interval at the entries of this mask."""
        profiles = {index: own for index, own in self.profiles.items() if not entries[index]}
        return self._replace(
            skews=np.where(entries[:, None], np.nan, self.skews), profiles=profiles
        )

    def ends(self, space: Space, z: np.ndarray, stderr: np.ndarray, level: float) -> np.ndarray:
        """`[side, entry]` on the user's scale, from standard errors of `z`; NaN if unknown."""
        root = signed_root(level)
        with np.errstate(invalid="ignore"):
            distances = 2 * root / (1 + np.sqrt(1 + 4 * self.skews.T * root))
            ends = space.values(z + np.array([[-1], [1]]) * distances * stderr)
        for index, profile in self.profiles.items():
            ends[:, index] = profile.ends(level)
        return ends


class Survey:
    """Measures the intervals about a landscape's centre, and notes any `higher` point."""

    def __init__(self, landscape: Landscape, stderr: np.ndarray, layout: Layout):
        """`stderr` are those of `z`, and are NaN where the quadratic is known to fail."""
        self.landscape, self.stderr, self.layout = landscape, stderr, layout
        self.skews, self.walks = np.full((len(stderr), 2), np.nan), {}  # type: ignore[var-annotated]
        self.higher: np.ndarray | None = None
        self.gain = 0.0
        is_own = np.isin(np.flatnonzero(landscape.space.moving), layout.own)
        self.shared = np.flatnonzero(~is_own).tolist()
        heights = (1 + 4 * len(self.shared)) * landscape.cost_of_height
        self.has_filters = (
            not landscape.is_guided or heights < _SHARE_FOR_HEIGHTS * landscape.budget
        )

    def run(self, stops_if_higher: bool) -> Intervals:
        """With whatever the budget allowed."""
        self.stops_if_higher = stops_if_higher
        with contextlib.suppress(OverBudgetError, _FoundHigherError):
            self._run()
        profiles = {i: walk.profile() for i, walk in self.walks.items() if not walk.is_coarse}
        profiles = {i: own for i, own in profiles.items() if not own.stderr.max() > _LARGEST_ERROR}
        self.skews[list(self.walks)] = np.nan
        return Intervals(self.skews, profiles, tuple(self._landmarks()))

    def _run(self) -> None:
        landscape, is_few = self.landscape, len(self.stderr) <= _FEW_PARAMETERS
        if (
            not landscape.is_guided
            and 3 * len(self.shared) * landscape.cost_of_height > landscape.budget
        ):
            return
        if self.layout.own.size:
            self._test_own()
        elif landscape.is_guided and landscape.estimator.target.is_large_panel:
            self._test_large_panel()
            if np.isfinite(self.skews).all() or not self.has_filters:
                return
            self.skews[:] = np.nan
        if is_few or not self.has_filters:  # Among many parameters, few ends need a climb.
            landscape.tilt(by_filters=self.has_filters)
        self.top = self._height(landscape.centre)
        if np.isnan(self.stderr).any() and is_few:
            self._measure(landscape.climb(landscape.centre, landscape.axes)[0])
        for index in self.shared:
            if self.stderr[index] < self._widest[index]:
                self.skews[index] = [self._skew(index, sign, is_few) for sign in (-1, 1)]
        failed = [index for index in self.shared if np.isnan(self.skews[index]).any()]
        # One profile can show that another parameter's ends lie in a second mode.
        others = [i for i in self.shared if i not in failed] * bool(
            failed and is_few and landscape.is_guided
        )
        level = _LEVEL if landscape.is_guided else _LEVEL_OF_NOISY
        for index in [*failed, *others]:
            walk = ProfileWalk.start(landscape, index, self.top, level, self._measure)
            walk.run()
            self.walks[index] = walk
        for _ in range(_RESTARTS if landscape.is_guided else 0):
            if not sum(self._mend(index) for index in self.walks):
                break

    @property
    def _widest(self) -> np.ndarray:
        return np.where(self.landscape.space.constrained, _WIDEST_ON_LOG_SCALE, np.inf)

    def _test_large_panel(self) -> None:
        """Set the skews from how the falls at the two ends differ, where that is little.

        Laplace's error adds up over the series, so its curvature is not the true one that the
        standard errors have. With so many series, what is left beyond a quadratic is the skew.
        """
        landscape, is_narrow = self.landscape, self.stderr < self._widest
        if not is_narrow.any():
            return
        covariances = (landscape.axes.T @ landscape.axes)[is_narrow] * is_narrow
        lines = _TESTED * covariances / self.stderr[is_narrow, None]
        # Such small changes would be lost in the tolerance of each mode, so they are stretched.
        most = _LONGEST_STRETCH / np.abs(lines / landscape.space.units(landscape.centre)).max(1)
        stretch = np.clip(most, 1, landscape.estimator.target.num_series**0.5)
        lines *= stretch[:, None]
        offsets = np.concatenate([share * lines for share in (-1, -0.5, 0.5, 1)])
        heights = landscape.rough(landscape.centre + offsets)
        far_below, below, above, far_above = np.split(heights, 4)
        with np.errstate(invalid="ignore"):
            # The square and the cubic term, at an end, of the cubic through these heights.
            fall = 2 * (below + above - far_below - far_above) / 3
            cubic = 2 * (far_above - far_below - 2 * (above - below)) / 3
            misses = _TESTED * cubic / fall / 2 / stretch
        misses = np.where((fall > 0) & (abs(misses) < _LARGEST_MISS), misses, np.nan)
        self.skews[is_narrow] = np.stack([misses, -misses], 1) / _TESTED**2

    def _mend(self, index: int) -> bool:
        """Hold one profile against the others; say whether it has changed."""
        walk, others = self.walks[index], [own for i, own in self.walks.items() if i != index]
        has_grown = walk.take_in([point for own in others for point in own.points])
        has_risen = walk.try_starts(self._landmarks(index))
        walk.fill()
        return has_grown or has_risen

    def _landmarks(self, but: int | None = None) -> list[np.ndarray]:
        return [z for index, walk in self.walks.items() if index != but for z in walk.ends]

    def _height(self, z: np.ndarray) -> Height:
        if self.has_filters:
            return self.landscape.height(z)
        return Height(float(self.landscape.rough(z[None])[0]), 0.0)

    def _measure(self, z: np.ndarray) -> Height:
        """The height at a point, which is noted if it is the highest so far."""
        found = self._height(z)
        if self._gain(found) > max(HIGHER, self.gain):
            # The highest of many noisy heights is too high, so it is measured again.
            found = self._height(z)
            if self._gain(found) > max(HIGHER, self.gain):
                self.higher, self.gain = z, self._gain(found)
                if self.stops_if_higher:
                    self.higher = self.landscape.climb(z, self.landscape.axes)[0]
                    raise _FoundHigherError
        return found

    def _gain(self, height: Height) -> float:
        return (
            height.value - self.top.value - SIGNIFICANT * np.hypot(height.stderr, self.top.stderr)
        )

    def _skew(self, index: int, sign: int, climbs: bool) -> float:
        """At one end of the Wald interval, where the others follow as the quadratic says."""
        landscape, axes = self.landscape, self.landscape.axes
        line = axes[:, index] @ axes
        end = landscape.centre + sign * _TESTED * self.stderr[index] * line / line[index]
        if not climbs and np.isfinite(skew := self._skew_at(end)):
            return skew
        return self._skew_at(landscape.climb(end, across(axes, index))[0])

    def _skew_at(self, z: np.ndarray) -> float:
        height = self._measure(z)
        miss = np.sqrt(2 * max(self.top.value - height.value, 0)) - _TESTED
        noise = np.hypot(height.stderr, self.top.stderr) / _TESTED
        if not (abs(miss) < _LARGEST_MISS and noise < _LARGEST_MISS):
            return np.nan
        # A miss that is mostly noise is mostly ignored.
        return miss * max(1 - (noise / (miss + 1e-12)) ** 2, 0) / _TESTED**2

    def _test_own(self) -> None:
        """Given the shared parameters, series are independent, so all are tested at once."""
        landscape, moving = self.landscape, self.landscape.space.moving
        own = (np.cumsum(moving) - 1)[self.layout.own]
        own = own[:, moving[self.layout.own].all(0)]
        precision = np.linalg.inv(landscape.axes.T @ landscape.axes)
        covariances = np.linalg.inv(precision[own[:, :, None], own[:, None]])
        top = landscape.heights_by_series(landscape.centre)
        for kind in range(own.shape[1]):
            lines = np.zeros(len(self.stderr))
            lines[own] = _TESTED * covariances[:, kind] / np.sqrt(covariances[:, kind, kind, None])
            for side, sign in enumerate((-1, 1)):
                falls = top - landscape.heights_by_series(landscape.centre + sign * lines)
                misses = np.sqrt(2 * np.maximum(falls, 0)) - _TESTED
                skews = np.where(abs(misses) < _LARGEST_MISS_OF_OWN, misses / _TESTED**2, np.nan)
                self.skews[own[:, kind], side] = skews


class _FoundHigherError(Exception):
    """The fit is to go on from there, so these intervals are of no use."""
