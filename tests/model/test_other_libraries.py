import distrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as numpyro
import pytest
from dynamax.hidden_markov_model import GaussianHMM
from jax.random import key
from support import (
    AR1_DATA,
    AR1_PARAMS,
    SHORT,
    SMALL,
    assert_unbiased,
    flat,
    kalman_ar1,
    unreliable,
)
from tensorflow_probability.substrates.jax import distributions as tfp

import jaxsmooth as js


@pytest.fixture(autouse=True)
def _their_conventions():
    """Other libraries promote ranks and share keys as they see fit."""
    with jax.numpy_rank_promotion("allow"), jax.debug_key_reuse(False):
        yield


@pytest.mark.wide
def test_three_libraries_in_one_model_that_observes_its_first_state():
    model = js.from_distributions(
        lambda p: tfp.Normal(jnp.zeros(()), p["initial_sd"]),
        lambda x, p, u: distrax.Normal(p["a"] * x, p["q"]),
        lambda x, p, u: numpyro.Normal(jnp.full(2, x), p["r"]),
        proposal=lambda x, y, p, u: numpyro.Normal(0.5 * x, 1.5),
        observes_initial=True,
    )
    params, ys = AR1_PARAMS | {"initial_sd": 2.0}, np.c_[SHORT, SHORT * np.nan]

    def log_likelihood(p):
        # A start whose first move has the variance initial_sd^2.
        earlier = jnp.sqrt(p["initial_sd"] ** 2 - p["q"] ** 2) / p["a"]
        return kalman_ar1(SHORT, p | {"initial_sd": earlier}).log_likelihood

    options = SMALL | {"kernel": js.cpf(32, sampling="backward")}
    assert_unbiased(
        js.score(key(0), model, params, ys, **options), jax.grad(log_likelihood)(params)
    )


@pytest.mark.wide
def test_a_dynamax_model_matches_its_own_smoother():
    hmm = GaussianHMM(3, 1)
    params, _ = hmm.initialize(
        key(0),
        initial_probs=jnp.array([0.2, 0.3, 0.5]),
        transition_matrix=0.4 * jnp.eye(3) + 0.2,
        emission_means=jnp.array([[-1.0], [0.5], [2.0]]),
        emission_covariances=jnp.ones((3, 1, 1)),
    )
    ys = jnp.asarray(SHORT[:, None])
    result = js.smooth(key(0), js.from_dynamax(hmm), params, ys, **SMALL)
    means = hmm.smoother(params, ys).smoothed_probs @ jnp.arange(3)
    assert_unbiased(result, jnp.append(means[0], means))


def test_a_sampler_that_needs_the_default_generator():
    model = js.from_distributions(
        lambda p: {"n": numpyro.Poisson(3.0), "x": tfp.Gamma(2.0, 1.0)},
        lambda s, p, u: {
            "n": numpyro.Poisson(1.0 + s["n"]),
            "x": distrax.Normal(s["x"], jnp.float32(1)),
        },
        lambda s, p, u: numpyro.Normal(s["n"], 1),
    )
    runs = js.compare.particle_filter(key(0), model, None, [np.nan], num_particles=10_000)
    assert abs(runs.means["n"][1] - 4) < 4.5 * (7 / 10_000) ** 0.5
    assert abs(runs.means["x"][1] - 2) < 4.5 * (3 / 10_000) ** 0.5


class Slope(eqx.Module):
    weight: jax.Array
    activation: object

    def __call__(self, x):
        return self.activation(self.weight * x)


@pytest.mark.wide
def test_parameters_in_equinox_and_flax_modules(nnx):
    def mean(x, p):
        return p["equinox"](p["flax"](x[None]))[0]

    model = js.from_distributions(
        lambda p: distrax.Normal(0.0, 1.0),
        lambda x, p, u: distrax.Normal(mean(x, p), 1.0),
        lambda x, p, u: distrax.Normal(x, 1.0),
    )
    layer = nnx.Linear(
        1, 1, use_bias=False, kernel_init=nnx.initializers.constant(0.5), rngs=nnx.Rngs(0)
    )
    params, ys = {"equinox": Slope(jnp.array(1.0), jnp.positive), "flax": layer}, AR1_DATA[:6]
    options = SMALL | {"kernel": js.cpf(32, sampling="ancestor"), "lanes": 1}
    result = js.score(key(0), model, params, ys, **options)
    slope = jax.grad(lambda a: kalman_ar1(ys, AR1_PARAMS | {"a": a}).log_likelihood)
    assert isinstance(result.mean["equinox"], Slope) and result.mean["equinox"].activation is None
    assert_unbiased(result, [0.5 * slope(0.5), slope(0.5)])
    with unreliable():
        fitted = js.fit(
            key(0), model, params, ys, standard_errors=False, **options | {"num_replicates": 4}
        )
    assert abs(flat(slope(mean(jnp.ones(()), fitted.params)))) < 0.2 * abs(slope(0.5))
