"""Failures name their cause, and doubtful densities are not relied on."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.random import key
from jax.scipy.stats import binom, norm, poisson
from scipy import stats
from support import AR1, AR1_PARAMS, SHORT, SMALL, assert_unbiased, forward_backward, smooth_short

import jaxsmooth as js
from jaxsmooth.calls.preparation import examine
from jaxsmooth.mcmc.statistics.averages import path_mean
from jaxsmooth.model.bind import bind

STICKY = js.Model(
    lambda key, p: jax.random.normal(key),
    lambda key, x, p, u: (lambda z: jnp.where(norm.cdf(z[0]) < 0.97, x, z[1]))(
        jax.random.normal(key, (2,))
    ),
    lambda y, x, p, u: norm.logpdf(y, x),
    lambda x_next, x, p, u: jnp.where(
        x_next == x, np.log(0.97), np.log(0.03) + norm.logpdf(x_next)
    ),
)


def _chance(x, p):
    return 1 - jnp.exp(-p["beta"] * x["I"] / 20)


def _infect(key, x, p, u):
    new = (jax.random.uniform(key, (20,)) < _chance(x, p)) & (jnp.arange(20) < x["S"])
    return {"S": x["S"] - new.sum(dtype=jnp.int32), "I": new.sum(dtype=jnp.int32)}


CHAIN_BINOMIAL = js.Model(
    lambda key, p: {"S": jnp.int32(19), "I": jnp.int32(1)},
    _infect,
    lambda y, x, p, u: poisson.logpmf(y, x["I"] + 0.1),
    lambda z, x, p, u: jnp.where(
        z["S"] + z["I"] == x["S"], binom.logpmf(z["I"], x["S"], _chance(x, p)), -jnp.inf
    ),
    lambda x, p: 0.0,
)
EPIDEMIC = CHAIN_BINOMIAL, {"beta": 1.2}, np.array([2, 1, 0, 0])
AT_FAULT = r"log_transition in beta is not finite at time step \d.*'I': 0"


def test_a_density_that_mixes_a_mass_with_a_density_is_not_used():
    def first_kernel(root):
        kernels, why, *_ = examine(root, bind(STICKY, {}, SHORT), path_mean, js.Options()).plan
        assert "point mass" in why and not any(k.offers.uses_transition_density for k in kernels)

    first_kernel(key(0))
    jax.eval_shape(first_kernel, key(0))
    with pytest.raises(js.SmoothingError, match="point mass"):
        js.smooth(key(0), STICKY, {}, SHORT, **SMALL)


@pytest.mark.slow
def test_a_level_that_stays_put_is_smoothed_right_with_no_settings():
    grid, ys = np.linspace(-6, 6, 601), np.r_[SHORT, SHORT + 2]
    fresh = stats.norm.pdf(grid) / stats.norm.pdf(grid).sum()
    smoothed, _ = forward_backward(
        fresh, 0.97 * np.eye(601) + 0.03 * fresh[None], stats.norm.pdf(ys[:, None] - grid[None])
    )
    assert_unbiased(js.smooth(key(0), STICKY, {}, ys), smoothed @ grid)


@pytest.mark.longer
def test_a_gradient_that_is_not_finite_is_traced_to_its_density_parameter_and_state():
    with pytest.raises(js.SmoothingError, match=AT_FAULT) as caught:
        js.fit(key(0), *EPIDEMIC, kernel=js.pimh(32), constraints=js.positive)
    assert "pathwise" not in str(caught.value)
    with pytest.raises(js.ReliabilityWarning, match=AT_FAULT):
        js.check_model(key(0), *EPIDEMIC)


def test_a_nan_in_inputs_is_named_and_a_zero_scale_is_allowed_for():
    pushed = AR1._replace(
        sample_transition=lambda key, x, p, u: 0.9 * x + u + jax.random.normal(key),
        log_transition=None,
    )
    with pytest.raises(js.SmoothingError, match="inputs holds NaN at row 0"):
        js.compare.particle_filter(
            key(0), pushed, AR1_PARAMS, SHORT, inputs=np.r_[np.nan, SHORT[:-1]], num_particles=8
        )
    with pytest.raises(js.SmoothingError, match="zero or negative"):
        smooth_short(params=AR1_PARAMS | {"r": 0.0})


def test_chains_that_never_meet_name_the_row_where_the_weights_collapse():
    with pytest.raises(js.SmoothingError, match="collapse at row 3 of ys") as caught:
        smooth_short(np.where(np.arange(6) == 3, 40.0, SHORT), k=None, m=None, max_iterations=50)
    assert "js.tune" not in str(caught.value)
    assert np.argmin(js.plot.weights(caught.value).lines[0].get_ydata()) == 3


@pytest.mark.slow
def test_the_nile_with_one_value_ten_times_too_large_is_solved_and_the_row_is_named(capsys):
    params, ys = {"level_variance": 1461.0, "observation_variance": 15110.0}, js.datasets.nile()[1]
    ys[40] *= 10
    result = js.smooth(key(0), js.models.local_level(1000, 500), params, ys)
    assert_unbiased(
        result, js.kalman.smooth(js.models.local_level_system(params, 1000, 500), ys).means
    )
    assert "Row 40 of ys" in capsys.readouterr().err


def test_every_scalar_model_says_how_it_reads_several_columns():
    names = (
        "ar1 local_level poisson_counts binomial_counts stochastic_volatility growth structural sir"
    )
    for name in names.split():
        text = inspect.getdoc(getattr(js.models, name))
        assert "repeated measurements" in text and "js.panel" in text
