"""What a filter shows of each row: the state given the rows so far, and the rank of its data."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsmooth.model.problem import Problem, Step
from jaxsmooth.model.status import Fault
from jaxsmooth.smc import resampling
from jaxsmooth.smc.cloud import Cloud, Sweep
from jaxsmooth.toolbox import streams, trees
from jaxsmooth.toolbox.backend.keys import DEFAULT_GENERATOR
from jaxsmooth.toolbox.streams import Use
from jaxsmooth.toolbox.trees import Tree
from jaxsmooth.tracing import quick, rare
from jaxsmooth.tracing.rare import BOOSTED_SHARE

#: A filter leaves this many states, from which another may go on.
END_STATES = 2048


class Detail(NamedTuple):
    """For each row: the particles, the states that are kept, and the observations drawn.

    A bootstrap filter resamples by `scheme`, and if it `boosts` draws rare outcomes too often.
    """

    particles: int
    kept: int = 0
    predictions: int = 0
    scheme: resampling.Scheme = "systematic"
    boosts: bool = True


class Boosted(NamedTuple):
    """What keeps particles alive that have taken a rare outcome, until the data can repay it.

    Attributes:
        weights: those that they would have if rare outcomes were as common as they are drawn.
        marks: one after such an outcome, fading as a bootstrap filter would come upon it too.
    """

    weights: Array
    marks: Array


class Weighted(NamedTuple):
    """States along a leading axis, with weights that sum to one."""

    states: Tree
    weights: Any
    boosted: Boosted | None = None

    @classmethod
    def evenly(cls, states: Tree) -> "Weighted":
        size = len(jax.tree.leaves(states)[0])
        return cls(states, jnp.full(size, 1 / size, trees.real_dtype()))

    def drawn(self, key: Array, count: int) -> Tree:
        uniforms = resampling.scheme_uniforms(key, count, "systematic")
        return trees.take(self.states, resampling.draw(uniforms, self.weights[None])[0])

    def as_cloud(self, ancestors: Array | None = None) -> Cloud:
        """Of one chain, with its `chances` for weights."""
        weights = self.chances[None]
        ancestors = jnp.indices(weights.shape, jnp.int32)[1] if ancestors is None else ancestors
        return Cloud(trees.stack(self.states), ancestors, jnp.log(weights), weights)

    def unboosted(self) -> "Weighted":
        """As the start of a boosted filter, with no rare outcome behind it."""
        return self._replace(boosted=Boosted(self.weights, 0 * self.weights))

    @property
    def chances(self) -> Array:
        """Of being resampled."""
        if self.boosted is None:
            return self.weights
        return (1 - BOOSTED_SHARE) * self.weights + BOOSTED_SHARE * self.boosted.weights

    def resampled(self, key: Array, count: int) -> "Weighted":
        if self.boosted is None:
            return Weighted.evenly(self.drawn(key, count))
        (states, weights, boosted), chances = Weighted((self, self.chances), self.chances).drawn(
            key, count
        )
        true, other = (x / chances / (x / chances).sum() for x in (weights, boosted.weights))
        return Weighted(states, true, Boosted(other, boosted.marks))


class Summary(NamedTuple):
    """Of a state's law."""

    mean: Tree
    variance: Tree
    draws: Tree


class Ranks(NamedTuple):
    """Of each entry of a row among its predictions, and the law of those."""

    below: Any
    equal: Any
    above: Any
    predicted: Summary


class Pass(NamedTuple):
    """One filter. `states` has times `0..T`, and the other rows have `1..T`.

    `inverse_ess` is one over the effective sample size. `rare` is the weight at each row of the
    states that come of rare outcomes, beyond what the model alone gives them.
    """

    log_likelihoods: Any
    inverse_ess: Any
    states: Summary | None
    ranks: Ranks | None
    end: Any
    fault: Fault
    rare: Any = None
    history: Any = None

    @property
    def sizes(self) -> Array:
        """The effective sample size at each row; NaN where the filter died."""
        return jnp.where(jnp.isfinite(self.log_likelihoods), 1 / self.inverse_ess, jnp.nan)

    @property
    def sweep(self) -> Sweep:
        """Of a bootstrap filter, whose paths can be read from its `history`."""
        return Sweep(self.history, self.end._replace(boosted=None).as_cloud(), self.fault)


def opening(key: Array, problem: Problem, start: Weighted | None, size: int) -> Weighted:
    """Draws of `x_0`, evenly weighted: the model's, or some of `start`."""
    key = streams.within_sweep(key, Use.ANCESTOR)
    if start is not None:
        return Weighted.evenly(start.drawn(key, size))
    keys = streams.particle_keys(key, size, problem.generator())
    return Weighted.evenly(jax.vmap(problem.sample_initial)(keys))


def ending(key: Array, problem: Problem, cloud: Weighted) -> Weighted:
    """Of one structure, whichever filter made the cloud."""
    last = cloud.resampled(streams.within_sweep(key, Use.ACCEPT), END_STATES)
    return last.unboosted() if last.boosted is None and rare.are_possible(problem) else last


def summary(key: Array, cloud: Weighted, time: Any, detail: Detail) -> Summary | None:
    if not detail.kept:
        return None
    mean = trees.weighted_mean(cloud.weights, cloud.states)
    squares = jax.tree.map(lambda x, centre: (x - centre[None]) ** 2, cloud.states, mean)
    draws = cloud.drawn(streams.within_sweep(key, Use.PATH, time), detail.kept)
    return Summary(mean, trees.weighted_sum(cloud.weights, squares), draws)


def with_start(first: Summary | None, later: Summary | None) -> Summary | None:
    return jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), first, later)


def ranks(
    key: Array, problem: Problem, before: Weighted, step: Step, detail: Detail
) -> Ranks | None:
    """The model's own moves from the last row's states give the one-step predictive law."""
    count, observe = detail.predictions, problem.model.sample_observation
    if not count or observe is None:
        return None
    key = streams.branch(streams.within_sweep(key, Use.ATOMS, step.time), 0)
    states = before.drawn(streams.within_sweep(key, Use.RESAMPLE), count)
    moving, seeing = (streams.within_sweep(key, use) for use in (Use.MOVE, Use.PATH))
    if quick.serves(problem):
        states, log_weights = quick.move(problem, moving, states, step)
    else:
        keys = streams.particle_keys(moving, count, DEFAULT_GENERATOR)
        log_weights = jnp.zeros(count)
        states = jax.vmap(problem.sample_transition, (0, 0, None))(keys, states, step)

    def of_state(key: Array, x: Tree) -> Array:
        def like(drawn: Array, y: Array) -> Array:
            drawn = jnp.reshape(drawn, y.shape) if jnp.size(drawn) == y.size else drawn
            return jnp.broadcast_to(drawn, y.shape)

        return trees.ravel(jax.tree.map(like, observe(key, x, problem.params, step.u), step.y))

    drawn = jax.vmap(of_state)(streams.particle_keys(seeing, count, DEFAULT_GENERATOR), states)
    # JAX's counts are -1 where their arguments are NaN, as the inputs of a missing row may be.
    drawn = jnp.where(jnp.isnan(trees.ravel(step.u)).any() & (drawn == -1), jnp.nan, drawn)
    weights, y = resampling.normalise(log_weights)[0], trees.ravel(step.y)[None]
    shares = trees.weighted_sum(weights, (drawn < y, drawn == y, drawn > y))
    return Ranks(*shares, summary(key, Weighted(drawn, weights), step.time, detail))  # type: ignore[call-arg]
