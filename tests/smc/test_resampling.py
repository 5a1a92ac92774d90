import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxsmooth.smc import resampling
from jaxsmooth.toolbox.backend import search

GRID = 4096
draw, draw_each = jax.jit(resampling.draw), jax.jit(resampling.draw_each)


@st.composite
def laws(draw, chains):
    size = draw(st.sampled_from([2, 37]))
    entry = st.one_of(st.just(0.0), st.floats(1e-6, 1), st.just(1e-12))
    rows = st.lists(entry, min_size=size, max_size=size).filter(lambda row: sum(row) > 0)
    weights = np.array([draw(rows) for _ in range(chains)])
    return weights / weights.sum(1, keepdims=True)


def both_ways(uniforms, weights):
    """The indices from the search for many draws, and from that for one draw from each law."""
    uniforms, weights = jnp.asarray(uniforms, float), jnp.asarray(weights, float)
    repeated = jnp.repeat(weights[:, None], len(uniforms), 1)
    return np.asarray(draw(uniforms, weights)), np.asarray(draw_each(uniforms, repeated))


@given(st.one_of(laws(1), laws(2)))
def test_each_chain_has_its_own_law_and_two_agree_maximally(weights):
    for found in both_ways((np.arange(GRID) + 0.5) / GRID, weights):
        for row, indices in zip(weights, found, strict=True):
            assert np.abs(np.bincount(indices, minlength=len(row)) / GRID - row).max() <= 2.1 / GRID
            assert (row[indices] > 0).all()
        assert abs((found[0] == found[-1]).mean() - weights.min(0).sum()) <= 1.1 / GRID


@given(laws(1), st.sampled_from([0.0, 1e-7]))
def test_extreme_uniforms_find_positive_weight_when_the_residual_is_round_off(weights, gap):
    pair = np.concatenate([weights, weights * (1 - gap)])
    for found in both_ways([0.0, 1 - 2.0**-24, 1.0], pair):
        assert (weights[0][found] > 0).all()


def test_a_million_weights_whose_last_are_zero():
    size = 1_000_000
    log_weights = jnp.where((jnp.arange(size) < size - 9) & (jnp.arange(size) > 3), 0, -jnp.inf)
    weights, _ = resampling.normalise(log_weights[None].astype(jnp.float32))
    uniforms = jnp.append(jnp.arange(1000, dtype=jnp.float32) / 1000, jnp.float32(1 - 2.0**-24))
    found = np.asarray(draw(uniforms, weights))[0]
    assert found[0] == 4 and found[-1] == size - 10
    assert np.abs(found / size - uniforms).max() < 2e-5


@pytest.mark.parametrize("count", [1, 300])
@pytest.mark.parametrize("size", [5, 600])
def test_the_accelerator_search_draws_the_same_law(count, size):
    masses = np.random.default_rng(0).integers(0, 3, (2, 1, 2, size)).astype(np.int32)
    masses[1] = masses[0, :, ::-1]
    total = masses[0].sum()
    points = (np.arange(total) + 0.5) / total
    uniforms = np.resize(points, -(-total // count) * count).reshape(-1, count)
    repeated = jnp.asarray(np.repeat(masses, len(uniforms), 1))
    for invert in (search.invert_directly, search.invert_by_tree):
        found = np.asarray(jax.jit(invert)(jnp.asarray(uniforms), repeated)).reshape(2, -1)
        for indices in found[:, :total]:
            np.testing.assert_array_equal(np.bincount(indices, minlength=size), masses[0, 0].sum(0))


@given(st.sampled_from([-1e5, 0.0, 1e4]), laws(1))
def test_normalising_ignores_a_common_offset(offset, weights):
    with np.errstate(divide="ignore"):
        found, log_total = resampling.normalise(jnp.asarray(np.log(weights) + offset))
    np.testing.assert_allclose(found, weights, atol=0.01)
    np.testing.assert_allclose(log_total, offset, atol=0.02)


def test_offers_in_turn_are_picked_by_their_weights():
    weights, count = np.array([0.0, 0.5, 0.0, 2.0, 1.5]), 20_000
    kept = jnp.full(count, -1), jnp.full(count, -jnp.inf)
    for index, coins in enumerate(np.random.default_rng(0).random((len(weights), count))):
        offer = jnp.full(count, index), jnp.log(jnp.full(count, weights[index]))
        kept = resampling.keep_one(kept, offer, coins)
    shares = weights / weights.sum()
    errors = np.sqrt(shares * (1 - shares) / count)
    assert (abs(np.bincount(kept[0]) / count - shares) <= 4.5 * errors).all()
    np.testing.assert_allclose(kept[1], np.log(weights.sum()), rtol=1e-5)
