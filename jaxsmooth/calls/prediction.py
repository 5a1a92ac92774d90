"""`predict`."""

import dataclasses
import functools
import time
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsmooth.calls.continuation import bind_like, is_of_data
from jaxsmooth.calls.preparation import examine, prepare
from jaxsmooth.calls.smoothing import estimate
from jaxsmooth.data import future, timeline
from jaxsmooth.data.columns import arranged
from jaxsmooth.data.panels import Panel
from jaxsmooth.data.schedule import Timing, with_later_times
from jaxsmooth.data.series import is_rows
from jaxsmooth.mcmc.statistics.averages import path_mean
from jaxsmooth.model import reporting, shapes
from jaxsmooth.model.bind import bind_target, columns_in
from jaxsmooth.model.continuous import clock_of
from jaxsmooth.model.model import Model, require
from jaxsmooth.model.per_series import marked
from jaxsmooth.model.problem import Conditional, Problem, Step
from jaxsmooth.model.status import Status
from jaxsmooth.results import places
from jaxsmooth.results.estimate import Estimate
from jaxsmooth.results.labels import Labels, labels_from, labels_of, panel_labels
from jaxsmooth.results.signed_paths import SignedPaths
from jaxsmooth.runtime import resources
from jaxsmooth.toolbox import arguments, budgets, limits, staging, streams, trees
from jaxsmooth.toolbox.backend import loops
from jaxsmooth.toolbox.backend.keys import DEFAULT_GENERATOR
from jaxsmooth.toolbox.backend.meshes import apart_from_meshes
from jaxsmooth.toolbox.backend.programs import Jitted
from jaxsmooth.toolbox.tolerances import MANY_RUNS
from jaxsmooth.toolbox.trees import Tree
from jaxsmooth.tuning.options import ALL, Options, parse
from jaxsmooth.tuning.plan import SMOOTHING

# Each path is observed often enough to give so many draws of a row, as far as there is room.
_DRAWS = 2**14
# The draws are held about so many times while they are summed up.
_COPIES = 6


class _Ahead(NamedTuple):
    """Of each series: how many rows it has, and the inputs of those after them."""

    length: Any
    inputs: Tree


@apart_from_meshes
def predict(
    key: Array,
    model: Model,
    params: Tree,
    ys: Tree,
    *,
    steps: int = 0,
    inputs: Tree = None,
    times: Any = None,
    at: Any = None,
    start_time: Any = None,
    **options: Any,
) -> Estimate:
    """The law of a fresh observation at each row of `ys` and `steps` more, given all the data.

    The result is an `Estimate` of `y_1..y_{T + steps}`. Its `mean` is unbiased, `posterior_band` is
    the prediction interval, and `expectation` takes a function of all the rows, such as their sum.
    Dates go on by the frequency of the index. Each series of a panel goes on from its own end. Like
    `js.smooth`, it works under `jit` and `vmap`.

    Args:
        key: a JAX random key.
        model: a `js.Model` with `sample_observation`.
        params: any pytree; a `js.Fit`, whose estimates are taken as known; or the result of
            `js.posterior` on these data, whose parameters are averaged over with no new run.
        ys: the observations, or a `js.panel`.
        steps: how many rows ahead. In continuous time the rows must be evenly spaced for that.
        inputs: for the rows of `ys` and those ahead. Pandas objects are read by label.
        times: as in `js.smooth`, and so is `start_time`.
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
    params, timing = params if given is None else _params_of(given), Timing(times, at, start_time)
    if clock := clock_of(model):
        timing, steps = with_later_times(clock, timing, ys, steps), 0
        target, labels = bind_like(None, model, params, ys, inputs, timing)
        ahead, own = _Ahead(np.int32(labels.lengths), None), labels
    else:
        past, ahead, labels = _continued(ys, inputs, steps)
        target = bind_target(model, params, ys, past, timing)
        own = labels_of(ys, target.num_steps)
    shapes.check_observation_sampler(target.one_series(), "Predictions")
    if given is None:
        call = examine(key, target, path_mean, parsed, SMOOTHING)
        paths = call.replicator.paths_kept(call.plan.kernels[0])
        _check_fits(target, steps, (parsed.num_replicates or MANY_RUNS) * paths, parsed)
        call = prepare(call)
        if call.facts.traced and parsed.num_paths is None:
            usual = call.replicator.replace(num_paths=None).paths_kept(call.plan.kernels[0])
            call = dataclasses.replace(call, bound=call.bound.replace(num_paths=usual))
        root, given = call.bound.key, estimate(call, own, started)
    else:
        root = streams.from_user(key)
        _check_same_data(given, target, labels)
        _check_fits(target, steps, given.signed_paths.weights.size, parsed)  # type: ignore[union-attr]
    if given.signed_paths is None:
        raise ValueError("Predictions need paths, and none were kept. Run again with num_paths=8.")
    stream = streams.branch(root, streams.Purpose.PREDICTION)
    signed = _observed(stream, target, given, ahead, steps)
    target = reporting.at_times(target)
    signed, failed = _checked(signed, target, ahead, labels)
    means = jax.tree.map(lambda y: _weighted_mean(signed.weights, y), signed.paths)
    if trees.is_traced(failed):
        code = jnp.where(failed & (given.status == 0), jnp.int32(Status.BAD_VALUE), given.status)
        given = dataclasses.replace(given, status=code)
    return dataclasses.replace(
        given.with_estimates(means),
        signed_paths=signed,
        labels=labels,
        holds_states=True,
        observations=_padded_data(target, steps),
        evidence=None,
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


def _continued(ys: Tree, inputs: Tree, steps: int) -> tuple[Tree, _Ahead, Labels]:
    """The inputs of the rows of `ys`, what lies ahead, and the labels of both."""

    def of_series(own: Tree, given: Tree) -> tuple[Tree, _Ahead, Labels]:
        index, leaves = timeline.index_of(own), jax.tree.leaves(own, is_rows)
        length = len(leaves[0]) if leaves and hasattr(leaves[0], "__len__") else 0
        index = future.extended(index, steps, given)
        past, later = future.split_inputs(given, index, length, steps)
        labels = Labels(length + steps) if index is None else labels_from(index)
        return past, _Ahead(np.int32(length), later), labels

    if not isinstance(ys, Panel):
        return of_series(ys, inputs)
    each = []
    for name, own, given in zip(ys.labels, ys.series, ys.matching(inputs), strict=True):
        try:
            each.append(of_series(own, given))
        except ValueError as error:
            raise ValueError(f"In series {name!r}: {error}") from None
    pasts, aheads, labels = zip(*each, strict=True)
    past = inputs if inputs is None or not steps else Panel(pasts, ys.names)
    return past, jax.tree.map(lambda *x: np.stack(x), *aheads), panel_labels(ys.labels, labels)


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
        jax.tree.leaves(target.point_shape())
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


def _observed(
    key: Array, target: Conditional, given: Estimate, ahead: _Ahead, steps: int
) -> SignedPaths:
    """Signed draws of all the rows, from the signed paths."""
    points, weights = trees.on_host(given.signed_paths)
    # Each draw also holds its states and its key for a while.
    rows = reporting.at_times(target).steps
    each = trees.num_bytes((rows, target.point_shape())) * (1 + steps / target.num_steps)
    copies = max(1, int(min(_DRAWS, budgets.KEPT_BYTES / each)) // weights.size)
    values, again = None, 0
    if given.labels.joint:
        # A posterior's states after the last observation were drawn under its own inputs.
        again = target.num_steps
        if not trees.is_traced(target.steps.observed):
            unseen = np.cumsum(np.asarray(target.steps.observed)[..., ::-1], -1) == 0
            again = int(np.max(unseen.sum(-1)))
        reals, points = iter(jax.tree.leaves(points["params"])), points["path"]
        values = [None if x is None else next(reals) for x in target.parameters.reals()]
    paths = trees.like(target.point_shape(), jax.tree.leaves(points))
    drawn = _draw(key, target.with_guide(None), values, paths, ahead, (again, steps), copies)
    return SignedPaths(trees.on_host(drawn), weights.repeat(copies, 1) / np.float32(copies))


@functools.partial(Jitted, static_argnums=(5, 6))
def _draw(
    key: Array,
    target: Conditional,
    values: Any,
    paths: Tree,
    ahead: _Ahead,
    steps: tuple[int, int],
    copies: int,
) -> Tree:
    def of_point(key: Array, values: Any, path: Tree) -> Tree:
        there = target if values is None else target.at(values)

        def of_series(problem: Problem, index: Array, path: Tree, own: _Ahead) -> Tree:
            return _rows(there.key_of(key, index), problem, path, own, *steps)

        return there.each_series(of_series, there.series_indices(), path, ahead)

    def of_replicate(given: Any) -> Tree:
        index, points = given[0], jax.tree.map(lambda x: jnp.repeat(x, copies, 0), given[1:])
        slots = jnp.arange(len(jax.tree.leaves(points)[0]))
        keys = jax.vmap(lambda slot: streams.branch(key, index, slot))(slots)
        return jax.vmap(of_point)(keys, *points)

    return loops.each(of_replicate, (jnp.arange(len(jax.tree.leaves(paths)[0])), values, paths))


def _rows(key: Array, problem: Problem, path: Tree, ahead: _Ahead, again: int, steps: int) -> Tree:
    """An observation of each state of the path, and of `steps` that the model adds to it."""
    path, shown = _run_on(key, problem, path, again) if again else path, reporting.at_times(problem)
    count, observe = shown.num_steps, problem.model.sample_observation
    assert observe is not None
    states, inputs = trees.row(path, slice(1, None)), shown.steps.u
    if steps:
        times = ahead.length + 1 + jnp.arange(steps, dtype=jnp.int32)
        rows = Step(times, None, ahead.inputs, None)
        later = _moved(key, problem, trees.row(path, ahead.length), rows, ahead.length), rows.u
        states, inputs = jax.tree.map(lambda *x: jnp.concatenate(x), (states, inputs), later)
    keys = streams.particle_keys(streams.branch(key, 0), count + steps, DEFAULT_GENERATOR)
    drawn = jax.vmap(observe, (0, 0, None, 0))(keys, states, problem.params, inputs)
    # A shorter series of a panel is padded with its last row.
    places = jnp.minimum(jnp.arange(count + steps), ahead.length + steps - 1)
    places = jnp.where(places < ahead.length, places, places - ahead.length + count)
    return jax.tree.map(lambda y: jnp.asarray(y, trees.real_dtype())[places], drawn)


def _run_on(key: Array, problem: Problem, path: Tree, again: int) -> Tree:
    """The path, with its states after all the data drawn `again`, in so many last steps."""
    shown = reporting.points(problem, jnp.arange(problem.num_steps + 1))
    last, steps = problem.informative().sum(), trees.row(problem.steps, slice(-again, None))
    known = trees.row(path, jnp.minimum(jnp.arange(len(shown)), (shown <= last).sum() - 1))
    later = _moved(key, problem, trees.row(known, -1), steps, last)
    return trees.select(
        shown > last, trees.row(later, jnp.maximum(shown - steps.time[0], 0)), known
    )


def _moved(key: Array, problem: Problem, x: Tree, steps: Step, time: Any) -> Tree:
    """The state after each of these steps, from `x` at this time."""

    def advance(x: Tree, step: Step) -> tuple[Tree, Tree]:
        own = streams.particle_keys(streams.branch(key, 1, step.time), 1, DEFAULT_GENERATOR)[0]
        x = trees.select(step.time > time, problem.sample_transition(own, x, step), x)
        return x, x

    return lax.scan(advance, x, steps)[1]


def _weighted_mean(weights: Any, draws: Any) -> Any:
    if trees.is_traced((weights, draws)):
        return trees.weighted_mean(jnp.asarray(weights), draws)
    origin = draws[:, 0]
    gaps = np.einsum("rk,rk...->r...", weights, draws - origin[:, None], dtype=np.float64)
    return (origin + gaps).astype(draws.dtype)


def _checked(
    signed: SignedPaths, target: Conditional, ahead: _Ahead, labels: Labels
) -> tuple[SignedPaths, Any]:
    """A missing row whose draws fail on a missing input has no prediction.

    Any other failure is an error; or if it is traced, the second result.
    """
    axes, (_, _, inputs, observed) = 1 + bool(labels.series), trees.on_host(target.steps)
    xp = staging.namespace(signed)
    lacking = np.zeros((*observed.shape[:-1], labels.num_steps), bool)
    if inputs is not None:
        own = np.arange(target.num_steps) < np.expand_dims(ahead.length, -1)
        gaps = xp.isnan(trees.ravel_rows(inputs, axes)).any(-1) & ~observed & own
        lacking = xp.concatenate([gaps, lacking[..., target.num_steps :]], -1)

    def blanked(draws: Any) -> Any:
        # JAX's counts are -1 where their arguments are NaN.
        failed = (xp.isnan(draws) | (draws == -1)).all((0, 1))
        return xp.where((failed & trees.align(lacking, failed))[None, None], np.nan, draws)

    bad = jax.tree.map(lambda y: ~xp.isfinite(y).all((0, 1)), signed.paths)
    rows = trees.ravel_rows(bad, axes).any(-1) & ~lacking
    if xp is np and rows.any():
        where = places.rows(np.pad(rows, [(0, 0)] * (rows.ndim - 1) + [(1, 0)]), labels)
        raise ValueError(
            f"model.sample_observation drew NaN or infinity at {where}. Check it and the inputs "
            "there; if the states grow without bound, lower steps."
        )
    if trees.is_traced(lacking) or lacking.any():
        signed = signed._replace(paths=jax.tree.map(blanked, signed.paths))
    return signed, rows.any()


def _padded_data(target: Conditional, steps: int) -> Tree:
    _, y, _, observed = trees.on_host(target.steps)
    xp, axis = staging.namespace(y), observed.ndim - 1

    def padded(leaf: Any) -> Any:
        values = xp.where(trees.align(observed, leaf), leaf, np.nan).astype(trees.real_dtype())
        widths = [(0, steps * (index == axis)) for index in range(leaf.ndim)]
        return xp.pad(values, widths, constant_values=np.nan)

    return jax.tree.map(padded, y)
