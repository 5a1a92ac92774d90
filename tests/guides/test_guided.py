"""The guided kernels: exact where the guide is poor, efficient where it is good, and diagnosed."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import support
from jax.random import key
from jax.scipy.stats import norm
from scipy import optimize, stats
from support import (
    AR1,
    AR1_PARAMS,
    SHORT,
    TOLERANCE,
    assert_biased_without_correction,
    assert_same,
    assert_unbiased,
    flat,
    forward_backward,
    kalman_ar1,
    sample_z,
    unreliable,
)

import jaxsmooth as js
from jaxsmooth.calls.preparation import examine, prepare
from jaxsmooth.guides import laplace, search, twisted_filter
from jaxsmooth.guides.guide import Diagnostic, bootstrap_guide
from jaxsmooth.mcmc import likelihood
from jaxsmooth.mcmc.statistics.averages import path_mean
from jaxsmooth.model.bind import bind
from jaxsmooth.toolbox import streams

# The drift bends, and the observation has skewed or two-humped likelihoods, as the parameters say.
BENT = js.Model(
    lambda key, p: p["start"] + jax.random.normal(key),
    lambda key, x, p, u: p["a"] * x + p["bend"] * jnp.sin(2 * x) + p["q"] * jax.random.normal(key),
    lambda y, x, p, u: -(x + y**2 * jnp.exp(-x)) / 2 * p["skew"] - p["square"] * (y - x**2) ** 2,
    lambda z, x, p, u: norm.logpdf(z, p["a"] * x + p["bend"] * jnp.sin(2 * x), p["q"]),
)
SKEWED = {"start": 0.0, "a": 0.8, "bend": 0.3, "q": 1.6, "skew": 1.0, "square": 0.0}
MIRRORED = {"start": 0.8, "a": 1.0, "bend": 0.0, "q": 0.1, "skew": 0.0, "square": 2.0}
YS, GRID = np.array([0.3, 3.0, np.nan, 0.1, 2.0]), np.linspace(-10, 12, 1101)
NO_BURN_IN = {"k": 0, "m": 0, "num_replicates": 6000}


def no_guide(model, params, ys):
    options = js.Options(progress=False)
    return prepare(examine(key(0), bind(model, params, ys), path_mean, options)).plan.no_guide


def on_grid(p, ys=YS, floor=-np.inf):
    moves = (
        stats.norm.pdf(GRID[None], (p["a"] * GRID + p["bend"] * np.sin(2 * GRID))[:, None], p["q"])
        * 0.02
    )
    x, y = GRID[None], ys[:, None]
    seen = np.exp(-(x + y**2 * np.exp(-x)) / 2 * p["skew"] - p["square"] * (y - x**2) ** 2)
    seen = seen * (x > floor)
    smoothed, log_likelihood = forward_backward(
        stats.norm.pdf(GRID, p["start"]) * 0.02, moves, np.nan_to_num(seen, nan=1)
    )
    return smoothed @ GRID, log_likelihood


def exact_score(p):
    return {
        name: (on_grid(p | {name: p[name] + 1e-5})[1] - on_grid(p | {name: p[name] - 1e-5})[1])
        / 2e-5
        for name in p
    }


@pytest.mark.parametrize(
    "kernel",
    [
        js.guided(2, stride=2),
        pytest.param(js.guided(3, block=2), marks=pytest.mark.wide),
        pytest.param(js.guided(4, stride=1), marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_unbiased_with_few_particles_and_no_burn_in(kernel):
    truth = on_grid(SKEWED)[0]
    with unreliable():
        result = js.smooth(key(0), BENT, SKEWED, YS, kernel=kernel, **NO_BURN_IN)
    assert result.kernel == kernel
    assert_unbiased(result, truth)
    assert_biased_without_correction(result, truth)
    assert_unbiased(result.expectation(lambda path: path), truth)


@pytest.mark.longer
def test_the_score_needs_no_density_and_is_unbiased():
    params, names = SKEWED | {"square": 1e-4}, ("start", "a", "bend", "q", "skew")
    with unreliable():
        result = js.score(key(0), BENT, params, YS, kernel=js.guided(2, stride=2), **NO_BURN_IN)
    truth = exact_score(params)
    assert BENT.log_initial is None and result.kernel.uses_guide
    assert max(abs(sample_z(result.estimates[name], truth[name])) for name in names) < TOLERANCE
    assert_biased_without_correction(result, truth)


def test_a_second_mode_is_found_however_small_and_sets_the_status_under_jit():
    ys = np.array([6.0, 6.5, np.nan, 6.2, 5.8])
    for start in np.linspace(0, 2.3, 24):
        reason = no_guide(BENT, MIRRORED | {"start": start}, ys)
        assert "several modes" in reason
    for start in (1.42, 1.5, 1.6):
        assert "several modes" in no_guide(BENT, MIRRORED | {"start": start}, ys - 3)
    assert no_guide(BENT, MIRRORED | {"start": 4.0}, ys) is None


@pytest.mark.slow
def test_a_guide_in_doubt_is_dropped_from_python_and_is_a_status_under_jit():
    ys, settings = (
        np.array([6.0, 6.5, np.nan, 6.2, 5.8]),
        {"kernel": js.guided(16), "k": 3, "m": 12},
    )
    result = js.smooth(key(0), BENT, MIRRORED | {"start": 0.2}, ys, **settings)
    assert js.Caveat.FELL_BACK in js.Caveat(result.caveats)
    assert_unbiased(result, on_grid(MIRRORED | {"start": 0.2}, ys)[0])
    run = jax.jit(
        jax.vmap(lambda start: js.smooth(key(0), BENT, MIRRORED | {"start": start}, ys, **settings))
    )
    batch = run(np.array([0.2, 4.0]))
    assert (
        batch.status.tolist() == [js.Status.GUIDE_IN_DOUBT, js.Status.OK]
        and np.isnan(batch.mean[0]).all()
    )
    assert_unbiased(
        jax.tree.map(lambda leaf: leaf[1], batch), on_grid(MIRRORED | {"start": 4.0}, ys)[0]
    )


@pytest.mark.parametrize(
    ("model", "params", "reason"),
    [
        (*support.discrete()[:2], "switches among a few options"),
        (
            AR1._replace(sample_initial=lambda key, p: jax.random.bits(key) / 2.0**32),
            AR1_PARAMS,
            "a sampler",
        ),
        (
            AR1._replace(sample_initial=lambda key, p: jnp.round(jax.random.normal(key))),
            AR1_PARAMS,
            "compares or rounds",
        ),
        pytest.param(
            AR1._replace(
                sample_transition=lambda key, x, p, u: (
                    x + jax.random.normal(key) - jax.random.normal(key) / 2
                )
            ),
            AR1_PARAMS,
            "one key twice",
            marks=pytest.mark.slow,
        ),
    ],
)
def test_a_model_that_cannot_be_guided_says_why(model, params, reason):
    with jax.debug_key_reuse(False), unreliable():
        assert reason in no_guide(model, params, SHORT)


@pytest.mark.slow
def test_bootstrap_filters_convict_a_guide_that_misses_jumps():
    def sticky(key, x, p, u):
        switch, fresh = jax.random.normal(key, (2,))
        return x + jax.nn.sigmoid(200 * (switch - 1.9)) * (fresh - x)

    model = js.Model(
        lambda key, p: jax.random.normal(key), sticky, lambda y, x, p, u: -((y - x) ** 2) / 2
    )
    ys = np.tile(np.r_[SHORT - 1.5, SHORT + 0.5], 5)
    assert "little more even" in no_guide(model, {}, ys)


def test_samplers_that_jump_are_not_differentiated_unasked():
    jumping = BENT._replace(
        sample_transition=lambda key, x, p, u: jnp.floor(x + p["q"] * jax.random.normal(key)),
        log_transition=None,
    )
    with pytest.raises(ValueError, match="pathwise=True if the samplers are differentiable"):
        js.score(key(0), jumping, {n: SKEWED[n] for n in SKEWED.keys() - {"a", "bend"}}, YS)


@functools.cache
def tracked():
    """A pytree state, singular noise, a vague start, precise data, inputs and gaps."""
    model = js.from_noise(
        lambda z, p: {"position": 1e4 * z[0], "speed": z[1]},
        lambda z, x, p, u: {"position": x["position"] + x["speed"], "speed": x["speed"] + p * z},
        lambda y, x, p, u: jnp.nansum(
            norm.logpdf(y - u, jnp.stack([x["position"], x["speed"]]), 0.05)
        ),
        initial_noise=2,
    )
    generator = np.random.default_rng(0)
    speeds = 0.3 * generator.normal(size=40).cumsum()
    ys = np.c_[300 + speeds.cumsum() - speeds, speeds] + 0.05 * generator.normal(size=(40, 2))
    ys[5], ys[10:30, 1] = np.nan, np.nan
    system = js.kalman.LinearGaussian(
        np.zeros(2),
        np.diag([1e8, 1]),
        [[1, 1], [0, 1]],
        np.diag([0, 0.09]),
        np.eye(2),
        0.0025 * np.eye(2),
    )
    inputs = np.arange(40.0)
    result = js.smooth(key(0), model, 0.3, ys + inputs[:, None], inputs=inputs)
    return result, js.kalman.smooth(system, ys)


def test_with_no_settings_a_hard_model_is_guided_to_the_error_wanted():
    result, exact = tracked()
    sd = np.sqrt(np.einsum("tii->it", exact.covariances)).ravel()
    assert result.kernel.uses_guide and "resume=" in repr(result)
    assert_unbiased(result, np.asarray(exact.means).T)
    assert np.median(flat(result.stderr) / sd) < 0.025
    assert result.num_replicates * result.m <= 256
    np.testing.assert_allclose(flat(result.posterior_sd()), sd, rtol=0.08)


def test_a_guided_result_saves_and_loads(tmp_path):
    result, _ = tracked()
    result.save(tmp_path / "guided.npz")
    assert_same(result, js.load(tmp_path / "guided.npz"))
    assert js.load(tmp_path / "guided.npz").settings == result.settings


@pytest.mark.slow
@pytest.mark.parametrize("kernel", [js.guided(8), js.guided(8, block=3)], ids=str)
def test_an_observed_start_and_trailing_missing_rows(kernel):
    model, ys = AR1._replace(observes_initial=True), np.r_[SHORT, np.nan, np.nan]
    exact = kalman_ar1(SHORT, AR1_PARAMS | {"initial_sd": (4 - 1) ** 0.5 / 0.9}).means[1:]
    result = js.smooth(key(0), model, AR1_PARAMS | {"initial_sd": 2.0}, ys, kernel=kernel)
    assert_unbiased(result, np.r_[exact[0], exact, 0.9 * exact[-1], 0.81 * exact[-1]])


@pytest.mark.slow
def test_gradients_and_the_information_through_the_guide():
    bare, params = AR1._replace(log_transition=None, log_initial=None), AR1_PARAMS | {"r": 0.01}

    def exact(values):
        return kalman_ar1(SHORT, dict(zip("aqr", values, strict=True))).log_likelihood

    def own(params, key):
        return js.log_likelihood(key, bare, params, SHORT)

    values = jnp.array([0.9, 1.0, 0.01])
    assert abs(own(params, key(0)) - exact(values)) < 0.05
    np.testing.assert_allclose(
        flat(jax.grad(own)(params, key(0)))[:2], jax.grad(exact)(values)[:2], rtol=0.05
    )
    gradients = jax.jit(lambda keys: jax.lax.map(lambda k: jax.grad(own)(params, k), keys))(
        jax.random.split(key(0), 40)
    )
    assert (
        abs(sample_z(np.stack(jax.tree.leaves(gradients), 1), jax.grad(exact)(values))).max()
        < TOLERANCE
    )
    assert_unbiased(
        js.information(key(0), bare, AR1_PARAMS, SHORT), -jax.hessian(exact)(values.at[2].set(1))
    )


def test_a_refit_leaves_the_weights_far_more_even_than_the_mode_does():
    model, params = js.models.stochastic_volatility(), {"phi": 0.95, "sigma": 0.25, "beta": 1.0}
    problem = bind(model, params, np.random.default_rng(0).standard_t(6, 300))
    at_mode, refitted = (
        search.find_guide(problem, search.GuideUse(refit)) for refit in (False, True)
    )
    assert at_mode.diagnostic == refitted.diagnostic == Diagnostic.NONE

    @jax.jit
    def variance(guide):
        # The search gives an even guide a larger defensive weight, which would hide the gain.
        held = problem.with_guide(guide._replace(defensive_weight=at_mode.defensive_weight))
        filters = jax.vmap(lambda own: likelihood.estimate(js.guided(64), own, held))
        return filters(jax.random.split(key(0), 400)).log_weight.var()

    assert variance(refitted) < variance(at_mode) / 2


@pytest.mark.parametrize(("k", "m", "lag"), [(0, 3, 3), (0, 0, 5)])
def test_the_lagged_chain_starts_from_a_proposal_at_any_lag(k, m, lag):
    options = NO_BURN_IN | {"k": k, "m": m, "lag": lag}
    with unreliable():
        result = js.smooth(key(1), BENT, SKEWED, YS, kernel=js.guided(2, stride=2), **options)
    assert_unbiased(result, on_grid(SKEWED)[0])
    assert_biased_without_correction(result, on_grid(SKEWED)[0])
    np.testing.assert_array_equal(result.cost, np.maximum(result.meeting_times, m) + 1)
    assert result.meeting_times.min() == lag


@pytest.mark.wide
def test_unbiased_where_many_filters_die():
    floor = 0.91  # Half way between two points of the grid.
    model = BENT._replace(
        log_observation=lambda y, x, p, u: jnp.where(
            x > floor, BENT.log_observation(y, x, p, u), -jnp.inf
        )
    )
    ys, truth = YS[:3] + 1, on_grid(SKEWED, YS[:3] + 1, floor)[0]
    with unreliable():
        result = js.smooth(
            key(0),
            model,
            SKEWED,
            ys,
            kernel=js.guided(2, stride=2),
            **NO_BURN_IN | {"num_replicates": 20_000},
        )
    assert result.kernel.uses_guide and (result.cost > result.meeting_times + 1).mean() > 0.02
    assert_unbiased(result, truth)
    assert_biased_without_correction(result, truth)


@pytest.mark.wide
def test_each_series_of_a_panel_starts_its_lagged_chain_afresh():
    series = [YS, YS[::-1]]
    with unreliable():
        result = js.smooth(
            key(0),
            BENT,
            SKEWED,
            js.panel(series),
            kernel=js.guided(2, stride=2),
            **NO_BURN_IN | {"num_replicates": 20_000},
        )
    truth = np.stack([on_grid(SKEWED, ys)[0] for ys in series])
    assert_unbiased(result, truth)
    assert_biased_without_correction(result, truth)


def test_opposite_particles_leave_the_likelihood_and_its_weighted_paths_unbiased():
    problem, (truth, log_likelihood) = bind(BENT, SKEWED, YS), on_grid(SKEWED)
    guide = search.find_guide(problem, search.GuideUse())

    def one(index):
        found = twisted_filter.run(
            streams.branch(streams.fixed(0), index), problem, guide, 2, 2, pairs=1
        )
        paths = twisted_filter.lineages(found, np.int32([0, 1]), len(YS)).states[..., 0]
        return jnp.exp(guide.log_scale + found.log_weight - log_likelihood), paths @ found.weights

    ratios, means = map(np.asarray, jax.jit(jax.vmap(one))(jnp.arange(20_000)))
    assert abs(sample_z(ratios, 1)) < TOLERANCE
    assert abs(sample_z(ratios[:, None] * means, truth)).max() < TOLERANCE
    assert abs(sample_z(means, truth)).max() > TOLERANCE


@pytest.mark.slow
@pytest.mark.parametrize(("level", "guided"), [(9.0, True), (2.0, False)])
def test_a_fit_takes_a_guide_that_is_in_doubt_only_at_its_start(level, guided):
    """The state is near plus or minus the root of the level. Only a high one sets the two apart."""
    ys, start = level + np.array([0.0, 0.5, np.nan, 0.2, -0.2]), MIRRORED | {"start": 0.3}
    assert "several modes" in no_guide(BENT, start, ys)
    fitted = js.fit(key(0), BENT, start, ys, constraints={"": js.fixed, "start": js.bounded()})
    best = optimize.minimize_scalar(
        lambda s: -on_grid(start | {"start": s}, ys)[1], bounds=(0, 4)
    ).x
    assert fitted.progress.kernel.uses_guide == guided
    assert abs(fitted.params["start"] - best) < fitted.stderr["start"] / 4


def test_a_curvature_within_rounding_of_zero_is_no_reason_for_more_starts():
    """A return of all but zero has a log density that is all but linear in the log variance."""
    model = js.Model(
        lambda k, p: jax.random.normal(k),
        lambda k, x, p, u: 0.9 * x + 0.3 * jax.random.normal(k),
        lambda y, x, p, u: -x / 2 + p * x**2 / 2,
    )

    def is_regular(curvature):
        problem = bind(model, curvature, np.zeros(4))
        path = laplace.Path(jnp.zeros((5, 1)), jnp.zeros(1), jnp.zeros((4, 1)))
        top = laplace.gauss_newton(problem, bootstrap_guide(problem), path, np.zeros(1), 1)
        return top.is_regular

    rounding = float(jnp.finfo(jnp.zeros(()).dtype).eps)
    assert is_regular(rounding) and not is_regular(1000 * rounding)
