"""Whether to use a guide, and with which kernel."""

import math
from typing import Any

import numpy as np

from jaxsmooth.binding.targets.panel import PanelProblem
from jaxsmooth.reading import form
from jaxsmooth.reading.smoothness import Level
from jaxsmooth.running.batching.resources import Resources, memory_limit
from jaxsmooth.running.guiding.guide import Doubt
from jaxsmooth.running.guiding.search import find_guide, search_bytes
from jaxsmooth.running.kernels.guided import guided
from jaxsmooth.running.kernels.kernel import Kernel

# The variance of the log-likelihood to aim for while particles are cheap, and the most to accept.
_LOW_VARIANCE, _HIGH_VARIANCE = 0.05, 0.5
# Below the first number launching a step costs more than its particles. Up to the second they count
# as cheap. Beyond the third a guide is no help.
_FEWEST, _CHEAP, _MOST = 16, 128, 4096
# Any less even weights have a tail, and one large weight holds a chain longer the fewer there are.
_NEARLY_EXACT, _FEWEST_IF_INEXACT = 0.1, 64
# A stride is this share of the usual wait between resamplings, and a block this share.
_STRIDE_SHARE, _BLOCK_SHARE = 0.25, 0.5
# Longer ones save no more time, and a block must outweigh the blind draw that opens it.
_LONGEST_STRIDE, _SHORTEST_BLOCK, _LONGEST_BLOCK = 32, 8, 256
# With this many resamplings, lineages merge and the cost of whole filters grows like T squared.
_MANY_RESAMPLINGS = 24
_BLOCK_PARTICLES, _MORE = 32, 8


def seek(target: Any, kernel: Any, resources: Resources) -> tuple[Any, str | None]:
    """The target with a sound guide for `kernel`, or for any; or else without one, and why."""
    if reason := ruled_out(target, kernel, resources):
        return target, reason
    guided_target = target.with_guide(find_guide(target))
    if reason := doubt_of(guided_target, kernel):
        return target, reason
    return guided_target, None


def ruled_out(target: Any, kernel: Any, resources: Resources) -> str | None:
    """Why a guide is not even sought, for `kernel` or for any."""
    if reason := form.obstacle(target.one_series()):
        return reason
    flaw = form.roughness(target.one_series()).sampler.worst
    if kernel is None and flaw.level >= Level.SWITCH:
        return (
            f"a sampler compares or rounds, in {flaw.cause}, so may not be smooth (if it is, pass "
            "kernel=js.guided())"
        )
    return (
        "it would not fit the memory limit"
        if search_bytes(target) > memory_limit(resources)
        else None
    )


def doubt_of(target: Any, kernel: Any) -> str | None:
    """Why the target's guide must not be used with `kernel`, or with any."""
    guide = target.guide._replace(
        doubt=np.ravel(target.guide.doubt), unevenness=np.ravel(target.guide.unevenness)
    )
    codes = guide.doubt if kernel is None else kernel.doubt(guide)
    if not codes.any():
        return None
    worst = int(np.argmax(codes != 0))
    where = f"in series {target.names[worst]}, " if isinstance(target, PanelProblem) else ""
    return where + Doubt(codes[worst]).reason


def kernels_for(target: Any, trusts_density: bool, long: bool) -> list[Kernel]:
    """The guided kernels that suit the target's guide, the best first.

    A `long` run takes as many particles as are cheap, since they share the cost of each step.
    """
    unevenness, resamplings = (
        float(np.max(np.asarray(x))) for x in (target.guide.unevenness, target.guide.resamplings)
    )
    wait, kernels = target.num_steps / (resamplings + 1), []
    if (
        trusts_density
        and resamplings > _MANY_RESAMPLINGS
        and _BLOCK_SHARE * wait >= _SHORTEST_BLOCK
    ):
        kernels.append(
            guided(_BLOCK_PARTICLES, block=min(_power_below(_BLOCK_SHARE * wait), _LONGEST_BLOCK))
        )
    if unevenness <= _HIGH_VARIANCE * _MOST:
        first = whole_filter(target, max(unevenness, long * _CHEAP * _LOW_VARIANCE))
        # If its chains prove slow, the pilot filters missed a tail, which more particles may reach.
        kernels += [first, guided(_MORE * first.num_particles, stride=1)]
    return kernels


def whole_filter(target: Any, unevenness: float, most: int = _MOST, cheap: int = _CHEAP) -> Kernel:
    """The kernel of one guided filter a sweep, for weights this uneven."""
    fewest = _FEWEST if unevenness < _NEARLY_EXACT else min(_FEWEST_IF_INEXACT, cheap)
    wanted = max(np.clip(unevenness / _LOW_VARIANCE, fewest, cheap), unevenness / _HIGH_VARIANCE)
    wait = target.num_steps / (np.max(np.asarray(target.guide.resamplings)) + 1)
    stride = min(_power_below(_STRIDE_SHARE * wait), _LONGEST_STRIDE)
    return guided(2 ** math.ceil(math.log2(min(wanted, most))), stride=stride)


def _power_below(value: float) -> int:
    return 2 ** math.floor(math.log2(max(value, 1)))
