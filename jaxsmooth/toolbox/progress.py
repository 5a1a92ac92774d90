"""Telling the user how the work goes, on standard error."""

import contextlib
import sys
import threading
import time
import warnings
from collections.abc import Iterator
from typing import Any, Self

# Work that ends sooner than this shows nothing.
_QUIET_SECONDS = 2.0
#: Compiling alone seldom takes this long, and a user bears a wait that is shorter.
PATIENT_SECONDS = 10.0
# A log gets a line each time that the wait has grown by this factor: under ten lines in a day.
_LOG_GROWTH = 4


class Reporter:
    """Lines and progress bars, or silence."""

    def __init__(self, shown: bool):
        self.shown = shown

    def say(self, message: Any) -> None:
        """Print a line, unless there is none to print."""
        if self.shown and message is not None:
            print(message, file=sys.stderr, flush=True)

    def counter(self, unit: str, total: int | None, initial: int = 0) -> Any:
        """A context with `update(count)`: a bar in a terminal or notebook, and else a few lines."""
        if not (self.shown and _can_redraw()):
            return _Lines(self, unit, total, initial)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Without widgets it warns, then draws a text bar.
            from tqdm.auto import tqdm
        options = {"delay": _QUIET_SECONDS, "mininterval": 0.5, "leave": False}
        return tqdm(total=total, initial=initial, unit=f" {unit}", **options)

    @contextlib.contextmanager
    def waiting(self, work: str) -> Iterator[None]:
        """For one long compiled call, which cannot report: say now and then that it goes on."""
        ended, began = threading.Event(), time.monotonic()

        def tell() -> None:
            pause = PATIENT_SECONDS
            while not ended.wait(pause):
                self.say(f"  still {work} after {time.monotonic() - began:.0f} s")
                pause *= 2

        if self.shown:
            threading.Thread(target=tell, daemon=True).start()
        try:
            yield
        finally:
            ended.set()


SILENT = Reporter(False)


class _Lines:
    def __init__(self, reporter: Reporter, unit: str, total: int | None, initial: int):
        self.reporter, self.unit, self.total, self.initial = reporter, unit, total, initial
        self.began, self.due, self.added = time.monotonic(), _QUIET_SECONDS, 0
        self.postfix, self.first = "", (self.began, 0)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: Any) -> None:
        pass

    def set_postfix_str(self, text: str, refresh: bool) -> None:
        self.postfix = f"; {text}"

    def update(self, count: int = 1) -> None:
        # The first piece of work may include the wait for the compiler, so it sets no pace.
        is_first, self.added = not self.added, self.added + count
        self.first = (time.monotonic(), self.added) if is_first else self.first
        spent, done = time.monotonic() - self.began, self.initial + self.added
        if spent < self.due or done == self.total or not self.added or (is_first and self.total):
            return
        self.due = spent * _LOG_GROWTH
        if self.total is None:
            self.reporter.say(f"  {self.unit}: {done} after {spent:.0f} s")
        else:
            pace = (time.monotonic() - self.first[0]) / max(self.added - self.first[1], 1)
            left = pace * (self.total - done)
            self.reporter.say(
                f"  {done}/{self.total} {self.unit}, about {left:.0f} s left{self.postfix}"
            )


def _can_redraw() -> bool:
    notebook = type(sys.stderr).__module__.startswith(("ipykernel", "google.colab"))
    return notebook or getattr(sys.stderr, "isatty", bool)()
