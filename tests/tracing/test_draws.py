"""A sampler that is fed the noise it would have drawn must give the state it would have given."""

import functools

import distrax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as numpyro
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from jax import lax, random
from jax.experimental import io_callback
from support import custom_jvp3
from tensorflow_probability.substrates.jax import distributions as tfp

import jaxsmooth as js
from jaxsmooth.model.bind import bind
from jaxsmooth.tracing import draws, fidelity, form, rewriting

pytestmark = pytest.mark.usefixtures("lenient")

COVARIANCE = np.array([[2.0, 0.5], [0.5, 1.0]], np.float32)


def in_a_loop(key):
    return lax.scan(
        lambda x, k: (jnp.sin(x) + random.normal(k, (2,)), x),
        jnp.ones(2),
        random.split(key, 3),
        reverse=True,
    )


def in_branches(key):
    first, second = random.split(key)
    return lax.cond(
        random.normal(first) > 0,
        lambda: random.normal(second, (2,)),
        lambda: random.lognormal(second, 1, (2,)),
    )


SAMPLERS = {
    "tree": (
        lambda k: {
            n: random.normal(own, (2, 1)) for n, own in zip("ab", random.split(k), strict=True)
        },
        4,
    ),
    "multivariate": (
        lambda k: random.multivariate_normal(k, np.zeros(2, np.float32), COVARIANCE),
        2,
    ),
    "scan": (in_a_loop, 6),
    "fori": (
        lambda k: lax.fori_loop(
            0, 4, lambda i, x: x / 2 + random.normal(random.fold_in(k, i)), 1.0
        ),
        4,
    ),
    "cond": (in_branches, 5),
    "vmap": (lambda k: jax.checkpoint(jax.vmap(random.normal))(random.split(k, 3)), 3),
    "numpyro": (lambda k: numpyro.LogNormal(1.0, 0.5).sample(k), 1),
    "distrax": (
        lambda k: distrax.MultivariateNormalDiag(jnp.zeros(2), jnp.ones(2)).sample(seed=k),
        2,
    ),
    "tfp": (lambda k: tfp.Normal(1.0, 2.0).sample(seed=k), 1),
}


@pytest.mark.parametrize("name", SAMPLERS)
def test_feeding_back_the_draws_gives_the_same_state(name):
    sampler, size = SAMPLERS[name]

    @jax.jit
    def both(key):
        read = draws.read(jax.make_jaxpr(sampler)(key))
        normals = rewriting.record(read, [key])[1].values
        assert normals.shape == (size,) and draws.count(read) == size
        return jax.tree.leaves(sampler(key)), *(
            rewriting.feed(read, z, [random.key(99)]) for z in (normals, normals + 1)
        )

    for seed in range(4):
        own, fed, other = both(random.key(seed))
        for expected, found in zip(own, fed, strict=True):
            np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-6)
        assert not np.allclose(own[0], other[0])


def on_the_host(key):
    def draw(words):
        return np.float32(np.random.default_rng(np.asarray(words)).normal())

    like = jax.ShapeDtypeStruct((), np.float32)
    return jax.pure_callback(draw, like, random.key_data(key), vmap_method="sequential") * 1.0


def problem_of(transition, inputs=None):
    model = js.Model(lambda k, p: random.normal(k), transition, lambda y, x, p, u: -((y - x) ** 2))
    return bind(model, {}, np.ones(2 if inputs is None else len(inputs)), inputs)


@pytest.mark.parametrize(
    ("draw", "reason"),
    [
        (lambda k, x: random.bits(k) % 2, "law is not known"),
        (lambda k, x: on_the_host(k), "hands its key to pure_callback"),
        (lambda k, x: io_callback(lambda: np.float32(1), jnp.float32(0)), "calls io_callback"),
        (lambda k, x: random.normal(random.wrap_key_data(random.key_data(k) + 1)), "key to add"),
        (lambda k, x: random.normal(random.fold_in(k, (x > 0) * 1)), "picks its key by the state"),
        (
            lambda k, x: lax.while_loop(
                lambda z: z < 1, lambda z: z + random.normal(random.fold_in(k, 1)) ** 2, 0.0
            ),
            "inside a while loop",
        ),
    ],
)
def test_anything_else_is_refused_with_the_reason(draw, reason):
    assert reason in form.obstacle(problem_of(lambda k, x, p, u: x + draw(k, x)))


@pytest.mark.parametrize("new_form", [False, True])
def test_a_draw_behind_a_derivative_of_its_own_is_refused(new_form):
    @jax.custom_jvp
    def shaken(x, key):
        return x + random.normal(key)

    shaken.defjvp(lambda primals, tangents: (shaken(*primals), tangents[0]))
    with custom_jvp3(new_form):
        assert "key to shaken" in form.obstacle(problem_of(lambda k, x, p, u: shaken(x, k)))


def test_keys_are_compared_at_every_row_and_in_branches_that_no_state_reaches():
    def by_group(k, x, p, u):
        return jax.vmap(lambda group: random.normal(random.fold_in(k, group)))(u).sum()

    def far_out(k, x, p, u):
        return random.normal(k) + lax.cond(x > 50, lambda: random.normal(k), lambda: 0.0)

    faithful, groups = jax.jit(fidelity.is_faithful), np.tile([0, 1], (100, 1))
    assert faithful(problem_of(by_group, groups))
    groups[37] = 0
    assert not faithful(problem_of(by_group, groups)) and not faithful(problem_of(far_out))


LEAVES = st.sampled_from(
    ["normal", "normal", "pair", "fixed", "fixed", "uniform", "bits", "callback"]
)
PROGRAMS = st.recursive(
    LEAVES,
    lambda inner: st.one_of(
        st.tuples(st.sampled_from(["scan", "carried", "vmap", "jit", "stuck"]), inner),
        st.tuples(st.sampled_from(["split", "fold", "reuse", "cond"]), inner, inner),
    ),
    max_leaves=4,
)


def run(program, key, x):
    """The sampler that a nested description stands for."""
    kind, *parts = (program,) if isinstance(program, str) else program
    a, b = (functools.partial(run, part) for part in (parts * 2 or [None] * 2)[:2])

    def carried(carry, _):
        own, rest = random.split(carry[0])
        return (rest, a(own, carry[1])), None

    return {
        "normal": lambda: x / 2 + random.normal(key),
        "pair": lambda: jnp.sin(x) + random.normal(key, (2,)).prod(),
        "fixed": lambda: x * random.normal(random.key(0)),
        "uniform": lambda: x + random.uniform(key),
        "bits": lambda: x + random.bits(key) % 2,
        "callback": lambda: x + on_the_host(key).astype(float),
        "scan": lambda: lax.scan(lambda z, k: (a(k, z), None), x, random.split(key))[0],
        "carried": lambda: lax.scan(carried, (key, x), length=2)[0][1],
        "stuck": lambda: lax.fori_loop(0, 2, lambda _, z: a(key, z), x),
        "vmap": lambda: jax.vmap(a, (0, None))(random.split(key), x).mean(),
        "jit": lambda: jax.jit(a)(key, x),
        "split": lambda: b(random.split(key)[1], a(random.split(key)[0], x)),
        "fold": lambda: a(random.fold_in(key, 7), x) - b(random.fold_in(key, 8), x),
        "reuse": lambda: a(key, x) + b(key, x),
        "cond": lambda: lax.cond(x > 0, a, b, key, x),
    }[kind]()


def leaves(program):
    return {program} if isinstance(program, str) else set().union(*map(leaves, program[1:]))


def kinds(program):
    return set() if isinstance(program, str) else {program[0]}.union(*map(kinds, program[1:]))


@settings(max_examples=30)
@given(PROGRAMS)
@example(("reuse", "normal", "pair"))
@example(("stuck", ("cond", "fixed", "normal")))
@example(("carried", ("cond", "normal", ("fold", "fixed", "pair"))))
def test_a_generated_sampler_is_refused_or_reproduces_its_own_draws(program):
    def sampler(key, x):
        return run(program, key, x)

    try:
        read = draws.read(jax.make_jaxpr(sampler)(random.key(0), 0.5), 1)
    except draws.UnknownDrawError:
        assert leaves(program) & {"bits", "callback"} or "cond" in kinds(program)
        return
    assert not leaves(program) & {"bits", "callback"}

    @jax.jit
    def replayed(key, x):
        drawn = rewriting.record(read, [key, x])[1]
        fed = rewriting.feed(read, drawn.values, [random.key(99), x])[0]
        return sampler(key, x), fed, drawn.repeats().any()

    for seed, x in enumerate([-1.5, 0.7, 2.0]):
        own, fed, repeats = replayed(random.key(seed + 1), x)
        np.testing.assert_allclose(fed, own, rtol=1e-4, atol=1e-5)
    if not kinds(program) & {"reuse", "stuck"}:
        # Under vmap both branches run, and so may share a key.
        assert not repeats or {"vmap", "cond"} <= kinds(program)
    elif program[0] == "stuck":
        assert repeats == (leaves(program) != {"fixed"})
    elif program[0] == "reuse" and set(program[1:]) <= {"normal", "pair"}:
        assert repeats
