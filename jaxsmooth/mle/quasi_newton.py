"""The fit of many parameters, whose information is too costly: L-BFGS on Laplace's approximation.

That approximation is smooth, so its maximum can be found along any ridge (Liu and Nocedal, 1989).
Each round adds to it the linear term that makes its slope equal the unbiased score, and maximises
again. At the true maximum a round gains nothing, and elsewhere about the likelihood that is left.
"""

import collections
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from scipy import optimize

from jaxsmooth.guides.proposals import follow_guide
from jaxsmooth.mcmc.statistics.gradients import Score
from jaxsmooth.mle.ascent import SPAN, Ascent, Progress, Visit
from jaxsmooth.mle.laplace_climb import terms
from jaxsmooth.mle.newton import FIRST_SPREAD
from jaxsmooth.runtime.replicator import Settings
from jaxsmooth.toolbox import budgets, trust_region
from jaxsmooth.toolbox.backend.compiling import compile_ahead
from jaxsmooth.toolbox.streams import Purpose
from jaxsmooth.toolbox.tolerances import (
    FEWEST_RUNS,
    LITTLE_GAIN,
)
from jaxsmooth.tuning import tuner
from jaxsmooth.tuning.work import work_of

# A fit has converged when it has little left to gain. The last score's noise may lose this of it.
_LOST_TO_NOISE = LITTLE_GAIN / 3
# The probes of each of this many rescalings.
_PROBES, _RESCALINGS = 3, 2
# On the logistic scale, other starts are a twentieth of the way from each bound.
_ENDS = (-3, 3)
# L-BFGS keeps this many steps.
_MEMORY = 100
# Where the approximation is convex, steps grow up to this many times Newton's.
_LONGEST_STRETCH = 1e3
# The approximation is corrected at most this many times.
_MOST_ROUNDS = 10
# A score's noise may lose this share of the last round's gain, and the second of the last noise.
_SHARE_OF_GAIN, _SHARE_OF_NOISE = 1 / 16, 1 / 4
# A noise within this factor of what was wanted will do.
_NOISE_MARGIN = 1.25
# An entry that does not swing back regains its reach by this factor in a round.
_REACH_RECOVERY = 1.25
# A probe moves each entry by this share of its scale. It finds at least the second curvature.
_PROBE_SIZE, _LEAST_CURVATURE = 0.25, 1e-6
# An entry has used up its reach beyond this share of it.
_WHOLE_REACH = 0.999
# Where the approximation is convex, each step is this many times as long as the last.
_STRETCH_GROWTH = 4
# A climb ends when this many steps together have gained little.
_LAST_STEPS = 10


@dataclasses.dataclass
class QuasiNewton:
    """`progress` is where it stands, and `left` about the log-likelihood that it lacks."""

    ascent: Ascent
    progress: Progress
    report: Callable[[], Any]
    left: float = np.nan

    def run(self, most_steps: int) -> bool:
        """Whether it reached the maximum."""
        self.last, self.rng = len(self.progress.visits) + most_steps, np.random.default_rng(0)
        self.guide = self.progress.guide or self.ascent.call.bound.problem.guide
        self.pairs: collections.deque = collections.deque(maxlen=_MEMORY)
        target = self.ascent.call.replicator.problem
        compile_ahead(terms, Score(self.ascent.space.free), target.with_guide(self.guide))
        self.ascent.compile_ahead(self.progress.kernel)
        if not np.isfinite(self._laplace(self.progress.z)[0]):
            return False
        gain, noise = self._from_best_start(), np.inf
        move, self.room = 0 * self.progress.z, budgets.SEARCH
        # Where the likelihood is flat toward a bound, a tilt would lead on for ever.
        reach = widest = np.where(self.ascent.space.constrained, 1, np.inf)
        for round_ in range(_MOST_ROUNDS):
            # Far from the maximum, a rough score is enough.
            wanted = max(min(_SHARE_OF_GAIN * gain, _SHARE_OF_NOISE * noise), _LOST_TO_NOISE)
            self.scales = self._scales()
            if len(self.progress.visits) >= self.last or not (found := self._tilt(round_, wanted)):
                break
            chance, (tilt, noise) = noise + found[1], found
            start, before, gain = self.progress.z, move, self._maximise(tilt, reach)
            # An entry that swings back has a tilt that changes on the way, so its reach is cut.
            move = self.progress.z - start
            swings = (move * before < 0) & (abs(move) > self.scales)
            reach = np.where(swings, abs(move) / 2, np.minimum(_REACH_RECOVERY * reach, widest))
            self.left = noise + max(gain - chance, 0)
            if self.left < LITTLE_GAIN and chance < 1:
                return True
        return False

    def _from_best_start(self) -> float:
        """Go to the highest top of the approximation that a few starts lead to; return the gain.

        A share or a correlation often has a mode toward each of its bounds, so such entries also
        start from there. A resumed fit goes on from where it was.
        """
        z, space, tops = self.progress.z, self.ascent.space, []
        is_boxed = np.isfinite(space.lower) & np.isfinite(space.upper) & (not self.progress.visits)
        first, guide = self._laplace(z)[0], self.guide
        for start in [z, *(np.where(is_boxed, end, z) for end in _ENDS if is_boxed.any())]:
            self.progress, self.guide = self.progress._replace(z=start), guide
            if np.isfinite(self._laplace(start)[0]):
                self.scales, self.pairs = self._scales(), collections.deque(maxlen=_MEMORY)
                self._maximise(0 * z, np.inf)
                top = self.progress.z
                tops.append((self._laplace(top)[0], top, self.guide, self.pairs))
        value, z, self.guide, self.pairs = max(tops, key=lambda top: top[0])
        self.progress = self.progress._replace(z=z, guide=self.guide)
        return value - first

    @np.errstate(invalid="ignore")
    def _laplace(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        """Laplace's log-likelihood and its gradient; `-inf` where the guide finds no mode."""
        space = self.ascent.space
        target = self.ascent.call_at(z).replicator.problem.typical().with_guide(self.guide)
        target = target.with_guide(follow_guide(target))
        scales, each = jax.device_get(terms(Score(space.free), target))
        each = each.reshape(self.ascent.layout.places.shape).astype(np.float64)
        gradient = self.ascent.layout.summed(each)[space.moving] * space.derivatives(z)[0]
        if not (np.isfinite(scales.sum() + gradient.sum()) and scales.any(-1).all()):
            return -np.inf, 0 * z
        self.guide = target.guide
        return float(scales.sum(dtype=np.float64)), gradient

    def _tilt(self, round_: int, wanted: float) -> tuple[np.ndarray, float] | None:
        """The unbiased score less Laplace's, and the likelihood that its noise would lose.

        Replicates are added until that is about as `wanted`. `None` if they fail or cost too much.
        """
        z, space, kernel = self.progress.z, self.ascent.space, self.progress.kernel
        slope, replicator = self._laplace(z)[1], self.ascent.call_at(z).replicator
        replicator = replicator.replace(
            problem=replicator.problem.with_guide(self.guide.unjudged())
        )
        sweep, count = work_of(replicator.problem).sweep(kernel, 1), FEWEST_RUNS
        scores: list[np.ndarray] = []
        while self.room > 0:
            settings, stream = Settings(kernel, 1, SPAN, SPAN, count), (round_, len(scores))
            block = replicator.pilot(settings, Purpose.INFORMATION, *stream, limit=tuner.PATIENCE)
            if block.fault.status.any():
                break
            self.room -= block.cost.sum() * sweep
            scores += list(block.estimate[:, space.moving] * space.derivatives(z)[0])
            gaps = scores - np.mean(scores, 0)
            spread = sum(gap @ self._newton_step(gap) for gap in gaps) / (len(gaps) - 1)
            noise = spread / len(gaps) / 2
            if noise < _NOISE_MARGIN * wanted:
                return np.mean(scores, 0) - slope, float(noise)
            count = trust_region.more_runs(len(scores), noise / wanted)
        return None

    def _scales(self) -> np.ndarray:
        """About each entry's standard error given the others, from random Hessian products."""
        z = self.progress.z
        units = self.ascent.space.units(z)
        scales, centre = FIRST_SPREAD * units, self._laplace(z)[1]
        for _ in range(_RESCALINGS):
            moves = self.rng.choice([-1, 1], (_PROBES, len(z))) * scales * _PROBE_SIZE
            changes = [self._laplace(z + move)[1] - centre for move in moves]
            curvatures = scales / _PROBE_SIZE * np.sqrt(np.mean(np.square(changes), 0))
            scales = np.minimum(scales / np.sqrt(curvatures + _LEAST_CURVATURE), units)
        return scales

    def _maximise(self, tilt: np.ndarray, reach: Any) -> float:
        """The gain on the way to the top of the approximation plus `tilt . z`, within `reach`."""
        start, constrained = self.progress.z, self.ascent.space.constrained
        gains, stretch = [0.0], 1.0
        (value, slope), is_tilted = self._laplace(start), tilt.any()
        while len(self.progress.visits) < self.last:
            z, pull = self.progress.z, slope + tilt
            is_free = (z - start) * np.sign(pull) < reach * _WHOLE_REACH
            step = stretch * is_free * self._newton_step(is_free * pull)
            step = trust_region.within_region(step, constrained)
            step = np.clip(z + step, start - reach, start + reach) - z
            if (found := self._line_search(value, pull, tilt, step)) is None:
                # A step that could not be taken must not pass for the top.
                return gains[-1] + max(pull @ step / 2, 0)
            step, value, change = found[0], found[1], slope - found[2]
            if step @ change > 0:
                self.pairs.append((step, change))
            stretch = (
                min(stretch * _STRETCH_GROWTH, _LONGEST_STRETCH) if step @ change <= 0 else 1.0
            )
            slope = found[2]
            gains.append(gains[-1] + step @ (pull - change / 2))
            visits = (*self.progress.visits, Visit(z, pull, np.nan, unbiased=False))
            self.progress = self.progress._replace(z=z + step, visits=visits, guide=self.guide)
            self.report()
            # It ends when the last few steps have gained little. Far from the end, the next tilt
            # will change more than further steps would.
            little = max(_LOST_TO_NOISE, is_tilted * gains[-1]) / _LAST_STEPS
            if len(gains) > _LAST_STEPS and gains[-1] - gains[-1 - _LAST_STEPS] < little:
                break
        return gains[-1]

    def _newton_step(self, pull: np.ndarray) -> np.ndarray:
        if not self.pairs:
            return self.scales**2 * pull
        steps, changes = np.swapaxes(self.pairs, 0, 1)
        inverse = optimize.LbfgsInvHessProduct(steps / self.scales, changes * self.scales)
        return self.scales * inverse.matvec(self.scales * pull)

    def _line_search(
        self, before: float, pull: np.ndarray, tilt: np.ndarray, step: np.ndarray
    ) -> tuple[np.ndarray, float, np.ndarray] | None:
        """A step that gains, and the value and the slope at its end.

        The slopes judge it. The values are less precise, and only guard against a large fall.
        """
        guide = self.guide

        def attempt(step: np.ndarray) -> tuple[np.ndarray, float, np.ndarray] | None:
            value, slope = self._laplace(self.progress.z + step)
            if (pull + slope + tilt) @ step > 0 and value + tilt @ step > before - 1:
                return step, value, slope
            # A long step may have led the guide to a mode from which it would not return.
            self.guide = guide
            return None

        return trust_region.backtrack(attempt, step)
