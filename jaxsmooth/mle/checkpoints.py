"""Saving a fit as it goes, and going on from that file when the same call is made again."""

import contextlib
import dataclasses
import hashlib
import pathlib
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxsmooth.calls.continuation import data_digest
from jaxsmooth.calls.eager import save
from jaxsmooth.mcmc.statistics.averages import nothing
from jaxsmooth.mle import storage
from jaxsmooth.mle.result import Fit, fit_from
from jaxsmooth.model import failures
from jaxsmooth.model.constraints import Space
from jaxsmooth.model.problem import Conditional
from jaxsmooth.results import files
from jaxsmooth.results.estimate import Identity
from jaxsmooth.results.refinement import check_same_problem
from jaxsmooth.toolbox import trees
from jaxsmooth.toolbox.backend import keys
from jaxsmooth.tracing import fingerprint, probe


def identity_of(key: Array, target: Conditional, space: Space, method: Any) -> Identity:
    """Of a call: its key, model, data, start and constraints, and the arguments in `method`."""
    arrays = [x for x in jax.tree.leaves(target.parameters.arrays) if not keys.is_key(x)]
    numbers = (
        keys.to_words(key),
        arrays,
        space.lower,
        space.upper,
        space.moving,
        data_digest(target),
    )
    flat = trees.ravel_rows(jax.tree.map(lambda x: np.asarray(x, "<f8"), numbers), 0)
    digest = hashlib.sha256(flat.tobytes() + repr((method, space.names)).encode()).digest()
    moves, signature = probe.probe(target.one_series(), nothing)
    own = fingerprint.of_model(target.model)
    return Identity(np.frombuffer(digest, np.uint8), signature, own, probe.are_whole(moves))


@dataclasses.dataclass
class Keeper:
    """Keeps the work of a fit: in any checkpoint at `path`, and in the error that ends it."""

    path: pathlib.Path | None = None
    interval: float = np.inf
    identity: Identity | None = None
    so_far: Callable[[], Fit] | None = None
    saved_at: float = dataclasses.field(default_factory=time.monotonic)

    def earlier(self, space: Space) -> Fit | None:
        """The fit in the checkpoint, if there is one. It must be of this call."""
        if self.path is None or self.identity is None or not self.path.exists():
            return None
        content = files.read(self.path, {storage.FORMAT: storage.VERSION})
        action = f"resume from {self.path}"
        if content.get("identity") is None:
            raise ValueError(
                f"Cannot {action}: it is no checkpoint. Load it, and pass it as resume=."
            )
        fitted = fit_from(content, None)
        assert fitted.identity is not None
        differs = "the key, params, constraints, ys, inputs, batch_size or num_starts"
        check_same_problem(fitted.identity, self.identity, action, differs)
        return fit_from(content, space.parameters.whole())

    def of_start(self, index: int) -> "Keeper":
        """For one of several starts, which has a file of its own."""
        path = self.path and self.path.with_name(f"{self.path.name}.start{index}")
        return Keeper(path, self.interval, self.identity)

    def save(self, fitted: Fit) -> None:
        if self.path is not None:
            save(dataclasses.replace(fitted, identity=self.identity), self.path)
            self.saved_at = time.monotonic()

    def counting(self, bar: Any) -> Callable[..., None]:
        """A function that moves this progress bar on, and saves the fit when that is due."""

        def report(count: int = 1) -> None:
            bar.update(count)
            if self.so_far is not None and time.monotonic() - self.saved_at >= self.interval:
                self.save(self.so_far())

        return report

    @contextlib.contextmanager
    def keeping(self, so_far: Callable[[], Fit]) -> Iterator[None]:
        """While this lasts, `so_far()` is the fit to save, and to give to an error."""
        outer, self.so_far = self.so_far, so_far
        if self.path is not None and not self.path.exists():
            self.save(so_far())  # Find a bad path before any work.
        try:
            yield
        except failures.Interrupted:
            raise
        except KeyboardInterrupt:
            self.save(fitted := so_far())
            raise failures.Interrupted(fitted) from None
        except failures.SmoothingError as error:
            if not isinstance(error.partial, Fit):
                error.partial = so_far()
                error.add("The work so far is in this error's .partial.")
                self.save(error.partial)
            raise
        finally:
            self.so_far = outer
