"""The kernels worth trying on a problem, the most promising first."""

from jaxsmooth.planning import guides
from jaxsmooth.reading.probe import Findings
from jaxsmooth.running.batching.replicator import Replicator
from jaxsmooth.running.kernels.cpf import Coupling, cpf
from jaxsmooth.running.kernels.guided import guided
from jaxsmooth.running.kernels.kernel import Kernel
from jaxsmooth.running.kernels.pimh import pimh
from jaxsmooth.running.statistics.averages import path_mean

# Up to this length index coupling meets quickly enough to beat the O(N^2) state coupling.
_SHORT_SERIES = 200
# Tracing needs particles in proportion to the length, within these bounds.
_PARTICLES_PER_STEP, _FEWEST_TRACED, _MOST_TRACED = 2, 128, 4096
# The mean path uses each backward draw's whole law, so it needs fewer draws than other sums.
_DRAWS_FOR_THE_MEAN, _DRAWS = 8, 32


def candidates(
    replicator: Replicator, findings: Findings, long: bool = False
) -> tuple[list[Kernel], str]:
    """The kernels, and the reason for their kind."""
    target, statistic = replicator.problem, replicator.statistic
    against = findings.against_density(target.one_series())
    plain, reason = _unguided(target.num_steps, statistic is path_mean, against)
    through_guide = getattr(statistic, "through_guide", False)
    only_guided = through_guide and (getattr(statistic, "pathwise", False) or against is not None)
    if target.guide is None:
        if only_guided and findings.signature is None and getattr(statistic, "pathwise", False):
            return [guided()], "the score needs the guide"
        return (
            plain,
            reason
            if findings.no_guide is None
            else f"no guide, since {findings.no_guide}; {reason}",
        )
    # Blocks leave no noise to differentiate through.
    own = guides.kernels_for(target, trusts_density=against is None and not only_guided, long=long)
    if only_guided:
        own = own or [guides.whole_filter(target, float(target.guide.unevenness.max()))]
        return own, "the guide gives the score with no transition density"
    if not own:
        return plain, f"no guide, since the smoothing law is too far from Gaussian; {reason}"
    return (
        own + plain,
        "the model is smooth, and a Gaussian guide to its smoothing law passed its checks",
    )


def _unguided(steps: int, for_mean: bool, against_density: str | None) -> tuple[list[Kernel], str]:
    size = min(
        max(_FEWEST_TRACED, 1 << (_PARTICLES_PER_STEP * steps - 1).bit_length()), _MOST_TRACED
    )
    if against_density:
        return [
            cpf(size),
            pimh(size),
            cpf(4 * size),
            pimh(4 * size),
        ], f"{against_density}, so paths must be traced"
    draws = _DRAWS_FOR_THE_MEAN if for_mean else _DRAWS

    def backward(size: int, coupling: Coupling) -> Kernel:
        return cpf(size, sampling="backward", coupling=coupling, num_draws=draws)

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
