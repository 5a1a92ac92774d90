"""How a computation ended, as a value that survives `jit`."""

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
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
