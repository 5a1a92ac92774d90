"""The forms that an accelerator is given, run on a CPU."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.random import key, normal
from jax.scipy.stats import norm
from support import AR1, AR1_DATA, AR1_PARAMS, SHORT

import jaxsmooth as js
from jaxsmooth.mcmc.statistics.averages import path_mean
from jaxsmooth.model.bind import bind
from jaxsmooth.runtime import resources
from jaxsmooth.toolbox.backend import jaxprs, matrices, platforms


@pytest.fixture
def imitate(monkeypatch):
    def start():
        jax.clear_caches()
        monkeypatch.setattr(jax.lax, "platform_dependent", lambda *x, cpu, default: default(*x))
        monkeypatch.setattr(resources, "is_cpu", lambda _: False)

    yield start
    jax.clear_caches()


@pytest.mark.wide
def test_the_parallel_pass_survives_long_gaps_in_unstable_moves(imitate):
    model = js.Model(
        lambda k, p: normal(k),
        lambda k, x, p, u: 2 * jnp.tanh(x) + 0.3 * normal(k),
        lambda y, x, p, u: norm.logpdf(y, x, 0.5),
    )
    seen = 1.9 + AR1_DATA[:200] / 5
    gapped = np.where((np.arange(200) < 10) | (np.arange(200) > 180), seen, np.nan)
    panel = js.panel([seen, seen[:30], gapped])
    plain = js.build_guide(model, {}, panel, check=False)
    imitate()
    wide = js.build_guide(model, {}, panel, check=False)
    assert not wide.status.any() and not plain.status.any()
    np.testing.assert_allclose(wide.log_likelihood[:2], plain.log_likelihood[:2], atol=0.05)
    assert np.isfinite(wide.log_likelihood[2])  # Within the gap, either sign is a mode.


@pytest.mark.wide
def test_the_series_of_a_panel_keep_to_the_memory_limit(imitate):
    imitate()
    panel = js.panel(list(np.resize(AR1_DATA, (200, 100))))
    options = {"kernel": js.pimh(1024), "k": 0, "m": 1, "num_replicates": 2, "memory_limit": 50e6}
    run = jax.jit(lambda k: js.smooth(k, AR1, AR1_PARAMS, panel, **options).mean)
    assert run.lower(key(0)).compile().memory_analysis().temp_size_in_bytes < 50e6


def test_no_call_of_eigh_has_millions_of_matrices():
    many = jax.vmap(jax.vmap(matrices.positive_root))
    jaxpr = jax.make_jaxpr(many)(jax.ShapeDtypeStruct((10_000, 300, 2, 2), np.float32))
    sizes = [e.invars[0].aval.size for e in jaxprs.equations(jaxpr) if e.primitive.name == "eigh"]
    assert 0 < max(sizes) / 4 < 1e6
    roots = np.random.default_rng(0).normal(size=(3, 50_000, 2, 2)).astype(np.float32)
    found = np.asarray(jax.jit(many)(roots.mT @ roots))
    np.testing.assert_allclose(found.mT @ found, roots.mT @ roots, atol=1e-3)


def test_a_share_that_rounds_above_one_is_clipped(monkeypatch, lenient):
    model = js.models.compartments(
        {"S": 50, "I": 0, "V": 0}, {"S -> I": 0.1, "S -> V": 0.0}, observes="I", substeps=1
    )
    state, array = model.sample_initial(key(0), {}), type(jnp.zeros(()))
    monkeypatch.setattr(array, "__truediv__", lambda a, b: jnp.divide(a, b) * (1 + 2**-22))
    with jax.disable_jit():
        found = model.sample_transition(key(0), state, {}, None)
    assert found["V"] == 0 and found["S"] + found["I"] == 50


def test_a_block_has_no_more_slots_than_the_run_can_fill(monkeypatch):
    monkeypatch.setattr(resources, "is_cpu", lambda _: False)
    problem, room = bind(AR1, AR1_PARAMS, AR1_DATA[:1000]), resources.Resources(memory_limit=40e9)
    program, _ = resources.lay_out(js.pimh(128), path_mean, problem, 64, 1000, room)
    assert program.lanes == program.capacity == 1024


def test_an_accelerator_that_does_not_tell_its_memory_is_taken_to_be_small():
    device = types.SimpleNamespace(platform="gpu", memory_stats=lambda: None)
    assert platforms.usable_memory(device) <= 2e9


@pytest.mark.wide
def test_a_callback_on_the_inputs_lowers(imitate):
    def move(k, x, p, u):
        push = jax.pure_callback(np.sin, jax.ShapeDtypeStruct((), u.dtype), u)
        return 0.9 * x + push + normal(k)

    model = js.Model(AR1.sample_initial, move, AR1.log_observation)
    problem = model, AR1_PARAMS, SHORT

    def run():
        return jax.jit(lambda k: js.cpf(8).init(k, *problem, inputs=np.arange(6.0)).path)(key(0))

    plain = run()
    imitate()
    np.testing.assert_allclose(run(), plain, atol=1e-4)
