"""The log-likelihood about the end of a fit: its height at any point, and the way up from there.

A guide's Laplace approximation is smooth and cheap, so it leads the way, and filters then measure
the height. With no guide, means of bootstrap filters do both. Slopes come from differences, so
this serves any model.
"""

import dataclasses
import itertools
import math
from typing import NamedTuple

import numpy as np

from jaxsmooth.filtering.pooling import log_mean
from jaxsmooth.guides import trials
from jaxsmooth.mle.likelihood_estimator import LikelihoodEstimator
from jaxsmooth.toolbox import trust_region
from jaxsmooth.toolbox.streams import Purpose
from jaxsmooth.toolbox.tolerances import FEWEST_RUNS, SIGNIFICANT
from jaxsmooth.tracing import form

#: The Monte Carlo error of a height. It moves the end of a 95% interval by 1.3% of its width.
HEIGHT_ERROR = 0.1
# Differences are taken this many standard errors apart: under a guide, and among noisy filters.
_SMOOTH_SPACING, _NOISY_SPACING = 0.5, 1.5
# A climb ends when a round gains less than this, under a guide and among noisy filters.
_SMOOTH_GAIN, _NOISY_GAIN = 0.01, 0.1
# The noise of the slopes may lose a climb about this much height.
_LOST_TO_NOISE = 0.05
_MOST_ROUNDS = 25
# A height whose error is too large gets up to this many times the filters.
_MOST_BATCHES = 6
# Up to this many axes, a round also measures how each two interact.
_MOST_AXES_IN_PAIRS = 5
# A round stretches or shrinks an axis by at most this factor, and steps at most this many axes,
# unless the last step was too short.
_RESCALING, _LONGEST_STEP = 4.0, 8.0
# Newton's step is tried at these multiples.
_MULTIPLES = np.array([1, 0.3, 2.5, 0.05])
# The slope of Laplace's error is measured near the top, and is not followed beyond this many
# standard errors.
_TILTED_RANGE = 3.0
# In particle-steps: the launches for one value, and moving a guide by one entry of its path.
_LAUNCHES, _FOLLOWING = 2e5, 500


class OverBudgetError(Exception):
    """The work that was allowed has been spent."""


class Height(NamedTuple):
    value: float
    stderr: float


class Landscape:
    """Over `z`. `axes` has a row for each entry, and those are about a standard error long."""

    def __init__(
        self, estimator: LikelihoodEstimator, centre: np.ndarray, axes: np.ndarray, budget: float
    ):
        self.space, self.centre, self.budget = estimator.space, centre, budget
        values = self.space.values(centre)
        self.estimator = estimator.moved(values).sized(values, Purpose.INFORMATION)
        if self.estimator.kernel.uses_guide:
            # Draws from the transition that were cheap at the top are lost where data are precise.
            target, guide = self.estimator.target, self.estimator.target.guide
            weight = np.asarray(guide.defensive_weight)
            weight = np.where(weight < 1, np.minimum(weight, trials.USUAL_WEIGHT), weight)
            target = target.with_guide(guide._replace(defensive_weight=weight))
            self.estimator = dataclasses.replace(self.estimator, target=target)
        self.is_guided, self.streams = self.estimator.kernel.uses_guide, itertools.count()
        self.axes = self.shortened(axes, centre)
        self.slopes_of_error = np.zeros(len(centre))
        target = self.estimator.target
        entries = target.num_series * target.num_steps
        following = entries * form.sizes(target.one_series()).state if self.is_guided else 0
        self.smooth_cost = _LAUNCHES + _FOLLOWING * following

    @property
    def filters_for_height(self) -> int:
        return max(FEWEST_RUNS, math.ceil((self.estimator.noise / HEIGHT_ERROR) ** 2))

    @property
    def cost_of_height(self) -> float:
        return self.smooth_cost + self.filters_for_height * (self.estimator.cost + _LAUNCHES / 4)

    def shortened(self, axes: np.ndarray, z: np.ndarray) -> np.ndarray:
        """These rows, none of which then changes an entry by more than its unit."""
        return axes / np.maximum(np.abs(axes / self.space.units(z)).max(1, initial=0), 1)[:, None]

    def tilt(self, by_filters: bool) -> None:
        """Add to Laplace's approximation the slope of its error, as far as that is significant.

        Unless it is measured `by_filters`, the centre is taken to be the exact top.
        """
        if not self.is_guided:
            return
        ends = self.centre + np.vstack([self.axes, -self.axes]) * (1 if by_filters else 0.25)
        if not by_filters:
            slopes = -np.subtract(*np.split(self.rough(ends), 2)) / 0.5
            self.slopes_of_error = np.nan_to_num(slopes, posinf=0, neginf=0)
            return
        errors, noise = np.transpose([self._added_by_filters(z)[1] for z in ends])
        slopes, noise = np.subtract(*np.split(errors, 2)) / 2, np.hypot(*np.split(noise, 2)) / 2
        with np.errstate(invalid="ignore"):
            self.slopes_of_error = np.where(np.abs(slopes) > SIGNIFICANT * noise, slopes, 0)

    def rough(self, points: np.ndarray) -> np.ndarray:
        """Heights that are good enough to climb by; `-inf` where the model fails."""
        if self.is_guided:
            self._spend(len(points) * self.smooth_cost)
            smooth = self.estimator.measure(self.space.values(points), filters=False).total
            along = np.linalg.solve(self.axes.T, (points - self.centre).T).T
            return smooth + along.clip(-_TILTED_RANGE, _TILTED_RANGE) @ self.slopes_of_error
        count = self._filters_for_slopes
        self._spend(len(points) * count * (self.estimator.cost + _LAUNCHES / 4))
        values = self.space.values(np.repeat(points, count, 0))
        logs = self.estimator.measure(values, *self._stream()).total.reshape(-1, count)
        with np.errstate(divide="ignore"):
            return np.logaddexp.reduce(logs, 1) - np.log(count)

    def height(self, z: np.ndarray) -> Height:
        """The log-likelihood; `-inf` where the model or its filters fail."""
        smooth, (added, stderr) = self._added_by_filters(z)
        return Height(smooth + added, stderr) if np.isfinite(smooth + added) else Height(-np.inf, 0)

    def heights_by_series(self, z: np.ndarray) -> np.ndarray:
        """That of each series, up to Laplace's error if there is a guide."""
        if self.is_guided:
            self._spend(self.smooth_cost)
            return self.estimator.by_series(self.space.values(z)[None], filters=False)[0, 0]
        return np.array([total.value for total in self._filtered(z)[1]])

    def move_to(self, z: np.ndarray) -> None:
        """Let guides start from that of this point."""
        moved = self.estimator.moved(self.space.values(z))
        if not self.is_guided or np.isfinite(
            moved.measure(self.space.values(z)[None], filters=False).total
        ):
            self.estimator = moved

    def climb(self, z: np.ndarray, axes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The top of the plane through `z` along these axes, and axes that suit it there."""
        little, longest = _SMOOTH_GAIN if self.is_guided else _NOISY_GAIN, _LONGEST_STEP
        for _ in range(_MOST_ROUNDS if len(axes) else 0):
            here, slopes, curvatures = self._differences(z, axes)
            if here == -np.inf:
                break
            principal, turn = np.linalg.eigh(curvatures)
            used = trust_region.concave(principal, max(self._curvature_noise, little))
            step = turn @ (slopes @ turn / used)
            step /= max(1, np.linalg.norm(step) / longest)
            promised, step = slopes @ step / 2, self.shortened((step @ axes)[None], z)[0]
            factors = np.clip(used**-0.5, 1 / _RESCALING, _RESCALING)
            before, axes = axes, self.shortened((turn * factors).T @ axes, z)
            # Axes that were far too short or too long show little, so they get another round.
            volume = np.linalg.slogdet(axes @ axes.T)[1] - np.linalg.slogdet(before @ before.T)[1]
            is_scaled = factors.min() > 1 / _RESCALING and volume / 2 < np.log(_RESCALING / 2)
            if promised < little and is_scaled and principal.min() > -little:
                return z + step * (principal.min() > little), axes
            tried = self.rough(z + _MULTIPLES[:, None] * step[None])
            # Among noisy heights, Newton's own step is kept unless another is clearly better.
            best = (tried + (_MULTIPLES == 1) * SIGNIFICANT * self._noise).argmax()
            if tried[best] > here - SIGNIFICANT * self._noise:
                z = z + _MULTIPLES[best] * step
            longest = longest * _RESCALING if _MULTIPLES[best] > 1 else _LONGEST_STEP
            if not tried[best] - here > little and is_scaled:
                break
        return z, axes

    def _differences(self, z: np.ndarray, axes: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The height, and the slopes and minus the Hessian in these axes."""
        size, spacing = len(axes), self._spacing
        pairs = list(itertools.combinations(range(size), 2)) if size <= _MOST_AXES_IN_PAIRS else []
        lines = spacing * np.vstack([axes, *(axes[i] + axes[j] for i, j in pairs)])
        values = self.rough(np.vstack([z, z + lines, z - lines]))
        if values[0] == -np.inf:
            return -np.inf, np.zeros(size), np.eye(size)
        # A point at which the model fails counts as a low one.
        values = np.where(np.isfinite(values), values, values[np.isfinite(values)].min() - 2)
        above, below = np.split(values[1:] - values[0], 2)
        bends = -(above + below) / spacing**2
        curvatures = np.diag(bends[:size])
        for (i, j), bend in zip(pairs, bends[size:], strict=True):
            curvatures[i, j] = curvatures[j, i] = (bend - bends[i] - bends[j]) / 2
        return values[0], (above - below)[:size] / (2 * spacing), curvatures

    @property
    def _spacing(self) -> float:
        return _SMOOTH_SPACING if self.is_guided else _NOISY_SPACING

    @property
    def _filters_for_slopes(self) -> int:
        lost_by_one = len(self.centre) * (self.estimator.noise / self._spacing) ** 2 / 4
        return max(1, math.ceil(lost_by_one / _LOST_TO_NOISE))

    @property
    def _noise(self) -> float:
        """That of one rough height."""
        return 0 if self.is_guided else self.estimator.noise / math.sqrt(self._filters_for_slopes)

    @property
    def _curvature_noise(self) -> float:
        return math.sqrt(6) * self._noise / self._spacing**2

    def _added_by_filters(self, z: np.ndarray) -> tuple[float, Height]:
        """Any guide's approximation, and what filters add to it."""
        smooth, totals = self._filtered(z)
        added, errors, _ = np.transpose(totals)
        return smooth, Height(added.sum(), np.linalg.norm(errors))

    def _filtered(self, z: np.ndarray) -> tuple[float, list]:
        """Each series' filters are pooled by themselves, since their noise adds up over a panel."""
        points, parts = np.tile(self.space.values(z), (self.filters_for_height, 1)), []
        for _ in range(_MOST_BATCHES):  # Far from the top, the filters may be noisier.
            self._spend(self.cost_of_height)
            parts.append(self.estimator.by_series(points, *self._stream(), unbiased=True))
            smooth, logs = np.concatenate(parts, 1)
            totals = [log_mean(column) for column in logs.T]
            if not 2 * HEIGHT_ERROR < math.hypot(*(total.stderr for total in totals)) < np.inf:
                break
        return smooth[0].sum(), totals

    def _stream(self) -> tuple[int, int]:
        return Purpose.INFORMATION, next(self.streams)

    def _spend(self, cost: float) -> None:
        self.budget -= cost
        if self.budget < 0:
            raise OverBudgetError


def axes_of(covariance: np.ndarray) -> np.ndarray:
    """The principal axes of its correlations, as rows that are a standard error long."""
    stderr = np.sqrt(np.diag(covariance))
    variances, turn = np.linalg.eigh(covariance / np.outer(stderr, stderr))
    return (stderr[:, None] * turn * np.sqrt(np.abs(variances) + 1e-12)).T
