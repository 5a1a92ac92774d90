"""A guide as a value: stale, unchecked or carried through a loop, it leaves no bias."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import support
from jax import lax
from jax.random import key, normal, split
from jax.scipy.stats import norm
from scipy import stats
from support import (
    AR1,
    AR1_PARAMS,
    SHORT,
    TOLERANCE,
    assert_biased_without_correction,
    assert_unbiased,
    compilations,
    forward_backward,
    kalman_ar1,
    sample_z,
    unreliable,
)

import jaxsmooth as js

OTHER, OTHER_YS = {"a": 0.6, "q": 1.4, "r": 1.3}, SHORT[::-1] + 0.5
SETTINGS = {"kernel": js.guided(16), "k": 6, "m": 18, "num_replicates": 200}


@pytest.fixture(scope="module")
def stale():
    return js.build_guide(AR1, OTHER, OTHER_YS, check=False)


def test_on_a_linear_model_it_is_exact_and_so_is_its_update(stale):
    moved = js.update_guide(stale, AR1, AR1_PARAMS, SHORT)
    for guide, truth in (stale, kalman_ar1(OTHER_YS, OTHER)), (moved, kalman_ar1(SHORT)):
        np.testing.assert_allclose(guide.mode, truth.means, atol=1e-3)
        assert guide.log_likelihood == pytest.approx(float(truth.log_likelihood), abs=1e-3)
        assert guide.status == js.Status.OK


def test_a_stale_guide_leaves_no_bias_where_the_uncorrected_chain_has_one(stale):
    options = {"kernel": js.guided(4), "k": 0, "m": 0, "num_replicates": 20_000}
    # Under this problem's stamp, it is not moved.
    stale = dataclasses.replace(stale, stamp=js.update_guide(stale, AR1, AR1_PARAMS, SHORT).stamp)
    with unreliable():
        result = js.smooth(key(0), AR1, AR1_PARAMS, SHORT, guide=stale, **options)
    assert_unbiased(result, kalman_ar1(SHORT).means)
    assert_biased_without_correction(result, kalman_ar1(SHORT).means)


@pytest.mark.wide
def test_every_call_takes_one_and_searches_no_more(stale):
    given, truth = (AR1, AR1_PARAMS, SHORT), kalman_ar1(SHORT)
    exact = jax.grad(lambda p: kalman_ar1(SHORT, p).log_likelihood)(AR1_PARAMS)
    ample = SETTINGS | {"kernel": js.guided(512)}
    with compilations() as compiled:
        assert_unbiased(js.score(key(0), *given, guide=stale, **ample), exact)
        ahead = js.predict(key(0), *given, steps=1, guide=stale, **ample)
        assert_unbiased(ahead, kalman_ar1(np.append(SHORT, np.nan)).means[1:])
        assert abs(js.log_likelihood(key(0), *given, guide=stale) - truth.log_likelihood) < 0.5
        assert js.tune(key(0), *given, guide=stale).kernel.uses_guide
        precise = AR1_PARAMS | {"r": 1e-3}
        near = js.update_guide(stale, AR1, precise | {"a": 0.8}, SHORT)
        run = js.filter(key(0), AR1, precise, SHORT, guide=near)
    error = run.log_likelihood - kalman_ar1(SHORT, precise).log_likelihood
    assert "guided" in run.method and abs(error) < TOLERANCE * run.log_likelihood_stderr
    assert not any("search" in str(name) for name in compiled)


@pytest.mark.wide
def test_a_batch_under_jit_uses_its_guides_with_no_settings():
    batch = np.stack([SHORT, OTHER_YS])
    guides = jax.jit(jax.vmap(lambda ys: js.build_guide(AR1, AR1_PARAMS, ys)))(batch)
    results = jax.jit(
        jax.vmap(lambda k, ys, guide: js.smooth(k, AR1, AR1_PARAMS, ys, guide=guide))
    )(split(key(0)), batch, guides)
    assert results.kernel.uses_guide and not guides.status.any()
    assert_unbiased(results, np.stack([kalman_ar1(ys).means for ys in batch]))


@pytest.mark.wide
def test_gradients_under_a_guide_that_a_loop_carries_are_unbiased(stale):
    ys, options = js.panel([SHORT, OTHER_YS[:4]]), SETTINGS | {"num_replicates": 2}

    def step(guide, given):
        def value(a):
            moved = js.update_guide(guide, AR1, AR1_PARAMS | {"a": a / 2}, ys)
            params = AR1_PARAMS | {"a": a}
            return js.log_likelihood(given[0], AR1, params, ys, guide=moved, **options), moved

        slope, moved = jax.grad(value, has_aux=True)(given[1])
        return moved, slope

    first = js.build_guide(AR1, OTHER, ys, check=False)
    slopes = lax.scan(step, first, (split(key(0), 400), jnp.tile(jnp.array([0.9, 0.3]), 200)))[1]

    def exact(a):
        return sum(kalman_ar1(own, AR1_PARAMS | {"a": a}).log_likelihood for own in ys.series)

    truth = [jax.grad(exact)(a) for a in (0.9, 0.3)]
    assert np.abs(sample_z(slopes.reshape(-1, 2), truth)).max() < TOLERANCE


@pytest.mark.wide
@pytest.mark.usefixtures("lenient")
def test_a_kernel_steps_under_it(stale):
    kernel, given = js.guided(16), (AR1, AR1_PARAMS, SHORT)

    def last_path(k):
        first, later = split(k)
        state = kernel.init(first, *given, guide=stale)
        return lax.scan(
            lambda state, k: (kernel.step(k, state, *given, guide=stale)[0], None),
            state,
            split(later, 30),
        )[0].path

    paths = jax.jit(jax.vmap(last_path))(split(key(0), 500))
    assert np.abs(sample_z(paths, kalman_ar1(SHORT).means)).max() < TOLERANCE


@pytest.mark.wide
def test_a_stale_table_is_made_again():
    model, moves, ys, truth = support.discrete()
    guide = js.build_guide(model, (moves + 0.5) / 2.5, ys[::-1])
    assert_unbiased(js.smooth(key(0), model, moves, ys, guide=guide), truth)
    traced = jax.jit(lambda k, guide: js.smooth(k, model, moves, ys, guide=guide))
    assert_unbiased(traced(key(1), guide), truth)
    np.testing.assert_allclose(js.update_guide(guide, model, moves, ys).mode, truth, atol=1e-4)
    with pytest.raises(ValueError, match="with regimes"):
        js.score(key(0), model._replace(log_transition=None), moves, ys, guide=guide)


@pytest.mark.wide
@pytest.mark.usefixtures("lenient")
def test_a_stale_guide_of_counts_leaves_no_bias():
    model = js.Model(
        lambda k, p: 20.0,
        lambda k, x, p, u: 1.0 * jax.random.poisson(k, 5 + p * x),
        lambda y, x, p, u: norm.logpdf(y, x, 2.0),
    )
    ys, counts = np.array([24.0, 30, np.nan, 19]), np.arange(90)
    moves = stats.poisson.pmf(counts[None], 5 + 0.8 * counts[:, None])
    seen = np.nan_to_num(stats.norm.pdf(ys[:, None], counts[None], 2), nan=1)
    truth = forward_backward(1.0 * (counts == 20), moves, seen)[0] @ counts
    guide = js.build_guide(model, 0.7, ys + 1, check=False)
    result = js.smooth(key(0), model, 0.8, ys, guide=guide, h=lambda x: x[1:], **SETTINGS)
    assert_unbiased(result, truth[1:])


@pytest.mark.usefixtures("lenient")
def test_an_unchecked_guide_still_notices_a_key_that_is_used_twice():
    model = js.Model(
        lambda k, p: normal(k),
        lambda k, x, p, u: x + normal(k) + normal(k),
        lambda y, x, p, u: norm.logpdf(y, x),
    )
    guide = js.build_guide(model, {}, SHORT, check=False)
    assert guide.status == js.Status.GUIDE_IN_DOUBT and "uses one key twice" in repr(guide)


def test_a_guide_that_does_not_fit_is_refused(stale):
    for changes, message in [
        ({"ys": SHORT[:4]}, r"its paths have \(7,\), and these \(5,\)"),
        ({"kernel": js.cpf(8)}, "uses no guide"),
        ({"guide": {}}, "guide must be a result of js.build_guide"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            js.smooth(key(0), AR1, AR1_PARAMS, **{"ys": SHORT, "guide": stale} | changes)
    with pytest.raises(ValueError, match="its paths have"):
        js.fit(key(0), AR1, AR1_PARAMS, SHORT[:4], guide=stale)


@pytest.mark.wide
def test_a_fit_and_a_posterior_start_from_one(stale):
    given = {"guide": stale, "constraints": {"a": js.fixed, "q": js.positive, "r": js.fixed}}
    grid = np.linspace(0.005, 12, 1200)
    logs = jax.vmap(lambda q: kalman_ar1(SHORT, AR1_PARAMS | {"q": q}).log_likelihood)(grid)
    fitted = js.fit(key(0), AR1, AR1_PARAMS, SHORT, **given)
    assert abs(fitted.params["q"] - grid[logs.argmax()]) < 0.25 * fitted.stderr["q"]
    found = js.posterior(key(0), AR1, AR1_PARAMS, SHORT, log_prior=lambda p: -p["q"], **given)
    error = found.mean["params"]["q"] - jax.nn.softmax(logs - grid) @ grid
    assert abs(error) < TOLERANCE * found.stderr["params"]["q"]
