"""What a call says of time, and what reading it gives: a series on the model's steps."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from jaxsmooth.data.panels import Panel, panel
from jaxsmooth.data.parts import Part, Parts
from jaxsmooth.toolbox.trees import Tree

#: From one row of the inputs, whether the model's transition reads each of their arrays.
MovesRead: TypeAlias = Callable[[Tree], list[bool]]


class Earlier(NamedTuple):
    """Of a series whose filter is resumed: its labels, the step of each row, and its data."""

    labels: Any
    ends: np.ndarray
    ys: Tree
    inputs: Tree


class Timing(NamedTuple):
    """The keywords of a call that concern time.

    Attributes:
        earlier: the rows that came before, if a filter is resumed.
        ahead: how many rows after the last are to be predicted.
        cuts: whether the own times of inputs cut Euler steps. They did not in files up to version
            4.
    """

    times: Any = None
    at: Any = None
    start_time: Any = None
    freq: Any = None
    earlier: Any = None
    ahead: int = 0
    cuts: bool = True

    def for_each(self, ys: Panel) -> list["Timing"]:
        """A panel or a dict has an entry for each series, and so has a list of their own kind."""

        def each(name: str) -> tuple[Any, ...]:
            value = getattr(self, name)
            is_list = type(value) in (list, tuple) and len(value) > 0
            if isinstance(value, dict) or (is_list and (name == "start_time" or np.ndim(value[0]))):
                value = panel(value)
            return ys.matching(value, name)

        columns = zip(*map(each, _OF_EACH_SERIES), strict=True)
        return [self._replace(**dict(zip(_OF_EACH_SERIES, own, strict=True))) for own in columns]

    def reordered(self, ys: Panel, places: list[int]) -> "Timing":
        """For the panel with its series in this order."""
        names, each = tuple(ys.labels[place] for place in places), self.for_each(ys)
        columns: dict[str, Any] = {
            name: Panel(tuple(getattr(each[place], name) for place in places), names)
            for name in _OF_EACH_SERIES
            if getattr(self, name) is not None
        }
        return self._replace(**columns)


_OF_EACH_SERIES = "times", "at", "start_time", "earlier"


class Given(NamedTuple):
    """One series as it came. Inputs that a panel's series share may be longer than it is."""

    ys: Parts
    inputs: Parts
    earlier: Earlier | None = None
    name: str | None = None
    shares_inputs: bool = False


class Sorted(NamedTuple):
    """A series with the `order` of its rows in time.

    `leader` has its labels as they came. `times` has them in order under one level, after those of
    any earlier rows, or is `None` if they are no times.
    """

    given: Given
    leader: Part
    order: np.ndarray
    times: Any

    @property
    def was_in_order(self) -> bool:
        return bool((np.diff(self.order) > 0).all())

    @property
    def labels(self) -> Any:
        """In order. An index that needs no sorting keeps its frequency."""
        index = self.leader.index
        return index if index is None or self.was_in_order else index[self.order]


class Layout(NamedTuple):
    """One series, with `y`, `u` and `observed` at each of the model's steps.

    Attributes:
        ends: the step, from 1, at which each row of a result lies.
        labels: those of these rows, under the `name`: an index, an array of numbers, or `None`.
        later_labels: those of the rows and of any that are predicted, and `later_inputs` the inputs
            of the latter. In continuous time they are among the rows.
        num_trailing: how many last rows come from `at`, after all those of `ys`.
        freq: the `freq` by which later rows must be read.
        given_rows: the step of each row of `ys`, in the order that they came in.
        is_cut: whether any own times of the inputs cut its Euler steps.
    """

    y: Tree
    u: Tree
    observed: Any
    ends: np.ndarray
    labels: Any = None
    name: Any = None
    later_labels: Any = None
    later_inputs: Tree = None
    num_trailing: int = 0
    freq: Any = None
    given_rows: Any = None
    is_cut: bool = False
