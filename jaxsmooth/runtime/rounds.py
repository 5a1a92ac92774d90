"""A block of replicates of the standard filter, by rounds that are driven from Python.

Each round calls the program of filters that the search for the guide has compiled, and then a small
one that takes `h` over their paths and moves the chains. So no filter is compiled for the run.
`pool.run_block` puts the same steps in one program, which any other kernel gets.
"""

import functools
import itertools

import jax
import numpy as np
from jax import Array

from jaxsmooth.guides import weighted_paths
from jaxsmooth.guides.weighted_paths import Paths
from jaxsmooth.mcmc import independent_pairs
from jaxsmooth.mcmc.filters import filters_for
from jaxsmooth.mcmc.independent_pairs import IndependentPairs, Pair
from jaxsmooth.mcmc.kernels.guided import STANDARD
from jaxsmooth.mcmc.unbiased import Replicate
from jaxsmooth.mcmc.weights import Schedule
from jaxsmooth.model.problem import Problem
from jaxsmooth.runtime.pool import Program
from jaxsmooth.toolbox import trees
from jaxsmooth.toolbox.backend.keys import for_either_branch, from_words, to_words
from jaxsmooth.toolbox.backend.programs import Jitted


def run_block(
    program: Program, key: Array, problem: Problem, schedule: Schedule, indices: np.ndarray
) -> tuple[Replicate, int]:
    """As `pool.run_block`."""
    words, width = to_words(key), weighted_paths.filters_in_a_call(problem)
    problem = trees.to_device(problem)
    like = filters_for(problem, program.kernel, program.statistic, program.num_paths).shapes()
    plain = weighted_paths.standard_variant(is_paired=True)

    def side_by_side(indices: np.ndarray) -> Replicate:
        """Every replicate that goes on gets one more filter in each round."""
        pairs, go_on = independent_pairs.start(indices, like, program.num_paths), indices >= 0
        for number in itertools.count():
            labels = np.stack([indices, np.full_like(indices, number)], 1)
            paths = weighted_paths.standard_filters(words, problem, plain, labels, go_on)
            pairs, go_on = _advanced(program, words, problem, schedule, pairs, paths)
            go_on = np.asarray(go_on)
            if not go_on.any():
                break
        return independent_pairs.finish(trees.on_host(pairs))

    indices = indices[: max(np.count_nonzero(indices >= 0), 1)]
    indices = np.pad(indices, (0, -len(indices) % width), constant_values=-1)
    replicates = trees.joined(map(side_by_side, indices.reshape(-1, width)))
    return replicates, replicates.cost.sum()


@functools.partial(Jitted, static_argnums=0)
def _advanced(
    program: Program, words: Array, problem: Problem, schedule: Schedule, pairs: Pair, paths: Paths
) -> tuple[Pair, Array]:
    """The replicates after these filters, and which of them go on."""
    filters = filters_for(problem, program.kernel, program.statistic, program.num_paths)
    chains = IndependentPairs(from_words(words), schedule)

    def advanced(pair: Pair, paths: Paths) -> Pair:
        key = for_either_branch(chains.next_key(pair))
        proposal = filters.summarised(key(), problem, STANDARD.candidate(key(), problem, paths))
        return trees.select(chains.goes_on(pair), chains.advance(pair, proposal), pair)

    pairs = jax.vmap(advanced)(pairs, paths)
    return pairs, jax.vmap(chains.goes_on)(pairs)
