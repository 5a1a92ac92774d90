"""Intervals, convergence, checkpoints, and the rules of optax, Equinox and Flax."""

import itertools
import signal
import subprocess
import sys
import time

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.random import key, normal
from jax.scipy.stats import norm, poisson
from support import AR1, AR1_DATA, AR1_PARAMS, ROOT, SHORT, unreliable

import jaxsmooth as js
from benchmarks import epidemic_cases, intervals, switching_case

ONLY_A = {"q": js.fixed, "r": js.fixed}
TRIALS = js.panel(list(AR1_DATA[:120].reshape(6, 20)))
# A fit makes thousands of small calls, and the check of keys slows each one many times over.
pytestmark = pytest.mark.usefixtures("lenient")


def on_minibatches(**options):
    defaults = {"constraints": ONLY_A, "batch_size": 2, "progress": False}
    return js.fit(key(0), AR1, AR1_PARAMS, TRIALS, **defaults | options)


@pytest.mark.slow
def test_the_intervals_of_a_weak_signal_are_those_of_the_exact_profile(tmp_path):
    for seed in range(3):
        ys = intervals.weak_series(seed)
        fitted = js.fit(key(seed), AR1, intervals.TRUTH, ys, constraints=intervals.LIMITS)
        assert fitted.converged and intervals.misses(fitted, ys).max() < 0.1
    fitted.save(tmp_path / "fit.npz")
    assert js.load(tmp_path / "fit.npz").to_frame().equals(fitted.to_frame())


def seen_through(mean, rounds=False):
    """One that `rounds` its state is fitted by values of its likelihood."""

    def move(k, x, p, u):
        moved = mean(p) + 0.1 * normal(k, (2,))
        return jnp.round(1e4 * moved) / 1e4 if rounds else moved

    return js.Model(lambda k, p: jnp.zeros(2), move, lambda y, x, p, u: norm.logpdf(y, x).sum())


@pytest.mark.slow
@pytest.mark.parametrize("rounds", [False, True])
def test_the_interval_along_a_curved_ridge(rounds):
    model = seen_through(
        lambda p: jnp.stack([jnp.arcsinh(9 * p["a"]) / 6, 3 * (p["b"] - p["a"] ** 2)]), rounds
    )
    fitted = js.fit(key(0), model, {"a": 0.3, "b": 0.2}, np.zeros((6, 2)))
    end = np.sinh(6 * 1.96 * np.sqrt(1.01 / 6)) / 9
    np.testing.assert_allclose([x["a"] for x in fitted.interval()], [-end, end], rtol=0.15)
    assert abs(fitted.params["a"]) < 0.2


@pytest.mark.wide
def test_several_starts_find_the_higher_mode_and_give_no_interval_that_leaves_one_out(tmp_path):
    model = seen_through(lambda p: jnp.stack([3 * p["a"] ** 2, 0.1 * p["a"]]))
    ys = np.tile([3.0, -0.2], (20, 1))
    assert js.fit(key(0), model, {"a": 1.2}, ys).params["a"] > 0.9
    fitted = js.fit(key(0), model, {"a": 1.2}, ys, num_starts=6)
    assert fitted.converged and fitted.params["a"] == pytest.approx(-1, abs=0.02)
    assert np.isnan(fitted.interval()[0]["a"]) and "ended about as high" in fitted.notes[-1]
    fitted.save(tmp_path / "fit.npz")
    table = js.load(tmp_path / "fit.npz").starts.to_frame()
    assert set(table["a"].round()) == {-1, 1} and table["a at the start"][0] == pytest.approx(1.2)
    assert np.ptp(table["log_likelihood"]) == pytest.approx(0.79, abs=0.15)
    assert "6 starts ended at" in repr(fitted)


def test_several_starts_cannot_resume_or_take_minibatches():
    with pytest.raises(ValueError, match="neither resume nor batch_size"):
        js.fit(key(0), seen_through(jnp.exp), 0.0, np.zeros((2, 2)), num_starts=2, batch_size=1)


@pytest.mark.slow
def test_the_interval_on_consetts_ridge():
    model, starts, ys, constraints = epidemic_cases.consett()
    with unreliable():
        lower, upper = js.fit(key(0), model, starts[1], ys, constraints=constraints).interval()
    assert 0.12 < lower["eta"] < 0.3 and upper["eta"] > 0.95


@pytest.mark.slow
def test_a_switching_model_is_fitted_to_its_top():
    model, start, ys = switching_case.switching()
    fitted = js.fit(key(0), model, start, ys, standard_errors=False)
    assert fitted.converged and fitted.log_likelihood > -2410.6


@pytest.mark.slow
def test_many_log_rates_are_fitted_from_no_correlation():
    def law(x, p):
        return p["mean"] + p["phi"] * (x - p["mean"]), p["sd"]

    model = js.Model(
        lambda k, p: p["mean"] + normal(k, (12,)),
        lambda k, x, p, u: law(x, p)[0] + law(x, p)[1] * normal(k, (12,)),
        lambda y, x, p, u: poisson.logpmf(y, jnp.exp(x)).sum(),
        sample_observation=lambda k, x, p, u: jax.random.poisson(k, jnp.exp(x)),
    )
    truth = {"mean": np.linspace(0, 2, 12), "phi": np.full(12, 0.8), "sd": np.full(12, 0.3)}
    ys = js.simulate(key(0), model, truth, 100)[1]
    start = {"mean": np.zeros(12), "phi": np.zeros(12), "sd": np.ones(12)}
    limits = {"phi": js.bounded(-1, 1), "sd": js.positive}
    fitted = js.fit(key(0), model, start, ys, constraints=limits)
    assert fitted.converged
    assert fitted.log_likelihood > js.filter(key(0), model, truth, ys).log_likelihood + 8


@pytest.mark.wide
def test_series_with_a_missing_input_are_not_left_out_of_minibatches():
    model = AR1._replace(
        sample_transition=lambda k, x, p, u: p["a"] * x + u + normal(k), log_transition=None
    )
    inputs = np.zeros((6, 20))
    inputs[[1, 4], 7] = np.nan
    options = {"inputs": js.panel(list(inputs)), "batch_size": 2, "num_steps": 100}
    with pytest.raises(js.SmoothingError, match="inputs holds NaN at row 7"):
        js.fit(key(0), model, AR1_PARAMS, TRIALS, constraints=ONLY_A, **options)


@pytest.mark.wide
def test_an_entry_that_the_optimiser_freezes_stays():
    rules = {"frozen": optax.set_to_zero(), "free": optax.adam(0.05)}
    optimizer = optax.multi_transform(rules, {"a": "frozen", "q": "free", "r": "frozen"})
    start = AR1_PARAMS | {"a": 0.5}
    fitted = js.fit(key(0), AR1, start, AR1_DATA[:60], optimizer=optimizer, constraints=js.positive)
    assert fitted.converged and fitted.params["a"] == 0.5 and fitted.params["r"] == 1


def test_a_new_optimiser_gets_a_fresh_state_and_the_same_one_its_own(tmp_path):
    on_minibatches(optimizer=optax.adagrad(0.05), num_steps=6).save(tmp_path / "fit.npz")
    stored = js.load(tmp_path / "fit.npz")
    later = on_minibatches(optimizer=optax.sgd(1e-4, 0.9), num_steps=12, resume=stored)
    assert abs(later.params["a"] - stored.params["a"]) < 0.1
    same = on_minibatches(optimizer=optax.adagrad(0.05), num_steps=12, resume=stored)
    unbroken = on_minibatches(optimizer=optax.adagrad(0.05), num_steps=12)
    assert same.params["a"] == pytest.approx(float(unbroken.params["a"]), abs=0.01)


def test_an_optimiser_with_a_key_is_saved_and_resumed(tmp_path):
    noisy = optax.noisy_sgd(1e-3, eta=1e3, key=0)
    on_minibatches(optimizer=noisy, num_steps=6).save(tmp_path / "fit.npz")
    resumed = on_minibatches(optimizer=noisy, num_steps=12, resume=js.load(tmp_path / "fit.npz"))
    unbroken = on_minibatches(optimizer=noisy, num_steps=12)
    assert resumed.params["a"] == pytest.approx(float(unbroken.params["a"]), abs=0.01)


def through(module_of):
    return js.Model(
        lambda k, p: normal(k, (2,)),
        lambda k, x, p, u: module_of(p, x) + normal(k, (2,)),
        lambda y, x, p, u: norm.logpdf(y, x[0]),
    )


class Dynamics(eqx.Module):
    attention: eqx.nn.MultiheadAttention
    dt: float = 0.1
    steps: int = 2

    def __call__(self, x):
        for _ in range(self.steps):
            x = x + self.dt * self.attention(*[x[None]] * 3)[0]
        return x


@pytest.mark.wide
def test_equinox_trains_its_arrays_alone():
    start = Dynamics(eqx.nn.MultiheadAttention(1, 2, key=key(0)))
    fitted = js.fit(key(0), through(lambda p, x: p(x)), start, TRIALS, batch_size=2, num_steps=3)
    assert fitted.params.dt == 0.1 and fitted.params.steps == 2
    assert (fitted.params.attention.value_proj.weight != start.attention.value_proj.weight).all()


@pytest.mark.wide
def test_flax_trains_its_params_alone(nnx):
    start = nnx.BatchNorm(2, use_running_average=True, rngs=nnx.Rngs(0))
    model = through(lambda p, x: p(x[None])[0] / 2)
    fitted = js.fit(key(0), model, start, TRIALS, batch_size=2, num_steps=3)
    assert fitted.params.scale[...][0] != 1
    assert (fitted.params.mean[...] == 0).all() and (fitted.params.var[...] == 1).all()


KILLED = """
import sys, optax, jaxsmooth as js
from jax.random import key
from support import AR1, AR1_DATA, AR1_PARAMS
js.fit(key(0), AR1, AR1_PARAMS, js.panel(list(AR1_DATA[:120].reshape(6, 20))), batch_size=2,
       constraints={"q": js.fixed, "r": js.fixed}, optimizer=optax.adam(0.01), num_steps=10**6,
       checkpoint=sys.argv[1], checkpoint_interval=0.05)
"""


@pytest.mark.wide
def test_a_killed_fit_goes_on_from_its_checkpoint(tmp_path):
    path = tmp_path / "fit.npz"
    with subprocess.Popen([sys.executable, "-c", KILLED, path], cwd=ROOT / "tests") as process:
        for _ in itertools.takewhile(lambda _: process.poll() is None, range(1200)):
            if path.exists() and js.load(path).minibatches.num_steps > 5:
                break
            time.sleep(0.1)
        process.send_signal(signal.SIGKILL)
    done = js.load(path).minibatches.num_steps
    options = {"optimizer": optax.adam(0.01), "num_steps": done + 5}
    resumed = on_minibatches(checkpoint=path, **options)
    assert done > 5 and js.load(path).minibatches.num_steps == done + 5
    assert abs(resumed.params["a"] - on_minibatches(**options).params["a"]) < 0.01
    with pytest.raises(ValueError, match="different problems"):
        on_minibatches(checkpoint=path, batch_size=3, **options)


@pytest.mark.wide
def test_a_finished_checkpoint_is_the_answer(tmp_path, monkeypatch):
    def run():
        return js.fit(key(0), AR1, AR1_PARAMS, SHORT, constraints=ONLY_A, checkpoint=tmp_path / "f")

    first = run()
    monkeypatch.setattr("jaxsmooth.mle.methods.Fitter.run", None)
    assert run().to_frame().equals(first.to_frame())
