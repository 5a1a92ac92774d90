"""Which of the parameters and inputs a model's functions read."""

import contextlib
import difflib
import itertools
from collections.abc import Callable
from typing import Any

import jax

from jaxsmooth.model.problem import Problem
from jaxsmooth.toolbox import trees
from jaxsmooth.toolbox.backend.jaxprs import are_read
from jaxsmooth.toolbox.backend.keys import any_key
from jaxsmooth.toolbox.backend.programs import Jitted
from jaxsmooth.toolbox.trees import Tree

#: Of the problem and a state.
Reader = Callable[[Problem, Tree], Tree]


def check_unread(
    problem: Problem, also: Reader = lambda problem, x: None, is_fitted: bool = False
) -> str | None:
    """A line on any entry of `params` that nothing reads, which changes no result.

    It is refused if the model used a default for a name that it may have been meant for: any name
    that was read by `get`, or a like name that was only tested for.
    """
    parameters = problem.parameters
    read = are_read(_every_function.trace(problem.with_guide(None), problem.state_shape()).jaxpr)
    names = [
        name for name, a in zip(parameters.names, parameters.arrays, strict=True) if a is not None
    ]
    sizes = [a.size for a in parameters.arrays if a is not None]

    def unread() -> list[str]:
        # A module or a library's record may have parts that it keeps for other uses.
        heads = [name.partition(".")[0] for name in names]
        used = {head for head, seen in zip(heads, read, strict=False) if seen}
        return sorted(set(itertools.compress(heads, sizes)) - used)

    if not isinstance(problem.params, dict) or not unread():
        return None
    for reader in _observe, also:
        with contextlib.suppress(Exception):  # Its faults are named where it is needed.
            jaxpr = jax.make_jaxpr(reader)(problem.with_guide(None), problem.state_shape())
            read = read | are_read(jaxpr)
    if not (found := unread()):
        return None
    absent = _absent_names(problem)
    # A fit names such an entry as not identified.
    defaults = [name for name, has_default in absent.items() if has_default and not is_fitted]
    for name in found:
        if meant := difflib.get_close_matches(name.lower(), absent, 1) or defaults:
            raise ValueError(
                f"The model never reads {name!r} of params, and uses a default for "
                f"{', '.join(map(repr, meant))}. Correct the name, or leave it out."
            )
    return f"The model never reads {', '.join(map(repr, found))} of params, so that has no effect."


class _Watched(dict):
    """Parameters that note the names which are asked for and absent, and whether `get` asked."""

    absent: dict[str, bool]

    def __contains__(self, name: Any) -> bool:
        if not (is_present := super().__contains__(name)):
            self.absent.setdefault(str(name), False)
        return is_present

    def get(self, name: Any, default: Any = None) -> Any:
        if name not in self:
            self.absent[str(name)] = True
        return super().get(name, default)


def _absent_names(problem: Problem) -> dict[str, bool]:
    absent: dict[str, bool] = {}

    def watch(problem: Problem, x: Tree) -> None:
        params = _Watched(problem.params)
        params.absent = absent
        u = trees.row(problem.steps.u, 0)
        observing = problem.model.sample_observation, any_key(), x, params, u
        for function, *arguments in *_calls(problem, x, params), observing:
            # A function that treats its parameters as a pytree fails on this kind of dict.
            with contextlib.suppress(Exception):
                function.source(*arguments)

    jax.make_jaxpr(watch)(problem.with_guide(None), problem.state_shape())
    return absent


def inputs_that_move(problem: Problem) -> list[bool]:
    """For each leaf of the inputs, whether a move reads it."""
    step, x = trees.row(problem.steps, 0), problem.state_shape()

    def move(u: Tree, x: Tree) -> Tree:
        return problem.sample_transition(any_key(), x, step._replace(u=u))

    return list(are_read(jax.make_jaxpr(move)(step.u, x)))[: len(jax.tree.leaves(step.u))]


@Jitted
def _every_function(problem: Problem, x: Tree) -> list[Tree]:
    return [function(*arguments) for function, *arguments in _calls(problem, x, problem.params)]


def _calls(problem: Problem, x: Tree, params: Tree) -> list[tuple[Any, ...]]:
    """Each function that the model has, with arguments for it."""
    model, (_, y, u, _) = problem.model, trees.row(problem.steps, 0)
    calls: list[tuple[Any, ...]] = [
        (model.sample_initial, any_key(), params),
        (model.sample_transition, any_key(), x, params, u),
    ]
    if y is not None:
        calls += [
            (model.log_observation, y, x, params, u),
            (model.log_transition, x, x, params, u),
            (model.log_initial, x, params),
            (model.log_lookahead, y, x, params, u),
            (model.proposal and model.proposal.sample, any_key(), x, y, params, u),
        ]
    return [call for call in calls if call[0] is not None]


def _observe(problem: Problem, x: Tree) -> Tree:
    observe, u = problem.model.sample_observation, trees.row(problem.steps.u, 0)
    return observe and observe(any_key(), x, problem.params, u)
