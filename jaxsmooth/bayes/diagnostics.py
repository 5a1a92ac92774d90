"""Reasons to refuse a posterior, and notes on one."""

from typing import Any

import numpy as np

from jaxsmooth.bayes.adaptation import Sample
from jaxsmooth.bayes.many.walks import Walk
from jaxsmooth.mcmc.kernels.kernel import Kernel
from jaxsmooth.mcmc.weights import sweeps_to_meet
from jaxsmooth.model.failures import SmoothingError
from jaxsmooth.model.status import Status
from jaxsmooth.results.estimate import Estimate
from jaxsmooth.results.places import listed
from jaxsmooth.toolbox.arrow import Layout
from jaxsmooth.toolbox.regression import derivatives, num_terms, quadratic_terms
from jaxsmooth.toolbox.tolerances import NEAR
from jaxsmooth.toolbox.warn import warn
from jaxsmooth.tuning.diagnosis import Diagnosis
from jaxsmooth.tuning.run_length import has_heavy_tail

# An independent proposal wastes more draws with each parameter, and beyond this, most of them.
MOST_PARAMETERS = 10
# With a larger tail index, or a smaller share of effective draws, averages converge too slowly for
# any affordable run to show their error (Vehtari et al., arXiv:1507.02646).
_HEAVY_INDEX, _LEAST_EFFECTIVE = 0.7, 0.05
# The largest this share of the weights are the tail.
_TAIL_SHARE = 0.1
# A direction is not identified if the data give it less than this share of its precision, and
# hardly tilt it.
_LEAST_SHARE = 0.12
# Trajectories diverge if this share of a pilot's do. They show a funnel if they begin this many
# standard deviations to one side of some parameter's mean.
_DIVERGENT_SHARE, _ONE_SIDED = 0.004, 1.0
# Among this many shared parameters, a quarter may narrow by this factor between the lowest and the
# highest tenth of another.
_FEWEST_IN_A_FUNNEL, _NARROWING = 8, 3.0
# A chain mixes slowly if a pilot's has an effective sample size below this.
_FEWEST_DRAWS = 1.3
# A parameter is named as part of a flat direction if it has this share of the largest loading.
_NAMED_LOADING = 0.25


def of_size(count: int, kind: str) -> str | None:
    """A note on many parameters. If they do prove too many, `check_tails` refuses the run."""
    note = (
        f"There are {count} {kind} parameters, and with no gradient to follow this method suits "
        f"up to about {MOST_PARAMETERS}. It may be slow, or fail: hold some with js.fixed, or use "
        "js.fit."
    )
    return note if count > MOST_PARAMETERS else None


def of_unidentified(sample: Sample, names: list[str], moves: Any = slice(None)) -> str | None:
    """Fit a quadratic to the log-likelihood over the posterior, and look for a flat direction."""
    alive, size = sample.status == 0, len(names)
    z, weights = sample.z[alive][:, moves], sample.weights()[alive]
    if sample.effective_size() < 3 * num_terms(size):
        return None
    gaps = z - weights @ z
    root = np.linalg.cholesky((weights[:, None] * gaps).T @ gaps)
    white = np.linalg.solve(root, gaps.T).T
    # Weights that depend on the filter's noise would bias the fit, so the distance gives them.
    near = np.exp(-(white**2).sum(1) / (4 * size))[:, None]
    logs = sample.log_likelihood[alive, None]
    fitted, *_ = np.linalg.lstsq(near * quadratic_terms(white), near * (logs - np.median(logs)))
    slope, hessian = derivatives(fitted[:, 0], size)
    shares, directions = np.linalg.eigh(-hessian)
    flat = (np.abs(shares) < _LEAST_SHARE) & (np.abs(slope @ directions) < NEAR)
    if flat.any():
        loadings = np.linalg.norm(root @ directions[:, flat], axis=1) / np.linalg.norm(root, axis=1)
        named = [
            name
            for name, loading in zip(names, loadings, strict=True)
            if loading >= _NAMED_LOADING * loadings.max()
        ]
        what = ("a combination of " if len(named) > flat.sum() else "") + " and ".join(named)
        return (
            f"The data do not identify {what}: along it the posterior is the prior, so its spread "
            "says nothing of the data. Hold a parameter with js.fixed, or reparameterise."
        )
    return None


def check_tails(sample: Sample, kernel: Kernel) -> None:
    """Refuse a law of proposals whose weights have too heavy a tail for any run to show."""
    logs = np.sort(sample.log_weights[sample.status == 0])
    tail = logs[-max(2, int(_TAIL_SHARE * len(logs))) :]
    index = (tail[1:] - tail[0]).mean()  # Hill's estimate.
    share = sample.effective_size() / len(sample.z)
    if index > _HEAVY_INDEX or share < _LEAST_EFFECTIVE:
        raise SmoothingError(
            "The proposals miss part of the posterior, so the intervals would not hold: the "
            f"weights' tail index is {index:.2f}, and {share:.0%} of the draws count. The "
            "posterior may have a ridge, a funnel, several modes or too many parameters: "
            "reparameterise, or tighten the prior. If the filter is noisy, give a kernel with "
            f"more particles than {kernel}.",
            Status.POOR_MIXING,
        )


def warn_of_late_meeting(result: Estimate) -> None:
    waits = sweeps_to_meet(np.asarray(result.meeting_times), result.lag)
    if _has_late_meeting(waits):
        warn(
            "The meeting times have a heavy tail, which adds to the standard errors: half the "
            f"pairs met within {np.median(waits):.0f} sweeps, and one took {waits.max()}. Use more "
            "replicates, reparameterise, or tighten the prior."
        )


def _has_late_meeting(waits: np.ndarray) -> bool:
    """Chains may have to draw together first, so waits count from the shortest."""
    return bool(has_heavy_tail(waits - waits.min() + 1, margin=2))


def diverges(walk: Walk) -> bool:
    return bool(walk.notes.diverged.mean() > _DIVERGENT_SHARE)


def of_walk(
    walk: Walk, autocorrelation_times: np.ndarray, names: list[str], layout: Layout
) -> list[str]:
    """Reasons to refuse the run: divergent steps, a funnel, and chains that hardly move."""
    reasons, diverged = [], walk.notes.diverged
    if diverges(walk):
        z = walk.notes.z[..., layout.shared].astype(np.float64)
        sides = (z[diverged].mean(0) - z.mean((0, 1))) / (z.std((0, 1)) + 1e-300)
        cause = "The posterior may have a funnel or a hard limit: declare limits in constraints="
        if np.abs(sides).max(initial=0) > _ONE_SIDED:
            index = np.abs(sides).argmax()
            side = "small" if sides[index] < 0 else "large"
            name = names[layout.shared[index]]
            cause = f"They do so where {name} is {side}, as in a funnel: keep it from there"
        reasons.append(
            f"{diverged.mean():.1%} of the pilot's Hamiltonian steps were divergent, so part of "
            f"the posterior may be missed, and the intervals would not hold. {cause}, or "
            "reparameterise."
        )
    if (index := _neck(walk.notes.z[..., layout.shared])) is not None:
        name = names[layout.shared[index]]
        reasons.append(
            f"The posterior is a funnel: other parameters narrow with {name}, and the chains may "
            "miss its neck, so the intervals would not hold. Let those be standard, and "
            f"multiply them by {name} in the model."
        )
    if (slow := np.flatnonzero(autocorrelation_times > walk.notes.z.shape[1] / _FEWEST_DRAWS)).size:
        reasons.append(
            f"The chains hardly move in {listed([names[index] for index in slow])}, so the "
            "intervals would not hold. The posterior may have a funnel, a curved ridge or "
            "several modes: reparameterise, or tighten the prior."
        )
    return reasons


def _neck(draws: np.ndarray) -> int | None:
    """The entry toward one end of which the others are far narrower than toward the other."""
    if draws.shape[-1] < _FEWEST_IN_A_FUNNEL:
        return None
    z = draws.reshape(-1, draws.shape[-1]).astype(np.float64)
    ends = np.argsort(z, 0)[np.r_[: len(z) // 10, -(len(z) // 10) : 0]].T.reshape(z.shape[1], 2, -1)
    spreads = np.log(np.array([z[rows].std(1) for rows in ends]) + 1e-300)
    narrowing = np.abs(np.quantile(spreads[:, 0] - spreads[:, 1], [0.25, 0.75], axis=1)).max(0)
    return int(narrowing.argmax()) if narrowing.max() > np.log(_NARROWING) else None


def of_multimodal_paths(diagnosis: Diagnosis) -> str:
    return (
        f"The states may have several modes: {diagnosis.reason}. Hamiltonian "
        "steps stay about one, so the result would describe that one alone. Give a "
        "kernel such as js.pimh(1024)."
    )
