"""`js.smooth` with no settings beside NUTS, each in a fresh process on one core.

An answer's effective sample size is `(posterior sd / Monte Carlo error)^2`, its median over the
states. NUTS is run on the states and on their noise, and each of its figures is the better of the
two.
"""

import argparse
from typing import Any

import jax
import numpy as np

import jaxsmooth as js
from benchmarks import grids, nonlinear, nuts
from benchmarks.common import in_fresh_process, timed, use_one_core

_DRAWS, _LONGER = 2500, 8


def problem(name: str, path: str) -> tuple[js.Model, dict[str, float], np.ndarray, Any]:
    if name == "volatilities":
        return *nonlinear.thirty_volatilities(), nuts.volatilities
    ys = np.loadtxt(path, skiprows=1)
    if name == "thalamus":
        return (
            js.models.binomial_counts(50),
            {"rho": 0.99817, "variance": 0.1009},
            ys,
            nuts.binomial,
        )
    return js.models.stochastic_volatility(), grids.VOLATILITY, ys - ys.mean(), nuts.volatility


def ours(name: str, path: str) -> tuple[float, float, float, str]:
    """The wait, the first answer's effective sample size, and its gain a second in a longer run."""

    def ess(result: js.Estimate) -> float:
        return float(
            np.median((np.asarray(result.posterior_sd()) / np.asarray(result.stderr)) ** 2)
        )

    given = problem(name, path)[:3]
    first, wait = timed(js.smooth, jax.random.key(0), *given, progress=False)
    # As NUTS's pace leaves out its warm-up, ours leaves out what a call costs however short it is.
    (_, short), (later, long) = (
        timed(
            js.smooth,
            jax.random.key(1),
            *given,
            progress=False,
            **first.settings
            | {
                "num_replicates": factor * first.num_replicates,
                "num_paths": first.signed_paths.weights.shape[1],
            },
        )
        for factor in (1, _LONGER)
    )
    return (
        wait,
        ess(first),
        ess(later) * (1 - 1 / _LONGER) / (long - short),
        str(first.settings),
    )


def theirs(name: str, path: str, centred: bool) -> tuple[float, float, float]:
    _, params, ys, model = problem(name, path)
    run = nuts.sample(model(ys, params, centred), _DRAWS)
    ess = float(np.median(run.ess()))
    return run.wait, ess, ess / run.sampling


def compare(name: str, path: str, forms: tuple[bool, ...]) -> None:
    wait, ess, pace, settings = in_fresh_process(ours, name, path, setup=use_one_core)
    print(
        f"{name}: {settings}\n  ours: {wait:.1f} s, ESS {ess:.0f}, then {pace:.0f} a second",
        flush=True,
    )
    waits, paces = [], []
    for centred in forms:
        first, own, rate = in_fresh_process(theirs, name, path, centred, setup=use_one_core)
        print(
            f"  NUTS on the {'states' if centred else 'noise'}: {first:.1f} s, ESS {own:.0f}, "
            f"then {rate:.0f} a second",
            flush=True,
        )
        waits.append(first + (ess - own) / rate)
        paces.append(rate)
    print(
        f"  our wait is {wait / min(waits):.2f} times NUTS's for as much; we gain "
        f"{pace / max(paces):.1f} times as fast",
        flush=True,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--pound-dollar", help="945 daily returns in percent, from R's bssm package"
    )
    parser.add_argument("--thalamus", help="3,000 spike counts, from the particles package")
    parser.add_argument("--volatilities", action="store_true", help="thirty simulated ones")
    parser.add_argument("--states-only", action="store_true", help="skip NUTS on the noise")
    arguments = parser.parse_args()
    for name in ("pound_dollar", "thalamus", "volatilities"):
        if given := getattr(arguments, name):
            compare(name, given, (True,) if arguments.states_only else (True, False))
