"""The arrays of `ys` or `inputs`, each with its labels, and their pairing by those."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsmooth.data import series, tables, times
from jaxsmooth.data.grids import ROUNDED
from jaxsmooth.data.series import import_pandas, is_pandas, is_rows
from jaxsmooth.toolbox.trees import Tree


class Part(NamedTuple):
    """One array of a tree, in the order and precision that it came in.

    Attributes:
        place: its name in messages, such as `inputs['rain']`.
        keys: the keys of the dicts that hold it.
        index: its labels, which are those of any column of dates; `None` if it has none.
        numbers: the index that pandas gave it, even beside a column of dates.
        columns: the names of its columns, if they have names.
        truths: whether it holds truth values, for each of those columns or else for all.
    """

    place: str
    keys: tuple[Any, ...]
    values: Any
    index: Any = None
    numbers: Any = None
    columns: tuple[Any, ...] = ()
    truths: Any = False


class Parts(NamedTuple):
    """A tree of data, taken apart."""

    each: list[Part]
    structure: Any

    @classmethod
    def of(cls, name: str, tree: Tree, are_measurements: bool = False) -> "Parts":
        """A list is the rows of one array; dicts and tuples of arrays are containers."""
        leaves, structure = jax.tree.flatten_with_path(tree, is_rows)
        if tree is not None and not leaves:
            raise ValueError(f"{name} is empty. It needs one row for each of at least one step.")
        return cls([_part(name, *leaf, are_measurements) for leaf in leaves], structure)

    @property
    def leader(self) -> Part:
        """The part whose labels stand for all: the first with times, or else with any labels."""
        timed = (part for part in self.each if times.are_times(part.index))
        return next(timed, next((p for p in self.each if p.index is not None), self.each[0]))

    def row_shapes(self) -> Tree:
        """Those of one row of the tree."""
        rows = [(part.values.shape[1:], part.values.dtype) for part in self.each]
        return self.structure.unflatten(
            jax.ShapeDtypeStruct(shape, jax.dtypes.canonicalize_dtype(dtype))
            for shape, dtype in rows
        )

    def joined(self, arrays: list[Any]) -> Tree:
        """The tree of these arrays, one for each part, in the precision that JAX computes in."""
        pairs = zip(self.each, arrays, strict=True)
        return self.structure.unflatten(series.narrowed(p.place, array) for p, array in pairs)

    def in_order_of(self, leader: Part) -> list[Any]:
        """The values of each part, with one row for each of the leader's."""
        found = [paired(part, leader) for part in self.each]
        lengths = {part.place: len(values) for part, values in zip(self.each, found, strict=True)}
        if len(set(lengths.values())) > 1:
            raise ValueError(f"All parts of ys need the same number of rows, but have {lengths}.")
        return found


def _part(name: str, path: Any, leaf: Any, is_measurement: bool) -> Part:
    place = name + jax.tree_util.keystr(path)
    keys = tuple(getattr(key, "key", getattr(key, "name", None)) for key in path)
    index = numbers = leaf.index if is_pandas(leaf) else None
    if index is not None and index.inferred_type in ("integer", "floating", "mixed-integer-float"):
        index = numbers = index.infer_objects() if index.dtype == object else index
    if not tables.is_table(leaf):
        is_foreign = tables.is_foreign_column(leaf)
        own = getattr(leaf, "name", None) if is_foreign or is_pandas(leaf) else None
        leaf = tables.values_of(leaf) if is_foreign else leaf
        values = series.to_numbers(place, leaf)
        is_truth = values.dtype.kind == "b"
        return Part(place, (*keys, own), values, index, numbers, (), is_truth)
    columns = tables.columns(leaf)
    if (dated := tables.date_column(columns)) is not None:
        key, column = columns.pop(dated)
        index = import_pandas().Index(column, name=key)
    if is_measurement:
        tables.refuse_time_column(columns, place, "a measurement")
    arrays = [series.to_numbers(f"{place} column {key!r}", column) for key, column in columns]
    names, truths = tuple(key for key, _ in columns), [x.dtype.kind == "b" for x in arrays]
    if dated is not None and len(arrays) == 1:
        return Part(place, (*keys, *names), arrays[0], index, numbers, (), truths[0])
    values = series.to_numbers(place, np.array(arrays).T)
    return Part(place, keys, values, index, numbers, names, np.array(truths))


def paired(part: Part, leader: Part) -> Any:
    """Its values in the order of the leader's rows: by label if both have labels."""
    rows = rows_of(part, leader)
    return part.values if rows is None else part.values[rows]


def rows_of(part: Part, leader: Part) -> np.ndarray | None:
    """The part's row for each of the leader's; `None` if one of them has no labels."""
    own, wanted = part.index, leader.index
    if own is None or wanted is None:
        return None
    # Columns of one table pair by its row numbers, although only one of them has the dates.
    has_numbers = part.numbers is not None and leader.numbers is not None
    if has_numbers and times.are_times(own) != times.are_times(wanted):
        own, wanted = part.numbers, leader.numbers
    found = rows_by_label(own, wanted)
    if (found < 0).any():
        raise ValueError(
            f"{part.place} has no single row for {wanted[np.argmax(found < 0)]}, a label of ys; "
            f"its own run from {own[0]} to {own[-1]}. Rows that have labels are paired by them. "
            "Give it those of ys, or pass to_numpy() to pair the rows by position."
        )
    return found


def rows_by_label(own: Any, wanted: Any) -> np.ndarray:
    """The row of each wanted label, or -1."""
    if own.equals(wanted):
        return np.arange(len(own))
    dates = times.dates(own), times.dates(wanted)
    if dates[0] is not None and dates[1] is not None:
        own, wanted = (d.tz_convert(None) if d.tz else d for d in dates)
        zoned = [d for d in dates if d.tz]
        if len(zoned) == 1 and not zoned[0].tz_localize(None).equals(zoned[0].tz_convert(None)):
            raise ValueError(
                f"Times in the zone {zoned[0].tz} cannot be paired with times that have none. Give "
                "ys and inputs a zone each, with tz_localize()."
            )
        if own.equals(wanted):
            return np.arange(len(own))
    if not own.is_unique or own.nlevels != wanted.nlevels:
        return np.full(len(wanted), -1)
    kinds = {own.dtype.kind, wanted.dtype.kind}
    if "f" in kinds and kinds <= set("iuf") and len(own) > 1 and not own.hasnans:
        order, own, wanted = np.argsort(own), own.astype(float), wanted.astype(float)
        tolerance = ROUNDED * np.diff(own[order]).min()
        near = own[order].get_indexer(wanted, "nearest", tolerance=tolerance)
        return np.where(near < 0, -1, order[near])
    return own.get_indexer(wanted)
