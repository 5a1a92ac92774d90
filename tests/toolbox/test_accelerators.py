"""The main programs compile for an H100 within a budget, and their forms give exact answers."""

import subprocess
import sys

import pytest
from support import ROOT

from benchmarks.launches import PROGRAMS, STEPS

pytestmark = pytest.mark.cuda


@pytest.mark.parametrize(
    ("name", "kernels_a_step", "waits"),
    [
        ("guided", 6, 0),
        ("cpf", 18, 0),
        ("backward", 22, 0),
        ("simulator", 80, 0),
        ("newton", 8, 2),
        # It asks whether the given guide is stale, and only then enters the two loops that move it.
        ("gradient", 80, 4),
    ],
)
def test_kernels_and_waits(name, kernels_a_step, waits):
    count = PROGRAMS[name]()
    assert STEPS < count.kernels <= kernels_a_step * STEPS
    assert count.waits <= waits and not count.waits_in_time


def test_the_count_sees_a_wait_in_the_loop_over_time():
    assert PROGRAMS["state"]().waits_in_time >= STEPS


def test_a_panel_is_no_longer_than_two_series():
    assert PROGRAMS["panel"]().kernels <= 2 * PROGRAMS["series"]().kernels


@pytest.mark.parametrize("checks", [("ancestor", "vector"), ("panel", "score")])
def test_the_same_forms_on_a_cpu_give_exact_answers(checks):
    command = [sys.executable, "-m", "benchmarks.accelerator", "--imitate", *checks]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=False)
    assert done.returncode == 0 and done.stdout.count("right") == 2, done.stdout + done.stderr
