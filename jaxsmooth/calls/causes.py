"""Looking for the cause of a failure, once there is one."""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsmooth.mcmc.statistics.averages import Statistic
from jaxsmooth.mcmc.statistics.gradients import Route, Score
from jaxsmooth.model import failures
from jaxsmooth.model.problem import Problem, Target
from jaxsmooth.model.status import Status
from jaxsmooth.runtime.replicator import Replicator
from jaxsmooth.smc import bootstrap_filter, paths
from jaxsmooth.smc.rows import Detail
from jaxsmooth.toolbox import streams, trees
from jaxsmooth.toolbox.backend.keys import any_key
from jaxsmooth.toolbox.backend.programs import Jitted
from jaxsmooth.toolbox.trees import Tree
from jaxsmooth.tuning import collapse, stability


@contextlib.contextmanager
def explained(replicator: Replicator) -> Iterator[None]:
    """Add to a `SmoothingError` the rows, or the density and parameter, that are at fault."""
    try:
        yield
    except failures.SmoothingError as error:
        explain(error, replicator.problem, replicator.statistic)
        raise


def explain(error: failures.SmoothingError, target: Target, statistic: Statistic) -> None:
    fixed = target.typical()
    if error.status != Status.UNSTABLE_STEPS:
        instability = stability.of_target(fixed.with_guide(None))
        if instability is not None and instability.holds:
            error.add(instability.message())
    if error.status == Status.NOT_MET and not target.draws_parameters:
        error.ess = collapse.effective_sizes(fixed)
        error.add(collapse.describe(error.ess, fixed))
    elif error.status == Status.BAD_VALUE and isinstance(statistic, Score):
        for index in range(fixed.num_series):
            where, series = fixed.where(index, "In series {}: "), fixed.series(index)
            if str(error).startswith(where) and (found := _of_score(series, statistic)):
                error.args = (where + found + failures.missing_values_hint(series),)
                return


def _of_score(problem: Problem, score: Score) -> str | None:
    in_sampler = None if score.route == Route.DENSITIES else _bad_slope(problem, score)
    return in_sampler or bad_gradient(problem, score.free)


def _bad_slope(problem: Problem, score: Score) -> str | None:
    """The first move that has no finite derivative at a particle that has weight, in words."""
    if not all(leaf.dtype.kind == "f" for leaf in jax.tree.leaves(problem.state_shape())):
        return None
    is_bad, states = trees.on_host(_search_moves(streams.fixed(4), problem.with_guide(None), score))
    if not is_bad.any():
        return None
    row = int(is_bad.argmax())
    return (
        f"The derivative of model.sample_transition is not finite at time step {row + 1} "
        f"({problem.row_at(row + 1)}), at the state {_shown(trees.row(states, row))}. Look for a "
        "square root, a logarithm or a fractional power of zero, and keep its input off zero, as "
        "in jnp.sqrt(jnp.maximum(x, 1e-12)). js.fit with no settings needs no derivative."
    )


@functools.partial(Jitted, static_argnums=2)
def _search_moves(key: Array, problem: Problem, score: Score) -> tuple[Array, Tree]:
    """For each step: whether a move's derivative is not finite, and a state at fault."""
    detail = Detail(bootstrap_filter.PILOT_PARTICLES, boosts=False)
    sweep = bootstrap_filter.run(key, problem, detail, paths.for_backward).sweep
    particles, log_weights = trees.row(sweep.history, (slice(None), 0))

    def of_step(given: Tree) -> tuple[Array, Tree]:
        states, is_alive, step = given

        def total(values: list[Any], x: Tree) -> Array:
            return trees.ravel(problem.at(values).sample_transition(any_key(), x, step)).sum()

        def is_bad(x: Tree) -> Array:
            return ~jnp.isfinite(
                trees.ravel(jax.grad(total, (0, 1))(score.values(problem), x))
            ).all()

        bad = jax.vmap(is_bad)(states) & is_alive
        return trees.row((bad, states), bad.argmax())

    return jax.lax.map(of_step, (particles, log_weights > -jnp.inf, problem.steps))


def bad_gradient(problem: Problem, free: tuple[bool, ...]) -> str | None:
    """The first density whose gradient is not finite at a particle that has weight, in words."""
    problem, score = problem.with_guide(None), Score(free)
    names = trees.entry_names(score.shape(problem), "params")
    found = trees.on_host(_search(streams.fixed(4), problem, score))
    for density, (entries, before, after) in sorted(
        found.items(), key=lambda item: item[1][0].any(1).argmax()
    ):
        if entries.any():
            row = entries.any(1).argmax()
            x, x_next = (_shown(trees.row(states, row)) for states in (before, after))
            step = f"at time step {row + 1} ({problem.row_at(row + 1)})"
            place = {
                "log_initial": f"at time step 0, at the state {x}",
                "log_transition": f"{step}, on the move from {x} to {x_next}",
                "log_observation": f"{step}, at the state {x_next}",
            }[density]
            return (
                f"The gradient of model.{density} in {names[entries[row].argmax()]} is not "
                f"finite {place}. Look for a probability of exactly 0 or 1, or a rate of 0, "
                "and keep it off that edge. A jnp.where does not hide a NaN from the "
                "gradient: make its input safe as well."
            )
    return None


def _shown(state: Tree) -> str:
    def rounded(x: np.ndarray) -> Any:
        return np.round(x.astype(np.float64) if x.dtype.kind == "f" else x, 6).tolist()

    return str(jax.tree.map(rounded, state))


@functools.partial(Jitted, static_argnums=2)
def _search(key: Array, problem: Problem, score: Score) -> dict[str, Tree]:
    """For each density and step: the entries whose gradient is not finite, and a move at fault."""
    detail = Detail(bootstrap_filter.PILOT_PARTICLES, boosts=False)
    sweep = bootstrap_filter.run(key, problem, detail, paths.for_redrawing).sweep
    particles, ancestors, log_weights = trees.row(sweep.history, (slice(None), 0))
    later = trees.append(trees.row(particles, slice(1, None)), trees.row(sweep.last.particles, 0))
    moves = jax.vmap(trees.take)(particles, ancestors), later, log_weights > -jnp.inf

    def first_bad(density: Any, counts: Array, rows: slice) -> Tree:
        def of_step(given: Tree) -> Tree:
            (before, after, alive), step, counted = given

            def bad(x: Tree, x_next: Tree) -> Array:
                gradient = jax.grad(lambda v: density(problem.at(v), x, x_next, step))(
                    score.values(problem)
                )
                return ~jnp.isfinite(trees.ravel(gradient))

            entries = jax.vmap(bad)(before, after) & (alive & counted)[:, None]
            return trees.row((entries, before, after), entries.any(1).argmax())

        return jax.lax.map(of_step, trees.row((moves, problem.steps, counts), rows))

    observed, model = problem.steps.observed, problem.model
    found = {
        "log_observation": first_bad(
            lambda p, _, x, s: p.log_observation(x, s), observed, slice(None)
        )
    }
    if model.log_transition is not None:
        counts = problem.informative() & problem.moves(problem.steps)
        found["log_transition"] = first_bad(
            lambda p, x, x_next, s: p.log_transition(x_next, x, s), counts, slice(None)
        )
    if model.log_initial is not None:
        found["log_initial"] = first_bad(
            lambda p, x, _, s: p.log_initial(x), problem.informative(), slice(1)
        )
    return found
