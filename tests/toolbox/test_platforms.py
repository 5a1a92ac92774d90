"""What accelerators are given, judged from the lowered programs, and the limits of containers."""

import re
import types

import jax
import numpy as np
import proclimits
import pytest
from jax import export
from jax.random import key
from support import AR1, AR1_DATA, AR1_PARAMS, gaussian

import jaxsmooth as js
from jaxsmooth.model.bind import bind
from jaxsmooth.runtime import resources
from jaxsmooth.toolbox.backend import compiling
from jaxsmooth.toolbox.backend.versions import enable_x64
from jaxsmooth.tracing import costs

HEAVY_TAILED = AR1._replace(sample_transition=lambda key, x, p, u: x + jax.random.t(key, 4.0))


def lowered(function, kernel, model, params, ys, platform="cuda"):
    def run(key, params):
        return function(
            key, model, params, ys, kernel=kernel, k=2, m=4, num_replicates=64, lanes=16
        ).mean

    # The checker objects to the key of jax.random.t inside JAX itself.
    with enable_x64(False), jax.debug_key_reuse(model is not HEAVY_TAILED):
        return export.export(jax.jit(run), platforms=[platform])(key(0), params).mlir_module()


def loop_lengths(text):
    """The constant that each loop's counter is compared with."""
    found = []
    for loop in re.finditer(r"cond \{\s*\S+ = stablehlo.compare +LT, %iterArg\w*, (%c\w*),", text):
        defined = text.rindex(f"{loop[1]} = stablehlo.constant", 0, loop.start())
        found.append(int(re.search(r"dense<(\d+)>", text[defined : defined + 80])[1]))
    return sorted(found)


@pytest.mark.parametrize(
    ("function", "kernel", "platform"),
    [
        pytest.param(
            *case,
            platform,
            marks=pytest.mark.wide if platform == chosen else pytest.mark.slow,
            id=f"{case[1]}-{platform}",
        )
        for *case, chosen in [
            (js.smooth, js.cpf(64, sampling="ancestor"), "cuda"),
            (js.score, js.cpf(16, sampling="backward", coupling="state"), "tpu"),
            (js.score, js.guided(64), "cuda"),
            (js.smooth, js.guided(64, block=2), None),
        ]
        for platform in ("cuda", "tpu")
    ],
)
def test_lowers_for_accelerators_with_no_workaround_for_cpus(function, kernel, platform):
    text = lowered(function, kernel, *gaussian(proposal=True)[:3], platform)
    assert "callback" not in text and not re.search(r"[<x]f64>", text)
    assert "optimization_barrier" not in text
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products and all("HIGHEST" in product for product in products)


@pytest.mark.parametrize("asked", [None, pytest.param("bfloat16", marks=pytest.mark.slow)])
def test_a_users_products_keep_their_digits_unless_less_is_asked_for(asked):
    model = js.Model(
        lambda key, p: jax.random.normal(key, (7,)),
        lambda key, x, p, u: p @ x + jax.random.normal(key, (7,)),
        lambda y, x, p, u: -((y - x.sum()) ** 2),
    )
    with jax.default_matmul_precision(asked):
        text = lowered(js.smooth, js.pimh(16), model, np.eye(7, dtype=np.float32), AR1_DATA[:3])
    products = re.findall(r"stablehlo\.dot_general.*7x7.*", text)
    assert products and all(("HIGHEST" in product) == (asked is None) for product in products)


@pytest.mark.wide
def test_no_loop_grows_with_the_particles():
    def lengths(size, platform):
        kernel = js.cpf(size, sampling="ancestor")
        return loop_lengths(
            lowered(js.score, kernel, HEAVY_TAILED, AR1_PARAMS, AR1_DATA[:50], platform)
        )

    few = lengths(1024, "cuda")
    assert few == lengths(4096, "cuda") and 1 < max(few) <= 50


@pytest.mark.slow
def test_the_same_checks_do_see_the_forms_that_cpus_get():
    texts = [
        lowered(js.score, js.cpf(n, sampling="ancestor"), AR1, AR1_PARAMS, AR1_DATA[:50], "cpu")
        for n in (1024, 4096)
    ]
    assert "optimization_barrier" in texts[0] and loop_lengths(texts[0]) != loop_lengths(texts[1])


def test_the_predicted_time_counts_every_round_of_a_loop():
    few, many = (
        costs.particle_cost(bind(js.models.plankton(substeps=n), {}, [1.0])) for n in (6, 600)
    )
    assert 50 < many / few < 100


def test_the_limits_of_a_container_set_the_memory_and_the_workers(monkeypatch):
    monkeypatch.setattr(proclimits, "get_memory_budget", lambda: types.SimpleNamespace(limit=3e9))
    monkeypatch.setattr(proclimits, "get_cpu_limit", lambda: 0.5)
    monkeypatch.setattr(compiling, "_cpu_limit", compiling._cpu_limit.__wrapped__)
    assert resources.memory_limit(resources.Resources()) == 1.5e9
    assert len(resources.devices(resources.Resources())) == 1
