"""The parameters as a function of a vector `w` for the shared ones, and one `u` for each series.

Given the shared parameters, a series' own have about the product of two normal laws: one for its
likelihood, which a pilot found, and one for the prior there, which is read afresh each time. So `u`
is centred where the data are strong and not where the prior is, and a spread near zero makes no
funnel (Papaspiliopoulos, Roberts and Sköld, 2007). Any such map is a change of variables: its
errors cost time, not bias.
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

# On the log scale, a precision changes by less than this.
_MOST_GROWTH = 4.0
# A scale of fewer roundings than this is lost in them.
_LEAST_SCALE = 16


class Preconditioner(NamedTuple):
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


class StepSettings(NamedTuple):
    """The usual size and number of leapfrog steps, and the `candidates` of a blocked step.

    Unless a chain `walks`, it draws afresh.
    """

    step: Any
    num_leapfrogs: Any
    walks: Any
    candidates: Any = np.int32(1)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class PreconditionedProblem(JointProblem):
    """Its `law` is that of `w`. Under a Hamiltonian kernel, `noise` has each series' `NoiseMap`."""

    preconditioner: Any = None
    noise: Any = None
    step_settings: Any = None
    autocorrelation_time: Any = None

    @property
    def layout(self) -> Layout:
        return self.parameters.layout(self.free, self.num_series)

    @property
    def passes(self) -> int:
        """A gradient takes four."""
        if self.step_settings is None:
            return 1
        return (
            4 * int(self.step_settings.num_leapfrogs + 3)
            if self.is_wide
            else 2 * int(self.step_settings.candidates)
        )

    @property
    def is_wide(self) -> bool:
        return self.noise is not None

    def typical(self) -> Conditional:
        return (
            self.given_parameters
            if self.preconditioner is None
            else self.at(self.preconditioner.centre)[0]
        )

    def with_preconditioner(self, preconditioner: Preconditioner) -> "PreconditionedProblem":
        return dataclasses.replace(self, preconditioner=preconditioner)

    def place(self, w: Array, u: Array) -> tuple[Array, Array]:
        """`z`, and the log Jacobian of `u`. That of `w` is constant."""
        return self.placing(w)(u)

    def placing(self, w: Array) -> Callable[[Array], tuple[Array, Array]]:
        """The same as a function of `u`, with the prior read once."""
        layout, preconditioner = self.layout, self.preconditioner
        moved = product(preconditioner.root, w)
        shared = preconditioner.centre[layout.shared] + moved
        own = preconditioner.centre[layout.own]
        if not own.size:
            return lambda u: (shared, jnp.zeros(()))
        order = np.argsort(np.append(layout.shared, layout.own))

        def joined(own: Array) -> Array:
            return jnp.append(shared, own)[order]

        size = own.shape[1]
        nudges = np.kron([[1], [-1]], np.eye(size))[:, None] * preconditioner.width[None]
        forces = jax.vmap(jax.grad(lambda own: self.at(joined(own))[1]))(own[None] + nudges)
        forces = jnp.where(jnp.isfinite(forces), forces, 0)
        curvatures = (forces[size:] - forces[:size]).swapaxes(0, 1) / (
            2 * preconditioner.width[..., None]
        )
        followed = (preconditioner.follows * moved[None, None]).sum(-1)
        factors = jnp.exp(
            _MOST_GROWTH * jnp.tanh(product(preconditioner.growth, moved) / _MOST_GROWTH)
        )
        pulls = factors[:, None] * (
            preconditioner.slope + jax.vmap(product)(preconditioner.precision, followed)
        )
        precisions = factors[:, None, None] * preconditioner.precision
        limited = self.constrained[layout.own]

        def place(u: Array) -> tuple[Array, Array]:
            gaps, scales = jax.vmap(_own_move)(precisions, curvatures, pulls + forces.mean(0), u)
            sizes = jnp.maximum(jnp.maximum(jnp.abs(own), jnp.abs(own + gaps)), limited)
            # Where `u` moves a value by no more than round-off, there is no posterior mass. Values
            # that all round to their prior's centre would otherwise make a spike.
            resolved = (scales > _LEAST_SCALE * jnp.finfo(scales.dtype).eps * sizes).all()
            return joined(own + gaps), jnp.where(resolved, jnp.log(scales).sum(), -jnp.inf)

        return place


def _own_move(precision: Array, curvature: Array, pull: Array, u: Array) -> tuple[Array, Array]:
    """A prior that is convex here, as a Student's is in its tails, adds no precision."""
    if len(u) == 1:
        curvature = jnp.maximum(curvature, 0)
    else:
        curvature = (curvature + curvature.T) / 2
        curvature *= jnp.isfinite(inverse_root(lax.stop_gradient(curvature + precision / 2))).all()
    inverse = inverse_root(precision + curvature)
    return product(inverse, product(inverse.T, pull) + u), jnp.diag(inverse)
