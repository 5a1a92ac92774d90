"""An epidemic in whole people, which can only be simulated."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsmooth.model.model import Model
from jaxsmooth.models.counts import log_count
from jaxsmooth.models.parts import observed_part
from jaxsmooth.toolbox import arguments
from jaxsmooth.toolbox.trees import Tree


def sir(population: int, *, infected: int = 1, substeps: int = 4, background: float = 0.0) -> Model:
    """The stochastic susceptible-infected-recovered model, from `infected` people at time 0.

    A time step is `substeps` steps of length `h`, each of which draws from the same state

        infections ~ Binomial(S, 1 - exp(-beta h I / population))
        recoveries ~ Binomial(I, 1 - exp(-gamma h))

    and `y ~ Poisson(reporting I + background)`. The state is a dict of the integers `S` and `I`.
    `params` has `beta` and `gamma`, and may have `reporting` (1) and `background`, which is
    otherwise that argument. It has no
    transition density. For other flows or reports, see `compartments`.

    Several columns of `ys` are repeated measurements of the one state; for separate series, use
    `js.panel`.
    """
    size = arguments.count("population", population, 1)
    first = arguments.count("infected", infected, 1)
    if first > size:
        raise ValueError(f"infected must not exceed population, but they are {first} and {size}.")
    return _sir(size, first, arguments.count("substeps", substeps, 1), background)


def _sir(population: int, infected: int, substeps: int, background: float) -> Model:
    def sample_transition(key: Array, x: Tree, p: Tree, u: Tree) -> Tree:
        def substep(counts: Array, key: Array) -> tuple[Array, None]:
            hazards = jnp.stack([p["beta"] * counts[1] / population, p["gamma"]]) / substeps
            infections, recoveries = jax.random.binomial(key, counts, -jnp.expm1(-hazards))
            return counts + jnp.stack([-infections, infections - recoveries]), None

        start = jnp.stack([x["S"], x["I"]]).astype(float)
        counts, _ = lax.scan(substep, start, jax.random.split(key, substeps))
        # A negative rate gives NaN, which an integer cannot hold. This makes the observation show
        # it.
        susceptible, ill = jnp.where(jnp.isnan(counts), -population, counts).astype(jnp.int32)
        return {"S": susceptible, "I": ill}

    def rate(x: Tree, p: Tree) -> Array:
        return p.get("reporting", 1.0) * x["I"] + p.get("background", background)

    def log_observation(y: Array, x: Tree, p: Tree, u: Tree) -> Array:
        return observed_part(lambda y: log_count(y, rate(x, p)), y)

    return Model(
        lambda key, p: {"S": jnp.int32(population - infected), "I": jnp.int32(infected)},
        sample_transition,
        log_observation,
        sample_observation=lambda key, x, p, u: jax.random.poisson(key, rate(x, p)),
    )
