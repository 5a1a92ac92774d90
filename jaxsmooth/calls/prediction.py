"""`predict`."""

import dataclasses
import time
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxsmooth.calls import backtests, groups, observing
from jaxsmooth.calls.backtests import Backtest
from jaxsmooth.calls.continuation import bind_as_stored, is_of_data
from jaxsmooth.calls.observing import Ahead
from jaxsmooth.calls.preparation import Call, examine, prepare
from jaxsmooth.calls.smoothing import estimate
from jaxsmooth.data.columns import arranged, columns_of
from jaxsmooth.data.layout import Layout, Timing
from jaxsmooth.data.panels import Panel
from jaxsmooth.mcmc.statistics.averages import path_mean
from jaxsmooth.model import reporting, shapes
from jaxsmooth.model.bind import columns_in
from jaxsmooth.model.model import Model, require
from jaxsmooth.model.panel import Names, PanelProblem
from jaxsmooth.model.per_series import marked
from jaxsmooth.model.problem import MANY_SERIES, Conditional
from jaxsmooth.results.estimate import Estimate
from jaxsmooth.results.labels import Labels, labels_from, labels_of, panel_labels
from jaxsmooth.runtime import resources
from jaxsmooth.runtime.over_series import Part
from jaxsmooth.toolbox import arguments, budgets, limits, staging, streams, trees
from jaxsmooth.toolbox.backend.meshes import apart_from_meshes
from jaxsmooth.toolbox.backend.versions import is_tracing
from jaxsmooth.toolbox.tolerances import MANY_RUNS
from jaxsmooth.toolbox.trees import Tree
from jaxsmooth.tuning import candidates, run_length
from jaxsmooth.tuning.options import ALL, Options, parse
from jaxsmooth.tuning.plan import SMOOTHING

# The draws are held about this many times while they are summed up.
_COPIES = 6
# Where many series are predicted, each replicate of each has this many paths, observed once each.
_PATHS_IN_GROUPS = 32
# These options are about one run of all the series.
_OF_ONE_RUN = ("target_stderr", "time_budget", "checkpoint", "mesh", "guide", "num_paths")


@apart_from_meshes
def predict(
    key: Array,
    model: Model,
    params: Tree,
    ys: Tree,
    *,
    steps: int = 0,
    origins: Any = None,
    inputs: Tree = None,
    times: Any = None,
    at: Any = None,
    start_time: Any = None,
    freq: Any = None,
    **options: Any,
) -> Estimate:
    """The law of a fresh observation at each row of `ys` and `steps` more, given all the data.

    The result is an `Estimate` of `y_1..y_{T + steps}`. Its `mean` is unbiased, `posterior_band` is
    the prediction interval, and `expectation` takes a function of all the rows, such as their sum.
    Labels go on by the clock of the data. Each series of a panel goes on from its own end. Like
    `js.smooth`, it works under `jit` and `vmap`.

    Args:
        key: a JAX random key.
        model: a `js.Model` with `sample_observation`.
        params: any pytree; a `js.Fit`, whose estimates are taken as known; or the result of
            `js.posterior` on these data, whose parameters are averaged over with no new run.
        ys: the observations, or a `js.panel`.
        steps: how many rows ahead. In continuous time the rows must be evenly spaced for that.
        origins: for a backtest, labels of `ys`; or where it has none, numbers of rows. From each,
            the next `steps` rows are forecast from the rows up to it. The result then has only
            those rows, after an axis over the origins, or over a panel's series and their origins.
        inputs: for the rows of `ys` and those ahead. Pandas objects are read by label.
        times: as in `js.smooth`, and so are `start_time` and `freq`.
        at: in continuous time, more times to predict. After a posterior, those that it did not have
            must come after all that it had.
        **options: as in `js.smooth`.

    Example:
        >>> model, params = js.models.ar1(), {"a": 0.9, "q": 1.0, "r": 1.0}
        >>> ahead = js.predict(jax.random.key(0), model, params, [0.3, 1.2, 0.7], steps=2)
        >>> ahead.mean.shape
        (5,)
    """
    started, steps = time.monotonic(), arguments.count("steps", steps, 0, limits.ROWS)
    parsed = parse(options, [name for name in ALL if name not in ("resume", "keep_estimates")])
    shapes.check_fields(model)
    alternative = "use js.smooth for the states; it takes (key, x, params, u) and returns y"
    require(model, "sample_observation", "js.predict", alternative)
    given = params if isinstance(params, Estimate) else None
    ys, inputs = arranged(ys, inputs, columns_in(params) if given is None else given.labels.columns)
    params, timing = (
        params if given is None else _params_of(given),
        Timing(times, at, start_time, freq),
    )
    target, layouts = bind_as_stored(given, model, params, ys, inputs, timing._replace(ahead=steps))
    own = labels = labels_of(ys, layouts)._replace(columns=columns_of(ys, inputs))
    asked, steps, later_inputs = steps, 0 if target.is_continuous else steps, None
    if steps:
        labels, later_inputs = _continued(ys, layouts, steps)
    labels, ahead = labels._replace(ahead=asked), Ahead(np.int32(own.lengths), later_inputs)
    shapes.check_observation_sampler(target.one_series(), "Predictions")
    if origins is not None:
        if given is not None or not asked:
            raise ValueError(
                "origins needs steps, and parameters or a js.Fit. A posterior has seen the rows "
                "that a backtest forecasts."
            )
        backtest = backtests.planned(target, own, labels, later_inputs, asked, origins)
        return _backtested(key, backtest, parsed, started)
    if given is not None:
        _check_same_data(given, target, labels)
        _check_fits(target, steps, given.signed_paths.weights.size, parsed)  # type: ignore[union-attr]
        return observing.predicted(streams.from_user(key), target, given, ahead, steps, labels)
    if isinstance(target, PanelProblem) and _goes_in_groups(key, target, target.num_series, parsed):
        return _in_groups(key, target, own, labels, ahead, steps, parsed)
    return _predicted(key, target, own, labels, ahead, steps, parsed, started)


def _predicted(
    key: Array,
    target: Conditional,
    own: Labels,
    labels: Labels,
    ahead: Ahead,
    steps: int,
    options: Options,
    started: float,
) -> Estimate:
    """Smooth the states, whose labels are `own`, and observe them."""
    call = examine(key, target, path_mean, options, SMOOTHING)
    paths = call.replicator.paths_kept(call.plan.kernels[0])
    _check_fits(target, steps, (options.num_replicates or MANY_RUNS) * paths, options)
    call = prepare(call)
    if call.facts.traced and options.num_paths is None:
        usual = call.replicator.replace(num_paths=None).paths_kept(call.plan.kernels[0])
        call = dataclasses.replace(call, bound=call.bound.replace(num_paths=usual))
    smoothed = estimate(call, own, started)
    if smoothed.signed_paths is None:
        raise ValueError("Predictions need paths, and none were kept. Run again with num_paths=8.")
    return observing.predicted(call.bound.key, target, smoothed, ahead, steps, labels)


def _goes_in_groups(key: Array, target: Conditional, count: int, options: Options) -> bool:
    is_one_run = any(getattr(options, name) is not None for name in _OF_ONE_RUN)
    return count > MANY_SERIES and not (
        is_one_run or trees.is_traced((key, target)) or is_tracing()
    )


def _of_group(
    key: Array,
    target: Conditional,
    own: Labels,
    labels: Labels,
    ahead: Ahead,
    steps: int,
    options: Options,
) -> Estimate:
    """Every group has as many draws, whatever the size of the panel."""
    options = dataclasses.replace(options, num_replicates=options.num_replicates or MANY_RUNS)
    call = examine(key, target, path_mean, options, SMOOTHING, pads=False)
    bound = call.bound.replace(num_paths=_PATHS_IN_GROUPS, joins_series=False)
    if options.workers != 1:
        shape = bound.expected_replicates, _PATHS_IN_GROUPS
        observing.compile_observing(bound.key, target, ahead, steps, shape)
    call = prepare(dataclasses.replace(call, bound=bound))
    smoothed = estimate(_for_paths(call), own, time.monotonic(), warns=False)
    return observing.predicted(call.bound.key, target, smoothed, ahead, steps, labels, copies=1)


def _for_paths(call: Call) -> Call:
    """With the least run under a guide, since two filters have all the paths that are kept."""
    given, diagnosis = call.options.settings, call.diagnosis
    if not (diagnosis and call.plan.guided and call.plan.kernels[0].uses_guide):
        return call
    if any(setting is not None for setting in given[:4]):
        return call
    kernel = candidates.whole_filter(diagnosis, cheap=budgets.FEWEST_PARTICLES)
    k = run_length.from_guide(given._replace(kernel=kernel), call.target, given.num_replicates).k
    asked = dataclasses.replace(call.options, kernel=kernel, k=k, m=2 * k + 1, lag=k + 1)
    return dataclasses.replace(call.asking(kernel=kernel), asked=asked)


def _in_groups(
    key: Array,
    panel: PanelProblem,
    own: Labels,
    labels: Labels,
    ahead: Ahead,
    steps: int,
    options: Options,
) -> Estimate:
    root = streams.from_user(key)
    _check_draws_fit(panel, labels, options)

    def of_group(number: int, group: Part, options: Options) -> Estimate:
        series, _, num_steps = group
        names = Names(panel.names[index] for index in series)
        part = dataclasses.replace(panel.part(series, num_steps), names=names, places=None)
        fewer = panel.num_steps - num_steps
        rows, all_rows = (
            x.part(series)._replace(num_steps=x.num_steps - fewer) for x in (own, labels)
        )
        later = trees.row(trees.on_host(ahead), series)
        return _of_group(streams.branch(root, number), part, rows, all_rows, later, steps, options)

    # Where rows and steps differ, a series' rows lie anywhere among the steps of the longest.
    lengths = own.lengths if panel.shown is None else np.full(panel.num_series, panel.num_steps)
    found = groups.joined(of_group, lengths, labels, options)
    data = observing.padded_data(reporting.at_times(panel), steps)
    return dataclasses.replace(found, observations=data)


def _backtested(key: Array, backtest: Backtest, options: Options, started: float) -> Estimate:
    labels, lengths = backtest.labels, backtest.steps[:, -1]

    def given(forecasts: np.ndarray, num_steps: int) -> tuple[Any, ...]:
        own = labels.part(forecasts)
        ahead = Ahead(np.full(len(forecasts), labels.num_steps, np.int32), None)
        grid = tuple(map(tuple, backtest.steps[forecasts, 1:].tolist()))
        return backtest.part(forecasts, num_steps), own._replace(grid=grid), own, ahead, 0

    def of_group(number: int, group: Part, options: Options) -> Estimate:
        own = streams.branch(streams.from_user(key), number)
        return _of_group(own, *given(group.series, group.num_steps), options)  # type: ignore[call-arg]

    if _goes_in_groups(key, backtest.whole, len(lengths), options):
        _check_draws_fit(backtest.whole, labels, options)
        found = groups.joined(of_group, lengths, labels, options)
    else:
        found = _predicted(
            key, *given(np.arange(len(lengths)), int(lengths.max())), options, started
        )  # type: ignore[call-arg]
    return dataclasses.replace(found, labels=labels, observations=backtest.data())


def _check_draws_fit(target: Conditional, labels: Labels, options: Options) -> None:
    draws = (options.num_replicates or MANY_RUNS) * _PATHS_IN_GROUPS
    row = trees.size(shapes.first_step(target.one_series()).y) * trees.real_dtype().itemsize
    resources.check_fits(
        draws * row * labels.num_steps * len(labels.series),
        resources.memory_limit(options.resources),
        f"Keeping {draws:,} draws of {labels.num_steps:,} rows for {len(labels.series):,} series",
        "Predict fewer at a time; or give the last row as origins=, to keep only the rows ahead",
    )


def _check_fits(target: Conditional, steps: int, paths: int, options: Options) -> None:
    """Refuse at once rows ahead whose draws would not fit the memory."""
    row = trees.num_bytes(shapes.first_step(target.one_series()).y)
    resources.check_fits(
        _COPIES * paths * steps * row * target.num_series,
        resources.memory_limit(options.resources),
        f"Predicting {steps:,} steps from {paths:,} paths",
        "Lower steps or num_paths",
    )


def _continued(ys: Tree, layouts: list[Layout], steps: int) -> tuple[Labels, Tree]:
    """The labels of the rows of `ys` and of those ahead, and the inputs of the latter."""
    each = [labels_from(own.later_labels, len(own.ends) + steps) for own in layouts]
    inputs = [own.later_inputs for own in layouts]
    if not isinstance(ys, Panel):
        return each[0], inputs[0]
    xp = staging.namespace(inputs)
    return panel_labels(ys.labels, each), jax.tree.map(lambda *x: xp.stack(x), *inputs)


def _params_of(posterior: Estimate) -> Tree:
    """A tree like those that it drew, with its leaves that are not real."""
    if not posterior.labels.joint or posterior.signed_paths is None:
        raise ValueError(
            "params is an Estimate, but not one of js.posterior that kept its paths. Pass the "
            "parameters, a js.Fit, or a posterior that was run with no h or with num_paths=."
        )
    drawn = trees.row(posterior.signed_paths.paths["params"], (0, 0))
    if posterior.evidence is not None:
        others = iter(posterior.evidence.others.whole())
        drawn = jax.tree.map(
            lambda x: next(others, None) if x is None else x, drawn, is_leaf=lambda x: x is None
        )
    return marked(drawn, posterior.labels.own)


def _check_same_data(posterior: Estimate, target: Conditional, labels: Labels) -> None:
    known = posterior.evidence
    paths = trees.row(posterior.signed_paths.paths["path"], (0, 0))  # type: ignore[union-attr]
    shaped = shapes.describe(jax.tree.leaves(paths)) == shapes.describe(
        jax.tree.leaves(reporting.point_shape(target))
    )
    if target.is_continuous:
        pairs = zip(posterior.labels.grid, labels.grid, strict=False)
        shaped = len(posterior.labels.grid) == len(labels.grid)
        if not (shaped and all(old == new[: len(old)] for old, new in pairs)):
            raise ValueError(
                "This posterior has other times. Give js.predict the times and at that it had, "
                "and add only later ones. For states in between, give js.posterior that at."
            )
    is_known = known and not trees.is_traced((known.data, target.steps))
    if not shaped or (is_known and not is_of_data(known.data, target)):  # type: ignore[union-attr]
        raise ValueError(
            "This posterior is of another model, or of other ys or inputs. Give js.predict those "
            "that js.posterior had, or run that again on these."
        )
