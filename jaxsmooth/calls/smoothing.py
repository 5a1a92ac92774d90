"""`smooth`, `meeting_times` and `tune`."""

import contextlib
import dataclasses
import math
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from jax import Array

from jaxsmooth.calls import eager, faults, traced
from jaxsmooth.calls.causes import explained
from jaxsmooth.calls.continuation import bind_like, checkpoint_path, earlier_work
from jaxsmooth.calls.preparation import Call, examine, prepare
from jaxsmooth.calls.reliability import of_ledger, of_model, warn_if_imprecise
from jaxsmooth.data.layout import Timing
from jaxsmooth.mcmc.statistics.averages import nothing, statistic_of
from jaxsmooth.mcmc.statistics.gradients import Route
from jaxsmooth.model import reporting
from jaxsmooth.model.bind import bind_target
from jaxsmooth.model.failures import SmoothingError
from jaxsmooth.model.model import Model
from jaxsmooth.model.status import Status
from jaxsmooth.results import signed_paths
from jaxsmooth.results.estimate import Estimate
from jaxsmooth.results.labels import Labels, unlabelled
from jaxsmooth.runtime.replicator import Replicator
from jaxsmooth.toolbox import arguments, staging, trees
from jaxsmooth.toolbox.backend.meshes import apart_from_meshes
from jaxsmooth.toolbox.trees import Tree
from jaxsmooth.tuning import tuner
from jaxsmooth.tuning.options import BASIC, Options, parse
from jaxsmooth.tuning.plan import SMOOTHING
from jaxsmooth.tuning.report import Tuning


def estimate(call: Call, labels: Labels, started: float, warns: bool = True) -> Estimate:
    """The unbiased estimate of any statistic, eager or traced.

    Unless it `warns`, a large error is only among its caveats.
    """
    if call.facts.traced:
        return _with_values(traced.run(call, labels), call.replicator)
    faults.refuse(faults.of_steps(call.target))
    if call.plan.route not in (None, Route.GUIDE):
        # The tuner's choice cannot mend these, so they need not wait for the run.
        faults.refuse(faults.of_model(call, call.plan.kernels[0]))
    try:
        with explained(call.replicator):
            result = _with_values(eager.run(call, labels, started), call.replicator)
    except SmoothingError as error:
        # Only a pilot's failure leaves no work, and so no chance that stopping biases the answer.
        is_of_pilot = error.status == Status.NOT_MET and error.partial is None
        if not (is_of_pilot and (with_guide := call.with_skipped_guide())):
            raise
        return estimate(prepare(with_guide), labels, started, warns)
    with keeping(result, call.options):
        target, kernel = call.replicator.problem, result.kernel
        if call.plan.route in (None, Route.GUIDE):
            faults.refuse(faults.of_model(call, kernel))
        faults.refuse(faults.of_particles(target, kernel, result.num_replicates, labels))
        faults.refuse(faults.of_rounding(result, call.facts.moves))
    caveats = warn_if_imprecise(result, call.options) if warns else of_ledger(result)
    return dataclasses.replace(result, caveats=int(caveats | of_model(call)))


@contextlib.contextmanager
def keeping(result: Estimate, options: Options) -> Iterator[None]:
    """Give a refusal of this result its replicates, and mark any checkpoint as refused too."""
    try:
        yield
    except SmoothingError as error:
        error.partial = result.failed(error.status)
        if path := checkpoint_path(options):
            eager.save(error.partial, path)
        raise


def _with_values(result: Estimate, replicator: Replicator) -> Estimate:
    """With `h` at each signed path, if there is an `h`, so that the bands are those of `h`."""
    if result.holds_states or result.signed_paths is None:
        return result

    def value(point: Tree) -> Tree:
        target, path = replicator.problem.given(point)
        return reporting.at_times(target).each_series(replicator.statistic.on_path, path)

    return dataclasses.replace(
        result, signed_values=signed_paths.values(result.signed_paths, value)
    )


@apart_from_meshes
def smooth(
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
    h: Callable[..., Tree] | None = None,
    **options: Any,
) -> Estimate:
    """Estimate `E[h(x_0..x_T) | y_1..y_T]` without bias (Jacob, Lindsten and Schön, 2020).

    Each replicate couples two chains of paths until they meet, and computes

        H = mean of h(X_k..X_m) + sum over t of v_t (h(X_t) - h(Y_{t - lag})),

    in which the sum removes the bias of the mean. It chooses any setting left out. Called from
    Python, it raises `SmoothingError` where the result may be wrong, and warns where it is only
    imprecise. Under `jit`, `vmap` or `scan`, the first sets `status` and makes `mean` NaN, and the
    second sets `caveats`.

    Args:
        key: a JAX random key. Replicate `r` depends only on it and on `r`.
        model: a `js.Model`.
        params: any pytree, handed to the model's functions; or a `js.Fit`.
        ys: the observations, with time on the leading axis. A row of NaN is missing. For
            many series, a `js.panel`.
        inputs: any pytree with one row for each row of `ys`. In continuous time a pandas object
            may have times of its own, at which Euler steps then end.
        times: for a model in continuous time, that of each row of `ys`, as numbers or dates; by
            default its index. For a panel, a dict or a list gives each series its own.
        at: more times, with no data. A path has `x_0`, and then a row for each time in order.
        start_time: that of `x_0`; by default the model's, or else the first of `times`.
        freq: the step between labelled rows, where their labels do not show it: a frequency of
            pandas such as `"MS"`, a number, or `"rows"` to make each row one step. Times that are
            absent are missing rows, which results leave out.
        h: a function from a path of `T + 1` rows to any pytree, or a `js.Additive`. By default
            the path itself.
        **options: `kernel`, `k`, `m`, `lag`, `num_replicates` and the rest of `js.Options`.

    Example:
        >>> model, params = js.models.ar1(), {"a": 0.9, "q": 1.0, "r": 1.0}
        >>> result = js.smooth(jax.random.key(0), model, params, [0.3, 1.2, 0.7])
        >>> result.mean.shape
        (4,)
    """
    started, parsed = time.monotonic(), parse(options)
    earlier = earlier_work(parsed)
    target, labels = bind_like(
        earlier, model, params, ys, inputs, Timing(times, at, start_time, freq)
    )
    call = examine(key, target, statistic_of(h, target), parsed, SMOOTHING, earlier=earlier)
    return estimate(prepare(call), labels, started)


@apart_from_meshes
def meeting_times(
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
    **options: Any,
) -> Array:
    """The first `t` at which `X_t = Y_{t - lag}`, for `num_replicates` pairs of chains.

    It takes `kernel`, `lag` (1 by default), `num_replicates`, `max_iterations` and the options for
    devices and memory. The default kernel is the one that the tuner tries first. Under `jit` a pair
    that fails gives -1.
    """
    allowed = [name for name in (*BASIC, "first_replicate") if name not in ("k", "m")]
    parsed = parse(options, allowed)
    target = bind_target(model, params, ys, inputs, Timing(times, at, start_time, freq))
    call = prepare(examine(key, target, nothing, parsed, SMOOTHING))
    labels = unlabelled(target)
    pairs = dataclasses.replace(call.options, k=0, m=0)
    if call.facts.traced:
        return traced.run(dataclasses.replace(call, asked=pairs), labels).meeting_times
    pairs = dataclasses.replace(pairs, kernel=call.plan.kernels[0])
    call = dataclasses.replace(call.asking(kernel=pairs.kernel), asked=pairs)
    with explained(call.replicator):
        return eager.run(call, labels, started=0).meeting_times


@apart_from_meshes
def tune(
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
    h: Callable[..., Tree] | None = None,
    **options: Any,
) -> Tuning:
    """Choose the kernel, `N`, `k`, `m` and the lag for the least variance of `h` times time.

    Settings that are given are kept. It expects its result to be used many times, so it tries more
    kernels than `js.smooth` does for a single run. Its random streams are not those of any run, so
    the same key may be used for both.

    Example:
        >>> model, params, ys = js.models.ar1(), {"a": 0.9, "q": 1.0, "r": 1.0}, [0.3, 1.2, 0.7]
        >>> tuning = js.tune(jax.random.key(0), model, params, ys, kernel=js.cpf(32))
        >>> sorted(tuning.settings)
        ['k', 'kernel', 'lag', 'm', 'num_replicates']
    """
    target = bind_target(model, params, ys, inputs, Timing(times, at, start_time, freq))
    parsed = parse(options, BASIC)
    call = examine(key, target, statistic_of(h, target), parsed, SMOOTHING._replace(long=True))
    if call.facts.traced:
        raise TypeError("js.tune cannot run under jit or vmap. Tune first, and pass its settings.")
    call = prepare(call)
    with explained(call.replicator):
        tuning = tuner.choose(
            call.replicator, call.plan, call.options.settings, parsed.reporter, math.inf
        )
    parsed.reporter.say(tuning.verdict())
    return tuning


def tv_bound(meeting_times: Any, *, lag: int = 1, iterations: Any = None) -> Array:
    """An estimated upper bound on the total variation distance of `X_t` from the smoothing law.

    It is the mean of `max(0, ceil((tau - lag - t) / lag))` (Biswas, Jacob and Vanetti, 2019), at
    each `t` in `iterations`: by default from 0 until it vanishes. A larger `lag` makes it tighter;
    it must be the lag that gave the meeting times.

    Example:
        >>> js.tv_bound([2, 4], lag=1).tolist()
        [2.0, 1.0, 0.5, 0.0]
    """
    xp = staging.namespace(meeting_times, iterations)
    lag, times = arguments.count("lag", lag, 1), xp.ravel(xp.asarray(meeting_times))
    if not trees.is_traced(times) and not (len(times) and np.min(times) >= lag):
        raise ValueError(
            f"meeting_times must all be at least lag={lag}: give the lag they came from."
        )
    steps = xp.asarray(np.arange(np.max(times) - lag + 1) if iterations is None else iterations)
    excess = trees.align(times, steps[None]) - lag - steps[None]
    bound = xp.maximum(0, -(-excess // lag)).mean(0, dtype=trees.real_dtype())
    return trees.to_device(xp.where(times.min() >= lag, bound, xp.nan))
