"""The score and the observed information."""

import dataclasses
import time
from typing import Any

from jax import Array

from jaxsmooth.calls.continuation import bind_like, earlier_work
from jaxsmooth.calls.preparation import examine, prepare
from jaxsmooth.calls.smoothing import estimate
from jaxsmooth.data.layout import Timing
from jaxsmooth.mcmc.statistics.gradients import Curvature, Score, all_free, information_pseudovalues
from jaxsmooth.model.model import Model
from jaxsmooth.results.estimate import Estimate
from jaxsmooth.results.labels import unlabelled
from jaxsmooth.toolbox import arguments, trees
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
    freq: Any = None,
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
    earlier = earlier_work(parsed)
    target, own = bind_like(earlier, model, params, ys, inputs, Timing(times, at, start_time, freq))
    request = Request(derivatives=1, pathwise=pathwise, tabulates=True, takes_paths=True)
    call = examine(key, target, Score(all_free(target)), parsed, request, earlier=earlier)
    labels = unlabelled(target)._replace(
        own=target.parameters.row_labels, columns=own.columns, is_cut=own.is_cut
    )
    return estimate(prepare(call), labels, started)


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
    freq: Any = None,
    pathwise: bool = False,
    **options: Any,
) -> Estimate:
    """Estimate minus the Hessian of `log p(ys | params)` without bias, by Louis' identity.

    The mean is a square matrix over the floating-point entries of `params`, in the order of
    `jax.tree.leaves`, and `to_frame()` names them. Louis' product of expectations is taken across
    distinct replicates, so at least 3 are needed, and `estimates` holds jackknife pseudo-values.
    """
    parsed = parse(options, (*BASIC, "time_budget", "checkpoint", "checkpoint_interval"))
    if parsed.num_replicates is not None:
        arguments.count("num_replicates", parsed.num_replicates, 3)
    started = time.monotonic()
    timing = Timing(times, at, start_time, freq)
    earlier = earlier_work(parsed)
    target, own = bind_like(earlier, model, params, ys, inputs, timing)
    request = Request(derivatives=2, pathwise=pathwise, tabulates=True, takes_paths=True)
    call = examine(key, target, Curvature(all_free(target)), parsed, request, earlier=earlier)
    call = prepare(call)
    result = estimate(call, unlabelled(target)._replace(is_cut=own.is_cut), started)
    parameters = target.parameters
    reals = parameters.structure.unflatten(parameters.reals())
    entries = tuple(trees.entry_names(reals, "params", parameters.row_labels))
    result = dataclasses.replace(result, labels=result.labels._replace(entries=entries))
    layout = target.parameters.layout(all_free(target), target.num_series)
    return result.with_estimates(information_pseudovalues(result.estimates, layout))
