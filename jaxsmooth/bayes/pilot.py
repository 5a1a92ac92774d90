"""Choosing the law of the parameters, the filter and its number of particles."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxsmooth.bayes import adaptation
from jaxsmooth.bayes.adaptation import Sample
from jaxsmooth.bayes.joint import JointProblem
from jaxsmooth.bayes.mixture import Mixture
from jaxsmooth.bayes.piloted import Piloted, evidence_from
from jaxsmooth.filtering.pooling import Total
from jaxsmooth.guides.guide import Diagnostic, Guide
from jaxsmooth.guides.proposals import is_exact
from jaxsmooth.guides.search import GuideUse
from jaxsmooth.mcmc.kernels.kernel import Kernel
from jaxsmooth.mcmc.kernels.pimh import pimh
from jaxsmooth.model import failures
from jaxsmooth.model.constraints import Space
from jaxsmooth.model.status import Status
from jaxsmooth.runtime.replicator import Replicator
from jaxsmooth.toolbox import budgets, trees
from jaxsmooth.toolbox.budgets import CHEAP_PARTICLES, FEWEST_PARTICLES
from jaxsmooth.toolbox.progress import Reporter
from jaxsmooth.toolbox.tolerances import MANY_RUNS, SIGNIFICANT
from jaxsmooth.tracing import quick
from jaxsmooth.tuning import candidates, guide_search, run_length
from jaxsmooth.tuning.candidates import TOLERABLE_VARIANCE
from jaxsmooth.tuning.diagnosis import Diagnosis
from jaxsmooth.tuning.work import work_of

# The filter is checked every this many rounds.
_ROUNDS_PER_CHECK = 5
# A law this much wider than it began has run off: nothing holds that parameter in.
_RUNAWAY = 1e4
# The proposal is fitted in at most 60 rounds. It ends on 3 at full power, each twice as large as
# the last.
_MOST_ROUNDS, _FINAL_ROUNDS = 60, 3
# A variance that grows by more than this factor in a round has not settled.
_STILL_SPREADING = 4
# Particles grow by at most this factor at a check, since the variance that asks for them is noisy.
_MOST_GROWTH = 4


@dataclasses.dataclass
class Pilot:
    """The search as it stands. It is the same for a run and its repeat, whatever their `N`."""

    replicator: Replicator
    joint: JointProblem
    space: Space
    reporter: Reporter
    tabulates: bool
    kernel: Kernel = dataclasses.field(default_factory=lambda: pimh(CHEAP_PARTICLES))
    diagnosis: Diagnosis | None = None
    rounds: int = 0

    def run(self, seeks_guide: bool, needs_guide: bool, given: Guide | None = None) -> Piloted:
        z = self.space.start()
        self.law = adaptation.law_of(z, np.diag(adaptation.first_scales(self.space, z) ** 2))
        may_skip = (
            seeks_guide and not (needs_guide or given) and quick.serves(self.joint.one_series())
        )
        if may_skip and (found := self._cheaply()):
            return found
        if seeks_guide and given and given.switches == self.tabulates:
            self.diagnosis = self._adopt(
                given, guide_search.diagnose(self.joint.given_parameters, given)
            )
        elif seeks_guide:
            self.diagnosis = self._seek(z)
        if self.diagnosis and (not self.diagnosis.diagnostic or self.diagnosis.diagnostic.may_pass):
            # On the way, the guide looks worse than it will be.
            self.kernel = candidates.whole_filter(self.diagnosis, most=FEWEST_PARTICLES)
            sample, self.diagnosis = self._adapt(), self._tested()
        if self.diagnosis and not self.diagnosis.diagnostic:
            sizes = FEWEST_PARTICLES, self._most_particles()
            self.kernel = candidates.whole_filter(self.diagnosis, self.kernel, *sizes)
        else:
            self.kernel, self.joint = pimh(CHEAP_PARTICLES), self.joint.with_guide(None)
            sample = self._adapt()
            self.kernel = candidates.resized(self.kernel, self._at_centre(), self._most_particles())
        return self._concluded(sample)

    def _cheaply(self) -> Piloted | None:
        """Adapt with bootstrap filters, unless they grow until a guide repays compiling."""
        first_law, work = self.law, work_of(self.joint)

        def is_cheap() -> bool:
            return work.sweep(self.kernel, 1) < budgets.CHEAP_FILTER

        with contextlib.suppress(failures.SmoothingError):  # A guide may go where they die.
            if is_cheap():
                sample = self._adapt(is_cheap)
                most = self._most_particles()
                self.kernel = candidates.resized(self.kernel, self._at_centre(), most)
                if is_cheap():
                    self.diagnosis = Diagnosis(Diagnostic.NEEDLESS)
                    return self._concluded(sample)
        self.law = first_law
        return None

    def _concluded(self, sample: Sample) -> Piloted:
        evidence = self._evidence(sample)
        joint = dataclasses.replace(self.joint, law=self.law, kurtosis=self._kurtosis(sample))
        summary = f"{sample.effective_size() / len(sample.z):.0%} of the proposed parameters count"
        return Piloted(joint, self.kernel, self.diagnosis, evidence, summary, (), sample)

    def _evidence(self, sample: Sample) -> Total:
        """From fresh draws, whose number is fixed beforehand, by the filter that is compiled."""
        kernel, joint = self.last_used
        wanted = (len(sample.z) / sample.effective_size() - 1) / run_length.WANTED_ERROR**2
        affordable = budgets.BRIEF / 2 / work_of(joint).sweep(kernel, 1)
        count = int(max(min(wanted, affordable), len(sample.z)))
        joint = dataclasses.replace(joint, law=self.law)
        logs = adaptation.draw(self.replicator, kernel, joint, count, 0).log_weights
        return evidence_from(logs)

    def _adapt(self, goes_on: Callable[[], bool] = lambda: True) -> Sample:
        """Once at the posterior, the rounds are pooled, and each is twice as large as the last."""
        count = MANY_RUNS * (len(self.space.names) + 1)
        final: list[Sample] = []
        first_scales = _scales(self.law)
        self.reporter.say(f"  fitting the law of the parameters with {self.kernel}")
        with self.reporter.counter("rounds", None) as bar:
            for index in range(_MOST_ROUNDS):
                sample = self._draw(self.law, count * 2 ** len(final))
                self._check(sample, index, settled=bool(final))
                power = adaptation.temper(sample)
                if final or power == 1:
                    final.append(sample)
                    # Each draw keeps the law that it came from, so the weights stay proper.
                    sample, power = trees.joined(final), 1.0
                before, self.law = self.law, adaptation.refit(self.law, sample, power)
                if (_scales(self.law) ** 2 > _STILL_SPREADING * _scales(before) ** 2).any():
                    final = []  # A law that still spreads had not reached the posterior.
                self._check_bounded(first_scales)
                bar.update()
                if len(final) == _FINAL_ROUNDS:
                    break
                if (index + 1) % _ROUNDS_PER_CHECK == 0 or len(final) == 1:
                    self._refresh()
                    if not goes_on():
                        break
        return final[-1] if final else sample

    def _refresh(self) -> None:
        """Keep the filter fit for where the law has come."""
        if self.kernel.uses_guide:
            if (
                diagnosis := self._seek(self.law.centres[0])
            ).scaled_variance > self.kernel.num_particles:
                self.kernel = candidates.whole_filter(diagnosis, most=self._most_particles())
        elif candidates.measured_variance(logs := self._at_centre()) > TOLERABLE_VARIANCE:
            most = min(_MOST_GROWTH * self.kernel.num_particles, self._most_particles())
            self.kernel = candidates.resized(self.kernel, logs, most)

    def _tested(self) -> Diagnosis:
        """The guide at the law's centre, and to either side along its widest axis."""
        centre, root = np.asarray(self.law.centres[0], np.float64), np.asarray(self.law.roots[0])
        axis = SIGNIFICANT * root @ np.linalg.svd(root / _scales(self.law)[:, None])[2][0]
        # The centre comes last, so that its guide is the one that stays.
        diagnoses = [self._seek(z) for z in (centre - axis, centre + axis, centre)]
        return next(
            (diagnosis for diagnosis in diagnoses[::-1] if diagnosis.diagnostic), diagnoses[-1]
        )

    def _most_particles(self) -> int:
        most = work_of(self.joint).particles_within(budgets.COSTLY_FILTER, self.kernel)
        return max(CHEAP_PARTICLES, int(most))

    def _at_centre(self) -> np.ndarray:
        """The log-likelihoods of some filters there."""
        shares = np.eye(1, 3, dtype=self.law.shares.dtype)[0]
        at_centre = self.law._replace(shares=shares, roots=0 * self.law.roots)
        return self._draw(at_centre, MANY_RUNS).log_likelihood

    def _draw(self, law: Mixture, count: int) -> Sample:
        self.rounds += 1
        joint = dataclasses.replace(self.joint, law=law)
        self.last_used = self.kernel, joint
        return adaptation.draw(self.replicator, self.kernel, joint, count, self.rounds)

    def _seek(self, z: np.ndarray) -> Diagnosis:
        """Seek a guide at `z`, for filters to start from."""
        values = self.space.leaves_at(np.asarray(z, np.float64))
        target = self.joint.given_parameters.at(values).with_guide(None)
        with self.reporter.waiting("looking for a guide"):
            if self.joint.guide is not None and is_exact(self.joint.guide):
                return Diagnosis()  # A table is exact wherever it is followed to.
            resources = self.replicator.resources
            guide, diagnosis = (
                guide_search.tabulate(target, resources, stays=False)
                if self.tabulates
                else guide_search.seek(target, resources, GuideUse(stays=False))
            )
        # Tables for a continuous part that are in doubt here still lead the pilot on.
        return diagnosis if self.tabulates and guide is None else self._adopt(guide, diagnosis)

    def _adopt(self, guide: Guide | None, diagnosis: Diagnosis) -> Diagnosis:
        self.joint = self.joint.with_guide(guide and guide.unjudged())
        return diagnosis.of_panel

    def _kurtosis(self, sample: Sample) -> Any:
        weights = sample.weights()
        weights, values = weights[weights > 0], self.space.values(sample.z[weights > 0])
        squares = (values - weights @ values)[:, self.space.lower < self.space.upper] ** 2
        return np.float32(np.max(weights @ squares**2 / (weights @ squares) ** 2))

    def _check(self, sample: Sample, index: int, settled: bool) -> None:
        """A wide law may stray where the model fails. Near the posterior that is an error."""
        faulty = np.flatnonzero(
            (sample.status != 0) & (sample.status != Status.IMPOSSIBLE_OBSERVATION)
        )
        too_few = np.count_nonzero(sample.status == 0) <= len(self.space.names) + 1
        if len(faulty) and (settled or too_few):
            row = faulty[0]
            values = ", ".join(
                f"{n}={v:.4g}"
                for n, v in zip(self.space.names, self.space.values(sample.z[row]), strict=True)
            )
            cause = failures.explain(sample.status[row], sample.time[row], self.joint)
            hint = " If that is outside a parameter's range, declare the range in constraints=."
            raise failures.SmoothingError(
                f"At {values}: {cause}{hint * int(sample.status[row] != Status.BAD_PRIOR)}",
                Status(sample.status[row]),
            )
        if too_few:
            cause = failures.explain(
                Status.IMPOSSIBLE_OBSERVATION, int(np.max(sample.time)), self.joint
            )
            raise failures.SmoothingError(
                f"Nearly every filter {'near the start' if index == 0 else 'of the pilot'} died. "
                f"{cause} A start nearer to the data, or constraints= that match the prior's "
                "range, may help.",
                Status.IMPOSSIBLE_OBSERVATION,
            )

    def _check_bounded(self, first_scales: np.ndarray) -> None:
        if (growth := _scales(self.law) / first_scales).max() > _RUNAWAY:
            raise failures.SmoothingError(
                f"The data do not identify {self.space.names[growth.argmax()]}, and its prior "
                "does not hold it in, so the posterior seems to be improper. Give it a proper "
                "prior, or hold it with js.fixed.",
                Status.BAD_PRIOR,
            )


def _scales(law: Mixture) -> np.ndarray:
    return np.linalg.norm(np.asarray(law.roots[0], np.float64), axis=1)
