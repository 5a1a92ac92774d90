"""One thread for BLAS while a call runs.

XLA hands its small factorisations to BLAS, whose threads wait for each other by spinning. If
another process holds a core, each factorisation then lasts a whole turn of the scheduler.
"""

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import Any

import scipy.linalg  # noqa: F401  XLA uses the BLAS that this loads.
import threadpoolctl


class _Limit:
    """Calls may overlap on several threads, so the last to end restores the user's setting."""

    def __init__(self) -> None:
        self.lock, self.calls = threading.Lock(), 0

    @functools.cached_property
    def libraries(self) -> Any:
        return threadpoolctl.ThreadpoolController()

    def count(self, change: int) -> None:
        with self.lock:
            if not self.calls:
                self.undo = self.libraries.limit(limits=1, user_api="blas")
                # OpenBLAS heeds only the thread that set it, until that leaves some limit's block.
                with self.libraries.limit():
                    pass
            self.calls += change
            if not self.calls:
                with self.undo:
                    pass


_LIMIT = _Limit()


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    _LIMIT.count(1)
    try:
        yield
    finally:
        _LIMIT.count(-1)
