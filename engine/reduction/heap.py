"""Lets a Dask worker use its memory again, from one block of rows to the next.

Dask has glibc give freed memory straight back to the system. Each new array then costs page faults,
which make a fit take half as long again. The user's own process is never touched.
"""

import ctypes
import os
import platform
import sys
from collections.abc import Iterator
from contextlib import contextmanager

TRIM, MMAP = -1, -3  # The names of two thresholds to `mallopt`.
KEPT, LARGEST, USUAL_LARGEST = 2**26, 2**25, 2**17  # Bytes: in all, and in one array.


@contextmanager
def reusing_memory() -> Iterator[None]:
    """In a worker's own process, keep freed memory until the end. Elsewhere, do nothing."""
    trim = os.environ.get("MALLOC_TRIM_THRESHOLD_", "")
    tuned = "MALLOC_MMAP_THRESHOLD_" in os.environ or "GLIBC_TUNABLES" in os.environ
    if (
        not (_in_worker_process() and trim.isdecimal())
        or tuned
        or platform.libc_ver()[0] != "glibc"
    ):
        yield
        return
    libc = ctypes.CDLL(None)
    libc.mallopt(TRIM, KEPT)
    libc.mallopt(MMAP, LARGEST)
    try:
        yield
    finally:
        libc.mallopt(TRIM, min(int(trim), 2**31 - 1))
        libc.mallopt(MMAP, USUAL_LARGEST)
        libc.malloc_trim(0)


def _in_worker_process() -> bool:
    """Whether this task runs in a process that a Dask nanny started for one worker.

    The environment cannot tell: a nanny also sets the variable in its own process, which may be the
    user's, and whose allocator was set up without it.
    """
    if (distributed := sys.modules.get("distributed")) is None:
        return False
    try:
        return distributed.get_worker().nanny is not None
    except ValueError:  # The task runs on a local scheduler.
        return False
