"""Filters that all miss the same event agree with each other. That must not pass for precision."""

import jax
import numpy as np
import pytest
from jax import random
from jax.random import key
from jax.scipy.stats import norm
from scipy import special, stats
from support import TOLERANCE, forward_backward, sample_z

import jaxsmooth as js
from jaxsmooth.model.bind import bind
from jaxsmooth.smc import bootstrap_filter
from jaxsmooth.smc.rows import Detail

pytestmark = pytest.mark.usefixtures("lenient")

COUNTS = np.arange(80)


def seen_with_noise(start, move, sd):
    return js.Model(start, move, lambda y, x, p, u: norm.logpdf(y, x, sd))


def exact(initial, moves, ys, sd):
    """The smoothed means and the log-likelihood."""
    values = np.arange(len(initial))
    smoothed, total = forward_backward(
        np.array(initial, float), moves, stats.norm.pdf(ys[:, None], values[None], sd)
    )
    return smoothed @ values, total


def of_counts(rate, ys, sd):
    model = seen_with_noise(lambda k, p: 0, lambda k, x, p, u: random.poisson(k, rate(x)), sd)
    moves = stats.poisson.pmf(COUNTS[None], rate(COUNTS)[:, None])
    return model, np.array(ys, float), *exact(COUNTS == 0, moves, np.array(ys), sd)


SHIFT = np.repeat([0.0, 1.0], [10, 20])
CHANGE_POINT = (
    seen_with_noise(lambda k, p: False, lambda k, x, p, u: x | random.bernoulli(k, 1e-7), 0.5),
    SHIFT,
    *exact([1, 0], np.array([[1 - 1e-7, 1e-7], [0, 1]]), SHIFT, 0.5),
)
SPIKE = of_counts(lambda x: 1e-6 + 0 * x, [0, 0, 0, 1, 0, 0, 0, 0], 0.18)
OUTBREAK = of_counts(lambda x: 1e-6 + 1.5 * x, [0, 0, 1, 2, 3, 5, 8, 12], 2.0)


def assert_filtered(run, mean, total):
    assert abs(run.log_likelihood - total) < TOLERANCE * run.log_likelihood_stderr < 1
    assert abs(run.mean[-1] - mean) < TOLERANCE * run.stderr[-1] + 1e-4


def test_drawing_rare_outcomes_too_often_leaves_the_likelihood_unbiased():
    """With several in the start and in a move, and so few particles that any slip would show."""
    chances = np.array([1 - 3e-4, 1e-4, 2e-4])

    def move(k, x, p, u):
        first, second = random.split(k)
        return (x + random.binomial(first, 3, 1e-4).astype(int) + random.poisson(second, 1e-5)) % 3

    model = seen_with_noise(lambda k, p: random.categorical(k, np.log(chances)), move, 0.3)
    steps = np.convolve(stats.binom.pmf(range(3), 3, 1e-4), stats.poisson.pmf(range(3), 1e-5))[:3]
    ys = np.array([1.0, 1.0, 2.0])
    total = exact(chances, np.array([np.roll(steps, i) for i in range(3)]), ys, 0.3)[1]
    one = jax.vmap(lambda k: bootstrap_filter.run(k, bind(model, {}, ys), Detail(16)))
    logs = np.float64(jax.jit(one)(random.split(key(0), 20_000)).log_likelihoods).sum(1)
    assert abs(sample_z(np.exp(logs - total), 1)) < TOLERANCE
    assert abs(special.logsumexp(logs, b=1 / len(logs)) - total) < 0.1


@pytest.mark.wide
@pytest.mark.parametrize("case", [CHANGE_POINT, OUTBREAK])
def test_a_filter_finds_what_the_data_demand(case):
    model, ys, means, total = case
    assert_filtered(js.filter(key(0), model, {}, ys), means[-1], total)


@pytest.mark.wide
def test_and_so_does_one_that_goes_a_row_at_a_time():
    (model, ys, means, total), run = CHANGE_POINT, None
    for rows in ys[:10], *ys[10:, None]:
        run = js.filter(key(0), model, {}, rows, resume=run)
    assert_filtered(run, means[-1], total)


@pytest.mark.wide
@pytest.mark.parametrize("case", [SPIKE, OUTBREAK])
def test_a_smoother_finds_it(case):
    model, ys, means, _ = case
    result = js.smooth(key(0), model, {}, ys)
    assert (abs(result.mean - means) < TOLERANCE * result.stderr + 1e-3).all()
    assert result.stderr.max() < 0.1


@pytest.mark.wide
def test_a_kernel_that_cannot_find_it_is_refused():
    model, ys, *_ = SPIKE
    with pytest.raises(js.SmoothingError, match="By row 3 of ys, the data call for an outcome"):
        js.smooth(key(0), model, {}, ys, kernel=js.pimh(32))
    blind = js.log_likelihood(key(0), CHANGE_POINT[0], {}, SHIFT, kernel=js.pimh(32))
    assert abs(blind - CHANGE_POINT[3]) < 1
    assert abs(js.log_likelihood(key(0), CHANGE_POINT[0], {}, SHIFT) - CHANGE_POINT[3]) < 1
    js.smooth(key(0), model, {}, 0 * ys, kernel=js.pimh(32))


@pytest.mark.wide
def test_under_jit_a_guide_that_misses_it_sets_the_status():
    model, ys, *_ = OUTBREAK
    options = {"kernel": js.guided(64), "k": 2, "m": 8}
    result = jax.jit(lambda k: js.smooth(k, model, {}, ys, **options))(key(0))
    assert result.status == js.Status.GUIDE_IN_DOUBT


@pytest.mark.parametrize(
    "later", [pytest.param(6, marks=pytest.mark.wide), pytest.param(16, marks=pytest.mark.slow)]
)
def test_stored_particles_that_cannot_follow_new_rows_are_replaced(later, capsys):
    model = seen_with_noise(
        lambda k, p: random.normal(k), lambda k, x, p, u: x + 0.02 * random.normal(k), 1.0
    )
    ys, run = np.repeat([0.0, 2.0], [15, later]), None
    for row in ys[:, None]:
        run = js.filter(key(0), model, {}, row, resume=run)
    one = np.ones((1, 1))
    truth = js.kalman.smooth(
        js.kalman.LinearGaussian(np.zeros(1), one, one, 0.02**2 * one, one, one), ys[:, None]
    )
    assert_filtered(run, truth.means[-1, 0], truth.log_likelihood)
    assert "cannot follow the new rows" in capsys.readouterr().err
