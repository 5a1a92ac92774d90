"""The paper's phytoplankton and zooplankton model, which has no transition density."""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.stats import norm

from jaxsmooth.model.model import Model
from jaxsmooth.models.parts import normal, observed_part
from jaxsmooth.toolbox import arguments
from jaxsmooth.toolbox.trees import Tree

PAPER_PARAMS = {
    "growth_mean": 0.7,
    "growth_sd": 0.5,
    "clearance": 0.25,
    "efficiency": 0.3,
    "linear_mortality": 0.1,
    "quadratic_mortality": 0.1,
    "observation_sd": 0.2,
}


@functools.cache
def plankton(*, substeps: int = 6) -> Model:
    """Phytoplankton `p`, whose growth rate `alpha` is drawn each day, and the zooplankton `z`.

        dp/dt = alpha p - clearance p z,        alpha ~ N(growth_mean, growth_sd^2)
        dz/dt = efficiency clearance p z - linear_mortality z - quadratic_mortality z^2
        log y ~ N(log p, observation_sd^2),     log p_0, log z_0 ~ N(log 2, 1)

    The state is a dict of `p` and `z`, and `ys` holds `y` itself. `params` is a dict of any of the
    names above; those left out take the paper's values. A day takes `substeps` Runge-Kutta steps.
    """
    substeps = arguments.count("substeps", substeps, 1)

    def sample_initial(key: Array, params: Tree) -> Tree:
        p, z = 2 * jnp.exp(jax.random.normal(key, (2,)))
        return {"p": p, "z": z}

    def sample_transition(key: Array, x: Tree, params: Tree, u: Tree) -> Tree:
        rates = _complete(params)
        return solve_day(x, normal(key, rates["growth_mean"], rates["growth_sd"]), rates, substeps)

    def log_observation(y: Array, x: Tree, params: Tree, u: Tree) -> Array:
        sd = _complete(params)["observation_sd"]
        return observed_part(lambda y: norm.logpdf(jnp.log(y), jnp.log(x["p"]), sd) - jnp.log(y), y)

    def sample_observation(key: Array, x: Tree, params: Tree, u: Tree) -> Array:
        return x["p"] * jnp.exp(normal(key, 0, _complete(params)["observation_sd"]))

    return Model(
        sample_initial, sample_transition, log_observation, sample_observation=sample_observation
    )


def solve_day(x: Tree, growth: Array, rates: Tree, substeps: int) -> Tree:
    """One day of the classical Runge-Kutta method, on the logs so that the state stays positive."""

    def slope(logs: tuple[Array, Array]) -> tuple[Array, Array]:
        # The cap, far above any plausible state, keeps a wild particle finite until it is dropped.
        p, z = (jnp.exp(jnp.minimum(value, 12)) for value in logs)
        death = rates["linear_mortality"] + rates["quadratic_mortality"] * z
        return growth - rates["clearance"] * z, rates["efficiency"] * rates["clearance"] * p - death

    def ahead(logs: Tree, rate: Tree, share: float) -> Tree:
        return jax.tree.map(lambda value, change: value + share / substeps * change, logs, rate)

    def substep(_: Array, logs: Tree) -> Tree:
        first = slope(logs)
        second = slope(ahead(logs, first, 0.5))
        third = slope(ahead(logs, second, 0.5))
        fourth = slope(ahead(logs, third, 1))
        total = jax.tree.map(lambda a, b, c, d: a + 2 * (b + c) + d, first, second, third, fourth)
        return ahead(logs, total, 1 / 6)

    logs = lax.fori_loop(0, substeps, substep, (jnp.log(x["p"]), jnp.log(x["z"])))
    p, z = (jnp.exp(jnp.clip(value, -60, 60)) for value in logs)
    return {"p": p, "z": z}


def _complete(params: Tree) -> Tree:
    if unknown := set(params or {}) - set(PAPER_PARAMS):
        raise ValueError(
            f"The plankton model has no {sorted(unknown)}; it has {list(PAPER_PARAMS)}."
        )
    return PAPER_PARAMS | (params or {})
