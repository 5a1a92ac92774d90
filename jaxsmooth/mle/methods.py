"""The ways in which a fit goes from one start to the top, and the choice among them."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from jax import Array

from jaxsmooth.calls import causes, faults
from jaxsmooth.calls.precompilation import FOR_A_FIT, expecting
from jaxsmooth.calls.preparation import Call, examine, prepare
from jaxsmooth.mcmc.statistics.gradients import Route, Score
from jaxsmooth.mle import ending, minibatches, newton, optimizers, warm_up
from jaxsmooth.mle.ascent import REPLICATES, SPELL, Ascent, Progress, Visit, with_state_of
from jaxsmooth.mle.checkpoints import Keeper
from jaxsmooth.mle.likelihood_estimator import are_cheap
from jaxsmooth.mle.quasi_newton import QuasiNewton
from jaxsmooth.mle.response_surface import SurfaceSearch
from jaxsmooth.mle.result import Fit, make_fit
from jaxsmooth.model import failures
from jaxsmooth.model.constraints import Space
from jaxsmooth.model.problem import Conditional
from jaxsmooth.model.status import Status
from jaxsmooth.results.labels import Labels
from jaxsmooth.results.places import listed
from jaxsmooth.runtime.replicator import Replicator
from jaxsmooth.toolbox.tolerances import LITTLE_GAIN
from jaxsmooth.tuning.options import Options
from jaxsmooth.tuning.plan import Request, fits_by_surface

#: A score that has not settled by then is left to the Newton steps, or to `resume=`.
MOST_STEPS = 1000
# The cost of the information grows with the square of this.
_MOST_PARAMETERS_FOR_STDERR = 30
# A fit goes on from a higher point that its intervals came upon, up to so many times.
_MOST_MOVES = 6
NOT_TRACED = "js.fit cannot run under jit or vmap. Use jax.grad(js.log_likelihood)."


@dataclasses.dataclass(frozen=True)
class Fitter:
    """A fit from one start. Unless it `is_final`, it is one of several and needs no intervals."""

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

    @property
    def follows_scores(self) -> bool:
        """Whether the user gave something that only an ascent by scores takes."""
        given = (self.optimizer, self.num_steps, *self.options.settings[1:])
        return any(setting is not None for setting in given)

    @property
    def wants_stderr(self) -> bool:
        is_few = self.space.size_in_one_series <= _MOST_PARAMETERS_FOR_STDERR
        return is_few if self.standard_errors is None else self.standard_errors

    def run(self, resume: Fit | None) -> Fit:
        space = self.space
        optimizer = self.optimizer or optimizers.default_optimizer(space.size_in_one_series)
        optimizers.check(optimizer, space.tree(space.start()))
        if resume is not None:
            _check_resumed(resume, space)
        if self.batch_size is not None:
            return self._on_minibatches(optimizer, resume)
        each_step = self.options.num_replicates or REPLICATES
        request = Request(
            derivatives=1 + self.wants_stderr, pathwise=self.pathwise, tabulates=True, is_fit=True
        )
        options = dataclasses.replace(self.options, num_replicates=each_step)
        call = examine(self.key, self.target, Score(space.free), options, request)
        if call.facts.traced:
            raise TypeError(NOT_TRACED)
        has_own = space.size_in_one_series < len(space.moving)
        if not self.follows_scores and fits_by_surface(call.facts, call.request, has_own):
            return self._by_surfaces(call, resume)
        try:
            return self._by_scores(call, optimizer, resume)
        except failures.SmoothingError as error:
            if not self._values_may_serve(error, call):
                raise
            self.options.reporter.say("The scores do not serve this model. Going on by values.")
            return self._by_surfaces(call, error.partial or resume)

    def _values_may_serve(self, error: failures.SmoothingError, call: Call) -> bool:
        """Whether the fault lies in the derivatives alone, and nothing asks for those."""
        is_of_score = error.status in (Status.NOT_SMOOTH, Status.BAD_VALUE, Status.DENSITY_MISMATCH)
        is_few = len(self.space.names) <= _MOST_PARAMETERS_FOR_STDERR
        is_free = not (self.follows_scores or self.pathwise or self.options.kernel)
        return is_of_score and is_few and is_free and bool(call.facts.lacks)

    def _on_minibatches(self, optimizer: Any, resume: Fit | None) -> Fit:
        call = minibatches.planned(self.key, self.target, self.space, self.options, self.pathwise)
        assert self.batch_size is not None
        learner = minibatches.Learner(
            call.announced(), self.target, self.space, optimizer, self.batch_size, resume
        )
        with self.keeper.keeping(learner.result):
            return learner.run(
                self.num_steps or learner.num_steps + MOST_STEPS, self.keeper.counting
            )

    def _by_scores(self, call: Call, optimizer: Any, resume: Fit | None) -> Fit:
        space, reporter = self.space, self.options.reporter
        ascent_of = functools.partial(
            Ascent, space=space, optimizer=optimizer, may_warm_up=not self.num_steps
        )
        call = expecting(call, FOR_A_FIT, lambda expected: ascent_of(expected).compile_ahead())
        ascent = ascent_of(prepare(call, final=False))
        progress = _first_progress(ascent, resume)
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
        ascent.compile_ahead(progress.kernel)
        reporter.say(f"Gradient ascent with {progress.kernel}.")
        climb = _Climb(self, ascent, progress)
        # A fit that had settled short of the maximum needs fresh steps, or it would repeat itself.
        stalled = (
            resume is not None and not resume.converged and progress.settled(space.constrained)
        )
        with self.keeping(
            lambda: climb.progress, lambda: ascent.call_at(climb.progress.z).replicator
        ):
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
        ending.check_end(self.ascent.call, there, self.progress.kernel, fitter.labels, refined)
        fitted = ending.with_note_of_start(fitted, self.ascent.call, there)
        return ending.completed(fitted, there) if refined else fitted

    def _ascend(self, least: int, last: int) -> None:
        """Take at least so many steps in all, and more while the scores have not settled."""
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
