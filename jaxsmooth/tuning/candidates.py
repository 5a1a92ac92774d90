"""The kernels worth trying on a problem, the most promising first."""

import dataclasses
import math
from typing import Any

import numpy as np

from jaxsmooth.guides.search import EVEN
from jaxsmooth.mcmc.kernels.cpf import Coupling, cpf
from jaxsmooth.mcmc.kernels.guided import STANDARD, Guided, guided
from jaxsmooth.mcmc.kernels.kernel import Kernel
from jaxsmooth.mcmc.kernels.pimh import pimh
from jaxsmooth.toolbox import staging
from jaxsmooth.toolbox.budgets import CHEAP_PARTICLES, FEWEST_PARTICLES, WANTED_VARIANCE
from jaxsmooth.tuning.diagnosis import Diagnosis

# Up to this length index coupling meets quickly enough to beat the O(N^2) state coupling.
_SHORT_SERIES = 200
#: Beyond twice the wanted variance, a chain of filters rejects too often.
TOLERABLE_VARIANCE = 2 * WANTED_VARIANCE
#: Weights that are not even have a tail, and one large weight holds a chain longer among fewer.
USUAL_PARTICLES = 2 * FEWEST_PARTICLES
# Beyond this, more particles are no help.
_MOST_PARTICLES = 4096
# A stride is this share of the usual wait between resamplings.
_STRIDE_SHARE = 0.25
# A longer one saves no more time.
_LONGEST_STRIDE = 32
# The second guided filter to try has this many times the particles of the first.
_MORE_FOR_A_TAIL = 4
# A filter that is compiled already is kept, unless it is this many times too large or too fine.
_TOLERATED_WASTE = 4


def unguided(
    steps: int, for_mean: bool, against_density: str | None, quick: bool
) -> tuple[list[Kernel], str]:
    """Bootstrap kernels, and why of that kind. `quick` draws serve only ordinary filters."""
    size = _traced_size(steps)
    if against_density:
        ladder = [cpf(size), pimh(size), cpf(4 * size), pimh(4 * size)]
        if quick:
            ladder = [pimh(size), pimh(4 * size), pimh(16 * size), cpf(size), cpf(4 * size)]
        return ladder, f"{against_density}, so paths must be traced"

    def backward(size: int, coupling: Coupling) -> Kernel:
        return cpf(size, sampling="backward", coupling=coupling)

    if steps > _SHORT_SERIES:
        ladder = [backward(64, "state"), backward(32, "state"), backward(1024, "index")]
        reason = "on a long series, backward sampling with state coupling meets at a small N"
    elif for_mean:
        ladder = [backward(256, "index"), backward(32, "state"), backward(1024, "index")]
        reason = "on a short series, backward sampling averages best and index coupling is cheap"
    else:
        ladder = [backward(32, "state"), backward(128, "index"), backward(1024, "index")]
        reason = "averages over backward draws need few particles, given state coupling"
    return [*ladder, backward(256, "state"), pimh(4 * size)], reason


def for_rare_outcomes(steps: int) -> list[Kernel]:
    """Only a share of their particles seek those, so they have more."""
    return [pimh(factor * _traced_size(steps), rare_outcomes=True) for factor in (4, 16)]


def keeping_draws(steps: int) -> tuple[Kernel, ...]:
    """For a guide that always draws from the model's own laws."""
    return tuple(guided(factor * _traced_size(steps), stride=1) for factor in (1, 4, 16))


def with_guide(
    diagnosis: Diagnosis,
    trusts_density: bool,
    long: bool,
    differentiates: bool = False,
    compiled: Kernel | None = None,
) -> list[Kernel]:
    """Guided kernels. If a call `differentiates` each path, its particles are less cheap."""
    kernels = []
    if trusts_density and (block := diagnosis.block):
        kernels.append(guided(FEWEST_PARTICLES, block=power_below(block)))
    if diagnosis.scaled_variance <= WANTED_VARIANCE * _MOST_PARTICLES:
        is_dear = differentiates and diagnosis.is_known and not long
        cheap = USUAL_PARTICLES if is_dear else CHEAP_PARTICLES
        if diagnosis.is_large_panel:  # The noise of a score averages out over the series.
            cheap = FEWEST_PARTICLES if differentiates else USUAL_PARTICLES
        first = whole_filter(diagnosis, compiled, cheap, long=long)
        is_enough = first.num_particles <= STANDARD.num_particles
        if diagnosis.is_cheap and is_enough and not (long or differentiates):
            first = STANDARD
        # If its chains prove slow, the pilot filters missed a tail, which more particles may reach.
        kernels += [first, guided(_MORE_FOR_A_TAIL * first.num_particles, stride=1)]
    return kernels


def whole_filter(
    diagnosis: Diagnosis,
    compiled: Any = None,
    cheap: float = CHEAP_PARTICLES,
    most: float = _MOST_PARTICLES,
    long: bool = False,
) -> Guided:
    """The kernel of one guided filter a sweep.

    One that is `compiled` already serves if it is near the best and has particles enough.
    A `long` run takes all that are `cheap`, since they share each step's cost.
    """
    scaled_variance = diagnosis.served_variance or diagnosis.scaled_variance
    cheap = min(cheap, compiled.num_particles) if compiled else cheap
    least = FEWEST_PARTICLES if scaled_variance < EVEN else USUAL_PARTICLES
    ample = cheap if long else min(max(least, scaled_variance / EVEN), cheap)
    size = power_above(min(max(ample, scaled_variance / WANTED_VARIANCE), most))
    stride = min(power_below(_STRIDE_SHARE * diagnosis.wait), _LONGEST_STRIDE)
    is_sized = compiled and size <= compiled.num_particles <= _TOLERATED_WASTE * size
    serves = is_sized and stride / _TOLERATED_WASTE <= compiled.stride <= 2 * stride
    return compiled if serves else Guided(size, stride)


@np.errstate(invalid="ignore", divide="ignore")
def measured_variance(logs: Any) -> Any:
    """Of the log-likelihoods of independent filters. One that died counts as a large variance."""
    xp = staging.namespace(logs)
    alive = xp.isfinite(logs)
    gaps, living = xp.where(alive, logs - xp.where(alive, logs, -xp.inf).max(), 0), alive.sum()
    spread = (alive * (gaps - gaps.sum() / living) ** 2).sum() / (living - 1)
    return xp.where(living > 1, spread + len(logs) / living - 1, len(logs))[()]


def particles_for(kernel: Kernel, logs: np.ndarray, most: float, least: float) -> int:
    """The power of two that should give the wanted variance (Doucet et al., 2015).

    `logs` are the log-likelihoods of this bootstrap filter, with a column for each series; the
    noisiest decides. `least` overrules `most`.
    """
    variance = max(map(measured_variance, logs.reshape(len(logs), -1).T))
    wanted = kernel.num_particles * variance / WANTED_VARIANCE
    return 2 ** round(math.log2(max(min(wanted, most), least)))


def resized(kernel: Any, logs: np.ndarray, most: float, least: float = FEWEST_PARTICLES) -> Kernel:
    """With those particles. It is compiled, so it stays unless it is too small or far too large."""
    size = particles_for(kernel, logs, most, least)
    stays = kernel.num_particles / _TOLERATED_WASTE < size <= kernel.num_particles
    return kernel if stays else dataclasses.replace(kernel, num_particles=size)


def _traced_size(steps: int) -> int:
    """Paths that are traced need particles in proportion to their length."""
    return power_above(np.clip(2 * steps, CHEAP_PARTICLES, _MOST_PARTICLES))


def power_below(value: float) -> int:
    return 2 ** math.floor(math.log2(max(value, 1)))


def power_above(value: float) -> int:
    return 2 ** math.ceil(math.log2(value))
