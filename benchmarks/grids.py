"""Models with a scalar state, and their exact smoothing laws on a grid."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.scipy.stats import norm, t
from scipy import stats

import jaxsmooth as js

VOLATILITY = {"phi": 0.9741, "sigma": 0.1715, "beta": 0.6315}


class Case(NamedTuple):
    model: js.Model
    params: Any
    ys: np.ndarray
    grid: np.ndarray
    inputs: Any = None

    def smooth(self, seed: int = 0, **options: Any) -> js.Estimate:
        return js.smooth(
            jax.random.key(seed), *self[:3], inputs=self.inputs, progress=False, **options
        )

    def exact(self) -> tuple[np.ndarray, np.ndarray]:
        """The means and standard deviations of `x_0..x_T`, by the forward-backward recursions."""
        model, params, grid = self.model, self.params, self.grid

        @jax.jit
        def log_moves(u: Any) -> Any:
            return jax.vmap(
                lambda x: jax.vmap(lambda z: model.log_transition(z, x, params, u))(grid)
            )(grid)

        def moves(row: int) -> np.ndarray:
            return same if self.inputs is None else np.exp(np.float64(log_moves(self.inputs[row])))

        same = np.exp(np.float64(log_moves(None))) if self.inputs is None else None
        seen = jax.vmap(
            lambda y: jax.vmap(lambda x: model.log_observation(y, x, params, None))(grid)
        )(self.ys)
        likelihoods = np.exp(np.float64(seen - seen.max(1, keepdims=True)))
        laws = [np.exp(np.float64(jax.vmap(lambda x: model.log_initial(x, params))(grid)))]
        for row, likelihood in enumerate(likelihoods):
            law = laws[-1] @ moves(row) * likelihood
            laws.append(law / law.sum())
        later = np.ones(len(grid))
        for row in reversed(range(len(likelihoods))):
            later = moves(row) @ (likelihoods[row] * later)
            later /= later.max()
            laws[row] = laws[row] * later / (laws[row] @ later)
        mean = np.array(laws) @ grid
        return mean, np.sqrt(np.array(laws) @ grid**2 - mean**2)


def agreement(result: js.Estimate, mean: np.ndarray, sd: np.ndarray, stderr: Any = 0) -> str:
    """How a result stands beside another answer, which may have a standard error of its own."""
    z = (np.asarray(result.mean) - mean) / np.hypot(result.stderr, stderr)
    return (
        f"{result.kernel}, median stderr {np.median(result.stderr / sd):.1%} of the posterior sd, "
        f"{np.mean(abs(z) < stats.t.ppf(0.975, result.num_replicates - 1)):.1%} covered, worst "
        f"|z| {abs(z).max():.1f}"
    )


def simulated(
    model: js.Model, params: Any, steps: int, grid: np.ndarray, inputs: Any = None, seed: int = 1
) -> Case:
    return Case(
        model,
        params,
        np.asarray(js.simulate(jax.random.key(seed), model, params, steps, inputs=inputs)[1]),
        grid,
        inputs,
    )


def on_ar1(
    start: float, a: float, q: float, log_observation: Callable, sample: Callable
) -> js.Model:
    return js.Model(
        lambda key, p: start + jax.random.normal(key),
        lambda key, x, p, u: a * x + q * jax.random.normal(key),
        lambda y, x, p, u: log_observation(y, x),
        lambda z, x, p, u: norm.logpdf(z, a * x, q),
        lambda x, p: norm.logpdf(x, start),
        sample_observation=lambda key, x, p, u: sample(key, x),
    )


def volatility(steps: int = 200) -> Case:
    return simulated(
        js.models.stochastic_volatility(), VOLATILITY, steps, np.linspace(-5.5, 5.5, 301)
    )


def counts() -> Case:
    return simulated(
        js.models.poisson_counts(),
        {"rho": 0.9, "variance": 0.2, "intercept": 0.5},
        200,
        np.linspace(-7, 7, 501),
    )


def student(q: float = 0.5, scale: float = 1.0, seed: int = 1) -> Case:
    model = on_ar1(
        0,
        0.9,
        q,
        lambda y, x: t.logpdf(y, 2, x, scale),
        lambda key, x: x + scale * jax.random.t(key, 2),
    )
    return simulated(model, {}, 100, np.linspace(-14, 14, 1401), seed=seed)


def growth() -> Case:
    return simulated(
        js.models.growth(),
        {"q": 10**0.5, "r": 1.0},
        100,
        np.linspace(-40, 40, 1601),
        np.arange(1, 101),
    )


def two_modes(start: float = 0.25) -> Case:
    """Only the square of a slow walk is seen, so its mirror image fits too, but less well."""
    model = on_ar1(start, 1, 0.1, lambda y, x: norm.logpdf(y, x**2, 0.5), lambda key, x: x)
    generator = np.random.default_rng(0)
    walk = 2.5 + 0.1 * generator.normal(size=30).cumsum()
    return Case(model, {}, walk**2 + 0.5 * generator.normal(size=30), np.linspace(-5, 5, 1001))
