"""The test of a fit's quadratic, and the walk along a ridge that fails it.

A quadratic through a curved ridge has a top wherever it is centred. So go two standard errors each
way along its longest axes, and maximise across them: the log-likelihood should fall by 2, as a
profile does where the quadratic holds (Bates and Watts, 1988).
"""

import dataclasses
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxsmooth.filtering.effort import LARGEST_ERROR
from jaxsmooth.filtering.pooling import log_mean
from jaxsmooth.mle.likelihood_estimator import FINE_ERROR, LikelihoodEstimator
from jaxsmooth.mle.newton import Quadratic
from jaxsmooth.toolbox import budgets, trust_region
from jaxsmooth.toolbox.streams import Purpose
from jaxsmooth.toolbox.tolerances import FEW_ROUNDS, FEWEST_RUNS, GROWTH, SIGNIFICANT, SPARE

#: The fall that a quadratic has at two standard errors. Half of it makes that side of an interval
#: 40% too short.
FALL = SIGNIFICANT**2 / 2


class Point(NamedTuple):
    """On a ridge, with its log-likelihood and that one's error."""

    z: np.ndarray
    height: float
    error: float


class Ridge(NamedTuple):
    """What was found along an axis that failed the test, and mostly moves one `entry`.

    Attributes:
        fall: at two standard errors, on the flatter side.
        points: in order along it; and `top` is the highest, or the fit's own if that is as high.
        gain: of the top over the fit's own point.
        is_closed: it was followed until it fell or levelled off, on both sides.
        axes: those of the quadratic, as rows.
    """

    entry: int
    fall: float
    points: list[Point]
    top: Point
    gain: float
    is_closed: bool
    axes: np.ndarray

    @property
    def covariance(self) -> np.ndarray:
        """The quadratic's, stretched to reach as far as the ridge stays high."""
        is_high = [point.height >= self.top.height - FALL for point in self.points]
        # The fall of 2 lies somewhere before the next point.
        is_reached = np.convolve(is_high, np.ones(3), "same") > 0
        spans = np.array([point.z for point in self.points])[is_reached] - self.top.z
        reach = np.sign(spans[np.abs(spans[:, self.entry]).argmax()]) * np.abs(spans).max(0) / 2
        return self.axes.T @ self.axes + np.outer(reach, reach)

    def within(self, fall: float = FALL) -> np.ndarray:
        """The points that are no further below the top."""
        high = (p.z for p in (*self.points, self.top) if p.height >= self.top.height - fall)
        return np.array(list(high))


def find(estimator: LikelihoodEstimator, z: np.ndarray, quadratic: Quadratic) -> Ridge | None:
    """The first ridge through `z`, if there is one and the test can be afforded."""
    stderr = quadratic.stderr
    if len(z) < 2 or quadratic.on_boundary.any() or not np.isfinite(quadratic.covariance).all():
        return None
    variances, turn = np.linalg.eigh(quadratic.covariance / np.outer(stderr, stderr))
    axes = (stderr[:, None] * turn * np.sqrt(np.abs(variances))).T[::-1]
    centre, streams = estimator.space.values(z), itertools.count()
    estimator = (
        estimator.moved(centre) if estimator.noise else estimator.moved(centre).sized(centre, 0)
    )
    repeats = 1 + (not estimator.kernel.uses_guide) * estimator.noise**2 * len(z) / LARGEST_ERROR
    # A fit that is not definite has said so, and only a whole walk could add anything.
    crossings = FEW_ROUNDS if quadratic.definite else 2 * FEW_ROUNDS**2
    affordable = budgets.LONG_RUN / (crossings * 2 * len(z) * repeats * estimator.cost)
    longest = max(int((variances > 1).sum()) * quadratic.definite, 1)
    for index in range(int(min(longest, affordable))):
        walk = _Walk(estimator, z, axes[index], np.delete(axes, index, 0), streams)
        if (fall := walk.fall()) is not None:
            return walk.followed(fall, stderr)
    return None


@dataclasses.dataclass
class _Walk:
    """From `centre`, `along` one axis and `across` the others. Each is a standard error long."""

    estimator: LikelihoodEstimator
    centre: np.ndarray
    along: np.ndarray
    across: np.ndarray
    streams: Iterator[int]

    def __post_init__(self) -> None:
        # A guide's smooth part has a slope at the true top, which must not pull a point aside.
        self.is_guided, self.tilt = self.estimator.kernel.uses_guide, np.zeros(len(self.centre))
        if self.is_guided:
            axes = np.vstack([self.across, self.along])
            slopes = self._differences(self.centre, axes, LARGEST_ERROR)[0]
            self.tilt = np.linalg.lstsq(axes, slopes)[0]

    def fall(self) -> float | None:
        """The lesser of the two, if it is too little. Filters are run only if they must be."""
        ends = [
            self._crossed(self.centre + sign * 2 * self.along, LARGEST_ERROR) for sign in (-1, 1)
        ]
        smooth = self._quick(np.array([self.centre, *ends]), LARGEST_ERROR)
        if self.is_guided and smooth[0] - smooth[1:].max() > FALL / SPARE:
            return None
        top, *others = (self._point(z, LARGEST_ERROR) for z in (self.centre, *ends))
        best = max(others, key=lambda point: point.height)
        fall = top.height - best.height
        return fall if fall + math.hypot(top.error, best.error) < FALL / 2 else None

    def followed(self, fall: float, stderr: np.ndarray) -> Ridge:
        """Go each way until the likelihood has fallen, and take the highest point."""
        filters = budgets.SHORT_RUN / self.estimator.cost / FEW_ROUNDS
        error = max(FINE_ERROR, self.estimator.noise / math.sqrt(filters))
        first = self._point(self.centre, error)
        before, after = (self._side(first, sign * 2 * self.along, error) for sign in (-1, 1))
        points = [*before[::-1], first, *after]
        # Fresh filters choose between the two, since the highest of several is too high.
        first, top = (self._point(z, error / 2) for z in (self.centre, self._top(points, error)))
        gain = top.height - first.height
        top = top if gain > SIGNIFICANT * math.hypot(top.error, first.error) else first
        still_rises = (
            len(side) > 1 and side[-1].height - side[-2].height > GROWTH * error
            for side in (before, after)
        )
        axes = np.vstack([self.along, self.across])
        entry = int((np.ptp([point.z for point in points], axis=0) / stderr).argmax())
        return Ridge(
            entry, fall, points, top, top.height - first.height, not any(still_rises), axes
        )

    def _side(self, first: Point, step: np.ndarray, error: float) -> list[Point]:
        points, constrained = [first], self.estimator.space.constrained
        for _ in range(FEW_ROUNDS):
            step = trust_region.within_region(step, constrained)
            # The ridge is taken to bend as it did before.
            bend = np.diff([p.z for p in points[-3:]], 2, 0).sum(0) if len(points) > 2 else 0 * step
            bend -= step * (bend @ step) / (step @ step)
            guess = points[-1].z + step + bend
            self.estimator = self.estimator.moved(self.estimator.space.values(points[-1].z))
            points.append(self._point(self._crossed(guess, error), error))
            heights = [point.height for point in points]
            is_level = len(points) > GROWTH and np.ptp(heights[-3:]) < SIGNIFICANT * error
            if not heights[-1] > max(heights) - FALL or is_level:
                break
            step = points[-1].z - points[-2].z
        return points[1:]

    def _top(self, points: list[Point], error: float) -> np.ndarray:
        """Of a parabola through the highest point and its neighbours."""
        best = int(np.argmax([point.height for point in points]))
        heights = np.array([point.height for point in points[max(best - 1, 0) : best + 2]])
        if len(heights) < 3 or not np.isfinite(heights).all():
            return points[best].z
        share = (heights[2] - heights[0]) / 2 / (2 * heights[1] - heights[0] - heights[2] + 1e-9)
        towards = points[best + (1 if share > 0 else -1)].z - points[best].z
        between = self._point(self._crossed(points[best].z + abs(share) * towards, error), error)
        return between.z if between.height > heights[1] - error else points[best].z

    def _crossed(self, z: np.ndarray, error: float) -> np.ndarray:
        """Newton steps along each of the other axes, at a cost linear in their number."""
        constrained = self.estimator.space.constrained
        for _ in range(FEW_ROUNDS):
            slopes, curvatures = self._differences(z, self.across, error)
            steps = np.clip(slopes / np.maximum(curvatures, 1 / 2), -GROWTH, GROWTH)
            z = z + trust_region.within_region(steps @ self.across, constrained)
            if slopes @ steps / 2 < error:
                break
        return z

    def _differences(self, z: np.ndarray, axes: np.ndarray, error: float) -> tuple[np.ndarray, ...]:
        """Slopes and curvatures. A point at which the model fails counts as a low one."""
        values = self._quick(np.vstack([z, z + axes, z - axes]), error)
        if not np.isfinite(values).any():
            return np.zeros(len(axes)), np.ones(len(axes))
        values = np.where(np.isfinite(values), values, values[np.isfinite(values)].min() - FALL)
        above, below = np.split(values[1:], 2)
        return (above - below) / 2, 2 * values[0] - above - below

    def _quick(self, points: np.ndarray, error: float) -> np.ndarray:
        """A guide's smooth part; or else filters enough for slopes whose errors lose that much."""
        count = 1 + (not self.is_guided) * int(self.estimator.noise**2 * len(self.across) / error)
        logs = self._measured(np.repeat(points, count, 0), filters=False).reshape(-1, count)
        with np.errstate(divide="ignore"):
            return np.logaddexp.reduce(logs, 1) - (points - self.centre) @ self.tilt

    def _point(self, z: np.ndarray, error: float) -> Point:
        count = max(FEWEST_RUNS, math.ceil((self.estimator.noise / error) ** 2))
        value, stderr, _ = log_mean(self._measured(np.tile(z, (count, 1)), filters=True))
        return Point(z, value, stderr if np.isfinite(value) else 0.0)

    def _measured(self, points: np.ndarray, filters: bool) -> np.ndarray:
        values = self.estimator.space.values(points)
        stream = (Purpose.INFORMATION, next(self.streams))
        return self.estimator.measure(values, *stream, filters=filters).total
