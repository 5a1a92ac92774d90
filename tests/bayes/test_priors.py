"""Priors as distributions, the evidence, ArviZ, and predictions that average over parameters."""

import distrax
import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from jax.random import key
from scipy import special, stats
from support import AR1, AR1_PARAMS, SHORT, TOLERANCE, assert_unbiased, kalman_ar1
from tensorflow_probability.substrates.jax import distributions as tfd

import jaxsmooth as js
from jaxsmooth.bayes import priors
from jaxsmooth.model.bind import to_parameters

pytestmark = pytest.mark.usefixtures("lenient")


def exponential_of(law):
    return dist.TransformedDistribution(law, dist.transforms.ExpTransform(), validate_args=False)


def even_mixture(*parts):
    return dist.MixtureGeneral(dist.Categorical(np.full(2, 0.5)), list(parts))


@pytest.mark.parametrize(
    ("make", "lower", "upper"),
    [
        (lambda: dist.Normal(0, 1), -np.inf, np.inf),
        (lambda: dist.HalfNormal(1.0).expand([2]).to_event(), 0, np.inf),
        (lambda: dist.Uniform(np.array([-1.0, 0.0]), 2.0), [-1, 0], 2),
        (lambda: dist.TruncatedNormal(0, 1, high=1.0), -np.inf, 1),
        (lambda: exponential_of(dist.Uniform(-1.0, 0.0)), np.exp(-1), 1),
        (lambda: exponential_of(dist.Uniform(-1.0, 0.0)).expand([2]).to_event(), np.exp(-1), 1),
        (lambda: exponential_of(dist.Normal()), 0, np.inf),
        (lambda: even_mixture(dist.HalfNormal(1.0), dist.Exponential(2.0)), 0, np.inf),
        (lambda: tfd.TruncatedNormal(0.0, 1.0, 0.0, np.inf), 0, np.inf),
        (lambda: distrax.Gamma(2.0, 1.0), 0, np.inf),
        (
            lambda: distrax.Transformed(distrax.Beta(2.0, 2.0), distrax.ScalarAffine(-1.0, 2.0)),
            -1,
            1,
        ),
        (lambda: tfd.LogNormal(0.0, 1.0), 0, np.inf),
        (lambda: tfd.Uniform(-3.0, 2.0), -3, 2),
        (lambda: tfd.MultivariateNormalDiag(np.zeros(2, "f"), np.ones(2, "f")), -np.inf, np.inf),
    ],
)
def test_a_support_gives_the_constraint(make, lower, upper):
    law, value = make(), np.array([0.4, 0.6], "f")
    density, constraints, normalised = priors.read(
        {"v": law}, None, to_parameters({"v": value}), None
    )
    np.testing.assert_allclose(constraints["v"].lower, np.broadcast_to(lower, 2), atol=1e-6)
    np.testing.assert_allclose(constraints["v"].upper, np.broadcast_to(upper, 2), atol=1e-6)
    assert normalised and density({"v": value}) == pytest.approx(law.log_prob(value).sum())


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        ({"a": dist.Normal()}, "no distribution for q"),
        ({"b": dist.Normal()}, "prior names 'b'"),
        (dist.Poisson(1.0), "not a density"),
        (dist.Dirichlet(np.ones(2)), "not a density"),
        (even_mixture(dist.Uniform(0, 1), dist.Uniform(0, 3)), "not a density on a known interval"),
        (dist.Normal(np.zeros(3)), r"shape \(3,\)"),
        ({"a": 1.0}, "Give a distribution"),
        (None, "needs prior="),
    ],
)
def test_a_prior_that_is_not_understood_is_refused(prior, message):
    with pytest.raises((TypeError, ValueError), match=message):
        js.posterior(key(0), AR1, AR1_PARAMS, SHORT, prior=prior)


def test_a_narrower_constraint_or_a_log_prior_leaves_the_constant_unknown():
    given = to_parameters({"v": 1.0})
    assert not priors.read(dist.Normal(), None, given, js.positive)[2]
    assert not priors.read(dist.Normal(), lambda p: 0.0, given, None)[2]


@pytest.mark.wide
def test_evidence_predictions_and_draws_agree_with_quadrature(tmp_path):
    prior = {"a": dist.Uniform(-1, 1), "q": js.fixed, "r": js.fixed}
    result = js.posterior(key(0), AR1, AR1_PARAMS, SHORT, prior=prior)
    grid, longer = np.linspace(-0.995, 0.995, 200), np.append(SHORT, [np.nan] * 2)
    exact = jax.vmap(lambda a: kalman_ar1(longer, AR1_PARAMS | {"a": a}))(grid)
    evidence = special.logsumexp(exact.log_likelihood, b=1 / len(grid))
    assert abs(result.log_evidence - evidence) < TOLERANCE * result.log_evidence_stderr < 0.2
    assert "log evidence" in str(result) and "constant" not in str(result)

    result.save(tmp_path / "posterior.npz")
    loaded, weights = js.load(tmp_path / "posterior.npz"), special.softmax(exact.log_likelihood)
    assert loaded.log_evidence == result.log_evidence
    assert_unbiased(js.predict(key(1), AR1, loaded, SHORT, steps=2), weights @ exact.means[:, 1:])
    with pytest.raises(ValueError, match="other ys or inputs"):
        js.predict(key(1), AR1, loaded, SHORT + 1)

    draws = result.to_arviz()["posterior"]
    assert sorted(draws.data_vars) == ["a", "x"] and draws["x"].dims == ("chain", "draw", "time")
    means = draws["a"].values.mean(1)
    assert abs(means.mean() - weights @ grid) < TOLERANCE * stats.sem(means)
