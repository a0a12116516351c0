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

THREADED_SIZE = 80_000  # Of a design. On a smaller one, threads fight for the interpreter.
TASK_ROWS = 131_072  # Fixed, so that sums over tasks are added in the same order on any machine.
Item = TypeVar("Item")
Result = TypeVar("Result")


def in_parallel(
    task: Callable[[Item], Result], items: Iterable[Item], worthwhile: bool = True
) -> list[Result]:
    """`[task(item) for item in items]`, on up to `NUMBA_NUM_THREADS` threads.

    A call from one of those threads does the items itself, but for any that an idle one takes.
    """
    items, workers = list(items), numba.config.NUMBA_NUM_THREADS
    if min(len(items), workers) <= 1 or not worthwhile:
        return [task(item) for item in items]
    pool = _pool(workers, os.getpid())
    if not current_thread().name.startswith(__name__):
        return list(pool.map(task, items))
    offers = [pool.submit(task, item) for item in items]
    own = {i: task(items[i]) for i in reversed(range(len(items))) if offers[i].cancel()}
    return [own[i] if i in own else offer.result() for i, offer in enumerate(offers)]


def over_rows(task: Callable[[slice], Result], count: int) -> list[Result]:
    """One pass over `count` rows, as a result for each block of them."""
    return in_parallel(task, row_blocks(count, TASK_ROWS))


class _SharedBlasLimit:
    """One limit for the process, which the first thread to enter sets and the last to leave lifts.

    If each restored what it had found, two fits that overlap would leave BLAS on one thread.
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
    """Ctrl-C in a compiled loop reaches us as the cause of a `SystemError`. This sets it free."""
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
    """Each process has its own, because threads do not survive a fork."""
    return ThreadPoolExecutor(workers, __name__)


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()
