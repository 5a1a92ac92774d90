"""Normal, uniform, gamma and Student draws. Beta, Dirichlet and others are built from them."""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtr, ndtri

from jaxsmooth.tracing.laws import masses
from jaxsmooth.tracing.laws.law import Law, Look, Relaxed, Tilted, tilt

# A gamma is drawn at a shape this much larger, where its cube root is close to normal, and each of
# as many uniforms then takes one off.
_BOOSTS = 3
# The cube root of a gamma is nearly normal.
_POWER = 3.0
# The steps toward the mode of a law times its look-ahead.
_STEPS = 3
# A look-ahead with this curvature over a gamma's mean gives zero `exp(-4)` of its peak.
_STRONG_CURVATURE = 8.0
# A step moves the log of a gamma's mean by at most this.
_FURTHEST = 3.0
# Whole numbers get even chances only if each stands for this many of the uniforms that there are.
_REALS_FOR_A_VALUE = 256


@dataclasses.dataclass(frozen=True)
class Normal(Law):
    """A standard normal. Times a look-ahead it is normal still, so its guide is exact."""

    def log_mass(self, draw: Array, *args: Any) -> Array:
        return -(draw**2) / 2 - masses.LOG_ROOT_TWO_PI

    def draw(self, normals: Array, *args: Any) -> tuple[Array, Array]:
        return normals[0], jnp.zeros_like(normals[0])

    def relaxed(self, control: Array, *args: Any) -> Relaxed:
        return Relaxed(control, jnp.ones_like(control))

    def draw_tilted(self, normals: Array, look: Look, *args: Any) -> Tilted:
        precision = 1 + look.curvature
        centre, root = (look.slope + look.curvature * look.control) / precision, jnp.sqrt(precision)
        z = jnp.where(look.from_prior, normals[0], centre + normals[0] / root)
        white = jnp.where(look.from_prior, (z - centre) * root, normals[0])
        lean = (z - white) * (z + white) / 2 + jnp.log(root)
        return Tilted(z, z - look.control, jnp.where(look.from_prior, 0, -lean), lean)


@dataclasses.dataclass(frozen=True)
class Uniform(Normal):
    """Between two bounds, as a function of a normal. JAX builds many other laws on it."""

    def output(self, draw: Array, *args: Any) -> Array:
        (lower, upper), limits = args, jnp.finfo(draw.dtype)
        share = jnp.clip(ndtr(draw), limits.tiny, 1 - limits.eps)
        return jnp.maximum(lower, lower + share * (upper - lower))

    def drawn(self, output: Array, *args: Any) -> Array:
        return ndtri((output - args[0]) / (args[1] - args[0]))


@dataclasses.dataclass(frozen=True)
class WholeUniform(Uniform):
    """From the lower bound up to but not including the upper."""

    whole: ClassVar[bool] = True
    chooses: ClassVar[bool] = True

    def is_held(self, *args: Any) -> Any:
        largest = 1 / jnp.finfo(args[0].dtype).eps
        near = jnp.maximum(jnp.abs(args[0]), jnp.abs(args[1])) <= largest
        return near & (args[1] - args[0] <= largest / _REALS_FOR_A_VALUE)

    def output(self, draw: Array, *args: Any) -> Array:
        size = jnp.maximum(args[1] - args[0], 1)
        return args[0] + jnp.minimum(jnp.floor(ndtr(draw) * size), size - 1)

    def relaxed_output(self, value: Array, *args: Any) -> Array:
        return super().output(value, args[0], jnp.maximum(args[1] - 1, args[0]))

    def drawn(self, output: Array, *args: Any) -> Array:
        return super().drawn(output + 0.5, args[0], jnp.maximum(args[1], args[0] + 1))


def _gamma_ratio(normals: Array, shape: Array) -> tuple[Array, Array]:
    """The log of a gamma over its mean, and its log weight: Marsaglia and Tsang's (2000) proposal,
    weighed in place of being rejected."""
    large = shape + _BOOSTS
    scale = large - 1 / 3
    # The proposal's tails are a little too heavy, and a slightly narrower one fits better.
    width = 1 - 1 / (18 * large)
    z = width * normals[0]
    t = z * lax.rsqrt(9 * scale)
    inside = t > -1
    t = jnp.where(inside, t, 0)
    series = masses.polynomial([(-1) ** i / (i + 4) for i in range(masses.terms(8, 20))], t)
    rest = jnp.where(
        jnp.abs(t) < 0.15, -(t**4) * series, jnp.log1p(t) - t * (1 - t * (1 / 2 - t / 3))
    )
    constant = (large - 0.5) * jnp.log1p(-1 / (3 * large)) + 1 / 3 - masses.stirling_error(large)
    log_weight = 3 * scale * rest + constant + (normals[0] ** 2 - z**2) / 2 + jnp.log(width)
    log_ratio = jnp.log1p((_BOOSTS - 1 / 3) / shape) + 3 * jnp.log1p(t)
    for index in range(_BOOSTS):
        log_ratio += jnp.log(lax.erfc(-normals[1 + index] * 0.5**0.5) / 2) / (shape + index)
    return jnp.where(shape > 0, log_ratio, jnp.nan), jnp.where(inside, log_weight, -jnp.inf)


@dataclasses.dataclass(frozen=True)
class Gamma(Law):
    """Of unit rate. The draw is the log of its ratio to the shape, which cannot underflow.

    With no argument it is the exponential. A tilt multiplies its mean. At a shape of zero the value
    is zero for certain, and so is the draw.
    """

    spares: ClassVar[int] = _BOOSTS
    rejects: ClassVar[bool] = True

    def log_mass(self, draw: Array, *args: Any) -> Array:
        return _unless_certain(args, masses.log_gamma_ratio(draw, _some_shape(args)))

    def draw(self, normals: Array, *args: Any) -> tuple[Array, Array]:
        return _unless_certain(args, _gamma_ratio(normals, _some_shape(args)))

    def output(self, draw: Array, *args: Any) -> Array:
        return _shape(args) * jnp.exp(draw)

    def drawn(self, output: Array, *args: Any) -> Array:
        return _unless_certain(args, jnp.log(output / _some_shape(args)))

    def relaxed(self, control: Array, *args: Any) -> Relaxed:
        mean = _shape(args) * jnp.exp(_unless_certain(args, self._tilt(control, _some_shape(args))))
        return Relaxed(mean, mean**2 / _some_shape(args))

    def relaxed_output(self, value: Array, *args: Any) -> Array:
        return value

    def draw_tilted(self, normals: Array, look: Look, *args: Any) -> Tilted:
        shape = _some_shape(args)
        centre = self.relaxed(look.control, shape).value
        theta, guided = self._matched(look, shape, centre)
        ratio, log_weight = _gamma_ratio(normals, jnp.where(look.from_prior, shape, guided))
        draw = ratio + jnp.where(look.from_prior, 0, theta)
        lean = masses.log_gamma_ratio(draw - theta, guided) - self.log_mass(draw, shape)
        log_weight -= jnp.where(look.from_prior, 0, lean)
        gap = self.output(draw, shape) - centre
        return _unless_certain(args, Tilted(draw, gap, log_weight, lean))

    def _tilt(self, control: Array, shape: Array) -> Array:
        return tilt(control * lax.rsqrt(shape), _POWER)

    def _matched(self, look: Look, shape: Array, centre: Array) -> tuple[Array, Array]:
        """The tilt and the shape of the gamma with the same mode and curvature on the log scale."""
        rate = 1 - look.slope - look.curvature * centre
        root = jnp.sqrt(rate**2 + 4 * look.curvature * shape)
        mean = jnp.where(rate > 0, 2 * shape / (rate + root), (root - rate) / (2 * look.curvature))
        # A slope with no curvature could promise without end.
        most = jnp.log(jnp.maximum(centre / shape, 1))
        theta = jnp.minimum(jnp.log(mean / shape), most + _FURTHEST)
        return theta, _narrower(shape, look.curvature * (shape * jnp.exp(theta)) ** 2)


def _narrower(shape: Array, more: Array) -> Array:
    """A larger shape starves the values near zero, which only a strong curvature rules out."""
    return shape + more / (1 + (_STRONG_CURVATURE / more) ** 4)


@dataclasses.dataclass(frozen=True)
class LogGamma(Gamma):
    """The same for a sampler that takes the log, as the beta's and the Dirichlet's do."""

    def output(self, draw: Array, *args: Any) -> Array:
        return jnp.log(args[0]) + draw

    def drawn(self, output: Array, *args: Any) -> Array:
        return _unless_certain(args, output - jnp.log(args[0]))

    def relaxed(self, control: Array, *args: Any) -> Relaxed:
        shape = _some_shape(args)
        value = self.output(self._tilt(control, shape), shape)
        variance = _unless_certain(args, jnp.exp(-jnp.maximum(value, jnp.log(shape) - _FURTHEST)))
        return Relaxed(jnp.where(args[0] == 0, -jnp.inf, value), variance)

    def _matched(self, look: Look, shape: Array, centre: Array) -> tuple[Array, Array]:
        mean, pull = jnp.exp(centre), shape + look.slope
        # The mode solves `mean exp(step) + curvature step = pull`. Both of these lie above it, and
        # from there Newton's steps cannot overshoot.
        step = jnp.minimum(
            (pull - mean) / (mean + look.curvature), jnp.log(jnp.maximum(pull / mean, 1))
        )
        for _ in range(_STEPS):
            moved = mean * jnp.exp(step)
            step += (pull - moved - look.curvature * step) / (moved + look.curvature)
        theta = centre - jnp.log(shape) + jnp.maximum(step, -_FURTHEST)
        return theta, shape * jnp.exp(theta) + look.curvature


def _shape(args: tuple[Any, ...]) -> Array:
    return args[0] if args else jnp.ones(())


def _some_shape(args: tuple[Any, ...]) -> Array:
    """One in the place of zero, where the formulas and their derivatives would be NaN."""
    return jnp.where(_shape(args) == 0, 1, _shape(args))


def _unless_certain(args: tuple[Any, ...], values: Any) -> Any:
    return jax.tree.map(lambda value: jnp.where(_shape(args) == 0, 0, value), values)


@dataclasses.dataclass(frozen=True)
class Student(Law):
    """Of its degrees of freedom. The guide is a Student too, nearer normal as data tell more."""

    spares: ClassVar[int] = 1 + _BOOSTS
    rejects: ClassVar[bool] = True

    def log_mass(self, draw: Array, *args: Any) -> Array:
        return masses.log_student(draw, *args)

    def draw(self, normals: Array, *args: Any) -> tuple[Array, Array]:
        log_ratio, log_weight = _gamma_ratio(normals[1:], args[0] / 2)
        return normals[0] * jnp.exp(-log_ratio / 2), log_weight

    def relaxed(self, control: Array, *args: Any) -> Relaxed:
        (degrees,), reach = args, control**2 / (args[0] + 1)
        far = reach > 1e-3
        growth = jnp.where(far, jnp.expm1(reach) / jnp.where(far, reach, 1), 1 + reach / 2)
        value = control * jnp.sqrt(growth * degrees / (degrees + 1))
        return Relaxed(value, 1 + value**2 / degrees)

    def draw_tilted(self, normals: Array, look: Look, *args: Any) -> Tilted:
        (degrees,), planned = args, self.relaxed(look.control, *args).value
        centre, pull = planned, look.slope + look.curvature * planned
        for _ in range(_STEPS):  # Expectation-maximisation, over the hidden precision.
            precision = (degrees + 1) / (degrees + centre**2)
            centre = pull / (precision + look.curvature)
        own = precision * degrees / (degrees + 1)
        scale, guided = lax.rsqrt(own + look.curvature), degrees * (1 + look.curvature / own)
        white, log_weight = self.draw(normals, jnp.where(look.from_prior, degrees, guided))
        draw = jnp.where(look.from_prior, white, centre + scale * white)
        white = jnp.where(look.from_prior, (draw - centre) / scale, white)
        lean = self.log_mass(white, guided) - jnp.log(scale) - self.log_mass(draw, degrees)
        return Tilted(draw, draw - planned, log_weight - jnp.where(look.from_prior, 0, lean), lean)
