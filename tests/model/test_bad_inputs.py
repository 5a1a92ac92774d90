"""Inputs that must give a clear error or a warning, from every public function that takes them."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.random import key
from jax.scipy.stats import norm
from support import AR1, AR1_PARAMS, SHORT, SMALL, smooth_short

import jaxsmooth as js
from jaxsmooth.toolbox.backend.versions import enable_x64

TAKE_OPTIONS = [
    js.smooth,
    js.score,
    js.information,
    js.log_likelihood,
    js.fit,
    js.tune,
    js.meeting_times,
]
TAKE_DATA = [
    *TAKE_OPTIONS,
    js.check_model,
    js.cpf(4).init,
    js.compare.particle_filter,
    js.compare.genealogy_smoother,
    js.compare.fixed_lag_smoother,
    js.compare.ffbs,
    functools.partial(js.compare.cpf_chain, kernel=js.cpf(4)),
]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"inputs": np.zeros(5)}, "inputs has 5 rows but ys has 6"),
        ({"ys": []}, "ys is empty"),
        ({"ys": 1.0}, "ys is a scalar"),
        ({"ys": [1.0, "n/a", 2.0]}, "ys holds 'n/a' at row 1"),
        (
            {"ys": pd.DataFrame({"y": [1.0], "day": ["Monday"]})},
            "ys column 'day'",
        ),
        ({"ys": np.array(["2020-01-01"], "datetime64[ns]")}, "at row 0, which is not a number"),
        ({"ys": [[1.0, 2.0], [0.0, np.inf]]}, "ys is infinite at row 1, column 1"),
        ({"ys": [[1.0, 2.0], [3.0]]}, "ys row 1 has shape"),
        ({"params": AR1_PARAMS | {"q": np.nan}}, r"params\['q'\] holds NaN"),
        ({"key": 0}, r"key must be .* jax.random.key\(0\)"),
        ({"model": tuple(AR1)}, "model must be a js.Model"),
        (
            {"model": AR1._replace(log_observation=lambda y, x, p, u: jnp.zeros(1))},
            r"log_observation must return a scalar.*float\d+\[1\]",
        ),
        (
            {"model": AR1._replace(sample_transition=lambda key, x, p, u: x[None])},
            r"sample_transition .* expected float\d+\[\], .* found float\d+\[1\]",
        ),
        (
            {"model": AR1._replace(sample_initial=lambda key, p: 0)},
            r"sample_transition .* expected int\d+\[\], .* found float\d+\[\]",
        ),
        (
            {"model": js.models.ar1(proposal=True)._replace(log_transition=None)},
            "proposal needs model.log_transition",
        ),
    ],
)
def test_bad_data_and_models(change, message):
    for function in TAKE_DATA:
        arguments = {"key": key(0), "model": AR1, "params": AR1_PARAMS, "ys": SHORT} | change
        with pytest.raises((ValueError, TypeError), match=message):
            function(**arguments)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"num_replicates": -1}, "num_replicates must be an integer from 1"),
        ({"num_replicates": 2.5}, "num_replicates must be an integer"),
        ({"lag": 0}, "lag must be an integer from 1"),
        ({"kernel": "cpf"}, r"kernel must be js.cpf"),
        ({"num_replicate": 5}, "Unknown option 'num_replicate'. Did you mean num_replicates"),
        (
            {"kernel": js.cpf(10**9), "memory_limit": 1e9},
            r"needs about [\d,.]+ GB, .* limit is 1.0 GB",
        ),
    ],
)
def test_bad_options(options, message):
    for function in TAKE_OPTIONS:
        with pytest.raises((ValueError, TypeError, MemoryError), match=message):
            function(key(0), AR1, AR1_PARAMS, SHORT, **options)


def test_bad_settings():
    with pytest.raises(ValueError, match="k=5 and m=4"):
        smooth_short(k=5, m=4)
    for make in (js.cpf, js.pimh):
        with pytest.raises(ValueError, match="num_particles must be an integer from 2"):
            make(1)
    with pytest.raises(ValueError, match="sampling must be one of 'trace', 'ancestor', 'backward'"):
        js.cpf(8, sampling="backwards")
    with pytest.raises(MemoryError, match="keep_estimates=False"):
        smooth_short(num_replicates=10**8, memory_limit=1e9)


def test_a_missing_density_is_named_with_the_alternative():
    bare = AR1._replace(log_transition=None, sample_observation=None)
    for sampling in ("ancestor", "backward"):
        with pytest.raises(ValueError, match=r'log_transition.*sampling="trace"'):
            js.smooth(key(0), bare, AR1_PARAMS, SHORT, kernel=js.cpf(8, sampling=sampling))
    for function in (js.score, js.information, js.fit):
        with pytest.raises(ValueError, match=r"log_initial.*pathwise=True"):
            function(key(0), AR1._replace(log_initial=None), AR1_PARAMS, SHORT, kernel=js.cpf(8))
    with pytest.raises(ValueError, match="sample_observation"):
        js.simulate(key(0), bare, AR1_PARAMS, 5)


NOT_FINITE = (np.nan, np.inf, -np.inf)


def _spoil(value, x, u, code):
    """Spoil one function, at the step and for the particles that the input picks."""
    return jnp.where(
        (u["code"] == code) & (x > u["above"]), jnp.array(NOT_FINITE)[u["value"]], value
    )


SPOILABLE = js.Model(
    AR1.sample_initial,
    AR1.sample_transition,
    lambda y, x, p, u: _spoil(norm.logpdf(y, x).sum(), x, u, 1),
    lambda x_next, x, p, u: _spoil(norm.logpdf(x_next, 0.9 * x), x, u, 2),
    proposal=js.Proposal(
        lambda key, x, y, p, u: _spoil(0.9 * x + jax.random.normal(key), x, u, 3),
        lambda x_next, x, y, p, u: _spoil(norm.logpdf(x_next, 0.9 * x), x, u, 4),
    ),
    log_lookahead=lambda y, x, p, u: _spoil(0.0, x, u, 5),
)


@pytest.mark.parametrize(
    ("code", "value", "above", "message"),
    [
        (1, np.nan, 3, "log_observation returned NaN or .inf at time step 4"),
        (1, np.inf, 3, "log_observation returned NaN or .inf at time step 4"),
        (2, np.nan, 3, "log_transition returned NaN or .inf at time step 4"),
        (3, np.nan, 3, "A sampler .* by time step 4"),
        (4, np.nan, 3, "proposal.log_density returned NaN or .inf at time step 4"),
        (5, np.nan, 3, "log_lookahead returned NaN or .inf at time step 4"),
        (1, -np.inf, -99, "Every particle finds the observation at time step 4 .* impossible"),
        (0, np.nan, 0, r"time step 2 \(row 1 of ys\).*partly missing.*jnp.where"),
    ],
)
def test_a_failing_function_is_named_with_its_time_step(code, value, above, message):
    ys = np.c_[SHORT, SHORT]
    ys[1, 0] = ys[1, 0] if code else np.nan
    # Rare particles at one step, and then most particles from that step on.
    for rows, threshold in [(np.arange(6) == 3, above), (np.arange(6) >= 3, min(above, -1))]:
        inputs = {
            "code": code * rows,
            "above": np.full(6, threshold),
            "value": np.full(6, [str(v) for v in NOT_FINITE].index(str(value))),
        }
        with pytest.raises(js.SmoothingError, match=message):
            js.smooth(key(0), SPOILABLE, AR1_PARAMS, ys, inputs=inputs, **SMALL)


def test_a_test_function_that_is_not_finite():
    with pytest.raises(js.SmoothingError, match="being averaged"):
        smooth_short(h=jnp.log, kernel=js.pimh(4))


def test_a_variance_for_a_standard_deviation_is_refused_wherever_it_would_be_used():
    slipped = AR1._replace(
        log_transition=lambda x_next, x, p, u: norm.logpdf(x_next, 0.9 * x, p["q"] ** 2)
    )
    kernel = js.cpf(16, sampling="ancestor")
    for function in TAKE_OPTIONS:
        with pytest.raises(js.SmoothingError, match=r"disagree.*js\.check_model"):
            function(key(0), slipped, AR1_PARAMS | {"q": 0.7}, SHORT, kernel=kernel)


def test_data_that_float32_cannot_hold_are_refused():
    with enable_x64(False):
        for function in TAKE_DATA:
            with pytest.raises(ValueError, match=r"Rescale.*float64"):
                function(key(0), AR1, AR1_PARAMS, 1e9 + np.arange(6.0))
