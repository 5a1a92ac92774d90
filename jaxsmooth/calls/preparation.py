"""The start of every call: from a target and the user's options to a checked `Replicator`."""

import dataclasses
from typing import Any

import numpy as np
from jax import Array

from jaxsmooth.binding import failures
from jaxsmooth.binding.data import precision
from jaxsmooth.binding.status import Status
from jaxsmooth.binding.targets.problem import Problem
from jaxsmooth.calls.continuation import earlier_work, kernel_in_force
from jaxsmooth.planning import guides
from jaxsmooth.planning.options import Options
from jaxsmooth.reading import probe
from jaxsmooth.reading.probe import Findings
from jaxsmooth.running.batching import hosts
from jaxsmooth.running.batching.replicator import Replicator
from jaxsmooth.running.filtering.draws import lone_draw
from jaxsmooth.running.guiding import conflicts
from jaxsmooth.running.statistics.averages import Statistic, holds_states
from jaxsmooth.running.statistics.gradients import Curvature, Score
from jaxsmooth.toolbox import derivatives, trees
from jaxsmooth.toolbox.randomness import streams
from jaxsmooth.toolbox.trees import Tree
from jaxsmooth.toolbox.warn import warn

# How many replicates are run if `k` and `m` are given, so that nothing is tuned.
DEFAULT_REPLICATES = 100
_NO_DERIVATIVE = (
    "This derivative would be biased, so jaxsmooth refuses it. Only js.log_likelihood can be "
    "differentiated: once, and with respect to params. Pass every parameter through params, not "
    "through a closure, ys or inputs. For second derivatives use js.information."
)


@dataclasses.dataclass(frozen=True)
class _OnPath:
    """A statistic on one path. Gradients follow from the model, so they need not be probed."""

    statistic: Statistic

    def __call__(self, problem: Problem, path: Tree) -> Tree:
        if isinstance(self.statistic, Score | Curvature):
            return np.ones(1 + isinstance(self.statistic, Curvature)) * 0.618
        return self.statistic(problem, lone_draw(path))


def refuse_derivatives(tree: Tree) -> Tree:
    """Guard what must not be differentiated."""
    return derivatives.refuse(tree, _NO_DERIVATIVE)


def prepare(
    key: Array, target: Any, statistic: Statistic, options: Options, final: bool = True
) -> tuple[Replicator, Findings, Options]:
    """Check the target, and give it a guide if one may be used. The options lose a doubted one.

    The parameters are not `final` at the start of a fit, and may then conflict with the data.
    """
    replicator, findings = examine(key, target, statistic, options)
    if findings.signature is None:
        return replicator, findings, options
    earlier = earlier_work(options)
    kernel = kernel_in_force(options, earlier)
    if kernel is None or kernel.uses_guide:
        options.reporter.say("Looking for a guide, and compiling.")
        target, reason = guides.seek(replicator.problem, kernel, options.resources)
        replicator, findings = (
            replicator.replace(problem=target),
            findings._replace(no_guide=reason),
        )
        if reason and kernel:
            options = without_guide(options, reason, resumed=earlier is not None)
        elif not reason:
            if line := conflicts.outlier(target):
                options.reporter.say(line)
            if final:
                conflicts.warn_of_start(target)
    _warn_of_noiseless_score(replicator, findings)
    return replicator, findings, options


def examine(
    key: Array, target: Any, statistic: Statistic, options: Options
) -> tuple[Replicator, Findings]:
    """Run the cheap checks. The findings have no signature if the call is being traced."""
    root, target = streams.from_user(key), refuse_derivatives(target)
    if not trees.is_traced((root, target)):
        hosts.show_life(options.mesh)
    series, kernel = target.one_series(), options.kernel
    if kernel is not None:
        kernel.check(series)
    moves, signature = probe.probe(series, _OnPath(statistic))
    # A model or an h that closes over a traced value shows up here, too.
    traced = trees.is_traced(
        (root, target, refuse_derivatives(signature), options.settings[1:], options.first_replicate)
    )
    num_paths = options.num_paths
    if not holds_states(statistic) or traced or not options.keep_estimates:
        num_paths = num_paths or 0
    count = options.num_replicates or DEFAULT_REPLICATES
    replicator = Replicator(
        root, target, statistic, options.resources, options.max_iterations, num_paths, count
    )
    if kernel is not None:
        replicator.lay_out(kernel)
    if traced:
        return replicator, probe.examine_traced(series)
    moves = trees.on_host(moves)
    findings = probe.examine(moves)._replace(signature=np.asarray(signature))
    precision.check_moves(moves.children)
    _warn_of_density(findings, kernel)
    return replicator, findings


def without_guide(options: Options, reason: str, resumed: bool) -> Options:
    """The options once the guided kernel that they name has been ruled out."""
    if resumed:
        raise failures.SmoothingError(
            f"Cannot resume: the guide is now in doubt, since {reason}. Start afresh.",
            Status.GUIDE_IN_DOUBT,
        )
    warn(
        f"{options.kernel} was not used, since {reason}. Another kernel is tuned, with its own k, "
        "m and lag."
    )
    return dataclasses.replace(options, kernel=None, k=None, m=None, lag=None)


def _warn_of_density(findings: Findings, kernel: Any) -> None:
    if findings.disagrees:
        warn(
            "sample_transition and log_transition disagree, so the result may be wrong. Is a "
            "variance given for a standard deviation? js.check_model says more."
        )
    if getattr(kernel, "sampling", "trace") != "trace" or hasattr(kernel, "block"):
        if findings.overlooked:
            warn(probe.OVERLOOKED)
        if findings.mixed:
            warn(probe.MIXED)


def _warn_of_noiseless_score(replicator: Replicator, findings: Findings) -> None:
    statistic, target = replicator.statistic, replicator.problem
    if not (findings.noiseless and isinstance(statistic, Score | Curvature)) or statistic.pathwise:
        return
    # A count that is a fixed function of the last state cannot vary smoothly with params.
    if not (statistic.through_guide and target.guide is not None) and not findings.whole_numbers:
        warn(
            "Part of the transition is noiseless. If that part depends on params, this score "
            "misses it: if the samplers are differentiable in params, use pathwise=True."
        )
