"""`js.filter` against the Kalman filter and a grid."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
import pytest
from jax.random import key
from scipy import special, stats
from support import (
    AR1,
    AR1_DATA,
    AR1_PARAMS,
    SHORT,
    TOLERANCE,
    gaussian,
    worst_z,
)

import jaxsmooth as js
from benchmarks.after_fit import COUNTS, on_grid

DAYS = pd.date_range("2024-02-27", periods=6, name="day")
GAPPY = np.where(np.arange(6) == 2, np.nan, SHORT)


def kalman(system, ys):
    """Filtered means and sds, row likelihoods, marginal residuals, and the predictions' moments."""
    mean, cov, move, noise, seen, error = (np.float64(x) for x in js.kalman.as_matrices(system))
    rows = []
    for y in np.reshape(ys, (len(ys), -1)):
        mean, cov, known = move @ mean, move @ cov @ move.T + noise, ~np.isnan(y)
        centre = seen @ mean
        gap, spread, value = y - centre, seen @ cov @ seen.T + error, 0.0
        if known.any():
            part = spread[np.ix_(known, known)]
            gain = cov @ seen[known].T @ np.linalg.inv(part)
            value = stats.multivariate_normal.logpdf(gap[known], cov=part)
            mean, cov = mean + gain @ gap[known], cov - gain @ seen[known] @ cov
        sd = np.sqrt(np.diag(spread))
        rows.append((mean, np.sqrt(np.diag(cov)), value, gap / sd, centre, sd))
    return tuple(map(np.array, zip(*rows, strict=True)))


def assert_like_kalman(run, system, ys):
    run, (means, sds, rows, residuals, centres, spreads) = jax.device_get(run), kalman(system, ys)
    seen, known = rows != 0, ~np.isnan(residuals).ravel()
    assert abs(run.log_likelihood - rows.sum()) < TOLERANCE * run.log_likelihood_stderr < 0.5
    assert run.log_likelihoods.sum() == pytest.approx(run.log_likelihood, 1e-5)
    assert not run.log_likelihoods[~seen].any()
    assert (
        worst_z(run.log_likelihoods[seen], run.log_likelihoods_stderr[seen], rows[seen]) < TOLERANCE
    )
    assert worst_z(run.mean[1:], run.stderr[1:], means) < TOLERANCE
    ends = run.posterior_band(0.9)[0][1:], run.posterior_band_stderr(0.9)[0][1:]
    assert worst_z(*ends, means + stats.norm.ppf(0.05) * sds) < TOLERANCE + 1
    found, errors = run.residuals.ravel(), run.residuals_stderr.ravel()
    assert np.isnan(found[~known]).all()
    assert worst_z(found[known], errors[known], residuals.ravel()[known]) < TOLERANCE
    assert worst_z(run.predicted, run.predicted_stderr, centres) < TOLERANCE
    upper = (run.predicted_band(0.9)[1].reshape(centres.shape) - centres) / spreads
    np.testing.assert_allclose(upper, stats.norm.ppf(0.95), atol=0.15)


@pytest.fixture(scope="module")
def run():
    return js.filter(key(0), AR1, AR1_PARAMS, pd.Series(GAPPY, DAYS))


def test_it_agrees_with_the_kalman_filter_and_not_with_the_smoother(run):
    system = js.models.ar1_system(AR1_PARAMS)
    assert_like_kalman(run, system, GAPPY)
    assert worst_z(run.mean, run.stderr, js.kalman.smooth(system, GAPPY).means) > 10 * TOLERANCE


def test_an_interval_far_from_zero_keeps_its_width(run):
    lower, upper = dataclasses.replace(run, mean=run.mean + 1e6, stderr=run.stderr / 1e9).interval()
    assert (upper > lower).all()


def test_frames_and_plots_keep_the_dates(run):
    for part in "states", "predicted", "log_likelihoods", "residuals":
        assert run.to_frame(part=part).index.equals(DAYS)
    assert len(js.plot.residuals(run)) == 4 and "log-likelihood" in str(run)
    np.testing.assert_array_equal(js.plot.states(run).lines[0].get_ydata(), run.mean[1:])


@pytest.mark.wide
def test_a_row_beyond_every_prediction_is_still_measured():
    ys = np.append(SHORT[:5], 8.5)
    found, exact = (
        js.filter(key(0), AR1, AR1_PARAMS, ys),
        kalman(js.models.ar1_system(AR1_PARAMS), ys),
    )
    assert abs(found.residuals[-1] - exact[3][-1, 0]) < 0.2 < found.residuals_stderr[-1]
    assert abs(found.log_likelihood - exact[2].sum()) < TOLERANCE * found.log_likelihood_stderr


def test_resume_refuses_what_does_not_go_on(run):
    later = pd.Series([0.1], DAYS[-1:] + pd.Timedelta(days=1))
    for model, params, ys, message in [
        (AR1, AR1_PARAMS | {"a": 0.5}, later, "other parameters"),
        (
            AR1._replace(log_observation=lambda y, x, p, u: -abs(y - x)),
            AR1_PARAMS,
            later,
            "another model",
        ),
        (AR1, AR1_PARAMS, pd.Series(GAPPY, DAYS), "only the new rows"),
        (AR1, AR1_PARAMS, np.zeros((1, 2)), "Keep the time axis"),
        (AR1, AR1_PARAMS, js.panel([later]), "earlier result has one series"),
    ]:
        with pytest.raises(ValueError, match=message):
            js.filter(key(0), model, params, ys, resume=run)


@pytest.mark.wide
def test_resume_adds_rows_and_leaves_the_old_ones(run):
    later = pd.Series(SHORT, DAYS + pd.Timedelta(days=6))
    both = js.filter(key(0), AR1, AR1_PARAMS, later, resume=run)
    assert_like_kalman(both, js.models.ar1_system(AR1_PARAMS), np.append(GAPPY, SHORT))
    np.testing.assert_array_equal(both.mean[:7], run.mean)
    assert both.to_frame().index.equals(DAYS.append(later.index))


@pytest.mark.wide
def test_precise_vector_data_are_filtered_by_the_guide():
    model, system, ys, _ = gaussian()
    system = system._replace(observation_cov=system.observation_cov * 1e-5)
    found = js.filter(key(0), model, system, ys)
    assert "look back" in found.method
    assert_like_kalman(found, system, ys)


@pytest.mark.slow
def test_the_guide_goes_on_from_an_earlier_result():
    model, system, ys, _ = gaussian()
    system = system._replace(observation_cov=system.observation_cov * 1e-5)
    found = js.filter(
        key(0), model, system, ys[::-1], resume=js.filter(key(0), model, system, ys[:3])
    )
    assert "look back" in found.method
    assert_like_kalman(found, system, np.concatenate([ys[:3], ys[::-1]]))


@pytest.mark.wide
def test_counts_in_a_panel_agree_with_a_grid():
    series = {"long": np.array([4, 0, 7, 12, 3, 5]), "short": np.array([1, 2, 9])}
    found = js.filter(key(0), js.models.poisson_counts(), COUNTS, js.panel(series))
    for index, ys in enumerate(series.values()):
        exact, rows = on_grid(COUNTS, ys), np.arange(len(ys))
        own = index, slice(len(ys))
        assert worst_z(found.mean[:, 1:][own], found.stderr[:, 1:][own], exact.means) < TOLERANCE
        logs = found.log_likelihoods[own], found.log_likelihoods_stderr[own]
        assert worst_z(*logs, exact.log_likelihoods) < TOLERANCE
        upper = exact.laws.cumsum(1)[rows, ys]
        limits = special.ndtri(np.clip([upper - exact.laws[rows, ys], upper], 0, 1))
        residuals = found.residuals[own]
        assert (
            worst_z(residuals, found.residuals_stderr[own], np.clip(residuals, *limits)) < TOLERANCE
        )
    assert np.isnan(found.residuals[1, 3:]).all() and len(found.to_frame(part="residuals")) == 9


@pytest.mark.slow
def test_residuals_of_counts_are_normal_only_under_the_true_model():
    model = js.models.poisson_counts()
    ys = js.simulate(key(1), model, COUNTS, 600)[1]
    true, false = (js.filter(key(0), model, p, ys) for p in (COUNTS, COUNTS | {"variance": 1.0}))
    assert stats.kstest(true.residuals, "norm").pvalue > 0.01
    assert stats.kstest(false.residuals, "norm").pvalue < 0.001


@pytest.mark.wide
def test_residuals_need_a_sampler_that_fits():
    bare = js.filter(key(0), AR1._replace(sample_observation=None), AR1_PARAMS, SHORT)
    with pytest.raises(ValueError, match=r"need model\.sample_observation"):
        bare.to_frame(part="residuals")
    with pytest.raises(TypeError, match="draw a row of ys"):
        js.filter(
            key(0), AR1._replace(sample_observation=lambda k, x, p, u: (x, x)), AR1_PARAMS, SHORT
        )


def test_a_stored_run_opens_whole_and_resumes(run, tmp_path):
    run.save(tmp_path / "run.npz")
    stored = js.load(tmp_path / "run.npz")
    assert str(stored) == str(run)
    for part in "states", "predicted", "residuals":
        pd.testing.assert_frame_equal(stored.to_frame(part=part), run.to_frame(part=part))
    later = pd.Series(SHORT, DAYS + pd.Timedelta(days=6))
    both = js.filter(key(0), AR1, AR1_PARAMS, later, resume=stored)
    assert_like_kalman(both, js.models.ar1_system(AR1_PARAMS), np.append(GAPPY, SHORT))
    other = AR1._replace(log_observation=lambda y, x, p, u: -abs(y - x))
    with pytest.raises(ValueError, match="another model"):
        js.filter(key(0), other, AR1_PARAMS, later, resume=stored)


class Pair(NamedTuple):
    level: float
    age: int


@pytest.mark.wide
def test_a_stored_panel_of_named_states_goes_on_from_each_end(tmp_path):
    model = js.Model(
        lambda k, p: Pair(AR1.sample_initial(k, p), 0),
        lambda k, x, p, u: Pair(AR1.sample_transition(k, x.level, p, u), x.age + 1),
        lambda y, x, p, u: AR1.log_observation(y, x.level, p, u),
    )
    series = {"long": (GAPPY, SHORT[:1]), "short": (SHORT[:2], SHORT[3:])}
    first, second = (js.panel({name: own[i] for name, own in series.items()}) for i in (0, 1))
    js.filter(key(0), model, AR1_PARAMS, first).save(tmp_path / "run.npz")
    assert isinstance(js.load(tmp_path / "run.npz", like=Pair(0, 0)).mean, Pair)
    both = js.filter(key(0), model, AR1_PARAMS, second, resume=js.load(tmp_path / "run.npz"))
    for index, parts in enumerate(series.values()):
        means = kalman(js.models.ar1_system(AR1_PARAMS), np.concatenate(parts))[0]
        own = index, slice(1, len(means) + 1)
        assert worst_z(both.mean.level[own], both.stderr.level[own], means) < TOLERANCE
    np.testing.assert_array_equal(both.mean.age[1], [0, 1, 2, 3, 4, 5, np.nan, np.nan])


@pytest.mark.wide
def test_with_its_size_given_it_is_the_same_under_jit_and_vmap():
    def run(ys, resume=None):
        return js.filter(key(0), AR1, AR1_PARAMS, ys, num_particles=1024, resume=resume)

    batch = np.stack([GAPPY, np.append(SHORT[:5], 40.0), np.append(SHORT[:5], np.inf)])
    found, eager = jax.jit(jax.vmap(run))(batch), run(GAPPY)
    first, system = jax.tree.map(lambda x: x[0], found), js.models.ar1_system(AR1_PARAMS)
    assert_like_kalman(first, system, GAPPY)
    np.testing.assert_allclose(first.mean, eager.mean, atol=1e-3)
    np.testing.assert_allclose(found.predicted_band()[0][0], eager.predicted_band()[0], atol=0.02)
    assert found.caveats[0] == 0 and js.Caveat.COLLAPSE in js.Caveat(found.caveats[1])
    assert found.status.tolist() == [0, js.Status.COLLAPSE, js.Status.IMPOSSIBLE_OBSERVATION]
    assert np.isnan(found.log_likelihood[2]) and np.isnan(found.mean[2]).all()
    assert_like_kalman(jax.jit(run)(SHORT, first), system, np.append(GAPPY, SHORT))
    with pytest.raises(TypeError, match="Give num_particles"):
        jax.jit(lambda ys: js.filter(key(0), AR1, AR1_PARAMS, ys))(SHORT)


@pytest.mark.wide
def test_under_jit_a_panel_uses_its_guides_and_falls_back_from_one_in_doubt():
    params, panel = AR1_PARAMS | {"r": 0.01}, js.panel([GAPPY, SHORT[:4]])
    guide = js.build_guide(AR1, params, panel, check=False)
    doubted = dataclasses.replace(
        guide, proposal=guide.proposal._replace(diagnostic=np.int32([3, 3]))
    )
    run = jax.jit(lambda g: js.filter(key(0), AR1, params, panel, num_particles=256, guide=g))
    good, bootstrap = run(guide), run(doubted)
    exact = sum(kalman(js.models.ar1_system(params), ys)[2].sum() for ys in panel.series)
    assert abs(good.log_likelihood - exact) < TOLERANCE * good.log_likelihood_stderr < 0.1
    assert good.caveats == 0 and js.Caveat.FELL_BACK in js.Caveat(bootstrap.caveats)
    # Bootstrap particles cannot follow such precise data.
    assert bootstrap.status == js.Status.COLLAPSE and np.isnan(bootstrap.log_likelihood)
    assert np.isnan(good.predicted[1, 4:]).all() and np.isfinite(good.predicted[0]).all()


@pytest.mark.wide
def test_rows_that_look_back_only_part_of_the_way_are_exact():
    params, ys = AR1_PARAMS | {"r": 0.1}, np.where(np.arange(44) == 36, np.nan, AR1_DATA[:44])
    guide = js.build_guide(AR1, params, ys, check=False)
    found = js.filter(key(0), AR1, params, ys, num_particles=512, guide=guide)
    assert "look back 32 rows" in found.method
    assert_like_kalman(found, js.models.ar1_system(params), ys)
