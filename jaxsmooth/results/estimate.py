"""The result of a run."""

import dataclasses
import functools
import os
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import stats

from jaxsmooth.mcmc.kernels.kernel import Kernel
from jaxsmooth.mcmc.weights import sweeps_to_meet
from jaxsmooth.model import failures
from jaxsmooth.model.parameters import HoldsNoParams, Parameters
from jaxsmooth.model.status import Caveat, Status
from jaxsmooth.results import batches, files, forecasts, signed_paths, summaries, to_arviz, unseen
from jaxsmooth.results.labels import Labels, frame, position_among, summary_columns, table
from jaxsmooth.results.signed_paths import SignedPaths
from jaxsmooth.runtime.ledger import Moments
from jaxsmooth.toolbox import archive, arguments, staging, trees
from jaxsmooth.toolbox.backend.platforms import full_precision
from jaxsmooth.toolbox.trees import Tree
from jaxsmooth.tracing.fingerprint import Fingerprint


class Identity(NamedTuple):
    """What tells one problem from another.

    Attributes:
        digest: a hash of the parameters and data.
        signature: what the model and `h` give on fixed random input.
        fingerprint: their trace and constants; `None` in a file of version 4 or earlier.
        draws_counts: whether the model draws whole numbers.
    """

    digest: Any
    signature: Any
    fingerprint: Fingerprint | None = None
    draws_counts: Any = False

    @classmethod
    def from_stored(cls, fields: dict[str, Any]) -> "Identity":
        own = fields.get("fingerprint")
        return cls(**fields | {"fingerprint": own and Fingerprint(**own)})


class Record(NamedTuple):
    """What refining a result needs. `request` is the key's two words, the first index and `R`.

    If it `is_exact`, every replicate is the exact mean, and differs only by round-off.
    """

    identity: Identity
    request: Any
    streams: Any
    moments: Moments
    is_exact: Any = False


class Evidence(NamedTuple):
    """What a posterior knows beside its draws.

    `data` is a digest of them, and `others` lists the leaves of `params` that are not real.
    """

    value: Any
    stderr: Any
    normalised: Any
    data: np.ndarray
    others: Parameters


_STATIC = {"static": True}
STORED_ARRAYS = ("mean", "stderr", "estimates", "meeting_times", "cost", "status")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Estimate(HoldsNoParams):
    """An average of `R` independent unbiased estimates. It is a pytree.

    `stderr` and `interval` describe Monte Carlo error, which shrinks as `R` grows.
    `posterior_sd` and `posterior_band` describe what the data leave unknown, which does not.

    On a batch from `jax.vmap`, or on a panel, `result[3]` is the result of one series. A panel's
    series also go by name.

    Attributes:
        mean: the estimate, shaped like `h(path)`; NaN unless `status` is `Status.OK`.
        stderr: its Monte Carlo standard error; NaN with one replicate.
        estimates: the replicates, along a leading axis; `None` with `keep_estimates=False`.
        meeting_times: `[R]`; -1 where the chains did not meet.
        cost: `[R]` filter sweeps, the paper's `C / N`.
        status: a `Status` code.
        caveats: `Caveat` bits, such as the reason why the error is large.
        signed_paths: `SignedPaths`, if the run kept any.
        kernel: the kernel that was used.
        k: the first iteration averaged.
        m: the last iteration averaged.
        lag: the lag between the two chains.

    Its other fields (`record`, `labels`, `holds_states`, `signed_values`, `observations`,
    `evidence`) are the library's own, and may change.
    """

    mean: Tree
    stderr: Tree
    estimates: Tree
    meeting_times: Array
    cost: Array
    status: Array
    signed_paths: SignedPaths | None
    k: Any
    m: Any
    lag: Any
    record: Record | None
    kernel: Kernel = dataclasses.field(metadata=_STATIC)
    labels: Labels = dataclasses.field(metadata=_STATIC)
    holds_states: bool = dataclasses.field(metadata=_STATIC)
    signed_values: Tree = None
    observations: Tree = None
    evidence: Evidence | None = None
    caveats: Any = 0

    @property
    def num_replicates(self) -> int:
        """`R`."""
        return self.meeting_times.shape[-1]

    @property
    def settings(self) -> dict[str, Any]:
        """The keywords that repeat this run with no tuning."""
        used = {"kernel": self.kernel, "k": self.k, "m": self.m, "lag": self.lag}
        return used | {"num_replicates": self.num_replicates}

    @property
    def log_evidence(self) -> float:
        """After `js.posterior`, `log p(ys)`: the log of an unbiased estimate.

        With `log_prior` it rests on that function's constant, and compares models only if each
        prior integrates to one.
        """
        return self._known_evidence().value

    @property
    def log_evidence_stderr(self) -> float:
        """Its Monte Carlo standard error."""
        return self._known_evidence().stderr

    def __getitem__(self, index: Any) -> "Estimate":
        if batches.is_batch(self) or not self.labels.series:
            return batches.member(self, index)
        if self.labels.joint:
            raise TypeError("The series of a posterior share its parameters. Use to_frame().")
        return self._of_series(position_among(self.labels.names, index))

    def __iter__(self) -> Iterator["Estimate"]:
        if batches.is_batch(self):
            return iter(batches.members(self))
        if not self.labels.series or self.labels.joint:
            raise TypeError("Only a batch or a smoothed panel has a result for each series.")
        return map(self._of_series, range(len(self.labels.series)))

    def interval(self, level: float = 0.95, *, simultaneous: bool = False) -> tuple[Tree, Tree]:
        """`(lower, upper)`: a Student confidence interval for the exact expectation.

        With `simultaneous=True` all entries are covered at once with at least this probability,
        whatever their correlation (Šidák's correction). In an array of whole numbers, such as
        regimes or events, it also allows for values that are too rare for any path to have taken.
        """
        level = arguments.between("level", level, 0, 1)
        if simultaneous:
            level **= self.status.size / max(trees.size(self.mean), 1)
        return self._interval(level)

    @batches.by_member
    def _interval(self, level: float) -> tuple[Tree, Tree]:
        factor = float(stats.t.isf((1 - level) / 2, self.num_replicates - 1))
        mean, stderr = trees.on_host((self.mean, self.stderr))
        if (signed := signed_draws(self)) is not None:
            rare = unseen.one_draw(signed, mean, stderr, self.m - self.k + 1)
            xp = staging.namespace(stderr, rare)
            stderr = jax.tree.map(lambda error, one: xp.hypot(error, factor * one), stderr, rare)
        return trees.to_device(summaries.interval(mean, stderr, factor))

    def expectation(self, h: Callable[..., Tree], *, each_series: bool = True) -> "Estimate":
        """An unbiased estimate of a new function of the path, from the signed paths.

        It is noisier than a run with this `h`, which would average over every particle.
        After `js.posterior`, it is `h(params, path)`. On a panel, `h` is applied to each series,
        with its own value of any per-series parameter. After `js.predict` it sees its rows alone.
        With `each_series=False` it is applied once, to all of them along a leading axis, as for the
        difference between two. Shorter predictions then end in NaN.
        """
        if batches.is_batch(self):
            return jax.vmap(lambda own: own.expectation(h, each_series=each_series))(self)
        if self.labels.series and not each_series:
            if self._signed().is_by_series:
                raise ValueError(
                    "The series of this large panel ran apart, so their paths serve only one "
                    "series at a time. Run it again with num_paths=32, or run those that h needs."
                )
            whole = dataclasses.replace(self, labels=self.labels._replace(series=()))
            if len(self._lengths) == 1 or self.observations is None:
                return whole.expectation(h)
            return whole.expectation(lambda rows: h(jax.tree.map(self._nan_beyond_ends, rows)))
        h, signed = self._on_points(h), self._signed()
        with full_precision():
            values = signed_paths.values(signed, h)
            if values is None:
                return self.with_estimates(signed_paths.evaluate(signed, h))
        values = trees.on_host(values)
        estimates = signed_paths.means(signed._replace(paths=values))
        return dataclasses.replace(self.with_estimates(estimates), signed_values=values)

    @batches.by_member
    def posterior_sd(self) -> Tree:
        """The standard deviation given the data, of each entry of `mean`: a state, or of `h`."""
        return self._or_nan(signed_paths.standard_deviation(self._for_bands(), self.mean))

    @batches.by_member
    def posterior_quantile(self, level: float) -> Tree:
        """A quantile of each entry given the data."""
        return self._quantiles(arguments.between("level", level, 0, 1))[0]

    @batches.by_member
    def posterior_band(self, level: float = 0.95) -> tuple[Tree, Tree]:
        """`(lower, upper)`: the central interval that holds each entry with this probability."""
        tail = arguments.tail(level)
        lower, upper = self._quantiles(tail, 1 - tail)
        return lower, upper

    @batches.by_member
    def posterior_band_stderr(self, level: float = 0.95) -> tuple[Tree, Tree]:
        """The Monte Carlo standard errors of the two ends of `posterior_band(level)`."""
        tail = arguments.tail(level)
        found = signed_paths.quantile_errors(self._for_bands(), (tail, 1 - tail))
        return self._or_nan(trees.row(found, 0)), self._or_nan(trees.row(found, 1))

    @batches.by_member
    def draws(self) -> Tree:
        """Draws with equal weights, shaped like `mean` with one more axis at the end.

        That is the form that scoring rules take. Each entry has its law with the bias correction,
        and the entries depend on each other as in the chains' own draws.
        """
        if trees.is_traced(self):
            raise TypeError("draws cannot run under jit. Call it on the result, or use its bands.")
        found = signed_paths.equally_weighted(self._for_bands())
        return self._or_nan(jax.tree.map(lambda x: np.moveaxis(x, 0, -1), found))

    def to_forecast_frame(
        self, levels: Sequence[float] = (0.8, 0.95), *, name: str = "jaxsmooth"
    ) -> Any:
        """After `js.predict`, the rows ahead as a long pandas data frame, for utilsforecast.

        Its columns are `unique_id`, `ds` and `cutoff` for the series, the time and the origin;
        `y` for the data, in a backtest; `name` for the mean; and `name-median`, `name-lo-80`,
        `name-hi-80` and so on for the intervals at these `levels`. A vector of observations has a
        row for each `component`.
        """
        if self.observations is None:
            raise ValueError("to_forecast_frame needs a result of js.predict.")
        if batches.is_batch(self):
            table = batches.frame(self, lambda own: own.to_forecast_frame(levels, name=name))
            table = table.reset_index(0, names="member").reset_index(drop=True)
            return table if self.labels.is_of_panel else table.assign(unique_id=table.pop("member"))
        signed = self._for_bands()
        if int(self.status):
            signed = signed._replace(paths=self._or_nan(signed.paths))
        return forecasts.frame(signed, self.mean, self.observations, self.labels, levels, name)

    def to_arviz(self) -> Any:
        """The draws of the parameters and states, for ArviZ, with a chain for each replicate.

        ArviZ cannot weigh draws, so these are the chains' own after the burn-in `k`, without the
        bias correction. The unbiased answers are this result's.
        """
        if self.observations is not None:
            raise ValueError("to_arviz needs a result of js.posterior or js.smooth.")
        return to_arviz.convert(self._signed(), self.labels, int(self.m - self.k + 1))

    def to_frame(
        self, level: float = 0.95, *, names: Sequence[str] | None = None, part: str | None = None
    ) -> Any:
        """A pandas data frame. Values over time take the index of `ys`, which leaves out `x_0`.

        The columns `lower` and `upper` are `interval(level)`; `band_lower` and `band_upper` are
        `posterior_band(level)`. `names` renames the components. A panel's rows are under a
        `(series, time)` index, as are a batch's, and a backtest's have the origin too. After
        `js.posterior`, `part` is `"path"` (the default) or `"params"`.
        """
        if batches.is_batch(self):
            return batches.frame(self, lambda own: own.to_frame(level, names=names, part=part))
        columns = summary_columns(self, level, has_draws=signed_draws(self) is not None)
        arguments.one_of("part", part, (None, "path", "params") if self.is_joint else (None,))
        if self.is_joint:
            columns = {name: column[part or "path"] for name, column in columns.items()}
        if part == "params":
            return frame(columns, self.labels._replace(series=()), False, names)
        over_time = self.labels.is_over_time(columns["mean"])
        if over_time and self.labels.origins:
            rows = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), trees.on_host(columns))
            columns = {name: rows[name] for name in columns}
            return frame(columns, forecasts.of_backtest(self.labels), True, names, self._root)
        return frame(columns, self.labels, over_time, names, self._root)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write this result to a file, atomically. `js.load` reads it."""
        names: tuple[str, ...] = (*STORED_ARRAYS, "signed_paths", "signed_values", "observations")
        names += "k", "m", "lag", "caveats"
        content = {name: getattr(self, name) for name in names} | files.kernel_entries(self.kernel)
        content |= {"labels": tuple(self.labels), "holds_states": self.holds_states}
        if self.evidence is not None:
            others = [archive.storable(leaf) for leaf in self.evidence.others.whole()]
            content["evidence"] = self.evidence._asdict() | {"others": others}
        files.write(path, content | {"record": self.record})

    def __repr__(self) -> str:
        if trees.is_traced(self) or getattr(self.status, "shape", None) != ():
            shapes = jax.tree.map(lambda leaf: getattr(leaf, "shape", leaf), self.mean)
            first = f"Estimate(mean with shape {shapes}, kernel={self.kernel})"
            is_known = isinstance(self.status, Array | np.ndarray) and not trees.is_traced(self)
            return f"{first}\n  {batches.summary(self.status)}" if is_known else first
        lines = [
            f"Estimate from {self.num_replicates} replicates of {self.kernel}, "
            f"k={self.k}, m={self.m}, lag={self.lag}"
        ]
        if int(self.status) != Status.OK:
            code = int(self.status)
            return f"{lines[0]}\n  {Status(code).name}: {failures.explain(code)}"
        times = sweeps_to_meet(np.asarray(self.meeting_times), int(self.lag))
        cost = np.asarray(self.cost)
        lines.append(
            f"  met after {times.mean():.1f} sweeps on average, at most {times.max()}; "
            f"{cost.mean():.1f} sweeps a replicate"
        )
        if self.caveats:
            lines.append(f"  caveats: {Caveat(self.caveats).name}; see js.Caveat")
        columns = {"mean": self.mean, "MC stderr": self.stderr}
        if self.is_joint:
            lines += table(self._parameter_columns(), "params", 40, self.labels)
            lines.append('  The states are in mean["path"] and to_frame().')
        else:
            lines += table(columns, self._root if self.holds_states else "h", 8, self.labels)
        if (evidence := self.evidence) is not None and np.isfinite(evidence.value):
            caveat = "" if evidence.normalised else "; it rests on the constant of your prior"
            lines.append(
                f"  log evidence {evidence.value:.2f}, MC stderr {evidence.stderr:.2g}{caveat}"
            )
        if self.record is not None:
            lines.append(
                "  To halve the Monte Carlo error, call again with resume= this result and "
                f"num_replicates={4 * self.num_replicates}."
            )
        return "\n".join(lines)

    @property
    def is_joint(self) -> bool:
        return self.labels.joint and self.holds_states

    @property
    def _root(self) -> str:
        return "x" if self.observations is None else "y"

    @property
    def _lengths(self) -> set[int]:
        """Of the series of a prediction. Smoothed states go on to the longest as forecasts."""
        return set() if self.observations is None else {n for _, n, _ in self.labels.series}

    def _of_series(self, index: int) -> "Estimate":
        """That of a panel's series, on its own rows."""
        labels = self.labels.of_series(index)
        extra = self.labels.num_steps - labels.num_steps

        def own(tree: Tree, axes: int, has_rows: bool) -> Tree:
            def of_leaf(leaf: Any) -> Any:
                leaf = leaf[(slice(None),) * axes + (index,)]
                rows = (slice(None),) * axes + (slice(-extra or None),)
                return leaf[rows] if has_rows else leaf

            return jax.tree.map(of_leaf, trees.on_host(tree))

        has_rows, signed = self.labels.is_over_time(self.mean), self.signed_paths
        return dataclasses.replace(
            self,
            mean=trees.to_device(own(self.mean, 0, has_rows)),
            stderr=trees.to_device(own(self.stderr, 0, has_rows)),
            estimates=trees.to_device(own(self.estimates, 1, has_rows)),
            signed_paths=signed
            and SignedPaths(own(signed.paths, 2, True), trees.on_host(signed).of_series(index)[1]),
            signed_values=own(self.signed_values, 2, has_rows),
            observations=own(self.observations, 0, True),
            record=None,
            labels=labels,
        )

    def _known_evidence(self) -> Evidence:
        if self.evidence is None:
            raise ValueError(
                "This result has no evidence. js.posterior gives one when it finishes, also with "
                "resume=."
            )
        if np.isnan(self.evidence.value):
            raise ValueError(
                "The evidence could not be estimated: with this many unknowns a few draws take "
                "nearly all the weight. Compare models by the residuals and likelihoods of "
                "js.filter, on rows that were held out."
            )
        return self.evidence

    def _parameter_columns(self) -> dict[str, Tree]:
        """What the data leave unknown, and then apart from it, the error of the computation."""
        columns = {"mean": self.mean["params"]}
        if self.signed_paths is not None:
            signed = self.signed_paths._replace(paths=self.signed_paths.paths["params"])
            bounds = signed_paths.quantiles(signed, (0.025, 0.975))
            columns["posterior sd"] = signed_paths.standard_deviation(signed, self.mean["params"])
            columns |= {"2.5%": trees.row(bounds, 0), "97.5%": trees.row(bounds, 1)}
        return columns | {"MC stderr": self.stderr["params"]}

    def _on_points(self, h: Callable[..., Tree]) -> Callable[[Tree], Tree]:
        if len(self._lengths) > 1:
            return functools.partial(signed_paths.of_own_rows, h, self.labels)
        if not self.labels.joint:
            return jax.vmap(h) if self.labels.series else h
        own = dict(self.labels.own)

        def on_point(point: Tree) -> Tree:
            axes = jax.tree.map_with_path(
                lambda path, _: 0 if trees.path_name(path) in own else None, point["params"]
            )
            each = jax.vmap(h, (axes, 0)) if self.labels.series else h
            return each(point["params"], point["path"])

        return on_point

    def with_estimates(self, estimates: Tree) -> "Estimate":
        """The same run with other replicates, such as a linear function of its own."""
        mean, stderr = summaries.summarise(estimates)
        return dataclasses.replace(
            self,
            mean=self._or_nan(mean),
            stderr=self._or_nan(stderr),
            estimates=trees.to_device(estimates),
            record=None,
            holds_states=False,
            signed_values=None,
            observations=None,
        )

    def failed(self, status: Any) -> "Estimate":
        """The same run with this status, and so with no mean unless that is `OK`."""
        code = staging.namespace(status).asarray(status, np.int32)
        caveats = self.caveats | Caveat.of_status(code)
        marked = dataclasses.replace(self, status=trees.to_device(code), caveats=caveats)
        return dataclasses.replace(
            marked, mean=marked._or_nan(self.mean), stderr=marked._or_nan(self.stderr)
        )

    def _nan_beyond_ends(self, rows: Array) -> Array:
        is_own = np.arange(rows.shape[1]) < self.labels.lengths[:, None]
        return jnp.where(trees.align(is_own, rows), rows, jnp.nan)

    def _quantiles(self, *levels: float) -> list[Tree]:
        found = signed_paths.quantiles(self._for_bands(), levels)
        return [self._or_nan(trees.row(found, index)) for index in range(len(levels))]

    def _or_nan(self, tree: Tree) -> Tree:
        status, tree = trees.on_host((self.status, tree))
        if trees.is_traced((status, tree)):
            return jax.tree.map(lambda leaf: jnp.where(status == Status.OK, leaf, jnp.nan), tree)
        reals = jax.tree.map(
            lambda x: x if x.dtype.kind == "f" else x.astype(trees.real_dtype()), tree
        )
        return trees.to_device(
            jax.tree.map(lambda x: x if (status == Status.OK).all() else x * np.nan, reals)
        )

    def _for_bands(self) -> SignedPaths:
        self._signed()
        if (draws := signed_draws(self)) is None:
            raise ValueError(
                "This result holds paths, but no values of h. Call expectation(h) first, with an "
                "h of modest size; or for the states, expectation(lambda path: path)."
            )
        return draws

    def _signed(self) -> SignedPaths:
        if self.signed_paths is None:
            raise ValueError(
                "This result holds no paths. Run it again with num_paths=32, which js.smooth and "
                "js.posterior take."
            )
        if batches.is_batch(self):
            raise ValueError("This is a batch of results. Take one of them, such as result[0].")
        return self.signed_paths


def signed_draws(result: Estimate) -> SignedPaths | None:
    """Signed draws of what `mean` is the mean of: the paths, or `h` at each; if any are kept."""
    if result.holds_states or result.signed_paths is None:
        return result.signed_paths
    values = result.signed_values
    return None if values is None else result.signed_paths._replace(paths=values)
