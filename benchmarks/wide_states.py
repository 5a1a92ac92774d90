"""Large smooth states with no settings, beside NUTS. Each run is in a fresh process on all cores.

Efficiency is the effective sample size for each second, with compilation. NUTS has one chain.
"""

import argparse
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import random
from jax.scipy.stats import norm

import jaxsmooth as js
from benchmarks import nuts, wild_cases
from benchmarks.common import in_fresh_process, timed


def wide_volatilities(
    variance: float, size: int = 30, steps: int = 128
) -> tuple[js.Model, np.ndarray]:
    """The benchmark of Corenflos and Finke's Particle-MALA, whose variances are 0.1 to 2."""
    root, rng = (
        np.linalg.cholesky(variance * (0.75 * np.eye(size) + 0.25)),
        np.random.default_rng(0),
    )
    x = root @ rng.normal(size=size) / 0.19**0.5
    xs = np.array([x := 0.9 * x + root @ rng.normal(size=size) for _ in range(steps)])
    log_normal, covariance = jax.scipy.stats.multivariate_normal.logpdf, root @ root.T
    model = js.Model(
        lambda key, p: root @ random.normal(key, (size,)) / 0.19**0.5,
        lambda key, x, p, u: 0.9 * x + root @ random.normal(key, (size,)),
        lambda y, x, p, u: norm.logpdf(y, 0, jnp.exp(x / 2)).sum(),
        lambda x_next, x, p, u: log_normal(x_next, 0.9 * x, covariance),
        log_initial=lambda x, p: log_normal(x, 0 * x, covariance / 0.19),
    )
    return model, np.exp(xs / 2) * rng.normal(size=xs.shape)


def ours(name: str) -> tuple[float, float, str]:
    if name.startswith("field"):
        model, ys, truth, *_ = wild_cases.field(int(name[5:]))
    else:
        (model, ys), truth = wide_volatilities(float(name)), None
    result, seconds = timed(js.smooth, random.key(0), model, {}, ys)
    how = f"{result.kernel}, k={result.k}, m={result.m}"
    if truth is not None:
        lower, upper = result.interval()
        how += f"; {np.mean((lower < truth) & (truth < upper)):.1%} of exact means covered"
    return seconds, float(np.median((result.posterior_sd() / result.stderr) ** 2)), how


def theirs(name: str, centred: bool) -> tuple[float, float]:
    def field() -> None:
        shape = len(ys) + 1, ys.shape[1]
        z = numpyro.sample("z", dist.Normal().expand(shape))
        later = jax.lax.scan(lambda x, e: (0.85 * x + 0.3 * e,) * 2, 0.6 * z[0], z[1:])[1]
        x = numpyro.deterministic("x", jnp.concatenate([0.6 * z[:1], later]))
        numpyro.sample("y", dist.Poisson(3 * jnp.exp(x[1:])), obs=ys)

    model: Any = field
    if name.startswith("field"):
        ys = wild_cases.field(int(name[5:])).ys
    else:
        ys, params = wide_volatilities(float(name))[1], {"phi": 0.9, "correlation": 0.25}
        model = nuts.volatilities(ys, params | {"sigma": float(name) ** 0.5}, centred)
    run = nuts.sample(model, 2500, again=False)
    # A field's entries are alike, so the autocorrelations of a few are enough.
    some = run._replace(draws={"x": run.draws["x"][..., :50]})
    return run.wait, float(np.median(some.ess()))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=["0.1", "0.5", "2", "field1000"])
    parser.add_argument("--alone", action="store_true", help="leave NUTS out")
    given = parser.parse_args()
    for name in given.cases:
        seconds, ess, how = in_fresh_process(ours, name)
        print(f"{name}: {seconds:.0f} s, error {ess**-0.5:.1%}, {how}", flush=True)
        # On the states of a field of 1,000, NumPyro takes over 24 GB.
        forms = (False,) if name.startswith("field") else (True, False)
        for centred in () if given.alone else forms:
            wait, own = in_fresh_process(theirs, name, centred)
            print(
                f"  NUTS on the {'states' if centred else 'noise'}: {wait:.0f} s, error "
                f"{own**-0.5:.1%}; we are {ess / seconds / (own / wait):.2f} times as efficient",
                flush=True,
            )
