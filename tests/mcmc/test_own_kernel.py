"""A kernel written outside the package, against the documented names alone."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import pytest
from jax.random import key
from support import (
    AR1,
    AR1_PARAMS,
    SHORT,
    assert_biased_without_correction,
    assert_same,
    assert_unbiased,
    kalman_ar1,
    unreliable,
)

import jaxsmooth as js


class State(NamedTuple):
    path: Any
    log_likelihood: Any


@dataclasses.dataclass(frozen=True)
class FromPrior(js.Kernel):
    num_particles: int = 1

    def start(self, key, problem):
        def step(x, given):
            x = problem.sample_transition(given[0], x, given[1])
            return x, (x, problem.log_observation(x, given[1]))

        first, later = jax.random.split(key)
        x = problem.sample_initial(first)
        _, (path, logs) = jax.lax.scan(
            step, x, (jax.random.split(later, problem.num_steps), problem.steps)
        )
        return State(jnp.append(x, path), logs.sum())

    def couple(self, key, first, second, problem):
        one, other = jax.random.split(key)
        new, log_uniform = self.start(one, problem), jnp.log(jax.random.uniform(other))
        return tuple(
            jax.lax.cond(
                log_uniform < new.log_likelihood - old.log_likelihood,
                lambda: new,
                lambda old=old: old,
            )
            for old in (first, second)
        )

    def move(self, key, state, problem):
        return self.couple(key, state, state, problem)[0]


PROBLEM = AR1, AR1_PARAMS, SHORT[2:4]
SETTINGS = {"kernel": FromPrior(), "k": 0, "m": 0, "num_replicates": 8000, "lanes": 1}


@pytest.mark.longer
def test_it_is_unbiased_eagerly_and_under_jit():
    truth = kalman_ar1(SHORT[2:4]).means
    with unreliable():
        result = js.smooth(key(0), *PROBLEM, **SETTINGS)
    assert_unbiased(result, truth)
    assert_biased_without_correction(result, truth)
    assert_unbiased(jax.jit(lambda: js.smooth(key(0), *PROBLEM, **SETTINGS))(), truth)


def test_it_is_tuned_and_its_results_save_load_and_resume(tmp_path):
    result = js.smooth(key(0), *PROBLEM, kernel=FromPrior(), lanes=1)
    result.save(tmp_path / "own.npz")
    loaded = js.load(tmp_path / "own.npz")
    assert_same(result, loaded)
    assert loaded.kernel == FromPrior() != FromPrior(2) != loaded.kernel
    more = {"resume": loaded, "num_replicates": 200, "lanes": 1}
    assert js.smooth(key(0), *PROBLEM, kernel=FromPrior(), **more).num_replicates == 200
    with pytest.raises(ValueError, match="Pass the kernel itself"):
        js.smooth(key(0), *PROBLEM, **more)


def test_a_kernel_that_lacks_a_part_is_told_which():
    @dataclasses.dataclass(frozen=True)
    class Half(js.Kernel):
        num_particles: int = 1

    with pytest.raises(NotImplementedError, match="Half has no start"):
        js.smooth(key(0), *PROBLEM, kernel=Half())
    with pytest.raises(TypeError, match="num_particles"):
        js.smooth(key(0), *PROBLEM, kernel=js.Kernel())
