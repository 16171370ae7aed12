import threading

import pytest
import threadpoolctl

from tumatch_jax.support.threads import one_blas_thread


def blas_threads():
    pools = threadpoolctl.threadpool_info()
    return {pool["num_threads"] for pool in pools if pool["user_api"] == "blas"}


@pytest.fixture
def two_threads():
    with threadpoolctl.threadpool_limits(2, "blas"):
        yield


def test_overlapping_calls_leave_the_setting_as_it_was(two_threads):
    inside, leave = threading.Event(), threading.Event()
    thread = threading.Thread(target=one_blas_thread(lambda: (inside.set(), leave.wait(60))))

    @one_blas_thread
    def first():
        thread.start()
        inside.wait(60)
        return blas_threads()

    assert first() == {1}
    leave.set()
    thread.join()
    assert blas_threads() == {2}


def test_a_call_that_outlasts_another_threads_does_too():
    before, inside, leave = blas_threads(), threading.Event(), threading.Event()
    thread = threading.Thread(target=one_blas_thread(lambda: (inside.set(), leave.wait(60))))
    thread.start()
    inside.wait(60)
    one_blas_thread(lambda: (leave.set(), thread.join()))()
    assert blas_threads() == before


def test_an_error_lifts_the_limit(two_threads):
    with pytest.raises(ZeroDivisionError):
        one_blas_thread(lambda: 1 / 0)()
    assert blas_threads() == {2}
    assert one_blas_thread(blas_threads)() == {1}
