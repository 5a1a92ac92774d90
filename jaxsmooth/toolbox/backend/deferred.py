"""A second form of a computation, which is traced only when lowering for an accelerator.

`platforms.by_platform` traces both of its forms, and a user of a CPU would wait for a large one.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax.extend.core import Literal, Primitive
from jax.interpreters import batching, mlir

from jaxsmooth.toolbox import trees
from jaxsmooth.toolbox.backend import keys, versions
from jaxsmooth.toolbox.backend.platforms import by_platform
from jaxsmooth.toolbox.trees import Tree


class Traced(NamedTuple):
    """A function's equations, and the values of all that it closes over.

    `copies` is the size of any `vmap` around it.
    """

    jaxpr: Any
    constants: Any
    copies: int = 1

    @classmethod
    def of(cls, function: Callable[..., Tree], *arguments: Tree) -> tuple["Traced", Tree]:
        """Trace a function, and return that with the shapes of its result."""
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        return cls(*versions.without_constants(closed)), shapes

    def __call__(self, *arguments: Tree, evaluate: Any = versions.evaluate) -> list[Any]:
        inputs = [*self.constants, *jax.tree.leaves(arguments)]
        values = dict(zip([*self.jaxpr.constvars, *self.jaxpr.invars], inputs, strict=True))
        return read(self.jaxpr.outvars, evaluated(self.jaxpr.eqns, values, evaluate))


def evaluated(
    equations: Any, values: dict[Any, Any], evaluate: Any = versions.evaluate
) -> dict[Any, Any]:
    """These values of variables, and those that the equations make of them."""
    values = dict(values)
    for equation in equations:
        outputs = evaluate(equation, read(equation.invars, values))
        values |= zip(equation.outvars, outputs, strict=True)
    return values


def read(variables: Any, values: dict[Any, Any]) -> list[Any]:
    return [v.val if isinstance(v, Literal) else values[v] for v in variables]


def on_accelerators(
    other: Callable[..., Tree], plain: Callable[..., Tree], *arguments: Tree
) -> Tree:
    """`plain(*arguments)`; but on an accelerator `other(traced_plain, *arguments)`.

    `other` must close over no array and no model. The result has no derivative.
    """
    structure: Any
    traced, shapes = Traced.of(plain, *arguments)
    jaxpr, (leaves, structure) = traced.jaxpr, jax.tree.flatten((traced.constants, arguments))
    leaves, wrapped = keys.unwrapped(leaves)

    def for_cpus(*leaves: Any) -> list[Any]:
        constants, arguments = structure.unflatten(wrapped(leaves))
        return Traced(jaxpr, constants)(*arguments)

    def later(copies: int, *leaves: Any) -> list[Any]:
        constants, arguments = structure.unflatten(wrapped(leaves))
        return jax.tree.leaves(other(Traced(jaxpr, constants, copies), *arguments))

    def for_others(*leaves: Any) -> list[Any]:
        results = tuple(variable.aval for variable in jaxpr.outvars)
        return _deferred.bind(*leaves, function=later, results=results, copies=1)

    if jaxpr.effects:  # Such as a model's jax.debug.print, whose order must stay.
        return trees.like(shapes, for_cpus(*leaves))
    return trees.like(shapes, by_platform(for_cpus, for_others, *leaves))


def _call(*arrays: Any, function: Any, results: Any, copies: int) -> list[Any]:
    return function(copies, *arrays)


def _batched(arrays: Any, axes: Any, *, function: Any, results: Any, copies: int) -> Any:
    size = next(x.shape[axis] for x, axis in zip(arrays, axes, strict=True) if axis is not None)
    found = _deferred.bind(
        *arrays,
        function=lambda copies, *xs: jax.vmap(lambda *x: function(copies, *x), tuple(axes))(*xs),
        results=tuple(versions.stacked_type(result, size) for result in results),
        copies=copies * size,
    )
    return found, [0] * len(found)


_deferred = Primitive("jaxsmooth_deferred")
_deferred.multiple_results = True
_deferred.def_impl(_call)
_deferred.def_abstract_eval(lambda *_, results, **__: results)
mlir.register_lowering(_deferred, mlir.lower_fun(_call, multiple_results=True))
batching.primitive_batchers[_deferred] = _batched
