"""The keywords that `smooth`, `score` and their relatives share."""

import dataclasses
import difflib
import os
from collections.abc import Collection
from typing import Any

from jax.sharding import Mesh

from jaxsmooth.guides.held import Guide
from jaxsmooth.mcmc.kernels.kernel import Kernel
from jaxsmooth.results.estimate import Estimate
from jaxsmooth.runtime.replicator import Settings
from jaxsmooth.runtime.resources import Resources
from jaxsmooth.toolbox import arguments, limits, trees
from jaxsmooth.toolbox.progress import Reporter


@dataclasses.dataclass(frozen=True)
class Options:
    """Keywords of `js.smooth`, `js.posterior`, `js.score` and `js.information`, all optional.

    `js.meeting_times`, `js.tune`, `js.log_likelihood` and `js.fit` take those that apply to them.

    Attributes:
        kernel: from `js.guided`, `js.cpf` or `js.pimh`, or a `js.Kernel` of your own. The tuner
            chooses whatever is left out, here and below.
        k: the first iteration of the chain that is averaged.
        m: the last.
        lag: the lag between the two chains; 1 if both `k` and `m` are given.
        num_replicates: how many independent estimates to average.
        target_stderr: run until every standard error should be below this.
        time_budget: run for about this many seconds, counted from the call.
        max_iterations: coupled sweeps after which a pair that has not met is a failure.
        num_paths: signed paths to keep for each replicate: 0, or at least 3. By default 32, or
            64 with a guide, when `h` is the path and the call is eager; fewer if they would take
            much memory.
        keep_estimates: if false, keep only running moments.
        memory_limit: bytes that the run may allocate on a device; by default half of its memory.
        lanes: replicates that a device runs at once; by default 1 or 2 on a CPU, else many.
        workers: threads; by default one for each CPU core, or for each accelerator.
        mesh: a `jax.sharding.Mesh` to spread the replicates over. It may span hosts.
        first_replicate: the index of the first replicate, for jobs that share a key.
        resume: an earlier or unfinished result of the same call, to be brought to
            `num_replicates`.
        checkpoint: a file to save progress to, and to resume from if it exists.
        checkpoint_interval: seconds between saves.
        progress: show each finding of the tuner, and the progress of long runs.
        guide: from `js.build_guide`, to use in the place of a search. `js.fit` and `js.posterior`
            start from it, and test their own where they end.
    """

    kernel: Kernel | None = None
    k: Any = None
    m: Any = None
    lag: Any = None
    num_replicates: int | None = None
    target_stderr: float | None = None
    time_budget: float | None = None
    max_iterations: int = 10_000
    num_paths: int | None = None
    keep_estimates: bool = True
    memory_limit: float | None = None
    lanes: int | None = None
    workers: int | None = None
    mesh: Mesh | None = None
    first_replicate: int | None = None
    resume: Estimate | None = None
    checkpoint: str | os.PathLike[str] | None = None
    checkpoint_interval: float = 30.0
    progress: bool = True
    guide: Guide | None = None

    @property
    def settings(self) -> Settings:
        """The statistical settings, as far as they are given."""
        lag = 1 if self.lag is None and self.k is not None and self.m is not None else self.lag
        return Settings(self.kernel, self.k, self.m, lag, self.num_replicates)

    @property
    def resources(self) -> Resources:
        """The computing resources, as far as they are given."""
        return Resources(self.mesh, self.memory_limit, self.lanes, self.workers)

    @property
    def reporter(self) -> Reporter:
        """Where progress is shown."""
        return Reporter(self.progress)


ALL = tuple(field.name for field in dataclasses.fields(Options))
BASIC = (*Settings._fields, *Resources._fields, "max_iterations", "progress", "guide")
EAGER_ONLY = ("target_stderr", "time_budget", "resume", "checkpoint")
_COUNTS = {"max_iterations": 1, "num_paths": 0, "lanes": 1, "workers": 1}
_TRACEABLE_COUNTS = {"k": 0, "m": 0, "lag": 1, "first_replicate": 0}
_POSITIVE = ("target_stderr", "time_budget", "memory_limit", "checkpoint_interval")
_TYPES = {
    "kernel": (Kernel, "js.cpf(...), js.pimh(...), js.guided(...) or a js.Kernel"),
    "guide": (Guide, "a result of js.build_guide"),
    "mesh": (Mesh, "a jax.sharding.Mesh"),
}


def parse(keywords: dict[str, Any], allowed: Collection[str] = ALL) -> Options:
    """Check the user's keywords."""
    for name in keywords:
        if name not in allowed:
            hint = "".join(
                f" Did you mean {n}?" for n in difflib.get_close_matches(name, allowed, 1)
            )
            raise TypeError(
                f"Unknown option {name!r}.{hint} The options are: {', '.join(allowed)}."
            )
    given = {name: value for name, value in keywords.items() if value is not None}
    for name, value in given.items():
        if name == "num_replicates":
            given[name] = arguments.count(name, value, 1, limits.REPLICATES)
        elif name in _COUNTS:
            given[name] = arguments.count(name, value, _COUNTS[name])
        elif name in _TRACEABLE_COUNTS:
            given[name] = arguments.traceable_count(name, value, _TRACEABLE_COUNTS[name])
        elif name in _POSITIVE:
            given[name] = arguments.between(name, value)
        elif name in ("keep_estimates", "progress"):
            arguments.one_of(name, value, (True, False))
        elif name in _TYPES and not isinstance(value, _TYPES[name][0]):
            raise TypeError(f"{name} must be {_TYPES[name][1]}, but is {value!r}.")
    options = Options(**given)
    if options.kernel is not None:
        _check_kernel(options.kernel)
    k, m = options.k, options.m
    if k is not None and m is not None and not trees.is_traced((k, m)) and k > m:
        raise ValueError(f"k must not exceed m, but k={k} and m={m}. Try m = 5 * k.")
    if options.num_paths in (1, 2):
        raise ValueError(f"num_paths must be 0 or at least 3, but is {options.num_paths}.")
    if options.num_replicates and (options.target_stderr or options.time_budget):
        raise ValueError("target_stderr and time_budget choose num_replicates: leave it out.")
    return options


def _check_kernel(kernel: Kernel) -> None:
    name = type(kernel).__name__
    if not hasattr(kernel, "num_particles"):
        raise TypeError(
            f"{name} needs a field num_particles, from which time and memory are judged."
        )
    try:
        hash(kernel)
    except TypeError:
        raise TypeError(
            f"{name} must be hashable: make it a frozen dataclass, with no arrays."
        ) from None
