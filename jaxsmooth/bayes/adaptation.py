"""The law of the proposed parameters, by tempered importance sampling (Cappé et al., 2008).

Each round draws from the current law, and refits it to a target part of the way to the posterior.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import optimize, special

from jaxsmooth.bayes.joint import JointProblem
from jaxsmooth.bayes.joint_chain import OFFERS_NOTED
from jaxsmooth.bayes.mixture import Mixture
from jaxsmooth.mcmc.kernels.kernel import Kernel
from jaxsmooth.model.constraints import Space
from jaxsmooth.runtime.replicator import Replicator
from jaxsmooth.toolbox import streams, trees

# Each tempered target keeps this share of the living draws effective.
_KEPT_SHARE = 0.3
# The shares of the law's parts: one fitted to the weights, one to their squares, which leans to
# where the first is too thin, and one this many times as wide, for whatever both have missed.
_SHARES, _WIDE = (0.7, 0.25, 0.05), 3.0
# The first law's deviations, in the `units` of a `Space`.
_FIRST_SCALE = 0.5


class Sample(NamedTuple):
    """Draws of `z` on the host. One that failed has a log-likelihood of `-inf`."""

    z: np.ndarray
    log_likelihood: np.ndarray
    log_prior: np.ndarray
    log_proposal: np.ndarray
    status: np.ndarray
    time: np.ndarray

    @property
    def log_weights(self) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            return np.where(
                self.status == 0, self.log_likelihood + self.log_prior - self.log_proposal, -np.inf
            )

    def weights(self, power: float = 1) -> np.ndarray:
        logs = self.log_weights
        return special.softmax(np.where(np.isfinite(logs), power * logs, -np.inf))

    def effective_size(self, power: float = 1) -> float:
        return float(1 / (self.weights(power) ** 2).sum())


def draw(
    replicator: Replicator, kernel: Kernel, joint: JointProblem, count: int, *stream: int
) -> Sample:
    """Draw from the target's law and run a filter at each draw, on every worker."""
    piloting = replicator.replace(problem=dataclasses.replace(joint, piloting=np.True_))
    chains, sweeps = -(-count // OFFERS_NOTED), OFFERS_NOTED - 1
    found = piloting.uncoupled(kernel, chains, sweeps, streams.Purpose.PARAMETER_LAW, *stream)
    *reals, (status, time) = jax.tree.map(np.concatenate, found.notes)
    z, log_likelihood, *others = (np.asarray(x, np.float64) for x in reals)
    return Sample(z, np.where(status == 0, log_likelihood, -np.inf), *others, status, time)  # type: ignore[call-arg]


def temper(sample: Sample) -> float:
    """The largest power of the weights, up to 1, that leaves enough of the draws effective."""
    wanted = _KEPT_SHARE * np.count_nonzero(sample.status == 0)

    def excess(log_power: float) -> float:
        return sample.effective_size(np.exp(log_power)) - wanted

    if excess(0) >= 0:
        return 1.0
    # This power evens out any weights that a filter can give.
    least = float(np.log(np.finfo(np.float32).tiny))
    return float(np.exp(optimize.brentq(excess, least, 0) if excess(least) > 0 else least))


def refit(law: Mixture, sample: Sample, power: float) -> Mixture:
    """The law fitted to the draws at this power of their weights."""
    centre, root = (np.asarray(x[0], np.float64) for x in (law.centres, law.roots))
    weights = sample.weights(power)
    mean, covariance = _moments(sample.z, weights)
    if power < 1:
        # Spreading along the last move lets the law gather speed on a long way.
        covariance += np.outer(mean - centre, mean - centre) / 2
        return law_of(mean, covariance)
    covariance = steadied(covariance, root @ root.T, sample.effective_size())
    leaning, spread = _moments(sample.z, sample.weights(2))
    spread = steadied(spread, covariance, sample.effective_size(2))
    return law_of(mean, covariance, (leaning, spread))


def first_scales(space: Space, z: np.ndarray) -> np.ndarray:
    """The deviations of the law from which a search at `z` begins."""
    return _FIRST_SCALE * space.units(z)


def steadied(new: np.ndarray, old: np.ndarray, effective_size: float) -> np.ndarray:
    """A fitted moment, mixed with the old one as if that were of one more draw than its entries.

    So a covariance keeps its full rank, however few draws count.
    """
    return old + (new - old) * effective_size / (effective_size + len(old) + 1)


def standard_law(size: int) -> Mixture:
    return law_of(np.zeros(size), np.eye(size))


def law_of(mean: np.ndarray, covariance: np.ndarray, leaning: Any = None) -> Mixture:
    """The mixture of these moments, any others that are `leaning`, and a wide copy of the first."""
    parts = (mean, covariance), leaning or (mean, covariance), (mean, _WIDE**2 * covariance)
    centres, covariances = map(np.array, zip(*parts, strict=True))
    jitter = (1e-10 * np.einsum("kii->ki", covariances)[:, None] + 1e-60) * np.eye(len(mean))
    roots = np.linalg.cholesky(covariances + jitter)
    log_determinants = np.log(np.einsum("kii->ki", roots)).sum(1)
    arrays = np.array(_SHARES), centres, roots, np.linalg.inv(roots), log_determinants
    return Mixture(*(array.astype(trees.real_dtype()) for array in arrays))


def _moments(z: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    mean = weights @ z
    return mean, (weights[:, None] * (z - mean)).T @ (z - mean)
