"""The pilot of blocked steps: the preconditioner, the filter, and the shared parameters' law."""

import dataclasses
import math
from typing import Any

import numpy as np

from jaxsmooth.bayes import adaptation
from jaxsmooth.bayes.many.approximation import Guess, approximate, preconditioner_at
from jaxsmooth.bayes.many.other_modes import best_mode
from jaxsmooth.bayes.many.preconditioner import PreconditionedProblem
from jaxsmooth.bayes.many.regression import Regression
from jaxsmooth.bayes.many.searching import Search
from jaxsmooth.bayes.many.walks import Walk, Walker
from jaxsmooth.bayes.mixture import Mixture
from jaxsmooth.bayes.piloted import Piloted
from jaxsmooth.guides import trials
from jaxsmooth.mcmc.kernels.many_parameters import Blockwise
from jaxsmooth.mcmc.kernels.pimh import pimh
from jaxsmooth.mle.likelihood_estimator import LikelihoodEstimator
from jaxsmooth.model import failures
from jaxsmooth.model.status import Status
from jaxsmooth.toolbox import budgets
from jaxsmooth.toolbox.budgets import FEWEST_PARTICLES
from jaxsmooth.toolbox.tolerances import FEWEST_RUNS, MANY_RUNS
from jaxsmooth.tuning import candidates
from jaxsmooth.tuning.run_length import DRAWS_PER_EFFECTIVE
from jaxsmooth.tuning.work import work_of

# The chains that fit the law, and those that judge it.
_CHAINS = 4, 6
# The most work for the filters of one sweep.
_LARGEST_SWEEP = 2 * budgets.COSTLY_FILTER
# A filter with more particles than this is far more precise than the search's own.
_FAR_MORE_PARTICLES = 8 * trials.PARTICLES
# The candidates grow by at most this factor in a window, since the variance that asks is noisy.
_MOST_GROWTH = 4
# An old law covers a new one whose centre and spread are within this many of its deviations.
_COVERED = 1.5


def pilot(search: Search, named: Any, seeks_guide: bool) -> Piloted:
    """With the `named` filter, if there is one."""
    joint, reporter, first = search.joint, search.call.asked.reporter, pimh(trials.PARTICLES)
    estimator = LikelihoodEstimator(search.call, search.space, joint.given_parameters, first)
    with reporter.counter("rounds", None) as bar:
        measure, diagnosis = Regression(estimator, joint.layout, bar.update), None
        found = approximate(joint, measure, search.first_guess(), None)
        guess = found.guess if found else search.first_guess()
        chosen = _sized(joint, measure, guess)
        if seeks_guide and (named or not found or _cost(joint, chosen) > budgets.TRIFLE):
            guide, diagnosis = search.seek(guess.z)
            if guide is not None and not diagnosis.diagnostic:
                joint = joint.with_guide(guide.unjudged())
                chosen = candidates.whole_filter(diagnosis.of_panel, cheap=FEWEST_PARTICLES)
            elif named:
                raise ValueError(
                    f"{named} cannot be used, since {diagnosis.reason}. Leave kernel out."
                )
        # The preconditioner is found again unless the first filter's error was of the right order.
        if not found or chosen.uses_guide or chosen.num_particles > _FAR_MORE_PARTICLES:
            target = joint.given_parameters
            measure.estimator = dataclasses.replace(estimator, target=target, kernel=chosen)
            if (found := approximate(search.joint, measure, guess, None)) is None:
                raise _failure(measure.estimator, guess)
            chosen = chosen if chosen.uses_guide else _sized(joint, measure, found.guess)
        cheap = _cost(joint, measure.estimator.kernel) < budgets.TRIFLE
        found, doubts = best_mode(search.joint, search.space, found, measure, None, int(cheap))
    walker = Walker(search.call.bound, Blockwise(named or chosen))
    reporter.say(f"  tuning {walker.kernel}")
    most = _LARGEST_SWEEP / _cost(joint, walker.kernel)
    joint = search.preconditioned(found.preconditioner).with_guide(joint.guide)
    joint = walker.kernel.prepare(joint)

    def updated(joint: PreconditionedProblem, walk: Walk) -> tuple[PreconditionedProblem, bool]:
        """The law, and candidates enough for a tolerable variance in the whole panel."""
        growth = min(np.median(walk.notes.noise) / candidates.TOLERABLE_VARIANCE, _MOST_GROWTH)
        count = min(joint.step_settings.candidates * growth, most)
        new = _with_candidates(_with_law(joint, walk), count)
        if _covers(joint.law, new.law):
            return new, walker.walks > 1
        return _recentred(new, walk, measure), False

    joint = walker.adapted(_with_candidates(joint, 0), updated, _CHAINS[0])
    if not (walk := walker.judged(joint, _CHAINS[1])).notes.alive[:, -1].all():
        raise _failure(measure.estimator, found.guess)
    piloted = search.concluded(walker, joint, walk)
    return piloted._replace(diagnosis=diagnosis, doubts=(*doubts, *piloted.doubts))


def _with_candidates(joint: PreconditionedProblem, wanted: float) -> PreconditionedProblem:
    """The noise shows only among several."""
    count = np.int32(max(math.ceil(wanted), FEWEST_RUNS))
    return dataclasses.replace(joint, step_settings=joint.step_settings._replace(candidates=count))


def _covers(old: Mixture, new: Mixture) -> bool:
    columns = np.column_stack([new.centres[0] - old.centres[0], new.roots[0]])
    white = np.linalg.solve(np.asarray(old.roots[0], np.float64), columns)
    return bool(np.linalg.norm(white, 2) < _COVERED)


def _recentred(
    joint: PreconditionedProblem, walk: Walk, measure: Regression
) -> PreconditionedProblem:
    """About the law that the chains have shown. Regression alone can lose a ridge in its noise."""
    layout, preconditioner, law = joint.layout, joint.preconditioner, joint.law
    own = walk.notes.z[walk.notes.alive][:, layout.own].astype(np.float64)
    if not own.size:
        return joint
    z = layout.joined(
        preconditioner.centre[layout.shared] + preconditioner.root @ law.centres[0], own.mean(0)
    )
    width = np.maximum(own.std(0), preconditioner.width / 2)
    guess = Guess(z, np.asarray(preconditioner.root @ law.roots[0], np.float64), width, 0 * width)
    if (found := measure(guess, None)) is None:
        return joint
    standard = adaptation.standard_law(len(preconditioner.root))
    return dataclasses.replace(
        joint, preconditioner=preconditioner_at(layout, guess, found), law=standard
    )


def _with_law(joint: PreconditionedProblem, walk: Walk) -> PreconditionedProblem:
    """Fitted to the chains' draws, as far as they moved."""
    centre, root = (np.asarray(x[0], np.float64) for x in (joint.law.centres, joint.law.roots))
    (mean, covariance), draws = walk.moments(), walk.notes.acceptance.sum() / DRAWS_PER_EFFECTIVE
    mean = adaptation.steadied(mean, centre, draws)
    covariance = adaptation.steadied(covariance, root @ root.T, draws)
    return dataclasses.replace(joint, law=adaptation.law_of(mean, covariance))


def _sized(joint: PreconditionedProblem, measure: Regression, guess: Guess) -> Any:
    """The bootstrap filter that is quiet enough here, for the noisiest series."""
    logs, kernel = measure.filters(np.tile(guess.z, (MANY_RUNS, 1))), measure.estimator.kernel
    most = kernel.num_particles * max(_LARGEST_SWEEP / _cost(joint, kernel), 1)
    return pimh(candidates.particles_for(kernel, logs, most, FEWEST_PARTICLES))


def _cost(joint: PreconditionedProblem, kernel: Any) -> float:
    return work_of(joint).sweep(kernel, 1)


def _failure(estimator: LikelihoodEstimator, guess: Guess) -> failures.SmoothingError:
    code = Status.IMPOSSIBLE_OBSERVATION
    cause = failures.explain(code)
    try:
        estimator.raise_fault(estimator.space.values(guess.z))
    except failures.SmoothingError as error:
        code, cause = error.status, str(error)
    return failures.SmoothingError(
        f"Nearly every filter of the pilot failed. {cause} A start nearer to the data, or "
        "constraints= that match the prior's range, may help.",
        code,
    )
