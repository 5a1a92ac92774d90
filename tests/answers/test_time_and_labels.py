"""One reading of labels, for models that take whole steps: right, or refused."""

import jax
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.random import key
from jax.scipy.stats import norm
from support import AR1, AR1_PARAMS, SHORT, SMALL, TOLERANCE, assert_unbiased, kalman_ar1

import jaxsmooth as js
from jaxsmooth.data.layout import Timing
from jaxsmooth.model.bind import bind_target, bind_with_layouts

DRIVEN = AR1._replace(
    sample_transition=lambda k, x, p, u: 0.9 * x + u + jax.random.normal(k),
    log_transition=lambda z, x, p, u: norm.logpdf(z, 0.9 * x + u),
)
REGRESSION = AR1._replace(log_observation=lambda y, x, p, u: norm.logpdf(y, x + u.sum()))
#: Its state counts the steps, and it is observed as it is.
COUNTER = js.Model(
    lambda k, p: 0.0,
    lambda k, x, p, u: x + 1,
    lambda y, x, p, u: 0.0 * x,
    sample_observation=lambda k, x, p, u: x,
)
BRIEF = {"kernel": js.pimh(2), "k": 0, "m": 0, "num_replicates": 12, "progress": False}
DAYS = pd.date_range("2024-01-01", periods=60)
MONTHS = pd.date_range("2020-01-01", periods=24, freq="MS")
WEEKDAYS = pd.bdate_range("2001-01-01", "2001-12-31")
HOURS = pd.date_range("2024-03-05", periods=72, freq="h")


def steps(ys, inputs=None, model=AR1):
    return jax.device_get(
        bind_target(model, {} if model is COUNTER else AR1_PARAMS, ys, inputs).steps
    )


def ones(index):
    """A series that does not keep the frequency of its index, as one from a file does not."""
    return pd.Series(1.0, pd.Index(list(index), name=index.name))


def sessions(days, first="9h30min", count=13, step="30min"):
    hours = pd.timedelta_range(first, periods=count, freq=step)
    return pd.DatetimeIndex((days.to_numpy()[:, None] + hours.to_numpy()).ravel())


def test_a_range_index_is_labels_too():
    ys, inputs = pd.Series(SHORT, range(2000, 2006)), pd.Series(np.arange(9.0), range(1997, 2006))
    assert steps(ys, inputs[:2:-1]).u.tolist() == steps(ys, inputs).u.tolist() == [3, 4, 5, 6, 7, 8]
    shuffled = pd.Series(np.arange(6.0)).iloc[[3, 1, 0, 2, 5, 4]]
    assert steps(pd.Series(SHORT), shuffled).u.tolist() == list(range(6))
    for lacking in inputs[:6], shuffled, pd.Series(np.ones(6)):
        with pytest.raises(ValueError, match=r"no single row for 200.*to_numpy"):
            steps(ys, lacking)


def test_dated_inputs_with_other_labels_are_refused():
    with pytest.raises(ValueError, match=r"no single row for 2020-01-01.*to_numpy"):
        steps(pd.Series(SHORT, MONTHS[:6]), pd.Series(SHORT, MONTHS[1:7]))


def test_columns_of_one_table_pair_by_its_rows_whichever_has_the_dates():
    table = pd.DataFrame({"day": DAYS[:6], "y": SHORT, "u": np.arange(6.0)})[::-1]
    for ys, inputs in (table[["day", "y"]], table.u), (table.y, table[["day", "u"]]):
        found = steps(ys, inputs)
        np.testing.assert_allclose([found.y, found.u], [SHORT, np.arange(6)], rtol=1e-6)
    with pytest.raises(ValueError, match="out of order"):
        steps(SHORT, table[["day", "u"]])


@pytest.mark.parametrize("convert", [pd.DataFrame, pl.DataFrame, pa.table])
@pytest.mark.parametrize(
    "column",
    [
        {"time_s": 10 * np.arange(12)},
        {"hour": np.arange(20, 32) % 24},
        {"seconds": 0.1 * np.arange(12)},
        {"year": [1950, 1953, 1954, 1960, 1962, 1969, 1970, 1981, 1985, 1987, 1993, 1999]},
        {"day": [1, 2, 4, 5, 9, 10, 11, 14, 16, 17, 22, 23]},
        {"when": np.round(1990 + np.arange(12) / 12, 2)},
        {"zeit": np.random.default_rng(0).permutation(12) * 5},
    ],
    ids=lambda column: next(iter(column)),
)
def test_a_column_that_is_plainly_the_time_is_refused_whatever_its_name(convert, column):
    with pytest.raises(ValueError, match=f"'{next(iter(column))}' of ys is plainly a time"):
        steps(convert(column | {"y": np.tile(SHORT, 2)}))


@pytest.mark.parametrize(
    ("index", "absent"),
    [
        (DAYS, range(15, 45)),
        (DAYS.tz_localize("Europe/Oslo") + pd.DateOffset(months=2), [3, 29, 30, 31]),
        (DAYS.to_period("D"), [8]),
        (pd.Index(DAYS.strftime("%Y-%m-%d")), [8, 9]),
        (DAYS - DAYS[0], [4]),
        (HOURS, range(20, 50)),
        (HOURS, [*range(21, 30), *range(44, 51)]),
        (pd.date_range("2024-03-09", periods=72, freq="h", tz="America/New_York"), [40]),
        (pd.date_range("2024-03-08", periods=20, freq="6h").tz_localize("America/New_York"), [3]),
        (HOURS + pd.to_timedelta(np.arange(72) % 7, "s"), [9, 10]),
        (MONTHS, [3, 4, 10]),
        (MONTHS + pd.offsets.MonthEnd(), [1]),
        (MONTHS + pd.offsets.BMonthEnd(), [5]),
        (MONTHS.to_period("M"), [3]),
        (pd.Index(MONTHS.year * 100 + MONTHS.month, name="code"), [11]),
        (pd.Index(range(1950, 1990), name="Jahr"), [5, 6]),
        (pd.Index(np.round(1990 + np.arange(30) / 12, 2)), [7]),
    ],
    ids=lambda value: str(value[-1]),
)
def test_absent_times_are_missing_rows(index, absent):
    found = steps(ones(index.delete(list(absent))))
    assert np.flatnonzero(~found.observed).tolist() == list(absent)
    assert len(found.y) == len(index)


@pytest.mark.longer
def test_results_keep_the_rows_of_the_user():
    whole = pd.Series(np.insert(SHORT, 3, [np.nan] * 5), DAYS[:11])
    ys, exact = whole.dropna(), kalman_ar1(whole.to_numpy())
    rows = [0, 1, 2, 3, 9, 10, 11]
    result = js.smooth(key(0), AR1, AR1_PARAMS, ys[::-1], **SMALL)
    assert_unbiased(result, np.asarray(exact.means)[rows])
    assert result.to_frame().index.equals(ys.index) and result.posterior_sd().shape == (7,)
    np.testing.assert_allclose(kalman_ar1(ys).means, np.asarray(exact.means)[rows])
    assert abs(kalman_ar1(SHORT).means[3] - exact.means[3]) > TOLERANCE * result.stderr[3]


@pytest.mark.wide
def test_h_sees_the_rows_and_a_sum_over_time_sees_every_step():
    ys = ones(DAYS[[0, 1, 2, 6]])
    term = js.Additive(lambda x_next, x, y, p, u: x_next)
    assert js.smooth(key(0), COUNTER, {}, ys, h=lambda x: x[-2:], **BRIEF).mean.tolist() == [3, 7]
    assert js.smooth(key(0), COUNTER, {}, ys, h=term, **BRIEF).mean == 28


@pytest.mark.parametrize(
    "index",
    [
        WEEKDAYS.difference(pd.date_range("2001-09-11", "2001-09-14")).delete([0, 10, 60]),
        pd.bdate_range("2024-01-07", periods=40, freq="C", weekmask="Sun Mon Tue Wed Thu"),
        sessions(WEEKDAYS[:15].delete(4)).delete([63, 64]),
        sessions(WEEKDAYS[1:4]),
        sessions(WEEKDAYS[55:75]).tz_localize("America/New_York").tz_convert("UTC"),
        sessions(WEEKDAYS[:15], "0h", 24, "h"),
        pd.date_range("2020", periods=30, freq="SMS"),
        pd.MultiIndex.from_arrays([MONTHS.year, MONTHS.month])[3:],
        pd.Index([3, 1, 0, 2, 5, 4]),
        pd.Index(WEEKDAYS[:30].strftime("%d/%m/%Y")),
        pd.Index(["Jan", "Feb", "Mar"]),
    ],
    ids=lambda index: str(index[1]),
)
def test_trading_times_and_even_labels_are_consecutive_steps(index):
    ys = pd.Series(1.0, index) if index.nlevels > 1 else ones(index)
    assert steps(ys).observed.tolist() == [True] * len(index)


@pytest.mark.parametrize(
    ("index", "message"),
    [
        (pd.Index(np.delete(np.arange(1950, 1990), [5, 6])), 'freq="rows".*freq=1'),
        (pd.Index(np.delete(np.arange(1950.0, 1990), [5, 6])), 'freq="rows".*freq=1'),
        (pd.Index(range(1995, 1989, -1)), "out of order.*freq=1"),
        (WEEKDAYS.delete(range(20, 27)), 'freq="rows".*freq="B"'),
        (WEEKDAYS.delete(range(2, 250, 5)), 'freq="rows".*freq="B"'),
        (sessions(WEEKDAYS[1:3]), "one night"),
        (DAYS[[0, 1, 1, 2, 3]], r"repeats 2024-01-02.*js\.panel"),
        (DAYS[[0, 9, 11, 30, 37, 58]], "no one step.*from_sde"),
        (HOURS.insert(5, HOURS[4] + pd.Timedelta("30min")), "no one step"),
        (pd.Index([202350, 202351, 202352, 202401, 202402], name="week"), "no one step"),
        (pd.Index(["01/30/2020", "01/31/2020", "02/01/2020", "02/05/2020"]), "to_datetime"),
        (pd.Index(["1991Q1", "1990Q4", "1990Q3"]), "to_datetime"),
        (DAYS[:4].insert(2, pd.NaT), "no time at row 2"),
        (pd.MultiIndex.from_product([["a", "b"], DAYS[:3]]), r"js\.panel"),
        (pd.MultiIndex.from_product([[7, 9], [1, 2, 3]]), r"js\.panel"),
    ],
    ids=lambda value: str(value[2]),
)
def test_ambiguous_labels_are_refused_with_what_to_write(index, message):
    ys = pd.Series(1.0, index)
    with pytest.raises(ValueError, match=message):
        steps(ys)
    assert steps(js.panel([ys], freq="rows")).observed.shape == (1, len(index))


@pytest.mark.parametrize(
    ("index", "freq", "ends"),
    [
        (pd.Index([1950, 1953, 1951]), 1, [1, 2, 4]),
        (pd.Index([202311, 202402, 202403]), 1, [1, 4, 5]),
        (pd.Index([20240228, 20240301, 20240305]), 1, [1, 3, 7]),
        (pd.Index([0.0, 0.5, 1.5]), 0.25, [1, 3, 7]),
        (WEEKDAYS[[3, 4, 12]], "B", [1, 2, 10]),
        (MONTHS[[0, 2, 4]], "MS", [1, 3, 5]),
        (MONTHS[[0, 2, 4]].to_period("M"), "ME", [1, 3, 5]),
        (HOURS[[0, 24, 48]], pd.Timedelta("12h"), [1, 3, 5]),
    ],
    ids=str,
)
def test_freq_states_the_step(index, freq, ends):
    found = steps(js.panel([pd.Series(1.0, index)], freq=freq))
    assert found.time[found.observed].tolist() == ends


def test_a_freq_that_the_labels_do_not_keep_to_is_refused():
    for ys, freq, message in [
        (ones(DAYS), "B", "2024-01-06 00:00:00 is not a step"),
        (ones(DAYS), 1, "frequency of pandas"),
        (SHORT, "D", "needs times"),
        (ones(DAYS), "1us", "limit"),
    ]:
        with pytest.raises(ValueError, match=message):
            js.smooth(key(0), AR1, AR1_PARAMS, ys, freq=freq)


def test_absent_times_beside_inputs():
    switch, kept = pd.Series(np.arange(60) >= 40, DAYS).astype(float), DAYS.delete(range(15, 40))
    assert steps(ones(kept), switch[::-1], DRIVEN).u.tolist() == switch.tolist()
    # A regressor is not needed where there is no observation, but what moves the state is.
    assert steps(ones(kept), switch[kept], REGRESSION).observed.tolist() == DAYS.isin(kept).tolist()
    for inputs in switch[kept], switch[kept].to_numpy():
        with pytest.raises(ValueError, match=r'skip a step before 2024-02-10.*freq="rows"'):
            steps(ones(kept), inputs, DRIVEN)


def test_uneven_rows_are_steps_if_an_input_is_the_gap_or_the_time():
    days = np.array([0, 1, 2, 3, 7, 8, 20])
    for told in np.diff(days, prepend=-1) / 7, np.diff(days, append=21), 2000 + days / 365:
        assert len(steps(ones(DAYS[days]), told, DRIVEN).y) == 7
    assert len(steps(ones(DAYS[days]), 1.0 * days, REGRESSION).y) == 21


def long_table():
    months = {"full": MONTHS, "half": MONTHS[::2], "lone": MONTHS[5:6], "late": MONTHS.delete(22)}
    return pd.concat(
        pd.DataFrame({"id": name, "month": own, "y": 1.0}) for name, own in months.items()
    )


def test_a_panel_has_one_clock():
    found = steps(js.panel(long_table(), by="id", time="month"))
    assert found.time[1, found.observed[1]].tolist() == list(range(1, 24, 2))
    stocks = js.panel({"a": ones(WEEKDAYS.delete(7)), "b": ones(WEEKDAYS.delete([7, 30]))})
    assert (~steps(stocks).observed[:, :260]).sum(1).tolist() == [0, 1]


def test_each_series_is_forecast_on_the_clock_of_its_panel():
    ys = js.panel(long_table(), by="id", time="month")
    found = js.predict(key(0), COUNTER, {}, ys, steps=2, **BRIEF).to_frame()["mean"]
    for name, first, last in ("half", 0, 22), ("lone", 5, 5), ("late", 0, 23):
        ahead = pd.date_range(MONTHS[last], periods=3, freq="MS")
        assert list(found[name].index[-3:]) == list(ahead)
        np.testing.assert_allclose(found[name][-3:], last - first + np.arange(1, 4), rtol=1e-5)


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2024-09-01", periods=9).tz_localize(
            "America/Santiago", nonexistent="shift_forward"
        ),
        pd.date_range("2024-09-03", periods=9).tz_localize(
            "America/Santiago", nonexistent="shift_forward"
        ),
        pd.DatetimeIndex([f"{year}-01-01" for year in range(1700, 2012)]).as_unit("ns"),
        pd.date_range("1700", "2009", freq="30D", unit="us").as_unit("ns"),
        pd.date_range("2023-10-31", periods=9, freq="ME"),
        pd.date_range("2023-10-31", periods=9, freq="BME"),
        pd.date_range("2024-03-27", periods=9, tz="Europe/London"),
        pd.period_range("2020Q3", periods=9, freq="Q"),
        pd.bdate_range("2024-12-18", periods=12).delete([5, 6]),
        sessions(WEEKDAYS[:6], count=2),
        pd.timedelta_range("1h", periods=9, freq="30min"),
        pd.Index(np.arange(1950, 1995, 5)),
        pd.Index([202309, 202310, 202311, 202312, 202401]),
        pd.RangeIndex(9),
    ],
    ids=lambda index: str(index[0]),
)
def test_labels_go_on_by_their_clock(index):
    for own in (
        pd.Series(1.0, index[:-3]),
        pd.Series(1.0, index.delete([-3, -2, -1])[[*range(1, len(index) - 3), 0]]).sort_index(),
    ):
        (layout,) = bind_with_layouts(AR1, AR1_PARAMS, own, None, Timing(ahead=3))[1]
        assert list(layout.later_labels) == list(index)


@pytest.mark.wide
@pytest.mark.parametrize("unit", ["Santiago", "centuries"])
def test_awkward_dates_are_forecast(unit):
    index = pd.date_range("2024-09-02", periods=6, tz="America/Santiago")
    if unit == "centuries":
        index = pd.DatetimeIndex([f"{year}-01-01" for year in range(1700, 2009, 60)]).as_unit("ns")
    found = js.predict(key(0), COUNTER, {}, pd.Series(1.0, index), steps=2, **BRIEF).to_frame()
    assert (
        str(found.index[-1].date()) == {"Santiago": "2024-09-09", "centuries": "2120-01-01"}[unit]
    )


@pytest.mark.longer
def test_a_resumed_filter_counts_the_times_that_are_absent(tmp_path):
    whole = pd.Series(np.insert(SHORT, [2, 4, 4, 4], np.nan), DAYS[:10].rename("day"))
    ys, exact, options = whole.dropna(), kalman_ar1(whole.to_numpy()), {"num_particles": 512}
    js.filter(key(0), AR1, AR1_PARAMS, ys[:4], **options).save(tmp_path / "run.npz")
    run = js.filter(
        key(1), AR1, AR1_PARAMS, ys[4:], resume=js.load(tmp_path / "run.npz"), **options
    )
    assert run.log_likelihood_stderr < 0.05 and run.to_frame().index.equals(ys.index)
    assert abs(run.log_likelihood - exact.log_likelihood) < TOLERANCE * run.log_likelihood_stderr
    assert abs(run.mean[-2] - exact.filtered_means[-2]) < TOLERANCE * run.stderr[-2]


@pytest.mark.wide
def test_a_resumed_filter_keeps_its_freq_and_refuses_another_reading():
    def run(days, **options):
        return js.filter(key(0), COUNTER, {}, ones(DAYS[days]), num_particles=2, **options)

    assert run([20], resume=run([0, 2, 4], freq="rows")).mean[-1] == 4
    assert run([5], resume=run([0, 2, 4], freq="D")).mean[-1] == 6
    with pytest.raises(ValueError, match="read differently"):
        run([5, 6, 7], resume=run([0, 2, 4]))


LIBRARIES = {"pandas": lambda table: table, "polars": pl.from_pandas, "arrow": pa.Table.from_pandas}


@st.composite
def forms(draw):
    """Ten counts with an input, of which some are missing; and one way to hand them over."""
    counts = np.array(draw(st.lists(st.integers(0, 9), min_size=10, max_size=10)), float)
    counts[list(draw(st.sets(st.integers(1, 8), max_size=3)))] = np.nan
    whole = pd.DataFrame({"y": counts, "u": np.arange(10.0) ** 2 % 7})
    start = draw(st.sampled_from(["2024-02-06", "1999-12-27"]))
    freq = draw(st.sampled_from(["h", "W", "MS", "QE"]))
    table = whole.assign(when=pd.date_range(start, periods=10, freq=freq))
    ys, inputs = table[["when", "y"]], table[["when", "u"]]
    if (library := draw(st.sampled_from(["arrays", *LIBRARIES]))) == "arrays":
        return whole, lambda rows: (counts[rows], whole.u.to_numpy()[rows])
    if draw(st.booleans()):
        ys = ys.dropna()
        ys = ys.astype({"y": int}) if draw(st.booleans()) else ys
    inputs = inputs.astype({"u": int}) if draw(st.booleans()) else inputs
    orders = [draw(st.permutations(range(10))) for _ in range(2)]

    def handed(rows):
        own = ys[ys.index.isin(np.arange(10)[rows])]
        own = own.loc[[row for row in orders[0] if row in own.index]]
        tables = (x.reset_index(drop=True) for x in (own, inputs.iloc[orders[1]]))
        return tuple(map(LIBRARIES[library], tables))

    return whole, handed


@given(forms())
def test_every_form_of_a_data_set_gives_one_problem_or_a_refusal(form):
    whole, handed = form
    try:
        found = steps(*handed(slice(None)), DRIVEN)
    except ValueError as error:
        assert "freq=" in str(error) and whole.y.isna().sum() > 1
        return
    np.testing.assert_array_equal([found.y, found.u], whole.to_numpy().T)


@pytest.mark.wide
@settings(max_examples=30)
@given(forms())
def test_every_form_gives_one_result_in_one_call_or_resumed(form):
    (whole, handed), run = form, None
    model = js.Model(lambda k, p: 0.0, lambda k, x, p, u: x / 2 + u, lambda y, x, p, u: -abs(y - x))
    try:
        for rows in slice(5), slice(5, None):
            ys, inputs = handed(rows)
            run = js.filter(key(0), model, {}, ys, inputs=inputs, resume=run, num_particles=2)
    except ValueError as error:
        assert "freq=" in str(error) and whole.y.isna().any()
        return
    states = np.convolve(whole.u, 0.5 ** np.arange(10))[:10]
    assert float(run.log_likelihood) == pytest.approx(-np.nansum(abs(whole.y - states)), abs=1e-3)
