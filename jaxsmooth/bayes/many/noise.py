"""A series' path as a function of its parameters, and of noise that is nearly independent of them.

As in the guide, `z_t = c + K d + S e_t`, with `d` the deviation of the last state. Here `c`, `K`
and `S` come from one backward pass at the parameters in hand, about a path that follows them to
first order. In a linear Gaussian model `e` is then standard normal at any parameters. The map from
`e` is triangular, so its Jacobian is known (Osmundsen, Kleppe and Liesenfeld, 2021).

The guide's own pass has no derivatives where its roots are singular. This one holds the curvatures
themselves, and only their sizes follow the parameters, so they stay positive.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsmooth.guides import laplace
from jaxsmooth.guides.guide import Stage, deviation
from jaxsmooth.model.problem import Problem, Step
from jaxsmooth.toolbox import trees
from jaxsmooth.toolbox.backend.matrices import inverse_root, product
from jaxsmooth.toolbox.trees import Tree
from jaxsmooth.tracing import form

# A curvature keeps this share of its size at the centre, so that its root has a slope.
_LEAST_CURVATURE = 1e-3
# The diagonal of a precision gains this many roundings, so that it has a root.
_JITTER = 16


class White(NamedTuple):
    """`e` at time 0, and at the others."""

    first: Array
    rest: Array


class NoiseMap(NamedTuple):
    """About a guide that was made where the series' entries of `z` were `centre`.

    Attributes:
        drift: the slope of the guide's states in each of those entries.
        correlations: the curvatures of the observations, scaled to a unit diagonal.
        floors: the least that each diagonal may be, so that its root has a slope.
        sound: at a missing row, the step and the state of another.
    """

    centre: Array
    first: Stage
    rest: Stage
    drift: Array
    correlations: Array
    floors: Array
    sound: tuple[Step, Array]


class _Rule(NamedTuple):
    centre: Array
    gain: Array
    spread: Array


def noise_map(problem: Problem, centre: Array) -> NoiseMap:
    """About the problem's guide, with no drift yet."""
    guide, steps, seen = problem.guide, problem.steps, problem.steps.observed
    curvatures = jax.vmap(lambda root: product(root.T, root))(guide.rest.observation_root)
    sizes = jnp.diagonal(curvatures, 0, 1, 2)
    scales = jnp.where(sizes > 0, lax.rsqrt(sizes), 0)
    # Masking alone would leave the gradient of a missing row NaN.
    rows = jnp.where(seen, jnp.arange(len(seen)), seen.argmax())
    other, states = trees.row((steps, guide.rest.state), rows)
    y = jax.tree.map(lambda y: jnp.where(seen.any(), y, jnp.nan_to_num(y)), other.y)
    return NoiseMap(
        centre,
        guide.first,
        guide.rest,
        jnp.zeros((len(centre), *laplace.path_of(guide).states.shape)),
        curvatures * scales[:, :, None] * scales[:, None],
        jnp.where(sizes > 0, _LEAST_CURVATURE * sizes, 1),
        (other._replace(y=y, observed=seen), states),
    )


def white_shape(own: NoiseMap) -> Tree:
    return jax.eval_shape(lambda own: White(own.first.noise, own.rest.noise), own)


def roll_out(problem: Problem, entries: Array, own: NoiseMap, white: White) -> tuple[Array, Array]:
    """The log density of `white` and the data, less the guide's scale; and the states."""
    path = jnp.concatenate([own.first.state[None], own.rest.state])
    path += (trees.align(entries - own.centre, own.drift) * own.drift).sum(0)
    first, rest = _rules(problem, own, path)

    def advance(x: Array, given: Any) -> tuple[Array, tuple[Array, Array]]:
        centre, gain, previous, logs, step = given
        z = centre + product(gain, deviation(x, previous, logs))
        x = form.move(problem, x, z, step)
        return x, (x, z)

    first_noise = first.centre + product(first.spread, white.first)
    centres = rest.centre + jax.vmap(product)(rest.spread, white.rest)
    start = form.start(problem, first_noise)
    logs = own.rest.on_log_scale if own.rest.uses_logs else None
    states, noise = lax.scan(advance, start, (centres, rest.gain, path[:-1], logs, problem.steps))[
        1
    ]
    seen = trees.select(problem.steps.observed, states, own.sound[1])
    log_g = jax.vmap(form.log_observation, (None, 0, 0))(problem, seen, own.sound[0])

    def log_ratio(z: Array, rule: _Rule, stage: Stage) -> Array:
        """Differences first, because the sums of a long series would lose them."""
        spreads = jnp.diagonal(rule.spread * stage.root, 0, -2, -1)
        return (jnp.log(jnp.abs(spreads)) - (z - stage.noise) * (z + stage.noise) / 2).sum(-1)

    later = log_g - own.rest.log_observation + log_ratio(noise, rest, own.rest)
    total = log_ratio(first_noise, first, own.first) + later.sum()
    return total, jnp.concatenate([start[None], states])


def _rules(problem: Problem, own: NoiseMap, path: Array) -> tuple[_Rule, _Rule]:
    """The backward pass, for time 0 and for the others."""

    def local(before: Array, x: Array, z: Array, step: Step, seen: tuple[Step, Array]) -> Any:
        def moved(before: Array, z: Array) -> tuple[Array, Array]:
            return (found := form.move(problem, before, z, step)), found

        def pull(x: Array) -> tuple[Array, Array]:
            return (found := -jax.grad(form.log_observation, 1)(problem, x, seen[0])), found

        (by_x, by_z), end = jax.jacfwd(moved, (0, 1), has_aux=True)(before, z)
        curvature, slope = jax.jacfwd(pull, has_aux=True)(jnp.where(step.observed, x, seen[1]))
        return z, by_x, by_z, end - x, slope, jnp.abs(jnp.diag(curvature))

    def back(later: tuple[Array, Array], given: Any) -> Any:
        z, by_x, by_z, gap, slope, curvature = given
        curvature += later[0]
        slope += later[1] + product(curvature, gap)
        precision = jnp.eye(len(z)) + product(by_z.T, product(curvature, by_z))
        jitter = _JITTER * jnp.finfo(z.dtype).eps * jnp.eye(len(z))
        spread, pushed = inverse_root(precision * (1 + jitter)), z + product(by_z.T, slope)
        covariance = product(spread, spread.T)
        gain = -product(covariance, product(by_z.T, product(curvature, by_x)))
        closed = by_x + product(by_z, gain)
        curvature = product(closed.T, product(curvature, closed)) + product(gain.T, gain)
        slope = product(by_x.T, slope) + product(gain.T, pushed)
        return (curvature, slope), _Rule(z - product(covariance, pushed), gain, spread)

    *terms, sizes = jax.vmap(local)(path[:-1], path[1:], own.rest.noise, problem.steps, own.sound)
    scales, size = jnp.sqrt(sizes + own.floors), path.shape[1]
    curvatures = own.correlations * scales[:, :, None] * scales[:, None]
    flat = jnp.zeros((size, size)), jnp.zeros(size)
    later, rest = lax.scan(back, flat, (*terms, curvatures), reverse=True)
    z = own.first.noise
    by_z, gap = jax.jacfwd(form.start, 1)(problem, z), form.start(problem, z) - path[0]
    return back(later, (z, flat[0], by_z, gap, flat[1], flat[0]))[1], rest
