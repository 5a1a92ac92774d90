"""`profile`."""

import dataclasses
import itertools
from typing import Any

import numpy as np
from jax import Array

from jaxsmooth.calls.continuation import bind_as_stored, is_of_data
from jaxsmooth.calls.preparation import examine
from jaxsmooth.data.layout import Timing
from jaxsmooth.filtering.series import precise_log_likelihood
from jaxsmooth.mcmc.statistics.averages import nothing
from jaxsmooth.mle.landscape import Height, Landscape, axes_of
from jaxsmooth.mle.likelihood_estimator import LikelihoodEstimator
from jaxsmooth.mle.newton import FIRST_SPREAD
from jaxsmooth.mle.profile_walk import ProfileWalk
from jaxsmooth.mle.profiles import Profile, signed_root
from jaxsmooth.mle.result import Fit
from jaxsmooth.model import failures
from jaxsmooth.model.model import Model
from jaxsmooth.model.status import Status
from jaxsmooth.toolbox import arguments
from jaxsmooth.toolbox.backend.meshes import apart_from_meshes
from jaxsmooth.toolbox.trees import Tree
from jaxsmooth.tuning.options import parse
from jaxsmooth.tuning.plan import Request

# The Monte Carlo error of each height.
_FINE_ERROR = 0.04


@apart_from_meshes
def profile(
    key: Array,
    model: Model,
    fitted: Fit,
    ys: Tree,
    parameter: str,
    *,
    inputs: Tree = None,
    times: Any = None,
    at: Any = None,
    start_time: Any = None,
    freq: Any = None,
    level: float = 0.99,
    **options: Any,
) -> Profile:
    """The likelihood along one parameter, with the others fitted again at each of its values.

    Its `interval` inverts the likelihood ratio test (Venzon and Moolgavkar, 1988). It gives one
    where a `Fit` has none, or at a level beyond those that the fit measured.

    Args:
        key: a JAX random key.
        model: the model that was fitted.
        fitted: a `js.Fit`.
        ys: the observations that it was fitted to.
        parameter: a name in `fitted.to_frame()`, such as `"sigma"` or `"coefficients[1]"`.
        inputs: those that it was fitted with, and so are `times`, `at`, `start_time` and `freq`.
        level: the profile goes far enough for intervals up to this level.
        **options: `progress` and `workers`.
    """
    parsed = parse(options, ("progress", "workers"))
    if not isinstance(fitted, Fit):
        raise TypeError(f"fitted must be a result of js.fit, not a {type(fitted).__name__}.")
    arguments.one_of("parameter", parameter, fitted.space.names)
    arguments.between("level", level, 0, 1)
    timing = Timing(times, at, start_time, freq)
    target, _ = bind_as_stored(fitted, model, fitted, ys, inputs, timing)
    call = examine(
        key, target, nothing, dataclasses.replace(parsed, progress=False), Request(is_fit=True)
    )
    if call.facts.traced:
        raise TypeError("js.profile cannot run under jit or vmap.")
    if fitted.data is not None and not is_of_data(fitted.data, target):
        raise ValueError("This fit is of other ys or inputs. Give js.profile those that it had.")
    space, index = fitted.space, fitted.space.names.index(parameter)
    parsed.reporter.say(f"Fitting the other parameters at each value of {parameter}.")
    seeks, faults = call.plan.awaits_search, {}
    streams = itertools.count()

    def measure(z: np.ndarray) -> Height:
        """With a guide and filters of its own, since the model may change on the way."""
        own = dataclasses.replace(call, bound=call.bound.on_stream(next(streams)))
        try:
            return Height(*precise_log_likelihood(own.at(space, z, seeks), _FINE_ERROR)[:2])
        except failures.SmoothingError as error:
            faults[float(space.values(z)[index])] = error
            return Height(-np.inf, np.nan)

    with parsed.reporter.counter("values", None) as bar:
        estimator = LikelihoodEstimator.of(call.at(space, fitted.z, seeks), space, bar.update, True)
        landscape = Landscape(estimator, fitted.z, _axes(fitted), np.inf)
        if (top := measure(fitted.z)).value == -np.inf:
            raise faults.popitem()[1]
        landscape.tilt(by_filters=True)
        # The fit may be short of the top, so the others are fitted again at its own value too.
        walk = ProfileWalk.start(landscape, index, top, level, measure)
        walk.refit_top()
        walk.run()
        walk.try_starts([*fitted.intervals.landmarks])
        walk.fill()
    _check_failures(walk, faults)
    return walk.profile()


def _axes(fitted: Fit) -> np.ndarray:
    """Those of the fit's covariance in `z`, and short ones for the entries that have none."""
    slopes = fitted.space.derivatives(fitted.z)[0]
    covariance = fitted.covariance / np.outer(slopes, slopes)
    unknown = np.diag(
        np.isnan(np.diag(covariance)) * (FIRST_SPREAD * fitted.space.units(fitted.z)) ** 2
    )
    return axes_of(np.nan_to_num(covariance) + unknown)


def _check_failures(walk: ProfileWalk, faults: dict[float, failures.SmoothingError]) -> None:
    """An interval may end where the model is undefined, but not where its filters only gave out."""
    for side in walk.sides:
        alive = [walk.top, *(point for point in side if point.log_likelihood > -np.inf)]
        failed = next((point for point in side if point.log_likelihood == -np.inf), None)
        if failed is None or walk.root(alive[-1]) > signed_root(walk.level):
            continue
        error = faults[min(faults, key=lambda value: abs(value - failed.value))]
        if error.status in (Status.IMPOSSIBLE_OBSERVATION, Status.COLLAPSE):
            name = walk.landscape.space.names[walk.index]
            raise failures.SmoothingError(
                f"The filters fail at {name}={failed.value:.4g}, while the likelihood next to "
                "that is still high, so the interval's end is unknown. If the model ends there, "
                f"declare its range in constraints= and fit again. {error}",
                error.status,
            )
