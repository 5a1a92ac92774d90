"""The smoothers that the paper compares with, and its measures of cost.

All of these smoothers are biased at any finite number of particles or iterations, and give no error
bar that accounts for that. At equal cost they often have a smaller mean squared error, so prefer
them when a point estimate is enough and the filter is healthy. Under `jit`, a failure gives NaN.
"""

from jaxsmooth.compare.costs import cost, inefficiency
from jaxsmooth.compare.held_out import held_out
from jaxsmooth.compare.passes import Filtered
from jaxsmooth.compare.smoothers import (
    cpf_chain,
    ffbs,
    fixed_lag_smoother,
    genealogy_smoother,
    particle_filter,
)

__all__ = [
    "Filtered",
    "cost",
    "cpf_chain",
    "ffbs",
    "fixed_lag_smoother",
    "genealogy_smoother",
    "held_out",
    "inefficiency",
    "particle_filter",
]
