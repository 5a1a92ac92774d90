import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.random import key
from scipy import integrate
from support import AR1, AR1_PARAMS, ROOT, TOLERANCE, gaussian, sample_z

import jaxsmooth as js
from jaxsmooth.models.plankton_ode import PAPER_PARAMS, solve_day

COUNTS = {"rho": 0.8, "variance": 0.2, "intercept": 0.5}
STRUCTURAL = {
    "level_sd": 0.1,
    "slope_sd": 0.01,
    "season_sd": 0.0,
    "initial_sd": 0.2,
    "coefficients": 0.1,
}
GUIDED = {"proposal": True, "lookahead": True}
READY_MADE = {
    "volatility": (js.models.stochastic_volatility(), {"phi": 0.9, "sigma": 0.3, "beta": 0.7}),
    "poisson": (js.models.poisson_counts(), COUNTS),
    "binomial": (js.models.binomial_counts(50), COUNTS),
    "ar1": (js.models.ar1(**GUIDED), AR1_PARAMS),
    "level": (
        js.models.local_level(5, 2, **GUIDED),
        {"level_variance": 2, "observation_variance": 3},
    ),
    "linear": gaussian(**GUIDED)[:2],
    "structural": (js.models.structural("poisson", seasons=3), STRUCTURAL),
    "volatilities": (
        js.models.multivariate_volatility(2),
        {"phi": 0.9, "sigma": np.array([0.3, 0.2]), "correlation": 0.4},
    ),
    "sir": (js.models.sir(50, infected=3, background=0.1), {"beta": 1.5, "gamma": 0.4}),
    "seir": (
        js.models.seir(50, exposed=3, background=0.1),
        {"beta": 1.5, "sigma": 0.7, "gamma": 0.4, "dispersion": 0.1},
    ),
    "growth": (js.models.growth(), {"q": 10**0.5, "r": 1}),
    "plankton": (js.models.plankton(), PAPER_PARAMS),
}


@pytest.mark.wide
@pytest.mark.parametrize(
    "name", [n if n == "binomial" else pytest.param(n, marks=pytest.mark.slow) for n in READY_MADE]
)
def test_samplers_densities_and_gradients_are_sound_across_gaps(name, request):
    if name in ("sir", "seir"):  # Under vmap, JAX's binomial trips its own check for reused keys.
        request.getfixturevalue("lenient")
    (model, params), inputs = READY_MADE[name], np.arange(1, 9)
    ys = np.array(js.simulate(key(0), model, params, 8, inputs=inputs)[1], float)
    ys[[0, 4]] = np.nan
    assert js.check_model(key(1), model, params, ys, inputs=inputs).ok


@pytest.mark.parametrize("name", READY_MADE)
def test_gradients_are_finite_at_a_partly_missing_row(name):
    model, params = READY_MADE[name]
    params = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), params)
    x, y = model.sample_initial(key(0), params), jnp.array([2.0, jnp.nan])
    value, gradient = jax.value_and_grad(model.log_observation, 2)(y, x, params, 1)
    assert np.isfinite(value) and all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradient))


@pytest.mark.parametrize("name", ["ar1", "linear"])
def test_the_gaussian_guides_are_locally_optimal(name):
    model, params = READY_MADE[name]
    x, y = model.sample_initial(key(0), params), jnp.array([2.0, jnp.nan])
    x_next = model.proposal.sample(key(1), x, y, params, None)
    joint = model.log_transition(x_next, x, params, None) + model.log_observation(
        y, x_next, params, None
    )
    guides = model.proposal.log_density(x_next, x, y, params, None) + model.log_lookahead(
        y, x, params, None
    )
    np.testing.assert_allclose(guides, joint, rtol=1e-5)


def test_a_linear_model_may_have_singular_noise():
    model, system, _, _ = gaussian()
    system, x = system._replace(transition_cov=np.diag([0.0, 4.0])), jnp.array([1.0, 2.0])
    moves = jax.vmap(model.sample_transition, (0, None, None, None))(
        jax.random.split(key(0), 4000), x, system, None
    )
    noise = moves - (system.transition @ x)[None]
    assert abs(noise[:, 0]).max() < 1e-6 and abs(sample_z(noise[:, 1] ** 2, 4)) < TOLERANCE
    assert np.isfinite(model.log_transition(moves[0], x, system, None))
    assert model.log_transition(moves[0] + 0.01, x, system, None) == -np.inf


@jax.debug_key_reuse(False)  # Early versions of the checker object to a scan over keys under vmap.
def test_the_structural_model_is_its_linear_system():
    model, inputs = js.models.structural(seasons=3), np.arange(8.0)
    params = STRUCTURAL | {"season_sd": 0.3, "observation_sd": 0.5, "initial_level": 2.0}
    draws = jax.vmap(lambda k: js.simulate(k, model, params, 8, inputs=inputs)[1][-1])(
        jax.random.split(key(0), 20_000)
    )
    moves = np.array([[1.0, 1, 0, 0], [0, 1, 0, 0], [0, 0, -1, -1], [0, 0, 1, 0]])
    covariance = 0.04 * np.eye(4)
    for _ in range(8):
        covariance = moves @ covariance @ moves.T + np.diag([0.1, 0.01, 0.3, 0]) ** 2
    assert abs(sample_z(draws, 2.7)) < TOLERANCE
    assert abs(sample_z((draws - 2.7) ** 2, covariance[::2, ::2].sum() + 0.25)) < TOLERANCE


@jax.debug_key_reuse(False)
def test_the_epidemic_has_its_binomial_moments():
    model, params = js.models.sir(100, infected=20, substeps=1), {"beta": 1.0, "gamma": 0.5}
    start = model.sample_initial(key(0), params)
    moved = jax.vmap(lambda k: model.sample_transition(k, start, params, None))(
        jax.random.split(key(0), 4000)
    )
    infections, recoveries = 80 * -np.expm1(-0.2), 20 * -np.expm1(-0.5)
    assert (
        abs(
            sample_z(np.c_[moved["S"], moved["I"]], [80 - infections, 20 + infections - recoveries])
        ).max()
        < TOLERANCE
    )


def test_simulation_has_the_models_moments():
    path, ys = js.simulate(key(0), AR1, {"a": 0.5, "q": 2, "r": 3}, 20_000)
    assert abs(sample_z((path[1:] - 0.5 * path[:-1]) ** 2, 4)) < TOLERANCE
    assert abs(sample_z((ys - path[1:]) ** 2, 9)) < TOLERANCE


def test_the_plankton_solver_matches_scipy_on_the_states_that_it_visits():
    model, ys = js.models.plankton(), np.loadtxt(ROOT / "benchmarks/data/plankton.csv", skiprows=1)
    visited = js.compare.particle_filter(key(0), model, {}, ys).means
    starts = jax.vmap(model.sample_initial, (0, None))(jax.random.split(key(1), 100), {})
    states = jax.tree.map(np.append, visited, starts)
    growth = np.random.default_rng(0).normal(0.7, 0.5, len(states["p"]))
    found = jax.vmap(solve_day, (0, 0, None, None))(states, growth, PAPER_PARAMS, 6)

    def slope(_, both):
        p, z = both.reshape(2, -1)
        return np.r_[growth * p - 0.25 * p * z, 0.075 * p * z - 0.1 * z - 0.1 * z**2]

    start = np.r_[states["p"], states["z"]].astype(np.float64)
    exact = integrate.solve_ivp(slope, (0, 1), start, "DOP853", rtol=1e-11, atol=1e-14).y[:, -1]
    np.testing.assert_allclose(np.r_[found["p"], found["z"]], exact, rtol=2e-3)
    wild = solve_day({"p": jnp.array(1e4), "z": jnp.array(1e3)}, 3.0, PAPER_PARAMS, 6)
    assert all(0 < value < np.inf for value in wild.values())


def test_the_influenza_counts_peak_on_the_sixth_day():
    days, in_bed = js.datasets.influenza()
    assert len(days) == len(in_bed) == 14 and (days[in_bed.argmax()], in_bed.max()) == (6, 298)
