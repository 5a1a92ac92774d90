"""What the pilots of both kernels share: finding the preconditioner, and summing up."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np
from scipy import special

from jaxsmooth.bayes import adaptation, diagnostics
from jaxsmooth.bayes.joint import JointProblem
from jaxsmooth.bayes.many.approximation import Guess
from jaxsmooth.bayes.many.chain import NOTED
from jaxsmooth.bayes.many.preconditioner import PreconditionedProblem, Preconditioner, StepSettings
from jaxsmooth.bayes.many.walks import Walk, Walker
from jaxsmooth.bayes.piloted import Piloted, evidence_from
from jaxsmooth.calls.preparation import Call
from jaxsmooth.filtering.pooling import Total
from jaxsmooth.guides.guide import Guide
from jaxsmooth.guides.search import GuideUse
from jaxsmooth.model.constraints import Space
from jaxsmooth.toolbox import budgets, trees
from jaxsmooth.tuning import guide_search
from jaxsmooth.tuning.diagnosis import Diagnosis
from jaxsmooth.tuning.work import work_of

# Draws for the evidence are brief, within these numbers of chains. With fewer effective
# ones there is no telling its error.
_EVIDENCE_CHAINS, _FEWEST_EFFECTIVE = (8, 24), 100


@dataclasses.dataclass
class Search:
    """It is the same for a run and its repeat."""

    call: Call
    given: JointProblem
    space: Space

    @functools.cached_property
    def joint(self) -> PreconditionedProblem:
        given = self.given
        return PreconditionedProblem(
            given.given_parameters, given.bounds, None, given.log_prior, given.free
        )

    def first_guess(self) -> Guess:
        return Guess.first(self.joint.layout, self.space.start(), self.space)

    def seek(self, z: np.ndarray) -> tuple[Guide | None, Diagnosis]:
        target = self.given.given_parameters.at(self.space.leaves_at(z))
        use = GuideUse(stays=False, defends_locally=False)
        with self.call.asked.reporter.waiting("looking for a guide"):
            return guide_search.seek(target, self.call.asked.resources, use)

    def preconditioned(
        self, preconditioner: Preconditioner, noise: Any = None
    ) -> PreconditionedProblem:
        size, zero = len(preconditioner.root), trees.real_dtype().type(0)
        return dataclasses.replace(
            self.joint,
            law=adaptation.standard_law(size),
            preconditioner=preconditioner,
            noise=noise,
            step_settings=StepSettings(zero, zero, np.True_),
            autocorrelation_time=np.float32(1),
        )

    def concluded(
        self, walker: Walker, joint: PreconditionedProblem, walk: Walk, log_scale: float = 0
    ) -> Piloted:
        autocorrelation_times, layout = walk.autocorrelation_times(), joint.layout
        autocorrelation_time = max(
            map(
                _nearly_largest,
                jax.tree.leaves(trees.unravel(autocorrelation_times, self.space.leaves)),
            )
        )
        return Piloted(
            dataclasses.replace(joint, autocorrelation_time=np.float32(autocorrelation_time)),
            walker.kernel,
            None,
            _evidence(walker, joint, log_scale),
            f"{walk.notes.acceptance.mean():.0%} of the moves are taken",
            tuple(diagnostics.of_walk(walk, autocorrelation_times, self.space.names, layout)),
        )


def _nearly_largest(estimates: np.ndarray) -> float:
    """The largest of an array's noisy estimates overstates them, so one in twenty is left out."""
    return float(np.sort(estimates, None)[-1 - estimates.size // 20]) if estimates.size else 1.0


def _evidence(walker: Walker, joint: PreconditionedProblem, log_scale: float) -> Total:
    each = NOTED * work_of(joint).sweep(walker.kernel, 1) / 2
    logs = walker.log_weights(joint, int(np.clip(budgets.BRIEF / each, *_EVIDENCE_CHAINS)))
    if logs.max() == -np.inf or (special.softmax(logs) ** 2).sum() > 1 / _FEWEST_EFFECTIVE:
        return Total(np.nan, np.nan)
    log_root = np.linalg.slogdet(np.asarray(joint.preconditioner.root, np.float64))[1]
    return evidence_from(logs + log_scale + log_root)
