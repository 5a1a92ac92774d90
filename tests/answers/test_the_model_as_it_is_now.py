"""A model is what it computes at the call, and a stored run knows its problem by that."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.random import key, normal
from jax.scipy.stats import norm
from support import SHORT, TOLERANCE, assert_unbiased, compilations, kalman_ar1

import jaxsmooth as js
from jaxsmooth.toolbox.backend.snapshots import Snapshot

SETTINGS = {"kernel": js.pimh(64), "k": 4, "m": 12, "num_replicates": 100}
RISING = np.linspace(0, 10, 6)


def walk(log_observation=lambda y, x: norm.logpdf(y, x), step=3.0):
    return js.Model(
        lambda k, p: normal(k),
        lambda k, x, p, u: x + step * normal(k),
        lambda y, x, p, u: log_observation(y, x),
    )


@pytest.mark.longer
def test_a_changed_constant_takes_effect_in_every_program():
    noise = {"number": 1.0, "array": np.ones(1, np.float32)}

    def sd():
        return noise["number"] * jnp.asarray(noise["array"]).sum()

    model = js.Model(
        lambda k, p: normal(k),
        lambda k, x, p, u: 0.9 * x + normal(k),
        lambda y, x, p, u: norm.logpdf(y, x, sd()),
        sample_observation=lambda k, x, p, u: x + sd() * normal(k),
    )

    def check(r):
        exact = kalman_ar1(SHORT, {"a": 0.9, "q": 1.0, "r": r})
        assert_unbiased(js.smooth(key(0), model, {}, SHORT, **SETTINGS), exact.means)
        ahead = js.predict(key(0), model, {}, SHORT, **SETTINGS)
        assert ahead.posterior_sd()[-1] == pytest.approx(
            np.sqrt(exact.covariances[-1] + r**2), 0.05
        )

    check(1.0)
    noise["number"] = 3.0
    check(3.0)
    noise["array"][0] = 2
    check(6.0)


def test_a_model_and_an_h_that_are_built_again_compile_nothing():
    def run():
        return js.smooth(key(0), walk(), {}, RISING, h=lambda x: x[-1] > 8, **SETTINGS)

    first = run()
    with compilations() as compiled:
        again = run()
    assert not compiled and again.mean == first.mean


def test_a_rule_of_derivatives_is_part_of_the_model():
    def with_slope(slope):
        scaled = jax.custom_jvp(lambda x: 2 * x)
        scaled.defjvp(lambda x, change: (scaled(x[0]), slope * change[0]))
        return walk(lambda y, x: norm.logpdf(y, scaled(x)))

    modes = [js.build_guide(with_slope(s), {}, SHORT, check=False).mode for s in (0.01, 2.0)]
    system = js.kalman.LinearGaussian(0.0, 1.0, 1.0, 9.0, 2.0, 1.0)
    np.testing.assert_allclose(modes[1], js.kalman.smooth(system, SHORT).means, atol=0.01)
    assert abs(modes[0] - modes[1]).max() > 0.05


def test_two_traces_of_a_function_that_differ_are_never_mixed():
    rng = np.random.default_rng(0)
    snapshot = Snapshot(lambda x: x + rng.normal(), np.zeros(2))
    assert snapshot(np.zeros(2))[0] == snapshot(np.zeros(2))[0]
    with pytest.raises(ValueError, match="something else each time"):
        snapshot(np.zeros(3))


def capped(cap):
    return walk(lambda y, x: norm.logpdf(y, jnp.minimum(x, cap)), step=1.0)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ((walk(step=1.0), lambda x: x[-1] > 8), (walk(step=1.0), lambda x: x[-1] > 9)),
        ((walk(step=1.0), lambda x: x[-1] > 8), (walk(step=1.0), lambda x: x[-2] > 8)),
        ((capped(20), None), (capped(10), None)),
    ],
    ids=["threshold", "row", "cap"],
)
@pytest.mark.filterwarnings("ignore::jaxsmooth.ReliabilityWarning")
@pytest.mark.longer
def test_a_checkpoint_answers_no_other_question(first, second, tmp_path):
    def run(model, h):
        return js.smooth(
            key(0), model, {}, RISING, h=h, checkpoint=tmp_path / "run.npz", **SETTINGS
        )

    np.testing.assert_array_equal(run(*first).mean, run(*first).mean)
    with pytest.raises(ValueError, match="different problems"):
        run(*second)


def test_a_filter_goes_on_with_no_other_model():
    run = js.filter(key(0), capped(20), {}, SHORT, num_particles=64)
    js.filter(key(0), capped(20), {}, SHORT[::-1], num_particles=64, resume=run)
    with pytest.raises(ValueError, match="another model"):
        js.filter(key(0), capped(10), {}, SHORT[::-1], num_particles=64, resume=run)


@pytest.mark.wide
@pytest.mark.filterwarnings("ignore::jaxsmooth.ReliabilityWarning")
def test_a_run_resumes_where_division_rounds_otherwise(lenient):
    def epidemic(share, people=1_000_000):
        flows = {"S -> I": lambda x, p, u: p["beta"] * share(x["I"]), "I ->": "gamma"}
        return js.models.compartments({"S": people, "I": 30_000}, flows, observes="I ->")

    params = {"beta": 0.9, "gamma": 0.3, "dispersion": 0.05}
    ys = js.simulate(key(1), epidemic(lambda n: n / 1e6), params, 12)[1]
    stored = js.smooth(key(0), epidemic(lambda n: n / 1e6), params, ys, **SETTINGS)
    # The second rounds a little higher throughout, and so changes a few of its draws.
    for share in lambda n: n * (1 / 1e6), lambda n: n * np.nextafter(np.float32(1e-6), 1):
        with jax.enable_checks(False):
            more = js.smooth(key(0), epidemic(share), params, ys, resume=stored, num_replicates=110)
        assert more.num_replicates == 110
        if jax.config.jax_enable_x64:
            break
    with pytest.raises(ValueError, match="different problems"):
        js.smooth(key(0), epidemic(lambda n: n / 1e6, 1_000_001), params, ys, resume=stored)


@settings(max_examples=25)
@given(st.lists(st.integers(2, 5), min_size=4, max_size=4))
def test_two_models_have_one_key_just_if_their_constants_agree(numbers):
    from jaxsmooth.model.bind import bind

    def traced(step, cap):
        return bind(walk(lambda y, x: -abs(y - jnp.clip(x, 0, cap)), step), {}, SHORT).weak_model

    assert (traced(*numbers[:2]) == traced(*numbers[2:])) == (numbers[:2] == numbers[2:])


@pytest.mark.wide
def test_compartments_report_nobody_who_is_not_there(lenient):
    model = js.models.compartments({"I": 10}, {"I ->": "rate"}, observes="I", substeps=1)
    ys, sizes = np.array([5, 2, 1, *[0] * 30]), np.arange(11)
    law, exact = 1.0 * (sizes == 10), 0.0
    for y in ys:
        moved = law @ jax.scipy.stats.binom.pmf(sizes[None], sizes[:, None], np.exp(-0.7))
        law = np.asarray(moved * jax.scipy.stats.poisson.pmf(y, sizes))
        law, exact = law / law.sum(), exact + np.log(law.sum())
    run = js.filter(key(0), model, {"rate": 0.7}, ys, num_particles=1024)
    assert abs(run.log_likelihood - exact) < TOLERANCE * run.log_likelihood_stderr < 0.2
    assert run.predicted[-1] == 0
