"""The result of `profile`."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from scipy import interpolate, optimize, stats

from jaxsmooth.data.series import import_pandas
from jaxsmooth.model.parameters import HoldsNoParams
from jaxsmooth.toolbox import arguments

# The error of an interval is measured over this many copies of the profile, with noise added.
_COPIES = 200


class Point(NamedTuple):
    """One value of the parameter. `z` has all of them, and `axes` suit a climb over the others."""

    value: float
    log_likelihood: float
    stderr: float
    z: np.ndarray
    axes: Any = None


def signed_root(level: float) -> float:
    """The root of twice the fall in the log-likelihood, at the ends of an interval."""
    return float(stats.norm.isf(arguments.tail(level)))


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Profile(HoldsNoParams):
    """The highest log-likelihood at each of some values of one parameter.

    Attributes:
        parameter: its name.
        estimate: its value in the fit.
        values: in rising order.
        log_likelihoods: at each; `-inf` where the model or its filters fail.
        stderr: their Monte Carlo errors.
        open_ends: on each side the bound, if the likelihood stays high toward it; else `None`.
    """

    parameter: str
    estimate: float
    values: np.ndarray
    log_likelihoods: np.ndarray
    stderr: np.ndarray
    open_ends: tuple[float | None, ...]

    @classmethod
    def of(
        cls, name: str, estimate: float, points: list[Point], ends: tuple[float | None, ...]
    ) -> "Profile":
        values, logs, stderr = np.transpose([point[:3] for point in points])
        return cls(name, float(estimate), values, logs, stderr, ends)

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """`(lower, upper)`: the values that a likelihood ratio test does not reject."""
        if np.isnan(ends := self.ends(level)).any():
            raise ValueError(
                f"The profile does not go far enough for level={level}. Call js.profile with that "
                "level."
            )
        return ends

    def ends(self, level: float) -> tuple[float, float]:
        """The same, with NaN for an end that the profile did not reach."""
        return self._interval(self.log_likelihoods, level)

    def interval_stderr(self, level: float = 0.95) -> tuple[float, float]:
        """The Monte Carlo errors of the two ends of `interval(level)`."""
        noise = np.random.default_rng(0).normal(size=(_COPIES, len(self.values)))
        copies = self.log_likelihoods + noise * np.nan_to_num(self.stderr)
        ends = np.array([self._interval(logs, level, strict=False) for logs in copies])
        errors = np.where(np.isfinite(ends), ends, 0).std(0)
        # An end at which the model fails lies somewhere in the gap to the first failure.
        failed = self.values[np.isinf(self.log_likelihoods)]
        gaps = [np.abs(failed - end).min(initial=np.inf) for end in self.interval(level)]
        stopped = np.isin(self.interval(level), self.values) & np.isfinite(gaps)
        lower, upper = np.where(stopped, gaps, errors)
        return float(lower), float(upper)

    def to_frame(self) -> Any:
        """A pandas data frame with a row for each value."""
        pandas = import_pandas()
        columns = {"log_likelihood": self.log_likelihoods, "stderr": self.stderr}
        return pandas.DataFrame(columns, index=pandas.Index(self.values, name=self.parameter))

    def __repr__(self) -> str:
        first = (
            f"Profile of {self.parameter} at {len(self.values)} values about {self.estimate:.5g}"
        )
        try:
            (lower, upper), (below, above) = self.interval(), self.interval_stderr()
        except ValueError:
            return first
        errors = f"MC stderr {below:.2g} and {above:.2g}"
        return f"{first}\n  95% interval {lower:.4g} to {upper:.4g}, {errors}"

    def _interval(self, logs: np.ndarray, level: float, strict: bool = True) -> tuple[float, float]:
        top, reach, ends = int(logs.argmax()), signed_root(level), []
        for rows, bound in zip(
            (slice(top, None, -1), slice(top, None)), self.open_ends, strict=True
        ):
            values, roots = self.values[rows], np.sqrt(2 * (logs[top] - logs[rows]))
            if roots[-1] > reach:
                ends.append(_crossing(values, roots, reach))
            elif bound is not None or not strict:
                ends.append(float(values[-1] if bound is None else bound))
            else:
                ends.append(np.nan)
        return ends[0], ends[1]


def _crossing(values: np.ndarray, roots: np.ndarray, reach: float) -> float:
    """The last one outward. In the root a profile is nearly straight, so few points serve."""
    last, is_finite = np.flatnonzero(roots <= reach)[-1], np.isfinite(roots)
    if not is_finite[last + 1] or values[last] == values[last + 1]:
        return float(values[last])
    rising, rows = np.unique(values[is_finite], return_index=True)
    curve = interpolate.PchipInterpolator(rising, roots[is_finite][rows] - reach)
    return float(optimize.brentq(curve, *values[last : last + 2], xtol=1e-9 * np.ptp(rising)))
