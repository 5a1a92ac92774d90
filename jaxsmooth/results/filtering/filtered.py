"""The result of `filter`."""

import dataclasses
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np
from scipy import stats

from jaxsmooth.binding.model import Model
from jaxsmooth.binding.parameters import HoldsNoParams, Parameters
from jaxsmooth.results import signed_paths
from jaxsmooth.results.filtering.pooling import ByRow
from jaxsmooth.results.labels import Labels, frame
from jaxsmooth.results.signed_paths import SignedPaths
from jaxsmooth.toolbox import arguments, trees
from jaxsmooth.toolbox.trees import Tree

_WORST = 3


class Memory(NamedTuple):
    """What going on needs. For each series: its own rows, its data, and its last states.

    `roughness` is that of the worst row, when all the rows were last filtered from the start.
    """

    model: Model
    parameters: Parameters
    rows: tuple[ByRow, ...]
    ys: tuple[Tree, ...]
    inputs: tuple[Tree, ...]
    ends: tuple[Tree, ...]
    roughness: float


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Filtered(HoldsNoParams):
    """Each row given the rows up to it. Every `stderr` is a Monte Carlo standard error.

    A panel's arrays have a leading series axis, on which shorter series end in NaN.

    Attributes:
        log_likelihood: `log p(ys)`, of all series.
        log_likelihood_stderr: its error.
        log_likelihoods: `[T]`, of each row given those before it; 0 where it is missing.
        log_likelihoods_stderr: their errors.
        mean: the filtered states. As in `js.smooth` there are `T + 1` rows, the first being `x_0`.
        stderr: their errors.
        method: how the filters ran, in words.

    Its other fields (`labels`, `memory`) are the library's own, and may change.
    """

    log_likelihood: float
    log_likelihood_stderr: float
    log_likelihoods: np.ndarray
    log_likelihoods_stderr: np.ndarray
    mean: Tree
    stderr: Tree
    method: str
    labels: Labels
    memory: Memory
    is_joint: ClassVar[bool] = False

    @classmethod
    def of(
        cls, value: float, stderr: float, method: str, labels: Labels, memory: Memory
    ) -> "Filtered":
        names = "log_likelihoods", "log_likelihoods_stderr", "mean", "stderr"
        arrays: Any = (_stacked([getattr(own, n) for own in memory.rows], labels) for n in names)
        return cls(value, stderr, *arrays, method, labels, memory)  # type: ignore[call-arg]

    @property
    def residuals(self) -> Tree:
        """One-step residuals, shaped like `ys`. They need the model's `sample_observation`.

        Each is the normal quantile of an entry's rank in its law given the earlier rows, with ties
        broken at random. Under the true model each column is independent standard normals.
        """
        return self._like_ys("residuals")

    @property
    def residuals_stderr(self) -> Tree:
        """Their errors, given how the ties were broken."""
        return self._like_ys("residuals_stderr")

    @property
    def has_residuals(self) -> bool:
        """Whether the model had a `sample_observation`."""
        return self.memory.rows[0].residuals is not None

    def interval(self, level: float = 0.95) -> tuple[Tree, Tree]:
        """`(lower, upper)`: a Monte Carlo confidence interval for `mean`."""
        count = jax.tree.leaves(self.memory.ends[0])[0].shape[0]
        factor = stats.t.isf((1 - arguments.between("level", level, 0, 1)) / 2, count - 1)
        lower = jax.tree.map(lambda mean, error: mean - factor * error, self.mean, self.stderr)
        upper = jax.tree.map(lambda mean, error: mean + factor * error, self.mean, self.stderr)
        return lower, upper

    def posterior_sd(self) -> Tree:
        """The standard deviation of each state, given the rows up to it."""
        pairs = zip(self._draws(), self.memory.rows, strict=True)
        each = [signed_paths.standard_deviation(draws, own.mean) for draws, own in pairs]
        return _stacked(each, self.labels)

    def posterior_band(self, level: float = 0.95) -> tuple[Tree, Tree]:
        """`(lower, upper)`: the central interval that holds each state with this probability."""
        return self._at_tails(signed_paths.quantiles, level)

    def posterior_band_stderr(self, level: float = 0.95) -> tuple[Tree, Tree]:
        """The errors of the two ends of `posterior_band(level)`."""
        return self._at_tails(signed_paths.quantile_errors, level)

    def to_frame(
        self, level: float = 0.95, *, names: Sequence[str] | None = None, part: str = "states"
    ) -> Any:
        """A pandas data frame under the index of `ys`.

        `part` is `"states"`, with the columns of `Estimate.to_frame`; `"log_likelihoods"`; or
        `"residuals"`.
        """
        arguments.one_of("part", part, ("states", "log_likelihoods", "residuals"))
        if part != "states":
            columns = {part[:-1]: getattr(self, part), "stderr": getattr(self, f"{part}_stderr")}
            return frame(columns, self.labels, True, names, "y")
        (lower, upper), band = self.interval(level), self.posterior_band(level)
        columns = {"mean": self.mean, "stderr": self.stderr, "lower": lower, "upper": upper}
        columns |= {
            "posterior_sd": self.posterior_sd(),
            "band_lower": band[0],
            "band_upper": band[1],
        }
        return frame(columns, self.labels, True, names)

    def __repr__(self) -> str:
        count = len(self.labels.series)
        lines = [
            f"Filtered {sum(len(own.log_likelihoods) for own in self.memory.rows)} rows"
            + f" of {count} series" * bool(count)
            + f" by {self.method}",
            f"  log-likelihood {self.log_likelihood:.2f}, MC stderr "
            f"{self.log_likelihood_stderr:.2g}",
        ]
        if self.has_residuals:
            values = trees.ravel_rows(self.residuals, 0)
            if len(values := values[~np.isnan(values)]):
                largest = ", ".join(f"{v:.1f}" for v in sorted(values, key=abs)[::-1][:_WORST])
                lines.append(
                    f"  residuals: mean {values.mean():.2f}, sd {values.std():.2f}, "
                    f"largest {largest}"
                )
        return "\n".join(lines)

    def _like_ys(self, name: str) -> Tree:
        if not self.has_residuals:
            raise ValueError(
                "Residuals need model.sample_observation, which is None. Add it, and filter again: "
                "it takes (key, x, params, u) and returns y."
            )
        like = trees.row(self.memory.ys[0], 0)
        return _stacked(
            [trees.unravel(getattr(r, name), like) for r in self.memory.rows], self.labels
        )

    def _draws(self) -> list[SignedPaths]:
        def of_series(own: ByRow) -> SignedPaths:
            paths = jax.tree.map(lambda x: np.moveaxis(x, 0, 2), own.draws)
            shape = jax.tree.leaves(paths)[0].shape[:2]
            return SignedPaths(paths, np.full(shape, 1 / shape[1], trees.real_dtype()))

        return [of_series(own) for own in self.memory.rows]

    def _at_tails(self, function: Any, level: float) -> tuple[Tree, Tree]:
        tail = (1 - arguments.between("level", level, 0, 1)) / 2
        each = [function(draws, (tail, 1 - tail)) for draws in self._draws()]
        lower, upper = (
            _stacked([trees.row(e, side) for e in each], self.labels) for side in (0, 1)
        )
        return lower, upper


def _stacked(each: list[Tree], labels: Labels) -> Tree:
    """The one series, or all of a panel's."""

    def stack(*leaves: np.ndarray) -> np.ndarray:
        found = np.full((len(leaves), max(map(len, leaves)), *leaves[0].shape[1:]), np.nan)
        for row, leaf in zip(found, leaves, strict=True):
            row[: len(leaf)] = leaf
        return found

    return jax.tree.map(stack, *each) if labels.series else each[0]
