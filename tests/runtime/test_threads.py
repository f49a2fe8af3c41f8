"""BLAS has one thread during every fit, whichever threads the fits run in."""

import contextlib
from concurrent.futures import ThreadPoolExecutor

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from dfa4sil.runtime.threads import one_blas_thread


def counts():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


@pytest.fixture
def two_blas_threads():
    with threadpool_limits(2, "blas"):
        if counts() != {2}:
            pytest.skip("this BLAS has no threads")
        yield


@pytest.mark.usefixtures("two_blas_threads")
def test_a_second_thread_gets_the_limit_too():
    def within():
        with one_blas_thread():
            return counts()

    assert within() == {1}
    with ThreadPoolExecutor(1) as other:
        assert other.submit(within).result() == {1}
    assert counts() == {2}


@pytest.mark.usefixtures("two_blas_threads")
def test_the_limit_lasts_until_the_last_fit_ends():
    first, second = contextlib.ExitStack(), contextlib.ExitStack()
    with ThreadPoolExecutor(1) as other:
        first.enter_context(one_blas_thread())
        other.submit(second.enter_context, one_blas_thread()).result()
        first.close()
        during = other.submit(counts).result()
        other.submit(second.close).result()
        assert (during, counts(), other.submit(counts).result()) == ({1}, {2}, {2})
