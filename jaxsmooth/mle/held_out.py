"""A quick log-likelihood of a whole panel, which errs low and so never flatters a model."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsmooth.guides import search
from jaxsmooth.mcmc import likelihood
from jaxsmooth.mcmc.kernels.guided import guided
from jaxsmooth.mcmc.kernels.pimh import pimh
from jaxsmooth.mle import batching
from jaxsmooth.model.panel import PanelProblem
from jaxsmooth.runtime import resources
from jaxsmooth.runtime.resources import Resources
from jaxsmooth.runtime.threads import on_threads
from jaxsmooth.toolbox import streams
from jaxsmooth.toolbox.backend.keys import for_either_branch
from jaxsmooth.toolbox.backend.programs import Jitted
from jaxsmooth.tracing import fidelity, form
from jaxsmooth.tracing.facts import WIDE_STATE

# The series of one call on a CPU, and the fewest that are worth a program for their length.
_SERIES_OF_A_CALL, _FEWEST_OF_A_LENGTH = 4, 16


def per_row(key: Array, panel: PanelProblem, particles: int, limits: Resources) -> float:
    """For each observed row. It is `-inf` if the filters of any series fail."""
    devices, series = resources.devices(limits), panel.one_series()
    is_narrow = form.obstacle(series) is None and form.sizes(series).state < WIDE_STATE
    has_guide = is_narrow and not form.tilts(series) and fidelity.can_be_rewritten(series)
    total = 0.0
    for own, num_steps in batching.by_length(
        panel.informative_lengths(), panel.num_steps, _FEWEST_OF_A_LENGTH
    ):
        size = min(_SERIES_OF_A_CALL, len(own)) if resources.is_cpu(limits) else len(own)
        parts = [panel.part(x, num_steps) for x in batching.in_rows(own, size)]
        run = functools.partial(_log_likelihoods, particles, has_guide, key)
        logs = np.concatenate(list(on_threads(run, parts, len(devices), fetch=True)))
        total += logs[: len(own)].sum(dtype=np.float64)
    return float(total / max(np.asarray(panel.steps.observed).sum(), 1))


@functools.partial(Jitted, static_argnums=(0, 1))
def _log_likelihoods(particles: int, has_guide: bool, key: Array, panel: PanelProblem) -> Array:
    """The log of a mean of unbiased estimates: a bootstrap filter's, and any guided one's."""
    shared, ways = for_either_branch(key), [(pimh(particles), panel)]
    if has_guide:
        ways.append((guided(particles), panel.with_guide(search.find_mode_once(panel))))
    found = [
        likelihood.estimate(kernel, streams.branch(shared(), number), target)
        for number, (kernel, target) in enumerate(ways)
    ]
    logs = jnp.stack(
        [jnp.where(x.fault.status, jnp.nan, x.log_scale + x.log_weight) for x in found]
    )
    logs = jnp.where(jnp.isfinite(logs), logs, -jnp.inf)
    return jax.nn.logsumexp(logs, 0) - jnp.log(len(ways))
