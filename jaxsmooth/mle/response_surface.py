"""The fit of a simulator, whose score is too noisy: response surfaces (Box and Wilson, 1951).

Each round regresses a quadratic on values of the log-likelihood about a centre, moves toward its
top, and reshapes the next design to its curvature. No derivative is taken, so a parameter may
enter by rounding. A guide's smooth part alone leads most of the way. At the top, rounds of filters
are pooled until the estimates and their standard errors are precise.
"""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxsmooth.calls.preparation import Call
from jaxsmooth.mle import surface
from jaxsmooth.mle.ascent import Progress, Visit
from jaxsmooth.mle.likelihood_estimator import LikelihoodEstimator
from jaxsmooth.mle.newton import AT_BOUND, FIRST_SPREAD, Quadratic
from jaxsmooth.mle.reparameterisation import WIDEST, Reparameterisation
from jaxsmooth.mle.surface import Local, Values
from jaxsmooth.model import failures
from jaxsmooth.model.constraints import Space
from jaxsmooth.model.status import Status
from jaxsmooth.toolbox import budgets, regression, trust_region
from jaxsmooth.toolbox.backend.keys import to_words
from jaxsmooth.toolbox.tolerances import (
    LITTLE_GAIN,
    NEAR,
    SIGNIFICANT,
)

# The trial steps of a round are cut to these shares of the longest.
_SHARES = (0.5, 0.25, 0.1, 0.03)
# The most points that the pooled rounds may have.
_MOST_POINTS = 4000
# A guide's smooth part is cheap and precise. At the top it gets twice the points, in a design this
# narrow, over which a curved ridge is still nearly straight.
_NARROW = 0.5
# Beyond this many standard errors in all, the smooth part is seldom a quadratic.
_LONGEST_RADIUS = 2.5
# With more failures than this share, a design has reached where the model does not work.
_MOST_FAILED = 0.15
# One run fits at most this many surfaces.
_MOST_SURFACES = 60
# A resumed search skips this many streams for each earlier step, which is more than one uses.
_STREAMS_PER_STEP = 60
# Guided filters are so much more precise that their first design is this many times narrower.
_NARROWING = 4
# Far from the top, a filter costs at most this.
_CLIMBING_FILTER = budgets.COSTLY_FILTER / 4
# From one surface to the next, a design widens by at most this factor.
_MOST_WIDENING = 4
# Two designs are alike if their widths are within this factor.
_ALIKE = 1.5
# A line search takes this share of the filters that a design needs.
_LINE_SEARCH_SHARE = 0.25


class SurfaceSearch:
    """The fit as it stands: a centre `w` in `coordinates`. `root` has the design's axes.

    Unless it `needs_stderr`, only its estimates have to be precise.
    """

    def __init__(
        self,
        call: Call,
        space: Space,
        z: np.ndarray,
        report: Callable[[int], Any],
        visits: tuple[Visit, ...] = (),
        needs_stderr: bool = True,
    ):
        self.needs_stderr = needs_stderr
        self.call, self.space, self.w, self.visits = call, space, z, visits
        self.estimator = LikelihoodEstimator.of(call, space, report, final=False)
        self.coordinates = Reparameterisation(space, np.zeros(len(z), bool))
        self.root = np.diag(FIRST_SPREAD * space.units(z, relative=True))
        self.rng = np.random.default_rng([len(visits), *np.asarray(to_words(call.bound.key))])
        self.draws = len(visits) * _STREAMS_PER_STEP

    @property
    def z(self) -> np.ndarray:
        return self.coordinates.z(self.w)

    @property
    def progress(self) -> Progress:
        return Progress(self.z, None, self.estimator.kernel, visits=self.visits)

    @property
    def spreads(self) -> np.ndarray:
        return np.linalg.norm(self.root, axis=1)

    @property
    def _narrowing(self) -> float:
        """Of a design of precise values, whose radius would else grow with the parameters."""
        return min(1, _LONGEST_RADIUS / np.sqrt(len(self.w)))

    def jump_to(self, z: np.ndarray) -> None:
        """Go on from another point, with the design that it has."""
        self._move(self.coordinates.w(z))

    def run(self) -> Quadratic | None:
        """Ascend, and return the quadratic at the top if that was reached."""
        last = len(self.visits) + _MOST_SURFACES
        if self.call.plan.awaits_search:  # Cheap bootstrap filters lead the way.
            with contextlib.suppress(failures.SmoothingError):
                self._ascend(last)
            self._judge_guide(final=False)
            if not self.estimator.kernel.uses_guide:
                self.estimator.raise_fault(self.coordinates.values(self.w))
                return self._settle(last)
            last, self.root = last + len(self.visits), self.root / _NARROWING
        self._ascend(last)
        if self.call.diagnosis is not None:
            self._judge_guide(final=True)
        return self._settle(last)

    def _judge_guide(self, final: bool) -> None:
        self.call = self.call.at(self.space, self.z, seeks=True)
        self.estimator = LikelihoodEstimator.of(self.call, self.space, self.estimator.report, final)

    def _ascend(self, last: int) -> None:
        self.estimator.raise_fault(self.coordinates.values(self.w))
        ended = False
        while len(self.visits) < last:
            # Far from the top, more particles may do nothing for the noise.
            point, budget = self.coordinates.values(self.w), _CLIMBING_FILTER
            self.estimator = self.estimator.sized(point, self._stream(), budget)
            widening = regression.widening(self.estimator.noise)
            widening = self._narrowing if self.estimator.kernel.uses_guide else widening
            found = self._fitted(self._values(widening=widening, filters=False))
            fits, near = self._reshape(found), found.is_near()
            gain = self._newton_step(found, found.step(WIDEST if near else 1))
            # Among many axes one may never fit, so a second round with no gain ends it too.
            again, ended = ended, bool(np.isnan(gain) or (near and gain < LITTLE_GAIN))
            if not self._reparameterise(found) and ended and (fits or again):
                return

    def _settle(self, last: int) -> Quadratic | None:
        """Pool values while the centre stays. A guide's errors change slowly, and are all kept."""
        self._move(self.w)
        self.estimator = self.estimator.sized(self.coordinates.values(self.w), self._stream())
        fewest, guided = regression.fewest_points(len(self.w)), self.estimator.kernel.uses_guide
        left = int(np.clip(budgets.SEARCH / self.estimator.cost, 2 * fewest, _MOST_POINTS))
        pooled, filtered, quadratic, count = None, None, None, fewest
        may_reshape = True
        while len(self.visits) < last:
            if pooled or not filtered:
                values, left = self._values(count), left - count
                filtered = values.after(filtered) if guided else None
            if guided:
                values = self._values(2 * fewest, _NARROW * self._narrowing, filters=False)
            first, pooled = not pooled, values.after(pooled)
            found = self._fitted(pooled, filtered)
            fits, near = self._reshape(found), found.is_near()
            step = found.step(WIDEST) / max(1, self._quadratic(found).distance)
            # A short step is within the noise of the filters that would test it, if they are few.
            if near and found.gain(step) < LITTLE_GAIN:
                self._move(self.w + step)
                stepped = False
            else:
                gain = self._newton_step(found, step if near else found.step(1))
                stepped = not (near or np.isnan(gain))
            before, reshapes = self.coordinates, first and not fits and may_reshape
            may_reshape = stepped or (may_reshape and not reshapes)
            if self._reparameterise(found) or stepped or reshapes:
                filtered = filtered and filtered._replace(
                    z=self.coordinates.w(before.z(filtered.z))
                )
                pooled, quadratic, count = None, None, fewest
                continue
            # The same points, about the new centre.
            quadratic = self._quadratic(self._fitted(pooled, filtered, noted=False))
            shortfall = quadratic.shortfall()
            if left <= 0 or (shortfall <= 1 and quadratic.distance <= NEAR):
                break
            more = trust_region.more_runs(len((filtered or pooled).z), shortfall)
            count = max(fewest // 2, min(more, left))
        return quadratic

    def _values(self, count: int = 0, widening: float = 1, filters: bool = True) -> Values:
        """A new design about the centre, drawn in while too many of its points fail."""
        size = len(self.w)
        for _ in range(len(_SHARES)):
            u = widening * regression.design(
                self.rng, size, count or regression.fewest_points(size)
            )
            points = self.coordinates.folded(self.w + u @ self.root.T, self.root)
            values = self.estimator.measure(
                self.coordinates.values(points), self._stream(), filters=filters
            )
            if np.isinf(values.total).mean() <= _MOST_FAILED:
                return values._replace(z=points)
            self.root = self.root / 2
        self.estimator.raise_fault(self.coordinates.values(self.w))
        raise failures.SmoothingError(
            "The model or its filters fail at most parameters near the last ones tried.",
            Status.IMPOSSIBLE_OBSERVATION,
        )

    def _fitted(self, values: Values, filtered: Values | None = None, noted: bool = True) -> Local:
        lower, upper = self.coordinates.limits(self.spreads)
        room = np.minimum(lower - self.w, 0), np.maximum(upper - self.w, 0)
        fitted = surface.regress(values, self.w, self.root, filtered)
        local = Local(fitted, self.root, self.coordinates.units(self.w, self.spreads), room)
        if noted:
            slope = local.slope * self.coordinates.slopes(self.z)
            self.visits += (Visit(self.z, slope, np.nan, unbiased=False),)
        return local

    def _reshape(self, found: Local) -> bool:
        """Make the design's axes a standard error long, and say if they nearly were."""
        (values, noise, vectors), units = found.surface.axes, found.units[:, None]
        # A clear curvature counts as near one as its error allows, or noise warps the design.
        nearest = np.clip(1, values - SIGNIFICANT * noise, values + SIGNIFICANT * noise)
        unclear = trust_region.concave(values, noise + 1e-12)
        values = np.where(values > SIGNIFICANT * noise, nearest, unclear)
        factors = np.minimum(values**-0.5, _MOST_WIDENING)
        turn, lengths, _ = np.linalg.svd(found.root @ (vectors * factors) / units)
        self.root = units * turn * np.minimum(lengths, WIDEST)
        changes = np.linalg.svd(np.linalg.solve(found.root, self.root), compute_uv=False)
        return bool(np.abs(np.log(changes)).max() < np.log(_ALIKE))

    def _reparameterise(self, found: Local) -> bool:
        """Take on its own scale any bounded parameter that is flat over the widest design."""
        wide = np.linalg.norm(found.root, axis=1) > WIDEST / _ALIKE
        flat = np.abs(np.diag(found.information)) < (_ALIKE * WIDEST) ** -2
        flat &= wide & self.space.constrained
        if not (flat & ~self.coordinates.own).any():
            return False
        z, before = self.z, self.coordinates
        self.coordinates = Reparameterisation(self.space, before.own | flat)
        self.w = self.coordinates.w(z)
        self.root = self.root * (self.coordinates.slopes(z) / before.slopes(z))[:, None]
        return True

    def _newton_step(self, found: Local, longest: np.ndarray) -> float:
        """Take this step, unless filters show that another is better, or none.

        It gives the gain, less what noise could explain; or NaN if it stayed.
        """
        reach = np.abs(longest / found.units).max() + 1e-12
        steps = [longest, 0 * longest, longest * min(2, 1 / reach), longest / 2]
        steps += [found.step(share * reach) for share in _SHARES]
        points = self.w + np.clip(steps, *found.room)
        # The more points a design has, the more filters are worth spending on its step.
        repeats = max(
            int(_LINE_SEARCH_SHARE * regression.fewest_points(len(self.w)) / len(steps)), 1
        )
        noise = self.estimator.noise / np.sqrt(repeats)
        margin = SIGNIFICANT * noise

        def heights(points: np.ndarray) -> np.ndarray:
            values = self.coordinates.values(np.repeat(points, repeats, 0))
            logs = self.estimator.measure(values, self._stream()).total
            return np.median(logs.reshape(-1, repeats), 1)

        totals = heights(points[:2])
        # The others are tried only if the surface has not foretold the gain.
        with np.errstate(invalid="ignore"):
            miss = abs(totals[0] - totals[1] - found.gain(longest))
            if not trust_region.is_foretold(miss, found.gain(longest), noise):
                totals = np.append(totals, heights(points[2:]))
            favoured = totals + margin * (np.arange(len(totals)) == 0)
            best = int(favoured.argmax()) if totals.max() > -np.inf else 1
            self._move(points[best])
            return np.nan if best == 1 else totals[best] - totals[1] - margin

    def _move(self, w: np.ndarray) -> None:
        self.w, self.estimator = w, self.estimator.moved(self.coordinates.values(w))

    def _quadratic(self, found: Local) -> Quadratic:
        """In `z`."""
        step, (values, noise, axes) = found.step(np.inf), found.surface.axes
        covariance, step_noise, relative = found.uncertainty(step)
        stderr = np.sqrt(np.diag(covariance))
        top = self.w + step
        slopes = self.coordinates.slopes(self.z)
        gap = np.minimum(top - self.space.lower, self.space.upper - top)
        # A parameter that does nothing at all is not identified, wherever it lies.
        definite = bool((values > SIGNIFICANT * noise).all())
        pressed = (np.abs(found.slope) - SIGNIFICANT * found.slope_noise) * self.spreads > AT_BOUND
        edge = self.coordinates.own & (gap < AT_BOUND * stderr) & (definite | pressed)
        level = values <= SIGNIFICANT * noise
        doubt = (found.root @ axes)[:, level] ** 2 @ (1 / (SIGNIFICANT * noise[level] + 1e-12))
        return Quadratic(
            self.z,
            step / slopes * ~edge,
            step_noise / slopes * ~edge,
            covariance / np.outer(slopes, slopes),
            relative * ~edge * self.needs_stderr,
            definite,
            edge,
            doubt > stderr**2 / 4,
            is_regressed=True,
        )

    def _stream(self) -> int:
        self.draws += 1
        return self.draws
