"""The names of columns. A model reads columns by position, so names decide their order."""

import dataclasses
from collections.abc import Sequence
from typing import Any, TypeAlias

import jax
import narwhals

from jaxsmooth.data import tables
from jaxsmooth.data.panels import Panel, plain_label
from jaxsmooth.data.series import import_pandas, is_pandas, is_rows
from jaxsmooth.toolbox.trees import Tree

#: The place of each table, such as `inputs['regressors']`, and the names of its columns.
Columns: TypeAlias = tuple[tuple[str, tuple[Any, ...]], ...]


def columns_of(ys: Tree, inputs: Tree) -> Columns:
    """Those of the inputs first. A panel's are those of its first series."""
    found = []
    for name, tree in ("inputs", inputs), ("ys", ys):
        tree = tree.series[0] if isinstance(tree, Panel) else tree
        for path, leaf in jax.tree.leaves_with_path(tree, is_rows):
            if names := _names(leaf):
                found.append((name + jax.tree_util.keystr(path), names))
    return tuple(found)


def arranged(ys: Tree, inputs: Tree, columns: Columns = ()) -> tuple[Tree, Tree]:
    """With each table's columns in this order, or else in that of a panel's first series."""
    wanted = dict(columns_of(ys, inputs)) | dict(columns)

    def of_tree(name: str, tree: Tree) -> Tree:
        if isinstance(tree, Panel):
            return dataclasses.replace(tree, series=tuple(of_tree(name, x) for x in tree.series))

        def of_leaf(path: Any, leaf: Any) -> Any:
            place = name + jax.tree_util.keystr(path)
            if place not in wanted or not (names := _names(leaf)):
                return leaf
            if (order := _order(place, names, wanted[place])) is None:
                return leaf
            dated = tables.date_column(tables.columns(leaf))
            if dated is not None:
                order = [dated, *(place + (place >= dated) for place in order)]
            if is_pandas(leaf):
                return leaf.iloc[:, order]
            return narwhals.from_native(leaf)[:, order].to_native()

        return jax.tree.map_with_path(of_leaf, tree, is_leaf=is_rows)

    return (of_tree("ys", ys), of_tree("inputs", inputs)) if wanted else (ys, inputs)


def like_columns(place: str, values: Any, columns: Columns) -> Any:
    """A pandas parameter, with each axis that a table's columns label in the order of those."""
    for axis, labels in enumerate(values.axes):
        names = () if isinstance(labels, import_pandas().RangeIndex) else _distinct(labels)
        shared = [own for _, own in columns if len(own) == len(names) and set(own) & set(names)]
        if shared:
            wanted = max(shared, key=lambda own: len(set(own) & set(names)))
            if (order := _order(place, names, wanted)) is not None:
                values = values.take(order, axis)
    return values


def _names(table: Any) -> tuple[Any, ...]:
    if not tables.is_table(table):
        return ()
    columns = tables.columns(table)
    if (dated := tables.date_column(columns)) is not None:
        del columns[dated]
    # A lone column beside the dates is a plain array.
    return () if dated is not None and len(columns) == 1 else _distinct([key for key, _ in columns])


def _distinct(labels: Sequence[Any]) -> tuple[Any, ...]:
    names = tuple(map(plain_label, labels))
    return names if len(set(names)) == len(names) else ()


def _order(place: str, names: tuple[Any, ...], wanted: tuple[Any, ...]) -> list[int] | None:
    """Where each wanted name is; `None` if they stay as they are, as renamed ones do."""
    if set(wanted) <= set(names):
        return None if names == wanted else [names.index(name) for name in wanted]
    moved = [name for name in wanted if name in names and names.index(name) != wanted.index(name)]
    if moved:
        raise ValueError(
            f"{place} has the labels {list(names)} where {list(wanted)} were expected, and "
            f"{moved[0]!r} has another place. Rename them, or pass to_numpy() to pair them by "
            "position."
        )
    return None
