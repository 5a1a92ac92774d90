"""What the law of one scalar draw offers."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

# Keeps a ratio to a standard deviation finite where a law has no spread.
LEAST_VARIANCE = 1e-6


class Relaxed(NamedTuple):
    """A draw as a smooth function of a control, whose square is about twice its cost.

    `value` is the mean of the law when it is tilted that far, and `variance` is its variance.
    """

    value: Array
    variance: Array


class Look(NamedTuple):
    """What later data say of a draw: a factor `exp(slope gap - curvature gap^2 / 2)`.

    The gap is the draw's distance from its relaxed value at `control`. Where `from_prior` is
    set, the draw comes from its own law all the same.
    """

    control: Array
    slope: Array
    curvature: Array
    from_prior: Array


class Tilted(NamedTuple):
    """A draw from about its law times a look-ahead.

    Attributes:
        log_weight: exactly, of the law over what it was drawn from.
        log_lean: roughly, of the guide over the law, by one formula whichever it was drawn from.
    """

    draw: Array
    gap: Array
    log_weight: Array
    log_lean: Array


class Law:
    """The arguments of each method end in those of the law."""

    #: How many normals a draw takes besides its first.
    spares: ClassVar[int] = 0
    #: How many trailing axes of an argument belong to one draw.
    event_axes: ClassVar[int] = 0
    #: Whether its draws are whole numbers, and whether they pick one of a few options.
    whole: ClassVar[bool] = False
    chooses: ClassVar[bool] = False
    #: Whether the libraries draw it by a rejection loop.
    rejects: ClassVar[bool] = False

    def log_mass(self, draw: Array, *args: Any) -> Array:
        """The log probability of a draw, or its log density if the law is continuous."""
        raise NotImplementedError

    def draw(self, normals: Array, *args: Any) -> tuple[Array, Array]:
        """A draw with no loop, and the log weight that makes it exact."""
        raise NotImplementedError

    def relaxed(self, control: Array, *args: Any) -> Relaxed:
        raise NotImplementedError

    def draw_tilted(self, normals: Array, look: Look, *args: Any) -> Tilted:
        raise NotImplementedError

    def is_held(self, *args: Any) -> Any:
        """Whether a real draw can give each of the sampler's values its own chance."""
        return True

    def side_outcomes(self, *args: Any) -> tuple[Array, Array] | None:
        """Vectors of the draws that may be rare though the law has no tail to lead to them, and of
        their chances where those are small."""
        return None

    def output(self, draw: Array, *args: Any) -> Array:
        """What the sampler is given for a draw."""
        return draw

    def relaxed_output(self, value: Array, *args: Any) -> Array:
        return self.output(value, *args)

    def drawn(self, output: Array, *args: Any) -> Array:
        """Undo `output`."""
        return output


def tilt(reach: Array, power: float) -> Array:
    """The log of the factor on a positive mean that costs `reach^2 / 2` for each unit of it.

    Upward it is the power transform that makes the law nearly normal. Downward it has the same
    second derivative, and never gets to zero.
    """
    up, down = jnp.where(reach > 0, reach, 0), jnp.where(reach > 0, 0, reach)
    return power * jnp.log1p(up / power) + down - down**2 / (2 * power)


def damped(step: Array, beyond: Array) -> Array:
    """Newton's step on a log scale, which overshoots where it goes `beyond` what it has seen."""
    return jnp.minimum(step, beyond) + jnp.log1p(jnp.maximum(step - beyond, 0))
