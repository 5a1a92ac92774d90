import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.random import key, normal
from jax.scipy.stats import norm
from support import assert_unbiased, unreliable

import jaxsmooth as js
from jaxsmooth.calls.preparation import examine
from jaxsmooth.guides import laplace, search
from jaxsmooth.mcmc.statistics.averages import nothing
from jaxsmooth.mcmc.statistics.gradients import Score
from jaxsmooth.model.bind import bind
from jaxsmooth.tuning.options import Options
from jaxsmooth.tuning.plan import Request

SHOCKS, SD = 24, 0.15


def growing(floor=0.0):
    """A product of many shocks, which are clamped at a floor, seen on the log scale."""

    def move(k, x, p, u):
        def shock(x, z):
            factor = 1 + p * z
            return x * jnp.where(factor < floor, floor, factor), None

        return lax.scan(shock, x, normal(k, (SHOCKS,)))[0]

    return js.Model(
        lambda k, p: jnp.ones(()), move, lambda y, x, p, u: norm.logpdf(y, jnp.log(x), 0.2)
    )


def exact_log_likelihood(ys):
    """The law of a sum of logs, by its transform on a grid."""
    grid = np.fft.fftfreq(4096, 1 / 24)
    one = np.exp(grid - (np.expm1(grid) / SD) ** 2 / 2)
    step, law, total = np.fft.fft(one / one.sum()) ** SHOCKS, 1.0 * (grid == 0), 0
    for y in ys:
        law = np.fft.ifft(np.fft.fft(law) * step).real * np.float64(norm.pdf(y, grid, 0.2))
        law, total = law / law.sum(), total + np.log(law.sum())
    return total, law @ np.exp(grid)


YS = np.cumsum([0.5, 0.3, -0.1, 0.6, 0.2, 0.4, -0.2, 0.5])


@pytest.mark.longer
def test_itos_correction_brings_the_guide_to_typical_paths(monkeypatch):
    (total, last), model = exact_log_likelihood(YS), growing()
    guide = js.build_guide(model, SD, YS, check=False)
    assert guide.log_likelihood == pytest.approx(total, abs=0.4)
    options = {"kernel": js.guided(32), "k": 1, "m": 4, "num_replicates": 200}
    with unreliable():  # So short a burn-in leaves much to the correction.
        result = js.smooth(key(0), model, SD, YS, guide=guide, h=lambda path: path[-1], **options)
    assert_unbiased(result, last)
    assert np.mean(result.meeting_times) < 1.3
    monkeypatch.setattr(laplace, "_mean_drift", lambda problem, stage, step: 0 * stage.state)
    jax.clear_caches()
    assert abs(js.build_guide(growing(), SD, YS, check=False).log_likelihood - total) > 1


def test_a_conserved_sum_stays_off_the_log_scale():
    rng = np.random.default_rng(0)
    ill, other = 50 * np.exp(0.5 * rng.normal(size=(2, 20, 200)))
    states = jnp.asarray(np.stack([ill, 1000 - ill, other], -1))
    projection = search._conserved(states, jnp.ones(3))
    np.testing.assert_allclose(np.array([1, 1, 0]) @ projection, [1, 1, 0], atol=0.05)
    np.testing.assert_allclose(np.asarray(projection)[[0, 2]], 0, atol=0.01)


@pytest.mark.parametrize(("floor", "keeps_guide"), [(0.1, True), (0.9, False)])
def test_a_clamp_costs_the_guide_only_if_paths_reach_it(floor, keeps_guide):
    target = bind(growing(floor), SD, YS)
    assert examine(key(0), target, nothing, Options()).plan.awaits_search == keeps_guide
    scoring = examine(key(0), target, Score((True,)), Options(), Request(derivatives=1))
    if keeps_guide:
        assert scoring.facts.seldom_jumps and "seldom reach" in scoring.facts.sampler.worst.cause
    else:
        with pytest.raises(ValueError, match="may jump"):
            scoring.announced()


@pytest.mark.wide
def test_a_score_goes_through_a_clamp_that_paths_do_not_cross():
    clamped, plain = (js.score(key(0), model, SD, YS) for model in (growing(0.1), growing()))
    assert abs(clamped.mean - plain.mean) < 4.5 * np.hypot(clamped.stderr, plain.stderr) < 3
