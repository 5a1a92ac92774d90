"""Unbiased smoothing and maximum likelihood for state space models, in JAX."""

from jaxsmooth import compare, datasets, kalman, models, plot
from jaxsmooth.bayes.posterior import posterior
from jaxsmooth.calls.checking import check_model
from jaxsmooth.calls.guiding import build_guide, update_guide
from jaxsmooth.calls.prediction import predict
from jaxsmooth.calls.scoring import information, score
from jaxsmooth.calls.simulation import simulate
from jaxsmooth.calls.smoothing import meeting_times, smooth, tune, tv_bound
from jaxsmooth.data.panels import panel
from jaxsmooth.filtering.filter import filter
from jaxsmooth.filtering.filtered import Filtered
from jaxsmooth.filtering.likelihood import log_likelihood
from jaxsmooth.guides.held import Guide
from jaxsmooth.loading import load
from jaxsmooth.mcmc.kernels.cpf import cpf
from jaxsmooth.mcmc.kernels.guided import guided
from jaxsmooth.mcmc.kernels.hamiltonian import hamiltonian
from jaxsmooth.mcmc.kernels.kernel import Info, Kernel
from jaxsmooth.mcmc.kernels.pimh import pimh
from jaxsmooth.mcmc.statistics.averages import Additive
from jaxsmooth.mle.fit import fit
from jaxsmooth.mle.fits import Fits
from jaxsmooth.mle.profile import profile
from jaxsmooth.mle.profiles import Profile
from jaxsmooth.mle.result import Fit
from jaxsmooth.model.adapters import from_distributions, from_dynamax, from_noise
from jaxsmooth.model.constraints import bounded, fixed, positive
from jaxsmooth.model.continuous import from_sde, halve_dt
from jaxsmooth.model.failures import Interrupted, SmoothingError
from jaxsmooth.model.model import Model, Proposal
from jaxsmooth.model.per_series import per_series
from jaxsmooth.model.problem import Problem
from jaxsmooth.model.status import Caveat, Status
from jaxsmooth.results.estimate import Estimate
from jaxsmooth.results.refinement import merge
from jaxsmooth.smc.draws import Draws
from jaxsmooth.toolbox.warn import ReliabilityWarning
from jaxsmooth.tuning.options import Options
from jaxsmooth.tuning.report import Tuning

__version__ = "0.2.0"

__all__ = [
    "Additive",
    "Caveat",
    "Draws",
    "Estimate",
    "Filtered",
    "Fit",
    "Fits",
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
    "from_sde",
    "guided",
    "halve_dt",
    "hamiltonian",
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
