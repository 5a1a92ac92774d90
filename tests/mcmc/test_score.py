import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import support
from jax.random import key
from jax.scipy.stats import norm
from support import (
    AR1,
    AR1_DATA,
    AR1_PARAMS,
    SHORT,
    SMALL,
    TOLERANCE,
    assert_biased_without_correction,
    assert_unbiased,
    compilations,
    flat,
    kalman_ar1,
    sample_z,
    unreliable,
)

import jaxsmooth as js
from jaxsmooth.mcmc.statistics.gradients import Louis, Score, information_blocks
from jaxsmooth.mcmc.weights import Schedule
from jaxsmooth.model.bind import bind
from jaxsmooth.runtime.pool import Program, run_block
from jaxsmooth.toolbox import streams

REFERENCE_SCORE = {"a": -25.25205, "q": 13.69756, "r": 5.49558}
GAPPY = np.array([np.nan, 2.5, np.nan, 3.0, 1.0, np.nan])
PARAMS = AR1_PARAMS | {"initial_sd": 0.8}
NO_BURN_IN = {"kernel": js.cpf(8), "k": 0, "m": 0, "num_replicates": 6000}


def exact_score(ys, params):
    return jax.grad(lambda p: kalman_ar1(ys, p).log_likelihood)(params)


@pytest.mark.wide
@pytest.mark.parametrize(
    "kernel",
    [
        js.cpf(16, sampling="backward", coupling="state"),
        pytest.param(js.cpf(256, sampling="ancestor"), marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_reference_score(kernel):
    result = js.score(
        key(0),
        AR1,
        AR1_PARAMS,
        AR1_DATA[:100],
        kernel=kernel,
        k=25,
        m=75,
        lag=25,
        num_replicates=60,
    )
    assert_unbiased(result, REFERENCE_SCORE)
    assert flat(result.stderr).max() < 0.3


@pytest.mark.parametrize("size", [16, pytest.param(256, marks=pytest.mark.slow)])
@pytest.mark.parametrize("corrected", [False, True])
def test_differentiating_a_plain_filter_is_biased(size, corrected):
    """`corrected` is stop-gradient resampling, which is consistent but not unbiased."""

    def log_likelihood(p, key):
        def step(carry, given):
            (x, log_w), (y, uniforms, noise) = carry, given
            log_w = jax.nn.log_softmax(log_w)
            cdf = jnp.exp(jax.lax.stop_gradient(log_w)).cumsum()
            index = jnp.searchsorted(cdf[:-1], uniforms)
            x = p["a"] * x[index] + p["q"] * noise
            carried = corrected * (log_w - jax.lax.stop_gradient(log_w))[index]
            log_w = carried + norm.logpdf(y, x, p["r"])
            return (x, log_w), jax.nn.logsumexp(log_w)

        first, pick, move = jax.random.split(key, 3)
        draws = jax.random.uniform(pick, (100, size)), jax.random.normal(move, (100, size))
        start = jax.random.normal(first, (size,)), jnp.zeros(size)
        return jax.lax.scan(step, start, (AR1_DATA[:100], *draws))[1].sum()

    keys = jax.random.split(key(0), 400 if size == 16 else 3000)
    scores = jax.jit(jax.vmap(jax.grad(log_likelihood), (None, 0)))(AR1_PARAMS, keys)
    assert max(abs(sample_z(scores[name], REFERENCE_SCORE[name])) for name in scores) > TOLERANCE


@pytest.mark.parametrize("pathwise", [False, True])
@pytest.mark.longer
def test_score_with_missing_rows_and_an_initial_law(pathwise):
    model = AR1._replace(log_transition=None) if pathwise else support.poorly_guided().model
    with unreliable():
        result = js.score(key(0), model, PARAMS, GAPPY, pathwise=pathwise, **NO_BURN_IN)
        nothing_seen = js.score(
            key(0), model, PARAMS, GAPPY * np.nan, pathwise=pathwise, **NO_BURN_IN
        )
    assert_unbiased(result, exact_score(GAPPY, PARAMS))
    assert_biased_without_correction(result, exact_score(GAPPY, PARAMS))
    assert not flat(nothing_seen.mean).any()


@pytest.mark.slow
@pytest.mark.parametrize("size", [16, 256])
def test_reference_pathwise_score(size):
    ys = AR1_DATA[: 100 if size == 256 else 12]
    options = {"kernel": js.cpf(size), "k": 60, "m": 200, "lag": 60, "num_replicates": 200}
    with unreliable():
        result = js.score(key(0), AR1, AR1_PARAMS, ys, pathwise=True, **options)
    assert_unbiased(result, exact_score(ys, AR1_PARAMS))


@pytest.mark.wide
@pytest.mark.parametrize(
    ("ys", "size", "k", "count"),
    [
        (GAPPY, 16, 4, 1500),
        pytest.param(AR1_DATA[:100], 16, 30, 300, marks=pytest.mark.slow),
        pytest.param(AR1_DATA[:100], 256, 15, 300, marks=pytest.mark.slow),
    ],
)
def test_information_is_minus_the_kalman_hessian(ys, size, k, count):
    kernel = js.cpf(size, sampling="backward", coupling="state" if k == 30 else "index")
    with unreliable():
        result = js.information(
            key(0), AR1, AR1_PARAMS, ys, kernel=kernel, k=k, m=4 * k, lag=k, num_replicates=count
        )
    hessian = jax.hessian(lambda v: kalman_ar1(ys, dict(zip("aqr", v, strict=True))).log_likelihood)
    exact = -hessian(jnp.array([0.9, 1.0, 1.0]))
    assert_unbiased(result, exact)
    assert (np.diag(result.stderr) < 0.15 * np.abs(np.diag(exact))).all()


def test_the_product_in_louis_identity_uses_distinct_replicates():
    scores = np.random.default_rng(0).normal(1, 1, (5, 2))

    def over_pairs(s):
        return (np.outer(s.sum(0), s.sum(0)) - s.T @ s) / (len(s) * (len(s) - 1))

    expected = [5 * over_pairs(scores) - 4 * over_pairs(np.delete(scores, r, 0)) for r in range(5)]
    found = information_blocks(Louis(scores, np.zeros((5, 2, 2))))[:, 0]
    np.testing.assert_allclose(found, expected)
    np.testing.assert_allclose(found.mean(0), over_pairs(scores))


@pytest.mark.wide
def test_a_users_optax_loop_compiles_once_and_finds_the_posterior_mode():
    series = np.stack([AR1_DATA[:6], AR1_DATA[6:12], AR1_DATA[12:18]])
    optimizer, options = optax.adam(0.05), SMALL | {"num_replicates": 4}

    def loss(z, log_likelihood, keys):
        params = AR1_PARAMS | {"a": jnp.tanh(z)}
        return z**2 / 2 - jax.vmap(lambda k, ys: log_likelihood(k, params, ys))(keys, series).sum()

    @jax.jit
    def step(key, z, state):
        def estimate(key, params, ys):
            return js.log_likelihood(key, AR1, params, ys, **options)

        value, gradient = jax.value_and_grad(loss)(z, estimate, jax.random.split(key, 3))
        change, state = optimizer.update(gradient, state)
        return optax.apply_updates(z, change), state, value

    z = jnp.array(-1.0, float)
    z, state, _ = step(key(0), z, optimizer.init(z))
    keys, visited = [key(seed) for seed in range(1, 200)], []
    with compilations() as events:
        for step_key in keys:
            z, state, value = step(step_key, z, state)
            visited.append((z, value))
    assert not events
    grid = jnp.linspace(-1, 2, 601)
    exact = jax.vmap(lambda z: loss(z, lambda _, p, ys: kalman_ar1(ys, p).log_likelihood, series))(
        grid
    )
    zs, values = np.array(visited[100:]).T
    assert abs(zs.mean() - grid[exact.argmin()]) < 0.05
    assert 0 < values.mean() - exact.min() < 3


def test_biased_derivatives_are_refused():
    def value(a, ys=SHORT, model=AR1):
        return js.log_likelihood(key(0), model, AR1_PARAMS | {"a": a}, ys, **SMALL)

    def closure(b):
        return value(0.9, model=AR1._replace(log_observation=lambda y, x, p, u: -b * (y - x) ** 2))

    for derivative in (
        jax.hessian(value),
        jax.grad(jax.jit(jax.grad(value))),
        jax.grad(lambda shift: value(0.9, SHORT + shift)),
        jax.grad(closure),
        jax.grad(jax.jit(closure)),
    ):
        with pytest.raises(TypeError, match="would be biased"):
            jax.eval_shape(derivative, 0.9)


@pytest.mark.wide
def test_memory_is_not_particles_times_parameters():
    def mean(x, p):
        return jnp.tanh(jnp.tanh(x * p["first"]) @ p["hidden"]) @ p["last"]

    model = AR1._replace(
        sample_initial=lambda key, p: jax.random.normal(key),
        sample_transition=lambda key, x, p, u: mean(x, p) + jax.random.normal(key),
        log_observation=lambda y, x, p, u: norm.logpdf(y, x),
        log_transition=lambda x_next, x, p, u: norm.logpdf(x_next, mean(x, p)),
        log_initial=lambda x, p: norm.logpdf(x),
    )
    params = {"first": jnp.ones(100), "hidden": jnp.eye(100), "last": jnp.ones(100) / 100}
    problem, statistic = bind(model, params, AR1_DATA[:200]), Score((True,) * 3)
    program = Program(js.cpf(8192), statistic, num_paths=0, lanes=1, capacity=1)
    arguments = streams.from_user(key(0)), problem, Schedule(*np.int32([1, 2, 1, 9])), np.int32([0])
    used = run_block.lower(program, *arguments).compile().memory_analysis().temp_size_in_bytes
    assert used < 8192 * 10_200 * params["hidden"].itemsize
