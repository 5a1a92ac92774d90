"""Fresh observations of signed paths, at their own rows and at rows ahead."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsmooth.model import reporting
from jaxsmooth.model.problem import Conditional, Problem, Step
from jaxsmooth.model.status import Status
from jaxsmooth.results import places, signed_paths
from jaxsmooth.results.estimate import Estimate
from jaxsmooth.results.labels import Labels
from jaxsmooth.results.signed_paths import SignedPaths
from jaxsmooth.toolbox import budgets, staging, streams, trees
from jaxsmooth.toolbox.backend import loops
from jaxsmooth.toolbox.backend.compiling import compile_ahead
from jaxsmooth.toolbox.backend.keys import DEFAULT_GENERATOR
from jaxsmooth.toolbox.backend.programs import Jitted
from jaxsmooth.toolbox.trees import Tree

# Each path is observed often enough to give this many draws of a row, as far as there is room.
_DRAWS = 2**14


class Ahead(NamedTuple):
    """Of each series: how many rows it has, and the inputs of those after them."""

    length: Any
    inputs: Tree


def predicted(
    key: Array,
    target: Conditional,
    smoothed: Estimate,
    ahead: Ahead,
    steps: int,
    labels: Labels,
    copies: int | None = None,
) -> Estimate:
    """The estimate of fresh observations, from that of the states.

    Each path is observed `copies` times, or by default as often as there is room for.
    """
    stream = streams.branch(key, streams.Purpose.PREDICTION)
    signed = _observed(stream, target, smoothed, ahead, steps, copies)
    target = reporting.at_times(target)
    signed, failed = _checked(signed, target, ahead, labels)
    if trees.is_traced(failed):
        is_new = failed & (smoothed.status == 0)
        code = jnp.where(is_new, jnp.int32(Status.BAD_VALUE), smoothed.status)
        smoothed = dataclasses.replace(smoothed, status=code)
    return dataclasses.replace(
        smoothed.with_estimates(signed_paths.means(signed)),
        signed_paths=signed,
        labels=labels,
        holds_states=True,
        observations=padded_data(target, steps),
        evidence=None,
    )


def compile_observing(
    key: Array, target: Conditional, ahead: Ahead, steps: int, shape: tuple[int, int]
) -> None:
    """Start on the program that observes paths of this shape once each, while they are drawn."""
    paths = trees.host_zeros(reporting.point_shape(target), *shape)
    compile_ahead(_draw, key, target.with_guide(None), None, paths, ahead, (0, steps), 1)


def _observed(
    key: Array, target: Conditional, given: Estimate, ahead: Ahead, steps: int, copies: int | None
) -> SignedPaths:
    """Signed draws of all the rows, from the signed paths."""
    points, weights = trees.on_host(given.signed_paths)
    # Each draw also holds its states and its key for a while.
    rows = reporting.at_times(target).steps
    each = trees.num_bytes((rows, target.point_shape())) * (1 + steps / rows.time.shape[-1])
    copies = copies or max(
        1, int(min(_DRAWS, budgets.KEPT_BYTES / each)) // weights.shape[0] // weights.shape[1]
    )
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
    ahead: Ahead,
    steps: tuple[int, int],
    copies: int,
) -> Tree:
    def of_point(key: Array, values: Any, path: Tree) -> Tree:
        there = target if values is None else target.at(values)

        def of_series(problem: Problem, index: Array, path: Tree, own: Ahead) -> Tree:
            return _rows(there.key_of(key, index), problem, path, own, *steps)

        return there.each_series(of_series, there.series_indices(), path, ahead)

    def of_replicate(given: Any) -> Tree:
        index, points = given[0], jax.tree.map(lambda x: jnp.repeat(x, copies, 0), given[1:])
        slots = jnp.arange(len(jax.tree.leaves(points)[0]))
        keys = jax.vmap(lambda slot: streams.branch(key, index, slot))(slots)
        return jax.vmap(of_point)(keys, *points)

    return loops.each(of_replicate, (jnp.arange(len(jax.tree.leaves(paths)[0])), values, paths))


def _rows(key: Array, problem: Problem, path: Tree, ahead: Ahead, again: int, steps: int) -> Tree:
    """An observation of each state of the path, and of `steps` that the model adds to it."""
    path, shown = _run_on(key, problem, path, again) if again else path, reporting.at_times(problem)
    count, observe = shown.num_steps, problem.model.sample_observation
    assert observe is not None
    states, inputs = trees.row(path, slice(1, None)), shown.steps.u
    if steps:
        last = ahead.length if problem.shown is None else problem.shown[ahead.length]
        rows = Step(last + 1 + jnp.arange(steps, dtype=jnp.int32), None, ahead.inputs, None)
        later = _moved(key, problem, trees.row(path, ahead.length), rows, last), rows.u
        states, inputs = jax.tree.map(lambda *x: jnp.concatenate(x), (states, inputs), later)
    keys = streams.particle_keys(streams.branch(key, 0), count + steps, DEFAULT_GENERATOR)
    drawn = jax.vmap(observe, (0, 0, None, 0))(keys, states, problem.params, inputs)
    # A shorter series of a panel is padded with its last row.
    places = jnp.minimum(jnp.arange(count + steps), ahead.length + steps - 1)
    places = jnp.where(places < ahead.length, places, places - ahead.length + count)
    return jax.tree.map(lambda y: jnp.asarray(y, trees.real_dtype())[places], drawn)


def _run_on(key: Array, problem: Problem, path: Tree, again: int) -> Tree:
    """The path, with its states after all the data drawn `again`, within its last steps."""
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


def _checked(
    signed: SignedPaths, target: Conditional, ahead: Ahead, labels: Labels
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


def padded_data(target: Conditional, steps: int) -> Tree:
    _, y, _, observed = trees.on_host(target.steps)
    xp, axis = staging.namespace(y), observed.ndim - 1

    def padded(leaf: Any) -> Any:
        values = xp.where(trees.align(observed, leaf), leaf, np.nan).astype(trees.real_dtype())
        widths = [(0, steps * (index == axis)) for index in range(leaf.ndim)]
        return xp.pad(values, widths, constant_values=np.nan)

    return jax.tree.map(padded, y)
