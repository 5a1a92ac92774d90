"""A sampler as a function of its draws: an interpreter that hands each draw to other code."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Literal

from jaxsmooth.toolbox import trees
from jaxsmooth.toolbox.backend import jaxprs, versions
from jaxsmooth.toolbox.backend.keys import to_words
from jaxsmooth.toolbox.trees import Tree
from jaxsmooth.tracing import draws
from jaxsmooth.tracing.flow import Flow, Visit
from jaxsmooth.tracing.laws.law import Law


class Site(NamedTuple):
    """A call that draws. Each of the law's `arguments` has a row for each scalar drawn."""

    law: Law
    arguments: tuple[Array, ...]
    size: int


class Handled(NamedTuple):
    """Outputs, what is carried from draw to draw, and `notes`: a list of trees of rows."""

    outputs: Any
    carry: Tree
    notes: list[Tree]


#: `(site, carry, rows) -> (values, carry, notes)`, with a row of each for each scalar drawn.
Handler = Callable[[Site, Tree, Tree], tuple[Array, Tree, Tree]]


def no_draws(site: Site, carry: Tree, rows: Tree) -> tuple[Array, Tree, Tree]:
    """The handler of an interpreter that needs none."""
    raise AssertionError(f"Nothing handles {site.law}.")


@dataclasses.dataclass(frozen=True)
class Interpreter:
    """Runs a sampler. `rows` has a row for each scalar that it draws, in the order of drawing."""

    handle: Handler

    def __call__(self, sampler: Flow, inputs: Sequence[Any], rows: Tree, carry: Tree) -> Handled:
        opened, used = jaxprs.opened(sampler.jaxpr), 0
        notes: list[Tree] = []
        values = dict(zip(opened.constvars, getattr(sampler.jaxpr, "consts", ()), strict=True))
        values |= zip(opened.invars, inputs, strict=True)

        def read(variables: Sequence[Any]) -> list[Any]:
            return [v.val if isinstance(v, Literal) else values[v] for v in variables]

        for visit in sampler.visits:
            given, size = read(visit.equation.invars), draws.count_in(visit)
            if size or self.enters(visit, given):
                own = trees.row(rows, slice(used, used + size))
                outputs, carry, found = self.inside(visit, given, own, carry)
                notes, used = notes + found, used + size
            else:
                outputs = self.evaluate(visit, given)
            values |= zip(visit.equation.outvars, outputs, strict=True)
        return Handled(read(opened.outvars), carry, notes)

    def enters(self, visit: Visit, inputs: list[Any]) -> bool:
        """Whether to interpret a call, loop or branch that draws nothing."""
        return False

    def evaluate(self, visit: Visit, inputs: list[Any]) -> list[Any]:
        return versions.evaluate(visit.equation, inputs)

    def cast(self, values: Array, dtype: Any) -> Array:
        """A count with invalid arguments is -1, as in JAX."""
        whole = not jnp.issubdtype(dtype, jnp.floating)
        return (jnp.where(jnp.isnan(values), -1, values) if whole else values).astype(dtype)

    def carried(self, visit: Visit, start: list[Any]) -> list[Any]:
        """What a loop begins with, in the types that it keeps."""
        return start

    def inside(self, visit: Visit, inputs: list[Any], rows: Tree, carry: Tree) -> Handled:
        if kind := draws.kind_of(visit):
            return self.draw(visit, kind, inputs, rows, carry)
        name = visit.equation.primitive.name
        if name == "scan":
            return self.loop(visit, inputs, rows, carry)
        if name == "cond":
            return self.branch(visit.inner, inputs, rows, carry)
        return self(visit.inner[0], inputs, rows, carry)

    def draw(
        self, visit: Visit, kind: draws.Kind, inputs: list[Any], rows: Tree, carry: Tree
    ) -> Handled:
        like = visit.equation.outvars[0].aval
        site, factor = site_of(kind, inputs, like)
        values, carry, notes = self.handle(site, carry, rows)
        values = values if factor is None else values * factor
        return Handled([self.cast(values, like.dtype).reshape(like.shape)], carry, [notes])

    def loop(self, visit: Visit, inputs: list[Any], rows: Tree, carry: Tree) -> Handled:
        params = visit.equation.params
        (fixed, kept), length = versions.scan_layout(params), params["length"]
        order = slice(None, None, -1 if params["reverse"] else 1)

        def body(carry: tuple[list[Any], Tree], given: Any) -> Any:
            own = [*inputs[:fixed], *carry[0], *given[1]]
            outputs, *carry_and_notes = self(visit.inner[0], own, given[0], carry[1])
            state = [_like(new, old) for new, old in zip(outputs, carry[0], strict=False)]
            return (state, carry_and_notes[0]), (outputs[kept:], joined(carry_and_notes[1]))

        each = draws.count(visit.inner[0])
        rounds = jax.tree.map(lambda x: x.reshape(length, each, *x.shape[1:])[order], rows)
        start = self.carried(visit, inputs[fixed : fixed + kept]), carry
        (last, carry), (stacked, notes) = lax.scan(
            body, start, (rounds, inputs[fixed + kept :]), length, params["reverse"]
        )
        notes = jax.tree.map(lambda x: lax.collapse(x[order], 0, 2), notes)
        return Handled([*last, *stacked], carry, notes)

    def branch(self, branches: Sequence[Flow], inputs: list, rows: Tree, carry: Tree) -> Handled:
        """Each branch has rows of its own, and those not taken leave notes of zero."""
        runs = self.runs(branches, inputs[1:], rows, carry)
        blanks = [jax.eval_shape(lambda run=run: run().notes) for run in runs]

        def taken(index: int) -> Handled:
            outputs, carry, own = runs[index]()
            notes = [own if i == index else trees.zeros(blank) for i, blank in enumerate(blanks)]
            return Handled(outputs, carry, [note for some in notes for note in some])

        return lax.switch(inputs[0], [functools.partial(taken, i) for i in range(len(runs))])

    def runs(
        self, branches: Sequence[Flow], inputs: list[Any], rows: Tree, carry: Tree
    ) -> list[Callable[[], Handled]]:
        sizes = [draws.count(branch) for branch in branches]
        parts = [slice(sum(sizes[:i]), sum(sizes[: i + 1])) for i in range(len(sizes))]
        return [
            functools.partial(self, branch, inputs, trees.row(rows, part), carry)
            for branch, part in zip(branches, parts, strict=True)
        ]


def joined(notes: list[Tree]) -> list[Tree]:
    """The notes as one tree, if there are any."""
    return [jax.tree.map(lambda *rows: jnp.concatenate(rows), *notes)] if notes else []


def _like(new: Any, old: Any) -> Any:
    wanted = getattr(old, "dtype", None)
    return (
        new if wanted is None or getattr(new, "dtype", None) == wanted else jnp.asarray(new, wanted)
    )


def site_of(kind: draws.Kind, inputs: list[Any], like: Any) -> tuple[Site, Array | None]:
    def in_rows(array: Array, event_axes: int) -> Array:
        event = array.shape[array.ndim - event_axes :]
        return jnp.broadcast_to(array, like.shape + event).reshape(like.size, *event)

    given = [jnp.asarray(value, trees.real_dtype()) for value in inputs[1:]]
    arguments = tuple(in_rows(array, kind.law.event_axes) for array in kind.arguments(*given))
    factor = kind.factor and kind.factor(*(in_rows(array, 0) for array in given))
    return Site(kind.law, arguments, like.size), factor


def feed(sampler: Flow, values: Array, inputs: Sequence[Any]) -> list[Any]:
    """The sampler's outputs, had it made these draws."""

    def given(site: Site, carry: None, own: Array) -> tuple[Array, None, None]:
        return site.law.output(own, *site.arguments), None, None

    return Interpreter(given)(sampler, inputs, values, None).outputs


class Drawn(NamedTuple):
    """What a sampler draws when left alone, in every branch, taken or not.

    Attributes:
        values: the draws.
        keys: the words of each key that was used.
        counted: false for a key that only repeats one of another branch.
        held: for each draw, whether reals can stand for all its values.
    """

    values: Array
    keys: Array
    counted: Array
    held: Array

    def repeats(self) -> Array:
        """Whether each key is the same as an earlier one."""
        same = (self.keys[:, None] == self.keys[None]).all(-1) & self.counted[None]
        return jnp.tril(same, -1).any(1) & self.counted


def record(sampler: Flow, inputs: Sequence[Any]) -> tuple[list[Any], Drawn]:
    """The sampler's own outputs, and its draws."""
    outputs, _, drawn = _Recorder(no_draws)(sampler, inputs, None, None)
    return outputs, _together(drawn)


def _together(parts: list[Drawn]) -> Drawn:
    nothing = Drawn(jnp.zeros(0), jnp.zeros((0, 2), jnp.uint32), *jnp.zeros((2, 0), bool))
    return joined([nothing, *parts])[0]


class _Recorder(Interpreter):
    def draw(
        self, visit: Visit, kind: draws.Kind, inputs: list[Any], rows: Tree, carry: Tree
    ) -> Handled:
        words, (own,) = to_words(inputs[0]).reshape(-1, 2), self.evaluate(visit, inputs)
        site, factor = site_of(kind, inputs, own)
        values = own.ravel().astype(trees.real_dtype())
        values = site.law.drawn(values if factor is None else values / factor, *site.arguments)
        held = jnp.broadcast_to(site.law.is_held(*site.arguments), values.shape)
        return Handled([own], None, [Drawn(values, words, jnp.ones(len(words), bool), held)])

    def branch(self, branches: Sequence[Flow], inputs: list, rows: Tree, carry: Tree) -> Handled:
        """Every branch is run, so that no state is needed to reach a key that is used twice."""
        outputs, parts = zip(*(record(branch, inputs[1:]) for branch in branches), strict=True)
        drawn, within = _together(list(parts)), jnp.concatenate([p.repeats() for p in parts])
        chosen = [lax.select_n(inputs[0], *column) for column in zip(*outputs, strict=True)]
        counted = drawn.counted & (within | ~drawn.repeats())
        return Handled(chosen, None, [drawn._replace(counted=counted)])
