"""Fits by `mle.pure`: one under `jit` or `vmap`, or one for each series of a panel."""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsmooth.calls import faults
from jaxsmooth.calls.preparation import Call, examine
from jaxsmooth.mcmc.kernels.guided import Guided, guided
from jaxsmooth.mcmc.statistics.gradients import Score
from jaxsmooth.mle import pure
from jaxsmooth.mle.coordinates import Coordinates, of_any_values
from jaxsmooth.mle.fits import Fits
from jaxsmooth.mle.methods import MOST_PARAMETERS_FOR_STDERR
from jaxsmooth.model.constraints import Space
from jaxsmooth.model.panel import PanelProblem
from jaxsmooth.model.problem import Conditional
from jaxsmooth.model.status import Status
from jaxsmooth.results import batches
from jaxsmooth.results.labels import Labels
from jaxsmooth.runtime import over_series
from jaxsmooth.toolbox import staging, trees
from jaxsmooth.toolbox.backend import loops
from jaxsmooth.toolbox.trees import Tree
from jaxsmooth.tuning import candidates, guide_search
from jaxsmooth.tuning.options import Options
from jaxsmooth.tuning.plan import Request, against_scoring_by_guide

_FROM_PYTHON = "Call js.fit from Python, or follow jax.grad(js.log_likelihood) in your own loop."
# These options are about steps, streams or files that only a fit from Python has.
_EAGER_OPTIONS = ("k", "m", "lag", "num_replicates", "guide", "mesh", "checkpoint")


def fit(
    key: Array,
    target: Conditional,
    labels: Labels,
    constraints: Tree,
    options: Options,
    pathwise: bool,
    eager_settings: list[str],
) -> Fits | None:
    """The fits, or `None` if a fit from Python should run. Under `jit` that is refused.

    `eager_settings` names those that were given and that only such a fit takes.
    """
    is_traced, start = trees.is_traced((key, target)), target.parameters
    if not (is_traced or start.own):
        return None
    coordinates = _of_one_series(target, constraints, is_traced)
    reason = _against_settings(coordinates, options, eager_settings)
    if reason is None and coordinates is not None:
        request = Request(derivatives=2, pathwise=pathwise, is_fit=True)
        call = examine(key, target, Score(coordinates.free), options, request)
        if (reason := against_scoring_by_guide(call.facts, call.request)) is None:
            return _fitted(call, coordinates, labels)
    if is_traced:
        raise TypeError(f"js.fit cannot run under jit or vmap, since {reason}. {_FROM_PYTHON}")
    return None


def _of_one_series(target: Conditional, constraints: Tree, is_traced: bool) -> Coordinates | None:
    """`None` if a panel's series have some free parameters in common and some of their own.

    It is also `None` if they have different constraints.
    """
    start = target.parameters
    whole = of_any_values(start, constraints)
    if not is_traced:
        Space(start, constraints).start()
    free = np.flatnonzero(whole.free)
    if not np.isin(free, start.own).any():
        return None if start.own else whole
    if not np.isin(free, start.own).all():
        return None
    layout = start.layout(whole.free, target.num_series)
    bounds = np.zeros((layout.size, 2))
    bounds[np.array(whole.places)] = whole.bounds
    each = bounds[layout.places]
    if (each != each[:1]).any():
        return None
    one = target.one_series().parameters
    names = trees.entry_names(one.structure.unflatten(one.free_leaves(whole.free)), "params")
    places = np.flatnonzero(each[0].any(1)).tolist()
    bounds_of_one = tuple(map(tuple, each[0, places].tolist()))
    return Coordinates(whole.free, tuple(places), bounds_of_one, tuple(names[i] for i in places))


def _against_settings(
    coordinates: Coordinates | None, options: Options, eager_settings: list[str]
) -> str | None:
    given = eager_settings + [name for name in _EAGER_OPTIONS if getattr(options, name) is not None]
    if given:
        return f"{given[0]} is given"
    if not isinstance(options.kernel, Guided | None):
        return "its kernel is not js.guided(N)"
    if coordinates is None:
        return "the series share some parameters and not others, or differ in their constraints"
    if len(coordinates.names) > MOST_PARAMETERS_FOR_STDERR:
        return f"it has over {MOST_PARAMETERS_FOR_STDERR} free parameters"
    return None


def _fitted(call: Call, coordinates: Coordinates, labels: Labels) -> Fits:
    target, key, options = call.bound.problem.typical(), call.bound.key, call.asked
    # A noisier series pools several filters, and a bootstrap filter may resample at every step.
    wanted = guide_search.usual_variance(target) / candidates.TOLERABLE_VARIANCE
    size = candidates.power_above(max(wanted, candidates.USUAL_PARTICLES))
    kernel: Any = options.kernel or guided(size, stride=1)
    method, is_each = (
        pure.Method(coordinates, kernel, options.max_iterations),
        target.parameters.own,
    )
    if call.facts.traced:
        outcome = loops.apart(lambda: (pure.run_each if is_each else pure.run)(method, key, target))
    else:
        assert isinstance(target, PanelProblem)
        options.reporter.say(f"Fitting each of {target.num_series:,} series with {kernel}.")
        with options.reporter.counter("series", target.num_series) as bar:
            outcome = over_series.in_parts(
                options.resources,
                lambda part: pure.run_each(method, key, part),
                target,
                report=bar.update,
            )
    counts = trees.on_host(target.steps.observed).sum(-1 if is_each else None)

    def result(outcome: pure.Outcome) -> Fits:
        return Fits.of(target.parameters, outcome, counts, coordinates, kernel, labels.columns)

    findings = _of_model(call, result(outcome))
    if call.facts.traced:
        code = faults.status_of(findings)
        return result(outcome._replace(status=jnp.where(code == Status.OK, outcome.status, code)))
    faults.refuse(findings)
    options.reporter.say(f"Fitted {batches.summary(outcome.status)}.")
    return result(outcome)


def _of_model(call: Call, fits: Fits) -> Any:
    """Test what the scores assume, at the estimates, or at the start of a fit that failed."""
    target, free = call.bound.problem.typical(), fits.coordinates.free
    given = trees.on_host([own.free_leaves(free) for own in (fits.parameters, target.parameters)])
    xp = staging.namespace(given)
    values = jax.tree.map(lambda found, first: xp.where(xp.isnan(found), first, found), *given)
    call = call.on(target.at(values), diagnosis=guide_search.expected(target))
    return itertools.chain(faults.of_steps(call.target), faults.of_model(call, fits.kernel))
