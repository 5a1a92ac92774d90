"""The rows after the end of a panel's short series, from the signed paths of their own rows.

No data bear on those rows. So each path goes on by the model's transition, at a small share of the
cost of filtering them, and the paths' weighted mean is unbiased there too.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsmooth.mcmc.unbiased import Replicate
from jaxsmooth.model import status
from jaxsmooth.model.panel import PanelProblem
from jaxsmooth.model.problem import Problem, Step
from jaxsmooth.model.status import Status
from jaxsmooth.toolbox import streams, trees
from jaxsmooth.toolbox.backend.keys import DEFAULT_GENERATOR, for_either_branch
from jaxsmooth.toolbox.backend.programs import Jitted
from jaxsmooth.toolbox.streams import Use
from jaxsmooth.toolbox.trees import Tree


@Jitted
def to_the_end(key: Array, panel: PanelProblem, each: Replicate, indices: Array) -> Replicate:
    """Replicates of the path's mean for `each` series, with all the rows of the panel."""
    shared = for_either_branch(key)

    def of_series(problem: Problem, place: Array, own: Replicate) -> Replicate:
        # No filter and no chain draws from this stream.
        stream = streams.within_sweep(panel.key_of(shared(), place), Use.PATH)
        keys = jax.vmap(lambda index: streams.branch(stream, index.astype(jnp.uint32)))(indices)
        return jax.vmap(_continued, (0, None, 0))(keys, problem, own)

    return panel.each_series(of_series, panel.series_indices(), each)


def _continued(key: Array, problem: Problem, replicate: Replicate) -> Replicate:
    paths, weights = trees.swap_leading(replicate.points), replicate.weights
    done, shared = len(jax.tree.leaves(paths)[0]) - 1, for_either_branch(key)

    def advance(states: Tree, step: Step) -> tuple[Tree, tuple[Tree, Tree]]:
        own = streams.within_sweep(shared(), Use.MOVE, step.time)
        keys = streams.particle_keys(own, len(weights), DEFAULT_GENERATOR)
        states = jax.vmap(problem.sample_transition, (0, 0, None))(keys, states, step)
        return states, (states, trees.weighted_mean(weights, states))

    # A slot of weight zero may hold no path, so the first path stands in for it.
    last = trees.select(weights != 0, trees.row(paths, -1), trees.row(paths, (-1, slice(1))))
    steps = trees.row(problem.steps, slice(done, None))
    later, means = lax.scan(advance, last, steps)[1]

    def joined(before: Tree, after: Tree) -> Tree:
        return jax.tree.map(lambda *rows: jnp.concatenate(rows), before, after)

    def whole(vector: Array) -> Array:
        return trees.ravel(joined(trees.unravel(vector, trees.row(paths, (slice(None), 0))), means))

    fails = jnp.isnan(trees.ravel_rows(means, 1)).any(1)
    fault = status.earliest(status.fault_if(fails, Status.BAD_STATE, steps.time))
    return replicate._replace(
        estimate=whole(replicate.estimate),
        uncorrected=whole(replicate.uncorrected),
        fault=status.either(replicate.fault, fault),
        points=trees.swap_leading(joined(paths, later)),
    )
