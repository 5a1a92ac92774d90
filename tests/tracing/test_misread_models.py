"""Samplers and densities that are easy to misread, from the call to the exact answer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.random import fold_in, key, normal
from jax.scipy.stats import norm
from scipy import stats
from support import assert_unbiased, kalman_ar1

import jaxsmooth as js

pytestmark = pytest.mark.usefixtures("lenient")
YS = np.array([1, 2, 1.5, 2, 1])


def seen_with_noise(transition):
    return js.Model(lambda k, p: normal(k), transition, lambda y, x, p, u: norm.logpdf(y, x))


@pytest.mark.wide
def test_a_draw_from_a_fixed_key_is_a_constant():
    model = seen_with_noise(lambda k, x, p, u: 0.5 * normal(key(0)) * x + 0.5 * normal(k))
    result = js.smooth(key(0), model, {}, YS)
    assert result.kernel.uses_guide
    assert_unbiased(result, kalman_ar1(YS, {"a": normal(key(0)) / 2, "q": 0.5, "r": 1}).means)


@pytest.mark.wide
def test_shocks_shared_by_a_group_at_one_row():
    model = js.Model(
        lambda k, p: normal(k, (2,)),
        lambda k, x, p, u: jax.vmap(lambda group: normal(fold_in(k, group)))(u),
        lambda y, x, p, u: norm.logpdf(y, x[0]),
    )
    result = js.smooth(key(0), model, {}, [2.0, 2.0], inputs=np.array([[0, 0], [0, 1]]))
    assert_unbiased(result, np.array([[0, 0], [1, 1], [1, 0]]))


@pytest.mark.slow
def test_a_draw_on_the_host():
    def draw(words):
        rows = np.asarray(words).reshape(-1, 2)
        found = [np.random.default_rng(row).normal() for row in rows]
        return np.float32(found).reshape(words.shape[:-1])

    def transition(k, x, p, u):
        like, words = jax.ShapeDtypeStruct((), np.float32), jax.random.key_data(k)
        return 0.8 * x + 0.5 * jax.pure_callback(draw, like, words, vmap_method="broadcast_all")

    result = js.smooth(key(0), seen_with_noise(transition), {}, YS)
    assert_unbiased(result, kalman_ar1(YS, {"a": 0.8, "q": 0.5, "r": 1}).means)


STEPS = {
    "digitize": lambda x: jnp.array([0.0, 1.0])[jnp.digitize(x, jnp.zeros(1))],
    "maximum": lambda x: jnp.where(jnp.maximum(x, 0) == 0, 0, 1),
    "copysign": lambda x: 0.5 + jnp.copysign(0.5, x),
    "argsort": lambda x: jnp.argsort(jnp.stack([x, 0]))[0],
    "arctan2": lambda x: 0.5 + jnp.arctan2(1e-9 * x, -1.0) / (2 * np.pi),
}


def stepped(name):
    return js.Model(
        lambda k, p: normal(k),
        lambda k, x, p, u: p + normal(k),
        lambda y, x, p, u: norm.logpdf(y, STEPS[name](x)),
        lambda x_next, x, p, u: norm.logpdf(x_next, p),
        lambda x, p: norm.logpdf(x),
    )


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(n, marks=pytest.mark.wide if n == "digitize" else pytest.mark.slow)
        for n in STEPS
    ],
)
def test_a_score_across_a_jump_uses_the_densities(name):
    ys = np.array([1, 1.5, 0.8])
    high, low, above = stats.norm.pdf(ys, 1), stats.norm.pdf(ys), stats.norm.cdf(0.2)
    exact = (stats.norm.pdf(0.2) * (high - low) / (above * high + (1 - above) * low)).sum()
    assert_unbiased(js.score(key(0), stepped(name), 0.2, ys), exact)


@pytest.mark.parametrize("name", STEPS)
@pytest.mark.longer
def test_with_no_densities_that_score_is_refused(name):
    model = stepped(name)._replace(log_transition=None)
    with pytest.raises(js.SmoothingError if name == "arctan2" else ValueError) as caught:
        js.score(key(0), model, 0.2, [1, 1.5, 0.8])
    assert "log_observation" in str(caught.value) and "jump" in str(caught.value)


def test_a_jump_in_the_noise_of_a_sub_step_is_named():
    def substep(x, k):
        z = normal(k)
        return x + jnp.where(z > 0, 0.3, 0) + 0.5 * z, None

    model = seen_with_noise(lambda k, x, p, u: lax.scan(substep, p, jax.random.split(k))[0])
    with pytest.raises(ValueError, match="a sampler may jump, in a comparison"):
        js.score(key(0), model, 0.5, [2, 1, 1.5])


def test_a_state_that_sticks_at_zero_makes_a_test_for_zero_a_jump():
    model = js.Model(
        lambda k, p: normal(k),
        lambda k, x, p, u: jnp.maximum(p + normal(k), 0),
        lambda y, x, p, u: norm.logpdf(y, jnp.where(x == 0, 0.0, 1.0)),
    )
    with pytest.raises(ValueError, match="log_observation may jump, in a test of equality"):
        js.score(key(0), model, 0.5, [2, 1, 1.5])
