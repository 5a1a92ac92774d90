"""The guide as a value that a user holds."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsmooth.guides import guide as guiding
from jaxsmooth.guides.guide import Diagnostic, blank_guide
from jaxsmooth.guides.proposals import follow_guide, is_exact
from jaxsmooth.model import reporting
from jaxsmooth.model.problem import Conditional, SomeConditional
from jaxsmooth.model.status import Status
from jaxsmooth.toolbox import trees
from jaxsmooth.toolbox.backend.programs import Jitted
from jaxsmooth.toolbox.trees import Tree
from jaxsmooth.tracing import form


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Guide:
    """An approximation of the smoothing law, from `js.build_guide`. It is a pytree.

    On a panel, each attribute has a leading series axis.

    Attributes:
        mode: the path `x_0..x_T` about which it is expanded, in reals. For a state with regimes it
            is the mean.

    Its other field (`proposal`) is the library's own, and may change.
    """

    mode: Tree
    proposal: guiding.Guide

    @property
    def status(self) -> Array:
        """`Status.GUIDE_IN_DOUBT` if it failed a diagnostic, and else `Status.OK`."""
        return jnp.where(self.proposal.diagnostic != 0, jnp.int32(Status.GUIDE_IN_DOUBT), 0)

    @property
    def log_likelihood(self) -> Array:
        """Laplace's approximation of `log p(ys)`. It has no derivative: see `js.log_likelihood`."""
        return self.proposal.log_scale

    def __repr__(self) -> str:
        shapes = jax.tree.map(lambda leaf: getattr(leaf, "shape", leaf), self.mode)
        known = isinstance(self.proposal.diagnostic, Array | np.ndarray) and not trees.is_traced(
            self
        )
        worst = Diagnostic(int(np.max(self.proposal.diagnostic))) if known else Diagnostic.NONE
        return (
            f"Guide(mode with shape {shapes}{f', in doubt since {worst.reason}' if worst else ''})"
        )


@Jitted
def hold(target: Conditional) -> Guide:
    """The target's guide."""

    def mode(problem: Any) -> Tree:
        path = trees.unravel(problem.guide.over_time("state"), problem.state_shape())
        return reporting.points(problem, path)

    return Guide(target.each_series(mode, wide=True), target.guide)


def attach(target: SomeConditional, guide: Any) -> SomeConditional:
    """The target with this guide, which may have been built for other parameters or data."""
    if not isinstance(guide, Guide):
        raise TypeError(f"guide must come from js.build_guide, but is a {type(guide).__name__}.")
    if reason := form.obstacle(target.one_series()):
        raise ValueError(f"This model cannot use a guide: {reason}. Leave guide out.")
    own, found, wanted = guide.proposal, guide.mode, reporting.point_shape(target)
    if not own.switches:
        found, wanted = (found, own[:2]), (wanted, blank_guide(target)[:2])
    if _shapes(found) != _shapes(wanted):
        paths = (
            jax.tree.map(lambda x: x.shape, x) for x in (guide.mode, reporting.point_shape(target))
        )
        raise ValueError(
            "This guide is for another model, or other shapes: its paths have {}, and these {}. "
            "Build one for this model and these data; for a batch of guides use jax.vmap.".format(
                *paths
            )
        )
    target = target.with_guide(own)
    return target.with_guide(follow_guide(target)) if is_exact(own) else target


def _shapes(tree: Tree) -> Any:
    return jax.tree.structure(tree), [leaf.shape for leaf in jax.tree.leaves(tree)]
