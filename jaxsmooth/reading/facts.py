"""All that a call learns of its model before it plans, as one value."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsmooth.binding.data import precision
from jaxsmooth.binding.targets.problem import Problem
from jaxsmooth.reading import form, probe, quick
from jaxsmooth.reading.probe import Findings
from jaxsmooth.reading.smoothness import Flaw, Smoothness
from jaxsmooth.toolbox import trees
from jaxsmooth.toolbox.trees import Tree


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
        jumping: the parameters with which a path can jump at fixed draws, if it lacks densities.
        signature: what the model and `h` give on fixed input, unless the call is traced.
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
    quick: bool = False
    jumping: tuple[str, ...] = ()


def learn(
    series: Problem, h: probe.OnPath, is_traced: Callable[[Tree], bool], read_draws: bool
) -> Facts:
    """`is_traced` is asked of what the model gives, since it may close over a traced value."""
    moves, signature = probe.probe(series, h)
    states = jax.tree.leaves(series.state_shape())
    facts = Facts(
        series.num_steps,
        is_traced(signature),
        all(jnp.issubdtype(x.dtype, jnp.floating) for x in states),
        tuple(n for n in ("log_transition", "log_initial") if getattr(series.model, n) is None),
    )
    if read_draws and (obstacle := form.obstacle(series)):
        facts = facts._replace(obstacle=obstacle)
    elif read_draws:
        sampler, observation = form.roughness(series)
        facts = facts._replace(
            sampler=sampler,
            observation=observation,
            tilts=form.tilts(series),
            counts=any(law.whole for law in form.laws(series)),
            switches=form.choices(series) == 1,
            quick=quick.serves(series),
        )
        if facts.tilts and facts.lacks:
            facts = facts._replace(jumping=form.jumping_parameters(series))
    if facts.traced:
        return facts._replace(density=probe.examine_traced(series))
    moves = trees.on_host(moves)
    precision.check_moves(moves.children)
    return facts._replace(density=probe.examine(moves), signature=np.asarray(signature))
