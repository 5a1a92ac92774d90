"""Sizes past a limit are refused before any work, and odd environments are survived."""

import importlib.metadata
import json
import subprocess
import sys
import tomllib

import jax
import numpy as np
import pandas as pd
import pytest
from jax.random import key, normal
from packaging.requirements import Requirement
from support import AR1, AR1_PARAMS, ROOT, SHORT, compilations

import jaxsmooth as js

PROBLEM, BILLION = (AR1, AR1_PARAMS, SHORT), 10**9
DATED = pd.Series(SHORT, pd.date_range("2020-01-01", periods=6))
FIELD = js.Model(
    lambda k, p: normal(k, (10**6,)), lambda k, x, p, u: x, lambda y, x, p, u: -((y - x[0]) ** 2)
)
DIFFUSION = js.from_sde(
    lambda k, p: normal(k),
    lambda x, p, u: -x,
    lambda x, p, u: 1.0,
    lambda y, x, p, u: -((y - x) ** 2),
    dt=0.1,
    sample_observation=lambda k, x, p, u: x,
)
TOO_LARGE = {
    "state": lambda: js.smooth(key(0), FIELD, {}, SHORT),
    "steps": lambda: js.predict(key(0), *PROBLEM, steps=BILLION),
    "steps in memory": lambda: js.predict(key(0), *PROBLEM, steps=10**7, memory_limit=1e9),
    "dates": lambda: js.predict(key(0), AR1, AR1_PARAMS, DATED, steps=BILLION),
    "diffusion": lambda: js.predict(key(0), DIFFUSION, {}, DATED, steps=BILLION),
    "particles": lambda: js.filter(key(0), *PROBLEM, num_particles=BILLION),
    "filters": lambda: js.filter(key(0), *PROBLEM, num_replicates=10**8, memory_limit=1e9),
    "rows": lambda: js.simulate(key(0), AR1, AR1_PARAMS, BILLION),
    "replicates": lambda: js.smooth(key(0), *PROBLEM, num_replicates=BILLION),
    "kept": lambda: js.smooth(key(0), *PROBLEM, num_replicates=10**8, memory_limit=1e9),
    "starts": lambda: js.fit(key(0), *PROBLEM, num_starts=BILLION),
}


@pytest.mark.parametrize("name", TOO_LARGE)
def test_a_size_past_a_limit_is_refused_before_any_filter_is_compiled(name):
    with (
        compilations() as compiled,
        pytest.raises((ValueError, MemoryError), match=r"limit|from . to"),
    ):
        TOO_LARGE[name]()
    assert not [x for x in compiled if "run_block" in x or "filters" in x or "bootstrap" in x]


CONCURRENT = """
import itertools, threading, time, scipy.linalg, threadpoolctl
from jaxsmooth.toolbox.backend.blas import one_blas_thread
def threads(): return [x["num_threads"] for x in threadpoolctl.threadpool_info()]
before, gate, order = threads(), threading.Barrier(8), itertools.count()
# Finding the libraries is slow, so first calls overlap there. They end in the order they began.
find = threadpoolctl.ThreadpoolController
threadpoolctl.ThreadpoolController = lambda: time.sleep(0.2) or find()
def call():
    gate.wait()
    with one_blas_thread():
        place = next(order)
        gate.wait()
        time.sleep(0.05 * place)
calls = [threading.Thread(target=call) for _ in range(8)]
[x.start() for x in calls], [x.join() for x in calls]
assert threads() == before, threads()
"""


@pytest.mark.wide
def test_blas_is_restored_after_first_calls_that_overlap():
    assert subprocess.run([sys.executable, "-c", CONCURRENT], check=False).returncode == 0


def test_a_newer_file_with_an_unknown_kind_of_node_is_not_called_damaged(tmp_path):
    entries = {"format": {"value": "jaxsmooth.Estimate"}, "version": {"value": 99}, "x": {"new": 0}}
    header = json.dumps({"dict": list(entries.items())}).encode()
    np.savez(tmp_path / "run.npz", header=np.frombuffer(header, np.uint8))
    with pytest.raises(ValueError, match=r"newer.*Upgrade"):
        js.load(tmp_path / "run.npz")


def test_releases_that_miscompile_hang_or_break_are_excluded():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    allowed = {need.name: need.specifier for need in map(Requirement, listed)}
    for release in "0.10.0", "0.10.1", "0.10.2", "0.11.0":
        assert release not in allowed["jax"] and release not in allowed["jaxlib"]
    assert "0.3.0" not in allowed["proclimits"]
    assert importlib.metadata.version("jaxlib") in allowed["jaxlib"]


def test_this_release_sums_a_large_batch_of_products_rightly():
    rng = np.random.default_rng(0)
    matrix, rows = jax.numpy.asarray(rng.normal(size=(3, 3))), rng.normal(size=(40_000, 3))
    found = jax.jit(jax.vmap(lambda row: ((matrix @ row) ** 2).sum()))(rows)
    np.testing.assert_allclose(found, ((rows @ np.asarray(matrix).T) ** 2).sum(1), rtol=1e-3)
