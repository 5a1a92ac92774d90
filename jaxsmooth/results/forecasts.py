"""Forecasts as long tables, with a row for each series, origin and time."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxsmooth.data.series import import_pandas
from jaxsmooth.results import signed_paths
from jaxsmooth.results.labels import Labels, Level, level_index
from jaxsmooth.results.signed_paths import SignedPaths
from jaxsmooth.toolbox import arguments, trees
from jaxsmooth.toolbox.trees import Tree


def of_backtest(labels: Labels) -> Labels:
    """Those of all its rows as one series, under the levels of series, origin and time."""
    each = [labels.of_series(index).time_level() for index in range(len(labels.series))]
    name, dtype, origins = labels.origins
    levels = [(name, dtype, tuple(np.repeat(np.array(origins, object), labels.num_steps)))]
    if labels.is_of_panel:
        series = tuple(own for own, _ in labels.names for _ in range(labels.num_steps))
        levels.insert(0, ("series", "", series))
    levels.append((*each[0][:2], tuple(time for *_, own in each for time in own)))
    return Labels(len(levels[0][2]), tuple(levels))


def frame(
    signed: SignedPaths,
    mean: Tree,
    data: Tree,
    labels: Labels,
    levels: Sequence[float],
    name: str,
) -> Any:
    """See `Estimate.to_forecast_frame`."""
    tails, (signed, mean, data) = (
        list(map(arguments.tail, levels)),
        trees.on_host((signed, mean, data)),
    )
    if not labels.series:
        signed = signed._replace(paths=trees.row(signed.paths, (slice(None), slice(None), None)))
        mean, data = trees.row((mean, data), None)
    components = trees.entry_names(trees.row(mean, (0, 0)), "y")
    names = [own[0] if isinstance(own, tuple) else own for own in labels.names]
    if not labels.is_of_panel:
        names = [0] * max(len(labels.series), 1)
    ids, times, cutoffs, blocks = [], [], [], []
    for index, series in enumerate(names):
        level = labels.of_series(index).time_level()
        observed = trees.ravel_rows(trees.row(data, index), 1)[: len(level[2])]
        first = _first_row_ahead(labels, observed)
        rows = slice(first, len(observed))
        own = signed.of_series(index)
        own = own._replace(paths=trees.row(own.paths, (slice(None), slice(None), rows)))
        ends = signed_paths.quantiles(own, [0.5, *tails, *(1 - tail for tail in tails)])
        # Repeated measurements are several columns of data for one of predictions.
        actual = observed[rows].reshape(rows.stop - first, -1, len(components)).mean(1)
        columns = actual, trees.ravel_rows(trees.row(mean, (index, rows)), 1)
        blocks.append(np.concatenate([columns, trees.ravel_rows(ends, 2)]))
        cutoff = labels.origins[2][index] if labels.origins else level[2][first - 1]
        ids += [series] * actual.size
        cutoffs += [cutoff] * actual.size
        times += [time for time in level[2][rows] for _ in components]

    percents = [f"{100 * share:g}" for share in levels]
    headings = ["y", name, f"{name}-median"]
    headings += [f"{name}-{side}-{percent}" for side in ("lo", "hi") for percent in percents]
    table = {"unique_id": ids, "ds": _index(level, times), "cutoff": _index(level, cutoffs)}
    if len(components) > 1:
        table["component"] = components * (len(ids) // len(components))
    table |= dict(zip(headings, np.concatenate(blocks, 1).reshape(len(headings), -1), strict=True))
    if not labels.origins:
        del table["y"]
    return import_pandas().DataFrame(table)


def _first_row_ahead(labels: Labels, observed: np.ndarray) -> int:
    """With no `steps`, the rows after the last observation are the forecasts."""
    if labels.ahead:
        return len(observed) - labels.ahead
    seen = np.flatnonzero(~np.isnan(observed).all(1))
    if not len(seen) or seen[-1] == len(observed) - 1:
        raise ValueError("This prediction has no rows after its data. Give js.predict steps=.")
    return int(seen[-1]) + 1


def _index(like: Level, values: list[Any]) -> Any:
    return level_index((None, like[1], tuple(values)))
