"""Seeking a guide, where that is affordable and worth while, and reading its diagnosis."""

import functools

import numpy as np

from jaxsmooth.guides import proposals
from jaxsmooth.guides.guide import Diagnostic, Guide, in_blocks_of
from jaxsmooth.guides.search import NOISIEST_POOLED, GuideUse, find_guide, search_bytes
from jaxsmooth.mcmc.filters import MOST_POOLED, filters_to_pool
from jaxsmooth.mcmc.kernels.guided import STANDARD
from jaxsmooth.model.problem import Conditional
from jaxsmooth.runtime import over_series
from jaxsmooth.runtime.resources import Resources, memory_limit
from jaxsmooth.toolbox import budgets, trees
from jaxsmooth.tracing import costs, form
from jaxsmooth.tuning import collapse, run_length
from jaxsmooth.tuning.diagnosis import Diagnosis
from jaxsmooth.tuning.work import work_of

# A pass costs the cube of the entries of the state and its noise. With this many it takes seconds
# at each time step, and a search makes a hundred passes.
_LARGEST_MATRIX = 1500
# Beyond this many, the search alone takes longer than a run of Hamiltonian steps.
_LARGEST_IF_NEEDLESS = 256
# A traced guide is expected to leave this scaled variance for each entry of a path.
_USUAL_VARIANCE = 0.03
# It is sized for at least this, so that a bootstrap filter in its place has particles enough.
_LEAST_EXPECTED = 6.0
# A default run takes some hundreds of sweeps. Up to this work for each, it is brief.
_CHEAP_SWEEP = budgets.BRIEF / 500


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


def seek(
    target: Conditional, resources: Resources, use: GuideUse, is_needed: bool = True
) -> tuple[Guide | None, Diagnosis]:
    """The guide, doubted or not, unless its search is not affordable.

    It `is_needed` unless Hamiltonian steps could serve.
    """
    state, _, noise = form.sizes(target.one_series())
    is_wasteful = not is_needed and state + noise > _LARGEST_IF_NEEDLESS
    if is_wasteful or not is_affordable(target, resources):
        return None, Diagnosis(Diagnostic.TOO_LARGE)
    guide = find_guide(target, use, functools.partial(over_series.in_parts, resources))
    sweep = work_of(target.with_guide(guide)).sweep(STANDARD, 1)
    is_cheap = not (target.series_shape or trees.is_traced(guide)) and sweep < _CHEAP_SWEEP
    return guide, diagnose(target, guide)._replace(is_cheap=is_cheap)


def with_bootstrap_series(target: Conditional, guide: Guide) -> tuple[Guide, Diagnosis] | None:
    """A panel's guide, with bootstrap filters for its few series in doubt, if those can serve."""
    guide = trees.on_host(guide)
    doubted = guide.diagnostic != 0
    if doubted.mean() > 1 / 2 or (guide.bootstrap_variance[doubted] > NOISIEST_POOLED).any():
        return None
    reason = diagnose(target, guide).reason
    # A bootstrap filter must be free to resample at every step.
    resamplings = np.where(doubted, target.num_steps, guide.resamplings).astype(trees.real_dtype())
    guide = trees.to_device(guide.as_bootstrap_where(doubted)._replace(resamplings=resamplings))
    note = f"Bootstrap filters serve {doubted.sum()} of the {len(doubted)} series, since {reason}."
    return guide, diagnose(target, guide)._replace(fell_back=note)


def tabulate(
    target: Conditional, resources: Resources, stays: bool
) -> tuple[Guide | None, Diagnosis]:
    """The guide of a switching state, unless it is known to have no sound one."""
    guide = proposals.find_tables(target, memory_limit(resources), stays)
    return guide, diagnose(target, guide) if guide else Diagnosis(Diagnostic.NO_BETTER)


def usual_variance(target: Conditional) -> float:
    """The scaled variance to expect of a guide that has not been measured."""
    return _USUAL_VARIANCE * target.num_steps * form.sizes(target.one_series()).state


def expected(target: Conditional, is_exact: bool = False) -> Diagnosis:
    """What to plan for, where the guide cannot be looked at."""
    scaled_variance = max(usual_variance(target), _LEAST_EXPECTED) * (not is_exact)
    # It may become a bootstrap filter, which must be free to resample at every step.
    return Diagnosis(scaled_variance=scaled_variance, wait=1, is_known=False)


def diagnose(target: Conditional, guide: Guide) -> Diagnosis:
    if trees.is_traced(guide):
        return expected(target, proposals.is_exact(guide))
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
    fewest = budgets.CHEAP_PARTICLES
    if target.is_large_panel:
        # Some of so many series are hard. They pool filters, and do not choose the others' kernel.
        wait, block, fewest = 1, 0, budgets.FEWEST_PARTICLES
    served = _served_variance(scaled_variance, fewest) if target.series_shape else None
    return Diagnosis(
        Diagnostic(doubts[worst]),
        where,
        float(scaled_variance.max()),
        wait,
        block,
        troubled,
        panel_variance=float(scaled_variance.sum()),
        served_variance=served,
        is_large_panel=target.is_large_panel,
    )


def _served_variance(scaled_variances: np.ndarray, fewest_particles: int) -> float:
    """What a panel's filters are sized for, at the least cost. Noisier series pool several."""
    sizes = fewest_particles * 2.0 ** np.arange(16)
    filters = filters_to_pool(scaled_variances[None] / sizes[:, None])
    costs = np.where(filters.max(1) < MOST_POOLED, sizes * filters.sum(1), np.inf)
    cheapest = budgets.WANTED_VARIANCE * sizes[costs.argmin()] if costs.min() < np.inf else np.inf
    return float(min(scaled_variances.max(), cheapest))
