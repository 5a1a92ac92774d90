"""The names of columns, series and parameters, and the labels of rows ahead."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from jax.random import key, normal
from jax.scipy.stats import norm
from support import AR1, AR1_PARAMS, SHORT, TOLERANCE, assert_same, assert_unbiased, smooth_short

import jaxsmooth as js
from jaxsmooth.data.layout import Timing
from jaxsmooth.model.bind import bind, bind_target, bind_with_layouts
from jaxsmooth.results import to_arviz
from jaxsmooth.results.labels import labels_from
from jaxsmooth.results.signed_paths import SignedPaths
from jaxsmooth.toolbox import archive

RNG = np.random.default_rng(0)
X = pd.DataFrame({"price": RNG.normal(size=34), "promo": RNG.normal(size=34)})
SWAPPED, YS = X[["promo", "price"]], (X @ [2.0, -1.0]).to_numpy()[:30] + RNG.normal(size=30)
REGRESSION = js.Model(
    lambda k, p: 0.5 * normal(k),
    lambda k, x, p, u: 0.5 * x + 0.4 * normal(k),
    lambda y, x, p, u: norm.logpdf(y, x + u @ p["b"]),
    sample_observation=lambda k, x, p, u: x + u @ p["b"] + normal(k),
)
DRIVEN = js.Model(
    lambda k, p: normal(k),
    lambda k, x, p, u: p["a"] * u + 0.1 * normal(k),
    lambda y, x, p, u: norm.logpdf(y, x, 0.1),
    sample_observation=lambda k, x, p, u: x + 0.1 * normal(k),
)


def test_coefficients_and_the_series_of_a_panel_go_by_the_names_of_columns():
    named = {"b": pd.Series({"promo": -1.0, "price": 2.0})}
    for inputs in X[:30], pl.from_pandas(X[:30]):
        assert bind(REGRESSION, named, YS, inputs).params["b"].tolist() == [2, -1]
    both = bind_target(REGRESSION, named, js.panel([YS, YS]), js.panel([X[:30], SWAPPED[:30]]))
    np.testing.assert_array_equal(*both.steps.u)
    with pytest.raises(ValueError, match="'price' has another place"):
        bind(REGRESSION, {"b": pd.Series({"offer": -1.0, "price": 2.0})}, YS, X[:30])


@pytest.mark.wide
def test_a_fit_knows_its_columns_also_through_a_file(tmp_path):
    js.fit(key(0), REGRESSION, {"b": np.zeros(2)}, YS, inputs=X[:30]).save(tmp_path / "fit")
    fitted = js.load(tmp_path / "fit")
    assert_same(
        *(js.predict(key(0), REGRESSION, fitted, YS, steps=4, inputs=x) for x in (X, SWAPPED))
    )
    again = js.fit(key(1), REGRESSION, fitted.params, YS, inputs=SWAPPED[:30], resume=fitted)
    np.testing.assert_allclose(again.params["b"], fitted.params["b"], atol=0.1)


@pytest.mark.wide
def test_a_filter_goes_on_with_columns_and_series_in_any_order():
    params, ys = {"b": np.array([2.0, -1.0])}, {"north": YS[:4], "south": -YS[:4]}
    first = js.filter(key(0), REGRESSION, params, js.panel(ys), inputs=X[:4])
    news = {"north": YS[4:8], "south": 0 * YS[4:8]}
    same, other = (
        js.filter(key(1), REGRESSION, params, js.panel(rows), inputs=x[4:8], resume=first)
        for rows, x in [(news, X), (dict(reversed(news.items())), SWAPPED)]
    )
    assert same.to_frame().equals(other.to_frame())


@pytest.mark.wide
def test_a_run_resumes_with_its_series_in_any_order():
    ys = {"north": SHORT, "south": -SHORT}
    first, turned = smooth_short(js.panel(ys)), js.panel(dict(reversed(ys.items())))
    assert_same(
        smooth_short(turned, resume=first, num_replicates=220),
        smooth_short(js.panel(ys), num_replicates=220),
    )


@pytest.mark.wide
def test_a_posterior_predicts_a_new_scenario_but_not_other_data():
    ys, inputs = np.array([1, np.nan, 3, np.nan, np.nan]), np.arange(1.0, 6)
    given = js.posterior(key(0), DRIVEN, {"a": 1.0}, ys, inputs=inputs, log_prior=lambda p: 0.0)
    scenario = np.array([1, 2, 3, -4, -5, 6.0])
    found = js.predict(key(1), DRIVEN, given, ys, inputs=scenario, steps=1)
    assert_unbiased(found, scenario)
    for other, driving in (np.roll(ys, 2), np.roll(inputs, 2)), (ys, inputs * [1, 9, 1, 1, 1]):
        with pytest.raises(ValueError, match="other ys or inputs"):
            js.predict(key(1), DRIVEN, given, other, inputs=driving)


@pytest.mark.wide
def test_a_function_of_predictions_sees_each_series_own_rows():
    ys, inputs = js.panel([np.arange(5.0), np.arange(2.0)]), np.arange(8.0)
    found = js.predict(key(0), DRIVEN, {"a": 1.0}, ys, inputs=inputs, steps=3)
    assert_unbiased(found.expectation(lambda y: y[-3:].sum()), [18, 9])
    np.testing.assert_allclose(found.expectation(lambda y: y).mean, found.mean, atol=1e-4)
    ends = found.expectation(lambda y: y[:, -1], each_series=False).mean
    assert np.isnan(ends).sum() == 1


@pytest.mark.wide
@pytest.mark.usefixtures("lenient")
@pytest.mark.parametrize("family", ["poisson", "gaussian"])
def test_a_gap_with_no_inputs_has_no_prediction(family):
    model, ys, gappy = (
        js.models.structural(family, slope=False),
        [5, np.nan, 6],
        np.array([1, np.nan, 1, 1]),
    )
    params, inputs = {"level_sd": 0.1, "initial_level": 2.0, "initial_sd": 1.0}, {"exposure": gappy}
    if family == "gaussian":
        params, inputs = params | {"observation_sd": 1.0, "coefficients": np.ones(1)}, gappy
    found = js.predict(key(0), model, params, ys, inputs=inputs, steps=1).to_frame()
    assert found.isna().all(axis=1).tolist() == [False, True, False, False]
    assert (abs(found["mean"].dropna() - 5) < 1).all()


def test_a_parameter_that_the_model_never_reads_is_named():
    sir = js.models.compartments({"S": 90, "I": 10}, {"S -> I": "beta"}, observes="S -> I")
    for call in (
        lambda params: js.simulate(key(0), sir, params, 3),
        lambda params: js.smooth(key(0), sir, params, [1, 2, 3]),
        lambda params: js.check_model(key(0), sir, params, [1, 2, 3]),
    ):
        with pytest.raises(ValueError, match=r"never reads 'k' of params.*default for 'reporting'"):
            call({"beta": 0.1, "rho": 0.5, "k": 0.1})
    with pytest.raises(ValueError, match="default for 'initial_sd'"):
        js.simulate(key(0), AR1, AR1_PARAMS | {"inital_sd": 2.0}, 3)
    assert js.simulate(key(0), AR1, AR1_PARAMS | {"spare": 2.0}, 3)[1].shape == (3,)


def test_one_that_only_h_reads_is_not():
    h = js.Additive(lambda x_next, x, y, p, u: p["price"] * x_next)
    result = smooth_short(params=AR1_PARAMS | {"price": 2.0}, h=h)
    assert abs(result.mean - 2 * smooth_short().mean[1:].sum()) < TOLERANCE * result.stderr


def ahead(index, steps, inputs=None, freq=None):
    problem = js.models.ar1(), {"a": 0.9, "q": 1.0, "r": 1.0}, pd.Series(1.0, index), inputs
    return bind_with_layouts(*problem, Timing(freq=freq, ahead=steps))[1][0]


def opening_hours(first, days):
    hours = pd.date_range(first, periods=24 * days, freq="h", tz="Europe/Paris")
    return hours[(hours.hour >= 8) & (hours.hour <= 15) & (hours.day_of_week < 5)]


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2020-01-01", periods=9, freq="QS").to_period("M"),
        pd.date_range("2020-01-01", periods=9, freq="W").to_period("D"),
        pd.bdate_range("2020-01-01", periods=11).to_period("D"),
        pd.Index([202310, 202311, 202312, 202401, 202402, 202403]),
        pd.Index([20233, 20234, 20241, 20242, 20243, 20244, 20251]),
        opening_hours("2024-03-18", 15)[:-5],
        opening_hours("2024-03-18", 4)[:-5],
    ],
    ids=lambda index: str(index[0]),
)
def test_labels_go_on_by_their_own_spacing(index):
    assert list(ahead(index[:-3], 3).later_labels) == list(index)


def test_labels_that_nothing_justifies_are_not_invented():
    times = pd.Index([0.0, 1, 2, 4.5, 5.5, 6.5, 7.5, 8.5, 9.5, 12, 19])
    gaps = pd.Series(np.diff(times, prepend=-1), times)
    assert ahead(times[:-2], 2, gaps).later_labels.equals(times)
    assert ahead(times[:-2], 2, gaps.to_numpy()).later_labels is None
    assert ahead(times[:5], 2, freq="rows").later_labels is None
    assert ahead(pd.Index([202350, 202351, 202352]), 2).later_labels is None


def test_fractional_years_find_their_inputs():
    years = pd.Index(2020 + np.arange(11) / 12)
    assert ahead(years[:8], 3, pd.Series(np.arange(11.0), years)).later_inputs.tolist() == [
        8,
        9,
        10,
    ]


def test_forecasts_keep_the_zone():
    days = pd.date_range("2024-01-01", periods=6, tz="Asia/Tokyo")
    for index in (
        pd.Index([day.isoformat() for day in days]),
        pd.Index(days, dtype="timestamp[us, tz=Asia/Tokyo][pyarrow]"),
    ):
        found = labels_from(ahead(index[:4], 2).later_labels, 6).to_index()
        assert [day.isoformat() for day in found] == [day.isoformat() for day in days]


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_arviz_takes_any_names():
    labels = labels_from(pd.date_range("2020", periods=3, name="date"), 3)._replace(joint=True)
    params = {name: RNG.normal(size=(4, 8)) for name in ("time", "draw", "a")}
    signed = SignedPaths({"params": params, "path": RNG.normal(size=(4, 8, 4))}, np.ones((4, 8)))
    found = to_arviz.convert(signed, labels, 20)["posterior"]
    assert set(found.data_vars) == {"a", "param_time", "param_draw", "x"}
    assert found["x"].dims == ("chain", "draw", "time")


def test_a_missing_or_mistaken_argument_is_named():
    with pytest.raises(TypeError, match=r"sample_transition fails on None.*pass inputs="):
        js.smooth(key(0), DRIVEN, {"a": 1.0}, SHORT)
    with pytest.raises(TypeError, match=r"params is a js\.Estimate, which holds no parameters"):
        js.smooth(key(0), AR1, smooth_short(), SHORT)


def test_a_file_keeps_bfloat16(tmp_path):
    with open(tmp_path / "tree", "w+b") as file:
        archive.write(file, tree := {"w": jnp.array([1.5, -2], jnp.bfloat16)})
        file.seek(0)
        found = jax.tree.map(jnp.asarray, archive.read(file))
    assert found["w"].dtype == jnp.bfloat16 and (found["w"] == tree["w"]).all()
