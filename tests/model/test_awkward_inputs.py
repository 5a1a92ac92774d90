"""Inputs that must give the right answer."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.random import key
from jax.scipy.stats import norm
from scipy import stats
from support import (
    AR1,
    AR1_PARAMS,
    SHORT,
    SMALL,
    assert_same,
    assert_unbiased,
    forward_backward,
    kalman_ar1,
    smooth_short,
    unreliable,
)

import jaxsmooth as js
from jaxsmooth.model.bind import bind
from jaxsmooth.toolbox.backend.versions import enable_x64

GAP = [1, None, 2, 3, 0, -1]
AS_FLOATS = np.array(GAP, float)


@pytest.mark.parametrize(
    "ys",
    [
        GAP,
        tuple(GAP),
        [1, pd.NA, 2, 3, 0, -1],
        np.ma.masked_equal([1, 9, 2, 3, 0, -1], 9),
        pd.Series(AS_FLOATS, index=pd.date_range("2020", periods=6)),
        pd.Series(GAP, dtype="Int64"),
        pd.Series(GAP, dtype="Float64"),
        pd.Series(GAP, dtype=object),
        jnp.asarray(AS_FLOATS),
    ],
)
def test_any_container_gives_the_result_of_a_float_array(ys):
    assert_same(smooth_short(ys), smooth_short(AS_FLOATS))


def test_frames_rows_and_counts():
    frame = pd.DataFrame({"a": pd.array([1, None, None], "Int64"), "b": [0.5, 2, np.nan]})
    for ys in (frame, [[1, 0.5], [None, 2], None]):
        steps = bind(AR1, AR1_PARAMS, ys).steps
        np.testing.assert_array_equal(steps.y, [[1, 0.5], [np.nan, 2], [np.nan, np.nan]])
        assert steps.observed.tolist() == [True, True, False]
    with unreliable():
        assert bind(AR1, AR1_PARAMS, np.array([100_000_001, 3])).steps.y.tolist() == [
            100_000_001,
            3,
        ]
    whole = np.array([1, 0, 2, 3, 0, -1])
    # The two programs may round differently, which among many particles would change a draw.
    found, expected = (
        js.compare.particle_filter(key(0), AR1, AR1_PARAMS, y, num_particles=8)
        for y in (whole, whole * 1.0)
    )
    np.testing.assert_allclose(found.means, expected.means, atol=1e-5)


def test_python_integers_in_params_are_real_numbers():
    assert_same(
        smooth_short(params={"a": 1, "q": 1, "r": 2}),
        smooth_short(params={"a": 1.0, "q": 1.0, "r": 2.0}),
    )
    score = jax.eval_shape(
        lambda p: js.score(key(0), AR1, p, SHORT, **SMALL).mean, {"a": 1, "q": 1, "r": 2}
    )
    assert all(jnp.issubdtype(score[name].dtype, jnp.floating) for name in "aqr")


@pytest.mark.parametrize("missing", [slice(3), slice(-1, None), slice(None)])
def test_missing_rows(missing):
    ys = SHORT.copy()
    ys[missing] = np.nan
    assert_unbiased(smooth_short(ys), kalman_ar1(ys).means)


@pytest.mark.wide
def test_states_of_any_shape_and_dtype_with_inputs():
    size = 100

    def state(x, count):
        parts = {"one": x[None], "two": jnp.stack([x, -x]), "many": jnp.full(size, x)}
        return parts | {"x": x, "count": count, "flag": x > 0, "half": x.astype(jnp.float16)}

    model = js.Model(
        lambda key, p: state(jax.random.normal(key), jnp.int8(0)),
        lambda key, s, p, u: state(
            0.9 * s["x"] + u["push"] + jax.random.normal(key), s["count"] + 1
        ),
        lambda y, s, p, u: norm.logpdf(y["seen"] - u["offset"], s["one"][0]),
    )
    inputs = {"push": np.array([1.0, -2.0, 0.5]), "offset": [3, 0, -1]}
    drift = np.array([0, 1, -1.1, -0.49])
    ys = {"seen": SHORT[:3] + drift[1:] + inputs["offset"]}
    result = js.smooth(key(0), model, None, ys, inputs=inputs, **SMALL | {"kernel": js.cpf(size)})
    exact = kalman_ar1(SHORT[:3])
    means = np.asarray(exact.means) + drift
    np.testing.assert_allclose(result.mean["count"], np.arange(4), rtol=1e-5)
    found = result.with_estimates(
        {name: result.estimates[name] for name in ("x", "flag", "many", "two")}
    )
    flags = stats.norm.cdf(means / np.sqrt(exact.covariances))
    truth = {
        "x": means,
        "flag": flags,
        "many": np.tile(means, (size, 1)).T,
        "two": np.c_[means, -means],
    }
    assert_unbiased(found, truth)


def test_one_step_two_particles_and_no_burn_in():
    with unreliable():
        result = smooth_short([1.5], kernel=js.cpf(2), k=0, m=0, num_replicates=5000)
    assert_unbiased(result, kalman_ar1([1.5]).means)


@pytest.mark.wide
def test_bounded_noise_kills_particles_and_initial_filters():
    model = AR1._replace(
        log_observation=lambda y, x, p, u: jnp.log(
            jnp.maximum(1 - jnp.abs(y - x), 0) ** p["power"]
        ),
        sample_observation=None,
    )
    ys, grid = np.array([1.5, 0.5]), np.linspace(-7, 7, 1401)
    moves = stats.norm.pdf(grid[None] - 0.9 * grid[:, None])

    def exact(power):
        likelihoods = np.maximum(1 - np.abs(ys[:, None] - grid[None]), 0) ** power
        return forward_backward(stats.norm.pdf(grid), moves, likelihoods)

    params, options = (
        AR1_PARAMS | {"power": 1.0},
        {"kernel": js.cpf(6), "k": 10, "m": 40, "num_replicates": 1000},
    )
    with unreliable():
        result = js.score(key(0), model, params, ys, **options)
    assert (result.cost > js.compare.cost(result.meeting_times, 40, 1)).any()
    slope = (exact(1.01)[1] - exact(0.99)[1]) / 0.02
    assert_unbiased(result.with_estimates(result.estimates["power"]), slope)


@pytest.mark.wide
def test_log_densities_far_from_zero():
    model = AR1._replace(
        log_observation=lambda y, x, p, u: p["shift"] + norm.logpdf(y, x), sample_observation=None
    )
    for shift in (-1e5, 1e4):
        result = js.smooth(key(0), model, AR1_PARAMS | {"shift": shift}, SHORT, **SMALL)
        assert_unbiased(result, kalman_ar1(SHORT).means)


@pytest.mark.parametrize("count", [0, 3, 40, 1e4, 1e8])
def test_count_densities_in_float32_agree_with_float64(count):
    rate, trials = max(count, 1), 4 * max(count, 1)
    spread = np.float32(np.linspace(-3, 3, 7) / np.sqrt(rate))
    with enable_x64(False):
        for model, centre, exact in [
            (
                js.models.poisson_counts(),
                np.log(rate),
                lambda x: stats.poisson.logpmf(count, np.exp(x)),
            ),
            (
                js.models.binomial_counts(int(trials)),
                -np.log(3),
                lambda x: stats.binom.logpmf(count, trials, 1 / (1 + np.exp(-x))),
            ),
        ]:
            states = np.float32(centre) + spread
            found = jax.vmap(lambda x, m=model: m.log_observation(jnp.float32(count), x, {}, None))(
                states
            )
            np.testing.assert_allclose(
                found, exact(states.astype(np.float64)), atol=1e-4 + 8e-6 * rate**0.5
            )
