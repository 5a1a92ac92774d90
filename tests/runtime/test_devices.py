import signal
import socket
import subprocess
import sys

import numpy as np
import pytest
from jax.random import key
from support import AR1, AR1_DATA, AR1_PARAMS, ROOT, assert_same, smooth_short

import jaxsmooth as js
from jaxsmooth.mcmc.statistics.averages import path_mean
from jaxsmooth.mcmc.weights import Schedule
from jaxsmooth.model.bind import bind
from jaxsmooth.runtime import resources
from jaxsmooth.runtime.pool import run_block
from jaxsmooth.toolbox import streams

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="It needs POSIX signals and Gloo.")


def launch(*arguments):
    return subprocess.Popen([sys.executable, ROOT / "tests/worker.py", *map(str, arguments)])


@pytest.mark.wide
def test_four_devices_agree_with_one(tmp_path):
    assert launch("devices", tmp_path / "out").wait(300) == 0
    alone = smooth_short(num_replicates=203)
    assert_same(alone, js.load(tmp_path / "out"))
    np.testing.assert_allclose(
        js.load(tmp_path / "out.traced").estimates, alone.estimates, atol=1e-5
    )


def on_two_hosts(task, folder, delay=0):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    processes = [launch(task, folder / f"out{rank}", address, rank, delay) for rank in (0, 1)]
    try:
        return [process.wait(300) for process in processes]
    finally:
        for process in processes:
            process.kill()


@pytest.mark.wide
@pytest.mark.parametrize("delay", [0, pytest.param(65, marks=pytest.mark.slow)])
def test_two_processes_agree_with_one_however_far_apart_they_finish(delay, tmp_path):
    assert on_two_hosts("hosts", tmp_path, delay) == [0, 0]
    for rank in (0, 1):
        assert_same(smooth_short(num_replicates=203), js.load(tmp_path / f"out{rank}"))


@pytest.mark.wide
def test_a_host_is_waited_for_however_late_its_first_call(tmp_path):
    assert on_two_hosts("late", tmp_path) == [0, 0]
    assert_same(smooth_short(num_replicates=203), js.load(tmp_path / "out0"))


@pytest.mark.wide
@pytest.mark.parametrize("task", ["lost", "lost_waiting", "lost_early"])
def test_a_host_that_dies_leaves_the_other_its_work(task, tmp_path):
    assert on_two_hosts(task, tmp_path) == [0, -signal.SIGKILL]
    partial = js.load(tmp_path / "out0")
    # A host that is lost early may be noticed before any replicate is done.
    assert (task != "lost_early") <= partial.num_replicates <= 102
    assert_same(smooth_short(num_replicates=203), smooth_short(num_replicates=203, resume=partial))


@pytest.mark.wide
@pytest.mark.parametrize(
    "kernel", ["pimh", *(pytest.param(n, marks=pytest.mark.slow) for n in ("cpf", "guided"))]
)
def test_calls_inside_set_mesh_and_on_sharded_series(kernel, tmp_path):
    assert launch("meshes", tmp_path, kernel).wait(400) == 0


@pytest.mark.longer
def test_a_killed_run_resumes_to_the_unbroken_result(tmp_path):
    assert launch("killed", tmp_path / "out").wait(300) == -signal.SIGKILL
    assert 20 < js.load(tmp_path / "out").num_replicates < 203
    resumed = smooth_short(num_replicates=203, checkpoint=tmp_path / "out")
    assert_same(smooth_short(num_replicates=203), resumed)


def test_many_lanes_give_the_same_replicates_and_waste_little():
    problem, kernel = bind(AR1, AR1_PARAMS, AR1_DATA[:6]), js.cpf(16, sampling="ancestor")
    program = resources.lay_out(kernel, path_mean, problem, 0, 100, resources.Resources(lanes=8))[0]
    assert (program.lanes, program.capacity) == (8, 64)
    wide = smooth_short(lanes=8, num_paths=0)
    assert np.isclose(wide.estimates, smooth_short().estimates, atol=1e-5).all(1).mean() > 0.95
    schedule, indices = Schedule(*np.int32([8, 24, 1, 999])), np.arange(64, dtype=np.int32)
    replicates, spent = run_block(program, streams.from_user(key(0)), problem, schedule, indices)
    assert 0.85 < replicates.cost.sum() / spent <= 1


@pytest.mark.wide
def test_the_memory_limit_sets_the_lanes_and_bounds_the_program():
    problem, kernel = bind(AR1, AR1_PARAMS, AR1_DATA[:200]), js.cpf(1024, sampling="ancestor")
    allowed = 20e6 * problem.state_shape().dtype.itemsize
    limit = resources.Resources(memory_limit=allowed, lanes=16, workers=1)
    program = resources.lay_out(kernel, path_mean, problem, 32, 100, limit)[0]
    assert 1 < program.lanes < 16
    schedule, indices = Schedule(*np.int32([1, 2, 1, 9])), np.zeros(program.capacity, np.int32)
    lowered = run_block.lower(program, streams.from_user(key(0)), problem, schedule, indices)
    memory = lowered.compile().memory_analysis()
    assert allowed / 4 < memory.temp_size_in_bytes + memory.output_size_in_bytes < allowed
