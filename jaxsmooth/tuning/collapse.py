"""Where a bootstrap filter's weights collapse, which is why chains fail to meet."""

from typing import Any, NamedTuple

import numpy as np

from jaxsmooth.model.failures import SmoothingError
from jaxsmooth.model.problem import Conditional, Target
from jaxsmooth.model.status import Status
from jaxsmooth.results import places
from jaxsmooth.results.labels import Labels, unlabelled
from jaxsmooth.smc import bootstrap_filter
from jaxsmooth.toolbox import budgets, staging, trees
from jaxsmooth.tracing import rare
from jaxsmooth.tracing.costs import filter_cost

PARTICLES = bootstrap_filter.PILOT_PARTICLES
# With so small an effective sample size, no affordable filter reaches the states that the data ask
# for.
COLLAPSED = 3.0
# A finished run is doubted where less than this is left, unless that is one in so few.
LONE, _FEW = 2.0, 16
# A collapse is the data's precision, not an accident, beyond this share of the rows and a few.
_WIDESPREAD = 0.2
# Up to this many collapsed rows are accidents, however short the series.
_ISOLATED = 5


class Weights(NamedTuple):
    """What a filter with this number of `particles` shows at times `0..T`, after any series axis.

    It has the effective sample `sizes`, and whether by then the data call for a rare outcome.
    `pooled_sizes` are those of all the filters that were run, taken together.
    """

    particles: int
    sizes: Any
    needs_rare: Any
    pooled_sizes: Any

    @property
    def are_unreached(self) -> Any:
        """At which rows one particle takes nearly all the weight, and more filters do no better."""
        return is_lone(self.sizes, self.particles) & (self.pooled_sizes < bootstrap_filter.REACHED)

    def collapse(self, labels: Labels) -> str:
        return of_unreached(self.are_unreached, labels)

    def rare_outcomes(self, labels: Labels) -> str:
        first = np.diff(self.needs_rare.astype(int), prepend=0) > 0
        return (
            f"By {places.rows(labels.by_row(first), labels)}, the data call for an outcome whose "
            f"chance in the model is under {rare.RARE:g}. Bootstrap filters all but never draw "
            "it, so they would agree on a wrong answer. Check that chance; or leave kernel out, "
            "or use js.filter or kernel=js.pimh(1024, rare_outcomes=True)."
        )


def is_lone(sizes: Any, particles: int) -> Any:
    """Whether one of the `particles` takes nearly all the weight, at these effective sizes."""
    return sizes < min(LONE, particles / _FEW)


def of_unreached(unreached: np.ndarray, labels: Labels) -> str:
    """The refusal for these of the times `0..T`."""
    return (
        f"The weights collapse at {places.rows(labels.by_row(unreached), labels)}: no particle "
        "reaches the states that the data ask for there. If you chose the kernel or the number of "
        f"particles, leave that out or raise it. {_cause(unreached[..., 1:])}"
    )


def effective_sizes(target: Target) -> np.ndarray:
    return pilot(target).sizes


def needs_rare(target: Target) -> Any:
    """As in `Weights`. No filter runs for a model that has no rare outcome."""
    return pilot(target).needs_rare if rare.are_possible(target.one_series()) else np.False_


def pilot(target: Target, particles: int = PARTICLES, filters: Any = 1) -> Weights:
    """One filter, and up to `filters` in all while some row has not been reached."""
    series, bare = target.one_series(), target.typical().with_guide(None)
    cost = target.num_series * target.num_steps * particles * filter_cost(series)
    run = bootstrap_filter.pilot if cost < budgets.TRIFLE else bootstrap_filter.pilot.optimised
    found = trees.on_host(run(bare, particles, staging.namespace(filters).int32(filters)))
    xp, widths = staging.namespace(found), [(0, 0)] * len(target.series_shape) + [(1, 0)]
    sizes, pooled = (
        xp.pad(x, widths, constant_values=particles) for x in (found.sizes, found.pooled_sizes)
    )
    rows = ..., slice(None if target.length is None else target.length + 1)
    return Weights(particles, *trees.row((sizes, xp.pad(found.needs_rare, widths), pooled), rows))


def is_hopeless(sizes: np.ndarray, target: Target) -> bool:
    """Where one particle takes all the weight at most rows, chains meet by chance and mislead."""
    return bool((sizes[..., 1:] < LONE).sum() > np.asarray(target.steps.observed).sum() / 2)


def refuse_if_hopeless(target: Target, no_guide: str) -> None:
    if is_hopeless(effective_sizes(target), target):
        raise SmoothingError(
            f"No guide can be used, since {no_guide}, and a bootstrap filter's weights collapse "
            "at most rows. If parts of the state are independent, make each a series of a "
            "js.panel. To try all the same, name a kernel such as js.cpf(4096).",
            Status.NOT_MET,
        )


def has_collapsed(sizes: np.ndarray) -> bool:
    return bool((sizes < COLLAPSED).any())


def is_widespread(sizes: np.ndarray) -> bool:
    return _is_widespread(sizes < COLLAPSED)


def _is_widespread(collapsed: np.ndarray) -> bool:
    return bool(collapsed.mean() > _WIDESPREAD and collapsed.sum() > _ISOLATED)


def describe(sizes: np.ndarray, target: Conditional) -> str:
    """The worst rows, and what would help."""
    sizes = sizes.reshape(target.num_series, -1)
    worst = int(np.argmax((1 / np.nan_to_num(sizes, nan=1)).sum(1)))
    where, sizes = target.where(worst), sizes[worst]
    sizes = np.nan_to_num(sizes[1:], nan=PARTICLES)
    plot = "js.plot.weights(error) shows this over time."
    if not has_collapsed(sizes):
        return (
            f"The weights are most uneven at {target.row_at(sizes.argmin() + 1, worst)}{where}, "
            f"where {sizes.min():.0f} of {PARTICLES} particles count. {plot} A shorter series, or "
            "a log_transition, would help."
        )
    labels = unlabelled(target.series(worst))
    rows = places.rows(labels.by_row(np.append(False, sizes < COLLAPSED)), labels)
    return f"A filter's weights collapse at {rows}{where}. {plot} {_cause(sizes < COLLAPSED)}"


def _cause(collapsed: np.ndarray) -> str:
    if _is_widespread(collapsed):
        cause = (
            "The data are too precise, or the state too large, for bootstrap particles: check the "
            "parameters, or give the model a proposal."
        )
    else:
        cause = (
            "A bootstrap filter cannot follow an outlier or a shift: mark an outlier NaN or "
            "give the noise heavier tails, and for a shift give the model a proposal."
        )
    start = " The start may conflict with the data, or be too vague: check sample_initial."
    return cause + start * bool(collapsed[..., 0].any())
