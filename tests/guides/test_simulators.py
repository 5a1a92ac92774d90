"""Models of counts, against the forward-backward recursions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import random
from jax.scipy.stats import norm
from scipy import optimize, stats
from support import (
    TOLERANCE,
    assert_biased_without_correction,
    assert_unbiased,
    forward_backward,
    sample_z,
    unreliable,
)

import jaxsmooth as js
from jaxsmooth.guides.guide import Diagnostic
from jaxsmooth.results import files
from jaxsmooth.tuning import guide_search

# JAX's binomial sampler trips its own check for reused keys.
pytestmark = [pytest.mark.wide, pytest.mark.usefixtures("lenient")]

GRID, PARAMS = np.arange(140), {"births": 9.0, "survival": 0.7}
YS = np.array([31, np.nan, np.nan, 44, 38, 21, 25])


def year(key, n, p, u):
    first, second = random.split(key)
    survivors = random.binomial(first, n, p["survival"]).astype(n.dtype)
    return survivors + random.poisson(second, p["births"])


HERD = js.Model(
    lambda k, p: random.poisson(k, 30.0), year, lambda y, n, p, u: norm.logpdf(y, n, 2.5)
)


def chances(params):
    kept = stats.binom.pmf(GRID[None], GRID[:, None], params["survival"])
    return kept @ stats.poisson.pmf(GRID[None] - GRID[:, None], params["births"])


def exact(params=PARAMS, ys=YS, start=None):
    moves = chances(params)
    seen = np.nan_to_num(stats.norm.pdf(ys[:, None], GRID[None], 2.5), nan=1)
    laws, value = forward_backward(
        stats.poisson.pmf(GRID, 30) if start is None else start, moves, seen
    )
    return laws @ GRID, value


def log_likelihood(values, ys=YS):
    return exact(dict(zip(PARAMS, values, strict=True)), ys)[1]


@pytest.mark.parametrize("kernel", [js.guided(2, stride=1), js.pimh(48)], ids=str)
def test_smoothing_is_unbiased(kernel):
    with unreliable():
        result = js.smooth(
            random.key(0), HERD, PARAMS, YS, kernel=kernel, k=0, m=0, num_replicates=20_000
        )
    assert result.kernel == kernel
    assert_unbiased(result, exact()[0])
    assert_biased_without_correction(result, exact()[0])


def test_blocks_are_unbiased_for_a_state_of_whole_numbers(tmp_path):
    logs, kernel = jnp.asarray(np.log(chances(PARAMS))), js.guided(8, block=3)
    model = HERD._replace(log_transition=lambda n_next, n, p, u: logs[n, n_next])
    with unreliable():
        result = js.smooth(
            random.key(0), model, PARAMS, YS, kernel=kernel, k=0, m=0, num_replicates=2000
        )
    assert result.stderr.min() < 0.1  # So a mean that was rounded down would show.
    assert result.kernel == kernel
    assert_unbiased(result, exact()[0])
    assert_biased_without_correction(result, exact()[0])
    result.save(tmp_path / "run.npz")
    js.load(tmp_path / "run.npz")
    older = files.read(tmp_path / "run.npz", {files.FORMAT: files.VERSION}) | {"version": 3}
    rounded = {name: older[name] - 0.5 for name in ("mean", "estimates")}
    files.write(tmp_path / "run.npz", older | rounded)
    mended = js.load(tmp_path / "run.npz")
    assert (abs(mended.mean - older["mean"]) < 4.5 * mended.stderr + 1e-4).all()


def test_a_bootstrap_likelihood_is_unbiased_across_a_gap():
    def one(key):
        return js.compare.particle_filter(key, HERD, PARAMS, YS, num_particles=64).log_likelihood

    values = jax.jit(jax.vmap(one))(random.split(random.key(0), 8000))
    assert abs(sample_z(np.exp(np.float64(values) - exact()[1]), 1)) < TOLERANCE


@pytest.mark.parametrize("doubted", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_score_is_unbiased(doubted, monkeypatch):
    if doubted:
        monkeypatch.setattr(
            guide_search,
            "seek",
            lambda *_, **__: (None, guide_search.Diagnosis(Diagnostic.NO_BETTER)),
        )
    truth = optimize.approx_fprime(list(PARAMS.values()), log_likelihood, 1e-7)
    kernel = js.guided(32 if doubted else 2, stride=1)
    with unreliable():
        result = js.score(
            random.key(0), HERD, PARAMS, YS, kernel=kernel, k=0, m=0, num_replicates=30_000
        )
    assert_unbiased(result, truth)
    assert_biased_without_correction(result, truth)


def test_a_fit_has_the_exact_estimates_and_standard_errors():
    ys = np.array(js.simulate(random.key(1), counted(HERD), PARAMS, 40)[1], float)
    ys[[3, 4, 20]] = np.nan
    constraints = {"births": js.positive, "survival": js.bounded(0, 1)}
    start = {"births": 14.0, "survival": 0.5}
    fitted = js.fit(random.key(0), HERD, start, ys, constraints=constraints)

    def loss(values):
        return -log_likelihood(values, ys)

    top = optimize.minimize(loss, [9, 0.7], method="Nelder-Mead", options={"xatol": 1e-5}).x
    curvatures = optimize.approx_fprime(top, lambda v: optimize.approx_fprime(v, loss, 1e-5), 1e-5)
    stderr = np.sqrt(np.diag(np.linalg.inv(curvatures)))
    found, errors, noise = (
        np.array(jax.tree.leaves(x)) for x in (fitted.params, fitted.stderr, fitted.mc_stderr)
    )
    assert fitted.converged and (noise < 0.1 * stderr).all()
    assert (np.abs(found - top) < TOLERANCE * noise).all()
    np.testing.assert_allclose(errors, stderr, rtol=0.2)


def counted(model):
    return model._replace(sample_observation=lambda k, n, p, u: n + 2.5 * random.normal(k))


@pytest.mark.slow
def test_a_parameter_may_enter_by_rounding():
    model = HERD._replace(sample_initial=lambda k, p: jnp.round(p["first"]).astype(int))
    ys, fixed = np.array([72.0, 58, 51, 44, 41]), dict.fromkeys(PARAMS, js.fixed)
    params = PARAMS | {"first": 70.0}
    fitted = js.fit(random.key(0), model, params, ys, constraints=fixed)
    sizes = np.arange(75, 105)
    curvature, slope, _ = np.polyfit(
        sizes, [exact(PARAMS, ys, 1.0 * (n == GRID))[1] for n in sizes], 2
    )
    stderr = (-2 * curvature) ** -0.5
    assert abs(fitted.params["first"] + slope / (2 * curvature)) < 0.25 * stderr
    assert fitted.converged and abs(fitted.stderr["first"] / stderr - 1) < 0.2
    with pytest.raises(js.SmoothingError, match="no score of first"):
        js.score(random.key(0), model, fitted.params, ys)


@pytest.mark.slow
def test_a_town_whose_epidemics_fade_out_gets_its_likelihood():
    from benchmarks import measles

    model, params, cases, inputs = measles.problem("halesworth")
    problem = model, params, cases[:150]
    inputs = {name: rows[:150] for name, rows in inputs.items()}
    with unreliable():
        values = [js.log_likelihood(random.key(i), *problem, inputs=inputs) for i in range(12)]
        plain = js.compare.particle_filter(
            random.key(0), *problem, inputs=inputs, num_particles=60_000
        )
    assert abs(sample_z(np.exp(np.float64(values) - float(plain.log_likelihood)), 1)) < TOLERANCE


@pytest.mark.slow
@pytest.mark.parametrize(
    ("extra", "note"),
    [("background", "background is on the boundary"), ("idle", "do not identify idle")],
)
def test_a_fit_names_a_parameter_that_has_no_standard_error(extra, note):
    start, (_, in_bed) = {"beta": 1.2, "gamma": 0.8, extra: 1.0}, js.datasets.influenza()
    fitted = js.fit(
        random.key(0), js.models.sir(763, background=0.1), start, in_bed, constraints=js.positive
    )
    assert note in " ".join(fitted.notes)
    assert np.isnan(fitted.stderr[extra]) and abs(fitted.params["beta"] - 1.91) < 0.06
