"""The result of a fit under `jit` or `vmap`, or of a fit for each series of a panel."""

import dataclasses
import os
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxsmooth.data.series import import_pandas
from jaxsmooth.mcmc.kernels.kernel import Kernel
from jaxsmooth.mle import optimizers, storage
from jaxsmooth.mle.ascent import Progress
from jaxsmooth.mle.coordinates import Coordinates
from jaxsmooth.mle.pure import Outcome
from jaxsmooth.mle.result import Fit, make_fit, note_of_bound
from jaxsmooth.model import failures
from jaxsmooth.model.parameters import HoldsParams, Parameters
from jaxsmooth.model.per_series import marked
from jaxsmooth.model.status import Status
from jaxsmooth.results import batches, files
from jaxsmooth.results.labels import position_among
from jaxsmooth.toolbox import archive, staging, trees
from jaxsmooth.toolbox.trees import Tree

FORMAT, VERSION = "jaxsmooth.Fits", 1
_STATIC = {"static": True}
_OWN_MESSAGES = {
    Status.BAD_SETTINGS: "The start must lie strictly within its constraints.",
    Status.NOT_CONVERGED: (
        "The fit did not reach a maximum, or the data do not identify a parameter. From Python, "
        "js.fit on this series alone has more ways to get there, and names the cause."
    ),
}
_NO_INTERVALS = "Fits of a batch measure no intervals. Use js.profile, or fit this series alone."


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Fits(HoldsParams):
    """Separate maximum likelihood fits, along the leading axis of each array. It is a pytree.

    Under `jit` alone there is one fit, and no such axis. `fits[3]` is an ordinary `js.Fit`, and a
    panel's series also go by name. A fit that failed has a `status`, and its estimates are NaN.

    Attributes:
        params: the estimates, with fixed parameters as they were given.
        stderr: standard errors from the observed information; NaN at an estimate on its bound.
        mc_stderr: how far `params` may be from the exact maximum through Monte Carlo error alone.
        on_bound: whether the likelihood is highest at a bound of each parameter.
        status: a `Status` code.
        num_observations: the rows of `ys` that are not missing.

    Its other fields are the library's own, and may change.
    """

    stderr: Tree
    mc_stderr: Tree
    on_bound: Tree
    status: Any
    num_observations: Any
    parameters: Parameters
    outcome: Outcome
    coordinates: Coordinates = dataclasses.field(metadata=_STATIC)
    kernel: Kernel = dataclasses.field(metadata=_STATIC)
    columns: Any = dataclasses.field(default=(), metadata=_STATIC)

    @classmethod
    def of(
        cls,
        start: Parameters,
        outcome: Outcome,
        num_observations: Any,
        coordinates: Coordinates,
        kernel: Kernel,
        columns: Any,
    ) -> "Fits":
        """From the outcome of one fit, or from that of each of the `start`'s own series."""

        def leaves(own: dict[int, Any], outcome: Outcome) -> list[list[Any]]:
            xp, parameters = staging.namespace(outcome), start.for_one(own)
            values, slopes = coordinates.values(outcome.z)
            sound = xp.where(outcome.status == Status.OK, 1, np.nan)
            slopes = xp.where(outcome.on_bound, np.nan, slopes * sound)
            stderr = xp.sqrt(xp.diag(outcome.covariance))
            others = stderr * slopes, outcome.noise * slopes, outcome.on_bound
            return [
                coordinates.leaves(parameters, values * sound),
                *(coordinates.leaves(parameters, entries, others=0) for entries in others),
            ]

        each = jax.jit(jax.vmap(leaves)) if start.own else leaves
        values, stderr, mc_stderr, on_bound = each(start.own_arrays(), outcome)
        tree = start.structure.unflatten
        return cls(
            stderr=tree(stderr),
            mc_stderr=tree(mc_stderr),
            on_bound=jax.tree.map(lambda x: x > 0, trees.on_host(tree(on_bound))),
            status=outcome.status,
            num_observations=num_observations,
            parameters=start.updated(values),
            outcome=outcome,
            coordinates=coordinates,
            kernel=kernel,
            columns=columns,
        )

    @property
    def params(self) -> Tree:  # type: ignore[override]
        return self.parameters.whole()

    @property
    def converged(self) -> Any:
        """Whether each fit reached the maximum, which may lie on a bound."""
        return trees.on_host(self.status) == Status.OK

    @property
    def log_likelihood(self) -> Any:
        """At the estimates."""
        return self._or_nan(self.outcome.log_likelihood)

    @property
    def log_likelihood_stderr(self) -> Any:
        """Its Monte Carlo error."""
        return self._or_nan(self.outcome.log_likelihood_stderr)

    @property
    def aic(self) -> Any:
        """`2 d - 2 log_likelihood`, for `d` free parameters."""
        return 2 * len(self.coordinates.names) - 2 * self.log_likelihood

    @property
    def series(self) -> tuple[Any, ...]:
        return self.parameters.series

    def as_given(self) -> Tree:
        if np.ndim(self.status) > bool(self.series):
            raise TypeError(
                "params is a batch of fits. Take one, such as fits[3], or use jax.vmap."
            )
        return marked(self.params, self.parameters.row_labels)

    def __getitem__(self, index: Any) -> Any:
        if self.series and np.ndim(self.status) == 1:
            found = self._of_series(position_among(self.series, index))
        else:
            found = batches.member(self, index)
        return found if batches.is_batch(found) else found.as_fit()

    def __iter__(self) -> Iterator[Any]:
        if self.series and np.ndim(self.status) == 1:
            return (self._of_series(index).as_fit() for index in range(len(self.series)))
        return map(self.__getitem__, range(len(self.status)))

    def as_fit(self) -> Fit:
        """One fit under `jit` as an ordinary `js.Fit`."""
        if batches.is_batch(self):
            raise TypeError("This is a batch of fits. Take one, such as fits[3].")
        own, coordinates = trees.on_host(self), self.coordinates
        z = np.asarray(own.outcome.z, np.float64)
        space = storage.space_of(own.parameters, coordinates, self.columns)
        progress = Progress(z, optimizers.StoredState(None, []), self.kernel)
        slopes = own._or_nan(np.where(own.outcome.on_bound, np.nan, coordinates.values(z)[1]))
        notes = [note_of_bound(space, z, i) for i in np.flatnonzero(own.outcome.on_bound)]
        notes.append(_NO_INTERVALS)
        if code := Status(int(own.status)):
            notes = [f"{code.name}: {_OWN_MESSAGES.get(code) or failures.explain(code)}"]
        return dataclasses.replace(
            make_fit(space, progress._replace(z=own._or_nan(z)), None, False),
            stderr=own.stderr,
            mc_stderr=own.mc_stderr,
            covariance=own.outcome.covariance * np.outer(slopes, slopes),
            converged=bool(own.converged),
            notes=tuple(notes),
            log_likelihood=float(own.log_likelihood),
            log_likelihood_stderr=float(own.log_likelihood_stderr),
            num_observations=int(own.num_observations),
            likelihood_left=float(own._or_nan(own.outcome.likelihood_left)),
        )

    def to_frame(self) -> Any:
        """A pandas data frame with a row for each series and free parameter."""
        pandas, shape, names = import_pandas(), np.shape(self.status), self.coordinates.names

        def of_parameters(tree: Tree) -> np.ndarray:
            return self.coordinates.moving(trees.ravel_rows(tree, len(shape))).ravel()

        def of_series(values: Any) -> np.ndarray:
            return np.repeat(values, len(names))

        columns = {
            "estimate": of_parameters(self.parameters.free_leaves(self.coordinates.free)),
            "stderr": of_parameters(self.stderr),
            "mc_stderr": of_parameters(self.mc_stderr),
            "on_bound": of_parameters(self.on_bound),
            "converged": of_series(self.converged),
            "status": [Status(code).name for code in of_series(np.asarray(self.status))],
            "log_likelihood": of_series(self.log_likelihood),
        }
        levels: list[Any] = [range(size) for size in shape]
        if not levels:
            return pandas.DataFrame(columns, index=pandas.Index(names, name="parameter"))
        levels[-1] = self.series or levels[-1]
        headings = ["member"] * (len(shape) - 1) + ["series", "parameter"]
        index = pandas.MultiIndex.from_product([*levels, names], names=headings)
        return pandas.DataFrame(columns, index=index)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write these fits to a file, atomically. `js.load` reads it."""
        content = {
            "params": jax.tree.map(archive.storable, self.params),
            "errors": [jax.tree.leaves(x) for x in (self.stderr, self.mc_stderr, self.on_bound)],
            "own": self.parameters.own,
            "series": self.series,
            "outcome": self.outcome,
            "num_observations": self.num_observations,
            "coordinates": tuple(self.coordinates),
            "columns": self.columns,
        }
        heading = {"format": FORMAT, "version": VERSION}
        files.write(path, content | files.kernel_entries(self.kernel) | heading)

    def __repr__(self) -> str:
        if trees.is_traced(self) or not isinstance(
            self.status, jax.Array | np.ndarray | np.generic
        ):
            return f"Fits({', '.join(self.coordinates.names)})"
        if not batches.is_batch(self):
            return repr(self.as_fit())
        converged, names = self.converged.ravel(), self.coordinates.names
        values = self.coordinates.values(np.reshape(self.outcome.z, (-1, len(names))))[0][converged]
        bound = np.reshape(self.outcome.on_bound, (-1, len(names)))[converged].sum(0)
        spread = np.quantile(values, [0.1, 0.5, 0.9], 0) if len(values) else np.nan * bound[None]
        width, headings = max(map(len, names)), ("10% of fits", "median", "90%", "on a bound")
        rows = [
            f"  {name:<{width}}" + "".join(f"{value:>12.5g}" for value in (*own, count))
            for name, own, count in zip(names, spread.T, bound, strict=True)
        ]
        top = f"  {'':<{width}}" + "".join(f"{heading:>12}" for heading in headings)
        return "\n".join([f"Fits, {batches.summary(self.status)}", top, *rows])

    def _of_series(self, index: int) -> "Fits":
        """That of a panel's series, which shares any fixed parameters with the others."""
        own = trees.row(trees.on_host(self.parameters.own_arrays()), index)
        rest = batches.member(dataclasses.replace(self, parameters=None), index)  # type: ignore[arg-type]
        return dataclasses.replace(rest, parameters=self.parameters.for_one(own))

    def _or_nan(self, values: Any) -> Any:
        values = trees.on_host(values)
        return staging.namespace(values, self.status).where(self.converged, values, np.nan)


def fits_from(content: dict[str, Any], like: Tree) -> Fits:
    """Undo `Fits.save`."""
    coordinates, outcome = Coordinates(*content["coordinates"]), Outcome(**content["outcome"])
    leaves, structure = storage.leaves_like(content["params"], like)
    arrays = [leaf if isinstance(leaf, np.ndarray) else None for leaf in leaves]
    others = tuple(None if isinstance(leaf, np.ndarray) else leaf for leaf in leaves)
    parameters = Parameters(arrays, others, structure, content["own"], content["series"])
    free = structure.unflatten(parameters.free_leaves(coordinates.free))
    stderr, mc_stderr, on_bound = (trees.like(free, own) for own in content["errors"])
    return Fits(
        stderr=stderr,
        mc_stderr=mc_stderr,
        on_bound=on_bound,
        status=outcome.status,
        num_observations=content["num_observations"],
        parameters=parameters,
        outcome=outcome,
        coordinates=coordinates,
        kernel=files.kernel_from(content),
        columns=content["columns"],
    )
