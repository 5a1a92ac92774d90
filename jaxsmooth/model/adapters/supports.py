"""Where a distribution of NumPyro, Distrax or TensorFlow Probability has mass.

Outside that, `log_prob` may be NaN or even finite, and each library tells the support in its own
way.
"""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

# Laws that do not tell their bounds.
_BOUNDS = dict.fromkeys(("Gamma", "Poisson", "Geometric", "NegativeBinomial"), (0, np.inf))
_BOUNDS |= dict.fromkeys(("Beta", "Bernoulli"), (0, 1))
_DISCRETE = ("Poisson", "Geometric", "NegativeBinomial", "Bernoulli")
# Laws that are positive everywhere or periodic, or whose own `log_prob` is `-inf` outside.
_SOUND = ("Normal", "Laplace", "Logistic", "Gumbel", "StudentT", "Cauchy", "VonMises", "Uniform")
_SOUND += ("MultivariateNormal", "Deterministic", "Delta", "Softmax")  # type: ignore[assignment]


# Shares that were written down to two decimals may miss a sum of one by this much.
_ROUNDED_SUM = 0.05


class Support(NamedTuple):
    """Whether each event of a value is inside, and a point that is."""

    inside: Callable[[Array], Array]
    point: Callable[[Array], Any]


def support_of(distribution: Any) -> Support:
    name = type(distribution).__name__.lstrip("_")
    rank = len(getattr(distribution, "event_shape", ()))

    def each_event(holds: Array) -> Array:
        return holds.all(tuple(range(-rank, 0)))

    def between(low: Any, high: Any, point: Any) -> Support:
        return Support(lambda x: each_event((x >= low) & (x <= high)), lambda x: point)

    if hasattr(constraint := getattr(distribution, "support", None), "feasible_like"):
        if name == "VonMises":
            return between(-np.inf, np.inf, 0)
        return _of_constraint(constraint, rank)
    if name.startswith("Uniform"):
        return between(
            distribution.low, distribution.high, (distribution.low + distribution.high) / 2
        )
    if name.startswith(_SOUND):
        return between(-np.inf, np.inf, 0)
    if name in _BOUNDS:
        return between(*_BOUNDS[name], 0 if name in _DISCRETE else 0.5)
    if name in ("Binomial", "BetaBinomial"):
        return between(0, distribution.total_count, 0)
    if name == "Categorical":
        logits = (
            distribution.logits_parameter()
            if hasattr(distribution, "logits_parameter")
            else distribution.logits
        )
        return between(0, logits.shape[-1] - 1, 0)
    if name in ("Multinomial", "DirichletMultinomial", "OneHotCategorical"):
        return _of_counts(1 if name == "OneHotCategorical" else distribution.total_count)
    if name == "Dirichlet":
        box = between(0, 1, 1 / distribution.event_shape[-1])
        return box._replace(
            inside=lambda x: box.inside(x) & (jnp.abs(x.sum(-1) - 1) < _ROUNDED_SUM)
        )
    if name in ("Independent", "Sample"):
        parts = support_of(distribution.distribution)
        return Support(lambda x: _all_beyond(parts.inside(x), x.ndim - rank), parts.point)
    if name in ("Transformed", "TransformedDistribution"):
        base, bijector = support_of(distribution.distribution), distribution.bijector
        return Support(
            lambda x: base.inside(bijector.inverse(x * 1.0)),
            lambda x: bijector.forward(
                jnp.broadcast_to(base.point(x), (like := bijector.inverse(x * 1.0)).shape).astype(
                    like.dtype
                )
            ),
        )
    if name == "MixtureSameFamily":
        if (
            type(distribution.components_distribution)
            .__name__.lstrip("_")
            .startswith(_SOUND + _DISCRETE)
        ):
            return between(-np.inf, np.inf, 0)
    else:
        with contextlib.suppress(AttributeError, NotImplementedError):
            if (onto := distribution.experimental_default_event_space_bijector()) is not None:
                return Support(
                    lambda x: _all_beyond(
                        ~jnp.isnan(onto.inverse(x.astype(distribution.dtype))), x.ndim - rank
                    ),
                    lambda x: onto.forward(
                        jnp.zeros_like(onto.inverse(x.astype(distribution.dtype)))
                    ),
                )
    raise ValueError(
        f"The support of {name} cannot be read, and outside it log_prob may be finite. Write that "
        "density yourself in a js.Model, with -inf where it has no mass."
    )


def _of_counts(total: Any) -> Support:
    def point(x: Array) -> Array:
        return jnp.zeros(x.shape).at[..., 0].set(jnp.broadcast_to(total, x.shape[:-1]))

    return Support(lambda x: ((x >= 0) & (x % 1 == 0)).all(-1) & (x.sum(-1) == total), point)


def _of_constraint(constraint: Any, rank: int) -> Support:
    def inside(x: Array) -> Array:
        if constraint.is_discrete and not rank:
            return constraint(jnp.floor(x))
        # A bound itself is left to log_prob, since many laws have a density there.
        bounds = [getattr(constraint, name, None) for name in ("lower_bound", "upper_bound")]
        found = constraint(x)
        for bound in bounds:
            found = found if bound is None else found | (x == bound)
        return _all_beyond(found, x.ndim - rank)

    return Support(inside, lambda x: constraint.feasible_like(jnp.zeros(x.shape)))


def _all_beyond(holds: Array, axes: int) -> Array:
    return holds.all(tuple(range(axes, holds.ndim)))
