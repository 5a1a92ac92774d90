"""A batch of series under jit and vmap, with guides that are sought, given or unchecked.

`--automatic` smooths with no settings, against a grid. `--release` is a checkout of another
version, to time in turn with this one, each in a fresh process on one core.
"""

import argparse
import functools
import json
import os
import pathlib
import subprocess
import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import random
from jax.scipy.stats import norm, poisson

import jaxsmooth as js
from benchmarks import grids
from benchmarks.common import alternate, timed, use_one_core

VOLATILITY = js.Model(
    lambda key, p: p["q"] / jnp.sqrt(1 - p["phi"] ** 2) * random.normal(key),
    lambda key, x, p, u: p["phi"] * x + p["q"] * random.normal(key),
    lambda y, x, p, u: norm.logpdf(y, 0, jnp.exp(x / 2)),
    lambda x_next, x, p, u: norm.logpdf(x_next, p["phi"] * x, p["q"]),
)
COUNTS = VOLATILITY._replace(
    log_observation=lambda y, x, p, u: poisson.logpmf(y, jnp.exp(p["level"] + x))
)
SETTINGS = {"kernel": js.guided(32), "k": 0, "m": 1, "num_replicates": 32}


def volatilities(count: int, steps: int = 200) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The parameters and the returns of each series."""
    rng = np.random.default_rng(0)
    phi, q = rng.uniform(0.85, 0.98, count), rng.uniform(0.1, 0.4, count)
    x = rng.normal(size=count) * q / np.sqrt(1 - phi**2)
    xs = np.array([x := phi * x + q * rng.normal(size=count) for _ in range(steps)]).T
    return {"phi": phi, "q": q}, np.exp(xs / 2) * rng.normal(size=xs.shape)


def counts(count: int, steps: int = 200) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The same states, as the log-rates of counts with a level for each series."""
    params, returns = volatilities(count, steps)
    rng = np.random.default_rng(1)
    phi, q, level = params["phi"], params["q"], rng.uniform(0, 3, count)
    x = rng.normal(size=count) * q / np.sqrt(1 - phi**2)
    xs = np.array([x := phi * x + q * rng.normal(size=count) for _ in range(steps)]).T
    return params | {"level": level}, rng.poisson(np.exp(level[:, None] + xs), returns.shape)


FAMILIES = {"volatilities": (VOLATILITY, volatilities), "counts": (COUNTS, counts)}
WAYS = ("sought in each call", "built in each call with check=False", "given")


def measured(family: str, count: int, rounds: int) -> list[dict[str, float]]:
    """For each of the `WAYS`, after compilation."""
    model, simulate = FAMILIES[family]

    def smooth(key: jax.Array, params: dict, ys: jax.Array, guide: Any) -> js.Estimate:
        return js.smooth(key, model, params, ys, **SETTINGS, **({"guide": guide} if guide else {}))

    def unchecked(key: jax.Array, params: dict, ys: jax.Array, _: None) -> js.Estimate:
        return smooth(key, params, ys, js.build_guide(model, params, ys, check=False))

    data, keys = simulate(count), random.split(random.key(0), count)
    guides = jax.jit(jax.vmap(lambda p, ys: js.build_guide(model, p, ys)))(*data)
    runs = [
        functools.partial(jax.jit(jax.vmap(way)), keys, *data, own)
        for way, own in ((smooth, None), (unchecked, None), (smooth, guides))
    ]
    results = [run() for run in runs]
    seconds = alternate(rounds, *(lambda run=run: timed(run)[1] for run in runs))
    return [
        {
            "ms": 1e3 * own / count,
            "stderr": float(np.nanmedian(result.stderr)),
            "flagged": int(np.count_nonzero(result.status)),
        }
        for result, own in zip(results, seconds, strict=True)
    ]


def in_process(root: pathlib.Path, *arguments: Any) -> list[dict[str, float]]:
    command = [sys.executable, __file__, "--measure", *map(str, arguments)]
    return json.loads(subprocess.check_output(command, env=os.environ | {"PYTHONPATH": str(root)}))


def report(family: str, count: int, rounds: int, release: pathlib.Path | None) -> None:
    given = family, "--series", count, "--rounds", rounds
    found = in_process(pathlib.Path(__file__).parents[1], *given)
    before = in_process(release, *given) if release else [None] * len(WAYS)
    for way, own, old in zip(WAYS, found, before, strict=True):
        ratio = f"; the release {old['ms']:.1f} ms, so {own['ms'] / old['ms']:.2f}" if old else ""
        print(
            f"{family}, guides {way}: {own['ms']:.1f} ms a series, median stderr "
            f"{own['stderr']:.4f}, {own['flagged']} of {count} flagged{ratio}"
        )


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
    parser.add_argument("--release", type=pathlib.Path)
    parser.add_argument("--measure", action="store_true", help=argparse.SUPPRESS)
    parser.add_argument("families", nargs="*", default=list(FAMILIES))
    for flag in ("--automatic", "--two-modes"):
        parser.add_argument(flag, action="store_true")
    given = parser.parse_args()
    use_one_core()
    if given.automatic:
        automatic(given.series)
    elif given.two_modes:
        with_two_modes(given.series)
    elif given.measure:
        print(json.dumps(measured(*given.families, given.series, given.rounds)))
    else:
        for family in given.families:
            report(family, given.series, given.rounds, given.release)
