import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest
from jax import random
from jax.random import key
from jax.scipy.stats import norm
from support import TOLERANCE, assert_biased_without_correction, assert_unbiased, unreliable

import jaxsmooth as js
from benchmarks.wild_cases import gaussian_steps
from jaxsmooth.guides.guide import Diagnostic
from jaxsmooth.guides.search import GuideUse, find_guide
from jaxsmooth.model.bind import bind

pytestmark = pytest.mark.wide


def assert_mended(case, size, replicates):
    options = {"kernel": js.guided(size), "k": 0, "m": 1, "num_replicates": replicates}
    with unreliable():
        result = js.smooth(key(0), case.model, {}, case.ys, progress=False, **options)
    assert result.kernel == js.guided(size)
    assert_unbiased(result, case.mean)
    assert_biased_without_correction(result, case.mean)


def test_only_the_rows_with_several_modes_draw_from_the_prior():
    """The square is seen, and at its second dip the sign of the state is in doubt."""
    x = np.interp(
        np.arange(140), [0, 35, 41, 47, 53, 122, 130, 140], [3, 3, 0.6, 0.6, 3, 3, 0.6, 1]
    )
    grid, seen = np.linspace(-5, 6, 700), lambda y, x: norm.logpdf(y, x * x, 0.4)
    case = gaussian_steps(grid, (3, 0.3), lambda x: 0.92 * x + 0.24, 0.35, seen, x**2)
    problem = bind(case.model, {}, case.ys, None)
    assert (
        find_guide(problem, GuideUse(defends_locally=False)).diagnostic == Diagnostic.SEVERAL_MODES
    )
    guide = find_guide(problem, GuideUse())
    bootstrap = np.asarray(guide.defensive_floors) == 1
    assert not guide.diagnostic and bootstrap[135] and not bootstrap[:105].any()
    assert_mended(case, 16, 3000)


def test_the_rows_at_a_hard_limit_get_a_larger_defensive_weight():
    ys = np.tile([0.8, 0.5, 0, 0, 0, 0, 0.3, 1.2, 1.5, 0.9, 0.2, 0, 0, 0.4], 14)

    def seen(y, x):
        return jnp.where(y > 0, norm.logpdf(y, x, 0.05), norm.logcdf(-x / 0.05))

    case = gaussian_steps(np.linspace(-5, 5, 1000), (0, 1), lambda x: 0.9 * x, 0.5, seen, ys)
    defensive_floors = np.asarray(
        find_guide(bind(case.model, {}, ys, None), GuideUse()).defensive_floors
    )
    assert defensive_floors[1:][ys == 0].mean() > 0.1 and not defensive_floors[8:11].any()
    assert_mended(case, 16, 3000)

    ys = ys[:13]
    guide = js.build_guide(case.model, {}, ys, check=False)
    floored = guide.proposal._replace(defensive_floors=np.float32(np.append(0, 0.5 * (ys == 0))))
    guide = dataclasses.replace(guide, proposal=floored)
    run = js.filter(key(0), case.model, {}, ys, guide=guide, num_particles=256)
    last = gaussian_steps(np.linspace(-5, 5, 1000), (0, 1), lambda x: 0.9 * x, 0.5, seen, ys).mean[
        -1
    ]
    assert "look back" in run.method and abs(run.mean[-1] - last) < TOLERANCE * run.stderr[-1]


def test_a_mode_that_no_later_noise_shows_is_still_one():
    model = js.Model(
        lambda key, p: 0.2 + random.normal(key),
        lambda key, x, p, u: x,
        lambda y, x, p, u: norm.logpdf(y, x * x, 1.0),
    )
    assert (
        find_guide(bind(model, {}, np.ones(40), None), GuideUse()).diagnostic
        == Diagnostic.SEVERAL_MODES
    )
