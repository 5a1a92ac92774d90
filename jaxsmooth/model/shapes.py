"""Tracing a model's functions at each call, and checking the shapes that they return."""

import contextlib
import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxsmooth.model.model import Model, Proposal, require
from jaxsmooth.model.problem import Problem, Step
from jaxsmooth.model.reporting import users_inputs
from jaxsmooth.toolbox import limits, trees
from jaxsmooth.toolbox.backend import programs
from jaxsmooth.toolbox.backend.keys import any_key
from jaxsmooth.toolbox.backend.snapshots import Snapshot
from jaxsmooth.toolbox.trees import Tree

_ARGUMENTS = {
    "sample_initial": "key, params",
    "sample_transition": "key, x, params, u",
    "log_observation": "y, x, params, u",
    "log_transition": "x_next, x, params, u",
    "log_initial": "x, params",
    "sample_observation": "key, x, params, u",
    "log_lookahead": "y_next, x, params, u",
    "proposal.sample": "key, x, y, params, u",
    "proposal.log_density": "x_next, x, y, params, u",
}


def check_fields(model: Any) -> None:
    """Refuse anything but a `Model` of hashable functions."""
    if not isinstance(model, Model):
        raise TypeError(f"model must be a js.Model, but is a {type(model).__name__}.")
    functions = model._asdict()
    del functions["observes_initial"], functions["proposal"]
    if model.proposal is not None:
        if not isinstance(model.proposal, Proposal):
            raise TypeError("model.proposal must be a js.Proposal(sample, log_density).")
        require(model, "log_transition", "A proposal", "leave the proposal out")
        functions |= {f"proposal.{name}": f for name, f in model.proposal._asdict().items()}
    for name, function in functions.items():
        if function is not None or name not in Model._field_defaults:
            check_function(f"model.{name}", function)


def check_function(name: str, function: Any) -> None:
    """Refuse what cannot be called, or cannot be told from other functions by a hash."""
    if not callable(function):
        raise TypeError(f"{name} must be a function, but is {function!r}.")
    try:
        hash(function)
    except TypeError:
        raise TypeError(
            f"{name} is not hashable. Wrap it in a lambda, and pass its arrays in params."
        ) from None


def describe(tree: Tree) -> str:
    """Shapes and dtypes as text, such as `{'level': float32[2]}`."""
    text = jax.tree.map(lambda leaf: f"{jnp.result_type(leaf)}{list(jnp.shape(leaf))}", tree)
    return str(text).replace("'", "")


def check_observation_sampler(problem: Problem, purpose: str) -> None:
    """A draw must have the shape of a row of `ys`, or be one measurement that the row repeats."""
    if (observe := problem.model.sample_observation) is None:
        return
    _, row, u, _ = first_step(problem)
    if not isinstance(observe, Snapshot):
        given = _key(), problem.state_shape(), problem.params, u
        observe = _snapshot("sample_observation", observe, given, u)
    drawn = observe.program.result
    pairs = zip(jax.tree.leaves(drawn), jax.tree.leaves(row), strict=True)
    structures: Any = jax.tree.structure(drawn), jax.tree.structure(row)
    if structures[0] != structures[1] or not all(
        a.size == b.size or a.shape == b.shape[b.ndim - a.ndim :] for a, b in pairs
    ):
        raise TypeError(
            f"{purpose} need model.sample_observation to draw a row of ys, {describe(row)}, but it "
            f"gives {describe(drawn)}."
        )


def first_step(problem: Problem) -> Step:
    """The shapes of one row of the data."""
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), problem.steps)


def traced_model(problem: Problem) -> Model:
    """The problem's model as it computes now: a snapshot of each function, whose shapes are right.

    All later analysis and every program run these snapshots, and are keyed by them.
    """
    model, params = problem.model, problem.params
    _, y, u, _ = first_step(problem)

    def sampler(name: str, function: Callable[..., Tree], *arguments: Any) -> Snapshot:
        found = _snapshot(name, function, (_key(), *arguments), u)
        if describe(result := found.program.result) != describe(x):
            raise TypeError(
                f"model.{name} must keep the state's structure, shape and dtype: expected "
                f"{describe(x)}, as from sample_initial, but found {describe(result)}."
            )
        return found

    def density(name: str, function: Callable[..., Tree] | None, *arguments: Any) -> Any:
        if function is None or y is None:  # A simulation uses the samplers alone.
            return None
        found = _snapshot(name, function, arguments, u)
        if not jax.tree_util.all_leaves([result := found.program.result]) or result.shape:
            raise TypeError(
                f"model.{name} must return a scalar, shape (), but returned {describe(result)}. "
                "Sum the log density over its components."
            )
        return found

    start = _snapshot("sample_initial", model.sample_initial, (_key(), params), u)
    if trees.size(x := start.program.result) == 0:
        raise TypeError("model.sample_initial must return a state, but returned nothing.")
    limits.check_state(trees.size(x))
    traced = Model(
        start,
        sampler("sample_transition", model.sample_transition, x, params, u),
        density("log_observation", model.log_observation, y, x, params, u),
        density("log_transition", model.log_transition, x, x, params, u),
        density("log_initial", model.log_initial, x, params),
        log_lookahead=density("log_lookahead", model.log_lookahead, y, x, params, u),
        sample_observation=model.sample_observation,
        observes_initial=model.observes_initial,
    )
    if model.proposal is not None and y is not None:
        proposal = Proposal(
            sampler("proposal.sample", model.proposal.sample, x, y, params, u),
            density("proposal.log_density", model.proposal.log_density, x, x, y, params, u),
        )
        traced = traced._replace(proposal=proposal)
    if model.sample_observation is not None:
        with contextlib.suppress(Exception):  # Its faults are named by the calls that need it.
            observe = Snapshot(model.sample_observation, _key(), x, params, u)
            traced = traced._replace(sample_observation=observe)
    programs.keep(programs.Weakly.of(traced))
    return traced


def _key() -> Any:
    return jax.eval_shape(any_key)


def _snapshot(
    name: str, function: Callable[..., Tree], arguments: tuple[Any, ...], u: Tree
) -> Snapshot:
    try:
        return Snapshot(function, *arguments)
    except Exception as error:
        if isinstance(error, TypeError) and not _accepts(function, arguments):
            raise TypeError(_wrong_arguments(name, function)) from None
        if users_inputs(u) is None and "NoneType" in str(error) and not name.endswith("initial"):
            raise TypeError(
                f"model.{name} fails on None ({error}). If it reads u, pass inputs=, with a "
                "row for each row of ys."
            ) from error
        error.add_note(
            f"Raised by model.{name}. It is traced by JAX for one particle; "
            "help(js.Model) lists its arguments."
        )
        raise


def _accepts(function: Callable[..., Tree], arguments: tuple[Any, ...]) -> bool:
    try:
        inspect.signature(function).bind(*arguments)
    except (TypeError, ValueError) as error:
        return isinstance(error, ValueError)  # It has no signature to judge by.
    return True


def _wrong_arguments(name: str, function: Callable[..., Tree]) -> str:
    remedy = (
        "The start sees no inputs: pass what it needs in params, or let the first move draw it, "
        "marked by a column of inputs."
        if name.endswith("initial")
        else "It must take them all, even those that it does not use."
    )
    return (
        f"model.{name} is called with ({_ARGUMENTS[name]}), but takes "
        f"{inspect.signature(function)}. {remedy}"
    )
