"""In continuous time, what the user gives is what is integrated."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.random import key
from jax.scipy.stats import norm, poisson
from scipy import stats

import jaxsmooth as js
from jaxsmooth.data.layout import Timing
from jaxsmooth.model.bind import bind_target

BRIEF = {"kernel": js.pimh(64), "k": 2, "m": 4, "num_replicates": 12, "progress": False}


def flow(drift, noise=0.0, start=0.0, **options):
    """A state that is observed as it is, and by default has no noise."""
    return js.from_sde(
        lambda k, p: start,
        drift,
        lambda x, p, u: noise,
        lambda y, x, p, u: norm.logpdf(y, jnp.sum(x), 100.0),
        sample_observation=lambda k, x, p, u: jnp.sum(x),
        **options,
    )


def states(model, inputs, **timing):
    return np.asarray(js.simulate(key(0), model, {}, inputs=inputs, **timing)[0][1:])


def ticks(model, ys, inputs=None, **timing):
    return jax.device_get(bind_target(model, {}, ys, inputs, Timing(**timing)).steps.u)


def integral(found):
    """That of the input, as Euler's scheme takes it."""
    return (found.before * found.length * found.moves).sum()


@pytest.mark.parametrize("begins", [1.05, 1.0])
@pytest.mark.longer
def test_the_times_of_an_input_cut_the_grid(begins):
    dose = pd.Series([0, 2000.5, 0, 0], [0, begins, begins + 0.05, 8])
    model, times = flow(lambda x, p, u: u - 0.1 * x, dt=0.25, start_time=0), np.array([2, 4, 8])
    for version in model, js.halve_dt(model):
        edges = pd.Series([0, 0, 2000.5, 2000.5, 0, 0], np.repeat(dose.index, [1, 2, 2, 1]))
        edges.index += np.array([0, -1e-4, 0, -1e-4, 0, 0])
        exact = 100 * np.exp(-0.1 * (times - begins - 0.025))
        np.testing.assert_allclose(states(version, edges, times=times), exact, rtol=0.015)
    held = flow(lambda x, p, u: u - 0.1 * x, dt=0.25, start_time=0, holds=True)
    np.testing.assert_allclose(states(held, dose, times=times), exact, rtol=0.015)


@pytest.mark.parametrize("dtype", [int, float])
def test_whole_inputs_give_one_result_whatever_their_dtype(dtype):
    inputs, timing = np.array([0, 10, 20, 5], dtype), {"times": [0, 2, 4, 6]}
    with pytest.raises(ValueError, match=r"holds=True.*holds=False"):
        ticks(flow(lambda x, p, u: u - x, dt=0.5), np.zeros(4), inputs, **timing)
    for holds, total in (True, 60), (False, 63.75):
        model = flow(lambda x, p, u: u - x, dt=0.5, holds=holds)
        assert integral(ticks(model, np.zeros(4), inputs, **timing)) == pytest.approx(total)


def test_whole_inputs_need_no_holds_if_only_their_own_observations_read_them():
    model = js.from_sde(
        lambda k, p: 0.0,
        lambda x, p, u: -x,
        lambda x, p, u: 1.0,
        lambda y, x, p, u: norm.logpdf(y, x + jnp.array([0.0, 3.0])[u]),
        dt=0.5,
    )
    assert ticks(model, np.zeros(3), [0, 1, 0], times=[0, 1, 2]).after[::2].tolist() == [0, 1, 0]


def test_an_ambiguous_input_that_is_traced_gives_nan():
    model = flow(lambda x, p, u: u - x, dt=0.5)
    last = jax.jit(lambda u: js.simulate(key(0), model, {}, inputs=u, times=[0, 2])[0][-1])
    assert np.isnan(last(jnp.array([0.0, 10.0]))) and np.isfinite(last(jnp.array([0.0, 10.5])))


@pytest.mark.parametrize("convert", [pd.DataFrame, pl.DataFrame, pa.table])
def test_a_dose_or_a_switch_beside_a_real_column_is_held(convert):
    def total(first, **options):
        inputs = convert({"dose": first, "warmth": [0.5, 1.5, 2.5]})
        found = ticks(
            flow(lambda x, p, u: u[0], dt=0.5, **options), [0] * 3, inputs, times=[0, 4, 8]
        )
        assert found.before[2, 1] == pytest.approx(0.625)
        return (found.before[:, 0] * found.length * found.moves).sum()

    assert total([True, False, False]) == 4
    assert total([10, 0, 0], holds=["dose"]) == 40 and total([2.5, 0, 0], holds=["dose"]) == 10
    with pytest.raises(ValueError, match="holds="):
        total([10, 0, 0])
    with pytest.raises(ValueError, match=r"holds names 'Dose'.*'dose', 'warmth'"):
        total([10, 0, 0], holds=["Dose"])


def test_row_numbers_are_not_times():
    raw = pd.DataFrame({"t": 0.3 * np.arange(8) ** 1.5, "x": np.sin(np.arange(8)), "y": 1.0})
    table, model = raw.drop([2, 5]), flow(lambda x, p, u: u, dt=0.2)
    right = integral(ticks(model, table.y.to_numpy(), table.x.to_numpy(), times=table.t.to_numpy()))
    for ys, inputs in (table.y.to_numpy(), table.x), (table.y[::-1], table.x):
        assert integral(ticks(model, ys, inputs, times=table.t)) == pytest.approx(right)
    # The labels 0 to 7 hold these row numbers. They could be the times too, unless those are later.
    assert integral(ticks(model, table.y, raw.x, times=table.t + 9)) == pytest.approx(right)
    with pytest.raises(ValueError, match="times or row numbers"):
        ticks(model, table.y, raw.x, times=table.t)
    with pytest.raises(ValueError, match="Pass times="):
        ticks(model, table.y, table.x)
    with pytest.raises(ValueError, match="times or row numbers"):
        ticks(model, table.y.to_numpy(), table.x, times=table.t.to_numpy())
    with pytest.raises(ValueError, match="'t' of ys holds the times"):
        ticks(model, table[["t", "y"]], table.x, times=table.t)


def cases(**options):
    """Ten cases a day, with no noise."""
    return js.from_sde(
        lambda k, p: {"cases": 0.0},
        lambda x, p, u: {"cases": 10.0 if u is None else u},
        lambda x, p, u: {},
        lambda y, x, p, u: poisson.logpmf(y, x["cases"]),
        **{"dt": 1.0, "accumulates": ["cases"]} | options,
    )


@pytest.mark.parametrize(
    ("accumulates", "at"), [(["cases"], 22.0), (["cases"], 28.0), ({"cases": 0}, 25.0)]
)
@pytest.mark.longer
def test_at_changes_nothing_that_is_resumed(accumulates, at, tmp_path):
    model, ys = cases(accumulates=accumulates, start_time=0), np.array([66.0, 75, 69, 72])
    first = js.filter(key(0), model, {}, ys[:3], times=[7, 14, 21], at=[at], num_particles=2)
    first.save(tmp_path / "run.npz")
    options = {"times": [28], "num_particles": 2, "resume": js.load(tmp_path / "run.npz")}
    run = js.filter(key(0), model, {}, ys[3:], **options)
    assert run.log_likelihood == pytest.approx(stats.poisson.logpmf(ys, 70).sum(), abs=1e-3)
    assert list(run.to_frame().index) == [7, 14, 21, 28]


@pytest.mark.wide
def test_a_run_that_ends_in_at_knows_its_model_by_its_data_and_an_old_one_is_refused():
    model, options = cases(start_time=0), {"num_particles": 2}
    first = js.filter(key(0), model, {}, [66.0], times=[7], at=[9], **options)
    # With no fingerprint, as under another release of JAX, only the model's numbers are compared.
    memory = first.memory._replace(origin=first.memory.origin._replace(fingerprint=None))
    resume = dataclasses.replace(first, memory=memory)
    run = js.filter(key(0), model, {}, [70.0], times=[14], resume=resume, **options)
    assert run.mean["cases"][-1] == pytest.approx(70)
    old = dataclasses.replace(first, labels=first.labels._replace(trailing=()))
    with pytest.raises(ValueError, match="would lose its start"):
        js.filter(key(0), model, {}, [70.0], times=[14], resume=old, **options)
    model = cases(start_time=0, accumulates={"cases": 0})
    first = js.filter(key(0), model, {}, [66.0], times=[7], at=[9], **options)
    old = dataclasses.replace(first, labels=first.labels._replace(trailing=()))
    run = js.filter(key(0), model, {}, [70.0], times=[14], resume=old, **options)
    np.testing.assert_allclose(run.mean["cases"][1:], [70, 70], rtol=1e-5)


@pytest.mark.wide
def test_each_series_of_a_panel_resumes_from_its_own_last_report():
    model, options = cases(start_time=0), {"num_particles": 2}
    ys, times = js.panel({"a": [70.0, 70], "b": [30.0]}), {"a": [7, 14], "b": [3]}
    first = js.filter(key(0), model, {}, ys, times=times, at={"a": [], "b": [4, 9]}, **options)
    ys, times = js.panel({"b": [20.0], "a": [10.0]}), {"a": [15], "b": [5]}
    run = js.filter(key(0), model, {}, ys, times=times, resume=first, **options)
    np.testing.assert_allclose(run.to_frame()["mean"], [70, 70, 10, 30, 20], rtol=1e-5)


@pytest.mark.longer
def test_a_resumed_filter_takes_a_new_reading_at_its_last_time():
    model, ys = flow(lambda x, p, u: 30.0, dt=0.5), np.array([0.0, 20, 50, 40, 70, 10, 90])
    times = np.array([0, 1, 1, 1.4, 2, 2, 3])
    first = js.filter(key(0), model, {}, ys[:5], times=times[:5], num_particles=2)
    run = js.filter(key(0), model, {}, ys[5:], times=times[5:], resume=first, num_particles=2)
    assert run.log_likelihood == pytest.approx(
        stats.norm.logpdf(ys, 30 * times, 100).sum(), abs=1e-3
    )
    with pytest.raises(ValueError, match="filtered already"):
        js.filter(key(0), model, {}, ys[4:], times=times[4:], resume=first, num_particles=2)


TOTALS = pd.Series([310.0, 280, 310, 300], pd.period_range("2023-01", periods=4, freq="M"))


@pytest.mark.parametrize("start", [None, "2023-01-01", "2022-12-10"])
@pytest.mark.longer
def test_the_total_of_a_period_ends_with_its_period(start):
    run = js.filter(key(0), cases(start_time=start), {}, TOTALS, num_particles=2)
    np.testing.assert_allclose(run.mean["cases"][1:], TOTALS, rtol=1e-5)
    assert run.to_frame().index.equals(TOTALS.index)


@pytest.mark.wide
def test_periods_that_are_absent_resumed_or_have_rates_of_their_own():
    options, rates = {"num_particles": 2}, pd.Series([1.0, 2, 3, 4], TOTALS.index)
    first = js.filter(key(0), cases(), {}, TOTALS[:2], inputs=rates, **options)
    run = js.filter(key(0), cases(), {}, TOTALS[3:], inputs=rates, resume=first, **options)
    np.testing.assert_allclose(run.mean["cases"][1:], [31, 56, 120], rtol=1e-5)
    with pytest.raises(ValueError, match="lacks a period before 2023-04"):
        ticks(cases(), TOTALS.iloc[[0, 1, 3]], rates.iloc[[0, 1, 3]])


def test_times_that_differ_by_rounding_are_equal():
    model = flow(lambda x, p, u: 100.0 * u, dt=0.1)
    inputs = np.array([False, True, False, False])
    equal = states(model, inputs, times=[0, 0.2, 0.3, 0.3])
    np.testing.assert_allclose(states(model, inputs, times=[0, 0.2, 0.3, 0.1 + 0.2]), equal)
    switch = pd.Series([False, True, True], [0, 0.2, 1])
    found = states(model, switch, times=[0.3, 0.1 + 0.2], start_time=0)
    np.testing.assert_allclose([*found, equal[-1]], 10, rtol=1e-5)


@pytest.mark.parametrize("convert", [pl.from_pandas, pa.chunked_array, lambda x: x])
def test_the_zone_of_a_column_of_times_is_kept(convert):
    hours = pd.Series(pd.date_range("2024-07-01 09:00", periods=2, freq="h", tz="America/New_York"))
    times = convert([hours] if convert is pa.chunked_array else hours)
    model = flow(lambda x, p, u: 1.0, dt=1.0, time_unit="hour")
    assert len(ticks(model, [0, 0], times=times, start_time="2024-07-01 08:00-04:00").length) == 2
    with pytest.raises(ValueError, match="a zone each"):
        ticks(model, [0, 0], times=times, start_time="2024-07-01 08:00")


@pytest.mark.wide
def test_unstable_steps_are_refused_with_a_stable_dt():
    def ahead(dt, ys=(0.1, 0.0)):
        model = flow(lambda x, p, u: -25 * x, 1.0, dt=dt)
        return js.predict(key(0), model, {}, ys, times=[0, 0.1], at=[2.1], **BRIEF)

    with pytest.raises(js.SmoothingError, match=r"0\.1 are unstable.*dt=0\.05"):
        ahead(0.1)
    assert ahead(0.05).posterior_sd()[-1] < 0.4
    traced = jax.jit(lambda ys: ahead(0.1, ys))(jnp.zeros(2))
    assert traced.status == js.Status.UNSTABLE_STEPS and np.isnan(traced.mean).all()


@pytest.mark.wide
@pytest.mark.parametrize("call", [js.filter, js.log_likelihood, js.compare.particle_filter])
def test_other_calls_refuse_unstable_steps(call):
    options = BRIEF if call is js.log_likelihood else {"num_particles": 64}
    with pytest.raises(js.SmoothingError, match="unstable"):
        call(
            key(0), flow(lambda x, p, u: -25 * x, 1.0, dt=0.1), {}, [0, 0], times=[0, 1], **options
        )


def spring(x, p, u):
    return jnp.array([1000 * x[1], -x[0] / 1000 - 0.02 * x[1]])


def heat(x, p, u):
    return jnp.roll(x, 1) - 2 * x + jnp.roll(x, -1)


@pytest.mark.parametrize(
    ("drift", "start", "stable", "unstable"),
    [
        (lambda x, p, u: x - x**3, 3.0, 0.05, 0.2),
        (spring, jnp.array([1.0, 0.0]), 0.02, 0.3),
        (heat, jnp.zeros(200), 0.4, 0.55),
        (lambda x, p, u: 0.2 * x, 1.0, 4.0, None),
    ],
)
@pytest.mark.longer
def test_stability_is_judged_where_the_paths_go(drift, start, stable, unstable):
    assert np.isfinite(states(flow(drift, 0.01, start, dt=stable), None, times=[0, 22])).all()
    if unstable:
        with pytest.raises(js.SmoothingError, match="unstable"):
            states(flow(drift, 0.01, start, dt=unstable), None, times=[0, 22])


def test_a_simulation_refuses_a_nan_in_a_covariate():
    with pytest.raises(js.SmoothingError, match="inputs hold NaN"):
        states(flow(lambda x, p, u: u, dt=0.5), [0.5, np.nan, 1.5], times=[0, 1, 2])
    counts = js.models.ar1()._replace(
        sample_observation=lambda k, x, p, u: jax.random.poisson(k, u)
    )
    with pytest.raises(js.SmoothingError, match="inputs holds NaN at row 1"):
        js.simulate(key(0), counts, {"a": 0.9, "q": 1.0, "r": 1.0}, 3, inputs=[1.0, np.nan, 2.0])


@given(
    st.lists(st.integers(1, 99), min_size=1, max_size=5, unique=True),
    st.permutations(range(4)),
    st.sampled_from([int, float]),
    st.sampled_from([lambda x: x, pl.from_pandas, pa.Table.from_pandas]),
    st.sampled_from([0.3, 1.0, 7.0]),
)
def test_a_held_input_is_integrated_exactly_in_any_form(hours, order, dtype, convert, dt):
    knots, start = np.array([0, *sorted(hours), 100]), pd.Timestamp("2024-05-01")
    rates = (knots % 5).astype(dtype)
    inputs = pd.DataFrame({"when": start + pd.to_timedelta(knots, "h"), "rate": rates})[::-1]
    ys = pd.DataFrame({"when": start + pd.to_timedelta([0, 13, 50, 100], "h"), "y": 0})
    model = flow(lambda x, p, u: u, dt=dt, time_unit="hour", holds=["rate"])
    tables = (convert(x.reset_index(drop=True)) for x in (ys.iloc[order], inputs))
    assert integral(ticks(model, *tables)) == pytest.approx(rates[:-1] @ np.diff(knots), rel=1e-4)
