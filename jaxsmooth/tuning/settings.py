"""The complete settings of an eager call: the user's, the tuner's, or those of earlier work."""

import numpy as np

from jaxsmooth.model.status import Status
from jaxsmooth.results.estimate import Estimate
from jaxsmooth.runtime import resources
from jaxsmooth.runtime.hosts import Hosts
from jaxsmooth.runtime.replicator import Replicator, Settings
from jaxsmooth.tuning import sizing, tuner
from jaxsmooth.tuning.options import Options
from jaxsmooth.tuning.plan import Plan


def fresh(
    replicator: Replicator, plan: Plan, options: Options, hosts: Hosts, started: float
) -> Settings:
    """For a new run. `started` is when the call began, by `time.monotonic`."""
    settings = options.settings
    if any(value is None for value in settings[:4]):
        long = bool(options.target_stderr or options.time_budget)
        tuning = tuner.choose(
            replicator, plan, settings, options.reporter, seconds=options.time_budget, long=long
        )
        options.reporter.say(tuning.verdict())
        settings = Settings(**tuning.settings)
    count = _sized(replicator, options, settings, hosts, started) or settings.num_replicates
    return settings._replace(num_replicates=count or replicator.expected_replicates)


def extended(
    replicator: Replicator,
    options: Options,
    settings: Settings,
    earlier: Estimate,
    hosts: Hosts,
    started: float,
) -> Settings:
    """For a finished run that is given a new target error or more time."""
    if options.resume is None or int(earlier.status) != Status.OK:
        return settings
    extra = earlier.num_replicates if options.time_budget and not options.target_stderr else 0
    count = extra + (_sized(replicator, options, settings, hosts, started) or 0)
    return settings._replace(num_replicates=max(settings.num_replicates, count))


def check_room(replicator: Replicator, options: Options, settings: Settings, first: int) -> None:
    """Refuse a run whose indices or results would not fit."""
    count, paths = settings.num_replicates, replicator.paths_kept(settings.kernel)
    if options.keep_estimates or paths:
        resources.check_fits(
            2 * count * resources.replicate_bytes(replicator.statistic, replicator.problem, paths),
            resources.memory_limit(replicator.resources),
            f"Keeping {count} replicates",
            "Pass keep_estimates=False and num_paths=0",
        )
    if first + count > 2**31:
        raise ValueError("first_replicate + num_replicates must be below 2**31.")


def _sized(
    replicator: Replicator, options: Options, settings: Settings, hosts: Hosts, started: float
) -> int | None:
    count = None
    if options.time_budget is not None:
        counts = hosts.exchange(
            sizing.for_deadline(replicator, settings, started + options.time_budget)
        )
        count = min(counts) * len(counts)
    if options.target_stderr is not None:
        count = sizing.for_stderr(replicator, settings, options.target_stderr, count or np.inf)
    return count
