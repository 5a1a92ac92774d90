"""A target in the plane that cruises or turns, and its smoothing law by another method.

That is the Gibbs sampler of Gerlach, Carter and Kohn (2000), which draws each regime in turn with
the position and velocity integrated out.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.stats import norm
from scipy import linalg, special

import jaxsmooth as js

# Cruising, and turning left and right by so many radians a step.
TURNS = 0.0, 0.25, -0.25
SWITCHES = np.array([[0.92, 0.04, 0.04], [0.14, 0.85, 0.01], [0.14, 0.01, 0.85]])
MOVES = np.array(
    [linalg.expm([[0, 0, 1, 0], [0, 0, 0, 1], [0, 0, 0, -w], [0, 0, w, 0]]) for w in TURNS]
)
PUSH, NOISE = 0.3 * np.vstack([np.eye(2) / 2, np.eye(2)]), 3.0
START, START_SD = np.array([1000.0, -500.0, 10.0, 0.0]), np.array([100.0, 100.0, 5.0, 5.0])


def move(key: Array, x: Any, p: Any, u: Any) -> Any:
    first, second = jax.random.split(key)
    regime = jax.random.categorical(first, jnp.log(SWITCHES)[x["regime"]])
    pushed = jnp.asarray(PUSH) @ jax.random.normal(second, (2,))
    return {"motion": jnp.asarray(MOVES)[regime] @ x["motion"] + pushed, "regime": regime}


MODEL = js.Model(
    lambda key, p: {"motion": START + START_SD * jax.random.normal(key, (4,)), "regime": 0},
    move,
    lambda y, x, p, u: norm.logpdf(y, x["motion"][:2], NOISE).sum(),
)


def simulated(steps: int) -> tuple[np.ndarray, np.ndarray]:
    """The regimes at times `0..T`, and the positions that were seen."""
    rng, x, regimes, ys = np.random.default_rng(4), START + np.array([60, 30, 2, 3]), [0], []
    for _ in range(steps):
        regimes.append(rng.choice(3, p=SWITCHES[regimes[-1]]))
        x = MOVES[regimes[-1]] @ x + PUSH @ rng.normal(size=2)
        ys.append(x[:2] + NOISE * rng.normal(size=2))
    return np.array(regimes), np.array(ys)


def by_gibbs(regimes: np.ndarray, ys: np.ndarray, chains: int, sweeps: int) -> np.ndarray:
    """Means, sds and the means' errors, `[T + 1, 5]`. Chains start at these regimes."""
    rng, paths = np.random.default_rng(0), np.tile(regimes, (chains, 1))
    moments = np.mean([_sweep(rng, paths, ys) for _ in range(sweeps)][sweeps // 4 :], 0)
    mean, square = moments.mean(2)
    return np.array([mean, np.sqrt(square - mean**2), moments[0].std(1, ddof=1) / chains**0.5])


def _sweep(rng: np.random.Generator, paths: np.ndarray, ys: np.ndarray) -> np.ndarray:
    """It changes `paths`, and gives two moments `[T + 1, chain, 5]`."""
    rows, seen, pushes = np.arange(len(paths)), np.eye(2, 4), PUSH @ PUSH.T
    later = [(np.zeros((len(paths), 4, 4)), np.zeros((len(paths), 4, 1)))]
    for time in range(len(ys), 0, -1):
        bend = later[-1][0] + seen.T @ seen / NOISE**2
        pull = later[-1][1] + seen.T @ ys[time - 1, :, None] / NOISE**2
        moves = MOVES[paths[:, time]]
        back = moves.mT @ np.linalg.inv(np.eye(4) + bend @ pushes)
        later.append((back @ bend @ moves, back @ pull))

    mean, variance = np.tile(START[:, None], (len(paths), 1, 1)), np.diag(START_SD**2)[None]
    found = []
    for time, (bend, pull) in enumerate(later[::-1]):
        mean, variance, logs = mean[:, None], variance[:, None], np.zeros((len(paths), 1))
        if time:
            mean, variance = MOVES @ mean, MOVES @ variance @ MOVES.mT + pushes
            gap = ys[time - 1, :, None] - mean[..., :2, :]
            inverse = np.linalg.inv(variance[..., :2, :2] + NOISE**2 * np.eye(2))
            logs = (np.linalg.slogdet(inverse)[1] - (gap.mT @ inverse @ gap)[..., 0, 0]) / 2
            logs += np.log(SWITCHES[paths[:, time - 1]])
            logs += np.log(SWITCHES.T[paths[:, time + 1]]) if time < len(ys) else 0
            gain = variance[..., :2] @ inverse
            mean, variance = mean + gain @ gap, variance - gain @ variance[..., :2, :]
        kept, force = (
            np.linalg.inv(np.eye(4) + variance @ bend[:, None]),
            pull[:, None] - bend[:, None] @ mean,
        )
        narrowed = kept @ variance
        gains = force.mT @ narrowed @ force + mean.mT @ (force + pull[:, None])
        chances = special.softmax(logs + (gains[..., 0, 0] + np.linalg.slogdet(kept)[1]) / 2, 1)
        options = np.broadcast_to(np.arange(chances.shape[1]), chances.shape)[..., None]
        first = np.concatenate([(mean + narrowed @ force)[..., 0], options], -1)
        spread = np.pad(np.diagonal(narrowed, 0, 2, 3), ((0, 0), (0, 0), (0, 1)))
        found.append((chances[..., None] * np.array([first, first**2 + spread])).sum(2))
        paths[:, time] = (chances.cumsum(1)[:, :-1] < rng.random((len(paths), 1))).sum(1)
        variance = np.broadcast_to(variance, (*chances.shape, 4, 4))
        mean, variance = mean[rows, paths[:, time]], variance[rows, paths[:, time]]
    return np.swapaxes(found, 0, 1)
