"""The members of a result that `jax.vmap` gave, each of which is an ordinary result."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import numpy as np

from jaxsmooth.data.series import import_pandas
from jaxsmooth.model.status import Status
from jaxsmooth.toolbox import trees

_Method = TypeVar("_Method", bound=Callable[..., Any])


def is_batch(result: Any) -> bool:
    return np.ndim(result.status) > 0


def member(result: Any, index: Any) -> Any:
    """At a position, or a smaller batch at a slice or an array of them."""
    if not is_batch(result):
        raise TypeError("This result is of one series, so it has no members.")
    return trees.row(trees.on_host(result), index)


def members(result: Any) -> list[Any]:
    result = trees.on_host(result)
    return [trees.row(result, index) for index in range(len(result.status))]


def by_member(method: _Method) -> _Method:
    """On a batch, the method is that of each member, and its results gain a leading axis."""

    @functools.wraps(method)
    def wrapped(result: Any, *arguments: Any, **named: Any) -> Any:
        def of_member(own: Any) -> Any:
            return wrapped(own, *arguments, **named)

        if not is_batch(result):
            return method(result, *arguments, **named)
        if trees.is_traced(result):
            return jax.vmap(of_member)(result)
        found = jax.tree.map(lambda *own: np.stack(own), *map(of_member, members(result)))
        return trees.to_device(found)

    return cast(_Method, wrapped)


def summary(status: Any) -> str:
    """How many members have each status."""
    codes, counts = np.unique(status, return_counts=True)
    each = (f"{count} {Status(code).name}" for code, count in zip(codes, counts, strict=True))
    return f"a batch of {np.size(status)}: {', '.join(each)}"


def frame(result: Any, of_member: Callable[[Any], Any]) -> Any:
    """The members' data frames, under an outer level of their positions."""
    frames = dict(enumerate(map(of_member, members(result))))
    return import_pandas().concat(
        frames, names=["member" if result.labels.is_of_panel else "series"]
    )
