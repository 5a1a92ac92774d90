"""Poisson, binomial and Bernoulli draws.

Below a mean of 8 a count is found by inversion. Above it a normal is given the law's skew and
rounded, and the count's true mass goes into the weight.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsmooth.toolbox.backend.platforms import stored
from jaxsmooth.tracing.laws import masses
from jaxsmooth.tracing.laws.law import LEAST_VARIANCE, Law, Look, Relaxed, Tilted, damped, tilt

# At the largest mean that is inverted, 4 draws in a million lie beyond the table.
_INVERTED_BELOW, _TABLE = 8.0, 24
# A count to the power 2/3 is nearly normal.
_POWER = 1.5
_LARGEST_TILT = 25.0
# Rounding adds this variance, so a narrowed draw keeps at least the second.
_ROUNDING, _NARROWEST = 1 / 12, 0.5
_LOG_SINHC = (0.0, 1 / 24, -1 / 2880, 1 / 181440, -1 / 9676800, 1 / 479001600)


class _Counts(NamedTuple):
    """A law by its rarer outcome, of which `ratio(k)` is `(k + 1) P(k + 1) / P(k)`."""

    mean: Array
    variance: Array
    skew: Any
    log_none: Array
    ratio: Callable[[int], Array]
    most: Any


def _poisson(rate: Array) -> _Counts:
    return _Counts(rate, rate, 1.0, -rate, lambda k: rate, jnp.inf)


def _binomial(trials: Array, rare: Array) -> _Counts:
    mean, odds = trials * rare, rare / (1 - rare)
    log_none = trials * jnp.log1p(-rare)
    return _Counts(
        mean, mean * (1 - rare), 1 - 2 * rare, log_none, lambda k: (trials - k) * odds, trials
    )


def _propose(z: Array, law: _Counts, kept: Any = 1.0) -> tuple[Array, Array]:
    """A count and the log chance of it, with `kept` of the variance if the mean is large."""
    inverted, small, large = law.mean < _INVERTED_BELOW, _inverted(z, law), _rounded(z, law, kept)
    count, factor, exponent = (
        stored(jnp.where(inverted, *two)) for two in zip(small, large, strict=True)
    )
    # What falls outside the support gets no weight.
    inside = (count >= 0) & (count <= law.most) & (factor > 0)
    return jnp.clip(count, 0, law.most), jnp.where(inside, jnp.log(factor) + exponent, jnp.inf)


def _inverted(z: Array, law: _Counts) -> tuple[Array, Array, Array]:
    """Sums run from the top, so that rare counts keep their digits. The last one is geometric."""
    table, size = [jnp.exp(law.log_none)], masses.terms(_TABLE, 2 * _TABLE)
    for k in range(size):
        table.append(table[-1] * law.ratio(k) * (1 / (k + 1)))
    uniform, tail = lax.erfc(z * 0.5**0.5) / 2, table[-1] / (1 - law.ratio(size) / (size + 1))
    beyond = uniform < tail
    extra = jnp.floor(jnp.log(jnp.where(beyond, tail / uniform, 1)))
    count, mass, found = size + extra, tail * (1 - jnp.exp(-1.0)), beyond
    for k in reversed(range(size)):
        count, mass = jnp.where(found, count, k), jnp.where(found, mass, table[k])
        tail += table[k]
        found = uniform < tail
    return count, mass, -extra


def _rounded(z: Array, law: _Counts, kept: Any) -> tuple[Array, Array, Array]:
    """The density of the unrounded value stands for the mass, over a density on the count's cell.

    Any density on the cell keeps the weight exact. This one slopes as the proposal does.
    """
    variance = jnp.maximum(kept * law.variance, _NARROWEST)
    sd, skew = jnp.sqrt(variance - _ROUNDING), law.skew * kept**2
    # Apart from the mean's whole part, the fraction keeps its digits.
    base = jnp.floor(law.mean)
    above = law.mean - base + sd * z + skew * (z**2 - 1) / 6
    whole = jnp.floor(above + 0.5)
    lean = jnp.clip((law.mean - base - whole) / variance, -1.5, 1.5)
    log_cell = lean * (above - whole) - masses.polynomial(_LOG_SINHC, lean**2)
    return base + whole, 1 / (sd + skew * z / 3), -(z**2) / 2 - masses.LOG_ROOT_TWO_PI - log_cell


def _wanted_tilt(look: Look, planned: Array, variance: Array, skew: Any) -> Array:
    """One Newton step toward the tilt that equals the look-ahead's slope at the tilted mean."""
    kept = 1 / (1 + look.curvature * variance)
    return planned * (1 - kept) + kept * (look.slope - look.curvature * skew * kept / 2)


def _narrowing(look: Look, law: _Counts) -> Array:
    """The share of its variance that a draw keeps."""
    kept = jnp.maximum(1 / (1 + look.curvature * law.variance), _NARROWEST / law.variance)
    return jnp.where(law.mean < _INVERTED_BELOW, 1, kept)


def _log_narrowed(gap: Array, law: _Counts, kept: Array) -> Array:
    return (gap**2 / (law.variance + LEAST_VARIANCE) * (1 - 1 / kept) - jnp.log(kept)) / 2


@dataclasses.dataclass(frozen=True)
class Poisson(Law):
    """A tilt multiplies the rate."""

    whole: ClassVar[bool] = True
    rejects: ClassVar[bool] = True

    def log_mass(self, draw: Array, *args: Any) -> Array:
        return masses.log_poisson(draw, *args)

    def draw(self, normals: Array, *args: Any) -> tuple[Array, Array]:
        count, log_chance = _propose(normals[0], _poisson(*args))
        return self._checked(count, *args), self.log_mass(count, *args) - log_chance

    def relaxed(self, control: Array, *args: Any) -> Relaxed:
        mean = args[0] * jnp.exp(self._tilt(control, *args))
        return Relaxed(mean, mean)

    def draw_tilted(self, normals: Array, look: Look, *args: Any) -> Tilted:
        (rate,), planned = args, self._tilt(look.control, *args)
        centre = rate * jnp.exp(planned)
        theta = damped(_wanted_tilt(look, planned, centre, 1), jnp.maximum(planned, 0))
        theta = jnp.maximum(theta, -_LARGEST_TILT)
        guided = _poisson(rate * jnp.exp(theta))
        kept = _narrowing(look, guided)
        used = _poisson(jnp.where(look.from_prior, rate, guided.mean))
        count, log_chance = _propose(normals[0], used, jnp.where(look.from_prior, 1, kept))
        lean = theta * count - (guided.mean - rate)
        lean += _log_narrowed(count - guided.mean, guided, kept)
        log_weight = self.log_mass(count, rate) - log_chance
        return Tilted(self._checked(count, rate), count - centre, log_weight, lean)

    def side_outcomes(self, *args: Any) -> tuple[Array, Array]:
        (rate,) = args
        return jnp.ones(1), jnp.where(rate < 1, rate * jnp.exp(-rate), 1)[None]

    def _tilt(self, control: Array, rate: Array) -> Array:
        return tilt(control * lax.rsqrt(jnp.maximum(rate, 0) + LEAST_VARIANCE), _POWER)

    def _checked(self, count: Array, rate: Array) -> Array:
        return jnp.where(rate >= 0, count, jnp.nan)


def two_sided_tilt(control: Array, variance: Array, share: Array) -> Array:
    """For a mean that is this `share` of the way up its range."""
    reach = control * lax.rsqrt(jnp.maximum(variance, 0) + LEAST_VARIANCE)
    theta = (1 - share) * tilt(reach, _POWER) - share * tilt(-reach, _POWER)
    return jnp.clip(theta, -_LARGEST_TILT, _LARGEST_TILT)


def _tilted(chance: Array, theta: Array) -> tuple[Array, Array]:
    """The chances of both outcomes when the logit gains `theta`."""
    odds = chance * jnp.exp(theta)
    scale = 1 / (1 - chance + odds)
    return odds * scale, (1 - chance) * scale


@dataclasses.dataclass(frozen=True)
class Binomial(Law):
    """Of the trials and the chance. A tilt is added to the logit."""

    whole: ClassVar[bool] = True
    rejects: ClassVar[bool] = True

    def log_mass(self, draw: Array, *args: Any) -> Array:
        return masses.log_binomial(draw, jnp.floor(args[0]), args[1])

    def draw(self, normals: Array, *args: Any) -> tuple[Array, Array]:
        return self._weighed(normals[0], args[0], args[1], args[1], 1 - args[1], 1.0)

    def relaxed(self, control: Array, *args: Any) -> Relaxed:
        trials, chance = args
        yes, no = _tilted(chance, two_sided_tilt(control, trials * chance * (1 - chance), chance))
        return Relaxed(trials * yes, trials * yes * no)

    def draw_tilted(self, normals: Array, look: Look, *args: Any) -> Tilted:
        trials, chance = args
        planned = two_sided_tilt(look.control, trials * chance * (1 - chance), chance)
        yes, no = _tilted(chance, planned)
        centre, theta = trials * yes, _wanted_tilt(look, planned, trials * yes * no, no - yes)
        # Only a tilt toward the rarer outcome can overshoot.
        side = jnp.where(chance > 0.5, -1, 1)
        theta = side * jnp.maximum(
            damped(side * theta, jnp.maximum(side * planned, 0)), -_LARGEST_TILT
        )
        yes, no = _tilted(chance, theta)
        guided = _binomial(trials, jnp.minimum(yes, no))
        kept = _narrowing(look, guided)
        pairs = (chance, yes), (1 - chance, no), (1, kept)
        count, log_weight = self._weighed(
            normals[0], *args, *(jnp.where(look.from_prior, *pair) for pair in pairs)
        )
        rare, seldom = jnp.minimum(chance, 1 - chance), jnp.where(side > 0, count, trials - count)
        lean = side * theta * seldom - trials * jnp.log1p(rare * (jnp.exp(side * theta) - 1))
        lean += _log_narrowed(count - trials * yes, guided, kept)
        return Tilted(count, count - centre, log_weight, lean)

    def side_outcomes(self, *args: Any) -> tuple[Array, Array]:
        trials, chance = jnp.floor(args[0]), args[1]
        rare = jnp.minimum(chance, 1 - chance)
        once = trials * rare * jnp.exp((trials - 1) * jnp.log1p(-rare))
        outcome = jnp.where(chance > 0.5, trials - 1, 1)
        return outcome[None], jnp.where(trials * rare < 1, once, 1)[None]

    def _weighed(
        self, z: Array, trials: Array, chance: Array, yes: Array, no: Array, kept: Any
    ) -> tuple[Array, Array]:
        """A count proposed with the chances `yes` and `no`, which rises with `z`."""
        flip, whole = yes > no, jnp.floor(trials)
        law = _binomial(whole, jnp.minimum(yes, no))
        count, log_chance = _propose(jnp.where(flip, -z, z), law, kept)
        count = jnp.where(flip, whole - count, count)
        valid = (trials >= 0) & (chance >= 0) & (chance <= 1)
        return jnp.where(valid, count, jnp.nan), self.log_mass(count, trials, chance) - log_chance


@dataclasses.dataclass(frozen=True)
class Bernoulli(Law):
    """Both outcomes are weighed by the look-ahead. A chance beyond 0 or 1 is a certainty."""

    whole: ClassVar[bool] = True
    chooses: ClassVar[bool] = True

    def log_mass(self, draw: Array, *args: Any) -> Array:
        return jnp.log(jnp.minimum(jnp.where(draw > 0, args[0], 1 - args[0]), 1))

    def draw(self, normals: Array, *args: Any) -> tuple[Array, Array]:
        return self._inverted(normals[0], args[0], 1 - args[0]), jnp.zeros_like(normals[0])

    def relaxed(self, control: Array, *args: Any) -> Relaxed:
        return Binomial().relaxed(control, 1.0, jnp.clip(args[0], 0, 1))

    def draw_tilted(self, normals: Array, look: Look, *args: Any) -> Tilted:
        chance, centre = jnp.clip(args[0], 0, 1), self.relaxed(look.control, *args).value
        theta = jnp.clip(
            look.slope - look.curvature * (0.5 - centre), -_LARGEST_TILT, _LARGEST_TILT
        )
        draw = self._inverted(normals[0], *_tilted(chance, jnp.where(look.from_prior, 0, theta)))
        lean = theta * draw - jnp.log(1 - chance + chance * jnp.exp(theta))
        return Tilted(draw, draw - centre, jnp.where(look.from_prior, 0, -lean), lean)

    def side_outcomes(self, *args: Any) -> tuple[Array, Array]:
        return Binomial().side_outcomes(1.0, args[0])

    def _inverted(self, z: Array, yes: Array, no: Array) -> Array:
        tail = lax.erfc(jnp.where(yes > no, -z, z) * 0.5**0.5) / 2
        return jnp.where(yes > no, tail >= no, tail < yes).astype(z.dtype)
