"""Under `jit` a call with no settings runs the method of an eager one, and reports as a value."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import support
from jax import random
from jax.random import key
from jax.scipy.stats import norm
from support import (
    AR1,
    AR1_PARAMS,
    SHORT,
    TOLERANCE,
    assert_unbiased,
    forward_backward,
    kalman_ar1,
    sample_z,
    unreliable,
)

import jaxsmooth as js
from benchmarks.wild_cases import gaussian_steps

pytestmark = pytest.mark.wide


def traced(model, params, ys, **options):
    return jax.jit(lambda p, ys: js.smooth(key(0), model, p, ys, **options))(params, ys)


def test_one_series_of_a_batch_falls_back_and_the_other_keeps_its_guide():
    """Only the square is seen. A start near zero leaves the sign of the whole path in doubt."""
    ys, grid = np.array([1.2, 0.9, 1.5, 1.1]), np.linspace(-5, 5, 900)

    def seen(y, x):
        return norm.logpdf(y, x * x, 0.5)

    starts = np.array([0.1, 2.0])
    truths = [gaussian_steps(grid, (x, 0.4), lambda x: 0.9 * x, 0.3, seen, ys).mean for x in starts]
    model = js.Model(
        lambda k, p: p + 0.4 * random.normal(k),
        lambda k, x, p, u: 0.9 * x + 0.3 * random.normal(k),
        lambda y, x, p, u: seen(y, x),
    )
    found = jax.jit(jax.vmap(lambda p: js.smooth(key(0), model, p, ys)))(starts)
    assert found.kernel.uses_guide and found.caveats.tolist() == [js.Caveat.FELL_BACK, 0]
    assert_unbiased(found, np.stack(truths))


def test_data_too_precise_for_bootstrap_particles_are_smoothed_to_the_wanted_error():
    params = AR1_PARAMS | {"r": 1e-3}
    found = traced(AR1, params, np.where(np.arange(6) == 2, np.nan, SHORT))
    exact = kalman_ar1(np.where(np.arange(6) == 2, np.nan, SHORT), params)
    assert_unbiased(found, exact.means)
    assert found.caveats == 0 and (found.stderr < 0.03 * np.sqrt(np.ravel(exact.covariances))).all()


def test_a_state_of_few_values_is_tabulated():
    case = support.discrete()
    found = traced(*case[:3])
    assert_unbiased(found, case.truth)
    assert found.caveats == 0 and found.stderr.max() < 1e-3


@pytest.mark.usefixtures("lenient")
def test_a_rare_change_of_a_count_has_a_status_unless_the_kernel_seeks_it():
    model = js.Model(
        lambda k, p: 0,
        lambda k, x, p, u: random.poisson(k, 1e-6 + 1.5 * x),
        lambda y, x, p, u: norm.logpdf(y, x, 2.0),
    )
    ys, counts = np.array([0.0, 0, 1, 2, 3, 5, 8, 12]), np.arange(80)
    moves = support.stats.poisson.pmf(counts[None], 1e-6 + 1.5 * counts[:, None])
    laws = forward_backward(
        1.0 * (counts == 0), moves, np.asarray(norm.pdf(ys[:, None], counts, 2))
    )
    assert traced(model, {}, ys).status == js.Status.GUIDE_IN_DOUBT
    found = traced(model, {}, ys, kernel=js.pimh(512, rare_outcomes=True))
    assert abs(found.mean[-1] - laws[0][-1] @ counts) < TOLERANCE * found.stderr[-1] < 1


@pytest.mark.parametrize(
    ("ys", "options", "caveat"),
    [
        (SHORT, {"k": 0, "m": 0, "num_replicates": 400}, js.Caveat.HEAVY_TAILS),
        (SHORT, {"num_replicates": 5}, js.Caveat.FEW_REPLICATES),
    ],
)
def test_what_an_eager_call_warns_of_is_a_caveat_either_way(ys, options, caveat):
    model, options = AR1, support.SMALL | options
    with pytest.warns(js.ReliabilityWarning):
        eager = js.smooth(key(0), model, AR1_PARAMS, ys, **options)
    for result in eager, traced(model, AR1_PARAMS, ys, **options):
        assert caveat in js.Caveat(result.caveats) and caveat.name in str(result)


@pytest.mark.parametrize(
    ("changes", "ys", "options", "status"),
    [
        ({}, np.append(SHORT[:5], 16.0), {"kernel": js.pimh(64)}, js.Status.COLLAPSE),
        (
            {"log_transition": lambda new, x, p, u: norm.logpdf(new, p["a"] * x, 3.0)},
            SHORT,
            {},
            js.Status.DENSITY_MISMATCH,
        ),
    ],
)
def test_what_an_eager_call_refuses_is_a_status_under_jit(changes, ys, options, status):
    model, options = AR1._replace(**changes), support.SMALL | options
    with pytest.raises(js.SmoothingError) as caught:
        js.smooth(key(0), model, AR1_PARAMS, ys, **options)
    result = traced(model, AR1_PARAMS, ys, **options)
    assert caught.value.status == result.status == status and np.isnan(result.mean).all()


def test_the_settings_of_tune_give_what_smooth_finds():
    model, moves, ys, truth = support.discrete()
    settings = js.tune(key(0), model, moves, ys).settings
    assert settings["kernel"].uses_guide
    found = traced(model, moves, ys, **settings)
    assert_unbiased(found, truth)
    assert found.stderr.max() < 1e-3


def test_a_gradient_with_no_settings_falls_back_too():
    def seen(y, x):
        return norm.logpdf(y, x * x, 0.5)

    ys, grid = np.array([1.2, 0.9, 1.5, 1.1]), np.linspace(-5, 5, 900)
    model = js.Model(
        lambda k, p: p + 0.4 * random.normal(k),
        lambda k, x, p, u: 0.9 * x + 0.3 * random.normal(k),
        lambda y, x, p, u: seen(y, x),
        lambda new, x, p, u: norm.logpdf(new, 0.9 * x, 0.3),
        lambda x, p: norm.logpdf(x, p, 0.4),
    )
    mean = gaussian_steps(grid, (0.1, 0.4), lambda x: 0.9 * x, 0.3, seen, ys).mean[0]
    with unreliable():
        found = jax.jit(lambda p: js.score(key(0), model, p, ys))(jnp.float32(0.1))
    assert js.Caveat.FELL_BACK in js.Caveat(found.caveats)
    assert_unbiased(found, (mean - 0.1) / 0.4**2)


@pytest.mark.wide
def test_a_likelihood_and_meeting_times_need_no_kernel():
    values = jax.jit(jax.vmap(lambda k: js.log_likelihood(k, AR1, AR1_PARAMS, SHORT)))
    ratios = np.exp(values(jax.random.split(key(0), 200)) - kalman_ar1(SHORT).log_likelihood)
    assert abs(sample_z(ratios, 1)) < TOLERANCE and ratios.std() < 0.05
    given = {"kernel": js.pimh(16), "num_replicates": 20}
    waits = jax.jit(lambda k: js.meeting_times(k, AR1, AR1_PARAMS, SHORT, **given))(key(0))
    np.testing.assert_array_equal(waits, js.meeting_times(key(0), AR1, AR1_PARAMS, SHORT, **given))
