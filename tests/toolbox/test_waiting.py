import time
from concurrent.futures import ThreadPoolExecutor

import threadpoolctl

from jaxsmooth.toolbox import progress
from jaxsmooth.toolbox.backend.blas import one_blas_thread


def threads():
    return {x["num_threads"] for x in threadpoolctl.threadpool_info() if x["user_api"] == "blas"}


def test_blas_has_one_thread_until_the_last_call_ends():
    with threadpoolctl.threadpool_limits(2, "blas"):
        first, second, before = one_blas_thread(), one_blas_thread(), threads()
        first.__enter__(), second.__enter__()
        first.__exit__(None, None, None)
        assert threads() <= {1}
        second.__exit__(None, None, None)
        assert threads() == before


def test_the_last_call_restores_it_from_any_thread():
    first, second, before = one_blas_thread(), one_blas_thread(), threads()
    with ThreadPoolExecutor(1) as other:
        first.__enter__(), other.submit(second.__enter__).result()
        first.__exit__(None, None, None)
        assert threads() <= {1}
        other.submit(second.__exit__, None, None, None).result()
    assert threads() == before


def test_a_long_wait_says_that_it_goes_on(monkeypatch, capsys):
    monkeypatch.setattr(progress, "PATIENT_SECONDS", 0.01)
    with progress.Reporter(True).waiting("looking"):
        for _ in range(1000):
            if "still looking after" in (said := capsys.readouterr().err):
                break
            time.sleep(0.01)
    assert "still looking after" in said
