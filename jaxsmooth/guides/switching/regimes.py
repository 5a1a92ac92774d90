"""Which entries of the state have few values, and what those are.

Particles wander with every option as likely as another, so that rare regimes show too.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsmooth.model.problem import Conditional, Problem, Step
from jaxsmooth.toolbox import streams, trees
from jaxsmooth.toolbox.backend.compiling import run_now, run_once
from jaxsmooth.toolbox.backend.versions import is_tracing
from jaxsmooth.tracing import choices, form
from jaxsmooth.tracing.choices import Branch

MOST_VALUES = choices.MOST_BRANCHES
# More of each than values, so that an entry which varies with only one of them has too many.
_WANDERERS = _ROWS = MOST_VALUES + MOST_VALUES // 4
# It suits a chance, a rate or a scale, and makes no whole number by accident.
_STAND_IN = 0.3183


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Regimes:
    """Each regime's `values` of the entries that are `few`; and the samplers' branches."""

    values: Any
    few: tuple[bool, ...] = dataclasses.field(metadata={"static": True})
    start_branches: int = dataclasses.field(metadata={"static": True})
    move_branches: int = dataclasses.field(metadata={"static": True})

    @property
    def count(self) -> int:
        return self.values.shape[-2]

    def index(self, x: Array) -> Array:
        """Of the nearest regime."""
        if self.count == 1:
            return jnp.int32(0)
        gaps = jnp.abs(self.values - x[np.flatnonzero(self.few)][None]).sum(1)
        return lax.argmin(gaps, 0, jnp.int32)

    def continuous(self, x: Array) -> Array:
        return x[..., np.flatnonzero(np.logical_not(self.few))]

    def joined(self, values: Array, continuous: Array) -> Array:
        """The state with these two parts."""
        order = np.argsort(np.argsort(np.logical_not(self.few), kind="stable"))
        return jnp.concatenate([values, continuous], -1)[..., order]

    def including(self, values: np.ndarray) -> "Regimes | None":
        """`None` if they are then too many."""
        known = np.unique(np.concatenate([self.values, values]), axis=0)
        return dataclasses.replace(self, values=known) if len(known) <= MOST_VALUES else None


def explore(target: Conditional, whole: bool) -> Regimes | None:
    """`None` if the branches or the regimes are too many.

    Only `whole` numbers may count as few, since others may move with the parameters. The regimes
    fix the shapes of a guide, so under `jit` they are guessed from stand-ins for what is traced. A
    wrong guess shows as a doubt or a fault of that guide.
    """
    series = target.one_series().with_guide(None)
    whole |= trees.is_traced((series.parameters, series.steps.u))
    try:
        found = run_now(_wander, _known(series)) if is_tracing() else _wander(series)
    except (jax.errors.UnexpectedTracerError, TypeError):  # The model closes over a traced value.
        return None
    first, later = trees.on_host(found)
    branches = first.num_branches.max(), later.num_branches.max()
    states = np.concatenate([branch.x[np.isfinite(branch.log_chance)] for branch in (first, later)])
    if not (np.max(branches) <= choices.MOST_BRANCHES and len(states)):
        return None
    few = np.array([len(np.unique(entry)) <= MOST_VALUES for entry in states.T])
    few &= (states % 1 == 0).all(0) if whole else np.isfinite(states).all(0)
    regimes = Regimes(states[:1, few], tuple(few.tolist()), *map(int, branches))
    return regimes.including(states[:, few]) if few.any() else regimes


def _known(problem: Problem) -> Problem:
    def stand_in(leaf: Any) -> Any:
        if not trees.is_traced(leaf):
            return leaf
        return np.full(leaf.shape, _STAND_IN if leaf.dtype.kind == "f" else 1, leaf.dtype)

    known, times = jax.tree.map(stand_in, problem), np.arange(problem.num_steps, dtype=np.int32)
    return known.with_rows(known.steps._replace(time=times + 1), None)


@run_once
def _wander(problem: Problem) -> tuple[Branch, Branch]:
    _, for_start, for_move = form.sizes(problem)
    number_key, normal_key = (streams.branch(streams.fixed(4), index) for index in range(2))
    numbers = jax.random.bits(number_key, (_ROWS + 1, _WANDERERS), jnp.uint32) >> 2
    normals = jax.random.normal(normal_key, (_ROWS + 1, _WANDERERS, max(for_start, for_move)))

    def onward(x: Array, given: tuple[Array, Array, Step]) -> tuple[Array, Branch]:
        branch = jax.vmap(choices.move, (None, 0, 0, 0, None, None))(problem, x, *given, False)
        return trees.select(jnp.isfinite(branch.log_chance), branch.x, x), branch

    each_start = jax.vmap(choices.start, (None, 0, 0, None))
    first = each_start(problem, numbers[0], normals[0, :, :for_start], False)
    likeliest = first.x[first.log_chance.argmax()]
    x = trees.select(jnp.isfinite(first.log_chance), first.x, likeliest[None])
    # Rows that only pad the series would show nothing.
    length = problem.num_steps if problem.length is None else problem.length
    steps = trees.row(problem.steps, jnp.arange(_ROWS) * length // _ROWS)
    return first, lax.scan(onward, x, (numbers[1:], normals[1:, :, :for_move], steps))[1]
