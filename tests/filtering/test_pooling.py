"""The one estimate of a likelihood, and of its noise, from independent filters."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special
from support import TOLERANCE

from jaxsmooth.filtering.pooling import log_mean
from jaxsmooth.tuning.candidates import measured_variance

traced_log_mean = jax.jit(log_mean)
LOGS = st.lists(st.one_of(st.just(-np.inf), st.integers(-40, 0)), min_size=6, max_size=6)


@given(LOGS, st.sampled_from([0, -3000]))
def test_it_is_the_log_of_the_mean_and_dead_filters_add_to_its_variance(logs, offset):
    logs = np.array(logs, float) / 8 + offset
    found, alive = log_mean(logs), logs[np.isfinite(logs)]
    if len(alive) < 2:
        assert found == (-np.inf, np.inf, np.inf) and measured_variance(logs) == 6
    else:
        assert found.value == pytest.approx(special.logsumexp(logs, b=1 / 6))
        assert found.variance == pytest.approx(alive.var(ddof=1) + 6 / len(alive) - 1)
    traced = traced_log_mean(logs)
    np.testing.assert_allclose([traced.value, traced.variance], found[::2], rtol=1e-5, atol=1e-5)


def test_its_standard_error_is_the_spread_of_its_values():
    runs = np.random.default_rng(0).normal(-0.125, 0.5, (400, 32))
    values, stderrs, _ = np.transpose([log_mean(logs) for logs in runs])
    assert stderrs.mean() == pytest.approx(values.std(), rel=0.15)
    assert abs(values.mean()) < TOLERANCE * values.std() / 20 < abs(runs.mean())
