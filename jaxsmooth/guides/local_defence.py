"""A defensive mixture that varies with time: the steps that trouble a guide get a larger weight.

Where modes differ, all particles draw from the prior. Where the weights are rough, as at a hard
limit or under a heavy tail, a share of them do (Hesterberg, 1995). A search goes by rounds: the
first, then more starts while they find new modes, and last pilots that judge the guide again.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsmooth.guides import diagnostics, trials
from jaxsmooth.guides.diagnostics import Evidence, Judgement
from jaxsmooth.guides.guide import Diagnostic, Guide, in_blocks_of
from jaxsmooth.guides.trials import DEFENSIVE_WEIGHTS, PARTICLES, PILOTS, STARTS
from jaxsmooth.toolbox import budgets, staging, trees
from jaxsmooth.toolbox.backend.compiling import run_once
from jaxsmooth.toolbox.tolerances import DISTINCT

# As many particles as are cheap make up for this.
_CHEAP_VARIANCE = budgets.CHEAP_PARTICLES * budgets.WANTED_VARIANCE
# A step is rough beyond this. Its defensive weight is twice its roughness, up to a half.
_ROUGH, _WEIGHT_PER_ROUGHNESS, _LARGEST_WEIGHT = 0.05, 2.0, 0.5
# Paths part and join beyond the rows at which their modes do, by this share of the stretch or so
# many rows.
_MARGIN, _LEAST_MARGIN = 0.5, 3
# Where there is a second mode there may be more. Rounds of starts go on until this many in a row
# find no new stretch.
_QUIET_ROUNDS = 2
# A guide that is a bootstrap filter at more of the steps than this is none.
_MOST_BOOTSTRAP = 0.5
# Bootstrap particles cannot be trusted to find each mode at a step where fewer than this count.
_FEWEST_EFFECTIVE = 8
_PILOTED = slice(-PILOTS * len(DEFENSIVE_WEIGHTS), None)
# A search has at most this many rounds.
_MOST_ROUNDS = 6
# Floors slow a filter, so they must cut a sound guide's scaled variance to this share.
_BETTER = 0.75


class Round(NamedTuple):
    """What the next round of a search does. It is over when nothing is left `to_do`.

    Attributes:
        defensive_floors: for its pilots; and at the end, for the guide.
        multimodal: the rows at which modes have differed, and `quiet` the rounds that added none.
    """

    number: Any
    to_do: Any
    defensive_floors: Any
    multimodal: Any
    quiet: Any

    @classmethod
    def first(cls, to_do: Any, num_steps: int) -> "Round":
        rows = np.zeros(num_steps + 1, trees.real_dtype())
        return cls(np.int32(0), to_do, rows, rows > 0, np.int32(0))


def is_needed(found: Judgement | Guide, num_steps: int, has_blocks: Any) -> Any:
    """A caller who `has_blocks` needs no floors for a series that is only long."""
    in_blocks = has_blocks & (in_blocks_of(found.resamplings, num_steps) > 0)
    dear = (found.scaled_variance > _CHEAP_VARIANCE) & ~in_blocks
    hopeless = (found.diagnostic == Diagnostic.UNFAITHFUL) | (
        found.diagnostic == Diagnostic.NO_MODE
    )
    return ((found.diagnostic != Diagnostic.NONE) | dear) & ~hopeless


def merged(last: Round, first: Evidence, latest: Evidence) -> Evidence:
    """The first round's starts, and the latest pilots."""
    xp, is_pilot = staging.namespace(last, first, latest), trials.chosen(pilots=PILOTS)
    outcomes = jax.tree.map(lambda *x: xp.where(is_pilot, *x), latest.outcomes, first.outcomes)
    # Modes that differ at no bootstrap step still count.
    left = xp.where((last.defensive_floors == 1)[None], 0, first.by_row.distances).sum(1)
    distances = xp.where(last.number == 0, first.distances, left)
    return first._replace(outcomes=outcomes, distances=distances)


@run_once
def after(
    last: Round, first: Evidence, latest: Evidence, before: Judgement, now: Judgement
) -> tuple[Round, Judgement]:
    """The next round, and the judgement that stands if there is none."""
    piloted = first.outcomes.ran > 0
    rough = jnp.nan_to_num(first.by_row.roughness[_PILOTED][:: len(DEFENSIVE_WEIGHTS)])
    rough = rough.sum(0) / piloted[_PILOTED][:: len(DEFENSIVE_WEIGHTS)].sum()
    defensive_floors = jnp.minimum(_WEIGHT_PER_ROUGHNESS * rough, _LARGEST_WEIGHT) * (
        rough > _ROUGH
    )

    tested, found = last.defensive_floors.any(), _multimodal_steps(latest)
    news = (found & ~_with_margins(last.multimodal)).any()
    multimodal, quiet = last.multimodal | found, jnp.where(news, 0, last.quiet + 1)
    bootstrap = _with_margins(multimodal)
    settled = (quiet >= _QUIET_ROUNDS) | ~multimodal.any()
    goes_on = (
        ~tested & (bootstrap.mean() <= _MOST_BOOTSTRAP) & (settled | (last.number < _MOST_ROUNDS))
    )
    defensive_floors = jnp.where(goes_on & settled, jnp.where(bootstrap, 1, defensive_floors), 0)
    to_do = jnp.where(
        settled,
        defensive_floors.any() & piloted & trials.chosen(pilots=PILOTS),
        trials.chosen(len(STARTS)),
    )

    improved = tested & _has_improved(last.defensive_floors == 1, first, latest, before, now)
    defensive_floors = jnp.where(improved, last.defensive_floors, defensive_floors)
    following = Round(last.number + 1, goes_on & to_do, defensive_floors, multimodal, quiet)
    return following, trees.select(improved, now, before)


def _has_improved(
    bootstrap: Array, first: Evidence, tested: Evidence, before: Judgement, now: Judgement
) -> Array:
    new, old = (trees.row(each.outcomes, _PILOTED).mean() for each in (tested, first))
    worst = tested.by_row.roughness[_PILOTED].sum(0) / new.ran
    collapses = (bootstrap & ~(worst < PARTICLES / _FEWEST_EFFECTIVE)).any()
    gains = now.scaled_variance <= _BETTER * before.scaled_variance
    gains |= (before.diagnostic != 0) | bootstrap.any()
    return (now.diagnostic == 0) & ~diagnostics.finds_less(new, old) & ~collapses & gains


def _multimodal_steps(evidence: Evidence) -> Array:
    """Each stretch is judged by its own mass, since a mode may be poor at another."""
    _, distances, gains = evidence.by_row
    apart = ~(distances < diagnostics.DISTINCT_PER_STEP)
    width = 2 * _LEAST_MARGIN + 1
    apart = lax.reduce_window(apart, False, lax.bitwise_or, (1, width), (1, 1), "SAME")
    terms = jnp.stack([distances - diagnostics.DISTINCT_PER_STEP, gains])
    excess, gain = _over_stretches(apart[None], terms)
    is_mode = evidence.outcomes.log_mass[: len(STARTS), None] > -jnp.inf
    return (is_mode & apart & ~(excess < DISTINCT**2) & (gain > -diagnostics.NEGLIGIBLE)).any(0)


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
