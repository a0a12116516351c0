"""Parallel work whose result does not depend on the number of threads."""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from functools import cache
from threading import current_thread
from typing import Any, TypeVar

import numba
from threadpoolctl import ThreadpoolController

THREADED_ROWS = 20_000  # With fewer, NumPy calls are so short that threads fight for the lock.
Item = TypeVar("Item")
Result = TypeVar("Result")


def in_parallel(
    task: Callable[[Item], Result], items: Iterable[Item], worthwhile: bool = True
) -> list[Result]:
    """`[task(item) for item in items]`, on up to `NUMBA_NUM_THREADS` threads.

    A call from one of those threads stays on it, since the others are busy too.
    """
    items = list(items)
    workers = min(len(items), numba.config.NUMBA_NUM_THREADS)
    if workers <= 1 or not worthwhile or current_thread().name.startswith(__name__):
        return [task(item) for item in items]
    pool = ThreadPoolExecutor(workers, __name__)
    try:
        return list(pool.map(task, items))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)  # An interrupt must not wait for the queue.


def serial_blas() -> AbstractContextManager[Any]:
    """Hold BLAS to one thread: its threads reorder sums, and are slow on our narrow matrices."""
    return _controller().limit(limits=1, user_api="blas")


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()
