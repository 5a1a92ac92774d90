import types

import jax.numpy as jnp
import numpy as np
import pytest
from jax.random import key, normal
from jax.scipy.stats import norm

import jaxsmooth as js
from jaxsmooth.mle import ridge
from jaxsmooth.mle.newton import Quadratic
from jaxsmooth.mle.surface import Values


class Noisy:
    """It stands for bootstrap filters on a known log-likelihood."""

    kernel, noise, cost, rng = js.pimh(8), 0.3, 1e5, np.random.default_rng(0)
    space = types.SimpleNamespace(values=lambda z: z, constrained=np.ones(3, bool))

    def __init__(self, log_likelihood):
        self.exact = log_likelihood

    def moved(self, point):
        return self

    def measure(self, points, *stream, filters):
        errors = self.noise * (self.rng.normal(size=len(points)) - self.noise / 2)
        return Values(points, self.exact(*points.T), errors)


def found_on(log_likelihood):
    """From a quadratic at zero whose longest axis is nearly the first entry."""
    covariance = np.array([[0.09, 0.027, 0], [0.027, 0.0106, 0], [0, 0, 0.01]])
    zero, never = np.zeros(3), np.zeros(3, bool)
    quadratic = Quadratic(zero, zero, zero, covariance, zero, True, never, never)
    return ridge.find(Noisy(log_likelihood), zero, quadratic)


def test_a_quadratic_passes_its_test():
    assert (
        found_on(lambda a, b, c: -((a / 0.3) ** 2 + (20 * b - 6 * a) ** 2 + 100 * c**2) / 2) is None
    )


def test_a_curved_ridge_is_followed_to_its_top():
    def bent(a, b, c):
        return -((a - 2) ** 2 / 2 + 400 * (b - 0.3 * a + 0.1 * a**2) ** 2 + 100 * c**2) / 2

    found = found_on(bent)
    assert bent(0, 0, 0) == -1 and bent(*found.top.z) > -0.15 and found.is_closed
    assert found.gain == pytest.approx(1, abs=0.2)
    assert np.sqrt(found.covariance[0, 0]) > 1  # The truth is 1.4, and the quadratic had 0.3.


def seen_through(mean, rounds=False):
    """One that `rounds` its state is fitted by values of its likelihood."""

    def move(k, x, p, u):
        moved = mean(p) + 0.1 * normal(k, (2,))
        return jnp.round(1e4 * moved) / 1e4 if rounds else moved

    return js.Model(lambda k, p: jnp.zeros(2), move, lambda y, x, p, u: norm.logpdf(y, x).sum())


@pytest.mark.wide
@pytest.mark.parametrize("rounds", [False, True])
def test_a_curved_ridge_is_not_taken_for_a_quadratic(rounds):
    model = seen_through(
        lambda p: jnp.stack([jnp.arcsinh(9 * p["a"]) / 6, 3 * (p["b"] - p["a"] ** 2)]), rounds
    )
    with pytest.warns(js.ReliabilityWarning, match=r"not quadratic.*js\.profile"):
        fitted = js.fit(key(0), model, {"a": 0.3, "b": 0.2}, np.zeros((6, 2)))
    assert abs(fitted.params["a"]) < 0.2


@pytest.mark.wide
def test_several_starts_find_the_higher_mode_and_tell_of_the_other(tmp_path):
    model = seen_through(lambda p: jnp.stack([3 * p["a"] ** 2, 0.1 * p["a"]]))
    ys = np.tile([3.0, -0.2], (20, 1))
    assert js.fit(key(0), model, {"a": 1.2}, ys).params["a"] > 0.9
    with pytest.warns(js.ReliabilityWarning, match="ended about as high"):
        fitted = js.fit(key(0), model, {"a": 1.2}, ys, num_starts=6)
    assert fitted.converged and fitted.params["a"] == pytest.approx(-1, abs=0.02)
    fitted.save(tmp_path / "fit.npz")
    table = js.load(tmp_path / "fit.npz").starts.to_frame()
    assert set(table["a"].round()) == {-1, 1} and table["a at the start"][0] == pytest.approx(1.2)
    assert np.ptp(table["log_likelihood"]) == pytest.approx(0.79, abs=0.15)
    assert "6 starts ended at" in repr(fitted)


def test_several_starts_cannot_resume_or_take_minibatches():
    with pytest.raises(ValueError, match="neither resume nor batch_size"):
        js.fit(key(0), seen_through(jnp.exp), 0.0, np.zeros((2, 2)), num_starts=2, batch_size=1)
