"""Ready-made models. Each function returns a `js.Model` and documents its `params`."""

from jaxsmooth.models.counts import binomial_counts, poisson_counts
from jaxsmooth.models.epidemic import sir
from jaxsmooth.models.flows import compartments, seir
from jaxsmooth.models.linear import linear_gaussian
from jaxsmooth.models.nonlinear import growth, stochastic_volatility
from jaxsmooth.models.plankton_ode import plankton
from jaxsmooth.models.scalar import (
    ar1,
    ar1_system,
    local_level,
    local_level_system,
    unlikely_observation,
)
from jaxsmooth.models.structural_series import structural
from jaxsmooth.models.volatilities import multivariate_volatility

__all__ = [
    "ar1",
    "ar1_system",
    "binomial_counts",
    "compartments",
    "growth",
    "linear_gaussian",
    "local_level",
    "local_level_system",
    "multivariate_volatility",
    "plankton",
    "poisson_counts",
    "seir",
    "sir",
    "stochastic_volatility",
    "structural",
    "unlikely_observation",
]
