"""Trust that varies with time: the rows that trouble a guide get a defence of their own.

Where modes differ, particles go blind. Where the weights are rough, as at a hard limit or under a
heavy tail, a share of them do. A search goes by rounds: the first, then more starts while they find
new rivals, and last a round of pilots that judges the guide again.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsmooth.guides import diagnostics, trials
from jaxsmooth.guides.diagnostics import Evidence, Judgement
from jaxsmooth.guides.guide import Doubt, in_blocks_of
from jaxsmooth.guides.trials import DEFENCES, PARTICLES, PILOTS, STARTS
from jaxsmooth.toolbox import staging, trees
from jaxsmooth.toolbox.backend.compiling import run_once

# As many particles as are cheap make up for this.
_CHEAP_UNEVENNESS = 64
# A row is rough beyond this. Its defence is so many times its roughness, up to the last number.
_ROUGH, _DEFENCE_PER_ROUGHNESS, _MOST_DEFENCE = 0.05, 2.0, 0.5
# Paths part and join beyond the rows at which their modes do, by this share of the stretch or so
# many rows.
_MARGIN, _LEAST_MARGIN = 0.5, 3
# Where there is one rival there may be more. Rounds of starts go on until so many in a row find no
# new stretch, up to the second number.
_QUIET_ROUNDS, _MOST_ROUNDS = 2, 6
# A guide that is blind at more of the rows than this is none.
_MOST_BLIND = 0.5
# Blind particles cannot be trusted to find each mode at a row where fewer than this count.
_FEWEST_EFFECTIVE = 8
# A wary filter is slower, so a guide that was not in doubt must be left this share as uneven.
_BETTER = 0.75
_PILOTED = slice(-PILOTS * len(DEFENCES), None)


class Round(NamedTuple):
    """What the next round of a search does. It is over when nothing is left `to_do`.

    Attributes:
        wariness: for its pilots; and at the end, for the guide.
        rivals: the rows at which modes have differed, and `quiet` the rounds that added none.
    """

    number: Any
    to_do: Any
    wariness: Any
    rivals: Any
    quiet: Any

    @classmethod
    def first(cls, to_do: Any, num_steps: int) -> "Round":
        rows = np.zeros(num_steps + 1, trees.real_dtype())
        return cls(np.int32(0), to_do, rows, rows > 0, np.int32(0))


def is_needed(found: Judgement, num_steps: int, has_blocks: Any) -> Any:
    """A caller who `has_blocks` needs no more defence for a series that is only long."""
    in_blocks = has_blocks & (in_blocks_of(found.resamplings, num_steps) > 0)
    dear = (found.unevenness > _CHEAP_UNEVENNESS) & ~in_blocks
    hopeless = (found.doubt == Doubt.UNFAITHFUL) | (found.doubt == Doubt.NO_MODE)
    return ((found.doubt != Doubt.NONE) | dear) & ~hopeless


def merged(last: Round, first: Evidence, latest: Evidence) -> Evidence:
    """The first round's starts, and the latest pilots."""
    xp, is_pilot = staging.namespace(last, first, latest), trials.chosen(pilots=PILOTS)
    outcomes = jax.tree.map(lambda *x: xp.where(is_pilot, *x), latest.outcomes, first.outcomes)
    # Modes that differ at no blind row are still rivals.
    left = xp.where((last.wariness == 1)[None], 0, first.by_row.distances).sum(1)
    distances = xp.where(last.number == 0, first.distances, left)
    return first._replace(outcomes=outcomes, distances=distances)


@run_once
def after(
    last: Round, first: Evidence, latest: Evidence, before: Judgement, now: Judgement
) -> tuple[Round, Judgement]:
    """The next round, and the verdict that stands if there is none."""
    piloted = first.outcomes.ran > 0
    rough = jnp.nan_to_num(first.by_row.roughness[_PILOTED][:: len(DEFENCES)])
    rough = rough.sum(0) / piloted[_PILOTED][:: len(DEFENCES)].sum()
    wariness = jnp.minimum(_DEFENCE_PER_ROUGHNESS * rough, _MOST_DEFENCE) * (rough > _ROUGH)

    tested, found = last.wariness.any(), _rival_rows(latest)
    news = (found & ~_with_margins(last.rivals)).any()
    rivals, quiet = last.rivals | found, jnp.where(news, 0, last.quiet + 1)
    blind = _with_margins(rivals)
    settled = (quiet >= _QUIET_ROUNDS) | ~rivals.any()
    goes_on = ~tested & (blind.mean() <= _MOST_BLIND) & (settled | (last.number < _MOST_ROUNDS))
    wariness = jnp.where(goes_on & settled, jnp.where(blind, 1, wariness), 0)
    to_do = jnp.where(
        settled, wariness.any() & piloted & trials.chosen(pilots=PILOTS), trials.chosen(len(STARTS))
    )

    mended = tested & _has_mended(last.wariness == 1, first, latest, before, now)
    wariness = jnp.where(mended, last.wariness, wariness)
    following = Round(last.number + 1, goes_on & to_do, wariness, rivals, quiet)
    return following, trees.select(mended, now, before)


def _has_mended(
    blind: Array, first: Evidence, tested: Evidence, before: Judgement, now: Judgement
) -> Array:
    new, old = (trees.row(each.outcomes, _PILOTED).mean() for each in (tested, first))
    worst = tested.by_row.roughness[_PILOTED].sum(0) / new.ran
    collapses = (blind & ~(worst < PARTICLES / _FEWEST_EFFECTIVE)).any()
    gains = (now.unevenness <= _BETTER * before.unevenness) | (before.doubt != 0) | blind.any()
    return (now.doubt == 0) & ~diagnostics.finds_less(new, old) & ~collapses & gains


def _rival_rows(evidence: Evidence) -> Array:
    """Each stretch is judged by its own mass, since a mode may be poor at another."""
    _, distances, gains = evidence.by_row
    apart = ~(distances < diagnostics.DISTINCT_PER_STEP)
    width = 2 * _LEAST_MARGIN + 1
    apart = lax.reduce_window(apart, False, lax.bitwise_or, (1, width), (1, 1), "SAME")
    terms = jnp.stack([distances - diagnostics.DISTINCT_PER_STEP, gains])
    excess, gain = _over_stretches(apart[None], terms)
    is_mode = evidence.outcomes.log_mass[: len(STARTS), None] > -jnp.inf
    return (
        is_mode & apart & ~(excess < diagnostics.DISTINCT) & (gain > -diagnostics.NEGLIGIBLE)
    ).any(0)


def _with_margins(rows: Array) -> Array:
    reach = jnp.floor(_MARGIN * _over_stretches(rows, 1.0 * rows)) + rows
    return _both_ways(lambda carried, own: jnp.maximum(carried - 1, own), reach).max(0) > 0


def _over_stretches(inside: Array, values: Array) -> Array:
    """At each time of the last axis, the sum over its unbroken stretch of times `inside`."""
    inside, values = jnp.broadcast_to(inside, values.shape), jnp.where(inside, values, 0)
    sums = _both_ways(lambda total, own, on: jnp.where(on, total + own, 0), values, inside)
    return sums.sum(0) - values


def _both_ways(combine: Callable[..., Array], *columns: Array) -> Array:
    """The running values along the last axis, forward and backward."""
    rows = [jnp.moveaxis(jnp.stack([x, x[..., ::-1]]), -1, 0) for x in columns]
    found = lax.scan(lambda carry, own: (combine(carry, *own),) * 2, 0 * rows[0][0], rows)[1]
    forward, backward = jnp.moveaxis(found, 0, -1)
    return jnp.stack([forward, backward[..., ::-1]])
