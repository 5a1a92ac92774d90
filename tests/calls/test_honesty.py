"""Every number is good, or is refused, or comes with the reason why its error is large."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.random import key, normal
from jax.scipy.stats import norm, poisson, t
from matplotlib import pyplot
from scipy import stats
from support import (
    AR1,
    AR1_PARAMS,
    SHORT,
    SMALL,
    assert_unbiased,
    forward_backward,
    kalman_ar1,
    smooth_short,
    unreliable,
)

import jaxsmooth as js
from jaxsmooth.calls.reliability import warn_if_imprecise
from jaxsmooth.model.bind import to_parameters
from jaxsmooth.model.constraints import Space
from jaxsmooth.runtime.replicator import Replicator

DAYS = pd.date_range("2022-01-01", periods=6)
STUDENT_WALK = js.Model(
    lambda k, p: normal(k),
    lambda k, x, p, u: x + 0.1 * jax.random.t(k, 3),
    lambda y, x, p, u: norm.logpdf(y, x, 0.5),
    lambda x_next, x, p, u: t.logpdf(x_next, 3, x, 0.1),
)


def level_shift():
    """Student steps, of which the one into row 50 is fifty scales long."""
    rng = np.random.default_rng(6)
    steps = 0.1 * rng.standard_t(3, 100)
    steps[50] = 5
    return STUDENT_WALK, {}, np.cumsum(steps) + 0.5 * rng.normal(size=100)


@pytest.mark.wide
def test_a_level_shift_is_named(lenient):
    kernel = js.cpf(32, sampling="backward", coupling="state", num_draws=8)
    with pytest.raises(js.SmoothingError, match=r"collapse at rows? 50"):
        js.smooth(key(0), *level_shift(), kernel=kernel, k=57, m=57, lag=57, num_replicates=10)


@pytest.mark.wide
def test_a_noisy_log_likelihood_gives_way_to_a_precise_one(lenient):
    assert abs(js.log_likelihood(key(0), *level_shift(), kernel=js.pimh(1024)) + 107.26) < 0.5
    model, params, ys = level_shift()
    calm = np.r_[ys[:50], ys[:50][::-1]]
    assert np.isfinite(js.log_likelihood(key(0), model, params, calm, kernel=js.pimh(1024)))


@pytest.mark.slow
def test_the_filter_gives_the_likelihood_of_a_level_shift(lenient):
    run = js.filter(key(0), *level_shift())
    assert abs(run.log_likelihood + 107.26) < 4 * run.log_likelihood_stderr < 0.5


def test_one_bad_row_among_good_ones_is_named():
    result = smooth_short(pd.Series(SHORT, DAYS))
    estimates, moments = result.estimates.at[5, 3].add(50), result.record.moments
    squares = np.tile(200 * np.var(estimates, 0), (2, 1))

    def with_squares(squares, **changes):
        record = result.record._replace(moments=moments._replace(squares=squares))
        return dataclasses.replace(result, record=record, **changes)

    with pytest.warns(js.ReliabilityWarning, match=r"heavy tails at row 2 of ys \(2022-01-03"):
        warn_if_imprecise(with_squares(squares, estimates=estimates), js.Options())
    with pytest.warns(js.ReliabilityWarning, match="hardly move at row 2 of ys"):
        warn_if_imprecise(with_squares(squares), js.Options())
    squares[1] = moments.squares[1]
    with pytest.warns(js.ReliabilityWarning, match=r"^At row 2 of ys.*bias correction") as caught:
        warn_if_imprecise(with_squares(squares), js.Options())
    assert "Raise k" not in str(caught[0].message)


@pytest.mark.parametrize(
    "method",
    [
        js.compare.particle_filter,
        *(
            pytest.param(method, marks=pytest.mark.slow)
            for method in (js.compare.ffbs, js.compare.fixed_lag_smoother)
        ),
    ],
)
def test_a_collapsed_filter_is_refused(method):
    with pytest.raises(js.SmoothingError, match=r"collapse at row 0 of ys.*start may conflict"):
        method(key(0), AR1, AR1_PARAMS, np.r_[40, np.full(5, np.nan)])


def test_the_band_of_an_expectation_is_that_of_its_own_values(tmp_path):
    result = smooth_short(pd.Series(SHORT, DAYS)).expectation(lambda x: jnp.exp(x / 4 + 5))
    exact = kalman_ar1(SHORT)
    law = stats.lognorm(np.sqrt(exact.covariances) / 4, scale=np.exp(exact.means / 4 + 5))
    result.save(tmp_path / "result.npz")
    for found in (result, js.load(tmp_path / "result.npz")):
        np.testing.assert_allclose(found.posterior_sd(), law.std(), rtol=0.1)
        np.testing.assert_allclose(found.posterior_band(0.9), law.interval(0.9), rtol=0.05)
    np.testing.assert_array_equal(result.to_frame()["band_lower"], result.posterior_band()[0][1:])
    assert js.plot.states(result).collections[0].get_paths()[0].vertices[:, 1].min() > 50
    pyplot.close("all")
    assert_unbiased(result.expectation(lambda x: x), exact.means)


@pytest.mark.wide
def test_so_is_that_of_a_run_with_its_own_h_also_when_merged():
    def last(path):
        return 10 * path[-1]

    jobs = [smooth_short(seed=seed, h=last, num_paths=16) for seed in (1, 0)]
    merged = js.merge(*jobs)
    np.testing.assert_allclose(
        merged.posterior_sd(), 10 * kalman_ar1(SHORT).covariances[-1] ** 0.5, 0.1
    )
    np.testing.assert_allclose(merged.signed_values, 10 * merged.signed_paths.paths[..., -1], 1e-6)


def quarters(count=40):
    rng = np.random.default_rng(3)
    level = 480 + 6 * rng.normal(size=count).cumsum()
    return level + np.resize([20, -5, -25, 10], count) + 4 * rng.normal(size=count)


SEASONAL = {"level_sd": 6.0, "season_sd": 0.5, "observation_sd": 4.0}


@pytest.mark.wide
def test_a_start_far_from_the_data_is_named_and_can_be_set_by_them(capsys):
    far = js.smooth(key(0), js.models.structural(slope=False, seasons=4), SEASONAL, quarters())
    assert js.Caveat.START in js.Caveat(far.caveats)
    assert "start conflicts with the data" in capsys.readouterr().err
    model = js.models.structural(slope=False, seasons=4, start_near=quarters())
    assert abs(js.smooth(key(0), model, SEASONAL, quarters()).mean["level"][1] - 490) < 10


@pytest.mark.slow
def test_a_fit_that_absorbs_such_a_start_says_so():
    model = js.models.structural(slope=False, seasons=4)
    limits = {"": js.fixed, "level_sd": js.positive}
    fitted = js.fit(key(0), model, SEASONAL, quarters(), constraints=limits)
    assert sum("start conflicts" in note for note in fitted.notes) == 1


@pytest.mark.filterwarnings("error")
def test_an_interval_with_no_standard_error_leaks_no_warning_of_numpy():
    assert np.isnan(Space(to_parameters(1.0), js.positive).values(np.array([np.nan]))).all()


@pytest.mark.wide
def test_chains_on_a_positive_parameter_start_with_finite_moments():
    with unreliable():
        result = js.posterior(
            key(0),
            AR1,
            AR1_PARAMS,
            SHORT,
            log_prior=lambda p: norm.logpdf(jnp.log(p["q"])) - jnp.log(p["q"]),
            constraints={"": js.fixed, "q": js.positive},
            kernel=js.pimh(32),
            k=0,
            m=0,
            num_replicates=30_000,
            num_paths=3,
        )
    starts = result.signed_paths.paths["params"]["q"][:, 0]
    assert starts.max() < 20 * np.median(starts)


@pytest.mark.wide
def test_precise_counts_of_a_population_whose_map_bends():
    rng, n, grid = np.random.default_rng(2), 1.0, np.linspace(-3, 1.5, 1300)
    sizes = [n := n * np.exp(1.8 * (1 - n) + 0.25 * rng.normal()) for _ in range(300)]
    ys = np.where(np.arange(300) % 12 == 11, np.nan, rng.poisson(5000 * np.array(sizes)))
    model = js.Model(
        lambda k, p: jnp.exp(0.1 * normal(k)),
        lambda k, n, p, u: n * jnp.exp(1.8 * (1 - n) + 0.25 * normal(k)),
        lambda y, n, p, u: poisson.logpmf(y, 5000 * n),
    )
    smoothed, _ = forward_backward(
        stats.norm.pdf(grid, 0, 0.1),
        stats.norm.pdf(grid, (grid + 1.8 * (1 - np.exp(grid)))[:, None], 0.25),
        np.nan_to_num(stats.poisson.pmf(ys[:, None], 5000 * np.exp(grid)), nan=1),
    )
    result = js.smooth(key(0), model, {}, ys)
    assert np.median(result.stderr / result.posterior_sd()) < 0.025
    assert_unbiased(result, smoothed @ np.exp(grid))


def test_the_tuner_runs_more_pairs_for_a_heavy_tail_and_sizes_for_it(monkeypatch):
    usual, pilot = js.tune(key(0), AR1, AR1_PARAMS, SHORT, kernel=SMALL["kernel"]), Replicator.pilot

    def one_in_forty_is_late(*arguments, **options):
        found = pilot(*arguments, **options)
        late = np.arange(len(found.cost)) % 40 == 0
        return found._replace(meeting_time=np.where(late, 150, found.meeting_time))

    monkeypatch.setattr(Replicator, "pilot", one_in_forty_is_late)
    heavy = js.tune(key(0), AR1, AR1_PARAMS, SHORT, kernel=SMALL["kernel"])
    assert usual.k < 20 and heavy.k == 150 and len(heavy.trials[0].meeting_times) == 160


@pytest.mark.longer
def test_intervals_cover_regimes_that_no_path_visits():
    rng, moves = np.random.default_rng(0), np.where(np.eye(2), 0.9, 0.1)
    ys = 2.5 * (np.arange(120) // 20 % 2) + rng.normal(size=120)
    model = js.Model(
        lambda key, p: jax.random.bernoulli(key),
        lambda key, x, p, u: x ^ jax.random.bernoulli(key, 0.1),
        lambda y, x, p, u: norm.logpdf(y, 2.5 * x),
        lambda x_next, x, p, u: jnp.log(jnp.where(x_next == x, 0.9, 0.1)),
    )
    exact = forward_backward(np.full(2, 0.5), moves, stats.norm.pdf(ys[:, None], [0, 2.5]))[0][:, 1]
    options = {"kernel": js.cpf(32, sampling="ancestor"), "k": 30, "m": 45, "num_replicates": 40}
    with unreliable():
        result = js.smooth(key(0), model, {}, ys, **options)
    lower, upper = np.asarray(result.interval())
    plain_lower, plain_upper = np.asarray(result.with_estimates(result.estimates).interval())
    assert np.mean((lower <= exact) & (exact <= upper)) > 0.92
    assert np.mean((plain_lower <= exact) & (exact <= plain_upper)) < 0.8
    assert (upper - lower)[result.stderr < 1e-6].max() < 0.03
    common = abs(exact - 0.5) < 0.3
    assert ((upper - lower) / (plain_upper - plain_lower + 1e-9))[common].max() < 1.1
    np.testing.assert_allclose(jax.jit(js.Estimate.interval)(result), (lower, upper), atol=1e-6)


def test_an_event_that_never_happened_has_an_interval_and_a_real_value_keeps_its_own():
    result = smooth_short()
    found = result.expectation(lambda path: {"event": path.max() > 50, "last": path[-1]})
    plain = found.with_estimates(found.estimates).interval()[1]
    assert plain["event"] == 0 and 0 < found.interval()[1]["event"] < 4 / result.num_replicates
    assert found.interval()[1]["last"] == plain["last"]
