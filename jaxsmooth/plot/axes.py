"""What all plots share."""

from typing import Any

import numpy as np


def position(choice: int | str, names: list[Any]) -> int:
    if choice not in (*names, *range(len(names))):
        raise ValueError(f"There is no {choice!r}; choose a name or a position in {names}.")
    return names.index(choice) if choice in names else int(choice)


def axes_or_new(ax: Any, count: int = 1, columns: int = 3, width: float = 3.3) -> Any:
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError("Plots need matplotlib: pip install matplotlib") from None
    if count == 1:
        return pyplot.subplots(figsize=(8, 4), layout="constrained")[1]
    rows, columns = -(-count // columns), min(count, columns)
    figure = pyplot.figure(figsize=(width * columns, 3 * rows), layout="constrained")
    return np.array([figure.add_subplot(rows, columns, index + 1) for index in range(count)])
