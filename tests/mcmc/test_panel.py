import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest
from jax.random import key
from jax.scipy.stats import norm
from support import (
    AR1,
    AR1_PARAMS,
    SHORT,
    assert_biased_without_correction,
    assert_same,
    assert_unbiased,
    kalman_ar1,
    unreliable,
)

import jaxsmooth as js
from benchmarks.wild_cases import gaussian_steps
from jaxsmooth.mcmc.filters import filters_to_pool
from jaxsmooth.model.bind import bind_target

DAYS = pd.date_range("2021-01-01", periods=6, name="day")
SERIES = {
    "b": pd.Series(SHORT[:2] + 2, DAYS[4:]),
    "a": pd.Series(SHORT[2:], DAYS[:4]),
    "c": pd.Series(-SHORT[2:5], DAYS[1:4]),
}
PANEL = js.panel(SERIES)
SETTINGS = {"kernel": js.pimh(16), "k": 6, "m": 24, "num_replicates": 200}
TRUTH = np.stack([kalman_ar1(np.r_[ys, [np.nan] * (4 - len(ys))]).means for ys in SERIES.values()])


def smooth(ys=PANEL, **options):
    return js.smooth(key(0), AR1, AR1_PARAMS, ys, **SETTINGS | options)


def log_likelihood(params):
    return sum(kalman_ar1(ys, params).log_likelihood for ys in SERIES.values())


@pytest.mark.parametrize(
    "kernel",
    [js.pimh(16), pytest.param(js.cpf(8, sampling="backward"), marks=pytest.mark.slow)],
    ids=str,
)
def test_each_series_is_unbiased_and_short_ones_run_on_as_forecasts(kernel):
    with unreliable():
        result = smooth(kernel=kernel, k=0, m=0, num_replicates=6000)
    assert_unbiased(result, TRUTH)
    assert_biased_without_correction(result, TRUTH)
    assert_unbiased(result.expectation(lambda path: path[-1]), TRUTH[:, -1])


def test_every_form_of_panel_gives_one_result_with_each_series_own_labels(tmp_path):
    result, long = smooth(), pd.concat(SERIES, names=["site"])
    assert_same(result, smooth(js.panel(long)))
    assert_same(result, smooth(js.panel([list(ys) for ys in SERIES.values()])))
    assert js.panel(pd.DataFrame(SERIES)).labels == ("b", "a", "c")
    result.save(tmp_path / "panel.npz")
    for table in (result.to_frame(), js.load(tmp_path / "panel.npz").to_frame()):
        assert list(table.index) == list(long.index)
        np.testing.assert_array_equal(table.loc["c", "mean"], result.mean[2, 1:4])
    np.testing.assert_array_equal(
        js.plot.states(result, series="b").lines[0].get_ydata(), result.mean[0, 1:3]
    )
    assert_same(result, smooth(resume=smooth(num_replicates=120)))


def test_inputs_are_matched_by_name_or_shared():
    named = js.panel({name: np.full(len(SERIES[name]), ord(name)) for name in "cab"})
    assert bind_target(AR1, AR1_PARAMS, PANEL, named).steps.u[:, -1].tolist() == [98, 97, 99]
    shared = bind_target(AR1, AR1_PARAMS, PANEL, pd.Series(np.arange(6), DAYS)).steps.u
    assert shared.tolist() == [[4, 5, 5, 5], [0, 1, 2, 3], [1, 2, 3, 3]]


def test_an_error_names_the_series_at_fault():
    with pytest.raises(TypeError, match=r"In series 'c': .*'n/a' at row 1"):
        smooth(js.panel(SERIES | {"c": [1.0, "n/a"]}))
    with pytest.raises(ValueError, match=r"series 'c' and .* series 'b'"):
        smooth(js.panel(SERIES | {"c": np.zeros((3, 2))}))
    with pytest.raises(ValueError, match="In series 'a': inputs has 2 rows"):
        smooth(inputs=js.panel([[0, 0]] * 3))
    with unreliable(), pytest.raises(js.SmoothingError, match=r"In series 'c': .*time step 2"):
        smooth(
            js.panel(SERIES | {"c": [0.0, 1e30 if not jax.config.jax_enable_x64 else 1e200, 0.0]})
        )
    with pytest.raises(TypeError, match="must be one series"):
        js.compare.particle_filter(key(0), AR1, AR1_PARAMS, PANEL)


@pytest.mark.wide
def test_the_score_is_the_sum_over_the_series():
    assert_unbiased(
        js.score(key(0), AR1, AR1_PARAMS, PANEL, **SETTINGS), jax.grad(log_likelihood)(AR1_PARAMS)
    )


@pytest.mark.slow
def test_with_no_settings_the_information_the_likelihood_and_its_gradient_add_up():
    hessian = jax.hessian(lambda v: log_likelihood(dict(zip("aqr", v, strict=True))))(
        np.array([0.9, 1, 1])
    )
    assert_unbiased(js.information(key(0), AR1, AR1_PARAMS, PANEL), -hessian)
    assert_unbiased(js.smooth(key(0), AR1, AR1_PARAMS, PANEL), TRUTH)
    own = jax.jit(
        jax.value_and_grad(
            lambda p, ys: js.log_likelihood(
                key(0), AR1, p, ys, **SETTINGS | {"kernel": js.guided(64)}
            )
        )
    )
    value, gradient = own(AR1_PARAMS, js.panel([ys.to_numpy() for ys in SERIES.values()]))
    assert abs(value - log_likelihood(AR1_PARAMS)) < 0.2
    np.testing.assert_allclose(
        jax.tree.leaves(gradient), jax.tree.leaves(jax.grad(log_likelihood)(AR1_PARAMS)), atol=0.03
    )


@pytest.mark.longer
def test_a_series_with_two_modes_has_bootstrap_filters_and_the_others_keep_their_guides(capsys):
    """Only the square is seen, and only near zero is the sign of a path in doubt."""

    def seen(y, x):
        return norm.logpdf(y, x * x, 0.5)

    ys, grid = np.array([1.2, 0.9, 1.5, 1.1]), np.linspace(-5, 5, 900)
    starts = np.array([2.0, 0.1, 2.5])
    truths = [gaussian_steps(grid, (x, 0.4), lambda x: 0.9 * x, 0.3, seen, ys).mean for x in starts]
    model = js.Model(
        lambda k, p: p + 0.4 * jax.random.normal(k),
        lambda k, x, p, u: 0.9 * x + 0.3 * jax.random.normal(k),
        lambda y, x, p, u: seen(y, x),
    )
    given = key(0), model, js.per_series(starts), js.panel([ys] * 3)
    result = js.smooth(*given, progress=True)
    assert "serve 1 of the 3 series, since in series 1" in "".join(capsys.readouterr())
    assert result.kernel.uses_guide and js.Caveat(result.caveats) == js.Caveat.FELL_BACK
    assert_unbiased(result, np.stack(truths))
    assert_unbiased(js.smooth(*given, resume=result, num_replicates=100), np.stack(truths))


@pytest.mark.parametrize("num_paths", [0, 8])
@pytest.mark.longer
def test_a_noisy_series_pools_its_filters_and_stays_unbiased(num_paths):
    """Each guide is the prior. With no signed paths, a series that has met runs no more filters."""
    guide = js.build_guide(AR1, AR1_PARAMS, PANEL, check=False)
    ones = np.ones(3, guide.log_likelihood.dtype)
    said = guide.proposal._replace(defensive_weight=ones, scaled_variance=ones * [1, 4, 1])
    said = jax.tree.map(lambda x, like: np.asarray(x, like.dtype), said, guide.proposal)
    options = {"kernel": js.guided(2, stride=1), "k": 0, "m": 0, "num_paths": num_paths}
    with unreliable():
        result = smooth(
            guide=dataclasses.replace(guide, proposal=said), num_replicates=12_000, **options
        )
    assert filters_to_pool(said.scaled_variance / 2).tolist() == [1, 4, 1]
    assert_unbiased(result, TRUTH)
    assert_biased_without_correction(result, TRUTH)
    if num_paths:
        gap = result.expectation(lambda x: x[0, 1] * x[1, 2], each_series=False)
        assert_unbiased(gap, TRUTH[0, 1] * TRUTH[1, 2])
