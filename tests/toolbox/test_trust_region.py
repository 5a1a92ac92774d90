import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from jaxsmooth.toolbox import trust_region
from jaxsmooth.toolbox.trust_region import HALVINGS, MOST_GROWTH


@given(st.integers(1, 6), st.integers(0, 1000))
def test_a_step_goes_uphill_on_any_quadratic_and_stays_in_its_region(size, seed):
    rng = np.random.default_rng(seed)
    slope, half = 10 * rng.normal(size=size), rng.normal(size=(size, size))
    curvatures, axes = np.linalg.eigh(half + half.T)
    step = axes @ (slope @ axes / trust_region.concave(curvatures, 0.01))
    constrained = rng.random(size) < 0.5
    kept = trust_region.within_region(step, constrained)
    assert kept @ slope > 0 and np.abs(kept[constrained]).max(initial=0) <= 1
    np.testing.assert_allclose(kept / np.linalg.norm(kept), step / np.linalg.norm(step))
    assert (kept == step).all() == (np.abs(step[constrained]).max(initial=0) <= 1)


def test_backtracking_takes_the_longest_step_that_stands_or_gives_up():
    tried = []

    def under(limit):
        return lambda step: tried.append(step) or (step if step < limit else None)

    assert trust_region.backtrack(under(1.5), np.float64(8)) == 1 and tried == [8, 4, 2, 1]
    assert trust_region.backtrack(under(0), np.float64(8)) is None and len(tried) == 4 + HALVINGS


def test_noise_excuses_a_miss_that_the_promised_gain_does_not():
    assert trust_region.is_foretold(1, 10, 0) and not trust_region.is_foretold(5, 10, 0)
    assert trust_region.is_foretold(5, 10, 2) and not trust_region.is_foretold(np.nan, 10, 2)


@given(st.integers(4, 500), st.floats(0, 100))
def test_more_runs_close_a_shortfall_as_fast_as_they_may(count, shortfall):
    total = count + trust_region.more_runs(count, shortfall)
    assert count <= total <= MOST_GROWTH * count and total + 1 > min(shortfall, MOST_GROWTH) * count
