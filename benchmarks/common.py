"""Workloads, and timing side by side."""

import json
import multiprocessing
import os
import pathlib
import subprocess
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.scipy.stats import norm

import jaxsmooth as js

HERE = pathlib.Path(__file__).parent
BUILD = HERE.parent / "build"

# Written as a user would write it: the library has no path special to this model.
AR1 = js.Model(
    sample_initial=lambda key, p: jax.random.normal(key),
    sample_transition=lambda key, x, p, u: p["a"] * x + jax.random.normal(key),
    log_observation=lambda y, x, p, u: norm.logpdf(y, x),
    log_transition=lambda x_next, x, p, u: norm.logpdf(x_next, p["a"] * x),
)


def series(name: str, steps: int) -> np.ndarray:
    return np.loadtxt(HERE / f"data/{name}.csv", skiprows=1)[:steps]


class Workload(NamedTuple):
    model: js.Model
    params: Any
    ys: np.ndarray
    settings: dict[str, Any]

    def run(self, count: int, seed: int = 0, **options: Any) -> js.Estimate:
        options = self.settings | {"num_replicates": count, "progress": False} | options
        return js.smooth(jax.random.key(seed), self.model, self.params, self.ys, **options)

    def particle_steps(self, result: js.Estimate) -> float:
        return float(result.cost.sum()) * result.kernel.num_particles * len(self.ys)


def autoregression(size: int, steps: int) -> Workload:
    settings = {"kernel": js.cpf(size, sampling="ancestor"), "k": 10, "m": 20}
    return Workload(AR1, {"a": 0.9}, series("ar1", steps), settings)


A, B = autoregression(256, 100), autoregression(2048, 800)
C = Workload(
    js.models.plankton(), {}, series("plankton", 365), {"kernel": js.cpf(4096), "k": 7, "m": 14}
)


def timed(function: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[Any, float]:
    start = time.perf_counter()
    result = jax.block_until_ready(function(*arguments, **options))
    return result, time.perf_counter() - start


def alternate(rounds: int, *measures: Callable[[], Any]) -> np.ndarray:
    """The median of each measure, taken in turn so that a noisy machine slows all alike."""
    return np.median([[measure() for measure in measures] for _ in range(rounds)], axis=0)


def baseline(workload: Workload, count: int) -> dict[str, Any]:
    """Run the hand-written C++ smoother, building it first if need be."""
    program = BUILD / "ar1"
    if not program.exists() or program.stat().st_mtime < (HERE / "ar1.cpp").stat().st_mtime:
        BUILD.mkdir(exist_ok=True)
        flags = ["-O3", "-march=native", "-ffast-math"]
        subprocess.run(["g++", *flags, "-o", program, HERE / "ar1.cpp", "-lm"], check=True)
    kernel, k, m = workload.settings.values()
    numbers = map(str, (len(workload.ys), kernel.num_particles, k, m, count))
    return json.loads(subprocess.check_output([program, HERE / "data/ar1.csv", *numbers]))


def in_fresh_process(
    function: Callable[..., Any], *arguments: Any, setup: Callable[[], None] | None = None
) -> Any:
    """For timings that include compilation."""
    with fresh_process(setup) as process:
        return process.submit(function, *arguments).result()


def fresh_process(setup: Callable[[], None] | None = None) -> ProcessPoolExecutor:
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), setup)


def use_one_core() -> None:
    """Pin this process and its children. Call it before JAX starts its threads."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    else:
        print("This platform cannot pin a process, so the run may use several cores.")


def peak_gigabytes() -> float:
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e9 if sys.platform == "darwin" else 1e6
    )
