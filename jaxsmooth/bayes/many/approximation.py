"""Finding a preconditioner, by Newton's method on a quadratic for each series' log-likelihood.

Each round measures the quadratics. With them and the true prior, it fits a normal law to the shared
parameters by its mean slope and curvature (Opper and Archambeau, 2009). A hierarchy's mode would
not do, since it has no spread.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsmooth.bayes import adaptation
from jaxsmooth.bayes.many.preconditioner import PreconditionedProblem, Preconditioner
from jaxsmooth.mle.starts import REACH
from jaxsmooth.model.constraints import Space
from jaxsmooth.toolbox import trees, trust_region
from jaxsmooth.toolbox.arrow import Inverse, Layout
from jaxsmooth.toolbox.backend.compiling import compile_ahead, of_small_arrays
from jaxsmooth.toolbox.backend.programs import Jitted
from jaxsmooth.toolbox.tolerances import (
    NEAR,
)

# A fit goes this share of the way to the curvature that it finds, or it would sink into a funnel.
_DAMPING = 0.7
# The likelihood is given this share of the last precision, so that one which is flat has a scale.
_LEAST_SHARE = 0.02
# The most moves of the search, and the most refits of the law to one set of quadratics.
_MOST_MOVES, _MOST_REFITS = 60, 10
# A curvature below this, in units of the law's own width, is none.
_FLAT = 1e-6
# Swinging moves are damped down to the first number. The damping then eases by the second a move.
_LEAST_GAIN, _GAIN_RECOVERY = 0.25, 1.5
# The search has settled only if no variance changed by more than this factor.
_SETTLED_VARIANCE = 4
# A refit takes a curvature to be at least this share of the law's own, so it widens slowly.
_LEAST_CURVATURE = 0.25
# Refits end when they move the law by less than this many deviations.
_SMALL_REFIT = 0.0625
# A law's width spans at least this many roundings, so that its values can be told apart.
_LEAST_WIDTH = 256


class Expansion(NamedTuple):
    """Each series' log-likelihood, with its slopes and minus its Hessian in the entries it sees.

    `noise` is the deviation of the values' sum. Derivatives come with a guide, its map, and the
    slope in each shared entry of the curvature along the guess's `offset`.
    """

    values: np.ndarray
    slopes: np.ndarray
    curvatures: np.ndarray
    noise: float
    guide: Any = None
    noise_map: Any = None
    stiffening: Any = 0


class Guess(NamedTuple):
    """A normal law for the shared entries of `z`, and a deviation for each of the others.

    `offset` is a typical distance of those from their mean, given the shared ones.
    """

    z: np.ndarray
    root: np.ndarray
    width: np.ndarray
    offset: np.ndarray

    @classmethod
    def first(cls, layout: Layout, z: np.ndarray, space: Space) -> "Guess":
        scales = adaptation.first_scales(space, z)
        return cls(z, np.diag(scales[layout.shared]), scales[layout.own], 0 * z[layout.own])

    def scales(self, layout: Layout) -> np.ndarray:
        return layout.joined(np.linalg.norm(self.root, axis=1), self.width)


class Approximation(NamedTuple):
    """`log_mass` bounds the log evidence, up to a constant."""

    guess: Guess
    preconditioner: Preconditioner
    expansion: Expansion
    log_mass: float
    settled: bool


#: At a guess, given the last guide or else the last noise; `None` where the model fails.
Measure = Callable[[Guess, Any], Expansion | None]


class _Quadratic(NamedTuple):
    """The panel's log-likelihood about `z`, made concave: a `Preconditioner`'s terms, and more."""

    z: Any
    slope: Any
    precision: Any
    follows: Any
    shared_slope: Any
    shared_precision: Any
    growth: Any

    @classmethod
    def of(cls, layout: Layout, guess: Guess, found: Expansion) -> "_Quadratic":
        is_own, inverse_root = layout.is_own, np.linalg.inv(guess.root)
        own, blocks = np.flatnonzero(is_own), found.curvatures.copy()
        # Where a hierarchy's spread is small, that share would outweigh any real curvature.
        is_flat = np.abs(blocks[:, own, own]) * guess.width**2 < _FLAT
        blocks[:, own, own] += is_flat * _LEAST_SHARE / guess.width**2
        blocks[0][np.ix_(~is_own, ~is_own)] += _LEAST_SHARE * inverse_root.T @ inverse_root
        inverse = Inverse.of(layout, blocks[None])
        precision = np.linalg.inv(inverse.own)
        along = np.einsum("sk,skj,sj->s", guess.offset, precision, guess.offset)[:, None]
        return cls(
            guess.z,
            found.slopes[:, is_own],
            precision,
            inverse.lift[:, is_own],
            np.einsum("se,sea->a", found.slopes, inverse.lift),
            np.linalg.inv(inverse.shared),
            found.stiffening / np.where(along > 0, along, np.inf) * np.ones(len(guess.root)),
        )

    def terms(self, layout: Layout, z: Any) -> tuple[Any, Any, Any, Any]:
        """At `z`: the linear and the quadratic term, and how far the two slopes have fallen."""
        shared, own = (z - self.z)[layout.shared], (z - self.z)[layout.own]
        own = own - (self.follows * shared[None, None]).sum(-1)
        fall, shared_fall = (self.precision * own[:, None]).sum(-1), self.shared_precision @ shared
        linear = (self.slope * own).sum() + self.shared_slope @ shared
        return linear, ((fall * own).sum() + shared_fall @ shared) / 2, fall, shared_fall

    def about(self, layout: Layout, z: np.ndarray) -> "_Quadratic":
        *_, fall, shared_fall = self.terms(layout, z)
        return self._replace(
            z=z, slope=self.slope - fall, shared_slope=self.shared_slope - shared_fall
        )

    def preconditioner(self, guess: Guess, grows: bool = True) -> Preconditioner:
        return _rounded(
            Preconditioner(self.z, guess.root, guess.width, *self[1:4], grows * self.growth)
        )


def approximate(
    joint: PreconditionedProblem,
    measure: Measure,
    guess: Guess,
    last: Any,
    is_known: Callable[[np.ndarray], bool] = lambda z: False,
) -> Approximation | None:
    """From a guess, unless the model fails there. It gives up on coming where `is_known`."""
    if (first := measure(guess, last)) is None:
        return None
    layout, found, settled = joint.layout, first, False
    gain, before = 1.0, 0 * guess.z
    # A law wider than the likelihood would read the prior beyond the mode that it starts in.
    curvatures = np.abs(np.einsum("sii->si", first.curvatures)[:, layout.is_own])
    guess = guess._replace(width=np.maximum(guess.width**-2, curvatures) ** -0.5)

    def attempt(step: np.ndarray) -> tuple[Guess, Expansion] | None:
        tried = new._replace(z=guess.z + step)
        there, terms = measure(tried, found.guide or found.noise), quadratic.terms(layout, tried.z)
        return (
            (tried, there) if there and _is_foretold(layout, terms, guess, found, there) else None
        )

    for left in range(_MOST_MOVES, -1, -1):
        quadratic = _Quadratic.of(layout, guess, found)
        new, log_mass = _fitted(joint, quadratic, guess)
        if settled or not left or log_mass == -np.inf or is_known(guess.z):
            break
        step = trust_region.within_region(new.z - guess.z, joint.constrained)
        scales = new.scales(layout)
        # Moves that swing back and forth are damped, but not so far that any would pass for near.
        swings = step @ (before / scales**2) < 0
        gain = max(gain / 2, _LEAST_GAIN) if swings else min(_GAIN_RECOVERY * gain, 1)
        step = before = gain * step
        # Noisy values move the largest of many entries by chance.
        distances = np.abs(step) / scales
        settled = (np.mean(distances**2) ** 0.5 if found.noise else distances.max()) < NEAR
        if (moved := trust_region.backtrack(attempt, step)) is None:
            break
        settled &= 2 * np.abs(np.log(scales / guess.scales(layout))).max() < np.log(
            _SETTLED_VARIANCE
        )
        guess, found = moved
    preconditioner = quadratic.about(layout, new.z).preconditioner(new)
    return Approximation(new, preconditioner, found, log_mass + np.nansum(found.values), settled)


def preconditioner_at(layout: Layout, guess: Guess, found: Expansion) -> Preconditioner:
    """For a guess that is taken as it is."""
    return _Quadratic.of(layout, guess, found).preconditioner(guess)


def _is_foretold(
    layout: Layout, terms: tuple[Any, ...], guess: Guess, before: Expansion, after: Expansion
) -> bool:
    """The slopes are those of the mean over the offset, so the values must be too."""
    linear, square, *_ = terms
    change = (after.curvatures - before.curvatures)[:, layout.is_own][..., layout.is_own]
    missed = linear - square - np.nansum(after.values - before.values)
    missed += np.einsum("sk,skj,sj", guess.offset, change, guess.offset) / 2 * (not after.noise)
    noise = np.hypot(before.noise, after.noise)
    return trust_region.is_foretold(missed, abs(linear) + square, 1 + noise)


def _fitted(
    joint: PreconditionedProblem, quadratic: _Quadratic, guess: Guess
) -> tuple[Guess, float]:
    """The law under these quadratics, as far as a round may move; and its log mass."""
    layout, start, log_mass = joint.layout, guess.z, -np.inf
    w, limited = _design(len(guess.root), guess.width.shape)[0], joint.constrained[layout.shared]
    for _ in range(_MOST_REFITS):
        given = _to_fit(joint, quadratic, guess)
        values, forces, z = (np.asarray(x, np.float64) for x in of_small_arrays(_forces)(*given))
        if not np.isfinite(values.sum() + forces.sum()):
            guess = guess._replace(root=guess.root / 2, width=guess.width / 2)
            continue
        linear, square, *_ = quadratic.terms(layout, guess.z)
        log_mass = linear - square + values.mean() + np.linalg.slogdet(guess.root)[1]
        curvature = -forces.T @ w / len(w)
        curvatures, axes = np.linalg.eigh((curvature + curvature.T) / 2)
        curvatures = trust_region.concave(curvatures, _LEAST_CURVATURE)
        white = axes @ (forces.mean(0) @ axes / curvatures)
        step, root = guess.root @ white, guess.root @ axes * curvatures ** (-_DAMPING / 2)
        # On the log scale, a law is no wider than the starts of a search are scattered.
        root /= np.maximum(1, limited * np.linalg.norm(root, axis=1) / REACH)[:, None]
        own, width = z.mean(0)[layout.own], z.std(0)[layout.own]
        width = np.maximum(width, _LEAST_WIDTH * np.finfo(trees.real_dtype()).eps * np.abs(own))
        shifts = np.append(white, (own - guess.z[layout.own]) / width)
        centre = layout.joined(
            guess.z[layout.shared] + trust_region.within_region(step, limited), own
        )
        guess = Guess(centre, root, width, (z[0] - z[len(z) // 2])[layout.own] / 2)
        ended = np.abs(np.append(shifts, np.log(curvatures) / 4)).max() < _SMALL_REFIT
        if ended or np.abs((guess.z - start)[layout.shared] * limited).max(initial=0) >= 1:
            break
    return guess, float(log_mass)


def compile_fits(joint: PreconditionedProblem, guess: Guess) -> Preconditioner:
    """Ahead of their use; and return a preconditioner of the right shape."""
    layout = joint.layout
    flat = np.zeros(layout.places.shape), np.zeros(layout.places.shape + layout.is_own.shape)
    given = _to_fit(joint, _Quadratic.of(layout, guess, Expansion(flat[0], *flat, 0)), guess)
    compile_ahead(of_small_arrays(_forces), *given)
    return given[0].preconditioner


def _to_fit(joint: PreconditionedProblem, quadratic: _Quadratic, guess: Guess) -> tuple[Any, ...]:
    local = quadratic.about(joint.layout, guess.z)
    design = _design(len(guess.root), guess.width.shape)
    return (
        joint.with_preconditioner(local.preconditioner(guess, grows=False)),
        _rounded(local),
        *_rounded(design),
    )


@functools.cache
def _design(size: int, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Fixed draws of `w` and `u`, with exact moments. Each comes with every choice of signs.

    The first is at `w = 0`, and its `u` gives the offset.
    """
    rng, count = np.random.default_rng(0), size + 12
    w = np.linalg.qr(rng.normal(size=(count - 1, size)))[0] * np.sqrt(count)
    w = np.vstack([np.zeros(size), w])
    u = rng.normal(size=(count, *shape))
    u[0], u[1:] = np.sign(u[0]), u[1:] / np.sqrt((u[1:] ** 2).mean(0))
    return np.concatenate([w, -w, w, -w]), np.concatenate([u, u, -u, -u])


@Jitted
def _forces(
    joint: PreconditionedProblem, quadratic: _Quadratic, w: Array, u: Array
) -> tuple[Array, Array, Array]:
    """At each draw: the log density under the quadratics, its slope in `w`, and `z`."""

    def log_density(w: Array, u: Array) -> tuple[Array, Array]:
        z, log_jacobian = joint.place(w, u)
        linear, square, *_ = quadratic.terms(joint.layout, z)
        return joint.at(z)[1] + log_jacobian + linear - square, z

    (values, z), forces = jax.vmap(jax.value_and_grad(log_density, has_aux=True))(w, u)
    return values, forces, jnp.asarray(z)


def _rounded(tree: Any) -> Any:
    with np.errstate(over="ignore"):
        return jax.tree.map(lambda x: np.asarray(x, trees.real_dtype()), tree)
