"""Parameters for each series, and posteriors over many."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.random import key
from jax.scipy.stats import norm
from scipy import optimize, stats
from support import (
    AR1,
    AR1_PARAMS,
    SHORT,
    TOLERANCE,
    assert_same,
    assert_unbiased,
    flat,
    kalman_ar1,
    unreliable,
    worst_z,
)

import jaxsmooth as js
from benchmarks import hierarchy_cases as cases
from jaxsmooth.bayes import diagnostics
from jaxsmooth.mcmc.leapfrog import reflected
from jaxsmooth.model.bind import bind_target
from jaxsmooth.toolbox.arrow import Inverse, Layout

SITES = js.panel({"north": SHORT, "south": SHORT[:4] - 2, "east": 3 * SHORT})
LEVELS = cases.LEVELS._replace(
    sample_observation=lambda key, x, p, u: p["level"] + x + p["noise"] * jax.random.normal(key)
)
KNOWN = {"sigma": 0.6, "noise": 0.5}


def exact_log_likelihood(level, sigma, noise, ys):
    lags = np.abs(np.subtract.outer(*[np.arange(len(ys))] * 2))
    covariance = sigma**2 / (1 - cases.PHI**2) * cases.PHI**lags + noise**2 * np.eye(len(ys))
    return stats.multivariate_normal.logpdf(ys - level, cov=covariance)


def panel_log_likelihood(values):
    """Of the three levels, the noise and sigma."""
    return sum(
        exact_log_likelihood(level, values[4], values[3], ys)
        for level, ys in zip(values, SITES.series, strict=False)
    )


def hessian(function, at, gap=1e-3):
    steps = gap * np.eye(len(at))
    signs = [(1, 1, 1), (1, -1, -1), (-1, 1, -1), (-1, -1, 1)]
    return np.array(
        [[sum(s * function(at + i * a + j * b) for i, j, s in signs) for a in steps] for b in steps]
    ) / (4 * gap**2)


@pytest.mark.parametrize(
    "values",
    [
        [1, 2, 3],
        np.array([1.0, 2, 3]),
        {"east": 3, "west": 9, "north": 1, "south": 2},
        pd.Series([2.0, 3, 1], ["south", "east", "north"]),
    ],
)
def test_values_are_taken_by_position_or_by_name(values):
    target = bind_target(LEVELS, KNOWN | {"level": js.per_series(values)}, SITES)
    assert target.params["level"].tolist() == [1, 2, 3]
    assert target.params["level"].dtype == target.params["sigma"].dtype
    assert target.series(1).params["level"] == 2


@pytest.mark.parametrize(
    ("level", "ys", "message"),
    [
        (js.per_series(0.0), SHORT, "needs ys to be a js.panel"),
        (js.per_series([0.0, 1.0]), SITES, "has 2 rows, but the panel has 3"),
        (js.per_series({"north": 0.0}), SITES, "no value for series 'south'"),
        (js.per_series([0, np.nan, 1]), SITES, "holds NaN"),
        (np.zeros(3), SITES, "wrap it in js.per_series"),
    ],
)
def test_values_that_do_not_fit_the_panel_are_refused(level, ys, message):
    with pytest.raises((ValueError, TypeError), match=message):
        js.smooth(key(0), LEVELS, KNOWN | {"level": level}, ys)


def test_only_numbers_can_be_per_series():
    with pytest.raises(TypeError, match="Mark each leaf"):
        js.per_series({"north": {"a": 1.0}})


@given(st.integers(1, 4), st.lists(st.booleans(), min_size=1, max_size=4), st.integers(0, 99))
def test_an_arrow_matrix_is_inverted_as_a_dense_one_is(count, is_own, seed):
    rng, is_own = np.random.default_rng(seed), np.array(is_own)
    places = np.arange(count * len(is_own)).reshape(count, -1)
    places[:, ~is_own] = places[0, ~is_own]
    layout = Layout(np.unique(places, return_inverse=True)[1].reshape(places.shape), is_own)
    roots = rng.normal(size=(count, len(is_own), 6)) + 0.01 * rng.normal(size=(3, 1, 1, 6))
    blocks, vectors = roots @ roots.mT + np.eye(len(is_own)), rng.normal(size=places.shape)
    whole = np.zeros((3, layout.size, layout.size))
    np.add.at(whole, (slice(None), layout.places[:, :, None], layout.places[:, None]), blocks)
    found, dense = Inverse.of(layout, blocks), np.linalg.inv(whole.mean(0))
    np.testing.assert_allclose(found.dense(), dense, atol=1e-9)
    np.testing.assert_allclose(found.times(vectors), dense @ layout.summed(vectors), atol=1e-9)
    np.testing.assert_allclose(
        found.sandwiched(blocks), np.einsum("rii->ri", dense @ whole @ dense)
    )


def test_the_reflection_keeps_the_momentum_normal_and_meets_as_often_as_can_be():
    pair = jnp.array([[0.0, 0.0], [0.3, 0.4]]), jnp.zeros((2, 2))
    momenta, uniforms = (
        jax.random.normal(key(0), (20_000, 2)),
        jax.random.uniform(key(1), (20_000,)),
    )
    other, merges = jax.vmap(reflected, (None, None, None, 0, 0))(*pair, 0.5, momenta, uniforms)
    assert stats.kstest(np.asarray(other) @ [0.6, 0.8], "norm").pvalue > 1e-4
    assert abs(merges.mean() - 2 * stats.norm.cdf(-0.5)) < TOLERANCE * 0.5 / 20_000**0.5
    np.testing.assert_allclose(
        (momenta - other)[merges] / 2, [[0.3, 0.4]] * int(merges.sum()), 1e-4
    )


@pytest.mark.wide
def test_each_series_is_smoothed_at_its_own_parameters():
    params = AR1_PARAMS | {"a": js.per_series({"south": -0.5, "north": 0.9})}
    result = js.smooth(key(0), AR1, params, js.panel({"north": SHORT, "south": SHORT}))
    exact = [kalman_ar1(SHORT, AR1_PARAMS | {"a": a}).means for a in (0.9, -0.5)]
    assert_unbiased(result, np.stack(exact))


@pytest.mark.wide
def test_the_score_and_the_information_keep_the_series_apart():
    at = np.array([1.0, -1.5, 2.0, 0.5, 0.6])
    params = KNOWN | {"level": js.per_series(at[:3])}
    score = js.score(key(0), LEVELS, params, SITES)
    assert_unbiased(score, optimize.approx_fprime(at, panel_log_likelihood, 1e-7))
    assert list(score.to_frame().index[:2]) == ["level[north]", "level[south]"]
    found, exact = js.information(key(1), LEVELS, params, SITES), -hessian(panel_log_likelihood, at)
    assert found.mean[0, 1] == 0
    assert worst_z(found.mean, found.stderr + 1e-3, exact) < TOLERANCE


@pytest.mark.wide
def test_a_fit_has_exact_errors_and_goes_on_by_name(tmp_path):
    start, limits = KNOWN | {"level": js.per_series(0.0)}, {"sigma": js.positive, "noise": js.fixed}
    fitted = js.fit(key(0), LEVELS, start, SITES, constraints=limits)

    def exact(values):
        return panel_log_likelihood([*values[:3], 0.5, values[3]])

    top = optimize.minimize(lambda values: -exact(values), np.ones(4)).x
    stderr, table = np.sqrt(np.diag(np.linalg.inv(-hessian(exact, top)))), fitted.to_frame()
    assert np.abs((table["estimate"] - top) / stderr).max() < 0.2
    np.testing.assert_allclose(table["stderr"], stderr, 0.1)
    fitted.save(tmp_path / "fit.npz")
    loaded, turned = js.load(tmp_path / "fit.npz"), js.panel({"east": 3 * SHORT, "north": SHORT})
    assert list(loaded.to_frame().index) == ["level[north]", "level[south]", "level[east]", "sigma"]
    run, levels = (
        js.filter(key(1), LEVELS, loaded, turned),
        np.asarray(fitted.params["level"])[[2, 0]],
    )
    total = sum(
        exact_log_likelihood(level, float(fitted.params["sigma"]), 0.5, ys)
        for level, ys in zip(levels, turned.series, strict=True)
    )
    assert abs(run.log_likelihood - total) < TOLERANCE * run.log_likelihood_stderr
    ahead = js.predict(key(2), LEVELS, loaded, turned, steps=30)
    assert worst_z(ahead.mean[:, -1], ahead.stderr[:, -1], levels) < TOLERANCE


def uncorrected_z(result, exact):
    count, (_, mean), (_, squares) = result.record.moments
    size = len(flat(exact.mean))
    return worst_z(mean[:size], np.sqrt(squares[:size] / count / (count - 1)), exact.mean)


def assert_exact(result, exact):
    assert worst_z(result.mean["params"], result.stderr["params"], exact.mean) < TOLERANCE


@pytest.fixture(scope="module")
def pooled():
    case, exact = cases.levels(count=12, steps=6)
    case = case._replace(model=LEVELS)
    return case, exact, case.posterior()


@pytest.mark.wide
class TestHamiltonian:
    def test_it_gives_the_exact_posterior_and_evidence(self, pooled):
        _, exact, result = pooled
        assert_exact(result, exact)
        assert (flat(result.stderr["params"]) / flat(exact.sd)).max() < 0.05
        np.testing.assert_allclose(flat(result.posterior_sd()["params"]), flat(exact.sd), 0.15)
        assert (
            abs(result.log_evidence - exact.log_evidence) < TOLERANCE * result.log_evidence_stderr
        )

    def test_it_is_unbiased_where_its_chain_is_not(self, pooled):
        case, exact, _ = pooled
        with unreliable():
            result = case.posterior(k=0, m=3, lag=8, num_replicates=3000)
        assert_exact(result, exact)
        assert uncorrected_z(result, exact) > TOLERANCE

    def test_it_resumes_from_a_file_and_merges(self, pooled, tmp_path):
        case, exact, result = pooled
        count = result.num_replicates
        result.save(tmp_path / "run.npz")
        more = case.posterior(resume=js.load(tmp_path / "run.npz"), num_replicates=2 * count)
        assert_same(
            more, js.merge(result, case.posterior(**result.settings, first_replicate=count))
        )
        assert_exact(js.merge(more, case.posterior(1, **result.settings)), exact)
        with pytest.raises(ValueError, match=r"Only js\.posterior takes"):
            js.smooth(key(0), AR1, AR1_PARAMS, SHORT, kernel=result.kernel)

    def test_results_show_each_series(self, pooled):
        case, exact, result = pooled
        assert "level[11]" in result.to_frame(part="params").index
        assert len(js.plot.marginals(result)) == 5
        assert len(js.plot.marginals(result, parameter="level").get_yticklabels()) == 12
        assert result.to_arviz()["posterior"]["level"].dims[2:] == ("series",)
        assert_unbiased(result.expectation(lambda p, x: p["level"]), exact.mean["level"])
        gap = result.expectation(lambda p, x: p["level"][0] - p["level"][1], each_series=False)
        assert_unbiased(gap, exact.mean["level"][0] - exact.mean["level"][1])
        ahead = js.predict(key(1), case.model, result, case.ys, steps=30)
        assert worst_z(ahead.mean[:, -1], ahead.stderr[:, -1], exact.mean["level"]) < TOLERANCE

    def test_a_spread_of_zero_makes_no_funnel(self, pooled):
        case, exact = cases.levels(count=12, steps=6, spread=0)
        assert_exact(case._replace(model=LEVELS).posterior(), exact)

    def test_a_late_meeting_is_warned_of(self, pooled):
        result = pooled[2]
        late = result.meeting_times.at[0].add(1000)
        with pytest.warns(js.ReliabilityWarning, match="heavy tail"):
            diagnostics.warn_of_late_meeting(js.Estimate(**vars(result) | {"meeting_times": late}))


@pytest.mark.wide
def test_blocked_steps_are_unbiased_for_a_simulator_where_their_chain_is_not(lenient, tmp_path):
    case, exact = cases.farms([[2, 4, 3], [1, 0, 0], [3, 6, 5]], size=8)
    with unreliable():
        result = case.posterior(k=0, m=3, lag=12, num_replicates=1500)
    assert_exact(result, exact)
    assert uncorrected_z(result, exact) > TOLERANCE
    assert abs(result.log_evidence - exact.log_evidence) < TOLERANCE * result.log_evidence_stderr
    result.save(tmp_path / "run.npz")
    assert js.load(tmp_path / "run.npz").kernel == result.kernel


@pytest.mark.wide
@pytest.mark.parametrize("kernel", [None, js.guided(8)], ids=["hamiltonian", "guided blocks"])
def test_each_series_may_have_a_vector_and_h_is_averaged(kernel):
    """A level and a trend for each series. Their prior is standard, so the posterior is normal."""
    model = cases.autoregressive(lambda y, x, p, u: norm.logpdf(y, p["b"][0] + p["b"][1] * u + x))
    result = js.posterior(
        key(0),
        model,
        {"sigma": 0.6, "b": js.per_series(np.zeros((1, 2)))},
        SITES,
        inputs=np.arange(6.0),
        log_prior=lambda p: norm.logpdf(p["b"]).sum(),
        constraints={"sigma": js.fixed},
        h=lambda p, x: jnp.append(p["b"], x[1]),
        kernel=kernel,
    )

    def exact(ys):
        rows = np.arange(len(ys))
        states = 0.6**2 / (1 - cases.PHI**2) * cases.PHI ** np.abs(rows[:, None] - rows)
        design = np.stack([rows**0, rows])
        covariance = design.T @ design + states + np.eye(len(ys))
        return np.vstack([design, states[0]]) @ np.linalg.solve(covariance, ys)

    assert result.kernel.uses_guide == (kernel is not None)
    assert_unbiased(result, np.stack([exact(ys) for ys in SITES.series]))


@pytest.mark.wide
def test_a_blocked_pilot_whose_filters_all_fail_says_why():
    model = LEVELS._replace(log_observation=lambda y, x, p, u: jnp.log(-(p["level"] ** 2) - x**2))
    options = {"log_prior": lambda p: norm.logpdf(p["level"]).sum(), "kernel": js.pimh(8)}
    start, fixed = KNOWN | {"level": js.per_series(0.0)}, dict.fromkeys(KNOWN, js.fixed)
    with pytest.raises(js.SmoothingError, match=r"failed\. In series .north.: model\.log_obs"):
        js.posterior(key(0), model, start, SITES, constraints=fixed, **options)


def regression(log_prior, slopes, limits=None, **start):
    """Twelve coefficients in a linear Gaussian model, with gaps."""
    rng = np.random.default_rng(0)
    inputs = rng.normal(size=(40, 12))
    ys = (
        inputs @ np.full(12, slopes) + cases.wiggles(rng, 1, 40, 0.6)[0] + 0.5 * rng.normal(size=40)
    )
    ys[[0, 17, 18]] = np.nan
    options = {"inputs": inputs, "log_prior": log_prior, "constraints": limits, "progress": False}
    return ys, inputs, lambda model: js.posterior(key(0), model, start, ys, **options)


def with_slopes(slopes):
    model = cases.autoregressive(lambda y, x, p, u: norm.logpdf(y, u @ slopes(p) + x, 0.5))
    return model._replace(
        sample_initial=lambda key, p: model.sample_initial(key, KNOWN),
        sample_transition=lambda key, x, p, u: model.sample_transition(key, x, KNOWN, u),
    )


@pytest.mark.slow
def test_one_series_may_have_many_coefficients():
    ys, inputs, run = regression(lambda p: norm.logpdf(p["b"]).sum(), 0.5, b=np.zeros(12))
    seen = np.flatnonzero(~np.isnan(ys))
    noise = 0.36 / 0.64 * cases.PHI ** np.abs(seen[:, None] - seen) + 0.25 * np.eye(len(seen))
    weighed = np.linalg.solve(noise, inputs[seen]).T
    result = run(with_slopes(lambda p: p["b"]))
    exact = np.linalg.solve(weighed @ inputs[seen] + np.eye(12), weighed @ ys[seen])
    assert_exact(result, cases.Exact({"b": exact}, {}))


@pytest.mark.slow
def test_several_modes_are_named():
    *_, run = regression(lambda p: norm.logpdf(p["b"]).sum(), 1.0, b=np.ones(12))
    with pytest.raises(js.SmoothingError, match=r"several modes, which differ in b\[0\]"):
        run(with_slopes(lambda p: jnp.append(p["b"][0] ** 2, p["b"][1:])))


@pytest.mark.slow
def test_a_funnel_among_shared_parameters_is_named():
    def log_prior(p):
        return norm.logpdf(p["b"], 0, p["tau"]).sum() + norm.logpdf(p["tau"])

    *_, run = regression(log_prior, 0.0, {"tau": js.positive}, b=np.zeros(12), tau=1.0)
    with pytest.raises(js.SmoothingError, match=r"funnel.*tau|tau.*funnel"):
        run(with_slopes(lambda p: p["b"]))


@pytest.mark.slow
def test_a_limit_that_was_not_declared_makes_steps_divergent():
    def log_prior(p):
        return norm.logpdf(p["b"]).sum() + jnp.where(p["b"][0] < p["b"][1] + 0.15, 0, -jnp.inf)

    *_, run = regression(log_prior, 0.5, b=np.zeros(12))
    with pytest.raises(js.SmoothingError, match="divergent"):
        run(with_slopes(lambda p: p["b"]))
