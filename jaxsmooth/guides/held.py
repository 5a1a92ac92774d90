"""The guide as a value that a user holds."""

import dataclasses
import hashlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsmooth.guides import guide as guiding
from jaxsmooth.guides.guide import Diagnostic, blank_guide
from jaxsmooth.guides.proposals import follow, follow_guide, is_exact
from jaxsmooth.model import reporting
from jaxsmooth.model.problem import Conditional, Problem, SomeConditional
from jaxsmooth.model.status import Status
from jaxsmooth.toolbox import staging, streams, trees
from jaxsmooth.toolbox.backend import keys, loops
from jaxsmooth.toolbox.backend.compiling import run_once
from jaxsmooth.toolbox.backend.programs import Jitted
from jaxsmooth.toolbox.trees import Tree
from jaxsmooth.tracing import fingerprint, form


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Guide:
    """An approximation of the smoothing law, from `js.build_guide`. It is a pytree.

    On a panel, each attribute has a leading series axis.

    Attributes:
        mode: the path `x_0..x_T` about which it is expanded, in reals. For a state with regimes it
            is the mean.

    Its other fields (`proposal`, `stamp`) are the library's own, and may change.
    """

    mode: Tree
    proposal: guiding.Guide
    stamp: Array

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


def hold(target: Conditional) -> Guide:
    """The target's guide, stamped with the problem that it is for."""
    return Guide(_modes(target), target.guide, _stamps(target.with_guide(None), _words(target)))


@Jitted
def _modes(target: Conditional) -> Tree:
    def mode(problem: Any) -> Tree:
        path = trees.unravel(problem.guide.over_time("state"), problem.state_shape())
        return reporting.points(problem, path)

    return target.each_series(mode, wide=True)


def _words(target: Conditional) -> Array:
    """Two words that stand for the model. One that closes over a traced value may be any."""
    functions = [f for f in fingerprint.defining(target.model) if f is not None]
    parts = [f.key if f.digest.has_tracers else f.digest.value for f in functions]
    digest = hashlib.sha256(repr((parts, target.model.observes_initial)).encode()).digest()
    return np.frombuffer(digest[:8], np.uint32)  # type: ignore[return-value]


@run_once
def _stamps(target: Conditional, words: Array) -> Array:
    """For each series, a checksum of the bits of its model, parameters and data."""

    def of_series(problem: Problem) -> Array:
        leaves = jax.tree.leaves((problem.parameters.arrays, problem.steps))
        numbers = trees.ravel([x for x in leaves if not keys.is_key(x)]).astype(jnp.float32)
        bits = jnp.append(lax.bitcast_convert_type(numbers, jnp.uint32), words)
        factors = 2 * jax.random.bits(streams.fixed(8), bits.shape, jnp.uint32) + 1
        # Folding the high half down keeps changes of sign from cancelling in pairs.
        return ((bits ^ (bits >> 16)) * factors).sum(dtype=jnp.uint32)

    return target.each_series(of_series, wide=True)


def with_current_guide(target: SomeConditional, guide: Any) -> SomeConditional:
    """The target with this guide, moved if it was built for another model, parameters or data."""
    stamps, target = _stamps(target.with_guide(None), _words(target)), attach(target, guide)
    if is_exact(target.guide):
        return target
    is_stale = (trees.on_host(stamps) != trees.on_host(guide.stamp)).any()
    moved = staging.only_if(is_stale, lambda: followed(target), target.guide)
    return target.with_guide(trees.to_device(moved))


@Jitted
def followed(target: Conditional) -> guiding.Guide:
    """Its guide after Gauss-Newton steps on its own problem. Where those fail, it stays."""
    old = target.guide._replace(defensive_floors=None)
    new = loops.apart(
        lambda: target.with_guide(old).each_series(lambda one: follow(one, roughly=True))
    )
    lost = (new.log_scale == 0) | ~jnp.isfinite(new.log_scale)  # Zero is a bootstrap guide's.
    return trees.select(lost, old, new)._replace(
        defensive_floors=target.guide.defensive_floors,
        # Bootstrap filters that served for the old data may collapse on these.
        bootstrap_variance=old.bootstrap_variance + jnp.inf,
    )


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
