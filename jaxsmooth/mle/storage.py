"""A `Fit` as plain values, and back. `docs/long-runs.md` has the format."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxsmooth.mle import optimizers
from jaxsmooth.mle.ascent import Progress, Visit
from jaxsmooth.model.bind import to_parameters
from jaxsmooth.model.constraints import Constraint, Space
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


def search_from(content: dict[str, Any], like: Tree) -> tuple[Space, Progress]:
    """`like` gives the structure of `params`, and any leaf that a file cannot hold."""
    structure: Any
    leaves, structure = jax.tree.flatten(content["start"])
    if like is not None:
        given, structure = jax.tree.flatten(like)
        if len(given) != len(leaves):
            raise ValueError(f"like has {len(given)} leaves, but params has {len(leaves)}.")
        leaves = [archive.restored(leaf, other) for leaf, other in zip(leaves, given, strict=True)]
    free = [
        leaf if is_free else None for leaf, is_free in zip(leaves, content["free"], strict=True)
    ]
    fields = content["lower"], content["upper"], content.get("moving", content["lower"] < np.inf)
    each = zip(*(trees.unravel(field, free) for field in fields), strict=True)
    constraints = [Constraint(free=False) if own[0] is None else Constraint(*own) for own in each]
    parameters = dataclasses.replace(
        to_parameters(structure.unflatten(leaves), trained=content["free"]),
        **{name: content.get(name, ()) for name in ("own", "series")},
    )
    space = Space(parameters, structure.unflatten(constraints), content.get("columns", ()))
    visits = tuple(Visit(*row) for row in zip(*content["visits"], strict=True))
    state = optimizers.StoredState(
        content.get("optimizer_kind"), content.get("optimizer_state") or []
    )
    return space, Progress(content["last"], state, files.kernel_from(content), visits=visits)
