"""`js.predict`, and the rows that are yet to come."""

import jax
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
    TOLERANCE,
    assert_same,
    assert_unbiased,
    kalman_ar1,
    unreliable,
    worst_z,
)

import jaxsmooth as js

MONTHS = pd.date_range("2023-10-31", periods=9, freq="ME", name="month")


@pytest.fixture(scope="module")
def ahead():
    return js.predict(key(0), AR1, AR1_PARAMS, pd.Series(SHORT, MONTHS[:6]), steps=3, **SMALL)


def test_means_and_intervals_are_those_of_the_kalman_smoother(ahead):
    exact = kalman_ar1(np.append(SHORT, [np.nan] * 3))
    means, sds = exact.means[1:], np.sqrt(np.ravel(exact.covariances)[1:] + 1)
    assert_unbiased(ahead, means)
    band, errors = ahead.posterior_band(0.9), ahead.posterior_band_stderr(0.9)
    assert worst_z(band, errors, stats.norm.interval(0.9, means, sds)) < TOLERANCE + 1
    assert worst_z(band, errors, stats.norm.interval(0.9, means, np.sqrt(sds**2 - 1))) > 10


def test_it_has_dates_a_plot_and_a_file(ahead, tmp_path):
    assert ahead.to_frame().index.equals(MONTHS) and "y[8]" in str(ahead)
    ahead.save(tmp_path / "ahead.npz")
    assert_same(loaded := js.load(tmp_path / "ahead.npz"), ahead)
    np.testing.assert_allclose(js.plot.prediction(loaded).lines[1].get_ydata()[:6], SHORT)


@pytest.mark.wide
def test_it_is_unbiased_where_the_chain_is_not():
    ys, settings = np.array([np.nan, np.nan, 5.0]), {"k": 0, "m": 0, "num_replicates": 6000}
    with unreliable():
        found = js.predict(key(0), AR1, AR1_PARAMS, ys, steps=1, kernel=js.cpf(16), **settings)
    truth = kalman_ar1(np.append(ys, np.nan)).means[1:]
    assert_unbiased(found, truth)
    plain = found.signed_paths.paths[:, :24].mean(1)
    assert worst_z(plain.mean(0), stats.sem(plain), truth) > TOLERANCE


def test_bad_calls_name_what_is_missing():
    ys, inputs = pd.Series(SHORT, MONTHS[:6]), pd.Series(1.0, MONTHS)
    for changes, message in [
        ({"inputs": inputs[:8]}, "no single row for 2024-06-30"),
        ({"inputs": np.ones(6)}, "has 6 rows, but needs 9"),
        ({"inputs": inputs.mask(MONTHS[7] == MONTHS)}, "NaN at 2024-05-31"),
        ({"model": AR1._replace(sample_observation=None)}, "needs model.sample_observation"),
        (
            {"ys": pd.Series(1.0, pd.to_datetime(["2020-01-01", "2020-01-09", "2020-01-11"]))},
            "no one step",
        ),
        ({"steps": -1}, "steps must be an integer"),
    ]:
        given = {"model": AR1, "params": AR1_PARAMS, "ys": ys, "steps": 3} | changes
        with pytest.raises(ValueError, match=message):
            js.predict(key(0), **given)


@pytest.mark.wide
def test_each_series_goes_on_from_its_own_end_with_inputs_by_label():
    model = js.Model(
        lambda k, p: jax.random.normal(k),
        lambda k, x, p, u: u + jax.random.normal(k),
        lambda y, x, p, u: norm.logpdf(y, x),
        sample_observation=lambda k, x, p, u: x + jax.random.normal(k),
    )
    inputs = pd.Series(np.arange(9.0) ** 2, MONTHS)
    series = {"a": inputs[:6] + 2, "b": inputs[2:5] - 2}
    settings = {"kernel": js.pimh(256), "k": 8, "m": 24, "num_replicates": 60}
    found = js.predict(
        key(0), model, {}, js.panel(series), steps=2, inputs=inputs[::-1], **settings
    ).to_frame()
    truth = pd.concat({"a": inputs[:8] + (np.arange(8) < 6), "b": inputs[2:7] - (np.arange(5) < 3)})
    assert found.index.equals(truth.index)
    assert worst_z(found["mean"].values, found["stderr"].values, truth.values) < TOLERANCE


@pytest.mark.wide
def test_it_works_under_jit_and_vmap_and_a_failed_draw_is_a_status():
    model = AR1._replace(sample_observation=lambda k, x, p, u: x + u * jax.random.normal(k))

    def run(k, ys, inputs):
        return js.predict(k, model, AR1_PARAMS, ys, steps=2, inputs=inputs, **SMALL)

    inputs = np.float32([np.ones(8), [1] * 7 + [np.inf]])
    found = jax.jit(jax.vmap(run))(jax.random.split(key(0)), np.stack([SHORT, SHORT]), inputs)
    assert found.status.tolist() == [0, js.Status.BAD_VALUE] and np.isnan(found.mean[1]).all()
    first, exact = jax.tree.map(lambda x: x[0], found), kalman_ar1(np.append(SHORT, [np.nan] * 2))
    assert_unbiased(first, exact.means[1:])
    truth = stats.norm.interval(0.9, exact.means[1:], np.sqrt(np.ravel(exact.covariances)[1:] + 1))
    assert (
        worst_z(first.posterior_band(0.9), first.posterior_band_stderr(0.9), truth) < TOLERANCE + 1
    )


@pytest.mark.wide
def test_after_a_posterior_the_states_beyond_the_data_follow_the_inputs_of_the_call():
    """Each state is its input plus noise, so the data tell nothing of the later ones."""
    model = js.Model(
        lambda k, p: jax.random.normal(k),
        lambda k, x, p, u: u + p * jax.random.normal(k),
        lambda y, x, p, u: norm.logpdf(y, x),
        sample_observation=lambda k, x, p, u: x + jax.random.normal(k),
    )
    ys = js.panel({"a": [0.0, 0, 0, np.nan], "b": [0.0, np.nan]})
    before = js.panel({"a": np.zeros(4), "b": np.zeros(2)})
    after = js.panel({"a": [0.0, 0, 0, 5, 6, 7], "b": [0.0, -3, -4, -5]})
    options = {"log_prior": lambda p: -p, "constraints": js.positive, "kernel": js.pimh(16)}
    result = js.posterior(key(0), model, 1.0, ys, inputs=before, **options)
    ahead = js.predict(key(1), model, result, ys, inputs=after, steps=2)
    assert_unbiased(ahead, np.array([[0, 0, 0, 5, 6, 7], [0, -3, -4, -5, -5, -5]]))
