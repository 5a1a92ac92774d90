"""Compile time, cores, wasted work, memory, and growth in N, T and R."""

import warnings
from typing import Any
from unittest import mock

import jax
import numpy as np

import jaxsmooth as js
from benchmarks.common import (
    A,
    B,
    Workload,
    alternate,
    autoregression,
    fresh_process,
    peak_gigabytes,
    timed,
    use_one_core,
)
from jaxsmooth.runtime import blocks

warnings.simplefilter("ignore", js.ReliabilityWarning)


def seconds_on_a(count: int) -> float:
    return timed(A.run, count)[1]


def compile_seconds() -> float:
    return seconds_on_a(100) - seconds_on_a(100)


def gigabytes_on_b() -> float:
    B.run(4)
    return peak_gigabytes()


def per_sweep(workload: Workload) -> float:
    # A long average makes nearly all sweeps single ones, whatever the meeting time.
    result, seconds = timed(workload.run, 2, k=0, m=400)
    return seconds / float(result.cost.sum())


def growth(small: tuple[int, int], large: tuple[int, int]) -> float:
    times = alternate(5, *(lambda s=s: per_sweep(autoregression(*s)) for s in (small, large)))
    return times[1] / times[0]


def needed_share(lanes: int | None) -> tuple[float, np.ndarray]:
    """The share of the sweeps run that the estimator needs, and each replicate's cost."""
    spent, run_block = [], blocks.run_block

    def counting(*arguments: Any) -> Any:
        results = run_block(*arguments)
        spent.append(int(results[1]))
        return results

    with mock.patch.object(blocks, "run_block", counting):
        costs = np.asarray(A.run(2048, lanes=lanes).cost)
    return costs.sum() / sum(spent), costs


def main() -> None:
    with fresh_process() as process:
        print(f"The first call on A compiles in {process.submit(compile_seconds).result():.1f} s")
    with fresh_process() as process:
        print(f"Peak memory on B: {process.submit(gigabytes_on_b).result():.2f} GB", flush=True)
    with fresh_process(use_one_core) as pinned:
        one, every, few = alternate(
            5,
            lambda: pinned.submit(seconds_on_a, 400).result(),
            lambda: seconds_on_a(400),
            lambda: seconds_on_a(40),
        )
        print(f"All cores are {one / every:.2f} times as fast as one")
        print(f"Ten times R: {every / few:.1f} times the time")
        for name, *sizes in [("N", (256, 100), (2560, 100)), ("T", (1024, 30), (1024, 300))]:
            ratio = pinned.submit(growth, *sizes).result()
            print(f"Ten times {name}: {ratio:.1f} times the time of a sweep", flush=True)

    for lanes in (16, None):
        share, costs = needed_share(lanes)
        print(f"Needed share of the sweeps run on A, lanes={lanes}: {share:.1%}", flush=True)
    print(f"Cost on A: mean {costs.mean():.1f} sweeps, largest of {len(costs)} {costs.max()}")
    generator = np.random.default_rng(0)
    for each in (1, 10, 100):
        slowest = [generator.choice(costs, (1000, each)).sum(1).max() for _ in range(50)]
        busy = each * costs.mean() / np.mean(slowest)
        print(f"1,000 devices, {each} replicates each: busy {busy:.0%}")
    print(jax.devices()[0].device_kind, "JAX", jax.__version__)


if __name__ == "__main__":
    main()
