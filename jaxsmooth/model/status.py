"""How a computation ended, as a value that survives `jit`."""

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsmooth.toolbox import trees


class Status(enum.IntEnum):
    """The code in `Estimate.status`. Anything but `OK` makes the mean NaN."""

    OK = 0
    UNFINISHED = 1
    NOT_MET = 2
    IMPOSSIBLE_OBSERVATION = 3
    BAD_STATE = 4
    BAD_LOG_OBSERVATION = 5
    BAD_LOG_TRANSITION = 6
    BAD_PROPOSAL = 7
    BAD_LOG_LOOKAHEAD = 8
    BAD_VALUE = 9
    BAD_SETTINGS = 10
    GUIDE_IN_DOUBT = 11
    BAD_PRIOR = 12
    DENSITY_MISMATCH = 13
    NOT_SMOOTH = 14
    COLLAPSE = 15
    RARE_OUTCOME = 16
    ROUNDING = 17
    NOT_CONVERGED = 18
    POOR_MIXING = 19
    UNSTABLE_STEPS = 20


class Caveat(enum.IntFlag):
    """The bits of a result's `caveats`: what else there is to know of it.

    Attributes:
        FEW_REPLICATES: so few that the standard errors are themselves noisy.
        HEAVY_TAILS: one replicate, or the bias correction, makes most of the variance.
        STUCK: the chains hardly move at some entry, so its error is large.
        COLLAPSE: the weights collapse at some row. Either the status says so, or `js.filter` leaves
            that row NaN, or its earlier particles are thinning out.
        RARE_OUTCOME: goes with `Status.RARE_OUTCOME`.
        DENSITY: `log_transition` does not match its sampler. If it was used, the status says so.
        START: the data conflict with `sample_initial`. The result is that of the model as stated.
        ROUNDING: goes with `Status.ROUNDING`.
        NOISY_LIKELIHOOD: the log-likelihood of `js.filter` has a larger error than was aimed at.
        FELL_BACK: the guide failed its checks, and bootstrap particles ran in its place.

    Example:
        >>> js.Caveat(10)
        <Caveat.HEAVY_TAILS|COLLAPSE: 10>
    """

    FEW_REPLICATES = enum.auto()
    HEAVY_TAILS = enum.auto()
    STUCK = enum.auto()
    COLLAPSE = enum.auto()
    RARE_OUTCOME = enum.auto()
    DENSITY = enum.auto()
    START = enum.auto()
    ROUNDING = enum.auto()
    NOISY_LIKELIHOOD = enum.auto()
    FELL_BACK = enum.auto()

    @classmethod
    def _missing_(cls, value: Any) -> Any:
        """So that it takes a result's array too."""
        return super()._missing_(value) if isinstance(value, int) else cls(int(value))

    @classmethod
    def of_status(cls, code: Any) -> Any:
        """The bit of the same meaning as this status, if there is one."""
        pairs = {
            Status.DENSITY_MISMATCH: cls.DENSITY,
            Status.COLLAPSE: cls.COLLAPSE,
            Status.RARE_OUTCOME: cls.RARE_OUTCOME,
            Status.ROUNDING: cls.ROUNDING,
        }
        return sum(bit.where(code == status) for status, bit in pairs.items())

    def where(self, condition: Any) -> Any:
        return condition * np.int32(self)


class Fault(NamedTuple):
    """A `Status` code, and the time step at which it arose."""

    status: Array
    time: Array


def fault_if(condition: Any, status: Any, time: Any = 0) -> Fault:
    """The given fault where `condition` holds, and `OK` elsewhere."""
    code = jnp.where(condition, jnp.asarray(status, jnp.int32), 0)
    return Fault(code, jnp.broadcast_to(jnp.asarray(time, jnp.int32), code.shape))


def no_fault() -> Fault:
    """The fault of a computation that went well."""
    return fault_if(False, Status.OK)


def either(first: Fault, *others: Fault) -> Fault:
    """The first fault that is not `OK`."""
    return trees.select(first.status != 0, first, either(*others)) if others else first


def earliest(faults: Fault) -> Fault:
    """The first fault that is not `OK` along the leading axis."""
    return trees.row(faults, jnp.argmax(faults.status != 0))


def invalid(log_density: Array) -> Array:
    """Whether any value is NaN or `+inf`. A log density of `-inf` is valid."""
    return ~jnp.all(log_density < jnp.inf)
