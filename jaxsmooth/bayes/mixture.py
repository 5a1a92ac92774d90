"""A mixture of Student laws, from which parameters are proposed."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsmooth.toolbox import streams
from jaxsmooth.toolbox.backend.matrices import times
from jaxsmooth.toolbox.streams import Use

# Tails heavier than those of most posteriors keep the weights bounded.
DEGREES = 5


class Mixture(NamedTuple):
    """One row for each part. A `root` times its transpose is the part's scale matrix."""

    shares: Any
    centres: Any
    roots: Any
    inverse_roots: Any
    log_determinants: Any

    def draw(self, key: Array) -> Array:
        size = self.centres.shape[1]
        normals = jax.random.normal(streams.within_sweep(key, Use.MOVE), (size + DEGREES,))
        uniform = jax.random.uniform(streams.within_sweep(key, Use.RESAMPLE))
        part = (self.shares.cumsum()[:-1] < uniform).sum()
        white = normals[:size] / jnp.sqrt((normals[size:] ** 2).mean())
        return self.centres[part] + times(self.roots[part], white)

    def squared_distances(self, z: Array) -> Array:
        """From the centre of each part, in its own scale."""
        return (jax.vmap(times)(self.inverse_roots, z[None] - self.centres) ** 2).sum(1)

    def log_density(self, z: Array) -> Array:
        constant, tails = log_student_terms(self.squared_distances(z), len(z))
        return constant + jax.nn.logsumexp(jnp.log(self.shares) - self.log_determinants + tails)


def log_student_terms(squares: Array, size: int) -> tuple[float, Array]:
    """The constant of a standard Student log density, and the rest at these squared distances."""
    constant = math.lgamma((DEGREES + size) / 2) - math.lgamma(DEGREES / 2)
    constant -= size * math.log(DEGREES * math.pi) / 2
    return constant, -(DEGREES + size) / 2 * jnp.log1p(squares / DEGREES)
