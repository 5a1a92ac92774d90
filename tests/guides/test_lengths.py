"""Lengths are rounded up, which must change no answer."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.random import key
from jax.scipy.stats import norm
from support import (
    AR1,
    AR1_DATA,
    AR1_PARAMS,
    assert_biased_without_correction,
    assert_same,
    assert_unbiased,
    kalman_ar1,
    unreliable,
)

import jaxsmooth as js
from jaxsmooth.mcmc.statistics.averages import path_mean
from jaxsmooth.model import padding
from jaxsmooth.model.bind import bind_target
from jaxsmooth.tracing import probe


@given(st.integers(1, 10**6))
def test_a_rounded_length_is_little_longer(length):
    assert length <= padding.rounded_length(length) <= 1.125 * length + 19


def test_padding_keeps_the_identity_of_a_problem():
    target = bind_target(AR1, AR1_PARAMS, AR1_DATA[:40])
    longer = padding.padded(target)
    assert (longer.num_steps, padding.unpadded(longer).num_steps) == (48, 40)
    signatures = (probe.probe(problem, path_mean)[1] for problem in (target, longer))
    np.testing.assert_allclose(*signatures, atol=1e-6)


@pytest.mark.wide
def test_one_more_row_compiles_nothing():
    compiled = []

    def note(name, seconds, **_):
        compiled.extend([name] * name.endswith("jaxpr_to_mlir_module_duration"))

    jax.clear_caches()
    jax.monitoring.register_event_duration_secs_listener(note)
    for length in (40, 41):
        before = len(compiled)
        result = js.smooth(key(0), AR1, AR1_PARAMS, AR1_DATA[:length])
        added = len(compiled) - before
        assert_unbiased(result, kalman_ar1(AR1_DATA[:length]).means)
        assert result.signed_paths.paths.shape[2] == length + 1
        assert (added > 0) == (length == 40)


@pytest.mark.wide
def test_a_padded_panel_runs_alike_under_jit():
    sites = js.panel([AR1_DATA[:40], AR1_DATA[40:75]])
    options = {"kernel": js.guided(16), "k": 1, "m": 8, "num_replicates": 64}
    eager = js.smooth(key(0), AR1, AR1_PARAMS, sites, **options)
    traced = jax.jit(lambda p: js.smooth(key(0), AR1, p, sites, **options).estimates)(AR1_PARAMS)
    # Rounding may tip a resampling, and so change a replicate.
    assert np.isclose(traced, eager.estimates, atol=1e-3).all((1, 2)).mean() > 0.9
    forecast = np.append(AR1_DATA[40:75], [np.nan] * 5)
    assert_unbiased(eager, np.stack([kalman_ar1(ys).means for ys in (AR1_DATA[:40], forecast)]))


@pytest.mark.wide
def test_a_model_that_would_overflow_in_the_padding_does_not():
    """The last input, which the padding repeats, multiplies the state by a million."""
    model = js.Model(
        lambda key, p: jax.random.normal(key),
        lambda key, x, p, u: u * x + jax.random.normal(key),
        lambda y, x, p, u: norm.logpdf(y, x),
    )
    ys, inputs = np.append(AR1_DATA[:32], np.nan), np.append(np.full(32, 0.9), 1e6)
    result = js.smooth(key(0), model, {}, ys, inputs=inputs)
    assert result.kernel.uses_guide and np.isfinite(result.mean).all()
    assert_same(result, js.smooth(key(0), model, {}, ys, inputs=inputs, **result.settings))


@pytest.mark.wide
def test_blocks_leave_the_padding_out():
    ys, settings = AR1_DATA[:35], {"k": 0, "m": 0, "num_replicates": 2000}
    with unreliable():
        result = js.smooth(key(0), AR1, AR1_PARAMS, ys, kernel=js.guided(4, block=6), **settings)
    assert_unbiased(result, kalman_ar1(ys).means)
    assert_biased_without_correction(result, kalman_ar1(ys).means)
