"""The library's warning."""

import os
import sys
import warnings


class ReliabilityWarning(UserWarning):
    """The result is right but imprecise, as its error bar shows."""


def warn(message: str) -> None:
    """Warn at the line where the user's code called the library."""
    package = os.path.dirname(os.path.dirname(__file__)) + os.sep
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, ReliabilityWarning, stacklevel=level)
