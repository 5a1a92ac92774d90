"""The fit of a smooth model as one pure computation, whose shapes do not depend on its data.

Newton steps on Laplace's approximation come near the top, where the guide is sought and tested.
Unbiased scores give the steps that remove Laplace's error, and Louis' identity the standard errors.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsmooth.filtering import pooling
from jaxsmooth.guides import search
from jaxsmooth.guides.guide import Guide, bootstrap_guides
from jaxsmooth.mcmc import independent_pairs
from jaxsmooth.mcmc.filters import Filters
from jaxsmooth.mcmc.independent_pairs import IndependentPairs, Pair
from jaxsmooth.mcmc.kernels.guided import Guided, or_bootstrap
from jaxsmooth.mcmc.statistics.gradients import Curvature, Louis, Route, information_blocks
from jaxsmooth.mcmc.weights import Schedule
from jaxsmooth.mle import laplace_climb, newton
from jaxsmooth.mle.coordinates import Coordinates
from jaxsmooth.mle.laplace_climb import Climber, Height
from jaxsmooth.model.problem import Conditional, Problem
from jaxsmooth.model.status import Status
from jaxsmooth.toolbox import staging, trees
from jaxsmooth.toolbox.backend import loops
from jaxsmooth.toolbox.backend.keys import for_either_branch
from jaxsmooth.toolbox.backend.matrices import times
from jaxsmooth.toolbox.backend.programs import Jitted
from jaxsmooth.toolbox.tolerances import DISTINCT, NEAR, SIGNIFICANT

# A round adds this many replicates. A point gets up to 16 rounds to be precise. A fit that is then
# too noisy to use goes on, for up to the last number of rounds in all.
_REPLICATES, _ROUNDS_AT_A_POINT, _MOST_ROUNDS = 4, 16, 256
# Each replicate averages its first two filters, which it runs in any case.
_FILTERS = 2
# The information is singular if a scaled eigenvalue is below this, which is lost in round-off.
_LEAST_EIGENVALUE = 1e-4
# A fit has not converged if its standard errors have a larger relative Monte Carlo error.
_NOISIEST_STDERR = 0.15
# On a ridge, standard errors change by a tenth over a step this long on a log or logistic scale.
_SHORT_STEP = 0.05
# An estimate is on its bound only once less log-likelihood than this lies between them. Between two
# bounds it must also be beyond this logit, which is a twentieth of the way from one.
_LEFT_AT_A_BOUND, _NEXT_TO_A_BOUND = 0.02, 3.0
# On the logistic scale, other starts are within a hundredth of the range from each bound. Their
# tops count if they are higher by the last number.
_ENDS, _HIGHER = (-5, 5), 0.05


class Outcome(NamedTuple):
    """Where a fit ended. `covariance` and the Monte Carlo error `noise` are those of `z`."""

    z: Array
    covariance: Array
    noise: Array
    on_bound: Array
    status: Array
    log_likelihood: Array
    log_likelihood_stderr: Array
    likelihood_left: Array


class _Replicates(NamedTuple):
    """Scores and informations on the user's scale, and each series' filters' log weights."""

    scores: Array
    informations: Array
    log_weights: Array


class _Quadratic(NamedTuple):
    """As `newton.Quadratic`."""

    step: Array
    step_noise: Array
    covariance: Array
    relative_stderr_noise: Array
    definite: Array
    on_boundary: Array
    gain: Array


class _Fit(NamedTuple):
    """Before a round, of which `rounds_here` have been at the point `z`.

    The point has `travelled` so many standard errors since the guide was tested.
    """

    number: Array
    z: Array
    guide: Guide
    rounds_here: Array
    replicates: _Replicates
    climbs: Array
    travelled: Array
    has_ended: Array
    outcome: Outcome


@dataclasses.dataclass(frozen=True)
class Method:
    """All that is fixed when a fit is compiled."""

    coordinates: Coordinates
    kernel: Guided
    max_iterations: int


@functools.partial(Jitted, static_argnums=0)
def run(method: Method, key: Array, target: Conditional) -> Outcome:
    """The fit of a series, or of a panel that shares its parameters, from the target's own."""
    return _Fitter(method, for_either_branch(key), target).run()


@functools.partial(Jitted, static_argnums=0)
def run_each(method: Method, key: Array, panel: Conditional) -> Outcome:
    """A fit for each series of a panel."""
    shared = for_either_branch(key)
    return panel.each_series(
        lambda problem, index: run(method, panel.key_of(shared(), index), problem),
        panel.series_indices(),
    )


@dataclasses.dataclass(frozen=True)
class _Fitter:
    method: Method
    key: Any
    target: Conditional

    @functools.cached_property
    def start(self) -> Array:
        return self.method.coordinates.start(self.target.parameters)

    def run(self) -> Outcome:
        size, real = len(self.start), trees.real_dtype()
        vector, matrix, number = (jnp.zeros((size,) * rank, real) for rank in (1, 2, 0))
        log_weights = jnp.zeros((self.target.num_series, _FILTERS), real)
        blank = _Replicates(vector, matrix, log_weights)
        is_outside = ~jnp.isfinite(self.start).all()
        code = jnp.where(is_outside, jnp.int32(Status.BAD_SETTINGS), 0)
        first = _Fit(
            number=jnp.int32(0),
            z=self.start,
            guide=bootstrap_guides(self.target),
            rounds_here=jnp.int32(0),
            replicates=trees.zeros(blank, _ROUNDS_AT_A_POINT, _REPLICATES),
            climbs=jnp.array(True),
            travelled=number + jnp.inf,
            has_ended=is_outside,
            outcome=Outcome(self.start, matrix, vector, vector > 0, code, number, number, number),
        )
        return staging.repeat(lambda now: ~now.has_ended, self._round, first).outcome

    def _round(self, now: _Fit) -> _Fit:
        z, _, _, guide = self._climbed(now)
        there, searches = self.method.coordinates.at(self.target, z), now.travelled > DISTINCT

        def tested() -> Guide:
            return or_bootstrap(self.method.kernel, search.find_guide(there, search.GuideUse()))[0]

        guide = staging.only_if(searches, tested, guide)
        new, code = self._replicates(there.with_guide(guide), now.number)
        replicates = _with_round(now.replicates, now.rounds_here, new)
        now = now._replace(z=z, guide=guide, rounds_here=now.rounds_here + 1, replicates=replicates)
        return self._judged(now._replace(travelled=jnp.where(searches, 0, now.travelled)), code)

    def _climbed(self, now: _Fit) -> Height:
        """The highest of Laplace's tops if the round `climbs`; and else only the guide at `z`.

        A share or a correlation often has a mode toward each of its bounds, so such entries also
        start from there. All this is one loop, so that its passes are compiled once.
        """
        coordinates, real = self.method.coordinates, trees.real_dtype()
        is_boxed = np.isfinite(coordinates.bounds).all(1)
        most_steps = now.climbs * laplace_climb.MOST_STEPS

        def from_start(number: Array, best: Height) -> Height:
            z = jnp.where(is_boxed & (number > 0), jnp.array([0, *_ENDS], real)[number], best.z)
            found = Climber(coordinates, self.target).run(z, best.guide, most_steps)
            return trees.select(found.value > best.value + _HIGHER, found, best)

        starts = (now.rounds_here == 0) * (1 + now.climbs * len(_ENDS) * is_boxed.any())
        none = Height(now.z, jnp.full((), -jnp.inf, real), 0 * now.z, now.guide)
        return lax.fori_loop(jnp.int32(0), starts.astype(jnp.int32), from_start, none)

    def _replicates(self, target: Conditional, number: Array) -> tuple[_Replicates, Array]:
        """Those of one round, and the status of the first that failed."""
        coordinates, kernel = self.method.coordinates, self.method.kernel
        statistic = Curvature(coordinates.free, Route.GUIDE)
        schedule = Schedule(*np.array([0, _FILTERS - 1, 1, self.method.max_iterations], np.int32))
        indices = number * _REPLICATES + jnp.arange(_REPLICATES, dtype=jnp.int32)

        def of_series(problem: Problem, index: Array) -> Any:
            filters = Filters(kernel, statistic, problem, 0, pools=True)
            pairs = IndependentPairs(target.key_of(self.key(), index), schedule)

            def one_filter(state: tuple[Pair, Array]) -> tuple[Pair, Array]:
                pair, logs = state
                proposal = filters.propose(pairs.next_key(pair), pairs.needs_filter(pair))
                logs = jnp.where(jnp.arange(_FILTERS) == pair.cost, proposal.log_weight, logs)
                return pairs.advance(pair, proposal), logs

            def replicate(index: Array) -> Any:
                first = independent_pairs.start(index, filters.shapes(), 0), jnp.zeros(_FILTERS)
                pair, logs = lax.while_loop(lambda now: pairs.goes_on(now[0]), one_filter, first)
                found = independent_pairs.finish(pair)
                return found.estimate, logs, found.fault.status

            return loops.each(replicate, indices)

        found = target.each_series(of_series, target.series_indices())
        values, logs, codes = trees.swap_leading(
            found if target.series_shape else trees.stack(found)
        )
        louis = Louis(*trees.unravel(values, statistic.shape(target.one_series())))
        informations = coordinates.moving(coordinates.moving(information_blocks(louis).sum(1)).mT)
        new = _Replicates(coordinates.moving(louis.score.sum(1)), informations, logs)
        return new, codes.ravel()[(codes != 0).argmax()]

    def _judged(self, now: _Fit, code: Array) -> _Fit:
        """Stay for more replicates, move, or end."""
        has_run = jnp.repeat(jnp.arange(_ROUNDS_AT_A_POINT) < now.rounds_here, _REPLICATES)
        scores, informations, logs = (lax.collapse(x, 0, 2) for x in now.replicates)
        top = self._quadratic(now.z, scores, informations, has_run)
        stderr, is_on_bound = jnp.sqrt(jnp.diag(top.covariance)), top.on_boundary.any()
        distance = (abs(top.step) / stderr).max()
        is_far = ((abs(top.step) - SIGNIFICANT * top.step_noise) / stderr).max() > 0
        noise = jnp.append(top.step_noise / stderr, top.relative_stderr_noise).max()
        widest = abs(top.step * self.method.coordinates.constrained).max()
        moves = is_far & ((distance > NEAR) | ((widest > _SHORT_STEP) & ~is_on_bound))
        # The spread of one round's few replicates may well be half of the true one.
        is_precise = noise * (1 + (now.rounds_here == 1)) < newton.PRECISION
        # Near a bound the information is all noise.
        is_sound = is_on_bound | (top.definite & (noise < _NOISIEST_STDERR))
        has_enough = is_precise | is_on_bound | (is_sound & (now.rounds_here >= _ROUNDS_AT_A_POINT))
        has_ended = (has_enough & ~moves) | (code != 0) | (now.number == _MOST_ROUNDS - 1)
        converged = is_sound & (distance < 2 * NEAR)

        step = top.step / jnp.maximum(distance / DISTINCT, 1)
        step /= jnp.maximum(abs(step * self.method.coordinates.constrained).max(), 1)
        value, error = _log_likelihood(now.guide, logs, has_run)
        # Other entries are far from quadratic when one is on its bound, so no last step is taken.
        last = jnp.where(is_on_bound | ~converged, 0, step)
        outcome = Outcome(
            z=now.z + last,
            covariance=top.covariance,
            noise=jnp.hypot(top.step_noise, top.step - last),
            on_bound=top.on_boundary,
            status=jnp.where((code == 0) & ~converged, jnp.int32(Status.NOT_CONVERGED), code),
            log_likelihood=value + jnp.where(is_on_bound, 0, top.gain),
            log_likelihood_stderr=error,
            likelihood_left=top.gain,
        )
        # So far off, the first climb followed another mode of the states than the search has found.
        climbs = moves & (now.number == 0) & (distance > DISTINCT)
        travelled = now.travelled + moves * (abs(step) / stderr).max()
        return now._replace(
            number=now.number + 1,
            z=now.z + jnp.where(moves & ~climbs, step, 0),
            rounds_here=jnp.where(moves, 0, now.rounds_here),
            climbs=climbs,
            travelled=jnp.where(climbs, jnp.inf, travelled),
            has_ended=has_ended,
            outcome=outcome,
        )

    def _quadratic(
        self, z: Array, scores: Array, informations: Array, has_run: Array
    ) -> _Quadratic:
        coordinates, count = self.method.coordinates, has_run.sum()

        def mean(values: Array) -> Array:
            return trees.weighted_sum(has_run / count, values)

        def error(values: Array) -> Array:
            return jnp.sqrt(mean((values - mean(values)[None]) ** 2) / (count - 1))

        slopes = coordinates.values(z)[1]
        scores = scores * slopes[None]
        informations = (informations + informations.mT) / 2 * jnp.outer(slopes, slopes)[None]
        informations -= jax.vmap(jnp.diag)(scores * coordinates.bends(z)[None])

        scales = jnp.sqrt(mean(abs(jnp.diagonal(informations, axis1=1, axis2=2))))
        scales = jnp.where(scales > 0, scales, 1)
        curvatures, axes = jnp.linalg.eigh(
            jnp.nan_to_num(mean(informations) / jnp.outer(scales, scales))
        )
        axes /= scales[:, None]
        along = jax.vmap(lambda own: (times(own, axes) * axes).sum(0))(informations)
        used = jnp.maximum(abs(curvatures), jnp.maximum(error(along), _LEAST_EIGENVALUE))
        covariance = times(axes / used[None], axes.T)

        step = times(covariance, mean(scores))
        left = scores - jax.vmap(times, (0, None))(informations, step)
        step_noise = error(jax.vmap(times, (None, 0))(covariance, left))
        variances = jax.vmap(lambda own: (times(covariance, own) * covariance).sum(1))(informations)
        relative = error(variances) / jnp.diag(covariance) / 2
        stderr, slope = jnp.sqrt(jnp.diag(covariance)), (mean(scores), error(scores))
        edge = newton.on_boundary(coordinates, z, self.start, stderr, (step, step_noise), slope)
        is_amid = np.isfinite(coordinates.bounds).all(1) & (abs(z) < _NEXT_TO_A_BOUND)
        edge &= (abs(slope[0] * step) < _LEFT_AT_A_BOUND) & ~is_amid
        definite, gain = curvatures.min() > _LEAST_EIGENVALUE, (step * slope[0]).sum() / 2
        return _Quadratic(
            step * ~edge, step_noise * ~edge, covariance, relative * ~edge, definite, edge, gain
        )


def _with_round(kept: _Replicates, number: Array, new: _Replicates) -> _Replicates:
    """Once the rows are full, each holds the mean of several rounds, which is unbiased too."""
    row, share = number % _ROUNDS_AT_A_POINT, 1 / (1 + number // _ROUNDS_AT_A_POINT)
    old = trees.row(kept, row)
    mean = _Replicates(
        old.scores + share * (new.scores - old.scores),
        old.informations + share * (new.informations - old.informations),
        jnp.logaddexp(old.log_weights + jnp.log1p(-share), new.log_weights + jnp.log(share)),
    )
    return trees.with_row(kept, row, trees.select(share < 1, mean, new))


def _log_likelihood(guide: Guide, logs: Array, has_run: Array) -> tuple[Array, Array]:
    """With its standard error, from log weights `[replicate, series, filter]`."""
    count = has_run.sum() * _FILTERS
    logs = jnp.where(has_run[:, None, None], logs, -jnp.inf)
    each = jax.nn.logsumexp(logs, (0, 2)) - jnp.log(count)
    squares = jnp.exp(2 * (logs - each[None, :, None])).sum((0, 2)) / count
    variance = jnp.maximum(squares - 1, 0).sum() / (count - 1)
    # Half the variance makes up for the bias of the log.
    value = guide.log_scale.sum() + each.sum() + variance / 2
    return value, jnp.hypot(jnp.sqrt(variance), pooling.rounding(value))
