"""Hard problems, with their exact answers by forward-backward on a grid.

`python -m benchmarks.wild_cases NAME...` smooths each with no settings, and `coverage` counts
intervals at the level shift. Most have one state only so that the answer can be exact.
"""

import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, random
from jax.scipy.stats import binom, norm, poisson, t
from scipy import stats

import jaxsmooth as js
from benchmarks import tracking
from benchmarks.common import in_fresh_process, timed


class Case(NamedTuple):
    model: js.Model
    ys: np.ndarray
    mean: np.ndarray
    sd: np.ndarray
    error: Any = 0


def exact(grid: np.ndarray, start: np.ndarray, moves: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Smoothing means and sds. `moves` is `[from, to]`, and `seen` the likelihoods `[T, grid]`."""
    laws = [start / start.sum()]
    for row in seen:
        mass = laws[-1] @ moves * row
        laws.append(mass / mass.sum())
    future = np.ones(len(grid))
    for step in reversed(range(len(seen))):
        future = moves @ (seen[step] * future)
        future /= future.max()
        laws[step] = laws[step] * future / (laws[step] @ future)
    mean = np.array(laws) @ grid
    return np.array([mean, np.sqrt(np.maximum(np.array(laws) @ grid**2 - mean**2, 0))])


def walk(rng: np.random.Generator, x: float, drift: Callable, sd: float, steps: int) -> np.ndarray:
    return np.array([x := drift(x) + sd * rng.normal() for _ in range(steps)])


def gaussian_steps(
    grid: np.ndarray, start: tuple, drift: Callable, sd: float, log_seen: Callable, ys: np.ndarray
) -> Case:
    model = js.Model(
        lambda key, p: start[0] + start[1] * random.normal(key),
        lambda key, x, p, u: drift(x) + sd * random.normal(key),
        lambda y, x, p, u: log_seen(y, x),
        lambda x_next, x, p, u: norm.logpdf(x_next, drift(x), sd),
    )
    logs = np.asarray(log_seen(ys[:, None], grid[None]), float)
    moves, seen = (
        stats.norm.pdf(grid, drift(grid)[:, None], sd),
        np.exp(logs - logs.max(1, keepdims=True)),
    )
    return Case(model, ys, *exact(grid, stats.norm.pdf(grid, *start), moves, seen))


def gamma_noise() -> Case:
    """A positive state under gamma noise, seen through large counts."""
    rng, x, grid = np.random.default_rng(9), 1.0, np.exp(np.linspace(-2.5, 2, 1500))
    ys = rng.poisson(3000 * np.array([x := x**0.8 * rng.gamma(20) / 20 for _ in range(200)]))
    model = js.Model(
        lambda key, p: random.gamma(key, 20.0) / 20,
        lambda key, x, p, u: x**0.8 * random.gamma(key, 20.0) / 20,
        lambda y, x, p, u: poisson.logpmf(y, 3000 * x),
    )
    start, moves = (
        stats.gamma.pdf(grid, 20, scale=mean / 20) * grid for mean in (1, grid[:, None] ** 0.8)
    )
    return Case(model, ys, *exact(grid, start, moves, stats.poisson.pmf(ys[:, None], 3000 * grid)))


def herd() -> Case:
    """Whole animals that survive, are born and are nearly all counted."""
    rng, n, grid, kept = np.random.default_rng(10), 500, np.arange(350, 680), np.arange(700)
    ys = rng.binomial([n := rng.binomial(n, 0.8) + rng.poisson(100) for _ in range(150)], 0.97)

    def year(key: Array, n: Array, p: Any, u: Any) -> Array:
        first, second = random.split(key)
        return random.binomial(first, n, 0.8) + random.poisson(second, 100.0)

    model = js.Model(
        lambda key, p: random.poisson(key, 500.0).astype(float),
        year,
        lambda y, n, p, u: binom.logpmf(y, n, 0.97),
    )
    moves = stats.binom.pmf(kept, grid[:, None], 0.8) @ stats.poisson.pmf(grid - kept[:, None], 100)
    return Case(
        model,
        ys,
        *exact(grid, stats.poisson.pmf(grid, 500), moves, stats.binom.pmf(ys[:, None], grid, 0.97)),
    )


def level_shift() -> Case:
    """Student steps, of which one is fifty scales long."""
    rng, grid = np.random.default_rng(6), np.linspace(-6, 10, 1600)
    steps = 0.1 * rng.standard_t(3, 100)
    steps[50] = 5
    ys = np.cumsum(steps) + 0.5 * rng.normal(size=100)
    model = js.Model(
        lambda key, p: random.normal(key),
        lambda key, x, p, u: x + 0.1 * random.t(key, 3),
        lambda y, x, p, u: norm.logpdf(y, x, 0.5),
        lambda x_next, x, p, u: t.logpdf(x_next, 3, x, 0.1),
    )
    moves = stats.t.pdf(grid, 3, grid[:, None], 0.1)
    return Case(
        model, ys, *exact(grid, stats.norm.pdf(grid), moves, stats.norm.pdf(ys[:, None], grid, 0.5))
    )


def regimes() -> Case:
    """Six sticky regimes over 3,000 steps."""
    rng, regime, grid = np.random.default_rng(11), 0, np.arange(6)
    moves = 0.97 * np.eye(6) + 0.005
    ys = np.array(
        [regime := rng.choice(6, p=moves[regime]) for _ in range(3000)]
    ) + 0.8 * rng.normal(size=3000)
    model = js.Model(
        lambda key, p: random.randint(key, (), 0, 6),
        lambda key, x, p, u: random.categorical(key, jnp.log(moves)[x]),
        lambda y, x, p, u: norm.logpdf(y, x, 0.8),
        lambda x_next, x, p, u: jnp.log(moves)[x, x_next],
    )
    return Case(model, ys, *exact(grid, np.ones(6), moves, stats.norm.pdf(ys[:, None], grid, 0.8)))


def censored() -> Case:
    """Precise readings, half of them below a detection limit."""
    rng = np.random.default_rng(6)
    ys = np.maximum(walk(rng, 0, lambda x: 0.9 * x, 0.5, 400) + 0.05 * rng.normal(size=400), 0)

    def log_seen(y: Any, x: Any) -> Array:
        return jnp.where(y > 0, norm.logpdf(y, x, 0.05), norm.logcdf(-x / 0.05))

    return gaussian_steps(np.linspace(-7, 6, 1300), (0, 1), lambda x: 0.9 * x, 0.5, log_seen, ys)


def share() -> Case:
    """A share that moves by a beta law, in large polls."""
    rng, x, grid = np.random.default_rng(4), 0.5, np.linspace(0.0005, 0.9995, 2000)

    def shapes(x: Any) -> tuple[Any, Any]:
        return 40 * (0.1 + 0.8 * x), 40 * (0.9 - 0.8 * x)

    ys = rng.binomial(20_000, [x := rng.beta(*shapes(x)) for _ in range(200)])
    model = js.Model(
        lambda key, p: random.beta(key, 20.0, 20.0),
        lambda key, x, p, u: random.beta(key, *shapes(x)),
        lambda y, x, p, u: binom.logpmf(y, 20_000, x),
    )
    laws = stats.beta.pdf(grid, 20, 20), stats.beta.pdf(grid, *shapes(grid[:, None]))
    return Case(model, ys, *exact(grid, *laws, stats.binom.pmf(ys[:, None], 20_000, grid)))


def grades() -> Case:
    """Only a grade from 0 to 4 is recorded, so the likelihood is flat with steep edges."""
    rng, edges = np.random.default_rng(5), np.array([-1e3, 0.5, 1.5, 2.5, 3.5, 1e3])
    x = walk(rng, 2, lambda x: 0.2 + 0.9 * x, 0.4, 500)
    ys = np.digitize(x + 0.05 * rng.normal(size=500), edges) - 1

    def log_seen(y: Any, x: Any) -> Array:
        lower, upper = (jnp.asarray(edges)[jnp.asarray(y, int) + side] for side in (0, 1))
        # By symmetry the nearer tail is used, which keeps its digits.
        middle, half = (lower + upper) / 2, (upper - lower) / 2
        near, far = (norm.logcdf((end - abs(x - middle)) / 0.05) for end in (half, -half))
        return near + jnp.log1p(-jnp.exp(far - near))

    grid = np.linspace(-3, 7, 1200)
    return gaussian_steps(grid, (2, 1), lambda x: 0.2 + 0.9 * x, 0.4, log_seen, ys)


def fork() -> Case:
    """Only the square is seen. For 2,900 steps that is harmless; then the sign is in doubt."""
    rng = np.random.default_rng(3)
    x = walk(rng, 3, lambda x: 3 + 0.995 * (x - 3), 0.05, 3000)
    x[-150:] = np.maximum(abs(np.linspace(x[-151], -1.2, 150)), 0.42)
    ys = x**2 + 0.15 * rng.normal(size=3000)
    return gaussian_steps(
        np.linspace(-3, 6, 900),
        (3, 0.3),
        lambda x: x,
        0.12,
        lambda y, x: norm.logpdf(y, x * x, 0.15),
        ys,
    )


def turns() -> Case:
    """A target that cruises or turns, against a long run of a Gibbs sampler."""
    regimes, ys = tracking.simulated(150)
    return Case(tracking.MODEL, ys, *tracking.by_gibbs(regimes, ys, 64, 400))


def field(size: int) -> Case:
    """Log-rates at many sites, as one state. They are independent only for the exact answer."""
    rng, grid = np.random.default_rng(13), np.linspace(-4, 4, 300)
    x = 0.6 * rng.normal(size=size)
    ys = np.array(
        [rng.poisson(3 * np.exp(x := 0.85 * x + 0.3 * rng.normal(size=size))) for _ in range(40)]
    )
    model = js.Model(
        lambda key, p: 0.6 * random.normal(key, (size,)),
        lambda key, x, p, u: 0.85 * x + 0.3 * random.normal(key, (size,)),
        lambda y, x, p, u: poisson.logpmf(y, 3 * jnp.exp(x)).sum(),
        lambda x_next, x, p, u: norm.logpdf(x_next, 0.85 * x, 0.3).sum(),
    )
    laws = stats.norm.pdf(grid, 0, 0.6), stats.norm.pdf(grid, 0.85 * grid[:, None], 0.3)
    sites = [exact(grid, *laws, stats.poisson.pmf(y[:, None], 3 * np.exp(grid))) for y in ys.T]
    return Case(model, ys, *np.transpose(sites, (1, 2, 0)))


CASES = {f.__name__: f for f in (gamma_noise, herd, level_shift, regimes, censored, fork, turns)}
CASES |= {"share": share, "grades": grades}
CASES |= {"field60": lambda: field(60), "field200": lambda: field(200)}


def smoothed(case: Case, seed: int) -> tuple[js.Estimate, np.ndarray, np.ndarray]:
    """The result, and its means and errors in the shape of the case's."""
    result = js.smooth(jax.random.key(seed), case.model, {}, case.ys, progress=False)
    return result, as_case(case, result.mean), as_case(case, result.stderr)


def as_case(case: Case, tree: Any) -> np.ndarray:
    return np.column_stack(jax.tree.leaves(tree)).reshape(case.mean.shape)


def report(name: str) -> str:
    case = CASES[name]()
    (result, mean, stderr), seconds = timed(smoothed, case, 0)
    # A state that is all but certain has no spread to compare with.
    open_ = case.sd > 1e-2 * np.median(case.sd)
    errors, off = stderr[open_] / case.sd[open_], abs(mean - case.mean)[open_]
    z = off / np.hypot(stderr, case.error)[open_]
    reach = np.hypot(as_case(case, result.interval()[1]) - mean, 1.96 * case.error)[open_]
    return (
        f"{name}: {seconds:.0f} s, {result.kernel}, stderr {np.median(errors):.1%} of the "
        f"posterior sd and at worst {errors.max():.1%}, worst |z| "
        f"{z.max():.1f} of {len(z)}, with {np.mean(off <= reach):.1%} covered; worst miss "
        f"{np.max(off / case.sd[open_]):.1%} of the sd"
    )


def coverage_at_the_shift(keys: int = 100) -> str:
    case = level_shift()
    bounds = np.array([smoothed(case, seed)[0].interval() for seed in range(keys)])
    covered = ((bounds[:, 0] <= case.mean) & (case.mean <= bounds[:, 1])).mean(0)
    return (
        f"Over {keys} keys, 95% intervals cover {covered[50]:.0%} just before the shift, "
        f"{covered[51]:.0%} just after, and {covered.mean():.1%} at all rows."
    )


if __name__ == "__main__":
    for name in sys.argv[1:] or CASES:
        found = coverage_at_the_shift() if name == "coverage" else in_fresh_process(report, name)
        print(found, flush=True)
