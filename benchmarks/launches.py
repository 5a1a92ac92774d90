"""What the main programs would launch on an H100, counted with no GPU present.

`make launches` installs the CUDA compiler beside the environment, and runs this.
"""

import argparse
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import random
from jax.scipy.stats import poisson

import jaxsmooth as js
from benchmarks import deviceless
from benchmarks.batches import VOLATILITY, volatilities
from benchmarks.many_series import LIMITS, MODEL, START

STEPS, WIDTH = 128, 256
PARAMS = {"phi": np.float32(0.95), "q": np.float32(0.2)}
RETURNS = volatilities(WIDTH, STEPS)[1].astype(np.float32)
PROBLEM, COUNTS = (VOLATILITY, PARAMS, RETURNS[0]), np.round(10 * np.exp(RETURNS[0] / 4))
SETTINGS = {"k": 1, "m": 3, "num_replicates": 32, "lanes": 32}


class Count(NamedTuple):
    """Each loop of unknown length is taken to make one pass."""

    kernels: int
    waits: int
    waits_in_time: int

    def __str__(self) -> str:
        return (
            f"{self.kernels} kernels in turn, {self.kernels / STEPS:.1f} a time step; {self.waits} "
            f"waits for the host, {self.waits_in_time} of them in loops over time"
        )


def counted(function: Callable[..., Any], *arguments: Any) -> Count:
    def in_time(loop: deviceless.Loop) -> int:
        # No other loop of these programs has a known length of more than two.
        return loop.waits() if (loop.trips or 0) > 2 else sum(map(in_time, loop.inner))

    whole = deviceless.loops(deviceless.compiled(function, *arguments))
    return Count(whole.launches(), whole.waits(), in_time(whole))


def coupled_sweep(
    kernel: js.Kernel, problem: tuple[Any, ...] = PROBLEM, is_troubled: bool = False
) -> Count:
    """Of many pairs of chains at once."""
    keys, guide = random.split(random.key(0), WIDTH), None
    if kernel.uses_guide:
        guide = jax.eval_shape(lambda ys: js.build_guide(*problem[:2], ys, check=False), problem[2])
    if is_troubled:
        floors = jax.ShapeDtypeStruct((STEPS + 1,), np.float32)
        guide = dataclasses.replace(
            guide, proposal=guide.proposal._replace(defensive_floors=floors)
        )

    def start(key: jax.Array, guide: js.Guide | None) -> Any:
        return (kernel.init(key, *problem, guide=guide),) * 2

    def sweep(key: jax.Array, pair: Any, guide: js.Guide | None) -> Any:
        pair, infos = kernel.coupled_step(key, pair, *problem, guide=guide)
        return pair, [info.draws.mean for info in infos]

    pairs = jax.eval_shape(jax.vmap(start, (0, None)), keys, guide)
    return counted(jax.vmap(sweep, (0, 0, None)), keys, pairs, guide)


def field(size: int) -> js.Model:
    return js.Model(
        lambda key, p: random.normal(key, (size,)),
        lambda key, x, p, u: p * jnp.tanh(jnp.roll(x, 1)) + 0.3 * random.normal(key, (size,)),
        lambda y, x, p, u: poisson.logpmf(y, jnp.exp(x).sum()),
    )


def newton(size: int) -> Count:
    model = field(size)
    return counted(lambda ys: js.build_guide(model, 0.9, ys, check=False), COUNTS)


def gradient() -> Count:
    guide = jax.eval_shape(lambda: js.build_guide(*PROBLEM, check=False))

    def value(params: Any, key: jax.Array, guide: js.Guide) -> jax.Array:
        options = SETTINGS | {"kernel": js.guided(32), "guide": guide}
        return js.log_likelihood(key, VOLATILITY, params, RETURNS[0], **options)

    return counted(jax.grad(value), PARAMS, random.key(0), guide)


def smoothing(ys: Any, check: bool) -> Count:
    def mean(key: jax.Array, params: Any) -> jax.Array:
        guide = js.build_guide(VOLATILITY, params, ys, check=check)
        options = SETTINGS | {"kernel": js.guided(32), "guide": guide}
        return js.smooth(key, VOLATILITY, params, ys, **options).mean

    return counted(mean, random.key(0), PARAMS)


def filters() -> Count:
    def value(key: jax.Array) -> jax.Array:
        return js.filter(key, *PROBLEM, num_particles=256).log_likelihood

    return counted(value, random.key(0))


def over_series(call: Callable[[jax.Array, jax.Array], Any], count: int) -> Count:
    return counted(jax.vmap(call), random.split(random.key(0), count), RETURNS[:count])


def fit(key: jax.Array, ys: jax.Array) -> Any:
    fits = js.fit(key, MODEL, START, ys, constraints=LIMITS)
    return fits.params, fits.stderr, fits.log_likelihood


def forecast(key: jax.Array, ys: jax.Array) -> Any:
    ahead = js.predict(key, MODEL, PARAMS, ys, steps=12)
    return ahead.mean, ahead.status


PROGRAMS: dict[str, Callable[[], Count]] = {
    "guided": lambda: coupled_sweep(js.guided(64)),
    "troubled": lambda: coupled_sweep(js.guided(64), is_troubled=True),
    "cpf": lambda: coupled_sweep(js.cpf(256)),
    "ancestor": lambda: coupled_sweep(js.cpf(256, sampling="ancestor")),
    "backward": lambda: coupled_sweep(js.cpf(64, sampling="backward")),
    "state": lambda: coupled_sweep(js.cpf(32, sampling="backward", coupling="state")),
    "simulator": lambda: coupled_sweep(
        js.pimh(256), (js.models.sir(1000), {"beta": 0.5, "gamma": 0.2}, COUNTS)
    ),
    "newton": lambda: newton(8),
    "gradient": gradient,
    "filters": filters,
    "series": lambda: smoothing(RETURNS[0], False),
    "panel": lambda: smoothing(js.panel(list(RETURNS)), False),
    "checked-series": lambda: smoothing(RETURNS[0], True),
    "checked-panel": lambda: smoothing(js.panel(list(RETURNS)), True),
    "fit": lambda: over_series(fit, 1),
    "fits": lambda: over_series(fit, WIDTH),
    "forecast": lambda: over_series(forecast, 1),
    "forecasts": lambda: over_series(forecast, WIDTH),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("programs", nargs="*", help=f"some of: {', '.join(PROGRAMS)}")
    for name in parser.parse_args().programs or PROGRAMS:
        print(f"{name}: {PROGRAMS[name]()}", flush=True)
