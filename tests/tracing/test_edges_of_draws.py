"""A rewritten draw has its sampler's law at the edges of its arguments, or it is not rewritten."""

import functools
import inspect

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax import random
from jax.scipy.stats import norm
from scipy import stats
from support import TOLERANCE, assert_unbiased, forward_backward

import jaxsmooth as js
from jaxsmooth.model.bind import bind
from jaxsmooth.toolbox import trees
from jaxsmooth.toolbox.backend import versions
from jaxsmooth.tracing import draws, form, quick

pytestmark = pytest.mark.usefixtures("lenient")

POSITIVE = 0.0, 1e-30, 1e-4, 0.37, 2.5, 7.99, 1e6
CHANCES = 0.0, 1e-30, 1e-4, 0.37, 0.5, 0.9999, 1.0
BOUNDS = -3.5, -0.5, 0.0, 0.5, 2.5, 3.0, 300.0
LOGITS = -np.inf, -1e30, -3.0, 0.0, 0.37, 50.0, np.inf
# Each sampler, and the values that each of its arguments takes.
SAMPLERS = {
    "uniform": (lambda k, a, b: random.uniform(k, minval=a, maxval=b), BOUNDS, BOUNDS),
    "randint": (lambda k, a, b: random.randint(k, (), a, b), BOUNDS, BOUNDS),
    "randint of bytes": (lambda k, a, b: random.randint(k, (), a, b, jnp.uint8), BOUNDS, BOUNDS),
    "normal": (lambda k, a: a * random.normal(k), POSITIVE),
    "exponential": (lambda k, a: a * random.exponential(k), POSITIVE),
    "gamma": (random.gamma, POSITIVE),
    "log gamma": (random.loggamma, POSITIVE),
    "beta": (random.beta, POSITIVE, POSITIVE),
    "dirichlet": (lambda k, *a: random.dirichlet(k, jnp.stack([2.0, *a]))[1], POSITIVE, POSITIVE),
    "student": (random.t, POSITIVE[3:]),
    "NumPyro student": (lambda k, a: dist.StudentT(a).sample(k), POSITIVE[3:]),
    "poisson": (random.poisson, (-1.0, *POSITIVE[:-1], 1e4)),
    "binomial": (random.binomial, (-1.0, *POSITIVE[:-1], 1e4), CHANCES),
    "NumPyro binomial": (
        lambda k, n, p: dist.Binomial(n.astype(int), p, validate_args=False).sample(k),
        (-1.0, 0.0, 1.0, 7.0, 1e4),
        (-0.5, *CHANCES, 1.5),
    ),
    "bernoulli": (random.bernoulli, (-0.5, *CHANCES, 1.5)),
    "a chance above a uniform": (lambda k, p: p > random.uniform(k), (-0.5, *CHANCES, 1.5)),
    "categorical": (lambda k, *a: random.categorical(k, jnp.stack(a)), LOGITS, LOGITS, LOGITS),
    "choice": (lambda k, *a: random.choice(k, 3, p=jnp.stack(a)), CHANCES, CHANCES, CHANCES[1:]),
    "NumPyro categorical": (
        lambda k, *a: dist.Categorical(jnp.stack(a), validate_args=False).sample(k),
        CHANCES,
        CHANCES[1:],
        CHANCES,
    ),
}
COUNT, CASES = 2000, 30
LARGEST = np.iinfo(jnp.result_type(int)).max


def seen_with_noise(start, move, sd=1.0):
    return js.Model(start, move, lambda y, x, p, u: norm.logpdf(y, x, sd))


def problem_of(draw, params=()):
    blank = jax.eval_shape(draw, random.key(0), *params)
    model = seen_with_noise(lambda k, p: trees.zeros(blank), lambda k, x, p, u: draw(k, *p))
    return bind(model, params, np.ones(2))


@jax.jit
def side_by_side(problem):
    states, step = trees.zeros(problem.state_shape(), COUNT), trees.row(problem.steps, 0)
    keys = random.split(random.key(1), COUNT)
    own = jax.vmap(problem.sample_transition, (0, 0, None))(keys, states, step)
    return own, *quick.move(problem, random.key(2), states, step)


@pytest.mark.wide
@pytest.mark.parametrize("name", SAMPLERS)
def test_every_law_holds_at_zero_tiny_huge_and_fractional_arguments(name):
    draw, *values = SAMPLERS[name]
    rng, problem = np.random.default_rng(0), problem_of(draw, (1.0,) * len(values))
    for arguments in {tuple(rng.choice(own) for own in values) for _ in range(CASES)}:
        own, rewritten, log_weights = map(np.float64, side_by_side(problem.at(list(arguments))))
        own, rewritten = (np.nan_to_num(x, nan=-1e300) for x in (own, rewritten))
        for cut in [-1e300, *np.quantile(own, [0, 0.1, 0.5, 0.9, 1], method="lower")]:
            cut += 1e-5 * abs(cut) * (abs(cut) < 1e300) + 1e-30
            first, second = own <= cut, (rewritten <= cut) * np.exp(log_weights)
            error = np.hypot(stats.sem(first), stats.sem(second)) + 2 / COUNT
            assert abs(first.mean() - second.mean()) < TOLERANCE * error, (arguments, cut)


@pytest.mark.wide
def test_a_branching_process_can_die_out():
    def move(k, x, p, u):
        first, second = random.split(k)
        return random.poisson(first, 2 * random.gamma(second, 0.5 * x))

    model, counts = seen_with_noise(lambda k, p: 1, move), np.arange(40)
    moves = stats.nbinom.pmf(counts[None], np.maximum(0.5 * counts[:, None], 1e-300), 1 / 3)
    exact, total = forward_backward(1.0 * (counts == 1), moves, [stats.norm.pdf(counts)] * 4)
    run = js.filter(random.key(0), model, {}, np.zeros(4))
    assert abs(run.log_likelihood - total) < TOLERANCE * run.log_likelihood_stderr
    for kernel in None, js.guided(64):
        result = js.smooth(random.key(0), model, {}, np.zeros(4), kernel=kernel)
        assert (abs(result.mean - exact @ counts) < TOLERANCE * result.stderr + 1e-4).all()


@pytest.mark.parametrize("bound", [lambda p: LARGEST, lambda p: p])
def test_whole_numbers_that_reals_cannot_hold_are_left_to_their_sampler(bound):
    def move(k, x, p, u):
        first, second = random.split(k)
        return random.randint(first, (), 0, bound(p)) % 2 + random.poisson(second, 0.0)

    model = seen_with_noise(lambda k, p: 0, move)
    assert not quick.serves(bind(model, np.array(LARGEST), np.ones(2)))


@pytest.mark.wide
def test_nor_are_they_guided():
    model = seen_with_noise(
        lambda k, p: 0, lambda k, x, p, u: random.randint(k, (), 0, LARGEST) % 2
    )
    result = js.smooth(random.key(0), model, {}, [0.5], kernel=js.guided(), h=lambda x: x[1])
    assert js.Caveat.FELL_BACK in js.Caveat(result.caveats)
    assert_unbiased(result, 0.5)


@pytest.mark.parametrize(
    "start",
    [
        lambda k, p: random.categorical(k, jnp.zeros(2)),
        lambda k, p: dist.Categorical(logits=jnp.zeros(2)).sample(k),
    ],
)
def test_constant_logits_keep_their_options(start):
    model = seen_with_noise(start, lambda k, x, p, u: random.categorical(k, jnp.eye(2)[x]))
    problem = bind(model, {}, np.ones(2))
    assert form.obstacle(problem) is None
    assert form.start(problem, jnp.zeros(1)) == 0.5


@pytest.mark.wide
def test_the_default_generator_does_not_matter():
    model = seen_with_noise(
        lambda k, p: random.poisson(k, 0.0) + 1.0, lambda k, x, p, u: random.binomial(k, x, 0.5)
    )
    with jax.default_prng_impl("rbg"):
        assert_unbiased(js.smooth(random.key(0), model, {}, [0.5], h=lambda x: x[1]), 0.5)


def in_a_new_release(name, body, *arguments):
    """A function with the name and the file of one of a library's own."""
    source, scope = f"def {name}(key, {', '.join(arguments)}): return {body}", {"random": random}
    exec(compile(source, inspect.getfile(dist.util), "exec"), scope)
    return jax.jit(scope[name])


CHANGED = {
    "arguments in another order": functools.partial(
        in_a_new_release("_binomial", "random.binomial(key, n, p)", "n", "p"), n=9.0, p=0.3
    ),
    "another meaning": functools.partial(
        in_a_new_release("_randint", "random.randint(key, (), a, b + 1)", "a", "b"), a=0, b=3
    ),
}


@pytest.mark.parametrize("name", CHANGED)
def test_a_sampler_that_its_library_has_changed_is_not_rewritten(name):
    problem = problem_of(CHANGED[name])
    assert draws.count(form.flows(problem)[1]) == 1
    assert "but has another" in form.obstacle(problem) and not quick.serves(problem)
    with pytest.raises(ValueError, match=r"cannot guide this model.*but has another"):
        jax.jit(lambda key: js.smooth(key, problem.model, (), np.ones(2), kernel=js.guided()))(
            random.key(0)
        )


@pytest.mark.longer
def test_a_change_within_jax_breaks_no_call_that_can_do_without(monkeypatch):
    def gone(*_):
        raise KeyError("num_consts")

    def move(k, x, p, u):
        return jax.lax.scan(lambda n, own: (random.poisson(own, 1.0), None), x, random.split(k))[0]

    monkeypatch.setattr(versions, "scan_layout", gone)
    monkeypatch.delattr("jax._src.core.trace_state_clean")
    assert not versions.is_tracing()
    monkeypatch.undo()
    monkeypatch.setattr(versions, "scan_layout", gone)
    model, options = seen_with_noise(lambda k, p: 0, move), {"k": 2, "m": 6, "h": lambda x: x[1]}
    assert_unbiased(js.smooth(random.key(0), model, {}, [np.nan], kernel=js.pimh(8), **options), 1)
