"""Models in continuous time. Their rows are Euler steps, most of which have no observation."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsmooth.data.schedule import Clock
from jaxsmooth.data.ticks import Tick
from jaxsmooth.model.model import Model
from jaxsmooth.model.shapes import check_function, describe
from jaxsmooth.toolbox import trees
from jaxsmooth.toolbox.backend.matrices import times
from jaxsmooth.toolbox.trees import Tree


def from_sde(
    sample_initial: Callable[..., Tree],
    drift: Callable[..., Tree],
    diffusion: Callable[..., Tree],
    log_observation: Callable[..., Tree],
    *,
    dt: Any,
    sample_observation: Callable[..., Tree] | None = None,
    start_time: Any = None,
    time_unit: str = "day",
    accumulates: Sequence[Any] | Mapping[Any, Any] = (),
    holds: bool | Sequence[Any] | None = None,
) -> Model:
    """The diffusion `dx = drift dt + diffusion dW`, in Itô's sense, seen at any times.

    Each gap between two times is cut into equal Euler-Maruyama steps. Results are exact for that
    discretised model: `js.halve_dt` shows what the steps cost. Calls take `times=`, or else the
    index of `ys`; `at=`, for times with no data; and `start_time=`.

    Args:
        sample_initial: `(key, params) -> x`, the state at the start. It is an array or a dict.
        drift: `(x, params, u) -> tree`, shaped like `x`.
        diffusion: `(x, params, u) -> tree`. If it is shaped like `x`, each entry has its own
            Brownian motion. With one more axis of length `m`, as a matrix has for a vector, all
            share `m` of them. A dict may leave out entries that have no noise.
        log_observation: `(y, x, params, u) -> scalar`.
        dt: the longest Euler step: a number, or a duration.
        sample_observation: as in `js.Model`.
        start_time: that of `sample_initial`; by default the first time of `ys`.
        time_unit: that of `dt` and the rates, if the times are dates: `"second"`, `"minute"`,
            `"hour"`, `"day"`, `"week"`, `"month"` or `"year"`. A year has 365.25 days.
        accumulates: the keys or positions of entries of `x`, such as deaths, that start again from
            zero after each row of `ys`. A dict pairs each with a column of `ys`, by name or
            position: it then goes on adding across the rows where that column is NaN.
        holds: the inputs that keep their last value until their next time, as a dose does, by key,
            column name or position; `True` for all, and `False` for none. Other numbers are
            interpolated, and truth values are held. Without it, an input that changes and has only
            whole values is refused.

    Example:
        >>> from jax.scipy.stats import norm
        >>> reverting = js.from_sde(
        ...     lambda key, p: jax.random.normal(key),
        ...     lambda x, p, u: -p["rate"] * x,
        ...     lambda x, p, u: 1.0,
        ...     lambda y, x, p, u: norm.logpdf(y, x),
        ...     dt=0.1,
        ... )
        >>> ys, times = [0.3, 1.2, 0.7], [0.0, 0.15, 2.0]
        >>> js.build_guide(reverting, {"rate": 0.5}, ys, times=times, at=[1.0], check=False)
        Guide(mode with shape (5,))
    """
    check_function("drift", drift)
    check_function("diffusion", diffusion)
    names = [accumulates] if isinstance(accumulates, str | int) else accumulates
    pairs = names if isinstance(names, Mapping) else dict.fromkeys(names)
    clock = Clock.of(dt, time_unit, start_time, holds)._replace(accumulates=tuple(pairs.items()))

    def move(key: Array, x: Tree, params: Tree, u: Tree, length: Array) -> Tree:
        slopes = _like_state("drift", drift(x, params, u), x, may_omit=False)
        shocks = _shocks(key, _like_state("diffusion", diffusion(x, params, u), x), x)
        pairs = zip(jax.tree.leaves(x), slopes, shocks, strict=True)
        return trees.like(x, [now + (a * length + b * jnp.sqrt(length)) for now, a, b in pairs])

    def start(key: Array, params: Tree) -> Tree:
        return jax.tree.map(lambda x: jnp.asarray(x, float), sample_initial(key, params))

    model = Model(start, move, log_observation, sample_observation=sample_observation)
    return on_clock(model, clock, is_diffusion=True)


def halve_dt(model: Model) -> Model:
    """The same model in continuous time, with each Euler step cut in two.

    Run a call with both. What changes is about half of the error that the first model's steps make.
    """
    if not isinstance(step := getattr(model, "sample_transition", None), EulerStep):
        raise TypeError("halve_dt needs a model from js.from_sde, or compartments that have a dt.")
    return model._replace(sample_transition=step.halved)


@dataclasses.dataclass(frozen=True, eq=False)
class EulerStep:
    """The `sample_transition` of such a model. `move` also takes the length of the step."""

    move: Callable[..., Tree]
    clock: Clock
    is_diffusion: bool = False

    def __call__(self, key: Array, x: Tree, params: Tree, tick: Tick) -> Tree:
        for place, (name, _) in enumerate(self.clock.accumulates):
            x = _emptied(x, name, tick.empties[place])
        return self.move(key, x, params, tick.before, tick.length)

    @functools.cached_property
    def halved(self) -> "EulerStep":
        return dataclasses.replace(self, clock=self.clock._replace(splits=2 * self.clock.splits))


def on_clock(model: Model, clock: Clock, is_diffusion: bool = False) -> Model:
    """From a model whose transition also takes the length of its step."""

    def at_end(function: Any) -> Any:
        return function and (lambda first, x, params, tick: function(first, x, params, tick.after))

    check_function("log_observation", model.log_observation)
    return model._replace(
        sample_transition=EulerStep(model.sample_transition, clock, is_diffusion),
        log_observation=at_end(model.log_observation),
        sample_observation=at_end(model.sample_observation),
    )


def clock_of(model: Any) -> Clock | None:
    step = getattr(model, "sample_transition", None)
    return step.clock if isinstance(step, EulerStep) else None


def _emptied(x: Tree, name: Any, empties: Array) -> Tree:
    known = list(x) if isinstance(x, dict) else list(range(len(x))) if jnp.ndim(x) else []
    if name not in known:
        raise ValueError(f"accumulates names {name!r}, but the state has {known}.")
    kept = jnp.where(empties, 0, x[name])
    return x | {name: kept} if isinstance(x, dict) else x.at[name].set(kept)


def _like_state(name: str, found: Tree, x: Tree, may_omit: bool = True) -> list[Any]:
    """For each leaf of the state, an array or `None`."""
    if may_omit and isinstance(x, dict) and isinstance(found, dict):
        found = dict.fromkeys(x) | found
    structure: Any = jax.tree.structure(x)
    try:
        leaves = structure.flatten_up_to(found)
    except ValueError:
        raise TypeError(
            f"{name} must have the structure of the state, {describe(x)}, but is {describe(found)}."
        ) from None
    return [None if leaf is None and may_omit else jnp.asarray(leaf, float) for leaf in leaves]


def _shocks(key: Array, scales: list[Any], x: Tree) -> list[Any]:
    """For each leaf, its diffusion times standard normal noise."""
    pairs = list(zip(scales, jax.tree.leaves(x), strict=True))
    given = [(scale, leaf) for scale, leaf in pairs if scale is not None]
    widths = {scale.shape[-1] for scale, leaf in given if scale.ndim > leaf.ndim}
    if len(widths) == 1 and all(s.shape[:-1] == leaf.shape and s.ndim for s, leaf in given):
        shared = jax.random.normal(key, (*widths,))
        return [
            0 if s is None else times(s.reshape(-1, len(shared)), shared).reshape(leaf.shape)
            for s, leaf in pairs
        ]
    if not all(scale.shape in ((), leaf.shape) for scale, leaf in given):
        raise TypeError(
            f"diffusion gave {describe(scales)} for a state of {describe(x)}. Each part must be a "
            "number or have the state's shape; or else all must have one more axis, of one length."
        )
    noisy = [None if scale is None else leaf for scale, leaf in pairs]
    own = trees.unravel(jax.random.normal(key, (trees.size(noisy),)), noisy)
    return [0 if scale is None else scale * z for scale, z in zip(scales, own, strict=True)]
