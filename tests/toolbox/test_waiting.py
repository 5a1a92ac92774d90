import time

import threadpoolctl

from jaxsmooth.toolbox import progress
from jaxsmooth.toolbox.backend.blas import _limit, one_blas_thread


def test_blas_has_one_thread_until_the_last_call_ends():
    def threads():
        return {x["num_threads"] for x in _limit().libraries.select(user_api="blas").info()}

    with threadpoolctl.threadpool_limits(2, "blas"):
        first, second, before = one_blas_thread(), one_blas_thread(), threads()
        first.__enter__(), second.__enter__()
        first.__exit__(None, None, None)
        assert threads() <= {1}
        second.__exit__(None, None, None)
        assert threads() == before


def test_a_long_wait_says_that_it_goes_on(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_PATIENT_SECONDS", 0.01)
    with progress.Reporter(True).waiting("looking"):
        for _ in range(1000):
            if "still looking after" in (said := capsys.readouterr().err):
                break
            time.sleep(0.01)
    assert "still looking after" in said
