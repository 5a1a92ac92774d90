"""Paths read from a finished forward pass, by genealogy or backward sampling (Whiteley, 2010)."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsmooth.model import status
from jaxsmooth.model.problem import Problem
from jaxsmooth.model.status import Fault, Status, fault_if
from jaxsmooth.smc import ancestor_sampling, resampling
from jaxsmooth.smc.cloud import Cloud, Sweep
from jaxsmooth.smc.draws import Draws
from jaxsmooth.smc.forward import Reference
from jaxsmooth.toolbox import streams, trees
from jaxsmooth.toolbox.backend import loops
from jaxsmooth.toolbox.streams import Use
from jaxsmooth.toolbox.trees import Tree


def for_tracing(old: Cloud, new: Cloud) -> tuple[Tree, Array]:
    """What `trace` needs of each step."""
    return old.particles, new.ancestors


def for_backward(old: Cloud, new: Cloud) -> tuple[Tree, Array]:
    """What `sample_backward` needs of each step."""
    return old.particles, old.log_weights


def for_redrawing(old: Cloud, new: Cloud) -> tuple[Tree, Array, Array]:
    """What `redraw_ancestors` needs of each step. Keeping the old weights would cost two copies."""
    return *for_tracing(old, new), new.log_weights


def redraw_ancestors(key: Array, problem: Problem, sweep: Sweep, reference: Reference) -> Sweep:
    """The sweep with ancestor sampling applied after the fact, ready for `trace`."""
    particles, ancestors, log_weights = sweep.history
    targets = trees.row(trees.swap_leading(reference.paths), slice(1, None))
    drawn, log_totals = ancestor_sampling.draw_all(key, problem, particles, log_weights, targets)
    ancestors = ancestors.at[..., -1].set(jnp.where(reference.held, drawn, ancestors[..., -1]))
    fault = _transition_fault(problem, log_totals, reference.held)
    return sweep._replace(history=(particles, ancestors), fault=status.either(sweep.fault, fault))


def trace(key: Array, sweep: Sweep, average: bool, wanted: Any = True) -> tuple[Tree, Draws]:
    """Each chain's chosen path, and all `N` lineages if `average`, or else that path alone.

    If the traced `wanted` is false, the lineages are not followed and the draws are blank.
    """
    weights = sweep.last.weights
    chosen = resampling.draw(jax.random.uniform(streams.within_sweep(key, Use.PATH), (1,)), weights)

    def alone() -> tuple[Tree, Draws]:
        draws = _lineages(sweep, chosen, jnp.ones(chosen.shape))
        return trees.row(draws.paths, (slice(None), slice(None), 0)), draws

    def among_all() -> tuple[Tree, Draws]:
        draws = _lineages(sweep, jnp.indices(weights.shape, jnp.int32)[1], weights)
        path = jax.vmap(lambda x, i: trees.row(x, (slice(None), i)))(draws.paths, chosen[:, 0])
        return path, draws

    if not average:
        return alone()
    if wanted is True:
        return among_all()
    return lax.cond(
        wanted, among_all, lambda: (alone()[0], trees.zeros(jax.eval_shape(among_all)[1]))
    )


def _lineages(sweep: Sweep, lines: Array, weights: Array) -> Draws:
    def back(lines: Array, recorded: tuple[Tree, Array]) -> tuple[Array, Tree]:
        particles, ancestors = recorded
        lines = jax.vmap(trees.take)(ancestors, lines)
        return lines, jax.vmap(trees.take)(particles, lines)

    last = jax.vmap(trees.take)(sweep.last.particles, lines)
    paths = trees.swap_leading(
        trees.append(loops.scan(back, lines, sweep.history, reverse=True)[1], last)
    )
    return Draws(
        paths, weights, jax.vmap(lambda w, x: trees.weighted_mean(w[None], x))(weights, paths)
    )


def sample_backward(
    key: Array, problem: Problem, sweep: Sweep, num_draws: int, average: bool
) -> tuple[Tree, Draws, Fault]:
    """Draw paths from the backward kernel, each coupled maximally across the chains.

    The first draw is the chosen path. If `average`, the mean path uses each draw's whole law.
    """
    uniforms = jax.random.uniform(
        streams.within_sweep(key, Use.PATH), (problem.num_steps + 1, num_draws)
    )
    table = jax.vmap(jax.vmap(problem.log_transition, (None, 0, None)), (0, None, None))

    def back(later: Tree, given: Tree) -> tuple[Tree, Tree]:
        (particles, log_weights), step, uniforms = given
        log_moves = jax.vmap(table, (0, 0, None))(later, particles, step)
        weights, log_total = resampling.normalise(log_weights[:, None] + log_moves)
        states = jax.vmap(trees.take)(particles, resampling.draw_each(uniforms, weights))
        mean = trees.weighted_mean(weights.mean(1), particles)
        return states, ((states, mean), log_total)

    final = sweep.last.weights
    states = jax.vmap(trees.take)(sweep.last.particles, resampling.draw(uniforms[-1], final))
    last = states, trees.weighted_mean(final, sweep.last.particles)
    given = sweep.history, problem.steps, uniforms[:-1]
    _, (earlier, log_totals) = loops.scan(back, states, given, reverse=True)
    paths, mean = trees.swap_leading(trees.append(earlier, last))
    path = trees.row(paths, (slice(None), slice(None), 0))
    weights = jnp.full((len(final), num_draws), 1 / num_draws)
    fault = _transition_fault(problem, log_totals)
    return path, Draws(paths, weights, mean if average else path), fault


def _transition_fault(problem: Problem, log_totals: Array, used: Any = True) -> Fault:
    """The first step at which weights that include the transition density have no finite total."""
    broken = ~trees.every(jnp.isfinite(log_totals), batch_axes=1) & used
    return status.earliest(fault_if(broken, Status.BAD_LOG_TRANSITION, problem.steps.time))
