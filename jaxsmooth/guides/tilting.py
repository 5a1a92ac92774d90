"""Exponential tilting (Siegmund, 1976): a guided step through any draws, one scalar at a time.

The look-ahead is a quadratic in `e`, the new state's deviation from the guide's. To first order a
draw that is `gap` from its relaxed value adds `effect gap` to `e`. With the later draws of the
step integrated out as normals, the look-ahead is a quadratic in each gap, given the earlier ones.
The draw's law then proposes from about itself times that quadratic. For normal draws alone this is
the Gaussian of `guide.Stage`, one coordinate after another.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsmooth.toolbox.backend.matrices import dot, times
from jaxsmooth.toolbox.backend.platforms import stored
from jaxsmooth.tracing import form, quick
from jaxsmooth.tracing.laws.law import Law, Look


class Aim(NamedTuple):
    """A step's controls and table, `e` before any draw, and the chance and fact of a prior draw."""

    controls: Array
    table: Array
    miss: Array
    defensive_weight: Array
    from_prior: Array


def width(state: int) -> int:
    """A draw's row: its slope and curvature, the change of that slope with `e`, and its effect."""
    return 2 + 2 * state


def tabulate(
    roots: Array, slope: Array, effects: Array, controls: Array, response: form.Response
) -> Array:
    """For the cost `|roots e|^2 / 2 + slope . e`. Potter's update keeps it positive."""

    def integrate(cost: tuple[Array, Array], given: Any) -> Any:
        (roots, slope), (effect, control, (gain, variance)) = cost, given
        white = times(roots, effect)
        curvature, cross, own = dot(white, white), times(roots.T, white), dot(slope, effect)
        kept = 1 / (1 + variance * curvature)
        tilt = jnp.where(gain > 0, control / gain, 0)
        slope -= cross * (variance * (tilt + own) * kept)
        roots -= white[:, None] * cross[None] * (variance * kept / (1 + jnp.sqrt(kept)))
        return (roots, slope), jnp.concatenate([jnp.stack([-own, curvature]), -cross, effect])

    return lax.scan(integrate, (roots, slope), (effects.T, controls, response), reverse=True)[1]


def draw(program: form.Program, aim: Aim, normals: Array) -> tuple[Array, Array, Array]:
    """The new state, the draws, and the log of their laws over the proposal.

    The guide and the laws themselves are mixed by the balance heuristic. Its shares need only add
    up to one, so they may rest on a rough density of the guide.
    """
    size = len(aim.miss)

    def drawer(law: Law, normals: Any, carry: Any, row: Any, *arguments: Array) -> Any:
        (miss, log_weight, log_lean), (control, table) = carry, row
        slope, effect = stored(table[0] + dot(table[2 : 2 + size], miss)), table[2 + size :]
        found = law.draw_tilted(normals, Look(control, slope, table[1], aim.from_prior), *arguments)
        valid = ~jnp.isnan(found.draw)
        gap, weight, lean = (stored(jnp.where(valid, x, 0)) for x in found[1:])
        return found.draw, (miss + effect * gap, log_weight + weight, log_lean + lean)

    start, rows = (aim.miss, jnp.zeros(()), jnp.zeros(())), (aim.controls, aim.table)
    outputs, (_, log_weight, lean), drawn = quick.in_turn(program, drawer, normals, rows, start)
    mixture = jnp.logaddexp(jnp.log1p(-aim.defensive_weight) + lean, jnp.log(aim.defensive_weight))
    return form.as_vector(outputs), drawn, log_weight + jnp.where(aim.from_prior, 0, lean) - mixture
