"""`js.posterior` over many parameters, against exact answers and NUTS, with compilation."""

import argparse
import itertools
import warnings
from typing import Any

import jax
import numpy as np
from scipy import stats

import jaxsmooth as js
from benchmarks import hierarchy_cases as cases
from benchmarks.common import in_fresh_process, timed

# Effective draws that give an error of 5% of the posterior sd.
WANTED_DRAWS = 400


def flat(tree: Any) -> np.ndarray:
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)]).astype(np.float64)


def watched(case: cases.Case, seed: int, **options: Any) -> tuple[js.Estimate, float, list[str]]:
    with warnings.catch_warnings(record=True, action="always") as caught:
        result, seconds = timed(case.posterior, seed, **options)
    return result, seconds, [str(warning.message) for warning in caught]


def report(case: cases.Case, seed: int, exact: cases.Exact, error: Any = 0) -> tuple[str, float]:
    result, seconds, doubts = watched(case, seed)
    mean, stderr = flat(result.mean["params"]), flat(result.stderr["params"])
    off = np.abs(mean - flat(exact.mean)) / np.hypot(stderr, error)
    paths = flat(result.stderr["path"]) / flat(result.posterior_sd()["path"]).clip(1e-9)
    lines = [
        f"{seconds:.0f} s; worst error {np.max(stderr / flat(exact.sd)):.1%} of the sd, and for "
        f"the states {np.median(paths):.1%} as a rule; off by at most {off.max():.1f} standard "
        f"errors, of {len(off)}",
        *repr(result).splitlines()[:2],
        *doubts,
    ]
    if np.isfinite(result.evidence.value):
        found = f"{result.log_evidence:.2f} ± {result.log_evidence_stderr:.2f}"
        lines.append(f"log evidence {found}; exact {exact.log_evidence:.2f}")
    return "\n  ".join(lines), seconds


def against_exact(name: str, seed: int) -> str:
    made = {
        "levels": cases.levels,
        "no-spread": lambda: cases.levels(spread=0),
        "farms": cases.farms,
        "many-farms": cases.many_farms,
    }
    case, exact = made[name]()
    return report(case, seed, exact)[0]


def fit_time(count: int) -> float:
    """With a level for each of so many series."""
    rng = np.random.default_rng(0)
    ys = rng.normal(3, 1, (count, 1)) + cases.wiggles(rng, count, 20, 0.6)
    ys += 0.5 * rng.normal(size=ys.shape)
    start = {"sigma": 1.0, "noise": 1.0, "level": js.per_series(0.0)}
    options = {"constraints": dict.fromkeys(("sigma", "noise"), js.positive), "progress": False}
    return timed(js.fit, jax.random.key(0), cases.LEVELS, start, js.panel(list(ys)), **options)[1]


def nuts_run(name: str, centred: tuple[bool, bool], count: int) -> tuple[float, cases.Exact, Any]:
    """The wait for the wanted draws of the slowest parameter; the moments, and their errors."""
    from benchmarks import nuts

    case = getattr(cases, name)()
    run = nuts.sample(cases.for_nuts(case, *centred), count)
    draws = {name: run.draws[name] for name in case.start}
    ess = flat({name: run.ess(name) for name in draws})
    found = cases.Exact(*(jax.tree.map(lambda x, f=f: f(x, 0), draws) for f in (np.mean, np.std)))
    wait = run.wait + run.sampling * (WANTED_DRAWS / ess.min() - 1)
    return wait, found, flat(found.sd) / np.sqrt(ess)


def ours(name: str, seed: int, exact: cases.Exact, error: Any) -> tuple[str, float]:
    return report(getattr(cases, name)(), seed, exact, error)


def beside_nuts(name: str, seed: int) -> str:
    forms = list(itertools.product((False, True), (True, False) if name == "counts" else (True,)))
    waits = [in_fresh_process(nuts_run, name, form, 2000)[0] for form in forms]
    best = forms[int(np.argmin(waits))]
    _, *reference = in_fresh_process(nuts_run, name, best, 20_000)
    text, seconds = in_fresh_process(ours, name, seed, *reference)
    return (
        f"{text}\n  NUTS {min(waits):.0f} s, with states and levels centred: {best}; all forms "
        f"{np.round(waits)}. We take {seconds / min(waits):.1f} times as long."
    )


def coverage(keys: int) -> str:
    case, exact = cases.levels(count=12, steps=6)
    hits, warned = [], 0
    for seed in range(keys):
        result, _, doubts = watched(case, seed)
        lower, upper = (flat(side["params"]) for side in result.interval())
        hits.append((lower <= flat(exact.mean)) & (flat(exact.mean) <= upper))
        warned += bool(doubts)
    return (
        f"{np.mean(hits):.1%} ± {stats.sem(np.mean(hits, 1)):.1%} over {keys} keys, and "
        f"{np.mean(hits, 0).min():.0%} for the worst parameter; {warned} runs warned"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    usual = ["levels", "no-spread", "counts", "covariates", "farms"]
    parser.add_argument(
        "cases", nargs="*", default=usual, help=f"of {usual}, many-farms, fits or coverage"
    )
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--keys", type=int, default=100)
    given = parser.parse_args()
    for name in given.cases:
        if name == "coverage":
            found = coverage(given.keys)
        elif name == "fits":
            found = ", ".join(
                f"{n} series {in_fresh_process(fit_time, n):.0f} s" for n in (25, 100, 400)
            )
        elif name in ("counts", "covariates"):
            found = beside_nuts(name, given.seed)
        else:
            found = in_fresh_process(against_exact, name, given.seed)
        print(f"{name}: {found}", flush=True)
