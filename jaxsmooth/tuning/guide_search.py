"""Seeking a guide, where that is affordable and worth while, and reading its diagnosis."""

import numpy as np

from jaxsmooth.guides import proposals
from jaxsmooth.guides.diagnostics import MILD
from jaxsmooth.guides.guide import Diagnostic, Guide, in_blocks_of
from jaxsmooth.guides.search import Wish, find_guide, search_bytes
from jaxsmooth.mcmc.kernels.guided import DEFAULT_STRIDE
from jaxsmooth.model.problem import Conditional
from jaxsmooth.runtime.resources import Resources, memory_limit
from jaxsmooth.toolbox import budgets, trees
from jaxsmooth.tracing import costs, form
from jaxsmooth.tuning import candidates, collapse, run_length
from jaxsmooth.tuning.diagnosis import Diagnosis

# A pass costs the cube of the entries of the state and its noise. With this many it takes seconds
# at each time step, and a search makes a hundred passes.
_LARGEST_MATRIX = 1500
# A traced guide is expected to leave this scaled variance for each entry of a path, and to suit the
# default stride.
_USUAL_VARIANCE, _USUAL_WAIT = 0.03, DEFAULT_STRIDE / candidates.STRIDE_SHARE


def is_needless(target: Conditional) -> bool:
    """Whether a whole run of bootstrap filters ends before tilted draws would have compiled."""
    each = target.num_series * target.num_steps * costs.filter_cost(target.one_series())
    # Rejections double the sweeps of a run.
    each *= 2 / budgets.WANTED_VARIANCE / run_length.WANTED_ERROR**2
    compiling = costs.TILTING_COST * budgets.COMPILATION
    if each * budgets.FEWEST_PARTICLES > compiling:
        return False
    sizes = collapse.effective_sizes(target)
    # As many particles as this give the log-likelihood of each series a variance of about one.
    particles = (collapse.PARTICLES / sizes - 1).sum(-1).max()
    return bool(each * particles < compiling) and not collapse.has_collapsed(sizes)


def is_affordable(target: Conditional, resources: Resources) -> bool:
    """Whether a search fits the memory, and its matrices are small enough to factorise."""
    state, _, noise = form.sizes(target.one_series())
    return state + noise <= _LARGEST_MATRIX and search_bytes(target) <= memory_limit(resources)


def seek(target: Conditional, resources: Resources, wish: Wish) -> tuple[Guide | None, Diagnosis]:
    """The guide, doubted or not, unless its search is not affordable."""
    if not is_affordable(target, resources):
        return None, Diagnosis(Diagnostic.TOO_LARGE)
    guide = find_guide(target, wish)
    return guide, diagnose(target, guide)


def tabulate(
    target: Conditional, resources: Resources, stays: bool
) -> tuple[Guide | None, Diagnosis]:
    """The guide of a switching state, unless it is known to have no sound one."""
    guide = proposals.find_tables(target, memory_limit(resources), stays)
    return guide, diagnose(target, guide) if guide else Diagnosis(Diagnostic.NO_BETTER)


def usual_variance(target: Conditional) -> float:
    """The scaled variance to expect of a guide that has not been measured."""
    return _USUAL_VARIANCE * target.num_steps * form.sizes(target.one_series()).state


def diagnose(target: Conditional, guide: Guide) -> Diagnosis:
    if trees.is_traced(guide):
        scaled_variance = max(usual_variance(target), MILD)
        scaled_variance *= not proposals.is_exact(guide)
        return Diagnosis(scaled_variance=scaled_variance, wait=_USUAL_WAIT, is_known=False)
    doubts, scaled_variance, resamplings = (
        np.nan_to_num(np.ravel(np.asarray(x)))
        for x in (guide.diagnostic, guide.scaled_variance, guide.resamplings)
    )
    worst = int(np.argmax(doubts != 0 if doubts.any() else scaled_variance))
    most = float(resamplings.max())
    where, wait = target.where(worst, "in series {}, "), target.num_steps / (most + 1)
    troubled = (
        0 if guide.defensive_floors is None else int(np.count_nonzero(guide.defensive_floors))
    )
    block = in_blocks_of(most, target.num_steps) * (not troubled and not guide.switches)
    return Diagnosis(
        Diagnostic(doubts[worst]),
        where,
        float(scaled_variance.max()),
        wait,
        block,
        troubled,
        panel_variance=float(scaled_variance.sum()),
    )
