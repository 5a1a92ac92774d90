"""A few uncoupled chains, which set the steps of a kernel and show how well it mixes."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxsmooth.bayes.many.blockwise_chain import BlockwiseChain
from jaxsmooth.bayes.many.chain import NOTED, Notes
from jaxsmooth.bayes.many.hamiltonian_chain import HamiltonianChain
from jaxsmooth.bayes.many.preconditioner import PreconditionedProblem
from jaxsmooth.mcmc.chains import chain_for
from jaxsmooth.mcmc.kernels.kernel import Kernel
from jaxsmooth.mcmc.kernels.many_parameters import Blockwise
from jaxsmooth.mcmc.statistics.averages import Statistic, value_shape
from jaxsmooth.mcmc.unbiased import Chain
from jaxsmooth.model import failures
from jaxsmooth.runtime.replicator import Replicator
from jaxsmooth.toolbox import trees
from jaxsmooth.toolbox.streams import Purpose

# The sweeps before those that a short walk keeps. One that judges has twice as many.
_BURN_IN = 12
# A warm-up has at most this many windows.
_MOST_WINDOWS = 10


@chain_for.register
def _(target: PreconditionedProblem, kernel: Kernel, statistic: Statistic) -> Chain:
    chain = BlockwiseChain if isinstance(kernel, Blockwise) else HamiltonianChain
    return chain(kernel, statistic, target, trees.size(value_shape(statistic, target)))


class Walk(NamedTuple):
    """The notes of some chains, as `[chain, sweep]`."""

    notes: Notes

    def autocorrelation_times(self) -> np.ndarray:
        """Of each entry of `z`, by the initial monotone sequence (Geyer, 1992)."""
        z = self.notes.z
        gaps, length = z - z.mean((0, 1), dtype=np.float64), z.shape[1]
        power = np.abs(np.fft.rfft(gaps, 2 * length, 1)) ** 2
        covariances = np.fft.irfft(power.mean(0), axis=0)[:length]
        covariances = np.where(covariances[0] > 0, covariances, 1)
        pairs = (covariances[::2] + covariances[1::2]) / covariances[0]
        return np.maximum(2 * np.minimum.accumulate(np.maximum(pairs, 0)).sum(0) - 1, 1)

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the covariance of `w`."""
        w = self.notes.w.reshape(self.notes.alive.size, -1).astype(np.float64)
        return w.mean(0), (w - w.mean(0)).T @ (w - w.mean(0)) / len(w)


#: The target with better settings, and whether they have settled.
Update = Callable[[PreconditionedProblem, Walk], tuple[PreconditionedProblem, bool]]


@dataclasses.dataclass
class Walker:
    replicator: Replicator
    kernel: Kernel
    walks: int = 0

    def walk(
        self, joint: PreconditionedProblem, chains: int, burn_in: int, kept: int = NOTED
    ) -> Walk:
        """From fresh starts. Any fault is raised."""
        self.walks += 1
        last = burn_in + kept
        replicator = self.replicator.replace(problem=joint)
        stream = Purpose.PARAMETER_LAW, 1, self.walks
        try:
            notes = replicator.uncoupled(self.kernel, chains, last, *stream).notes
        except failures.SmoothingError as error:
            error.add("If a parameter left its range, declare that in constraints=.")
            raise
        return Walk(trees.row(notes, (slice(None), np.arange(burn_in + 1, last + 1) % NOTED)))

    def adapted(
        self, joint: PreconditionedProblem, update: Update, chains: int
    ) -> PreconditionedProblem:
        """Warm-up in windows (Hoffman and Gelman, 2014): short walks, each with an `update`."""
        for _ in range(_MOST_WINDOWS):
            joint, settled = update(joint, self.walk(joint, chains, _BURN_IN, NOTED // 2))
            if settled:
                break
        return joint

    def judged(self, joint: PreconditionedProblem, chains: int) -> Walk:
        return self.walk(joint, chains, 2 * _BURN_IN)

    def log_weights(self, joint: PreconditionedProblem, chains: int) -> np.ndarray:
        """Of independent draws from the preconditioner's laws."""
        joint = dataclasses.replace(
            joint, step_settings=joint.step_settings._replace(walks=np.False_)
        )
        logs = self.walk(joint, chains, 0).notes.log_weight.ravel().astype(np.float64)
        return np.nan_to_num(logs, nan=-np.inf, neginf=-np.inf)
