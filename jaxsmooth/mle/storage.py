"""A `Fit` as plain values, and back. `docs/long-runs.md` has the format."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxsmooth.mle import optimizers
from jaxsmooth.mle.ascent import Progress, Visit
from jaxsmooth.mle.coordinates import Coordinates
from jaxsmooth.model.bind import to_parameters
from jaxsmooth.model.constraints import Constraint, Space
from jaxsmooth.model.parameters import Parameters
from jaxsmooth.results import files
from jaxsmooth.toolbox import archive, trees
from jaxsmooth.toolbox.trees import Tree

FORMAT, VERSION = "jaxsmooth.Fit", 3


def of_search(space: Space, progress: Progress) -> dict[str, Any]:
    """Any guide is left out: a resumed fit makes it anew."""
    columns = zip(*progress.visits, strict=True) if progress.visits else [()] * len(Visit._fields)
    state = optimizers.stored(progress.optimizer_state)
    return {
        "start": jax.tree.map(archive.storable, space.parameters.whole()),
        "free": list(space.free),
        "own": space.parameters.own,
        "series": space.parameters.series,
        "columns": space.columns,
        "lower": space.widened(space.lower, -np.inf),
        "upper": space.widened(space.upper, np.inf),
        "moving": space.moving,
        "last": progress.z,
        "optimizer_kind": state.kind,
        "optimizer_state": state.leaves,
        "visits": [np.array(column) for column in columns],
    } | files.kernel_entries(progress.kernel)


def leaves_like(stored: Tree, like: Tree) -> tuple[list[Any], Any]:
    """`like` gives the structure of `params`, and any leaf that a file cannot hold."""
    leaves, structure = jax.tree.flatten(stored)
    if like is None:
        return leaves, structure
    given, structure = jax.tree.flatten(like)
    if len(given) != len(leaves):
        raise ValueError(f"like has {len(given)} leaves, but params has {len(leaves)}.")
    return list(map(archive.restored, leaves, given)), structure


def space_of(parameters: Parameters, coordinates: Coordinates, columns: Any) -> Space:
    """The one that has these coordinates, and starts at these parameters."""
    lower = coordinates.leaves(parameters, coordinates.lower, -np.inf)
    upper = coordinates.leaves(parameters, coordinates.upper, np.inf)
    moving = coordinates.leaves(parameters, np.ones(len(coordinates.names)), 0)
    space = Space(parameters, _constraints(parameters.structure, lower, upper, moving), columns)
    space.lower, space.upper = coordinates.lower, coordinates.upper  # With all their digits.
    return space


def _constraints(structure: Any, *fields: list[Any]) -> Tree:
    """From the bounds of each leaf and which of its entries move, or `None` if none does."""
    each = zip(*fields, strict=True)
    return structure.unflatten(
        [Constraint(free=False) if own[0] is None else Constraint(*own) for own in each]
    )


def search_from(content: dict[str, Any], like: Tree) -> tuple[Space, Progress]:
    leaves, structure = leaves_like(content["start"], like)
    free = [
        leaf if is_free else None for leaf, is_free in zip(leaves, content["free"], strict=True)
    ]
    fields = content["lower"], content["upper"], content.get("moving", content["lower"] < np.inf)
    constraints = _constraints(structure, *(trees.unravel(field, free) for field in fields))
    parameters = dataclasses.replace(
        to_parameters(structure.unflatten(leaves), trained=content["free"]),
        **{name: content.get(name, ()) for name in ("own", "series")},
    )
    space = Space(parameters, constraints, content.get("columns", ()))
    visits = tuple(Visit(*row) for row in zip(*content["visits"], strict=True))
    state = optimizers.StoredState(
        content.get("optimizer_kind"), content.get("optimizer_state") or []
    )
    return space, Progress(content["last"], state, files.kernel_from(content), visits=visits)
