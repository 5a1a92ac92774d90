"""Checks of the shapes and dtypes that a model's functions return. They also run under `jit`."""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxsmooth.model.model import Model, Proposal, require
from jaxsmooth.model.problem import Problem
from jaxsmooth.model.reporting import users_inputs
from jaxsmooth.toolbox import trees
from jaxsmooth.toolbox.backend.keys import any_key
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
    """Refuse what cannot key JAX's cache of compiled programs."""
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


def check_outputs(problem: Problem) -> None:
    """Trace each function once, and refuse a wrong result."""
    jax.eval_shape(_call_all, problem)


def check_observation_sampler(problem: Problem, purpose: str) -> None:
    """A draw must have the shape of a row of `ys`, or be one measurement that the row repeats."""
    if (observe := problem.model.sample_observation) is None:
        return

    def both(problem: Problem, x: Tree) -> Tree:
        _, y, u, _ = trees.row(problem.steps, 0)
        arguments = any_key(), x, problem.params, u
        if not _accepts(observe, arguments):
            raise TypeError(_wrong_arguments("sample_observation", observe))
        return observe(*arguments), y

    drawn, row = jax.eval_shape(both, problem, problem.state_shape())
    pairs = zip(jax.tree.leaves(drawn), jax.tree.leaves(row), strict=True)
    structures: Any = jax.tree.structure(drawn), jax.tree.structure(row)
    if structures[0] != structures[1] or not all(
        a.size == b.size or a.shape == b.shape[b.ndim - a.ndim :] for a, b in pairs
    ):
        raise TypeError(
            f"{purpose} need model.sample_observation to draw a row of ys, {describe(row)}, but it "
            f"gives {describe(drawn)}."
        )


def _call_all(problem: Problem) -> None:
    model, params = problem.model, problem.params
    _, y, u, _ = trees.row(problem.steps, 0)

    def call(name: str, function: Callable[..., Tree], *arguments: Any) -> Tree:
        try:
            return function(*arguments)
        except Exception as error:
            if isinstance(error, TypeError) and not _accepts(function, arguments):
                raise TypeError(_wrong_arguments(name, function)) from None
            if (
                users_inputs(u) is None
                and "NoneType" in str(error)
                and not name.endswith("initial")
            ):
                raise TypeError(
                    f"model.{name} fails on None ({error}). If it reads u, pass inputs=, with a "
                    "row for each row of ys."
                ) from error
            error.add_note(
                f"Raised by model.{name}. It is traced by JAX for one particle; "
                "help(js.Model) lists its arguments."
            )
            raise

    def sampler(name: str, function: Callable[..., Tree], *arguments: Any) -> None:
        found = call(name, function, any_key(), *arguments)
        if describe(found) != describe(x):
            raise TypeError(
                f"model.{name} must keep the state's structure, shape and dtype: expected "
                f"{describe(x)}, as from sample_initial, but found {describe(found)}."
            )

    def density(name: str, function: Callable[..., Tree] | None, *arguments: Any) -> None:
        found = 0.0 if function is None else call(name, function, *arguments)
        if not jax.tree_util.all_leaves([found]) or jnp.ndim(found) != 0:
            raise TypeError(
                f"model.{name} must return a scalar, shape (), but returned {describe(found)}. "
                "Sum the log density over its components."
            )

    x = call("sample_initial", model.sample_initial, any_key(), params)
    if trees.size(x := jax.tree.map(jnp.asarray, x)) == 0:
        raise TypeError("model.sample_initial must return a state, but returned nothing.")
    sampler("sample_transition", model.sample_transition, x, params, u)
    if y is None:
        return  # A simulation uses the samplers alone.
    density("log_observation", model.log_observation, y, x, params, u)
    density("log_transition", model.log_transition, x, x, params, u)
    density("log_initial", model.log_initial, x, params)
    density("log_lookahead", model.log_lookahead, y, x, params, u)
    if model.proposal is not None:
        sampler("proposal.sample", model.proposal.sample, x, y, params, u)
        density("proposal.log_density", model.proposal.log_density, x, x, y, params, u)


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
