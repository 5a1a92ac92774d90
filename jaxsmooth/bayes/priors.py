"""A prior given as a tree of NumPyro, Distrax or TensorFlow Probability distributions."""

import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsmooth.model.constraints import Constraint, constraints_by_leaf, covering
from jaxsmooth.model.parameters import Parameters
from jaxsmooth.toolbox.trees import Tree

# Distrax does not tell a law's support.
_REAL = ("Normal", "Laplace", "Logistic", "Gumbel", "MultivariateNormal")
_BOUNDED = {"Gamma": (0, np.inf), "Beta": (0, 1)}
# A bijector gives its bounds at plus and minus this.
_FAR = 1e30


@dataclasses.dataclass(frozen=True, eq=False)
class Prior:
    """A log density of `params`, from a distribution for each leaf and any `extra` term."""

    laws: tuple[Any, ...]
    extra: Callable[[Tree], Any] | None

    def __call__(self, params: Tree) -> Array:
        total = jnp.zeros(()) if self.extra is None else self.extra(params)
        for law, leaf in zip(self.laws, jax.tree.leaves(params), strict=True):
            if law is not None:
                with jax.numpy_rank_promotion("allow"):
                    total += law.log_prob(leaf).sum()
        return total


def read(
    prior: Tree, extra: Callable[[Tree], Any] | None, parameters: Parameters, constraints: Tree
) -> tuple[Prior, Tree, bool]:
    """The density, the constraints within its supports, and whether it is normalised on those."""
    laws = covering(parameters, prior, "prior", lambda node: hasattr(node, "log_prob"))
    given, normalised = constraints_by_leaf(parameters, constraints), extra is None
    kept: list[Any] = []
    for index, (name, leaf) in enumerate(zip(parameters.names, parameters.reals(), strict=True)):
        law, own = laws[index], given[index]
        if isinstance(law, Constraint) and not law.free:
            given[index] = own = law
        if leaf is None or not np.any(own.free) or (law is None and extra is not None):
            kept.append(None)
            continue
        lower, upper = _checked_bounds(name or "params", law, leaf)
        normalised &= bool(np.all((own.lower <= lower) & (upper <= own.upper) & own.free))
        given[index] = Constraint(
            np.maximum(own.lower, lower), np.minimum(own.upper, upper), own.free
        )
        kept.append(law)
    found = Prior(tuple(kept), extra)
    return found, parameters.structure.unflatten(given), normalised


def _checked_bounds(name: str, law: Any, leaf: Array) -> tuple[np.ndarray, np.ndarray]:
    if law is None:
        raise ValueError(f"prior has no distribution for {name}. Give it one, or js.fixed.")
    if not hasattr(law, "log_prob"):
        raise TypeError(
            f"prior holds {law!r} for {name}. Give a distribution of NumPyro, Distrax or "
            "TensorFlow Probability, or js.fixed; a function goes in log_prior=."
        )
    kind, shape = type(law).__name__, (*law.batch_shape, *law.event_shape)
    if (bounds := _bounds(law)) is None or any(np.isnan(bound).any() for bound in bounds):
        raise ValueError(
            f"The prior of {name} is a {kind}, which is not a density on a known interval for each "
            "entry. Reparameterise the model, or use log_prior= and constraints=."
        )
    ends = leaf.shape[max(leaf.ndim - len(shape), 0) :]
    if len(ends) < len(shape) or any(a not in (1, b) for a, b in zip(shape, ends, strict=True)):
        raise ValueError(
            f"The prior of {name} is a {kind} of shape {shape}, but {name} has shape {leaf.shape}."
        )
    lower, upper = (np.broadcast_to(np.asarray(x, np.float64), leaf.shape) for x in bounds)
    return lower, upper


def _bounds(law: Any) -> tuple[Any, Any] | None:
    name = type(law).__name__
    if name.startswith(("Improper", "Delta", "Deterministic")):
        return None
    if hasattr(getattr(law, "support", None), "feasible_like"):
        return _numpyro_bounds(law)
    if name.startswith("Truncated"):
        return law.low, law.high
    if hasattr(law, "experimental_default_event_space_bijector"):
        onto = law.experimental_default_event_space_bijector()
        if onto is None or onto.forward_min_event_ndims:
            return None
        return _image(onto.forward, (-np.inf, np.inf), law)
    if name.startswith(_REAL):
        return -np.inf, np.inf
    if name == "Uniform":
        return law.low, law.high
    if name in ("Independent", "Transformed") and (inner := _bounds(law.distribution)):
        if name == "Independent":
            return inner
        onto = law.bijector
        onto = onto.bijector if type(onto).__name__ == "Block" else onto
        return None if onto.event_ndims_in else _image(onto.forward, inner, law)
    return _BOUNDED.get(name)


def _numpyro_bounds(law: Any) -> tuple[Any, Any] | None:
    """The `support` of a law built from others may be too wide, or only its first part's."""
    name, support = type(law).__name__, law.support
    if name in ("Independent", "ExpandedDistribution"):
        return _bounds(law.base_dist)
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    bounds = getattr(support, "lower_bound", -np.inf), getattr(support, "upper_bound", np.inf)
    known = type(support).__name__ == "_Real" or any(np.isfinite(x).any() for x in bounds)
    if not known or support.is_discrete or support.event_dim:
        return None
    if name == "TransformedDistribution":
        inner = _bounds(law.base_dist)
        if inner is None or all(np.isinf(bound).all() for bound in inner):
            return inner and bounds
        if any(transform.domain.event_dim for transform in law.transforms):
            return None
        return _image(lambda x: functools.reduce(lambda y, f: f(y), law.transforms, x), inner, law)
    if name == "MixtureGeneral":
        each = enumerate(law.component_distributions)
        return bounds if all(_keeps_to(law, index, part, bounds) for index, part in each) else None
    return bounds


def _keeps_to(mixture: Any, index: int, part: Any, bounds: tuple[Any, Any]) -> bool:
    """Whether a component lies within the mixture's bounds, and adds nothing beyond its own."""
    if (own := _bounds(part)) is None:
        return False
    for edge, limit, outward in zip(own, bounds, (-1, 1), strict=True):
        if np.any(outward * np.asarray(edge) > outward * np.asarray(limit)):
            return False
        if np.any(edge != limit):
            beyond = (edge + np.clip(limit, edge - 1, edge + 1)) / 2
            with warnings.catch_warnings(action="ignore"):  # NumPyro warns of such values.
                if not np.isneginf(mixture.component_log_probs(beyond)[..., index]).all():
                    return False
    return True


def _image(forward: Callable[[Array], Any], bounds: tuple[Any, Any], law: Any) -> tuple[Any, Any]:
    shape = (*law.batch_shape, *law.event_shape)
    ends = np.array([forward(jnp.full(shape, np.clip(x, -_FAR, _FAR), float)) for x in bounds])
    ends = np.where(np.abs(ends) > _FAR**0.5, np.sign(ends + 1e-3) * np.inf, ends)
    return ends.min(0), ends.max(0)
