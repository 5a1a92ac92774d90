"""Hamiltonian steps on the path, and fits that carry paths."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import support
from jax import random
from jax.random import key
from jax.scipy.stats import norm, poisson
from scipy import optimize, stats
from support import (
    AR1,
    AR1_PARAMS,
    SHORT,
    TOLERANCE,
    assert_biased_without_correction,
    assert_unbiased,
    forward_backward,
    kalman_ar1,
    sample_z,
    unreliable,
)

import jaxsmooth as js
from jaxsmooth.mle import batching

# Wide states and small counts, so that the law is skewed and a start is not yet typical.
COUNTS = js.Model(
    lambda k, p: 2 * random.normal(k),
    lambda k, x, p, u: 0.6 * x + 2 * random.normal(k),
    lambda y, x, p, u: poisson.logpmf(y, jnp.exp(x)),
    lambda x_next, x, p, u: norm.logpdf(x_next, 0.6 * x, 2),
)
YS = np.array([0.0, np.nan, 9, 0])


def exact_counts():
    grid = np.linspace(-16, 12, 561)
    moves, first = (0.05 * stats.norm.pdf(grid, m, 2) for m in (0.6 * grid[:, None], 0))
    rows = np.nan_to_num(poisson.pmf(YS[:, None], np.exp(grid)[None]), nan=1)
    return forward_backward(first, moves, np.where(np.isnan(YS[:, None]), 1, rows))[0] @ grid


@pytest.mark.parametrize("moves", ["states", pytest.param("noise", marks=pytest.mark.wide)])
def test_unbiased_with_no_burn_in_where_the_plain_chain_is_not(moves):
    options = {"kernel": js.hamiltonian(moves), "k": 0, "m": 0, "lag": 4, "num_replicates": 4000}
    with unreliable():
        result = js.smooth(key(0), COUNTS, {}, YS, **options)
    assert result.stderr.max() < 0.15
    assert_unbiased(result, exact_counts())
    assert_biased_without_correction(result, exact_counts())
    assert_unbiased(result.expectation(lambda path: path), exact_counts())


@pytest.mark.wide
def test_it_tunes_itself_under_jit_and_in_any_units(tmp_path):
    model, system, ys, truth = support.gaussian()
    units = np.array([1e3, 1e-3])
    scaled = system._replace(
        **{
            name: value
            for name, value in zip(
                system._fields,
                [
                    system[0] * units,
                    system[1] * np.outer(units, units),
                    system[2] * np.outer(units, 1 / units),
                    system[3] * np.outer(units, units),
                    system[4] / units,
                ],
                strict=False,
            )
        }
    )
    result = jax.jit(lambda ys: js.smooth(key(0), model, scaled, ys, kernel=js.hamiltonian()))(ys)
    assert (np.asarray(result.stderr) / units).max() < 0.05
    assert_unbiased(result, np.asarray(truth) * units)
    result.save(tmp_path / "result.npz")
    assert js.load(tmp_path / "result.npz").kernel == js.hamiltonian()


@pytest.mark.wide
def test_a_ragged_panel_whose_first_state_is_seen():
    model, rows = AR1._replace(observes_initial=True), [SHORT, SHORT[:3]]
    options = {"h": lambda path: path[1:4], "progress": False}
    result = js.smooth(
        key(0), model, AR1_PARAMS, js.panel(rows), kernel=js.hamiltonian(), **options
    )
    other = js.smooth(key(1), model, AR1_PARAMS, js.panel(rows), **options)
    assert result.stderr.max() < 0.03
    assert (
        support.worst_z(result.mean, np.hypot(result.stderr, other.stderr), other.mean) < TOLERANCE
    )


def field(size):
    return js.Model(
        lambda k, p: random.normal(k, (size,)),
        lambda k, x, p, u: p["a"] * x + p["q"] * random.normal(k, (size,)),
        lambda y, x, p, u: norm.logpdf(y, x, 1).sum(),
        lambda x_next, x, p, u: norm.logpdf(x_next, p["a"] * x, p["q"]).sum(),
        lambda x, p: norm.logpdf(x).sum(),
        sample_observation=lambda k, x, p, u: x + random.normal(k, (size,)),
    )


def exact_field(ys, a, q):
    """Of each entry by itself, along the last axis of `ys`: the log-likelihood and the means."""
    steps = len(ys)
    root = np.tril(a ** np.subtract.outer(*[np.arange(steps + 1.0)] * 2)) * np.r_[1, [q] * steps]
    prior = root @ root.T
    seen = prior[1:, 1:] + np.eye(steps)
    white = np.linalg.solve(seen, ys)
    logs = (ys * white).sum() + ys.shape[1] * np.linalg.slogdet(2 * np.pi * seen)[1]
    return -logs / 2, prior[:, 1:] @ white


@pytest.mark.wide
def test_a_state_of_two_thousand_is_smoothed_and_scored_with_no_settings():
    ys, params = np.random.default_rng(0).normal(0, 1.5, (3, 2000)), {"a": 0.7, "q": 0.8}
    result = js.smooth(key(0), field(2000), params, ys, progress=False)
    assert result.kernel == js.hamiltonian()
    z = (result.mean - exact_field(ys, **params)[1]) / result.stderr
    assert abs(z.mean()) < 0.1 and 0.9 < z.std() < 1.15
    assert np.median(result.stderr / result.posterior_sd()) < 0.03
    slopes = optimize.approx_fprime([0.7, 0.8], lambda x: exact_field(ys, *x)[0], 1e-6)
    assert_unbiased(js.score(key(1), field(2000), params, ys, progress=False), slopes)


@pytest.mark.wide
def test_chains_in_different_modes_are_refused():
    model = AR1._replace(log_observation=lambda y, x, p, u: norm.logpdf(y, x**2, 0.3))
    with pytest.raises(js.SmoothingError, match="did not meet"):
        js.smooth(key(0), model, AR1_PARAMS, [9.0] * 4, kernel=js.hamiltonian(), max_iterations=200)


@pytest.mark.wide
def test_a_large_state_with_many_modes_is_refused():
    model = js.Model(
        lambda k, p: random.normal(k, (150,)),
        lambda k, x, p, u: 0.9 * x + 0.3 * random.normal(k, x.shape),
        lambda y, x, p, u: norm.logpdf(y, x**2, 0.3).sum(),
    )
    ys = np.pad(np.full((20, 150), 4.0), [(0, 25), (0, 0)], constant_values=np.nan)
    with pytest.raises(js.SmoothingError, match="several modes, and a guide"):
        js.smooth(key(0), model, {}, ys)


def test_models_that_it_cannot_move_are_refused():
    counts = AR1._replace(sample_transition=lambda k, x, p, u: x + random.uniform(k))
    with pytest.raises(ValueError, match="a draw is not normal"):
        js.smooth(key(0), counts, AR1_PARAMS, SHORT, kernel=js.hamiltonian())
    with pytest.raises(ValueError, match="no log_transition"):
        bare = AR1._replace(log_transition=None, proposal=None)
        js.smooth(key(0), bare, AR1_PARAMS, SHORT, kernel=js.hamiltonian("states"))


@pytest.mark.wide
def test_its_own_steps_give_the_score_by_the_gradient_of_the_log_density():
    kernel, given = js.hamiltonian(), (AR1, AR1_PARAMS, SHORT)

    def sweep(state, key):
        state, _ = kernel.step(key, state, *given)
        return state, jax.grad(lambda p: kernel.log_density(state, AR1, p, SHORT))(AR1_PARAMS)["a"]

    _, scores = jax.lax.scan(sweep, kernel.init(key(0), *given), random.split(key(1), 4000))
    above, below = (kalman_ar1(SHORT, AR1_PARAMS | {"a": a}).log_likelihood for a in (0.91, 0.89))
    assert abs(sample_z(scores.reshape(40, -1).mean(1), (above - below) / 0.02)) < TOLERANCE


@pytest.mark.wide
def test_it_gives_the_gradient_of_the_log_likelihood_under_jit():
    def of(a, key):
        return js.log_likelihood(key, AR1, AR1_PARAMS | {"a": a}, SHORT, kernel=js.hamiltonian())

    both = jax.jit(jax.value_and_grad(of))
    values, slopes = np.transpose([both(0.9, key(seed)) for seed in range(40)])
    above, below = (kalman_ar1(SHORT, AR1_PARAMS | {"a": a}).log_likelihood for a in (0.91, 0.89))
    assert abs(values.mean() - (above + below) / 2) < 0.1
    assert slopes.std() < 1 and abs(sample_z(slopes, (above - below) / 0.02)) < TOLERANCE


@functools.cache
def trials(count, seed):
    rng, rows = np.random.default_rng(seed), []
    for length in rng.choice([10, 30], count):
        x = rng.normal(size=16)
        xs = np.array([x := 0.7 * x + 0.8 * rng.normal(size=16) for _ in range(length)])
        rows.append(xs + rng.normal(size=xs.shape))
    return rows


def height(rows, a, q):
    return sum(exact_field(ys, a, q)[0] for ys in rows)


def learnt(**options):
    options = {"batch_size": 8, "constraints": {"q": js.positive}, "progress": False} | options
    return js.fit(key(0), field(16), {"a": 0.0, "q": 2.0}, js.panel(trials(40, 0)), **options)


@pytest.mark.wide
@pytest.mark.parametrize("precision", [0, 3000])
def test_carried_paths_reach_the_exact_maximum(precision):
    def objective(x):
        return -height(trials(40, 0), *x) + precision * x[0] ** 2 / 2

    top = optimize.minimize(objective, [0.7, 0.8], method="Nelder-Mead", tol=1e-6).x
    curvature = optimize.approx_fprime(
        top, lambda x: optimize.approx_fprime(x, objective, 1e-4), 1e-4
    )
    fitted = learnt(
        optimizer=optax.adam(lambda step: 0.05 / (1 + step / 30)),
        num_steps=4000,
        log_prior=lambda p: -precision * p["a"] ** 2 / 2,
    )
    assert fitted.minibatches.method == "carried paths" and not fitted.trace.unbiased.any()
    stderr = np.sqrt(np.diag(np.linalg.inv(curvature)))
    gaps = (support.flat(fitted.params) - top) / stderr
    assert (abs(gaps) < 1 / 4).all(), gaps


@pytest.mark.wide
def test_validation_stops_the_fit_keeps_the_best_and_never_flatters(tmp_path):
    """The validation series forget their past, so they are best served early in the training."""
    others = list(np.random.default_rng(1).normal(0, 1.5, (2, 10, 16)))
    options = {"validation": js.panel(others), "checkpoint": tmp_path / "fit.npz"}
    fitted = learnt(optimizer=optax.adam(0.005), **options)
    record = fitted.minibatches
    assert record.best_step < record.num_steps < 2000 and "carried paths" in repr(fitted)
    assert fitted.params["a"] < fitted.trace.params["a"][-1]
    exact = height(others, *support.flat(fitted.params)) / 20
    assert record.validation.max() < exact
    assert exact - 3 < js.compare.held_out(key(1), field(16), fitted, js.panel(others)) < exact
    again = learnt(optimizer=optax.adam(0.005), **options)
    assert again.params == fitted.params and again.minibatches.num_steps == record.num_steps
    with pytest.raises(ValueError, match="different problems"):
        learnt(optimizer=optax.adam(0.005), **options | {"validation": js.panel(others[:1])})


def test_validation_and_a_penalty_need_minibatches_and_a_panel():
    with pytest.raises(ValueError, match="need batch_size"):
        learnt(batch_size=None, log_prior=lambda p: 0.0)
    with pytest.raises(TypeError, match=r"must be a js\.panel"):
        learnt(validation=trials(2, 1)[0])


def test_batches_are_of_like_lengths_and_every_series_is_as_likely():
    rng = np.random.default_rng(0)
    lengths = np.r_[rng.integers(5, 30, 50), rng.integers(60, 200, 17), 200]
    groups = batching.by_length(lengths, 200, 8)
    batches = [batching.drawn(rng, groups, 4) for _ in range(6000)]
    assert all((lengths[series] <= steps).all() for series, steps in batches)
    assert np.mean([steps for _, steps in batches]) < 1.6 * lengths.mean()
    counts = np.bincount(np.concatenate([series for series, _ in batches]))
    assert abs(counts - counts.mean()).max() < TOLERANCE * counts.mean() ** 0.5
