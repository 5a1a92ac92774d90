"""Whether the Euler steps of a diffusion make errors grow where the diffusion itself does not.

At each step of a typical path the drift is linearised, to `J`. A small error is then multiplied by
`1 + h J` at each step of length `h`. Powers of that are applied to one vector, so the cost is
linear in the size of the state.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsmooth.model.problem import Conditional, Problem, Step
from jaxsmooth.smc import bootstrap_filter, paths
from jaxsmooth.smc.rows import Detail, Weighted
from jaxsmooth.toolbox import streams, trees
from jaxsmooth.toolbox.backend.compiling import run_once
from jaxsmooth.toolbox.backend.keys import any_key
from jaxsmooth.toolbox.trees import Tree

# Without a guide, the typical path is one of a bootstrap filter with this many particles.
_PARTICLES = 256
# A rate of growth is measured over the second half of this many powers.
_POWERS = 64
# A step overshoots if `h J` has an eigenvalue of this size: its errors then never shrink. The
# measured size is a little low where many eigenvalues lie close, as in a discretised field.
_OVERSHOOT = 1.98
# Shorter steps can still feed an oscillation. That is refused if it doubles an error between two
# observations, or within this many steps.
_DOUBLING, _FEWEST_STEPS = np.log(2), 10
# A stable step is sought among this many halvings.
_HALVINGS = 30


class Instability(NamedTuple):
    """Whether the steps are unstable, and the message, which needs values that are known."""

    holds: Any
    message: Callable[[], str]


def of_target(target: Conditional, starts: Tree = None) -> Instability | None:
    """On the mode of its guide, or else on a filter's path; `None` unless it is a diffusion.

    That filter begins at the model's start, or at a state that is given for each series.
    """
    if not _is_diffusion(target):
        return None
    target, starts = _constant((target, starts))
    if target.guide is not None and target.guide.switches:
        target = target.with_guide(None)
    return _judged(target, _typical_paths(target, starts))


def of_path(problem: Problem, path: Tree) -> Instability | None:
    """As `of_target`, on a path that is given."""
    if not _is_diffusion(problem):
        return None
    return _judged(*_constant((problem, path)))


def _constant(tree: Tree) -> Tree:
    return lax.stop_gradient(tree) if trees.is_traced(tree) else tree


def _is_diffusion(target: Conditional) -> bool:
    step = getattr(target.model.sample_transition, "source", None)
    return getattr(step, "is_diffusion", False)


def _judged(target: Conditional, states: Tree) -> Instability:
    target = target.with_guide(None)
    are_unstable = trees.on_host(_are_unstable(target, states, np.float32(1)))

    def message() -> str:
        index, step = divmod(int(are_unstable.argmax()), target.num_steps)
        # Later states may have been thrown far off, where no path of the diffusion goes.
        is_sound = are_unstable.cumsum(-1) - are_unstable == 0
        shares = 0.5 ** np.arange(1, _HALVINGS + 1, dtype=np.float32)
        stable = (x for x in shares if not (_are_unstable(target, states, x) & is_sound).any())
        length = np.asarray(target.steps.u.length).reshape(target.num_series, -1)[index, step]
        dt = float(length * next(stable, shares[-1]))
        digit = 10 ** np.floor(np.log10(dt))
        return (
            f"{target.where(index, 'In series {}: ')}Euler steps of {length:.3g} are unstable at "
            f"time step {step + 1} ({target.row_at(step + 1, index)}): they make errors grow where "
            f"the drift does not. Use dt={np.floor(dt / digit + 1e-4) * digit:.1g} or less, and "
            "see by js.halve_dt whether that is accurate too."
        )

    return Instability(are_unstable.any(), message)


@run_once
def _typical_paths(target: Conditional, starts: Tree) -> Tree:
    def of_series(problem: Problem, x: Tree) -> Tree:
        if problem.guide is not None:
            return trees.unravel(problem.guide.over_time("state"), problem.state_shape())
        key, detail = streams.fixed(11), Detail(_PARTICLES, boosts=False)
        start = None if x is None else Weighted(jax.tree.map(lambda x: x[None], x), jnp.ones(1))
        sweep = bootstrap_filter.run(key, problem, detail, paths.for_tracing, start).sweep
        return trees.row(paths.trace(key, sweep, average=False)[0], 0)

    return target.each_series(of_series, starts)


@run_once
def _are_unstable(target: Conditional, states: Tree, share: Array) -> Array:
    """For each step, if it were cut to this share of its length."""

    def of_series(problem: Problem, path: Tree) -> Array:
        before, steps = trees.row(path, slice(-1)), problem.steps
        at_step = functools.partial(_growth, problem, share)
        size, excess = jax.vmap(at_step)(before, steps)
        moves = problem.moves(steps)
        excess = jnp.where(moves & jnp.isfinite(excess), excess, 0)

        def add(total: Array, given: tuple[Array, Array]) -> tuple[Array, Array]:
            total = jnp.maximum(total + given[0] / share, 0)
            return jnp.where(given[1], 0, total), total

        total = lax.scan(add, jnp.zeros((), excess.dtype), (excess, steps.observed))[1]
        grows = jnp.maximum(total, _FEWEST_STEPS * excess) > _DOUBLING
        return moves & ((size >= _OVERSHOOT) | grows)

    return target.each_series(of_series, states)


def _growth(problem: Problem, share: Array, x: Tree, step: Step) -> tuple[Array, Array]:
    """The largest eigenvalue of `h J` in size, and the log growth that one step has in excess."""

    def moved(flat: Array, factor: float) -> Array:
        empties = step.u.empties
        tick = dataclasses.replace(
            step.u,
            length=factor * step.u.length,
            empties=None if empties is None else jnp.zeros_like(empties),
        )
        state = trees.unravel(flat, x)
        return trees.ravel(problem.model.sample_transition(any_key(), state, problem.params, tick))

    def drift(flat: Array) -> Array:
        # A step is x + h a + sqrt(h) n. With the same draws at h and 4 h, this leaves h a.
        return share * (moved(flat, 4) - 2 * moved(flat, 1) + flat) / 2

    linear = jax.linearize(drift, trees.ravel(x))[1]

    def accurate(v: Array) -> Array:
        """The exponential of `h J` to the fourth order. It is close unless steps overshoot."""
        return lax.fori_loop(0, 4, lambda i, total: v + linear(total) / (4 - i), v)

    start = jax.random.normal(streams.fixed(12), (trees.size(x),), trees.real_dtype())
    size, euler, exact = (_rate(f, start) for f in (linear, lambda v: v + linear(v), accurate))
    return jnp.exp(size), euler - jnp.maximum(exact, 0)


def _rate(apply: Callable[[Array], Array], start: Array) -> Array:
    """The log of the factor by which powers of a linear map grow; NaN if they vanish."""

    def power(v: Array, _: None) -> tuple[Array, Array]:
        v = apply(v)
        size = jnp.abs(v).max()
        return v / size, jnp.log(size)

    logs = lax.scan(power, start, length=_POWERS)[1].cumsum()
    # The peaks of two windows, since the size of an oscillation swings with its phase.
    peaks = logs.reshape(4, -1).max(1)
    return (peaks[3] - peaks[1]) / (_POWERS / 2)
