"""First calls, calls with one more row, and a busy machine. Each is in a fresh process.

`--release` is a checkout of another version, to time in turn with this one.
"""

import argparse
import os
import pathlib
import subprocess
import sys
import time

import numpy as np

ROOT = pathlib.Path(__file__).parents[1]


def first_and_longer(data: str, call: str) -> list[float]:
    import jax
    import jax.numpy as jnp
    from jax.scipy.stats import norm, poisson

    import jaxsmooth as js

    if data == "nile":
        model, ys = js.models.local_level(1000, 500), np.asarray(js.datasets.nile()[1])
        params = {"level_variance": 1461.0, "observation_variance": 15110.0}
    else:
        model = js.Model(
            lambda key, p: jax.random.normal(key, (2,)) * jnp.array([1.0, 0.3]),
            lambda key, x, p, u: (
                jnp.array([1.0, 0.5]) * x
                + jnp.stack([p["slow"], p["fast"]]) * jax.random.normal(key, (2,))
            ),
            lambda y, x, p, u: poisson.logpmf(y, 10 * jnp.exp(x.sum())),
        )
        rng, params = np.random.default_rng(0), {"slow": 0.1, "fast": 0.25}
        ys = rng.poisson(10 * np.exp(np.cumsum(rng.normal(0, 0.1, 150)) + rng.normal(0, 0.3, 150)))

    def log_prior(p: dict) -> jax.Array:
        return sum(norm.logpdf(jnp.log(p[n] / params[n]), 0, 1) - jnp.log(p[n]) for n in params)

    options = {"constraints": js.positive} if call != "smooth" else {}
    options |= {"log_prior": log_prior} if call == "posterior" else {}
    times = [time.perf_counter()]
    for rows in (ys[:-1], ys):
        getattr(js, call)(jax.random.key(0), model, params, rows, progress=False, **options)
        times.append(time.perf_counter())
    return np.diff(times).tolist()


def field() -> list[float]:
    import jax

    import jaxsmooth as js
    from benchmarks import wild_cases

    (model, ys, *_), start = wild_cases.field(60), time.perf_counter()
    js.smooth(jax.random.key(0), model, {}, ys, progress=False)
    return [time.perf_counter() - start]


def in_process(root: pathlib.Path, *arguments: str) -> np.ndarray:
    kept = {k: v for k, v in os.environ.items() if not k.endswith(("_NUM_THREADS", "_CACHE_DIR"))}
    command = [sys.executable, __file__, "--measure", *arguments]
    found = subprocess.check_output(command, env=kept | {"PYTHONPATH": str(root)}, text=True)
    return np.array(found.split(), float)


def busy() -> str:
    (alone,) = in_process(ROOT, "field")
    others = [subprocess.Popen([sys.executable, "-c", "while True: pass"]) for _ in range(2)]
    try:
        (beside,) = in_process(ROOT, "field")
    finally:
        for process in others:
            process.kill()
    return f"alone {alone:.0f} s; beside two busy processes {beside:.0f} s, or {beside / alone:.1f}"


def compared(data: str, call: str, release: pathlib.Path | None) -> str:
    first, longer = in_process(ROOT, data, call)
    text = f"first {first:.1f} s; one more row {longer:.1f} s, or {longer / first:.2f}"
    if release is None:
        return text
    before = in_process(release, data, call)
    return (
        f"{text}; the release {before[0]:.1f} s and {before[1]:.1f} s, so {first / before[0]:.2f}"
    )


if __name__ == "__main__":
    usual = [f"{a}-{b}" for a in ("nile", "counts") for b in ("smooth", "fit", "posterior")]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=[*usual, "busy"], help=f"of {usual}, or busy")
    parser.add_argument("--release", type=pathlib.Path)
    parser.add_argument("--one-core", action="store_true")
    parser.add_argument("--measure", action="store_true", help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.one_core:
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    if given.measure:
        print(*(field() if given.cases == ["field"] else first_and_longer(*given.cases)))
    for name in [] if given.measure else given.cases:
        found = busy() if name == "busy" else compared(*name.split("-"), given.release)
        print(f"{name}: {found}", flush=True)
