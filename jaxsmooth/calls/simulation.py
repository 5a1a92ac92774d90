"""`simulate`."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsmooth.data import rows, ticks
from jaxsmooth.data.columns import arranged, columns_of
from jaxsmooth.data.layout import Given, Layout, Timing
from jaxsmooth.data.parts import Parts
from jaxsmooth.model import failures, reporting, shapes
from jaxsmooth.model.bind import columns_in, moves_read_of, refuse_times, target_of, to_parameters
from jaxsmooth.model.continuous import clock_of
from jaxsmooth.model.model import Model, require
from jaxsmooth.model.parameters import Parameters
from jaxsmooth.model.problem import Problem, Step
from jaxsmooth.model.status import Status, fault_if
from jaxsmooth.runtime import resources
from jaxsmooth.toolbox import arguments, limits, streams, trees
from jaxsmooth.toolbox.backend.keys import DEFAULT_GENERATOR
from jaxsmooth.toolbox.backend.meshes import apart_from_meshes
from jaxsmooth.toolbox.backend.programs import Jitted
from jaxsmooth.toolbox.trees import Tree
from jaxsmooth.tracing import usage
from jaxsmooth.tuning import stability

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
    freq: Any = None,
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
    timing = Timing(times, at, start_time, freq)
    inputs = arranged(None, inputs, columns_in(params))[1]
    if clock_of(model) and (times is None or num_steps not in (None, len(times))):
        raise ValueError("This model is in continuous time: give times=, and leave num_steps out.")
    parameters = to_parameters(params, (), columns_of(None, inputs))
    layout = _layout(model, parameters, num_steps, Parts.of("inputs", inputs), timing)
    problem = target_of(model, parameters, [layout], ()).one_series()
    problem = dataclasses.replace(problem, model=shapes.traced_model(problem))
    usage.check_unread(problem)
    needed = trees.num_bytes(problem.path_shape()) * _COPIES
    limit = resources.memory_limit(resources.Resources())
    resources.check_fits(needed, limit, "The simulation", "Simulate fewer rows", has_option=False)
    path, ys = _simulate(streams.from_user(key), problem)
    ends = layout.ends if layout.given_rows is None else layout.given_rows
    _refuse_missing_inputs(problem, path, ys, ends)
    path, ys = _unless_unstable(problem, path, ys)
    return reporting.points(problem, path), ys if problem.shown is None else trees.row(ys, ends - 1)


def _layout(
    model: Model, parameters: Parameters, num_steps: Any, inputs: Parts, timing: Timing
) -> Layout:
    no_data, moves_read = Parts.of("ys", None), moves_read_of(model, parameters)
    if clock := clock_of(model):
        return ticks.laid_out(clock, no_data, inputs, timing, moves_read)
    refuse_times(timing)
    length = arguments.count("num_steps", num_steps, 1, limits.ROWS)
    if not inputs.each:
        return Layout(None, None, np.zeros(length, bool), np.arange(1, length + 1))
    if (found := len(inputs.leader.values)) != length:
        raise ValueError(
            f"inputs has {found} rows but num_steps is {length}. Give one row for each time step."
        )
    return rows.laid_out([Given(no_data, inputs)], timing, moves_read)[0]


def _unless_unstable(problem: Problem, path: Tree, ys: Tree) -> tuple[Tree, Tree]:
    """Refuse Euler steps that are unstable on this path. If it is traced, all reals become NaN."""
    if (instability := stability.of_path(problem, path)) is None:
        return path, ys
    if trees.is_traced(instability.holds):

        def blanked(x: Array) -> Array:
            return jnp.where(instability.holds, jnp.nan, x) if x.dtype.kind == "f" else x

        return jax.tree.map(blanked, (path, ys))
    if instability.holds:
        raise failures.SmoothingError(instability.message(), Status.UNSTABLE_STEPS)
    return path, ys


def _refuse_missing_inputs(problem: Problem, path: Tree, ys: Tree, ends: np.ndarray) -> None:
    """Refuse a simulation that fails where an input is NaN, as smoothing does."""
    if not jax.tree.leaves(reporting.users_inputs(problem.steps.u)) or trees.is_traced((path, ys)):
        return
    inputs, states, drawn = (
        trees.ravel_rows(trees.on_host(x), 1) for x in (problem.steps.u, path, ys)
    )
    is_observed = np.isin(np.arange(1, len(drawn) + 1), ends)
    # JAX's counts are -1 where their arguments are NaN.
    states_fail, draws_fail = ((np.isnan(x) | (x == -1)).any(1) for x in (states[1:], drawn))
    fails = np.isnan(inputs).any(1) & (states_fail | (draws_fail & is_observed))
    if fails.any():
        failures.raise_if_known(fault_if(True, Status.BAD_STATE, fails.argmax() + 1), problem)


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
