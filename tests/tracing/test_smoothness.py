import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as numpyro
import pytest
from jax import lax
from jax.scipy import special, stats
from support import custom_jvp3
from tensorflow_probability.substrates.jax import distributions as tfp

from jaxsmooth.tracing import smoothness
from jaxsmooth.tracing.smoothness import Level

pytestmark = pytest.mark.usefixtures("lenient")


def with_identity_derivative(function):
    wrapped = jax.custom_jvp(function)
    wrapped.defjvp(lambda primals, tangents: (function(*primals), tangents[0]))
    return wrapped


def worst(function):
    return smoothness.read(jax.make_jaxpr(function)(jnp.ones(2), jnp.ones(2)), 1).worst


@pytest.mark.parametrize(
    "function",
    [
        lambda x, y: jax.nn.softplus(x) * jnp.where(y > 0, y, 1) + jnp.floor(y),
        lambda x, y: (jnp.floor(x), x**2)[1],
        lambda x, y: jnp.nansum(stats.norm.logpdf(y, x)) + stats.norm.logcdf(x),
        lambda x, y: stats.poisson.logpmf(y, jnp.exp(x)) + stats.t.logpdf(y, 3, x),
        lambda x, y: jnp.linalg.solve(jnp.diag(x), y) + jnp.linalg.inv(jnp.diag(x)),
        lambda x, y: stats.multivariate_normal.logpdf(y, x, jnp.diag(jnp.exp(x))),
        lambda x, y: jnp.interp(y, y, x) + jnp.linalg.norm(x) + jnp.roll(x, 1).at[0].set(1),
        lambda x, y: special.logsumexp(x) + jax.nn.softmax(x) + jax.nn.log_softmax(x),
        lambda x, y: jnp.hypot(*x) + jnp.clip(x, 0, 1) + jnp.sort(x) + jnp.nan_to_num(abs(x)),
        lambda x, y: numpyro.NegativeBinomial2(jnp.exp(x), 3.0).log_prob(y),
        lambda x, y: tfp.Poisson(log_rate=x).log_prob(y) + tfp.Normal(x, 1.0).log_prob(y),
        lambda x, y: lax.cond(y[0] > 0, jnp.sin, jax.nn.gelu, x),
    ],
)
def test_everyday_functions_are_not_taken_to_jump(function):
    assert worst(function).level <= Level.KINK


@pytest.mark.parametrize(
    ("function", "level", "cause"),
    [
        (lambda x, y: jnp.exp(x) * jnp.where(y > 0, y, 1), Level.SMOOTH, ""),
        (lambda x, y: jnp.abs(x - y), Level.KINK, "abs"),
        (lambda x, y: jax.nn.relu(x), Level.KINK, "relu"),
        (lambda x, y: jnp.where(x > y, 1.0, x), Level.SWITCH, "a comparison"),
        (lambda x, y: lax.fori_loop(0, 2, lambda _, z: lax.floor(z), x), Level.JUMP, "floor"),
        (lambda x, y: y[jnp.digitize(x, np.zeros(1))], Level.JUMP, "digitize"),
        (lambda x, y: jnp.where(jnp.maximum(x, 0) == 0, 0, 1) * y, Level.JUMP, "equality"),
        (lambda x, y: jnp.copysign(y, x), Level.JUMP, "copysign"),
        (lambda x, y: y[jnp.argsort(x)], Level.JUMP, "argsort"),
        (lambda x, y: y[lax.top_k(x, 1)[1]], Level.JUMP, "top_k"),
        (lambda x, y: x / (1 + abs(x)), Level.KINK, "abs"),
        (lambda x, y: x / abs(x), Level.UNKNOWN, "ratio"),
        (lambda x, y: jnp.maximum(x, 0) / x, Level.UNKNOWN, "ratio"),
        (lambda x, y: jnp.arctan2(*x), Level.UNKNOWN, "tan2"),
        (lambda x, y: x * lax.stop_gradient(x), Level.UNKNOWN, "stop_gradient"),
    ],
)
def test_flaws_are_named(function, level, cause):
    assert worst(function).level == level and cause in worst(function).cause


@pytest.mark.parametrize("new_form", [False, True])
def test_a_derivative_of_the_users_own_is_looked_behind(new_form):
    def level(function):
        return worst(lambda x, y: with_identity_derivative(function)(x)).level

    with custom_jvp3(new_form):
        assert level(lambda x: x + 1) == Level.SMOOTH
        assert level(lambda x: jnp.where(x > 20, x, jnp.log1p(jnp.exp(x)))) == Level.UNKNOWN
        assert level(lambda x: jnp.round(x)) == level(lambda x: 1.0 * (x > 0)) == Level.JUMP
        assert worst(lambda x, y: jnp.logaddexp(x, y)).level == Level.SMOOTH
