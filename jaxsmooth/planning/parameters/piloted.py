"""What the pilot of a posterior leaves for its run."""

from typing import NamedTuple

import numpy as np
from scipy import special, stats

from jaxsmooth.binding.targets.joint import JointProblem
from jaxsmooth.planning.guides import Verdict
from jaxsmooth.planning.parameters.adaptation import Sample
from jaxsmooth.results.filtering.pooling import Total
from jaxsmooth.running.kernels.kernel import Kernel


class Piloted(NamedTuple):
    """`sample` has the last draws, where proposals of all the parameters are independent."""

    joint: JointProblem
    kernel: Kernel
    verdict: Verdict | None
    evidence: Total
    summary: str
    warnings: tuple[str, ...] = ()
    sample: Sample | None = None


def evidence_from(log_weights: np.ndarray) -> Total:
    stderr = stats.sem(special.softmax(log_weights) * len(log_weights))
    return Total(float(special.logsumexp(log_weights, b=1 / len(log_weights))), float(stderr))
