"""A batch of series under jit and vmap, with guides that are sought, given or unchecked."""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
from jax import random
from jax.scipy.stats import norm

import jaxsmooth as js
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


def smooth(key: jax.Array, params: dict, ys: jax.Array, guide: js.Guide | None) -> js.Estimate:
    return js.smooth(key, VOLATILITY, params, ys, guide=guide, **SETTINGS)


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


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--series", type=int, default=100)
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args()
    report(arguments.series, arguments.rounds)
