"""Each kernel is unbiased with few particles and no burn-in, where a plain chain is not."""

import itertools

import pytest
import support
from jax.random import key
from support import assert_biased_without_correction, assert_unbiased, unreliable

import jaxsmooth as js

KERNELS = {
    "trace": lambda **o: js.cpf(8, **o),
    "ancestor": lambda **o: js.cpf(6, sampling="ancestor", **o),
    "backward": lambda **o: js.cpf(6, sampling="backward", **o),
    "state": lambda **o: js.cpf(5, sampling="backward", coupling="state", **o),
    "pimh": lambda **o: js.pimh(6, **o),
}
CASES = ("gaussian", "skewed", "discrete", "poorly_guided")
# Each kernel meets the poor guides, and each model a few kernels; the slow tests do the rest.
MARKS = {
    **{(kernel, "poorly_guided", True): () for kernel in KERNELS},
    ("trace", "discrete", False): (),
    ("ancestor", "gaussian", True): pytest.mark.wide,
    ("backward", "skewed", False): pytest.mark.wide,
    ("state", "discrete", True): pytest.mark.wide,
}


@pytest.mark.parametrize(
    ("kernel", "case", "rao_blackwell"),
    [
        pytest.param(*cell, marks=MARKS.get(cell, pytest.mark.slow))
        for cell in itertools.product(KERNELS, CASES, (True, False))
    ],
)
def test_unbiased_at_every_lag(kernel, case, rao_blackwell):
    model, params, ys, truth = getattr(support, case)()
    kernel = KERNELS[kernel](rao_blackwell=rao_blackwell)
    for seed, (k, m, lag, count) in enumerate([(0, 0, 1, 8000), (1, 4, 3, 2000)]):
        with unreliable():
            result = js.smooth(
                key(seed), model, params, ys, kernel=kernel, k=k, m=m, lag=lag, num_replicates=count
            )
        assert_unbiased(result, truth)
        if k == 0:
            assert_biased_without_correction(result, truth)
        assert_unbiased(result.expectation(lambda path: path), truth)


@pytest.mark.slow
@pytest.mark.parametrize("kernel", KERNELS)
def test_fully_adapted_vector_model(kernel):
    model, params, ys, truth = support.gaussian(proposal=True, lookahead=True)
    with unreliable():
        result = js.smooth(
            key(0), model, params, ys, kernel=KERNELS[kernel](), k=0, m=0, num_replicates=20_000
        )
    assert_unbiased(result, truth)
    assert_biased_without_correction(result, truth)


def test_invalid_combinations_are_refused_with_the_reason():
    for sampling in ("trace", "ancestor"):
        with pytest.raises(ValueError, match="states agree but not their ancestors"):
            js.cpf(8, sampling=sampling, coupling="state")
    with pytest.raises(ValueError, match="num_draws needs"):
        js.cpf(8, num_draws=4)
