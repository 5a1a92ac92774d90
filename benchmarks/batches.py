"""A batch of series under jit and vmap, with guides that are sought, given or unchecked.

`--automatic` smooths with no settings, against a grid. To time another release, copy this file
to its clone and run `--sought` there.
"""

import argparse
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import random
from jax.scipy.stats import norm

import jaxsmooth as js
from benchmarks import grids
from benchmarks.common import alternate, timed

VOLATILITY = js.Model(
    lambda key, p: p["q"] / jnp.sqrt(1 - p["phi"] ** 2) * random.normal(key),
    lambda key, x, p, u: p["phi"] * x + p["q"] * random.normal(key),
    lambda y, x, p, u: norm.logpdf(y, 0, jnp.exp(x / 2)),
    lambda x_next, x, p, u: norm.logpdf(x_next, p["phi"] * x, p["q"]),
)
SETTINGS = {"kernel": js.guided(32), "k": 0, "m": 1, "num_replicates": 32}


def volatilities(count: int, steps: int = 200) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The parameters and the returns of each series."""
    rng = np.random.default_rng(0)
    phi, q = rng.uniform(0.85, 0.98, count), rng.uniform(0.1, 0.4, count)
    x = rng.normal(size=count) * q / np.sqrt(1 - phi**2)
    xs = np.array([x := phi * x + q * rng.normal(size=count) for _ in range(steps)]).T
    return {"phi": phi, "q": q}, np.exp(xs / 2) * rng.normal(size=xs.shape)


def smooth(key: jax.Array, params: dict, ys: jax.Array, guide: Any) -> js.Estimate:
    return js.smooth(key, VOLATILITY, params, ys, **SETTINGS, **({"guide": guide} if guide else {}))


def unchecked(key: jax.Array, params: dict, ys: jax.Array, _: None) -> js.Estimate:
    return smooth(key, params, ys, js.build_guide(VOLATILITY, params, ys, check=False))


def report(count: int, rounds: int) -> None:
    data, keys = volatilities(count), random.split(random.key(0), count)
    guides = jax.jit(jax.vmap(lambda p, ys: js.build_guide(VOLATILITY, p, ys)))(*data)
    ways = {
        "sought in each call": (jax.jit(jax.vmap(smooth)), None),
        "built in each call with check=False": (jax.jit(jax.vmap(unchecked)), None),
        "given": (jax.jit(jax.vmap(smooth)), guides),
    }
    results = [run(keys, *data, own) for run, own in ways.values()]
    seconds = alternate(
        rounds, *(lambda way=way: timed(way[0], keys, *data, way[1])[1] for way in ways.values())
    )
    for name, result, own in zip(ways, results, seconds, strict=True):
        print(
            f"guides {name}: {1e3 * own / count:.0f} ms a series, {seconds[0] / own:.1f} times as "
            f"fast; median stderr {np.nanmedian(result.stderr):.4f}; "
            f"{np.count_nonzero(result.status)} of {count} flagged"
        )


def sought(count: int, rounds: int) -> None:
    given = random.split(random.key(0), count), *volatilities(count), None
    (run := jax.jit(jax.vmap(smooth)))(*given).mean.block_until_ready()
    print(f"{1e3 * alternate(rounds, lambda: timed(run, *given)[1])[0] / count:.0f} ms a series")


def on_a_grid(phi: float, q: float, ys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The means and standard deviations of `x_0..x_T`, by the forward-backward recursions."""
    start = q / np.sqrt(1 - phi**2)
    grid = np.arange(-7 * start, 7 * start, q / 2)
    moves = np.exp(-(((grid[None] - phi * grid[:, None]) / q) ** 2) / 2)
    likelihoods = np.exp(-(grid[None] + ys[:, None] ** 2 * np.exp(-grid[None])) / 2)
    laws, later = [np.exp(-((grid / start) ** 2) / 2)], np.ones(len(grid))
    for row in likelihoods:
        laws.append(laws[-1] @ moves * row / laws[-1].sum())
    for time in reversed(range(len(ys))):
        later = moves @ (likelihoods[time] * later) / later.max()
        laws[time] = laws[time] * later
    chances = np.array(laws) / np.sum(laws, 1, keepdims=True)
    return chances @ grid, np.sqrt(chances @ grid**2 - (chances @ grid) ** 2)


def automatic(count: int) -> None:
    (params, ys), keys = volatilities(count), random.split(random.key(0), count)
    run = jax.jit(jax.vmap(lambda key, p, ys: js.smooth(key, VOLATILITY, p, ys)))
    result, seconds = timed(run, keys, params, ys)
    mean, sd = np.swapaxes(list(map(on_a_grid, params["phi"], params["q"], ys)), 0, 1)
    lower, upper = jax.vmap(js.Estimate.interval)(result)
    print(
        f"{count} series: {seconds:.0f} s with compilation; median error "
        f"{np.median(result.stderr / sd):.1%}; {np.mean((lower < mean) & (mean < upper)):.1%} "
        f"covered; {np.count_nonzero(result.caveats | result.status)} flagged"
    )


def with_two_modes(count: int = 100) -> None:
    """A walk that is seen directly, but in one series only through its square."""
    case = grids.two_modes()
    model = case.model._replace(
        log_observation=lambda y, x, p, u: norm.logpdf(y, jnp.where(p, x**2, x), 0.5)
    )
    run = jax.jit(jax.vmap(lambda key, p, ys: js.smooth(key, model, p, ys)))
    keys, ys = random.split(random.key(0), count), np.tile(np.sqrt(case.ys), (count, 1))
    plain, mixed = (
        (np.zeros(count, bool), ys),
        (np.arange(count) == 0, np.vstack([case.ys, ys[1:]])),
    )
    result = run(keys, *mixed)
    seconds = alternate(3, *(lambda own=own: timed(run, keys, *own)[1] for own in (plain, mixed)))
    off = np.abs((result.mean[0] - case.exact()[0]) / result.stderr[0]).max()
    print(
        f"{count} series take {seconds[0]:.2f} s, and {seconds[1]:.2f} s if one has two modes. "
        f"That one is off by {off:.1f} standard errors, with {js.Caveat(result.caveats[0])!r}"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--series", type=int, default=100)
    parser.add_argument("--rounds", type=int, default=3)
    for flag in ("--sought", "--automatic", "--two-modes"):
        parser.add_argument(flag, action="store_true")
    arguments = parser.parse_args()
    if arguments.automatic:
        automatic(arguments.series)
    elif arguments.two_modes:
        with_two_modes(arguments.series)
    else:
        (sought if arguments.sought else report)(arguments.series, arguments.rounds)
