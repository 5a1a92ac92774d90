"""NumPyro's NUTS on the models that `js.smooth` is compared on, and its effective sample size."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS


class Run(NamedTuple):
    """Draws, the wait for them with compilation and warm-up, and the seconds of sampling alone."""

    draws: dict[str, np.ndarray]
    wait: float
    sampling: float

    def ess(self, name: str = "x") -> np.ndarray:
        return effective_sample_size(self.draws[name][None])


def sample(model: Callable[[], None], count: int, again: bool = True, **options: Any) -> Run:
    """500 warm-up steps and `count` draws. If `again`, the pace is timed on a compiled loop."""
    start = time.perf_counter()
    kernel = NUTS(model, **options)
    chain = MCMC(kernel, num_warmup=500, num_samples=count, progress_bar=False)
    chain.run(jax.random.key(0))
    draws, wait = jax.device_get(chain.get_samples()), time.perf_counter() - start
    if not again:
        return Run(draws, wait, np.nan)
    steps = min(count, 500)
    more = jax.jit(lambda s: jax.lax.fori_loop(0, steps, lambda _, s: kernel.sample(s, (), {}), s))
    compiled, start = more.lower(chain.last_state).compile(), time.perf_counter()
    jax.block_until_ready(compiled(chain.last_state))
    return Run(draws, wait, (time.perf_counter() - start) * count / steps)


def autoregression(centred: bool, steps: int, phi: Any, first_root: Any, root: Any) -> Any:
    """`x_0..x_T`, sampled as they are or through their noise. The roots are numbers or matrices."""
    shape = (steps + 1, *jnp.shape(root)[:1])
    times = jnp.dot if jnp.ndim(root) else jnp.multiply
    if not centred:
        z = numpyro.sample("z", dist.Normal().expand(shape))
        first, noise = times(first_root, z[0]), times(z[1:], jnp.transpose(root))
        later = jax.lax.scan(lambda x, e: (phi * x + e,) * 2, first, noise)[1]
        return numpyro.deterministic("x", jnp.concatenate([first[None], later]))
    x = numpyro.sample("x", dist.ImproperUniform(dist.constraints.real, (), shape))
    invert = jnp.linalg.inv if jnp.ndim(root) else jnp.reciprocal
    squares = (times(invert(first_root), x[0]) ** 2).sum() + (
        times(x[1:] - phi * x[:-1], jnp.transpose(invert(root))) ** 2
    ).sum()
    logs = 0 if jnp.ndim(root) else jnp.log(first_root) + steps * jnp.log(root)
    numpyro.factor("moves", -squares / 2 - logs)
    return x


def volatility(ys: np.ndarray, p: dict[str, float], centred: bool) -> Callable[[], None]:
    def model() -> None:
        x = autoregression(
            centred, len(ys), p["phi"], p["sigma"] / (1 - p["phi"] ** 2) ** 0.5, p["sigma"]
        )
        numpyro.sample("y", dist.Normal(0, p["beta"] * jnp.exp(x[1:] / 2)), obs=ys)

    return model


def binomial(ys: np.ndarray, p: dict[str, float], centred: bool) -> Callable[[], None]:
    def model() -> None:
        x = autoregression(centred, len(ys), p["rho"], 1.0, p["variance"] ** 0.5)
        numpyro.sample("y", dist.Binomial(50, logits=x[1:]), obs=ys)

    return model


def volatilities(ys: np.ndarray, p: dict[str, float], centred: bool) -> Callable[[], None]:
    root = p["sigma"] * np.linalg.cholesky(np.where(np.eye(ys.shape[1]), 1, p["correlation"]))

    def model() -> None:
        x = autoregression(centred, len(ys), p["phi"], root / (1 - p["phi"] ** 2) ** 0.5, root)
        numpyro.sample("y", dist.Normal(0, jnp.exp(x[1:] / 2)), obs=ys)

    return model
