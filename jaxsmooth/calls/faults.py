"""Reasons why a result may be wrong by more than its error bar.

From Python each is an error that names the cause and the remedy. Under `jit` it is a status.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsmooth.calls.preparation import Call
from jaxsmooth.data import precision
from jaxsmooth.guides import search
from jaxsmooth.guides.guide import bootstrap_guides
from jaxsmooth.mcmc.kernels.kernel import Kernel
from jaxsmooth.mcmc.kernels.pimh import follows_rare_outcomes
from jaxsmooth.mcmc.statistics import validity
from jaxsmooth.mcmc.statistics.gradients import Route, Score
from jaxsmooth.model import failures
from jaxsmooth.model.problem import Target
from jaxsmooth.model.status import Status
from jaxsmooth.results.estimate import Estimate
from jaxsmooth.results.labels import Labels
from jaxsmooth.toolbox import staging, trees
from jaxsmooth.toolbox.trees import Tree
from jaxsmooth.tracing import probe
from jaxsmooth.tuning import collapse, stability
from jaxsmooth.tuning.plan import doubts_of_smoothness, faults_of_density

# The replicates whose paths are looked at for rounding.
_REPLICATES_SEEN = 12
_MOVING_SUPPORT = (
    "The states that a move can reach depend on params, as where part of the transition is "
    "noiseless, and a score by log_transition misses that. If the samplers are differentiable in "
    "params, leave kernel out or pass pathwise=True; or else leave log_transition out, and use "
    "js.fit with no settings."
)
_START_DISAGREES = (
    "sample_initial and log_initial disagree, so the score would be wrong. Is a variance given for "
    "a standard deviation, or the normalising constant left out? js.check_model says more."
)
_NEEDS_DENSITIES = (
    "Give log_initial and log_transition and leave pathwise out, or use js.fit with no settings."
)


class Finding(NamedTuple):
    """A fault, whether it `holds`, and its message. That needs values that are known."""

    status: Status
    holds: Any
    message: Callable[[], str]


def refuse(findings: Iterator[Finding]) -> None:
    """Raise the first that holds."""
    for finding in findings:
        if finding.holds:
            raise failures.SmoothingError(finding.message(), finding.status)


def status_of(findings: Iterator[Finding]) -> Any:
    """The code of the first that holds, or zero. They may be traced."""
    code: Any = np.int32(0)
    for finding in findings:
        xp = staging.namespace(code, finding.holds)
        code = xp.where((code == 0) & finding.holds, np.int32(finding.status), code)
    return code


def of_model(call: Call, kernel: Kernel) -> Iterator[Finding]:
    """Test what this kernel, and any score, assumes of the model."""
    facts, route, statistic = call.facts, call.plan.route, call.replicator.statistic
    rounding = precision.of_moves(facts.moves.children)
    yield Finding(Status.ROUNDING, rounding.is_coarse.any(), rounding.message)
    # Paths that come without their noise are scored by the densities, whatever was planned.
    route = Route.DENSITIES if route == Route.GUIDE and not kernel.offers.keeps_noise else route
    density = facts.measured_density()
    for message, holds in faults_of_density(facts._replace(density=density), kernel, route).items():
        yield Finding(Status.DENSITY_MISMATCH, holds, lambda message=message: message)  # type: ignore[misc]
    if route == Route.DENSITIES and isinstance(statistic, Score):
        series = call.bound.problem.one_series().with_guide(None)
        moves = validity.support_moves(series, facts.moves, statistic.free)
        yield Finding(Status.DENSITY_MISMATCH, moves, lambda: _MOVING_SUPPORT)
        disagrees = validity.start_disagrees(series, statistic.free)
        yield Finding(Status.DENSITY_MISMATCH, disagrees, lambda: _START_DISAGREES)
    if route in (Route.GUIDE, Route.KEYS):
        yield from of_smoothness(call)


def of_steps(target: Target, starts: Tree = None) -> Iterator[Finding]:
    """Test the Euler steps of a diffusion."""
    if (instability := stability.of_target(target.typical(), starts)) is not None:
        yield Finding(Status.UNSTABLE_STEPS, *instability)


def of_smoothness(call: Call) -> Iterator[Finding]:
    """Where the samplers are differentiated, test any operation that is not known to be smooth."""
    jump, kink = doubts_of_smoothness(call.facts, call.request)
    if not (jump or kink):
        return
    target = call.bound.problem.typical()
    if not call.plan.guided:
        target = target.with_guide(bootstrap_guides(target))
    elif target.guide is None:  # A fit on minibatches keeps the guides itself.
        target = target.with_guide(search.find_mode_once(target))
    jumps, kinks = validity.crosses_jumps(target)
    if jump:
        missed = f"The score would be wrong, since {jump}, and paths do cross a jump there."
        yield Finding(Status.NOT_SMOOTH, jumps, lambda: f"{missed} {_NEEDS_DENSITIES}")
    if kink:
        bent = (
            f"The information would be wrong: {kink} has a kink that paths cross, as from abs or "
            "maximum, and differentiation misses its curvature."
        )
        yield Finding(Status.NOT_SMOOTH, kinks, lambda: f"{bent} {_NEEDS_DENSITIES}")


def of_particles(
    target: Target, kernel: Kernel, replicates: int, labels: Labels, ran: Any = True
) -> Iterator[Finding]:
    """Chains that never reach a row's states can agree with each other, and look precise.

    The estimator corrects for states that are hard to reach only if some replicate starts there. So
    the test is whether all their first filters, taken together, reach every row.
    """
    guide = target.guide
    unguided = kernel.uses_guide and guide is not None and guide.is_bootstrap
    if not (kernel.offers.is_bootstrap or unguided):
        return
    size = max(kernel.num_particles, collapse.PARTICLES)
    filters = -(-2 * replicates * kernel.num_particles // size)
    found = collapse.pilot(target, size, ran * filters)
    misses = found.needs_rare.any() & (not follows_rare_outcomes(kernel))
    yield Finding(Status.RARE_OUTCOME, misses & ran, lambda: found.rare_outcomes(labels))
    yield Finding(Status.COLLAPSE, found.are_unreached.any() & ran, lambda: found.collapse(labels))


def of_rounding(result: Estimate, moves: probe.Moves) -> Iterator[Finding]:
    """Test the smoothed states, which may lie far from those that the probe saw."""
    if result.holds_states and not result.labels.joint:
        rounding = precision.of_means(result.mean, result.stderr, moves.children)
        yield Finding(Status.ROUNDING, rounding.is_coarse.any(), rounding.message)
    if result.signed_paths is None:
        return
    paths, weights = result.signed_paths
    paths = paths["path"] if result.labels.joint else paths
    # The first paths of a replicate are plain draws, and the last are corrections.
    plain = slice(_REPLICATES_SEEN), slice(weights.shape[1] // 2)
    draws = jax.tree.map(
        lambda x: x.reshape(-1, *x.shape[2:]), trees.row(trees.on_host(paths), plain)
    )
    if result.labels.series:
        longest = np.argmax([series[1] for series in result.labels.series])
        draws = trees.row(draws, (slice(None), longest))
    rounding = precision.of_paths(draws)
    yield Finding(Status.ROUNDING, rounding.is_coarse.any(), rounding.message)
