"""Simulators of counts, with no settings. Times include compilation unless they say otherwise."""

import argparse
import functools
import json
import subprocess
import time
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from scipy import special, stats

import jaxsmooth as js
from benchmarks import measles, posteriors, wild_cases
from benchmarks.common import HERE, in_fresh_process, timed, use_one_core

REFERENCE = {"london": -3801.6, "halesworth": -318.4}
FARMS = [
    [1, 0, 6, 7, 0, 3, 0, 0],
    [7, 5, 18, 14, 15, 11, 9, 8],
    [0, 3, 3, 9, 2, 9, 13, 8],
    [1, 6, 9, 7, 6, 3, 1, 1],
    [8, 11, 12, 8, 10, 7, 2, 3],
    [3, 3, 1, 7, 6, 13, 7, 5],
    [4, 10, 12, 14, 18, 11, 6, 4],
    [1, 0, 0, 0, 0, 0, 0, 0],
]


def filters(town: str, count: int) -> tuple[list[float], float]:
    """Log-likelihoods, and the seconds of each once compiled. London's guide is held."""
    *given, inputs = measles.problem(town)
    method: Callable[..., Any]
    if town == "london":
        method = functools.partial(js.log_likelihood, guide=js.build_guide(*given, inputs=inputs))
    else:

        def method(*given: Any, inputs: Any) -> Any:
            return js.compare.particle_filter(
                *given, inputs=inputs, num_particles=5000, resampling="systematic"
            ).log_likelihood

    with warnings.catch_warnings(action="ignore", category=js.ReliabilityWarning):
        runs = [timed(method, jax.random.key(seed), *given, inputs=inputs) for seed in range(count)]
    values, seconds = np.transpose(runs)
    return values.tolist(), float(np.median(seconds[1:]))


def likelihood(town: str, count: int, pypomp: str | None) -> str:
    """On one core, in turn with pypomp if its Python is given."""

    def line(name: str, values: list[float], seconds: float) -> str:
        weights = special.softmax(values) * len(values)
        mean, variance = special.logsumexp(values, b=1 / len(values)), np.var(values, ddof=1)
        return (
            f"\n  {name}: {mean:.2f} ± {stats.sem(weights):.2f} from {len(values)} filters of "
            f"{seconds:.1f} s and variance {variance:.2f}: {variance * seconds:.2f} s for a "
            "variance of 1"
        )

    lines = f"reference {REFERENCE[town]}"
    lines += line("jaxsmooth", *in_fresh_process(filters, town, count, setup=use_one_core))
    if pypomp:
        command = [
            pypomp,
            HERE / "pypomp_filter.py",
            town,
            str(count),
            json.dumps(measles.published(town)),
        ]
        output = subprocess.check_output(command, preexec_fn=use_one_core)
        lines += line("pypomp", *json.loads(output.splitlines()[-1]))
    return lines


def smooth_london() -> str:
    *given, inputs = measles.problem("london")
    result, seconds = timed(js.smooth, jax.random.key(0), *given, inputs=inputs)
    errors = np.median((result.stderr / result.posterior_sd())[1:], 0)
    return f"{seconds:.0f} s, {result.settings}; errors of the four states {errors.round(3)}"


def fit_london(seed: int) -> str:
    model, published, cases, inputs = measles.problem("london")
    constraints = dict.fromkeys(published, js.positive) | dict.fromkeys(
        ("S0", "E0", "I0"), js.fixed
    )
    constraints |= dict.fromkeys(("amplitude", "cohort", "rho"), js.bounded(0, 1))
    factors = np.random.default_rng(seed).choice([0.8, 1.2], len(published))
    start = {
        name: value * factor if constraints[name].free else value
        for (name, value), factor in zip(published.items(), factors, strict=True)
    }
    began = time.perf_counter()
    fitted = js.fit(
        jax.random.key(seed), model, start, cases, inputs=inputs, constraints=constraints
    )
    lines = [f"{time.perf_counter() - began:.0f} s", str(fitted)]
    for name, params in ("the estimates", fitted.params), ("the published point", published):
        values = [
            js.log_likelihood(jax.random.key(i), model, params, cases, inputs=inputs)
            for i in range(6)
        ]
        mean = special.logsumexp(np.float64(values), b=1 / len(values))
        lines.append(f"log-likelihood at {name}: {mean:.2f} ± {stats.sem(values):.2f}")
    return "\n".join(lines)


def farms(seed: int) -> str:
    run = posteriors.posterior(
        seed,
        js.models.sir(25, infected=2, substeps=2, background=0.1),
        {"beta": 1.0, "gamma": 1.0},
        js.panel(list(np.array(FARMS))),
        log_prior=lambda p: sum(posteriors.log_normal(rate, 1, 1) for rate in p.values()),
        constraints=js.positive,
    )
    return posteriors.report(
        *run, {"beta": (1.135, 0.190, 0.0005), "gamma": (0.374, 0.049, 0.0005)}
    )


def outbreaks(arrivals: float, growth: float, most: int) -> wild_cases.Case:
    """Cases that arrive, and infect others. With few arrivals the infection fades out."""
    rng, cases, grid = np.random.default_rng(4), 3, np.arange(most)
    path = [cases := rng.poisson(growth * cases + arrivals) for _ in range(40)]
    ys = rng.poisson(0.7 * np.array(path) + 0.05)
    model = js.Model(
        lambda key, p: jax.random.poisson(key, 3.0),
        lambda key, x, p, u: jax.random.poisson(key, growth * x + arrivals),
        lambda y, x, p, u: jax.scipy.stats.poisson.logpmf(y, 0.7 * x + 0.05),
    )
    moves = stats.poisson.pmf(grid, growth * grid[:, None] + arrivals)
    seen = stats.poisson.pmf(ys[:, None], 0.7 * grid + 0.05)
    return wild_cases.Case(
        model, ys, *wild_cases.exact(grid, stats.poisson.pmf(grid, 3), moves, seen)
    )


def coverage(fades: bool, kernel: js.Kernel | None, keys: int) -> str:
    """Models this small get a bootstrap filter by default, so the guide is also named."""
    model, ys, exact, sd, _ = outbreaks(0.3, 0.8, 60) if fades else outbreaks(20, 0.9, 400)
    shares, warned = [], 0
    for seed in range(keys):
        with warnings.catch_warnings(
            record=True, action="always", category=js.ReliabilityWarning
        ) as caught:
            result = js.smooth(jax.random.key(seed), model, {}, ys, kernel=kernel, progress=False)
        (lower, upper), warned = result.interval(0.95), warned + bool(caught)
        shares.append(np.mean((lower < exact) & (exact < upper)))
    return (
        f"\n  {np.mean(ys == 0):.0%} zeros, {result.kernel}: {np.mean(shares):.1%} ± "
        f"{stats.sem(shares):.1%} over {keys} keys, {warned} warned; error "
        f"{np.median(result.stderr / sd):.1%}"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "cases",
        nargs="*",
        default=["farms", "london", "halesworth"],
        help="those, coverage, smooth or fit",
    )
    parser.add_argument("--pypomp", help="a Python that has pypomp 1.1, to time beside")
    parser.add_argument("--filters", type=int, default=24)
    parser.add_argument("--keys", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    given = parser.parse_args()
    calls = {
        "farms": lambda: in_fresh_process(farms, given.seed),
        "london": lambda: likelihood("london", given.filters, given.pypomp),
        "halesworth": lambda: likelihood("halesworth", given.filters, given.pypomp),
        "smooth": lambda: in_fresh_process(smooth_london),
        "fit": lambda: in_fresh_process(fit_london, given.seed),
        "coverage": lambda: "".join(
            coverage(fades, kernel, given.keys)
            for fades in (False, True)
            for kernel in (None, js.guided(64))
        ),
    }
    for name in given.cases:
        print(f"{name}: {calls[name]()}", flush=True)
