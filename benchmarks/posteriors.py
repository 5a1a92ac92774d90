"""`js.posterior` with no settings, against reference posteriors. Times include compilation."""

import argparse
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import beta, norm
from scipy import special, stats

import jaxsmooth as js
from benchmarks.common import in_fresh_process, timed


def log_normal(value: Any, median: float, sd: float) -> Any:
    return norm.logpdf(jnp.log(value), np.log(median), sd) - jnp.log(value)


def report(
    result: js.Estimate, seconds: float, reference: dict[Any, tuple[float, float, float]]
) -> str:
    """Each reference is a mean, a posterior sd and its own error. A whole number names a state."""
    lines, sds = [f"{seconds:.0f} s, {result.settings}"], result.posterior_sd()
    for name, (mean, sd, error) in reference.items():
        own, stderr, spread = (
            tree["path" if isinstance(name, int) else "params"][name]
            for tree in (result.mean, result.stderr, sds)
        )
        lines.append(
            f"  {name}: {own:.4f}, off by {(own - mean) / np.hypot(stderr, error):+.1f} standard "
            f"errors; error {stderr / sd:.1%} of the sd; sd {spread / sd - 1:+.1%}"
        )
    return "\n".join(lines)


def posterior(seed: int, *problem: Any, **options: Any) -> tuple[js.Estimate, float]:
    return timed(js.posterior, jax.random.key(seed), *problem, progress=False, **options)


def nile(seed: int) -> str:
    model = js.Model(
        lambda key, p: 1000 + 500 * jax.random.normal(key),
        lambda key, x, p, u: x + p["level_sd"] * jax.random.normal(key),
        lambda y, x, p, u: norm.logpdf(y, x, p["obs_sd"]),
    )
    run = posterior(
        seed,
        model,
        {"obs_sd": 10.0, "level_sd": 300.0},
        js.datasets.nile()[1],
        log_prior=lambda p: log_normal(p["obs_sd"], 100, 1) + log_normal(p["level_sd"], 30, 1),
        constraints=js.positive,
    )
    exact = {
        "obs_sd": (123.792, 12.242, 0),
        "level_sd": (38.578, 14.401, 0),
        28: (997.692, 48.490, 0),
        100: (802.196, 68.267, 0),
    }
    return report(*run, exact)


def influenza(seed: int) -> str:
    run = posterior(
        seed,
        js.models.sir(763, background=0.1),
        {"beta": 2.0, "gamma": 0.5},
        js.datasets.influenza()[1],
        log_prior=lambda p: log_normal(p["beta"], 2, 0.5) + log_normal(p["gamma"], 0.5, 0.5),
        constraints=js.positive,
    )
    return report(*run, {"beta": (1.914, 0.125, 0.001), "gamma": (0.5112, 0.0232, 0.0003)})


def volatility_prior(p: Any) -> Any:
    """`(phi + 1) / 2` is Beta(20, 1.5), `sigma^2` inverse gamma (2.5, 0.025), and `mu` N(0, 10)."""
    of_sigma = -6 * jnp.log(p["sigma"]) - 0.025 / p["sigma"] ** 2
    return beta.logpdf((p["phi"] + 1) / 2, 20, 1.5) + of_sigma + norm.logpdf(p["mu"], 0, 10**0.5)


def returns(path: str) -> np.ndarray:
    ys = np.loadtxt(path, skiprows=1)
    return ys - ys.mean()


def pound_dollar(seed: int, path: str) -> str:
    model = js.Model(
        lambda key, p: p["mu"] + p["sigma"] / jnp.sqrt(1 - p["phi"] ** 2) * jax.random.normal(key),
        lambda key, x, p, u: (
            p["mu"] + p["phi"] * (x - p["mu"]) + p["sigma"] * jax.random.normal(key)
        ),
        lambda y, x, p, u: norm.logpdf(y, 0, jnp.exp(x / 2)),
    )
    run = posterior(
        seed,
        model,
        {"phi": 0.8, "sigma": 0.4, "mu": 0.0},
        returns(path),
        log_prior=volatility_prior,
        constraints={"phi": js.bounded(-1, 1), "sigma": js.positive},
    )
    return report(
        *run,
        {
            "phi": (0.9780, 0.0108, 0.0001),
            "sigma": (0.1576, 0.0315, 0.0004),
            "mu": (-0.874, 0.327, 0.004),
        },
    )


def pound_dollar_by_nuts(path: str) -> str:
    import numpyro
    import numpyro.distributions as dist

    from benchmarks import nuts

    def model() -> None:
        ranges = {
            "phi": dist.constraints.interval(-1, 1),
            "sigma": dist.constraints.positive,
            "mu": dist.constraints.real,
        }
        p = {
            name: numpyro.sample(name, dist.ImproperUniform(where, (), ()))
            for name, where in ranges.items()
        }
        numpyro.factor("prior", volatility_prior(p))
        x = nuts.autoregression(
            False, len(ys), p["phi"], p["sigma"] / jnp.sqrt(1 - p["phi"] ** 2), p["sigma"]
        )
        numpyro.sample("y", dist.Normal(0, jnp.exp((p["mu"] + x[1:]) / 2)), obs=ys)

    ys = returns(path)
    run = nuts.sample(model, 4000, again=False)
    errors = ", ".join(f"{name} {run.ess(name) ** -0.5:.1%}" for name in ("phi", "sigma", "mu"))
    return f"{run.wait:.0f} s for 4,000 draws on the noise; errors, of the sd: {errors}"


def coverage(keys: int) -> str:
    """An AR(1) of 20 points whose step's deviation is unknown, against quadrature."""
    model, start = js.models.ar1(), {"a": 0.8, "q": 1.0, "r": 1.0}
    ys, grid = js.simulate(jax.random.key(1), model, start, 20)[1], np.exp(np.linspace(-4, 3, 701))

    def log_prior(p: Any) -> Any:
        return log_normal(p["q"], 0.5, 0.7)

    exact = jax.vmap(lambda q: js.kalman.smooth(js.models.ar1_system(start | {"q": q}), ys))(grid)
    weights = special.softmax(
        np.float64(exact.log_likelihood + log_prior({"q": grid}) + np.log(grid))
    )
    truth, covered = np.r_[weights @ grid, weights @ exact.means], []
    for seed in range(keys):
        with warnings.catch_warnings(action="error", category=js.ReliabilityWarning):
            result, _ = posterior(
                seed,
                model,
                start,
                ys,
                log_prior=log_prior,
                constraints={"": js.fixed, "q": js.positive},
            )
        lower, upper = (np.r_[bound["params"]["q"], bound["path"]] for bound in result.interval())
        covered.append((lower < truth) & (truth < upper))
    shares = np.mean(covered, 1)
    return (
        f"{shares.mean():.1%} ± {stats.sem(shares):.1%} over {keys} keys; "
        f"{np.mean(covered, 0)[0]:.0%} for the parameter"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "cases",
        nargs="*",
        default=["nile", "influenza", "coverage"],
        help="those, pound_dollar or nuts",
    )
    parser.add_argument(
        "--pound-dollar", help="945 daily returns in percent, from R's bssm package"
    )
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    calls = {
        "nile": (nile, arguments.seed),
        "influenza": (influenza, arguments.seed),
        "coverage": (coverage, 100),
        "pound_dollar": (pound_dollar, arguments.seed, arguments.pound_dollar),
        "nuts": (pound_dollar_by_nuts, arguments.pound_dollar),
    }
    for name in arguments.cases:
        print(f"{name}: {in_fresh_process(*calls[name])}", flush=True)
