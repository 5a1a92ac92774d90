"""The score and the observed information."""

import time
from typing import Any

from jax import Array

from jaxsmooth.calls.continuation import bind_like
from jaxsmooth.calls.precompilation import FOR_A_FIT, expecting
from jaxsmooth.calls.preparation import examine, prepare
from jaxsmooth.calls.smoothing import estimate
from jaxsmooth.data.schedule import Timing
from jaxsmooth.mcmc.statistics.gradients import Curvature, Score, all_free, information_pseudovalues
from jaxsmooth.model.bind import bind_target
from jaxsmooth.model.model import Model
from jaxsmooth.results.estimate import Estimate
from jaxsmooth.results.labels import unlabelled
from jaxsmooth.toolbox import arguments
from jaxsmooth.toolbox.backend.meshes import apart_from_meshes
from jaxsmooth.toolbox.trees import Tree
from jaxsmooth.tuning.options import ALL, BASIC, parse
from jaxsmooth.tuning.plan import Request


@apart_from_meshes
def score(
    key: Array,
    model: Model,
    params: Tree,
    ys: Tree,
    *,
    inputs: Tree = None,
    times: Any = None,
    at: Any = None,
    start_time: Any = None,
    pathwise: bool = False,
    **options: Any,
) -> Estimate:
    """Estimate the gradient of `log p(ys | params)` without bias, by Fisher's identity.

        grad log p(y) = E[grad log p(x, y) | y]

    The arguments are those of `js.smooth`. The mean is shaped like `params`, with `None` at any
    leaf that is not floating-point. The support of the densities must not depend on `params`.

    A model whose samplers are smooth functions of normal draws needs no density but
    `log_observation`: they are differentiated about the guide. Any other uses `log_initial` and
    `log_transition`, or without them the masses of its draws (binomial, Poisson, gamma and so on),
    which are noisy where counts are large. `pathwise=True` differentiates the samplers as they are.
    That is wrong for samplers that jump as `params` changes, such as counts, categories and
    rejection steps.

    Example:
        >>> model, params = js.models.ar1(), {"a": 0.9, "q": 1.0, "r": 1.0}
        >>> sorted(js.score(jax.random.key(0), model, params, [0.3, 1.2, 0.7]).mean)
        ['a', 'q', 'r']
    """
    parsed = parse(options, [name for name in ALL if name != "num_paths"])
    started = time.monotonic()
    target, own = bind_like(parsed.resume, model, params, ys, inputs, Timing(times, at, start_time))
    request = Request(derivatives=1, pathwise=pathwise, tabulates=True)
    call = examine(key, target, Score(all_free(target)), parsed, request)
    labels = unlabelled(target)._replace(own=target.parameters.row_labels, columns=own.columns)
    return estimate(prepare(expecting(call, FOR_A_FIT)), labels, started)


@apart_from_meshes
def information(
    key: Array,
    model: Model,
    params: Tree,
    ys: Tree,
    *,
    inputs: Tree = None,
    times: Any = None,
    at: Any = None,
    start_time: Any = None,
    pathwise: bool = False,
    **options: Any,
) -> Estimate:
    """Estimate minus the Hessian of `log p(ys | params)` without bias, by Louis' identity.

    The mean is a square matrix over the floating-point entries of `params`, in the order of
    `jax.tree.leaves`. Louis' product of expectations is taken across distinct replicates, so at
    least 3 are needed, and `estimates` holds jackknife pseudo-values.
    """
    parsed = parse(options, (*BASIC, "time_budget", "checkpoint", "checkpoint_interval"))
    if parsed.num_replicates is not None:
        arguments.count("num_replicates", parsed.num_replicates, 3)
    started = time.monotonic()
    target = bind_target(model, params, ys, inputs, Timing(times, at, start_time))
    request = Request(derivatives=2, pathwise=pathwise, tabulates=True)
    call = examine(key, target, Curvature(all_free(target)), parsed, request)
    call = prepare(expecting(call, FOR_A_FIT))
    result = estimate(call, unlabelled(target), started)
    layout = target.parameters.layout(all_free(target), target.num_series)
    return result.with_estimates(information_pseudovalues(result.estimates, layout))
