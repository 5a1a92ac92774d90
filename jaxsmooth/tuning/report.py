"""What the tuner chose, and the evidence."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from jaxsmooth.mcmc.kernels.kernel import Kernel


class Trial(NamedTuple):
    """The pilot run of one kernel.

    Attributes:
        kernel: the candidate.
        meeting_times: its meeting times at lag 1; the last is -1 if a pair did not meet.
        k: the `k` it would run with; 0 if a pair did not meet.
        m: likewise.
        lag: likewise.
        seconds: the predicted time of one replicate on one core.
        variance: the geometric mean of the variances of one replicate; NaN if not measured.
    """

    kernel: Kernel
    meeting_times: np.ndarray
    k: int = 0
    m: int = 0
    lag: int = 0
    seconds: float = np.inf
    variance: float = np.nan

    @property
    def met(self) -> bool:
        """Whether every pair met."""
        return bool(np.isfinite(self.seconds))

    def __str__(self) -> str:
        if not self.met:
            return f"{self.kernel}: a pair of chains did not meet in time"
        text = (
            f"{self.kernel}: met after {self.meeting_times.mean():.1f} sweeps on average, at most "
            f"{self.meeting_times.max()}; about {self.seconds:.2g} s a replicate"
        )
        if (product := self.variance * self.seconds) == np.inf:
            return f"{text}; one more pair did not meet in time"
        return text if np.isnan(product) else f"{text}; variance x time {product:.2g}"


@dataclasses.dataclass(frozen=True, repr=False)
class Tuning:
    """The settings that `js.tune` chose. Pass them on as `**tuning.settings`.

    Attributes:
        kernel: the kernel.
        k: the first iteration to average.
        m: the last.
        lag: the lag between the chains.
        num_replicates: how many replicates to run.
        trials: the pilot run of each kernel tried.
        reason: why these kernels were tried, and why no more.
    """

    kernel: Kernel
    k: int
    m: int
    lag: int
    num_replicates: int
    trials: tuple[Trial, ...]
    reason: str

    @property
    def settings(self) -> dict[str, Any]:
        """Keywords for `js.smooth`, `js.score`, `js.log_likelihood` and `js.fit`."""
        return {name: getattr(self, name) for name in ("kernel", "k", "m", "lag", "num_replicates")}

    def __repr__(self) -> str:
        chosen, why = self.verdict().split("\n")
        return "\n".join([chosen, *(f"  tried {trial}" for trial in self.trials), why])

    def verdict(self) -> str:
        """The choice and its reason, without the trials."""
        chosen = ", ".join(f"{name}={value}" for name, value in self.settings.items())
        return f"Tuning: {chosen}\n  why: {self.reason}"
