"""How often the 95% intervals of `js.smooth`, with no settings, cover exact means."""

import argparse
import warnings

import numpy as np
from scipy import stats

import jaxsmooth as js
from benchmarks import grids


def nile() -> grids.Case:
    params = {"level_variance": 1461.0, "observation_variance": 15110.0}
    return grids.Case(
        js.models.local_level(1000, 500), params, js.datasets.nile()[1], np.linspace(200, 1900, 851)
    )


CASES = {
    "nile": nile,
    "volatility": grids.volatility,
    "counts": grids.counts,
    "student": grids.student,
}


def report(name: str, case: grids.Case, keys: int) -> None:
    (exact, sd), shares = case.exact(), []
    warned = 0
    for seed in range(keys):
        with warnings.catch_warnings(
            record=True, action="always", category=js.ReliabilityWarning
        ) as caught:
            result = case.smooth(seed)
        warned += bool(caught)
        lower, upper = result.interval(0.95)
        shares.append(np.mean((lower < exact) & (exact < upper)))
    print(
        f"{name}: {np.mean(shares):.1%} ± {stats.sem(shares):.1%} over {keys} keys, {warned} "
        f"warned; {result.kernel}, median stderr {np.median(result.stderr / sd):.1%} of the "
        "posterior sd",
        flush=True,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--keys", type=int, default=100)
    arguments = parser.parse_args()
    for name in arguments.cases:
        report(name, CASES[name](), arguments.keys)
