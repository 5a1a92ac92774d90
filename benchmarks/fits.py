"""`js.fit` with its defaults, from poor starts, against independent maximum likelihood estimates.

Times include compilation. The pound/dollar and thalamus data are not ours to distribute: give each
as a CSV file of one column with a header.
"""

import argparse
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from scipy import optimize, special

import jaxsmooth as js
from benchmarks import hard_cases
from benchmarks.common import C, in_fresh_process, timed


def report(model: js.Model, ys: Any, exact: Callable[[Any], Any], **parameters: tuple) -> str:
    """Each parameter is `(start, constraint)`. `exact(near)` gives estimates and their errors."""
    start, constraints = ({key: row[i] for key, row in parameters.items()} for i in (0, 1))
    fitted, seconds = timed(
        js.fit, jax.random.key(0), model, start, ys, constraints=constraints, progress=False
    )
    lines = [f"{seconds:.0f} s\n{fitted}"]
    for name, value, stderr in zip(
        parameters,
        *exact(np.array([fitted.params[name] for name in parameters], float)),
        strict=True,
    ):
        gap, ratio = (fitted.params[name] - value) / stderr, fitted.stderr[name] / stderr
        lines.append(f"  {name}: off by {gap:+.2f} standard errors; stderr {ratio - 1:+.0%}")
    return "\n".join(lines)


def by_kalman(log_likelihood: Callable[[Any], Any]) -> Callable[[Any], Any]:
    def exact(near: np.ndarray) -> Any:
        jax.config.update("jax_enable_x64", True)
        loss = jax.jit(lambda values: -log_likelihood(values))
        top = optimize.minimize(loss, near, jac=jax.jit(jax.grad(loss))).x
        return top, np.sqrt(np.diag(np.linalg.inv(jax.hessian(loss)(top))))

    return exact


def nile() -> str:
    return report(
        js.models.local_level(1000, 500),
        js.datasets.nile()[1],
        lambda _: ([1461, 15110], [1274, 3145]),
        level_variance=(10.0, js.positive),
        observation_variance=(100.0, js.positive),
    )


def pound_dollar(path: str) -> str:
    returns = np.loadtxt(path, skiprows=1)
    return report(
        js.models.stochastic_volatility(),
        returns - returns.mean(),
        lambda _: ([0.9741, 0.1715, 0.6315], [0.0123, 0.0367, 0.0689]),
        phi=(0.5, js.bounded(-1, 1)),
        sigma=(1.0, js.positive),
        beta=(2.0, js.positive),
    )


def thalamus(path: str) -> str:
    return report(
        js.models.binomial_counts(50),
        np.loadtxt(path, skiprows=1),
        lambda _: ([0.99817, 0.1009], [0.0011, 0.0099]),
        rho=(0.5, js.bounded(-1, 1)),
        variance=(1.0, js.positive),
    )


def sunspots() -> str:
    """An AR(2) seen with noise, which has no transition density."""
    ys = hard_cases.case("sunspots")[1][:, 0]
    model = js.Model(
        lambda key, p: 3 * jax.random.normal(key, (2,)),
        lambda key, x, p, u: jnp.array(
            [p["a1"] * x[0] + p["a2"] * x[1] + p["q"] * jax.random.normal(key), x[0]]
        ),
        lambda y, x, p, u: norm.logpdf(y, x[0], p["r"]),
    )

    def log_likelihood(v: Any) -> Any:
        moves, noise = jnp.array([[v[0], v[1]], [1, 0]]), jnp.diag(jnp.array([v[2] ** 2, 0]))
        return js.kalman.smooth(
            js.kalman.LinearGaussian(
                np.zeros(2), 9 * np.eye(2), moves, noise, np.eye(2)[:1], v[3] ** 2
            ),
            ys,
        ).log_likelihood

    return report(
        model,
        ys,
        by_kalman(log_likelihood),
        a1=(0.1, js.bounded()),
        a2=(0.1, js.bounded()),
        q=(3.0, js.positive),
        r=(2.0, js.positive),
    )


def plankton() -> str:
    def by_plain_filters(near: np.ndarray) -> Any:
        """The top of a cubic through 12 filters of 8,192 particles at each of 25 points."""
        steps = np.array([0.025, 0.02])
        offsets = np.stack(np.meshgrid(*[np.linspace(-2, 2, 5)] * 2), -1).reshape(-1, 2)
        logs = []
        for index, (mean, sd) in enumerate(near + offsets * steps):
            keys, params = (
                jax.random.split(jax.random.key(index), 12),
                {"growth_mean": mean, "growth_sd": sd},
            )
            logs.append(
                special.logsumexp(
                    [
                        js.compare.particle_filter(
                            k, C.model, params, C.ys, num_particles=8192, resampling="systematic"
                        ).log_likelihood
                        for k in keys
                    ]
                )
            )

        def terms(x: Any) -> Any:
            return jnp.stack(
                [x[..., 0] ** i * x[..., 1] ** j for i in range(4) for j in range(4 - i)], -1
            )

        fitted = np.linalg.lstsq(terms(offsets), np.array(logs, float) - max(logs))[0]

        def loss(x: Any) -> Any:
            return -terms(x) @ fitted

        top = optimize.minimize(loss, [0.01, 0.01], jac=jax.grad(loss)).x
        return near + top * steps, steps * np.sqrt(np.diag(np.linalg.inv(jax.hessian(loss)(top))))

    return report(
        C.model,
        C.ys,
        by_plain_filters,
        growth_mean=(0.2, js.bounded()),
        growth_sd=(1.5, js.positive),
    )


def panel() -> str:
    """200 series of 20 to 100 points."""
    model, truth = js.models.ar1(), {"a": 0.8, "q": 0.6, "r": 0.9}
    full = np.asarray(
        jax.vmap(lambda key: js.simulate(key, model, truth, 100)[1])(
            jax.random.split(jax.random.key(1), 200)
        )
    )
    lengths = np.random.default_rng(0).integers(20, 101, 200)
    padded = np.where(np.arange(100) < lengths[:, None], full, np.nan).astype(np.float64)

    def log_likelihood(v: Any) -> Any:
        system = js.models.ar1_system(dict(zip("aqr", v, strict=True)))
        return jax.vmap(lambda ys: js.kalman.smooth(system, ys).log_likelihood)(padded).sum()

    series = js.panel([ys[:length] for ys, length in zip(full, lengths, strict=True)])
    return report(
        model,
        series,
        by_kalman(log_likelihood),
        a=(0.1, js.bounded(-1, 1)),
        q=(3.0, js.positive),
        r=(3.0, js.positive),
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "cases",
        nargs="*",
        default=["nile", "sunspots", "plankton", "panel"],
        help="those, pound_dollar or thalamus",
    )
    parser.add_argument(
        "--pound-dollar", help="945 daily returns in percent, from R's bssm package"
    )
    parser.add_argument("--thalamus", help="3,000 spike counts, from the particles package")
    arguments = parser.parse_args()
    for name in arguments.cases:
        paths = [getattr(arguments, name)] if hasattr(arguments, name) else []
        print(f"{name}: {in_fresh_process(globals()[name], *paths)}", flush=True)
