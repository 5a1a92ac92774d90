"""`profile`."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from jaxsmooth.calls.continuation import is_of_data
from jaxsmooth.calls.preparation import Call, examine
from jaxsmooth.data.schedule import Timing
from jaxsmooth.filtering.series import precise_log_likelihood
from jaxsmooth.mcmc.statistics.averages import nothing
from jaxsmooth.mle.likelihood_estimator import FINE_ERROR, LikelihoodEstimator
from jaxsmooth.mle.profiles import Point, Profile, signed_root
from jaxsmooth.mle.response_surface import SurfaceSearch
from jaxsmooth.mle.result import Fit
from jaxsmooth.model import failures
from jaxsmooth.model.bind import bind_target
from jaxsmooth.model.constraints import Space
from jaxsmooth.model.model import Model
from jaxsmooth.toolbox import arguments
from jaxsmooth.toolbox.backend.meshes import apart_from_meshes
from jaxsmooth.toolbox.tolerances import ALIKE, DISTINCT, FEW_ROUNDS, GROWTH, LITTLE_GAIN
from jaxsmooth.toolbox.trees import Tree
from jaxsmooth.toolbox.warn import warn
from jaxsmooth.tuning.options import parse
from jaxsmooth.tuning.plan import Request

# A step keeps this share of the gap to a bound. About two such steps have reached it.
_KEPT_GAP = 0.1
_AT_BOUND = ALIKE * _KEPT_GAP**2
# Where a fit fails, new starts are tried so many standard errors away.
_DISTANCES = np.geomspace(0.5, 50, 32)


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
    level: float = 0.99,
    **options: Any,
) -> Profile:
    """The likelihood along one parameter, with the others fitted again at each of its values.

    Its `interval` holds where that of a `Fit` does not: where the likelihood is not quadratic, or
    is highest at a bound (Venzon and Moolgavkar, 1988).

    Args:
        key: a JAX random key.
        model: the model that was fitted.
        fitted: a `js.Fit`.
        ys: the observations that it was fitted to.
        parameter: a name in `fitted.to_frame()`, such as `"sigma"` or `"coefficients[1]"`.
        inputs: those that it was fitted with, and so are `times`, `at` and `start_time`.
        level: the profile goes far enough for intervals up to this level.
        **options: `progress` and `workers`.
    """
    parsed = parse(options, ("progress", "workers"))
    if not isinstance(fitted, Fit):
        raise TypeError(f"fitted must be a result of js.fit, not a {type(fitted).__name__}.")
    arguments.one_of("parameter", parameter, fitted.space.names)
    reach = signed_root(level)
    target = bind_target(model, fitted, ys, inputs, Timing(times, at, start_time))
    call = examine(key, target, nothing, dataclasses.replace(parsed, progress=False), Request())
    if call.facts.traced:
        raise TypeError("js.profile cannot run under jit or vmap.")
    if fitted.data is not None and not is_of_data(fitted.data, target):
        raise ValueError("This fit is of other ys or inputs. Give js.profile those that it had.")
    space, index = fitted.space, fitted.space.names.index(parameter)
    estimates, stderr = space.values(fitted.z), space.ravel(fitted.stderr)[index]
    bounds = space.lower[index], space.upper[index]
    # With no standard error, the way that the fit came is the only scale at hand.
    way = abs(space.values(space.start())[index] - estimates[index])
    step = stderr if np.isfinite(stderr) else 0.1 * (way or abs(estimates[index]) or 1)
    parsed.reporter.say(f"Fitting the other parameters at each value of {parameter}.")
    with parsed.reporter.counter("values", None) as bar:

        def at(value: float, near: Point | None) -> Point:
            bar.update()
            return _point(call, fitted, index, value, near)

        top = at(estimates[index], None)
        sides = [_side(at, top, bound, step, reach) for bound in bounds]
    points = [*sides[0][0][::-1], top, *sides[1][0]]
    ends = tuple(bound if open_ else None for bound, (_, open_) in zip(bounds, sides, strict=True))
    found = Profile.of(parameter, top.value, points, ends)
    best = max(points, key=lambda point: point.log_likelihood - DISTINCT * point.stderr)
    doubt = DISTINCT * (best.stderr + top.stderr)
    if best.log_likelihood - top.log_likelihood > doubt + LITTLE_GAIN:
        warn(
            f"The likelihood is {best.log_likelihood - top.log_likelihood:.2g} higher at "
            f"{parameter}={best.value:.4g} than at the estimate, so the fit had not reached the "
            "maximum. Fit again from there."
        )
    for side, _ in sides:
        failed = [point.value for point in side if point.log_likelihood == -np.inf]
        lowest = min(p.log_likelihood for p in (top, *side) if p.log_likelihood > -np.inf)
        if failed and top.log_likelihood - lowest < reach**2 / 2:
            warn(
                f"The model or its filters fail at {parameter}={failed[0]:.4g}, from every start "
                "tried, while the likelihood next to that is still high. An interval that ends "
                "there is right only if the model does: declare its range in constraints=."
            )
    return found


def _side(
    at: Callable[[float, Point], Point], top: Point, bound: float, step: float, reach: float
) -> tuple[list[Point], bool]:
    """Points from the top toward a bound, and whether the likelihood stays high all the way.

    They aim to be one standard error apart, were the likelihood quadratic.
    """
    points, sign, room = [top], np.sign(bound - top.value), abs(bound - top.value)
    if room < _AT_BOUND**2 * step:
        return [], True
    for _ in range(FEW_ROUNDS):
        roots = np.sqrt(2 * np.maximum([top.log_likelihood - p.log_likelihood for p in points], 0))
        with np.errstate(invalid="ignore"):
            wide = np.flatnonzero((np.diff(roots) > ALIKE) & (roots[:-1] < reach))
        gone = abs(points[-1].value - top.value)
        if len(wide):
            inner, outer = points[wide[0]], points[wide[0] + 1]
            points.insert(wide[0] + 1, at((inner.value + outer.value) / 2, inner))
            continue
        if roots[-1] > reach:
            return points[1:], False
        if gone > (1 - _AT_BOUND) * room and (
            points[-2].log_likelihood - points[-1].log_likelihood < LITTLE_GAIN
        ):
            break
        wanted = gone * min(1 + 1 / (roots[-1] + 1e-9), GROWTH) or step
        distance = min(wanted, gone + (1 - _KEPT_GAP) * (room - gone))
        points.append(at(top.value + sign * distance, points[-1]))
    return points[1:], bool(top.log_likelihood - points[-1].log_likelihood < reach**2 / 2)


def _point(call: Call, fitted: Fit, index: int, value: float, near: Point | None) -> Point:
    """The others start from a nearby point, in a design shaped by the fit's covariance."""
    space = fitted.space.holding(index, value)
    z = np.delete(fitted.z, index) if near is None else near.others
    call = dataclasses.replace(
        call, bound=call.bound.on_stream(int(np.float32(value).view(np.uint32) >> 1))
    )
    seeks = call.plan.awaits_search
    covariance = _conditional_covariance(fitted, index)

    def maximised(start: np.ndarray) -> np.ndarray:
        # The others enter only to second order, so together they may lose half the value's error.
        there, precision = call.at(space, start, seeks), np.sqrt(FINE_ERROR / len(start))
        search = SurfaceSearch(there, space, start, lambda _: None, precision=precision)
        search.shape(covariance)
        search.run()
        return search.z

    try:
        if len(z) and near is not None:
            try:
                z = maximised(z)
            except failures.SmoothingError:  # At this value the model may need other ones.
                z = maximised(_best_start(call, space, z, covariance))
        total = precise_log_likelihood(call.at(space, z, seeks), FINE_ERROR)
    except failures.SmoothingError:
        if near is None:
            raise
        return Point(value, -np.inf, np.nan, z)
    return Point(value, total.value, total.stderr, z)


def _best_start(call: Call, space: Space, z: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Of some points at growing distances from `z`, the one with the highest likelihood."""
    spreads = np.nan_to_num(np.sqrt(np.abs(np.diag(covariance))), nan=0.1)
    offsets = np.random.default_rng(0).normal(size=(len(_DISTANCES), len(z))) * _DISTANCES[:, None]
    points = z + spreads * np.concatenate([offsets, -offsets])
    estimator = LikelihoodEstimator.of(call.at(space, z), space, lambda _: None, final=True)
    return points[estimator.measure(space.values(points), 0).total.argmax()]


def _conditional_covariance(fitted: Fit, index: int) -> np.ndarray:
    """Of the others' `z`; NaN if the fit has none."""
    slopes = fitted.space.derivatives(fitted.z)[0]
    covariance = fitted.covariance / np.outer(slopes, slopes)
    if np.isfinite(covariance[index, index]):
        covariance = (
            covariance - np.outer(covariance[index], covariance[index]) / covariance[index, index]
        )
    return np.delete(np.delete(covariance, index, 0), index, 1)
