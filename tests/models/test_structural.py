"""The structural model's trigonometric seasons, and its laws of observations."""

import jax
import numpy as np
import pytest
from jax.random import key
from scipy import stats
from statsmodels.tsa.statespace.structural import UnobservedComponents

import jaxsmooth as js


def test_seasons_move_as_in_statsmodels():
    model = js.models.structural(slope=False, seasons=(7, 30.4), harmonics=(3, 2))
    waves = [{"period": 7, "harmonics": 3}, {"period": 30.4, "harmonics": 2}]
    peer = UnobservedComponents(np.zeros(5), "llevel", freq_seasonal=waves)
    params = {"level_sd": 0.0, "season_sd": np.zeros(2), "observation_sd": 0.0}
    path, ys = js.simulate(key(0), model, params, 40)
    state = np.append(path["level"][0], path["waves"][0].T.ravel())
    signal = [peer["design"] @ (state := peer["transition"] @ state) for _ in ys]
    np.testing.assert_allclose(ys, np.ravel(signal), atol=2e-3)
    np.testing.assert_allclose(path["season"][7:, 0], path["season"][:-7, 0], atol=1e-3)


@pytest.mark.parametrize(
    ("name", "law"),
    [("student", stats.t(4, 2, 0.5)), ("negative_binomial", stats.nbinom(5, 5 / (5 + np.exp(2))))],
)
def test_observations_have_their_law(name, law):
    model, x = js.models.structural(name, slope=False), {"level": 2.0}
    params = {"observation_sd": 0.5, "degrees_of_freedom": 4.0, "dispersion": 0.2}
    keys = jax.random.split(key(0), 4000)
    draws = np.asarray(jax.vmap(lambda k: model.sample_observation(k, x, params, None))(keys))
    assert stats.ks_2samp(draws, law.rvs(4000, random_state=0)).pvalue > 0.001
    found = jax.vmap(lambda y: model.log_observation(y, x, params, None))(draws)
    np.testing.assert_allclose(
        found, (law.logpdf if name == "student" else law.logpmf)(draws), atol=1e-3
    )


@pytest.mark.parametrize(
    "options", [{"seasons": 1.5}, {"harmonics": 2}, {"seasons": 7, "harmonics": 4}, {"seasons": ()}]
)
def test_bad_seasons_are_refused(options):
    with pytest.raises(ValueError, match=r"seasons|harmonics"):
        js.models.structural(**options)
