import numpy as np
import pytest

from jaxsmooth.guides import riccati


@pytest.mark.parametrize(("state", "draws"), [(1, 5), (3, 12), (6, 20)])
def test_a_step_on_the_state_and_one_on_the_draws_solve_the_normal_equations(state, draws):
    rng = np.random.default_rng(state)
    on_z, on_x, pushed = (rng.normal(size=x) for x in [(state, draws), (state, state), draws])
    precision, cross = np.eye(draws) + on_z.T @ on_z, on_z.T @ on_x
    shift, gain = (-np.linalg.solve(precision, x) for x in (pushed, cross))
    curvature, log_root = on_x.T @ on_x + cross.T @ gain, np.linalg.slogdet(precision)[1] / 2
    exact = shift, gain, curvature, -cross.T @ shift, log_root, -pushed @ shift
    for found in riccati.on_draws(on_z, on_x, pushed)[0], riccati._on_state(on_z, on_x, pushed):
        found = found._replace(value_root=found.value_root.T @ found.value_root)
        for part, truth in zip(found, exact, strict=True):
            np.testing.assert_allclose(part, truth, rtol=1e-3, atol=1e-4)
