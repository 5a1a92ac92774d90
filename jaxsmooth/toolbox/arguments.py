"""Checks of plain arguments, with messages that say what is allowed."""

import numbers
from collections.abc import Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def count(name: str, value: Any, least: int = 0, most: int = 2**31 - 1) -> int:
    """`value` as a whole number, which by default need only fit a 32-bit loop counter."""
    if isinstance(value, jax.core.Tracer):
        raise TypeError(f"{name} must be a Python integer, not a traced value: make it static.")
    number = _scalar(value)
    if not (number is not None and float(number).is_integer() and least <= number <= most):
        raise ValueError(f"{name} must be an integer from {least} to {most:,}, but is {value!r}.")
    return int(number)


def traceable_count(name: str, value: Any, least: int = 0) -> Any:
    """As `count`, but a traced integer passes."""
    if isinstance(value, jax.core.Tracer) and jnp.issubdtype(value.dtype, jnp.integer):
        return value
    return count(name, value, least)


def between(name: str, value: Any, low: float = 0, high: float = np.inf) -> float:
    """`value` as a number strictly between two bounds."""
    number = _scalar(value)
    if number is None or not low < number < high:
        allowed = f"above {low}" if high == np.inf else f"strictly between {low} and {high}"
        raise ValueError(f"{name} must be a number {allowed}, but is {value!r}.")
    return float(number)


def tail(level: Any) -> float:
    """The chance on each side of a central interval at this `level`."""
    return (1 - between("level", level, 0, 1)) / 2


def one_of(name: str, value: Any, allowed: Collection[Any]) -> None:
    """Refuse a value that is not among the allowed ones."""
    if not any(value == option for option in allowed):
        options = ", ".join(map(repr, allowed))
        raise ValueError(f"{name} must be one of {options}, but is {value!r}.")


def _scalar(value: Any) -> Any:
    if getattr(value, "shape", None) == ():
        value = value.item()
    return value if isinstance(value, numbers.Real) and not isinstance(value, bool) else None
