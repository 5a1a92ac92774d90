import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.random import key
from jax.scipy import stats
from support import AR1, AR1_PARAMS, SHORT, discrete

import jaxsmooth as js

BOUNDED = js.Model(
    lambda key, p: jax.random.exponential(key),
    lambda key, x, p, u: x / 2 + jax.random.uniform(key),
    lambda y, x, p, u: stats.cauchy.logpdf(y, x, p),
    lambda x_next, x, p, u: stats.uniform.logpdf(x_next, x / 2, 1 + 1e-6),
    lambda x, p: stats.expon.logpdf(x),
    sample_observation=lambda key, x, p, u: x + p * jax.random.cauchy(key),
)


@pytest.mark.wide
@pytest.mark.parametrize(
    "problem", [(BOUNDED, 0.5, SHORT), discrete()[:3]], ids=["bounded", "discrete"]
)
def test_correct_models_pass(problem):
    report = js.check_model(key(0), *problem)
    assert report.ok and "sample_transition against log_transition" in repr(report)


def test_each_slip_is_found_and_named():
    slipped = AR1._replace(
        log_initial=lambda x, p: stats.norm.logpdf(x, 0, 1.2),
        log_transition=lambda x_next, x, p, u: -(((x_next - p["a"] * x) / p["q"]) ** 2) / 2,
        proposal=js.Proposal(
            lambda key, x, y, p, u: y[0] + 0.7 * jax.random.normal(key),
            lambda x_next, x, y, p, u: stats.norm.logpdf(x_next, y[0], 0.7**2),
        ),
        log_observation=lambda y, x, p, u: jnp.where(
            jnp.isnan(y), 0, stats.norm.logpdf(y, x, p["r"])
        ).sum(),
    )
    with pytest.warns(js.ReliabilityWarning):
        text = "\n".join(
            js.check_model(key(0), slipped, AR1_PARAMS, np.array([[1.0, np.nan]] * 3)).problems
        )
    assert "sample_initial and log_initial disagree" in text
    assert "log_transition disagree: the density's gradient in q" in text
    assert "proposal.sample and proposal.log_density disagree" in text
    assert "log_observation in r is not finite" in text and "sample_observation" not in text


@pytest.mark.slow
def test_false_alarms_are_rare():
    for seed in range(15):
        assert js.check_model(key(seed), BOUNDED, 0.5, SHORT).ok
        assert js.check_model(key(seed), *discrete()[:3]).ok
