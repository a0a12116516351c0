"""Parallel work whose result does not depend on the number of threads."""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from threading import Lock, current_thread
from typing import TypeVar

import numba
from threadpoolctl import ThreadpoolController

from pymc_quantile.engine.arrays import row_blocks

# A design matrix needs this many entries to gain from threads. On a smaller one, they spend their
# time waiting for the interpreter lock.
THREADED_SIZE = 80_000
# The size of a task is fixed, so that sums over tasks are added in the same order on any machine.
ROWS_PER_TASK = 131_072

Item = TypeVar("Item")
Result = TypeVar("Result")


def in_parallel(
    task: Callable[[Item], Result], items: Iterable[Item], worthwhile: bool = True
) -> list[Result]:
    """`[task(item) for item in items]`, on up to `NUMBA_NUM_THREADS` threads.

    Calls may be nested. A call from one of the pool's threads offers its items to the pool, and
    then does every item that no idle thread has started, so it cannot wait for a thread forever.
    """
    items = list(items)
    workers = numba.config.NUMBA_NUM_THREADS
    if min(len(items), workers) <= 1 or not worthwhile:
        return [task(item) for item in items]
    pool = _pool(workers, os.getpid())
    is_nested = current_thread().name.startswith(__name__)
    if not is_nested:
        return list(pool.map(task, items))

    futures = [pool.submit(task, item) for item in items]
    done_here = {}
    for i in reversed(range(len(items))):
        if futures[i].cancel():
            done_here[i] = task(items[i])
    return [done_here[i] if i in done_here else future.result() for i, future in enumerate(futures)]


def over_rows(task: Callable[[slice], Result], count: int) -> list[Result]:
    """Run `task` in parallel on blocks that cover `count` rows, and return each block's result."""
    return in_parallel(task, row_blocks(count, ROWS_PER_TASK))


class _SharedBlasLimit:
    """Limits BLAS to one thread, from when the first caller enters until the last one leaves.

    The limit applies to the whole process. If each caller restored the setting that it had found,
    two overlapping fits would leave BLAS on one thread for good.
    """

    def __init__(self) -> None:
        self.lock = Lock()
        self.holders = 0
        self.limit = ExitStack()

    def __enter__(self) -> None:
        with self.lock:
            if not self.holders:
                self.limit.enter_context(_controller().limit(limits=1, user_api="blas"))
            self.holders += 1

    def __exit__(self, *_: object) -> None:
        with self.lock:
            self.holders -= 1
            if not self.holders:
                self.limit.close()


_BLAS_LIMIT = _SharedBlasLimit()


@contextmanager
def serial_blas() -> Iterator[None]:
    """Hold BLAS to one thread: its threads reorder sums, and are slow on our narrow matrices."""
    with _BLAS_LIMIT, interruptible():
        yield


@contextmanager
def interruptible() -> Iterator[None]:
    """Turn Ctrl-C in compiled code, which arrives as a `SystemError`, into `KeyboardInterrupt`."""
    try:
        yield
    except SystemError as error:
        cause: BaseException | None = error
        while isinstance(cause, SystemError):
            cause = cause.__cause__
        if isinstance(cause, KeyboardInterrupt):
            raise KeyboardInterrupt from None
        raise


@cache
def _pool(workers: int, process: int) -> ThreadPoolExecutor:
    """The pool of threads for a process. Each needs its own, as threads do not survive a fork."""
    return ThreadPoolExecutor(workers, __name__)


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()
