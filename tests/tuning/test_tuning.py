from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.random import key
from jax.scipy.stats import norm
from support import (
    AR1,
    AR1_PARAMS,
    SHORT,
    SMALL,
    assert_same,
    assert_unbiased,
    kalman_ar1,
    smooth_short,
)

import jaxsmooth as js
from jaxsmooth.guides.guide import Diagnostic
from jaxsmooth.results import storage
from jaxsmooth.tuning import guide_search, plan, sizing

KERNEL = SMALL["kernel"]
INTEGRATED = js.Model(
    lambda key, p: jax.random.normal(key, (2,)),
    lambda key, x, p, u: jnp.array([0.5 * x[0] + x[1], 0.5 * x[1] + jax.random.normal(key)]),
    lambda y, x, p, u: norm.logpdf(y, x[0]),
    lambda x_next, x, p, u: norm.logpdf(x_next[1], 0.5 * x[1]),
)


def tune(**options):
    return js.tune(key(0), AR1, AR1_PARAMS, SHORT, **options)


def test_given_settings_are_kept_and_the_choice_is_printed(capsys):
    tuning = tune(kernel=KERNEL, k=3, lag=2, num_replicates=77)
    assert (tuning.kernel, tuning.k, tuning.lag, tuning.num_replicates) == (KERNEL, 3, 2, 77)
    printed = capsys.readouterr().err
    assert f"m={tuning.m}" in printed and "why: the kernel was given" in printed
    assert tune(kernel=KERNEL, m=6).k <= 3


def test_the_pilot_shares_no_randomness_with_the_run():
    tuning = tune(kernel=KERNEL, num_replicates=40)
    times = smooth_short(num_replicates=40).meeting_times
    assert not np.array_equal(tuning.trials[0].meeting_times, times)
    assert tuning.k >= np.quantile(tuning.trials[0].meeting_times, 0.95)
    untuned = js.smooth(key(0), AR1, AR1_PARAMS, SHORT, kernel=KERNEL, num_replicates=40)
    assert_same(untuned, js.smooth(key(0), AR1, AR1_PARAMS, SHORT, **tuning.settings))


@pytest.mark.wide
def test_a_candidate_that_never_meets_is_passed_over_and_the_most_efficient_wins(monkeypatch):
    ladder = [js.cpf(2), KERNEL, js.cpf(16, sampling="ancestor", rao_blackwell=False)]
    monkeypatch.setattr(plan, "_kernels", lambda *_: (ladder, "by the test"))
    tuning = tune(max_iterations=100)
    assert [trial.met for trial in tuning.trials] == [False, True, True]
    averaged, plain = (trial.variance * trial.seconds for trial in tuning.trials[1:])
    assert tuning.kernel == KERNEL and averaged < plain
    with pytest.raises(js.SmoothingError, match="did not meet"):
        tune(max_iterations=1)


@pytest.mark.wide
def test_a_noiseless_component_is_guided_or_traced(monkeypatch):
    system = js.kalman.LinearGaussian(
        np.zeros(2), np.eye(2), [[0.5, 1], [0, 0.5]], np.diag([0.0, 1]), [[1, 0]], 1
    )
    result = js.smooth(key(0), INTEGRATED, None, SHORT)
    assert result.kernel.uses_guide
    monkeypatch.setattr(
        guide_search, "seek", lambda *_, **__: (None, guide_search.Diagnosis(Diagnostic.TOO_LARGE))
    )
    traced = js.smooth(key(0), INTEGRATED, None, SHORT)
    assert traced.kernel.sampling == "trace"
    assert_unbiased(traced, js.kalman.smooth(system, SHORT).means)
    assert_unbiased(result, js.kalman.smooth(system, SHORT).means)
    with pytest.raises(js.SmoothingError, match="noiseless"):
        js.smooth(key(0), INTEGRATED, None, SHORT, **SMALL)


def test_a_target_error_is_met_by_a_count_fixed_in_advance():
    result = smooth_short(num_replicates=None, target_stderr=0.004)
    assert 0.002 < result.stderr.max() <= 0.004
    assert_same(result, smooth_short(num_replicates=result.num_replicates))


def test_a_time_budget_fixes_the_count_from_the_pilots_pace(monkeypatch):
    now, pilot = [0.0], sizing._pilot

    def ten_milliseconds_each(task, settings, count, stage):
        now[0] += 0.01 * count
        return pilot(task, settings, count, stage)

    monkeypatch.setattr(sizing, "_pilot", ten_milliseconds_each)
    monkeypatch.setattr("time.monotonic", lambda: now[0])
    result = smooth_short(num_replicates=None, time_budget=5)
    assert 3.5 < now[0] + 0.01 * result.num_replicates <= 5
    assert_unbiased(result, kalman_ar1(SHORT).means)


@pytest.mark.wide
def test_a_call_seeks_its_guide_and_loads_its_checkpoint_once(monkeypatch, tmp_path):
    def score():
        return js.score(key(0), AR1, AR1_PARAMS, SHORT, checkpoint=tmp_path / "run.npz")

    first = score()
    for module, name in ((guide_search, "seek"), (storage, "load")):
        monkeypatch.setattr(module, name, mock.Mock(wraps=getattr(module, name)))
    assert_same(first, score())
    assert guide_search.seek.call_count == storage.load.call_count == 1
