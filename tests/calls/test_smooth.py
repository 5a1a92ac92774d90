import dataclasses
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.random import key
from scipy import stats
from support import (
    AR1,
    AR1_PARAMS,
    SHORT,
    SMALL,
    TOLERANCE,
    assert_same,
    assert_unbiased,
    compilations,
    kalman_ar1,
    smooth_short,
    unreliable,
)

import jaxsmooth as js
from jaxsmooth.calls.reliability import warn_if_imprecise
from jaxsmooth.runtime import blocks
from jaxsmooth.toolbox.backend.versions import enable_x64


def test_new_values_and_settings_compile_nothing():
    smooth_short()
    with compilations() as events:
        result = smooth_short(SHORT[::-1], {"a": 0.5, "q": 2, "r": 1}, 1, k=9, m=30, lag=2)
    assert not events
    assert_unbiased(result, kalman_ar1(SHORT[::-1], {"a": 0.5, "q": 2, "r": 1}).means)
    with compilations() as events:
        jax.jit(lambda x: x * 3.25)(1.0)
    assert events


def test_a_replicate_depends_on_the_key_and_its_index_alone():
    whole = smooth_short()
    assert_same(whole, smooth_short(workers=1))
    assert_same(whole, js.smooth(jax.random.PRNGKey(0), AR1, AR1_PARAMS, SHORT, **SMALL))
    part = smooth_short(first_replicate=150, num_replicates=50)
    np.testing.assert_array_equal(part.estimates, whole.estimates[150:])
    np.testing.assert_array_equal(whole.cost, js.compare.cost(whole.meeting_times, 24, 1))


def test_batches_under_jit_and_vmap_with_ragged_series_and_failures():
    @jax.jit
    @jax.vmap
    def run(ys, r):
        return js.smooth(key(0), AR1, AR1_PARAMS | {"r": r}, ys, **SMALL)

    padded = np.where(np.arange(6) < 4, SHORT, np.nan)
    impossible = np.where(np.arange(6) == 2, np.inf, SHORT)
    batch = run(np.stack([SHORT, padded, SHORT, impossible]), np.array([1.0, 0.8, -1.0, 1.0]))
    first, second = (jax.tree.map(lambda leaf, i=i: leaf[i], batch) for i in (0, 1))
    # Round-off can change a draw, and with it that one replicate.
    assert np.isclose(first.estimates, smooth_short().estimates, atol=1e-4).all(1).mean() > 0.9
    assert_unbiased(second, kalman_ar1(padded, AR1_PARAMS | {"r": 0.8}).means)
    assert batch.status[3] == js.Status.IMPOSSIBLE_OBSERVATION and np.isnan(batch.mean[3]).all()
    assert "IMPOSSIBLE_OBSERVATION" in repr(jax.tree.map(lambda leaf: leaf[3], batch))
    assert "Estimate" in repr(batch)


@pytest.mark.wide
def test_under_jit_no_setting_is_needed_and_not_meeting_is_a_status():
    @jax.jit
    def run(r):
        options = {"kernel": js.cpf(8), "max_iterations": 150}
        return js.smooth(key(0), AR1, AR1_PARAMS | {"r": r}, SHORT[:3], **options)

    assert_unbiased(run(2.0), kalman_ar1(SHORT[:3], AR1_PARAMS | {"r": 2.0}).means)
    failed = run(1e-3)
    assert failed.status == js.Status.NOT_MET and np.isnan(failed.mean).all()


@pytest.mark.wide
def test_general_and_additive_test_functions():
    inputs, means = np.arange(1.0, 7), np.asarray(kalman_ar1(SHORT).means)
    variances = np.asarray(kalman_ar1(SHORT).covariances)
    options = SMALL | {"kernel": js.cpf(16, sampling="backward"), "inputs": inputs}

    def general(path):
        return {"squares": path**2, "positive": path[3] > 0}

    result = js.smooth(key(0), AR1, AR1_PARAMS, SHORT, h=general, **options)
    truth = {
        "squares": means**2 + variances,
        "positive": stats.norm.cdf(means[3] / variances[3] ** 0.5),
    }
    assert_unbiased(result, truth)

    h = js.Additive(lambda x_next, x, y, p, u: u * x_next - y * x, lambda x, p: p["a"] * x)
    result = js.smooth(key(0), AR1, AR1_PARAMS, SHORT, h=h, **options)
    assert_unbiased(result, 0.9 * means[0] + inputs @ means[1:] - SHORT @ means[:-1])


def test_posterior_summaries_are_those_of_the_smoothing_law():
    result, exact = smooth_short(num_replicates=2000), kalman_ar1(SHORT)
    sd = np.sqrt(exact.covariances)
    np.testing.assert_allclose(result.signed_paths.weights.sum(1), 1, atol=1e-5)
    squares = result.expectation(lambda path: (path - exact.means) ** 2)
    assert_unbiased(squares, exact.covariances)
    assert (abs(result.posterior_sd() - sd) < TOLERANCE * squares.stderr / (2 * sd)).all()
    np.testing.assert_array_equal(result.posterior_quantile(0.25), result.posterior_band(0.5)[0])
    for bound, level in zip(result.posterior_band(0.8), (0.1, 0.9), strict=True):
        error = result.expectation(lambda path, b=bound: path <= b).stderr
        assert (abs(stats.norm.cdf(bound, exact.means, sd) - level) < TOLERANCE * error).all()


def test_an_interval_narrower_than_the_rounding_still_covers():
    truth = 1e5 + np.linspace(0, 1, 1000)
    draws = truth + np.random.default_rng(0).normal(0, 0.008, (64, 1000))
    lower, upper = smooth_short().with_estimates(draws.astype(np.float32)).interval()
    assert np.mean((np.asarray(lower) <= truth) & (truth <= np.asarray(upper))) > 0.93


@pytest.mark.longer
def test_intervals_cover_at_their_level_one_by_one_and_all_at_once():
    truth, whole = (
        np.asarray(kalman_ar1(SHORT).means),
        smooth_short(num_replicates=8000, num_paths=32),
    )
    groups = jax.vmap(whole.with_estimates)(whole.estimates.reshape(200, 40, 7))
    group = dataclasses.replace(whole, meeting_times=whole.meeting_times[:40])

    def covers(mean, stderr, simultaneous):
        one = dataclasses.replace(group, mean=mean, stderr=stderr)
        lower, upper = one.interval(0.8, simultaneous=simultaneous)
        return (lower < truth) & (truth < upper)

    margin = 3.5 * np.sqrt(0.8 * 0.2 / 200)
    single = jax.vmap(lambda m, s: covers(m, s, False))(groups.mean, groups.stderr)
    joint = jax.vmap(lambda m, s: covers(m, s, True))(groups.mean, groups.stderr).all(1)
    assert abs(single.mean() - 0.8) < margin
    assert joint.mean() > 0.8 - margin > single.all(1).mean()


def test_unreliable_intervals_are_warned_of():
    with pytest.warns(js.ReliabilityWarning, match="bias correction makes"):
        smooth_short(SHORT * 2, k=0, m=0)
    with pytest.warns(js.ReliabilityWarning, match="num_replicates=1 "):
        lone = smooth_short(num_replicates=1, lanes=2)
    assert np.isnan(lone.stderr).all() and np.isfinite(lone.mean).all()


def test_one_dominant_replicate_is_warned_of():
    result = smooth_short()
    spiked = dataclasses.replace(result, estimates=result.estimates.at[5].add(50))
    with pytest.warns(js.ReliabilityWarning, match="heavy tails"):
        warn_if_imprecise(spiked, js.Options())


def test_a_progress_bar_appears_on_long_runs_only(capsys, monkeypatch):
    smooth_short()
    capsys.readouterr()
    smooth_short()
    assert not capsys.readouterr().err
    run_blocks = blocks.run_blocks

    def slow(*arguments):
        time.sleep(2.1)
        yield from run_blocks(*arguments)

    monkeypatch.setattr(blocks, "run_blocks", slow)
    smooth_short()
    assert "/200" in capsys.readouterr().err


def test_smoothing_cannot_be_differentiated():
    def through_params(a):
        return smooth_short(params=AR1_PARAMS | {"a": a}).mean[0]

    def through_closure(a):
        return smooth_short(h=lambda path: a * path).mean[0]

    for function in (through_params, through_closure):
        with pytest.raises(TypeError, match="would be biased"):
            jax.jacfwd(function)(0.9)


@pytest.mark.wide
def test_settings_made_by_a_context_manager_reach_the_workers():
    flipped = not jax.config.jax_enable_x64
    with enable_x64(flipped), unreliable():
        result = smooth_short()
        assert result.estimates.dtype == (jnp.float64 if flipped else jnp.float32)
        assert_unbiased(result, kalman_ar1(SHORT).means)
