"""Shifting or rescaling a model moves its answer alike, and float32 is right or refused."""

import jax
import numpy as np
import pytest
from jax.random import key
from jax.scipy.stats import norm
from support import AR1, AR1_PARAMS, SHORT, assert_unbiased, unreliable

import jaxsmooth as js
from jaxsmooth.model.bind import bind
from jaxsmooth.toolbox.backend.versions import enable_x64

WALK = js.Model(
    lambda key, p: p["level"] + 3 * p["unit"] * jax.random.normal(key),
    lambda key, x, p, u: x + p["unit"] * (p["drift"] + p["step"] * jax.random.normal(key)),
    lambda y, x, p, u: norm.logpdf(y, x, 3 * p["unit"]),
)
SETTINGS = {"kernel": js.pimh(16), "k": 16, "m": 160, "num_replicates": 30}


def walk(level=0.0, unit=1.0, drift=0.0, step=0.2, **options):
    params = {"level": level, "unit": unit, "drift": drift, "step": step}
    ys = level + unit * (SHORT + drift * np.arange(1, 7))
    return js.smooth(key(0), WALK, params, ys, **SETTINGS | options)


@pytest.mark.parametrize(
    "kernel",
    [js.pimh(16), *(pytest.param(k, marks=pytest.mark.slow) for k in (js.cpf(16), js.guided(8)))],
    ids=str,
)
@pytest.mark.longer
def test_shifting_or_rescaling_a_model_does_the_same_to_its_answer(kernel):
    with enable_x64(True):
        base = walk(kernel=kernel)
        for level, unit in [(5.4e8, 1.0), (0.0, 1e-9), (-3e12, 1e5)]:
            moved = walk(level, unit, kernel=kernel)
            pairs = [
                (moved.mean, base.mean),
                (moved.posterior_band()[0], base.posterior_band()[0]),
                (moved.expectation(lambda x: x).mean, base.expectation(lambda x: x).mean),
                (js.merge(moved).mean, base.mean),
            ]
            for found, expected in pairs:
                np.testing.assert_allclose((found - level) / unit, expected, atol=1e-5)
            np.testing.assert_allclose(moved.stderr / unit, base.stderr, rtol=1e-4)
            np.testing.assert_allclose(moved.posterior_sd() / unit, base.posterior_sd(), rtol=1e-4)


def test_float32_sums_add_no_more_error_than_storing_the_result():
    still = WALK._replace(
        sample_initial=lambda key, p: p["level"], sample_transition=lambda key, x, p, u: x
    )
    level = np.float32(54321.7)
    with enable_x64(False), unreliable():
        result = js.smooth(key(0), still, {"level": level, "unit": 1.0}, level + SHORT, **SETTINGS)
        assert (result.mean == level).all() and (
            result.expectation(lambda x: x).mean == level
        ).all()


def test_float32_agrees_with_the_exact_answer_or_is_refused():
    truth = np.asarray(
        js.kalman.smooth(js.kalman.LinearGaussian(0, 9, 1, 0.04, 1, 9), SHORT).means, float
    )
    with enable_x64(False):
        assert_unbiased(walk(2000.0), 2000 + truth)
        for case in [
            {"level": 5.4e6, "drift": 14.2, "step": 0.5},
            {"level": 151.2, "unit": 5e-5},
            {"level": 4e4, "step": 0.01},
        ]:
            with pytest.raises((ValueError, js.SmoothingError), match="float64"):
                walk(**case)


def test_times_that_float32_blurs_are_refused():
    days = np.arange(2000)
    with enable_x64(False):
        for times in (2015 + days / 8766, np.float32(2015 + days / 2191)):
            with pytest.raises(ValueError, match="inputs loses"):
                bind(AR1, AR1_PARAMS, np.zeros(2000), times)
        for harmless in (days / 365.25, 2015 + days / 365.25, 6e7 + 101 * days, np.sin(days / 58)):
            assert bind(AR1, AR1_PARAMS, np.zeros(2000), harmless).steps.u.shape == (2000,)
