"""What a first call of js.smooth compiles, on one core and with no cache.

XLA takes 15 to 25 ms for each fusion, so their count follows the wait, and is the same on any
machine. Each call is in a fresh process. `--release` is a checkout of another version, to measure
in turn with this one.
"""

import argparse
import json
import os
import pathlib
import statistics
import subprocess
import sys
import time
from typing import Any

ROOT = pathlib.Path(__file__).parents[1]


def first_call(traced: bool) -> dict[str, Any]:
    """The seconds that it takes, and the fusions of each program, on 150 counts of two states."""
    import jax
    import numpy as np
    from jax._src import compiler
    from jax.scipy.stats import poisson

    import jaxsmooth as js

    model = js.Model(
        lambda key, p: jax.random.normal(key, (2,)),
        lambda key, x, p, u: p * x + 0.2 * jax.random.normal(key, (2,)),
        lambda y, x, p, u: poisson.logpmf(y, jax.numpy.exp(1 + x.sum())),
    )
    key, params = jax.random.key(0), np.array([0.9, 0.5])
    ys = np.random.default_rng(0).poisson(3, 150)
    fusions, compile_program = [], compiler.backend_compile_and_load

    def counted(backend: Any, module: Any, *arguments: Any, **named: Any) -> Any:
        name = str(module.operation.attributes["sym_name"]).strip('"')
        program = compile_program(backend, module, *arguments, **named)
        fusions.append((name, program.hlo_modules()[0].to_string().count(" fusion(")))
        return program

    def smooth(ys: Any) -> js.Estimate:
        return js.smooth(key, model, params, ys, progress=False)

    compiler.backend_compile_and_load, began = counted, time.perf_counter()
    jax.block_until_ready((jax.jit(smooth) if traced else smooth)(ys))
    return {"seconds": time.perf_counter() - began, "fusions": fusions}


def in_process(traced: bool, root: pathlib.Path = ROOT) -> dict[str, Any]:
    kept = {k: v for k, v in os.environ.items() if not k.startswith(("JAX_", "XLA_"))}
    command = [sys.executable, __file__, "--measure", *(["--jit"] if traced else [])]
    return json.loads(subprocess.check_output(command, env=kept | {"PYTHONPATH": str(root)}))


def total(found: dict[str, Any]) -> int:
    return sum(count for _, count in found["fusions"])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--release", type=pathlib.Path)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--jit", action="store_true", help="make the call under jit")
    parser.add_argument("--measure", action="store_true", help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.measure:
        if hasattr(os, "sched_setaffinity"):
            os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
        sys.exit(print(json.dumps(first_call(given.jit))))
    found = in_process(given.jit)
    for name, count in found["fusions"]:
        print(f"{name:30} {count:5} fusions")
    print(f"{found['seconds']:.1f} s, {total(found)} fusions")
    if given.release:
        # In turn, so that a noisy machine slows both alike.
        runs = [
            [in_process(given.jit, x) for x in (given.release, ROOT)] for _ in range(given.rounds)
        ]
        before, now = (
            statistics.median(run["seconds"] for run in x) for x in zip(*runs, strict=True)
        )
        print(f"the release has {total(runs[0][0])} fusions")
        print(f"median times: {now:.1f} s, and the release {before:.1f} s; so {now / before:.2f}")
