"""The record of functions that describes a state space model."""

from collections.abc import Callable
from typing import NamedTuple

from jaxsmooth.toolbox.trees import Tree


class Proposal(NamedTuple):
    """A law for the next state that looks at the next observation.

    It must put mass wherever the transition and the observation density both do.

    Attributes:
        sample: `(key, x, y, params, u) -> x_next`.
        log_density: `(x_next, x, y, params, u) -> scalar`.
    """

    sample: Callable[..., Tree]
    log_density: Callable[..., Tree]


class Model(NamedTuple):
    """A state space model, as pure functions of one particle.

    The state `x_0` is unobserved, and `ys` holds `y_1..y_T`. Row `t - 1` of `inputs` is the `u`
    of both the move into `x_t` and the density of `y_t`; without inputs `u` is `None`.

    Attributes:
        sample_initial: `(key, params) -> x_0`.
        sample_transition: `(key, x, params, u) -> x_next`.
        log_observation: `(y, x, params, u) -> scalar`.
        log_transition: `(x_next, x, params, u) -> scalar`. Needed for ancestor and backward
            sampling, proposals and the score.
        log_initial: `(x, params) -> scalar`. Needed for the score.
        proposal: moves the particles in place of the transition at observed steps.
        log_lookahead: `(y_next, x, params, u_next) -> scalar`, a guess of `log p(y_next | x)`
            that steers resampling.
        sample_observation: `(key, x, params, u) -> y`. Needed by `simulate`, `predict` and the
            residuals of `filter`.
        observes_initial: whether `y_1` observes the initial draw itself, as in most other
            libraries. Then `x_1 = x_0`, and the first transition leads to `x_2`.

    Example:
        >>> from jax.scipy.stats import norm
        >>> random_walk = js.Model(
        ...     sample_initial=lambda key, p: jax.random.normal(key),
        ...     sample_transition=lambda key, x, p, u: x + p * jax.random.normal(key),
        ...     log_observation=lambda y, x, p, u: norm.logpdf(y, x),
        ... )
    """

    sample_initial: Callable[..., Tree]
    sample_transition: Callable[..., Tree]
    log_observation: Callable[..., Tree]
    log_transition: Callable[..., Tree] | None = None
    log_initial: Callable[..., Tree] | None = None
    proposal: Proposal | None = None
    log_lookahead: Callable[..., Tree] | None = None
    sample_observation: Callable[..., Tree] | None = None
    observes_initial: bool = False


def require(model: Model, field: str, purpose: str, alternative: str) -> None:
    """Refuse a model that lacks an optional field."""
    if getattr(model, field) is None:
        raise ValueError(f"{purpose} needs model.{field}, which is None. Add it, or {alternative}.")
