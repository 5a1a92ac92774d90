import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.random import key
from jax.scipy.stats import norm
from scipy import special, stats
from support import (
    AR1,
    SHORT,
    assert_biased_without_correction,
    assert_same,
    assert_unbiased,
    kalman_ar1,
    unreliable,
    worst_z,
)

import jaxsmooth as js
from jaxsmooth.bayes import diagnostics
from jaxsmooth.bayes.adaptation import Sample

START, GRID = {"a": 0.9, "q": 1.0, "r": 1.0}, np.exp(np.linspace(-5, 3, 401))
ONLY_Q = {"a": js.fixed, "q": js.positive, "r": js.fixed}
YS = pd.Series(2 * SHORT, pd.date_range("2020", periods=6))


def log_prior(p):
    return norm.logpdf(jnp.log(p["q"]), 0, 0.8) - jnp.log(p["q"])


def posterior(ys=YS, start=START, model=AR1, seed=0, **options):
    defaults = {"log_prior": log_prior, "constraints": ONLY_Q, "kernel": js.pimh(16)}
    return js.posterior(key(seed), model, start, ys, **defaults | options)


def exact(*series):
    """The posterior weights on the grid, and the means of `q` and of each series' path."""
    each = [jax.vmap(lambda q, ys=ys: kalman_ar1(ys, START | {"q": q}))(GRID) for ys in series]
    weights = special.softmax(
        sum(np.float64(e.log_likelihood) for e in each) + stats.norm.logpdf(np.log(GRID), 0, 0.8)
    )
    return weights, weights @ GRID, np.array([weights @ np.asarray(e.means) for e in each])


def assert_right(result, q, path):
    assert worst_z(result.mean["params"]["q"], result.stderr["params"]["q"], q) < 4.5
    assert worst_z(result.mean["path"], result.stderr["path"], path) < 4.5
    assert result.mean["params"]["r"] == 1 and result.stderr["params"]["r"] == 0


@functools.cache
def tuned():
    return posterior()


def test_unbiased_with_no_burn_in_where_the_plain_chain_is_not():
    weights, q, (path,) = exact(YS)
    with unreliable():
        result = posterior(
            h=lambda p, x: (p["q"], jnp.abs(jnp.log(p["q"] / 2)), x), k=0, m=0, num_replicates=6000
        )
    truth = q, weights @ np.abs(np.log(GRID / 2)), path
    assert_unbiased(result, truth)
    assert_biased_without_correction(result, truth)


@pytest.mark.longer
def test_the_result_is_an_estimate_of_parameters_and_states(tmp_path):
    result, (weights, q, (path,)) = tuned(), exact(YS)
    assert_right(result, q, path)
    sd = np.sqrt(weights @ GRID**2 - q**2)
    assert (
        result.stderr["params"]["q"] < 0.035 * sd
        and abs(result.posterior_sd()["params"]["q"] / sd - 1) < 0.1
    )
    assert_unbiased(result.expectation(lambda p, x: p["q"] > 2), weights @ (GRID > 2))
    assert "posterior sd" in repr(result) and "MC stderr" in repr(result)
    result.save(tmp_path / "posterior.npz")
    loaded = js.load(tmp_path / "posterior.npz")
    assert list(loaded.to_frame().index) == list(YS.index) and list(
        loaded.to_frame(part="params").index
    ) == list("aqr")
    assert [ax.get_xlabel() for ax in js.plot.marginals(loaded)] == ["q"]
    np.testing.assert_array_equal(
        js.plot.states(loaded).lines[0].get_ydata(), result.mean["path"][1:]
    )


@pytest.mark.longer
def test_it_resumes_and_merges_but_not_across_priors():
    result = tuned()
    count, settings = result.num_replicates, result.settings
    whole = posterior(resume=result, num_replicates=count + 40)
    assert_same(
        whole,
        js.merge(result, posterior(**settings | {"first_replicate": count, "num_replicates": 40})),
    )
    with pytest.raises(ValueError, match="or the prior"):
        posterior(resume=result, log_prior=lambda p: -p["q"])


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        (
            {"log_prior": lambda p: jnp.log(-p["q"])},
            ValueError,
            "log_prior is NaN at the start, q=1",
        ),
        (
            {"log_prior": lambda p: jnp.log(p["q"] > 2)},
            ValueError,
            "the prior is zero, at the start",
        ),
        ({"log_prior": lambda p: jnp.zeros(2)}, TypeError, "must return a scalar"),
        ({"kernel": js.cpf(8)}, ValueError, "js.guided"),
        pytest.param(
            {"log_prior": lambda p: jnp.log(2.5 - p["q"])},
            js.SmoothingError,
            r"At q=.*log_prior returned NaN",
            marks=pytest.mark.slow,
        ),
    ],
)
def test_a_bad_prior_or_kernel_gets_a_clear_error(options, error, message):
    with pytest.raises(error, match=message):
        posterior(**options)


def sample_with(log_likelihood, log_weights=0):
    z = np.random.default_rng(0).normal(size=(600, 2))
    logs, none = log_likelihood(z), np.zeros(600, int)
    return Sample(z, logs, log_weights - logs, 0.0 * none, none, none)


def test_a_flat_direction_and_many_parameters_are_noted_and_heavy_tails_are_refused():
    def note(log_likelihood):
        return diagnostics.of_unidentified(sample_with(log_likelihood), ["a", "b"])

    assert note(lambda z: -0.3 * (z**2).sum(1)) is None
    assert "do not identify b:" in note(lambda z: -0.4 * z[:, 0] ** 2)
    assert "a combination of a and b" in note(lambda z: -0.2 * z.sum(1) ** 2)
    assert "11 free" in diagnostics.of_size(11, "free") and not diagnostics.of_size(10, "free")
    diagnostics.check_tails(sample_with(lambda z: z[:, 0]), js.pimh(8))
    heavy = sample_with(lambda z: z[:, 0], np.random.default_rng(1).exponential(size=600))
    with pytest.raises(js.SmoothingError, match="tail index"):
        diagnostics.check_tails(heavy, js.pimh(8))


@pytest.mark.slow
def test_with_no_settings_on_a_panel_and_with_h():
    series = [2 * SHORT, np.r_[SHORT[:4], np.nan, np.nan]]
    _, q, paths = exact(*series)
    result = posterior(js.panel([series[0], series[1][:4]]), kernel=None)
    assert result.kernel.uses_guide and len(result.to_frame()) == 12
    assert result.k >= 2, "the first proposals have heavy tails, and must not be averaged"
    assert_right(result, q, paths)
    _, q, (path,) = exact(YS)
    assert_unbiased(posterior(h=lambda p, x: (p["q"], x[3]), kernel=None), (q, path[3]))


@pytest.mark.slow
def test_an_unused_parameter_is_named_and_an_improper_posterior_is_refused(capsys):
    start, constraints = START | {"spare": 0.0}, ONLY_Q
    posterior(
        start=start,
        constraints=constraints,
        log_prior=lambda p: log_prior(p) - p["spare"] ** 2,
        progress=True,
    )
    assert "do not identify spare" in capsys.readouterr().err
    with pytest.raises(js.SmoothingError, match=r"spare|improper"):
        posterior(start=start, constraints=constraints)
