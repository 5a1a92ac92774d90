"""The result of a fit."""

import dataclasses
import itertools
import math
import os
from typing import Any, NamedTuple

import numpy as np

from jaxsmooth.data.series import import_pandas
from jaxsmooth.mle import storage
from jaxsmooth.mle.ascent import Progress
from jaxsmooth.mle.intervals import Intervals
from jaxsmooth.mle.newton import Quadratic
from jaxsmooth.mle.starts import Starts
from jaxsmooth.model.constraints import Space
from jaxsmooth.model.parameters import HoldsParams
from jaxsmooth.model.per_series import marked
from jaxsmooth.results import files
from jaxsmooth.results.estimate import Identity
from jaxsmooth.results.labels import shortened
from jaxsmooth.results.places import listed
from jaxsmooth.toolbox.tolerances import NEAR
from jaxsmooth.toolbox.trees import Tree

# Standard errors with a larger relative Monte Carlo error get a note.
_TOO_NOISY = 0.15
_VAGUE = (
    "The start is vague, so the log-likelihood falls with its width for each state that has it. "
    "AIC and BIC cannot be compared between models whose vague starts differ in width or number: "
    "compare js.filter's log_likelihoods after the first rows."
)
_STORED = (
    "z",
    "covariance",
    "converged",
    "log_likelihood",
    "log_likelihood_stderr",
    "num_observations",
    "data",
    "has_vague_start",
    "minibatches",
    "likelihood_left",
    "starts",
    "identity",
)
UNBIASED, CARRIED = "unbiased scores", "carried paths"
_STORED_TREES = ("stderr", "mc_stderr")


class Imprecision(str):
    """A note that is also a warning."""


class _Shortfall(Imprecision):
    """A note on why a fit has not converged."""


class Trace(NamedTuple):
    """The course of the ascent, one row for each step.

    Attributes:
        params: the free parameters, on the user's scale.
        score: the estimated score there.
        meeting_times: the mean sweeps to meeting; NaN where the step was biased.
        unbiased: false where a cheap biased step was taken: on Laplace's approximation, to warm
            up, or because the chains did not meet. Such steps are never averaged.
    """

    params: Tree
    score: Tree
    meeting_times: np.ndarray
    unbiased: np.ndarray


class Minibatches(NamedTuple):
    """The course of a fit with `batch_size`.

    Attributes:
        num_steps: the steps taken.
        biased_steps: those in which a series failed, or its chains did not meet in time. With
            carried paths every step is biased.
        log_likelihood: for each observed row of the training series, by small filters. It errs low.
        steps: the steps that `Fit.trace` keeps, which are at most 128.
        log_likelihoods: that figure at each of those.
        method: `"unbiased scores"` or `"carried paths"`.
        validation_steps: with `validation`, the steps after which it was measured.
        validation: its log-likelihood for each observed row at each of those. It errs low.
    """

    num_steps: int = 0
    biased_steps: int = 0
    log_likelihood: float = math.nan
    steps: np.ndarray = np.zeros(0, int)
    log_likelihoods: np.ndarray = np.zeros(0)
    method: str = UNBIASED
    validation_steps: np.ndarray = np.zeros(0, int)
    validation: np.ndarray = np.zeros(0)

    @property
    def best_step(self) -> int:
        """That of the estimates: the last, or with `validation` the best."""
        has_checks = len(self.validation) > 0
        return (
            int(self.validation_steps[self.validation.argmax()]) if has_checks else self.num_steps
        )

    def summary(self) -> str:
        is_known = not np.isnan(self.log_likelihood)
        parts = [f"log-likelihood {self.log_likelihood:.3f} a row"] if is_known else []
        if self.method == UNBIASED:
            parts.append(f"{self.biased_steps} biased steps")
        if len(self.validation):
            parts.append(f"validation {self.validation.max():.3f} at step {self.best_step}")
        return ", ".join(parts)


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Fit(HoldsParams):
    """Maximum likelihood estimates. The trees are shaped like `params`, on the user's scale.

    Any call that takes `params` takes a `Fit` in their place.

    Attributes:
        params: the estimates, with fixed parameters as they were given.
        stderr: standard errors from the observed information: what the data leave unknown. They
            are `None` for fixed parameters, 0 for a fixed entry, and NaN
            when they could not be estimated.
        mc_stderr: how far `params` may be from the exact maximum through Monte Carlo error alone.
        covariance: the inverse information, over the free entries in the order of `to_frame`.
        converged: whether the fit reached the maximum.
        notes: why not, and why any standard error or interval is missing.
        trace: the course of the ascent.
        log_likelihood: at the estimates, as `js.filter` gives it; NaN if the fit was cut short.
        log_likelihood_stderr: its Monte Carlo error. Those of `aic` and `bic` are twice this.
        num_observations: the rows of `ys` that are not missing.
        has_vague_start: whether the start is so wide that the log-likelihood, `aic` and `bic` rest
            on its width.
        minibatches: with `batch_size`, the running likelihood and the count of biased steps.
        likelihood_left: about how much log-likelihood is left to gain, at most; NaN if that was not
            measured.
        starts: with `num_starts`, where each began and ended.
    Its other fields, such as `z` and `progress`, are the library's own, and may change.
    """

    params: Tree
    stderr: Tree
    mc_stderr: Tree
    covariance: np.ndarray
    converged: bool
    notes: tuple[str, ...]
    trace: Trace
    z: np.ndarray
    space: Space
    progress: Progress
    log_likelihood: float = np.nan
    log_likelihood_stderr: float = np.nan
    num_observations: int = 0
    data: np.ndarray | None = None
    has_vague_start: bool = False
    minibatches: Minibatches | None = None
    likelihood_left: float = np.nan
    starts: Starts | None = None
    intervals: Intervals = dataclasses.field(kw_only=True)
    is_unidentified: bool = False
    identity: Identity | None = None

    @property
    def columns(self) -> Any:  # type: ignore[override]
        return self.space.columns

    @property
    def series(self) -> tuple[Any, ...]:
        return self.space.parameters.series

    def as_given(self) -> Tree:
        return marked(self.params, self.space.parameters.row_labels)

    @property
    def aic(self) -> float:
        """`2 d - 2 log_likelihood`, for `d` free parameters. Lower is better."""
        return 2 * len(self.z) - 2 * self.log_likelihood

    @property
    def bic(self) -> float:
        """`d log(num_observations) - 2 log_likelihood`."""
        return len(self.z) * math.log(max(self.num_observations, 1)) - 2 * self.log_likelihood

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write this fit to a file, atomically. `js.load` reads it."""
        content = {name: getattr(self, name) for name in _STORED}
        content |= {name: self.space.ravel(getattr(self, name)) for name in _STORED_TREES}
        if np.isnan(np.diag(self.covariance)).all():  # It may be far too large to write out.
            content["covariance"] = None
        content |= {"notes": tuple(map(str, self.notes)), "intervals": self.intervals.stored()}
        content |= {"format": storage.FORMAT, "version": storage.VERSION}
        files.write(path, content | storage.of_search(self.space, self.progress))

    def interval(self, level: float = 0.95) -> tuple[Tree, Tree]:
        """`(lower, upper)`: the values that a likelihood ratio test does not reject.

        An end is NaN where the fit could not measure the profile that far. `js.profile` then can.
        """
        lower, upper = self.ends(level)
        return self.space.tree(lower), self.space.tree(upper)

    def to_frame(self, level: float = 0.95) -> Any:
        """A pandas data frame with a row for each free parameter."""
        return import_pandas().DataFrame(self._columns(level), index=self.space.names)

    def __repr__(self) -> str:
        names, steps = self.space.names, len(self.trace.unbiased)
        width = max(map(len, names))
        shown = self.stderr if self.space.moving.all() else self.z
        headings = ("estimate", "stderr", "95% lower", "95% upper", "MC stderr")
        rows = [
            f"  {name:<{width}}" + "".join(f"{value:>12.5g}" for value in values)
            for name, *values in zip(names, *self._columns(0.95).values(), strict=True)
        ]
        outcome = f" after {steps} steps" if steps else ""
        outcome += ": converged" if self.converged else ": NOT converged"
        if own := self.minibatches:
            outcome = f" after {own.num_steps} steps on minibatches, by {own.method}"
            outcome += f", with no test of convergence\n  {own.summary()}".rstrip()
        return "\n".join(
            [
                f"Fit{outcome}",
                f"  {'':<{width}}" + "".join(f"{heading:>12}" for heading in headings),
                *("  ..." if row is None else rows[row] for row in shortened(shown, 30)),
                *[
                    f"  log-likelihood {self.log_likelihood:.2f}, MC stderr "
                    f"{self.log_likelihood_stderr:.2g}; AIC {self.aic:.1f}, BIC {self.bic:.1f}"
                ]
                * math.isfinite(self.log_likelihood),
                *([f"  {self.starts.summary()}"] if self.starts else []),
                *[_VAGUE] * self.has_vague_start,
                *self.notes,
            ]
        )

    def ends(self, level: float) -> np.ndarray:
        """Those of the intervals, as `[side, entry]`."""
        stderr = self.space.ravel(self.stderr) / self.space.derivatives(self.z)[0]
        return self.intervals.ends(self.space, self.z, stderr, level)

    def shown_to_be_top(self, left: float = np.nan) -> "Fit":
        """This fit, once its likelihood has shown what its scores could not."""
        notes = tuple(note for note in self.notes if not isinstance(note, _Shortfall))
        left = self.likelihood_left if np.isnan(left) else left
        converged = not self.is_unidentified
        return dataclasses.replace(self, converged=converged, notes=notes, likelihood_left=left)

    def short_of_the_top(self, why: str, left: float) -> "Fit":
        """This fit, once a higher point has been found."""
        fitted = self.shown_to_be_top(left).without_stderr()
        unknown = self.space.tree_of_changes(np.nan * self.z)
        notes = (_Shortfall(why), *fitted.notes)
        return dataclasses.replace(
            fitted, converged=False, is_unidentified=False, notes=notes, mc_stderr=unknown
        )

    def without_stderr(self) -> "Fit":
        return dataclasses.replace(
            self,
            stderr=self.space.tree_of_changes(np.nan * self.z),
            covariance=np.nan * self.covariance,
            intervals=Intervals.unknown(len(self.z)),
        )

    def _columns(self, level: float) -> dict[str, np.ndarray]:
        lower, upper = self.ends(level)
        return {
            "estimate": self.space.values(self.z),
            "stderr": self.space.ravel(self.stderr),
            "lower": lower,
            "upper": upper,
            "mc_stderr": self.space.ravel(self.mc_stderr),
        }


def make_fit(space: Space, progress: Progress, quadratic: Quadratic | None, moved: bool) -> Fit:
    """Judge the work so far. `moved` says that the quadratic's own step may be taken."""
    z, size = progress.average(), len(progress.z)
    stderr, noise = np.full(size, np.nan), np.full(size, np.nan)
    covariance = np.broadcast_to(np.nan, (size, size))
    notes: list[str] = []
    converged = is_unidentified = False
    go_on = "Go on with resume=, and leave num_steps and optimizer out if you gave them."
    if quadratic is None:
        notes.append(_Shortfall(f"Not converged: the likelihood may still be rising. {go_on}"))
    elif (edge := quadratic.on_boundary).any():
        z, converged = quadratic.z, quadratic.distance <= 2 * NEAR
        slope = np.where(edge, np.nan, space.derivatives(z)[0])
        covariance, stderr = quadratic.covariance * np.outer(slope, slope), quadratic.stderr * slope
        noise = np.hypot(quadratic.step_noise, quadratic.step) * slope
        notes += [note_of_bound(space, z, index) for index in np.flatnonzero(edge)]
        notes += [] if converged else [_Shortfall(_distance(quadratic) + go_on)]
    elif not quadratic.definite and np.any(quadratic.flat):
        z, is_unidentified = quadratic.z, True
        if quadratic.is_regressed:
            slope = np.where(quadratic.flat, np.nan, space.derivatives(z)[0])
            covariance = quadratic.covariance * np.outer(slope, slope)
            stderr = quadratic.stderr * slope
            noise = np.hypot(quadratic.step_noise, quadratic.step) * slope
        flat = list(itertools.compress(space.names, quadratic.flat))
        notes.append(
            f"Not converged, and standard errors are missing: the data do not identify "
            f"{'a combination of ' * (len(flat) > 1)}{listed(flat)}, as far as the noise lets one "
            f'tell. Hold an entry with constraints={{"{flat[-1]}": js.fixed}}.'
        )
    elif not quadratic.definite:
        z = quadratic.z
        notes += [
            _Shortfall(
                "Not converged: either this is no maximum, or a parameter is not identified (fix "
                "it with js.fixed), or the scores are too noisy (use more particles)."
            ),
            "There are no standard errors, since the information is not positive definite.",
        ]
    else:
        relative_noise = quadratic.step_noise / quadratic.stderr
        converged = (
            quadratic.distance <= NEAR * (2 if moved else 1) and relative_noise.max() <= NEAR
        )
        z = quadratic.z + quadratic.step * (moved and converged)
        slope = space.derivatives(z)[0]
        covariance = quadratic.covariance * np.outer(slope, slope)
        stderr = quadratic.stderr * slope
        left = 0 if moved and converged else quadratic.step
        noise = np.hypot(quadratic.step_noise, left) * slope
        if not converged:
            notes.append(_Shortfall(_distance(quadratic) + go_on))
        if (worst := quadratic.relative_stderr_noise.max()) > _TOO_NOISY:
            notes.append(
                Imprecision(
                    f"The information is noisy: the standard errors may be off by {worst:.0%}. Use "
                    "more particles, or js.information with more replicates."
                )
            )
    return Fit(
        params=space.params(z),
        stderr=space.tree_of_changes(stderr),
        mc_stderr=space.tree_of_changes(noise),
        covariance=covariance,
        converged=bool(converged),
        notes=tuple(notes),
        trace=_trace(space, progress),
        z=z,
        space=space,
        progress=progress,
        likelihood_left=quadratic.gain if quadratic and quadratic.definite else np.nan,
        intervals=Intervals.unknown(size),
        is_unidentified=is_unidentified,
    )


def note_of_bound(space: Space, z: np.ndarray, index: Any) -> str:
    value, lower, upper = space.values(z)[index], space.lower[index], space.upper[index]
    bound = lower if value - lower < upper - value else upper
    return (
        f"The estimate of {space.names[index]} is on the boundary: the likelihood is highest at "
        f"or next to {bound:g}, so it has no standard error."
    )


def _distance(quadratic: Quadratic) -> str:
    noise = (quadratic.step_noise / quadratic.stderr).max()
    return (
        f"Not converged: the maximum is about {quadratic.distance:.2g} standard errors away, give "
        f"or take {noise:.2g}. "
    )


def fit_on_minibatches(space: Space, progress: Progress, z: np.ndarray, own: Minibatches) -> Fit:
    """With the estimate `z`, of which nothing more is known."""
    fitted = make_fit(space, progress._replace(z=z, visits=()), None, False)
    trace = _trace(space, progress)
    return dataclasses.replace(fitted, notes=(), trace=trace, progress=progress, minibatches=own)


def fit_from(content: dict[str, Any], like: Tree) -> Fit:
    """Undo `Fit.save`."""
    space, progress = storage.search_from(content, like)
    if content["covariance"] is None:
        content = content | {"covariance": np.broadcast_to(np.nan, content["z"].shape * 2)}
    if own := content.get("minibatches"):
        content = content | {"minibatches": Minibatches(**own)}
    if own := content.get("starts"):
        content = content | {"starts": Starts(**own)}
    if own := content.get("identity"):
        content = content | {"identity": Identity.from_stored(own)}
    return Fit(
        notes=content["notes"],
        intervals=_intervals_from(content),
        **{name: content[name] for name in _STORED if name in content},
        **{name: space.tree_of_changes(content[name]) for name in _STORED_TREES},
        params=space.params(content["z"]),
        trace=_trace(space, progress),
        space=space,
        progress=progress,
    )


def _intervals_from(content: dict[str, Any]) -> Intervals:
    """Before version 3 they were Wald's. Those that a note of that time doubted are left out."""
    if "intervals" in content:
        return Intervals.from_stored(content["intervals"])
    is_doubted = any("js.profile" in note for note in content["notes"]) or not content["converged"]
    return Intervals(np.full((len(content["z"]), 2), np.nan if is_doubted else 0.0), {})


def _trace(space: Space, progress: Progress) -> Trace:
    visits, size = progress.visits, len(progress.z)
    zs = np.reshape([visit.z for visit in visits], (-1, size))
    scores = np.reshape([visit.gradient for visit in visits], (-1, size)) / space.derivatives(zs)[0]
    return Trace(
        space.tree(space.values(zs)),
        space.tree_of_changes(scores),
        np.array([visit.meeting_time for visit in visits]),
        np.array([visit.unbiased for visit in visits], bool),
    )
