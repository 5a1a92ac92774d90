"""Weighted draws against exact laws. Those of one normal are integrated, so nothing is random."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats
from support import TOLERANCE, sample_z

from jaxsmooth.models.counts import log_count
from jaxsmooth.tracing.laws import categories, counts, reals
from jaxsmooth.tracing.laws.law import Look

Z = np.linspace(-8, 8, 400_001)
CELLS = stats.norm.pdf(Z) * (Z[1] - Z[0])
COUNTS = [(counts.Poisson(), (m,), stats.poisson(m)) for m in (2**-10, 0.5, 7.875, 8, 30, 1e4, 1e7)]
COUNTS += [
    (counts.Binomial(), (n, p), stats.binom(n, p))
    for n, p in [(1, 2**-10), (12, 0.5), (17, 0.5), (500, 63 / 64), (3e6, 2**-19), (1.6e7, 0.625)]
]
QUANTILES = [1e-4, 0.02, 0.3, 0.5, 0.8, 0.99, 0.9999]


@functools.partial(jax.jit, static_argnums=0)
def drawn(law, normals, look, args):
    """The draws and their log weights, untilted if there is no `look`."""

    def one(own):
        if look is None:
            return law.draw(own, *args)
        found = law.draw_tilted(own, look, *args)
        return found.draw, found.log_weight

    return jax.vmap(one, 1)(normals)


def cdf_error(law, args, exact, look=None, weighs=True):
    args = tuple(jnp.asarray(a, float) for a in args)
    values, log_weights = np.float64(drawn(law, Z[None], look, args))
    points = np.append(exact.ppf(QUANTILES), np.inf)
    found = (CELLS * np.exp(log_weights if weighs else 0)) @ (values[:, None] <= points[None])
    return np.abs(found - exact.cdf(points)).max()


@pytest.mark.parametrize(("law", "args", "exact"), COUNTS)
def test_counts_have_their_exact_masses(law, args, exact):
    points = exact.ppf(QUANTILES)
    found = jax.jit(law.log_mass)(*jnp.broadcast_arrays(points, *map(float, args)))
    np.testing.assert_allclose(found, exact.logpmf(points), atol=3e-4)
    assert cdf_error(law, args, exact) < 1e-4
    for push, from_prior in (0.7, False), (-0.4, False), (0.7, True):
        sd = max(exact.std(), 1)
        look = Look(push, push / sd, 0.2 / sd**2, from_prior)
        assert cdf_error(law, args, exact, look) < 2e-4


def test_without_their_weights_they_do_not():
    law, args, exact = COUNTS[3]
    assert cdf_error(law, args, exact, weighs=False) > 5e-4
    assert cdf_error(law, args, exact, Look(0.7, 0.2, 0.0, False), weighs=False) > 0.1


@pytest.mark.parametrize(
    ("law", "args", "masses"),
    [
        (counts.Bernoulli(), (0.2,), [0.8, 0.2]),
        (categories.Categorical(False), ([1.0, 0, 3, 4],), [1 / 8, 0, 3 / 8, 1 / 2]),
        (categories.Categorical(True), ([0.0, -np.inf, 1],), special.softmax([0, -np.inf, 1])),
    ],
)
def test_choices(law, args, masses):
    exact = stats.rv_discrete(values=(range(len(masses)), masses))
    for look in None, Look(0.5, 1.0, 0.5, False):
        assert cdf_error(law, args, exact, look) < 2e-4


@pytest.mark.parametrize(
    ("law", "argument", "exact"),
    [(reals.Gamma(), shape, stats.gamma(shape)) for shape in (0.1, 1.0, 20.0, 1e6)]
    + [(reals.LogGamma(), shape, stats.loggamma(shape)) for shape in (0.001, 3.0)]
    + [(reals.Student(), degrees, stats.t(degrees)) for degrees in (1.0, 4.0, 300.0)],
)
def test_reals(law, argument, exact):
    normals = np.random.default_rng(0).normal(size=(1 + law.spares, 200_000))
    levels, sd = np.array([0.05, 0.4, 0.7, 0.97]), max(np.ptp(exact.ppf([0.1, 0.9])), 1)
    for look in None, Look(0.0, 0.3 / sd, 0.0, False), Look(0.2, 0.0, 0.05 / sd**2, True):
        values, log_weights = drawn(law, normals, look, (jnp.asarray(argument),))
        below = np.asarray(law.output(values, argument))[:, None] <= exact.ppf(levels)[None]
        assert np.abs(sample_z(np.exp(log_weights)[:, None] * below, levels)).max() < TOLERANCE


@pytest.mark.parametrize("mean", [0.001, 2.0, 900.0, 1e7])
@pytest.mark.parametrize("dispersion", [1e-6, 0.03, 8.0])
def test_the_negative_binomial_keeps_its_digits(mean, dispersion):
    exact = stats.nbinom(1 / dispersion, 1 / (1 + mean * dispersion))
    points = np.float32(exact.ppf(QUANTILES))
    found = jax.jit(log_count)(points, mean, dispersion)
    np.testing.assert_allclose(found, exact.logpmf(np.float64(points)), atol=3e-4)
