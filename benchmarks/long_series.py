"""`js.smooth` with no settings as a volatility series grows, against the exact means on a grid."""

import sys

from benchmarks import grids
from benchmarks.common import in_fresh_process, peak_gigabytes, timed


def run(steps: int) -> str:
    case = grids.volatility(steps)
    result, seconds = timed(case.smooth)
    peak = peak_gigabytes()
    return (
        f"T={steps}: {seconds:.0f} s, peak {peak:.2f} GB; {result.settings}\n  "
        f"{grids.agreement(result, *case.exact())}"
    )


if __name__ == "__main__":
    for steps in map(int, sys.argv[1:] or (1000, 10_000, 100_000)):
        print(in_fresh_process(run, steps), flush=True)
