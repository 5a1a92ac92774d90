"""`js.fit(batch_size=)`, and the same in a user's own loop."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.random import key, normal
from jax.scipy.stats import norm, poisson
from scipy import stats
from support import TOLERANCE, forward_backward, sample_z, unreliable

import jaxsmooth as js
from jaxsmooth.mle import minibatch_score, minibatches

COUNTS = js.Model(
    lambda k, p: 2 * normal(k),
    lambda k, x, p, u: p["a"] * x + 2 * normal(k),
    lambda y, x, p, u: poisson.logpmf(y, jnp.exp(x + p["b"])),
    lambda x_next, x, p, u: norm.logpdf(x_next, p["a"] * x, 2),
    lambda x, p: norm.logpdf(x, 0, 2),
)
START = {"a": 0.6, "b": 0.0}
SERIES = [[0.0, 0, 1, 0], [0.0, np.nan, 0], [1.0, 0, 0, 0], [0.0, 0]]
ADAM = optax.adam(optax.exponential_decay(0.03, 100, 0.5))


def fit(series=SERIES, start=START, **options):
    defaults = {"batch_size": 2, "kernel": js.guided(2), "optimizer": ADAM, "progress": False}
    return js.fit(key(0), COUNTS, start, js.panel(series), **defaults | options)


def exact_score(a, b):
    def log_likelihood(a, b):
        grid = np.linspace(-20, 10, 601)
        moves, first = (0.05 * stats.norm.pdf(grid, m, 2) for m in (a * grid[:, None], 0))
        rows = (stats.poisson.pmf(np.array(ys)[:, None], np.exp(grid + b)) for ys in SERIES)
        return sum(forward_backward(first, moves, np.nan_to_num(x, nan=1))[1] for x in rows)

    at, nudges = np.array([a, b]), 1e-4 * np.eye(2)
    return [(log_likelihood(*at + h) - log_likelihood(*at - h)) / 2e-4 for h in nudges]


@pytest.mark.wide
def test_the_score_under_carried_guides_is_unbiased_where_the_uncorrected_one_is_not(monkeypatch):
    """The parameters jump between two points, so each guide comes from the other."""
    scores = []
    jump = optax.stateless(lambda _, p: {"a": 0 * p["a"], "b": 1 - 2 * p["b"]})
    real_block, real_step = minibatch_score.pool.run_block, minibatches.optimizer_step

    def uncorrected(*arguments):
        found, cost = real_block(*arguments)
        return found._replace(estimate=found.uncorrected), cost

    def noting(optimizer, space, visit, state):
        scores[-1] += [visit.gradient] * int(visit.z[1] < 0.5)
        return real_step(optimizer, space, visit, state)

    monkeypatch.setattr(minibatches, "optimizer_step", noting)
    # A model with another constant is compiled anew, and so meets the patch.
    for sd in 2.0001, 2.0002:
        scores.append([])
        model = COUNTS._replace(sample_initial=lambda k, p, sd=sd: sd * normal(k))
        options = {"kernel": js.guided(2), "k": 0, "m": 0, "num_replicates": 32, "progress": False}
        panel = js.panel(SERIES)
        with unreliable():
            js.fit(
                key(0), model, START, panel, batch_size=2, optimizer=jump, num_steps=1200, **options
            )
        monkeypatch.setattr(minibatch_score.pool, "run_block", uncorrected)
    corrected, plain = (abs(sample_z(own, exact_score(0.6, 0))).max() for own in scores)
    assert corrected < TOLERANCE < plain


@pytest.mark.longer
def test_it_resumes_to_the_unbroken_fit_and_from_a_file(tmp_path):
    whole, half = fit(num_steps=20), fit(num_steps=10)
    assert fit(num_steps=20, resume=half).params == whole.params
    half.save(tmp_path / "half.npz")
    loaded = js.load(tmp_path / "half.npz")
    assert loaded.minibatches.num_steps == 10 and loaded.params == half.params
    state = fit(num_steps=20, resume=loaded).progress.optimizer_state
    assert state[0].count == state[1].count == 20


def test_the_trace_is_thinned_and_the_likelihood_rises():
    with unreliable():
        fitted = fit(start={"a": 0.0, "b": 3.0}, num_steps=300)
    own = fitted.minibatches
    assert own.steps.tolist() == list(range(0, 300, 4)) and len(fitted.trace.unbiased) == 75
    assert own.log_likelihood > own.log_likelihoods[:5].mean() + 0.3
    assert "300 steps on minibatches" in repr(fitted) and not fitted.converged
    assert js.plot.fit_trace(fitted).lines[0].get_xdata()[-1] == 296


def test_a_bad_series_is_refused_by_name():
    with pytest.raises(js.SmoothingError, match="leave out series 0") as caught:
        fit([[0.0, -3, 1, 0], *SERIES[1:]], num_steps=20)
    assert np.isfinite(caught.value.partial.z).all()


def test_chains_that_do_not_meet_are_counted_and_too_many_are_refused():
    with pytest.raises(js.SmoothingError, match="did not meet in time") as caught:
        fit(num_steps=40, max_iterations=1)
    fitted = caught.value.partial
    assert fitted.minibatches.biased_steps == (~fitted.trace.unbiased).sum() > 0


def test_if_every_series_fails_the_error_says_why():
    with pytest.raises(js.SmoothingError, match="Every series failed") as caught:
        fit([[0.0, -3, 1, 0]] * 4)
    assert caught.value.partial.minibatches.biased_steps > 0


def test_it_needs_a_panel_and_gives_no_standard_errors():
    with pytest.raises(ValueError, match=r"must be a js\.panel"):
        js.fit(key(0), COUNTS, START, SERIES[0], batch_size=2)
    with pytest.raises(ValueError, match="as resume= with no batch_size"):
        fit(standard_errors=True)


@pytest.mark.wide
def test_flax_modules_and_parameters_of_each_series_with_no_density(nnx):
    def move(k, x, p, u):
        return p["equinox"](p["flax"](x)) + 0.3 * normal(k, (1,))

    model = js.Model(
        lambda k, p: normal(k, (1,)),
        move,
        lambda y, x, p, u: norm.logpdf(y, x[0] + p["level"], 0.1),
    )
    start = {
        "equinox": eqx.nn.Sequential(
            [eqx.nn.Linear(1, 1, False, key=key(1)), eqx.nn.Lambda(jnp.positive)]
        ),
        "flax": nnx.Linear(1, 1, use_bias=False, rngs=nnx.Rngs(0)),
        "level": js.per_series(0.0),
    }
    rng, levels, x = np.random.default_rng(0), np.linspace(-1, 1, 8), np.zeros(8)
    xs = np.array([x := -0.6 * x + 0.3 * rng.normal(size=8) for _ in range(60)]).T
    panel = js.panel(list(xs + levels[:, None] + 0.1 * rng.normal(size=xs.shape)))
    found = js.fit(key(0), model, start, panel, batch_size=4, num_steps=300, progress=False).params
    assert abs(found["equinox"](found["flax"](jnp.ones(1)))[0] + 0.6) < 0.15
    np.testing.assert_allclose(found["level"], levels, atol=0.1)


def test_a_gradient_under_jit_runs_no_filter_for_the_value():
    def value(params):
        settings = {"kernel": js.pimh(8), "k": 0, "m": 1, "num_replicates": 1}
        return js.log_likelihood(key(0), COUNTS, params, SERIES[0], **settings)

    ways = jax.grad(value), jax.value_and_grad(value)
    assert ["@_filter" in jax.jit(way).lower(START).as_text() for way in ways] == [False, True]
