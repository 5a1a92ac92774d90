import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from support import AR1, AR1_PARAMS, SHORT, flat

import jaxsmooth as js
from jaxsmooth.mcmc import atoms
from jaxsmooth.mcmc.statistics import averages
from jaxsmooth.mcmc.weights import Schedule, average_weight, correction_weight
from jaxsmooth.model.bind import bind
from jaxsmooth.toolbox.backend.generator import UNROLLED

TIMES = np.arange(120)


@given(st.integers(0, 20), st.integers(0, 30), st.integers(1, 12))
def test_weights_equal_the_average_of_telescoping_sums(k, extra, lag):
    m, expected = k + extra, np.zeros(len(TIMES))
    for start in range(k, m + 1):
        expected[start + lag :: lag] += 1 / (extra + 1)
    schedule = Schedule(k, m, lag, 1)
    np.testing.assert_allclose(correction_weight(schedule, TIMES), expected, rtol=1e-6)
    inside = (k <= TIMES) & (m >= TIMES)
    np.testing.assert_allclose(average_weight(schedule, TIMES), inside / (extra + 1), rtol=1e-6)


@given(st.integers(0, 20), st.integers(0, 50))
def test_thinning_keeps_each_iteration_equally_often(k, extra):
    due = _due_times(k, k + extra)
    shares = np.bincount(np.ravel(due) - k, minlength=extra + 1) / due.size
    expected = 1 / (extra + 1)
    assert np.abs(shares - expected).max() <= 5 * np.sqrt(expected / due.size)


@jax.jit
def _due_times(k, m):
    shifts = jax.random.uniform(jax.random.key(0), (4000,))
    return jax.vmap(lambda shift: atoms.due_times(shift, 8, Schedule(k, m, 1, 1)))(shifts)


def test_total_variation_bound_with_a_lag():
    bound = js.tv_bound([3, 4, 10], lag=3, iterations=[0, 1, 4, 7])
    np.testing.assert_allclose(bound, [4 / 3, 2 / 3, 1 / 3, 0], rtol=1e-6)


@given(st.integers(0, 2**31 - 1))
def test_the_unrolled_generator_gives_the_numbers_of_jaxs_own(seed):
    def numbers(generator):
        first, second = jax.random.split(jax.random.key(seed, impl=generator))
        return jax.random.bits(jax.random.fold_in(first, seed), (2, 3)), jax.random.normal(second)

    assert np.array_equal(*(flat(numbers(g)) for g in (UNROLLED, "threefry2x32")))


def test_a_function_too_large_for_all_paths_at_once_is_averaged_in_chunks(monkeypatch):
    rng = np.random.default_rng(0)
    paths, weights = 100 + rng.normal(size=(7, 11)), rng.dirichlet(np.ones(11))
    monkeypatch.setattr(averages, "CHUNK_VALUES", 4 * 7)
    draws = js.Draws(jnp.asarray(paths), jnp.asarray(weights), None)
    found = averages.PathFunction(jnp.cumsum, False)(bind(AR1, AR1_PARAMS, SHORT), draws)
    np.testing.assert_allclose(found, paths.cumsum(0) @ weights, rtol=1e-6)
