"""The start of every call: what is learnt of its target, and its plan."""

import dataclasses
import functools
from typing import Any

import numpy as np
from jax import Array

from jaxsmooth.calls.continuation import earlier_work
from jaxsmooth.guides.guide import Diagnostic, bootstrap_guides
from jaxsmooth.guides.guide import Guide as Proposal
from jaxsmooth.guides.held import Guide, with_current_guide
from jaxsmooth.mcmc.kernels.guided import or_bootstrap
from jaxsmooth.mcmc.kernels.kernel import check_suits
from jaxsmooth.mcmc.statistics.averages import Statistic
from jaxsmooth.mcmc.statistics.gradients import Route, Score
from jaxsmooth.mcmc.statistics.pathwise import over_noise
from jaxsmooth.model import padding
from jaxsmooth.model.constraints import Space
from jaxsmooth.model.failures import SmoothingError
from jaxsmooth.model.problem import Problem, Target
from jaxsmooth.results.estimate import Estimate
from jaxsmooth.runtime import hosts, resources
from jaxsmooth.runtime.replicator import Replicator
from jaxsmooth.toolbox import arguments, derivatives, streams, trees
from jaxsmooth.toolbox.progress import SILENT
from jaxsmooth.toolbox.tolerances import MANY_RUNS
from jaxsmooth.toolbox.trees import Tree
from jaxsmooth.tracing import impossible, usage
from jaxsmooth.tracing.facts import Facts, learn
from jaxsmooth.tuning import collapse, conflicts, guide_search, jumps
from jaxsmooth.tuning.diagnosis import Diagnosis
from jaxsmooth.tuning.options import Options
from jaxsmooth.tuning.plan import (
    Plan,
    Request,
    guide_use,
    may_follow_gradients,
    may_mix_series,
    may_tabulate,
    minds_jumps,
    plan,
)

# How many replicates are run if `k` and `m` are given, so that nothing is tuned.
DEFAULT_REPLICATES = 100
_PLAIN = Request()
_NO_DERIVATIVE = (
    "This derivative would be biased, so jaxsmooth refuses it. Only js.log_likelihood can be "
    "differentiated: once, and with respect to params. Pass every parameter through params, not "
    "through a closure, ys or inputs. For second derivatives use js.information."
)


@dataclasses.dataclass(frozen=True)
class Call:
    """What a call knows, and what follows from that.

    `bound` has the user's target, with any guide that was found. `replicator` follows the plan.
    """

    bound: Replicator
    asked: Options
    earlier: Estimate | None
    facts: Facts
    request: Request
    diagnosis: Diagnosis | None = None

    @functools.cached_property
    def plan(self) -> Plan:
        return plan(self.facts, self.request, self.diagnosis)

    @property
    def options(self) -> Options:
        """Settings that were meant for a kernel go when it does."""
        options = self.asked
        if options.kernel and not self.plan.named:
            options = dataclasses.replace(options, kernel=None, k=None, m=None, lag=None)
        if self.request.piloted:
            options = dataclasses.replace(options, kernel=self.plan.kernels[0])
        return options

    @property
    def target(self) -> Target:
        """The user's, with a guide only if the plan follows it."""
        return self.bound.problem if self.plan.guided else self.bound.problem.with_guide(None)

    @functools.cached_property
    def replicator(self) -> Replicator:
        target, statistic, route = self.target, self.bound.statistic, self.plan.route
        if route == Route.DRAWS and not self.plan.guided and not self.plan.awaits_search:
            target = target.with_guide(bootstrap_guides(target.typical()))
        if route is not None and isinstance(statistic, Score):
            statistic = dataclasses.replace(statistic, route=route)
        target = over_noise(target.typical()) if route == Route.KEYS else target
        return self.bound.replace(problem=target, statistic=statistic)

    def sought(self, target: Target) -> "Call":
        """The call on this target, planned afresh from a search for its guide."""
        if may_tabulate(self.facts, self.request):
            stays = self.request.stays
            with self._searching():
                guide, diagnosis = guide_search.tabulate(
                    target.typical(), self.asked.resources, stays
                )
            if guide is None:
                usual = self.asking(tabulates=False).on(target.with_guide(None), diagnosis=None)
                return usual.sought(target) if usual.plan.awaits_search else usual
        elif _may_do_without(self.facts, self.request) and guide_search.is_needless(
            target.typical()
        ):
            guide, diagnosis = None, Diagnosis(Diagnostic.NEEDLESS)
        else:
            with self._searching():
                wanted = guide_use(self.facts, self.request)
                # A traced call could not come back for a guide, were its chains not to meet.
                has_other_way = may_follow_gradients(self.facts, self.request)
                needs_guide = self.facts.traced or not has_other_way
                guide, diagnosis = guide_search.seek(
                    target.typical(), self.asked.resources, wanted, needs_guide
                )
            if has_other_way and guide and diagnosis.diagnostic and not diagnosis.has_one_mode:
                # The search left out the defence of troubled rows, which may yet serve.
                return self.asking(takes_paths=False).sought(target)
        if guide and diagnosis.diagnostic and target.series_shape and may_mix_series(self.request):
            mixed = guide_search.with_bootstrap_series(target.typical(), guide)
            guide, diagnosis = mixed or (guide, diagnosis)
        if diagnosis.diagnostic and not self.facts.traced:
            diagnosis = diagnosis._replace(needs_rare=bool(collapse.needs_rare(target).any()))
        return self.on(target.with_guide(guide), diagnosis=diagnosis)

    def _searching(self) -> Any:
        return (SILENT if self.facts.traced else self.asked.reporter).waiting("looking for a guide")

    @property
    def may_fall_back(self) -> bool:
        """Whether its guide is traced, and no kernel was named that needs the guide to be sound."""
        is_traced = self.diagnosis is not None and not self.diagnosis.is_known
        return is_traced and self.plan.guided and not self.plan.named

    def with_fallback(self, guide: Proposal) -> tuple[Proposal, Any]:
        """The guide to run under, and which of its series get a bootstrap filter in its place."""
        if not self.may_fall_back:
            return guide, np.False_
        return or_bootstrap(self.plan.kernels[0], guide)  # type: ignore[arg-type]

    def with_skipped_guide(self) -> "Call | None":
        """The call that seeks the guide after all, if this one did not only to save time."""
        target, diagnosis = self.bound.problem.typical(), self.diagnosis
        if not (
            diagnosis and diagnosis.diagnostic == Diagnostic.TOO_LARGE and self.request.takes_paths
        ):
            return None
        call = dataclasses.replace(self.asking(takes_paths=False), diagnosis=None)
        return call if guide_search.is_affordable(target, self.asked.resources) else None

    def asking(self, **changes: Any) -> "Call":
        """With these fields of its request changed, and so planned afresh."""
        return dataclasses.replace(self, request=self.request._replace(**changes))

    def on(self, target: Target, **changes: Any) -> "Call":
        """On another target, and with any of its own fields changed."""
        return dataclasses.replace(self, bound=self.bound.replace(problem=target), **changes)

    def at(self, space: Space, z: np.ndarray, seeks: bool = False) -> "Call":
        """The call at other parameters, with no guide unless it `seeks` one and plans afresh."""
        target = self.bound.problem.typical().at(space.leaves_at(z)).with_guide(None)
        return self.sought(target) if seeks else self.on(target)

    def announced(self, already: tuple[str, ...] = ()) -> "Call":
        """Raise the plan's refusal, or else give those of its notes that are new."""
        if self.plan.refusal:
            raise SmoothingError(*self.plan.refusal[::-1])
        for note in self.plan.notes:
            if note not in already:
                self.asked.reporter.say(note)
        return self


def refuse_derivatives(tree: Tree) -> Tree:
    """Guard what must not be differentiated."""
    return derivatives.refuse(tree, _NO_DERIVATIVE)


def prepare(call: Call, final: bool = True) -> Call:
    """Seek a guide if the plan wants one, and announce the plan.

    The parameters are not `final` at the start of a fit, and may then conflict with the data.
    """
    if call.facts.traced:
        return (call.sought(call.bound.problem) if call.plan.awaits_search else call).announced()
    if not call.plan.awaits_search:
        return _with_reason(call.announced())
    call.asked.reporter.say("Looking for a guide, and compiling.")
    call = _with_reason(call.sought(call.bound.problem).announced())
    if call.plan.guided and (line := conflicts.outlier(call.bound.problem.typical())):
        call.asked.reporter.say(line)
    if call.plan.guided and final and (line := conflicts.of_start(call.bound.problem.typical())):
        call.asked.reporter.say(line)
    is_too_large = call.diagnosis and call.diagnosis.diagnostic == Diagnostic.TOO_LARGE
    is_wide = is_too_large or call.facts.is_wide_and_smooth
    follows_gradients = call.plan.kernels[0].offers.follows_gradients
    if final and is_wide and call.plan.no_guide and not follows_gradients:
        collapse.refuse_if_hopeless(call.bound.problem, call.plan.no_guide)
    return call


def _with_reason(call: Call) -> Call:
    """Bootstrap kernels may take long, so the user hears first why they are needed."""
    if call.plan.no_guide:
        call.asked.reporter.say(f"No guide, since {call.plan.no_guide}.")
    return call


def _on_blank(statistic: Statistic, series: Problem) -> Tree:
    return statistic.on_path(series, trees.zeros(series.path_shape()))


def _may_do_without(facts: Facts, request: Request) -> bool:
    """Whether bootstrap particles might finish before a guide has compiled."""
    is_brief = not (request.kernel or request.long or request.derivatives)
    return facts.quick and is_brief and not facts.traced


def examine(
    key: Array,
    target: Target,
    statistic: Statistic,
    options: Options,
    request: Request = _PLAIN,
    pads: bool = True,
    earlier: Estimate | None = None,
) -> Call:
    """Run the cheap checks, load any `earlier` work that is not given, and read the model.

    A caller that `pads` reads no rows off its target, whose length may then be rounded up.
    """
    arguments.one_of("pathwise", request.pathwise, (True, False))
    root, target = streams.from_user(key), refuse_derivatives(target)
    given = (root, target, options.settings[1:], options.first_replicate, options.guide)
    if not trees.is_traced(given):
        hosts.show_life(options.mesh)
        if not request.minibatch:
            impossible.refuse(target.typical())
    if options.kernel and options.kernel.moves_parameters and not target.draws_parameters:
        raise ValueError(f"Only js.posterior takes {options.kernel}. Leave kernel out.")
    target = target.within(resources.memory_limit(options.resources))
    pads &= options.guide is None and not target.is_large_panel
    if pads and not statistic.is_users and (options.kernel is None or options.kernel.uses_guide):
        target = padding.padded(target)
    series = target.one_series()
    if options.kernel is not None:
        options.kernel.check(series)
    if not request.hierarchical:

        def in_h(one: Problem, _: Tree) -> Tree:
            return statistic.is_users and _on_blank(statistic, one)

        options.reporter.say(usage.check_unread(series, in_h, request.is_fit))
    if options.num_replicates and options.keep_estimates:
        resources.check_fits(
            2 * options.num_replicates * resources.replicate_bytes(statistic, target, 0),
            resources.memory_limit(options.resources),
            f"Keeping {options.num_replicates} replicates",
            "Pass keep_estimates=False and num_paths=0",
        )
    earlier = earlier or earlier_work(options)
    kernel = options.kernel or (earlier.kernel if earlier else None)
    # The pilot of a posterior seeks a guide for a resumed run as it did for the first.
    reads = kernel is None or kernel.uses_guide or (target.draws_parameters and not options.kernel)
    long = request.long or bool(options.target_stderr or options.time_budget)
    request = request._replace(
        kernel=kernel,
        resumed=bool(earlier),
        for_mean=statistic.holds_states,
        long=long,
        free=getattr(statistic, "free", None),
        mixes_series=request.mixes_series or target.is_large_panel,
    )

    def is_traced(found: Tree) -> bool:
        return trees.is_traced((given, refuse_derivatives(found)))

    facts = learn(series, statistic, is_traced, reads)
    if minds_jumps(facts, request):
        facts = jumps.judged(facts, target.typical())
    keeps_paths = statistic.holds_states and options.keep_estimates and not facts.traced
    num_paths = options.num_paths if keeps_paths else options.num_paths or 0
    count = options.num_replicates or DEFAULT_REPLICATES
    if target.is_large_panel and not options.num_replicates:
        count = MANY_RUNS
    bound = Replicator(
        root, target, statistic, options.resources, options.max_iterations, num_paths, count
    ).replace(joins_series=_joins_series(target, options, earlier))
    if options.kernel is not None:
        bound.lay_out(options.kernel)
    call = Call(bound, options, earlier, facts, request)
    return call if options.guide is None else _holding(call, options.guide)


def _joins_series(target: Target, options: Options, earlier: Estimate | None) -> bool:
    """Whether signed paths must serve functions of several series, as far as any are kept."""
    if earlier is not None and earlier.signed_paths is not None:
        return earlier.signed_paths.weights.ndim == 2
    return bool(options.num_paths) or not target.is_large_panel


def _holding(call: Call, guide: Guide) -> Call:
    """The call with the user's guide, judged by what its search showed."""
    if call.request.kernel is not None:
        check_suits(call.request.kernel, guide)
    target = with_current_guide(call.bound.problem.typical(), guide)
    call = call.asking(holds_guide=True, tabulates=guide.proposal.switches)
    return call.on(target, diagnosis=guide_search.diagnose(target, target.guide))
