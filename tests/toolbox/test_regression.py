import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from jaxsmooth.toolbox.regression import (
    derivatives,
    design,
    fewest_points,
    num_terms,
    quadratic_terms,
    robust,
)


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


def test_a_wild_value_does_not_rule_the_fit_and_the_errors_are_of_the_right_size():
    rng, slope, misses = np.random.default_rng(0), np.array([1.0, -2.0, 0.5]), []
    for _ in range(40):
        points = design(rng, 3, 2 * fewest_points(3))
        values = points @ slope - (points**2).sum(1) / 2 + 0.3 * rng.normal(size=len(points))
        rows = robust(quadratic_terms(points), values)
        misses.append((rows[0, :3] - slope) / np.linalg.norm(rows[1:, :3], axis=0))
    assert 0.8 < np.std(misses) < 1.25
    values[0] -= 300
    terms = quadratic_terms(points)
    assert np.abs(robust(terms, values)[0, :3] - slope).max() < 0.2
    assert np.abs(np.linalg.lstsq(terms, values)[0][:3] - slope).max() > 1
