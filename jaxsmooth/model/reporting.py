"""From the model's steps to the rows that the user gave or asked for.

They differ in continuous time, and where times are absent. Elsewhere these functions change
nothing.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsmooth.data.ticks import Tick
from jaxsmooth.model.problem import SomeConditional, Step, Target
from jaxsmooth.toolbox import staging, trees
from jaxsmooth.toolbox.trees import Tree


def taken(rows: Tree, indices: Any, batch_axes: int = 0) -> Tree:
    """Along the axis of time, which follows the batch axes and any series axis."""

    def of_leaf(leaf: Any) -> Any:
        series = (np.arange(len(indices))[:, None],) * (indices.ndim - 1)
        leaf = jnp.asarray(leaf) if trees.is_traced(indices) else leaf
        return leaf[(*(slice(None),) * batch_axes, *series, indices)]

    return jax.tree.map(of_leaf, rows)


def points(target: Target, drawn: Tree, batch_axes: int = 0) -> Tree:
    """Draws from the target, at the user's times."""
    if target.shown is None or drawn is None:
        return drawn
    shown = trees.on_host(target.shown)
    if target.draws_parameters:
        return drawn | {"path": taken(drawn["path"], shown, batch_axes)}
    return taken(drawn, shown, batch_axes)


def point_shape(target: Target) -> Tree:
    """The shapes of one of those."""
    shape = target.point_shape()
    return shape if target.shown is None else jax.eval_shape(lambda x: points(target, x), shape)


def at_times(target: SomeConditional) -> SomeConditional:
    """With only the steps that end at the user's rows, for observing states and not for moves."""
    if target.shown is None:
        return target
    steps, shown = trees.on_host((target.steps, target.shown))
    xp, (_, y, u, observed) = staging.namespace(steps, shown), taken(steps, shown[..., 1:] - 1)
    rows = np.broadcast_to(np.arange(1, shown.shape[-1], dtype=np.int32), observed.shape)
    # A shorter series of a panel may repeat its last step.
    observed = observed & (shown[..., 1:] > shown[..., :-1])
    y = jax.tree.map(
        lambda x: xp.where(trees.align(observed, x), x, xp.nan) if x.dtype.kind == "f" else x, y
    )
    own = target.with_rows(trees.to_device(Step(rows, y, u, observed)), None)
    return dataclasses.replace(own, shown=None)


def users_inputs(u: Tree) -> Tree:
    """Those at the end of a step."""
    return u.after if isinstance(u, Tick) else u
