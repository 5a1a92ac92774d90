"""Observations and inputs, from lists, masked arrays and pandas objects to plain arrays."""

import numbers
import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsmooth.data import precision
from jaxsmooth.toolbox import staging, trees
from jaxsmooth.toolbox.trees import Tree

_MISSING = np.array(None)


def is_pandas(value: Any) -> bool:
    """Whether this is a Series or a DataFrame. It does not import pandas."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.Series | pandas.DataFrame)


def to_numbers(label: str, leaf: Any) -> Any:
    """The rows of one array in their own precision, with NaN for every missing value."""
    is_traced = not is_pandas(leaf) and trees.is_traced(leaf)
    array = jnp.asarray(leaf) if is_traced else _numbers(label, leaf)
    if array.ndim == 0 or array.size == 0:
        found = "is a scalar" if array.ndim == 0 else f"is empty, with shape {array.shape}"
        raise ValueError(f"{label} {found}. It needs one row for each of at least one step.")
    return array


def observed_rows(ys: Tree) -> Any:
    """Whether each row holds anything but NaN."""
    xp = staging.namespace(ys)
    seen = [~xp.isnan(leaf).reshape(len(leaf), -1).all(1) for leaf in jax.tree.leaves(ys)]
    return xp.stack(seen).any(0)


def is_rows(node: Any) -> bool:
    """Whether this is the rows of one array, and not a container of arrays."""
    scalars = type(node) is tuple and any(isinstance(item, numbers.Number) for item in node)
    return isinstance(node, list) or scalars


def _numbers(label: str, value: Any) -> np.ndarray:
    if is_pandas(value):
        value = _column_values(value)
    if getattr(value, "null_count", 0) and hasattr(value, "to_pylist"):  # An array of Arrow's.
        value = value.to_pylist()
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        value = np.where(np.ma.getmaskarray(value), _MISSING, value.data)
    array = _list_values(label, value) if isinstance(value, list | tuple) else np.asarray(value)
    if array.dtype.kind in "OUSMm":
        items = [_number(label, array, index) for index in np.ndindex(array.shape)]
        array = np.array(items).reshape(array.shape)
    if array.dtype.kind == "c":
        raise TypeError(f"{label} is complex. Give the real and imaginary parts as two columns.")
    return array


def _column_values(column: Any) -> np.ndarray:
    plain = isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf"
    return column.to_numpy() if plain else np.where(column.isna(), _MISSING, column.astype(object))


def _list_values(label: str, rows: Any) -> np.ndarray:
    shape = next((np.shape(row) for row in rows if row is not None), ())
    rows = [
        np.full(shape, None).tolist() if row is None or row is np.ma.masked else row for row in rows
    ]
    for index, row in enumerate(rows):
        if np.shape(row) != shape:
            raise ValueError(
                f"{label} row {index} has shape {np.shape(row)}, but earlier rows have {shape}. "
                "Pad short rows with NaN."
            )
    array = np.array(rows)
    # NumPy turns every entry into text if one is; keep them apart to name the right row.
    return np.array(rows, dtype=object) if array.dtype.kind in "US" else array


def _number(label: str, array: np.ndarray, index: tuple[int, ...]) -> Any:
    item = array[index]
    if item is None or item is getattr(sys.modules.get("pandas"), "NA", None):
        return np.nan
    if getattr(item, "shape", None) == () and item.dtype.kind in "biuf":
        return item.item()
    if isinstance(item, numbers.Number) and not isinstance(item, np.timedelta64):
        return item if isinstance(item, int | complex) else float(item)  # type: ignore[arg-type]
    raise TypeError(
        f"{label} holds {item!r} at {_place(index)}, which is not a number. Keep dates in a pandas "
        "index, convert text with pandas.to_numeric, and mark missing values with NaN. "
        "A long table of several series goes through js.panel(table, by=..., time=...)."
    )


def narrowed(label: str, array: np.ndarray) -> np.ndarray:
    """Cast to what JAX will compute in, unless that loses anything that matters."""
    if array.dtype.kind == "b" or trees.is_traced(array):
        return array
    whole = array.dtype.kind in "iu"
    with np.errstate(over="ignore"):
        narrow = array.astype(jnp.result_type(int if whole else float))
    lost = narrow != array if whole else np.isinf(narrow)
    if lost.any():
        index = tuple(np.argwhere(lost)[0].tolist())
        if np.isinf(array[index]):
            raise ValueError(
                f"{label} is infinite at {_place(index)}. Mark missing values with NaN."
            )
        raise ValueError(
            f"{label} at {_place(index)} is too large for {narrow.dtype}. {precision.REMEDY}"
        )
    if (
        trees.real_dtype() == np.float32
        and array.ndim
        and precision.loses_detail(array, label.startswith("ys"))
    ):
        raise ValueError(f"{label} loses its variation in float32. {precision.REMEDY}")
    return narrow


def _place(index: tuple[int, ...]) -> str:
    axes = zip(("row", "column"), index, strict=False)
    return ", ".join(f"{axis} {position}" for axis, position in axes) or "its only entry"


def import_pandas() -> Any:
    """pandas, or an error that says how to get it."""
    try:
        import pandas
    except ImportError:
        raise ImportError(
            "Data frames, dates and long tables need pandas: pip install pandas"
        ) from None
    return pandas
