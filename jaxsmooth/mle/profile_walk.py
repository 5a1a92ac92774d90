"""The walk along one parameter, with the others fitted again at each of its values."""

import dataclasses
from collections.abc import Callable

import numpy as np

from jaxsmooth.mle.landscape import Height, Landscape
from jaxsmooth.mle.profiles import Point, Profile, signed_root

# A step keeps this share of the gap to a bound. About two such steps have reached it.
_KEPT_GAP, _AT_BOUND = 0.1, 0.015
# The likelihood has levelled off at a bound if the last step changed it by less than this.
_LEVEL = 0.1
# Neighbouring points lie at most this far apart in the root of twice the fall.
_WIDEST_GAP = 1.5
# A step goes at most this many times as far from the top as the last.
_GROWTH = 4
_MOST_POINTS = 16
# Other parameters may have several modes. So many other starts are climbed from at each end, and
# one wins if it ends this much higher.
_OTHER_STARTS, _HIGHER = 3, 0.05
# Where the model fails, new starts are tried so many standard errors away.
_DISTANCES = np.geomspace(0.5, 50, 16)


@dataclasses.dataclass
class ProfileWalk:
    """Along the entry at `index`, from the `top` until it has fallen enough for `level`.

    `step` is the first, on the user's scale. `measure` gives the height at any `z`.
    """

    landscape: Landscape
    index: int
    top: Point
    step: float
    level: float
    measure: Callable[[np.ndarray], Height]
    sides: tuple[list[Point], list[Point]] = dataclasses.field(default_factory=lambda: ([], []))

    @classmethod
    def start(
        cls,
        landscape: Landscape,
        index: int,
        height: Height,
        level: float,
        measure: Callable[[np.ndarray], Height],
    ) -> "ProfileWalk":
        """From the landscape's centre, which has this height."""
        space, z, axes = landscape.space, landscape.centre, landscape.axes
        stderr = np.linalg.norm(axes[:, index]) * space.derivatives(z)[0][index]
        top = Point(space.values(z)[index], *height, z, across(axes, index))
        return cls(landscape, index, top, stderr, level, measure)

    @property
    def points(self) -> list[Point]:
        """In rising order."""
        return [*self.sides[0][::-1], self.top, *self.sides[1]]

    @property
    def ends(self) -> list[np.ndarray]:
        """On each side, the last `z` that is still inside the 95% interval."""
        least = self._highest - signed_root(0.95) ** 2 / 2
        inside = ([p for p in (self.top, *side) if p.log_likelihood > least] for side in self.sides)
        return [points[-1].z for points in inside if points]

    def profile(self) -> Profile:
        space = self.landscape.space
        ends = tuple(self._bound(side) if self._is_open(side) else None for side in range(2))
        return Profile.of(space.names[self.index], self.top.value, self.points, ends)

    def refit_top(self) -> None:
        z, axes = self.landscape.climb(self.top.z, self.top.axes)
        again = Point(self.top.value, *self.measure(z), z, axes)
        self.top = max(self.top._replace(axes=axes), again, key=lambda point: point.log_likelihood)

    def run(self) -> None:
        for side in range(2):
            self._walk(side)

    def try_starts(self, starts: list[np.ndarray]) -> bool:
        """Climb from these at the first point beyond each 95% end; say whether any was higher."""
        found = False
        for side, points in enumerate(self.sides):
            beyond = [i for i, p in enumerate(points) if self.root(p) > signed_root(0.95)]
            if beyond and (higher := self._higher(points[beyond[0]], starts)):
                # Its neighbours may have the same better mode.
                points[beyond[0] :], found = [higher], True
                for place in range(beyond[0] - 1, -1, -1):
                    if not (inner := self._higher(points[place], [points[place + 1].z])):
                        break
                    points[place] = inner
                self._walk(side)
        return found

    def _higher(self, point: Point, starts: list[np.ndarray]) -> Point | None:
        if not starts:
            return None
        landscape = self.landscape
        landscape.move_to(point.z)
        placed = np.array([self._placed(z, point.value) for z in starts])
        heights = landscape.rough(np.vstack([point.z, placed]))
        order = [i for i in np.argsort(-heights[1:])[:_OTHER_STARTS] if heights[1 + i] > -np.inf]
        if not (tops := [landscape.climb(placed[i], self.top.axes) for i in order]):
            return None
        reached = landscape.rough(np.array([z for z, _ in tops]))
        if not reached.max() > heights[0] + _HIGHER:
            return None
        z, axes = tops[reached.argmax()]
        found = Point(point.value, *self.measure(z), z, axes)
        return found if found.log_likelihood > point.log_likelihood else None

    def _walk(self, side: int) -> None:
        """Add points toward a bound. They aim to be one standard error apart."""
        points, sign, reach = self.sides[side], 2 * side - 1, signed_root(self.level)
        room = abs(self._bound(side) - self.top.value)
        while len(points) < _MOST_POINTS:
            way = [self.top, *points]
            roots = np.array([self.root(point) for point in way])
            with np.errstate(invalid="ignore"):
                wide = np.flatnonzero((np.diff(roots) > _WIDEST_GAP) & (roots[:-1] < reach))
            if len(wide):
                inner, outer = way[wide[0]], way[wide[0] + 1]
                points.insert(wide[0], self._at((inner.value + outer.value) / 2, inner))
                continue
            if roots[-1] > reach or self._is_at_bound(side):
                return
            gone = abs(way[-1].value - self.top.value)
            wanted = gone * min(1 + 1 / (roots[-1] + 1e-9), _GROWTH) or self.step
            distance = min(wanted, gone + (1 - _KEPT_GAP) * (room - gone))
            points.append(self._at(self.top.value + sign * distance, way[-1]))

    def _at(self, value: float, near: Point) -> Point:
        """The others start from a nearby point, or from where the line from the top leads."""
        landscape, placed = self.landscape, self._placed(near.z, value)
        landscape.move_to(near.z)
        line = (
            near.z - self.top.z
            if near is not self.top
            else landscape.axes[:, self.index] @ landscape.axes
        )
        onward = line * (placed - near.z)[self.index] / line[self.index]
        onward = self._placed(near.z + landscape.shortened(onward[None], near.z)[0], value)
        starts = np.array([placed, onward, self._placed(self.top.z, value)])
        heights = landscape.rough(starts)
        if heights.max() == -np.inf and len(
            near.axes
        ):  # At this value the model may need other ones.
            offsets = np.random.default_rng(0).normal(size=(len(_DISTANCES), len(near.axes)))
            offsets = _DISTANCES[:, None] * offsets @ near.axes
            starts = placed + np.vstack([offsets, -offsets])
            heights = landscape.rough(starts)
        z, axes = landscape.climb(starts[heights.argmax()], near.axes)
        return Point(value, *self.measure(z), z, axes)

    def _placed(self, z: np.ndarray, value: float) -> np.ndarray:
        space, is_own = self.landscape.space, np.arange(len(z)) == self.index
        with np.errstate(divide="ignore"):
            own = space.unconstrained(np.where(is_own, value, space.values(self.top.z)))
        return np.where(is_own, own, z)

    @property
    def _highest(self) -> float:
        return max(point.log_likelihood for point in self.points)

    def root(self, point: Point) -> float:
        """The root of twice its fall from the highest point."""
        return float(np.sqrt(2 * (self._highest - point.log_likelihood)))

    def _bound(self, side: int) -> float:
        space = self.landscape.space
        return float((space.lower, space.upper)[side][self.index])

    def _is_at_bound(self, side: int) -> bool:
        """Whether the walk has come next to its bound, where the likelihood has levelled off."""
        if not (points := self.sides[side]):
            return False
        before, last = [self.top, *points][-2:]
        bound = self._bound(side)
        is_near = abs(bound - last.value) <= _AT_BOUND * abs(bound - self.top.value)
        noise = np.hypot(before.stderr, last.stderr)
        return bool(
            np.isfinite(bound)
            and is_near
            and before.log_likelihood - last.log_likelihood < _LEVEL + noise
        )

    def _is_open(self, side: int) -> bool:
        """Whether the likelihood stays high to the bound, or as far as a walk can go."""
        points = self.sides[side]
        if not points or self.root(points[-1]) > signed_root(self.level):
            return False
        return self._is_at_bound(side) or len(points) == _MOST_POINTS


def across(axes: np.ndarray, index: int) -> np.ndarray:
    """Axes of the same quadratic that leave one entry as it is."""
    turn = np.linalg.svd(axes[:, index][None])[2][1:]
    return turn @ axes * (np.arange(axes.shape[1]) != index)
