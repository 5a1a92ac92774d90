"""A fit, a profile or a posterior that has not arrived says so. Nobody waits for a refusal."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import random
from jax.random import key, normal
from jax.scipy.stats import binom, norm, poisson
from scipy import optimize, special, stats
from support import AR1, AR1_PARAMS, SHORT, TOLERANCE, compilations

import jaxsmooth as js
from jaxsmooth.mle.ascent import Progress, Visit
from jaxsmooth.mle.profiles import Point, Profile
from jaxsmooth.model.bind import bind, to_parameters
from jaxsmooth.model.constraints import Space
from jaxsmooth.tracing import impossible
from jaxsmooth.tuning import guide_search
from jaxsmooth.tuning.options import parse

RNG = np.random.default_rng(0)
X = RNG.normal(size=(40, 3)) * [1, 0, 1]
YS = X @ [2.0, 0.0, -1.0] + RNG.normal(size=40)
# The state is white noise, so this is a regression with a variance of one.
REGRESSION = js.Model(
    lambda k, p: normal(k),
    lambda k, x, p, u: 0.6 * normal(k),
    lambda y, x, p, u: norm.logpdf(y, x + u @ p["b"], 0.8),
)
COVARIANCE = np.linalg.inv(X[:, ::2].T @ X[:, ::2])
ESTIMATES = COVARIANCE @ X[:, ::2].T @ YS
START = {"b": np.array([0.0, 7.0, 0.0])}


@pytest.mark.parametrize("constraints", [{"b[1]": js.fixed}, {"b": [None, js.fixed, None]}])
def test_a_constraint_can_name_one_entry(constraints):
    space = Space(to_parameters(START), constraints | {"b[2]": js.bounded(-5, 5)})
    assert space.names == ["b[0]", "b[2]"] and space.upper.tolist() == [np.inf, 5]
    assert space.params(np.array([3.0, 0.0]))["b"].tolist() == [3, 7, 0]
    with pytest.raises(ValueError, match=r"constraints names 'b\[3\]'"):
        Space(to_parameters(START), {"b[3]": js.fixed})


@pytest.mark.wide
def test_an_entry_that_is_not_identified_is_named_and_can_be_fixed(tmp_path):
    flat = js.fit(key(0), REGRESSION, START, YS, inputs=X)
    assert not flat.converged and "do not identify b[1]," in flat.notes[0]
    js.fit(key(0), REGRESSION, START, YS, inputs=X, constraints={"b[1]": js.fixed}).save(
        tmp_path / "fit"
    )
    fitted = js.load(tmp_path / "fit")
    table = fitted.to_frame()
    assert fitted.converged and fitted.params["b"][1] == 7 and "b[1]" not in str(fitted)
    np.testing.assert_allclose(table["estimate"], ESTIMATES, atol=0.03)
    np.testing.assert_allclose(table["stderr"], np.sqrt(np.diag(COVARIANCE)), rtol=0.1)
    assert fitted.aic == pytest.approx(4 - 2 * fitted.log_likelihood)


@pytest.mark.wide
def test_a_posterior_can_fix_one_too():
    options = {"inputs": X, "log_prior": lambda p: 0.0, "constraints": {"b[1]": js.fixed}}
    result = js.posterior(key(0), REGRESSION, START, YS, **options)
    mean, stderr = result.mean["params"]["b"], result.stderr["params"]["b"]
    assert (
        mean[1] == pytest.approx(7) and (abs(mean[::2] - ESTIMATES) < TOLERANCE * stderr[::2]).all()
    )


def test_one_entry_on_its_way_is_not_hidden_by_many_that_have_settled():
    z = np.where(np.arange(15) % 2, 0.1, -0.1)[:, None] * np.ones(60)

    def progress():
        return Progress(z[-1], None, None, visits=tuple(Visit(at, -at, 1, True) for at in z))

    assert progress().arrived(np.zeros(60, bool))
    z[:, 7] = np.linspace(4, 0, 15)
    assert progress().settled(np.zeros(60, bool)) and not progress().arrived(np.zeros(60, bool))


@pytest.mark.wide
def test_a_fit_of_many_parameters_has_converged_when_its_likelihood_has_stopped_rising():
    inputs, start = np.tile(np.eye(31), (2, 1)), {"b": np.zeros(31)}
    fitted = js.fit(key(0), REGRESSION, start, np.ones(62), inputs=inputs, num_replicates=2)
    assert fitted.converged and fitted.likelihood_left < 0.5
    np.testing.assert_allclose(fitted.params["b"], 1, atol=0.2)


@pytest.mark.wide
def test_a_fit_of_many_parameters_follows_a_ridge_and_knows_what_is_left():
    """Counts on covariates that are nearly collinear, and whose units differ a thousandfold."""
    rng, units = np.random.default_rng(0), np.geomspace(0.03, 30, 32)
    inputs = (rng.normal(size=(400, 1)) + 0.2 * rng.normal(size=(400, 32))) * units[None]
    ys = rng.poisson(np.exp(inputs @ (0.03 / units) + 1.2 * rng.normal(size=400)))
    model = js.Model(
        lambda k, p: normal(k),
        lambda k, x, p, u: 1.2 * normal(k),
        lambda y, x, p, u: jax.scipy.stats.poisson.logpmf(y, jnp.exp(x + u @ p)),
    )
    grid = np.linspace(-7, 7, 281)

    def loss(b):
        rates = np.exp((inputs @ (b / units))[:, None] + 1.2 * grid[None])
        logs = stats.poisson.logpmf(ys[:, None], rates) + stats.norm.logpdf(grid)[None]
        slopes = (special.softmax(logs, 1) * (ys[:, None] - rates)).sum(1)
        return -special.logsumexp(logs, 1).sum(), -slopes @ inputs / units

    fitted = js.fit(key(0), model, np.zeros(32), ys, inputs=inputs, progress=False)
    short = (
        loss(np.asarray(fitted.params) * units)[0]
        - optimize.minimize(loss, 0 * units, jac=True).fun
    )
    assert fitted.converged and 0 <= short < 0.3
    # Noise in the last scores can only look like more to gain.
    assert -0.15 < fitted.likelihood_left - short < 0.3


def simulator(mean):
    """It rounds its state, so it is fitted by values of its likelihood."""
    return js.Model(
        lambda k, p: jnp.zeros(2),
        lambda k, x, p, u: jnp.round(1e4 * mean(p) + 1e3 * normal(k, (2,))) / 1e4,
        lambda y, x, p, u: norm.logpdf(y, x).sum(),
    )


@pytest.mark.slow
def test_a_simulator_can_go_without_standard_errors():
    model, ys = simulator(lambda p: jnp.stack([p["a"], p["a"] + p["b"]])), np.ones((6, 2))
    fitted = js.fit(key(0), model, {"a": 0.3, "b": 0.2}, ys, standard_errors=False)
    assert fitted.converged and np.isnan(fitted.stderr["a"])
    np.testing.assert_allclose([fitted.params["a"], fitted.params["b"]], [1, 0], atol=0.15)


def ar2_covariance(a, b):
    """Of two successive values, at a noise of one."""
    variance = (1 - b) / ((1 + b) * ((1 - b) ** 2 - a**2))
    return variance, variance * a / (1 - b)


@pytest.mark.slow
def test_a_profile_follows_a_ridge_along_the_edge_of_the_model():
    def start(k, p):
        (variance, lagged), z = ar2_covariance(p["a"], p["b"]), normal(k, (2,))
        first = jnp.sqrt(variance) * z[0]
        return jnp.stack(
            [first * lagged / variance + jnp.sqrt(variance - lagged**2 / variance) * z[1], first]
        )

    model = js.Model(
        start,
        lambda k, x, p, u: jnp.stack([p["a"] * x[0] + p["b"] * x[1] + normal(k), x[0]]),
        lambda y, x, p, u: norm.logpdf(y, x[0], 0.3),
    )
    rng, path = np.random.default_rng(1), [12.0, 12.0]
    for _ in range(60):
        path.append(0.6 * path[-1] + 0.398 * path[-2] + rng.normal())
    ys = np.array(path[2:]) + 0.3 * rng.normal(size=60)

    def exact(a, b):
        lags = list(ar2_covariance(a, b))
        while len(lags) < len(ys):
            lags.append(a * lags[-1] + b * lags[-2])
        times = np.arange(len(ys))
        covariance = np.array(lags)[abs(times[:, None] - times[None])] + 0.09 * np.eye(len(ys))
        return stats.multivariate_normal.logpdf(ys, cov=covariance)

    def highest(a):
        bounds = 0.5 - a, 1 - a - 1e-5
        return -optimize.minimize_scalar(lambda b: -exact(a, b), bounds=bounds).fun

    fitted = js.fit(key(0), model, {"a": 0.6, "b": 0.39}, ys)
    centre, found = (
        float(fitted.params["a"]),
        js.profile(key(1), model, fitted, ys, "a", level=0.95),
    )
    ends = [
        optimize.brentq(lambda a: highest(a) - highest(centre) + 1.9207, centre, centre + side)
        for side in (-0.45, 0.45)
    ]
    np.testing.assert_allclose(found.interval(), ends, atol=0.02)


def test_an_interval_that_ends_at_a_failure_is_not_precise():
    logs = [-3, -0.7, 0, -0.5, -np.inf]
    points = [Point(value, log, 0.01, None) for value, log in enumerate(logs)]
    assert Profile.of("a", 2, points, (None, None)).interval_stderr()[1] == 1


@pytest.mark.wide
def test_a_fit_says_when_its_aic_rests_on_a_vague_start():
    ys, model = 500 + SHORT, js.models.structural(slope=False, start_near=500 + SHORT)
    options = {"constraints": {"level_sd": js.fixed, "observation_sd": js.positive}}
    fitted = js.fit(key(0), model, {"level_sd": 0.1, "observation_sd": 1.0}, ys, **options)
    assert fitted.has_vague_start and "AIC and BIC cannot be compared" in str(fitted)


@pytest.mark.wide
def test_a_mode_that_only_one_series_has_is_named():
    model = js.Model(
        lambda k, p: 0.5 * normal(k),
        lambda k, x, p, u: 0.6 * x + 0.4 * normal(k),
        lambda y, x, p, u: norm.logpdf(y, p["level"] + x, 0.5),
    )

    def log_prior(p):
        parts = (norm.logpdf(p["level"] - p["centre"], mean, 0.15) for mean in (0, 3))
        return jnp.logaddexp(*parts).sum() + norm.logpdf(p["centre"], 0, 0.1)

    means = np.array([0, 0.1, 3, -0.1, 2.9, 1.5])
    sites = js.panel(list(means[:, None] + 0.3 * np.array([[1, -1, -1, 1]])))
    start = {"centre": 0.0, "level": js.per_series(means)}
    with pytest.raises(js.SmoothingError, match=r"several modes, which differ in level\[5\]\."):
        js.posterior(key(0), model, start, sites, log_prior=log_prior)


@pytest.mark.usefixtures("lenient")
@pytest.mark.parametrize("call", [js.filter, js.smooth])
def test_an_impossible_count_is_named_before_any_filter_runs(call):
    sir = js.models.compartments({"S": 90, "I": 10}, {"S -> I": "beta"}, observes="S -> I")
    ys = js.panel({"north": [1, 2, 3], "south": [1, -2, 3]})
    with (
        compilations() as compiled,
        pytest.raises(js.SmoothingError, match=r"'south'.*row 1 of ys"),
    ):
        call(key(0), sir, {"beta": 0.1}, ys)
    assert not any("bootstrap" in str(name) or "run_block" in str(name) for name in compiled)


@pytest.mark.parametrize(
    "density", [lambda y, x: poisson.logpmf(y, x + 1), lambda y, x: binom.logpmf(y, x, 0.5)]
)
def test_but_not_one_that_some_state_could_give(density):
    model = js.Model(
        lambda k, p: 1.0, lambda k, x, p, u: x + normal(k) ** 2, lambda y, x, p, u: density(y, x)
    )
    impossible.refuse(bind(model, {}, [0.0, np.nan, 1e6]))
    with pytest.raises(js.SmoothingError, match="row 2 of ys"):
        impossible.refuse(bind(model, {}, [0.0, np.nan, -1]))


def test_thousands_of_states_with_a_jump_are_refused_before_any_search():
    def problem(size):
        model = js.Model(
            lambda k, p: normal(k, (size,)),
            lambda k, x, p, u: 0.5 * x + normal(k, (size,)),
            lambda y, x, p, u: norm.logpdf(y, jnp.where(x > 1, x + 1, x)).sum(),
        )
        return model, {}, np.zeros((5, size))

    assert guide_search.is_affordable(bind(*problem(200)), parse({}).resources)
    with pytest.raises(js.SmoothingError, match=r"state is too large.*js\.panel"):
        js.smooth(key(0), *problem(2000))


@pytest.mark.wide
def test_the_reason_for_no_guide_and_its_line_come_first(capsys):
    def move(k, x, p, u):
        return jnp.where(x > 0, 0.5, p["a"]) * x + p["q"] * random.normal(k)

    js.smooth(key(0), AR1._replace(sample_transition=move, log_transition=None), AR1_PARAMS, SHORT)
    first = capsys.readouterr().err.splitlines()[0]
    assert "No guide" in first and f"test_unfinished.py:{move.__code__.co_firstlineno + 1}" in first
