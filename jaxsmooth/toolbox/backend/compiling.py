"""Less waiting for the compiler: no optimising of brief programs, and work on spare cores."""

import functools
import math
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import proclimits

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

    def chosen() -> Any:
        return alone if not versions.is_tracing() and jax.default_backend() == "cpu" else inside

    @functools.wraps(function)
    def wrapped(*arguments: Any) -> Any:
        return chosen()(*arguments)

    wrapped.lower = lambda *arguments: chosen().lower(*arguments)  # type: ignore[attr-defined]
    wrapped.optimised = inside  # type: ignore[attr-defined]
    return wrapped


@functools.cache
def of_small_arrays(jitted: Any, *static_argnums: int) -> Any:
    """For a long program on small arrays, which repays neither threads nor full optimisation.

    Only newer versions of XLA have those threads, and older ones need the optimisation.
    """
    options = {"xla_cpu_experimental_ynn_fusion_type": "", "xla_backend_optimization_level": 1}
    try:
        jax.jit(lambda: 0).lower().compile(options)
    except jax.errors.JaxRuntimeError:
        return jitted
    quick = jax.jit(jitted.__wrapped__, static_argnums=static_argnums, compiler_options=options)
    return quick if jax.default_backend() == "cpu" else jitted


def run_now(function: Callable[..., Any], *arguments: Any) -> Any:
    """The value of a brief function of NumPy arrays, even while another is being traced."""
    options = _QUICKLY if jax.default_backend() == "cpu" else None
    return jax.jit(function).lower(*arguments).compile(options)(*arguments)


def compile_ahead(jitted: Any, *arguments: Any) -> None:
    """Compile on a spare core. A later call with such arguments waits for that, and shares it.

    Tracing stays on this thread, since a user's functions may hold state. An error of the compiler
    is left for that call to raise.
    """
    if versions.is_tracing() or num_cores() < 2:
        return
    lowered, settings = jitted.lower(*arguments), versions.settings_of_this_thread()

    def compile_it() -> None:
        with settings():
            lowered.compile()

    thread = ThreadPoolExecutor(1, thread_name_prefix="jaxsmooth-compile")
    thread.submit(compile_it)
    thread.shutdown(wait=False)


def num_cores() -> int:
    cores = (
        len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    )
    return min(cores, math.ceil(proclimits.get_cpu_limit() or cores))
