"""Models built from the distributions of other libraries. None of them is imported here."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsmooth.model.adapters.densities import draw, log_observed, log_prob
from jaxsmooth.model.model import Model, Proposal
from jaxsmooth.model.shapes import check_function
from jaxsmooth.toolbox import arguments, trees
from jaxsmooth.toolbox.trees import Tree


def from_distributions(
    initial: Callable[..., Any],
    transition: Callable[..., Any],
    observation: Callable[..., Any],
    *,
    proposal: Callable[..., Any] | None = None,
    observes_initial: bool = False,
) -> Model:
    """A model from functions that return NumPyro, Distrax or TensorFlow Probability distributions.

    Each sampler and its density come from one distribution, so they cannot disagree. A function may
    also return a dict of independent distributions, and a batch of them counts as independent
    components. Missing entries of `y` are left out when its components are independent or jointly
    normal. A value outside a distribution's support has density zero, whatever its `log_prob` says.

    Args:
        initial: `(params) -> distribution of x_0`.
        transition: `(x, params, u) -> distribution of x_next`.
        observation: `(x, params, u) -> distribution of y`.
        proposal: `(x, y, params, u) -> distribution of x_next`.
        observes_initial: whether `y_1` observes the initial draw, as in most other libraries.
    """
    return Model(
        sample_initial=_sampler(initial),
        sample_transition=_sampler(transition),
        log_observation=_density(observation, log_observed),
        log_transition=_density(transition, log_prob),
        log_initial=_density(initial, log_prob),
        proposal=None
        if proposal is None
        else Proposal(_sampler(proposal), _density(proposal, log_prob)),
        sample_observation=_sampler(observation),
        observes_initial=observes_initial,
    )


def from_dynamax(ssm: Any) -> Model:
    """A model from a dynamax state space model, to be used with its own `params`.

    dynamax observes the first state, so its states are rows `1..T` of a path here.
    """
    return from_distributions(
        lambda params: ssm.initial_distribution(params, None),
        lambda x, params, u: ssm.transition_distribution(params, x, u),
        lambda x, params, u: ssm.emission_distribution(params, x, u),
        observes_initial=True,
    )


def from_noise(
    initial: Callable[..., Tree],
    transition: Callable[..., Tree],
    log_observation: Callable[..., Tree],
    *,
    initial_noise: Tree = (),
    noise: Tree = (),
    sample_observation: Callable[..., Tree] | None = None,
    observes_initial: bool = False,
) -> Model:
    """A model written as a function of its standard normal noise, which the guide can always read.

    Args:
        initial: `(z, params) -> x_0`.
        transition: `(z, x, params, u) -> x_next`.
        log_observation: `(y, x, params, u) -> scalar`.
        initial_noise: the shape of the `z` of `initial`, or a dict of shapes.
        noise: the same for `transition`.
        sample_observation: as in `js.Model`.
        observes_initial: as in `js.Model`.

    Example:
        >>> from jax.scipy.stats import norm
        >>> smooth_trend = js.from_noise(
        ...     lambda z, p: 10 * z,
        ...     lambda z, x, p, u: jnp.array([x[0] + x[1], x[1] + p["sd"] * z]),
        ...     lambda y, x, p, u: norm.logpdf(y, x[0]),
        ...     initial_noise=2,
        ... )
    """
    check_function("initial", initial)
    check_function("transition", transition)
    first, later = _normals("initial_noise", initial_noise), _normals("noise", noise)
    return Model(
        sample_initial=lambda key, params: initial(first(key), params),
        sample_transition=lambda key, x, params, u: transition(later(key), x, params, u),
        log_observation=log_observation,
        sample_observation=sample_observation,
        observes_initial=observes_initial,
    )


def _normals(name: str, shapes: Tree) -> Callable[[Array], Tree]:
    def described(shape: Any) -> jax.ShapeDtypeStruct:
        sizes = shape if isinstance(shape, tuple) else (shape,)
        return jax.ShapeDtypeStruct(
            tuple(arguments.count(name, size) for size in sizes), jnp.float32
        )

    like = jax.tree.map(described, shapes, is_leaf=lambda node: not isinstance(node, dict))
    return lambda key: trees.unravel(jax.random.normal(key, (trees.size(like),)), like)


def _sampler(make: Callable[..., Any]) -> Callable[..., Tree]:
    def sample(key: Array, *given: Any) -> Tree:
        parts, structure = _flatten(make(*given))
        keys = [key] if len(parts) == 1 else list(jax.random.split(key, len(parts)))
        return structure.unflatten(map(draw, parts, keys))

    return sample


def _density(
    make: Callable[..., Any], log_part: Callable[[Any, Array], Array]
) -> Callable[..., Array]:
    def log_density(value: Tree, *given: Any) -> Array:
        parts, structure = _flatten(make(*given))
        return jnp.stack(list(map(log_part, parts, structure.flatten_up_to(value)))).sum()

    return log_density


def _flatten(distributions: Any) -> tuple[list[Any], Any]:
    parts, structure = jax.tree.flatten(distributions, is_leaf=lambda d: hasattr(d, "log_prob"))
    if not parts or not all(hasattr(part, "log_prob") for part in parts):
        raise TypeError(
            "from_distributions needs functions that return distributions, with sample and "
            f"log_prob, but one returned a {type(distributions).__name__}."
        )
    return parts, structure
