"""Marks that flow through a traced function, from its inputs to its outputs.

A rule says what each operation does to them. Calls, branches and loops are followed here, so every
reading treats them alike, and code whose result is never used leaves no mark.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, TypeAlias

from jax.extend.core import Literal

from jaxsmooth.toolbox.backend import jaxprs, samplers, versions

Marks: TypeAlias = frozenset[Hashable]
#: The marks of an equation's outputs, given those of its inputs; `None` to look inside it.
Rule: TypeAlias = Callable[[Any, list[Marks]], Sequence[Marks] | None]

NONE: Marks = frozenset()
CALLS = ("jit", "pjit", "closed_call", "checkpoint", "remat2")
CONTROL = (*CALLS, "scan", "cond", "while")


class Visit(NamedTuple):
    """An equation, the marks of its inputs, and the flow through each function that it calls."""

    equation: Any
    marks: list[Marks]
    inner: tuple["Flow", ...]


class Flow(NamedTuple):
    """The visits to a function's equations, in order, and the marks of its outputs."""

    jaxpr: Any
    visits: list[Visit]
    outputs: list[Marks]


def joined(marks: Sequence[Marks]) -> Marks:
    return NONE.union(*marks)


def on_all(equation: Any, marks: Marks) -> list[Marks]:
    return [marks] * len(equation.outvars)


def follow(jaxpr: Any, inputs: Sequence[Marks], rule: Rule) -> Flow:
    """The flow from these marks on the first inputs. The others have none."""
    opened, visits = jaxprs.opened(jaxpr), []
    found = dict(zip(opened.invars, inputs, strict=False))

    def read(variables: Sequence[Any]) -> list[Marks]:
        return [NONE if isinstance(v, Literal) else found.get(v, NONE) for v in variables]

    for equation in samplers.folded(opened):
        marks = read(equation.invars)
        outputs = rule(equation, marks)
        outputs, inner = _inside(equation, marks, rule) if outputs is None else (outputs, ())
        found |= zip(equation.outvars, outputs, strict=True)
        visits.append(Visit(equation, marks, inner))
    return Flow(jaxpr, visits, read(opened.outvars))


def _inside(
    equation: Any, marks: list[Marks], rule: Rule
) -> tuple[Sequence[Marks], tuple[Flow, ...]]:
    name, params = equation.primitive.name, equation.params
    if name == "cond":
        flows = tuple(follow(branch, marks[1:], rule) for branch in params["branches"])
        columns = zip(*(flow.outputs for flow in flows), strict=True)
        return [joined([marks[0], *column]) for column in columns], flows
    if name == "scan":
        fixed, carried = versions.scan_layout(params)
        body, carry = _settled(params["jaxpr"], marks, slice(fixed, fixed + carried), rule)
        return [*carry, *body.outputs[carried:]], (body,)
    if name == "while":
        tested = params["cond_nconsts"]
        own = slice(params["body_nconsts"], None)
        body, carry = _settled(params["body_jaxpr"], marks[tested:], own, rule)
        test = follow(params["cond_jaxpr"], [*marks[:tested], *carry], rule)
        return [each | test.outputs[0] for each in carry], (body, test)
    flow = follow(jaxprs.called(equation), marks, rule)
    return flow.outputs, (flow,)


def _settled(body: Any, marks: list[Marks], carried: slice, rule: Rule) -> tuple[Flow, list[Marks]]:
    """Go round a loop until what it carries gains no mark."""
    marks = list(marks)
    while True:
        flow = follow(body, marks, rule)
        carry = [a | b for a, b in zip(marks[carried], flow.outputs, strict=False)]
        if carry == marks[carried]:
            return flow, carry
        marks[carried] = carry
