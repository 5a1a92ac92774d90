"""The search for the least variance times time. Its random streams are not the main run's."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxsmooth.mcmc.kernels.kernel import Kernel
from jaxsmooth.mcmc.unbiased import Replicate
from jaxsmooth.model import failures
from jaxsmooth.model.status import Status
from jaxsmooth.runtime.replicator import Replicator, Settings
from jaxsmooth.toolbox import trees
from jaxsmooth.toolbox.progress import SILENT, Reporter
from jaxsmooth.toolbox.streams import Purpose
from jaxsmooth.tuning import collapse, run_length
from jaxsmooth.tuning.clock import COMPILE_SECONDS, Clock, clock_for
from jaxsmooth.tuning.plan import Plan
from jaxsmooth.tuning.report import Trial, Tuning

# In predicted seconds of one core: all the pilots, one stage of one, and all once weights collapse.
_PILOT_SECONDS, _STAGE_SECONDS, _HOPELESS_SECONDS = 90.0, 8.0, 30.0
# Another kernel is worth compiling only for a run this many times as long as that takes.
_REPAYMENT = 4
# The share of a time budget that a better kernel could save.
_BUDGET_AT_STAKE = 0.25
# The fewest and the most pairs or replicates in one stage, and the sweeps to expect of a pair.
_FEWEST_PAIRS, _FEWEST_MEASURED, _MOST_IN_A_STAGE, _USUAL_SWEEPS = 8, 6, 40, 20
# Sweeps that a pair is given: a quarter of a stage's time within these bounds, or the last number
# where the weights collapse and sweeps are dear.
_LEAST_PATIENCE, _MOST_PATIENCE, _HOPELESS_PATIENCE = 300, 2000, 100
# A sound guide meets in a few sweeps, so a wait this long shows a heavy tail. To see one, it is
# given more pairs: as many as make a sweep each in this time, up to this number.
_GUIDED_PATIENCE, _TAIL_SECONDS, _MOST_FOR_A_TAIL = 60, 0.08, 200
# A pilot that shows a heavy tail gets this many times as many pairs again. A guided one grows until
# it costs this share of the run, since its rare large weights show only in many filters.
_TAIL_GROWTH, _PILOT_SHARE = 4, 1 / 8
# Guided chains that meet this soon are nearly independent draws, which no bootstrap kernel can
# beat.
_DECISIVE_MEETING_TIME = 4.0


def choose(
    replicator: Replicator,
    plan: Plan,
    given: Settings,
    reporter: Reporter = SILENT,
    runs: float = 1,
    seconds: float | None = None,
    long: bool = False,
) -> Tuning:
    """Complete the settings, for a caller who will make about `runs` runs with them.

    `seconds`, if given, is the time that the caller has for everything. `long` says that the number
    of replicates will be raised to meet a target.
    """
    pilots = _Pilots(replicator, given, clock_for(replicator.problem), reporter, long)
    best, ending = None, "k and the lag follow from the pilot's meeting times"
    for index, kernel in enumerate(_that_fit(replicator, plan.kernels)):
        if best is None and pilots.hopeless():
            break
        if best is not None and (enough := pilots.enough(best, runs, seconds)):
            ending = enough
            break
        if not pilots.meet(kernel).met:
            continue
        if best is not None:
            ending = "it has the least variance times time of those tried"
        if best is None or pilots.inefficiency(index) < pilots.inefficiency(best):
            best = index
        elif best < index - 1:
            break
    if best is None:
        raise pilots.failure(plan.no_guide)
    return Tuning(*pilots.settings[best], tuple(pilots.trials), f"{plan.why}; {ending}")


def raise_unless_slow(replicator: Replicator, pilot: Replicate) -> bool:
    """Whether a pilot ended on a pair that did not meet. Any other fault is raised."""
    fault = trees.row(pilot.fault, -1)
    if fault.status != Status.NOT_MET:
        failures.raise_if_known(fault, replicator.problem)
    return bool(fault.status)


@dataclasses.dataclass
class _Pilots:
    """The trials so far, the settings that each would run with, and their predicted time."""

    replicator: Replicator
    given: Settings
    clock: Clock
    reporter: Reporter
    long: bool
    trials: list[Trial] = dataclasses.field(default_factory=list)
    settings: dict[int, Settings] = dataclasses.field(default_factory=dict)
    spent: float = 0.0
    sizes: Any = None

    def meet(self, kernel: Kernel) -> Trial:
        """Run pairs to their meeting."""
        sweep, index = self.clock.sweep(kernel, 2), len(self.trials)
        count = int(
            np.clip(_STAGE_SECONDS / (_USUAL_SWEEPS * sweep), _FEWEST_PAIRS, _MOST_IN_A_STAGE)
        )
        if self.replicator.problem.draws_parameters:
            count = _MOST_IN_A_STAGE  # Its meeting times have long tails, and are short on average.
        elif kernel.uses_guide:
            count = max(count, min(int(_TAIL_SECONDS / sweep), _MOST_FOR_A_TAIL))
        seconds = count * _USUAL_SWEEPS * sweep
        wait = f": about {seconds:.0f} s of one core if they meet soon" * (seconds > _STAGE_SECONDS)
        self.reporter.say(f"  trying {kernel} on {count} pairs of chains{wait}")
        pairs = Settings(kernel, 0, 0, 1, count)
        pilot = self.replicator.pilot(
            pairs, Purpose.TUNING, index, 0, limit=self._patience(kernel), reporter=self.reporter
        )
        self.spent += COMPILE_SECONDS + pilot.cost.sum() * sweep / kernel.coupled_cost
        # Where a guide leads the model into a fault, bootstrap kernels may not, or will name it
        # better.
        faulty = Status.NOT_MET < pilot.fault.status[-1] < Status.BAD_VALUE
        passed_over = faulty and kernel.uses_guide and not self.given.kernel
        if passed_over or raise_unless_slow(self.replicator, pilot):
            trial = Trial(kernel, pilot.meeting_time)
        else:
            trial = self._sized(kernel, pilot)
            if more := self._pairs_for_the_tail(trial, pilot):
                trial = self._with_more_pairs(kernel, pilot, more)
        self.trials.append(trial)
        self.reporter.say(f"  tried {trial}")
        return trial

    def _sized(self, kernel: Kernel, pilot: Replicate) -> Trial:
        given = self.given._replace(kernel=kernel)
        settings, seconds = run_length.sized(self.replicator, given, pilot, self.clock, self.long)
        self.settings[len(self.trials)] = settings
        return Trial(kernel, pilot.meeting_time, settings.k, settings.m, settings.lag, seconds)

    def _pairs_for_the_tail(self, trial: Trial, pilot: Replicate) -> int:
        """More pairs, if the first show a heavy tail or are too few to vouch for a guided run."""
        wanted = _TAIL_GROWTH * len(pilot.cost) * run_length.has_heavy_tail(pilot.meeting_time)
        pair = pilot.cost.mean() * self.clock.sweep(trial.kernel, 1)
        if trial.kernel.uses_guide and not self.replicator.problem.draws_parameters:
            run = self.settings[len(self.trials)].num_replicates * trial.seconds
            wanted = max(wanted, _PILOT_SHARE * run / pair - len(pilot.cost))
        return int(min(wanted, _STAGE_SECONDS / pair))

    def _with_more_pairs(self, kernel: Kernel, first: Replicate, count: int) -> Trial:
        """A pair that outlasts the patience makes this kernel the last resort."""
        pairs, limit = Settings(kernel, 0, 0, 1, count), self._patience(kernel)
        stream = Purpose.TUNING, len(self.trials), 2
        more = self.replicator.pilot(pairs, *stream, limit=limit, reporter=self.reporter)
        self.spent += more.cost.sum() * self.clock.sweep(kernel, 1)
        stuck = raise_unless_slow(self.replicator, more)
        more = more._replace(meeting_time=np.where(more.meeting_time < 0, limit, more.meeting_time))
        trial = self._sized(kernel, jax.tree.map(lambda *x: np.concatenate(x), first, more))
        return trial._replace(variance=np.inf) if stuck else trial

    def inefficiency(self, index: int) -> float:
        """Variance times time, which is measured when it is first asked for."""
        trial = self.trials[index]
        if np.isnan(trial.variance):
            settings = self.settings[index]._replace(num_replicates=_measured(trial))
            pilot = self.replicator.pilot(
                settings, Purpose.TUNING, index, 1, reporter=self.reporter
            )
            self.spent += _measured(trial) * trial.seconds
            variance = (
                np.inf if raise_unless_slow(self.replicator, pilot) else _typical_variance(pilot)
            )
            trial = self.trials[index] = trial._replace(variance=variance)
            self.reporter.say(
                f"  measured {trial.kernel}: variance x time {variance * trial.seconds:.2g}"
            )
        return trial.variance * trial.seconds

    def enough(self, best: int, runs: float, seconds: float | None) -> str | None:
        """Why no further kernel should be tried, if none should."""
        lead = self.trials[best]
        if lead.variance == np.inf and self.spent < _PILOT_SECONDS:
            return None
        if (
            lead.kernel.uses_guide
            and not run_length.has_heavy_tail(lead.meeting_times)
            and lead.meeting_times.mean() <= _DECISIVE_MEETING_TIME * lead.kernel.coupled_cost
        ):
            return "its chains meet almost at once, so no other kernel can do better"
        run = runs * self.settings[best].num_replicates * lead.seconds
        if (run if seconds is None else _BUDGET_AT_STAKE * seconds) < _REPAYMENT * COMPILE_SECONDS:
            return "the run is too short to repay compiling another kernel"
        if self.spent + 2 * _measured(lead) * lead.seconds > _PILOT_SECONDS:
            return "the pilot budget allows no further trial"
        return None

    def hopeless(self) -> bool:
        return self.spent > _HOPELESS_SECONDS and self._collapsed()

    def failure(self, no_guide: str | None) -> failures.SmoothingError:
        tried = "".join(f"\n  {trial}" for trial in self.trials)
        if self.replicator.problem.draws_parameters:
            cause = (
                "the chains did not meet. The filter may be too noisy, or the posterior too far "
                "from one smooth hill: use more particles, fewer parameters or a tighter prior."
            )
        elif self.given.kernel:
            cause = (
                f"the chains of {self.given.kernel} did not meet within max_iterations. Use more "
                "particles, or leave kernel out."
            )
        else:
            cause = "the chains did not meet under any kernel tried."
            cause += f" No guide could be used, since {no_guide}." * bool(no_guide)
        return failures.SmoothingError(f"In the pilot run, {cause}{tried}", Status.NOT_MET)

    def _patience(self, kernel: Kernel) -> int:
        sweep, most = self.clock.sweep(kernel, 2), self.replicator.max_iterations
        if self.given.kernel:
            return most
        if kernel.uses_guide and kernel.coupled_cost == 1:
            return min(_GUIDED_PATIENCE, most)
        patience = int(np.clip(_STAGE_SECONDS / 4 / sweep, _LEAST_PATIENCE, _MOST_PATIENCE))
        if patience * sweep > _STAGE_SECONDS and not kernel.uses_guide and self._collapsed():
            patience = max(int(_STAGE_SECONDS / sweep), _HOPELESS_PATIENCE)
        return min(patience, most)

    def _collapsed(self) -> bool:
        if self.sizes is None:
            self.sizes = collapse.effective_sizes(self.replicator.problem)
        return collapse.has_collapsed(self.sizes)


def _that_fit(replicator: Replicator, kernels: tuple[Kernel, ...]) -> list[Kernel]:
    fitting, refusal = [], None
    for kernel in kernels:
        try:
            replicator.lay_out(kernel)
            fitting.append(kernel)
        except MemoryError as error:
            refusal = refusal or error
    if refusal and not fitting:
        raise refusal
    return fitting


def _typical_variance(pilot: Replicate) -> float:
    variances = pilot.estimate.var(0, ddof=1, dtype=np.float64)
    # A geometric mean does not depend on the units of each component.
    logs = np.log(variances[variances > 0])
    return float(np.exp(logs.mean())) if len(logs) else 1.0


def _measured(trial: Trial) -> int:
    return int(np.clip(_STAGE_SECONDS / trial.seconds, _FEWEST_MEASURED, _MOST_IN_A_STAGE))
