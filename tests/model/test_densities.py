"""An adapted model must agree with the same model written by hand."""

import distrax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as numpyro
import pytest
from dynamax.linear_gaussian_ssm import LinearGaussianSSM
from jax.random import key
from scipy import stats
from support import TOLERANCE, sample_z
from tensorflow_probability.substrates.jax import bijectors as tfb
from tensorflow_probability.substrates.jax import distributions as tfp

import jaxsmooth as js

NAN, ONE, TWO = np.nan, jnp.ones(()), jnp.ones(2)
COVARIANCE = jnp.array([[2.0, 0.5], [0.5, 1.0]])


@pytest.fixture(autouse=True)
def _their_conventions():
    with jax.numpy_rank_promotion("allow"), jax.debug_key_reuse(False):
        yield


def seen_through(law):
    return js.from_distributions(
        lambda p: distrax.Normal(0 * ONE, ONE),
        lambda x, p, u: distrax.Normal(0 * ONE, ONE),
        lambda x, p, u: law(x),
    )


def log_density(law, y, x=0.5):
    model = seen_through(law)
    return jax.jit(
        jax.value_and_grad(lambda x: model.log_observation(jnp.asarray(y, float), x, None, None))
    )(x * ONE)


def shifted_exponential(x):
    return tfp.TransformedDistribution(tfp.Exponential(ONE), tfb.Shift(x))


@pytest.mark.parametrize(
    ("law", "inside", "outside", "expected"),
    [
        (shifted_exponential, 1.5, 0.2, -1.0),
        (lambda x: tfp.Gamma(2 * ONE, x), 1.0, -1.0, stats.gamma.logpdf(1, 2, scale=2)),
        (lambda x: tfp.Weibull(ONE, x), 1.0, -1.0, stats.expon.logpdf(1, scale=0.5)),
        (lambda x: tfp.Binomial(3 * ONE, probs=x), 1.0, 4.0, np.log(3 / 8)),
        (lambda x: distrax.Beta(x, ONE), 0.25, 1.5, 0.0),
        (lambda x: distrax.Transformed(distrax.Gamma(ONE, ONE), distrax.Shift(x)), 1.5, 0.2, -1.0),
        (lambda x: numpyro.Exponential(x, validate_args=False), 0.0, -1.0, np.log(0.5)),
        (
            lambda x: numpyro.Categorical(jnp.array([x, 1 - x]), validate_args=False),
            1.0,
            2.0,
            np.log(0.5),
        ),
    ],
)
def test_a_value_outside_the_support_is_impossible(law, inside, outside, expected):
    np.testing.assert_allclose(log_density(law, inside)[0], expected, atol=1e-5)
    assert log_density(law, outside)[0] == -np.inf


def test_a_support_that_moves_with_the_state_gives_the_right_means():
    model, ys = seen_through(shifted_exponential), [0.5, -0.3, 1.0]
    runs = jax.vmap(
        lambda k: js.compare.particle_filter(k, model, None, ys, num_particles=2000).means[1:]
    )(jax.random.split(key(0), 30))
    assert abs(sample_z(runs, [-0.141, -0.770, 0.202])).max() < TOLERANCE


def test_a_support_that_cannot_be_read_is_refused():
    class Own:
        def log_prob(self, value):
            return -value

    with pytest.raises(ValueError, match="support of Own"):
        log_density(lambda x: Own(), 1.0)


@pytest.mark.parametrize(
    ("law", "y", "expected"),
    [
        (
            lambda x: numpyro.Categorical(logits=jnp.array([x, 0, 0])),
            [0, 2, NAN],
            0.5 - 2 * np.log(2 + np.exp(0.5)),
        ),
        (lambda x: numpyro.Normal(x * TWO, 1).to_event(1), [NAN, 1.0], stats.norm.logpdf(0.5)),
        (
            lambda x: tfp.Independent(tfp.Normal(x * TWO, ONE), 1),
            [NAN, 1.0],
            stats.norm.logpdf(0.5),
        ),
        (
            lambda x: distrax.Independent(distrax.Normal(x * TWO, ONE), 1),
            [1.0, NAN],
            stats.norm.logpdf(0.5),
        ),
        (
            lambda x: distrax.MultivariateNormalDiag(x * TWO, TWO),
            [1.0, NAN],
            stats.norm.logpdf(0.5),
        ),
        (lambda x: tfp.MultivariateNormalDiag(x * TWO, TWO), [1.0, NAN], stats.norm.logpdf(0.5)),
        (
            lambda x: numpyro.MultivariateNormal(x * TWO, COVARIANCE),
            [1.0, NAN],
            stats.norm.logpdf(0.5, 0, 2**0.5),
        ),
        (lambda x: numpyro.Beta(x, 2.0), NAN, 0.0),
        (lambda x: tfp.Beta(x * TWO, 2 * ONE), [0.3, NAN], stats.beta.logpdf(0.3, 0.5, 2)),
    ],
)
def test_missing_entries_are_left_out_with_a_finite_gradient(law, y, expected):
    value, gradient = log_density(law, y)
    np.testing.assert_allclose(value, expected, atol=1e-5)
    assert np.isfinite(gradient)


def test_a_law_of_another_shape_is_never_broadcast_and_summed():
    column = log_density(lambda x: distrax.Normal(jnp.array([[x], [3.0]]), ONE), [0.5, 3.0])[0]
    np.testing.assert_allclose(column, 2 * stats.norm.logpdf(0), rtol=1e-6)
    with pytest.raises(ValueError, match=r"shape \(3, 1\).*shape \(2,\)"):
        log_density(lambda x: distrax.Normal(x * jnp.ones((3, 1)), ONE), [0.5, 3.0])
    ssm = LinearGaussianSSM(2, 1)
    params, _ = ssm.initialize(key(0))
    varying = params._replace(emissions=params.emissions._replace(weights=jnp.ones((5, 1, 2))))
    with pytest.raises(ValueError, match=r"shape \(5, 1\).*shape \(1,\)"):
        js.smooth(key(0), js.from_dynamax(ssm), varying, np.zeros((5, 1)))


def test_a_model_written_in_its_noise_is_the_same_model():
    model = js.from_noise(
        lambda z, p: z["a"].sum() + z["b"],
        lambda z, x, p, u: x + p * z,
        lambda y, x, p, u: -((y - x) ** 2) / 2,
        initial_noise={"a": (2, 1), "b": ()},
        sample_observation=lambda key, x, p, u: x,
    )
    paths = jax.vmap(lambda k: js.simulate(k, model, 2.0, 1)[0])(jax.random.split(key(0), 4000))
    assert abs(sample_z(paths**2, [3, 7])).max() < TOLERANCE


@pytest.mark.parametrize(
    "wrap",
    [
        lambda law: tfp.Sample(law, 2),
        lambda law: tfp.Independent(tfp.Sample(law, 2), 1),
        lambda law: tfp.Sample(tfp.Sample(law, 2), 1),
    ],
)
def test_the_axes_of_a_sample_follow_those_of_its_batch(wrap):
    y = np.array([[0, 0], [3, NAN]])
    found = log_density(lambda x: wrap(tfp.Normal(x * jnp.array([0, 6]), ONE)), y)[0]
    np.testing.assert_allclose(found, 3 * stats.norm.logpdf(0), rtol=1e-6)


@pytest.mark.parametrize(
    "law",
    [
        lambda x: tfp.Multinomial(10 * ONE, probs=x * TWO),
        lambda x: distrax.Multinomial(10, probs=x * TWO),
        lambda x: numpyro.Multinomial(10, probs=x * TWO, validate_args=False),
    ],
)
def test_counts_that_miss_their_total_are_impossible(law):
    np.testing.assert_allclose(log_density(law, [4, 6])[0], stats.binom.logpmf(4, 10, 0.5), 1e-4)
    assert log_density(law, [2, 2])[0] == log_density(law, [-1, 11])[0] == -np.inf
    assert log_density(law, [NAN, NAN]) == (0, 0)


@pytest.mark.parametrize(
    "masked",
    [
        lambda x, mask: numpyro.Exponential(x * TWO, validate_args=False).mask(mask),
        lambda x, mask: numpyro.Exponential(x * TWO, validate_args=False).mask(mask).to_event(1),
        lambda x, mask: tfp.Masked(tfp.Exponential(x * TWO), mask),
    ],
)
def test_a_masked_entry_is_left_out_wherever_it_lies(masked):
    def law(x):
        return masked(x, jnp.array([True, False]))

    np.testing.assert_allclose(log_density(law, [2, -1]), (np.log(0.5) - 1, 0), atol=1e-6)
    assert log_density(law, [-1, 2])[0] == -np.inf
