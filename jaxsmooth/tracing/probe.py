"""A quick look at a model on fixed random input, made on every eager call."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsmooth.model.problem import Problem, Step
from jaxsmooth.toolbox import staging, streams, trees
from jaxsmooth.toolbox.backend.compiling import compile_ahead, run_once
from jaxsmooth.toolbox.backend.keys import from_words
from jaxsmooth.toolbox.backend.programs import Jitted
from jaxsmooth.toolbox.trees import Tree
from jaxsmooth.tracing import calibration, smoothness

GROUPS = 8
DISAGREES = (
    "sample_transition and log_transition disagree. Is a variance given for a standard deviation? "
    "js.check_model says more."
)
OVERLOOKED = (
    "Part of the transition is noiseless, but log_transition is finite where that part does not "
    "match, which biases ancestor and backward sampling. Return -inf there, or use "
    'sampling="trace".'
)
MIXED = (
    "log_transition mixes a point mass, whose place depends on the previous state, with other "
    "values. A mass and a density cannot be compared, which biases ancestor and backward sampling. "
    'Leave kernel out, or use sampling="trace".'
)
_MAX_RANK_CHECK = 64
_DRAWS = 256
# A state with more entries than this gets fewer draws, to bound the memory.
_LARGE_STATE, _DRAWS_OF_LARGE_STATE = 2**15, 32
# Two parents fix a direction at different values if those are this many deviations apart.
_APART = 1e-2
# A real value that one parent gives this often is an atom, and no accident of rounding.
_ATOM_COUNT = 5


class OnPath(Protocol):
    holds_states: ClassVar[bool]

    def on_path(self, problem: Problem, path: Tree) -> Tree:
        """What is being averaged, at one path."""


class Moves(NamedTuple):
    """In each group, one step and moves from two parents: `[group, parent, draw]`.

    `log_densities[group, i]` holds the density of all the group's moves under parent `i`.
    """

    steps: Step
    parents: Tree
    children: Tree
    log_densities: Array | None


class Findings(NamedTuple):
    """What the moves show.

    Attributes:
        disagrees: `sample_transition` does not draw from `log_transition`.
        noiseless: part of the new state is a fixed function of the old one.
        overlooked: and `log_transition` allows that part other values.
        mixed: `log_transition` is a mass at some values and a density at others.
    """

    disagrees: Any = False
    noiseless: Any = False
    overlooked: Any = False
    mixed: bool = False

    def faults(self, in_kernel: bool, in_weights: bool) -> dict[str, Any]:
        """Each fault and whether it holds, given what uses `log_transition`."""
        return {
            DISAGREES: (in_kernel | in_weights) & self.disagrees,
            OVERLOOKED: in_kernel & self.overlooked,
            MIXED: in_kernel & self.mixed,
        }


def grid_keys(key: Array, generator: Any, *shape: int) -> Array:
    """An array of keys for a model's samplers."""
    return streams.particle_keys(key, int(np.prod(shape)), generator).reshape(shape)


def make_moves(key: Array, problem: Problem, num_draws: int, rows: Any = None) -> Moves:
    """Parents are siblings in half the groups, so that their laws overlap, and else unrelated."""
    generator = problem.generator()
    steps = trees.row(problem.steps, _rows(problem) if rows is None else rows)

    def keys(time: int, *shape: int) -> Array:
        return grid_keys(streams.within_sweep(key, streams.Use.MOVE, time), generator, *shape)

    move = jax.vmap(jax.vmap(problem.sample_transition, (0, 0, None)))
    starts = jax.vmap(problem.sample_initial)(keys(0, 2 * GROUPS))
    family = np.arange(2 * GROUPS).reshape(GROUPS, 2)
    family[::2, 1] = family[::2, 0]
    parents = move(keys(1, GROUPS, 2), trees.row(starts, family), steps)
    children = jax.vmap(move, (2, None, None), 2)(keys(2, GROUPS, 2, num_draws), parents, steps)
    if problem.model.log_transition is None:
        return Moves(steps, parents, children, None)
    density = problem.log_transition
    return Moves(steps, parents, children, crossed(density)(children, parents, steps))


def crossed(density: Callable[..., Array]) -> Callable[..., Array]:
    """Map `density(child, parent, step)` to `[group, parent, child's own parent, draw]`."""
    of_children = jax.vmap(jax.vmap(density, (0, None, None)), (0, None, None))
    return jax.vmap(jax.vmap(of_children, (None, 0, None)))


def prepare(problem: Problem, h: OnPath) -> None:
    """Compile `probe` on any spare core."""
    compile_ahead(_probe, problem, h, _rows(problem))


def probe(problem: Problem, h: OnPath) -> tuple[Moves, Any]:
    """Moves to examine, and a few numbers that change if the model or `h` does.

    Padding changes neither.
    """
    moves, outputs = _probe(problem, h, _rows(problem))
    path, log_moves, log_seen, log_first, value = trees.on_host(outputs)
    if problem.length is not None:
        path, log_first = trees.row((path, log_first), slice(problem.length + 1))
        log_seen, value = log_seen[: problem.length], path if h.holds_states else value
    sketches = [_sketch(x) for x in (path, log_moves, log_seen, log_first, value)]
    return moves, staging.namespace(sketches).stack(sketches)


def _rows(problem: Problem) -> np.ndarray:
    """The steps whose moves are looked at."""
    last = (problem.num_steps if problem.length is None else int(problem.length)) - 1
    first = min(int(problem.model.observes_initial), last)
    return np.linspace(first, last, GROUPS).astype(np.int32)


@functools.partial(run_once, static_argnums=1)
def _probe(problem: Problem, h: OnPath, rows: Array) -> tuple[Moves, list[Tree]]:
    count = _DRAWS if trees.size(problem.state_shape()) <= _LARGE_STATE else _DRAWS_OF_LARGE_STATE
    moves = make_moves(from_words(jnp.array([1, 1], jnp.uint32)), problem, count, rows)
    states = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[3:]), moves.children)
    path = trees.row(states, np.arange(problem.num_steps + 1) * 257 % (GROUPS * 2 * count))
    return moves, [
        path,
        moves.log_densities,
        jax.vmap(problem.log_observation)(trees.row(path, slice(1, None)), problem.steps),
        problem.model.log_initial and jax.vmap(problem.log_initial)(path),
        h.on_path(problem, path),
    ]


def _sketch(output: Tree) -> np.ndarray:
    """Two bounded projections, stable under round-off."""
    xp, values = staging.namespace(output), trees.ravel_rows([np.zeros(0), output], 0)
    squashed = xp.arcsinh(xp.nan_to_num(values, nan=0.5, posinf=1e9, neginf=-1e9))
    weights = 1 + np.arange(len(values)) % 7 / 7
    sums = (xp.stack([squashed, abs(squashed)]) * weights[None]).sum(1)
    return (sums / max(len(values), 1)).astype(trees.real_dtype())


def examine(moves: Moves, mixed: bool | None = None) -> Findings:
    """Judge the moves. They may be traced if it is known whether the density is `mixed`."""
    if moves.log_densities is None:
        return Findings()
    xp, (log_a, log_b) = staging.namespace(moves), trees.swap_leading(moves.log_densities)
    impossible = (log_a[:, 0] == -xp.inf).any() | (log_b[:, 1] == -xp.inf).any()
    disagrees = impossible | (calibration.worst_z(log_a, log_b) > calibration.ALARM)
    firsts = trees.widened(trees.ravel_rows(trees.row(moves.children, np.s_[:, :, 0]), 2))
    pinned = lie_off_the_noise(firsts[:, 0] - firsts[:, 1], moves.children, _APART)
    overlooked = (pinned[:, None] & xp.isfinite(log_a[:, 1])).any()
    if mixed is None:
        mixed = not overlooked and _has_moving_atom(moves.children, log_a, log_b)
    return Findings(disagrees & (not mixed), pinned.any(), overlooked, mixed)


def are_whole(moves: Moves) -> Any:
    """Whether every state is made of whole numbers."""
    return (trees.ravel_rows(moves.children, 3) % 1 == 0).all()


def examine_traced(problem: Problem) -> Findings:
    """With no values to judge, a density that tests two real states for equality is doubted."""
    if problem.model.log_transition is None:
        return Findings()
    state = problem.state_shape()
    jaxpr = _log_transition.trace(state, state, problem).jaxpr
    try:
        return Findings(mixed=smoothness.tests_equality(jaxpr, 2 * len(jax.tree.leaves(state))))
    except Exception:  # So is one that a new JAX traces to something unknown.
        return Findings(mixed=True)


@Jitted
def _log_transition(x_next: Tree, x: Tree, problem: Problem) -> Array:
    assert problem.model.log_transition is not None
    return problem.model.log_transition(x_next, x, problem.params, trees.row(problem.steps.u, 0))


def _has_moving_atom(children: Tree, log_a: np.ndarray, log_b: np.ndarray) -> bool:
    """Whether one parent often gives a real value that the other allows, but never gives."""
    values = trees.ravel_rows(children, 3)
    for entry in np.moveaxis(values, -1, 0)[:_MAX_RANK_CHECK]:
        if not np.isfinite(entry).all() or (entry % 1 == 0).all():
            continue
        for group, parent in np.ndindex(GROUPS, 2):
            own, other = entry[group, parent], entry[group, 1 - parent]
            distinct, first, counts = np.unique(own, return_index=True, return_counts=True)
            atom, allowed = counts.argmax(), (log_b, log_a)[parent][group, parent]
            # Coarse rounding and lattices repeat many values alike, and an atom stands out.
            stands_out = counts[atom] >= _ATOM_COUNT * (
                np.sort(counts)[-2] if len(counts) > 1 else 1
            )
            if stands_out and distinct[atom] not in other and np.isfinite(allowed[first[atom]]):
                return True
    return False


def lie_off_the_noise(gaps: Any, children: Tree, least: float) -> Any:
    """Which of these gaps between states have a part in a direction that no noise moves."""
    xp, values = staging.namespace(gaps, children), trees.widened(trees.ravel_rows(children, 3))
    is_finite = xp.isfinite(values).all()
    values, gaps = xp.where(is_finite, values, 0), xp.where(is_finite, gaps, 0)
    noise = (values - values[:, :, :1]).reshape(-1, values.shape[-1])
    scale = noise.std(0)[None]
    pinned = ((gaps != 0) & (scale == 0)).any(1)
    if 1 < values.shape[-1] <= _MAX_RANK_CHECK:
        scale = xp.where(scale > 0, scale, xp.inf)
        _, spread, directions = xp.linalg.svd(noise / scale, full_matrices=False)
        still = directions * (spread < 1e-4 * spread[0])[:, None]
        pinned |= (xp.abs(gaps / scale @ still.T) > least).any(1)
    return pinned
