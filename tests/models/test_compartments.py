import jax
import numpy as np
import pytest
from jax.random import key
from support import TOLERANCE, sample_z

import jaxsmooth as js
from jaxsmooth.model.bind import bind

START = {"A": 200, "B": lambda p: p["b"], "C": 0}
FLOWS = {
    "-> A": 6,
    "A -> B": "ab",
    "A->C": lambda x, p, u: u * x["B"] / 100,
    "A ->": 0.1,
    "B ->": 0.5,
}
PARAMS = {"b": 49.7, "ab": 0.3, "reporting": np.array([0.5, 0.9]), "dispersion": 0.2}


@pytest.mark.usefixtures("lenient")
def test_flows_compete_and_reports_are_overdispersed():
    model = js.models.compartments(
        START, FLOWS, observes=["A -> C", "B"], substeps=1, noise={"B ->": 0.5}
    )
    start = model.sample_initial(key(0), PARAMS) | {"A -> C": 77.0}

    def one(key):
        first, second = jax.random.split(key)
        x = model.sample_transition(first, start, PARAMS, 0.4)
        return x, model.sample_observation(second, start, PARAMS, 0.4)

    x, y = jax.jit(jax.vmap(one))(jax.random.split(key(0), 20_000))
    leaving, staying = 200 * -np.expm1(-0.6), 50 * (1 + 0.5 / 4) ** -4
    means = {
        "A": 206 - leaving,
        "B": staying + leaving / 2,
        "C": leaving / 3,
        "A -> C": leaving / 3,
    }
    assert all(abs(sample_z(x[name], mean)) < TOLERANCE for name, mean in means.items())
    mean = np.array([38.6, 45.1])
    assert abs(sample_z((y - mean) ** 2, mean + 0.2 * mean**2)).max() < TOLERANCE


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"flows": {"A -> D": 1}}, "Add any missing compartment"),
        ({"flows": {"A to B": 1}}, "is named like"),
        ({"flows": {"A -> B": 1, "A->B": 2}}, "each flow once"),
        ({"noise": {"B -> C": 0.1}}, "noise only to those"),
        ({"observes": "B -> C"}, "observes must name"),
        ({"observes": ["A", "B", "C"]}, "a column for each"),
        ({"flows": {"A -> B": "rate"}}, "needs the parameter 'rate'"),
        ({"start": START | {"A": 1e17}}, "float64"),
    ],
)
def test_a_mistake_is_named(change, message):
    given = {"start": START, "flows": FLOWS, "observes": "A"} | change
    with pytest.raises(ValueError, match=message):
        js.smooth(
            key(0), js.models.compartments(**given), {"b": 5, "ab": 0.3}, [1, 2], inputs=np.ones(2)
        )


def test_equal_arguments_give_one_model():
    params = {"beta": 1.0, "sigma": 0.5, "gamma": 0.3}
    first, second = (bind(js.models.seir(100, exposed=2), params, [1, 2]) for _ in range(2))
    assert first.weak_model == second.weak_model


def test_the_measles_data():
    london, town = js.datasets.measles(), js.datasets.measles("halesworth")
    assert len(london.cases) == 730 and (np.diff(london.dates) == np.timedelta64(7, "D")).all()
    assert london.cases.min() > 0 and np.mean(town.cases == 0) > 0.8
