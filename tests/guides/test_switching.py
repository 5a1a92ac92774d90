import jax
import jax.numpy as jnp
import numpy as np
import pytest
import support
from jax import random
from jax.random import key
from jax.scipy.stats import norm, poisson
from scipy import optimize, special, stats
from support import TOLERANCE, assert_unbiased, forward_backward, unreliable

import jaxsmooth as js
from jaxsmooth.guides.switching import passes

pytestmark = pytest.mark.wide
QUIET = {"progress": False}
COUNTS = np.array([1, 0, 2, 7, 5, np.nan, 9, 1, 0, 3, 6, 8, 2, 1.0] * 3)
TWO_RATES = js.Model(
    lambda key, p: random.randint(key, (), 0, 2),
    lambda key, x, p, u: jnp.where(random.uniform(key) < p["stay"], x, 1 - x),
    lambda y, x, p, u: poisson.logpmf(y, jnp.array([1.5, 6.0])[x]),
    lambda x_next, x, p, u: jnp.log(jnp.where(x_next == x, p["stay"], 1 - p["stay"])),
    lambda x, p: jnp.log(0.5),
)


def two_rates(stay, ys=COUNTS):
    seen = np.nan_to_num(stats.poisson.pmf(ys[:, None], [1.5, 6.0]), nan=1)
    return forward_backward(np.full(2, 0.5), np.where(np.eye(2), stay, 1 - stay), seen)


def test_a_state_of_few_values_is_smoothed_exactly_from_its_sampler_alone():
    model = js.Model(*TWO_RATES[:3])
    result = js.smooth(key(0), model, {"stay": 0.8}, js.panel([COUNTS, COUNTS[:9]]), **QUIET)
    for index, ys in enumerate([COUNTS, COUNTS[:9]]):
        exact, rows = two_rates(0.8, ys)[0][:, 1], (index, slice(len(ys) + 1))
        assert support.worst_z(result.mean[rows], result.stderr[rows], exact) < TOLERANCE
    assert result.stderr.max() < 1e-3 and (result.meeting_times <= result.lag).all()


def test_its_paths_have_the_joint_law():
    case = support.discrete()
    result = js.smooth(key(0), *case[:3], h=lambda path: (path, path[1:] - path[:-1] == 2), **QUIET)
    assert result.kernel.uses_guide
    assert support.worst_z(result.mean[0], result.stderr[0], case.truth) < TOLERANCE
    assert not result.mean[1].any()


def test_a_value_that_only_one_row_leads_to_is_found():
    def move(key, x, p, u):
        return jnp.where(u > 0, 7, random.bernoulli(key, jnp.where(x == 7, 0.9, 0.5)))

    model = js.Model(lambda key, p: 0, move, lambda y, x, p, u: norm.logpdf(y, 0 * x))
    inputs = np.eye(400)[201]
    result = js.smooth(key(0), model, {}, np.zeros(400), inputs=inputs, **QUIET)
    np.testing.assert_allclose(result.mean[201:205], [0.5, 7, 0.9, 0.5], atol=1e-3)


def test_its_fit_and_its_posterior_are_those_of_the_exact_likelihood():
    limits, start = {"stay": js.bounded(0, 1)}, {"stay": 0.3}
    best = optimize.minimize_scalar(lambda stay: -two_rates(stay)[1], bounds=(0.01, 0.99))
    fit = js.fit(key(0), TWO_RATES, start, COUNTS, constraints=limits, **QUIET)
    assert abs(fit.params["stay"] - best.x) < 0.1 * fit.stderr["stay"]
    assert fit.log_likelihood == pytest.approx(two_rates(float(fit.params["stay"]))[1], abs=1e-3)

    grid = (np.arange(200) + 0.5) / 200
    laws, logs = zip(*map(two_rates, grid), strict=True)
    shares = special.softmax(logs)
    options = {"log_prior": lambda p: 0.0, "constraints": limits, **QUIET}
    result = js.posterior(key(0), TWO_RATES, start, COUNTS, **options)
    assert result.kernel.uses_guide
    exact = {"params": {"stay": shares @ grid}, "path": shares @ np.array(laws)[..., 1]}
    assert_unbiased(result, exact)


def test_a_regime_beside_a_level_is_unbiased_where_its_chain_is_not():
    """The chance of a jump depends on the level, which no table holds, and the noise is skewed."""

    def move(key, x, p, u):
        first, second = random.split(key)
        wild = random.bernoulli(first, jnp.where(x["wild"], 0.7, 0.5 + 0.4 * jnp.tanh(x["level"])))
        step = jnp.where(wild, 1.5, 0.3) * random.normal(second)
        return {"level": 0.8 * x["level"] + step, "wild": wild}

    model = js.Model(
        lambda key, p: {"level": random.normal(key), "wild": False},
        move,
        lambda y, x, p, u: poisson.logpmf(y, jnp.exp(x["level"])),
    )
    ys, grid = np.array([0, 6, np.nan, 0, 1]), np.linspace(-12, 9, 301)
    level, wild = np.tile(grid, 2), np.repeat([0, 1], len(grid))
    chance = np.where(wild, 0.7, 0.5 + 0.4 * np.tanh(level))[:, None]
    moves = stats.norm.pdf(level, 0.8 * level[:, None], np.where(wild, 1.5, 0.3))
    moves *= np.where(wild, chance, 1 - chance)
    seen = np.nan_to_num(stats.poisson.pmf(ys[:, None], np.exp(level)), nan=1)
    laws = forward_backward(stats.norm.pdf(level) * (1 - wild), moves, seen)[0][1:]
    options = {"kernel": js.guided(2), "k": 0, "m": 1, "num_replicates": 20_000, **QUIET}
    with unreliable():
        result = js.smooth(key(0), model, {}, ys, h=after_the_start, **options)
    assert result.kernel == js.guided(2) and result.meeting_times.mean() < 2.5
    assert_unbiased(result, (laws @ level, laws @ wild))
    support.assert_biased_without_correction(result, (laws @ level, laws @ wild))


def after_the_start(path):
    return path["level"][1:], path["wild"][1:]


@pytest.mark.parametrize("apart", [0.0, 0.3])
def test_the_look_ahead_is_widened_only_as_far_as_its_ways_disagree(apart):
    law = passes._Law(jnp.zeros(()), jnp.zeros(1), jnp.eye(1))
    centres = 1 + jnp.array([[-apart], [apart]])
    looks = passes._Factor(centres, jnp.zeros(2), jnp.zeros((2, 1)), jnp.full((2, 1, 1), 2.0))

    @jax.jit
    def followed():
        return passes._times_factor(law, passes._collapsed(law, looks)[0])

    # Each way leaves a variance of 1 / (1 + 4), and moves the mean 4 / 5 of the way to its centre.
    means = 0.8 * np.ravel(centres)
    shares = np.exp(-0.4 * np.ravel(centres) ** 2)
    mean = np.average(means, weights=shares)
    between = np.average((means - mean) ** 2, weights=shares)
    found = followed()
    np.testing.assert_allclose(found.mean, [mean], rtol=1e-4)
    np.testing.assert_allclose(found.root**2, [[0.2 + 2 * between]], rtol=1e-4)


def leap(key, x, p, u):
    """Each way moves the level far, so the mean of two ways is a place that neither comes from."""
    first, second = random.split(key)
    up = random.bernoulli(first)
    return {"level": x["level"] + jnp.where(up, 3, -3) + 0.1 * random.normal(second), "up": up}


LEAPS = js.Model(
    lambda key, p: {"level": p["centre"] + p["sd"] * random.normal(key), "up": False},
    leap,
    lambda y, x, p, u: norm.logpdf(y, x["level"], 0.1),
)
LEAPT = 500 + np.random.default_rng(0).choice([-3, 3], 12).cumsum()


@pytest.mark.parametrize(("centre", "sd"), [(450.0, 5.0), (498.0, 0.0)])
def test_a_start_in_conflict_is_noted_beside_regimes(centre, sd):
    result = js.smooth(key(0), LEAPS, {"centre": centre, "sd": sd}, LEAPT, **QUIET)
    assert js.Caveat.START in js.Caveat(result.caveats)
    result = js.smooth(key(0), LEAPS, {"centre": 500.0, "sd": 10 * sd}, LEAPT, **QUIET)
    assert js.Caveat.START not in js.Caveat(result.caveats)
    assert result.kernel.uses_guide


@pytest.mark.parametrize(
    ("model", "params", "ys"),
    [(LEAPS, {"centre": 500.0, "sd": 5.0}, LEAPT), (TWO_RATES, {"stay": 0.8}, COUNTS)],
)
def test_an_outlier_among_regimes_is_named(model, params, ys, capsys):
    for size in (0, 150):
        with unreliable():
            js.smooth(key(0), model, params, ys + size * (np.arange(len(ys)) == 7), progress=True)
        assert ("Row 7 of ys is far" in "".join(capsys.readouterr())) == bool(size)


def test_the_filter_takes_its_likelihood_from_the_tables():
    guide = js.build_guide(TWO_RATES, {"stay": 0.5}, COUNTS)
    run = js.filter(key(0), TWO_RATES, {"stay": 0.8}, COUNTS, guide=guide, num_particles=256)
    laws, total = two_rates(0.8)
    assert "tables" in run.method and run.log_likelihood == pytest.approx(total, abs=1e-3)
    assert abs(run.mean[-1] - laws[-1, 1]) < TOLERANCE * run.stderr[-1] + 1e-4


@pytest.mark.slow
def test_a_posterior_follows_the_regimes_beside_a_level():
    """Given the regimes the model is linear, so the likelihood is a sum over their 64 paths."""

    def move(key, x, p, u):
        coin, push = random.split(key)
        wild = random.bernoulli(coin, 0.3)
        return {"level": x["level"] + jnp.where(wild, p, 0.1) * random.normal(push), "wild": wild}

    model = js.Model(
        lambda key, p: {"level": 50 + 3 * random.normal(key), "wild": False},
        move,
        lambda y, x, p, u: norm.logpdf(y, x["level"], 0.02),
    )
    ys, grid = np.array([51.0, 51.1, 53.0, 52.9, 50.2, 50.3]), np.linspace(0.02, 12, 300)

    def likelihood(size, wild):
        steps = np.cumsum(np.where(wild, size, 0.1) ** 2)
        covariance = 9 + np.minimum.outer(steps, steps) + 0.02**2 * np.eye(6)
        return np.where(wild, 0.3, 0.7).prod() * stats.multivariate_normal.pdf(
            ys - 50, cov=covariance
        )

    masses = [np.exp(-p) * sum(likelihood(p, w) for w in np.ndindex(6 * (2,))) for p in grid]
    options = {"log_prior": lambda p: -p, "constraints": js.positive, **QUIET}
    result = js.posterior(key(0), model, 1.0, ys, **options)
    error = result.mean["params"] - np.average(grid, weights=masses)
    assert result.kernel.uses_guide and abs(error) < TOLERANCE * result.stderr["params"] < 0.1
