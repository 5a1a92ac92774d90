"""What the pilot of a posterior leaves for its run."""

from typing import NamedTuple

import numpy as np
from scipy import special, stats

from jaxsmooth.bayes.adaptation import Sample
from jaxsmooth.bayes.joint import JointProblem
from jaxsmooth.filtering.pooling import Total
from jaxsmooth.mcmc.kernels.kernel import Kernel
from jaxsmooth.tuning.diagnosis import Diagnosis


class Piloted(NamedTuple):
    """`sample` has the last draws, where proposals of all the parameters are independent.

    `doubts` are reasons to think that the chains would miss part of the posterior.
    """

    joint: JointProblem
    kernel: Kernel
    diagnosis: Diagnosis | None
    evidence: Total
    summary: str
    doubts: tuple[str, ...] = ()
    sample: Sample | None = None


def evidence_from(log_weights: np.ndarray) -> Total:
    stderr = stats.sem(special.softmax(log_weights) * len(log_weights))
    return Total(float(special.logsumexp(log_weights, b=1 / len(log_weights))), float(stderr))
