"""Monthly demand for 2,674 car parts: fit 39 months and forecast 12, beside a grid.

There are no settings, and times include compilation.
"""

import argparse
import pathlib
import time
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import random
from jax.scipy.special import gammaln
from scipy import stats

import jaxsmooth as js
from benchmarks.common import peak_gigabytes

QUANTILES = np.arange(1, 10) / 10
KNOWN, AHEAD = 39, 12


def problem(folder: str) -> tuple[js.Model, Any, Any, pd.DataFrame]:
    """Negative binomial demand on a level and an AR(1), a start, constraints, and the table."""

    def start(key: Any, p: Any) -> Any:
        z = random.normal(key, (2,))
        return {"level": p["centre"] + p["spread"] * z[0], "ar": p["sd"] * z[1]}

    def move(key: Any, x: Any, p: Any, u: Any) -> Any:
        return x | {
            "ar": p["rho"] * x["ar"] + p["sd"] * jnp.sqrt(1 - p["rho"] ** 2) * random.normal(key)
        }

    def log_demand(y: Any, x: Any, p: Any, u: Any) -> Any:
        eta, r = x["level"] + x["ar"], p["size"]
        counts = gammaln(y + r) - gammaln(r) - gammaln(y + 1)
        return counts + r * jnp.log(r) + y * eta - (y + r) * jnp.logaddexp(jnp.log(r), eta)

    def demand(key: Any, x: Any, p: Any, u: Any) -> Any:
        first, second = random.split(key)
        return random.poisson(
            second, jnp.exp(x["level"] + x["ar"]) * random.gamma(first, p["size"]) / p["size"]
        )

    params = {"centre": -1.0, "spread": 1.0, "rho": 0.8, "sd": 0.5, "size": 2.0}
    limits = {
        "spread": js.positive,
        "sd": js.positive,
        "size": js.positive,
        "rho": js.bounded(0, 1),
    }
    table = pd.read_csv(pathlib.Path(folder) / "car_parts.csv", index_col="month", parse_dates=True)
    return js.Model(start, move, log_demand, sample_observation=demand), params, limits, table


def demand_on_a_grid(params: Any, ys: np.ndarray, steps: int) -> tuple[np.ndarray, ...]:
    """For `ys[series, T]`: log-likelihoods, forecast means, and quantiles `[9, series, steps]`."""
    p = {name: float(value) for name, value in params.items()}
    levels, ar = np.linspace(-4.5, 4.5, 25), np.linspace(-5, 5, 101)
    moves = stats.norm.pdf(ar, p["rho"] * ar[:, None], np.sqrt(1 - p["rho"] ** 2))
    moves /= moves.sum(1, keepdims=True)
    rates = np.exp(p["centre"] + p["spread"] * levels[:, None] + p["sd"] * ar)
    masses = stats.nbinom.pmf(
        np.arange(200)[:, None, None], p["size"], p["size"] / (p["size"] + rates)
    )
    first = np.outer(stats.norm.pdf(levels), stats.norm.pdf(ar))
    law, total = np.broadcast_to(first / first.sum(), (len(ys), *rates.shape)), 0
    for y in ys.T:
        law = (
            law
            @ moves
            * np.where(np.isnan(y)[:, None, None], 1, masses[np.nan_to_num(y).astype(int)])
        )
        total, law = total + np.log(law.sum((1, 2))), law / law.sum((1, 2), keepdims=True)
    ahead = np.stack([(law := law @ moves).reshape(len(ys), -1) for _ in range(steps)], 1)
    below = (ahead @ masses.reshape(200, -1).T).cumsum(-1)
    return total, ahead @ rates.ravel(), np.stack([(below < level).sum(-1) for level in QUANTILES])


def quantile_loss(quantiles: np.ndarray, actual: np.ndarray) -> float:
    """The weighted quantile loss of the GIFT-Eval benchmark."""
    miss, levels = actual - quantiles, QUANTILES[:, None, None]
    return float(
        2 * np.nansum(np.maximum(levels * miss, (levels - 1) * miss)) / 9 / np.nansum(abs(actual))
    )


def short_of_the_top(fitted: js.Fit, ys: np.ndarray) -> float:
    """What a Newton step on the grid's log-likelihood would gain."""
    names, values = fitted.to_frame().index, fitted.to_frame()["estimate"].to_numpy()

    def height(point: np.ndarray) -> float:
        return demand_on_a_grid(dict(zip(names, point, strict=True)), ys, 1)[0].sum()

    # Along these axes the curvature is one, as far as the fit's covariance is right.
    inside = np.isfinite(np.diag(fitted.covariance))
    axes = np.zeros((inside.sum(), len(values)))
    axes[:, inside] = np.linalg.cholesky(fitted.covariance[np.ix_(inside, inside)]).T
    for index in np.flatnonzero(~inside):
        moved = values + 0.1 * (np.arange(len(values)) == index)
        print(f"  0.1 from the bound of {names[index]}, the grid has {height(moved):.2f}")
    above, below = (np.array([height(values + s * axis) for axis in axes]) for s in (1, -1))
    curvatures = 2 * height(values) - above - below
    print(f"  the grid has {height(values):.2f} there, and curvatures {curvatures.round(2)}")
    return float((((above - below) / 2) ** 2 / curvatures).sum() / 2)


def main(folder: str, all_rows: bool) -> None:
    began = time.perf_counter()
    model, start, limits, table = problem(folder)
    past = js.panel(table[:KNOWN])
    fitted = js.fit(random.key(0), model, start, past, constraints=limits)
    print(f"{fitted}\nfit: {time.perf_counter() - began:.0f} s", flush=True)
    origin = {} if all_rows else {"origins": table.index[KNOWN - 1]}
    ahead = js.predict(random.key(1), model, fitted, past, steps=AHEAD, **origin)
    frame = ahead.to_forecast_frame([0.2, 0.4, 0.6, 0.8], name="f")
    print(f"with quantiles: {time.perf_counter() - began:.0f} s, {peak_gigabytes():.1f} GB")

    ys, actual = table[:KNOWN].to_numpy().T, table[KNOWN:].to_numpy().T
    columns = [f"f-lo-{n}" for n in (80, 60, 40, 20)] + ["f-median"]
    columns += [f"f-hi-{n}" for n in (20, 40, 60, 80)]
    ours = frame[columns].to_numpy().T.reshape(len(QUANTILES), *actual.shape)
    _, means, exact = demand_on_a_grid(fitted.params, ys, AHEAD)
    lower, upper = (end[:, -AHEAD:] for end in ahead.interval())
    print(
        f"loss {quantile_loss(ours, actual):.4f}, and the grid's {quantile_loss(exact, actual):.4f}"
        f"; {np.mean((lower < means) & (means < upper)):.1%} of its means are covered"
    )
    print(f"the fit is {short_of_the_top(fitted, ys):.3f} below the grid's top")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", help="with car_parts.csv, from the R package expsmooth")
    parser.add_argument("--all-rows", action="store_true", help="predict the first 39 rows too")
    main(**vars(parser.parse_args()))
