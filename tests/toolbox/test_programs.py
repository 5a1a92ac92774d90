import gc
import weakref

import jax
import numpy as np
import pytest
from jax.random import key, normal
from jax.scipy.stats import norm
from support import SHORT, compilations

import jaxsmooth as js

SETTINGS = {"k": 4, "m": 12, "num_replicates": 40}


def fresh_model(sd=1.0):
    return js.Model(
        lambda k, p: normal(k),
        lambda k, x, p, u: p * x + sd * normal(k),
        lambda y, x, p, u: norm.logpdf(y, x),
    )


def programs():
    gc.collect()
    return len(jax.devices()[0].client.live_executables())


@pytest.mark.parametrize(
    "call",
    [
        lambda *given: js.smooth(*given, kernel=js.pimh(64), **SETTINGS),
        pytest.param(js.smooth, marks=pytest.mark.wide),
        pytest.param(js.filter, marks=pytest.mark.wide),
        pytest.param(
            lambda *given: js.score(*given, pathwise=True, kernel=js.pimh(64), **SETTINGS),
            marks=pytest.mark.wide,
        ),
    ],
)
@pytest.mark.longer
def test_a_discarded_model_takes_its_programs_with_it(call, monkeypatch):
    call(key(0), kept := fresh_model(), 0.5, SHORT)
    monkeypatch.setattr("jaxsmooth.toolbox.backend.programs.SPARE_MODELS", 1)
    counts = []
    for sd in 1.1, 1.2, 1.3:
        call(key(0), model := fresh_model(sd), 0.5, SHORT)
        function, alive = weakref.ref(model.sample_transition), programs()
        del model
        counts.append(programs())
        assert function() is None
    assert counts[2] <= counts[1] < alive
    with compilations() as compiled:
        call(key(1), js.Model(*kept), np.float32(0.6), SHORT)
    assert not compiled
