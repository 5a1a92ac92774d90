"""Plots. Each draws on `ax`, or on a new figure, and returns the `Axes`. They need matplotlib."""

from jaxsmooth.plot.densities import marginals
from jaxsmooth.plot.over_time import prediction, residuals, states
from jaxsmooth.plot.runs import fit_trace, meeting_times, profile, tv_bound, weights

__all__ = [
    "fit_trace",
    "marginals",
    "meeting_times",
    "prediction",
    "profile",
    "residuals",
    "states",
    "tv_bound",
    "weights",
]
