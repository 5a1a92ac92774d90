import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.random import key
from scipy import optimize
from support import AR1, AR1_DATA, flat, kalman_ar1, unreliable

import jaxsmooth as js
from jaxsmooth.mle.ascent import Ascent
from jaxsmooth.model.bind import to_parameters
from jaxsmooth.model.constraints import Space

YS = AR1_DATA[:20]
START = {"a": 0.1, "q": 3, "r": 1}
CONSTRAINTS = {"a": js.bounded(-1, 1), "q": js.positive, "r": js.fixed}


def fit(start=START, **options):
    defaults = {"constraints": CONSTRAINTS, "kernel": js.cpf(32, sampling="backward")}
    return js.fit(key(0), AR1, start, YS, progress=False, **defaults | options)


NILE = js.models.local_level(1000, 500)


@pytest.mark.wide
@pytest.mark.parametrize(
    "kernel",
    [None, pytest.param(js.cpf(32, sampling="backward", coupling="state"), marks=pytest.mark.slow)],
)
def test_nile_from_a_poor_start(kernel):
    start = {"level_variance": 10, "observation_variance": 100}
    fitted = js.fit(
        key(0),
        NILE,
        start,
        js.datasets.nile()[1],
        constraints=js.positive,
        kernel=kernel,
        progress=False,
    )
    estimate, stderr = np.array([1461, 15110]), np.array([1274, 3145])
    # With no kernel all steps are on Laplace's approximation. With one, the first warm up.
    assert fitted.converged and not fitted.trace.unbiased[0]
    assert fitted.trace.unbiased[-1] == (kernel is not None)
    assert (abs(flat(fitted.params) - estimate) < stderr / 4).all()
    np.testing.assert_allclose(flat(fitted.stderr), stderr, rtol=0.2)
    assert (flat(fitted.mc_stderr) < stderr / 10).all() and flat(fitted.interval()[0]).min() > 0
    assert "observation_variance" in repr(fitted)


@pytest.mark.wide
def test_a_variance_whose_maximum_is_at_zero_ends_on_the_boundary():
    ys = 900 + 100 * (-1.0) ** np.arange(100)
    start = {"level_variance": 1000, "observation_variance": 1000}
    fitted = js.fit(key(0), NILE, start, ys, constraints=js.positive, progress=False)
    assert "level_variance is on the boundary" in fitted.notes[0]
    assert fitted.interval()[0]["level_variance"] == 0
    assert fitted.params["level_variance"] < 1 and np.isnan(fitted.stderr["level_variance"])
    assert (
        abs(fitted.params["observation_variance"] - 1e4) < fitted.stderr["observation_variance"] / 3
    )


@pytest.mark.slow
def test_a_users_optimizer_with_bounded_and_fixed_parameters():
    def loss(values):
        return -kalman_ar1(YS, {"a": values[0], "q": values[1], "r": 1.0}).log_likelihood

    exact = optimize.minimize(lambda v: float(loss(v)), [0.5, 1.0], method="Nelder-Mead").x
    stderr = np.sqrt(np.diag(np.linalg.inv(jax.hessian(loss)(jnp.asarray(exact)))))
    # So few rows cannot tell `a` from 1, which no quadratic on its logistic scale would allow.
    assert loss([0.999, exact[1]]) - loss(exact) < 2
    fitted = fit(optimizer=optax.adam(0.05))
    assert fitted.interval()[1]["a"] == 1
    table = fitted.to_frame()
    assert fitted.converged and fitted.params["r"] == 1 and fitted.stderr["r"] is None
    assert (abs(table["estimate"] - exact) < stderr / 4).all()
    np.testing.assert_allclose(table["stderr"], stderr, rtol=0.2)


@pytest.mark.longer
def test_too_few_steps_do_not_count_as_converged():
    with pytest.warns(js.ReliabilityWarning, match="Not converged"):
        fitted = fit(optimizer=optax.sgd(1e-4), num_steps=20)
    assert not fitted.converged and abs(fitted.params["a"] - 0.1) < 0.05
    assert fitted.params["r"] == 1 and list(fitted.to_frame().index) == ["a", "q"]
    assert js.plot.fit_trace(fitted).get_legend_handles_labels()[1] == ["a", "q"]


@pytest.mark.longer
def test_an_interrupted_fit_goes_on_to_the_same_answer(monkeypatch):
    options, step = {"num_steps": 30, "standard_errors": False}, Ascent.step

    def interrupted(self, progress):
        if len(progress.visits) == 11:
            raise KeyboardInterrupt
        return step(self, progress)

    with monkeypatch.context() as patch, pytest.raises(js.Interrupted) as caught:
        patch.setattr(Ascent, "step", interrupted)
        fit(**options)
    assert len(caught.value.partial.trace.unbiased) == 11
    with unreliable():
        resumed, unbroken = fit(resume=caught.value.partial, **options), fit(**options)
    np.testing.assert_array_equal(flat(resumed.trace.params), flat(unbroken.trace.params))


def test_a_failed_fit_keeps_its_work():
    with pytest.raises(js.SmoothingError, match="The fit failed after 1 steps") as caught:
        fit(optimizer=optax.sgd(1e30), num_steps=5)
    assert len(caught.value.partial.trace.unbiased) == 1


@pytest.mark.slow
def test_a_parameter_that_is_not_identified_gets_no_standard_error():
    fitted = fit(START | {"unused": 1.0})
    assert "do not identify unused" in fitted.notes[0]
    assert np.isnan(fitted.stderr["a"]) and not fitted.converged


@given(st.lists(st.floats(-6, 6), min_size=4, max_size=4))
def test_the_transforms_invert_and_have_the_stated_derivatives(z):
    constraints = [js.bounded(), js.positive, js.bounded(upper=2), js.bounded(-1, 3)]
    space, z, gap = Space(to_parameters([1.0] * 4), constraints), np.array(z), 1e-4
    np.testing.assert_allclose(space.start(space.values(z)), z, atol=1e-8)
    before, at, after = (space.values(z + shift) for shift in (-gap, 0, gap))
    slope, curvature = space.derivatives(z)
    np.testing.assert_allclose(slope, (after - before) / (2 * gap), rtol=1e-6)
    np.testing.assert_allclose(curvature, (after - 2 * at + before) / gap**2, rtol=1e-3, atol=1e-5)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"constraints": {"sigma": js.positive}}, ValueError, "names 'sigma', but params has only"),
        ({"constraints": {"a": "positive"}}, TypeError, "Use js.positive"),
        ({"constraints": js.fixed}, ValueError, "nothing to fit"),
        ({"constraints": {"q": js.bounded(0, 1)}}, ValueError, "q starts at 3"),
        ({"optimizer": optax.adam}, TypeError, "optimizer must be"),
        ({"optimizer": optax.lbfgs()}, TypeError, "only noisy scores"),
        ({"optimizer": optax.polyak_sgd()}, TypeError, "only noisy scores"),
        (
            {"optimizer": optax.chain(optax.adam(0.1), optax.contrib.reduce_on_plateau())},
            TypeError,
            "only noisy scores",
        ),
        ({"optimizer": optax.lookahead(optax.adam(0.1), 5, 0.5)}, TypeError, "only noisy scores"),
        ({"num_steps": 0}, ValueError, "num_steps"),
    ],
)
def test_bad_declarations(options, error, message):
    with pytest.raises(error, match=message):
        fit(**options)
