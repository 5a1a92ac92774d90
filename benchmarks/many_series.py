"""Many series with no settings: a fit for each, growth with their number, and backtests."""

import argparse
import functools
from typing import Any

import jax
import numpy as np
from jax import random

import jaxsmooth as js
from benchmarks.batches import VOLATILITY, volatilities
from benchmarks.common import in_fresh_process, peak_gigabytes, timed

START, LIMITS = {"phi": 0.8, "q": 0.5}, {"phi": js.bounded(-1, 1), "q": js.positive}
MODEL = VOLATILITY._replace(
    sample_observation=lambda key, x, p, u: jax.numpy.exp(x / 2) * random.normal(key)
)
_GRID = np.linspace(-6, 6, 161)


def on_a_grid(points: np.ndarray, ys: np.ndarray) -> np.ndarray:
    """The log-likelihood at each row of `(phi, q)`, on a grid of the standardised state."""
    phi, q = points.T[..., None]
    states = _GRID * q / np.sqrt(1 - phi**2)
    moves = np.exp(
        -((_GRID - phi[..., None] * _GRID[:, None]) ** 2) / (1 - phi[..., None] ** 2) / 2
    )
    moves /= moves.sum(2, keepdims=True)
    law, total = np.tile(np.exp(-(_GRID**2) / 2), (len(points), 1)), np.zeros(len(points))
    law /= law.sum(1, keepdims=True)
    for y in ys:
        seen = np.exp(-(states + y**2 * np.exp(-states)) / 2) / np.sqrt(2 * np.pi)
        law = (law[:, None] @ moves)[:, 0] * seen
        total, law = total + np.log(law.sum(1)), law / law.sum(1, keepdims=True)
    return total


def exact_fit(start: np.ndarray, ys: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """The grid's maximum and standard errors, and its height; NaN if it lies at a bound."""
    offsets = 1e-3 * np.array([[i, j] for i in (-1, 0, 1) for j in (-1, 0, 1)])
    z = np.array([np.arctanh(start[0]), np.log(start[1])])
    for _ in range(40):
        points = z + offsets
        logs = on_a_grid(np.column_stack([np.tanh(points[:, 0]), np.exp(points[:, 1])]), ys)
        logs = logs.reshape(3, 3)
        slope = np.array([logs[2, 1] - logs[0, 1], logs[1, 2] - logs[1, 0]]) / 2e-3
        cross = (logs[2, 2] + logs[0, 0] - logs[0, 2] - logs[2, 0]) / 4
        bends = np.diff(logs[:, 1], 2)[0], np.diff(logs[1], 2)[0]
        values, axes = np.linalg.eigh(-np.array([[bends[0], cross], [cross, bends[1]]]) / 1e-6)
        covariance = axes / abs(values) @ axes.T
        step = covariance @ slope
        if abs(step).max() < 0.003 and values.min() > 0:
            top = np.array([np.tanh(z[0]), np.exp(z[1])])
            return top, np.sqrt(np.diag(covariance)) * [1 - top[0] ** 2, top[1]], logs[1, 1]
        z += step / max(1, 2 * abs(step).max())
        if abs(z[0]) > 3.5 or z[1] < -6:
            break
    return np.full(2, np.nan), np.full(2, np.nan), np.nan


def fits(count: int, as_panel: bool, checked: int) -> str:
    truth, ys = volatilities(count, 500)
    if as_panel:
        own = {name: js.per_series(value) for name, value in START.items()}
        found, seconds = timed(
            js.fit, random.key(0), MODEL, own, js.panel(list(ys)), constraints=LIMITS
        )
    else:
        each = jax.vmap(lambda key, y: js.fit(key, MODEL, START, y, constraints=LIMITS))
        found, seconds = timed(jax.jit(each), random.split(random.key(0), count), ys)
    text = f"{seconds:.0f} s, {peak_gigabytes():.1f} GB\n{found}"
    if not (checked := min(checked, count)):
        return text
    ours, errors, true = (
        np.column_stack([tree["phi"], tree["q"]])[:checked]
        for tree in (found.params, found.stderr, truth)
    )
    # The grid starts from the true values and from ours, and keeps the higher top.
    tops = [
        max(
            (exact_fit(start, y) for start in starts if np.isfinite(start).all()),
            key=lambda top: np.nan_to_num(top[2], nan=-np.inf),
        )
        for *starts, y in zip(true, ours, ys, strict=False)
    ]
    top, stderr, height = map(np.array, zip(*tops, strict=True))
    inside = np.isfinite(height)
    near = (abs(ours - top) / stderr < 0.2).all(1)[inside]
    alike = (abs(errors / stderr - 1) < 0.15).all(1)[inside]
    z = ((found.log_likelihood[:checked] - height) / found.log_likelihood_stderr[:checked])[inside]
    return (
        f"{text}\n{inside.sum()} of {checked} maxima are inside the bounds. Of those, "
        f"{near.mean():.1%} are within 0.2 standard errors, {alike.mean():.1%} have those within "
        f"15%, and {np.mean(near & alike):.1%} both. {np.mean(abs(z) < 2):.0%} of their "
        "log-likelihoods are within 2 Monte Carlo errors"
    )


def growth(call: str, count: int, steps: int = 24) -> str:
    """After a first call on the smaller panel has compiled."""
    ways: dict[str, Any] = {
        "fit": functools.partial(js.fit, constraints=LIMITS),
        "smooth": js.smooth,
        "filter": js.filter,
        "predict": functools.partial(js.predict, steps=4, origins=steps),
    }
    seconds, params = [], {"phi": 0.9, "q": 0.3}
    for size, runs in ((count, 2), (10 * count, 1)):
        panel = js.panel(list(volatilities(size, steps)[1]))
        run = functools.partial(ways[call], random.key(0), MODEL, params, panel, progress=False)
        seconds.append([timed(run)[1] for _ in range(runs)][-1])
    return (
        f"{seconds[0]:.1f} s, and for ten times as many {seconds[1]:.1f} s, so "
        f"{seconds[1] / seconds[0]:.1f}; {peak_gigabytes():.1f} GB"
    )


def backtest(origins: int, count: int) -> float:
    ys, params = volatilities(count, 200)[1], {"phi": 0.9, "q": 0.3}
    given = random.key(0), MODEL, params, ys[0] if count == 1 else js.panel(list(ys))
    at = 188 - 4 * np.arange(origins)
    return timed(js.predict, *given, steps=12, origins=at, progress=False)[1]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", choices=["fits", "growth", "origins"])
    parser.add_argument("--series", type=int, default=200)
    parser.add_argument("--panel", action="store_true", help="fit by js.per_series, not by vmap")
    parser.add_argument("--checked", type=int, default=200, help="fits to hold against a grid")
    parser.add_argument("--calls", nargs="*", default=["fit", "smooth", "predict", "filter"])
    given = parser.parse_args()
    if given.case == "fits":
        print(fits(given.series, given.panel, given.checked))
    elif given.case == "growth":
        for call in given.calls:
            print(f"{call}: {in_fresh_process(growth, call, given.series)}", flush=True)
    else:
        one, twelve = (in_fresh_process(backtest, count, given.series) for count in (1, 12))
        print(f"one origin {one:.1f} s, and twelve {twelve:.1f} s, so {twelve / one:.2f}")
