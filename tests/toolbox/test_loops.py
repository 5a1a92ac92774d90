"""The forms that accelerators get, run on a CPU beside the plain ones."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxsmooth.guides import riccati
from jaxsmooth.toolbox.backend import loops
from jaxsmooth.tracing.form import Response


@pytest.fixture(autouse=True)
def _as_on_an_accelerator(monkeypatch):
    monkeypatch.setattr(lax, "platform_dependent", lambda *arrays, cpu, default: default(*arrays))
    yield
    jax.clear_caches()


@pytest.mark.parametrize(("length", "reverse"), [(1, False), (16, True), (11, False), (11, True)])
def test_a_scan_in_wide_passes_equals_the_plain_one(length, reverse):
    def run(scan, scale):
        def step(x, row):
            free = jnp.sin(row) * scale
            return lax.cond(x > 0, jnp.cos, jnp.exp, x) + free, (x, free, scale)

        return scan(step, jnp.ones(()), jnp.arange(length) / 3, reverse=reverse)

    both = (
        jax.jit(jax.vmap(lambda x, f=f: run(f, x)))(jnp.arange(3.0)) for f in (loops.scan, lax.scan)
    )
    chex.assert_trees_all_close(*both, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize(("memory", "has_loop"), [(1e9, False), (2e4, True)])
def test_rows_go_side_by_side_as_far_as_memory_allows(monkeypatch, memory, has_loop):
    monkeypatch.setattr(loops, "usable_memory", lambda: memory)
    run = jax.jit(lambda rows: loops.each(lambda x: (x * jnp.ones(500)).sum(), rows))
    np.testing.assert_allclose(run(jnp.arange(23.0)), 500 * np.arange(23))
    assert ("while" in run.lower(jnp.arange(23.0)).as_text()) == has_loop


def test_nested_batches_keep_their_axes():
    def outer(a, b):
        return loops.apart(lambda: loops.repeated(lambda i, x: x * a + i, b, 4, jnp.ones(())))

    found = jax.jit(jax.vmap(jax.vmap(outer, (0, None)), (None, 0)))(
        jnp.arange(3.0), jnp.arange(1, 3)
    )
    np.testing.assert_allclose(found, [[0, 1, 2], [1, 2, 5]])


@pytest.mark.parametrize("tilts", [False, True])
def test_the_backward_pass_that_is_parallel_in_time_equals_the_serial_one(monkeypatch, tilts):
    def draw(*shape, rng=np.random.default_rng(0)):  # noqa: B008
        return jnp.asarray(rng.normal(size=(13, *shape)), float)

    response = Response(1 + draw(3) ** 2, 1 + draw(3) ** 2)
    moves = draw(2), 0 * draw(2), draw(2), draw(3), draw(2, 2), draw(2, 3), response, draw(2)
    steps = riccati.Local(*moves, draw(), draw(2), draw(2, 2).at[4].set(0))
    parallel = jax.jit(lambda steps: riccati.backward(False, tilts, steps))(steps)
    monkeypatch.setattr(riccati, "_WIDEST_AT_ONCE", 0)
    serial = jax.jit(lambda steps: riccati.backward(False, tilts, steps))(steps)
    for name in ("shift", "gain", "value_slope", "log_noise_ratio"):
        pair = (getattr(found[1][0], name) for found in (parallel, serial))
        np.testing.assert_allclose(*pair, rtol=2e-3, atol=2e-3)
