"""`fit`."""

import dataclasses
import pathlib
from collections.abc import Callable
from typing import Any

import numpy as np
import optax
from jax import Array

from jaxsmooth.calls.continuation import bind_like, data_digest
from jaxsmooth.data.columns import arranged
from jaxsmooth.data.layout import Timing
from jaxsmooth.data.panels import Panel
from jaxsmooth.mle import optimizers, separate, starts
from jaxsmooth.mle.checkpoints import Keeper, identity_of
from jaxsmooth.mle.methods import MOST_STEPS, MOST_VALIDATED_STEPS, Fitter
from jaxsmooth.mle.minibatches import Extras
from jaxsmooth.mle.result import Fit, Imprecision
from jaxsmooth.mle.validation import has_stalled
from jaxsmooth.model import reporting
from jaxsmooth.model.bind import bind_target
from jaxsmooth.model.constraints import Space
from jaxsmooth.model.failures import SmoothingError
from jaxsmooth.model.model import Model
from jaxsmooth.model.panel import PanelProblem
from jaxsmooth.model.problem import Conditional
from jaxsmooth.model.status import Status
from jaxsmooth.results.labels import Labels
from jaxsmooth.runtime import resources
from jaxsmooth.toolbox import arguments, limits, streams
from jaxsmooth.toolbox.backend.keys import to_words
from jaxsmooth.toolbox.backend.meshes import apart_from_meshes
from jaxsmooth.toolbox.trees import Tree
from jaxsmooth.toolbox.warn import warn
from jaxsmooth.tracing import impossible
from jaxsmooth.tuning.options import BASIC, parse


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
    freq: Any = None,
    optimizer: optax.GradientTransformation | None = None,
    num_steps: int | None = None,
    constraints: Tree = None,
    standard_errors: bool | None = None,
    pathwise: bool = False,
    resume: Fit | None = None,
    batch_size: int | None = None,
    validation: Tree = None,
    log_prior: Callable[[Tree], Any] | None = None,
    num_starts: int = 1,
    **options: Any,
) -> Any:
    """Maximise the likelihood, and return a `js.Fit`.

    A smooth model comes near the top by Newton steps on Laplace's approximation, and any other by
    stochastic ascent on unbiased scores. The observed information there gives the standard errors
    and the distance to the maximum; unless `num_steps` is given, unbiased Newton steps close that.
    The intervals come from the likelihood's profiles, and the fit goes on from any higher point on
    those. One that cannot reach the top raises a `js.SmoothingError`, unless `num_steps` ended it.

    A smooth model of normal draws is also fitted under `jit` and `vmap`, with no settings. The
    result is then a `js.Fits`, with a status for each series and no intervals. So it is for a panel
    whose free parameters are all `js.per_series`.

    A simulator with no densities and no smooth score is fitted by quadratics regressed on values of
    its likelihood, so a parameter may enter by rounding. To follow its noisy scores instead, give
    `optimizer`, `num_steps`, `k`, `m`, `lag` or `num_replicates`.

    Args:
        key: a JAX random key.
        model: a `js.Model`.
        params: where to start.
        ys: the observations, or a `js.panel`.
        inputs: as in `js.smooth`, and so are `times`, `at`, `start_time` and `freq`.
        optimizer: an optax optimiser that needs only gradients. It minimises minus the
            log-likelihood, on the unconstrained scale. The default finds its own step sizes. An
            entry that it never moves, as under `optax.set_to_zero`, is held fixed.
        num_steps: take exactly this many steps in all. By default, go on until the score settles.
        constraints: `js.positive`, `js.bounded(lower, upper)` or `js.fixed` by name, such as
            `{"sigma": js.positive}`. A name covers all leaves below it, and one such as
            `"beta[1]"` a single entry.
        standard_errors: whether to estimate the information; by default, if each series sees up
            to 30 parameters.
        pathwise: as in `js.score`.
        resume: an earlier `Fit` of this problem, or the `partial` of an error, to go on from.
        batch_size: on a `js.panel`, follow the score of this many random series at each step, for
            `num_steps` (1,000 by default). Each gets one unbiased replicate. A smooth state of 16
            entries or more carries its path from visit to visit instead, as does any with
            `kernel=js.hamiltonian()`. The result has `minibatches`, and no standard errors.
        validation: with `batch_size`, a `js.panel` of other series; or where the model needs more,
            a dict of `ys` and any of `inputs`, `times` and `start_time`. The fit stops when their
            likelihood stops rising, and returns the parameters at which it was highest.
        log_prior: with `batch_size`, a function of `params` to add to the log-likelihood of the
            whole panel, as a penalty.
        num_starts: fit from this many starts, side by side on the cores or devices, and finish the
            highest. The first is `params`. The others lie about it: for a positive parameter within
            a factor of 7, and for a free one within twice its size. The result has `starts`.
        **options: `kernel`, `k`, `m`, `lag`, `num_replicates` for each step (2 by default),
            `guide` for the start, `max_iterations`, `progress`, `checkpoint`,
            `checkpoint_interval`, and the options for devices and memory.
    """
    parsed = parse(options, (*BASIC, "checkpoint", "checkpoint_interval"))
    arguments.one_of("standard_errors", standard_errors, (None, True, False))
    if num_steps is not None:
        num_steps = arguments.count("num_steps", num_steps, 1)
    count = arguments.count("num_starts", num_starts, 1, limits.STARTS)
    if count > 1 and not (resume is None and batch_size is None):
        raise ValueError("num_starts goes with neither resume nor batch_size. Leave one out.")
    target, labels = bind_like(
        resume, model, params, ys, inputs, Timing(times, at, start_time, freq)
    )
    settings = {"optimizer": optimizer, "num_steps": num_steps, "resume": resume}
    settings |= {"batch_size": batch_size, "num_starts": count if count > 1 else None}
    settings |= {"validation": validation, "log_prior": log_prior}
    given = [name for name, value in settings.items() if value is not None]
    if fits := separate.fit(key, target, labels, constraints, parsed, pathwise, given):
        return fits
    space = Space(target.parameters, constraints, labels.columns)
    if batch_size is not None:
        batch_size = _checked_batch(batch_size, target, standard_errors)
    elif optimizer is not None:
        space = optimizers.without_frozen(
            optimizer, space, min(num_steps or MOST_STEPS, MOST_STEPS)
        )
    if batch_size is None and not (validation is None and log_prior is None):
        raise ValueError(
            "validation and log_prior need batch_size. For a prior on a few parameters, use "
            "js.posterior."
        )
    extras = Extras(_watched(validation, model, params, target, labels, freq), log_prior)
    keeper = Keeper()
    if parsed.checkpoint is not None:
        method = (batch_size, count, *_digests(extras, space))
        identity = identity_of(streams.from_user(key), target, space, method)
        keeper = Keeper(pathlib.Path(parsed.checkpoint), parsed.checkpoint_interval, identity)
        if batch_size is not None and num_steps is None:
            # The same total, however often it is killed.
            earlier = resume.minibatches.num_steps if resume and resume.minibatches else 0
            num_steps = earlier + (MOST_STEPS if validation is None else MOST_VALIDATED_STEPS)
    fitter = Fitter(
        key,
        target,
        labels,
        space,
        dataclasses.replace(parsed, checkpoint=None),
        keeper,
        optimizer,
        num_steps,
        standard_errors,
        pathwise,
        batch_size,
        extras=extras,
    )
    fitted = _run(fitter, resume) if count == 1 else _from_starts(fitter, count)
    return _announced(fitted, fitter)


def _watched(
    validation: Tree, model: Model, params: Tree, target: Conditional, labels: Labels, freq: Any
) -> PanelProblem | None:
    """The problem of the validation series, with their columns in the order of the others'."""
    if validation is None:
        return None
    given = dict(validation) if isinstance(validation, dict) else {"ys": validation}
    ys, inputs = given.pop("ys", None), given.pop("inputs", None)
    if not isinstance(ys, Panel) or not set(given) <= {"times", "start_time"}:
        raise TypeError(
            "validation must be a js.panel, or a dict of that as ys with any of inputs, times and "
            "start_time."
        )
    if target.parameters.own:
        raise ValueError("validation has other series, so no parameter can be js.per_series.")
    if inputs is None and reporting.users_inputs(target.steps.u) is not None:
        raise ValueError('The fit has inputs, so give validation={"ys": ..., "inputs": ...}.')
    ys, inputs = arranged(ys, inputs, labels.columns)
    watched = bind_target(model, params, ys, inputs, Timing(freq=freq, **given))
    assert isinstance(watched, PanelProblem)
    impossible.refuse(watched)
    return watched


def _digests(extras: Extras, space: Space) -> list[Any]:
    """What tells one checkpoint's validation series and penalty from another's."""
    digests: list[Any] = []
    if extras.validation is not None:
        digests.append(data_digest(extras.validation).tobytes())
    if extras.log_prior is not None:
        start = space.start()
        digests += [f"{float(extras.log_prior(space.params(z))):.4g}" for z in (start, start + 0.1)]
    return digests


def _run(fitter: Fitter, resume: Fit | None) -> Fit:
    """Go on from any checkpoint, unless that holds all that is asked for."""
    earlier = fitter.keeper.earlier(fitter.space)
    if earlier is not None and _is_finished(earlier, fitter):
        return earlier
    fitted = fitter.run(earlier or resume)
    fitter.keeper.save(fitted)
    return fitted


def _is_finished(fitted: Fit, fitter: Fitter) -> bool:
    if fitted.minibatches:
        has_steps = fitted.minibatches.num_steps >= (fitter.num_steps or 0)
        return has_steps or has_stalled(fitted.minibatches)
    lacks_stderr = fitter.wants_stderr and np.isnan(fitted.ends(0.95)).all()
    has_steps = len(fitted.progress.visits) >= (fitter.num_steps or 0)
    return fitted.converged and has_steps and not lacks_stderr


def _from_starts(fitter: Fitter, count: int) -> Fit:
    """The highest of `count` fits, finished."""
    key, options = streams.from_user(fitter.key), fitter.options
    alone = dataclasses.replace(options, progress=False, workers=1, guide=None)

    def at(z: np.ndarray, **changes: Any) -> Fitter:
        space = fitter.space.starting_at(z)
        target = dataclasses.replace(fitter.target, parameters=space.parameters)
        return dataclasses.replace(fitter, target=target, space=space, **changes)

    def fit_from(index: int, z: np.ndarray) -> Fit:
        own, keeper = streams.branch(key, index), fitter.keeper.of_start(index)
        one = at(z, key=own, options=alone, keeper=keeper, is_final=False)
        earlier = keeper.earlier(one.space)
        return earlier if earlier and np.isfinite(earlier.log_likelihood) else _run(one, None)

    rng = np.random.default_rng(np.asarray(to_words(key)))
    with options.reporter.counter("starts", count) as bar:
        devices = resources.devices(options.resources)
        best, table = starts.run(fit_from, fitter.space, count, rng, devices, bar.update)
    fitted = _run(at(best.z), best)
    differing, note = table.other_mode(fitted.ends(0.95))
    notes = (*fitted.notes, note) if note else fitted.notes
    intervals = fitted.intervals.without(differing)
    fitted = dataclasses.replace(fitted, starts=table, notes=notes, intervals=intervals)
    fitter.keeper.save(fitted)
    return fitted


def _announced(fitted: Fit, fitter: Fitter) -> Fit:
    """Refuse estimates whose distance from the top is unknown, and else give the notes."""
    has_error_bars = np.isfinite(fitted.space.ravel(fitted.mc_stderr)).any()
    may_be_short = fitter.num_steps or fitted.minibatches or fitted.is_unidentified
    if not (fitted.converged or has_error_bars or may_be_short):
        message = f"{' '.join(fitted.notes)} The work so far is in this error's .partial."
        raise SmoothingError(message, Status.NOT_CONVERGED, fitted)
    for note in fitted.notes:
        (warn if isinstance(note, Imprecision) else fitter.options.reporter.say)(note)
    return fitted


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
