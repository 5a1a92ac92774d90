"""The weights of new particles, and what their totals say about faults."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsmooth.model import status
from jaxsmooth.model.problem import Problem, Step
from jaxsmooth.model.status import Fault, Status, fault_if, invalid
from jaxsmooth.smc.cloud import Cloud, FirstStage, each
from jaxsmooth.toolbox import trees
from jaxsmooth.toolbox.trees import Tree


class Totals(NamedTuple):
    """Each chain's log total of each kind of weights in one step, and other signs of a fault."""

    first_stage: Array | None
    weights: Array
    alarms: dict[Status, Array]
    ancestor: Array | None = None

    def log_likelihoods(self, num_particles: int) -> Array:
        looked_ahead = 0 if self.first_stage is None else self.first_stage
        return self.weights - jnp.log(num_particles) + looked_ahead


def weigh(
    problem: Problem,
    old: Cloud,
    stage: FirstStage,
    new: Tree,
    ancestors: Array,
    step: Step,
    earned: Array | None = None,
) -> tuple[Array, dict[Status, Array]]:
    """The logs of `g f / q` over the look-ahead weight of the ancestor, and any alarms.

    Every ancestor must be final. `earned` is any log weight that the new particles have already.
    """
    log_weights = each(lambda x: problem.log_observation(x, step))(new)
    if earned is not None:
        log_weights = jnp.where(earned == -jnp.inf, earned, log_weights + earned)
    alarms = {}
    if problem.model.proposal is not None:
        parents = jax.vmap(trees.take)(old.particles, ancestors)
        log_move = each(lambda a, b: problem.log_transition(a, b, step))(new, parents)
        log_proposal = each(lambda a, b: problem.log_proposal(a, b, step))(new, parents)
        proposed = problem.looks_ahead(step)
        alarms[Status.BAD_LOG_TRANSITION] = proposed & invalid(log_move)
        alarms[Status.BAD_PROPOSAL] = proposed & ~jnp.isfinite(log_proposal).all()
        log_weights += jnp.where(proposed, log_move - log_proposal, 0)
    if stage.lookahead is not None:
        anticipated = jax.vmap(trees.take)(stage.lookahead, ancestors)
        alarms[Status.BAD_LOG_LOOKAHEAD] = ~jnp.isfinite(anticipated).all()
        log_weights -= anticipated
    # The total then tells who is at fault: NaN for a bad state, and +inf for a bad density.
    sound = trees.every(jax.tree.map(jnp.isfinite, new), batch_axes=2)
    blamed = jnp.where(sound, jnp.inf, jnp.nan)
    return jnp.where(log_weights < jnp.inf, log_weights, blamed), alarms


def first_fault(problem: Problem, totals: Totals, held: Any) -> Fault:
    """Judged after the loop, where it costs a few operations in all and not a few each step."""
    causes = []
    if totals.first_stage is not None:
        causes.append((~(totals.first_stage < jnp.inf), Status.BAD_LOG_LOOKAHEAD))
        causes.append((totals.first_stage == -jnp.inf, Status.IMPOSSIBLE_OBSERVATION))
    if totals.ancestor is not None:
        causes.append((~jnp.isfinite(totals.ancestor) & held, Status.BAD_LOG_TRANSITION))
    causes += [
        (jnp.isnan(totals.weights), Status.BAD_STATE),
        *((alarm[:, None], code) for code, alarm in totals.alarms.items()),
        (totals.weights == jnp.inf, Status.BAD_LOG_OBSERVATION),
        (totals.weights == -jnp.inf, Status.IMPOSSIBLE_OBSERVATION),
    ]
    faults = (fault_if(found.any(1), code, problem.steps.time) for found, code in causes)
    return status.earliest(status.either(*faults))
