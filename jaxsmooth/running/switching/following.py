"""A guide of any kind, moved to other parameters and not tested."""

import jax.numpy as jnp

from jaxsmooth.binding.targets.problem import Conditional, Problem
from jaxsmooth.running.guiding import mode
from jaxsmooth.running.guiding.guide import Guide
from jaxsmooth.running.switching import passes, table
from jaxsmooth.toolbox.backend.programs import Jitted


def follow(problem: Problem) -> Guide:
    guide, bare = problem.guide, problem.with_guide(None)
    if not guide.switches:
        return mode.follow(problem)
    if isinstance(guide.first, table.Table):
        moved = table.tabulate(bare, guide.first.regimes)[0]
    else:
        places = guide.over_time("places")
        moved = passes.smoothed(bare, guide.first.regimes, places, jnp.array(True)).guide
    return guide._replace(first=moved.first, rest=moved.rest)


@Jitted
def follow_guide(target: Conditional) -> Guide:
    """Of each series."""
    return target.each_series(follow)
