"""The end of a fit: the observed information, and Newton steps with it.

The information tells how far the optimum is in standard errors, which no trace of noisy scores can.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxsmooth.calls.preparation import Call
from jaxsmooth.mcmc.statistics.gradients import Louis, information_blocks
from jaxsmooth.mle.ascent import Ascent, with_curvature, with_guide_near
from jaxsmooth.model import failures
from jaxsmooth.model.constraints import Space
from jaxsmooth.runtime.replicator import Replicator, Settings
from jaxsmooth.toolbox import budgets, trees
from jaxsmooth.toolbox.arrow import Inverse
from jaxsmooth.toolbox.streams import Purpose
from jaxsmooth.toolbox.tolerances import GROWTH, SIGNIFICANT, SPARE
from jaxsmooth.tuning import tuner

# All in units of each parameter's standard error.
# Nearer than the first, a step is not worth new replicates. No step is longer than the second.
_STAY, _LONGEST_STEP = 0.12, 2.0
# The Monte Carlo error aimed at, of the estimates and of their standard errors.
_ESTIMATE_NOISE, _STDERR_NOISE = 0.06, 0.06
# A fit that may not move stops once it is plainly this far off, if its errors are within fivefold.
_PLAINLY_FAR, _ROUGH_SHORTFALL = 1.0, 25
_ROUNDS = 16
# The replicates of the first round, as far as they are brief, and of all the rounds. Fewer than the
# last number cannot give Louis' identity an error bar.
_FIRST_COUNTS, _ALL_COUNTS, _FEWEST = (12, 200), (100, 20_000), 4
# With a standard error of this much on the log scale, the data cannot tell a value from its bound.
_BOUNDARY_STDERR = 2.0
# The step toward a bound is 1 for a variance and 1/2 for a deviation; and a fifty-fold fall is far.
_LEAST_PUSH, _FAR_ON_LOG_SCALE = 0.3, 4.0
# Near a bound the information is all noise, so only this many rounds are spent on the others.
_BOUNDARY_ROUNDS = 2
# Scaled eigenvalues of the information below this mean that it is singular.
_DEFINITE = 1e-6


class Quadratic(NamedTuple):
    """The log-likelihood near a point, in `z`. Each `noise` is a Monte Carlo standard error.

    `flat` marks the entries along which it has no curvature. If the `others_hold`, their
    standard errors are sound all the same.
    """

    z: np.ndarray
    step: np.ndarray
    step_noise: np.ndarray
    covariance: np.ndarray
    relative_stderr_noise: np.ndarray
    definite: bool
    on_boundary: np.ndarray
    flat: np.ndarray
    others_hold: bool = False

    @property
    def stderr(self) -> np.ndarray:
        return np.sqrt(np.diag(self.covariance))

    @property
    def distance(self) -> float:
        """How many standard errors the optimum is from `z`, in the furthest parameter."""
        return float(np.max(np.abs(self.step) / self.stderr))

    @property
    def gain(self) -> float:
        """The log-likelihood that the step would add: half of Newton's squared decrement."""
        white, scales = self.step / self.stderr, np.outer(self.stderr, self.stderr)
        return float(white @ np.linalg.solve(self.covariance / scales, white) / 2)

    @property
    def shortfall(self) -> float:
        """How many times more replicates the wanted precision takes."""
        of_estimate = np.max(self.step_noise / self.stderr) / _ESTIMATE_NOISE
        return float(max(of_estimate, self.relative_stderr_noise.max() / _STDERR_NOISE) ** 2)


def refine(
    ascent: Ascent, call: Call, z: np.ndarray, may_move: bool, report: Callable[[int], Any]
) -> Quadratic:
    """Add replicates until the quadratic is precise, moving to its top while that is far.

    `call` is at `z`, and has been planned there.
    """
    replicator, settings, each = _tuned(
        call, lost_guide=ascent.call.plan.guided and not call.plan.guided
    )
    # A guided sweep has many effective paths, so few replicates may be enough.
    count = int(np.clip(0 if settings.kernel.uses_guide else budgets.BRIEF / each, *_FIRST_COUNTS))
    allowed, shape = int(np.clip(budgets.LONG_RUN / each, *_ALL_COUNTS)), replicator.value_shape()
    batches: list[np.ndarray] = []
    quadratic, start = None, ascent.space.start()
    for round_ in range(_ROUNDS):
        target = replicator.problem.typical().at(ascent.space.leaves_at(z))
        there = replicator.replace(problem=target, key=call.bound.key).on_stream(
            Purpose.INFORMATION, round_
        )
        if settings.kernel.uses_guide and call.plan.guided:
            there = with_guide_near(there, replicator.problem.guide)
        block = there.pilot(settings._replace(num_replicates=count))
        if block.fault.status[-1] and quadratic is not None and not batches:
            z = (z + quadratic.z) / 2  # The step left the region where the model works.
            continue
        failures.raise_if_known(trees.row(block.fault, -1), there.problem)
        batches.append(block.estimate.astype(np.float64))
        allowed -= count
        report(count)
        pooled = np.concatenate(batches)
        quadratic = _quadratic(ascent, z, trees.unravel(pooled, shape), start)
        if quadratic.on_boundary.any() and (
            not may_move or quadratic.distance <= _STAY or round_ >= _BOUNDARY_ROUNDS
        ):
            break
        # Among many entries, the largest is this many errors away by chance.
        significant = max(SIGNIFICANT, np.sqrt(2 * np.log(len(z))))
        beyond_noise = np.abs(quadratic.step) - significant * quadratic.step_noise
        far = (beyond_noise > 0).any() and quadratic.distance > _STAY
        if allowed < _FEWEST or (not far and quadratic.shortfall <= 1):
            break
        if (
            not may_move
            and np.max(beyond_noise / quadratic.stderr) > _PLAINLY_FAR
            and quadratic.shortfall < _ROUGH_SHORTFALL
        ):
            break
        growth = np.clip(SPARE * quadratic.shortfall, 1, GROWTH)
        if far and may_move:
            reach = np.abs(quadratic.step * ascent.space.constrained).max()
            z = z + quadratic.step / max(1, quadratic.distance / _LONGEST_STEP, reach)
            count, batches = int(len(pooled) * (growth if quadratic.distance < 1 else 1)), []
        elif quadratic.shortfall <= 1:
            break
        else:
            count = int(len(pooled) * (growth - 1))
        count = max(_FEWEST, min(count, allowed))
    assert quadratic is not None
    return quadratic


def _tuned(call: Call, lost_guide: bool) -> tuple[Replicator, Settings, float]:
    """The replicator of the curvature, its settings, and the cost of one replicate."""
    replicator = call.replicator.on_stream(Purpose.INFORMATION, _ROUNDS)
    given = call.options.settings._replace(num_replicates=None)
    curvature = with_curvature(replicator)
    # A bootstrap kernel's score is compiled already, and is far cheaper to wait for meetings with.
    piloted = curvature if call.plan.guided else replicator
    tuning = tuner.choose(piloted, call.plan, Settings() if lost_guide else given, runs=0)
    each = next(trial.seconds for trial in tuning.trials if trial.kernel == tuning.kernel)
    return curvature, Settings(**tuning.settings), each / budgets.SECONDS_EACH


def _quadratic(ascent: Ascent, z: np.ndarray, replicates: Louis, start: np.ndarray) -> Quadratic:
    moving = ascent.space.moving
    slope, curvature = (ascent.space.widened(x, 0) for x in ascent.space.derivatives(z))
    layout, blocks = ascent.layout, information_blocks(replicates)
    slope, curvature = slope[layout.places], curvature[layout.places]
    each = replicates.score.reshape(blocks.shape[:-1])
    blocks = blocks * slope[..., None] * slope[:, None]
    # A fixed entry gets a curvature of its own, and is left out below.
    blocks -= (each * curvature - ~moving[layout.places])[..., None] * np.eye(slope.shape[1])
    blocks, each, root_count = (blocks + blocks.mT) / 2, each * slope, np.sqrt(len(each))

    inverse = Inverse.of(layout, blocks)
    covariance, step, scores = inverse.dense(), inverse.times(each.mean(0)), layout.summed(each)
    left = each - (blocks * step[layout.places][:, None]).sum(-1)
    step_noise = inverse.times(left).std(0, ddof=1) / root_count
    relative = inverse.sandwiched(blocks).std(0, ddof=1) / root_count / np.diag(covariance) / 2
    curvatures = layout.summed(np.abs(np.einsum("...ii->...i", blocks.mean(0))))
    flat = np.diag(covariance) * np.where(curvatures > 0, curvatures, 1) > _DEFINITE**-0.75
    step, step_noise, relative, flat = (x[moving] for x in (step, step_noise, relative, flat))
    covariance, scores = covariance[np.ix_(moving, moving)], scores[:, moving]
    slopes = scores.mean(0), scores.std(0) / root_count
    edge = _on_boundary(
        ascent.space, z, start, np.sqrt(np.diag(covariance)), (step, step_noise), slopes
    )
    return Quadratic(
        z,
        step * ~edge,
        step_noise * ~edge,
        covariance,
        relative * ~edge,
        bool(inverse.least > _DEFINITE),
        edge,
        flat,
    )


def _on_boundary(
    space: Space,
    z: np.ndarray,
    start: np.ndarray,
    stderr: np.ndarray,
    step: tuple[np.ndarray, np.ndarray],
    slope: tuple[np.ndarray, np.ndarray],
) -> np.ndarray:
    """The parameters whose likelihood is flat all the way to a bound, and highest there.

    Near such a bound the log-likelihood is `-exp(c z)`, whose Newton step never shrinks. The
    `step` and the `slope` come with their Monte Carlo errors.
    """
    lower, upper = np.isfinite(space.lower), np.isfinite(space.upper)
    outward = np.where(lower & upper, np.sign(z), np.where(lower, -1, 1))
    pushed = outward * step[0] > np.maximum(_LEAST_PUSH, SIGNIFICANT * step[1])
    # Where the score is mostly noise, the way that the ascent came is the evidence.
    inward = -outward * slope[0] > SIGNIFICANT * slope[1]
    came_far = (outward * (z - start) > _FAR_ON_LOG_SCALE) & ~inward
    return space.constrained & (stderr > _BOUNDARY_STDERR) & (pushed | came_far)
