"""Coupling the new states of two chains (Karjalainen, Lee, Singh and Vihola, arXiv:2312.17572).

A free particle of a chain has the mixture law `z(x) = sum_i W_i q(x | x_i)`. The second chain keeps
the first one's draw with probability `min(share, z2 / z1)`, and else draws from what is left of
`z2`. Its law is exact for any `share`; one below 1 gives the rejection loop a light tail.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsmooth.model.problem import Problem, Step
from jaxsmooth.model.status import Status
from jaxsmooth.smc import resampling
from jaxsmooth.smc.cloud import Cloud, FirstStage
from jaxsmooth.toolbox import streams, trees
from jaxsmooth.toolbox.backend.keys import from_words, to_words
from jaxsmooth.toolbox.streams import Use
from jaxsmooth.toolbox.trees import Tree

# The least expected number of candidates accepted in one round of the rejection loop.
_LEAST_YIELD = 0.02
# A correct model needs this many rounds with probability below exp(-100); a wrong one gets a fault.
_MAX_ROUNDS = 5_000


def move(
    key: Array,
    particle_keys: Array,
    problem: Problem,
    cloud: Cloud,
    stage: FirstStage,
    first_ancestors: Array,
    step: Step,
) -> tuple[Tree, Array, dict[Status, Array]]:
    """Both chains' new particles and ancestors, given the first chain's, and any alarm."""
    size, generator = len(first_ancestors), problem.generator()
    log_share = jnp.log1p(-_LEAST_YIELD / size)
    log_stage = cloud.log_weights
    if stage.lookahead is not None and stage.log_mean is not None:
        log_stage += stage.lookahead - stage.log_mean[:, None]
    culprit = Status.BAD_LOG_TRANSITION if problem.model.proposal is None else Status.BAD_PROPOSAL

    def sample(keys: Array, chain: int, ancestors: Array) -> Tree:
        parents = trees.take(trees.row(cloud.particles, chain), ancestors)
        return jax.vmap(problem.propose, (0, 0, None))(keys, parents, step)

    def log_terms(states: Tree, in_axis: int | None) -> Array:
        """The terms of each chain's mixture at each state, `[chain, ancestor, state]`."""
        table = jax.vmap(jax.vmap(problem.log_proposal, (0, None, None)), (None, 0, None))
        log_moves = jax.vmap(table, (in_axis, 0, None))(states, cloud.particles, step)
        return log_stage[:, :, None] + log_moves

    def log_ratio(states: Tree) -> Array:
        first, second = jax.nn.logsumexp(log_terms(states, None), axis=1)
        return second - first

    proposed = sample(particle_keys, 0, first_ancestors)

    def unsettled(carry: Tree) -> Array:
        _, waiting, rounds, broken, _ = carry
        return waiting.any() & (rounds < _MAX_ROUNDS) & ~broken

    def attempt(carry: Tree) -> Tree:
        """Round 0 offers the first chain's draws. Later ones offer draws from the second mixture,
        and the accepted ones, being independent, go to whichever slots still wait."""
        states, waiting, rounds, _, words = carry
        round_key = from_words(words)
        uniforms = jax.random.uniform(streams.within_sweep(round_key, Use.RESAMPLE), (2, size))

        def fresh() -> Tree:
            move_key = streams.within_sweep(from_words(words), Use.MOVE)
            ancestors = resampling.draw(uniforms[0], stage.weights[1:])[0]
            return sample(streams.particle_keys(move_key, size, generator), 1, ancestors)

        opening = rounds == 0
        candidates = lax.cond(opening, lambda: proposed, fresh)
        ratio, log_uniform = log_ratio(candidates), jnp.log(uniforms[1])
        kept = log_uniform < jnp.minimum(log_share, ratio)
        accepted = log_uniform >= log_share - ratio
        matches = (_ranks(waiting)[:, None] == _ranks(accepted)[None]) & accepted[None]
        source = jnp.where(opening, jnp.arange(size), matches.argmax(1))
        served = waiting & jnp.where(opening, kept, matches.any(1))
        states = trees.select(served, trees.take(candidates, source), states)
        next_words = to_words(streams.successor(round_key))
        return states, waiting & ~served, rounds + 1, jnp.isnan(ratio).any(), next_words

    # Equal mixtures need no coupling, and most are equal once the chains are close.
    mixtures = cloud.particles, log_stage
    differ = ~trees.equal(trees.row(mixtures, 0), trees.row(mixtures, 1))
    waiting = (jnp.arange(size) < size - 1) & differ
    first_key = streams.branch(streams.within_sweep(key, Use.REJECTION, step.time), 0)
    start = proposed, waiting, jnp.int32(0), jnp.array(False), to_words(first_key)
    second, waiting, _, broken, _ = lax.while_loop(unsettled, attempt, start)
    particles = trees.stack(proposed, second)

    ancestors = jnp.stack([first_ancestors] * 2)
    if problem.model.proposal is not None or stage.lookahead is not None:
        # The weights depend on the ancestors, so draw those given the new states.
        weights, _ = resampling.normalise(log_terms(particles, 0).swapaxes(1, 2))
        uniforms = jax.random.uniform(streams.within_sweep(key, Use.ANCESTOR, step.time), (size,))
        ancestors = resampling.draw_each(uniforms, weights)
    return particles, ancestors, {culprit: broken | waiting.any()}


def _ranks(mask: Array) -> Array:
    """How many entries before each one are true."""
    index = jnp.arange(len(mask))
    return (mask[:, None] & (index[:, None] < index[None])).sum(0)
