"""Which form of Fisher's identity a call uses: through the guide, the densities or the keys."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsmooth.binding.model import require
from jaxsmooth.calls.continuation import earlier_work, kernel_in_force
from jaxsmooth.calls.preparation import prepare
from jaxsmooth.planning.options import Options
from jaxsmooth.reading import form
from jaxsmooth.reading.probe import Findings
from jaxsmooth.reading.smoothness import Level
from jaxsmooth.running.batching.replicator import Replicator
from jaxsmooth.running.kernels.guided import Guided
from jaxsmooth.running.statistics.gradients import Curvature, Score
from jaxsmooth.running.statistics.pathwise import over_noise
from jaxsmooth.toolbox import arguments
from jaxsmooth.toolbox.warn import warn


def prepare_score(
    key: Array,
    target: Any,
    pathwise: bool,
    options: Options,
    second: bool = False,
    curvature: bool = False,
    final: bool = True,
) -> tuple[Replicator, Findings, Options]:
    """`prepare`, for the score or its `curvature`. `second` derivatives may be needed."""
    score = score_through_guide(
        target, pathwise, kernel_in_force(options, earlier_work(options)), second
    )
    reason = None
    if score is not None:
        replicator, findings, options = prepare(
            key, target, Curvature(score) if curvature else score, options, final
        )
        if has_guide(replicator, findings, options, pathwise) or not score.pathwise:
            return replicator, findings, options
        key, pathwise, reason = jax.random.clone(key), True, findings.no_guide
    target, score = plain_score(target, pathwise, options.kernel)
    replicator, findings, options = prepare(
        key, target, Curvature(score) if curvature else score, options, final
    )
    return replicator, findings._replace(no_guide=reason) if pathwise else findings, options


def score_through_guide(
    target: Any, pathwise: bool, kernel: Any, second: bool = False
) -> Score | None:
    """The score that differentiates the samplers about a guide, if that is sure to be right.

    It is marked `pathwise` if the model's densities are not there to fall back on.
    """
    arguments.one_of("pathwise", pathwise, (True, False))
    series, free = target.one_series(), _free(target)
    if not (kernel is None or isinstance(kernel, Guided)) or form.obstacle(series):
        return None
    alone = pathwise or series.model.log_transition is None or series.model.log_initial is None
    sampler, observation = form.roughness(series)
    level, cause = _worst_flaw(series)
    if not pathwise and level >= (Level.SWITCH if alone else Level.UNKNOWN):
        return None
    if second and not alone and (sampler.kinked or observation.kinked):
        return None
    if observation.worst.level == Level.JUMP or (not pathwise and level == Level.UNKNOWN):
        warn(
            f"The score may be wrong, since {cause}: differentiation misses any jump there. Give "
            "log_initial and log_transition, and leave pathwise out."
        )
    if second and observation.kinked:
        warn(
            "log_observation has a kink, as from abs or maximum, whose curvature differentiation "
            "misses, so the information may be wrong. Give log_initial and log_transition, and "
            "leave pathwise out."
        )
    return Score(free, alone, through_guide=True)


def plain_score(target: Any, pathwise: bool, kernel: Any) -> tuple[Any, Score]:
    """The target on which to smooth, and the score by the densities or at fixed keys."""
    if not pathwise:
        counts = any(
            not jnp.issubdtype(x.dtype, jnp.floating) for x in jax.tree.leaves(target.point_shape())
        )
        simulator = "use js.posterior, which needs only a simulator"
        alternative = (
            simulator
            if counts
            else f"pass pathwise=True if the samplers are differentiable in params, or {simulator}"
        )
        series = target.one_series()
        why = form.obstacle(series) or _worst_flaw(series)[1]
        purpose = f"The score cannot use the guide, since {why}. So it" if why else "The score"
        for field in ("log_transition", "log_initial"):
            require(target.model, field, purpose, alternative)
        return target, Score(_free(target), pathwise=False)
    if getattr(kernel, "sampling", "trace") != "trace" or hasattr(kernel, "block"):
        raise ValueError(
            'pathwise=True uses no transition density: use js.guided(), sampling="trace" or '
            "js.pimh."
        )
    if getattr(kernel, "uses_guide", False):
        kernel.check(target.one_series())
    return over_noise(target), Score(_free(target), pathwise=True)


def _worst_flaw(series: Any) -> tuple[Level, str]:
    sampler, observation = (part.worst for part in form.roughness(series))
    (level, cause), where = max((sampler, "a sampler"), (observation, "log_observation"))
    verb = "is not known to be smooth" if level == Level.UNKNOWN else "may jump"
    return level, f"{where} {verb}, in {cause}" if level >= Level.UNKNOWN else ""


def _free(target: Any) -> tuple[bool, ...]:
    free = tuple(leaf is not None for leaf in target.parameters.reals())
    if not any(free):
        raise ValueError("params holds no floating-point number, so there is no score.")
    return free


def has_guide(replicator: Replicator, findings: Findings, options: Options, pathwise: bool) -> bool:
    """A traced call cannot judge a guide, so takes one only if it is named or needed."""
    if findings.signature is None:
        return options.kernel is not None or not pathwise
    return replicator.problem.guide is not None
