"""Check exactness on the default device, and print its throughput beside the CPU's.

With `--imitate`, a CPU runs the forms that an accelerator is given. That checks them, and times
nothing.
"""

import argparse
import sys
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import random
from scipy import stats

import jaxsmooth as js
from benchmarks import batches, grids
from benchmarks.common import timed
from jaxsmooth.runtime import resources

TOLERANCE = 4.5
AR1, PARAMS = js.models.ar1(), {"a": 0.8, "q": 1.0, "r": 0.7}
YS = np.array([0.5, -0.3, np.nan, 2.4, 0.2, -1.0, 1.1, 0.4, -0.6, 1.7, 0.9])
QUIET = {"progress": False, "num_replicates": 256}


def worst_z(result: Any, truth: Any) -> float:
    parts = (jax.tree.leaves(tree) for tree in (result.mean, result.stderr, truth))
    return max(
        float(np.max(abs(mean - own) / error)) for mean, error, own in zip(*parts, strict=True)
    )


def kalman(ys: np.ndarray, params: Any = PARAMS) -> Any:
    return js.kalman.smooth(js.models.ar1_system(params), ys)


def by_kernel(kernel: js.Kernel) -> float:
    result = js.smooth(random.key(0), AR1, PARAMS, YS, kernel=kernel, k=8, m=24, **QUIET)
    return worst_z(result, kalman(YS).means)


def vector_state() -> float:
    """Laplace's approximation is exact here, so it checks the pass that is parallel in time."""
    rng, eye = np.random.default_rng(0), np.eye(5)
    moves, seen = 0.9 * np.linalg.qr(rng.normal(size=(5, 5)))[0], rng.normal(size=(2, 5))
    system = js.kalman.LinearGaussian(np.full(5, 100), 1e4 * eye, moves, eye, seen, np.eye(2) / 10)
    problem = js.models.linear_gaussian(), system, rng.normal(size=(37, 2))
    guide, exact = js.build_guide(*problem, check=False), js.kalman.smooth(*problem[1:])
    result = js.smooth(
        random.key(0), *problem, kernel=js.guided(32), guide=guide, k=1, m=4, **QUIET
    )
    laplace = abs(guide.log_likelihood - exact.log_likelihood) / 0.01
    return max(worst_z(result, exact.means), float(laplace))


def panel() -> float:
    series = [YS, -YS[::-1], 2 * YS]
    problem = AR1, PARAMS, js.panel(series)
    result = js.smooth(
        random.key(0), *problem, guide=js.build_guide(*problem, check=False), **QUIET
    )
    return worst_z(result, np.stack([kalman(ys).means for ys in series]))


def score() -> float:
    guide = js.build_guide(AR1, PARAMS, YS, check=False)
    result = js.score(random.key(0), AR1, PARAMS, YS, guide=guide, **QUIET)
    return worst_z(result, jax.grad(lambda p: kalman(YS, p).log_likelihood)(PARAMS))


def batch() -> float:
    """Series of counts, under `jit` and `vmap`, against a grid."""
    case = grids.counts()
    series = case.ys[:60].reshape(3, 20)
    settings = QUIET | {"kernel": js.guided(32), "k": 1, "m": 4}
    smooth = jax.jit(jax.vmap(lambda key, ys: js.smooth(key, *case[:2], ys, **settings)))
    result = smooth(random.split(random.key(0), len(series)), series)
    return worst_z(result, np.stack([case._replace(ys=ys).exact()[0] for ys in series]))


def simulator() -> float:
    """A herd in which each animal survives with a chance of 0.8, against the sum over its sizes."""
    model = js.Model(
        lambda key, p: jax.numpy.asarray(30.0),
        lambda key, x, p, u: random.binomial(key, x, 0.8),
        lambda y, x, p, u: jax.scipy.stats.poisson.logpmf(y, x + 1),
    )
    ys, sizes = np.array([27.0, 15, 18, 9, 12]), np.arange(31)
    law, total = 1.0 * (sizes == 30), 0.0
    for y in ys:
        law = (
            law
            @ stats.binom.pmf(sizes[None], sizes[:, None], 0.8)
            * stats.poisson.pmf(y, sizes + 1)
        )
        law, total = law / law.sum(), total + np.log(law.sum())
    run = js.filter(random.key(0), model, {}, ys, num_particles=512, progress=False)
    off = abs(run.mean[-1] - law @ sizes) / run.stderr[-1]
    return float(max(off, abs(run.log_likelihood - total) / run.log_likelihood_stderr))


CHECKS: dict[str, Callable[[], float]] = {
    "ancestor": lambda: by_kernel(js.cpf(32, sampling="ancestor")),
    "backward": lambda: by_kernel(js.cpf(16, sampling="backward", coupling="state")),
    "pimh": lambda: by_kernel(js.pimh(64)),
    "vector": vector_state,
    "panel": panel,
    "score": score,
    "batch": batch,
    "simulator": simulator,
}


def imitate() -> None:
    """For this process, before it traces anything."""
    jax.lax.platform_dependent = lambda *arrays, cpu, default: default(*arrays)
    resources.is_cpu = lambda _: False


def series_a_second(device: Any, count: int) -> float:
    """A batch of volatilities with their guides given, after compilation."""
    with jax.default_device(device):
        data, keys = batches.volatilities(count), random.split(random.key(0), count)
        build = jax.vmap(lambda p, ys: js.build_guide(batches.VOLATILITY, p, ys, check=False))
        run = jax.jit(jax.vmap(lambda *given: batches.smooth(*given).mean))
        given = keys, *data, jax.jit(build)(*data)
        return count / min(timed(run, *given)[1] for _ in range(3))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checks", nargs="*", help=f"some of: {', '.join(CHECKS)}")
    parser.add_argument("--imitate", action="store_true")
    arguments, device = parser.parse_args(), jax.devices()[0]
    if arguments.imitate:
        imitate()
    print(f"On {device.device_kind}, the worst mean is off by so many standard errors:")
    failed = False
    for name in arguments.checks or CHECKS:
        failed |= not (off := CHECKS[name]()) < TOLERANCE
        print(f"  {name}: {off:.1f}, {'right' if off < TOLERANCE else 'WRONG'}", flush=True)
    if not arguments.imitate:
        for each in dict.fromkeys([jax.devices("cpu")[0], device]):
            rate = series_a_second(each, 100 if each.platform == "cpu" else 1000)
            print(f"{each.device_kind}: {rate:.0f} series a second")
    sys.exit(failed)
