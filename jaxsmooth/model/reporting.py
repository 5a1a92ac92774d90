"""From the Euler steps of a model in continuous time to the times that the user asked for.

For any other model, these functions change nothing.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsmooth.data.ticks import Tick
from jaxsmooth.model.problem import SomeTarget, Step, Target
from jaxsmooth.toolbox import staging, trees
from jaxsmooth.toolbox.trees import Tree


def places(steps: Step) -> Any:
    """The step of the start and of each time, after any series axis."""
    reached, wanted = trees.on_host(steps.u.row), np.arange(1, steps.u.num_rows + 1)
    xp: Any = staging.namespace(reached)
    search = xp.vectorize(lambda own: xp.searchsorted(own, wanted), signature="(t)->(s)")
    found = xp.minimum(search(reached) + 1, reached.shape[-1])
    return xp.concatenate([0 * found[..., :1], found], -1)


def taken(rows: Tree, indices: Any, batch_axes: int = 0) -> Tree:
    """Along the axis of time, which follows the batch axes and any series axis."""

    def of_leaf(leaf: Any) -> Any:
        own = trees.align(indices[(None,) * batch_axes], leaf)
        xp = jnp if isinstance(leaf, jax.Array) or trees.is_traced(indices) else np
        return xp.take_along_axis(leaf, own, batch_axes + indices.ndim - 1)

    return jax.tree.map(of_leaf, rows)


def points(target: Target, drawn: Tree, batch_axes: int = 0) -> Tree:
    """Draws from the target, at the user's times."""
    if not target.is_continuous or drawn is None:
        return drawn
    if target.draws_parameters:
        return drawn | {"path": taken(drawn["path"], places(target.steps), batch_axes)}
    return taken(drawn, places(target.steps), batch_axes)


def point_shape(target: Target) -> Tree:
    """The shapes of one of those."""
    shape = target.point_shape()
    return jax.eval_shape(lambda x: points(target, x), shape) if target.is_continuous else shape


def at_times(target: SomeTarget) -> SomeTarget:
    """With only the steps that end at the user's times, for observing states and not for moves."""
    if not target.is_continuous:
        return target
    steps = trees.on_host(target.steps)
    xp, (_, y, tick, observed) = staging.namespace(steps), taken(steps, places(steps)[..., 1:] - 1)
    rows = np.broadcast_to(np.arange(1, tick.num_rows + 1, dtype=np.int32), observed.shape)
    observed = observed & (tick.row == rows)
    y = jax.tree.map(
        lambda x: xp.where(trees.align(observed, x), x, xp.nan) if x.dtype.kind == "f" else x, y
    )
    own = Step(rows, y, dataclasses.replace(tick, row=rows), observed)
    return target.with_rows(trees.to_device(own), None)


def users_inputs(u: Tree) -> Tree:
    """Those at the end of a step."""
    return u.after if isinstance(u, Tick) else u
