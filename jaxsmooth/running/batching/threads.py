"""Compiled calls side by side, one on each core."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from jaxsmooth.toolbox.backend.versions import settings_of_this_thread


def on_threads(function: Callable[[Any], Any], items: Sequence[Any], workers: int) -> Iterator[Any]:
    """`function` of each item, in order. The first runs alone, so that it compiles only once."""
    settings = settings_of_this_thread()

    def with_settings(item: Any) -> Any:
        with settings():
            return function(item)

    yield function(items[0])
    with ThreadPoolExecutor(workers) as threads:
        yield from threads.map(with_settings, items[1:])
