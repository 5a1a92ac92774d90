"""The parameters as a function of a vector `w` for the shared ones, and one `u` for each series.

Given the shared parameters, a series' own have about the product of two normal laws: one for its
likelihood, which a pilot found, and one for the prior there, which is read afresh each time. So `u`
is centred where the data are strong and not where the prior is, and a spread near zero makes no
funnel. Any such map is a change of variables: its errors cost time, not bias.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsmooth.bayes.joint import JointProblem
from jaxsmooth.model.problem import Conditional
from jaxsmooth.toolbox.arrow import Layout
from jaxsmooth.toolbox.backend.matrices import inverse_root, product

# Where `u` moves a value by fewer roundings than this, there is no posterior mass. Values that all
# round to their prior's centre would otherwise make a spike.
_FINEST = 4
# On the log scale, a precision changes by less than this.
_MOST_GROWTH = 4.0


class Frame(NamedTuple):
    """About `centre`, a `z`. The shared entries move by `root w`.

    With `r` a series' own move, less `follows` times the shared one, its log-likelihood gains about
    `slope . r - r' precision r / 2`. The log of that gain's size has the slope `growth` in the
    shared move. The prior is read at `width` either side of the centre.
    """

    centre: Any
    root: Any
    width: Any
    slope: Any
    precision: Any
    follows: Any
    growth: Any


class Pace(NamedTuple):
    """The usual size and number of leapfrog steps, and the `candidates` of a blocked step.

    Unless a chain `walks`, it draws afresh.
    """

    step: Any
    leaps: Any
    walks: Any
    candidates: Any = np.int32(1)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class FramedProblem(JointProblem):
    """Its `law` is that of `w`. Under a Hamiltonian kernel, `noise` has each series' `NoiseMap`."""

    frame: Any = None
    noise: Any = None
    pace: Any = None
    memory: Any = None

    @property
    def layout(self) -> Layout:
        return self.parameters.layout(self.free, self.num_series)

    @property
    def passes(self) -> int:
        """A gradient takes four."""
        if self.pace is None:
            return 1
        return 4 * int(self.pace.leaps + 3) if self.is_wide else 2 * int(self.pace.candidates)

    @property
    def is_wide(self) -> bool:
        return self.noise is not None

    def typical(self) -> Conditional:
        return self.given_parameters if self.frame is None else self.at(self.frame.centre)[0]

    def in_frame(self, frame: Frame) -> "FramedProblem":
        return dataclasses.replace(self, frame=frame)

    def place(self, w: Array, u: Array) -> tuple[Array, Array]:
        """`z`, and the log Jacobian of `u`. That of `w` is constant."""
        return self.placing(w)(u)

    def placing(self, w: Array) -> Callable[[Array], tuple[Array, Array]]:
        """The same as a function of `u`, with the prior read once."""
        layout, frame = self.layout, self.frame
        moved = product(frame.root, w)
        shared, own = frame.centre[layout.shared] + moved, frame.centre[layout.own]
        if not own.size:
            return lambda u: (shared, jnp.zeros(()))
        order = np.argsort(np.append(layout.shared, layout.own))

        def joined(own: Array) -> Array:
            return jnp.append(shared, own)[order]

        size = own.shape[1]
        nudges = np.kron([[1], [-1]], np.eye(size))[:, None] * frame.width[None]
        forces = jax.vmap(jax.grad(lambda own: self.at(joined(own))[1]))(own[None] + nudges)
        forces = jnp.where(jnp.isfinite(forces), forces, 0)
        bends = (forces[size:] - forces[:size]).swapaxes(0, 1) / (2 * frame.width[..., None])
        followed = (frame.follows * moved[None, None]).sum(-1)
        factors = jnp.exp(_MOST_GROWTH * jnp.tanh(product(frame.growth, moved) / _MOST_GROWTH))
        pulls = factors[:, None] * (frame.slope + jax.vmap(product)(frame.precision, followed))
        precisions = factors[:, None, None] * frame.precision
        limited = (jnp.isfinite(self.bounds[0]) | jnp.isfinite(self.bounds[1]))[layout.own]

        def place(u: Array) -> tuple[Array, Array]:
            gaps, scales = jax.vmap(_own_move)(precisions, bends, pulls + forces.mean(0), u)
            sizes = jnp.maximum(jnp.maximum(jnp.abs(own), jnp.abs(own + gaps)), limited)
            resolved = (scales > _FINEST * jnp.finfo(scales.dtype).eps * sizes).all()
            return joined(own + gaps), jnp.where(resolved, jnp.log(scales).sum(), -jnp.inf)

        return place


def _own_move(precision: Array, bend: Array, pull: Array, u: Array) -> tuple[Array, Array]:
    """A prior that is convex here, as a Student's is in its tails, adds no precision."""
    if len(u) == 1:
        bend = jnp.maximum(bend, 0)
    else:
        bend = (bend + bend.T) / 2
        bend *= jnp.isfinite(inverse_root(lax.stop_gradient(bend + precision / 2))).all()
    inverse = inverse_root(precision + bend)
    return product(inverse, product(inverse.T, pull) + u), jnp.diag(inverse)
