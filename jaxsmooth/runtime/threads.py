"""Compiled calls side by side, one on each core."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax

from jaxsmooth.toolbox.backend.versions import settings_of_this_thread


def on_threads(
    function: Callable[[Any], Any], items: Sequence[Any], workers: int, fetch: bool = False
) -> Iterator[Any]:
    """`function` of each item, in order. The first starts alone, so that it compiles only once.

    With `fetch`, it returns before its arrays are ready, and they are brought to the host here.
    """
    settings = settings_of_this_thread()

    def finished(result: Any) -> Any:
        return jax.device_get(result) if fetch else result

    def with_settings(item: Any) -> Any:
        with settings():
            return finished(function(item))

    first = function(items[0])
    if not fetch:
        yield first
    with ThreadPoolExecutor(workers) as threads:
        later = threads.map(with_settings, items[1:])
        if fetch:
            yield finished(first)
        yield from later


def together(first: Callable[[], Any], second: Callable[[], Any]) -> tuple[Any, Any]:
    """Both at once, since compiling and searching keep only one core busy."""
    settings = settings_of_this_thread()

    def other() -> Any:
        with settings():
            return second()

    with ThreadPoolExecutor(1) as thread:
        later = thread.submit(other)
        return first(), later.result()
