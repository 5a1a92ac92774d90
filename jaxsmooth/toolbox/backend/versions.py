"""What differs between the versions of JAX that are supported."""

import contextlib
import importlib
import os
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.core
import jax.experimental
import jax.extend.core

OPTIMISATION_LEVEL = "xla_backend_optimization_level"


def enable_x64(enabled: bool) -> Any:
    """A context in which float64 is on or off."""
    home: Any = jax if hasattr(jax, "enable_x64") else jax.experimental
    return home.enable_x64(enabled)


def settings_of_this_thread() -> Callable[[], Any]:
    """A context that gives another thread this one's settings, which JAX keeps for each thread."""
    managers: dict[str, Any] = {
        "jax_enable_x64": enable_x64,
        "jax_default_device": jax.default_device,
        "jax_default_matmul_precision": jax.default_matmul_precision,
        "jax_numpy_rank_promotion": jax.numpy_rank_promotion,
        "jax_numpy_dtype_promotion": jax.numpy_dtype_promotion,
        "jax_debug_key_reuse": jax.debug_key_reuse,
    }
    values = [(enter, getattr(jax.config, name)) for name, enter in managers.items()]

    @contextlib.contextmanager
    def context() -> Iterator[None]:
        with contextlib.ExitStack() as stack:
            for enter, value in values:
                stack.enter_context(enter(value))
            yield

    return context


def settings_of_tracing() -> tuple[Any, ...]:
    """Those that change what a function is traced to."""
    return jax.config.jax_enable_x64, jax.config.jax_default_matmul_precision


def is_tracing() -> bool:
    """Whether the caller is inside `jit`, `vmap`, `grad` or the like."""
    core: Any = jax.extend.core if hasattr(jax.extend.core, "take_current_trace") else jax.core
    with jax.core.eval_context(), core.take_current_trace() as outermost:
        pass
    with core.take_current_trace() as now:
        return now is not outermost


def usual_compiler_options() -> dict[str, Any] | None:
    """From JAX 0.12, a CPU's code runs as fast at LLVM's first level, and compiles sooner.

    A level that the user has set in `XLA_FLAGS` stands.
    """
    is_free = OPTIMISATION_LEVEL not in os.environ.get("XLA_FLAGS", "")
    applies = jax.default_backend() == "cpu" and jax.__version_info__ >= (0, 12)
    return {OPTIMISATION_LEVEL: 1} if is_free and applies else None


def default_device() -> Any:
    """The device that `jax.default_device` names, by itself or by its platform; else `None`."""
    device = jax.config.jax_default_device
    return jax.local_devices(backend=device)[0] if isinstance(device, str) else device


@contextlib.contextmanager
def no_mesh() -> Iterator[None]:
    """Leave the mesh of `jax.set_mesh` for a while."""
    with contextlib.ExitStack() as stack:
        try:
            if not jax.sharding.get_abstract_mesh().empty:
                stack.enter_context(jax.set_mesh(None))
        except ValueError:  # Early versions take nothing but a mesh.
            private: Any = importlib.import_module("jax._src")
            for setting, empty in [
                (private.config.abstract_mesh_context_manager, private.mesh.empty_abstract_mesh),
                (private.config.device_context, private.mesh.empty_concrete_mesh),
            ]:
                stack.callback(setting.set_local, setting.swap_local(empty))
        yield


def scan_layout(params: dict[str, Any]) -> tuple[int, int]:
    """How many of the inputs of a `scan` equation are constants, and how many are carried."""
    if "num_consts" in params:
        return params["num_consts"], params["num_carry"]
    constants, carried, _ = params["ft_in"].unpack()
    return len(constants), len(carried)


def evaluate(equation: Any, inputs: list[Any]) -> list[Any]:
    """The outputs of one equation of a jaxpr."""
    params = equation.primitive.get_bind_params(equation.params)
    functions, params = params if isinstance(params, tuple) else ((), params)
    with equation.ctx.manager:
        outputs = equation.primitive.bind(*functions, *inputs, **params)
    return list(outputs) if equation.primitive.multiple_results else [outputs]


def shared_store() -> Any:
    """The key-value store of `jax.distributed`, which has no public name."""
    from jax._src import distributed

    return distributed.global_state.client


def evaluate_on_reals(equation: Any, inputs: list[Any]) -> list[Any]:
    """The same for an equation that was traced on integers, and is given reals."""
    typed = ("preferred_element_type", "out_dtype")
    params = {name: None if name in typed else value for name, value in equation.params.items()}
    name = equation.primitive.name
    if name.startswith("scatter"):
        scatter = getattr(jax.lax, name.replace("-", "_"))
        return [scatter(*inputs, params["dimension_numbers"], mode=params["mode"])]
    if name == "gather":
        params |= {"mode": jax.lax.GatherScatterMode.CLIP, "fill_value": None}
    return evaluate(equation.replace(params=params), inputs)


def without_constants(closed: Any) -> tuple[Any, list[Any]]:
    """A jaxpr that holds no values, and those that it held. They are its first inputs."""
    return closed.with_consts([]) if closed.jaxpr is closed else closed.jaxpr, list(closed.consts)


def evaluate_jaxpr(jaxpr: Any, constants: list[Any], inputs: list[Any]) -> list[Any]:
    """The outputs of such a jaxpr. Its equations keep the lines of source that made them."""
    given = len(jaxpr.constvars)
    return jax.core.eval_jaxpr(jaxpr, constants[:given], *constants[given:], *inputs)


def stacked_type(aval: Any, size: int) -> Any:
    """The abstract value of `size` arrays along a leading axis."""
    core: Any = jax.extend.core if hasattr(jax.extend.core, "unmapped_aval") else jax.core
    return core.unmapped_aval(size, 0, aval)
