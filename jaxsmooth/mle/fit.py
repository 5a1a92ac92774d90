"""`fit`."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import optax
from jax import Array

from jaxsmooth.calls import causes
from jaxsmooth.calls.continuation import bind_like, data_digest
from jaxsmooth.calls.precompilation import FOR_A_FIT, expecting
from jaxsmooth.calls.preparation import Call, examine, prepare
from jaxsmooth.calls.reliability import warn_of_collapse
from jaxsmooth.data.schedule import Timing
from jaxsmooth.filtering.series import noise_of_total, precise_log_likelihood
from jaxsmooth.guides.guide import Guide
from jaxsmooth.guides.proposals import follow_guide
from jaxsmooth.mcmc.kernels.kernel import Kernel
from jaxsmooth.mcmc.statistics.gradients import Route, Score
from jaxsmooth.mle import minibatches, newton, ridge, starts, warm_up
from jaxsmooth.mle.ascent import (
    REPLICATES,
    SPELL,
    Ascent,
    Progress,
    Visit,
    check_optimizer,
    with_state_of,
)
from jaxsmooth.mle.likelihood_estimator import LikelihoodEstimator, are_cheap
from jaxsmooth.mle.newton import Quadratic
from jaxsmooth.mle.optimizer import default_optimizer
from jaxsmooth.mle.quasi_newton import QuasiNewton
from jaxsmooth.mle.response_surface import SurfaceSearch
from jaxsmooth.mle.result import Fit, fit_on_ridge, make_fit
from jaxsmooth.model import failures
from jaxsmooth.model.constraints import Space
from jaxsmooth.model.model import Model
from jaxsmooth.model.problem import Conditional
from jaxsmooth.model.status import Status
from jaxsmooth.results.labels import Labels
from jaxsmooth.results.places import listed
from jaxsmooth.runtime import resources
from jaxsmooth.runtime.replicator import Replicator
from jaxsmooth.toolbox import arguments, streams, trees
from jaxsmooth.toolbox.backend.keys import to_words
from jaxsmooth.toolbox.backend.meshes import apart_from_meshes
from jaxsmooth.toolbox.tolerances import SELDOM
from jaxsmooth.toolbox.trees import Tree
from jaxsmooth.toolbox.warn import warn
from jaxsmooth.tuning import conflicts
from jaxsmooth.tuning.options import BASIC, Options, parse
from jaxsmooth.tuning.plan import Request, fits_by_surface

# A score that has not settled by then is left to the Newton steps, or to `resume=`.
_MOST_STEPS = 1000
# The cost of the information grows with the square of this.
_MOST_PARAMETERS_FOR_STDERR = 30
_NOT_TRACED = "js.fit cannot run under jit or vmap. Use jax.grad(js.log_likelihood)."


class _How(NamedTuple):
    """The arguments of `fit` that choose its method, and whether it `tests` its quadratic."""

    optimizer: Any
    num_steps: int | None
    standard_errors: bool | None
    pathwise: bool
    batch_size: int | None
    tests: bool = True


@apart_from_meshes
def fit(
    key: Array,
    model: Model,
    params: Tree,
    ys: Tree,
    *,
    inputs: Tree = None,
    times: Any = None,
    at: Any = None,
    start_time: Any = None,
    optimizer: optax.GradientTransformation | None = None,
    num_steps: int | None = None,
    constraints: Tree = None,
    standard_errors: bool | None = None,
    pathwise: bool = False,
    resume: Fit | None = None,
    batch_size: int | None = None,
    num_starts: int = 1,
    **options: Any,
) -> Fit:
    """Maximise the likelihood by stochastic gradient ascent on unbiased scores.

    The iterates are averaged. The observed information there gives the standard errors and the
    distance to the maximum; unless `num_steps` is given, Newton steps then close that distance.
    The quadratic is tested there. Where it fails, the fit goes on along the ridge, and says so.
    A simulator with no densities and no smooth score is fitted by quadratics regressed on values of
    its likelihood, so a parameter may enter by rounding. To follow its noisy scores instead, give
    `optimizer`, `num_steps`, `k`, `m`, `lag` or `num_replicates`.

    Args:
        key: a JAX random key.
        model: a `js.Model`.
        params: where to start.
        ys: the observations, or a `js.panel`.
        inputs: as in `js.smooth`, and so are `times`, `at` and `start_time`.
        optimizer: an optax optimiser that needs only gradients. It minimises minus the
            log-likelihood, on the unconstrained scale. The default finds its own step sizes.
        num_steps: take exactly this many steps in all. By default, go on until the score settles.
        constraints: `js.positive`, `js.bounded(lower, upper)` or `js.fixed` by name, such as
            `{"sigma": js.positive}`. A name covers all leaves below it, and one such as
            `"beta[1]"` a single entry.
        standard_errors: whether to estimate the information; by default, if each series sees up
            to 30 parameters.
        pathwise: as in `js.score`.
        resume: an earlier `Fit` of this problem, or the `partial` of an error, to go on from.
        batch_size: on a `js.panel`, follow the score of so many random series at each step, for
            `num_steps` (1,000 by default). Each gets one replicate, under the guide that it had at
            its last visit. The result has `minibatches`, and no standard errors or log-likelihood.
        num_starts: fit from so many starts, side by side on the cores or devices, and finish the
            highest. The first is `params`. The others lie about it: for a positive parameter within
            a factor of 7, and for a free one within twice its size. The result has `starts`.
        **options: `kernel`, `k`, `m`, `lag`, `num_replicates` for each step (2 by default),
            `guide` for the start, `max_iterations`, `progress`, and the options for devices and
            memory.
    """
    parsed = parse(options, BASIC)
    arguments.one_of("standard_errors", standard_errors, (None, True, False))
    if num_steps is not None:
        num_steps = arguments.count("num_steps", num_steps, 1)
    target, labels = bind_like(resume, model, params, ys, inputs, Timing(times, at, start_time))
    space = Space(target.parameters, constraints, labels.columns)
    if trees.is_traced((key, target)):
        raise TypeError(_NOT_TRACED)
    how = _How(optimizer, num_steps, standard_errors, pathwise, batch_size)
    if (count := arguments.count("num_starts", num_starts, 1)) == 1:
        fitted = _fit(key, target, labels, space, parsed, how, resume)
    elif resume is None and batch_size is None:
        fitted = _from_starts(
            streams.from_user(key), target, labels, constraints, parsed, how, count
        )
    else:
        raise ValueError("num_starts goes with neither resume nor batch_size. Leave one out.")
    for note in fitted.notes:
        warn(note)
    return fitted


def _from_starts(
    key: Array,
    target: Conditional,
    labels: Labels,
    constraints: Tree,
    parsed: Options,
    how: _How,
    count: int,
) -> Fit:
    """The highest of so many fits, finished."""
    space = Space(target.parameters, constraints, labels.columns)
    alone = dataclasses.replace(parsed, progress=False, workers=1, guide=None)

    def at(z: np.ndarray) -> tuple[Conditional, Labels, Space]:
        there = target.at(space.leaves_at(z))
        return there, labels, Space(there.parameters, constraints, labels.columns)

    def fit_from(index: int, z: np.ndarray) -> Fit:
        return _fit(streams.branch(key, index), *at(z), alone, how._replace(tests=False), None)

    rng = np.random.default_rng(np.asarray(to_words(key)))
    with parsed.reporter.counter("starts", count) as bar:
        devices = resources.devices(parsed.resources)
        best, table = starts.run(fit_from, space, count, rng, devices, bar.update)
    fitted = _fit(key, *at(best.z), parsed, how, best)
    stderr = space.ravel(fitted.stderr) / space.derivatives(fitted.z)[0]
    notes = (*fitted.notes, *filter(None, [table.other_mode(space, fitted.z, stderr)]))
    return dataclasses.replace(fitted, starts=table, notes=notes)


def _fit(
    key: Array,
    target: Conditional,
    labels: Labels,
    space: Space,
    parsed: Options,
    how: _How,
    resume: Fit | None,
) -> Fit:
    """From one start."""
    optimizer, num_steps, standard_errors, pathwise, batch_size, tests = how
    by_scores = optimizer or num_steps or parsed.settings[1:] != (None,) * len(parsed.settings[1:])
    optimizer, start = optimizer or default_optimizer(space.size_in_one_series), space.start()
    check_optimizer(optimizer, space.tree(start))
    if batch_size is not None:
        size = _checked_batch(batch_size, target, standard_errors)
        if resume is not None:
            _check_resumed(resume, space)
        call = minibatches.planned(key, target, space, parsed, pathwise).announced()
        learner = minibatches.Learner(call, target, space, optimizer, size, resume)
        return learner.run(num_steps or learner.state.record.num_steps + _MOST_STEPS)
    declined = standard_errors is False
    if standard_errors is None:
        standard_errors = space.size_in_one_series <= _MOST_PARAMETERS_FOR_STDERR
    each_step = dataclasses.replace(parsed, num_replicates=parsed.num_replicates or REPLICATES)
    request = Request(derivatives=1 + standard_errors, pathwise=pathwise, tabulates=True)
    call = examine(key, target, Score(space.free), each_step, request)
    if call.facts.traced:
        raise TypeError(_NOT_TRACED)
    has_own = space.size_in_one_series < len(space.moving)
    if not by_scores and fits_by_surface(call.facts, call.request, has_own):
        call = call.asking(derivatives=0, tabulates=False)
        call = call.announced() if are_cheap(call) else prepare(call, final=False)
        return _by_surfaces(call, space, resume, labels, not declined, tests)
    ascent_of = functools.partial(
        Ascent, space=space, optimizer=optimizer, may_warm_up=not num_steps
    )
    call = expecting(call, FOR_A_FIT, lambda expected: ascent_of(expected).compile_ahead())
    call = prepare(call, final=False)
    ascent = ascent_of(call)
    progress = _first_progress(ascent, resume)
    if not num_steps and (hopeful := warm_up.hopeful(ascent)):
        parsed.reporter.say("The guide is in doubt at the start. Trying it further uphill.")
        if warm := warm_up.run(hopeful, _first_progress(hopeful, resume)):
            ascent, progress = hopeful, warm
    plan, is_many = ascent.call.plan, space.size_in_one_series > _MOST_PARAMETERS_FOR_STDERR
    if is_many and not (standard_errors or by_scores) and plan.route == Route.GUIDE:
        progress, found = _by_quasi_newton(ascent, progress, labels)
        if found:
            return found
    ascent.compile_ahead(progress.kernel)
    parsed.reporter.say(f"Gradient ascent with {progress.kernel}.")
    quadratic, last = None, num_steps or len(progress.visits) + _MOST_STEPS
    # A fit that had settled short of the maximum needs fresh steps, or it would only repeat itself.
    stalled = resume is not None and not resume.converged and progress.settled(space.constrained)
    # With no Newton steps to follow, the ascent must go all the way.
    has_ended = Progress.settled if standard_errors else Progress.arrived
    least = num_steps or len(progress.visits) + SPELL * stalled
    with _keeping_work(space, lambda: progress, lambda: ascent.call_at(progress.z).replicator):
        with parsed.reporter.counter("steps", num_steps, len(progress.visits)) as bar:
            while len(progress.visits) < (
                least if has_ended(progress, space.constrained) else last
            ):
                progress = ascent.step(progress)
                bar.update()
        there = ascent.call_at(progress.average(), seeks=plan.guided)
        if standard_errors and progress.window():
            with parsed.reporter.counter("replicates for the information", None) as bar:
                quadratic = newton.refine(
                    ascent, there, progress.average(), not num_steps, bar.update
                )
        fitted = make_fit(space, progress, quadratic, not num_steps)
        if quadratic and tests and fitted.converged and not (has_own or is_many):
            fitted = _tested(fitted, quadratic, there, may_move=not num_steps)
    if fitted.converged and not (standard_errors or declined):
        fitted = _unfinished(
            fitted,
            f"the scores have settled, but with over {_MOST_PARAMETERS_FOR_STDERR} parameters "
            "nothing shows that this is the top and not a ridge. To find out, go on with resume= "
            "and standard_errors=True. To accept it, pass standard_errors=False.",
        )
    _check_end(ascent.call, there, progress.kernel, labels, bool(quadratic))
    return _completed(fitted, there)


def _checked_batch(batch_size: Any, target: Conditional, standard_errors: bool | None) -> int:
    size = arguments.count("batch_size", batch_size, 1)
    if not target.series_shape:
        raise ValueError("batch_size counts series, so ys must be a js.panel of them.")
    if standard_errors:
        raise ValueError(
            "Standard errors need all the series. Fit on minibatches first, and then pass that fit "
            "as resume= with no batch_size."
        )
    return min(size, target.num_series)


def _by_quasi_newton(
    ascent: Ascent, progress: Progress, labels: Labels
) -> tuple[Progress, Fit | None]:
    """Where it came to, and the fit if that is the maximum."""
    space, reporter = ascent.space, ascent.call.asked.reporter
    reporter.say("Quasi-Newton steps on Laplace's approximation, corrected by unbiased scores.")
    with reporter.counter("steps", None) as bar:
        search = QuasiNewton(ascent, progress, bar.update)
        with _keeping_work(
            space, lambda: search.progress, lambda: ascent.call_at(search.progress.z).replicator
        ):
            if not search.run(_MOST_STEPS):
                return search.progress, None
            there = ascent.call_at(search.progress.z, seeks=True)
    fitted = make_fit(space, search.progress, None, False)
    fitted = dataclasses.replace(fitted, converged=True, notes=(), likelihood_left=search.left)
    _check_end(ascent.call, there, progress.kernel, labels, refined=False)
    return search.progress, _completed(fitted, there)


def _tested(fitted: Fit, quadratic: Quadratic, there: Call, may_move: bool) -> Fit:
    """A fit by scores, after the test of its quadratic. `there` was planned near its end."""
    # A kernel that was named for the score may be a poor filter.
    space, there = fitted.space, there.asking(kernel=None, derivatives=0, pathwise=False)
    with there.asked.reporter.counter("values that test the quadratic", None) as bar:
        estimator = LikelihoodEstimator.of(there, space, bar.update, final=True)
        found = ridge.find(estimator, fitted.z, quadratic)
    if found is None:
        return fitted
    if may_move:
        return fit_on_ridge(space, fitted.progress, quadratic, found)
    stays = fit_on_ridge(space, fitted.progress, quadratic, found._replace(gain=0))
    return dataclasses.replace(fitted, notes=stays.notes, converged=not found.gain)


def _by_surfaces(
    call: Call, space: Space, resume: Fit | None, labels: Labels, standard_errors: bool, tests: bool
) -> Fit:
    visits: tuple[Visit, ...] = ()
    z, reporter = space.start(), call.asked.reporter
    if resume is not None:
        _check_resumed(resume, space)
        z, visits = space.start(resume.space.values(resume.z)), resume.progress.visits
        call = call.at(space, z, seeks=call.diagnosis is not None)
    with reporter.counter("values", None) as bar:
        search = SurfaceSearch(call, space, z, bar.update, visits, needs_stderr=standard_errors)
        reporter.say("Fitting response surfaces to values of the likelihood.")
        with _keeping_work(space, lambda: search.progress, lambda: call.at(space, search.z).bound):
            quadratic = search.run()
            fitted = make_fit(space, search.progress, quadratic, True)
            if quadratic and tests and (found := ridge.find(search.estimator, fitted.z, quadratic)):
                fitted = fit_on_ridge(space, search.progress, quadratic, found)
    if not standard_errors:
        unknown = space.tree_of_changes(np.nan * fitted.z)
        fitted = dataclasses.replace(fitted, stderr=unknown, covariance=np.nan * fitted.covariance)
    there = search.call.at(space, fitted.z).bound.problem
    warn_of_collapse(there, search.estimator.kernel, labels)
    if search.call.plan.guided:
        conflicts.warn_of_start(search.call.bound.problem.typical())
    return _completed(fitted, search.call, search.estimator.target.guide)


def _unfinished(fitted: Fit, why: str) -> Fit:
    return dataclasses.replace(
        fitted, converged=False, notes=(*fitted.notes, f"Not converged: {why}")
    )


@contextlib.contextmanager
def _keeping_work(
    space: Space, progress: Callable[[], Progress], last_tried: Callable[[], Replicator]
) -> Iterator[None]:
    """Give an interruption or an error the fit so far."""
    try:
        yield
    except KeyboardInterrupt:
        raise failures.Interrupted(make_fit(space, progress(), None, False)) from None
    except failures.SmoothingError as error:
        steps, replicator = len(progress().visits), last_tried()
        causes.explain(error, error.target or replicator.problem, replicator.statistic)
        strayed = steps > 0 and Status.IMPOSSIBLE_OBSERVATION <= error.status < Status.BAD_VALUE
        error.add(
            "If a parameter left its range, declare it in constraints=. " * strayed
            + "The work so far is in this error's .partial."
        )
        error.args = (f"The fit failed after {steps} steps. {error}",)
        error.partial = make_fit(space, progress(), None, False)
        raise


def _completed(fitted: Fit, near: Call, guide: Guide | None = None) -> Fit:
    """With its log-likelihood, by any guide of a call near it."""
    call = near.at(fitted.space, fitted.z).asking(derivatives=0, pathwise=False)
    target, notes = call.bound.problem.typical(), fitted.notes
    if near.plan.guided and call.plan.guided:
        guide = follow_guide(target.with_guide(guide or near.bound.problem.guide))
        call = call.on(target.with_guide(guide))
    try:
        value, stderr, _ = precise_log_likelihood(call)
        notes += tuple(filter(None, [noise_of_total(stderr)]))
    except KeyboardInterrupt:
        raise failures.Interrupted(fitted) from None
    except failures.SmoothingError as error:
        value, stderr, notes = np.nan, np.nan, (*notes, f"There is no log-likelihood. {error}")
    return dataclasses.replace(
        fitted,
        notes=notes,
        log_likelihood=value,
        log_likelihood_stderr=stderr,
        num_observations=int(np.sum(np.asarray(target.steps.observed))),
        data=data_digest(target),
        has_vague_start=guide is not None and conflicts.has_vague_start(target.with_guide(guide)),
    )


def _check_resumed(earlier: Fit, space: Space) -> None:
    if not isinstance(earlier, Fit) or earlier.space.names != space.names:
        raise ValueError(
            f"resume must be a js.Fit whose free parameters are {listed(space.names)}."
        )


def _check_end(first: Call, last: Call, kernel: Kernel, labels: Labels, refined: bool) -> None:
    """Look at the estimates for what smoothing would warn of there."""
    if not first.plan.guided:
        warn_of_collapse(last.replicator.problem, kernel, labels)
        return
    if last.plan.no_guide and not refined:
        warn(
            f"The estimates may be wrong: at them, {last.plan.no_guide}. Go on with resume= and "
            "kernel=js.cpf(...)."
        )
    if last.plan.guided:
        # Larger variances absorb most of a conflict, so one that was there before needs less proof.
        before = conflicts.chance_of_start(first.bound.problem.typical()) < conflicts.RARE
        below = np.where(before, SELDOM, conflicts.RARE)
        conflicts.warn_of_start(last.bound.problem.typical(), below)


def _first_progress(ascent: Ascent, resume: Fit | None) -> Progress:
    return ascent.start(ascent.space.start()) if resume is None else _continued(resume, ascent)


def _continued(earlier: Fit, ascent: Ascent) -> Progress:
    """The earlier progress, keeping only its position if the optimiser or constraints changed."""
    _check_resumed(earlier, ascent.space)
    space, old, progress = ascent.space, earlier.space, earlier.progress
    if earlier.minibatches or not space.has_bounds_of(old):
        return ascent.start(space.start(old.values(earlier.z)))
    fresh = ascent.start(progress.z)
    progress = with_state_of(fresh, progress)
    same_kind = progress.kernel.uses_guide == fresh.kernel.uses_guide
    return progress._replace(
        kernel=ascent.given.kernel or (progress if same_kind else fresh).kernel
    )
