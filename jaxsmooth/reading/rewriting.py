"""A sampler as a function of its draws: an interpreter that puts given values in their place."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Literal

from jaxsmooth.reading import draws
from jaxsmooth.reading.flow import Flow, Visit
from jaxsmooth.toolbox.backend import jaxprs, versions
from jaxsmooth.toolbox.backend.keys import to_words
from jaxsmooth.toolbox.trees import real_dtype


class Drawn(NamedTuple):
    """What a sampler draws when left alone, in every branch, taken or not.

    Attributes:
        normals: the draws.
        keys: the words of each key that was used.
        counted: false for a key that only repeats one of a rival branch.
    """

    normals: Array
    keys: Array
    counted: Array

    def repeats(self) -> Array:
        """Whether each key is the same as an earlier one."""
        same = (self.keys[:, None] == self.keys[None]).all(-1) & self.counted[None]
        return jnp.tril(same, -1).any(1) & self.counted


def feed(sampler: Flow, normals: Array, inputs: Sequence[Any]) -> list[Any]:
    """The sampler's outputs, had it drawn these normals."""
    return _run(sampler, normals, inputs)[0]


def record(sampler: Flow, inputs: Sequence[Any]) -> tuple[list[Any], Drawn]:
    """The sampler's own outputs, and its draws."""
    outputs, drawn = _run(sampler, None, inputs)
    return outputs, together(drawn)


def together(parts: Sequence[Drawn]) -> Drawn:
    nothing = Drawn(jnp.zeros(0), jnp.zeros((0, 2), jnp.uint32), jnp.zeros(0, bool))
    return jax.tree.map(lambda *arrays: jnp.concatenate(arrays), nothing, *parts)


def _run(sampler: Flow, normals: Array | None, inputs: Sequence[Any]) -> tuple[list, list[Drawn]]:
    """With no `normals` the sampler draws its own, and they are recorded."""
    opened, drawn, used = jaxprs.opened(sampler.jaxpr), [], 0
    values = dict(zip(opened.constvars, getattr(sampler.jaxpr, "consts", ()), strict=True))
    values |= zip(opened.invars, inputs, strict=True)

    def read(variables: Sequence[Any]) -> list[Any]:
        return [v.val if isinstance(v, Literal) else values[v] for v in variables]

    for visit in sampler.visits:
        given = read(visit.equation.invars)
        if size := draws.count_in(visit):
            own = None if normals is None else normals[used : used + size]
            outputs, found = _run_drawing(visit, own, given)
            drawn += found
            used += size
        else:
            outputs = versions.evaluate(visit.equation, given)
        values |= zip(visit.equation.outvars, outputs, strict=True)
    return read(opened.outvars), drawn


def _run_drawing(visit: Visit, normals: Array | None, inputs: list) -> tuple[list, list[Drawn]]:
    equation, name = visit.equation, visit.equation.primitive.name
    if draws.is_draw(visit):
        if normals is not None:
            like = equation.outvars[0].aval
            return [normals.reshape(like.shape).astype(like.dtype)], []
        words, (own,) = to_words(inputs[0]).reshape(-1, 2), versions.evaluate(equation, inputs)
        return [own], [Drawn(own.ravel().astype(real_dtype()), words, jnp.ones(len(words), bool))]
    if name == "scan":
        return _run_scan(visit, normals, inputs)
    if name == "cond" and normals is None:
        return _record_branches(visit.inner, inputs)
    if name == "cond":
        return _feed_branches(visit.inner, normals, inputs), []
    return _run(visit.inner[0], normals, inputs)


def _run_scan(visit: Visit, normals: Array | None, inputs: list) -> tuple[list, list[Drawn]]:
    params = visit.equation.params
    (fixed, carried), length = versions.scan_layout(params), params["length"]

    def body(carry: list[Any], given: Any) -> Any:
        outputs, drawn = _run(visit.inner[0], given[0], [*inputs[:fixed], *carry, *given[1]])
        return outputs[:carried], (outputs[carried:], drawn)

    rows = None if normals is None else normals.reshape(length, -1), inputs[fixed + carried :]
    start = inputs[fixed : fixed + carried]
    last, (stacked, drawn) = lax.scan(body, start, rows, length, params["reverse"])
    if drawn:
        drawn = [jax.tree.map(lambda x: lax.collapse(x, 0, 2), jax.vmap(together)(drawn))]
    return [*last, *stacked], drawn


def _feed_branches(branches: Sequence[Flow], normals: Any, inputs: list) -> list:
    """Each branch has normals of its own."""
    sizes = [draws.count(branch) for branch in branches]

    def run(index: int) -> list[Any]:
        before = sum(sizes[:index])
        return feed(branches[index], normals[before : before + sizes[index]], inputs[1:])

    return lax.switch(inputs[0], [functools.partial(run, i) for i in range(len(branches))])


def _record_branches(branches: Sequence[Flow], inputs: list) -> tuple[list, list[Drawn]]:
    """Every branch is run, so that no state is needed to reach a key that is used twice."""
    outputs, parts = zip(*(record(branch, inputs[1:]) for branch in branches), strict=True)
    drawn, within = together(parts), jnp.concatenate([part.repeats() for part in parts])
    chosen = [lax.select_n(inputs[0], *column) for column in zip(*outputs, strict=True)]
    return chosen, [drawn._replace(counted=drawn.counted & (within | ~drawn.repeats()))]
