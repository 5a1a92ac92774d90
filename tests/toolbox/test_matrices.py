import jax
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from jaxsmooth.toolbox.backend import matrices


@jax.jit
def _roots(matrix):
    square = matrix.T @ matrix
    return (
        square,
        matrices.triangle(matrix),
        matrices.lower_root(square).T,
        matrices.positive_root(square),
    )


@given(st.integers(0, 10_000), st.sampled_from([2, 6]), st.booleans())
def test_every_root_squares_to_its_matrix(seed, size, singular):
    matrix = np.random.default_rng(seed).normal(size=(2 * size, size)) * np.logspace(-2, 2, size)
    matrix[:, 0] *= not singular
    square, *roots = map(np.asarray, _roots(matrix))
    scale = np.sqrt(np.outer(np.diag(square), np.diag(square)))
    for root in roots:
        assert (abs(root.T @ root - square) <= 1e-4 * scale).all()
