"""Unbiased smoothing and maximum likelihood for state space models, in JAX."""

from jaxsmooth import compare, datasets, kalman, models, plot
from jaxsmooth.adapters import from_distributions, from_dynamax, from_noise
from jaxsmooth.core.draws import Draws
from jaxsmooth.core.model import Model, Proposal
from jaxsmooth.core.problem import Problem
from jaxsmooth.core.status import Status
from jaxsmooth.fitting.constraints import bounded, fixed, positive
from jaxsmooth.fitting.result import Fit
from jaxsmooth.front.checking import check_model
from jaxsmooth.front.fitting import fit
from jaxsmooth.front.likelihood import log_likelihood
from jaxsmooth.front.options import Options
from jaxsmooth.front.posterior import posterior
from jaxsmooth.front.scoring import information, score
from jaxsmooth.front.simulation import simulate
from jaxsmooth.front.smoothing import meeting_times, smooth, tune, tv_bound
from jaxsmooth.helpers.warn import ReliabilityWarning
from jaxsmooth.intake.failures import Interrupted, SmoothingError
from jaxsmooth.intake.panels import panel
from jaxsmooth.kernels.cpf import cpf
from jaxsmooth.kernels.guided import guided
from jaxsmooth.kernels.kernel import Info, Kernel
from jaxsmooth.kernels.pimh import pimh
from jaxsmooth.results.estimate import Estimate
from jaxsmooth.results.refinement import merge
from jaxsmooth.results.storage import load
from jaxsmooth.statistics.averages import Additive
from jaxsmooth.tuning.report import Tuning

__version__ = "0.2.0"

__all__ = [
    "Additive",
    "Draws",
    "Estimate",
    "Fit",
    "Info",
    "Interrupted",
    "Kernel",
    "Model",
    "Options",
    "Problem",
    "Proposal",
    "ReliabilityWarning",
    "SmoothingError",
    "Status",
    "Tuning",
    "bounded",
    "check_model",
    "compare",
    "cpf",
    "datasets",
    "fit",
    "fixed",
    "from_distributions",
    "from_dynamax",
    "from_noise",
    "guided",
    "information",
    "kalman",
    "load",
    "log_likelihood",
    "meeting_times",
    "merge",
    "models",
    "panel",
    "pimh",
    "plot",
    "positive",
    "posterior",
    "score",
    "simulate",
    "smooth",
    "tune",
    "tv_bound",
]
