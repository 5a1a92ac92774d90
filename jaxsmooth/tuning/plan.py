"""The one place that decides how a call runs. It takes plain values, and compiles nothing."""

from typing import Any, NamedTuple

from jaxsmooth.guides.guide import Diagnostic
from jaxsmooth.guides.search import GuideUse
from jaxsmooth.mcmc.kernels.guided import Guided, guided
from jaxsmooth.mcmc.kernels.hamiltonian import hamiltonian
from jaxsmooth.mcmc.kernels.independence import IndependenceKernel
from jaxsmooth.mcmc.kernels.kernel import Kernel
from jaxsmooth.mcmc.statistics.gradients import Route
from jaxsmooth.model.failures import SmoothingError
from jaxsmooth.model.status import Status
from jaxsmooth.tracing import probe
from jaxsmooth.tracing.facts import Facts
from jaxsmooth.tracing.smoothness import Level
from jaxsmooth.tuning import candidates
from jaxsmooth.tuning.diagnosis import Diagnosis

_GIVE_DENSITIES = "Give log_initial and log_transition, and leave pathwise out."
_NOISELESS = (
    "Part of the transition is noiseless, so the states cannot move freely. Use "
    'js.hamiltonian(moves="noise").'
)
_UNREADABLE = Diagnostic.UNFAITHFUL, Diagnostic.TOO_LARGE
# Hamiltonian steps cost less than guided filters once the scaled variance of those is above the
# first number, and above the second for each row. Where rows are quieter, blocks serve.
_NOISIEST_FILTER, _NOISIEST_ROW = 32.0, 0.2


class Request(NamedTuple):
    """What a call asks for.

    Attributes:
        kernel: the user's, or that of the work being `resumed`.
        derivatives: how many of the log-likelihood's are needed.
        for_mean: the path itself is averaged.
        long: the settings will serve far more than one default run.
        piloted: the filter that the pilot of a posterior chose.
        tabulates: the caller can use the guide of a switching state.
        stays: the parameters stay as they are, so any few values of a state can be tabulated.
        compiled: a guided filter that has run already, to be kept if it still serves.
        holds_guide: the user gave the guide.
        hierarchical: some parameters may be for a prior of the others, and not for the model.
        minibatch: the score is one of many that `js.fit` adds, so a series that fails must not end
            the call. It goes by the densities, which cost least, if the probe found them sound.
        is_fit: the parameters are being fitted.
        mixes_series: some series of a panel may have bootstrap filters while others have a guide.
        takes_paths: it needs only paths, so Hamiltonian steps may serve in the place of filters.
        free: which leaves of the parameters the derivatives are for; by default all.
    """

    kernel: Kernel | None = None
    resumed: bool = False
    derivatives: int = 0
    pathwise: bool = False
    for_mean: bool = False
    long: bool = False
    piloted: Kernel | None = None
    tabulates: bool = False
    stays: bool = False
    compiled: Kernel | None = None
    hierarchical: bool = False
    holds_guide: bool = False
    minibatch: bool = False
    is_fit: bool = False
    mixes_series: bool = False
    takes_paths: bool = False
    free: tuple[bool, ...] | None = None


#: Of a call that only draws paths, at the parameters that it was given.
SMOOTHING = Request(tabulates=True, stays=True, mixes_series=True, takes_paths=True)


class Plan(NamedTuple):
    """How a call runs.

    Attributes:
        kernels: the first to try, and then those to fall back on; and `why` they are of that kind.
        named: the kernel that was asked for stands.
        guided: the target keeps its guide; or else `no_guide` may say why not.
        notes: what the user may like to know of this choice.
        refusal: the status and the reason, if the model as it was read rules out this way.
        awaits_search: a guide is worth seeking, and the plan is to be made again with its
            diagnosis.
    """

    kernels: tuple[Kernel, ...]
    why: str
    named: bool
    guided: bool
    no_guide: str | None
    route: Route | None
    notes: tuple[str, ...]
    refusal: tuple[Status, str] | None
    awaits_search: bool


def plan(facts: Facts, request: Request, diagnosis: Diagnosis | None = None) -> Plan:
    """Refuse what cannot be done, and choose the rest."""
    kernel, notes = request.kernel, []
    if request.holds_guide and request.tabulates and not may_tabulate(facts, request):
        raise ValueError(f"No score can go through a guide with regimes. {_GIVE_DENSITIES}")
    wanted = kernel is None or kernel.uses_guide
    at_draws = bool(request.derivatives) and _goes_by_draws(facts, request)
    no_guide = _against_guide(facts, request, diagnosis) if wanted else None
    if at_draws and no_guide and not (diagnosis and diagnosis.diagnostic in _UNREADABLE):
        return _at_bootstrap_draws(facts, request, no_guide)
    at_draws &= not no_guide
    through = bool(request.derivatives) and _may_go_through_guide(facts, request)
    only_through = through and (request.pathwise or bool(facts.lacks))
    uses_guide = wanted and not no_guide and diagnosis is not None
    if kernel and no_guide:
        notes.append(_dropped(request, no_guide))
        kernel = None

    route = Route.DRAWS if at_draws else None
    if request.derivatives and not at_draws:
        route = _route(facts, request, through, uses_guide, no_guide)
    against = against_density(facts, route)
    if settled := kernel or request.piloted:
        kernels = [settled]
        why = (
            "each sweep is one filter at new parameters"
            if request.piloted
            else "the kernel was given"
        )
    else:
        needs_noise = at_draws or (route == Route.GUIDE and (only_through or against is not None))
        kernels, why = _kernels(
            facts, request, diagnosis if uses_guide else None, against, needs_noise
        )
        if diagnosis and diagnosis.needs_rare and not (uses_guide or needs_noise):
            kernels = candidates.for_rare_outcomes(facts.num_steps)
            why = "the data call for a rare outcome, so such outcomes are drawn more often"
        if diagnosis and not needs_noise and _calls_for_gradients(facts, request, diagnosis):
            kernels = [hamiltonian("noise" if against else None), *kernels]
            why = "the state is smooth, and too large for filters to follow well"
        why = f"no guide, since {no_guide}; {why}" if no_guide else why
    if uses_guide and diagnosis and diagnosis.fell_back:
        notes.append(diagnosis.fell_back)
    if facts.density.disagrees:
        notes.append(f"{probe.DISAGREES} The samplers define the model.")
    refusal = _of_jumps(facts, request) if at_draws else _of_density(facts, kernels[0], route)
    awaits = wanted and not no_guide and diagnosis is None
    return Plan(
        tuple(kernels),
        why,
        bool(kernel),
        uses_guide,
        no_guide,
        route,
        tuple(notes),
        refusal,
        awaits,
    )


def may_follow_gradients(facts: Facts, request: Request) -> bool:
    """Whether Hamiltonian steps could serve, on a state wide enough that filters may not."""
    if request.derivatives and (facts.lacks or request.pathwise or against_density(facts, None)):
        return False
    is_free = request.takes_paths and request.kernel is None and not request.holds_guide
    return is_free and facts.is_wide_and_smooth


def _calls_for_gradients(facts: Facts, request: Request, diagnosis: Diagnosis) -> bool:
    """They see only one mode, so not where a search has found signs of another."""
    if not may_follow_gradients(facts, request):
        return False
    if diagnosis.diagnostic:
        return diagnosis.has_one_mode
    noisiest = max(_NOISIEST_FILTER, _NOISIEST_ROW * facts.num_steps)
    return diagnosis.is_known and diagnosis.scaled_variance > noisiest


def may_tabulate(facts: Facts, request: Request) -> bool:
    """Whether to try the guide of a switching state, through which no score can go."""
    stopped = request.derivatives and (facts.lacks or request.pathwise)
    return request.tabulates and facts.branches and _runs_whole_filters(request) and not stopped


def may_mix_series(request: Request) -> bool:
    """Whether a panel's series in doubt may run as bootstrap filters within a guided kernel."""
    kernel = request.kernel
    resamples_freely = kernel is None or (isinstance(kernel, Guided) and kernel.stride == 1)
    return request.mixes_series and resamples_freely


def minds_jumps(facts: Facts, request: Request) -> bool:
    """Whether a jump would cost the call its guide, or its score."""
    if facts.traced or facts.counts or request.pathwise:
        return False
    if request.derivatives and facts.lacks:
        return _flaw(facts)[0] >= Level.SWITCH
    return request.kernel is None and facts.sampler.worst.level >= Level.SWITCH


def guide_use(facts: Facts, request: Request) -> GuideUse:
    """What the guide is for."""
    may_choose = request.kernel is None and not facts.traced
    has_blocks = may_choose and not against_density(facts, None)
    defends_locally = _runs_whole_filters(request) and not may_follow_gradients(facts, request)
    return GuideUse(True, defends_locally, has_blocks)


def _runs_whole_filters(request: Request) -> bool:
    return request.kernel is None or isinstance(request.kernel, IndependenceKernel)


def fits_by_surface(facts: Facts, request: Request, per_series: bool = False) -> bool:
    """Whether a fit should go by values of the likelihood, having no score but a noisy one.

    A surface costs the square of the number of `per_series` parameters, so any sound score wins.
    """
    if per_series and _goes_by_draws(facts, request) and not _jumping(facts, request):
        return False
    # On its way, a fit may come to parameters at which paths do reach a jump.
    has_score = _may_go_through_guide(facts, request) and not facts.seldom_jumps
    if not facts.lacks or request.pathwise or has_score:
        return False
    return _runs_whole_filters(request)


def against_scoring_by_guide(facts: Facts, request: Request) -> str | None:
    """Why the score and the information cannot go through a Gaussian guide, if they cannot."""
    if reason := _against_guide(facts, request, None):
        return reason
    if facts.tilts:
        return "some of the model's draws are not normal"
    if facts.seldom_jumps or not _may_go_through_guide(facts, request):
        return _flaw(facts)[1] or "the model has a kink or a jump"
    return None


def _goes_by_draws(facts: Facts, request: Request) -> bool:
    kept = request.kernel is None or request.kernel.offers.keeps_noise
    return facts.tilts and bool(facts.lacks) and not request.pathwise and kept


def _at_bootstrap_draws(facts: Facts, request: Request, no_guide: str) -> Plan:
    """Only the guided filter keeps its draws, so it runs as a bootstrap filter."""
    kernel = request.kernel
    kernels = (kernel,) if kernel else candidates.keeping_draws(facts.num_steps)
    refusal = _of_jumps(facts, request)
    why = f"the score is at fixed draws, from a bootstrap filter, since {no_guide}"
    return Plan(kernels, why, bool(kernel), False, no_guide, Route.DRAWS, (), refusal, False)


def _against_guide(facts: Facts, request: Request, diagnosis: Diagnosis | None) -> str | None:
    kernel = request.kernel
    if facts.obstacle:
        return facts.obstacle
    if facts.tilts and request.pathwise:
        return "the score is at fixed keys"
    if may_tabulate(facts, request) and not (diagnosis and diagnosis.diagnostic):
        return None
    unasked = kernel is None and not request.holds_guide
    if unasked and facts.switches and not against_density(facts, None):
        return "the state switches among a few options, which backward sampling follows well"
    # Whole numbers are rounded and compared as a matter of course, and their guide is made for it.
    if unasked and facts.sampler.worst.level >= Level.SWITCH and not facts.counts:
        return (
            f"a sampler compares or rounds, in {facts.sampler.worst.cause}"
            f"{facts.sampler.worst.line}, so may not be smooth (if it is, pass kernel=js.guided())"
        )
    if diagnosis is None:
        return None
    noisy = kernel is not None and diagnosis.scaled_variance > kernel.offers.largest_variance
    noisy &= diagnosis.is_known
    diagnostic = diagnosis.diagnostic or Diagnostic(noisy * Diagnostic.NOISY)
    return diagnosis.where + diagnostic.reason if diagnostic else None


def _dropped(request: Request, reason: str) -> str:
    if request.resumed:
        message = f"Cannot resume: the guide is now in doubt, since {reason}. Start afresh."
        raise SmoothingError(message, Status.GUIDE_IN_DOUBT)
    return (
        f"{request.kernel} was not used, since {reason}. Another kernel is tuned, with its own k, "
        "m and lag."
    )


def _may_go_through_guide(facts: Facts, request: Request) -> bool:
    """Differentiating the samplers is right if nothing jumps; twice, if nothing has a kink."""
    if facts.obstacle or facts.tilts or (request.kernel and not request.kernel.offers.keeps_noise):
        return False
    if request.pathwise:
        return True
    if facts.lacks:
        return _flaw(facts)[0] < Level.SWITCH
    if request.minibatch and not against_density(facts, None):
        return False
    kinked = facts.sampler.kinked or facts.observation.kinked
    return _flaw(facts)[0] < Level.UNKNOWN and not (request.derivatives == 2 and kinked)


def _route(
    facts: Facts, request: Request, through: bool, uses_guide: bool, no_guide: str | None
) -> Route:
    simulator = "use js.fit or js.posterior with no settings, which need only a simulator"
    if through and uses_guide:
        return Route.GUIDE
    if not request.pathwise and not facts.lacks:
        return Route.DENSITIES
    if not request.pathwise and not through:
        why = facts.obstacle or (no_guide if facts.tilts else _flaw(facts)[1])
        subject = f"The score cannot use the guide, since {why}. So it" if why else "The score"
        keys = "pass pathwise=True if the samplers are differentiable in params, or "
        raise ValueError(
            f"{subject} needs model.{facts.lacks[0]}, which is None. Add it, or "
            f"{keys * facts.real_state}{simulator}."
        )
    if request.kernel and request.kernel.offers.uses_transition_density:
        raise ValueError(
            'pathwise=True uses no transition density: use js.guided(), sampling="trace" or '
            "js.pimh."
        )
    if not facts.real_state:
        raise ValueError(
            "pathwise=True needs a state that is differentiable in params, but this one holds "
            f"integers. Give log_initial and log_transition and leave pathwise out, or {simulator}."
        )
    return Route.KEYS


def against_density(facts: Facts, route: Route | None) -> str | None:
    """Why the tuner should not rely on `log_transition`, if there is any reason."""
    reasons = {
        "the model has no log_transition": "log_transition" in facts.lacks,
        "the score is at fixed keys": route == Route.KEYS,
        "part of the transition is noiseless": facts.density.noiseless,
        "log_transition mixes a point mass with a density": facts.density.mixed,
        "log_transition disagrees with its sampler": facts.density.disagrees,
    }
    return next((reason for reason, holds in reasons.items() if holds), None)


def _kernels(
    facts: Facts,
    request: Request,
    diagnosis: Diagnosis | None,
    against: str | None,
    needs_noise: bool,
) -> tuple[list[Kernel], str]:
    plain, why = candidates.unguided(facts.num_steps, request.for_mean, against, facts.quick)
    if diagnosis is None:
        return ([guided()], "the score needs the guide") if needs_noise else (plain, why)
    # Blocks leave no noise to differentiate through.
    in_blocks = not (against or needs_noise or may_tabulate(facts, request))
    own = candidates.with_guide(
        diagnosis, in_blocks, request.long, request.derivatives > 0, request.compiled
    )
    if needs_noise:
        own = own or [candidates.whole_filter(diagnosis)]
        return own, "the guide gives the score with no transition density"
    if not own and not diagnosis.is_known:
        own = [candidates.whole_filter(diagnosis)]
    if not own:
        return plain, f"no guide, since the smoothing law is too far from Gaussian; {why}"
    why = "the model is smooth, and a Gaussian guide to its smoothing law passed its checks"
    why = "a guide that tilts each of the model's draws passed its checks" if facts.tilts else why
    why = "the look-ahead is tabulated for each regime" if may_tabulate(facts, request) else why
    why = "the guide was given" if request.holds_guide else why
    more = f", with a larger defensive weight at {diagnosis.troubled} of the rows" * bool(
        diagnosis.troubled
    )
    return own + plain, why + more


def _flaw(facts: Facts) -> tuple[Level, str]:
    flaws = (facts.sampler.worst, "a sampler"), (facts.observation.worst, "log_observation")
    (level, cause, line), where = max(flaws)
    verb = "is not known to be smooth" if level == Level.UNKNOWN else "may jump"
    return level, f"{where} {verb}, in {cause}{line}" if level >= Level.UNKNOWN else ""


def doubts_of_smoothness(facts: Facts, request: Request) -> tuple[str | None, str | None]:
    """What might jump, and what has a kink that matters, if the samplers are differentiated."""
    if not _may_go_through_guide(facts, request):
        return None, None
    (level, cause), seen = _flaw(facts), facts.observation
    may_jump = seen.worst.level == Level.JUMP or (not request.pathwise and level == Level.UNKNOWN)
    kinked = "log_observation" if seen.kinked else "a sampler" if facts.sampler.kinked else None
    return cause if may_jump else None, kinked if request.derivatives == 2 else None


def _jumping(facts: Facts, request: Request) -> list[str]:
    return [words for place, words in facts.jumping if request.free is None or request.free[place]]


def _of_jumps(facts: Facts, request: Request) -> tuple[Status, str] | None:
    if not (jumping := _jumping(facts, request)):
        return None
    return Status.NOT_SMOOTH, (
        f"There is no score of {', '.join(jumping)}: it enters by rounding, by a comparison or "
        "through the range of a draw. Make it a constant of the model, or use js.fit with no "
        "settings or js.posterior, which need no score."
    )


def faults_of_density(facts: Facts, kernel: Kernel, route: Route | None) -> dict[str, Any]:
    """Each fault of `log_transition`, and whether it holds and would change the result."""
    if route == Route.KEYS:
        return {}
    in_weights = route == Route.DENSITIES or (facts.has_proposal and not kernel.uses_guide)
    return facts.density.faults(kernel.offers.uses_transition_density, in_weights)


def _of_density(facts: Facts, kernel: Kernel, route: Route | None) -> tuple[Status, str] | None:
    """A traced call learns of such a fault only when it runs."""
    moves_states = kernel.offers.follows_gradients and kernel.offers.uses_transition_density
    if moves_states and facts.density.noiseless and "log_transition" not in facts.lacks:
        return Status.DENSITY_MISMATCH, _NOISELESS
    found = {} if facts.traced else faults_of_density(facts, kernel, route)
    return next(((Status.DENSITY_MISMATCH, why) for why, holds in found.items() if holds), None)
