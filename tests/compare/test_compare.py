import jax
import numpy as np
import pytest
from jax.random import key
from support import (
    AR1,
    AR1_PARAMS,
    SHORT,
    TOLERANCE,
    kalman_ar1,
    poorly_guided,
    sample_z,
    smooth_short,
)

import jaxsmooth as js


def repeat(method, count, *problem, **options):
    return jax.jit(lambda keys: jax.lax.map(lambda k: method(k, *problem, **options), keys))(
        jax.random.split(key(0), count)
    )


@pytest.mark.parametrize("scheme", ["multinomial", "stratified", "systematic"])
@pytest.mark.longer
def test_the_filters_likelihood_is_unbiased_and_its_log_is_not(scheme):
    model, params, ys, _ = poorly_guided()
    runs = repeat(
        js.compare.particle_filter, 20_000, model, params, ys, num_particles=12, resampling=scheme
    )
    errors = runs.log_likelihood - kalman_ar1(ys).log_likelihood
    assert abs(sample_z(np.exp(errors), 1)) < TOLERANCE < -sample_z(errors, 0)
    assert runs.ess.min() >= 1 - 1e-5 and runs.ess.max() <= 12 + 1e-4


@pytest.mark.wide
def test_each_method_finds_its_own_target_with_many_particles():
    exact, problem = kalman_ar1(SHORT), (AR1, AR1_PARAMS, SHORT)
    one_ahead = [kalman_ar1(SHORT[: t + 1]).means[t] for t in range(7)]
    options = {"num_particles": 2000}
    filtered = repeat(js.compare.particle_filter, 50, *problem, **options).means
    lagged = repeat(js.compare.fixed_lag_smoother, 50, *problem, lag=1, **options)
    assert abs(sample_z(filtered, exact.filtered_means)).max() < TOLERANCE
    assert (
        abs(sample_z(lagged, one_ahead)).max()
        < TOLERANCE
        < abs(sample_z(lagged, exact.means)).max()
    )
    for method in (js.compare.genealogy_smoother, js.compare.ffbs):
        assert abs(sample_z(repeat(method, 50, *problem, **options), exact.means)).max() < TOLERANCE


def test_a_plain_chain_converges_and_averages_terms_step_by_step():
    h = js.Additive(lambda x_next, x, y, p, u: x_next - x, per_step=True)
    values = js.compare.cpf_chain(
        key(0), AR1, AR1_PARAMS, SHORT, kernel=js.cpf(32), num_iterations=4100, h=h
    )
    batches = values[100:].reshape(40, 100, 6).mean(1)
    assert abs(sample_z(batches, np.diff(kalman_ar1(SHORT).means))).max() < TOLERANCE


def test_cost_and_inefficiency():
    assert js.compare.cost(np.array([7, 30]), 20, 256).tolist() == [28 * 256, 61 * 256]
    runs = np.array([1.0, 3.0])
    assert (
        js.compare.inefficiency(runs, 10) == 20 and js.compare.inefficiency(runs, 10, truth=0) == 50
    )
    result = smooth_short()
    expected = 16 * result.cost.mean() * 200 * result.stderr**2
    np.testing.assert_allclose(js.compare.inefficiency(result), expected, rtol=1e-4)
