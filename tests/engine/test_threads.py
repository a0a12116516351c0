"""Calls in parallel threads, and the limit on BLAS's own threads while they run."""

import pytest

from pymc_quantile.engine.threads import _controller, in_parallel, serial_blas


def test_nested_calls_keep_their_order():
    results = in_parallel(lambda i: in_parallel(lambda j: 10 * i + j, range(7)), range(5))
    assert results == [[10 * i + j for j in range(7)] for i in range(5)]


def test_an_error_in_a_nested_call_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        in_parallel(lambda i: in_parallel(lambda j: 1 / (i + j), range(4)), range(3))


def test_fits_that_overlap_leave_blas_with_its_threads():
    def threads():
        return {library["num_threads"] for library in _controller().select(user_api="blas").info()}

    with _controller().limit(limits=2, user_api="blas"):
        before = threads()
        first = serial_blas()
        second = serial_blas()
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        assert threads() <= {1}
        second.__exit__(None, None, None)
        assert threads() == before
