"""The weighted paths of twisted filters, and the program of filters that search and run share."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsmooth.guides import twisted_filter
from jaxsmooth.guides.guide import Guide
from jaxsmooth.guides.laplace import Path
from jaxsmooth.model.problem import Problem
from jaxsmooth.model.status import Fault
from jaxsmooth.toolbox import streams, trees
from jaxsmooth.toolbox.backend.keys import for_either_branch, from_words
from jaxsmooth.toolbox.backend.programs import Jitted
from jaxsmooth.toolbox.backend.versions import is_tracing

#: The particles of the standard filter, which may resample at every step.
STANDARD_PARTICLES = 256
# Under an exact guide antithetic particles cancel. The others keep an error bar above round-off.
_FEWEST_UNPAIRED, _ONE_UNPAIRED_IN = 16, 8
# A call runs filters of about this many steps in all, which then take longer than its dispatch.
_STEPS_OF_A_CALL = 192


class Paths(NamedTuple):
    """Weighted paths, as vectors. Their log-likelihood is `guide.log_scale + log_weight`.

    `particles` are the states at each time before any was resampled away. They, `resamplings` and
    `roughness` are for a search, and `twisted_filter.FilterRun` explains them.
    """

    flat: Path
    weights: Array
    mean: Array
    log_weight: Array
    scaled_variance: Array
    fault: Fault
    particles: Any = None
    resamplings: Any = None
    roughness: Any = None


class Variant(NamedTuple):
    """How a search varies a filter, in the terms of `twisted_filter.run`."""

    temper: Any = 1
    spread: Any = 1
    is_paired: Any = True


_PLAIN = Variant()


def antithetic_pairs(size: int) -> int:
    """How many of them a filter of `size` particles has."""
    return max(size - max(_FEWEST_UNPAIRED, size // _ONE_UNPAIRED_IN), 0) // 2


def draw(
    key: Array, problem: Problem, size: int, stride: int, pairs: int, variant: Variant = _PLAIN
) -> Paths:
    """Those of one filter under the problem's guide."""
    steps, shared = problem.num_steps, for_either_branch(key)
    options: dict[str, Any] = variant._asdict() | {"stride": min(stride, steps), "pairs": pairs}

    def under(guide: Guide) -> Paths:
        found = twisted_filter.run(shared(), problem, guide, size, **options)
        flat = twisted_filter.lineages(found, jnp.arange(size, dtype=jnp.int32), steps)
        # As distances from the guide's path, so that the sum keeps its digits far from zero.
        centre = guide.over_time("state")
        mean = centre + trees.weighted_sum(found.weights[None], flat.states - centre[:, None])
        paths = Paths(
            flat, found.weights, mean, found.log_weight, found.scaled_variance, found.fault
        )
        if variant is _PLAIN:
            return paths
        particles = jnp.concatenate([found.first.x[None], found.states[:, 0]])
        return paths._replace(
            particles=particles, resamplings=found.resamplings, roughness=found.roughness
        )

    return twisted_filter.with_needed_floors(under, problem.guide)


def filters_in_a_call(problem: Problem) -> int:
    """How many standard filters one call has room for."""
    return 1 if is_tracing() else max(_STEPS_OF_A_CALL // problem.num_steps, 1)


def standard_filters(
    words: Array, problem: Problem, variant: Variant, labels: Any, are_wanted: np.ndarray
) -> Paths:
    """Standard filters along a leading axis, under the key with these `words`.

    Each has a row of `labels`: its replicate and its number there. Those that are not wanted are
    left blank. The guide is an argument too, so a search and the run after it share one program.
    """
    slots = np.argsort(~are_wanted, kind="stable").astype(np.int32)
    return _standard_filters(words, problem, variant, labels, slots, np.int32(are_wanted.sum()))


def standard_likelihoods(words: Array, problem: Problem, count: int) -> Paths:
    """On the host, `count` standard filters without their paths, which have no antithetic pairs."""
    width, unpaired = filters_in_a_call(problem), standard_variant(is_paired=False)

    def of_call(indices: np.ndarray) -> Paths:
        labels = np.stack([indices, 0 * indices], 1)
        found = standard_filters(words, problem, unpaired, labels, indices < count)
        return trees.on_host(found._replace(flat=None, particles=None))  # type: ignore[arg-type]

    calls = np.arange(count + -count % width, dtype=np.int32).reshape(-1, width)
    return trees.row(trees.joined(map(of_call, calls)), slice(count))


def standard_variant(is_paired: bool) -> Variant:
    """That of an ordinary filter, in the types with which a search compiles the program."""
    one = np.ones((), trees.real_dtype())
    return Variant(temper=one, spread=one, is_paired=np.bool_(is_paired))


@Jitted
def _standard_filters(
    words: Array, problem: Problem, variant: Variant, labels: Array, slots: Array, count: Any
) -> Paths:
    def filtered(labels: Array) -> Paths:
        own, pairs = (
            streams.for_filter(from_words(words), *labels),
            antithetic_pairs(STANDARD_PARTICLES),
        )
        return draw(own, problem, STANDARD_PARTICLES, 1, pairs, variant)

    if len(labels) == 1:
        return trees.stack(filtered(labels[0]))
    traced_once = jax.jit(filtered)

    def one_more(turn: Array, found: Paths) -> Paths:
        slot = trees.take(slots, turn)
        new = traced_once(trees.take(labels, slot))
        put = functools.partial(lax.dynamic_update_index_in_dim, index=slot, axis=0)
        return jax.tree.map(put, found, new)

    nothing = trees.zeros(traced_once.eval_shape(labels[0]), len(labels))
    return lax.fori_loop(jnp.int32(0), count, one_more, nothing)
