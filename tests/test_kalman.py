import jax
import numpy as np
import pytest
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother
from support import AR1_DATA, AR1_PARAMS, flat, gaussian, kalman_ar1

import jaxsmooth as js
from jaxsmooth.toolbox.backend.versions import enable_x64


@pytest.mark.parametrize("noiseless", [False, True])
def test_agrees_with_statsmodels_with_missing_data(noiseless):
    system = gaussian().params
    if noiseless:
        system = system._replace(transition_cov=np.diag([0.8, 0.0]))
    ys = np.random.default_rng(1).normal(size=(30, 2))
    ys[[0, 7, 29]], ys[3, 0], ys[12, 1] = np.nan, np.nan, np.nan
    other = KalmanSmoother(k_endog=2, k_states=2)
    other.bind(np.vstack([np.full(2, np.nan), ys]))  # It observes the first state.
    other["transition"], other["state_cov"] = system.transition, system.transition_cov
    other["design"], other["obs_cov"] = system.observation, system.observation_cov
    other["selection"] = np.eye(2)
    other.initialize_known(system.initial_mean, system.initial_cov)
    expected, found = other.smooth(), js.kalman.smooth(system, ys)
    np.testing.assert_allclose(found.means, expected.smoothed_state.T, atol=2e-5)
    np.testing.assert_allclose(found.covariances, expected.smoothed_state_cov.T, atol=2e-5)
    np.testing.assert_allclose(found.filtered_means, expected.filtered_state.T, atol=2e-5)
    np.testing.assert_allclose(found.log_likelihood, expected.llf_obs.sum(), rtol=1e-5)


def test_reference_values():
    exact = kalman_ar1(AR1_DATA[:100])
    np.testing.assert_allclose(exact.means[::50], [-0.418988, -1.881808, -1.055524], atol=1e-5)
    np.testing.assert_allclose(exact.log_likelihood, -196.977009, rtol=1e-6)
    score = jax.grad(lambda p: kalman_ar1(AR1_DATA[:100], p).log_likelihood)(AR1_PARAMS)
    np.testing.assert_allclose(flat(score), [-25.25205, 13.69756, 5.49558], rtol=1e-4)
    _, params, ys = js.models.unlikely_observation()
    np.testing.assert_allclose(kalman_ar1(ys, params).means[9], 0.724292, atol=1e-5)
    nile = js.models.local_level_system(
        {"level_variance": 1461, "observation_variance": 15110}, 1000, 500
    )
    found = js.kalman.smooth(nile, js.datasets.nile()[1]).log_likelihood
    np.testing.assert_allclose(found, -639.714, atol=1e-3)


def test_a_matrix_of_the_wrong_shape_is_named():
    with pytest.raises(ValueError, match=r"observation must have shape \(3, 2\)"):
        js.kalman.smooth(gaussian().params, np.zeros((5, 3)))


def trend_and_seasons(noise):
    transition = np.eye(5, k=-1)
    transition[:3] = [[1, 1, 0, 0, 0], [0, 1, 0, 0, 0], [0, 0, -1, -1, -1]]
    moves = np.diag([0.1, 1e-3, 0.01, 0, 0]) * noise
    return js.kalman.LinearGaussian(
        np.zeros(5), 1e6 * np.eye(5), transition, moves, np.array([[1.0, 0, 1, 0, 0]]), noise
    )


@pytest.mark.parametrize(("float64", "noise"), [(False, 1.0), (False, 0.01), (True, 1e-8)])
def test_a_vague_start_costs_no_accuracy(float64, noise):
    system = trend_and_seasons(noise)
    ys = 10 + np.tile([1.0, -2, 0, 1], 10) + noise**0.5 * np.random.default_rng(0).normal(size=40)
    # The same posterior as one least-squares problem in the start and all the noise.
    loadings = [np.hstack([1e3 * np.eye(5), np.zeros((5, 200))])]
    for step in range(1, 41):
        loadings.append(
            system.transition @ loadings[-1] + system.transition_cov**0.5 @ np.eye(5, 205, 5 * step)
        )
    loadings = np.array(loadings)
    rotation, upper = np.linalg.qr(
        np.vstack([(system.observation @ loadings[1:])[:, 0] / noise**0.5, np.eye(205)])
    )
    roots = loadings @ np.linalg.inv(upper)
    means, sds = roots @ (rotation[:40].T @ ys / noise**0.5), np.linalg.norm(roots, axis=2)
    with enable_x64(float64):
        found = jax.device_get(js.kalman.smooth(system, ys))
    assert (abs(found.means - means) < 0.02 * sds).all()
    np.testing.assert_allclose(np.einsum("tii->ti", found.covariances) ** 0.5, sds, rtol=0.02)


def test_a_derivative_that_has_lost_its_digits_is_nan():
    ys = 10 + 0.01 * np.random.default_rng(0).normal(size=40)
    with enable_x64(False):
        assert np.isnan(
            jax.grad(lambda v: js.kalman.smooth(trend_and_seasons(v), ys).log_likelihood)(1e-4)
        )
