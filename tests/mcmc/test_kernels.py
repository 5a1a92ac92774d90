import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.random import key
from scipy import stats
from support import AR1, AR1_DATA, AR1_PARAMS, SHORT, TOLERANCE, discrete

import jaxsmooth as js

STATE = js.cpf(3, sampling="backward", coupling="state")


@pytest.mark.parametrize(
    "kernel",
    [
        js.cpf(3, sampling="ancestor"),
        STATE,
        pytest.param(js.cpf(3), marks=pytest.mark.slow),
        pytest.param(js.cpf(3, sampling="backward"), marks=pytest.mark.slow),
    ],
    ids=str,
)
@pytest.mark.longer
def test_each_coupled_chain_has_the_law_of_the_single_kernel(kernel):
    model, params, ys, _ = discrete()
    problem, count = (model, params, ys[:2]), 20_000
    blank = jax.eval_shape(lambda: kernel.init(key(0), *problem))
    states = tuple(
        blank._replace(path=jnp.array(p, blank.path.dtype)) for p in ([0, 0, 1], [2, 2, 0])
    )

    def counts(paths):
        return np.bincount(np.asarray(paths) @ [9, 3, 1], minlength=27)

    def p_value(first, second):
        table = np.array([first, second])
        return stats.chi2_contingency(table[:, table.sum(0) > 20]).pvalue

    couple = jax.jit(jax.vmap(lambda k: kernel.coupled_step(k, states, *problem)[0]))
    step = jax.jit(jax.vmap(lambda k, s: kernel.step(k, s, *problem)[0].path, (0, None)))
    coupled = [counts(state.path) for state in couple(jax.random.split(key(1), count))]
    single = [counts(step(jax.random.split(key(2), count), state)) for state in states]
    assert min(map(p_value, coupled, single)) > 1e-4
    assert p_value(coupled[0], single[1]) < 1e-20


@pytest.mark.wide
@pytest.mark.parametrize("batch", [pytest.param(n, marks=pytest.mark.slow) for n in (1, 2)] + [50])
def test_met_pairs_stay_bit_equal_beside_unmet_ones(batch):
    problem = AR1, AR1_PARAMS, SHORT
    blank = jax.eval_shape(lambda: STATE.init(key(0), *problem))
    first = blank._replace(path=jax.random.normal(key(0), (batch, 7)))
    met = np.arange(batch) % 2 == 0
    second = first._replace(path=first.path + ~met[:, None])
    step = jax.jit(jax.vmap(lambda k, pair: STATE.coupled_step(k, pair, *problem)))
    (a, b), (info, _) = step(jax.random.split(key(1), batch), (first, second))
    np.testing.assert_array_equal(a.path[met], b.path[met])
    assert (a.path != first.path).any() and not info.fault.status.any()
    assert batch < 50 or (a.path[~met] != b.path[~met]).any()


@pytest.mark.wide
@pytest.mark.parametrize(
    ("size", "steps", "sampling", "proposal", "mean", "sd"),
    [
        (128, 50, "trace", False, 17.84, 17.13),
        (128, 50, "ancestor", False, 7.73, 5.11),
        *(
            pytest.param(*row, marks=pytest.mark.slow)
            for row in [
                (256, 100, "trace", False, 13.16, 11.09),
                (256, 100, "ancestor", False, 7.59, 5.05),
                (128, 50, "trace", True, 3.96, 2.3),
                (128, 50, "ancestor", True, 3.37, 1.42),
            ]
        ),
    ],
)
def test_meeting_times_match_the_papers_500_runs(size, steps, sampling, proposal, mean, sd):
    model, kernel = js.models.ar1(proposal=proposal), js.cpf(size, sampling=sampling)
    times = js.meeting_times(
        key(0), model, AR1_PARAMS, AR1_DATA[:steps], kernel=kernel, num_replicates=300
    )
    assert abs(times.mean() - mean) < (TOLERANCE - 1) * np.hypot(stats.sem(times), sd / 500**0.5)


def test_a_state_of_the_wrong_length_is_refused():
    kernel = js.pimh(4)
    state = jax.eval_shape(lambda: kernel.init(key(0), AR1, AR1_PARAMS, SHORT))
    state = jax.tree.map(jnp.zeros_like, state)
    with pytest.raises(TypeError, match=r"as from kernel\.init"):
        kernel.step(key(1), state, AR1, AR1_PARAMS, SHORT[:3])
