"""The search for the least variance times time. Its random streams are not the main run's."""

import dataclasses
from typing import Any

import numpy as np

from jaxsmooth.mcmc.kernels.kernel import Kernel
from jaxsmooth.mcmc.unbiased import Replicate
from jaxsmooth.model import failures
from jaxsmooth.model.status import Status
from jaxsmooth.runtime.replicator import Replicator, Settings
from jaxsmooth.toolbox import budgets, trees
from jaxsmooth.toolbox.progress import SILENT, Reporter
from jaxsmooth.toolbox.streams import Purpose
from jaxsmooth.toolbox.tolerances import MANY_RUNS
from jaxsmooth.tuning import collapse, run_length
from jaxsmooth.tuning.plan import Plan
from jaxsmooth.tuning.report import Trial, Tuning
from jaxsmooth.tuning.work import Work, work_of

# The fewest pairs or replicates in one stage, and the sweeps to expect of a pair.
_FEWEST_PAIRS, _USUAL_SWEEPS = 8, 20
#: A pair is given at least this many sweeps to meet. A sound guide meets in a few, so a wait of the
#: second number shows a heavy tail. That is also the least where the weights collapse.
PATIENCE, SHORT_PATIENCE = 300, 60
# Guided chains that meet this soon are nearly independent draws, which no other kernel can beat.
_DECISIVE_MEETING_TIME = 4.0
# A pilot that shows a heavy tail gains this many times its pairs.
_MORE_FOR_A_TAIL = 4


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
    if plan.guided and plan.kernels[0].uses_guide and replicator.goes_by_series(plan.kernels[0]):
        return _from_guides(replicator, plan, given)
    pilots = _Pilots(replicator, given, work_of(replicator.problem), reporter, long)
    best, ending = None, "k and the lag follow from the pilot's meeting times"
    for index, kernel in enumerate(_that_fit(replicator, plan.kernels)):
        if best is None and pilots.hopeless(kernel):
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


def _from_guides(replicator: Replicator, plan: Plan, given: Settings) -> Tuning:
    """A pilot of a large panel would show only its slowest series, and cost as much as the run."""
    kernel, count = plan.kernels[0], given.num_replicates or MANY_RUNS
    given = given._replace(kernel=kernel, num_replicates=count)
    settings = run_length.from_guide(given, replicator.problem, count)
    return Tuning(*settings, (), f"{plan.why}; k, m and the lag follow from the series' guides")


def raise_unless_slow(replicator: Replicator, pilot: Replicate) -> bool:
    """Whether a pilot ended on a pair that did not meet. Any other fault is raised."""
    fault = trees.row(pilot.fault, -1)
    if fault.status != Status.NOT_MET:
        failures.raise_if_known(fault, replicator.problem)
    return bool(fault.status)


@dataclasses.dataclass
class _Pilots:
    """The trials so far, the settings that each would run with, and their predicted work."""

    replicator: Replicator
    given: Settings
    work: Work
    reporter: Reporter
    long: bool
    trials: list[Trial] = dataclasses.field(default_factory=list)
    settings: dict[int, Settings] = dataclasses.field(default_factory=dict)
    spent: float = 0.0
    sizes: Any = None

    def meet(self, kernel: Kernel) -> Trial:
        """Run pairs to their meeting."""
        sweep, index = self.work.sweep(kernel, 2), len(self.trials)
        count = _in_a_stage(_USUAL_SWEEPS * sweep)
        if self.replicator.problem.draws_parameters:
            count = MANY_RUNS  # Its meeting times have long tails, and are short on average.
        cost = count * _USUAL_SWEEPS * sweep
        wait = f": about {cost * budgets.SECONDS_EACH:.0f} s of one core if they meet soon"
        wait *= cost > budgets.COMPILATION
        self.reporter.say(f"  trying {kernel} on {count} pairs of chains{wait}")
        limit = self._patience(kernel)
        pilot = self.replicator.meet(kernel, count, index, 0, limit=limit, reporter=self.reporter)
        self.spent += budgets.COMPILATION + pilot.cost.sum() * sweep / kernel.coupled_cost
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
        settings, cost = run_length.sized(self.replicator, given, pilot, self.work, self.long)
        self.settings[len(self.trials)] = settings
        return Trial(kernel, pilot.meeting_time, *settings[1:4], cost * budgets.SECONDS_EACH)  # type: ignore[call-arg]

    def _pairs_for_the_tail(self, trial: Trial, pilot: Replicate) -> int:
        """More pairs, if the first show a heavy tail or are too few to vouch for a guided run."""
        wanted = _MORE_FOR_A_TAIL * len(pilot.cost) * run_length.has_heavy_tail(pilot.meeting_time)
        pair = pilot.cost.mean() * self.work.sweep(trial.kernel, 1)
        if trial.kernel.uses_guide and not self.replicator.problem.draws_parameters:
            # Its rare large weights show only in many filters.
            run = self.settings[len(self.trials)].num_replicates * _cost(trial)
            wanted = max(wanted, budgets.PILOT_SHARE * run / pair - len(pilot.cost))
        return int(min(wanted, budgets.COMPILATION / pair))

    def _with_more_pairs(self, kernel: Kernel, first: Replicate, count: int) -> Trial:
        """A pair that outlasts the patience makes this kernel the last resort."""
        index, limit = len(self.trials), self._patience(kernel)
        more = self.replicator.meet(kernel, count, index, 2, limit=limit, reporter=self.reporter)
        self.spent += more.cost.sum() * self.work.sweep(kernel, 1)
        stuck = raise_unless_slow(self.replicator, more)
        more = more._replace(meeting_time=np.where(more.meeting_time < 0, limit, more.meeting_time))
        trial = self._sized(kernel, trees.joined([first, more]))
        return trial._replace(variance=np.inf) if stuck else trial

    def inefficiency(self, index: int) -> float:
        """Variance times time, which is measured when it is first asked for."""
        trial = self.trials[index]
        if np.isnan(trial.variance):
            settings = self.settings[index]._replace(num_replicates=_in_a_stage(_cost(trial)))
            pilot = self.replicator.pilot(
                settings, Purpose.TUNING, index, 1, reporter=self.reporter
            )
            self.spent += settings.num_replicates * _cost(trial)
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
        if lead.variance == np.inf and self.spent < budgets.RUN:
            return None
        if (
            lead.kernel.uses_guide
            and not run_length.has_heavy_tail(lead.meeting_times)
            and lead.meeting_times.mean() <= _DECISIVE_MEETING_TIME * lead.kernel.coupled_cost
        ):
            return "its chains meet almost at once, so no other kernel can do better"
        if lead.kernel.offers.follows_gradients and not run_length.has_heavy_tail(
            lead.meeting_times
        ):
            return "its chains meet, and particles would need to be far more"
        run, most = runs * self.settings[best].num_replicates * _cost(lead), budgets.RUN
        if seconds is not None:
            run = seconds / budgets.SECONDS_EACH
            most = min(most, budgets.PILOT_SHARE * run)
        if run < budgets.SHORT_RUN:
            return "the run is too short to repay compiling another kernel"
        if self.spent + 2 * _in_a_stage(_cost(lead)) * _cost(lead) > most:
            return "the pilot budget allows no further trial"
        return None

    def hopeless(self, kernel: Kernel) -> bool:
        """Whether to give up before this kernel, when none has met."""
        if self._gradients_failed and not kernel.uses_guide and self._collapsed():
            return collapse.is_hopeless(self.sizes, self.replicator.problem)
        return self.spent > budgets.SHORT_RUN and self._collapsed()

    @property
    def _gradients_failed(self) -> bool:
        return any(x.kernel.offers.follows_gradients and not x.met for x in self.trials)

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
            cause += (
                " Hamiltonian chains stay apart if the states have several modes, as when their "
                "signs are in doubt. If parts of the state are independent, make each a series of "
                "a js.panel."
            ) * self._gradients_failed
            cause += f" No guide could be used, since {no_guide}." * bool(no_guide)
        return failures.SmoothingError(f"In the pilot run, {cause}{tried}", Status.NOT_MET)

    def _patience(self, kernel: Kernel) -> int:
        sweep, most = self.work.sweep(kernel, 2), self.replicator.max_iterations
        if self.given.kernel:
            return most
        if kernel.offers.follows_gradients:
            return min(PATIENCE, most)
        if kernel.uses_guide and kernel.coupled_cost == 1:
            return min(SHORT_PATIENCE, most)
        if PATIENCE * sweep > budgets.COMPILATION and not kernel.uses_guide and self._collapsed():
            return min(max(int(budgets.COMPILATION / sweep), SHORT_PATIENCE), most)
        return min(max(int(budgets.BRIEF / sweep), PATIENCE), most)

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


def _cost(trial: Trial) -> float:
    return trial.seconds / budgets.SECONDS_EACH


def _in_a_stage(each: float) -> int:
    """As many as take about as long as compiling their kernel did."""
    return int(np.clip(budgets.COMPILATION / each, _FEWEST_PAIRS, MANY_RUNS))
