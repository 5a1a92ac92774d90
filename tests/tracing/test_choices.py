import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import random
from scipy import stats

import jaxsmooth as js
from jaxsmooth.model.bind import bind
from jaxsmooth.toolbox import trees
from jaxsmooth.tracing import choices, form


def compared_twice(key, x):
    u = random.uniform(key, minval=1, maxval=3)
    return jnp.where(u < 1.4, 0, jnp.where(2.5 <= u, 2, x))  # noqa: SIM300


def in_a_branch(key, x):
    first, second = random.split(key)
    jump = lambda: random.randint(second, (), 0, 3)  # noqa: E731
    return jax.lax.cond(random.bernoulli(first, 0.3), jump, lambda: x)


def in_a_loop(key, x):
    flip = lambda x, key: (x + random.bernoulli(key, 0.2 + 0.1 * x), None)  # noqa: E731
    return jax.lax.scan(flip, x, random.split(key))[0]


def problem_of(move):
    model = js.Model(lambda key, p: 1, lambda key, x, p, u: move(key, x), lambda y, x, p, u: 0.0)
    return bind(model, {}, np.zeros(2), None)


@pytest.mark.parametrize(
    ("move", "exact"),
    [
        (compared_twice, [0.2, 0.55, 0.25]),
        (lambda key, x: (random.uniform(key) > jnp.array([0.9, 0.3])).sum(), [0.3, 0.6, 0.1]),
        (lambda key, x: random.choice(key, 3, p=jnp.array([0.25, 0, 0.75])), [0.25, 0, 0.75]),
        (in_a_branch, [0.1, 0.8, 0.1]),
        (in_a_loop, [0, 0.49, 0.39, 0.12]),
        (lambda key, x: random.bernoulli(key, 0.3, (3,)).sum(), stats.binom.pmf(range(4), 3, 0.3)),
    ],
)
def test_the_ways_of_a_sampler_have_its_law(move, exact):
    problem = problem_of(move)
    assert choices.are_read(problem) and choices.are_all(problem)
    given = jnp.ones(1), jnp.arange(9), jnp.zeros(form.sizes(problem).move)
    each = jax.jit(jax.vmap(choices.move, (None, None, 0, None, None)))
    found = jax.device_get(each(problem, *given, trees.row(problem.steps, 0)))
    law = np.bincount(found.x[:, 0].astype(int), np.exp(found.log_chance), 4)
    np.testing.assert_allclose(law, np.pad(exact, (0, 4 - len(exact))), atol=1e-6)
    assert found.num_branches.max() <= 9


@pytest.mark.parametrize(
    "move",
    [
        lambda key, x: (lambda u: jnp.where(u < 0.5, 4 * u, x).astype(int))(random.uniform(key)),
        lambda key, x: x + jnp.greater_equal(*map(random.uniform, random.split(key))),
        lambda key, x: random.poisson(key, 1.0),
        lambda key, x: random.bernoulli(key, 0.3, (9,)).sum(),
    ],
)
def test_other_draws_are_no_choices(move):
    assert not choices.are_read(problem_of(move))
