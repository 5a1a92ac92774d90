"""`simulate`."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsmooth.data import timeline
from jaxsmooth.data.columns import arranged, columns_of
from jaxsmooth.model import shapes
from jaxsmooth.model.bind import columns_in, to_inputs, to_parameters
from jaxsmooth.model.model import Model, require
from jaxsmooth.model.problem import Problem, Step
from jaxsmooth.toolbox import arguments, streams, trees
from jaxsmooth.toolbox.backend.keys import DEFAULT_GENERATOR
from jaxsmooth.toolbox.backend.meshes import apart_from_meshes
from jaxsmooth.toolbox.backend.programs import Jitted
from jaxsmooth.toolbox.trees import Tree
from jaxsmooth.tracing import usage


@apart_from_meshes
def simulate(
    key: Array, model: Model, params: Tree, num_steps: int, *, inputs: Tree = None
) -> tuple[Tree, Tree]:
    """Draw `(path, ys)` from a model that has `sample_observation`: `T + 1` states and `T` rows.

    Example:
        >>> path, ys = js.simulate(jax.random.key(0), js.models.ar1(), dict(a=0.9, q=1, r=1), 50)
        >>> path.shape, ys.shape
        ((51,), (50,))
    """
    shapes.check_fields(model)
    alternative = "draw ys yourself; it takes (key, x, params, u) and returns y"
    require(model, "sample_observation", "js.simulate", alternative)
    length = arguments.count("num_steps", num_steps, 1)
    time = np.arange(1, length + 1, dtype=np.int32)
    _, inputs = arranged(None, inputs, columns_in(params))
    inputs, _ = timeline.in_time_order(inputs, None, "inputs")
    steps = Step(time, None, to_inputs(inputs, length, "num_steps is"), np.zeros(length, bool))
    problem = Problem(
        model, to_parameters(params, (), columns_of(None, inputs)), jax.tree.map(jnp.asarray, steps)
    )
    shapes.check_outputs(problem)
    usage.warn_of_unread(problem)
    return _simulate(streams.from_user(key), problem)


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
