"""Stochastic gradient ascent with averaged iterates (Polyak and Juditsky, 1992).

It keeps its settings in step with the meeting times.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import numpy as np
import optax

from jaxsmooth.calls.preparation import Call
from jaxsmooth.guides.guide import Guide
from jaxsmooth.guides.proposals import follow_guide
from jaxsmooth.guides.search import GuideUse, find_guide
from jaxsmooth.mcmc.kernels.guided import Guided
from jaxsmooth.mcmc.kernels.kernel import Kernel
from jaxsmooth.mcmc.statistics.gradients import Curvature, Score
from jaxsmooth.mcmc.unbiased import Replicate
from jaxsmooth.mcmc.weights import sweeps_to_meet
from jaxsmooth.mle import optimizers
from jaxsmooth.model import failures
from jaxsmooth.model.constraints import Space
from jaxsmooth.model.status import Status
from jaxsmooth.runtime import over_series
from jaxsmooth.runtime.replicator import Replicator, Settings
from jaxsmooth.toolbox import budgets, trees, trust_region
from jaxsmooth.toolbox.arrow import Layout
from jaxsmooth.toolbox.streams import Purpose
from jaxsmooth.toolbox.tolerances import FEW_RUNS, FEWEST_RUNS, NEAR
from jaxsmooth.tuning import candidates, run_length, tuner
from jaxsmooth.tuning.work import work_of

#: The fewest steps that can show whether the ascent has settled. What is in doubt is also tested
#: again after this many. The last third of all the steps is averaged.
SPELL, _WINDOW_SHARE = 15, 3
# On the log scale, a score this small leaves nothing to gain on the way to a bound.
_FLAT = 0.005
REPLICATES = 2
# `k` is a little above the recent meeting times, and `m` this multiple of it.
_MULTIPLE = 3
#: The sweeps of a short average, where meeting times do not set its length.
SPAN = 8
# What each parameter's curvature adds to a usual guided ascent, in sweeps.
_CURVATURE_SWEEPS = 1200
# Scores look like noise if their mean squared z-score is below this.
_NOISE_LIKE = 1.25
#: The most steps that are biased: of a warm-up, or while chains do not meet.
MOST_ROUGH_STEPS = 60
# A guide is sought afresh after this many steps.
_STEPS_PER_SEARCH = 60
# A step's burn-in is this many times the recent mean meeting time.
_BURN_IN_FACTOR = 1.25


class Visit(NamedTuple):
    """One step: where it began, the score there in `z`, and the coupled sweeps that it needed."""

    z: np.ndarray
    gradient: np.ndarray
    meeting_time: float
    unbiased: bool


class Progress(NamedTuple):
    """All that is needed to go on. `quantile` is `None` while the chains do not meet."""

    z: np.ndarray
    optimizer_state: Any
    kernel: Kernel
    quantile: int | None = None
    visits: tuple[Visit, ...] = ()
    guide: Any = None

    def jumped_to(self, z: np.ndarray) -> "Progress":
        """At another point. The step there counts as biased, so no earlier one is averaged."""
        return self._replace(z=z, visits=(*self.visits, Visit(z, 0 * z, np.nan, unbiased=False)))

    def window(self) -> tuple[Visit, ...]:
        """The steps that are averaged: the last third, and none before a biased one."""
        recent = self.visits[-max(SPELL, len(self.visits) // _WINDOW_SHARE) :]
        return recent[max((i + 1 for i, v in enumerate(recent) if not v.unbiased), default=0) :]

    def average(self) -> np.ndarray:
        """The averaged iterate, or the last one if too few steps can be averaged."""
        window = self.window()
        return np.mean([v.z for v in window], 0) if len(window) >= SPELL else self.z

    def settled(self, constrained: np.ndarray) -> bool:
        """Whether the scores in the window are indistinguishable from noise about zero."""
        gradients = np.array([visit.gradient for visit in self.window()])
        if len(gradients) < SPELL:
            return False
        squares = (gradients**2).sum(0) * ~(constrained & (np.abs(gradients).max(0) < _FLAT))
        z_squared = gradients.sum(0)[squares > 0] ** 2 / squares[squares > 0]
        return bool(z_squared.sum() <= _NOISE_LIKE * len(z_squared))

    def arrived(self, constrained: np.ndarray) -> bool:
        """Settled, and with no entry still on its way, which the noise of many others would hide.

        Each entry's scores are regressed on its own values. That gives its curvature, and so about
        how many standard errors the average is from the top, beyond what is noise.
        """
        if not self.settled(constrained):
            return False
        z, scores = (np.array(rows) for rows in zip(*(v[:2] for v in self.window()), strict=True))
        z, mean = z - z.mean(0), scores.mean(0)
        curvatures = -(z * scores).sum(0) / ((z**2).sum(0) + 1e-300)
        noise = (scores + curvatures * z).std(0, ddof=2) / np.sqrt(len(z))
        # Among many entries, the largest is this many errors away by chance.
        beyond = np.abs(mean) - (1 + np.sqrt(2 * np.log(len(mean) + 1))) * noise
        return bool(scores.any() and (beyond <= NEAR * np.sqrt(np.abs(curvatures))).all())


@dataclasses.dataclass(frozen=True)
class Ascent:
    """The fixed parts of a fit. It begins with `warm_up` biased steps, which cost far less."""

    call: Call
    space: Space
    optimizer: optax.GradientTransformation
    may_warm_up: bool

    @functools.cached_property
    def given(self) -> Settings:
        return self.call.options.settings

    @functools.cached_property
    def layout(self) -> Layout:
        return self.space.parameters.layout(self.space.free, self.call.bound.problem.num_series)

    @functools.cached_property
    def first_kernel(self) -> Kernel:
        plan, diagnosis = self.call.plan, self.call.diagnosis
        if plan.named or not plan.guided or diagnosis is None:
            return plan.kernels[0]
        if diagnosis.is_large_panel:
            return plan.kernels[0]
        # A poor start makes the guide look worse than it will be, so only cheap particles are used.
        cheap, most = candidates.USUAL_PARTICLES, budgets.CHEAP_PARTICLES
        return candidates.whole_filter(diagnosis, cheap=cheap, most=most)

    @functools.cached_property
    def warm_up(self) -> int:
        """An unbiased step that takes seconds is not worth spending on the way from the start."""
        kernel, work = self.first_kernel, work_of(self.call.replicator.problem)
        costly = not kernel.uses_guide and work.sweep(kernel, 1) > budgets.CHEAP_FILTER
        return MOST_ROUGH_STEPS if costly and self.may_warm_up else 0

    @functools.cached_property
    def shares_program(self) -> bool:
        """Whether the information's program gives the scores sooner than another would compile."""
        if self.call.request.derivatives < 2 or self.call.plan.kernels[0] != self.first_kernel:
            return False
        sweep = work_of(self.call.replicator.problem).sweep(self.first_kernel, 1)
        cost = _CURVATURE_SWEEPS * self.space.size_in_one_series * sweep
        return self.call.plan.guided and cost < budgets.COMPILATION

    def start(self, z: np.ndarray) -> Progress:
        state = self.optimizer.init(self.space.tree_of_changes(z))
        guide = self.call.replicator.problem.guide
        return Progress(z, state, self.first_kernel, guide=guide)

    def compile_ahead(self, kernel: Kernel | None = None) -> None:
        kernel = kernel or self.first_kernel
        if kernel.uses_guide and self.call.plan.guided:
            self._for_steps(self.call.replicator).compile_ahead(kernel)

    def _for_steps(self, replicator: Replicator) -> Replicator:
        return with_curvature(replicator) if self.shares_program else replicator

    def call_at(self, z: np.ndarray, seeks: bool = False) -> Call:
        compiled = self.first_kernel if isinstance(self.first_kernel, Guided) else None
        return self.call.asking(compiled=compiled).at(self.space, z, seeks)

    def step(self, progress: Progress) -> Progress:
        """One update. If the last one left the region where the model works, go half way back."""
        for retreat in range(trust_region.HALVINGS + 1):
            try:
                progress, visit = self._visit(progress)
                break
            except failures.SmoothingError as error:
                if (
                    not progress.visits
                    or retreat == trust_region.HALVINGS
                    or error.status == Status.NOT_MET
                ):
                    error.target = self.call_at(progress.z).replicator.problem.typical()
                    raise
                progress = progress._replace(z=(progress.z + progress.visits[-1].z) / 2)
        z, state = optimizer_step(self.optimizer, self.space, visit, progress.optimizer_state)
        return progress._replace(z=z, optimizer_state=state, visits=(*progress.visits, visit))

    def _visit(self, progress: Progress) -> tuple[Progress, Visit]:
        replicator = self.call_at(progress.z).replicator.on_stream(
            Purpose.ASCENT, len(progress.visits)
        )
        replicator = self._for_steps(replicator)
        if progress.kernel.uses_guide and self.call.plan.guided:
            # It follows the parameters, and is sought afresh in case a better mode has formed.
            afresh = progress.guide is None or (len(progress.visits) + 1) % _STEPS_PER_SEARCH == 0
            earlier, first = None if afresh else progress.guide, self.call.bound.problem.guide
            replicator = with_guide_near(replicator, earlier or (first if first.switches else None))
            progress = progress._replace(guide=replicator.problem.guide)
        count = replicator.expected_replicates
        self_paced = self.given.k is None or self.given.m is None
        if self_paced and progress.quantile is None:
            progress = self._seek_meeting(replicator, progress)
        given = self.given._replace(kernel=progress.kernel, num_replicates=count)
        if not self_paced or progress.quantile is not None:
            settings = run_length.complete(given, progress.quantile or 1, _MULTIPLE)
            limit = min(replicator.max_iterations, tuner.PATIENCE + settings.m)
            block = replicator.pilot(
                settings, Purpose.REPLICATES, limit=limit if self_paced else None
            )
            if not self_paced:
                failures.raise_if_known(trees.row(block.fault, -1), replicator.problem)
            if not tuner.raise_unless_slow(replicator, block):
                visit = self._noted(progress, block.estimate, block, settings.lag)
                recent = [v.meeting_time for v in (*progress.visits, visit)[-FEW_RUNS:]]
                return progress._replace(
                    quantile=int(np.ceil(_BURN_IN_FACTOR * np.nanmean(recent)))
                ), visit
        k = SPAN // 2  # While chains do not meet, steps use an uncoupled average.
        rough = replicator.uncoupled(progress.kernel, count, k + SPAN, Purpose.ASCENT, k=k)
        return progress._replace(quantile=None), self._noted(progress, rough.uncorrected, None, 0)

    def _seek_meeting(self, replicator: Replicator, progress: Progress) -> Progress:
        """A few pairs try before each spell of rough steps. After many, the tuner is asked."""
        rough_steps = sum(not visit.unbiased for visit in progress.visits) - self.warm_up
        if rough_steps < 0 or rough_steps % SPELL:
            return progress
        if rough_steps >= MOST_ROUGH_STEPS:
            given = Settings(kernel=self.given.kernel)
            tuning = tuner.choose(replicator, self.call.plan, given, runs=0)
            return progress._replace(kernel=tuning.kernel, quantile=tuning.k)
        pairs = replicator.meet(progress.kernel, FEWEST_RUNS, limit=tuner.SHORT_PATIENCE)
        if tuner.raise_unless_slow(replicator, pairs):
            return progress
        return progress._replace(quantile=run_length.high_quantile(pairs.meeting_time))

    def _noted(self, at: Progress, scores: np.ndarray, block: Replicate | None, lag: int) -> Visit:
        if self.shares_program:
            each = trees.unravel(scores, with_curvature(self.call.replicator).value_shape()).score
            scores = self.layout.summed(each.reshape(len(each), *self.layout.places.shape))
        gradient = (
            scores.mean(0, dtype=np.float64)[self.space.moving] * self.space.derivatives(at.z)[0]
        )
        time = np.nan if block is None else float(sweeps_to_meet(block.meeting_time.mean(), lag))
        return Visit(at.z, gradient, time, unbiased=block is not None)


def optimizer_step(
    optimizer: optax.GradientTransformation, space: Space, visit: Visit, state: Any
) -> tuple[np.ndarray, Any]:
    """The next `z`, and the optimiser's next state."""
    z, loss_gradient = map(space.tree_of_changes, (visit.z, -visit.gradient))
    change, state = _update(optimizer.update, loss_gradient, state, z)
    return visit.z + space.ravel(change), state


def with_state_of(fresh: Progress, earlier: Progress) -> Progress:
    """The earlier progress, with the fresh optimiser's state unless its own is of that kind."""
    state = optimizers.continued(fresh.optimizer_state, earlier.optimizer_state)
    return earlier._replace(optimizer_state=state)


def with_curvature(replicator: Replicator) -> Replicator:
    score = replicator.statistic
    assert isinstance(score, Score)
    return replicator.replace(statistic=Curvature(score.free, score.route))


def with_guide_near(replicator: Replicator, earlier: Guide | None) -> Replicator:
    """With a guide that follows an earlier one, or else a new one. It is tested only at the end."""
    target = replicator.problem.typical()
    if earlier:
        guide = follow_guide(target.with_guide(earlier))
    else:
        in_parts = functools.partial(over_series.in_parts, replicator.resources)
        guide = find_guide(target, GuideUse(stays=False), in_parts)
    judged = guide.unjudged()
    if target.is_large_panel:  # Its noisy series pool their filters by these variances.
        judged = judged._replace(scaled_variance=guide.scaled_variance)
    return replicator.replace(problem=target.with_guide(judged))


@functools.partial(jax.jit, static_argnums=0)
def _update(update: Any, *arguments: Any) -> Any:
    return update(*arguments)
