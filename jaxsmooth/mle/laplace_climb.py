"""Newton steps on Laplace's approximation of the log-likelihood (Kristensen et al., 2016).

They are deterministic and cheap, and end near the true maximum. The curvature comes from
differences of the gradient, so each pass of the one loop moves the guide to one point: either the
end of a step, or a probe along one entry. It runs from Python and under `jit` alike.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsmooth.guides import laplace, replay
from jaxsmooth.guides.guide import Guide
from jaxsmooth.guides.proposals import follow_guide
from jaxsmooth.mcmc.statistics.gradients import Score
from jaxsmooth.mle.coordinates import Coordinates
from jaxsmooth.model.problem import Conditional, Problem
from jaxsmooth.toolbox import staging, trees
from jaxsmooth.toolbox.backend.programs import Jitted
from jaxsmooth.toolbox.trees import Tree

#: A climb takes at most this many steps, counting those that it takes back.
MOST_STEPS = 80
# The first scale of an entry, as a share of its size or of one. Probes go this share of a scale.
_FIRST_SCALE, _PROBE = 0.05, 0.25
# A scale changes by at most this factor in a step, and stays between these multiples of that size.
_RESCALING, _FINEST, _COARSEST = 16.0, 1e-5, 1e5
# No curvature is taken to be lower than this, in the units of the scales.
_LEAST_CURVATURE = 1e-3
# The climb ends when a step promises less than this, which is a tenth of a standard error away.
_LITTLE_GAIN = 0.005
# A step that fails is cut by this factor. After so many failures in a row, the climb ends.
_DECREASE_FACTOR, _MOST_FAILURES = 0.25, 6
# Slopes judge a step, since the values are less precise. But they must stay within this of the
# highest so far, and within as much more for each series as its guide may be short of its mode.
_LARGEST_FALL, _FALL_OF_A_SERIES = 1.0, laplace.CLOSE**2


class Height(NamedTuple):
    """Laplace's log-likelihood at `z`, its gradient, and the guide there."""

    z: Any
    value: Any
    slope: Any
    guide: Guide


class Climb(NamedTuple):
    """The point so far, and what is next: the `step`, or else the `probe` of an entry.

    `scales` are about the standard error of each entry given the others. In their units, `changes`
    has the rows of minus the Hessian that have been probed.
    """

    top: Height
    highest: Any
    scales: Any
    changes: Any
    step: Any
    probe: Any
    steps_left: Any
    failures: Any


@dataclasses.dataclass(frozen=True)
class Climber:
    """On a series, or on a panel whose series share all their free parameters."""

    coordinates: Coordinates
    target: Conditional

    def run(self, z: Any, guide: Guide, most_steps: Any = MOST_STEPS) -> Height:
        """With no steps, this only moves the guide to `z`."""
        return staging.repeat(self.goes_on, self.advance, self.start(z, guide, most_steps)).top

    def start(self, z: Any, guide: Guide, most_steps: Any = MOST_STEPS) -> Climb:
        xp, zero = staging.namespace(z, most_steps), np.zeros(len(z), z.dtype)
        top = Height(z, np.full((), -np.inf, z.dtype), zero, guide)
        steps_left = xp.asarray(most_steps + 1, np.int32)
        scales = (_FIRST_SCALE * self._sizes(z)).astype(z.dtype)
        changes = np.outer(zero, zero)
        return Climb(top, top.value, scales, changes, zero, np.int32(-1), steps_left, np.int32(0))

    def goes_on(self, now: Climb) -> Any:
        return (now.steps_left > 0) & (now.failures < _MOST_FAILURES)

    @np.errstate(invalid="ignore", over="ignore", divide="ignore")
    def advance(self, now: Climb) -> Climb:
        xp, is_probe = staging.namespace(now), now.probe >= 0
        offset = _PROBE * now.scales * (xp.arange(len(now.step)) == now.probe)
        found = self._height(now.top.z + xp.where(is_probe, offset, now.step), now.top.guide)
        return staging.select(is_probe, self._probed(now, found), self._stepped(now, found))

    def _stepped(self, now: Climb, found: Height) -> Climb:
        xp, top = staging.namespace(now), now.top
        fall = _LARGEST_FALL + _FALL_OF_A_SERIES * self.target.num_series
        rises = ((top.slope + found.slope) * now.step).sum() > 0
        stands = xp.isfinite(found.value) & (found.value > now.highest - fall)
        stands &= rises | (top.value == -np.inf)
        now = now._replace(steps_left=now.steps_left - 1)
        taken = now._replace(top=found, probe=0 * now.probe, failures=0 * now.failures)
        taken = taken._replace(highest=xp.maximum(now.highest, found.value))
        # A start that fails has no step to shorten.
        failures = xp.where(top.value == -np.inf, _MOST_FAILURES, now.failures + 1)
        shortened = now._replace(step=_DECREASE_FACTOR * now.step, failures=failures)
        return staging.select(stands, taken, shortened)

    def _probed(self, now: Climb, found: Height) -> Climb:
        xp, top, size = staging.namespace(now), now.top, len(now.step)
        row = (top.slope - found.slope) * now.scales / _PROBE
        # Where the model fails at a probe, the scale is too long.
        row = xp.where(xp.isfinite(found.value), row, _RESCALING * (xp.arange(size) == now.probe))
        now = now._replace(changes=staging.with_row(now.changes, now.probe, row))
        return staging.select(
            now.probe < size - 1, now._replace(probe=now.probe + 1), self._aimed(now)
        )

    def _aimed(self, now: Climb) -> Climb:
        """With Newton's step and new scales; or with no steps left, if there is little to gain."""
        xp, constrained = staging.namespace(now), self.coordinates.constrained
        curvatures, axes = xp.linalg.eigh(xp.nan_to_num(now.changes + now.changes.T) / 2)
        axes = axes * now.scales[:, None]
        pulls = (now.top.slope[:, None] * axes).sum(0)
        steps = axes * (pulls / xp.maximum(abs(curvatures), _LEAST_CURVATURE))[None]
        # No log or logit moves by more than one. A flat axis must not shorten the others' steps.
        step = (steps / xp.maximum(abs(steps * constrained[:, None]).max(0), 1)[None]).sum(1)
        step /= xp.maximum(abs(step * constrained).max(), 1)

        sizes = self._sizes(now.top.z)
        factors = xp.clip(abs(xp.diag(now.changes)) ** -0.5, 1 / _RESCALING, _RESCALING)
        scales = xp.clip(
            now.scales * factors, _FINEST * sizes, np.where(constrained, 1, _COARSEST) * sizes
        )
        # Probes that were far too short or too long show little.
        was_scaled = abs(xp.log(scales / now.scales)).max() < np.log(_RESCALING) / 2
        is_top = was_scaled & ((now.top.slope * step).sum() / 2 < _LITTLE_GAIN)
        steps_left = xp.where(is_top, 0, now.steps_left)
        return now._replace(
            scales=scales, step=step, probe=0 * now.probe - 1, steps_left=steps_left
        )

    def _sizes(self, z: Any) -> Any:
        xp = staging.namespace(z)
        return xp.where(self.coordinates.constrained, 1, xp.maximum(abs(z), 1))

    def _height(self, z: Any, guide: Guide) -> Height:
        """Its value is NaN where a guide finds no mode."""
        there = self.coordinates.at(self.target, z).with_guide(guide)
        there = there.with_guide(follow_guide(there))
        scales, each = trees.on_host(terms(Score(self.coordinates.free), there))
        xp = staging.namespace(scales)
        slope = self.coordinates.moving(trees.widened(each).reshape(there.num_series, -1).sum(0))
        slope *= self.coordinates.values(z)[1]
        has_mode = (scales.any(-1) | ~trees.on_host(there.steps.observed).any(-1)).all()
        value = xp.where(has_mode & xp.isfinite(slope).all(), trees.widened(scales).sum(), np.nan)
        return Height(z, value, slope, there.guide)


@functools.partial(Jitted, static_argnums=0)
def terms(score: Score, target: Conditional) -> Tree:
    """For each series, the terms of Laplace's approximation and its gradient."""

    def of_series(problem: Problem) -> Tree:
        states, first, noise = laplace.path_of(problem.guide)
        mode = laplace.Path(states[:, None], first[None], noise[:, None])
        # There are few parameters, and forward mode halves the program.
        slopes = jax.jacfwd(lambda v: replay.log_densities(problem, v, mode, followed=1.0)[0])
        return problem.guide.log_scales, trees.ravel(slopes(score.values(problem)))

    return target.each_series(of_series)
