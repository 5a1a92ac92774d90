"""Consett's ridge and Dacca's cholera, with no settings. Most times include compilation."""

import argparse
import json
import pathlib
import subprocess

import jax
import numpy as np
from scipy import special, stats

import jaxsmooth as js
from benchmarks import epidemic_cases
from benchmarks.common import HERE, in_fresh_process, timed, use_one_core

POSITIVE = ("recovery", "waning", "mortality", "sigma", "tau", "ratios")


def consett_fit(index: int, seed: int) -> str:
    model, starts, ys, constraints = epidemic_cases.consett()
    options = {"constraints": constraints, "progress": False}
    fitted, seconds = timed(js.fit, jax.random.key(seed), model, starts[index], ys, **options)

    def height(params: dict) -> float:
        options = {"kernel": js.pimh(8192)}
        logs = [
            js.log_likelihood(jax.random.key(i), model, params, ys, **options) for i in range(8)
        ]
        return special.logsumexp(np.float64(logs), b=1 / len(logs))

    below = height(starts[0] | epidemic_cases.CONSETT_TOP[0]) - height(fitted.params)
    lower, upper = (float(end["eta"]) for end in fitted.interval())
    return (
        f"{seconds:.0f} s, {below:.2f} below the best point; eta {fitted.params['eta']:.2f} "
        f"({lower:.2f} to {upper:.2f})"
    )


def consett_filter() -> str:
    model, starts, ys, _ = epidemic_cases.consett()
    params = starts[0] | epidemic_cases.CONSETT_TOP[0]
    run, seconds = timed(js.filter, jax.random.key(0), model, params, ys, progress=False)
    return f"{seconds:.0f} s, {run.log_likelihood:.2f} ± {run.log_likelihood_stderr:.2f}"


def dacca_filters(folder: pathlib.Path, count: int) -> tuple[list[float], float]:
    """Log-likelihoods under a guide that is held, and the seconds of each once compiled."""
    model, params, ys, inputs = epidemic_cases.dacca(folder)
    guide = js.build_guide(model, params, ys, inputs=inputs)
    options = {"inputs": inputs, "kernel": js.guided(512, stride=1)}
    run = jax.jit(
        lambda key, guide: js.log_likelihood(key, model, params, ys, guide=guide, **options)
    )
    values, seconds = np.transpose([timed(run, jax.random.key(i), guide) for i in range(count)])
    return values.tolist(), float(np.median(seconds[1:]))


def dacca_likelihood(folder: pathlib.Path, count: int, pypomp: str | None) -> str:
    found = {"jaxsmooth": in_fresh_process(dacca_filters, folder, count, setup=use_one_core)}
    if pypomp:
        command = [pypomp, HERE / "pypomp_filter.py", "dacca", str(count)]
        found["pypomp"] = json.loads(
            subprocess.check_output(command, preexec_fn=use_one_core).splitlines()[-1]
        )
    return "".join(
        f"\n  {name}: {special.logsumexp(values, b=1 / count):.2f} ± {stats.sem(values):.2f}; "
        f"{seconds:.2f} s each, and {np.var(values, ddof=1) * seconds:.3f} s for a variance of 1"
        for name, (values, seconds) in found.items()
    )


def dacca_smooth(folder: pathlib.Path) -> str:
    *given, inputs = epidemic_cases.dacca(folder)
    result, seconds = timed(js.smooth, jax.random.key(0), *given, inputs=inputs, progress=False)
    sds = result.posterior_sd()
    errors = [np.median(result.stderr[name][1:] / sds[name][1:]) for name in ("S", "I", "deaths")]
    return f"{seconds:.0f} s by {result.kernel}; errors of S, I and deaths {np.round(errors, 3)}"


def dacca_fit(folder: pathlib.Path, seed: int, spread: float) -> str:
    """From the published values, each moved by that share of itself, up or down."""
    model, params, ys, inputs = epidemic_cases.dacca(folder, free_start=True)
    rng = np.random.default_rng(seed)
    start = jax.tree.map(lambda x: x * (1 + spread * rng.choice([-1, 1], np.shape(x))), params)
    options = {"inputs": inputs, "constraints": dict.fromkeys(POSITIVE, js.positive)}
    fitted, seconds = timed(js.fit, jax.random.key(seed), model, start, ys, **options)
    return f"{seconds:.0f} s\n{fitted}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "cases", nargs="+", choices=["consett", "filter", "likelihood", "smooth", "fit"]
    )
    parser.add_argument(
        "--data",
        type=pathlib.Path,
        help="a folder with dacca_deaths.csv and dacca_covariates.csv, from pypomp",
    )
    parser.add_argument("--pypomp", help="a Python that has pypomp, to time beside")
    parser.add_argument("--filters", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--start", type=int, default=0, choices=range(3), help="of Consett's three")
    parser.add_argument("--spread", type=float, default=0, help="of a poor start for the fit")
    given = parser.parse_args()
    calls = {
        "consett": lambda: in_fresh_process(consett_fit, given.start, given.seed),
        "filter": lambda: in_fresh_process(consett_filter),
        "likelihood": lambda: dacca_likelihood(given.data, given.filters, given.pypomp),
        "smooth": lambda: in_fresh_process(dacca_smooth, given.data),
        "fit": lambda: in_fresh_process(dacca_fit, given.data, given.seed, given.spread),
    }
    for name in given.cases:
        print(f"{name}: {calls[name]()}", flush=True)
