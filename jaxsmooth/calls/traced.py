"""A run as one pure computation, for calls under `jit`, `vmap` and `scan`."""

import jax
import jax.numpy as jnp

from jaxsmooth.binding import failures, status
from jaxsmooth.binding.status import Status
from jaxsmooth.calls.preparation import Call
from jaxsmooth.planning.need import complete
from jaxsmooth.planning.options import EAGER_ONLY
from jaxsmooth.results.estimate import Estimate
from jaxsmooth.results.labels import Labels
from jaxsmooth.results.signed_paths import SignedPaths
from jaxsmooth.results.summaries import summarise
from jaxsmooth.running.batching.replicator import Replicator, Settings
from jaxsmooth.running.statistics.averages import nothing
from jaxsmooth.toolbox import trees
from jaxsmooth.toolbox.randomness.streams import Purpose

# The largest of this many meeting times stands for a high quantile, and `m` is this multiple of it.
_PILOT_PAIRS, _MULTIPLE = 8, 5


def run(call: Call, labels: Labels) -> Estimate:
    """Any failure sets the status and makes the mean NaN."""
    replicator, options, kernel = call.replicator, call.options, call.plan.kernels[0]
    for name in EAGER_ONLY:
        if getattr(options, name) is not None:
            raise ValueError(f"{name} cannot work under jit, vmap or scan. Give num_replicates.")
    replicator = replicator.replace(problem=kernel.prepare(replicator.problem))
    settings = _untuned(replicator, options.settings._replace(kernel=kernel))
    results = replicator.traced(settings, Purpose.REPLICATES, options.first_replicate)
    fault = status.earliest(results.fault)
    failures.raise_if_known(fault, replicator.problem)
    # Traced settings cannot be checked beforehand.
    sensible = (settings.k >= 0) & (settings.k <= settings.m) & (settings.lag >= 1)
    code = jnp.where(sensible, fault.status, jnp.int32(Status.BAD_SETTINGS))
    estimates = trees.unravel(results.estimate, replicator.value_shape())
    mean, stderr = jax.tree.map(lambda x: jnp.where(code == 0, x, jnp.nan), summarise(estimates))
    return Estimate(
        mean=mean,
        stderr=stderr,
        estimates=estimates if options.keep_estimates else None,
        meeting_times=results.meeting_time,
        cost=results.cost,
        status=code,
        signed_paths=SignedPaths(results.points, results.weights) if replicator.num_paths else None,
        kernel=settings.kernel,
        k=settings.k,
        m=settings.m,
        lag=settings.lag,
        record=None,
        labels=labels,
        holds_states=replicator.statistic.holds_states,
    )


def _untuned(replicator: Replicator, given: Settings) -> Settings:
    """Complete the settings with no choice that needs a value: `k` comes from a traced pilot."""
    given = given._replace(num_replicates=replicator.expected_replicates)
    if given.k is not None and given.m is not None:
        return given
    bare = replicator.replace(statistic=nothing, num_paths=0)
    pilot = bare.traced(Settings(given.kernel, 0, 0, 1, _PILOT_PAIRS), Purpose.TUNING)
    return complete(given, jnp.maximum(pilot.meeting_time.max(), 1), _MULTIPLE)
