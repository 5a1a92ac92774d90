"""The exact guide of a state with few values: the forward-backward algorithm (Rabiner, 1989).

The chances of the moves are read off the sampler, so no density is needed.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsmooth.guides.guide import Diagnostic, Guide
from jaxsmooth.guides.switching.regimes import Regimes
from jaxsmooth.model.problem import Problem, Step
from jaxsmooth.model.status import Fault, Status, fault_if
from jaxsmooth.smc import resampling
from jaxsmooth.toolbox import streams, trees
from jaxsmooth.toolbox.streams import Use
from jaxsmooth.tracing import choices, form
from jaxsmooth.tracing.choices import Branch


class Table(NamedTuple):
    """One time step: the smoothing law of each regime given the last, and the state's mean."""

    regimes: Regimes
    chances: Array
    state: Array
    log_noise_ratio: Array
    log_observation: Array
    complete: Array


class _Moves(NamedTuple):
    """Log chances `[from, to]`; and a state that is no regime, or else the first that is."""

    logs: Array
    stray: Array
    complete: Array


def tabulate(problem: Problem, regimes: Regimes) -> tuple[Guide, Array]:
    """The guide, and a state for each time that may be missing from the regimes."""
    (_, for_start, for_move), values = form.sizes(problem), regimes.values

    def moves_of(step: Step) -> _Moves:
        def branch(x: Array, number: Array) -> Branch:
            return choices.move(problem, x, number, jnp.zeros(for_move), step)

        numbers = jnp.arange(regimes.move_branches)
        return _gathered(regimes, jax.vmap(jax.vmap(branch, (None, 0)), (0, None))(values, numbers))

    def back(later: Array, step: Step) -> tuple[Array, Any]:
        moves = moves_of(step)
        seen = jax.vmap(form.log_observation, (None, 0, None))(problem, values, step)
        chances, ahead, scale = _conditioned(moves.logs, seen + later)
        return ahead, (chances, scale, moves._replace(logs=jnp.zeros(())))

    ahead, (chances, scales, later) = lax.scan(
        back, jnp.zeros(regimes.count), problem.steps, reverse=True
    )
    opening = jax.vmap(choices.start, (None, 0, None))(
        problem, jnp.arange(regimes.start_branches), jnp.zeros(for_start)
    )
    first = _gathered(regimes, trees.stack(opening))
    first_chances, _, first_scale = _conditioned(first.logs, ahead)

    def onward(law: Array, chances: Array) -> tuple[Array, Array]:
        law = (law[:, None] * chances).sum(0)
        return (law / law.sum(),) * 2

    def table(chances: Array, law: Array, scale: Array, complete: Array) -> Table:
        mean = trees.weighted_mean(law, values)
        return Table(regimes, chances, mean, scale, jnp.zeros(()), complete)

    laws = lax.scan(onward, first_chances[0], chances)[1]
    tables = (
        table(first_chances, first_chances[0], first_scale, first.complete),
        jax.vmap(table)(chances, laws, scales, later.complete),
    )
    sound = jnp.isfinite(first_scale + scales.sum())
    diagnostic = jnp.where(
        first.complete & later.complete.all(), Diagnostic.FAULT * ~sound, Diagnostic.UNFAITHFUL
    )
    guide = Guide.of(*tables)._replace(diagnostic=diagnostic.astype(jnp.int32))
    return guide, trees.append(later.stray, first.stray)


def draw(key: Array, guide: Guide, size: int) -> tuple[Array, Array]:
    """Independent paths `[T + 1, size]` from the smoothing law, and its mean."""
    first, rest = guide.first, guide.rest
    mean = guide.over_time("state")
    uniforms = jax.random.uniform(streams.within_sweep(key, Use.MOVE), (len(mean), size))

    def onward(last: Array, given: tuple[Array, Array]) -> tuple[Array, Array]:
        return (resampling.draw_each(given[1], trees.take(given[0], last)[None])[0],) * 2

    opening = onward(jnp.zeros(size, jnp.int32), (first.chances, uniforms[0]))[0]
    later = lax.scan(onward, opening, (rest.chances, uniforms[1:]))[1]
    indices = jnp.concatenate([opening[None], later])
    return trees.take(first.regimes.values, indices), mean


def fault(guide: Guide) -> Fault:
    """The tables are made backward, so the latest row that fails is the cause."""
    scales, complete = guide.log_scales, guide.over_time("complete")
    time = jnp.where(jnp.isfinite(scales) & complete, -1, jnp.arange(len(scales))).max()
    code = jnp.where(
        scales[time] == -jnp.inf, Status.IMPOSSIBLE_OBSERVATION, Status.BAD_LOG_OBSERVATION
    )
    return fault_if(time >= 0, jnp.where(complete[time], code, Status.GUIDE_IN_DOUBT), time)


def _gathered(regimes: Regimes, branches: Branch) -> _Moves:
    """From `[from, number]`."""
    lands = (branches.x[:, :, None] == regimes.values[None, None]).all(-1)
    strays = ((branches.log_chance != -jnp.inf) & ~lands.any(-1)).ravel()
    logs = jax.nn.logsumexp(jnp.where(lands, branches.log_chance[..., None], -jnp.inf), 1)
    stray = jnp.where(
        strays.any(), lax.collapse(branches.x, 0, 2)[strays.argmax()], regimes.values[0]
    )
    return _Moves(
        logs, stray, ~strays.any() & (branches.num_branches <= branches.num_branches.shape[1]).all()
    )


def _conditioned(log_moves: Array, log_later: Array) -> tuple[Array, Array, Array]:
    """The moves given all later data, and that likelihood for each origin, less a scale."""
    offset = log_later.max()
    chances, totals = resampling.normalise(log_moves + (log_later - offset)[None])
    chances = jnp.where((totals > -jnp.inf)[:, None], chances, 0)
    top = totals.max()
    return chances, totals - top, jnp.where(offset == -jnp.inf, offset, offset + top)
