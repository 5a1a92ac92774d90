"""The fit of a simulator, whose score is too noisy to follow: a climb by response surfaces.

Each round regresses a quadratic on values of the log-likelihood about a centre, moves toward its
top, and reshapes the next design to its curvature. No derivative is taken, so a parameter may
enter by rounding. A guide's smooth part alone leads most of the way. At the top, rounds of filters
are pooled until the estimates and their standard errors are precise.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxsmooth.binding import failures
from jaxsmooth.binding.constraints import Space
from jaxsmooth.binding.status import Status
from jaxsmooth.calls.fitting import newton, surface
from jaxsmooth.calls.fitting.ascent import Progress, Visit
from jaxsmooth.calls.fitting.gauge import Gauge
from jaxsmooth.calls.fitting.newton import Quadratic
from jaxsmooth.calls.fitting.surface import Surface, Values
from jaxsmooth.calls.preparation import Call
from jaxsmooth.toolbox.backend.keys import to_words

_MOST_ROUNDS = 60
# In `units`: the first design's spread, the widest, and the longest step.
_FIRST_SPREAD, _WIDEST, _LONGEST_STEP = 0.02, 0.5, 1.0
# A design's axis grows by at most this factor in a round. It fits if it need change by less than
# the second.
_MOST_GROWTH, _FITS = 4.0, 1.6
# The top is within the design if it is this many standard errors away for each parameter.
_WITHIN = 0.6
# The trial steps of a round are cut to these shares of the longest.
_SHARES = (1.0, 0.5, 0.25, 0.1, 0.03)
# Predicted seconds of one core for the pooled rounds, and the most points that they may have.
_SECONDS, _MOST_POINTS = 900.0, 4000
_SPARE, _MOST_MORE = 1.2, 2.0
# With more failures than this share, a design has reached where the model does not work.
_MOST_FAILED = 0.15


@dataclasses.dataclass
class Survey:
    """The fit as it stands. `root` has the design's axes as columns."""

    call: Call
    space: Space
    z: np.ndarray
    report: Callable[[int], Any]
    visits: tuple[Visit, ...] = ()

    def __post_init__(self) -> None:
        self.gauge = Gauge.of(self.call, self.space, self.report, final=False)
        self.start = self.space.start()
        self.root = np.diag(_FIRST_SPREAD * self.units)
        self.rng = np.random.default_rng(
            [len(self.visits), *np.asarray(to_words(self.call.bound.key))]
        )
        self.draws = len(self.visits) * _MOST_ROUNDS

    @property
    def progress(self) -> Progress:
        return Progress(self.z, None, self.gauge.kernel, visits=self.visits)

    @property
    def units(self) -> np.ndarray:
        """A large change of each entry: a factor of `e`, or its own size."""
        sizes = np.maximum(np.abs(self.z), np.abs(self.start))
        return np.where(self.space.constrained | (self.start == 0), 1, sizes)

    def run(self) -> Quadratic | None:
        """Climb, and return the quadratic at the top if that was reached."""
        self.gauge.raise_fault(self.z)
        last = len(self.visits) + _MOST_ROUNDS
        self._climb(last)
        if self.call.verdict is not None:  # The guide was judged at the start, and is judged again.
            self.call = self.call.at(self.space, self.z, seeks=True)
            self.gauge = Gauge.of(self.call, self.space, self.report, final=True)
        return self._settle(last)

    def _climb(self, last: int) -> None:
        while len(self.visits) < last:
            self.gauge, noise = self.gauge.sized(self.z, self._stream())
            # Noisy values need a wider design, over which the likelihood falls further.
            widening = max(1, noise**0.5)
            found = self._fitted(self._values(widening=widening, filters=False))
            fits = self._reshape(found)
            if fits and self._is_near(found):
                return
            if not self._leap(found) and fits:
                return

    def _settle(self, last: int) -> Quadratic | None:
        self.gauge = self.gauge.moved(self.z).sized(self.z, self._stream())[0]
        fewest, pooled, quadratic = surface.fewest_points(len(self.z)), None, None
        allowed, count = int(np.clip(_SECONDS / self.gauge.seconds, 2 * fewest, _MOST_POINTS)), 0
        while len(self.visits) < last:
            values = self._values(count)
            pooled = pooled.joined(values) if pooled else values
            found = self._fitted(pooled)
            quadratic = self._quadratic(found)
            fits = self._reshape(found)
            if not self._is_near(found) and self._leap(found):
                pooled, quadratic, count = None, None, 0
                continue
            self.z = self.z + found.step(self.units, _WIDEST) / max(1, quadratic.distance)
            self.gauge = self.gauge.moved(self.z)
            if not fits and len(pooled.z) <= fewest:
                pooled = None
                continue
            # The same points, about the new centre.
            quadratic = self._quadratic(found := self._fitted(pooled, noted=False))
            precise = quadratic.shortfall <= 1 or quadratic.on_boundary.any()
            if len(pooled.z) >= allowed or (precise and quadratic.distance <= newton.NEAR):
                break
            more = len(pooled.z) * min(_SPARE * quadratic.shortfall - 1, _MOST_MORE)
            count = max(fewest // 2, int(min(more, allowed - len(pooled.z))))
        return quadratic

    def _values(self, count: int = 0, widening: float = 1, filters: bool = True) -> Values:
        """A new design about the centre, drawn in while too many of its points fail."""
        size = len(self.z)
        for _ in range(len(_SHARES)):
            u = widening * surface.design(self.rng, size, count or surface.fewest_points(size))
            values = self.gauge.measure(self.z + u @ self.root.T, self._stream(), filters=filters)
            if np.isinf(values.total).mean() <= _MOST_FAILED:
                return values
            self.root = self.root / 2
        self.gauge.raise_fault(self.z)
        raise failures.SmoothingError(
            "The model or its filters fail at most parameters near the last ones tried.",
            Status.IMPOSSIBLE_OBSERVATION,
        )

    def _fitted(self, values: Values, noted: bool = True) -> "_Local":
        local = _Local(surface.regress(values, self.z, self.root), self.root)
        if noted:
            slope = np.linalg.solve(self.root.T, local.surface.slope)
            self.visits += (Visit(self.z, slope, np.nan, unbiased=False),)
        return local

    def _reshape(self, found: "_Local") -> bool:
        """Make the design's axes a standard error long, and say if they nearly were."""
        values, noise, vectors = found.surface.axes
        factors = np.minimum(np.maximum(np.abs(values), noise + 1e-12) ** -0.5, _MOST_GROWTH)
        turn, lengths, _ = np.linalg.svd(found.root @ (vectors * factors) / self.units[:, None])
        self.root = self.units[:, None] * turn * np.minimum(lengths, _WIDEST)
        changes = np.linalg.svd(np.linalg.solve(found.root, self.root), compute_uv=False)
        return bool(np.abs(np.log(changes)).max() < np.log(_FITS))

    def _is_near(self, found: "_Local") -> bool:
        """Whether there is little left to gain."""
        slope = np.linalg.solve(found.root.T, found.surface.slope)
        return bool(slope @ found.step(self.units, _LONGEST_STEP) < _WITHIN**2 * len(slope))

    def _leap(self, found: "_Local") -> bool:
        """Go to the best of several steps by their filters, unless it is the centre."""
        longest = found.step(self.units, _LONGEST_STEP)
        reach = np.abs(longest / self.units).max()
        steps = [0 * longest, longest * min(2, _LONGEST_STEP / reach), longest / 2]
        points = self.z + np.array(steps + [found.step(self.units, s * reach) for s in _SHARES])
        best = int(self.gauge.measure(points, self._stream()).total.argmax())
        self.z, self.gauge = points[best], self.gauge.moved(points[best])
        return best > 0

    def _quadratic(self, found: "_Local") -> Quadratic:
        fitted, root, (values, noise, _) = found.surface, found.root, found.surface.axes
        inverse = found.inverse()
        step, covariance = inverse @ fitted.slope, root @ inverse @ root.T
        solver = root @ inverse
        step_errors = (fitted.slope_errors - fitted.information_errors @ step) @ solver.T
        variances = np.einsum(
            "ai,rij,aj->ra", solver, fitted.information_errors, solver, optimize=True
        )
        relative = np.linalg.norm(variances, axis=0) / np.diag(covariance) / 2
        step, step_noise = root @ step, np.linalg.norm(step_errors, axis=0)
        in_z = np.linalg.inv(root)
        slope = fitted.slope @ in_z, np.linalg.norm(fitted.slope_errors @ in_z, axis=0)
        stderr = np.sqrt(np.diag(covariance))
        edge = newton.on_boundary(self.space, self.z, self.start, stderr, (step, step_noise), slope)
        definite = bool((values > noise).all())
        return Quadratic(
            self.z, step * ~edge, step_noise * ~edge, covariance, relative * ~edge, definite, edge
        )

    def _stream(self) -> int:
        self.draws += 1
        return self.draws


@dataclasses.dataclass(frozen=True)
class _Local:
    """A surface, and the axes in which it was regressed."""

    surface: Surface
    root: np.ndarray

    def inverse(self, damping: Any = 0) -> np.ndarray:
        """Where a direction is convex, or lost in noise, a step should still go uphill."""
        values, noise, vectors = self.surface.axes
        curvature = vectors * np.maximum(np.abs(values), noise + 1e-12) @ vectors.T
        return np.linalg.inv(curvature + damping)

    def step(self, units: np.ndarray, longest: float) -> np.ndarray:
        """Newton's in `z`, damped as by Levenberg until no entry moves by more than `longest`."""
        scaled = self.root / units[:, None]
        for damping in (0, *2.0 ** np.arange(-10, 60, 0.5)):
            step = self.root @ self.inverse(damping * scaled.T @ scaled) @ self.surface.slope
            if np.abs(step / units).max() <= longest * (1 + 1e-9):
                break
        return step
