"""Lets a Dask worker use its memory again, from one block of rows to the next.

Dask has glibc give freed memory straight back to the system. Each new array then costs page faults,
which took half of a pass's time.
"""

import ctypes
import os
import platform
from collections.abc import Iterator
from contextlib import contextmanager

TRIM, MMAP = -1, -3  # The names of two thresholds to `mallopt`.
KEPT, LARGEST, USUAL_LARGEST = 2**26, 2**25, 2**17  # Bytes: in all, and in one array.


@contextmanager
def reusing_memory() -> Iterator[None]:
    """Afterwards the memory goes back, and the settings are as they were."""
    trim = os.environ.get("MALLOC_TRIM_THRESHOLD_", "")
    tuned = "MALLOC_MMAP_THRESHOLD_" in os.environ or "GLIBC_TUNABLES" in os.environ
    if not trim.isdecimal() or tuned or platform.libc_ver()[0] != "glibc":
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
