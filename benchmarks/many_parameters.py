"""A fit of 66 parameters, judged by the exact likelihood of each currency on a grid.

The monthly rates are `exchange_rates.csv`, with a header and a column for each currency, from the
repository lindermanlab/sixo.
"""

import argparse

import jax
import numpy as np
from scipy import stats

import jaxsmooth as js
from benchmarks import learning_cases
from benchmarks.common import timed

MAXIMUM = 6944.27


def on_a_grid(ys: np.ndarray, mu: float, phi: float, q: float) -> float:
    """In units of `q`, so that the grid resolves a move however small that is."""
    reach = 7 * min((1 - phi**2) ** -0.5, len(ys) ** 0.5)
    grid, total = np.arange(-reach, reach, 0.1), 0.0
    moves, law = 0.1 * stats.norm.pdf(grid[None], phi * grid[:, None]), 0.1 * stats.norm.pdf(grid)
    for y in ys:
        law = law * stats.norm.pdf(y, 0, np.exp((mu + q * grid) / 2))
        law, total = law @ moves / law.sum(), total + np.log(law.sum())
    return total


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rates")
    model, start, ys = learning_cases.exchange_rates(parser.parse_args().rates)
    constraints = {"phi": js.bounded(-1, 1), "q": js.positive}
    fitted, seconds = timed(js.fit, jax.random.key(0), model, start, ys, constraints=constraints)
    columns = (np.float64(fitted.params[name]) for name in ("mu", "phi", "q"))
    exact = sum(map(on_a_grid, ys.T, *columns))
    print(
        f"{seconds:.0f} s, converged: {fitted.converged}, with {fitted.likelihood_left:.2f} left; "
        f"log-likelihood {fitted.log_likelihood:.2f}, exactly {exact:.2f}, of at most {MAXIMUM}"
    )
