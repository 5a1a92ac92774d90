"""Fits from several starts, and where each ended."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.stats import qmc

from jaxsmooth.data.series import import_pandas
from jaxsmooth.mle.profiles import signed_root
from jaxsmooth.model.constraints import Space
from jaxsmooth.model.failures import SmoothingError
from jaxsmooth.runtime.threads import on_threads
from jaxsmooth.toolbox.warn import ReliabilityWarning

# Starts lie within this many units of the user's: on the log scale, a unit is a factor of `e`.
REACH = 2.0
# A fit ended in another mode if it lies this share of an interval's width outside it.
_MARGIN = 0.1


class Starts(NamedTuple):
    """The fits of `num_starts`, with a row for each. The first began at the given `params`.

    Attributes:
        names: of the free parameters.
        first: their values at each start, and `last` those where it ended.
        log_likelihood: there, with its Monte Carlo `stderr`; NaN if the fit failed.
        errors: why it failed, or else empty.
    """

    names: tuple[str, ...]
    first: np.ndarray
    last: np.ndarray
    log_likelihood: np.ndarray
    stderr: np.ndarray
    errors: tuple[str, ...]

    def to_frame(self) -> Any:
        """A pandas data frame with a row for each start."""
        columns = {"log_likelihood": self.log_likelihood, "stderr": self.stderr}
        columns |= dict(zip(self.names, self.last.T, strict=True))
        columns |= {f"{n} at the start": x for n, x in zip(self.names, self.first.T, strict=True)}
        return import_pandas().DataFrame(columns | {"error": self.errors}).rename_axis("start")

    def summary(self) -> str:
        ends = ("failed" if np.isnan(x) else f"{x:.2f}" for x in -np.sort(-self.log_likelihood))
        return f"{len(self.errors)} starts ended at {', '.join(ends)}; see starts.to_frame()"

    def other_mode(self, ends: np.ndarray) -> tuple[np.ndarray, str | None]:
        """The entries whose intervals, with these ends, leave out a fit that ended about as high.

        Also return a note, if there are any.
        """
        is_high = self.log_likelihood > np.nanmax(self.log_likelihood) - signed_root(0.95) ** 2 / 2
        margin = _MARGIN * (ends[1] - ends[0])
        outside = is_high[:, None] & (
            (self.last < ends[0] - margin) | (self.last > ends[1] + margin)
        )
        start, entry = np.unravel_index(outside.argmax(), outside.shape)
        note = (
            f"Start {start} ended about as high in another mode, at {self.names[entry]}="
            f"{self.last[start, entry]:.4g}, so no one interval holds for the parameters that "
            "differ. See starts.to_frame(), and choose a mode with constraints=."
        )
        return outside.any(0), note if outside.any() else None


def scattered(z: np.ndarray, units: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Starts about `z`, in a Latin hypercube (McKay, Beckman and Conover, 1979)."""
    return z + REACH * units * (2 * qmc.LatinHypercube(len(z), seed=rng).random(count) - 1)


def run(
    fit_from: Callable[[int, np.ndarray], Any],
    space: Space,
    count: int,
    rng: np.random.Generator,
    devices: tuple[Any, ...],
    report: Callable[[], Any],
) -> tuple[Any, Starts]:
    """The highest fit, and all of them. Each of the `devices` runs one at a time."""
    z = space.start()
    firsts = np.vstack([z, scattered(z, space.units(z, relative=True), count - 1, rng)])

    def attempt(index: int) -> Any:
        try:
            with jax.default_device(devices[index % len(devices)]):
                return fit_from(index, firsts[index])
        except SmoothingError as error:
            return error
        finally:
            report()

    # The last fit gives any warning that matters.
    with warnings.catch_warnings(action="ignore", category=ReliabilityWarning):
        found = list(on_threads(attempt, range(count), len(devices)))
    if all(isinstance(x, SmoothingError) for x in found):
        raise found[0]
    ends = [
        (np.nan * z, np.nan, np.nan, str(x))
        if isinstance(x, SmoothingError)
        else (space.values(x.z), x.log_likelihood, x.log_likelihood_stderr, "")
        for x in found
    ]
    last, values, stderr, errors = zip(*ends, strict=True)
    numbers = space.values(firsts), np.array(last), np.array(values), np.array(stderr)
    table = Starts(tuple(space.names), *numbers, errors)
    ranks = np.nan_to_num(table.log_likelihood, nan=-np.inf)
    return found[max(range(count), key=lambda i: (not errors[i], ranks[i]))], table
