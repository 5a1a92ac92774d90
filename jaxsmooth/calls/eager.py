"""A run from Python: in blocks, with progress, checkpoints and errors that keep the work."""

import contextlib
import pathlib
import time
from typing import Any

import numpy as np

from jaxsmooth.calls import continuation
from jaxsmooth.calls.preparation import Call
from jaxsmooth.model import failures, reporting
from jaxsmooth.model.status import Status
from jaxsmooth.results import refinement
from jaxsmooth.results.estimate import Estimate, Identity, Record
from jaxsmooth.results.labels import Labels
from jaxsmooth.runtime.hosts import HostLostError, Hosts, own_share
from jaxsmooth.runtime.ledger import Ledger, Moments, Rows
from jaxsmooth.runtime.replicator import Replicator, Settings
from jaxsmooth.toolbox import trees
from jaxsmooth.toolbox.backend.keys import to_words
from jaxsmooth.toolbox.streams import Purpose
from jaxsmooth.tuning import settings
from jaxsmooth.tuning.options import Options

# After a pair fails to meet, the others run on for this many seconds, to count how many more do.
_SECONDS_AFTER_FAILURE = 10.0


def run(call: Call, labels: Labels, started: float) -> Estimate:
    """Settle the settings, and run the replicates that any earlier work lacks."""
    replicator = call.replicator
    options = call.options
    earlier = call.earlier
    identity = continuation.identity_of(replicator, call.bound.problem, call.facts)
    with Hosts(options.mesh) as hosts:
        replicator, first = replicator.replace(watch=hosts.check), options.first_replicate or 0
        try:
            if earlier is None:
                chosen = settings.fresh(replicator, call.plan, options, hosts, started)
            else:
                chosen, first = continuation.continued(replicator, identity, options, earlier)
                if replicator.num_paths is None and earlier.signed_paths is not None:
                    replicator = replicator.replace(num_paths=earlier.signed_paths.weights.shape[1])
                chosen = settings.extended(replicator, options, chosen, earlier, hosts, started)
        except HostLostError as error:
            raise _lost(error, earlier) from None
        settings.check_room(replicator, options, chosen, first)
        work = _Work(replicator, options, _blank(replicator, identity, chosen, first, labels))
        if earlier is None:
            work.keep(Status.UNFINISHED)  # Fix the settings, and find a bad path, before any work.
        elif earlier.num_replicates:
            work.ledger.absorb(*refinement.contents(earlier))
        try:
            work.run_missing(chosen, first, hosts)
            return work.conclude(hosts)
        except KeyboardInterrupt:
            raise failures.Interrupted(work.keep(Status.UNFINISHED)) from None
        except HostLostError as error:
            raise _lost(error, work.keep(Status.UNFINISHED)) from None


class _Work:
    """The replicates finished so far, and the faults of the others."""

    def __init__(self, replicator: Replicator, options: Options, blank: Estimate):
        self.replicator, self.options, self.blank = replicator, options, blank
        self.shapes = refinement.Shapes(
            replicator.value_shape(), reporting.point_shape(replicator.unpadded)
        )
        self.ledger = Ledger(trees.size(self.shapes.value), options.keep_estimates)
        self.checkpoint = continuation.checkpoint_path(options)
        self.faults: list[list[int]] = []

    def keep(self, status: Status) -> Estimate:
        """The result so far, which is also saved if there is a checkpoint."""
        result = refinement.filled(self.blank, self.ledger, self.shapes, status)
        if self.checkpoint is not None:
            save(result, self.checkpoint)
        return result

    def run_missing(self, chosen: Settings, first: int, hosts: Hosts) -> None:
        words, rows = np.asarray(to_words(self.replicator.key)), self.ledger.rows()
        done = np.zeros((0, 3), np.uint32) if rows is None else rows.streams
        missing = np.setdiff1d(
            first + np.arange(chosen.num_replicates), done[(done[:, :2] == words).all(1), 2]
        )
        indices = own_share(missing[: chosen.num_replicates - len(done)], self.options.mesh)
        # This compiles, so the bar that comes after it sees only the pace of the run.
        blocks = self.replicator.in_blocks(chosen, indices, Purpose.REPLICATES)
        bar = self.options.reporter.counter("replicates", len(done) + len(indices), len(done))
        saved_at, give_up_at = time.monotonic(), np.inf
        with contextlib.closing(blocks), bar:
            for block_indices, block in blocks:
                sound = block.fault.status == Status.OK
                self.ledger.record(words, block_indices[sound], trees.row(block, sound))
                self.faults += np.column_stack(block.fault)[~sound].tolist()
                bar.update(len(sound))
                hosts.check()
                now = time.monotonic()
                if self.faults:
                    give_up_at = min(give_up_at, now + _SECONDS_AFTER_FAILURE)
                if now > give_up_at or any(status != Status.NOT_MET for status, _ in self.faults):
                    break
                if self.checkpoint and now - saved_at >= self.options.checkpoint_interval:
                    self.keep(Status.UNFINISHED)
                    saved_at = time.monotonic()

    def conclude(self, hosts: Hosts) -> Estimate:
        """The whole result, of all hosts, or the gravest fault as an error."""
        if hosts.shared:
            self.keep(Status.UNFINISHED)
            self._gather(hosts)
        # Not meeting is the mildest fault.
        status, when = min(
            self.faults, key=lambda f: (f[0] == Status.NOT_MET, f[1]), default=[Status.OK, 0]
        )
        result = self.keep(Status(status))
        if not self.faults:
            return result
        message = failures.explain(status, when, self.replicator.problem)
        if status == Status.NOT_MET:
            message = (
                f"{len(self.faults)} of the {len(self.faults) + result.num_replicates} replicates "
                f"run did not meet within max_iterations={self.replicator.max_iterations}. To "
                "keep the finished ones, pass this error's .partial as resume= with a larger "
                "max_iterations."
            )
        raise failures.SmoothingError(message, Status(status), result)

    def _gather(self, hosts: Hosts) -> None:
        parts = hosts.exchange((self.ledger.rows(), self.ledger.moments, self.faults))
        self.ledger = Ledger(trees.size(self.shapes.value), self.options.keep_estimates)
        self.faults, self.checkpoint = [fault for *_, faults in parts for fault in faults], None
        for rows, moments, _ in parts:
            if rows is not None:
                self.ledger.absorb(Rows(**rows), Moments(**moments))


def _blank(
    replicator: Replicator, identity: Identity, chosen: Settings, first: int, labels: Labels
) -> Estimate:
    request = np.array(
        [*np.asarray(to_words(replicator.key)), first, chosen.num_replicates], np.uint32
    )
    moments = Ledger(trees.size(replicator.value_shape()), False).moments
    is_exact = replicator.is_exact(chosen.kernel)
    none = trees.to_device(np.zeros(0, np.int32))
    return Estimate(
        mean=None,
        stderr=None,
        estimates=None,
        meeting_times=none,
        cost=none,
        status=none,
        signed_paths=None,
        kernel=chosen.kernel,
        k=chosen.k,
        m=chosen.m,
        lag=chosen.lag,
        record=Record(identity, request, np.zeros((0, 3), np.uint32), moments, is_exact),
        labels=labels,
        holds_states=replicator.statistic.holds_states,
    )


def save(result: Any, path: pathlib.Path) -> None:
    try:
        result.save(path)
    except OSError as error:
        raise failures.SmoothingError(
            f"Cannot write the checkpoint {path}: {error.strerror}. Any earlier one is intact. "
            "Free some space or choose another path, and pass this error's .partial as resume=.",
            partial=result,
        ) from error


def _lost(error: HostLostError, partial: Any) -> failures.SmoothingError:
    return failures.SmoothingError(
        f"Another host was lost: {error}. This host's finished replicates are in this error's "
        ".partial: save it now, since JAX will end this process too. To go on, pass it as resume= "
        "on one host, or restart every host with its checkpoint=.",
        partial=partial,
    )
