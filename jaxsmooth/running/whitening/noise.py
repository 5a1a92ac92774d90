"""A series' path as a function of its parameters, and of noise that is nearly independent of them.

The guide says `z_t = c + K d + S e_t`, with `d` the deviation of the last state and `e` nearly
standard normal given the data. Here `c`, `K` and the log of `S` follow the parameters to first
order. The map from `e` is triangular, so its Jacobian is known.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsmooth.binding.targets.problem import Problem, Step
from jaxsmooth.reading import form
from jaxsmooth.running.guiding import replay
from jaxsmooth.running.guiding.guide import Stage, deviation
from jaxsmooth.toolbox import trees
from jaxsmooth.toolbox.trees import Tree


class White(NamedTuple):
    """`e` at time 0, and at the others."""

    first: Array
    rest: Array


class _Slopes(NamedTuple):
    """In each parameter, along a leading axis. `S` is multiplied by a lower triangular matrix."""

    centre: Array
    gain: Array
    log_diagonal: Array
    below: Array


class NoiseMap(NamedTuple):
    """Made at the free `values`. At a missing row, `sound` has the step and state of another."""

    values: Array
    first: Stage
    rest: Stage
    first_slopes: _Slopes
    slopes: _Slopes
    sound: tuple[Step, Array]


def free_values(problem: Problem, free: tuple[bool, ...]) -> list[Any]:
    return [x if own else None for x, own in zip(problem.parameters.arrays, free, strict=True)]


def noise_map(problem: Problem, free: tuple[bool, ...]) -> NoiseMap:
    """About the problem's guide."""
    guide, bare, values = problem.guide, problem.with_guide(None), free_values(problem, free)
    motions = jax.jacfwd(lambda v: replay.guide_at(bare.at(trees.unravel(v, values)), guide))(
        trees.ravel(values)
    )

    def slopes(stage: Stage, motion: Any) -> _Slopes:
        centre, gain, stretch = (jnp.moveaxis(x, -1, 0) for x in motion)
        white = stage.root[None] @ stretch @ stage.inverse_root[None]
        found = _Slopes(centre, gain, jnp.diagonal(white, 0, -2, -1), 2 * jnp.tril(white, -1))
        return jax.tree.map(lambda x: jnp.where(jnp.isfinite(x), x, 0), found)

    # Masking alone would leave the gradient of a missing row NaN.
    steps, seen = problem.steps, problem.steps.observed
    rows = jnp.where(seen, jnp.arange(len(seen)), seen.argmax())
    other, states = trees.row((steps, guide.rest.state), rows)
    y = jax.tree.map(lambda y: jnp.where(seen.any(), y, jnp.nan_to_num(y)), other.y)
    return NoiseMap(
        trees.ravel(values),
        guide.first,
        guide.rest,
        slopes(guide.first, motions[0]),
        slopes(guide.rest, motions[1]),
        (other._replace(y=y, observed=seen), states),
    )


def white_shape(own: NoiseMap) -> Tree:
    return jax.eval_shape(lambda own: White(own.first.noise, own.rest.noise), own)


def roll_out(
    problem: Problem, free: tuple[bool, ...], own: NoiseMap, white: White
) -> tuple[Array, Array]:
    """The log density of `white` and the data, less the guide's scale; and the states."""
    change = trees.ravel(free_values(problem, free)) - own.values

    def moved(stage: Stage, slopes: _Slopes, e: Array) -> tuple[Array, Array, Array]:
        centre, gain, logs, below = ((trees.align(change, x) * x).sum(0) for x in slopes)
        e = jnp.exp(logs) * e + (_each_times(below, e) if e.shape[-1] > 1 else 0)
        centre += stage.noise + stage.shift + _each_times(stage.inverse_root, e)
        return centre, stage.gain + gain, logs.sum()

    def advance(x: Array, given: Any) -> tuple[Array, tuple[Array, Array]]:
        centre, gain, previous, logs, step = given
        z = centre + _each_times(gain, deviation(x, previous, logs))
        x = form.move(problem, x, z, step)
        return x, (x, z)

    first, _, log_first = moved(own.first, own.first_slopes, white.first)
    centres, gains, log_rest = moved(own.rest, own.slopes, white.rest)
    start, logs = form.start(problem, first), own.rest.on_log_scale if own.rest.uses_logs else None
    given = centres, gains, own.rest.previous, logs, problem.steps
    states, noise = lax.scan(advance, start, given)[1]
    seen = trees.select(problem.steps.observed, states, own.sound[1])
    log_g = jax.vmap(form.log_observation, (None, 0, 0))(problem, seen, own.sound[0])
    # Differences first, because the sums of a long series would lose them.
    pairs = (first, own.first.noise), (noise, own.rest.noise)
    penalty = sum(((a - b) * (a + b)).sum() for a, b in pairs)
    total = (log_g - own.rest.log_observation).sum() - penalty / 2 + log_first + log_rest
    return total, jnp.concatenate([start[None], states])


def _each_times(matrices: Array, vectors: Array) -> Array:
    return (matrices * vectors[..., None, :]).sum(-1)
