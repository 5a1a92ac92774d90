"""Stochastic gradient ascent on minibatches of a panel's series (Robbins and Monro, 1951).

The score is a sum over the series, so that of a random few, scaled up, is unbiased. The noise
between series is far larger than that of a filter, so each gets one short replicate. Where that
needs a large guide, each carries its path instead.
"""

import copy
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import optax
from jax import Array

from jaxsmooth.calls import faults
from jaxsmooth.calls.continuation import data_digest, is_of_data
from jaxsmooth.calls.preparation import Call, examine
from jaxsmooth.guides import search
from jaxsmooth.guides.guide import Diagnostic
from jaxsmooth.mcmc.kernels.guided import Guided, guided
from jaxsmooth.mcmc.kernels.hamiltonian import hamiltonian
from jaxsmooth.mcmc.statistics.gradients import Route, Score
from jaxsmooth.mcmc.weights import Schedule
from jaxsmooth.mle import batching, validation
from jaxsmooth.mle.ascent import Progress, Visit, optimizer_step, with_state_of
from jaxsmooth.mle.batching import Group
from jaxsmooth.mle.carried import CarriedScore
from jaxsmooth.mle.minibatch_score import MinibatchScore, Scores
from jaxsmooth.mle.optimizers import NETWORK_SIZE
from jaxsmooth.mle.result import CARRIED, UNBIASED, Fit, Minibatches, fit_on_minibatches
from jaxsmooth.mle.validation import Watch
from jaxsmooth.model import failures
from jaxsmooth.model.constraints import Space
from jaxsmooth.model.panel import PanelProblem
from jaxsmooth.model.problem import Conditional
from jaxsmooth.model.status import Status
from jaxsmooth.results.places import listed
from jaxsmooth.toolbox import budgets
from jaxsmooth.toolbox.backend.keys import to_words
from jaxsmooth.toolbox.trees import Tree
from jaxsmooth.tuning import candidates, guide_search, tuner
from jaxsmooth.tuning.diagnosis import Diagnosis
from jaxsmooth.tuning.options import Options
from jaxsmooth.tuning.plan import Request, against_density

# The running likelihood is an average over about the first number's share of the steps, and so are
# a network's weights, which seldom stop improving. Few parameters soon settle, and get the second.
_AVERAGED, _AVERAGED_IF_FEW = 1 / 20, 1 / 4
# The trace keeps evenly spaced steps, and no more than this many.
_LONGEST_TRACE = 128
# Fewer would save little beside the cost of moving the guide.
_FEWEST_PARTICLES = 16
# A series may fail at this many visits running, as poor parameters can make it do for a while.
_MOST_FAILED_VISITS = 5
# The largest share of the recent scores that may lack their correction. Each of those is only a
# little biased.
_MOST_BIASED = 0.05
# The share of biased scores is averaged over at least about this many scores.
_SCORES_AVERAGED = 100
# A fit gives up after this many steps in a row at which every series failed.
_MOST_FAILURES = 60
# With carried paths, the training likelihood that is shown is that of up to this many series.
_SERIES_SHOWN = 8


def planned(
    key: Array,
    panel: Conditional,
    space: Space,
    options: Options,
    pathwise: bool,
    resume: Fit | None,
) -> Call:
    """On one series. The parameters change at each step, so the guides are not diagnosed."""
    options = dataclasses.replace(options, num_replicates=options.num_replicates or 1, guide=None)
    # Carried paths take their scores in their own coordinates, so they need no route to be planned.
    carries = options.kernel is not None and options.kernel.offers.follows_gradients
    request = Request(derivatives=int(not carries), pathwise=pathwise, minibatch=True)
    call = examine(key, panel.one_series(), Score(space.free), options, request, pads=False)
    if options.kernel is None and _should_carry(call, resume):
        lacks_density = against_density(call.facts, None)
        return call.asking(kernel=hamiltonian("noise" if lacks_density else None), derivatives=0)
    if not call.plan.awaits_search:
        return call
    if not search.each_is_faithful(call.bound.problem):
        return dataclasses.replace(call, diagnosis=Diagnosis(Diagnostic.UNFAITHFUL))
    wanted = guide_search.usual_variance(panel) / budgets.WANTED_VARIANCE
    kernel = options.kernel or guided(candidates.power_above(max(wanted, _FEWEST_PARTICLES)))
    return dataclasses.replace(call.asking(kernel=kernel), diagnosis=Diagnosis())


def _should_carry(call: Call, resume: Fit | None) -> bool:
    """A guide costs the cube of the state's size at every visit. A resumed fit keeps its method."""
    has_settings = any(value is not None for value in call.asked.settings[1:4])
    if resume is not None and resume.minibatches and not has_settings:
        return resume.minibatches.method == CARRIED
    return call.facts.is_wide_and_smooth and not has_settings


class Extras(NamedTuple):
    """What a fit on minibatches may also have: series to watch it by, and a penalty."""

    validation: PanelProblem | None = None
    log_prior: Callable[[Tree], Any] | None = None


NO_EXTRAS = Extras()


class _State(NamedTuple):
    """`mean` is the average of the recent values of `z`, and `best` the one that validated best."""

    progress: Progress
    mean: np.ndarray
    record: Minibatches
    best: np.ndarray


class Learner:
    """`state` is replaced whole at each step, so that an interruption finds it in order."""

    def __init__(
        self,
        call: Call,
        panel: Conditional,
        space: Space,
        optimizer: optax.GradientTransformation,
        batch_size: int,
        resume: Fit | None,
        extras: Extras,
    ):
        assert isinstance(panel, PanelProblem)
        self.call, self.space, self.optimizer, self.batch_size = call, space, optimizer, batch_size
        kernel = call.plan.kernels[0]
        z = space.start(None if resume is None else resume.space.values(resume.z))
        self.method, kept = CARRIED if kernel.offers.follows_gradients else UNBIASED, None
        progress = Progress(z, optimizer.init(space.tree_of_changes(z)), kernel)
        self.state = _State(progress, z, Minibatches(method=self.method), z)
        if resume is not None and resume.minibatches and space.has_bounds_of(resume.space):
            earlier, record = with_state_of(progress, resume.progress), resume.minibatches
            is_same = resume.data is not None and is_of_data(resume.data, panel)
            if (
                is_same
                and record.method == self.method
                and earlier.kernel.uses_guide == kernel.uses_guide
            ):
                kept = copy.deepcopy(earlier.guide)
            # The estimates of a fit that was validated may be from long before its last step.
            mean = earlier.z if record.best_step < record.num_steps else resume.z
            record = record._replace(method=self.method)
            if extras.validation is None:
                record = record._replace(validation_steps=np.zeros(0, int), validation=np.zeros(0))
            self.state = _State(earlier._replace(kernel=kernel), mean, record, resume.z)
        kind: Any = CarriedScore if self.method == CARRIED else MinibatchScore
        self.scores = kind(call, panel, space, kept)
        self.seed = np.asarray(to_words(call.bound.key)).tolist()
        self.rows = np.asarray(panel.steps.observed).sum(1)
        self.groups = batching.by_length(
            panel.informative_lengths(), panel.num_steps, 2 * batch_size
        )
        self.prior_slope = extras.log_prior and _slope_of(extras.log_prior, space)
        self.watch = extras.validation and Watch(call, extras.validation, space)
        some = np.random.default_rng(0).choice(
            panel.num_series, min(batch_size, _SERIES_SHOWN), False
        )
        self.shown = Watch(call, panel.part(some), space) if not space.parameters.own else None
        watched = np.asarray((extras.validation or panel.part(some)).steps.observed).sum()
        self.spacing = validation.steps_between(watched, batch_size * max(self.rows.mean(), 1))
        self.faults = np.zeros((2, panel.num_series), np.int32)
        self.failed_visits = np.zeros(panel.num_series, int)
        self.sound, self.failures, self.biased_share = self.state.progress.z, 0, 0.0

    @property
    def num_steps(self) -> int:
        return self.state.record.num_steps

    def run(self, num_steps: int, counting: Callable[[Any], Callable[[], Any]]) -> Fit:
        """Take steps up to this total. `counting` turns a progress bar into a report."""
        reporter, kernel = self.call.asked.reporter, self.state.progress.kernel
        faults.refuse(faults.of_model(self.call, kernel) if self._uses_densities else iter(()))
        reporter.say(
            f"Gradient ascent on {self.batch_size} series a step, by {self.method} with {kernel}."
        )
        with reporter.counter("steps", num_steps, self.num_steps) as bar:
            report = counting(bar)
            while self.num_steps < num_steps and not validation.has_stalled(self.state.record):
                self._step()
                if self.num_steps % self.spacing == 0 or self.num_steps == num_steps:
                    self._measure()
                bar.set_postfix_str(self.state.record.summary(), refresh=False)
                report()
        self._check_end()
        return self.result()

    @property
    def _uses_densities(self) -> bool:
        return self.call.plan.route == Route.DENSITIES or self.method == CARRIED

    def _measure(self) -> None:
        """The likelihood of any series that are watched. Carried paths show none of their own."""
        progress, mean, record, best = self.state
        if self.method == CARRIED and self.shown:
            record = record._replace(log_likelihood=self.shown(mean))
        if self.watch:
            value = self.watch(mean)
            best = mean if value > record.validation.max(initial=-np.inf) else best
            record = record._replace(
                validation_steps=np.append(record.validation_steps, record.num_steps),
                validation=np.append(record.validation, value),
            )
        self.state = _State(progress, mean, record, best)

    def _step(self) -> None:
        progress, mean, record, best = self.state
        step = record.num_steps
        batch = batching.drawn(
            np.random.default_rng([step, *self.seed]), self.groups, self.batch_size
        )
        chosen = batch.series
        found = self.scores.of(step, progress.z, batch, self._schedule(progress.quantile or 1))
        self.faults[:, chosen], biased = found.fault, found.fault.status != Status.OK
        self._count_faults(chosen, found.fault.status > Status.NOT_MET)
        usable, share = found.fault.status <= Status.NOT_MET, min(1, 1 / _AVERAGED / (step + 1))
        gradient = found.score + (self.prior_slope(progress.z) if self.prior_slope else 0)
        gradient *= self.space.derivatives(progress.z)[0]
        biased |= self.method == CARRIED
        waits = found.sweeps_to_meet[~biased]
        visit = Visit(
            progress.z, gradient, waits.mean() if len(waits) else np.nan, not biased.any()
        )
        # So small a share shows only among many scores, however few steps are averaged.
        slower = min(share, max(1 / (step + 1), self.batch_size / _SCORES_AVERAGED))
        self.biased_share += slower * (
            float(np.mean(found.fault.status == Status.NOT_MET)) - self.biased_share
        )
        if usable.any():
            self.sound, self.failures = progress.z, 0
            z, state = optimizer_step(self.optimizer, self.space, visit, progress.optimizer_state)
            usual = np.median(np.nan_to_num(found.sweeps_to_meet[usable], nan=self._patience()))
            # One slow step should not make the next one long.
            wait = min(round(float(usual)), (progress.quantile or 1) + 1)
            progress = progress._replace(z=z, optimizer_state=state, quantile=wait)
        else:  # The last step may have left the region where the model works.
            self._count_failure(int(chosen[0]))
            progress = progress._replace(z=(progress.z + self.sound) / 2)
        record = record._replace(
            num_steps=step + 1,
            biased_steps=record.biased_steps + int(biased.any()),
            log_likelihood=self._running(record.log_likelihood, found, chosen, share),
        )
        progress, record = _noted(progress, record, visit)
        if self.space.size_in_one_series <= NETWORK_SIZE:
            share = min(1, 1 / _AVERAGED_IF_FEW / (step + 1))
        self.state = _State(progress, mean + share * (progress.z - mean), record, best)

    def _schedule(self, wait: int) -> Schedule:
        """Most chains meet within `wait` sweeps, as the last step showed."""
        given = self.call.options.settings
        k = min(wait - 1, np.inf if given.m is None else given.m) if given.k is None else given.k
        return Schedule(
            k, k + wait if given.m is None else given.m, given.lag or wait, self._patience()
        )

    def _patience(self) -> int:
        is_guided = isinstance(self.state.progress.kernel, Guided)
        usual = tuner.SHORT_PATIENCE if is_guided else tuner.PATIENCE
        return min(usual, self.call.asked.max_iterations)

    def _running(self, before: float, found: Scores, chosen: np.ndarray, share: float) -> float:
        known = np.isfinite(found.log_likelihood) & (found.fault.status <= Status.NOT_MET)
        if not (rows := self.rows[chosen[known]].sum()):
            return before
        now = float(found.log_likelihood[known].sum() / rows)
        # The series that failed are the worst, so leaving them out must not raise the figure.
        now = now if known.all() else min(now, before)
        return now if np.isnan(before) else before + share * (now - before)

    def _count_failure(self, series: int) -> None:
        self.failures += 1
        if self.failures == _MOST_FAILURES:
            raise failures.SmoothingError(
                f"Every series failed in {_MOST_FAILURES} steps running. {self._cause(series)} If "
                "a parameter left its range, declare it in constraints=.",
                Status(int(self.faults[0, series])),
            )

    def _cause(self, series: int) -> str:
        (code, time), panel = self.faults[:, series].tolist(), self.scores.panel
        return failures.explain(code, series * (panel.num_steps + 1) + time, panel)

    def _count_faults(self, chosen: np.ndarray, failed: Any) -> None:
        """A series that keeps failing beside others that do not would be left out of the fit."""
        if failed.all():
            return
        self.failed_visits[chosen] = (self.failed_visits[chosen] + 1) * failed
        if self.failed_visits.max() >= _MOST_FAILED_VISITS:
            self._refuse(np.flatnonzero(self.failed_visits >= _MOST_FAILED_VISITS))

    def _refuse(self, failed: np.ndarray) -> None:
        names = listed([self.scores.panel.where(index, "{}") for index in failed.tolist()])
        raise failures.SmoothingError(
            f"The fit would leave out series {names}. {self._cause(int(failed[0]))}",
            Status(int(self.faults[0, failed[0]])),
        )

    def _check_end(self) -> None:
        """Visit again, at the estimates, each series that failed when it was last visited."""
        progress, z = self.state.progress, self._estimate
        failed = np.flatnonzero(self.faults[0] > Status.NOT_MET).astype(np.int32)
        for first in range(0, len(failed), self.batch_size):
            chosen = np.resize(failed[first:], self.batch_size)
            found = self.scores.of(
                self.num_steps,
                z,
                Group(chosen, self.scores.panel.num_steps),
                self._schedule(progress.quantile or 1),
            )
            self.faults[:, chosen] = found.fault
            if (still := found.fault.status > Status.NOT_MET).any():
                self._refuse(np.unique(chosen[still]))
        if self.biased_share > _MOST_BIASED:
            raise failures.SmoothingError(
                f"The estimates would be biased, since the chains of {self.biased_share:.0%} of "
                "the recent scores did not meet in time. Go on with resume= and a kernel with more "
                f"particles than {progress.kernel}.",
                Status.NOT_MET,
            )
        series = self.call.at(self.space, z) if not self.space.parameters.own else self.call
        faults.refuse(faults.of_steps(series.target))
        if self.call.plan.route in (Route.GUIDE, Route.KEYS):
            faults.refuse(faults.of_smoothness(series))

    @property
    def _estimate(self) -> np.ndarray:
        return self.state.best if len(self.state.record.validation) else self.state.mean

    def result(self) -> Fit:
        progress, _, record, _ = self.state
        fitted = fit_on_minibatches(
            self.space, progress._replace(guide=self.scores.kept), self._estimate, record
        )
        data, rows = data_digest(self.scores.panel), int(self.rows.sum())
        return dataclasses.replace(fitted, num_observations=rows, data=data)


def _slope_of(log_prior: Callable[[Tree], Any], space: Space) -> Callable[[np.ndarray], np.ndarray]:
    """The gradient of the user's function in the moving entries of the parameters, at any `z`."""
    if not callable(log_prior):
        raise TypeError(f"log_prior must be a function of params, but is {log_prior!r}.")
    gradient = jax.jit(jax.grad(lambda leaves: log_prior(space.parameters.updated(leaves).whole())))

    def slope(z: np.ndarray) -> np.ndarray:
        if not np.isfinite(found := space.ravel(gradient(space.leaves_at(z)))).all():
            message = failures.explain(Status.BAD_PRIOR)
            raise failures.SmoothingError(f"{message} So must its gradient be.", Status.BAD_PRIOR)
        return found

    return slope


def _noted(progress: Progress, record: Minibatches, visit: Visit) -> tuple[Progress, Minibatches]:
    """A full trace drops every other row, so its memory does not grow with the steps."""
    step = record.num_steps - 1
    spacing = 1 << (step // _LONGEST_TRACE).bit_length()
    if step % spacing:
        return progress, record
    kept = np.flatnonzero(record.steps % spacing == 0)
    record = record._replace(
        steps=np.append(record.steps[kept], step),
        log_likelihoods=np.append(record.log_likelihoods[kept], record.log_likelihood),
    )
    return progress._replace(visits=(*(progress.visits[row] for row in kept), visit)), record
