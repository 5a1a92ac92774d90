"""The branches of a guide, by passes forward and back that keep one Gaussian for each regime.

The forward pass is the generalised pseudo-Bayesian filter of order two (Kim, 1994). The backward
pass solves each branch exactly, to first order in the model. A regime's look-ahead is then a sum
over its branches, and the step before sees one quadratic in its place, by expectation propagation
(Minka, 2001).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsmooth.guides import quadratic, riccati
from jaxsmooth.guides.guide import Guide
from jaxsmooth.guides.switching.branches import Branches, Normals, coefficients
from jaxsmooth.guides.switching.regimes import Regimes
from jaxsmooth.model.problem import Problem, Step
from jaxsmooth.toolbox import trees
from jaxsmooth.toolbox.backend.matrices import invert_triangle, positive_root, product, triangle
from jaxsmooth.tracing import choices, form

# The log chance of a branch that is impossible where the tables are made. It keeps them finite.
_RULED_OUT = -1e4
# A mixture has heavier tails than the Gaussian of its moments, and weights would too. So the
# variance between its branches counts this many times, which changes nothing where they agree.
_BETWEEN_BRANCHES = 2.0


class _Law(NamedTuple):
    """`exp(log_mass) N(mean, root root')`."""

    log_mass: Array
    mean: Array
    root: Array


class _Factor(NamedTuple):
    """`exp(value - slope . d - |root d|^2 / 2)`, with `d = x - centre`."""

    centre: Array
    value: Array
    slope: Array
    root: Array

    def about(self, centre: Array) -> "_Factor":
        gap = centre - self.centre
        white = product(self.root, gap)
        value = self.value - (self.slope * gap).sum() - (white**2).sum() / 2
        return _Factor(centre, value, self.slope + product(self.root.T, white), self.root)


class _Branch(NamedTuple):
    """A move from `before` to first order, and the factor of the row that it leads to."""

    before: Array
    regime: Array
    log_chance: Array
    by_x: Array
    by_z: Array
    end: Array
    seen: _Factor


class Smoothed(NamedTuple):
    """`places` are the continuous part's means `[T + 1, regime]`; `spread`, its deviations."""

    guide: Guide
    places: Array
    spread: Array


def smoothed(problem: Problem, regimes: Regimes, places: Array, placed: Array) -> Smoothed:
    """About these `places`; or unless they are `placed`, about the filter's own predictions."""
    (_, for_start, for_move), size = form.sizes(problem), places.shape[-1]

    def first_branch(number: Array) -> _Branch:
        def moved(before: Array, z: Array) -> choices.Branch:
            return choices.start(problem, number, z)

        return _linearised(regimes, moved, jnp.zeros(0), for_start)

    def branches_of(before: Array, here: Array, step: Step) -> _Branch:
        def branch(values: Array, before: Array, number: Array) -> _Branch:
            def moved(before: Array, z: Array) -> choices.Branch:
                return choices.move(problem, regimes.joined(values, before), number, z, step)

            found = _linearised(regimes, moved, before, for_move)
            near = jnp.where(placed, here[found.regime], found.end)
            return found._replace(seen=_observed(problem, regimes, found.regime, near, step))

        each = jax.vmap(jax.vmap(branch, (None, None, 0)), (0, 0, None))
        return each(regimes.values, before, jnp.arange(regimes.move_branches))

    def forward(laws: _Law, given: tuple[Array, Array, Step]) -> tuple[_Law, Any]:
        branches = branches_of(jnp.where(placed, given[0], laws.mean), *given[1:])
        new, scale = _filtered(laws, branches, regimes.count)
        return new, (laws, branches, scale)

    def backward(later: _Factor, given: tuple[_Law, _Branch, Array]) -> tuple[_Factor, Any]:
        laws, branches, scale = given
        looks, normals = _solved(branches, later, scale)
        earlier, marginals = jax.vmap(_collapsed)(laws, looks)
        whole, noise = _mixed(marginals), _likeliest_noise(laws, looks, normals)
        looks = jax.vmap(jax.vmap(_Factor.about, (0, None)), (0, None))(looks, whole.mean)
        shift = normals.shift + (
            normals.gain * (whole.mean[None, None] - branches.before)[:, :, None]
        ).sum(-1)
        top = earlier.value.max()
        made = whole, marginals, (looks, normals._replace(shift=shift), noise)
        return earlier._replace(value=earlier.value - top), made

    opening = trees.stack(jax.vmap(first_branch)(jnp.arange(regimes.start_branches)))
    nothing = _Law(jnp.zeros(1), jnp.zeros((1, 0)), jnp.zeros((1, 0, 0)))
    first_laws = _filtered(nothing, opening, regimes.count)[0]
    last, rows = lax.scan(forward, first_laws, (places[:-1], places[1:], problem.steps))
    flat = _Factor(last.mean, 0 * last.log_mass, 0 * last.mean, 0 * last.root)
    later, (whole, marginals, solved) = lax.scan(backward, flat, rows, reverse=True)

    marginals, whole = trees.append(marginals, last), trees.append(whole, _mixed(last))
    shares = jax.nn.softmax(marginals.log_mass)
    states = regimes.joined(regimes.values[shares.argmax(1)], whole.mean)

    def stage(solved: tuple[_Factor, Normals, Array], time: Any, scale: Array) -> Branches:
        looks, normals, noise = solved
        look = jax.vmap(jax.vmap(coefficients))(looks.value - looks.value.max(), *looks[2:])
        normals = jax.tree.map(lambda x: lax.collapse(x, 0, 2), normals)
        own = states[time], marginals.mean[time], noise, jnp.zeros(()), scale
        return Branches(regimes, looks.centre[0, 0], look, normals, *own)

    zero = jnp.zeros(())
    looks, normals = _solved(opening, later, zero)
    first = stage((looks, normals, normals.shift[0, looks.value.argmax()]), 0, zero)
    rest = jax.vmap(stage)(solved, jnp.arange(1, len(states)), rows[2])
    guide = Guide.of(first, rest)
    return Smoothed(guide, marginals.mean, jnp.linalg.norm(whole.root, axis=-1).reshape(-1, size))


def _linearised(regimes: Regimes, moved: Any, before: Array, noise: int) -> _Branch:
    def continuous(before: Array, z: Array) -> tuple[Array, choices.Branch]:
        branch = moved(before, z)
        return regimes.continuous(branch.x), branch

    slopes, branch = jax.jacfwd(continuous, (0, 1), has_aux=True)(before, jnp.zeros(noise))
    end = regimes.continuous(branch.x)
    unseen = _Factor(end, jnp.zeros(()), 0 * end, jnp.zeros((len(end), len(end))))
    log_chance = jnp.maximum(branch.log_chance, _RULED_OUT)
    return _Branch(before, regimes.index(branch.x), log_chance, slopes[0], slopes[1], end, unseen)


def _observed(problem: Problem, regimes: Regimes, regime: Array, x: Array, step: Step) -> _Factor:
    def log_density(x: Array) -> Array:
        return form.log_observation(problem, regimes.joined(regimes.values[regime], x), step)

    value, slope, curvature = quadratic.expansion(log_density, x, step.observed)
    possible = value > -jnp.inf
    slope, root = (jnp.where(possible, part, 0) for part in (-slope, positive_root(-curvature)))
    return _Factor(x, jnp.where(possible, value, _RULED_OUT), slope, root)


def _conditioned(factor: _Factor, effects: Array) -> tuple[Array, Normals]:
    """For `x = factor.centre + effects z`: the factor's log mean, and the law of `z` under it."""
    on_z, pushed = product(factor.root, effects), product(effects.T, factor.slope)
    found, root, inverse = riccati.on_draws(on_z, on_z[:, :0], pushed)
    law = Normals(found.shift, found.gain, root, inverse, found.log_root)
    return factor.value + found.squared_step / 2 - found.log_root, law


def _times_factor(law: _Law, factor: _Factor) -> _Law:
    log_mean, z = _conditioned(factor.about(law.mean), law.root)
    mean = law.mean + product(law.root, z.shift)
    return _Law(law.log_mass + log_mean, mean, product(law.root, z.inverse_root))


def _mixed(laws: _Law) -> _Law:
    """The Gaussian with the moments of their sum."""
    shares, size = jax.nn.softmax(laws.log_mass), laws.mean.shape[1]
    mean = trees.weighted_mean(shares, laws.mean)
    columns = jnp.concatenate([laws.root, (laws.mean - mean[None])[..., None]], -1)
    rows = lax.collapse((jnp.sqrt(shares)[:, None, None] * columns).mT, 0, 2)
    root = triangle(jnp.concatenate([rows, jnp.zeros((max(size - len(rows), 0), size))])).T
    return _Law(jax.nn.logsumexp(laws.log_mass), mean, root)


def _filtered(laws: _Law, branches: _Branch, count: int) -> tuple[_Law, Array]:
    """The next law of each regime, and the row's log likelihood."""

    def updated(law: _Law, branch: _Branch) -> _Law:
        mean = branch.end + product(branch.by_x, law.mean - branch.before)
        root = jnp.concatenate([product(branch.by_x, law.root), branch.by_z], 1)
        return _times_factor(_Law(law.log_mass + branch.log_chance, mean, root), branch.seen)

    def of_regime(regime: Array) -> _Law:
        # A regime that no branch leads to takes the others' law, so that it has one.
        elsewhere = jnp.where(branches.regime.ravel() == regime, 0, 2 * _RULED_OUT)
        return _mixed(each._replace(log_mass=each.log_mass + elsewhere))

    each = jax.vmap(jax.vmap(updated, (None, 0)))(laws, branches)
    each = jax.tree.map(lambda x: lax.collapse(x, 0, 2), each)
    new = jax.vmap(of_regime)(jnp.arange(count))
    scale = jax.nn.logsumexp(new.log_mass)
    return new._replace(log_mass=new.log_mass - scale), scale


def _solved(branches: _Branch, later: _Factor, scale: Array) -> tuple[_Factor, Normals]:
    """For each regime and branch: the likelihood from here on, and the law of its normals."""

    def solve(branch: _Branch) -> tuple[_Factor, Normals]:
        seen = branch.seen.about(branch.end)
        ahead = trees.row(later, branch.regime).about(branch.end)
        slope, root = seen.slope + ahead.slope, jnp.concatenate([seen.root, ahead.root])
        on_z, on_x = product(root, branch.by_z), product(root, branch.by_x)
        found, own, inverse = riccati.on_draws(on_z, on_x, product(branch.by_z.T, slope))
        value = branch.log_chance + seen.value - scale + ahead.value
        value += found.squared_step / 2 - found.log_root
        slope = product(branch.by_x.T, slope) - found.relief
        normals = Normals(found.shift, found.gain, own, inverse, found.log_root)
        return _Factor(branch.before, value, slope, found.value_root), normals

    return jax.vmap(jax.vmap(solve))(branches)


def _likeliest_noise(laws: _Law, looks: _Factor, normals: Normals) -> Array:
    """The mean of the normals given all data, in the likeliest regime and branch."""
    each = jax.vmap(jax.vmap(_times_factor, (None, 0)))(laws, looks)
    noise = normals.shift + (normals.gain * (each.mean - looks.centre)[:, :, None]).sum(-1)
    return lax.collapse(noise, 0, 2)[each.log_mass.argmax()]


def _collapsed(law: _Law, looks: _Factor) -> tuple[_Factor, _Law]:
    """One factor that takes the filter's law about where the sum of these does, and that law.

    It is found from the slope and curvature of the log mass in the filter's mean, which need no
    inverse of a variance that may be singular or vague.
    """

    def of_branch(look: _Factor) -> tuple[_Law, Array, Array]:
        log_mean, z = _conditioned(look.about(law.mean), law.root)
        slope = look.about(law.mean + product(law.root, z.shift)).slope
        softer = triangle(jnp.concatenate([product(look.root, law.root).T, jnp.eye(len(slope))]))
        root = product(invert_triangle(softer).T, look.root)
        return _Law(log_mean, z.shift, z.inverse_root), slope, product(root.T, root)

    each, slopes, curvatures = jax.vmap(of_branch)(looks)
    white, shares = _mixed(each), jax.nn.softmax(each.log_mass)
    slope = trees.weighted_sum(shares, slopes)
    apart = _BETWEEN_BRANCHES**0.5 * (slopes - slope[None])
    wider = _mixed(each._replace(mean=_BETWEEN_BRANCHES**0.5 * each.mean)).root
    curvature = trees.weighted_sum(shares, curvatures - apart[:, :, None] * apart[:, None])
    more = product(invert_triangle(wider.T).T, product(law.root.T, curvature))
    mean, root = law.mean + product(law.root, white.mean), product(law.root, white.root)
    found = _Factor(mean, jnp.zeros(()), slope, positive_root(curvature + product(more.T, more)))
    value = white.log_mass - _conditioned(found.about(law.mean), law.root)[0]
    return found._replace(value=value), _Law(law.log_mass + white.log_mass, mean, root)
