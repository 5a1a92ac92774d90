"""Programs that run for less time than optimising them would take."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from jaxsmooth.toolbox.backend import versions

# A run this brief is not worth optimising, though it then takes ten times as long.
BRIEF_SECONDS = 0.1
_QUICKLY = {"xla_backend_optimization_level": 0}


def run_once(function: Callable[..., Any], **options: Any) -> Any:
    """As `jax.jit`, but a call from Python skips the optimisation of the machine code.

    The ordinary jitted function is its attribute `optimised`.
    """
    inside = jax.jit(function, **options)
    alone = jax.jit(function, compiler_options=_QUICKLY, **options)

    @functools.wraps(function)
    def wrapped(*arguments: Any) -> Any:
        quick = not versions.is_tracing() and jax.default_backend() == "cpu"
        return (alone if quick else inside)(*arguments)

    wrapped.optimised = inside  # type: ignore[attr-defined]
    return wrapped


def run_now(function: Callable[..., Any], *arguments: Any) -> Any:
    """The value of a brief function of NumPy arrays, even while another is being traced."""
    options = _QUICKLY if jax.default_backend() == "cpu" else None
    return jax.jit(function).lower(*arguments).compile(options)(*arguments)
