"""The wait for a first call follows its count of fusions, which is the same on any machine."""

import jax
import pytest

from benchmarks import programs

pytestmark = pytest.mark.skipif(
    jax.__version_info__[:2] != (0, 12), reason="Other releases of XLA fuse differently."
)


def test_a_first_call_compiles_no_more_than_it_did():
    assert 0 < programs.total(programs.in_process(traced=False)) < 365


@pytest.mark.longer
def test_nor_does_one_under_jit():
    assert 0 < programs.total(programs.in_process(traced=True)) < 660
