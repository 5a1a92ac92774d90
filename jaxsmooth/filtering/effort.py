"""Which filters a series needs, and how large."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsmooth.filtering import pooling
from jaxsmooth.filtering.launching import Launcher
from jaxsmooth.filtering.pooling import Total
from jaxsmooth.guides import proposals
from jaxsmooth.guides.guide import Guide
from jaxsmooth.guides.weighted_paths import STANDARD_PARTICLES
from jaxsmooth.model import failures
from jaxsmooth.model.problem import Problem
from jaxsmooth.runtime.threads import together
from jaxsmooth.smc.bootstrap_filter import PILOT_PARTICLES
from jaxsmooth.smc.rows import Detail, Pass
from jaxsmooth.toolbox import budgets, staging, trees
from jaxsmooth.toolbox.tolerances import FEW_RUNS, MANY_RUNS, REMOTE
from jaxsmooth.toolbox.trees import Tree
from jaxsmooth.tracing import costs, form, quick
from jaxsmooth.tuning import candidates, collapse
from jaxsmooth.tuning.candidates import USUAL_PARTICLES
from jaxsmooth.tuning.guide_search import diagnose
from jaxsmooth.tuning.work import work_of

#: The error of the log-likelihood to aim for, and the most that a costly model may keep.
WANTED_ERROR, LARGEST_ERROR = 0.1, 0.25
#: Beyond this `roughness`, where one particle has nearly all weight, errors cannot be trusted.
UNRELIABLE = 1 / collapse.LONE
# The `roughness` to aim for at the worst row, and at the typical one.
WORST_ROW, _TYPICAL_ROW = 0.05, 0.005
# Guided rows cost far more, so within this they are not run again.
_SOUND = 0.2
_MOST_PARTICLES = 2**19
# A row this many times as crowded as the mean repeats its moves.
_HARD = 2.0
# Beyond this inverse of its effective sample size, a row's weights understate what it needs.
_COLLAPSED = 0.25
# Shorter windows are not worth compiling.
_SHORTEST_LAG = 8
# One step of the guide's backward pass takes about as long as this many particles do.
_PASS_IN_PARTICLES = 128
_BOOTSTRAP_ROWS = ", and rows by {} bootstrap particles"
# Filters are enlarged only if they need this many times more particles, and then get as much again
# to spare, so that one more launch is enough.
_MARGIN = 1.25
# Bootstrap filters are launched at most 8 times more, each with at most 64 times the particles.
_MOST_LAUNCHES, _MOST_GROWTH = 8, 64
# With repeated moves, the rows make at most this many on average.
_MOST_REPEATS = 4
# Windows that fall short get this many times the lag, or else the particles.
_WINDOW_GROWTH = 4
# The lag of windows whose particles the user chose.
_USUAL_LAG = 32


class Goal(NamedTuple):
    """A series' `share` of the work and of the variance, and the detail of each row.

    If `particles` is given, the filters have that number, whatever their `error`.
    """

    share: float = 1.0
    kept: int = 0
    predictions: int = 0
    error: float = WANTED_ERROR
    particles: int | None = None


@jax.tree_util.register_static
class Method(str):
    """How the filters ran, in words that a traced function can return."""


class Outcome(NamedTuple):
    """The filters that gave the rows, if any did, and the states that the best ones ended in.

    It `fell_back` if it was to use a guide that failed, and used bootstrap filters. The total
    is `by_rows` if it comes from the same filters as they do.
    """

    total: Total
    rows: Pass | None
    ends: Tree
    method: str
    fell_back: Any = False
    by_rows: Any = np.False_


class _Bootstrap(NamedTuple):
    size: int
    repeats: np.ndarray
    passes: Pass
    total: Total

    def outcome(self) -> Outcome:
        method = f"{len(self.passes.inverse_ess)} filters of {self.size} particles"
        return Outcome(self.total, self.passes, _ends(self.passes), Method(method), False, np.True_)


def is_lost(outcome: Outcome, count: int) -> Any:
    """Whether the total of `count` filters may be far too low, beyond what its error shows.

    The mean of lognormal values is carried by those that lie a variance above their median. A few
    filters include none of those once that variance passes twice the log of their number.
    """
    is_noisy = outcome.total.variance > 2 * math.log(max(count, FEW_RUNS))
    if outcome.rows is None:
        return is_noisy
    return is_noisy | (outcome.by_rows & pooling.unreached(outcome.rows).any())


def is_costly(problem: Problem) -> bool:
    return (
        MANY_RUNS * PILOT_PARTICLES * problem.num_steps * costs.filter_cost(problem)
        >= budgets.COMPILATION
    )


def filter_count(problem: Problem) -> int:
    """Few large filters waste less than many small ones, but measure their error less well."""
    return FEW_RUNS if is_costly(problem) else MANY_RUNS


@dataclasses.dataclass
class Effort:
    """`seek` gives a guide that passed its tests, or `None`."""

    launcher: Launcher
    goal: Goal
    seek: Callable[[], Guide | None]

    def outcome(self, guide_first: bool = False) -> Outcome:
        """Bootstrap filters go first, since they compile soonest and favour no mode."""
        if self.goal.particles:
            return self._of_size(self.goal.particles)
        if guide_first and (guided := self._guided):
            return guided
        if self._defeats_bootstrap_filters() and (guided := self._guided):
            windows = self._windows(budgets.LONG_RUN)
            if windows and self._roughness(windows[0]).max() < _SOUND:
                return _with_rows(guided, *windows)
        first = PILOT_PARTICLES, np.ones(self.launcher.problem.num_steps)
        if self._is_costly:
            bootstrap = together(lambda: self._bootstrap(*first, spare=1), lambda: self._guided)[0]
        else:
            bootstrap = self._bootstrap(*first)
        bootstrap = self._improved(bootstrap, self._shortfall, budgets.COMPILATION, whole_way=True)
        guided = None
        if self._shortfall(bootstrap) > _MARGIN and self.seek() is not None:
            (bootstrap, rows, how), guided = together(
                lambda: self._rows(bootstrap), lambda: self._guided
            )
            guided = guided and _with_rows(guided, rows, how)
        if guided and not _outdoes(bootstrap.total, guided.total):
            return self._checked(guided, bootstrap)
        # Data that are impossible should not keep anyone waiting.
        longest = budgets.LONG_RUN if np.isfinite(bootstrap.total.value) else budgets.SHORT_RUN
        bootstrap = self._improved(bootstrap, self._shortfall, longest)
        return self._checked(bootstrap.outcome(), bootstrap)

    def _of_size(self, size: int) -> Outcome:
        """Only whether the guide failed depends on a value, so this can be traced."""

        def bootstrap() -> Outcome:
            return self._bootstrap(size, np.ones(self.launcher.problem.num_steps)).outcome()

        if (guide := self.seek()) is None:
            return bootstrap()
        guided, failed = self._whole(guide, size)
        if guide.switches:
            plain = bootstrap()
            guided = _with_rows(guided, plain.rows, _BOOTSTRAP_ROWS.format(size))
        else:
            lag = min(_USUAL_LAG, self.launcher.problem.num_steps)
            guided = _with_rows(guided, *self._window(guide, size, lag))
        failed |= (guide.diagnostic != 0) | (pooling.fault(guided.rows).status != 0)  # type: ignore[arg-type]

        def instead() -> Outcome:
            found = (plain if guide.switches else bootstrap())._replace(fell_back=True)
            return found._replace(method=guided.method) if trees.is_traced(failed) else found

        return staging.only_if(failed, instead, guided._replace(fell_back=np.False_))

    @functools.cached_property
    def _is_costly(self) -> bool:
        return is_costly(self.launcher.problem)

    def _defeats_bootstrap_filters(self) -> bool:
        """Whether one quick filter collapses at more rows than repeated moves could mend."""
        fresh = self.launcher.starts is None
        if not (fresh and self.goal.kept and self.goal.share == 1) or self._is_costly:
            return False
        if quick.serves(self.launcher.problem):  # Its guide takes far longer to compile.
            return False
        return collapse.is_widespread(collapse.effective_sizes(self.launcher.problem))

    def _rows(self, bootstrap: _Bootstrap) -> tuple[_Bootstrap, Pass | None, str]:
        """For a model with a guide: the best bootstrap filters, and those that give the rows."""
        if not self.goal.kept:
            return bootstrap, None, ""
        # A costly model keeps rows that are rough, unless its weights collapse.
        if not self._is_costly or bootstrap.passes.inverse_ess.mean(0).max() > UNRELIABLE:
            # Draws that are not normal can give a row a second mode, which a guide would miss.
            patience = (
                budgets.SHORT_RUN if form.tilts(self.launcher.problem) else budgets.COMPILATION
            )
            bootstrap = self._improved(bootstrap, self._row_shortfall, patience, whole_way=True)
            hopeless = np.median(self._roughness(bootstrap.passes)) > WORST_ROW
            if self._row_shortfall(bootstrap) > _MARGIN:
                windows = self._windows(budgets.LONG_RUN if hopeless else budgets.SHORT_RUN)
                if windows and self._of_rows(windows[0]) < self._row_shortfall(bootstrap):
                    return bootstrap, *windows
                bootstrap = self._improved(bootstrap, self._row_shortfall, budgets.SHORT_RUN)
        return bootstrap, bootstrap.passes, _BOOTSTRAP_ROWS.format(bootstrap.size)

    def _checked(self, outcome: Outcome, bootstrap: _Bootstrap) -> Outcome:
        if outcome.rows is not None and pooling.alive(outcome.rows).sum() < 2:
            failures.raise_if_known(pooling.fault(bootstrap.passes), self.launcher.problem)
        return outcome

    def _bootstrap(self, size: int, repeats: np.ndarray, spare: int = 0) -> _Bootstrap:
        detail = Detail(size, self.goal.kept, self.goal.predictions)
        # Rejection loops take far longer to optimise than a brief run saves by it.
        brief = self._cost(size, repeats) < budgets.BRIEF * self.goal.share
        brief = brief and quick.serves(self.launcher.problem)
        passes = self.launcher.bootstrap(detail, repeats, spare, brief)
        return _Bootstrap(size, repeats, passes, pooling.total(passes, size))

    def _improved(
        self,
        bootstrap: _Bootstrap,
        shortfall: Callable[[_Bootstrap], float],
        budget: float,
        whole_way: bool = False,
    ) -> _Bootstrap:
        """Repeat moves at hard rows, and then add particles: only if they go the `whole_way`."""
        room = budget * self.goal.share
        for _ in range(_MOST_LAUNCHES):
            if (factor := shortfall(bootstrap)) <= _MARGIN:
                break
            repeats, size = _repeats(bootstrap), bootstrap.size
            collapsed = bootstrap.passes.inverse_ess.mean(0) > _COLLAPSED
            if self._cost(size, repeats) > room:
                repeats = bootstrap.repeats
            if not (collapsed & (repeats >= 2 * bootstrap.repeats)).any():
                wanted = size * _MARGIN * factor
                most = min(size * room / self._cost(size, repeats), _MOST_PARTICLES)
                size = _within(min(wanted, _MOST_GROWTH * size), most)
                if size <= bootstrap.size or (whole_way and wanted > most):
                    break
            bootstrap, room = self._bootstrap(size, repeats), room - self._cost(size, repeats)
        return bootstrap

    def _cost(self, size: int, repeats: np.ndarray) -> float:
        return self.launcher.count * size * repeats.sum() * self._bootstrap_particle

    @functools.cached_property
    def _bootstrap_particle(self) -> float:
        return costs.filter_cost(self.launcher.problem)

    def _shortfall(self, bootstrap: _Bootstrap) -> float:
        """How many times more particles are needed."""
        variance = bootstrap.total.variance
        if self.launcher.starts is not None:
            variance = float((bootstrap.passes.inverse_ess.mean(0) - 1 / bootstrap.size).sum())
        own = self._for_total(variance, self._cost(bootstrap.size, bootstrap.repeats))
        return max(own, self._row_shortfall(bootstrap))

    def _row_shortfall(self, bootstrap: _Bootstrap) -> float:
        return self._of_rows(bootstrap.passes) if self.goal.kept else 0.0

    def _of_rows(self, passes: Pass) -> float:
        found = self._roughness(passes)
        return float(max(found.max() / WORST_ROW, np.median(found) / _TYPICAL_ROW))

    def _roughness(self, passes: Pass) -> np.ndarray:
        """Filters that go on from earlier ones differ from the start, which no effort can mend."""
        if self.launcher.starts is None:
            return pooling.roughness(passes)
        return np.nan_to_num(passes.inverse_ess, nan=1).mean(0)

    def _for_total(self, variance: float, cost: float) -> float:
        """The same for the total alone, from filters of this variance that cost so much."""

        def at(error: float) -> float:
            return variance / math.log1p(self.launcher.count * self.goal.share * error**2)

        affordable = budgets.SHORT_RUN * self.goal.share / cost
        return max(at(LARGEST_ERROR), min(at(self.goal.error), affordable / _MARGIN))

    @functools.cached_property
    def _guided(self) -> Outcome | None:
        if (guide := self.seek()) is None:
            return None
        each = self._guided_cost
        # Cheap particles leave many distinct states to go on from.
        cheap = np.clip(
            self.goal.share * budgets.BRIEF / 4 / each, USUAL_PARTICLES, PILOT_PARTICLES
        )
        cheap = cheap if self.goal.kept else USUAL_PARTICLES
        wanted, size = max(_MARGIN * self._for_total(float(guide.scaled_variance), each), cheap), 0
        most = np.clip(budgets.LONG_RUN * self.goal.share / each, USUAL_PARTICLES, _MOST_PARTICLES)
        while size < (size := _within(wanted, most)):
            outcome, failed = self._whole(guide, size)
            if failed:
                return None
            factor = self._for_total(outcome.total.variance, each * size)
            wanted = size * factor if factor > _MARGIN and self.launcher.starts is None else size
        return outcome

    def _whole(self, guide: Guide, size: int) -> tuple[Outcome, Any]:
        """The total from guided filters, and whether any of them failed."""
        first, rest = trees.on_host(guide[:2])
        terms = first.log_noise_ratio, rest.log_noise_ratio, rest.log_observation
        scale = sum(trees.widened(term).sum() for term in terms)
        if proposals.is_exact(guide):
            total = Total(scale, pooling.rounding(scale), 0 * scale)
            return Outcome(total, None, None, "exact tables"), ~(abs(scale) < np.inf)
        stride = candidates.whole_filter(diagnose(self.launcher.problem, guide)).stride
        brief = self._guided_cost * size < budgets.TRIFLE * self.goal.share
        if self._is_standard_enough(guide, size):
            passes, size = self.launcher.standard(guide), STANDARD_PARTICLES
        else:
            passes = self.launcher.whole(guide, size, stride, brief)
        method = f"{self.launcher.count} guided filters of {size} particles"
        found = Outcome(pooling.total(passes, size, scale), None, passes.end, method)
        return found, passes.fault.status.any()

    def _is_standard_enough(self, guide: Guide, size: int) -> bool:
        """Whether the search's own filters serve: only a total is wanted, and they are brief."""
        is_total = not (self.goal.kept or self.goal.particles or guide.switches)
        is_brief = self._guided_cost * STANDARD_PARTICLES < budgets.BRIEF / 4 * self.goal.share
        return is_total and is_brief and size <= STANDARD_PARTICLES

    @functools.cached_property
    def _guided_cost(self) -> float:
        """Of one particle in each filter, through all the rows."""
        problem = self.launcher.problem.with_guide(self.seek())
        return self.launcher.count * problem.num_steps * work_of(problem).guided_particle

    def _windows(self, longest: float) -> tuple[Pass, str] | None:
        """The longest that are brief, and longer ones or more particles if those fall short."""
        steps, guide, best = self.launcher.problem.num_steps, self.seek(), None
        if guide is None or guide.switches:
            return None
        size, room = budgets.FEWEST_PARTICLES, longest * self.goal.share
        lag, brief = self._lag(size), budgets.COMPILATION * self.goal.share / 2
        while size < PILOT_PARTICLES and self._window_cost(2 * size, lag) < brief:
            size *= 2
        while (room := room - self._window_cost(size, lag)) > 0:
            found = self._window(guide, size, lag)
            if best is None or self._of_rows(found[0]) < self._of_rows(best[0]):
                best = found
            if self._roughness(found[0]).max() < _SOUND:
                break
            size, lag = (
                (size, min(_WINDOW_GROWTH * lag, steps))
                if lag < steps
                else (_WINDOW_GROWTH * size, lag)
            )
        return best

    def _window(self, guide: Guide, size: int, lag: int) -> tuple[Pass, str]:
        detail = Detail(size, self.goal.kept, self.goal.predictions)
        how = f", and rows by {size} that look back {lag} rows"
        return self.launcher.windows(guide, detail, lag), how

    def _lag(self, size: int) -> int:
        """All the rows, if that is brief."""
        steps = self.launcher.problem.num_steps
        lag = budgets.SHORT_RUN * self.goal.share / 2 / self._window_cost(size, 1)
        return (
            steps if lag >= steps else min(max(candidates.power_below(lag), _SHORTEST_LAG), steps)
        )

    def _window_cost(self, size: int, lag: int) -> float:
        state, count = form.sizes(self.launcher.problem).state, self.launcher.count
        shared = _PASS_IN_PARTICLES * max(1, state / 4) / (count / 2)
        return lag * (size + shared) * self._guided_cost


def _with_rows(guided: Outcome, rows: Pass | None, how: str) -> Outcome:
    """Exact tables leave no states to go on from, so the filters of the rows give those."""
    ends = _ends(rows) if guided.ends is None and rows is not None else guided.ends
    return Outcome(guided.total, rows, ends, Method(guided.method + how))


def _ends(passes: Pass) -> Tree:
    return trees.row(passes.end, pooling.survivors(passes))


def _repeats(bootstrap: _Bootstrap) -> np.ndarray:
    inverse_ess = bootstrap.passes.inverse_ess.mean(0)
    excess = np.maximum(inverse_ess / (_HARD * inverse_ess.mean()), 1)
    # Effort pays best in proportion to the root, but a collapse understates what a row needs.
    is_collapsed = inverse_ess > _COLLAPSED
    extra = bootstrap.repeats * np.where(is_collapsed, excess, np.sqrt(excess)) - 1
    return 1 + np.floor(extra * min(1, (_MOST_REPEATS - 1) * len(extra) / max(extra.sum(), 1)))


def _outdoes(bootstrap: Total, guided: Total) -> bool:
    """Bootstrap filters overrule a guide whose likelihood they exceed beyond all chance."""
    return bootstrap.value - guided.value > REMOTE * math.hypot(bootstrap.stderr, guided.stderr)


def _within(wanted: float, most: float) -> int:
    return min(candidates.power_above(min(wanted, most)), candidates.power_below(most))
