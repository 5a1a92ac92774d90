"""Fits under `jit` and `vmap`, for each series of a panel, and of large panels."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax import random
from jax.scipy.stats import norm, poisson
from scipy import optimize, stats
from support import TOLERANCE

import jaxsmooth as js
from jaxsmooth.data.layout import Timing
from jaxsmooth.guides import laplace
from jaxsmooth.mcmc.statistics.gradients import Score
from jaxsmooth.mle import pure
from jaxsmooth.mle.laplace_climb import terms
from jaxsmooth.model.bind import bind_target

# Each state is drawn afresh, and seen in a small count, so Laplace's approximation is poor.
COUNTS = js.Model(
    lambda key, p: random.normal(key),
    lambda key, x, p, u: random.normal(key),
    lambda y, x, p, u: poisson.logpmf(y, jnp.exp(p["level"] + p["sd"] * x)),
)
START, LIMITS = {"level": 0.0, "sd": 1.0}, {"sd": js.positive}
RNG = np.random.default_rng(0)
SPARSE = RNG.poisson(np.exp(-2 + 1.5 * RNG.normal(size=(2, 300)))) * 1.0
# The third series varies less than Poisson counts do, and the fourth cannot be counts.
BATCH = np.vstack([SPARSE, np.tile([2.0, 3.0], 150), np.full(300, -1.0)])
NODES = np.linspace(-8, 8, 1601)
WEIGHTS = stats.norm.pdf(NODES)


def exact_fit(ys):
    """The maximum by quadrature, its standard errors, and its height."""
    values, counts = np.unique(ys[~np.isnan(ys)], return_counts=True)

    def height(point):
        masses = stats.poisson.pmf(values[:, None], np.exp(point[0] + point[1] * NODES))
        return counts @ np.log(masses @ WEIGHTS / WEIGHTS.sum())

    top = optimize.minimize(lambda x: -height(x), [-2, 1.5], method="Nelder-Mead", tol=1e-8).x
    steps = 1e-3 * np.eye(2)
    curvature = [
        [sum(s * t * height(top + s * a + t * b) for s in (1, -1) for t in (1, -1)) for a in steps]
        for b in steps
    ]
    return top, np.sqrt(np.diag(np.linalg.inv(-np.array(curvature) / 4e-6))), height(top)


def assert_is_exact(fitted, ys):
    top, stderr, height = exact_fit(ys)
    table = fitted.to_frame()
    assert fitted.converged and (table["mc_stderr"] < 0.1 * stderr).all()
    assert (abs(table["estimate"] - top) < 0.03 * stderr + TOLERANCE * table["mc_stderr"]).all()
    np.testing.assert_allclose(table["stderr"], stderr, 0.15)
    assert abs(fitted.log_likelihood - height) < 0.02 + TOLERANCE * fitted.log_likelihood_stderr


@functools.cache
def batch():
    fit = jax.jit(jax.vmap(lambda key, ys: js.fit(key, COUNTS, START, ys, constraints=LIMITS)))
    return fit(random.split(random.key(0), len(BATCH)), BATCH)


@pytest.mark.longer
def test_a_batch_reaches_the_exact_maxima_which_are_not_those_of_laplace():
    for index, ys in enumerate(SPARSE):
        assert_is_exact(batch()[index], ys)
    top, stderr, _ = exact_fit(SPARSE[0])
    values, counts = np.unique(SPARSE[0], return_counts=True)

    def approximate(point):
        x = np.zeros_like(values)
        for _ in range(200):
            rate = np.exp(point[0] + point[1] * x)
            x += np.clip((point[1] * (values - rate) - x) / (1 + point[1] ** 2 * rate), -0.5, 0.5)
        return counts @ (
            stats.poisson.logpmf(values, rate) - (x**2 + np.log1p(point[1] ** 2 * rate)) / 2
        )

    rough = optimize.minimize(lambda x: -approximate(x), top, method="Nelder-Mead").x
    assert (abs(rough - top) > 0.6 * stderr).any()


# A level inside the rate only offsets a persistent state, so the mode moves to undo it.
PERSISTENT = js.Model(
    lambda key, p: p[2] * random.normal(key),
    lambda key, x, p, u: p[1] * x + p[2] * jnp.sqrt(1 - p[1] ** 2) * random.normal(key),
    lambda y, x, p, u: poisson.logpmf(y, jnp.exp(p[0] + x)),
)


def persistent_counts(count):
    rng, states = np.random.default_rng(3), np.zeros((37, count))
    for t in range(36):
        states[t + 1] = 0.85 * states[t] + 0.4 * rng.normal(size=count)
    return rng.poisson(np.exp(1.5 + states[1:].T)) * 1.0


def on_a_grid(point, ys):
    grid = np.linspace(-6, 6, 201)
    moves = stats.norm.pdf(grid, point[1] * grid[:, None], np.sqrt(1 - point[1] ** 2))
    moves, law, total = moves / moves.sum(1, keepdims=True), stats.norm.pdf(grid), 0.0
    law /= law.sum()
    for seen in stats.poisson.pmf(ys[:, None], np.exp(point[0] + point[2] * grid)):
        law = law @ moves * seen
        total, law = total + np.log(law.sum()), law / law.sum()
    return total


def test_the_slope_of_laplaces_approximation_is_that_of_its_values():
    point, ys = np.array([0.5, 0.9, 1.0]), persistent_counts(1)[0]

    def at(point):
        problem = bind_target(PERSISTENT, point, ys, None, Timing())
        guide = jax.jit(laplace.from_no_noise)(problem)
        scales, slope = terms(Score((True,)), problem.with_guide(guide))
        return np.sum(scales), slope

    differences = [(at(point + step)[0] - at(point - step)[0]) / 0.02 for step in 0.01 * np.eye(3)]
    np.testing.assert_allclose(at(point)[1], differences, rtol=0.05, atol=0.1)


@pytest.mark.wide
def test_short_series_of_persistent_counts_each_reach_their_maximum():
    ys, limits = persistent_counts(12), {"[1]": js.bounded(-1, 1), "[2]": js.positive}

    def fit(key, ys):
        return js.fit(key, PERSISTENT, np.array([0, 0.5, 1]), ys, constraints=limits)

    fits = jax.jit(jax.vmap(fit))(random.split(random.key(0), len(ys)), ys)
    assert fits.converged.all()
    for found, stderr, own in zip(np.asarray(fits.params), fits.stderr, ys, strict=True):
        top = optimize.minimize(
            lambda x, own=own: -on_a_grid(x, own),
            [1.5, 0.8, 0.7],
            method="Nelder-Mead",
            bounds=[(None, None), (-0.99, 0.99), (0.01, None)],
        )
        assert (abs(found - top.x) < 0.1 * stderr).all()


def test_rounds_beyond_the_rows_that_are_kept_all_count():
    rounds = np.random.default_rng(4).normal(size=(3, 48, 4)).astype(jnp.zeros(0).dtype)
    kept = pure._Replicates(*jnp.full((3, 16, 4), jnp.nan))
    for number in range(48):
        kept = pure._with_round(kept, jnp.int32(number), pure._Replicates(*rounds[:, number]))
    found = [*kept[:2], np.exp(kept.log_weights)]
    every = [*rounds[:2], np.exp(rounds[2])]
    np.testing.assert_allclose(np.mean(found, 1), np.mean(every, 1), atol=1e-5)


def test_a_fit_that_fails_or_ends_on_a_bound_says_so():
    fits = batch()
    assert fits.converged.tolist() == [True, True, True, False]
    assert fits.on_bound["sd"].tolist() == [False, False, True, False]
    assert np.isnan(fits.stderr["sd"][2]) and "on the boundary" in fits[2].notes[0]
    assert fits.params["level"][2] == pytest.approx(np.log(2.5), abs=0.01)
    assert np.isnan([fits.params["level"][3], fits.log_likelihood[3]]).all()
    assert "NOT converged" in repr(fits[3]) and "3 OK" in repr(fits)


def test_fits_have_a_frame_and_a_file_and_stand_for_their_parameters(tmp_path):
    fits = batch()
    table = fits.to_frame()
    assert table.index.names == ["series", "parameter"]
    assert table.loc[(1, "sd"), "estimate"] == fits.params["sd"][1]
    fits.save(tmp_path / "fits.npz")
    pd.testing.assert_frame_equal(js.load(tmp_path / "fits.npz").to_frame(), table)
    fits[1].save(tmp_path / "fit.npz")
    pd.testing.assert_frame_equal(js.load(tmp_path / "fit.npz").to_frame(), fits[1].to_frame())
    with pytest.raises(TypeError, match="batch of fits"):
        js.smooth(random.key(0), COUNTS, fits, SPARSE[0])


@pytest.mark.parametrize(
    ("model", "options", "words"),
    [
        (COUNTS, {"num_steps": 5}, "num_steps is given"),
        (COUNTS, {"kernel": js.cpf(8)}, "kernel is not js.guided"),
        (
            COUNTS._replace(sample_transition=lambda key, x, p, u: random.uniform(key)),
            {},
            "draws are not normal",
        ),
    ],
)
def test_what_needs_python_is_refused_under_jit(model, options, words):
    with pytest.raises(TypeError, match=words):
        jax.jit(lambda ys: js.fit(random.key(0), model, START, ys, **options))(SPARSE[0, :5])


@pytest.mark.wide
def test_a_panel_with_no_shared_parameter_has_a_fit_for_each_series():
    model = COUNTS._replace(
        log_observation=lambda y, x, p, u: poisson.logpmf(
            y, p["exposure"] * jnp.exp(p["own"][0] + p["own"][1] * x)
        )
    )
    start = {"own": js.per_series([[0.0, 1.0]]), "exposure": 1.0}
    panel = js.panel({"north": SPARSE[0], "south": SPARSE[1, :200]})
    limits = {"exposure": js.fixed} | {f"own[{name}, 1]": js.positive for name in panel.names}
    fits = js.fit(random.key(0), model, start, panel, constraints=limits)
    assert_is_exact(fits["north"], SPARSE[0])
    assert_is_exact(fits[1], SPARSE[1, :200])
    assert fits.to_frame().loc["south"].index.tolist() == ["own[0]", "own[1]"]
    assert js.smooth(random.key(1), model, fits, panel).mean.shape == (2, 301)


@pytest.mark.wide
def test_under_jit_a_panel_shares_its_parameters_whatever_their_scales():
    model = js.Model(
        lambda key, p: random.normal(key),
        lambda key, x, p, u: random.normal(key),
        lambda y, x, p, u: norm.logpdf(y, p[0] + p[1] * u + p[2] * x, 50.0),
    )
    rng = np.random.default_rng(1)
    us = 1e4 * rng.normal(size=(3, 40))
    ys = 5000 + 0.01 * us + 100 * rng.normal(size=us.shape)

    def fit(start, ys):
        limits = {"[2]": js.positive}
        inputs = js.panel(list(us))
        return js.fit(
            random.key(0), model, start, js.panel(list(ys)), inputs=inputs, constraints=limits
        )

    fitted = jax.jit(fit)(np.array([0.0, 0.0, 1.0]), ys)
    line = stats.linregress(us.ravel(), ys.ravel())
    left = np.std(ys - line.intercept - line.slope * us)
    gaps = fitted.params - np.array([line.intercept, line.slope, np.sqrt(left**2 - 50**2)])
    assert fitted.converged and (abs(gaps) < 0.1 * fitted.stderr).all()
    np.testing.assert_allclose(fitted.stderr[:2], [line.intercept_stderr, line.stderr], 0.05)


@pytest.mark.wide
def test_a_large_panel_is_fitted_from_a_subset_with_standard_errors_and_intervals(capsys):
    rng = np.random.default_rng(2)
    ys = rng.poisson(np.exp(-2 + 1.5 * rng.normal(size=(300, 100)))) * 1.0
    fitted = js.fit(random.key(0), COUNTS, START, js.panel(list(ys)), constraints=LIMITS)
    assert "series first" in capsys.readouterr().err
    assert_is_exact(fitted, ys.ravel())
    table = fitted.to_frame()
    np.testing.assert_allclose(table["upper"] - table["lower"], 3.92 * table["stderr"], 0.05)
