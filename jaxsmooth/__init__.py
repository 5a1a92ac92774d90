"""Unbiased smoothing and maximum likelihood for state space models, in JAX."""

from jaxsmooth import compare, datasets, kalman, models, plot
from jaxsmooth.binding.adapters import from_distributions, from_dynamax, from_noise
from jaxsmooth.binding.constraints import bounded, fixed, positive
from jaxsmooth.binding.data.panels import panel
from jaxsmooth.binding.failures import Interrupted, SmoothingError
from jaxsmooth.binding.model import Model, Proposal
from jaxsmooth.binding.per_series import per_series
from jaxsmooth.binding.status import Caveat, Status
from jaxsmooth.binding.targets.problem import Problem
from jaxsmooth.calls.checking import check_model
from jaxsmooth.calls.filtering import filter
from jaxsmooth.calls.fitting.fit import fit
from jaxsmooth.calls.fitting.profile import profile
from jaxsmooth.calls.fitting.result import Fit
from jaxsmooth.calls.guiding import build_guide, update_guide
from jaxsmooth.calls.likelihood import log_likelihood
from jaxsmooth.calls.loading import load
from jaxsmooth.calls.posterior import posterior
from jaxsmooth.calls.prediction import predict
from jaxsmooth.calls.scoring import information, score
from jaxsmooth.calls.simulation import simulate
from jaxsmooth.calls.smoothing import meeting_times, smooth, tune, tv_bound
from jaxsmooth.planning.options import Options
from jaxsmooth.planning.report import Tuning
from jaxsmooth.results.estimate import Estimate
from jaxsmooth.results.filtering.filtered import Filtered
from jaxsmooth.results.profiles import Profile
from jaxsmooth.results.refinement import merge
from jaxsmooth.running.filtering.draws import Draws
from jaxsmooth.running.kernels.cpf import cpf
from jaxsmooth.running.kernels.guided import guided
from jaxsmooth.running.kernels.held_guide import Guide
from jaxsmooth.running.kernels.kernel import Info, Kernel
from jaxsmooth.running.kernels.pimh import pimh
from jaxsmooth.running.statistics.averages import Additive
from jaxsmooth.toolbox.warn import ReliabilityWarning

__version__ = "0.2.0"

__all__ = [
    "Additive",
    "Caveat",
    "Draws",
    "Estimate",
    "Filtered",
    "Fit",
    "Guide",
    "Info",
    "Interrupted",
    "Kernel",
    "Model",
    "Options",
    "Problem",
    "Profile",
    "Proposal",
    "ReliabilityWarning",
    "SmoothingError",
    "Status",
    "Tuning",
    "bounded",
    "build_guide",
    "check_model",
    "compare",
    "cpf",
    "datasets",
    "filter",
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
    "per_series",
    "pimh",
    "plot",
    "positive",
    "posterior",
    "predict",
    "profile",
    "score",
    "simulate",
    "smooth",
    "tune",
    "tv_bound",
    "update_guide",
]
