"""The fit of many parameters, whose information is too costly: L-BFGS on Laplace's approximation.

That approximation is smooth, so its maximum can be found along any ridge. Each round adds to it the
linear term that makes its slope equal the unbiased score, and maximises again. At the true maximum
a round gains nothing, and elsewhere its gain is about the likelihood that is left.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from scipy import optimize

from jaxsmooth.guides import laplace, replay
from jaxsmooth.guides.proposals import follow_guide
from jaxsmooth.mcmc.statistics.gradients import Score
from jaxsmooth.mle.ascent import Ascent, Progress, Visit
from jaxsmooth.model.problem import Conditional, Problem
from jaxsmooth.runtime.replicator import Settings
from jaxsmooth.toolbox import trees
from jaxsmooth.toolbox.backend.compiling import compile_ahead
from jaxsmooth.toolbox.backend.programs import Jitted
from jaxsmooth.toolbox.streams import Purpose
from jaxsmooth.toolbox.tolerances import GROWTH, HALVINGS, ROUND_OFF
from jaxsmooth.toolbox.trees import Tree
from jaxsmooth.tuning import run_length, tuner

#: A fit has converged when less than this much log-likelihood is left to gain.
LITTLE_LEFT = 0.1
# The first scale of an entry, as a share of its size; and the probes of each of so many rescalings.
_FIRST_SCALE, _PROBES, _RESCALINGS = 0.03, 3, 2
# L-BFGS keeps so many steps. It ends when the last few of them have gained nothing.
_MEMORY, _RECENT = 50, 5


@dataclasses.dataclass
class QuasiNewton:
    """`progress` is where it stands, and `left` the gain of its last round."""

    ascent: Ascent
    progress: Progress
    report: Callable[[], Any]
    left: float = np.nan

    def run(self, most_steps: int) -> bool:
        """Whether it reached the maximum."""
        self.last, self.rng = len(self.progress.visits) + most_steps, np.random.default_rng(0)
        self.guide = self.progress.guide or self.ascent.call.bound.problem.guide
        count, tilt = run_length.FEWEST_REPLICATES // GROWTH, np.zeros_like(self.progress.z)
        target = self.ascent.call.replicator.problem
        compile_ahead(_gradient, Score(self.ascent.space.free), target.with_guide(self.guide))
        self.ascent.compile_ahead(self.progress.kernel)
        if not np.isfinite(self._laplace(self.progress.z)[0]):
            return False
        for round_ in range(HALVINGS):
            z = self.progress.z
            if round_:
                if (score := self._score(count, round_)) is None:
                    return False
                tilt = score - self._laplace(z)[1]
            before, self.left = self.left, self._maximise(tilt, bounded=round_ > 0)
            if len(self.progress.visits) >= self.last:
                break
            if round_ and self.left < LITTLE_LEFT:
                return True
            if self.left > before / GROWTH:  # What it gains may be only the noise of the score.
                count *= GROWTH
        return False

    def _laplace(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        """And its gradient. It is `-inf` where the guide finds no mode."""
        space = self.ascent.space
        target = self.ascent.call_at(z).replicator.problem.typical().with_guide(self.guide)
        target = target.with_guide(follow_guide(target))
        scales, each = jax.device_get(_gradient(Score(space.free), target))
        each = each.reshape(self.ascent.layout.places.shape).astype(np.float64)
        gradient = self.ascent.layout.summed(each)[space.moving] * space.derivatives(z)[0]
        if not (np.isfinite(scales.sum() + gradient.sum()) and scales.any(-1).all()):
            return -np.inf, 0 * z
        self.guide = target.guide
        return float(scales.sum(dtype=np.float64)), gradient

    def _score(self, count: int, round_: int) -> np.ndarray | None:
        """The unbiased one, unless its chains do not meet."""
        z, space = self.progress.z, self.ascent.space
        self._laplace(z)
        replicator = self.ascent.call_at(z).replicator.on_stream(Purpose.INFORMATION, round_)
        replicator = replicator.replace(
            problem=replicator.problem.with_guide(self.guide.unjudged())
        )
        settings = Settings(self.progress.kernel, 1, GROWTH, GROWTH, count)
        block = replicator.pilot(settings, limit=tuner.PATIENCE)
        if block.fault.status.any():
            return None
        return block.estimate.mean(0, dtype=np.float64)[space.moving] * space.derivatives(z)[0]

    def _scales(self) -> np.ndarray:
        """About each entry's standard error given the others, from random Hessian products."""
        z = self.progress.z
        units = np.where(self.ascent.space.constrained, 1, np.maximum(abs(z), 1))
        scales, centre = _FIRST_SCALE * units, self._laplace(z)[1]
        for _ in range(_RESCALINGS):
            moves = self.rng.choice([-1, 1], (_PROBES, len(z))) * scales / GROWTH
            changes = [self._laplace(z + move)[1] - centre for move in moves]
            curvatures = GROWTH * scales * np.sqrt(np.mean(np.square(changes), 0))
            scales = np.minimum(scales / np.sqrt(curvatures + ROUND_OFF**2), units)
        return scales

    def _maximise(self, tilt: np.ndarray, bounded: bool) -> float:
        """Go to the top of the approximation plus `tilt . z`, and return the gain."""
        start, scales = self.progress.z, self._scales()
        origin, gains = self._laplace(start)[0], [0.0]

        def loss(white: np.ndarray) -> tuple[float, np.ndarray]:
            value, self.slope = self._laplace(start + scales * white)
            gain = value - origin + tilt @ (scales * white)
            # A line search needs a finite value to retreat from.
            return -gain if np.isfinite(gain) else white @ white, -(self.slope + tilt) * scales

        def stepped(intermediate_result: Any) -> None:
            z = start + scales * intermediate_result.x
            visits = (*self.progress.visits, Visit(z, self.slope + tilt, np.nan, unbiased=False))
            self.progress = self.progress._replace(z=z, visits=visits, guide=self.guide)
            gains.append(-intermediate_result.fun)
            self.report()
            stalled = len(gains) > _RECENT and gains[-1] - gains[-1 - _RECENT] < LITTLE_LEFT / 10
            if stalled or len(visits) >= self.last:
                raise StopIteration

        # Where the likelihood is flat toward a bound, a tilt would lead on for ever.
        reach = np.where(bounded & self.ascent.space.constrained, 1 / scales, np.inf)
        options = {"maxcor": _MEMORY, "ftol": 0, "maxls": HALVINGS}
        limits = optimize.Bounds(-reach, reach)
        optimize.minimize(
            loss, 0 * start, (), "L-BFGS-B", True, bounds=limits, callback=stepped, options=options
        )
        return gains[-1]


@functools.partial(Jitted, static_argnums=0)
def _gradient(score: Score, target: Conditional) -> Tree:
    """For each series, the terms of Laplace's approximation and its gradient."""

    def of_series(problem: Problem) -> Tree:
        states, first, noise = laplace.path_of(problem.guide)
        mode = laplace.Path(states[:, None], first[None], noise[:, None])
        slopes = jax.grad(lambda v: replay.log_densities(problem, v, mode, followed=1.0)[0])
        return problem.guide.log_scales, trees.ravel(slopes(score.values(problem)))

    return target.each_series(of_series)
