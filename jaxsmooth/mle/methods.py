"""The ways in which a fit goes from one start to the top, and the choice among them."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from jax import Array

from jaxsmooth.calls import causes, faults
from jaxsmooth.calls.preparation import Call, examine, prepare
from jaxsmooth.mcmc.statistics.gradients import Route, Score
from jaxsmooth.mle import ending, minibatches, newton, optimizers, warm_up
from jaxsmooth.mle.ascent import (
    REPLICATES,
    SPELL,
    Ascent,
    Progress,
    Visit,
    with_curvature,
    with_state_of,
)
from jaxsmooth.mle.checkpoints import Keeper
from jaxsmooth.mle.coordinates import Coordinates
from jaxsmooth.mle.laplace_climb import Climber, terms
from jaxsmooth.mle.likelihood_estimator import are_cheap
from jaxsmooth.mle.quasi_newton import QuasiNewton
from jaxsmooth.mle.response_surface import SurfaceSearch
from jaxsmooth.mle.result import Fit, make_fit
from jaxsmooth.model import failures
from jaxsmooth.model.constraints import Space
from jaxsmooth.model.panel import PanelProblem
from jaxsmooth.model.problem import MANY_SERIES, Conditional
from jaxsmooth.model.status import Status
from jaxsmooth.results.labels import Labels
from jaxsmooth.results.places import listed
from jaxsmooth.runtime.replicator import Replicator
from jaxsmooth.toolbox import streams
from jaxsmooth.toolbox.backend.compiling import compile_ahead, has_spare_core
from jaxsmooth.toolbox.streams import Purpose
from jaxsmooth.toolbox.tolerances import LITTLE_GAIN
from jaxsmooth.tuning.options import Options
from jaxsmooth.tuning.plan import Request, fits_by_surface

#: A score that has not settled by then is left to the Newton steps, or to `resume=`.
MOST_STEPS = 1000
#: A fit on minibatches that is validated stops itself, mostly long before this.
MOST_VALIDATED_STEPS = 100_000
#: The cost of the information grows with the square of this.
MOST_PARAMETERS_FOR_STDERR = 30
# A fit goes on from a higher point that its intervals came upon, up to this many times.
_MOST_MOVES = 6
# The first steps of a large panel's fit are taken on about this many rows, from whole series.
_ROWS_OF_A_SUBSET = 8192
_CLOSES_OVER = "js.fit cannot run on a model that closes over a traced value. Pass it in params."


@dataclasses.dataclass(frozen=True)
class Fitter:
    """A fit from one start. Unless it `is_final`, it is one of several and needs no intervals.

    If it has the `early_steps` of a fit to some of its series, it starts near the top.
    """

    key: Array
    target: Conditional
    labels: Labels
    space: Space
    options: Options
    keeper: Keeper
    optimizer: Any
    num_steps: int | None
    standard_errors: bool | None
    pathwise: bool
    batch_size: int | None
    is_final: bool = True
    early_steps: tuple[Visit, ...] = ()
    extras: minibatches.Extras = minibatches.NO_EXTRAS

    @property
    def follows_scores(self) -> bool:
        """Whether the user gave something that only an ascent by scores takes."""
        given = (self.optimizer, self.num_steps, *self.options.settings[1:])
        return any(setting is not None for setting in given)

    @property
    def wants_stderr(self) -> bool:
        is_few = self.space.size_in_one_series <= MOST_PARAMETERS_FOR_STDERR
        return is_few if self.standard_errors is None else self.standard_errors

    def run(self, resume: Fit | None) -> Fit:
        space = self.space
        optimizer = self.optimizer or optimizers.default_optimizer(space.size_in_one_series)
        optimizers.check(optimizer, space.tree(space.start()))
        if resume is not None:
            _check_resumed(resume, space)
        if self.batch_size is not None:
            return self._on_minibatches(optimizer, resume)
        if resume is None and (nearer := self._after_a_subset()):
            return nearer.run(None)
        each_step = self.options.num_replicates or REPLICATES
        request = Request(
            derivatives=1 + self.wants_stderr, pathwise=self.pathwise, tabulates=True, is_fit=True
        )
        options = dataclasses.replace(self.options, num_replicates=each_step)
        call = examine(self.key, self.target, Score(space.free), options, request)
        if call.facts.traced:
            raise TypeError(_CLOSES_OVER)
        if not self.follows_scores and fits_by_surface(call.facts, call.request, self._has_own):
            return self._by_surfaces(call, resume)
        try:
            return self._by_scores(call, optimizer, resume)
        except failures.SmoothingError as error:
            if not self._values_may_serve(error, call):
                raise
            self.options.reporter.say("The scores do not serve this model. Going on by values.")
            return self._by_surfaces(call, error.partial or resume)

    @property
    def _has_own(self) -> bool:
        return self.space.size_in_one_series < len(self.space.moving)

    def _after_a_subset(self) -> "Fitter | None":
        """The fit of a large panel from the end of a sound fit of a few of its series."""
        target, size = self.target, max(_ROWS_OF_A_SUBSET // self.target.num_steps, MANY_SERIES + 1)
        is_plain = not (self.follows_scores or self.options.guide or target.parameters.own)
        is_plain &= self.wants_stderr and self.is_final and not self.early_steps
        if not is_plain or target.num_series < 2 * size:
            return None
        assert isinstance(target, PanelProblem)
        series = np.random.default_rng(0).choice(target.num_series, size, replace=False)
        series = series[np.argsort(-target.informative_lengths()[series], kind="stable")]
        names = tuple(target.names[index] for index in series)
        self.options.reporter.say(f"Fitting {size} of the {target.num_series:,} series first.")
        subset = dataclasses.replace(
            self,
            key=streams.branch(streams.from_user(self.key), Purpose.ASCENT),
            target=dataclasses.replace(target.part(series), names=names, places=None),
            labels=self.labels.part(series),
            keeper=Keeper(),
            is_final=False,
        )
        try:
            first = subset.run(None)
        except failures.SmoothingError:  # The fit of all the series will name any real fault.
            return None
        if not (first.converged and first.progress.visits):
            return None
        space = self.space.starting_at(first.z)
        target = dataclasses.replace(target, parameters=space.parameters)
        steps = tuple(visit._replace(unbiased=False) for visit in first.progress.visits)
        return dataclasses.replace(self, target=target, space=space, early_steps=steps)

    def _values_may_serve(self, error: failures.SmoothingError, call: Call) -> bool:
        """Whether the fault lies in the derivatives alone, and nothing asks for those."""
        is_of_score = error.status in (Status.NOT_SMOOTH, Status.BAD_VALUE, Status.DENSITY_MISMATCH)
        is_few = len(self.space.names) <= MOST_PARAMETERS_FOR_STDERR
        is_free = not (self.follows_scores or self.pathwise or self.options.kernel)
        return is_of_score and is_few and is_free and bool(call.facts.lacks)

    def _on_minibatches(self, optimizer: Any, resume: Fit | None) -> Fit:
        call = minibatches.planned(
            self.key, self.target, self.space, self.options, self.pathwise, resume
        ).announced()
        if self.optimizer is None and call.plan.kernels[0].offers.follows_gradients:
            optimizer = optimizers.for_carried_paths(self.space.size_in_one_series)
        assert self.batch_size is not None
        learner = minibatches.Learner(
            call, self.target, self.space, optimizer, self.batch_size, resume, self.extras
        )
        usual = MOST_VALIDATED_STEPS if self.extras.validation else MOST_STEPS
        with self.keeper.keeping(learner.result):
            return learner.run(self.num_steps or learner.num_steps + usual, self.keeper.counting)

    def _by_scores(self, call: Call, optimizer: Any, resume: Fit | None) -> Fit:
        space, reporter = self.space, self.options.reporter
        ascent = Ascent(prepare(call, final=False), space, optimizer, not self.num_steps)
        progress = _first_progress(ascent, resume)
        progress = progress._replace(visits=progress.visits or self.early_steps)
        if not self.num_steps and (hopeful := warm_up.hopeful(ascent)):
            reporter.say("The guide is in doubt at the start. Trying it further uphill.")
            if warm := warm_up.run(hopeful, _first_progress(hopeful, resume)):
                ascent, progress = hopeful, warm
        if ascent.call.plan.route == Route.DENSITIES:
            faults.refuse(faults.of_model(ascent.call, progress.kernel))
        if not (self.wants_stderr or self.follows_scores) and ascent.call.plan.route == Route.GUIDE:
            progress, found = self._by_quasi_newton(ascent, progress)
            if found:
                return found
        climb = _Climb(self, ascent, progress)
        # A fit that had settled short of the maximum needs fresh steps, or it would repeat itself.
        stalled = (
            resume is not None and not resume.converged and progress.settled(space.constrained)
        )
        with self.keeping(
            lambda: climb.progress, lambda: ascent.call_at(climb.progress.z).replicator
        ):
            is_free = self.wants_stderr and not (self.follows_scores or self._has_own)
            is_smooth = ascent.call.plan.route == Route.GUIDE
            if is_free and is_smooth and not progress.window() and (found := climb.by_laplace()):
                return found
            reporter.say(f"Gradient ascent with {progress.kernel}.")
            return climb.run(self.num_steps or len(progress.visits) + SPELL * stalled)

    def _by_quasi_newton(self, ascent: Ascent, progress: Progress) -> tuple[Progress, Fit | None]:
        """Return where it came to, and the fit if that is the maximum."""
        reporter = self.options.reporter
        reporter.say("Quasi-Newton steps on Laplace's approximation, corrected by unbiased scores.")
        with reporter.counter("steps", None) as bar:
            search = QuasiNewton(ascent, progress, self.keeper.counting(bar))
            with self.keeping(
                lambda: search.progress, lambda: ascent.call_at(search.progress.z).replicator
            ):
                if not search.run(MOST_STEPS):
                    return search.progress, None
                there = ascent.call_at(search.progress.z, seeks=True)
                ending.check_end(ascent.call, there, progress.kernel, self.labels, refined=False)
                faults.refuse(faults.of_model(there, progress.kernel))
                fitted = make_fit(self.space, search.progress, None, False).shown_to_be_top(
                    search.left
                )
                fitted = ending.with_note_of_start(fitted, ascent.call, there)
                return search.progress, ending.completed(fitted, there)

    def _by_surfaces(self, call: Call, resume: Fit | None) -> Fit:
        space, reporter = self.space, self.options.reporter
        call = call.asking(derivatives=0, tabulates=False)
        visits: tuple[Visit, ...] = () if resume is None else resume.progress.visits
        z = space.start(None if resume is None else resume.space.values(resume.z))
        call = call if resume is None else call.at(space, z)
        call = call.announced() if are_cheap(call) else prepare(call, final=False)
        wants_stderr = self.standard_errors is not False
        reporter.say("Fitting response surfaces to values of the likelihood.")
        with reporter.counter("values", None) as bar:
            report = self.keeper.counting(bar)
            search = SurfaceSearch(call, space, z, report, visits, needs_stderr=wants_stderr)
            with self.keeping(lambda: search.progress, lambda: call.at(space, search.z).bound):
                for moves in range(_MOST_MOVES + 1):
                    quadratic = search.run()
                    fitted, higher = make_fit(space, search.progress, quadratic, True), None
                    if quadratic and self.is_final and wants_stderr:
                        may_move = moves < _MOST_MOVES
                        fitted, higher = ending.surveyed(
                            fitted, quadratic, search.estimator, may_move
                        )
                    if higher is None:
                        break
                    search.jump_to(higher)
                there = search.call.at(space, fitted.z)
                if not search.estimator.kernel.uses_guide:
                    ending.check_end(there, there, search.estimator.kernel, self.labels, True)
                fitted = fitted if wants_stderr else fitted.without_stderr()
                fitted = ending.with_note_of_start(fitted, search.call, search.call)
                return ending.completed(fitted, search.call, search.estimator.target.guide)

    @contextlib.contextmanager
    def keeping(
        self, progress: Callable[[], Progress], last_tried: Callable[[], Replicator]
    ) -> Iterator[None]:
        """Keep the fit so far, and give an error its cause."""
        with self.keeper.keeping(lambda: make_fit(self.space, progress(), None, False)):
            try:
                yield
            except failures.SmoothingError as error:
                steps, replicator = len(progress().visits), last_tried()
                causes.explain(error, error.target or replicator.problem, replicator.statistic)
                if steps and Status.IMPOSSIBLE_OBSERVATION <= error.status < Status.BAD_VALUE:
                    error.add("If a parameter left its range, declare it in constraints=.")
                error.args = (f"The fit failed after {steps} steps. {error}",)
                raise


@dataclasses.dataclass
class _Climb:
    """An ascent by scores, which goes on until something other than its scores shows the top."""

    fitter: Fitter
    ascent: Ascent
    progress: Progress

    def run(self, least: int) -> Fit:
        fitter, earlier = self.fitter, None
        last = fitter.num_steps or len(self.progress.visits) + MOST_STEPS
        while True:
            self._ascend(least, last)
            there = self.ascent.call_at(self.progress.average(), seeks=self.ascent.call.plan.guided)
            if fitter.wants_stderr and self.progress.window():
                fitted, there = self._refined(there)
                refined, is_done = True, fitted.converged or fitted.is_unidentified
            else:
                fitted = earlier = self._compared(there, earlier)
                refined, is_done = False, fitted.converged
            if is_done or len(self.progress.visits) >= last:
                break
            least = min(2 * len(self.progress.visits), last)
        return self._ended(fitted, there, refined)

    def by_laplace(self) -> Fit | None:
        """The fit from the top of Laplace's approximation, or `None` if that is too far off."""
        first = self.progress
        if self.fitter.early_steps and (found := self._if_near(self.ascent.call)):
            return found
        self._climb_laplace()
        if found := self._if_near(self.ascent.call_at(self.progress.z, seeks=True)):
            return found
        self.progress = first
        return None

    def _if_near(self, there: Call) -> Fit | None:
        """The fit by unbiased Newton steps alone, if they reach the top from this call's point."""
        if not there.plan.guided:
            return None
        try:
            fitted, there = self._refined(there)
        except failures.SmoothingError:  # The ascent that follows will name any real fault.
            return None
        is_done = fitted.converged or fitted.is_unidentified
        return self._ended(fitted, there, refined=True) if is_done else None

    def _climb_laplace(self) -> None:
        fitter, target = self.fitter, self.ascent.call.bound.problem.typical()
        fitter.options.reporter.say("Newton steps on Laplace's approximation, then unbiased ones.")
        climber = Climber(Coordinates.of(fitter.space), target.with_guide(None))
        now = climber.start(self.progress.z, self.progress.guide or target.guide)
        compile_ahead(terms, Score(fitter.space.free), target)
        if has_spare_core():
            with_curvature(self.ascent.call.replicator).compile_ahead(self.progress.kernel)
        with fitter.options.reporter.counter("steps", None) as bar:
            report = fitter.keeper.counting(bar)
            while climber.goes_on(now):
                if (now := climber.advance(now)).probe == 0:  # A step was taken.
                    z, _, slope, _ = now.top
                    visits = (*self.progress.visits, Visit(z, slope, np.nan, unbiased=False))
                    self.progress = self.progress._replace(z=z, visits=visits)
                    report()

    def _ended(self, fitted: Fit, there: Call, refined: bool) -> Fit:
        ending.check_end(self.ascent.call, there, self.progress.kernel, self.fitter.labels, refined)
        fitted = ending.with_note_of_start(fitted, self.ascent.call, there)
        return ending.completed(fitted, there) if refined else fitted

    def _ascend(self, least: int, last: int) -> None:
        """Take at least `least` steps in all, and more while the scores have not settled."""
        fitter, constrained = self.fitter, self.fitter.space.constrained
        # With no Newton steps to follow, the ascent must go all the way.
        has_ended = Progress.settled if fitter.wants_stderr else Progress.arrived
        with fitter.options.reporter.counter(
            "steps", fitter.num_steps, len(self.progress.visits)
        ) as bar:
            report = fitter.keeper.counting(bar)
            while len(self.progress.visits) < (
                least if has_ended(self.progress, constrained) else last
            ):
                self.progress = self.ascent.step(self.progress)
                report()

    def _refined(self, there: Call) -> tuple[Fit, Call]:
        """Newton steps and intervals, again from any higher point that those come upon."""
        fitter, ascent, z = self.fitter, self.ascent, self.progress.average()
        reporter, may_move = fitter.options.reporter, not fitter.num_steps
        for moves in range(_MOST_MOVES + 1):
            faults.refuse(faults.of_model(there, there.plan.kernels[0]))
            with reporter.counter("replicates for the information", None) as bar:
                quadratic = newton.refine(ascent, there, z, may_move, fitter.keeper.counting(bar))
            fitted = make_fit(fitter.space, self.progress, quadratic, may_move)
            if not (fitter.is_final and (may_move or fitted.converged)):
                break
            with reporter.counter("values for the intervals", None) as bar:
                estimator = ending.estimator_at(there, fitted, fitter.keeper.counting(bar))
                moves_on = may_move and moves < _MOST_MOVES
                fitted, higher = ending.surveyed(fitted, quadratic, estimator, moves_on)
            if higher is None or not moves_on:
                break
            self.progress = self.progress.jumped_to(z := higher)
            there = ascent.call_at(z, seeks=ascent.call.plan.guided)
        return fitted, there

    def _compared(self, there: Call, earlier: Fit | None) -> Fit:
        """With no information, the top is where the last half of the steps has gained nothing.

        Scores that look like noise do not show it, since they may be noisy on a long slope.
        """
        space, progress = self.fitter.space, self.progress
        faults.refuse(faults.of_model(there, progress.kernel))
        fitted = ending.completed(make_fit(space, progress, None, False), there)
        if not progress.arrived(space.constrained):
            return fitted
        if earlier is None:
            half = progress._replace(visits=progress.visits[: len(progress.visits) // 2])
            half = half._replace(z=half.visits[-1].z)
            earlier = ending.completed(make_fit(space, half, None, False), there)
        gain = fitted.log_likelihood - earlier.log_likelihood
        noise = np.hypot(fitted.log_likelihood_stderr, earlier.log_likelihood_stderr)
        return (
            fitted.shown_to_be_top(max(gain, 0) + noise) if gain < LITTLE_GAIN + noise else fitted
        )


def _check_resumed(earlier: Fit, space: Space) -> None:
    if not isinstance(earlier, Fit) or earlier.space.names != space.names:
        raise ValueError(
            f"resume must be a js.Fit whose free parameters are {listed(space.names)}."
        )


def _first_progress(ascent: Ascent, earlier: Fit | None) -> Progress:
    """Any earlier progress, of which only the position is kept if the constraints changed."""
    space = ascent.space
    if earlier is None:
        return ascent.start(space.start())
    if earlier.minibatches or not space.has_bounds_of(earlier.space):
        return ascent.start(space.start(earlier.space.values(earlier.z)))
    fresh = ascent.start(earlier.progress.z)
    progress = with_state_of(fresh, earlier.progress)
    same_kind = progress.kernel.uses_guide == fresh.kernel.uses_guide
    return progress._replace(
        kernel=ascent.given.kernel or (progress if same_kind else fresh).kernel
    )
