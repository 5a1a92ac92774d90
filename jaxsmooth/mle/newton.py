"""The end of a fit: the observed information (Louis, 1982), and Newton steps with it.

The information tells how far the optimum is in standard errors, which no trace of noisy scores can.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxsmooth.calls.preparation import Call
from jaxsmooth.mcmc.statistics.gradients import Louis, information_blocks
from jaxsmooth.mle.ascent import Ascent, with_curvature, with_guide_near
from jaxsmooth.mle.coordinates import Coordinates
from jaxsmooth.model import failures
from jaxsmooth.model.constraints import Space
from jaxsmooth.runtime.replicator import Replicator, Settings
from jaxsmooth.toolbox import budgets, staging, trees, trust_region
from jaxsmooth.toolbox.arrow import LEAST_EIGENVALUE, Inverse
from jaxsmooth.toolbox.streams import Purpose
from jaxsmooth.toolbox.tolerances import FEW_RUNS, FEWEST_RUNS, NEAR, SIGNIFICANT
from jaxsmooth.tuning import tuner
from jaxsmooth.tuning.work import work_of

#: The Monte Carlo error aimed at, in standard errors: that of the estimates, and that of those.
PRECISION = 0.06
#: The data cannot tell a value from its bound if that is within this many standard errors of it.
AT_BOUND = 0.5
#: Until a curvature is known, values are compared this share of their `units` apart.
FIRST_SPREAD = 0.02
# The replicates of the first round, as far as they are brief, and of all the rounds.
_FIRST_COUNTS, _ALL_COUNTS = (FEW_RUNS, 200), (100, 20_000)
# The step toward a bound is 1 for a variance and 1/2 for a deviation, give or take its noise.
_LEAST_PUSH = 1 / 3
# A step goes two standard errors of a panel of at most this many series.
_SERIES_OF_A_SMALL_PANEL = 16
# A refinement takes at most this many rounds. Each has a stream, and the tuner has the next.
_MOST_ROUNDS = 10


class Quadratic(NamedTuple):
    """The log-likelihood near a point, in `z`. Each `noise` is a Monte Carlo standard error.

    `flat` marks the entries along which it has no curvature. If it `is_regressed` on values, the
    standard errors of the others are sound all the same.
    """

    z: np.ndarray
    step: np.ndarray
    step_noise: np.ndarray
    covariance: np.ndarray
    relative_stderr_noise: np.ndarray
    definite: bool
    on_boundary: np.ndarray
    flat: np.ndarray
    is_regressed: bool = False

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

    def shortfall(self) -> float:
        """How many times more replicates or values it takes."""
        noise = np.append(self.step_noise / self.stderr, self.relative_stderr_noise)
        return float(noise.max() / PRECISION) ** 2

    def significant_distance(self) -> float:
        """The part of `distance` that noise cannot explain."""
        # Among many entries, the largest is this many errors away by chance.
        chance = max(SIGNIFICANT, np.sqrt(2 * np.log(len(self.z))))
        return float(np.max((np.abs(self.step) - chance * self.step_noise) / self.stderr))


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
    quadratic, start, reach, near = None, ascent.space.start(), SIGNIFICANT, NEAR / 2
    if is_large := replicator.problem.is_large_panel and not ascent.layout.own.size:
        # Its standard errors are so small that the quadratic holds for many of them, and each of
        # its replicates averages over many series.
        reach *= np.sqrt(replicator.problem.num_series / _SERIES_OF_A_SMALL_PANEL)
        count, near = FEWEST_RUNS, 2 * NEAR
    for round_ in range(_MOST_ROUNDS):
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
        beyond_noise, shortfall = quadratic.significant_distance(), quadratic.shortfall()
        moves = may_move and beyond_noise > 0 and quadratic.distance > near
        # Near a bound the information is all noise, and far from the top it is of little use.
        has_enough = shortfall <= 1 or quadratic.on_boundary.any() or beyond_noise > SIGNIFICANT
        if allowed < FEWEST_RUNS or (has_enough and not moves):
            break
        count = trust_region.more_runs(len(pooled), shortfall)
        if moves:
            step = quadratic.step / max(1, quadratic.distance / reach)
            z = z + trust_region.within_region(step, ascent.space.constrained)
            # Near the top, the next point gets all that it should need, unless a round is dear.
            is_last = quadratic.distance < 1 and not (has_enough or is_large)
            count, batches = len(pooled) + count * is_last, []
        count = max(FEWEST_RUNS, min(count, allowed))
    assert quadratic is not None
    return quadratic


def _tuned(call: Call, lost_guide: bool) -> tuple[Replicator, Settings, float]:
    """The replicator of the curvature, its settings, and the cost of one replicate."""
    replicator = call.replicator.on_stream(Purpose.INFORMATION, _MOST_ROUNDS)
    given = call.options.settings._replace(num_replicates=None)
    curvature = with_curvature(replicator)
    # A bootstrap kernel's score is compiled already, and is far cheaper to wait for meetings with.
    piloted = curvature if call.plan.guided else replicator
    tuning = tuner.choose(piloted, call.plan, Settings() if lost_guide else given, runs=0)
    chosen, work = Settings(**tuning.settings), work_of(replicator.problem)
    if not tuning.trials:  # The series of a large panel have no pilot, and most meet at once.
        chosen = chosen._replace(m=chosen.k + 1, lag=1) if given.m is None else chosen
        return curvature, chosen, (chosen.m + 1) * work.sweep(chosen.kernel, 1)
    each = next(trial.seconds for trial in tuning.trials if trial.kernel == tuning.kernel)
    return curvature, chosen, each / budgets.SECONDS_EACH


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
    flat = np.diag(covariance) * np.where(curvatures > 0, curvatures, 1) > LEAST_EIGENVALUE**-0.75
    step, step_noise, relative, flat = (x[moving] for x in (step, step_noise, relative, flat))
    covariance, scores = covariance[np.ix_(moving, moving)], scores[:, moving]
    slopes = scores.mean(0), scores.std(0) / root_count
    edge = on_boundary(
        ascent.space, z, start, np.sqrt(np.diag(covariance)), (step, step_noise), slopes
    )
    return Quadratic(
        z,
        step * ~edge,
        step_noise * ~edge,
        covariance,
        relative * ~edge,
        bool(inverse.least > LEAST_EIGENVALUE),
        edge,
        flat,
    )


def on_boundary(
    space: Space | Coordinates,
    z: Any,
    start: Any,
    stderr: Any,
    step: tuple[Any, Any],
    slope: tuple[Any, Any],
) -> Any:
    """The parameters whose likelihood is flat all the way to a bound, and highest there.

    Near such a bound the log-likelihood is `-exp(c z)`, whose Newton step never shrinks. The
    `step` and the `slope` come with their Monte Carlo errors.
    """
    xp, lower, upper = staging.namespace(z), np.isfinite(space.lower), np.isfinite(space.upper)
    outward = xp.where(lower & upper, xp.sign(z), np.where(lower, -1, 1))
    pushed = outward * step[0] > xp.maximum(_LEAST_PUSH, SIGNIFICANT * step[1])
    # Where the score is mostly noise, the way that the ascent came is the evidence.
    inward = -outward * slope[0] > SIGNIFICANT * slope[1]
    came_far = (outward * (z - start) > SIGNIFICANT / AT_BOUND) & ~inward
    return space.constrained & (stderr > 1 / AT_BOUND) & (pushed | came_far)
