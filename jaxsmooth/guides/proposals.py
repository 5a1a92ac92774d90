"""The one protocol of guides, whatever their kind: find one, follow it, and draw paths from it.

| Stages | For | Followed by | Paths come from |
|---|---|---|---|
| `Stage` | normal or tilted draws | Gauss-Newton steps | the twisted filter |
| `Branches` | regimes beside a continuous part | a pass over the regimes | the twisted filter |
| `Table` | a state of few values | forward-backward | the table, exactly |
"""

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsmooth.guides import laplace, search, weighted_paths
from jaxsmooth.guides.guide import Guide
from jaxsmooth.guides.laplace import Path
from jaxsmooth.guides.search import GuideUse
from jaxsmooth.guides.switching import passes, table
from jaxsmooth.guides.switching import search as switching
from jaxsmooth.guides.switching.branches import Branches
from jaxsmooth.guides.switching.table import Table
from jaxsmooth.guides.weighted_paths import Paths
from jaxsmooth.model.problem import Conditional, Problem
from jaxsmooth.toolbox import trees
from jaxsmooth.toolbox.backend.platforms import usable_memory
from jaxsmooth.toolbox.backend.programs import Jitted
from jaxsmooth.tracing import choices, form


def find_guide(target: Conditional, use: GuideUse, in_parts: Any = search.all_at_once) -> Guide:
    """Tables for a state with regimes, if they are not known to be in doubt; else stages."""
    series = target.one_series()
    switches = use.defends_locally and form.tilts(series) and choices.are_read(series)
    tables = switches and find_tables(target, usable_memory(), use.stays)
    return tables or search.find_guide(target, use, in_parts)


def find_tables(target: Conditional, most_bytes: float, stays: bool) -> Guide | None:
    guide = switching.find_guide(target, most_bytes, stays)
    is_doubted = guide and not trees.is_traced(guide) and trees.on_host(guide.diagnostic).any()
    return None if is_doubted else guide


def follow(problem: Problem, roughly: bool = False) -> Guide:
    """Its guide, moved to its parameters and data, and not tested.

    If `roughly`, it proposes about as well, but its mode and scale are less precise.
    """
    first, rest, *_ = _followed(problem.guide.first, problem, roughly)
    return problem.guide._replace(first=first, rest=rest)


def follow_guide(target: Conditional) -> Guide:
    """Of each series. For one Gaussian or tilted guide, this runs the search's own program."""
    if target.series_shape or target.guide.switches:
        return _follow_each(target)
    return follow(target)  # type: ignore[arg-type]


def draw(key: Array, problem: Problem, size: int, stride: int, pairs: int) -> Paths:
    """`size` paths, of which `pairs` pairs may be antithetic."""
    return _drawn(problem.guide.first, key, problem, size, stride, pairs)


def is_exact(guide: Guide) -> bool:
    """Then its paths have no weights, so it must follow any change of the parameters or data."""
    return isinstance(guide.first, Table)


@Jitted
def _follow_each(target: Conditional) -> Guide:
    return target.each_series(follow)


@functools.singledispatch
def _followed(first: Any, problem: Problem, roughly: bool) -> Guide:
    return laplace.follow(problem, roughly)


@_followed.register
def _(first: Branches, problem: Problem, roughly: bool) -> Guide:
    places = problem.guide.over_time("places")
    return passes.smoothed(problem.with_guide(None), first.regimes, places, jnp.array(True)).guide


@_followed.register
def _(first: Table, problem: Problem, roughly: bool) -> Guide:
    return table.tabulate(problem.with_guide(None), first.regimes)[0]


@functools.singledispatch
def _drawn(first: Any, key: Array, problem: Problem, size: int, stride: int, pairs: int) -> Paths:
    return weighted_paths.draw(key, problem, size, stride, pairs)


@_drawn.register
def _(first: Table, key: Array, problem: Problem, size: int, stride: int, pairs: int) -> Paths:
    states, mean = table.draw(key, problem.guide, size)
    flat, weights = Path(states, jnp.zeros(0), jnp.zeros(0)), jnp.full(size, 1 / size)
    return Paths(flat, weights, mean, jnp.zeros(()), jnp.zeros(()), table.fault(problem.guide))
