"""A sampler that is fed the noise it would have drawn must give the state it would have given."""

import distrax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as numpyro
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax import lax, random
from tensorflow_probability.substrates.jax import distributions as tfp

from jaxsmooth.backend import jaxprs, matrices, noise

COVARIANCE = np.array([[2.0, 0.5], [0.5, 1.0]], np.float32)


def in_a_loop(key):
    return lax.scan(
        lambda x, k: (jnp.sin(x) + random.normal(k, (2,)), x),
        jnp.ones(2),
        random.split(key, 3),
        reverse=True,
    )


def in_branches(key):
    first, second = random.split(key)
    return lax.cond(
        random.normal(first) > 0,
        lambda: random.normal(second, (2,)),
        lambda: random.lognormal(second, 1, (2,)),
    )


SAMPLERS = {
    "tree": (
        lambda k: {
            n: random.normal(own, (2, 1)) for n, own in zip("ab", random.split(k), strict=True)
        },
        4,
    ),
    "multivariate": (
        lambda k: random.multivariate_normal(k, np.zeros(2, np.float32), COVARIANCE),
        2,
    ),
    "scan": (in_a_loop, 6),
    "fori": (
        lambda k: lax.fori_loop(
            0, 4, lambda i, x: x / 2 + random.normal(random.fold_in(k, i)), 1.0
        ),
        4,
    ),
    "cond": (in_branches, 5),
    "vmap": (lambda k: jax.checkpoint(jax.vmap(random.normal))(random.split(k, 3)), 3),
    "numpyro": (lambda k: numpyro.LogNormal(1.0, 0.5).sample(k), 1),
    "distrax": (
        lambda k: distrax.MultivariateNormalDiag(jnp.zeros(2), jnp.ones(2)).sample(seed=k),
        2,
    ),
    "tfp": (lambda k: tfp.Normal(1.0, 2.0).sample(seed=k), 1),
}


@pytest.mark.parametrize("name", SAMPLERS)
def test_feeding_back_the_draws_gives_the_same_state(name):
    sampler, size = SAMPLERS[name]

    @jax.jit
    def both(key):
        jaxpr = jax.make_jaxpr(sampler)(key)
        normals = noise.record(jaxpr, [key]).normals
        assert normals.shape == (size,) and noise.count(jaxpr)[0] == size
        return jax.tree.leaves(sampler(key)), *(
            noise.feed(jaxpr, z, [random.key(99)]) for z in (normals, normals + 1)
        )

    with jax.debug_key_reuse(False), jax.numpy_rank_promotion("allow"):
        for seed in range(4):
            own, fed, other = both(random.key(seed))
            for expected, found in zip(own, fed, strict=True):
                np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-6)
            assert not np.allclose(own[0], other[0])


@pytest.mark.parametrize(
    "sampler",
    [
        random.uniform,
        lambda k: random.t(k, 3.0),
        lambda k: lax.while_loop(
            lambda x: x < 1, lambda x: x + random.normal(random.fold_in(k, 1)) ** 2, 0.0
        ),
    ],
)
def test_anything_else_is_refused(sampler):
    with jax.debug_key_reuse(False), pytest.raises(noise.UnknownDrawError):
        noise.count(jax.make_jaxpr(sampler)(random.key(0)))


@pytest.mark.parametrize(
    ("function", "jumps", "kinks"),
    [
        (lambda x, y: jax.nn.softplus(x) * jnp.where(y > 0, y, 1), False, False),
        (lambda x, y: jnp.abs(x - y), False, True),
        (lambda x, y: jnp.where(x > y, 1.0, x), True, False),
        (lambda x, y: lax.fori_loop(0, 2, lambda _, z: jnp.floor(z), x), True, False),
    ],
)
def test_jumps_and_kinks_are_seen_only_in_what_is_marked(function, jumps, kinks):
    jaxpr = jax.make_jaxpr(function)(1.0, 2.0)
    assert (jaxprs.may_jump(jaxpr, [True, False]), jaxprs.may_kink(jaxpr, [True, False])) == (
        jumps,
        kinks,
    )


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
