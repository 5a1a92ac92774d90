"""Taking the log-gamma functions of the data out of a loop over time.

On a CPU each is a call to a library, as in the `log y!` of a count's density. A loop with no such
call is compiled as one function, and runs about twice as fast.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.extend.core import Literal

from jaxsmooth.toolbox import trees
from jaxsmooth.toolbox.backend import jaxprs, versions
from jaxsmooth.toolbox.backend.deferred import Traced, read
from jaxsmooth.toolbox.trees import Tree


def hoisted(
    density: Callable[[Array, Tree], Array], x: Array, rows: Tree
) -> tuple[Callable[[list[Array], Array, Tree], Array], list[Array]]:
    """`density(x, row)` as a function of `(terms, x, row)`, and those terms for all the rows.

    They are the values of log-gamma functions that do not depend on the state `x`.
    """
    traced = Traced.of(density, x, trees.row(rows, 0))[0]

    def evaluate(x: Array, row: Tree, log_gamma: Callable[[Array], Array]) -> Array:
        inputs = [*traced.constants, x, *jax.tree.leaves(row)]
        depends = [position == len(traced.constants) for position in range(len(inputs))]
        return _evaluated(traced.jaxpr, inputs, depends, log_gamma)[0][0]

    def terms_of(row: Tree) -> list[Array]:
        terms = []

        def noted(value: Array) -> Array:
            terms.append(jax.lax.lgamma(value))
            return terms[-1]

        evaluate(x, row, noted)
        return terms

    def given_terms(terms: list[Array], x: Array, row: Tree) -> Array:
        in_turn = iter(terms)
        return evaluate(x, row, lambda _: next(in_turn))

    if "lgamma" not in jaxprs.primitives(traced.jaxpr):
        return lambda _, x, row: density(x, row), []
    return given_terms, jax.vmap(terms_of)(rows)


def _evaluated(
    jaxpr: Any, inputs: list[Any], depends: list[bool], log_gamma: Callable[[Array], Array]
) -> tuple[list[Any], list[bool]]:
    """The outputs, and which of them depend on the state. Calls of `jit` are opened."""
    variables = [*jaxpr.constvars, *jaxpr.invars]
    values = dict(zip(variables, inputs, strict=True))
    dependent = {variable for variable, does in zip(variables, depends, strict=True) if does}

    def marks(variables: Any) -> list[bool]:
        return [not isinstance(v, Literal) and v in dependent for v in variables]

    for equation in jaxpr.eqns:
        given, own = read(equation.invars, values), marks(equation.invars)
        if equation.primitive.name == "jit":
            inner, constants = versions.without_constants(equation.params["jaxpr"])
            fixed = [False] * len(constants)
            outputs, own = _evaluated(inner, [*constants, *given], fixed + own, log_gamma)
        elif equation.primitive.name == "lgamma" and not any(own):
            outputs = [log_gamma(*given)]
        else:
            outputs = versions.evaluate(equation, given)
            own = [any(own)] * len(outputs)
        values |= zip(equation.outvars, outputs, strict=True)
        dependent.update(v for v, does in zip(equation.outvars, own, strict=True) if does)
    return read(jaxpr.outvars, values), marks(jaxpr.outvars)
