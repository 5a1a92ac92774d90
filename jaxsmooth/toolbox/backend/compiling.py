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
from jaxsmooth.toolbox.backend.programs import Jitted
from jaxsmooth.toolbox.backend.versions import OPTIMISATION_LEVEL

# Older versions of XLA have neither the preset, nor the threads that the last option turns off.
_PRESET = ("xla_cpu_opt_preset", "CPU_OPT_PRESET_FAST_COMPILE")
_NO_THREADS = ("xla_cpu_experimental_ynn_fusion_type", "")


def run_once(function: Callable[..., Any], **options: Any) -> Any:
    """As `jax.jit`, but a call from Python skips the optimisation of the machine code.

    The ordinary jitted function is its attribute `optimised`.
    """
    inside = Jitted(function, **options)

    def chosen() -> Any:
        return inside if versions.is_tracing() else _compiled_with(inside, *_quickly().items())

    @functools.wraps(function)
    def wrapped(*arguments: Any) -> Any:
        return chosen()(*arguments)

    wrapped.lower = lambda *arguments: chosen().lower(*arguments)  # type: ignore[attr-defined]
    wrapped.optimised = inside  # type: ignore[attr-defined]
    return wrapped


def of_small_arrays(jitted: Jitted) -> Jitted:
    """For a long program on small arrays, which repays neither threads nor full optimisation.

    Versions of XLA that lack those threads need the optimisation.
    """
    if versions.is_tracing() or not (options := _known(_NO_THREADS)):
        return jitted
    return _compiled_with(jitted, *options.items(), (OPTIMISATION_LEVEL, 1))


@functools.cache
def _compiled_with(jitted: Jitted, *options: tuple[str, Any]) -> Jitted:
    if not options:
        return jitted
    return Jitted(jitted.function, **jitted.options, compiler_options=dict(options))


def run_now(function: Callable[..., Any], *arguments: Any) -> Any:
    """The value of a brief function of NumPy arrays, even while another is being traced."""
    return jax.jit(function).lower(*arguments).compile(_quickly() or None)(*arguments)


def _quickly() -> dict[str, Any]:
    return _known(_PRESET) | {OPTIMISATION_LEVEL: 0} if jax.default_backend() == "cpu" else {}


@functools.cache
def _known(option: tuple[str, str]) -> dict[str, Any]:
    """This option, if the compiler is a CPU's and takes it."""
    if jax.default_backend() != "cpu":
        return {}
    try:
        jax.jit(lambda: None).lower().compile(dict([option]))
    except jax.errors.JaxRuntimeError:
        return {}
    return dict([option])


def compile_ahead(jitted: Any, *arguments: Any) -> None:
    """Compile on a spare core. A later call with such arguments waits for that, and shares it.

    Tracing stays on this thread, since a user's functions may hold state. An error of the compiler
    is left for that call to raise.
    """
    if not has_spare_core():
        return
    lowered, settings = jitted.lower(*arguments), versions.settings_of_this_thread()

    def compile_it() -> None:
        with settings():
            lowered.compile()

    thread = ThreadPoolExecutor(1, thread_name_prefix="jaxsmooth-compile")
    thread.submit(compile_it)
    thread.shutdown(wait=False)


def has_spare_core() -> bool:
    return not versions.is_tracing() and num_cores() > 1


def num_cores() -> int:
    cores = (
        len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    )
    return min(cores, math.ceil(_cpu_limit() or cores))


@functools.cache
def _cpu_limit() -> float | None:
    """That of any container. Reading it takes some milliseconds."""
    return proclimits.get_cpu_limit()
