"""Linear algebra on small matrices, inside loops over time.

At a few rows a call to BLAS or LAPACK costs far more than its arithmetic, and cannot be fused.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxsmooth.toolbox import trees

_SMALL = 4
# cuSOLVER counts the workspace of a batched `eigh` in 32 bits, which some two million small
# matrices overflow. So one call takes a limited number of matrices, and of entries.
_MOST_MATRICES, _MOST_ENTRIES = 2**17, 2**26


def times(matrix: Array, other: Array) -> Array:
    """`matrix @ other`, in full precision on a TPU too."""
    if not 0 < matrix.shape[1] <= _SMALL:
        return jnp.matmul(matrix, other, precision="highest")
    columns = matrix if other.ndim == 1 else matrix[..., None]
    return sum(
        (columns[:, i] * other[i : i + 1] for i in range(1, len(other))), columns[:, 0] * other[:1]
    )


def dot(first: Array, second: Array) -> Array:
    """The inner product of two vectors."""
    return times(first[None], second)[0] if len(first) <= _SMALL else (first * second).sum()


def triangle(matrix: Array) -> Array:
    """An upper triangular `R` with `R'R = matrix' matrix`, for a matrix that is not wide."""
    size = matrix.shape[1]
    if size > _SMALL:
        return jnp.linalg.qr(matrix, mode="r")
    rows = []
    for index in range(size):  # Modified Gram-Schmidt.
        column = matrix[:, index]
        length = jnp.sqrt(dot(column, column))
        unit = column / jnp.where(length > 0, length, 1)
        rows.append(jnp.where(jnp.arange(size) >= index, times(matrix.T, unit), 0))
        matrix = matrix - unit[:, None] * rows[-1][None]
    return jnp.stack(rows)


def invert_triangle(upper: Array) -> Array:
    """The inverse of an upper triangular matrix."""
    size, eye = len(upper), np.eye(len(upper), dtype=upper.dtype)
    if not 0 < size <= _SMALL:
        return lax.linalg.triangular_solve(upper, eye, left_side=True)
    rows: dict[int, Array] = {}
    for index in reversed(range(size)):  # Back substitution.
        known = sum(upper[index, later] * row for later, row in rows.items())
        rows[index] = (eye[index] - known) / upper[index, index]
    return jnp.stack([rows[index] for index in range(size)])


def inverse_root(precision: Array) -> Array:
    """The upper triangular `S` with `S S'` the inverse; NaN unless the matrix is positive."""
    if len(precision) == 1:
        return lax.rsqrt(precision)
    return invert_triangle(jnp.linalg.cholesky(precision).T)


def product(matrix: Array, other: Array) -> Array:
    """As `times`, for code that is differentiated: its terms would take long to compile."""
    if not 1 < matrix.shape[1] <= _SMALL:
        return times(matrix, other)
    return ((matrix if other.ndim == 1 else matrix[..., None]) * other[None]).sum(1)


def lower_root(covariance: Array) -> Array:
    """The Cholesky factor, with a zero column wherever a singular matrix has no pivot."""
    size = len(covariance)
    floor = 4 * size * jnp.finfo(covariance.dtype).eps * jnp.diag(covariance)

    def column(rest: Array, index: Any) -> tuple[Array, Array]:
        pivot = rest[index, index]
        absent = jnp.abs(pivot) <= floor[index]
        found = rest[:, index] / jnp.sqrt(jnp.where(absent, 1, pivot))
        found = jnp.where(absent | (jnp.arange(size) < index), 0, found)
        return rest - found[:, None] * found[None], found

    return lax.scan(
        column, (covariance + covariance.T) / 2, jnp.arange(size), unroll=size <= _SMALL
    )[1].T


def positive_root(symmetric: Array) -> Array:
    """`G` such that `G'G` is the matrix with its negative eigenvalues set to zero."""
    if len(symmetric) == 1:
        return jnp.sqrt(jnp.maximum(symmetric, 0))
    # A unit diagonal makes the result the same in any units, and shows what is only round-off.
    scale = jnp.sqrt(jnp.abs(jnp.diag(symmetric)))
    scale = jnp.where(scale > 0, scale, 1)
    values, vectors = _eigh(symmetric / jnp.outer(scale, scale))
    floor = 16 * jnp.finfo(values.dtype).eps * jnp.abs(values).max()
    return jnp.sqrt(jnp.where(values > floor, values, 0))[:, None] * vectors.T * scale[None]


@custom_vmap
def _eigh(matrices: Array) -> tuple[Array, Array]:
    """As `jnp.linalg.eigh`, in chunks if the batch is very large."""
    *batch, size, _ = matrices.shape
    count = math.prod(batch)
    rounds = -(-count // max(min(_MOST_MATRICES, _MOST_ENTRIES // size**2), 1))
    if rounds <= 1:
        return tuple(jnp.linalg.eigh(matrices))
    chunks = matrices.reshape(count, size, size)[trees.chunks(count, rounds)[0]]
    values, vectors = (lax.collapse(x, 0, 2)[:count] for x in lax.map(jnp.linalg.eigh, chunks))
    return values.reshape(*batch, size), vectors.reshape(matrices.shape)


@_eigh.def_vmap
def _eigh_of_batch(size: int, batched: list[bool], matrices: Array) -> Any:
    return _eigh(matrices), (batched[0], batched[0])
