import datetime

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.random import key
from jax.scipy.stats import norm, poisson
from scipy import stats
from support import assert_biased_without_correction, assert_unbiased, unreliable, worst_z

import jaxsmooth as js
from jaxsmooth.data.layout import Timing
from jaxsmooth.data.schedule import Clock, schedule
from jaxsmooth.model.bind import bind, bind_with_layouts

DT, PARAMS = 0.25, {"rate": 0.8, "sd": 1.1}
TIMES, YS = np.array([0.0, 0.1, 1.0, 1.0, 2.7]), np.array([1.5, 0.4, np.nan, -1.0, 2.0])
AT = [0.55, 1.0, 3.3]
OU = js.from_sde(
    lambda key, p: jax.random.normal(key),
    lambda x, p, u: -p["rate"] * x,
    lambda x, p, u: p["sd"],
    lambda y, x, p, u: norm.logpdf(y, x, 0.7),
    dt=DT,
    sample_observation=lambda key, x, p, u: x + 0.7 * jax.random.normal(key),
)
FEW = {"kernel": js.cpf(16), "k": 4, "m": 12, "num_replicates": 400, "progress": False}


def exact(times=TIMES, ys=YS, at=(), params=PARAMS, start=None, splits=1):
    """Of the discretised model: means and variances at the start and each time, and log p(ys)."""
    later = [t for t in at if t not in times]
    order = np.argsort([*times, *later], kind="stable")
    times, ys = np.append(times, later)[order], np.append(ys, np.nan * np.array(later))[order]
    root = np.eye(len(times) + 1)
    for row, gap in enumerate(np.diff(times, prepend=times[0] if start is None else start), 1):
        count = splits * max(int(np.ceil(gap / DT - 1e-9)), 1)
        kept = (1 - params["rate"] * gap / count) ** np.arange(count + 1)
        root[row] *= params["sd"] * np.sqrt(gap / count * (kept[:-1] ** 2).sum())
        root[row] += kept[-1] * root[row - 1]
    prior, seen = root @ root.T, 1 + np.flatnonzero(~np.isnan(ys))
    of_data = prior[np.ix_(seen, seen)] + 0.49 * np.eye(len(seen))
    gain = np.linalg.solve(of_data, prior[seen]).T
    log_likelihood = stats.multivariate_normal.logpdf(ys[seen - 1], cov=of_data)
    return gain @ ys[seen - 1], np.diag(prior - gain @ prior[seen]), log_likelihood


def exact_score(name):
    ends = (exact(params=PARAMS | {name: PARAMS[name] + gap})[2] for gap in (-1e-4, 1e-4))
    return np.diff(list(ends))[0] / 2e-4


def counter(**options):
    """It adds up its input, with no noise."""
    return js.from_sde(
        lambda key, p: {"total": 0.0, "since": 0.0},
        lambda x, p, u: {"total": u, "since": u},
        lambda x, p, u: {},
        lambda y, x, p, u: 0.0 * x["since"],
        sample_observation=lambda key, x, p, u: x["since"],
        **{"dt": 0.5} | options,
    )


def path_of(model, ys, inputs, **timing):
    return js.compare.particle_filter(
        key(0), model, {}, ys, inputs=inputs, num_particles=2, **timing
    ).means


@pytest.mark.longer
def test_states_at_between_and_beyond_the_data_are_unbiased():
    result = js.smooth(key(0), OU, PARAMS, YS, times=TIMES, at=AT, **FEW)
    assert_unbiased(result, exact(at=AT)[0])
    assert list(result.to_frame().index) == [0, 0.1, 0.55, 1, 1, 2.7, 3.3]
    np.testing.assert_allclose(result.posterior_sd(), exact(at=AT)[1] ** 0.5, rtol=0.1)
    with unreliable():
        short = js.smooth(
            key(0),
            OU,
            PARAMS,
            YS,
            times=TIMES,
            at=AT,
            **FEW | {"k": 0, "m": 0, "num_replicates": 8000},
        )
    assert_unbiased(short, exact(at=AT)[0])
    assert_biased_without_correction(short, exact(at=AT)[0])


@pytest.mark.longer
def test_the_guide_and_the_score_under_jit():
    @jax.jit
    def run(params, ys):
        guide = js.build_guide(OU, params, ys, times=TIMES, check=False)
        options = {"kernel": js.guided(32), "k": 0, "m": 1, "num_replicates": 64}
        return guide, js.score(key(0), OU, params, ys, times=TIMES, guide=guide, **options)

    guide, score = run(PARAMS, YS)
    np.testing.assert_allclose(guide.mode, exact()[0], atol=1e-3)
    np.testing.assert_allclose(guide.log_likelihood, exact()[2], atol=1e-3)
    assert_unbiased(score, {name: exact_score(name) for name in PARAMS})


def test_halving_cuts_even_the_steps_that_are_short():
    finer = js.halve_dt(js.halve_dt(OU))
    guide = js.build_guide(finer, PARAMS, YS, times=TIMES, start_time=-0.6, check=False)
    np.testing.assert_allclose(guide.log_likelihood, exact(start=-0.6, splits=4)[2], atol=1e-3)
    assert abs(exact(start=-0.6)[2] - exact(start=-0.6, splits=4)[2]) > 0.03


@given(st.lists(st.floats(0, 50), min_size=1, max_size=8), st.floats(0.05, 5))
def test_the_steps_follow_the_gaps_and_none_is_too_long(times, dt):
    plan = schedule(Clock.of(dt, "day", None), Timing(), np.array(times))
    assert np.diff(plan.grid()).max() <= 1.002 * dt
    assert plan.counts.sum() <= np.ptp(times) / dt + len(times)
    np.testing.assert_allclose(
        plan.grid()[plan.counts.cumsum()], np.sort(times) - min(times), atol=dt / 100
    )


def test_dates_in_any_unit_give_the_steps_of_numbers():
    dates = pd.Timestamp("2024-03-30", tz="Europe/Oslo") + pd.to_timedelta(7 * TIMES, "D")
    weekly = js.from_sde(*[lambda *_: 0.0] * 4, dt=datetime.timedelta(hours=42), time_unit="week")
    by_dates = bind(weekly, {}, pd.Series(YS, dates)).steps
    by_numbers = bind(weekly, {}, YS, None, Timing(TIMES)).steps
    np.testing.assert_allclose(by_dates.u.length, by_numbers.u.length, rtol=1e-5)


def test_inputs_on_their_own_times_are_interpolated_or_held():
    ys, ramp = pd.Series([0.0, 0.0], [0.0, 2.0]), pd.Series([3, -1, 1], [3, -1, 1])
    # Euler's scheme takes each rate at the start of its step.
    for holds, total in (False, (0 + 0.5 + 1 + 1.5) / 2), (True, 0):
        assert path_of(counter(holds=holds), ys, ramp)["total"][-1] == pytest.approx(total)
    with pytest.raises(ValueError, match=r"inputs has no value at 4\.0"):
        path_of(counter(), ys, ramp, at=[4.0])


@pytest.mark.parametrize(
    ("accumulates", "since"),
    [(["since"], [1, 0.5, 1, 1, 2, 3]), ({"since": "deaths"}, [1, 0.5, 1, 2, 2, 3])],
)
def test_a_count_runs_from_row_to_row_or_from_report_to_report(accumulates, since):
    ys = pd.DataFrame({"cases": 1.0, "deaths": [1, np.nan, 1]}, [1.0, 2.0, 3.0])
    model = counter(accumulates=accumulates, start_time=0)
    found = path_of(model, ys, np.ones(6), at=[1.5, 5.0, 8.0])
    np.testing.assert_allclose(found["since"][1:], since, rtol=1e-5)
    np.testing.assert_allclose(found["total"][1:], [1, 1.5, 2, 3, 5, 8], rtol=1e-5)


def test_a_matrix_shares_its_brownian_motions(lenient):
    root = np.array([[1.0, 0.0, 0.5], [0.6, 0.8, 0.0]])
    model = js.from_sde(
        lambda key, p: jnp.zeros(2),
        lambda x, p, u: jnp.array([1.0, 0.0]),
        lambda x, p, u: root,
        lambda y, x, p, u: 0.0,
        dt=0.7,
        sample_observation=lambda key, x, p, u: x,
    )
    keys = jax.random.split(key(0), 20_000)
    paths, ys = jax.vmap(lambda key: js.simulate(key, model, {}, times=[1.0, 3.0], at=2.0))(keys)
    assert paths.shape[1:] == (4, 2)
    np.testing.assert_array_equal(ys, paths[:, 1::2])
    np.testing.assert_allclose(ys[:, 1].mean(0), [2, 0], atol=0.06)
    np.testing.assert_allclose(np.cov(ys[:, 1].T), 2 * root @ root.T, atol=0.12)


@pytest.mark.longer
def test_a_panel_has_times_for_each_series_and_h_sees_those_alone():
    own = {"long": TIMES, "far": np.array([5.0, 9.0])}
    ys = js.panel({"long": YS, "far": np.array([2.0, -1.0])})
    result = js.smooth(key(1), OU, PARAMS, ys, times=own, h=lambda path: path[1:], **FEW)
    for row, (times, values) in enumerate(zip(own.values(), ys.series, strict=True)):
        found = (x[row, : len(times)] for x in (result.mean, result.stderr))
        assert worst_z(*found, exact(times, values)[0][1:]) < 4.5
    assert list(result.to_frame().loc["far"].index) == [5, 9]


@pytest.mark.longer
def test_a_filter_resumes_from_its_file_where_it_ended(tmp_path):
    times = pd.Timestamp("2025-01-01") + pd.to_timedelta(TIMES, "D")
    ys, options = pd.Series(YS, times), {"num_particles": 512}
    js.filter(key(0), OU, PARAMS, ys[:4], **options).save(tmp_path / "run.npz")
    run = js.filter(key(1), OU, PARAMS, ys[4:], resume=js.load(tmp_path / "run.npz"), **options)
    assert abs(run.log_likelihood - exact()[2]) < 4.5 * run.log_likelihood_stderr
    assert abs(run.mean[-1] - exact()[0][-1]) < 4.5 * run.stderr[-1]
    assert run.to_frame(part="residuals").index.equals(times)
    with pytest.raises(ValueError, match="filtered already"):
        js.filter(key(1), OU, PARAMS, ys[4:], resume=run, **options)


@pytest.mark.longer
def test_forecasts_at_chosen_times():
    ahead = js.predict(key(0), OU, PARAMS, YS, times=TIMES, at=AT, **FEW)
    means, variances, _ = exact(at=AT)
    assert_unbiased(ahead, means[1:])
    np.testing.assert_allclose(ahead.posterior_sd(), np.sqrt(variances[1:] + 0.49), rtol=0.1)


def test_steps_ahead_go_on_by_the_spacing_of_each_series():
    def ahead(ys, times=None):
        layouts = bind_with_layouts(OU, PARAMS, ys, None, Timing(times, ahead=2))[1]
        return [list(own.labels[-2:]) for own in layouts]

    days = pd.date_range("2025-01-01", periods=7, freq="2D")
    assert ahead(pd.Series(YS, days[:5])) == [list(days[5:])]
    times = {"a": [0, 0.5], "b": [1, 3, 5]}
    assert ahead(js.panel({"a": YS[:2], "b": YS[:3]}), times) == [[1, 1.5], [7, 9]]
    with pytest.raises(ValueError, match="evenly spaced"):
        js.predict(key(0), OU, PARAMS, YS, times=TIMES, steps=1)


@pytest.mark.longer
def test_compartments_in_continuous_time_with_a_law_of_ones_own(lenient):
    deaths = js.models.compartments(
        {"A": 40},
        {"A ->": "rate"},
        observes="A ->",
        dt=0.4,
        start_time=0,
        carries_over=True,
        log_observation=lambda y, x, p, u: poisson.logpmf(y, x["A ->"] + 0.5),
    )
    ys, times = np.array([np.nan, 17.0]), [0.3, 1.4]
    run = js.filter(key(0), deaths, {"rate": 0.5}, ys, times=times, num_particles=256)
    counts = np.arange(41)
    truth = stats.binom.pmf(counts, 40, 1 - np.exp(-0.7)) @ stats.poisson.pmf(17, counts + 0.5)
    assert abs(run.log_likelihood - np.log(truth)) < 4.5 * run.log_likelihood_stderr


@pytest.mark.parametrize(
    ("model", "timing", "message"),
    [
        (OU, {}, "needs the time of each row"),
        (OU, {"times": TIMES[1:]}, "times has 4 entries but ys has 5"),
        (OU, {"times": TIMES, "at": [-1]}, "earlier start_time"),
        (OU, {"times": TIMES, "at": ["2020-01-01"]}, "at must be numbers"),
        (OU, {"times": TIMES * np.nan}, "no time at row 0"),
        (OU, {"times": 1e9 * TIMES}, "Raise dt"),
        (counter(accumulates="since"), {"times": np.arange(5)}, "Give as start_time"),
        (counter(accumulates="since", start_time=-1), {"times": TIMES}, "is repeated"),
        (js.models.ar1(), {"times": TIMES}, "takes whole steps"),
    ],
)
def test_bad_times_are_refused(model, timing, message):
    with pytest.raises((TypeError, ValueError), match=message):
        js.smooth(key(0), model, PARAMS, YS, **timing)


def test_traced_times_are_refused():
    with pytest.raises(TypeError, match="close over it"):
        jax.jit(lambda times: js.build_guide(OU, PARAMS, YS, times=times))(TIMES)


@pytest.mark.wide
def test_a_posterior_and_its_forecasts():
    grid = np.linspace(0.02, 8, 400)
    each = [exact(at=[3.3], params=PARAMS | {"sd": sd}) for sd in grid]
    weights = np.exp([found[2] for found in each]) * stats.gamma.pdf(grid, 4, scale=0.25)
    result = js.posterior(
        key(0),
        OU,
        PARAMS,
        YS,
        times=TIMES,
        log_prior=lambda p: 3 * jnp.log(p["sd"]) - 4 * p["sd"],
        constraints={"rate": js.fixed, "sd": js.positive},
    )
    truth = np.average(grid, weights=weights)
    assert abs(result.mean["params"]["sd"] - truth) < 4.5 * result.stderr["params"]["sd"]
    ahead = js.predict(key(1), OU, result, YS, times=TIMES, at=[3.3])
    assert_unbiased(ahead, np.average([found[0][1:] for found in each], 0, weights))
    with pytest.raises(ValueError, match="other times"):
        js.predict(key(1), OU, result, YS, times=TIMES, at=[2.0])
