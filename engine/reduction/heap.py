"""Lets a Dask worker reuse the memory that it frees while it summarises a partition.

Dask configures glibc's allocator to give freed memory straight back to the operating system. Each
new array then costs page faults, which make a fit take about 50% longer. This module raises the
allocator's thresholds for the length of one task. It never changes the user's own process.
"""

import ctypes
import os
import platform
import sys
from collections.abc import Iterator
from contextlib import contextmanager

# These are glibc's codes for the two settings that `mallopt` changes here.
M_TRIM_THRESHOLD = -1  # Free memory beyond this many bytes is returned to the system.
M_MMAP_THRESHOLD = -3  # An array this large is mapped separately, and returned as it is freed.

RETAINED_BYTES = 2**26  # During a task, up to 64 MB of freed memory stays in the process.
MAX_REUSED_ARRAY_BYTES = 2**25  # During a task, arrays of up to 32 MB can reuse that memory.
DEFAULT_MMAP_THRESHOLD = 2**17  # This is glibc's default, which is restored after the task.
MAX_C_INT = 2**31 - 1


@contextmanager
def reusing_memory() -> Iterator[None]:
    """In a Dask worker's process, hold on to freed memory until the `with` block ends.

    Nothing changes in any other process, without glibc, or if the user has tuned the allocator.
    """
    trim_threshold = os.environ.get("MALLOC_TRIM_THRESHOLD_", "")
    is_set_by_dask = _in_worker_process() and trim_threshold.isdecimal()
    is_tuned_by_user = "MALLOC_MMAP_THRESHOLD_" in os.environ or "GLIBC_TUNABLES" in os.environ
    if not is_set_by_dask or is_tuned_by_user or platform.libc_ver()[0] != "glibc":
        yield
        return

    libc = ctypes.CDLL(None)
    libc.mallopt(M_TRIM_THRESHOLD, RETAINED_BYTES)
    libc.mallopt(M_MMAP_THRESHOLD, MAX_REUSED_ARRAY_BYTES)
    try:
        yield
    finally:
        libc.mallopt(M_TRIM_THRESHOLD, min(int(trim_threshold), MAX_C_INT))
        libc.mallopt(M_MMAP_THRESHOLD, DEFAULT_MMAP_THRESHOLD)
        libc.malloc_trim(0)


def _in_worker_process() -> bool:
    """Whether this task runs in a process that Dask's supervisor, the nanny, started for a worker.

    `MALLOC_TRIM_THRESHOLD_` cannot answer this. The nanny also sets that variable in its own
    process, which may be the user's, and whose allocator was set up without it.
    """
    distributed = sys.modules.get("distributed")
    if distributed is None:
        return False
    try:
        return distributed.get_worker().nanny is not None
    except ValueError:  # The task runs on a local scheduler.
        return False
