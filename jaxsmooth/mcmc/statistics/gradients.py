"""Statistics for Fisher's identity and that of Louis (1982).

With `l` the log density of a path and the data, and expectations under the smoothing law:

    score       = E[grad l]
    information = -E[hess l + grad l grad l'] + E[grad l] E[grad l]'
"""

import dataclasses
import enum
import functools
import itertools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsmooth.guides import replay
from jaxsmooth.mcmc.kernels.guided import GuidedDraws
from jaxsmooth.mcmc.statistics import at_draws, pathwise
from jaxsmooth.mcmc.statistics.averages import CHUNK_STATES, Statistic, transition_at
from jaxsmooth.model.problem import Problem, Target
from jaxsmooth.smc.draws import Draws
from jaxsmooth.toolbox import trees
from jaxsmooth.toolbox.arrow import Layout
from jaxsmooth.toolbox.backend.platforms import sum_in_chunks
from jaxsmooth.toolbox.trees import Tree

_LogDensities: TypeAlias = Callable[[list[Any]], Array]


class Route(enum.Enum):
    """The latent variable of Fisher's identity."""

    #: The guide's noise. Draws that come without it take the next route.
    GUIDE = enum.auto()
    #: The states, by the model's densities.
    DENSITIES = enum.auto()
    #: The samplers' keys. The target must be `pathwise.over_noise`.
    KEYS = enum.auto()
    #: The values of a simulator's draws, which only a guided filter keeps.
    DRAWS = enum.auto()


# Gradients follow from the model, so a problem's identity has only this for them.
_STAND_IN = 0.618
# With so few parameters, forward mode twice runs as fast as over reverse mode, and compiles sooner.
_MOST_FOR_FORWARD_MODE = 4


@dataclasses.dataclass(frozen=True)
class Score(Statistic):
    """`grad l`, shaped like the parameters, with `None` at each leaf that is not `free`."""

    free: tuple[bool, ...]
    route: Route = Route.DENSITIES

    def adds_over_series(self, target: Target) -> Iterable[bool]:
        return [position not in target.parameters.own for position in np.flatnonzero(self.free)]

    def on_path(self, problem: Problem, path: Tree) -> Tree:
        return np.full(1, _STAND_IN)

    def values(self, problem: Problem) -> list[Any]:
        return problem.parameters.free_leaves(self.free)

    def shape(self, problem: Problem) -> Tree:
        shapes = jax.tree.map(
            lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), self.values(problem)
        )
        return problem.parameters.structure.unflatten(shapes)

    def __call__(self, problem: Problem, draws: Draws) -> Tree:
        def gradient(log_densities: _LogDensities, values: list[Any]) -> Tree:
            # One reverse pass over the weighted sum holds no gradient for each particle and time.
            return jax.grad(lambda v: (draws.weights * log_densities(v)).sum())(values)

        return problem.parameters.structure.unflatten(self.summed(gradient, problem, draws, 1))

    def summed(
        self, derive: Callable[..., Tree], problem: Problem, draws: Draws, width: int
    ) -> Tree:
        """Add up `derive(log_densities, free values)` over the parts of `l`.

        `log_densities` maps the free values to one part of `l` for each path. `width` is how many
        numbers `derive` holds for each state.
        """
        values = self.values(problem)
        if self.route in (Route.GUIDE, Route.DRAWS) and isinstance(draws, GuidedDraws):
            flat = draws.flat
            rows = _living(draws.weights, flat._replace(first_noise=flat.first_noise[None]))
            flat = rows._replace(first_noise=rows.first_noise[0])
            if self.route == Route.DRAWS:
                bare = problem.with_guide(None)
                return derive(lambda v: at_draws.log_densities(bare.at(v), flat), values)
            return derive(lambda v: replay.log_densities(problem, v, flat), values)
        paths = _living(draws.weights, draws.paths)
        if self.route == Route.KEYS:
            return derive(lambda v: pathwise.log_densities(problem.at(v), paths), values)

        informative = problem.informative()

        def term(values: list[Any], active: Array, rows: Array, valid: Array, density: Any) -> Any:
            # A masked term could still make the gradient NaN, so evaluate a sound one in its place.
            at = problem.at(trees.select(active.any(), values, lax.stop_gradient(values)))

            def of_row(row: Array) -> Array:
                x_next, x, step = transition_at(at, paths, row)
                return jax.vmap(lambda a, b: density(at, a, b, step))(x_next, x)

            sound = jnp.where(active[rows], rows, active.argmax())
            return trees.weighted_sum(valid * active[rows], jax.vmap(of_row)(sound))

        def start(values: list[Any]) -> Array:
            first = jnp.zeros(1, jnp.int32), jnp.ones(1)
            return term(values, informative, *first, lambda p, _, x, s: p.log_initial(x))

        def steps(rows: Array, valid: Array, values: list[Any]) -> Array:
            moved, seen = informative & problem.moves(problem.steps), problem.steps.observed
            moves = term(values, moved, rows, valid, Problem.log_transition)
            return moves + term(
                values, seen, rows, valid, lambda p, x, _, s: p.log_observation(x, s)
            )

        total = sum_in_chunks(
            lambda rows, valid: derive(functools.partial(steps, rows, valid), values),
            problem.num_steps,
            CHUNK_STATES // (width * len(draws.weights)),
        )
        return jax.tree.map(jnp.add, total, derive(start, values))


class Louis(NamedTuple):
    """`grad l` as a vector, and the matrix `hess l + grad l grad l'`."""

    score: Any
    curvature: Any


@dataclasses.dataclass(frozen=True)
class Curvature(Score):
    """The two expectations of Louis' identity, over the entries that each series sees."""

    def adds_over_series(self, target: Target) -> Iterable[bool]:
        return itertools.repeat(False)

    def on_path(self, problem: Problem, path: Tree) -> Tree:
        return np.full(2, _STAND_IN)

    def shape(self, problem: Problem) -> Louis:
        size, real = trees.size(self.values(problem)), trees.real_dtype()
        return Louis(jax.ShapeDtypeStruct((size,), real), jax.ShapeDtypeStruct((size, size), real))

    def __call__(self, problem: Problem, draws: Draws) -> Louis:
        def derivatives(log_densities: _LogDensities, values: list[Any]) -> tuple[Array, Array]:
            def weighted(vector: Array) -> tuple[Array, Array]:
                each = log_densities(trees.unravel(vector, values))
                return (draws.weights * each).sum(), each

            # Forward mode over both outputs gives the Hessian, and each path's own gradient.
            return jax.jacfwd(gradient(weighted, has_aux=True))(trees.ravel(values))

        size = trees.size(self.values(problem))
        gradient: Any = jax.jacfwd if size <= _MOST_FOR_FORWARD_MODE else jax.grad
        hessian, scores = self.summed(derivatives, problem, draws, -(-size // 4))
        mean, square = trees.weighted_mean(
            draws.weights, (scores, scores[:, :, None] * scores[:, None])
        )
        return Louis(mean, hessian + square)


def information_pseudovalues(replicates: Louis, layout: Layout) -> Any:
    """Matrices `[R, P, P]` whose mean is unbiased and whose spread gives its standard error.

    The series of a panel are independent, so their informations add.
    """
    blocks = information_blocks(replicates)
    if not layout.is_own.any():
        return blocks.sum(1)
    shape = len(blocks), layout.size, layout.size
    places: Any = slice(None), layout.places[:, :, None], layout.places[:, None]
    if trees.is_traced(blocks):
        return jnp.zeros(shape).at[places].add(blocks)
    np.add.at(whole := np.zeros(shape), places, blocks)
    return whole


def information_blocks(replicates: Louis) -> Any:
    """Each series' part of those, as `[R, series, entry, entry]`."""
    if not trees.is_traced(replicates):
        replicates = Louis(*(np.asarray(part, np.float64) for part in replicates))
    found = _pseudovalues(replicates)
    return found if replicates.score.ndim == 3 else found[:, None]


def _pseudovalues(replicates: Louis) -> Any:
    scores, count = replicates.score, len(replicates.score)
    mean = scores.mean(0)[None]
    gaps = scores - mean

    def outer(a: Any, b: Any) -> Any:
        return a[..., :, None] * b[..., None, :]

    # R U - (R - 1) U without replicate r, where U averages s_i s_j' over all pairs i != j.
    squares = outer(gaps, gaps)
    spread = (squares.sum(0)[None] / (count - 1) - 2 * squares) / (count - 2)
    products = outer(mean, mean) + outer(mean, gaps) + outer(gaps, mean) + spread
    return products - replicates.curvature


def _living(weights: Array, paths: Tree) -> Tree:
    """The paths, with the heaviest replacing any of weight zero, whose gradient may be NaN."""
    heaviest = trees.row(paths, (slice(None), weights.argmax()[None]))
    return trees.select((weights > 0)[None], paths, heaviest)


def all_free(target: Target) -> tuple[bool, ...]:
    """Which leaves of the parameters have a score."""
    free = tuple(leaf is not None for leaf in target.parameters.reals())
    if not any(free):
        raise ValueError("params holds no floating-point number, so there is no score.")
    return free
