"""A fit's likelihood, its file and its profiles, against the Kalman filter."""

import collections

import jax
import numpy as np
import pytest
from jax.random import key
from scipy import optimize, stats
from support import AR1, AR1_DATA, ROOT, TOLERANCE, kalman_ar1

import jaxsmooth as js
from jaxsmooth.mle.profiles import Point, Profile

YS = np.where(np.arange(200) == 7, np.nan, AR1_DATA[:200])
CONSTRAINTS = {"a": js.fixed, "q": js.positive, "r": js.positive}
START = {"a": 0.9, "q": 1.0, "r": 1.0}
exact = jax.jit(lambda q, r: kalman_ar1(YS, START | {"q": q, "r": r}).log_likelihood)


@pytest.fixture(scope="module")
def fitted():
    return js.fit(key(0), AR1, START, YS, constraints=CONSTRAINTS)


@pytest.mark.wide
def test_it_has_its_likelihood_and_stands_for_its_params(fitted):
    value = float(exact(fitted.params["q"], fitted.params["r"]))
    assert abs(fitted.log_likelihood - value) < TOLERANCE * fitted.log_likelihood_stderr < 0.1
    assert fitted.aic == pytest.approx(4 - 2 * value, abs=0.2) and "AIC" in str(fitted)
    assert fitted.bic - fitted.aic == pytest.approx(2 * np.log(199) - 4)
    first, second = (js.simulate(key(0), AR1, p, 3)[1] for p in (fitted, fitted.params))
    np.testing.assert_array_equal(first, second)


@pytest.mark.wide
def test_a_saved_fit_opens_whole_and_resumes(fitted, tmp_path):
    fitted.save(tmp_path / "fit.npz")
    loaded = js.load(tmp_path / "fit.npz")
    assert str(loaded) == str(fitted) and loaded.to_frame().equals(fitted.to_frame())
    for name in "params", "covariance", "trace":
        jax.tree.map(np.testing.assert_array_equal, getattr(loaded, name), getattr(fitted, name))
    again = js.fit(key(1), AR1, START, YS, constraints=CONSTRAINTS, resume=loaded)
    assert abs(again.params["q"] - fitted.params["q"]) < 0.3 * fitted.stderr["q"]


def test_the_stored_fit_of_format_1_opens_whole():
    loaded = js.load(ROOT / "tests/data/fit_format_1.npz")
    assert loaded.converged and loaded.to_frame().notna().all(axis=None)
    assert loaded.log_likelihood == pytest.approx(
        float(exact(loaded.params["q"], loaded.params["r"])), abs=0.1
    )
    like = collections.namedtuple("Params", "a q r")(0, 0, 0)
    assert js.load(ROOT / "tests/data/fit_format_1.npz", like=like).params.q == loaded.params["q"]


def test_an_interval_is_read_off_a_profile_that_is_not_quadratic():
    values = np.array([0.03, 0.1, 0.25, 0.5, 1, 2, 3.2, 4.8, 6.5])
    points = [Point(v, np.log(v) - v, 0.01, None) for v in values]
    found = Profile.of("rate", 1, points, (None, None))
    ends = [optimize.brentq(lambda v: np.log(v) - v + 1 + 1.9207, *r) for r in ((1e-3, 1), (1, 9))]
    np.testing.assert_allclose(found.interval(), ends, atol=0.002 * np.ptp(ends))
    assert min(found.interval_stderr()) > 0 and "95% interval" in str(found)
    with pytest.raises(ValueError, match="does not go far enough"):
        found.interval(0.9999)
    assert Profile.of("rate", 1, points[3:], (0.0, None)).interval()[0] == 0
    assert js.plot.profile(found).get_xlabel() == "rate"


@pytest.mark.slow
@pytest.mark.parametrize("name", ["q", "r"])
def test_a_profile_has_the_exact_interval(fitted, name):
    def highest(value):
        def loss(log):
            pair = value, np.exp(log)
            return -float(exact(*(pair if name == "q" else pair[::-1])))

        return -optimize.minimize_scalar(loss, bounds=(-5, 2), method="bounded").fun

    found, estimate = js.profile(key(0), AR1, fitted, YS, name), float(fitted.params[name])
    cut = highest(estimate) - stats.chi2.ppf(0.95, 1) / 2
    ends = [
        optimize.brentq(lambda v: highest(v) - cut, estimate, far) if highest(far) < cut else 0
        for far in (0.01, 5)
    ]
    np.testing.assert_allclose(found.interval(), ends, atol=0.1 * fitted.stderr[name])
    with pytest.raises(ValueError, match="other ys"):
        js.profile(key(0), AR1, fitted, YS + 1, name)


@pytest.mark.slow
def test_a_profile_may_end_at_a_bound():
    short = js.fit(key(0), AR1, START, YS[:40], constraints=CONSTRAINTS)
    assert "r is on the boundary" in short.notes[0]
    lower, upper = js.profile(key(0), AR1, short, YS[:40], "r").interval()
    grid = np.linspace(0.8, 2.2, 141)
    top, end = (
        jax.vmap(lambda q, r=r: kalman_ar1(YS[:40], START | {"q": q, "r": r}).log_likelihood)(
            grid
        ).max()
        for r in (0.01, upper)
    )
    assert lower == 0 and top - end == pytest.approx(stats.chi2.ppf(0.95, 1) / 2, abs=0.15)
