"""Where a bootstrap filter's weights collapse, which is why chains fail to meet."""

from typing import Any

import jax
import numpy as np
from jax import Array

from jaxsmooth.core.panel import PanelProblem
from jaxsmooth.core.problem import Problem
from jaxsmooth.filtering.forward import Filter, forward, no_reference
from jaxsmooth.helpers import trees
from jaxsmooth.randomness import streams

PARTICLES = 1024
# With so few particles' worth left, no affordable filter reaches the states that the data ask for.
_COLLAPSED = 3.0
_ROWS_NAMED = 5


def effective_sizes(target: Any) -> np.ndarray:
    """At times `0..T`, after any series axis."""
    return np.asarray(_effective_sizes(target.with_guide(None)))


def has_collapsed(sizes: np.ndarray) -> bool:
    return bool((sizes < _COLLAPSED).any())


def describe(sizes: np.ndarray, target: Any) -> str:
    """The worst rows, and what would help."""
    where = ""
    if isinstance(target, PanelProblem):
        worst = int(np.argmax((1 / np.nan_to_num(sizes, nan=1)).sum(1)))
        where, sizes = f" in series {target.names[worst]}", sizes[worst]
    sizes, plot = (
        np.nan_to_num(sizes[1:], nan=PARTICLES),
        "js.plot.weights(error) shows this over time.",
    )
    if not has_collapsed(sizes):
        return (
            f"The weights are most uneven at row {sizes.argmin()} of ys{where}, where "
            f"{sizes.min():.0f} of {PARTICLES} particles count. {plot} A shorter series, or a "
            "log_transition, would help."
        )
    rows = np.flatnonzero(sizes < _COLLAPSED)
    named = ", ".join(map(str, rows[:_ROWS_NAMED])) + f" and {len(rows) - _ROWS_NAMED} more" * (
        len(rows) > _ROWS_NAMED
    )
    cause = (
        "Look for an outlier there and mark it NaN, or give the noise heavier tails."
        if len(rows) <= _ROWS_NAMED
        else "The data are too precise, or the state too large, for blind particles: check the "
        "parameters, or give the model a proposal."
    )
    return (
        f"A filter's weights collapse at row{'s' * (len(rows) > 1)} {named} of ys{where}. {plot} "
        f"{cause}"
    )


@jax.jit
def _effective_sizes(target: Any) -> Array:
    def size(cloud: Any) -> Array:
        return 1 / (cloud.weights**2).sum()

    def of_series(problem: Problem) -> Array:
        sweep = forward(
            streams.fixed(3),
            problem,
            Filter(PARTICLES),
            no_reference(problem),
            lambda old, _: size(old),
        )
        return trees.append(sweep.history, size(sweep.last))

    return target.each_series(of_series)
