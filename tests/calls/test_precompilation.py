"""A run compiles while its guide is sought. That must be the program that then runs."""

import os

import jax
import pytest
from jax.random import key
from support import AR1, AR1_DATA, AR1_PARAMS, assert_same, compilations

import jaxsmooth as js
from jaxsmooth.runtime import resources
from jaxsmooth.toolbox.backend import compiling
from jaxsmooth.tuning import guide_search

pytestmark = pytest.mark.wide
PROBLEM = AR1, AR1_PARAMS, AR1_DATA[:40]
ONE_FREE = {"constraints": {"a": js.fixed, "q": js.positive, "r": js.fixed}}


@pytest.mark.parametrize(
    ("call", "options"),
    [
        (js.smooth, {}),
        (js.fit, ONE_FREE),
        (js.posterior, ONE_FREE | {"log_prior": lambda p: -p["q"]}),
    ],
)
def test_the_one_program_of_a_run_is_begun_before_the_search_ends(call, options, monkeypatch):
    events, seek = [], guide_search.seek

    def note(name, seconds, fun_name=None, **_):
        if name.endswith("jaxpr_to_mlir_module_duration") and "run_block" in str(fun_name):
            events.append("lowered")

    monkeypatch.setattr(compiling, "num_cores", lambda: 2)
    monkeypatch.setattr(
        guide_search, "seek", lambda *a, **k: events.append("sought") or seek(*a, **k)
    )
    jax.clear_caches()
    jax.monitoring.register_event_duration_secs_listener(note)
    with compilations() as compiled:
        call(key(0), *PROBLEM, **options)
    assert events[0] == "lowered" and events.count("lowered") == 1
    assert sum("run_block" in str(name) for name in compiled) == 1


def test_a_spare_core_changes_no_answer(monkeypatch):
    results = []
    for cores in (1, 2):
        monkeypatch.setattr(os, "sched_getaffinity", lambda _, n=cores: range(n), raising=False)
        monkeypatch.setattr(compiling.proclimits, "get_cpu_limit", lambda: None)
        assert len(resources.devices(resources.Resources())) == cores
        assert compiling.has_spare_core() == (cores > 1)
        results.append(js.smooth(key(0), *PROBLEM))
    assert results[0].settings == results[1].settings
    assert_same(*results)
