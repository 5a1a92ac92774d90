"""The intervals of `js.fit` on short series of a weak AR(1) in noise, beside the exact profile's.

On such series the maximum is often at a bound, and the other parameters have several modes.
"""

import argparse
import time

import jax
import numpy as np
from scipy import optimize, stats

import jaxsmooth as js

TRUTH, ROWS = {"a": 0.95, "q": 0.15, "r": 1.0}, 60
LIMITS = {"a": js.bounded(-1, 1), "q": js.positive, "r": js.positive}
# The exact profiles are the maxima of a table, which is finer where the likelihood changes faster.
GRIDS = (
    np.sin(np.linspace(-1, 1, 161) * np.pi / 2),
    2.2 * np.linspace(0.01, 1, 130) ** 1.5,
    np.linspace(0.002, 1.9, 130),
)


def weak_series(seed: int) -> np.ndarray:
    rng = np.random.default_rng(seed)
    x = rng.normal()
    states = [x := TRUTH["a"] * x + TRUTH["q"] * rng.normal() for _ in range(ROWS)]
    return np.array(states) + TRUTH["r"] * rng.normal(size=ROWS)


def exact_table(ys: np.ndarray) -> np.ndarray:
    """The Kalman filter's log-likelihood at every point of the grids, up to a constant."""
    rows = []
    for a in GRIDS[0]:
        mean, variance, total = 0.0, 1.0, 0.0
        moves, noise = GRIDS[1][:, None] ** 2, GRIDS[2][None] ** 2
        for y in ys:
            mean, variance = a * mean, a**2 * variance + moves
            spread, gap = variance + noise, y - mean
            total = total - (np.log(spread) + gap**2 / spread) / 2
            mean, variance = mean + gap * variance / spread, variance * noise / spread
        rows.append(total)
    return np.array(rows)


def exact_intervals(ys: np.ndarray) -> np.ndarray:
    """`[parameter, end]` at 95%: the outermost values that the likelihood ratio does not reject."""
    table = exact_table(ys)
    excess, ends = table - table.max() + stats.chi2.ppf(0.95, 1) / 2, []
    for axis, grid in enumerate(GRIDS):
        profile = np.moveaxis(excess, axis, 0).max((1, 2))
        inside = np.flatnonzero(profile > 0)
        for last, beyond in (inside[0], inside[0] - 1), (inside[-1], inside[-1] + 1):
            if 0 <= beyond < len(grid):
                pair = grid[last], grid[beyond]
                ends.append(optimize.brentq(np.interp, *pair, args=(grid, profile)))
            else:
                ends.append(grid[last])
    return np.reshape(ends, (3, 2))


def misses(fitted: js.Fit, ys: np.ndarray) -> np.ndarray:
    """How far each end is from the exact one, as a share of the exact interval's width."""
    exact = exact_intervals(ys)
    return np.abs(fitted.to_frame()[["lower", "upper"]].to_numpy() - exact) / np.diff(exact)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--series", type=int, default=100)
    parser.add_argument("--first", type=int, default=0, help="the seed of the first series")
    given, worst, seconds = parser.parse_args(), [], []
    for seed in range(given.first, given.first + given.series):
        ys, began = weak_series(seed), time.perf_counter()
        fitted = js.fit(
            jax.random.key(seed), js.models.ar1(), TRUTH, ys, constraints=LIMITS, progress=False
        )
        seconds.append(time.perf_counter() - began)
        worst.append(misses(fitted, ys).max())
        if not worst[-1] < 0.1:
            print(f"Series {seed}:", fitted, exact_intervals(ys).round(3), sep="\n", flush=True)
    print(
        f"{np.sum(np.array(worst) < 0.1)} of {len(worst)} series have all six ends within a tenth "
        f"of the width, and {np.isnan(worst).sum()} lack an end. The worst end of a series is off "
        f"by {np.nanmedian(worst):.3f} at the median, and by at most {np.nanmax(worst):.3f}. A fit "
        f"takes {np.median(seconds):.1f} s at the median."
    )
