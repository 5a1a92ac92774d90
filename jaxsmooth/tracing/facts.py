"""All that a call learns of its model before it plans, as one value."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsmooth.data import precision
from jaxsmooth.model.failures import SmoothingError
from jaxsmooth.model.problem import Problem
from jaxsmooth.model.status import Status
from jaxsmooth.toolbox import trees
from jaxsmooth.toolbox.trees import Tree
from jaxsmooth.tracing import choices, fidelity, form, probe, quick
from jaxsmooth.tracing.probe import Findings
from jaxsmooth.tracing.smoothness import Flaw, Level, Smoothness

#: With this many entries, a guide's matrices cost more than the model's own functions do.
WIDE_STATE = 16


class Facts(NamedTuple):
    """The defaults are those of a smooth model of normal draws, with all its densities.

    Attributes:
        traced: the call is under `jit` or the like, so no value can be looked at.
        real_state: the state holds no integers.
        lacks: those of `log_transition` and `log_initial` that the model does not have.
        density: what the moves show of `log_transition`.
        obstacle: why the model is no differentiable function of known draws, if it is not.
        tilts: some draws are not normal; `counts`: some are whole numbers; `switches`: just one
            of a move's picks an option; `quick`: an ordinary filter has quicker draws than a CPF.
        branches: a move makes a few choices, and its other draws are functions of normals.
        jumping: the parameters with which a path can jump at fixed draws, if it lacks densities:
            the position of each leaf, and words for it.
        has_proposal: bootstrap filters then weigh by `log_transition`.
        is_wide_and_smooth: the state has many entries, and is a smooth function of normal draws.
        seldom_jumps: a jump was reduced to a doubt, since paths seldom reach it.
        signature: what the model and `h` give on fixed input.
        moves: those of the probe.
    """

    num_steps: int
    traced: bool = False
    real_state: bool = True
    lacks: tuple[str, ...] = ()
    density: Findings = Findings()
    obstacle: str | None = None
    sampler: Smoothness = Smoothness(Flaw(), False)
    observation: Smoothness = Smoothness(Flaw(), False)
    signature: Any = None
    tilts: bool = False
    counts: bool = False
    switches: bool = False
    branches: bool = False
    quick: bool = False
    jumping: tuple[tuple[int, str], ...] = ()
    has_proposal: bool = False
    moves: Any = None
    seldom_jumps: bool = False
    is_wide_and_smooth: bool = False

    def measured_density(self) -> Findings:
        """As `density`; but in a traced call, with the values that the plan could not look at."""
        return probe.examine(self.moves, self.density.mixed) if self.traced else self.density


def learn(
    series: Problem,
    h: probe.OnPath,
    is_traced: Callable[[Tree], bool],
    read_draws: bool,
) -> Facts:
    """`is_traced` is asked of what the model gives, since it may close over a traced value."""
    probe.prepare(series, h)
    facts = _read(series, read_draws)
    moves, signature = probe.probe(series, h)
    if is_traced(signature):
        density = probe.examine_traced(series)
        return facts._replace(traced=True, density=density, signature=signature, moves=moves)
    moves = trees.on_host(moves)
    if (rounding := precision.of_moves(moves.children)).is_coarse.any():
        raise SmoothingError(rounding.message(), Status.ROUNDING)
    density, signature = probe.examine(moves), np.asarray(signature)
    return facts._replace(density=density, signature=signature, moves=moves)


def _read(series: Problem, read_draws: bool) -> Facts:
    states = jax.tree.leaves(series.state_shape())
    facts = Facts(
        series.num_steps if series.length is None else int(series.length),
        real_state=all(jnp.issubdtype(x.dtype, jnp.floating) for x in states),
        lacks=tuple(
            n for n in ("log_transition", "log_initial") if getattr(series.model, n) is None
        ),
        has_proposal=series.model.proposal is not None,
    )
    if not read_draws:
        return facts
    if obstacle := form.obstacle(series):
        return facts._replace(obstacle=obstacle)
    sampler, observation = form.roughness(series)
    tilts = form.tilts(series)
    is_smooth = not tilts and max(sampler.worst.level, observation.worst.level) < Level.SWITCH
    is_wide = is_smooth and form.sizes(series).state >= WIDE_STATE
    return facts._replace(
        sampler=sampler,
        observation=observation,
        tilts=tilts,
        is_wide_and_smooth=is_wide
        and all(fidelity.can_be_rewritten(series, x) for x in (False, True)),
        counts=any(law.whole for law in form.laws(series)),
        switches=form.choices(series) == 1,
        branches=tilts and choices.are_read(series),
        quick=quick.serves(series),
        jumping=form.jumping_parameters(series) if tilts and facts.lacks else (),
    )
