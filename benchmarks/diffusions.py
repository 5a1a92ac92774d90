"""Diffusions at uneven times, with no settings. Times include compilation."""

import argparse
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm, poisson
from scipy import stats

import jaxsmooth as js
from benchmarks.common import in_fresh_process, timed
from benchmarks.grids import agreement

DT = 0.05


class Diffusion(NamedTuple):
    """A scalar one, with a normal start. The grid holds all its mass."""

    start: tuple[float, float]
    drift: Callable
    diffusion: Callable
    log_observation: Callable
    sample_observation: Callable
    grid: np.ndarray

    def model(self) -> js.Model:
        return js.from_sde(
            lambda key, p: self.start[0] + self.start[1] * jax.random.normal(key),
            lambda x, p, u: self.drift(x),
            lambda x, p, u: self.diffusion(x),
            lambda y, x, p, u: self.log_observation(y, x),
            sample_observation=lambda key, x, p, u: self.sample_observation(key, x),
            dt=DT,
        )

    def exact(self, times: np.ndarray, ys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The means and sds of the discretised model, at the start and at each time."""
        grid = self.grid

        def moves(gap: float) -> tuple[np.ndarray, int]:
            count = int(np.ceil(gap / DT - 1e-3)) or 1
            centres, sds = (
                grid + self.drift(grid) * gap / count,
                self.diffusion(grid) * (gap / count) ** 0.5,
            )
            matrix = np.exp(
                -((((grid[None] - centres[:, None]) / np.reshape(sds, (-1, 1))) ** 2) / 2)
            )
            return matrix / matrix.sum(1, keepdims=True), count

        seen = [
            np.exp(np.nan_to_num(np.float64(self.log_observation(y, grid)))) if y == y else 1
            for y in ys
        ]
        laws, later = [stats.norm.pdf(grid, *self.start) * seen[0]], np.ones(len(grid))
        for gap, likelihood in zip(np.diff(times), seen[1:], strict=True):
            law, (matrix, count) = laws[-1], moves(gap)
            for _ in range(count):
                law = law @ matrix
            laws.append(law * likelihood / (law * likelihood).sum())
        for row in reversed(range(len(ys) - 1)):
            later, (matrix, count) = later * seen[row + 1], moves(times[row + 1] - times[row])
            for _ in range(count):
                later = matrix @ later / later.max()
            laws[row] = laws[row] * later
        smoothed = np.array([law / law.sum() for law in [laws[0], *laws]])
        mean = smoothed @ grid
        return mean, np.sqrt(smoothed @ grid**2 - mean**2)


CASES = {
    "reverting": Diffusion(
        (10, 1),
        lambda x: 0.7 * (10 - x),
        lambda x: 1.2,
        lambda y, x: norm.logpdf(y, x, 0.3),
        lambda key, x: x + 0.3 * jax.random.normal(key),
        np.linspace(3, 17, 801),
    ),
    "logistic": Diffusion(
        (20, 3),
        lambda x: 0.8 * x * (1 - x / 50),
        lambda x: 0.3 * x,
        lambda y, x: poisson.logpmf(y, jnp.abs(x)),
        jax.random.poisson,
        np.linspace(0.2, 180, 1201),
    ),
}


def run(name: str, longest: float = 0) -> str:
    """At 200 times whose gaps vary a hundredfold, and at others between and beyond them."""
    case, rng = CASES[name], np.random.default_rng(0)
    gaps = 0.03 * 100 ** rng.uniform(size=199)
    gaps[100] = max(gaps[100], longest)
    times, model = np.append(0, gaps.cumsum()), case.model()
    at = np.append(((times[1:] + times[:-1]) / 2)[gaps > 1], times[-1] + np.array([0.5, 2]))
    ys = js.simulate(jax.random.key(1), model, {}, times=times)[1]
    given = jax.random.key(0), model, {}, ys
    result, seconds = timed(js.smooth, *given, times=times, at=at, progress=False)
    order = np.argsort(np.append(times, at))
    exact = case.exact(np.append(times, at)[order], np.append(ys, np.nan * at)[order])
    again = timed(js.smooth, *given, times=times, at=at, **result.settings, progress=False)[1]
    return (
        f"{seconds:.0f} s, and {again:.1f} s again, for {result.labels.moves} Euler steps; "
        f"{agreement(result, *exact)}"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--longest", type=float, default=0, help="make one gap this long")
    given: Any = parser.parse_args()
    for name in given.cases:
        print(f"{name}: {in_fresh_process(run, name, given.longest)}", flush=True)
