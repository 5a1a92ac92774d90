"""`js.smooth` with no settings on non-linear models, each beside an independent answer.

`python -m benchmarks.nonlinear NAME...`. Times include compilation.
"""

import sys
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from scipy import stats

import jaxsmooth as js
from benchmarks import grids
from benchmarks.common import C, in_fresh_process, timed


def smooth(*problem: Any) -> tuple[js.Estimate, float]:
    return timed(js.smooth, jax.random.key(0), *problem, progress=False)


def thirty_volatilities() -> tuple[js.Model, dict[str, float], np.ndarray]:
    """The benchmark of Corenflos and Finke (arXiv:2401.14868)."""
    model, params = (
        js.models.multivariate_volatility(30),
        {"phi": 0.9, "sigma": 0.1**0.5, "correlation": 0.25},
    )
    return model, params, np.asarray(js.simulate(jax.random.key(1), model, params, 128)[1])


def volatilities() -> str:
    from benchmarks import nuts

    model, params, ys = thirty_volatilities()
    result, seconds = smooth(model, params, ys)
    run = nuts.sample(nuts.volatilities(ys, params, centred=True), 4000, again=False)
    mean, sd = run.draws["x"].mean(0), run.draws["x"].std(0)
    return (
        f"{seconds:.0f} s, {grids.agreement(result, mean, sd, sd / np.sqrt(run.ess()))}, "
        "against NUTS"
    )


def lorenz_model() -> js.Model:
    """Five Euler-Maruyama steps of 0.01 between looks at the first coordinate."""

    def substep(x: Any, z: Any) -> Any:
        slope = jnp.array(
            [10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]]
        )
        return x + 0.01 * slope + 0.1 * z, None

    return js.Model(
        lambda key, p: jnp.array([-5.0, -5.0, 24.0]) + 2 * jax.random.normal(key, (3,)),
        lambda key, x, p, u: jax.lax.scan(substep, x, jax.random.normal(key, (5, 3)))[0],
        lambda y, x, p, u: norm.logpdf(y, x[0]),
        sample_observation=lambda key, x, p, u: x[0] + jax.random.normal(key),
    )


def lorenz() -> str:
    model = lorenz_model()
    ys = js.simulate(jax.random.key(1), model, {}, 200)[1]
    result, seconds = smooth(model, {}, ys)
    keys = jax.random.split(jax.random.key(2), 40)
    runs = np.array(
        [js.compare.genealogy_smoother(key, model, {}, ys, num_particles=20_000) for key in keys]
    )
    diagnosis = grids.agreement(result, runs.mean(0), result.posterior_sd(), stats.sem(runs))
    return f"{seconds:.0f} s, {diagnosis}, against 40 plain filters of 20,000 particles"


def plankton() -> str:
    """The variance has a long tail, so it is averaged over keys, each costed as a first call."""

    def variances(result: js.Estimate) -> np.ndarray:
        stderr, sd = (np.concatenate(jax.tree.leaves(x)) for x in (result.stderr, spread))
        return (stderr / sd) ** 2

    own, seconds = smooth(*C[:3])
    spread = own.posterior_sd()
    others = [js.smooth(jax.random.key(seed), *C[:3], progress=False) for seed in range(1, 20)]
    with warnings.catch_warnings(action="ignore", category=js.ReliabilityWarning):
        paper, theirs = timed(C.run, 60)
    each = np.array([variances(result) for result in (own, *others)])
    scale = np.median(variances(paper)) * theirs / seconds
    z = np.concatenate(
        [(own.mean[n] - paper.mean[n]) / np.hypot(own.stderr[n], paper.stderr[n]) for n in "pz"]
    )
    return (
        f"{seconds:.0f} s, {own.kernel}, {scale / np.median(each.mean(0)):.0f} times as efficient "
        f"as 60 replicates at the paper's settings ({theirs:.0f} s), with "
        f"{np.mean(abs(z) < 2):.1%} of the means within 2 standard errors; by key: "
        f"{np.round(scale / np.median(each, 1))}"
    )


def on_grid(name: str) -> str:
    case = getattr(grids, name)()
    result, seconds = timed(case.smooth)
    return f"{seconds:.0f} s, {grids.agreement(result, *case.exact())}"


def run(name: str) -> str:
    own = {"volatilities": volatilities, "lorenz": lorenz, "plankton": plankton}
    return own[name]() if name in own else on_grid(name)


if __name__ == "__main__":
    for name in sys.argv[1:] or [
        "volatilities",
        "lorenz",
        "plankton",
        "growth",
        "two_modes",
        "student",
    ]:
        print(f"{name}: {in_fresh_process(run, name)}", flush=True)
