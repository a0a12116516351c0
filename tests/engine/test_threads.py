import pytest

from pymc_quantile.engine.threads import in_parallel


def test_nested_calls_keep_their_order():
    found = in_parallel(lambda i: in_parallel(lambda j: 10 * i + j, range(7)), range(5))
    assert found == [[10 * i + j for j in range(7)] for i in range(5)]


def test_an_error_in_a_nested_call_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        in_parallel(lambda i: in_parallel(lambda j: 1 / (i + j), range(4)), range(3))
