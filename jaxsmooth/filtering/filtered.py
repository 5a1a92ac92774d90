"""The result of `filter`."""

import dataclasses
import os
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np
from scipy import stats

from jaxsmooth.filtering.pooling import ByRow, RowSummary
from jaxsmooth.model import failures
from jaxsmooth.model.parameters import HoldsNoParams
from jaxsmooth.model.status import Caveat, Status
from jaxsmooth.results import batches, files, places, signed_paths, summaries
from jaxsmooth.results.labels import Labels, frame, summary_columns
from jaxsmooth.results.signed_paths import SignedPaths
from jaxsmooth.smc.rows import Boosted, Weighted
from jaxsmooth.toolbox import arguments, staging, trees
from jaxsmooth.toolbox.trees import Tree
from jaxsmooth.tracing.fingerprint import Fingerprint

FORMAT, VERSION = "jaxsmooth.Filtered", 2
_STATIC = {"static": True}
_STORED = "log_likelihood", "log_likelihood_stderr", "method", "status", "caveats"


class Origin(NamedTuple):
    """Of the last time that all the rows were filtered from the start.

    Attributes:
        parameters: their real leaves.
        signature: what the model gave on fixed input, with the first `rows` of one `series`.
        roughness: that of the worst row.
        fingerprint: the model's; `None` in a file of version 1.
    """

    parameters: list[Any]
    signature: Any
    series: Any
    rows: Any
    roughness: Any
    fingerprint: Fingerprint | None = None


class Memory(NamedTuple):
    """What going on needs: the rows so far, their data, and each filter's last states."""

    rows: ByRow
    ys: Tree
    inputs: Tree
    ends: Weighted
    origin: Origin


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Filtered(HoldsNoParams):
    """Each row given the rows up to it. It is a pytree.

    Every `stderr` is a Monte Carlo standard error. A panel's arrays have a leading series axis, on
    which shorter series end in NaN. On a batch from `jax.vmap`, `run[3]` is that of one series.

    Attributes:
        log_likelihood: `log p(ys)`, of all series.
        log_likelihood_stderr: its error.
        log_likelihoods: `[T]`, of each row given those before it; 0 where it is missing.
        log_likelihoods_stderr: their errors.
        mean: the filtered states. As in `js.smooth` there are `T + 1` rows, the first being `x_0`.
        stderr: their errors.
        method: how the filters ran, in words.
        status: a `Status` code. Under `jit`, any but `Status.OK` makes the estimates NaN.
        caveats: `Caveat` bits, such as that for rows which are NaN.

    Its other fields (`labels`, `memory`) are the library's own, and may change.
    """

    log_likelihood: float
    log_likelihood_stderr: float
    log_likelihoods: np.ndarray
    log_likelihoods_stderr: np.ndarray
    mean: Tree
    stderr: Tree
    method: str = dataclasses.field(metadata=_STATIC)
    labels: Labels = dataclasses.field(metadata=_STATIC)
    memory: Memory
    status: Any = 0
    caveats: Any = 0
    is_joint: ClassVar[bool] = False

    @classmethod
    def of(
        cls, value: float, stderr: float, method: str, labels: Labels, memory: Memory
    ) -> "Filtered":
        (mean, errors, _), logs, log_errors, *_ = memory.rows
        return cls(value, stderr, logs, log_errors, mean, errors, method, labels, memory)

    def __getitem__(self, index: Any) -> "Filtered":
        if self.labels.series and not batches.is_batch(self):
            raise TypeError("This is the filter of a panel. Use its arrays, or to_frame().loc.")
        return batches.member(self, index)

    @property
    def predicted(self) -> Tree:
        """The mean of each row of `ys` given the earlier ones. It needs `sample_observation`."""
        return self._observed().predicted.mean

    @property
    def predicted_stderr(self) -> Tree:
        """Its errors."""
        return self._observed().predicted.stderr

    @property
    def residuals(self) -> Tree:
        """One-step residuals, shaped like `ys`. They need the model's `sample_observation`.

        Each is the normal quantile of an entry's rank in its law given the earlier rows, with ties
        broken at random. Under the true model each column is independent standard normals.
        """
        return self._observed().residuals

    @property
    def residuals_stderr(self) -> Tree:
        """Their errors, given how the ties were broken."""
        return self._observed().residuals_stderr

    @property
    def has_residuals(self) -> bool:
        """Whether the model had a `sample_observation`."""
        return self.memory.rows.residuals is not None

    def interval(self, level: float = 0.95) -> tuple[Tree, Tree]:
        """`(lower, upper)`: a Monte Carlo confidence interval for `mean`."""
        count = self.memory.ends.weights.shape[-2]
        factor = float(stats.t.isf(arguments.tail(level), count - 1))
        mean, stderr = trees.on_host((self.mean, self.stderr))
        return summaries.interval(mean, stderr, factor)

    def posterior_sd(self) -> Tree:
        """The standard deviation of each state, given the rows up to it."""
        return signed_paths.standard_deviation(self._draws(self.memory.rows.states), self.mean)

    def posterior_band(self, level: float = 0.95) -> tuple[Tree, Tree]:
        """`(lower, upper)`: the central interval that holds each state with this probability."""
        return self._at_tails(signed_paths.quantiles, self.memory.rows.states, level)

    def posterior_band_stderr(self, level: float = 0.95) -> tuple[Tree, Tree]:
        """The errors of the two ends of `posterior_band(level)`."""
        return self._at_tails(signed_paths.quantile_errors, self.memory.rows.states, level)

    def predicted_band(self, level: float = 0.95) -> tuple[Tree, Tree]:
        """`(lower, upper)`: the central interval of each row of `ys`, given the earlier ones."""
        return self._at_tails(signed_paths.quantiles, self._observed().predicted, level)

    def to_frame(
        self, level: float = 0.95, *, names: Sequence[str] | None = None, part: str = "states"
    ) -> Any:
        """A pandas data frame under the index of `ys`.

        `part` is `"states"`, with the columns of `Estimate.to_frame`; `"predicted"`;
        `"log_likelihoods"`; or `"residuals"`.
        """
        arguments.one_of("part", part, ("states", "predicted", "log_likelihoods", "residuals"))
        if batches.is_batch(self):
            return batches.frame(self, lambda own: own.to_frame(level, names=names, part=part))
        if part != "states":
            own, errors = getattr(self, part), getattr(self, f"{part}_stderr")
            columns = {part.removesuffix("s"): own, "stderr": errors}
            if part == "predicted":
                columns["band_lower"], columns["band_upper"] = self.predicted_band(level)
            return frame(columns, self.labels, True, names, "y")
        return frame(summary_columns(self, level), self.labels, True, names)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write this result to a file, atomically. `js.load` reads it, and it can then resume."""
        content = {name: getattr(self, name) for name in _STORED}
        content |= {"labels": tuple(self.labels), "memory": self.memory}
        files.write(path, content | {"format": FORMAT, "version": VERSION})

    def __repr__(self) -> str:
        if trees.is_traced(self) or np.ndim(self.log_likelihood):
            shapes = jax.tree.map(np.shape, self.mean)
            return f"Filtered(mean with shape {shapes}, by {self.method})"
        count = len(self.labels.series)
        lines = [
            f"Filtered {self.labels.lengths.sum()} rows"
            + f" of {count} series" * bool(count)
            + f" by {self.method}"
        ]
        if code := int(self.status):
            return f"{lines[0]}\n  {Status(code).name}: {failures.explain(code)}"
        lines.append(
            f"  log-likelihood {self.log_likelihood:.2f}, MC stderr "
            f"{self.log_likelihood_stderr:.2g}"
        )
        if self.caveats:
            lines.append(f"  caveats: {Caveat(self.caveats).name}; see js.Caveat")
        if self.has_residuals:
            values = trees.ravel_rows(self.residuals, 0)
            if len(values := values[~np.isnan(values)]):
                largest = ", ".join(
                    f"{v:.1f}" for v in sorted(values, key=abs)[::-1][: places.NAMED]
                )
                lines.append(
                    f"  residuals: mean {values.mean():.2f}, sd {values.std():.2f}, "
                    f"largest {largest}"
                )
        return "\n".join(lines)

    def _observed(self) -> Any:
        if not self.has_residuals:
            raise ValueError(
                "Residuals and predictions need model.sample_observation, which is None. Add it, "
                "and filter again: it takes (key, x, params, u) and returns y."
            )
        return self.memory.rows

    def _draws(self, law: RowSummary) -> SignedPaths:
        """A batch of results, a panel's series and time all go after the filters and draws."""
        draws, axis = trees.on_host(law.draws), self.log_likelihoods.ndim
        xp = staging.namespace(draws)
        paths = jax.tree.map(lambda x: xp.moveaxis(x, (axis, axis + 1), (0, 1)), draws)
        shape = jax.tree.leaves(paths)[0].shape[:2]
        return SignedPaths(paths, xp.full(shape, 1 / shape[1], trees.real_dtype()))

    def _at_tails(self, function: Any, law: RowSummary, level: float) -> tuple[Tree, Tree]:
        tail = arguments.tail(level)
        found = function(self._draws(law), (tail, 1 - tail))

        def where_known(end: Any, mean: Any) -> Any:
            xp = staging.namespace(end, mean)
            return xp.where(xp.isnan(mean), np.nan, end)

        lower, upper = (jax.tree.map(where_known, trees.row(found, i), law.mean) for i in (0, 1))
        return lower, upper


def filtered_from(content: dict[str, Any]) -> Filtered:
    """Undo `save`."""
    rows, ys, inputs, ends, origin = content["memory"].values()
    laws = {name: rows[name] and RowSummary(**rows[name]) for name in ("states", "predicted")}
    ends = Weighted(**ends | {"boosted": ends["boosted"] and Boosted(**ends["boosted"])})
    origin |= {"fingerprint": origin.get("fingerprint") and Fingerprint(**origin["fingerprint"])}
    memory = Memory(ByRow(**rows | laws), ys, inputs, ends, Origin(**origin))
    value, stderr, method, status, caveats = (content[name] for name in _STORED)
    found = Filtered.of(value, stderr, method, Labels(*content["labels"]), memory)
    return dataclasses.replace(found, status=status, caveats=caveats)


def restructured(result: Filtered, state: Tree, y: Tree = None, inputs: Tree = None) -> Filtered:
    """With its states, and any data, in the containers of these, which a file does not keep."""

    def rebuilt(tree: Tree, like: Tree) -> Tree:
        return tree if like is None or tree is None else trees.like(like, jax.tree.leaves(tree))

    rows, ys, before, ends, origin = result.memory
    states = RowSummary(*(rebuilt(part, state) for part in rows.states))
    predicted = rows.predicted and RowSummary(*(rebuilt(part, y) for part in rows.predicted))
    rows = ByRow(states, *rows[1:3], predicted, *(rebuilt(part, y) for part in rows[4:]))
    ends = ends._replace(states=rebuilt(ends.states, state))
    memory = Memory(rows, rebuilt(ys, y), rebuilt(before, inputs), ends, origin)
    return dataclasses.replace(result, mean=states.mean, stderr=states.stderr, memory=memory)
