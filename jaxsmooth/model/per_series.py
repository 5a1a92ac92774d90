"""`per_series`: a parameter with one value for each series of a panel."""

import dataclasses
import numbers
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxsmooth.data.panels import plain_label
from jaxsmooth.data.series import is_pandas
from jaxsmooth.toolbox import staging, trees
from jaxsmooth.toolbox.trees import Tree


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class PerSeries:
    """See `per_series`. With `names`, the values have a row for each of those."""

    values: Any
    names: tuple[Any, ...] | None = dataclasses.field(metadata={"static": True})

    def rows(self, label: str, series: tuple[Any, ...]) -> Any:
        """The values of these series, in their order."""
        values = self.values
        if not series:
            raise ValueError(
                f"{label} is js.per_series, which needs ys to be a js.panel. For one series, give "
                "its own value."
            )
        if self.names is not None:
            places = {name: place for place, name in enumerate(self.names)}
            if absent := [name for name in series if name not in places]:
                raise ValueError(
                    f"{label} has no value for series {absent[0]!r}. Its names begin "
                    f"{list(self.names[:5])}; give it those of the panel."
                )
            return values[np.array([places[name] for name in series])]
        if values.shape[:1] not in ((), (1,), (len(series),)):
            raise ValueError(
                f"{label} has {len(values)} rows, but the panel has {len(series)} series. Give one "
                "row for each, or one for all: js.per_series(vector[None])."
            )
        xp = staging.namespace(values)
        return xp.broadcast_to(values, (len(series), *values.shape[1:]))


def per_series(values: Any) -> PerSeries:
    """Mark a leaf of `params` as having one value for each series of a `js.panel`.

    The model and `h` see their own series' value. `log_prior` and the results see them all, along
    a leading axis in the order of the panel.

    Args:
        values: one number for all; an array with a row for each series, or one row for all; or by
            the series' names, a dict, a pandas series, or a data frame with a row for each.

    Example:
        >>> start = {"centre": 0.0, "spread": 1.0, "level": js.per_series(0.0)}
        >>> known = {"level": js.per_series({"north": 1.5, "south": -0.2})}
    """
    if isinstance(values, PerSeries):
        return values
    names = None
    if isinstance(values, Mapping):
        names, values = tuple(values), list(values.values())
    elif is_pandas(values):
        names, values = tuple(values.index), values.to_numpy()
    if names is not None and len(set(names := tuple(map(plain_label, names)))) < len(names):
        raise ValueError(f"js.per_series needs distinct names, but has {list(names)}.")
    return PerSeries(_as_array(values), names)


def _as_array(values: Any) -> Any:
    """Python's integers count as reals, as they do elsewhere in `params`."""
    xp = staging.namespace(values)
    try:
        array = xp.asarray(values)
        if array.dtype.kind not in "biuf":
            raise ValueError
    except (TypeError, ValueError):
        raise TypeError(
            f"js.per_series takes numbers, or arrays of one shape, but got {values!r:.80}. Mark "
            "each leaf of a tree by itself."
        ) from None
    lone = all(isinstance(leaf, numbers.Real) for leaf in jax.tree.leaves(values))
    return array.astype(float) if lone and array.dtype.kind != "b" else array


def marked(params: Tree, row_labels: Any) -> Tree:
    """Plain `params` with their per-series leaves marked again, by name."""
    rows = dict(row_labels)

    def mark(path: Any, leaf: Any) -> Any:
        names = rows.get(trees.path_name(path))
        return leaf if names is None else PerSeries(leaf, names)

    return jax.tree.map_with_path(mark, params) if rows else params


def by_name(params: Tree, series: tuple[Any, ...]) -> Tree:
    """`params`, with any rows that are in the order of these series under their names."""

    def named(path: Any, leaf: Any) -> Any:
        label = f"params{jax.tree_util.keystr(path)}"
        return PerSeries(leaf.rows(label, series), series) if isinstance(leaf, PerSeries) else leaf

    return jax.tree.map_with_path(named, params, is_leaf=lambda x: isinstance(x, PerSeries))
