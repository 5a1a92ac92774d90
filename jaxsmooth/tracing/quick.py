"""A sampler whose draws are made with no rejection loop, and a weight that keeps them exact."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsmooth.model.problem import Problem, Step
from jaxsmooth.toolbox import trees
from jaxsmooth.toolbox.backend.platforms import fenced, flat_normals
from jaxsmooth.toolbox.trees import Tree
from jaxsmooth.tracing import draws, fidelity, form, rewriting
from jaxsmooth.tracing.laws.law import Law
from jaxsmooth.tracing.rewriting import Interpreter, Site

#: `(law, normals, carry, row, *arguments) -> (draw, carry)`, for one scalar.
Drawer = Callable[..., tuple[Array, Tree]]


def in_turn(
    program: form.Program, drawer: Drawer, normals: Array, rows: Tree, carry: Tree
) -> tuple[list[Any], Tree, Array]:
    """The outputs, the carry and the draws, made one scalar at a time.

    So each can heed those before it, and under `vmap` all work is on rows of particles. `normals`
    has one for each draw, and then the spare ones.
    """
    count = draws.count(program.flow)

    def handle(site: Site, carry: Tree, rows: Tree) -> tuple[Array, Tree, Array]:
        law, (used, carry) = site.law, carry

        def one(carry: Tree, given: Any) -> Any:
            (normal, row), spares, arguments = given
            draw, carry = drawer(law, [normal, *spares], carry, row, *arguments)
            return carry, (law.output(draw, *arguments), draw)

        def every(carry: Tree, given: Any) -> Any:
            if site.size > 1:
                return lax.scan(one, carry, given)
            carry, found = one(carry, trees.row(given, 0))
            return carry, trees.stack(found)

        def blank(carry: Tree, given: Any) -> Any:
            return carry, (jnp.zeros(site.size),) * 2

        # Cut out here, or else all the normals would be copied into the branch at each draw.
        taken = site.size * law.spares
        block = lax.dynamic_slice(normals, [used], [taken]) if taken else None
        spares = [block[index :: law.spares] for index in range(law.spares) if block is not None]
        # Fused with its neighbours, a draw is too long for XLA to vectorise.
        carry, (outputs, drawn) = fenced(every, blank, carry, (rows, spares, site.arguments))
        return outputs, (used + taken, carry), drawn

    given = trees.row((normals, rows), slice(count)), (jnp.int32(count), carry)
    outputs, (_, carry), notes = Interpreter(handle)(*program, *given)
    return outputs, carry, (rewriting.joined(notes) or [jnp.zeros(1)])[0]


def serves(problem: Problem) -> bool:
    """Whether an ordinary filter should move by `move`."""
    return has_draws(problem, lambda law: law.rejects)


def has_draws(problem: Problem, wanted: Callable[[Law], bool], start: bool = False) -> bool:
    """Whether a move, or the start, has such a draw and can be rewritten."""
    if problem.model.proposal is not None:
        return False
    try:
        laws = draws.laws(form.flows(problem)[not start])
    except Exception:  # The model runs, so whatever stops its reading only rules out these draws.
        return False
    return any(map(wanted, laws)) and fidelity.can_be_rewritten(problem, start)


def move(problem: Problem, key: Array, states: Tree, step: Step) -> tuple[Tree, Array]:
    """A move of each state, and its log weight."""

    def drawer(law: Law, normals: Any, total: Array, row: None, *arguments: Array) -> Any:
        drawn, log_weight = draw(law, normals, *arguments)
        return drawn, total + log_weight

    def of_state(x: Tree, normals: Array) -> tuple[Tree, Array]:
        program = form.moving(problem, x, step)
        outputs, log_weight, _ = in_turn(program, drawer, normals, None, jnp.zeros(()))
        return jax.tree.unflatten(jax.tree.structure(x), outputs), log_weight

    shape = form.normals_needed(problem)[1], len(jax.tree.leaves(states)[0])
    return jax.vmap(of_state, (0, 1))(states, flat_normals(key, shape))


def draw(law: Law, normals: Any, *arguments: Array) -> tuple[Array, Array]:
    """A quick draw and its log weight. One with invalid arguments is left to fail."""
    drawn, log_weight = law.draw(normals, *arguments)
    return drawn, jnp.where(jnp.isnan(drawn), 0, log_weight)
