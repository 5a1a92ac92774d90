"""The walk along one parameter, with the others fitted again at each of its values."""

import dataclasses
import itertools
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
# A wider gap within this share of its distance from the top is a cliff.
_CLIFF = 0.01
# A step goes at most this many times as far from the top as the last.
_GROWTH = 4
# A likelihood that is still high at this many times the parameter's size is taken to stay so.
_FURTHEST = 1e4
_MOST_POINTS = 32
# The root at the end of a 95% interval. A stretch of the profile may cross that level if it comes
# within the second number from inside, or the third from outside.
_END, _NEAR_END, _MARGIN = signed_root(0.95), 0.1, 0.4
# There, points lie at most these shares of the interval apart: where the root rises by the third
# number or more over the interval's width, and where it is flatter.
_STEEP_GAP, _FLAT_GAP, _STEEP_SLOPE = 0.2, 0.06, 3.0
# Other parameters may have several modes. This many other starts are climbed from at each end, and
# one wins if it ends this much higher.
_OTHER_STARTS, _HIGHER = 3, 0.05
# Where the model fails, new starts are tried this many standard errors away.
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
    tried: set[float] = dataclasses.field(default_factory=set)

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
    def first_unit(self) -> float:
        """The size of the parameter where the fit started."""
        space = self.landscape.space
        return abs(float(space.values(space.start())[self.index]))

    @property
    def points(self) -> list[Point]:
        """In rising order."""
        return [*self.sides[0][::-1], self.top, *self.sides[1]]

    @property
    def ends(self) -> list[np.ndarray]:
        """On each side, the last `z` that is still inside the 95% interval."""
        least = self._highest - _END**2 / 2
        inside = ([p for p in (self.top, *side) if p.log_likelihood > least] for side in self.sides)
        return [points[-1].z for points in inside if points]

    def profile(self) -> Profile:
        space = self.landscape.space
        ends = tuple(self._bound(side) if self._is_open(side) else None for side in range(2))
        return Profile.of(space.names[self.index], self.top.value, self.points, ends)

    @property
    def is_coarse(self) -> bool:
        """Whether it stopped while a 95% end was still in doubt."""
        pairs = (pair for side in self.sides for pair in itertools.pairwise([self.top, *side]))
        return self.landscape.is_guided and any(
            self.root(inner) <= _END < self.root(outer) and self._gap(inner, outer) > _STEEP_GAP
            for inner, outer in pairs
        )

    def refit_top(self) -> None:
        z, axes = self.landscape.climb(self.top.z, self.top.axes)
        again = Point(self.top.value, *self.measure(z), z, axes)
        self.top = max(self.top._replace(axes=axes), again, key=lambda point: point.log_likelihood)

    def run(self) -> None:
        for side in range(2):
            self._walk(side)

    def take_in(self, others: list[Point]) -> bool:
        """Go on from the points of other profiles that lie beyond this one's 95% ends.

        Each is a floor under this profile too, and may show a mode that this walk did not meet.
        """
        values, found = self.landscape.space.values, False
        high = [p._replace(value=values(p.z)[self.index]) for p in others if self._is_high(p)]
        for side, points in enumerate(self.sides):
            sign = 2 * side - 1
            outermost = max(high, key=lambda point: sign * point.value, default=self.top)
            low = [point for point in points if not self._is_high(point)]
            reached = max(sign * p.value for p in (self.top, *points) if self._is_high(p))
            if not any(reached < sign * p.value < sign * outermost.value for p in low):
                continue
            self.landscape.move_to(outermost.z)
            z, axes = self.landscape.climb(outermost.z, self.top.axes)
            points.append(Point(outermost.value, *self.measure(z), z, axes))
            points.sort(key=lambda point: sign * point.value)
            found = True
        return found

    def _is_high(self, point: Point) -> bool:
        return point.log_likelihood > self._highest - (_END + _MARGIN) ** 2 / 2

    def try_starts(self, starts: list[np.ndarray]) -> bool:
        """Climb from these at the points that could move a 95% end; say whether any was higher."""
        # A climb may not find its way out from next to a bound, so it also starts half way there.
        starts, found = [*starts, *((z + self.top.z) / 2 for z in starts)], False
        for side, points in enumerate(self.sides):
            for place in range(len(points)):
                point, inner = points[place], [self.top, *points][place]
                is_in_doubt = self._is_high(point) or self._is_high(inner)
                # The first point outside matters most. Others are tried once.
                is_due = self.root(inner) <= _END or point.value not in self.tried
                if self.root(point) > _END and is_in_doubt and is_due:
                    self.tried.add(point.value)
                    found |= self._improve(points, place, starts)
            self._walk(side)
        return found

    def _improve(self, points: list[Point], place: int, starts: list[np.ndarray]) -> bool:
        """Replace a point by a higher one, and then neighbours that have the same better mode."""
        if (higher := self._higher(points[place], starts)) is None:
            return False
        points[place] = higher
        for way in range(place - 1, -1, -1), range(place + 1, len(points)):
            last: Point | None = higher
            for other in way:
                if last is None or (last := self._higher(points[other], [last.z])) is None:
                    break
                points[other] = last
        return True

    def fill(self) -> None:
        """Add points where the profile runs so near the 95% level that it may cross between two."""
        for points in self.sides:
            while len(points) < _MOST_POINTS and (place := self._coarse_gap(points)) is not None:
                inner, outer = [self.top, *points][place : place + 2]
                near = max(inner, outer, key=lambda point: point.log_likelihood)
                points.insert(place, self._at((inner.value + outer.value) / 2, near))

    def _coarse_gap(self, points: list[Point]) -> int | None:
        if not self.landscape.is_guided:  # More noisy heights would show little.
            return None
        is_bounded = self.landscape.space.constrained[self.index]
        for place, (inner, outer) in enumerate(itertools.pairwise([self.top, *points])):
            (low, high), gap = sorted(map(self.root, (inner, outer))), self._gap(inner, outer)
            # Where it is steep, the crossing lies near its interpolated place.
            is_flat = low < _END + _NEAR_END and high - low < _STEEP_SLOPE * gap
            # Toward a bound, much can happen within a short stretch.
            is_squeezed = is_bounded and abs(outer.z - inner.z)[self.index] > 1
            is_close = high > _END - _NEAR_END and low < _END + _MARGIN
            if is_close and gap > (_FLAT_GAP if is_flat or is_squeezed else _STEEP_GAP):
                return place
        return None

    def _gap(self, inner: Point, outer: Point) -> float:
        """As a share of the interval's width, or of the distance from the top if that is more."""
        width = np.ptp([point.value for point in self.points if self.root(point) <= _END])
        return abs(outer.value - inner.value) / max(width, abs(outer.value - self.top.value))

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
            distances = np.abs([point.value - self.top.value for point in way])
            with np.errstate(invalid="ignore"):
                is_wide = (np.diff(roots) > _WIDEST_GAP) & (roots[:-1] < reach)
            if len(wide := np.flatnonzero(is_wide & (np.diff(distances) > _CLIFF * distances[1:]))):
                self._halve(points, int(wide[0]))
                continue
            if roots[-1] > reach or self._is_at_bound(side) or self._is_far(side):
                return
            gone = abs(way[-1].value - self.top.value)
            wanted = gone * min(1 + 1 / (roots[-1] + 1e-9), _GROWTH) or self.step
            distance = min(wanted, gone + (1 - _KEPT_GAP) * (room - gone))
            points.append(self._at(self.top.value + sign * distance, way[-1]))

    def _halve(self, points: list[Point], place: int) -> None:
        """Add a point before this one, which may be low only because its climb began far away."""
        inner, outer = [self.top, *points][place : place + 2]
        points.insert(place, middle := self._at((inner.value + outer.value) / 2, inner))
        if self.root(outer) - self.root(middle) > _WIDEST_GAP:
            again = self._at(outer.value, middle)
            points[place + 1] = max(outer, again, key=lambda point: point.log_likelihood)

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

    def _is_far(self, side: int) -> bool:
        """Whether the walk has gone so far toward infinity that nothing will change."""
        gone = max((abs(point.value - self.top.value) for point in self.sides[side]), default=0)
        return gone > _FURTHEST * max(self.step, abs(self.top.value), self.first_unit)

    def _is_open(self, side: int) -> bool:
        """Whether the likelihood stays high to the bound, or as far as a walk can go."""
        points = self.sides[side]
        if not points or self.root(points[-1]) > signed_root(self.level):
            return False
        return self._is_at_bound(side) or self._is_far(side)


def across(axes: np.ndarray, index: int) -> np.ndarray:
    """Axes of the same quadratic that leave one entry as it is."""
    turn = np.linalg.svd(axes[:, index][None])[2][1:]
    return turn @ axes * (np.arange(axes.shape[1]) != index)
