"""Each kind of draw, once rewritten, must have the law of the library's own sampler."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax import lax, random
from scipy import stats
from support import TOLERANCE

import jaxsmooth as js
from jaxsmooth.model.bind import bind
from jaxsmooth.toolbox import trees
from jaxsmooth.tracing import conformity, draws, form, quick

pytestmark = pytest.mark.usefixtures("lenient")

SHARES = np.array([0.2, 0.5, 0.3], np.float32)
KINDS = {
    "binomial": lambda k, a: random.binomial(k, jnp.array([5, 40, 900]), a / 4),
    "poisson": lambda k, a: random.poisson(k, a * jnp.array([0.1, 20])),
    "gamma": lambda k, a: random.gamma(k, a),
    "beta": lambda k, a: random.beta(k, a, 0.7),
    "student": lambda k, a: random.t(k, a),
    "bernoulli": lambda k, a: random.bernoulli(k, a / 5, (2,)),
    "categorical": lambda k, a: random.categorical(k, a * jnp.log(SHARES)),
    "choice": lambda k, a: random.choice(k, 3, p=SHARES),
    "randint": lambda k, a: random.randint(k, (), -2, 5),
    "multinomial": lambda k, a: random.multinomial(k, 20 * a, SHARES),
    "exponential": lambda k, a: a * random.exponential(k),
    "dirichlet": lambda k, a: random.dirichlet(k, a * SHARES),
    "gumbel": lambda k, a: a * random.gumbel(k),
    "uniform": lambda k, a: random.uniform(k, (2,), minval=a, maxval=jnp.array([3.0, 9.0])),
    "laplace": lambda k, a: a * random.laplace(k),
    "sub-steps": lambda k, a: lax.fori_loop(
        0, 3, lambda i, n: random.poisson(random.fold_in(k, i), a + n), 2
    ),
    "branches": lambda k, a: lax.cond(
        random.bernoulli(random.fold_in(k, 0)),
        lambda: random.gamma(random.fold_in(k, 1), a),
        lambda: random.normal(random.fold_in(k, 2)),
    ),
    "NumPyro binomial": lambda k, a: dist.Binomial(60, logits=a - 3).sample(k),
    "NumPyro negative binomial": lambda k, a: dist.NegativeBinomial2(10 * a, 1.5).sample(k),
    "NumPyro categorical": lambda k, a: dist.Categorical(SHARES).sample(k),
    "NumPyro multinomial": lambda k, a: dist.Multinomial(12, SHARES).sample(k),
    "NumPyro student": lambda k, a: dist.StudentT(a, 1.0, 2.0).sample(k),
    "NumPyro dirichlet": lambda k, a: dist.Dirichlet(a * SHARES).sample(k),
    "NumPyro beta": lambda k, a: dist.Beta(a, 3.0).sample(k),
}
COUNT = 20_000


def problem_of(draw, params=2.0):
    blank = jax.eval_shape(draw, random.key(0), params)
    model = js.Model(
        lambda k, p: trees.zeros(blank),
        lambda k, x, p, u: draw(k, p),
        lambda y, x, p, u: -y * x.sum(),
    )
    return bind(model, params, np.ones(2))


@pytest.mark.parametrize("name", KINDS)
def test_it_is_understood(name):
    problem = problem_of(KINDS[name])
    assert form.tilts(problem) and draws.count(form.flows(problem)[1])


@pytest.mark.wide
@pytest.mark.parametrize("name", KINDS)
def test_it_keeps_its_law(name):
    problem = problem_of(KINDS[name])
    assert form.obstacle(problem) is None

    @jax.jit
    def both(problem):
        states, step = trees.zeros(problem.state_shape(), COUNT), trees.row(problem.steps, 0)
        keys = random.split(random.key(1), COUNT)
        own = jax.vmap(problem.sample_transition, (0, 0, None))(keys, states, step)
        return own, *quick.move(problem, random.key(2), states, step)

    own, rewritten, log_weights = (np.float64(x).reshape(COUNT, -1) for x in both(problem))
    for cuts in np.quantile(own, [0.1, 0.5, 0.85], axis=0):
        first, second = own <= cuts, (rewritten <= cuts) * np.exp(log_weights)
        error = np.hypot(stats.sem(first), stats.sem(second)) + 1e-5
        assert (np.abs(first.mean(0) - second.mean(0)) < TOLERANCE * error).all()


def test_only_draws_from_distinct_keys_are_rewritten():
    def with_moves(move):
        model = js.Model(lambda k, p: 0, move, lambda y, x, p, u: -y * x)
        return bind(model, {}, np.ones(3), np.arange(3))

    def pair(first, second):
        return random.poisson(first, 3.0) - random.poisson(second, 3.0)

    assert quick.serves(with_moves(lambda k, x, p, u: pair(*random.split(k))))
    assert not quick.serves(with_moves(lambda k, x, p, u: pair(k, k)))
    by_data = with_moves(lambda k, x, p, u: pair(random.fold_in(k, u), random.fold_in(k, 2)))
    assert not quick.serves(by_data)


@pytest.mark.parametrize(
    ("draw", "jumps"),
    [
        (lambda k, p: random.poisson(k, p["a"]) * p["b"], ""),
        (lambda k, p: random.beta(k, p["a"], p["b"]), ""),
        (lambda k, p: random.binomial(k, 9, p["a"] * p["b"] / 9).astype(int), ""),
        (lambda k, p: dist.NegativeBinomial2(p["a"], p["b"]).sample(k), ""),
        (lambda k, p: random.binomial(k, 9 * p["a"], p["b"] / 3), "a"),
        (lambda k, p: jnp.round(p["b"] * random.poisson(k, p["a"])), "b"),
        (lambda k, p: 1.0 * (random.gamma(k, p["a"]) > p["b"]), "ab"),
    ],
)
def test_parameters_that_a_score_would_miss_are_named(draw, jumps):
    found = form.jumping_parameters(problem_of(draw, {"a": 2.0, "b": 1.0}))
    assert "".join(name[0] for _, name in found) == jumps


def test_normal_draws_conform_although_a_call_does_not_test_that():
    (visit,) = (
        visit
        for visit in draws.visits(form.flows(problem_of(lambda k, a: random.normal(k, (2,))))[1])
        if draws.kind_of(visit)
    )
    kind = draws.kind_of(visit)
    assert max(conformity.discrepancies(visit.equation, kind, kind.examples)) < TOLERANCE
    doubled = kind._replace(factor=lambda: 2.0)
    assert max(conformity.discrepancies(visit.equation, doubled, kind.examples)) > TOLERANCE
