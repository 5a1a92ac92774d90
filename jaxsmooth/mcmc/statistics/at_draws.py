"""The log density of a simulator's draws and of the data, as a function of the parameters."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsmooth.guides.laplace import Path
from jaxsmooth.model.problem import Problem
from jaxsmooth.toolbox.trees import Tree
from jaxsmooth.tracing import form, rewriting
from jaxsmooth.tracing.rewriting import Interpreter, Site


def log_densities(problem: Problem, paths: Path) -> Array:
    """For each path, whose `noise` holds its draws. The states are made again from them."""
    structure: Any = jax.tree.structure(problem.state_shape())

    def replayed(program: form.Program, drawn: Array) -> tuple[Tree, Array]:
        outputs, _, notes = Interpreter(_weighed)(*program, drawn, None)
        return structure.unflatten(outputs), sum(
            map(jnp.sum, rewriting.joined(notes)), jnp.zeros(())
        )

    def advance(states: Tree, given: Any) -> tuple[Tree, tuple[Tree, Array]]:
        step, informative, drawn = given
        moved, log_draws = jax.vmap(lambda x, own: replayed(form.moving(problem, x, step), own))(
            states, drawn
        )
        return moved, (moved, jnp.where(informative & problem.moves(step), log_draws, 0))

    first, log_first = jax.vmap(lambda own: replayed(form.starting(problem), own))(
        paths.first_noise
    )
    given = problem.steps, problem.informative(), paths.noise
    states, log_draws = lax.scan(jax.checkpoint(advance), first, given)[1]
    return log_first + (log_draws + jax.vmap(problem.log_observations)(states, problem.steps)).sum(
        0
    )


def _weighed(site: Site, carry: None, drawn: Array) -> tuple[Array, None, Array]:
    log_masses = jax.vmap(site.law.log_mass)(drawn, *site.arguments)
    return site.law.output(drawn, *site.arguments), None, log_masses
