"""Values of the log-likelihood at many parameters, by the best filter that the model allows."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxsmooth.calls.preparation import Call
from jaxsmooth.guides.guide import Diagnostic
from jaxsmooth.guides.proposals import follow_guide
from jaxsmooth.mcmc import likelihood
from jaxsmooth.mcmc.kernels.guided import STANDARD, guided
from jaxsmooth.mcmc.kernels.kernel import Kernel
from jaxsmooth.mcmc.kernels.pimh import pimh
from jaxsmooth.mle.surface import Values
from jaxsmooth.model import failures
from jaxsmooth.model.constraints import Space
from jaxsmooth.model.problem import Conditional
from jaxsmooth.runtime import resources
from jaxsmooth.runtime.threads import on_threads
from jaxsmooth.toolbox import budgets, streams, trees
from jaxsmooth.toolbox.tolerances import FEW_RUNS
from jaxsmooth.tuning import candidates
from jaxsmooth.tuning.work import work_of

# Of the first bootstrap filters.
_FIRST_PARTICLES = 512
# Up to this variance of its log-likelihood, the filter that the search has compiled serves.
_QUIET = 0.02
# A guide that only misses part of the law still leads uphill, where it may prove sound.
_PASSING = Diagnostic.SEVERAL_MODES, Diagnostic.HEAVY_TAILS


@dataclasses.dataclass(frozen=True)
class LikelihoodEstimator:
    """A filter for parameters near those of `call`. `target` has any guide that it follows.

    Its points are the values of the free parameters. `noise` is the deviation of one filter.
    """

    call: Call
    space: Space
    target: Conditional
    kernel: Kernel
    report: Callable[[int], Any] = lambda count: None
    noise: float = 0.0

    @classmethod
    def of(
        cls, call: Call, space: Space, report: Callable[[int], Any], final: bool
    ) -> "LikelihoodEstimator":
        """For a call that has sought its guide, if it was to."""
        target, diagnosis, named = call.bound.problem.typical(), call.diagnosis, call.request.kernel
        hopeful = diagnosis is not None and not final and diagnosis.diagnostic in _PASSING
        if diagnosis is None or not (call.plan.guided or hopeful):
            kernel = named if named and not named.uses_guide else pimh(_FIRST_PARTICLES)
            return cls(call, space, target.with_guide(None), kernel, report)
        cheap, most = (
            max(work_of(target).particles_within(budget, guided()), budgets.FEWEST_PARTICLES)
            for budget in (budgets.CHEAP_FILTER, budgets.BRIEF)
        )
        kernel = candidates.whole_filter(diagnosis.of_panel, None, cheap, most, long=True)
        if diagnosis.is_cheap and diagnosis.panel_variance < _QUIET * STANDARD.num_particles:
            kernel = STANDARD
        kernel = named if named and call.plan.named else kernel
        noise = math.sqrt(diagnosis.panel_variance / kernel.num_particles)
        return cls(call, space, target, kernel, report, noise)

    @property
    def cost(self) -> float:
        """Of one filter."""
        return work_of(self.target).sweep(self.kernel, 1)

    def moved(self, point: np.ndarray) -> "LikelihoodEstimator":
        """With its guide at this point, so that those nearby are soon found."""
        return dataclasses.replace(self, target=self._at(point))

    def sized(
        self, point: np.ndarray, stream: int, budget: float = budgets.BRIEF
    ) -> "LikelihoodEstimator":
        """With enough bootstrap particles for this point, within a budget for each filter."""
        if self.kernel.uses_guide:
            return self
        logs = self.measure(np.tile(point, (FEW_RUNS, 1)), stream).total
        kernel, work = self.kernel, work_of(self.target)
        if not (self.call.request.kernel and self.call.plan.named):
            cheap, most = (work.particles_within(x, kernel) for x in (budgets.CHEAP_FILTER, budget))
            kernel = candidates.resized(kernel, logs, most, max(cheap, _FIRST_PARTICLES))
        change = self.kernel.num_particles / kernel.num_particles
        noise = math.sqrt(candidates.measured_variance(logs) * change)
        return dataclasses.replace(self, kernel=kernel, noise=noise)

    def measure(self, points: np.ndarray, *stream: int, filters: bool = True) -> Values:
        """Of the whole panel. With no `filters`, a guide's smooth part alone."""
        smooth, errors = self.by_series(points, *stream, filters=filters)
        return Values(points, smooth.sum(1), errors.sum(1))

    def by_series(
        self, points: np.ndarray, *stream: int, filters: bool = True, unbiased: bool = False
    ) -> np.ndarray:
        """Any guide's scale, and what a filter adds or else NaN, each as `[point, series]`.

        A guided filter's is corrected for the bias of its log, unless its exponential is to be
        `unbiased`.
        """
        workers = len(resources.devices(self.call.asked.resources))
        # Neighbours that repeat a point share its guide.
        at = functools.lru_cache(2 * workers)(lambda *point: self._at(np.array(point)))

        def of_point(index: int) -> np.ndarray:
            target, parts = at(*points[index]), np.zeros((2, self.target.num_series))
            if target.guide:
                parts[0] = trees.on_host(target.guide).log_scale
            if filters or not target.guide:
                found = self._filter(target, *stream, index)
                # Half the variance makes up for the bias of the log.
                corrects = self.kernel.uses_guide and not unbiased
                error = found.log_weight + corrects * found.variance / 2
                parts[1] = np.where(found.fault.status, np.nan, error)
            return parts

        each = []
        for parts in on_threads(of_point, range(len(points)), workers):
            each.append(parts)
            self.report(1)
        found = np.stack(each, 1)
        if self.kernel.uses_guide:  # A guide that was lost has no scale.
            found[0, (found[0] == 0) & np.asarray(self.target.steps.observed).any(-1)] = np.nan
        return found

    def raise_fault(self, point: np.ndarray) -> None:
        """Of a filter at this point, if it has one."""
        target = self._at(point)
        try:
            if (faults := self._filter(target).fault).status.any():
                failures.raise_if_known(target.first_fault(faults), target)
        except failures.SmoothingError as error:
            error.target = target
            raise

    def _filter(self, target: Conditional, *stream: int) -> likelihood.Likelihood:
        key = streams.branch(self.call.bound.key, streams.Purpose.ASCENT, *stream)
        return jax.device_get(likelihood.estimate(self.kernel, key, target))

    def _at(self, point: np.ndarray) -> Conditional:
        target = self.target.at(self.space.split(point))
        return target.with_guide(target.guide and follow_guide(target))


def are_cheap(call: Call) -> bool:
    """Whether bootstrap filters would end a whole ascent before a guide has compiled."""
    first = work_of(call.bound.problem.typical()).sweep(pimh(_FIRST_PARTICLES), 1)
    return call.facts.quick and call.request.kernel is None and first < budgets.CHEAP_FILTER
