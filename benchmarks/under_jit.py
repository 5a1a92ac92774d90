"""`js.smooth` with no settings, from Python and under `jit`, each in a fresh process on one core.

`python -m benchmarks.under_jit NAME...` takes the hard cases, the non-linear models and the wild
cases. Under `jit` the data are traced. Where no answer is exact, it is held against the eager one.
"""

import sys
import warnings
from typing import Any

import jax
import numpy as np

import jaxsmooth as js
from benchmarks import grids, hard_cases, nonlinear, wild_cases
from benchmarks.common import C, in_fresh_process, timed, use_one_core

ON_GRIDS = ["growth", "two_modes", "student"]
NAMES = [*hard_cases.NAMES, "volatilities", "lorenz", "plankton", *ON_GRIDS, *wild_cases.CASES]


def problem(name: str) -> tuple[js.Model, Any, Any, Any]:
    """The model, its parameters, the data, and any exact means."""
    if name in hard_cases.NAMES:
        system, ys = hard_cases.case(name)
        return hard_cases.as_model(system), {}, ys, hard_cases.exact(system, ys)[0]
    if name in ON_GRIDS:
        case = getattr(grids, name)()
        return case.model, case.params, case.ys, case.exact()[0]
    if name in wild_cases.CASES:
        wild = wild_cases.CASES[name]()
        return wild.model, {}, wild.ys, None if np.any(wild.error) else wild.mean
    if name == "lorenz":
        model = nonlinear.lorenz_model()
        return model, {}, js.simulate(jax.random.key(1), model, {}, 200)[1], None
    return *(nonlinear.thirty_volatilities() if name == "volatilities" else C[:3]), None


def run(name: str, traced: bool) -> dict[str, Any]:
    def smooth(key: jax.Array, params: Any, ys: Any) -> js.Estimate:
        return js.smooth(key, model, params, ys, inputs=inputs, progress=False)

    def columns(tree: Any) -> np.ndarray:
        return np.column_stack(jax.tree.leaves(tree))

    model, params, ys, truth = problem(name)
    inputs = getattr(grids, name)().inputs if name in ON_GRIDS else None
    warnings.simplefilter("ignore", js.ReliabilityWarning)  # The caveats are printed.
    result, seconds = timed(
        jax.jit(smooth) if traced else smooth, jax.random.key(traced), params, ys
    )
    return {
        "seconds": seconds,
        "mean": columns(result.mean),
        "stderr": columns(result.stderr),
        "truth": truth,
        "sd": None if traced else columns(result.posterior_sd()),
        "status": js.Status(int(result.status)),
        "how": f"{result.kernel}, m={result.m}, {js.Caveat(result.caveats).name or 'no caveat'}",
    }


def compare(name: str, setup: Any = use_one_core) -> str:
    eager, traced = (in_fresh_process(run, name, way, setup=setup) for way in (False, True))
    if traced["status"]:
        return f"{name}: {traced['status'].name} under jit, after {traced['seconds']:.0f} s"
    truth, error = (
        (eager["mean"], eager["stderr"]) if eager["truth"] is None else (eager["truth"], 0)
    )
    # A state that is all but certain has no spread to compare with.
    open_ = eager["sd"] > 1e-2 * np.median(eager["sd"], 0) + 1e-3 * (eager["sd"] < 1e-3)
    gap = abs(traced["mean"] - truth.reshape(open_.shape))
    z = gap[open_] / np.hypot(traced["stderr"], error)[open_]
    lines = [
        f"{label} {own['seconds']:.0f} s, error "
        f"{np.median(own['stderr'][open_] / eager['sd'][open_]):.1%}, {own['how']}"
        for label, own in (("eager", eager), ("jit", traced))
    ]
    return (
        f"{name}: {traced['seconds'] / eager['seconds']:.2f} times as long; worst |z| "
        f"{z.max():.1f} of {len(z)}, {np.mean(z < 2):.0%} within 2\n  " + "\n  ".join(lines)
    )


if __name__ == "__main__":
    for name in sys.argv[1:] or NAMES:
        print(compare(name), flush=True)
