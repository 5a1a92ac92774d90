"""The values that fits and blocked pilots regress on, and the surface through them."""

import dataclasses

import numpy as np
import pytest
from jax.random import key
from support import AR1, AR1_PARAMS, SHORT, TOLERANCE, kalman_ar1, sample_z

import jaxsmooth as js
from jaxsmooth.calls.preparation import examine
from jaxsmooth.mcmc.statistics.averages import nothing
from jaxsmooth.mle import surface
from jaxsmooth.mle.likelihood_estimator import LikelihoodEstimator
from jaxsmooth.model.bind import bind_target
from jaxsmooth.model.constraints import Space
from jaxsmooth.toolbox import regression
from jaxsmooth.tuning.options import Options

SERIES = [SHORT, 2 * SHORT[:3], np.full(2, np.nan)]
POINT = np.array([0.5, 1.4, 0.8])


@pytest.fixture(scope="module")
def estimator():
    target = bind_target(AR1, AR1_PARAMS, js.panel(SERIES))
    call = examine(key(0), target, nothing, Options())
    return LikelihoodEstimator(call, Space(target.parameters, None), target, js.pimh(32))


def exact():
    params = dict(zip(AR1_PARAMS, POINT, strict=True))
    return np.array([kalman_ar1(ys, params).log_likelihood for ys in SERIES[:2]])


def test_each_series_has_an_unbiased_likelihood_at_other_parameters(estimator):
    logs = estimator.by_series(np.tile(POINT, (1000, 1)), 0).sum(0)
    assert abs(sample_z(np.exp(logs[:, :2] - exact()), 1)).max() < TOLERANCE
    assert sample_z(logs[:, :2], exact()).max() < -TOLERANCE  # Its log is biased.
    np.testing.assert_allclose(logs[:, 2], 0, atol=1e-5)


def test_a_point_at_which_the_model_fails_is_low_and_its_fault_is_named(estimator):
    bad = POINT * [1, 1, 0]
    assert np.isfinite(estimator.measure(np.stack([POINT, bad]), 0).total).tolist() == [True, False]
    estimator.raise_fault(POINT)
    with pytest.raises(js.SmoothingError, match=r"In series 0: model\.log_observation"):
        estimator.raise_fault(bad)


@pytest.mark.wide
def test_a_guide_follows_the_parameters_and_a_series_with_no_data_loses_none(estimator):
    guide = js.build_guide(AR1, AR1_PARAMS, js.panel(SERIES), check=False).proposal
    target = estimator.target.with_guide(guide)
    guided = dataclasses.replace(estimator, target=target, kernel=js.guided(32))
    values = guided.measure(POINT[None], 0)
    np.testing.assert_allclose(values.smooth, exact().sum(), atol=1e-3)
    assert 0 < abs(values.error) < 0.1


def test_a_surface_adds_a_guides_noisy_errors_to_its_smooth_part():
    rng, slope, information = np.random.default_rng(0), np.array([0.3, -0.2]), np.diag([1.0, 0.7])

    def regressed():
        u, other = regression.design(rng, 2, 40), regression.design(rng, 2, 200)
        smooth = -((u @ information) * u).sum(1) / 2
        errors = other @ slope - 0.1 * other[:, 0] ** 2 + 0.2 * rng.normal(size=len(other))
        parts = surface.Values(u, smooth, 0 * smooth), surface.Values(other, 0 * errors, errors)
        return surface.regress(parts[0], np.zeros(2), np.eye(2), parts[1])

    each = [regressed() for _ in range(200)]
    slopes = np.array([one.slope for one in each])
    assert abs(sample_z(slopes, slope)).max() < TOLERANCE
    reported = np.mean([np.linalg.norm(one.slope_errors, axis=0) for one in each], 0)
    np.testing.assert_allclose(reported, slopes.std(0), rtol=0.25)
    curvature = np.mean([one.information for one in each], 0)
    np.testing.assert_allclose(curvature, information + np.diag([0.2, 0]), atol=0.02)
