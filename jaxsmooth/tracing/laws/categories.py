"""Categorical draws."""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtr

from jaxsmooth.tracing.laws.counts import two_sided_tilt
from jaxsmooth.tracing.laws.law import Law, Look, Relaxed, Tilted

# No look-ahead sets two options further apart than this, so that no chance underflows.
_LARGEST_LEAN = 40.0


@dataclasses.dataclass(frozen=True)
class Categorical(Law):
    """Of weights, or of their logs. The guide takes the options to lie in order on a line."""

    logits: bool
    event_axes: ClassVar[int] = 1
    whole: ClassVar[bool] = True
    chooses: ClassVar[bool] = True

    def log_mass(self, draw: Array, *args: Any) -> Array:
        (given,), index = args, draw.astype(jnp.int32)
        if self.logits:
            return jax.nn.log_softmax(_finite(given))[index]
        return jnp.log(given[index] / given.sum())

    def draw(self, normals: Array, *args: Any) -> tuple[Array, Array]:
        return _inverted(normals[0], self._chances(*args)), jnp.zeros_like(normals[0])

    def relaxed(self, control: Array, *args: Any) -> Relaxed:
        chances = self._chances(*args)
        own, last = _moments(chances), max(len(chances) - 1, 1)
        theta = two_sided_tilt(control, own.variance, own.value / last)
        return _moments(_leant(chances, theta * _options(chances))[0])

    def draw_tilted(self, normals: Array, look: Look, *args: Any) -> Tilted:
        chances, centre = self._chances(*args), self.relaxed(look.control, *args).value
        gaps = _options(chances) - centre
        guided, leans = _leant(chances, gaps * (look.slope - look.curvature * gaps / 2))
        draw = _inverted(normals[0], jnp.where(look.from_prior, chances, guided))
        lean = jnp.where(_options(chances) == draw, leans, 0).sum()
        return Tilted(draw, draw - centre, jnp.where(look.from_prior, 0, -lean), lean)

    def side_outcomes(self, *args: Any) -> tuple[Array, Array]:
        chances = self._chances(*args)
        return _options(chances), chances

    def _chances(self, given: Array) -> Array:
        return jax.nn.softmax(_finite(given)) if self.logits else given / given.sum()


def _finite(logits: Array) -> Array:
    """As in JAX, the first of the largest logits is certain if it is infinite."""
    certain = jnp.where(jnp.arange(len(logits)) == logits.argmax(), 0, -jnp.inf)
    return jnp.where(jnp.isinf(logits.max()), certain, logits)


def _options(chances: Array) -> Array:
    return jnp.arange(len(chances), dtype=chances.dtype)


def _moments(chances: Array) -> Relaxed:
    mean = (chances * _options(chances)).sum()
    return Relaxed(mean, (chances * (_options(chances) - mean) ** 2).sum())


def _leant(chances: Array, logs: Array) -> tuple[Array, Array]:
    """The chances times these factors, and the log of each new chance over the old."""
    logs = jnp.clip(logs - jnp.where(chances > 0, logs, -jnp.inf).max(), -_LARGEST_LEAN, 0)
    logs -= jnp.log((chances * jnp.exp(logs)).sum())
    return chances * jnp.exp(logs), logs


def _inverted(z: Array, chances: Array) -> Array:
    """Never an option with no chance, however the sums round."""
    sums, options = chances.cumsum(), _options(chances)
    reached = (chances > 0) & (sums - chances <= ndtr(z) * sums[-1])
    return jnp.where(reached, options, 0).max()
