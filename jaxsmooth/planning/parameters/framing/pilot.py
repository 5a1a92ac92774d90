"""Choosing the frame, the kernel and its pace, for many parameters."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from jaxsmooth.binding import failures
from jaxsmooth.binding.constraints import Space
from jaxsmooth.binding.status import Fault, Status
from jaxsmooth.binding.targets.joint import JointProblem
from jaxsmooth.planning import candidates, guides
from jaxsmooth.planning.clock import clock_for
from jaxsmooth.planning.guides import Verdict
from jaxsmooth.planning.parameters import adaptation, doubts
from jaxsmooth.planning.parameters.framing import rivals, walks
from jaxsmooth.planning.parameters.framing.approximation import (
    Approximation,
    Guess,
    Measure,
    approximate,
)
from jaxsmooth.planning.parameters.framing.expansions import Derivatives, Derived, Regression
from jaxsmooth.planning.parameters.framing.walks import Walk, Walker
from jaxsmooth.planning.parameters.piloted import Piloted, evidence_from
from jaxsmooth.reading import form
from jaxsmooth.results.filtering.pooling import Total
from jaxsmooth.running.batching import resources
from jaxsmooth.running.batching.replicator import Replicator
from jaxsmooth.running.guiding.guide import Doubt, Guide, without_steering
from jaxsmooth.running.kernels.framed import Blockwise, Hamiltonian
from jaxsmooth.running.kernels.pimh import pimh
from jaxsmooth.running.whitening.frame import FramedProblem, Pace
from jaxsmooth.toolbox import trees
from jaxsmooth.toolbox.progress import Reporter
from jaxsmooth.toolbox.randomness import streams

# On a standard normal of `n` entries, a step of this times `n^(-1/4)` is rejected about as often
# as is aimed for. No step is longer than the last number.
_FIRST_STEP, _REJECTED, _LONGEST_STEP = 1.2, 0.15, 0.5
# A trajectory lasts a quarter of the period of the widest parameter, within so many steps.
_QUARTER_PERIOD, _MOST_LEAPS = math.pi / 2, 256
# Spells that tune, and those that then judge. A run with divergent steps is tried with shorter ones.
_TUNING_SPELLS, _JUDGING_SPELLS, _SHORTENINGS, _SHORTER = 12, 8, 2, 0.6
# The variance of the panel's log-likelihood to aim for, from so many filters.
_WANTED_VARIANCE, _NOISE_RUNS = 0.8, 32
_FIRST_PARTICLES, _FEWEST_PARTICLES = 256, 32
# Predicted seconds for one filter of the panel: a guide is sought beyond the first, and none is made
# longer than the second.
_CHEAP_FILTER, _LONGEST_FILTER = 0.04, 0.5
# Draws for the evidence take up to this long, within these numbers of spells. With fewer effective
# ones there is no telling its error.
_EVIDENCE_SECONDS, _EVIDENCE_SPELLS, _FEWEST_EFFECTIVE = 2.0, (4, 16), 30
_OTHER_MODES = Doubt.SEVERAL_MODES, Doubt.OUTDONE


@dataclasses.dataclass
class FramingPilot:
    """It is the same for a run and its repeat."""

    replicator: Replicator
    given: JointProblem
    space: Space
    reporter: Reporter

    def hamiltonian(self, needed: bool) -> Piloted | None:
        """`None` if gradients do not serve. Unless they are `needed`, rival paths count too."""
        target, kernel = self.given.given_parameters, Hamiltonian()
        if self._map_bytes() > resources.memory_limit(self.replicator.resources):
            return None
        blank = Derived(trees.on_host(without_steering(target)), None)  # type: ignore[arg-type]
        with self.reporter.counter("rounds", None) as bar:
            measure = Derivatives(target, self.space, bar.update)
            if (found := self._approximated(measure, self._first_guess(), blank)) is None:
                return None
            found, warnings = self._among_rivals(found, measure, blank, rivals.RANDOM_STARTS)
            walker = self._walker(kernel)
            walker.compile_ahead(self._framed(found))
            guide, verdict = self._seek(found)
            if verdict.doubt == Doubt.UNFAITHFUL or (verdict.doubt in _OTHER_MODES and not needed):
                return None
            if verdict.doubt in _OTHER_MODES:
                warnings.append(doubts.of_rival_paths(verdict))
            if guide is not None:  # It may have found a better mode, and knows the log scales.
                there = self._approximated(measure, found.guess, Derived(guide, None))  # type: ignore[arg-type]
                found = there or found
        joint, walk = self._paced(walker, self._framed(found))
        scale = float(np.sum(np.asarray(found.expansion.found.guide.log_scale), dtype=np.float64))
        return self._concluded(walker, joint, walk, None, scale, warnings)

    def blockwise(self, named: Any, seeks_guide: bool) -> Piloted:
        """With the `named` filter, if there is one. The frame does not depend on that."""
        key = streams.branch(self.replicator.key, streams.Purpose.PARAMETER_LAW, 0)
        with self.reporter.counter("rounds", None) as bar:
            measure = Regression(key, self.joint, pimh(_FIRST_PARTICLES), self.workers, bar.update)  # type: ignore[arg-type]
            guess, verdict = self._first_guess(), None
            found = self._approximated(measure, guess, None)
            chosen = self._sized(measure, found.guess if found else guess)
            costly = found is None or self._seconds(measure, chosen) > _CHEAP_FILTER
            if seeks_guide and (named.uses_guide if named else costly):
                guide, verdict = self._seek(found)
                if guide is not None and not verdict.doubt:
                    measure.joint = measure.joint.with_guide(guide.unjudged())
                    unevenness = float(np.sum(np.asarray(guide.unevenness)))
                    summed = verdict._replace(unevenness=unevenness)
                    chosen = candidates.whole_filter(summed, cheap=_FEWEST_PARTICLES)
                elif named:
                    self.reporter.say(f"  no guide, since {verdict.where}{verdict.doubt.reason}")
                    named = None
            if chosen.uses_guide or chosen.num_particles > 4 * _FIRST_PARTICLES or found is None:
                measure.kernel = chosen
                found = self._approximated(measure, found.guess if found else guess, None)
                if found is None:
                    raise self._failure(measure, guess)
                chosen = chosen if chosen.uses_guide else self._sized(measure, found.guess)
            cheap = self._seconds(measure, measure.kernel) < _CHEAP_FILTER
            found, warnings = self._among_rivals(found, measure, None, int(cheap))
        kernel = Blockwise(named or chosen)
        joint = kernel.prepare(self._framed(found).with_guide(measure.joint.guide))
        walker = self._walker(kernel)
        self._checked(walker.walk(joint), joint)
        for _ in range(2):
            joint = self._with_law(joint, self._checked(walker.walk(joint, 2), joint))
        walk = self._checked(walker.walk(joint, _JUDGING_SPELLS // 2), joint)
        if not walk.alive[:, -1].all():
            raise self._failure(measure, found.guess)
        return self._concluded(walker, joint, walk, verdict, 0.0, warnings)

    @functools.cached_property
    def joint(self) -> FramedProblem:
        given = self.given
        return FramedProblem(
            given.given_parameters, given.bounds, None, given.log_prior, given.free
        )

    @property
    def workers(self) -> int:
        return len(resources.devices(self.replicator.resources))

    def _map_bytes(self) -> int:
        state, _, draws = form.sizes(self.given.one_series())
        entries = self.given.num_steps * self.joint.layout.places.size * draws * (state + draws + 2)
        return 4 * entries * trees.real_dtype().itemsize

    def _first_guess(self) -> Guess:
        return Guess.first(self.joint.layout, self.space.start(), self.space.constrained)

    def _approximated(
        self, measure: Measure, guess: Guess, last: Any, *limits: Any
    ) -> Approximation | None:
        if (first := measure(guess, last)) is None:
            return None
        return approximate(self.joint, self.space.constrained, measure, guess, first, *limits)

    def _among_rivals(
        self, found: Approximation, measure: Measure, last: Any, starts: int
    ) -> tuple[Approximation, list[str]]:
        def search(guess: Guess, is_known: Callable[[np.ndarray], bool]) -> Approximation | None:
            return self._approximated(measure, guess, last, rivals.ROUNDS, is_known)

        return rivals.best_mode(self.joint, self.space, found, search, starts)

    def _seek(self, found: Approximation | None) -> tuple[Guide | None, Verdict]:
        z = found.guess.z if found else self.space.start()
        target = self.given.given_parameters.at(self.space.split(self.space.values(z)))
        return guides.seek(target, self.replicator.resources, refit=False)

    def _framed(self, found: Approximation) -> FramedProblem:
        size, real = len(found.guess.root), trees.real_dtype().type
        derived = found.expansion.found
        return dataclasses.replace(
            self.joint,
            law=adaptation.law_of([(np.zeros(size), np.eye(size))] * 2),
            frame=found.frame,
            noise=derived.noise if isinstance(derived, Derived) else None,
            pace=Pace(real(0), real(0), np.True_),
        )

    def _walker(self, kernel: Any) -> Walker:
        key = streams.branch(self.replicator.key, streams.Purpose.PARAMETER_LAW, 1)
        return Walker(key, kernel, self.workers)

    def _paced(self, walker: Walker, joint: FramedProblem) -> tuple[FramedProblem, Walk]:
        def at(step: float, widest: float) -> FramedProblem:
            leaps = min(_QUARTER_PERIOD * widest / step, _MOST_LEAPS)
            pace = Pace(*np.array([step, leaps], trees.real_dtype()), np.True_)
            return dataclasses.replace(joint, pace=pace)

        self.reporter.say(f"  tuning {walker.kernel}")
        size = joint.frame.centre.size + joint.noise.rest.noise.size
        step, widest = min(_FIRST_STEP * size**-0.25, _LONGEST_STEP), 1.0
        walker.walk(at(step / 2, widest / 2))
        for _ in range(_TUNING_SPELLS):
            walk = walker.walk(at(step, widest))
            rejected = 1 - walk.sweeps.acceptance.mean()
            # Rejections grow with the square of the step, until it is unstable.
            factor = np.clip(np.sqrt(_REJECTED / (rejected + 0.01)), 0.4, 1.4)
            before, step = step, min(step * factor, _LONGEST_STEP)
            if abs(math.log(step / before)) < 0.15:
                break
        widest = walker.walk(at(step, widest), 2).w.std((0, 1)).max(initial=1)
        for shortenings in range(_SHORTENINGS + 1):
            paced = at(step * _SHORTER**shortenings, widest)
            if not doubts.diverges(walk := walker.walk(paced, _JUDGING_SPELLS)):
                break
        return paced, walk

    def _with_law(self, joint: FramedProblem, walk: Walk) -> FramedProblem:
        """Fitted to the chains' draws, as far as they moved."""
        w = walk.w.reshape(walk.alive.size, -1).astype(np.float64)
        centre, root = (np.asarray(x[0], np.float64) for x in (joint.law.centres, joint.law.roots))
        moved = walk.sweeps.acceptance.sum()
        share = moved / (moved + 4 * (len(centre) + 2))
        mean = centre + share * (w.mean(0) - centre)
        covariance = share * (w - mean).T @ (w - mean) / len(w) + (1 - share) * root @ root.T
        return dataclasses.replace(joint, law=adaptation.law_of([(mean, covariance)] * 2))

    def _sized(self, measure: Regression, guess: Guess) -> Any:
        """The blind filter that is quiet enough here, on draws of each series' own parameters."""
        logs = measure.filters(np.tile(guess.z, (_NOISE_RUNS, 1)))[0]
        alive = np.isfinite(logs)
        each = np.ma.masked_array(logs, ~alive).var(0).filled(0)
        variance = (each + _NOISE_RUNS / np.maximum(alive.sum(0), 1) - 1).sum()
        size = measure.kernel.num_particles
        most = max(size * _LONGEST_FILTER / self._seconds(measure, measure.kernel), size)
        wanted = np.clip(size * variance / _WANTED_VARIANCE, _FEWEST_PARTICLES, most)
        return pimh(2 ** round(math.log2(wanted)))

    def _seconds(self, measure: Regression, kernel: Any) -> float:
        return clock_for(measure.joint).sweep(kernel, 1)

    def _checked(self, walk: Walk, joint: FramedProblem) -> Walk:
        for place in np.argwhere(walk.sweeps.fault.status)[:1]:
            try:
                failures.raise_if_known(Fault(*trees.row(walk.sweeps.fault, tuple(place))), joint)
            except failures.SmoothingError as error:
                error.add("If a parameter left its range, declare that in constraints=.")
                raise
        return walk

    def _failure(self, measure: Regression, guess: Guess) -> failures.SmoothingError:
        code, time = trees.row(measure.filters(guess.z[None])[1], 0)
        code = code or Status.IMPOSSIBLE_OBSERVATION
        return failures.SmoothingError(
            f"Nearly every filter of the pilot failed. {failures.explain(code, time, self.given)} "
            "A start nearer to the data, or constraints= that match the prior's range, may help.",
            Status(code),
        )

    def _concluded(
        self,
        walker: Walker,
        joint: FramedProblem,
        walk: Walk,
        verdict: Verdict | None,
        log_scale: float,
        warnings: list[str],
    ) -> Piloted:
        memories, layout = walk.memories(), joint.layout
        # The largest of many noisy estimates would overstate them all.
        parts = [memories[layout.shared], memories[layout.own].ravel()]
        memory = max(
            np.quantile(x, 1 - 1 / (len(x) + 1) ** 0.5 if len(x) > 8 else 1)
            for x in parts
            if len(x)
        )
        warnings += doubts.of_walk(walk, memories, self.space.names, layout)
        evidence = self._evidence(walker, joint, log_scale)
        joint = dataclasses.replace(joint, memory=np.float32(memory), kurtosis=np.float32(0))
        share = walk.sweeps.acceptance.mean()
        return Piloted(
            joint,
            walker.kernel,
            verdict,
            evidence,
            f"{share:.0%} of the moves are taken",
            tuple(warnings),
        )

    def _evidence(self, walker: Walker, joint: FramedProblem, log_scale: float) -> Total:
        each = walks.SWEEPS * walks.CHAINS * clock_for(joint).sweep(walker.kernel, 1)
        logs = walker.log_weights(joint, int(np.clip(_EVIDENCE_SECONDS / each, *_EVIDENCE_SPELLS)))
        if logs.max() == -np.inf or (special.softmax(logs) ** 2).sum() > 1 / _FEWEST_EFFECTIVE:
            return Total(np.nan, np.nan)
        log_root = np.linalg.slogdet(np.asarray(joint.frame.root, np.float64))[1]
        return evidence_from(logs + log_scale + log_root)
