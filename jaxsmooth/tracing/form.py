"""A model as `x_0 = F_0(z_0)`, `x_t = F(x_{t-1}, z_t)`, with vector states and a `z` for each draw.

A normal draw is its `z`. Any other is relaxed to the mean of its law when tilted by `z`.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsmooth.model.problem import Problem, Step
from jaxsmooth.toolbox import trees
from jaxsmooth.toolbox.backend.keys import any_key
from jaxsmooth.toolbox.backend.programs import Jitted, read_once
from jaxsmooth.toolbox.trees import Tree
from jaxsmooth.tracing import conformity, draws, rewriting, smoothness
from jaxsmooth.tracing.flow import Flow
from jaxsmooth.tracing.laws.counts import Binomial, Poisson
from jaxsmooth.tracing.laws.law import Law, Relaxed
from jaxsmooth.tracing.laws.reals import Gamma, Normal
from jaxsmooth.tracing.relaxing import Relaxer
from jaxsmooth.tracing.rewriting import Site
from jaxsmooth.tracing.smoothness import Level, Smoothness


class Program(NamedTuple):
    """A sampler as it was read, and its inputs."""

    flow: Flow
    inputs: list[Any]


def starting(problem: Problem) -> Program:
    return Program(_read(problem.sample_initial), [any_key()])


def moving(problem: Problem, x: Tree, step: Step) -> Program:
    """`x` is shaped like the user's state. Only a relaxed program may have reals for integers."""
    sampler = _read(lambda key, x: problem.sample_transition(key, x, step), problem.state_shape())
    return Program(sampler, [any_key(), *jax.tree.leaves(x)])


def observing(problem: Problem, x: Tree, step: Step) -> Program:
    """`log g` likewise, though it draws nothing."""
    density = _read(lambda key, x: problem.log_observation(x, step), problem.state_shape())
    return Program(density, [any_key(), *jax.tree.leaves(x)])


def tilts(problem: Problem) -> bool:
    """Whether any draw is not normal."""
    return any(type(law) is not Normal for law in laws(problem))


def laws(problem: Problem) -> set[Law]:
    return _laws(problem.with_guide(None))


@read_once
def _laws(problem: Problem) -> set[Law]:
    return set().union(*map(draws.laws, flows(problem)))


def start(problem: Problem, z: Array) -> Array:
    """`F_0`."""
    return nudged_start(problem, z, jnp.zeros_like(z))[0]


def move(problem: Problem, x: Array, z: Array, step: Step) -> Array:
    """`F`."""
    return nudged_move(problem, x, z, jnp.zeros_like(z), step)[0]


class Response(NamedTuple):
    """For each draw: the slope of its relaxed value in `z`, and the variance of its tilted law."""

    slope: Array
    variance: Array


@Jitted
def nudged_start(problem: Problem, z: Array, nudges: Array) -> tuple[Array, Response]:
    """`F_0`, with something added to the value of each draw."""
    return _nudged(problem, starting(problem), z, nudges)


@Jitted
def nudged_move(
    problem: Problem, x: Array, z: Array, nudges: Array, step: Step
) -> tuple[Array, Response]:
    """The same for `F`."""
    return _nudged(problem, moving(problem, _as_reals(problem, x), step), z, nudges)


def _nudged(problem: Problem, program: Program, z: Array, nudges: Array) -> tuple[Array, Response]:
    def relax(site: Site, carry: None, rows: tuple[Array, Array]) -> tuple[Array, None, Response]:
        def at(controls: Array) -> Relaxed:
            return jax.vmap(site.law.relaxed)(controls, *site.arguments)

        (value, variance), (slope, _) = jax.jvp(at, rows[:1], (jnp.ones(site.size),))
        output = site.law.relaxed_output(value + rows[1], *site.arguments)
        return output, None, Response(slope, variance)

    ones = jnp.ones_like(z)
    if not tilts(problem):
        outputs = rewriting.feed(program.flow, z + nudges, program.inputs)
        return trees.ravel(outputs), Response(ones, ones)
    outputs, _, notes = Relaxer(relax)(*program, (z, nudges), None)
    return trees.ravel(outputs), (rewriting.joined(notes) or [Response(ones, ones)])[0]


@Jitted
def log_observation(problem: Problem, x: Array, step: Step) -> Array:
    """`log g`, at a vector that the model's own draws could give."""
    return problem.log_observation(as_state(problem, x), step)


@Jitted
def relaxed_observation(problem: Problem, x: Array, step: Step) -> Array:
    """`log g` between those vectors too."""
    if not tilts(problem):
        return log_observation(problem, x, step)
    density = observing(problem, _as_reals(problem, x), step)
    return Relaxer(rewriting.no_draws)(*density, None, None).outputs[0]


def as_vector(state: Tree) -> Array:
    """An integer that a real cannot hold becomes NaN, and so a fault."""
    largest = 2 / jnp.finfo(trees.real_dtype()).eps

    def held(leaf: Array) -> Array:
        if not jnp.issubdtype(leaf.dtype, jnp.integer):
            return leaf
        return jnp.where(jnp.abs(leaf.astype(float)) < largest, leaf.astype(float), jnp.nan)

    return trees.ravel(jax.tree.map(lambda leaf: held(jnp.asarray(leaf)), state))


def _as_reals(problem: Problem, x: Array) -> Tree:
    like = problem.state_shape()
    return jax.tree.map(
        lambda leaf, own: leaf.astype(own.dtype) if _is_real(own) else leaf,
        trees.unravel(x, like),
        like,
    )


def _is_real(leaf: Any) -> bool:
    return jnp.issubdtype(leaf.dtype, jnp.floating)


def as_state(problem: Problem, x: Array) -> Tree:
    """The user's state, from vectors along the last axis."""
    like = problem.state_shape()
    return jax.tree.map(lambda leaf, own: leaf.astype(own.dtype), trees.unravel(x, like), like)


class Sizes(NamedTuple):
    """The lengths of `x`, of `z_0` and of `z_t`. With no draws, one `z` is ignored."""

    state: int
    start: int
    move: int


def normals_needed(problem: Problem) -> tuple[int, int]:
    """For a start and for a move."""
    first, later = (max(1, draws.count(f, lambda law: 1 + law.spares)) for f in flows(problem))
    return first, later


def sizes(problem: Problem) -> Sizes:
    return _sizes(problem.with_guide(None))


@read_once
def _sizes(problem: Problem) -> Sizes:
    counts = (max(1, draws.count(sampler)) for sampler in flows(problem))
    return Sizes(trees.size(problem.state_shape()), *counts)


def obstacle(problem: Problem) -> str | None:
    """Why the model has no such form, if it has none."""
    try:
        if not tilts(problem) and not all(map(_is_real, jax.tree.leaves(problem.state_shape()))):
            return "the state is discrete, and all draws are normal"
        for sampler in flows(problem):
            conformity.check(sampler)
        _derivatives.eval_shape(problem.with_guide(None))
    except draws.UnknownDrawError as error:
        return f"a sampler {error}"
    except Exception as error:  # The model runs, so whatever stops this only rules out the guide.
        return f"the model cannot be differentiated ({type(error).__name__})"
    return None


def roughness(problem: Problem) -> tuple[Smoothness, Smoothness]:
    """Of the samplers and of `log g`. A jump in the parameters alone has probability zero."""
    (first, later), leaves = samplers(problem), len(jax.tree.leaves(problem.state_shape()))
    start = smoothness.read(first, 1)
    sticks = start.kinked or smoothness.read(later, 1 + leaves).kinked
    moves = smoothness.read(later, 1 + leaves, range(1, 1 + leaves * sticks))
    seen = _observation.trace(problem.state_shape(), problem.with_guide(None)).jaxpr
    both = Smoothness(max(start.worst, moves.worst), sticks)
    return both, smoothness.read(seen, leaves, range(leaves * sticks))


def choices(problem: Problem) -> int:
    """How many of a move's draws pick one of a few options."""
    return draws.count(flows(problem)[1], lambda law: law.chooses)


def jumping_parameters(problem: Problem) -> tuple[tuple[int, str], ...]:
    """Those with which a path can jump while its draws are held fixed, and the cause of each."""
    bare, arrays, found = problem.with_guide(None), problem.parameters.arrays, []
    jaxpr = _two_moves.trace(jax.eval_shape(any_key), bare).jaxpr
    names = [name or "params" for name in problem.parameters.names]
    places = [place for place, leaf in enumerate(arrays) if leaf is not None]
    for position, place in enumerate(places, 1):
        if _is_real(arrays[place]):
            path, seen = smoothness.at_fixed_draws(jaxpr, position, draws.law_of)
            if path.level >= Level.SWITCH or seen.level == Level.JUMP:
                found.append((place, f"{names[place]} (in {max(path, seen).cause})"))
    return tuple(found)


def may_multiply(problem: Problem) -> bool:
    """Whether noise passes through an exponential or is positive, as it is for positive states."""
    positive = any(isinstance(law, Gamma | Poisson | Binomial) for law in laws(problem))
    return positive or any(map(draws.multiplies, flows(problem)))


def _read(function: Callable[..., Tree], *state: Tree) -> Flow:
    jaxpr = jax.make_jaxpr(function)(jax.eval_shape(any_key), *state)
    return draws.read(jaxpr, len(jax.tree.leaves(state)))


def flows(problem: Problem) -> tuple[Flow, Flow]:
    """The readings of the start and of a move."""
    return _flows(problem.with_guide(None))


@read_once
def _flows(problem: Problem) -> tuple[Flow, Flow]:
    first, later = samplers(problem)
    return draws.read(first), draws.read(later, len(jax.tree.leaves(problem.state_shape())))


def samplers(problem: Problem) -> tuple[Any, Any]:
    """The jaxprs of the start and of a move, whose inputs are a key, any state, and the problem."""
    key, bare = jax.eval_shape(any_key), problem.with_guide(None)
    return _initial.trace(key, bare).jaxpr, _transition.trace(
        key, problem.state_shape(), bare
    ).jaxpr


@Jitted
def _initial(key: Array, problem: Problem) -> Tree:
    return problem.sample_initial(key)


@Jitted
def _transition(key: Array, x: Tree, problem: Problem) -> Tree:
    return problem.sample_transition(key, x, trees.row(problem.steps, 0))


@Jitted
def _observation(x: Tree, problem: Problem) -> Array:
    return problem.log_observation(x, trees.row(problem.steps, 0))


@Jitted
def _two_moves(key: Array, problem: Problem) -> tuple[Array, Array]:
    """A loop, so that whatever reaches the state is followed through any number of moves."""

    def moved(x: Tree, key: Array) -> tuple[Tree, None]:
        return problem.sample_transition(key, x, step), None

    (first, later), step = jax.random.split(key), trees.row(problem.steps, 0)
    x = lax.scan(moved, problem.sample_initial(first), jax.random.split(later))[0]
    return trees.ravel(x), problem.log_observation(x, step)


@Jitted
def _derivatives(problem: Problem) -> Tree:
    (x, first, later), step = map(jnp.zeros, sizes(problem)), trees.row(problem.steps, 0)
    return (
        jax.jacfwd(functools.partial(start, problem))(first),
        jax.jacfwd(lambda x, z: move(problem, x, z, step), (0, 1))(x, later),
        jax.jacfwd(jax.jacfwd(lambda x: relaxed_observation(problem, x, step)))(x),
    )
