"""`panel`: many series that share parameters."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax

from jaxsmooth.helpers.trees import Tree
from jaxsmooth.intake.series import is_pandas


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Panel:
    """See `panel`. The names are `None` if the series came in a list."""

    series: tuple[Tree, ...]
    names: tuple[Any, ...] | None = dataclasses.field(metadata={"static": True})

    def __len__(self) -> int:
        return len(self.series)

    def __repr__(self) -> str:
        return f"panel of {len(self)} series"

    @property
    def labels(self) -> tuple[Any, ...]:
        return self.names or tuple(range(len(self)))

    def matching(self, inputs: Tree) -> tuple[Tree, ...]:
        """The inputs of each series: by name, by position, or the same for all."""
        if not isinstance(inputs, Panel):
            return (inputs,) * len(self)
        if self.names and inputs.names:
            found = dict(zip(inputs.names, inputs.series, strict=True))
            if absent := [name for name in self.names if name not in found]:
                raise ValueError(
                    f"inputs has no series {absent[0]!r}. Give it the names that ys has."
                )
            return tuple(found[name] for name in self.names)
        if len(inputs) != len(self):
            raise ValueError(
                f"inputs has {len(inputs)} series but ys has {len(self)}. Give one for each."
            )
        return inputs.series


def panel(series: Any) -> Panel:
    """Many independent series, of any lengths, that share one model and its parameters.

    Pass it as `ys` to `js.smooth`, `js.score`, `js.information`, `js.log_likelihood`, `js.fit`,
    `js.posterior` or `js.tune`. `inputs` may be a panel too; if not, all series share them.
    Smoothed paths gain a leading series axis, on which shorter series run on as forecasts, with
    their last inputs repeated. An `h` is applied to each series.

    Args:
        series: a list or dict of series, a DataFrame with a series in each column, or a Series or
            DataFrame under a `(series, time)` MultiIndex.

    Example:
        >>> js.panel({"north": [0.3, 1.2, 0.7], "south": [0.1, -0.4]})
        panel of 2 series
    """
    if isinstance(series, Panel):
        return series
    if is_pandas(series) and series.index.nlevels > 1:
        if series.index.nlevels > 2 or series.index.get_level_values(0).dtype.kind == "M":
            raise ValueError(
                f"js.panel needs a MultiIndex of (series, time), but this is {series.index.names}. "
                "Use swaplevel() or droplevel()."
            )
        groups = series.groupby(level=0, sort=False, observed=True, dropna=False)
        series = {name: rows.droplevel(0) for name, rows in groups}
    elif is_pandas(series) and series.ndim == 2:
        if not series.columns.is_unique:
            raise ValueError(
                f"js.panel needs distinct column names, but has {list(series.columns)}."
            )
        series = dict(series.items())
    if not isinstance(series, Mapping | list | tuple):
        raise TypeError(
            "js.panel takes a list or dict of series, a DataFrame with a series in each column, or "
            f"pandas data under a (series, time) MultiIndex, but got a {type(series).__name__}. "
            "For an array with a series in each row, pass list(array)."
        )
    if not series:
        raise ValueError("js.panel needs at least one series.")
    if isinstance(series, Mapping):
        return Panel(tuple(series.values()), tuple(series))
    return Panel(tuple(series), None)
