import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from jaxsmooth.toolbox.regression import derivatives, num_terms, quadratic_terms


@given(st.integers(0, 5), st.integers(0, 1000))
def test_a_quadratic_is_recovered_from_its_values(size, seed):
    rng = np.random.default_rng(seed)
    slope, half = rng.normal(size=size), rng.normal(size=(size, size))
    points = rng.normal(size=(2 * num_terms(size), size))
    values = 3 + points @ slope + ((points @ half) * points).sum(1)
    fitted = np.linalg.lstsq(quadratic_terms(points), values)[0]
    assert len(fitted) == num_terms(size) and np.isclose(fitted[-1], 3)
    for found, truth in zip(derivatives(fitted, size), (slope, half + half.T), strict=True):
        np.testing.assert_allclose(found, truth, atol=1e-6)
