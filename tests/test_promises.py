"""The two promises: programs that follow the manual keep working, and stored results resume.

The second promises no random stream: the replicates that a resumed run adds need only be unbiased,
and independent of the stored ones.
"""

import functools

import numpy as np
import optax
import pandas as pd
import pytest
from jax.random import key, normal
from jax.scipy.stats import norm
from support import (
    AR1,
    AR1_DATA,
    AR1_PARAMS,
    ROOT,
    SHORT,
    SMALL,
    TOLERANCE,
    assert_unbiased,
    flat,
    kalman_ar1,
    unreliable,
)

import jaxsmooth as js
from jaxsmooth.toolbox import trees
from jaxsmooth.toolbox.backend.versions import enable_x64

DATA = ROOT / "tests/data"


def test_every_name_that_the_released_manual_shows_stands():
    names = (DATA / "released_names.txt").read_text().split()
    assert len(names) > 150
    for name in names:
        *path, last = name.split(".")[1:]
        owner = functools.reduce(getattr, path, js)
        assert hasattr(owner, last) or last in getattr(owner, "__dataclass_fields__", ()), name


def test_the_stored_file_of_format_1_opens_whole_and_resumes():
    loaded = js.load(DATA / "estimate_format_1.npz")
    assert loaded.settings == SMALL | {"lag": 1, "num_replicates": 12}
    np.testing.assert_allclose(loaded.mean, np.mean(loaded.estimates, 0), rtol=1e-5)
    table = loaded.to_frame()
    assert str(table.index[0].date()) == "2020-01-01" and table.notna().all(axis=None)
    assert js.merge(loaded).num_replicates == 12
    with enable_x64(False):
        problem = AR1, AR1_PARAMS, pd.Series(SHORT, table.index)
        resumed = js.smooth(key(0), *problem, resume=loaded, num_replicates=200)
    np.testing.assert_array_equal(resumed.estimates[:12], loaded.estimates)
    assert_unbiased(resumed, kalman_ar1(SHORT).means)
    assert resumed.signed_paths.weights.shape == (200, loaded.signed_paths.weights.shape[1])


@pytest.mark.parametrize(
    "name",
    [
        "ancestor",
        *(
            pytest.param(n, marks=pytest.mark.slow)
            for n in ("trace", "backward", "state", "pathwise")
        ),
    ],
)
def test_stored_runs_of_each_conditional_kernel_resume(name):
    """Each file holds 12 replicates that the first release drew."""
    stored = js.load(DATA / f"format_1_{name}.npz")
    function, options = (
        (js.score, {"pathwise": True}) if name == "pathwise" else (js.smooth, {"num_paths": 0})
    )
    with enable_x64(False), unreliable():
        resumed = function(
            key(0), AR1, AR1_PARAMS, SHORT, resume=stored, num_replicates=40, **options
        )
    assert_goes_on(flat(stored.estimates).sum(), resumed)


def test_a_stored_run_of_pimh_goes_on_with_systematic_resampling():
    stored = js.load(DATA / "format_1_pimh.npz")
    with enable_x64(False), unreliable():  # The stored k is small.
        resumed = js.smooth(key(0), AR1, AR1_PARAMS, SHORT, resume=stored, num_replicates=400)
    np.testing.assert_array_equal(resumed.estimates[:12], stored.estimates)
    assert len(np.unique(resumed.estimates, axis=0)) == 400
    assert_unbiased(resumed, kalman_ar1(SHORT).means)


#: The sum of all the entries of each file's replicates.
STORED_SUMS = {
    "2_guided": 44.4270218,
    "2_score": -42.0855256,
    "2_posterior": 72.0884411,
    "3_values": 82.5867242,
    "3_posterior": 54.1044687,
    "4_guided": 43.2731947,
    "4_sir": 15620.33649,
}


def assert_goes_on(stored_sum, resumed):
    """The file's 12 replicates are kept, and those added are new ones with the same mean."""
    rows = trees.ravel_rows(resumed.estimates, 1).astype(np.float64)
    kept, added = rows[:12], rows[12:]
    assert len(added) == 28 and kept.sum() == pytest.approx(stored_sum, rel=1e-6)
    assert len(np.unique(rows, axis=0)) == 40
    varies = rows.std(0) > 1e-5
    z = (added.mean(0) - kept.mean(0))[varies] / rows.std(0)[varies] / (1 / 12 + 1 / 28) ** 0.5
    assert np.abs(z).max() < TOLERANCE


def normal_prior(p):
    return -(p["a"] ** 2) / 2


FORMAT_2 = {
    "guided": lambda **options: js.smooth(key(0), AR1, AR1_PARAMS, SHORT, **options),
    "score": lambda **options: js.score(key(0), AR1, AR1_PARAMS, SHORT, **options),
    "posterior": lambda **options: js.posterior(
        key(0),
        AR1,
        AR1_PARAMS,
        js.panel({"north": SHORT, "south": SHORT[:3]}),
        log_prior=normal_prior,
        constraints={"q": js.fixed, "r": js.fixed},
        **options,
    ),
}


@pytest.mark.parametrize(
    "name",
    [
        pytest.param("guided", marks=pytest.mark.wide),
        *(pytest.param(name, marks=pytest.mark.slow) for name in ("score", "posterior")),
    ],
)
def test_stored_files_of_format_2_open_whole_and_resume(name):
    """Each file holds 12 replicates that the second release drew."""
    stored = js.load(DATA / f"format_2_{name}.npz")
    assert stored.kernel.uses_guide and stored.to_frame().notna().all(axis=None)
    with enable_x64(False), unreliable():
        resumed = FORMAT_2[name](resume=stored, num_replicates=40)
    assert_goes_on(STORED_SUMS[f"2_{name}"], resumed)
    if name == "guided":
        assert_unbiased(resumed, kalman_ar1(SHORT).means)


DATED = pd.Series(SHORT, pd.date_range("2020-01-01", periods=6))
FORMAT_3 = {
    "values": lambda **options: js.smooth(
        key(0), AR1, AR1_PARAMS, DATED, h=lambda x: x[1:] ** 2, **options
    ),
    "posterior": lambda **options: js.posterior(
        key(0),
        AR1,
        AR1_PARAMS,
        DATED,
        log_prior=normal_prior,
        constraints={"q": js.fixed, "r": js.fixed},
        **options,
    ),
}


@pytest.mark.wide
@pytest.mark.parametrize("name", FORMAT_3)
def test_stored_files_of_format_3_open_whole_and_resume(name):
    """Each file holds 12 replicates that the third release drew."""
    stored = js.load(DATA / f"format_3_{name}.npz")
    assert stored.to_frame().index.equals(DATED.index) and stored.to_frame().notna().all(axis=None)
    with enable_x64(False), unreliable():
        resumed = FORMAT_3[name](resume=stored, num_replicates=40)
        if name == "posterior":
            assert np.isfinite(stored.log_evidence)
            assert js.predict(key(1), AR1, stored, DATED, steps=2).mean.shape == (8,)
    assert_goes_on(STORED_SUMS[f"3_{name}"], resumed)
    if name == "values":
        exact = kalman_ar1(SHORT)
        assert_unbiased(resumed, (exact.means**2 + np.ravel(exact.covariances))[1:])


@pytest.mark.wide
def test_a_stored_fit_of_format_1_opens_whole_and_resumes():
    stored, ys = js.load(DATA / "format_1_fit.npz"), AR1_DATA[:60]
    assert stored.converged and stored.aic == pytest.approx(235.8, abs=0.05)
    np.testing.assert_allclose(
        stored.to_frame().loc["q"][:4], [1.244, 0.18272, 0.93276, 1.659], rtol=1e-3
    )
    constraints = {"a": js.fixed, "q": js.positive, "r": js.fixed}
    resumed = js.fit(key(1), AR1, AR1_PARAMS, ys, constraints=constraints, resume=stored)
    assert resumed.params["q"] == pytest.approx(1.244, abs=0.03)
    lower, upper = js.profile(key(2), AR1, stored, ys, "q", level=0.95).interval()
    assert 0.9 < lower < 1.244 < upper < 1.7


def test_a_stored_filter_of_format_1_opens_whole_and_resumes():
    stored = js.load(DATA / "filtered_format_1.npz")
    np.testing.assert_allclose([stored.mean[4], stored.predicted[4]], [1.8047453, 1.6716504])
    assert stored.to_frame(part="predicted").notna().all(axis=None)
    with enable_x64(False):
        both = js.filter(key(0), AR1, AR1_PARAMS, SHORT, resume=stored)
    exact = kalman_ar1(np.tile(SHORT, 2))
    assert abs(both.log_likelihood - exact.log_likelihood) < TOLERANCE * both.log_likelihood_stderr


TABLE = DATED.to_frame("level")


@pytest.mark.wide
def test_stored_files_of_format_4_open_whole_and_resume(lenient):
    guided, epidemic = (js.load(DATA / f"format_4_{name}.npz") for name in ("guided", "sir"))
    assert guided.to_frame().index.equals(TABLE.index) and guided.to_frame().notna().all(axis=None)
    # That release added this background to every report.
    sir = js.models.sir(200, infected=5, background=0.1), {"beta": 0.9, "gamma": 0.3}
    with enable_x64(False), unreliable():
        resumed = js.smooth(key(0), AR1, AR1_PARAMS, TABLE, resume=guided, num_replicates=40)
        cases = np.array([8, 12, 20, 31, 44, 52])
        more = js.smooth(key(0), *sir, cases, resume=epidemic, num_replicates=40, num_paths=0)
    assert_goes_on(STORED_SUMS["4_guided"], resumed)
    assert_unbiased(resumed, kalman_ar1(SHORT).means)
    assert_goes_on(STORED_SUMS["4_sir"], more)


@pytest.mark.wide
def test_stored_fits_of_format_2_open_whole_and_resume(lenient):
    stored = js.load(DATA / "format_2_fit.npz")
    np.testing.assert_allclose(
        stored.to_frame().loc["a"][:4], [0.78358, 0.089407, 0.53748, 0.90668], 1e-4
    )
    limits = {"a": js.bounded(-1, 1), "q": js.positive, "r": js.fixed}
    resumed = js.fit(key(1), AR1, AR1_PARAMS, AR1_DATA[:60], constraints=limits, resume=stored)
    assert resumed.converged and resumed.params["q"] == pytest.approx(1.2842, abs=0.03)

    # Its optimiser held a key, which that release could not store.
    stored, trials = js.load(DATA / "format_2_minibatches.npz"), AR1_DATA[:120].reshape(6, 20)
    assert stored.params["a"] == pytest.approx(0.85446, abs=1e-5)
    options = {"batch_size": 2, "optimizer": optax.noisy_sgd(1e-3, key=0), "num_steps": 12}
    limits = {"q": js.fixed, "r": js.fixed}
    resumed = js.fit(
        key(0),
        AR1,
        AR1_PARAMS,
        js.panel(list(trials)),
        constraints=limits,
        resume=stored,
        **options,
    )
    assert resumed.minibatches.num_steps == 12 and abs(resumed.params["a"] - 0.85) < 0.1


@pytest.mark.wide
def test_a_stored_filter_with_dates_opens_whole_and_resumes():
    stored = js.load(DATA / "filtered_format_1_dated.npz")
    assert stored.log_likelihood == pytest.approx(-10.3936806) and stored.to_frame().index.equals(
        TABLE.index
    )
    with enable_x64(False):
        both = js.filter(key(0), AR1, AR1_PARAMS, TABLE.shift(6, "D"), resume=stored)
    exact = kalman_ar1(np.tile(SHORT, 2))
    assert abs(both.log_likelihood - exact.log_likelihood) < 0.5 and len(both.residuals) == 12


@pytest.mark.wide
def test_a_stored_diffusion_resumes_on_its_own_euler_steps():
    """The times of its inputs did not cut them."""
    model = js.from_sde(
        lambda k, p: normal(k),
        lambda x, p, u: u - x,
        lambda x, p, u: 1.0,
        lambda y, x, p, u: norm.logpdf(y, x),
        dt=0.5,
    )
    ys = js.panel({"a": pd.Series(SHORT[:3], [0, 1.2, 2.5]), "b": pd.Series(SHORT[3:5], [0.3, 1])})
    options = {"inputs": pd.Series([0.1, 0.7, 0.4], [0, 0.8, 3]), "num_replicates": 40}
    stored = js.load(DATA / "format_4_diffusion.npz")
    with enable_x64(False), unreliable():
        resumed = js.smooth(key(0), model, {}, ys, resume=stored, num_paths=0, **options)
        again = js.smooth(key(0), model, {}, ys, resume=resumed, num_paths=0, **options)
    assert_goes_on(60.02053, resumed)
    np.testing.assert_array_equal(again.estimates, resumed.estimates)


@pytest.mark.wide
def test_a_stored_run_that_took_gaps_for_steps_resumes_as_such():
    ys = pd.Series(SHORT, pd.date_range("2020-01-01", periods=8).delete([4, 5]))
    options = {"resume": js.load(DATA / "format_4_gaps.npz"), "num_replicates": 40, "num_paths": 0}
    with enable_x64(False), unreliable():
        with pytest.raises(ValueError, match='freq="rows"'):
            js.smooth(key(0), AR1, AR1_PARAMS, ys, **options)
        assert_goes_on(42.346367, js.smooth(key(0), AR1, AR1_PARAMS, ys, freq="rows", **options))
