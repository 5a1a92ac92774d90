"""The one unconditional loop. Weighed by its likelihood, a filter of any size is unbiased."""

import jax
import numpy as np
import pytest
from support import TOLERANCE, kalman_ar1, poorly_guided, sample_z

from jaxsmooth.model.bind import bind
from jaxsmooth.smc import bootstrap_filter, paths
from jaxsmooth.smc.rows import Detail
from jaxsmooth.toolbox import streams


@pytest.mark.parametrize(
    ("scheme", "repeats"),
    [
        ("systematic", np.array([5, 1, 3, 2], np.int32)),
        pytest.param("multinomial", None, marks=pytest.mark.wide),
        pytest.param("stratified", None, marks=pytest.mark.wide),
    ],
)
def test_the_likelihood_and_the_paths_weighed_by_it_are_unbiased(scheme, repeats):
    model, params, ys, _ = poorly_guided()
    problem, detail = bind(model, params, ys), Detail(4, scheme=scheme)

    def one(key):
        key = streams.from_user(key)
        found = bootstrap_filter.run(key, problem, detail, paths.for_tracing, repeats=repeats)
        return found.log_likelihoods.sum(), paths.trace(key, found.sweep, True)[1].mean[0]

    keys = jax.random.split(jax.random.key(0), 8000)
    logs, found = map(np.float64, jax.jit(jax.vmap(one))(keys))
    exact = jax.device_get(kalman_ar1(ys))
    gaps, means = logs - exact.log_likelihood, exact.means
    assert abs(sample_z(np.exp(gaps), 1)) < TOLERANCE < abs(sample_z(gaps, 0))
    weighed = sample_z(np.exp(gaps)[:, None] * (found - means), 0)
    assert np.abs(weighed).max() < TOLERANCE < np.abs(sample_z(found, means)).max()
