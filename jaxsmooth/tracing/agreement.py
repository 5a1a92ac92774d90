"""Thorough tests that a sampler draws from its density."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from scipy import stats

from jaxsmooth.model.problem import Problem
from jaxsmooth.toolbox import staging, trees
from jaxsmooth.toolbox.backend.keys import DEFAULT_GENERATOR
from jaxsmooth.toolbox.trees import Tree
from jaxsmooth.tracing import calibration
from jaxsmooth.tracing.probe import GROUPS, grid_keys

BATCHES = 64
# Student's t passes this as seldom as a z-score passes its alarm.
_GRADIENT_ALARM = stats.t.isf(stats.norm.sf(calibration.ALARM), BATCHES - 1)


class SamplerAndDensity(NamedTuple):
    """`sample(key, params, given)` and `log_density(value, params, given)`, with their names.

    `given` has one row for each group.
    """

    sampler: str
    density: str
    sample: Callable[..., Tree]
    log_density: Callable[..., Array]
    given: Tree


def find_flaw(key: Array, problem: Problem, law: SamplerAndDensity) -> str | None:
    """How the sampler and the density differ, if they can be told apart."""
    keys = grid_keys(key, DEFAULT_GENERATOR, GROUPS, calibration.DRAWS)

    def over_draws(function: Callable[..., Tree], values: Tree) -> Tree:
        each = jax.vmap(jax.vmap(lambda v, g: function(v, problem.params, g), (0, None)))
        return jax.device_get(jax.jit(each)(values, law.given))

    draws = over_draws(law.sample, keys)
    if not np.isfinite(own := over_draws(law.log_density, draws)).all():
        return f"the density is {own[~np.isfinite(own)][0]} at values that the sampler draws"
    if _shift_z(draws, lambda x: over_draws(law.log_density, x)) > calibration.ALARM:
        return "the draws do not follow the shape of the density"
    if law.density != "proposal.log_density" and (name := _drifting_parameter(problem, law, draws)):
        return (
            f"the density's gradient in {name} does not average to zero, so the score would be "
            "wrong (its normalising constant must be included, and its support must not move)"
        )
    return None


def _shift_z(draws: Tree, log_density: Callable[[Tree], np.ndarray]) -> float:
    """Compare the law with a shifted copy of itself, which shows the density's shape.

    The shift is the gap between two draws, so it respects lattices and linear constraints.
    """
    leaves = [np.asarray(leaf) for leaf in jax.tree.leaves(draws)]
    half = leaves[0].shape[1] // 2
    shifts = [_shift(leaf, sum(x[0, 0].size for x in leaves)) for leaf in leaves]
    if not any(shift.any() for shift in shifts):
        return 0.0

    def moved(values: list[np.ndarray], sign: int) -> list[np.ndarray]:
        return [(x + sign * s).astype(x.dtype) for x, s in zip(values, shifts, strict=True)]

    # The second half of the draws is shifted; each density is then read at both halves.
    pooled = [
        np.concatenate([a[:, :half], b[:, half:]], 1)
        for a, b in zip(leaves, moved(leaves, 1), strict=True)
    ]
    unshifted, counted = moved(pooled, -1), np.ones((GROUPS, 2 * half), bool)
    for leaf, *points in zip(leaves, pooled, unshifted, strict=True):
        # Outside the range of the draws a density need not be -inf: an index may be clamped.
        for x in points:
            inside = (leaf.min(1, keepdims=True) <= x) & (x <= leaf.max(1, keepdims=True))
            counted &= inside.reshape(*counted.shape, -1).all(-1)
    log_a, log_b = (log_density(trees.like(draws, x)) for x in (pooled, unshifted))
    shape = (GROUPS, 2, half)
    return calibration.worst_z(log_a.reshape(shape), log_b.reshape(shape), counted.reshape(shape))


def _shift(leaf: np.ndarray, dimension: int) -> np.ndarray:
    if leaf.dtype.kind not in "if":
        return np.zeros(leaf[:, :1].shape, int)
    gaps = leaf[:, :1] - leaf[:, 1:2]
    if (leaf % 1 == 0).all():
        differs = (leaf != leaf[:, :1]).reshape(*leaf.shape[:2], -1).any(-1)
        return leaf[:, :1] - leaf[np.arange(GROUPS), differs.argmax(1)][:, None]
    entries = leaf[0].reshape(leaf.shape[1], -1).T
    distinct = np.array([len(np.unique(entry)) for entry in entries])
    has_atoms = ((distinct > 1) & (distinct < 0.98 * leaf.shape[1])).any()
    return gaps * (0 if has_atoms else 1 / np.sqrt(dimension))


def _drifting_parameter(problem: Problem, law: SamplerAndDensity, draws: Tree) -> str | None:
    """The first parameter whose score has a mean other than zero, against Bartlett's identity."""
    reals = problem.parameters.reals()
    if not jax.tree.leaves(reals):
        return None

    def total(values: list[Array], batch: Tree) -> Array:
        params = problem.at(values).params
        each = jax.vmap(jax.vmap(lambda x, g: law.log_density(x, params, g), (0, None)))
        return each(batch, law.given).sum()

    batches = jax.tree.map(
        lambda x: x.reshape(GROUPS, BATCHES, -1, *x.shape[2:]).swapaxes(0, 1), draws
    )
    scores = np.asarray(jax.lax.map(lambda b: trees.ravel(jax.grad(total)(reals, b)), batches))
    alarms = drifts(scores.astype(np.float64), trees.on_host(reals))
    names = trees.entry_names(problem.parameters.structure.unflatten(reals), "params")
    return names[alarms.argmax()] if alarms.any() else None


def drifts(scores: Any, values: list[Any]) -> Any:
    """For each entry of these parameters, whether its scores in `BATCHES` are not about zero."""
    xp = staging.namespace(scores, values)
    # A parameter of a rare event has a lopsided score, to which Student's law does not apply.
    usual = xp.abs(scores - xp.median(scores, 0)[None]) > 1e-4 * xp.abs(scores).max(0)[None]
    on_simplex = [xp.full(leaf.size, _is_probabilities(leaf)) for leaf in jax.tree.leaves(values)]
    judged = (usual.mean(0) > 0.8) & ~xp.concatenate(on_simplex)
    errors = scores.std(0, ddof=1) / BATCHES**0.5
    return judged & (xp.abs(scores.mean(0)) > float(_GRADIENT_ALARM) * errors)


def _is_probabilities(leaf: Any) -> Any:
    """Probabilities move only together, so the score of one alone need not have mean zero."""
    return bool(leaf.ndim) and (leaf >= 0).all() & (abs(leaf.sum(-1) - 1) < 1e-5).all()
