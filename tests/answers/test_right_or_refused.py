"""Where a number may be wrong, a call makes it right or refuses. Under `jit` it gives NaN."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import random
from jax.random import key, normal
from jax.scipy.stats import norm
from scipy import stats
from support import (
    AR1,
    AR1_DATA,
    AR1_PARAMS,
    SHORT,
    SMALL,
    TOLERANCE,
    assert_unbiased,
    forward_backward,
    kalman_ar1,
    sample_z,
    unreliable,
)

import jaxsmooth as js
from jaxsmooth.toolbox.backend.versions import enable_x64

IN_A_LOOP = {"kernel": js.guided(16), "k": 0, "m": 1, "num_replicates": 1}
RAMP = np.array([0.0, 1, 3, 6, 8, 12, 14, 15, 14, 11])
TREND = js.Model(
    lambda k, b: normal(k, (2,)),
    lambda k, x, b, u: jnp.stack([x[0] + b * x[1], 0.9 * x[1] + normal(k)]),
    lambda y, x, b, u: norm.logpdf(y, x[0]),
    lambda z, x, b, u: jnp.where(
        abs(z[0] - x[0] - b * x[1]) < 1e-4, norm.logpdf(z[1], 0.9 * x[1]), -jnp.inf
    ),
    lambda x, b: norm.logpdf(x).sum(),
)
SLIPPED = AR1._replace(log_transition=lambda z, x, p, u: norm.logpdf(z, p["a"] * x, p["q"] ** 2))
NARROW = AR1_PARAMS | {"q": 0.5}


def gradients(model, params, ys, count, **options):
    def one(own):
        return jax.grad(lambda p: js.log_likelihood(own, model, p, ys, **options))(params)

    return jax.jit(jax.vmap(one))(random.split(key(0), count))


def trend_log_likelihood(b):
    moves, noise = jnp.array([[1, b], [0, 0.9]]), jnp.diag(jnp.array([0.0, 1]))
    system = js.kalman.LinearGaussian(
        jnp.zeros(2), jnp.eye(2), moves, noise, jnp.eye(1, 2), jnp.eye(1)
    )
    return js.kalman.smooth(system, RAMP[:, None]).log_likelihood


@pytest.mark.longer
def test_one_replicate_has_the_gradient_of_a_parameter_in_a_noiseless_part():
    guide = js.build_guide(TREND, 0.2, RAMP, check=False)
    found = gradients(TREND, 0.2, RAMP, 200, guide=guide, **IN_A_LOOP)
    exact = (trend_log_likelihood(0.201) - trend_log_likelihood(0.199)) / 0.002
    assert exact == pytest.approx(168.31, abs=0.2) and stats.sem(found) < 1
    assert abs(sample_z(found, 168.31)) < TOLERANCE


@pytest.mark.wide
def test_a_score_by_densities_that_would_miss_it_is_refused():
    options = {"kernel": js.cpf(32), "k": 2, "m": 4, "num_replicates": 16}
    with pytest.raises(js.SmoothingError, match=r"noiseless.*pathwise=True"):
        js.score(key(0), TREND, 2.0, RAMP, **options)
    assert np.isnan(gradients(TREND, 2.0, RAMP, 1, **options))


@pytest.mark.wide
def test_a_wrong_density_leaves_the_gradient_right_or_nan():
    guide = js.build_guide(SLIPPED, NARROW, SHORT, check=False)
    found = gradients(SLIPPED, NARROW, SHORT, 400, guide=guide, **IN_A_LOOP)
    exact = jax.grad(lambda p: kalman_ar1(SHORT, p).log_likelihood)(NARROW)
    assert all(
        abs(sample_z(found[n], exact[n])) < TOLERANCE and stats.sem(found[n]) < 0.1 for n in "aq"
    )
    assert np.isnan(gradients(SLIPPED, NARROW, SHORT, 1, **SMALL)["q"])


@pytest.mark.wide
def test_so_does_a_wrong_density_of_the_start():
    model = AR1._replace(log_initial=lambda x, p: norm.logpdf(x, 0, p["initial_sd"] ** 2))
    with pytest.raises(js.SmoothingError, match="sample_initial and log_initial disagree"):
        js.score(key(0), model, AR1_PARAMS | {"initial_sd": 2.0}, SHORT, **SMALL)


def test_a_score_by_a_density_with_its_chances_swapped_is_refused():
    model = js.Model(
        lambda k, p: random.bernoulli(k),
        lambda k, x, p, u: x ^ random.bernoulli(k, p),
        lambda y, x, p, u: norm.logpdf(y, 2.0 * x),
        lambda z, x, p, u: jnp.log(jnp.where(z == x, p, 1 - p)),
        lambda x, p: jnp.log(0.5),
    )
    with pytest.raises(js.SmoothingError, match="disagree") as caught:
        js.score(key(0), model, 0.1, SHORT)
    assert caught.value.status == js.Status.DENSITY_MISMATCH


@pytest.mark.wide
@pytest.mark.parametrize(("centre", "crosses"), [(3.0, False), (-3.0, True)])
def test_an_angle_has_a_score_unless_paths_cross_its_cut(centre, crosses):
    model = js.Model(
        lambda k, p: jnp.array([centre, 0]) + 0.3 * normal(k, (2,)),
        lambda k, x, p, u: x + p * normal(k, (2,)),
        lambda y, x, p, u: norm.logpdf(y, jnp.arctan2(x[1], x[0]), 3.0),
    )
    if not crosses:
        assert np.isfinite(js.score(key(0), model, 0.2, np.full(6, 0.2)).mean)
        return
    with pytest.raises(js.SmoothingError, match=r"atan2.*paths do cross"):
        js.score(key(0), model, 0.2, np.full(6, 0.2))


@pytest.mark.wide
def test_the_likelihood_of_a_mode_far_from_the_start_is_right_or_nan():
    model = js.Model(
        lambda k, p: 0.05 + normal(k),
        lambda k, x, p, u: x + 0.1 * normal(k),
        lambda y, x, p, u: norm.logpdf(y, x**2, 0.3),
    )
    rng, grid = np.random.default_rng(0), np.linspace(-7, 7, 2801)
    ys = (4 + 0.1 * rng.normal(size=30).cumsum()) ** 2 + 0.3 * rng.normal(size=30)
    first, moves = stats.norm.pdf(grid, 0.05) / 200, stats.norm.pdf(grid, grid[:, None], 0.1) / 200
    exact = forward_backward(first, moves, stats.norm.pdf(ys[:, None], grid**2, 0.3))[1]
    assert abs(js.log_likelihood(key(0), model, {}, ys) - exact) < 1
    traced = jax.jit(jax.vmap(lambda k: js.log_likelihood(k, model, {}, ys)))(
        random.split(key(0), 8)
    )
    assert not (abs(traced - exact) > 4).any()


@pytest.mark.longer
def test_a_given_guide_is_moved_to_the_problem_in_hand():
    params, ys = AR1_PARAMS | {"r": 0.2}, AR1_DATA[:24]
    guide, exact = js.build_guide(AR1, params, ys + 1, check=False), kalman_ar1(ys, params)
    value = js.log_likelihood(key(0), AR1, params, ys, guide=guide, kernel=js.guided(16))
    traced = jax.jit(
        lambda g: js.log_likelihood(key(0), AR1, params, ys, guide=g, kernel=js.guided(16))
    )
    np.testing.assert_allclose([value, traced(guide)], exact.log_likelihood, atol=0.5)


@pytest.mark.wide
@pytest.mark.parametrize("change", [{"r": 0.001}, {"initial_sd": 1e6}])
def test_a_filter_whose_weights_collapse_has_no_likelihood(change):
    def run(ys):
        return js.filter(key(0), AR1, AR1_PARAMS | change, ys, num_particles=1024)

    with pytest.raises(js.SmoothingError, match=r"weights collapse at|cannot be measured"):
        run(AR1_DATA[:20])
    traced = jax.jit(run)(AR1_DATA[:20])
    assert traced.status == js.Status.COLLAPSE and np.isnan(traced.log_likelihood)


def test_smoothing_whose_particles_never_reach_a_row_is_refused_with_its_work():
    ys = np.r_[SHORT[:3], 40, SHORT[4:]]
    with pytest.raises(js.SmoothingError, match=r"collapse at rows? 3") as caught:
        js.smooth(key(0), AR1, AR1_PARAMS, ys, **SMALL)
    assert caught.value.partial.num_replicates == 200 and np.isnan(caught.value.partial.mean).all()


def test_a_level_that_float32_cannot_hold_is_refused():
    model = js.Model(
        lambda k, p: p * normal(k),
        lambda k, x, p, u: x + 0.1 * normal(k),
        lambda y, x, p, u: norm.logpdf(y, x, 0.1),
    )
    with enable_x64(False), pytest.raises(ValueError, match="float64"):
        js.smooth(key(0), model, 1e7, 5e6 + SHORT / 10)


@pytest.mark.wide
@pytest.mark.parametrize("start", [(5e6, 1.0), (0.0, 5e6)], ids=["near", "vague"])
def test_and_has_a_status_under_jit(start):
    model = js.Model(
        lambda k, p: start[0] + start[1] * normal(k),
        lambda k, x, p, u: x + 0.1 * normal(k),
        lambda y, x, p, u: norm.logpdf(y, x, 0.1),
    )
    with enable_x64(False):
        run = jax.jit(lambda ys: js.smooth(key(0), model, {}, ys, kernel=js.guided(), k=1, m=4))
        result = run(np.float32(5e6 + SHORT))
    assert result.status != js.Status.OK and np.isnan(result.mean).all()


def test_the_coins_among_repeated_moves_have_a_stream_of_their_own():
    from jaxsmooth.smc import bootstrap_filter
    from jaxsmooth.toolbox import streams

    def kept(root):
        """A sampler that splits its key offers a uniform from the second half."""

        def offer(index):
            own = streams.particle_keys(streams.branch(root, index), 1, "threefry2x32")[0]
            return random.uniform(random.split(own)[1], (1,)), jnp.zeros(1), {}

        return bootstrap_filter._one_of(root, offer, jnp.int32(2))[0][0]

    with jax.debug_key_reuse(False):
        values = jax.vmap(lambda k: kept(streams.from_user(k)))(random.split(key(0), 4000))
    assert abs(sample_z(values, 0.5)) < TOLERANCE


@pytest.mark.wide
def test_a_table_of_regimes_gives_its_exact_chances():
    model = js.Model(
        lambda k, p: random.bernoulli(k),
        lambda k, x, p, u: x ^ random.bernoulli(k, 0.1),
        lambda y, x, p, u: norm.logpdf(y, 6.0 * x),
    )
    ys, moves = np.array([0.2, -3, 6.5, 3.1, 9]), np.where(np.eye(2), 0.9, 0.1)
    exact = forward_backward(np.full(2, 0.5), moves, stats.norm.pdf(ys[:, None], [0, 6]))[0][:, 1]
    results = [js.smooth(key(seed), model, {}, ys) for seed in (0, 1)]
    for result in *results, js.merge(*results):
        np.testing.assert_allclose(result.mean, exact, rtol=2e-5)
        assert (result.stderr > 0).all() and (result.stderr < 1e-5).all()
        assert_unbiased(result, exact)


@pytest.mark.wide
def test_a_square_root_at_zero_is_named_as_the_cause_and_the_remedy_works():
    def score(floor):
        model = js.from_sde(
            lambda k, p: 0.01,
            lambda x, p, u: 0.01 - x,
            lambda x, p, u: p * jnp.sqrt(jnp.maximum(x, floor)),
            lambda y, x, p, u: norm.logpdf(y, x, 0.1),
            dt=0.25,
        )
        return js.score(key(0), model, 1.0, np.zeros(6), times=np.arange(6.0))

    with pytest.raises(js.SmoothingError, match=r"square root.*1e-12"):
        score(0)
    with unreliable():
        assert np.isfinite(score(1e-12).stderr)


@pytest.mark.wide
def test_an_observation_with_no_noise_is_named_as_the_cause_and_the_remedy_works():
    def fit(noise):
        ys, limits = AR1_DATA[:60], {"r": js.fixed, "q": js.fixed}
        return js.fit(key(0), AR1, AR1_PARAMS | {"r": noise}, ys, constraints=limits)

    with pytest.raises(js.SmoothingError, match=r"no noise.*small"):
        fit(0.0)
    before, after = AR1_DATA[:59], AR1_DATA[1:60]
    assert fit(2e-3).params["a"] == pytest.approx(before @ after / (before @ before), abs=0.01)
