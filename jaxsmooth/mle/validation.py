"""Watching a fit on minibatches by series that it does not train on."""

import dataclasses

import numpy as np

from jaxsmooth.calls.preparation import Call
from jaxsmooth.mle import held_out
from jaxsmooth.mle.result import Minibatches
from jaxsmooth.model.constraints import Space
from jaxsmooth.model.panel import PanelProblem
from jaxsmooth.toolbox import streams

# With fewer, a model that grows sharp would seem to grow worse.
PARTICLES = 1024
# A row of a step costs about as much as this many particles do. The checks should take about the
# second number's share of the time, and come after at least the third number of steps.
_PARTICLES_OF_A_STEP, _SHARE_OF_TIME, _FEWEST_STEPS = 40, 0.25, 25
# A fit stops once it has not improved for this many checks, nor for this share of its steps.
_PATIENCE, _SHARE_OF_STEPS = 4, 1 / 3


def steps_between(rows: float, rows_of_a_step: float) -> int:
    """Between two checks of so many rows."""
    cost = rows * PARTICLES / (rows_of_a_step * _PARTICLES_OF_A_STEP)
    return max(int(cost / _SHARE_OF_TIME), _FEWEST_STEPS)


@dataclasses.dataclass(frozen=True)
class Watch:
    """The likelihood of a panel at any `z`. Every check has the same random numbers."""

    call: Call
    panel: PanelProblem
    space: Space

    def __call__(self, z: np.ndarray) -> float:
        key = streams.branch(self.call.bound.key, streams.Purpose.LIKELIHOOD)
        there = self.panel.at(self.space.leaves_at(z))
        return held_out.per_row(key, there, PARTICLES, self.call.asked.resources)


def has_stalled(record: Minibatches) -> bool:
    if not len(record.validation):
        return False
    since = len(record.validation) - 1 - int(np.argmax(record.validation))
    return since >= _PATIENCE and record.best_step < (1 - _SHARE_OF_STEPS) * record.num_steps
