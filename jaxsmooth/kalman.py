"""The exact filter, smoother and likelihood of a linear Gaussian model."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy import linalg

from jaxsmooth.data import rows
from jaxsmooth.data.layout import Given, Timing
from jaxsmooth.data.parts import Parts
from jaxsmooth.model.bind import to_parameters
from jaxsmooth.toolbox import trees
from jaxsmooth.toolbox.backend.matrices import lower_root

__all__ = ["LinearGaussian", "Posterior", "smooth"]

# How near the two forms must be, in log-likelihood and in standard deviations, to trust
# derivatives.
_AGREEMENT = 0.02


class LinearGaussian(NamedTuple):
    """`x_0 ~ N(m, P)`, `x_t = A x_{t-1} + N(0, Q)`, `y_t = H x_t + N(0, R)`.

    It is also the `params` of `js.models.linear_gaussian`. Scalars will do for a scalar model.
    """

    initial_mean: Any
    initial_cov: Any
    transition: Any
    transition_cov: Any
    observation: Any
    observation_cov: Any


class Posterior(NamedTuple):
    """The exact answers, for `x_0..x_T`. With a scalar state, `covariances` holds variances."""

    means: Array
    covariances: Array
    filtered_means: Array
    log_likelihood: Array


def smooth(system: LinearGaussian, ys: Any, *, freq: Any = None) -> Posterior:
    """Kalman smoothing. Any entry of `ys` may be NaN, and any covariance singular.

    It works with square roots, so a vague start does no harm in float32. Everything can be
    differentiated, but derivatives use the covariances themselves: where those lose their digits,
    the derivatives are NaN and float64 is needed. Labels and `freq` are read as in `js.smooth`.

    Example:
        >>> system = js.kalman.LinearGaussian(0.0, 1.0, 1.0, 0.0, 1.0, 1.0)
        >>> print(f"{js.kalman.smooth(system, [3.0]).means[0]:.3f}")
        1.500
    """
    given = Given(Parts.of("ys", ys, are_measurements=True), Parts.of("inputs", None))
    (layout,) = rows.laid_out([given], Timing(freq=freq), lambda _: [])
    system = to_parameters(LinearGaussian(*(jnp.asarray(m, float) for m in system))).whole()
    matrices = as_matrices(system)
    ys = jnp.asarray(layout.y, float).reshape(layout.ends[-1], -1)
    d, p = len(matrices.initial_mean), ys.shape[1]
    expected = LinearGaussian((d,), (d, d), (d, d), (d, d), (p, d), (p, p))
    for name, matrix, shape in zip(system._fields, matrices, expected, strict=True):
        if matrix.shape != shape:
            raise ValueError(
                f"With {d} state components and {p} columns of ys, {name} must have shape {shape}, "
                f"but has {matrix.shape}."
            )
    with jax.default_matmul_precision("highest"):
        posterior = _smooth(matrices, ys)
    if len(layout.ends) < len(ys):
        shown = np.append(0, layout.ends)
        means, covariances, filtered_means = (x[shown] for x in posterior[:3])
        posterior = Posterior(means, covariances, filtered_means, posterior.log_likelihood)
    if system.initial_mean.ndim:
        return posterior
    return jax.tree.map(lambda leaf: leaf.reshape(leaf.shape[:1]), posterior)


def as_matrices(system: LinearGaussian) -> LinearGaussian:
    """A vector and five matrices, also for a scalar model."""
    return LinearGaussian(jnp.atleast_1d(system[0]), *map(jnp.atleast_2d, system[1:]))


class Innovation(NamedTuple):
    """The observed part of a row: `H`, the residual, its covariance's factor, its log density."""

    observation: Array
    residual: Array
    factor: tuple[Array, bool]
    log_density: Array


def innovation(system: LinearGaussian, mean: Array, cov: Array, y: Array) -> Innovation:
    """Compare `y` with a state `N(mean, cov)`. A missing entry is made independent of all else."""
    seen = ~jnp.isnan(y)
    observation = system.observation * seen[:, None]
    noise = jnp.where(seen[:, None] & seen[None], system.observation_cov, jnp.eye(len(y)))
    residual = jnp.where(seen, y, 0) - observation @ mean
    root = jnp.linalg.cholesky(observation @ cov @ observation.T + noise)
    white = linalg.solve_triangular(root, jnp.eye(len(y)), lower=True) @ residual
    constant = jnp.log(jnp.diag(root)).sum() + seen.sum() * jnp.log(2 * jnp.pi) / 2
    return Innovation(observation, residual, (root, True), -(white**2).sum() / 2 - constant)


def condition(system: LinearGaussian, mean: Array, cov: Array, y: Array) -> tuple[Array, Array]:
    """The mean and covariance of a state `N(mean, cov)` once `y` is seen."""
    observation, residual, factor, _ = innovation(system, mean, cov, y)
    gain = linalg.cho_solve(factor, observation @ cov).T
    # Joseph's form stays positive in float32.
    kept = jnp.eye(len(mean)) - gain @ observation
    return mean + gain @ residual, kept @ cov @ kept.T + gain @ system.observation_cov @ gain.T


@jax.jit
def _by_rotations(system: LinearGaussian, ys: Array) -> Posterior:
    """Each state is `mean + root e` with standard normal `e`, and each step a rotation of such.

    Going back undoes the rotations, so no covariance is subtracted or inverted.
    """
    size, width, noise = len(system.initial_mean), ys.shape[1], lower_root(system.transition_cov)

    def forward(state: tuple[Array, Array], y: Array) -> Any:
        seen = ~jnp.isnan(y)
        observation, mean = system.observation * seen[:, None], system.transition @ state[0]
        error = lower_root(
            jnp.where(seen[:, None] & seen[None], system.observation_cov, jnp.eye(width))
        )
        spread = jnp.concatenate([system.transition @ state[1], noise], 1)
        joint = jnp.block([[observation @ spread, error], [spread, jnp.zeros((size, width))]])
        rotation, upper = jnp.linalg.qr(joint.T, mode="complete")
        root = upper[:width, :width].T
        white = linalg.solve_triangular(
            root, jnp.where(seen, y, 0) - observation @ mean, lower=True
        )
        constant = jnp.log(jnp.abs(jnp.diag(root))).sum() + seen.sum() * jnp.log(2 * jnp.pi) / 2
        later = mean + upper[:width, width:].T @ white, upper[width : width + size, width:].T
        return later, (state, rotation[:size], white, -(white**2).sum() / 2 - constant)

    def backward(later: tuple[Array, Array], given: Any) -> Any:
        (mean, root), rotation, white = given
        seen, kept, free = jnp.split(rotation, [width, width + size], 1)
        shift = seen @ white + kept @ later[0]
        spread = jnp.linalg.qr(jnp.concatenate([kept @ later[1], free], 1).T, mode="r").T
        return (shift, spread), (mean + root @ shift, root @ spread)

    start = system.initial_mean, lower_root(system.initial_cov)
    last, (*steps, log_densities) = lax.scan(forward, start, ys)
    _, smoothed = lax.scan(backward, (jnp.zeros(size), jnp.eye(size)), steps, reverse=True)
    means, roots = trees.append(smoothed, last)
    return Posterior(
        means, roots @ roots.swapaxes(1, 2), trees.append(steps[0][0], last[0]), log_densities.sum()
    )


@jax.custom_jvp
def _smooth(system: LinearGaussian, ys: Array) -> Posterior:
    return _by_rotations(system, ys)


@_smooth.defjvp
def _derivatives(primals: Any, tangents: Any) -> tuple[Posterior, Posterior]:
    # The root of a singular covariance has no derivative.
    with jax.default_matmul_precision("highest"):
        exact, (plain, slopes) = _smooth(*primals), jax.jvp(_by_covariances, primals, tangents)
    scale = jnp.sqrt(jnp.einsum("tii->ti", exact.covariances)) + 1e-3 * jnp.abs(exact.means).max(
        0, keepdims=True
    )
    filters = jnp.abs(plain.log_likelihood - exact.log_likelihood) < _AGREEMENT + 1e-5 * jnp.abs(
        exact.log_likelihood
    )
    smooths = filters & (jnp.abs(plain.means - exact.means) <= _AGREEMENT * scale + 1e-30).all()
    factors = (jnp.where(sound, 1, jnp.nan) for sound in (smooths, smooths, filters, filters))
    return exact, Posterior(*map(jnp.multiply, slopes, factors))


@jax.jit
def _by_covariances(system: LinearGaussian, ys: Array) -> Posterior:
    transition = system.transition

    def forward(state: tuple[Array, Array], y: Array) -> Any:
        mean = transition @ state[0]
        cov = transition @ state[1] @ transition.T + system.transition_cov
        log_density = innovation(system, mean, cov, y).log_density
        return condition(system, mean, cov, y), (state, (mean, cov), log_density)

    def backward(later: tuple[Array, Array], given: Any) -> Any:
        (mean, cov), (predicted_mean, predicted_cov) = given
        # Scaling first keeps components with small units from being cut by the pseudo-inverse.
        scale = lax.rsqrt(jnp.where(jnp.diag(predicted_cov) > 0, jnp.diag(predicted_cov), 1))
        scales = jnp.outer(scale, scale)
        gain = (
            cov @ transition.T @ (jnp.linalg.pinv(predicted_cov * scales, hermitian=True) * scales)
        )
        state = (
            mean + gain @ (later[0] - predicted_mean),
            cov + gain @ (later[1] - predicted_cov) @ gain.T,
        )
        return state, state

    last, (filtered, predicted, log_densities) = lax.scan(forward, tuple(system[:2]), ys)
    _, smoothed = lax.scan(backward, last, (filtered, predicted), reverse=True)
    means, covariances = trees.append(smoothed, last)
    return Posterior(means, covariances, trees.append(filtered[0], last[0]), log_densities.sum())
