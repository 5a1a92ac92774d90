"""The weights of the estimator with lag `L` (Douc, Jacob, Lee and Vats, 2022).

    H = sum_{t=k..m} h(X_t) / (m - k + 1)  +  sum_{t=k+L..tau} v_t (h(X_t) - h(Y_{t-L}))

The second sum includes `tau`, because there the paths agree but their Rao-Blackwellised averages
need not.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsmooth.toolbox.trees import real_dtype


class Schedule(NamedTuple):
    """The estimator's integers. They are traced, so changing them compiles nothing."""

    k: Any
    m: Any
    lag: Any
    max_iterations: Any


def sweeps_to_meet(meeting_time: Any, lag: Any) -> Any:
    """A meeting time as it would be counted at lag 1."""
    return meeting_time - lag + 1


def average_weight(schedule: Schedule, t: Any) -> Array:
    """The weight of `h(X_t)` in the ordinary MCMC average."""
    return _share(schedule, (schedule.k <= t) & (t <= schedule.m))


def correction_weight(schedule: Schedule, t: Any) -> Array:
    """`v_t`: the share of the starting points `k..m` whose telescoping sum passes through `t`."""
    k, m, lag, _ = schedule
    # They are the `t - j lag` in `k..m`, for `j >= 1`. So `j` is above `fewer` and at most `most`.
    most = _quotient(jnp.maximum(t - k, 0), lag)
    fewer = _quotient(jnp.maximum(t - m - 1, 0), lag)
    return _share(schedule, jnp.maximum(most - fewer, 0))


def _quotient(count: Any, divisor: Any) -> Array:
    """`count // divisor` where neither is negative. Mending signs would take long to compile."""
    return lax.div(jnp.asarray(count, jnp.int32), jnp.asarray(divisor, jnp.int32))


def _share(schedule: Schedule, count: Any) -> Array:
    # JAX divides 32-bit integers in float32, even where float64 is on.
    return jnp.asarray(count, real_dtype()) / (schedule.m - schedule.k + 1)
