"""Trust that varies with time: the rows that trouble a guide get a defence of their own.

Where modes differ, particles go blind. Where the weights are rough, as at a hard limit or under a
heavy tail, a share of them do. Pilots then judge the guide again. All this is on the host.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import ndimage

from jaxsmooth.running.guiding import trials, verdict
from jaxsmooth.running.guiding.guide import Doubt
from jaxsmooth.running.guiding.trials import DEFENCES, PARTICLES, STARTS, Trial
from jaxsmooth.running.guiding.verdict import Evidence
from jaxsmooth.toolbox import trees

#: `(schedule, first turn, wariness, number of the round)`: more trials of the same guide.
Again = Callable[[Trial, int, np.ndarray, int], Evidence]

_HOPELESS = Doubt.UNFAITHFUL, Doubt.NO_MODE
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


@np.errstate(invalid="ignore")
def mended(
    again: Again, schedule: Trial, evidence: Evidence, first: dict[str, Any], tilts: bool
) -> dict[str, Any] | None:
    """A new verdict with its `wariness`, if there is trouble and that mends it."""
    if np.isin(first["doubt"], _HOPELESS).any():
        return None
    piloted = np.flatnonzero(schedule.role == trials.PILOT)
    rough = np.nan_to_num(evidence.by_row.roughness[..., piloted[:: len(DEFENCES)], :]).mean(-2)
    wariness = np.minimum(_DEFENCE_PER_ROUGHNESS * rough, _MOST_DEFENCE) * (rough > _ROUGH)
    num_steps = wariness.shape[-1] - 1
    if (blind := _blind_rows(again, evidence)) is None or not (blind.any() or wariness.any()):
        return None
    wariness = np.where(blind, 1, wariness)

    tested = again(schedule, piloted[0], wariness, _MOST_ROUNDS + 2)
    is_pilot = schedule.role == trials.PILOT
    pairs = zip(tested.outcomes, evidence.outcomes, strict=True)
    outcomes = verdict.Outcome(*(np.where(is_pilot, new, old) for new, old in pairs))
    # Modes that differ at no blind row are still rivals.
    left = np.where(blind[..., None, :], 0, evidence.by_row.distances).sum(-1)
    merged = evidence._replace(outcomes=outcomes, distances=left)
    found = verdict.judged(merged, schedule, num_steps, tilts)
    new, old = (trees.row(each.outcomes, (..., piloted)) for each in (tested, evidence))
    worst = tested.by_row.roughness[..., piloted, :].mean(-2)
    if (
        found["doubt"].any()
        or verdict.finds_less(new, old).any()
        or (blind & ~(worst < PARTICLES / _FEWEST_EFFECTIVE)).any()
    ):
        return None
    no_gain = found["unevenness"].max() > _BETTER * first["unevenness"].max()
    if no_gain and not (first["doubt"].any() or blind.any()):
        return None
    return found | {"wariness": wariness.astype(trees.real_dtype())}


def _blind_rows(again: Again, evidence: Evidence) -> np.ndarray | None:
    """`None` if there are too many, or new ones keep turning up."""
    cores, quiet = _rival_rows(evidence), 0
    if not cores.any():
        return cores
    starts = trials.schedule(cores.shape[-1] - 1, len(STARTS), False, 0)
    for number in range(1, _MOST_ROUNDS + 2):
        blind = np.apply_along_axis(_with_margins, -1, cores)
        if blind.mean(-1).max() > _MOST_BLIND:
            break
        if quiet == _QUIET_ROUNDS:
            return blind
        found = _rival_rows(again(starts, 0, 0.0 * blind, number))
        cores, quiet = cores | found, 0 if (found & ~blind).any() else quiet + 1
    return None


def _rival_rows(evidence: Evidence) -> np.ndarray:
    """Each stretch is judged by its own mass, since a mode may be poor at another."""
    _, distances, gains = evidence.by_row
    rows = np.zeros(distances[..., 0, :].shape, bool)
    for index in map(tuple, np.argwhere(evidence.outcomes.log_mass > -np.inf)):
        apart = ~(distances[index] < verdict.DISTINCT_PER_STEP)
        apart = ndimage.binary_dilation(apart, iterations=_LEAST_MARGIN)
        for stretch in ndimage.find_objects(ndimage.label(apart)[0]):
            least = verdict.DISTINCT + verdict.DISTINCT_PER_STEP * len(apart[stretch])
            near = distances[index][stretch].sum() < least
            if not near and gains[index][stretch].sum() > -verdict.NEGLIGIBLE:
                rows[index[:-1] + stretch] = True
    return rows


def _with_margins(rows: np.ndarray) -> np.ndarray:
    wider = rows.copy()
    for (stretch,) in ndimage.find_objects(ndimage.label(rows)[0]):
        margin = int(_MARGIN * (stretch.stop - stretch.start))
        wider[max(stretch.start - margin, 0) : stretch.stop + margin] = True
    return wider
