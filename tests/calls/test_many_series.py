"""Large panels, backtests, and the results of batches."""

import functools

import chex
import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.random import key
from scipy import stats
from support import (
    AR1,
    AR1_PARAMS,
    SHORT,
    SMALL,
    TOLERANCE,
    assert_biased_without_correction,
    assert_same,
    assert_unbiased,
    compilations,
    kalman_ar1,
    sample_z,
    unreliable,
    worst_z,
)

import jaxsmooth as js
from jaxsmooth.results.signed_paths import SignedPaths, equally_weighted, quantiles
from jaxsmooth.runtime import over_series

COUNT = 70
DATA = np.random.default_rng(0).normal(0, 2, (COUNT, 6))
DAYS = pd.date_range("2026-03-01", periods=6)


def means_of(rows):
    return np.array([kalman_ar1(ys).means for ys in rows])


def ahead_of(ys, steps):
    """The exact means and deviations of the observations after `ys`."""
    exact = kalman_ar1(np.append(ys, [np.nan] * steps))
    return np.asarray(exact.means)[-steps:], np.sqrt(np.ravel(exact.covariances)[-steps:] + 1)


@functools.cache
def large(**options):
    settings = {"kernel": js.pimh(8), "k": 0, "m": 1, "num_replicates": 400} | options
    with unreliable():
        return js.smooth(key(0), AR1, AR1_PARAMS, js.panel(list(DATA / 2)), **settings)


@pytest.mark.longer
def test_the_series_of_a_large_panel_run_apart_and_stay_unbiased():
    result, truth = large(), means_of(DATA / 2)
    assert result.signed_paths.weights.shape == (400, 16, COUNT)
    assert np.median(result.stderr) < 0.06
    assert_unbiased(result, truth)
    assert_biased_without_correction(result, truth)
    assert_unbiased(result.expectation(lambda path: path[3]), truth[:, 3])


@pytest.mark.longer
def test_a_large_panel_resumes_from_its_file(tmp_path):
    large(num_replicates=12).save(tmp_path / "panel.npz")
    stored = js.load(tmp_path / "panel.npz")
    with unreliable():
        panel = js.panel(list(DATA / 2))
        resumed = js.smooth(key(0), AR1, AR1_PARAMS, panel, resume=stored, num_replicates=400)
    assert_same(resumed, large())


def test_a_function_of_several_series_needs_paths_that_were_asked_for():
    def gap(paths):
        return paths[0, 2] - paths[1, 2]

    with pytest.raises(ValueError, match="num_paths=32"):
        large().expectation(gap, each_series=False)
    assert (
        large(num_paths=8, num_replicates=12).expectation(gap, each_series=False).mean.shape == ()
    )


def test_one_series_of_a_panel_is_an_ordinary_result():
    result = large()
    own = result[3]
    chex.assert_trees_all_close(own.posterior_band(), tuple(x[3] for x in result.posterior_band()))
    columns = ["mean", "stderr", "posterior_sd", "band_upper"]
    np.testing.assert_allclose(own.to_frame()[columns], result.to_frame().loc[3][columns], 1e-5)
    assert len(list(result)) == COUNT
    with pytest.raises(KeyError, match="no 70"):
        result[COUNT]
    with pytest.raises(TypeError, match="one series"):
        own[0]


@given(st.lists(st.integers(0, 4000), min_size=1, max_size=200), st.integers(1, 40), st.booleans())
def test_parts_hold_each_series_once_with_all_its_rows(lengths, most, is_even):
    lengths = np.array(lengths)
    parts = over_series.divided(lengths, 4000, most, is_even)
    found = over_series.in_order(parts, [(p.series, p.num_steps + 0 * p.series) for p in parts])
    assert found[0].tolist() == list(range(len(lengths)))
    assert (found[1] >= lengths).all()
    assert len({(len(p.series), p.num_steps) for p in parts}) == len({p.num_steps for p in parts})


def test_many_short_series_do_not_pay_for_one_long_one():
    parts = over_series.divided(np.array([5000] + [40] * 3000), 5000, 16)
    assert sum(len(part.series) * part.num_steps for part in parts) < 2 * (5000 + 40 * 3000)


@pytest.mark.longer
def test_short_series_that_run_apart_go_on_as_exact_forecasts(monkeypatch):
    monkeypatch.setattr(over_series, "_ROWS_WORTH_A_PROGRAM", 0)
    rows, settings = [np.tile(DATA[0] / 2, 3), *DATA[1:] / 2], {"k": 0, "m": 1}
    with unreliable():
        result = js.smooth(
            key(0),
            AR1,
            AR1_PARAMS,
            js.panel(rows),
            kernel=js.pimh(16),
            num_replicates=400,
            **settings,
        )
    truth = means_of(np.pad(ys, (0, 18 - len(ys)), constant_values=np.nan) for ys in rows)
    assert np.median(result.stderr[1:, 10:]) < 0.1
    assert_unbiased(result, truth)
    assert_biased_without_correction(result, truth)
    # Only rows that come from the kept paths have just their mean.
    later = result.expectation(lambda path: path[10:]).mean
    np.testing.assert_allclose(later[1:], result.mean[1:, 10:], atol=1e-4)


@pytest.mark.longer
def test_short_series_are_filtered_for_about_their_own_length(monkeypatch):
    rows = [np.tile(DATA[0], 6), DATA[1], np.tile(DATA[2], 3)]
    whole = js.filter(key(0), AR1, AR1_PARAMS, js.panel(rows))
    monkeypatch.setattr(over_series, "_ROWS_WORTH_A_PROGRAM", 0)
    with compilations() as compiled:
        cut = js.filter(key(0), AR1, AR1_PARAMS, js.panel(rows))
    assert compiled and (np.isnan(cut.mean) == np.isnan(whole.mean)).all()
    assert np.nanmax(abs(cut.mean - whole.mean) / np.hypot(cut.stderr, whole.stderr)) < TOLERANCE
    resumed = js.filter(key(1), AR1, AR1_PARAMS, js.panel([[0.5]] * 3), resume=cut)
    exact = sum(kalman_ar1(np.append(ys, 0.5)).log_likelihood for ys in rows)
    assert abs(resumed.log_likelihood - exact) < TOLERANCE * resumed.log_likelihood_stderr < 0.6


@given(st.integers(0, 2**32))
def test_draws_with_equal_weights_have_the_quantiles_of_the_signed_ones(seed):
    rng = np.random.default_rng(seed)
    mass = rng.uniform(0, 0.1, (20, 1))
    weights = np.hstack([np.full((20, 6), 1 / 6), mass, -mass])
    signed = SignedPaths(rng.poisson(3, (20, 8, 2)) * 1.0, weights)
    draws, levels = equally_weighted(signed), (np.arange(120) + 0.5) / 120
    np.testing.assert_array_equal(np.sort(draws, 0), quantiles(signed, levels))
    plain = signed.paths[:, :6].reshape(120, 2)
    assert not ((plain[:, None] < plain[None]) & (draws[:, None] > draws[None])).any()


@functools.cache
def batch():
    def smooth(ys):
        return js.smooth(key(0), AR1, AR1_PARAMS, ys, **SMALL, num_paths=8)

    return jax.jit(jax.vmap(smooth))(np.stack([SHORT, -SHORT, SHORT + np.inf]))


@pytest.mark.longer
def test_a_batch_has_members_bands_frames_plots_and_a_file(tmp_path):
    results = batch()
    assert_unbiased(results[1], kalman_ar1(-SHORT).means)
    lower, _ = results.posterior_band()
    np.testing.assert_array_equal(lower[1], results[1].posterior_band()[0])
    assert np.isnan(lower[2]).all() and "2 OK" in repr(results)
    pd.testing.assert_frame_equal(results.to_frame().loc[1], results[1].to_frame())
    assert results.to_frame().index.names == ["series", "t"]
    line = js.plot.states(results, series=1).lines[0]
    np.testing.assert_array_equal(line.get_ydata(), results.mean[1, 1:])
    assert results.draws().shape == (3, 7, 1200)
    assert results.expectation(lambda path: path.sum()).mean.shape == (3,)
    results.save(tmp_path / "batch.npz")
    assert_same(js.load(tmp_path / "batch.npz")[1], results[1])


@pytest.mark.longer
def test_the_information_names_its_parameters():
    found = js.information(key(0), AR1, AR1_PARAMS, SHORT, **SMALL)
    assert found.to_frame()["mean"].unstack().loc["a", "r"] == found.mean[0, 2]
    assert "a, q" in repr(found)


@functools.cache
def backtest():
    flow = pd.Series(SHORT, DAYS)
    return js.predict(key(0), AR1, AR1_PARAMS, flow, steps=2, origins=["2026-03-03", DAYS[-1]])


@pytest.mark.longer
def test_each_origin_sees_only_the_rows_up_to_it():
    result = backtest()
    means, sds = np.swapaxes([ahead_of(SHORT[:count], 2) for count in (3, 6)], 0, 1)
    assert result.stderr.max() < 0.05
    assert_unbiased(result, means)
    ends = means + stats.norm.ppf(0.9) * sds
    assert worst_z(result.posterior_band(0.8)[1], result.posterior_band_stderr(0.8)[1], ends) < 5
    assert worst_z(result.mean[0], result.stderr[0], kalman_ar1(SHORT).means[4:6]) > 2 * TOLERANCE


def test_a_backtest_has_its_origins_and_its_data_in_frames(tmp_path):
    backtest().save(tmp_path / "backtest.npz")
    result = js.load(tmp_path / "backtest.npz")
    table = result.to_forecast_frame([0.8], name="ar")
    assert list(table) == [
        "unique_id",
        "ds",
        "cutoff",
        "y",
        "ar",
        "ar-median",
        "ar-lo-80",
        "ar-hi-80",
    ]
    assert table["ds"].dt.day.tolist() == [4, 5, 7, 8]
    assert table["cutoff"].dt.day.tolist() == [3, 3, 6, 6]
    np.testing.assert_allclose(table["y"], [*SHORT[3:5], np.nan, np.nan], 1e-6)
    np.testing.assert_array_equal(table["ar-hi-80"], np.ravel(result.posterior_band(0.8)[1]))
    assert result.to_frame().loc[(DAYS[2], DAYS[4]), "mean"] == result.mean[0, 1]
    assert result[DAYS[2]].to_frame().index.equals(DAYS[3:5])
    assert len(js.plot.prediction(result).lines[0].get_xdata()) == 2


def test_the_usual_libraries_score_a_backtest():
    import scoringrules
    from utilsforecast import evaluation, losses

    result = backtest()
    means, sds = ahead_of(SHORT[:3], 2)
    ours = scoringrules.crps_ensemble(SHORT[3:5], np.asarray(result.draws()[0]))
    np.testing.assert_allclose(ours, scoringrules.crps_normal(SHORT[3:5], means, sds), atol=0.06)
    table = result.to_forecast_frame([0.8], name="ar").dropna()
    scores = evaluation.evaluate(table, [losses.mae, losses.coverage], ["ar"], level=[80])
    assert scores["ar"].iloc[0] == pytest.approx(np.abs(SHORT[3:5] - means).mean(), abs=0.06)


@pytest.mark.parametrize(
    ("origins", "words"),
    [(["2026-02-01"], "outside the rows"), ([3], "labels like those"), ([], "at least one")],
)
def test_origins_that_are_no_rows_are_refused(origins, words):
    with pytest.raises((TypeError, ValueError), match=words):
        js.predict(key(0), AR1, AR1_PARAMS, pd.Series(SHORT, DAYS), steps=2, origins=origins)


def test_a_forecast_of_an_absent_time_is_refused():
    flow = pd.Series(SHORT, DAYS).drop(DAYS[3])
    with pytest.raises(ValueError, match="absent from ys within 2 steps"):
        js.predict(key(0), AR1, AR1_PARAMS, flow, steps=2, origins=DAYS[1])


@pytest.mark.wide
def test_a_backtest_of_a_ragged_panel_takes_each_series_inputs_and_compiles_once():
    model = js.Model(
        lambda key, p: jax.random.normal(key),
        lambda key, x, p, u: 0.9 * x + jax.random.normal(key),
        lambda y, x, p, u: jax.scipy.stats.norm.logpdf(y, x + u),
        sample_observation=lambda key, x, p, u: x + u + jax.random.normal(key),
    )
    rows = [ys[: 4 + index % 3] for index, ys in enumerate(np.vstack([DATA, -DATA]))]
    inputs = [100.0 * index + 10 * np.arange(len(ys) + 2) for index, ys in enumerate(rows)]
    panel = js.panel([ys + u[:-2] for ys, u in zip(rows, inputs, strict=True)])
    with compilations() as compiled:
        result = js.predict(
            key(0), model, {}, panel, inputs=js.panel(inputs), steps=2, origins=[4, 5]
        )
    # A fresh process reads the user's key and a group's, which are of two kinds.
    assert all(compiled.count(name) == 1 for name in compiled if name != "jit(_root)")
    pairs = [(i, count) for i, ys in enumerate(rows) for count in (4, 5) if count <= len(ys)]
    assert list(result.labels.names) == pairs
    truth = [ahead_of(rows[i][:n], 2)[0] + inputs[i][n : n + 2] for i, n in pairs]
    assert_unbiased(result, np.array(truth))
    assert result.to_frame().index.names == ["series", "origin", "t"]


@pytest.mark.wide
def test_a_large_ragged_panel_is_smoothed_scored_and_predicted_with_no_settings(monkeypatch):
    monkeypatch.setattr(over_series, "_ROWS_WORTH_A_PROGRAM", 100)
    rows = [np.tile(SHORT, 5), *DATA]
    given = AR1, AR1_PARAMS, js.panel(rows)
    result = js.smooth(key(0), *given)
    assert_unbiased(result, means_of(np.append(ys, [np.nan] * (30 - len(ys))) for ys in rows))
    errors = result.stderr / result.posterior_sd()
    assert np.median(errors[:, :7]) < 0.03 and np.median(errors[:, 7:]) < 0.06

    def exact(params):
        return sum(js.kalman.smooth(js.models.ar1_system(params), ys).log_likelihood for ys in rows)

    slopes = {
        name: (exact(AR1_PARAMS | {name: x + 0.01}) - exact(AR1_PARAMS | {name: x - 0.01})) / 0.02
        for name, x in AR1_PARAMS.items()
    }
    chex.assert_trees_all_close(js.score(key(1), *given).mean, slopes, rtol=0.01)
    ahead = js.predict(key(2), *given, steps=2)
    table = ahead.to_forecast_frame()
    errors = table["jaxsmooth"] - np.ravel([ahead_of(ys, 2)[0] for ys in rows])
    assert abs(sample_z(errors[::2], 0)) < TOLERANCE and errors.std() < 0.1
    assert table["ds"].tolist()[:4] == [31, 32, 7, 8]
