"""`simulate`."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsmooth.data import timeline
from jaxsmooth.data.columns import arranged, columns_of
from jaxsmooth.data.schedule import Timing
from jaxsmooth.model import reporting, shapes
from jaxsmooth.model.bind import columns_in, refuse_times, to_inputs, to_parameters, to_steps
from jaxsmooth.model.continuous import clock_of
from jaxsmooth.model.model import Model, require
from jaxsmooth.model.problem import Problem, Step
from jaxsmooth.runtime import resources
from jaxsmooth.toolbox import arguments, limits, streams, trees
from jaxsmooth.toolbox.backend.keys import DEFAULT_GENERATOR
from jaxsmooth.toolbox.backend.meshes import apart_from_meshes
from jaxsmooth.toolbox.backend.programs import Jitted
from jaxsmooth.toolbox.trees import Tree
from jaxsmooth.tracing import usage

# A simulation holds about this many arrays of the size of its path.
_COPIES = 3


@apart_from_meshes
def simulate(
    key: Array,
    model: Model,
    params: Tree,
    num_steps: int | None = None,
    *,
    inputs: Tree = None,
    times: Any = None,
    at: Any = None,
    start_time: Any = None,
) -> tuple[Tree, Tree]:
    """Draw `(path, ys)` from a model that has `sample_observation`: `T + 1` states and `T` rows.

    In continuous time, give `times` in the place of `num_steps`. The path also has the times `at`.
    Example:
        >>> path, ys = js.simulate(jax.random.key(0), js.models.ar1(), dict(a=0.9, q=1, r=1), 50)
        >>> path.shape, ys.shape
        ((51,), (50,))
    """
    shapes.check_fields(model)
    alternative = "draw ys yourself; it takes (key, x, params, u) and returns y"
    require(model, "sample_observation", "js.simulate", alternative)
    timing, (_, inputs) = Timing(times, at, start_time), arranged(None, inputs, columns_in(params))
    if clock_of(model) and (times is None or num_steps not in (None, len(times))):
        raise ValueError("This model is in continuous time: give times=, and leave num_steps out.")
    steps, plan = (
        to_steps(model, None, inputs, timing)
        if clock_of(model)
        else (_counted(num_steps, inputs, timing), None)
    )
    problem = Problem(
        model, to_parameters(params, (), columns_of(None, inputs)), jax.tree.map(jnp.asarray, steps)
    )
    problem = dataclasses.replace(problem, model=shapes.traced_model(problem))
    usage.check_unread(problem)
    needed = trees.num_bytes(problem.path_shape()) * _COPIES
    limit = resources.memory_limit(resources.Resources())
    resources.check_fits(needed, limit, "The simulation", "Simulate fewer rows", has_option=False)
    path, ys = _simulate(streams.from_user(key), problem)
    if plan is None:
        return path, ys
    rows = plan.counts.cumsum()[plan.rows >= 0][np.argsort(plan.rows[plan.rows >= 0])] - 1
    return reporting.points(problem, path), trees.row(ys, rows)


def _counted(num_steps: Any, inputs: Tree, timing: Timing) -> Step:
    refuse_times(timing)
    length = arguments.count("num_steps", num_steps, 1, limits.ROWS)
    inputs = to_inputs(timeline.in_time_order(inputs, None, "inputs")[0], length, "num_steps is")
    return Step(np.arange(1, length + 1, dtype=np.int32), None, inputs, np.zeros(length, bool))


@Jitted
def _simulate(key: Array, problem: Problem) -> tuple[Tree, Tree]:
    count, observe = problem.num_steps, problem.model.sample_observation
    assert observe is not None
    keys = streams.particle_keys(key, 2 * count + 1, DEFAULT_GENERATOR)

    def advance(x: Tree, given: tuple[Array, Array, Step]) -> tuple[Tree, Tree]:
        move_key, observation_key, step = given
        moved = problem.sample_transition(move_key, x, step)
        return moved, (x, observe(observation_key, moved, problem.params, step.u))

    given = keys[1 : count + 1], keys[count + 1 :], problem.steps
    last, (path, ys) = lax.scan(advance, problem.sample_initial(keys[0]), given)
    return trees.append(path, last), ys
