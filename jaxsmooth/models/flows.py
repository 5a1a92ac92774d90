"""Compartment models in whole individuals, stated by their flows."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsmooth.data.schedule import Clock
from jaxsmooth.model.continuous import on_clock
from jaxsmooth.model.model import Model
from jaxsmooth.models.counts import log_count, sample_count
from jaxsmooth.models.parts import observed_part
from jaxsmooth.toolbox import arguments, trees
from jaxsmooth.toolbox.trees import Tree

#: A number, the name of a parameter, or a function.
Given: TypeAlias = float | str | Callable[..., Any]


class _Flow(NamedTuple):
    """An empty source or target is the world outside."""

    source: str
    target: str
    rate: Given
    noise: Given | None

    @property
    def name(self) -> str:
        return f"{self.source} -> {self.target}".strip()


def compartments(
    start: Mapping[str, Given],
    flows: Mapping[str, Given],
    *,
    observes: str | Sequence[str],
    substeps: int = 4,
    noise: Mapping[str, Given] | None = None,
    dt: Any = None,
    start_time: Any = None,
    time_unit: str = "day",
    holds: bool | Sequence[Any] | None = None,
    carries_over: bool = False,
    background: float = 0.0,
    log_observation: Callable[..., Any] | None = None,
    sample_observation: Callable[..., Any] | None = None,
) -> Model:
    """Individuals who move between compartments, and counts that report some of them.

    In each of a time step's `substeps`, of length `h`, an individual whose rates add up to `r`
    leaves with chance `1 - exp(-r h)`, by one flow in proportion to its rate. A report has the mean
    `reporting count + background`. It is Poisson, or if `params` has `dispersion`, negative
    binomial with the variance `mean + dispersion mean^2`. `reporting` is 1 and `background` 0
    unless `params` has them, and each of the three may have an entry for each column of `ys`.

    The state is a dict of whole-valued reals: the compartments, and for each observed flow, under
    its name, how many took it during the step. There is no transition density.

    Args:
        start: the size of each compartment at time 0: a number, the name of a parameter, or a
            function of `params`. It is rounded.
        flows: for `"S -> I"`, the rate of each individual in `S` for one time step: a number, the
            name of a parameter, or `(x, params, u) -> rate`. `"I ->"` leaves the model, and
            `"-> S"` has the total rate of arrivals.
        observes: a compartment, a flow (for incidence), or one of those for each column of `ys`.
        substeps: all of a sub-step's rates are taken at its start.
        noise: for some flows, an `sd` given as a rate is. In each sub-step that rate is multiplied
            by a gamma draw with mean 1 and variance `sd^2 / h`.
        dt: the longest sub-step, in the place of `substeps`. The model is then in continuous time,
            like one from `js.from_sde`, whose `start_time`, `time_unit` and `holds` it takes. Rates
            are for one unit of time, and a flow is counted from one row of `ys` to the next.
        carries_over: with `dt`, whether a flow that a row leaves NaN goes into its next report.
        background: the mean of false reports, if `params` does not have it.
        log_observation: your own law of reports, `(y, x, params, u) -> scalar`. The flows that
            `observes` names are in `x`.
        sample_observation: `(key, x, params, u) -> y`, to go with it.
    Example:
        >>> sir = js.models.compartments(
        ...     {"S": 990, "I": 10},
        ...     {"S -> I": lambda x, p, u: p["beta"] * x["I"] / 1000, "I ->": "gamma"},
        ...     observes="S -> I",
        ... )
        >>> sorted(js.simulate(jax.random.key(0), sir, {"beta": 0.6, "gamma": 0.2}, 30)[0])
        ['I', 'S', 'S -> I']
    """
    for name, value in ("start", start), ("flows", flows):
        if not (isinstance(value, Mapping) and value):
            raise TypeError(f"{name} must be a dict with at least one entry, but is {value!r}.")
    noises = {_ends(name, start): sd for name, sd in (noise or {}).items()}
    ends = [_ends(name, start) for name in flows]
    if len(set(ends)) < len(ends) or not noises.keys() <= set(ends):
        raise ValueError(
            f"Name each flow once, and give noise only to those: flows has {list(flows)}, and "
            f"noise {list(noise or ())}."
        )
    parsed = tuple(
        _Flow(*two, r, noises.get(two)) for two, r in zip(ends, flows.values(), strict=True)
    )
    known, seen = [*start, *(flow.name for flow in parsed)], []
    for name in [observes] if isinstance(observes, str) else observes:
        seen.append(" -> ".join(_ends(name, start)).strip() if "->" in name else name)
    if not seen or not set(seen) <= set(known):
        raise ValueError(f"observes must name some of {known}, but is {observes!r}.")
    count = arguments.count("substeps", substeps, 1)
    if dt is None and (start_time is not None or holds is not None or carries_over):
        raise ValueError(
            "start_time, holds and carries_over need dt, which puts the model in continuous time."
        )
    if sample_observation and not log_observation:
        raise ValueError("sample_observation needs the log_observation that it draws from.")
    clock = None if dt is None else Clock.of(dt, time_unit, start_time, holds)
    if clock:
        counted = {n: seen.index(n) if carries_over else None for n in seen if n not in start}
        clock = clock._replace(accumulates=tuple(counted.items()))
    reports = log_observation, sample_observation
    return _model(tuple(start.items()), parsed, tuple(seen), clock or count, reports, background)


def seir(
    population: int,
    *,
    exposed: int = 0,
    infected: int = 1,
    substeps: int = 4,
    background: float = 0.0,
) -> Model:
    """An epidemic with a latent stage, seen through its new cases, `"E -> I"`.

    The susceptible are exposed at the rate `beta I / population`, fall ill at the rate `sigma` and
    recover at the rate `gamma`. `params` has those three, and may have the `reporting`,
    `background` and `dispersion` of `compartments`.
    """
    size = arguments.count("population", population, 1)
    first = {
        "E": arguments.count("exposed", exposed, 0),
        "I": arguments.count("infected", infected, 0),
    }
    if sum(first.values()) > size:
        raise ValueError(f"exposed and infected must not exceed the population of {size}.")
    flows: dict[str, Given] = {
        "S -> E": lambda x, p, u: p["beta"] * x["I"] / size,
        "E -> I": "sigma",
        "I ->": "gamma",
    }
    start = {"S": size - sum(first.values()), **first}
    return compartments(start, flows, observes="E -> I", substeps=substeps, background=background)


def _ends(name: str, start: Mapping[str, Given]) -> tuple[str, str]:
    source, arrow, target = (part.strip() for part in str(name).partition("->"))
    if not arrow or source == target or not {source, target} <= {"", *start}:
        raise ValueError(
            f'A flow is named like "S -> I", "-> S" or "I ->", between two of {list(start)}, but '
            f"one is named {name!r}. Add any missing compartment to start."
        )
    return source, target


def _model(
    start: tuple[tuple[str, Given], ...],
    flows: tuple[_Flow, ...],
    seen: tuple[str, ...],
    substeps: int | Clock,
    reports: tuple[Any, Any],
    background: float,
) -> Model:
    counted = [flow.name for flow in flows if flow.name in seen]

    def emptied(x: Tree) -> Tree:
        return x | {name: jnp.zeros(()) for name in counted}

    def sample_initial(key: Array, p: Tree) -> Tree:
        return emptied({name: _size(name, size, p) for name, size in start})

    def move(key: Array, x: Tree, p: Tree, u: Tree, length: Any) -> Tree:
        moved = dict(x)
        for flow, count in zip(flows, _counts(key, flows, length, x, p, u), strict=True):
            for name, sign in (flow.source, -1), (flow.target, 1), (flow.name, 1):
                if name in moved:
                    moved[name] = moved[name] + sign * count
        return moved

    def in_substeps(count: int, key: Array, x: Tree, p: Tree, u: Tree) -> Tree:
        keys = jax.random.split(key, count)
        return lax.scan(lambda x, key: (move(key, x, p, u, 1 / count), None), emptied(x), keys)[0]

    def report(x: Tree, p: Tree) -> tuple[Array, Array | None]:
        counts = x[seen[0]] if len(seen) == 1 else jnp.stack([x[name] for name in seen])
        mean = p.get("reporting", 1.0) * counts + p.get("background", background)
        return mean, p.get("dispersion")

    def log_observation(y: Array, x: Tree, p: Tree, u: Tree) -> Array:
        if len(seen) > 1 and jnp.shape(y) != (len(seen),):
            raise ValueError(
                f"ys needs a column for each of {seen}, but a row has shape {jnp.shape(y)}."
            )
        return observed_part(lambda y: log_count(y, *report(x, p)), y)

    def sample_observation(key: Array, x: Tree, p: Tree, u: Tree) -> Array:
        return sample_count(key, *report(x, p))

    density, sampler = reports if reports[0] else (log_observation, sample_observation)
    model = Model(sample_initial, move, density, sample_observation=sampler)
    if isinstance(substeps, Clock):
        return on_clock(model, substeps)
    return model._replace(sample_transition=functools.partial(in_substeps, substeps))


def _counts(
    key: Array, flows: tuple[_Flow, ...], length: Any, x: Tree, p: Tree, u: Tree
) -> list[Array]:
    """How many take each flow in one sub-step. Draws of one kind are made together."""
    keys = (jax.random.fold_in(key, index) for index in range(2 * len(flows) + 2))
    hazards = [length * _value(flow.rate, p, x, p, u) for flow in flows]
    for index, flow in enumerate(flows):
        if flow.noise is not None:
            shape = length / _value(flow.noise, p, x, p, u) ** 2
            hazards[index] *= jax.random.gamma(next(keys), shape) / shape
    exits: dict[str, list[int]] = {}
    for index, flow in enumerate(flows):
        exits.setdefault(flow.source, []).append(index)
    counts = {}
    for index in exits.pop("", []):
        arrivals = jax.random.poisson(next(keys), hazards[index]).astype(float)
        counts[index] = jnp.where(arrivals < 0, jnp.nan, arrivals)  # JAX's answer to a bad rate.

    def together(trials: list[Array], chances: list[Array]) -> Array:
        return jax.random.binomial(next(keys), jnp.stack(trials), jnp.stack(chances))

    def total(own: list[int]) -> Array:
        return functools.reduce(jnp.add, (hazards[index] for index in own))

    routes = list(exits.values())
    leaving = [-jnp.expm1(-total(own)) for own in routes]
    left = list(together([x[name] for name in exits], leaving)) if exits else []
    # Those who leave are shared out, one flow after another.
    while routes:
        counts |= {own[0]: n for own, n in zip(routes, left, strict=True) if len(own) == 1}
        left = [n for own, n in zip(routes, left, strict=True) if len(own) > 1]
        if routes := [own for own in routes if len(own) > 1]:
            shares = [hazards[own[0]] / jnp.where(total(own) == 0, 1, total(own)) for own in routes]
            # Division need not be exact on an accelerator, and a chance above one gives NaN.
            taken = list(together(left, [jnp.minimum(share, 1) for share in shares]))
            counts |= {own[0]: n for own, n in zip(routes, taken, strict=True)}
            left = [n - some for n, some in zip(left, taken, strict=True)]
            routes = [own[1:] for own in routes]
    return [counts[index] for index in range(len(flows))]


def _value(given: Given, p: Tree, *inputs: Tree) -> Array:
    if isinstance(given, str) and given not in p:
        raise ValueError(f"The model needs the parameter {given!r}, but params has {list(p)}.")
    value = p[given] if isinstance(given, str) else given(*inputs) if callable(given) else given
    if jnp.ndim(value):
        raise ValueError(
            f"A rate or a size must be one number, but {given!r} has shape {jnp.shape(value)}."
        )
    return jnp.asarray(value, float)


def _size(name: str, given: Given, p: Tree) -> Array:
    largest = 2 / jnp.finfo(trees.real_dtype()).eps
    if isinstance(given, int | float) and not 0 <= given <= largest:
        raise ValueError(
            f"{name} must start between 0 and {largest:,.0f}, but starts at {given:,}. To count "
            'further, enable float64 with jax.config.update("jax_enable_x64", True).'
        )
    return jnp.round(_value(given, p, p))
