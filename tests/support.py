"""Models with exact answers, and assertions in units of standard errors."""

import contextlib
import functools
import pathlib
import warnings
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.random import key
from jax.scipy.stats import gumbel_r, norm
from scipy import stats

import jaxsmooth as js

ROOT = pathlib.Path(__file__).parents[1]
AR1_DATA = np.loadtxt(ROOT / "benchmarks/data/ar1.csv", skiprows=1)
AR1, AR1_PARAMS = js.models.ar1(), {"a": 0.9, "q": 1.0, "r": 1.0}
TOLERANCE = 4.5

# Tests that share these settings and six rows of data share one compiled program.
SHORT = np.array([0.5, -0.3, 1.8, 2.4, 0.2, -1.0])
SMALL = {"kernel": js.cpf(16, sampling="ancestor"), "k": 8, "m": 24, "num_replicates": 200}


def smooth_short(ys=SHORT, params=AR1_PARAMS, seed=0, **options):
    return js.smooth(key(seed), AR1, params, ys, **SMALL | options)


def kalman_ar1(ys, params=AR1_PARAMS):
    return js.kalman.smooth(js.models.ar1_system(params), ys)


def flat(tree):
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)]).astype(np.float64)


def worst_z(mean, stderr, truth):
    return np.max(np.abs(flat(mean) - flat(truth)) / flat(stderr))


def assert_unbiased(result, truth):
    assert worst_z(result.mean, result.stderr, truth) < TOLERANCE


def assert_biased_without_correction(result, truth):
    """The same replicates, less their correction, must fail the test of `assert_unbiased`."""
    count, (_, mean), (_, squares) = result.record.moments
    assert worst_z(mean, np.sqrt(squares / (count * (count - 1))), truth) > TOLERANCE


def sample_z(values, truth):
    """The z-scores of independent values along the leading axis."""
    values = np.asarray(values, np.float64)
    return (values.mean(0) - np.asarray(truth)) / stats.sem(values)


def assert_same(first, second):
    for name in ("mean", "stderr", "estimates", "meeting_times", "cost", "signed_paths"):
        chex.assert_trees_all_equal(*jax.device_get((getattr(first, name), getattr(second, name))))


@contextlib.contextmanager
def unreliable():
    """For runs whose `k` or `R` is small on purpose."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", js.ReliabilityWarning)
        yield


@contextlib.contextmanager
def custom_jvp3(wanted):
    """The form of `custom_jvp` that newer versions of JAX offer."""
    if "jax_custom_jvp3" not in jax.config.values:
        if wanted:
            pytest.skip("This JAX has only the old form.")
        yield
        return
    before = jax.config.jax_custom_jvp3
    jax.config.update("jax_custom_jvp3", wanted)
    try:
        yield
    finally:
        jax.config.update("jax_custom_jvp3", before)


@contextlib.contextmanager
def compilations():
    """A list that gains an entry for each program compiled."""
    _COMPILED.append(events := [])
    try:
        yield events
    finally:
        _COMPILED.pop()


def _note_compilation(name, *_, **details):
    if _COMPILED and name.endswith("backend_compile_duration"):
        _COMPILED[-1].append(details.get("fun_name"))


_COMPILED = []
jax.monitoring.register_event_duration_secs_listener(_note_compilation)


def forward_backward(initial, transition, likelihoods):
    """The smoothing probabilities `[T + 1, states]` and log-likelihood of a finite chain."""
    filtered, log_likelihood = [initial], 0.0
    for row in likelihoods:
        joint = filtered[-1] @ transition * row
        filtered.append(joint / joint.sum())
        log_likelihood += np.log(joint.sum())
    later, smoothed = np.ones(len(initial)), [filtered[-1]]
    for row, current in zip(likelihoods[::-1], filtered[-2::-1], strict=True):
        later = transition @ (row * later)
        later /= later.max()
        smoothed.append(current * later / (current @ later))
    return np.array(smoothed[::-1]), log_likelihood


class Case(NamedTuple):
    model: js.Model
    params: Any
    ys: Any
    truth: Any


@functools.cache
def gaussian(**options):
    """A vector state, with a missing row and a missing entry."""
    system = js.kalman.LinearGaussian(
        np.array([0.2, -0.2]),
        np.eye(2),
        np.array([[0.7, 0.3], [-0.2, 0.6]]),
        np.array([[0.8, 0.2], [0.2, 0.6]]),
        np.array([[1.0, 0.0], [0.5, 1.0]]),
        np.array([[1.5, 0.3], [0.3, 2.0]]),
    )
    ys = np.array([[2.0, 2.5], [np.nan, np.nan], [2.2, np.nan], [1.5, 2.0]])
    return Case(
        js.models.linear_gaussian(**options), system, ys, js.kalman.smooth(system, ys).means
    )


@functools.cache
def skewed():
    """Gumbel moves and Laplace noise, solved on a grid."""
    model = js.Model(
        lambda key, p: jax.random.normal(key),
        lambda key, x, p, u: p * x + jax.random.gumbel(key),
        lambda y, x, p, u: -jnp.abs(y - x),
        lambda x_next, x, p, u: gumbel_r.logpdf(x_next - p * x),
    )
    ys, grid = np.array([3.5, np.nan, -1.0, 3.0]), np.linspace(-9, 24, 1651)
    moves = stats.gumbel_r.pdf(grid[None] - 0.6 * grid[:, None])
    likelihoods = np.nan_to_num(np.exp(-np.abs(ys[:, None] - grid[None])), nan=1)
    smoothed, _ = forward_backward(stats.norm.pdf(grid), moves / moves.sum(1)[:, None], likelihoods)
    return Case(model, 0.6, ys, smoothed @ grid)


@functools.cache
def discrete():
    """Integer states, with a move that is impossible."""
    moves = np.array([[0.7, 0.3, 0.0], [0.3, 0.5, 0.2], [0.3, 0.2, 0.5]])
    initial, ys = np.array([0.7, 0.2, 0.1]), np.array([1.9, 2.2, np.nan, 0.1, 2.0])
    model = js.Model(
        lambda key, p: jax.random.categorical(key, jnp.log(initial)),
        lambda key, x, p, u: jax.random.categorical(key, jnp.log(p[x])),
        lambda y, x, p, u: norm.logpdf(y, x, 0.7),
        lambda x_next, x, p, u: jnp.log(p[x, x_next]),
        lambda x, p: jnp.log(initial)[x],
    )
    likelihoods = np.nan_to_num(stats.norm.pdf(ys[:, None], np.arange(3)[None], 0.7), nan=1)
    return Case(model, moves, ys, forward_backward(initial, moves, likelihoods)[0] @ np.arange(3))


@functools.cache
def poorly_guided():
    """A proposal and look-ahead weights that are valid but wrong on purpose."""
    model = AR1._replace(
        proposal=js.Proposal(
            lambda key, x, y, p, u: 0.3 * x + 0.2 * y + 1.4 * jax.random.normal(key),
            lambda x_next, x, y, p, u: norm.logpdf(x_next, 0.3 * x + 0.2 * y, 1.4),
        ),
        log_lookahead=lambda y, x, p, u: 0.8 * jnp.sin(2 * x) - 0.2 * jnp.tanh(x) * y,
    )
    ys = np.array([2.5, np.nan, 3.0, 1.0])
    return Case(model, AR1_PARAMS, ys, kalman_ar1(ys).means)
