"""A Dask worker reuses the memory that it frees, and the user's own process is left alone."""

import os
import platform
import subprocess
import sys
from unittest.mock import Mock

import dask.dataframe as dd
import pytest
from distributed import Client

import pymc_quantile as pmq
from pymc_quantile.engine.reduction import heap
from tables import table

# This script poses as a worker. It prints the page faults that its allocations cause before, within
# and after `reusing_memory`.
COUNT_PAGE_FAULTS = """
import resource, runpy, sys
from types import SimpleNamespace

worker = SimpleNamespace(nanny="its nanny's address")
sys.modules["distributed"] = SimpleNamespace(get_worker=lambda: worker)

def faults():
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    for _ in range(50):
        b"x" * int(sys.argv[2])
    return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before

reusing_memory = runpy.run_path(sys.argv[1])["reusing_memory"]
first = faults()
with reusing_memory():
    within = faults()
print(first, within, faults())
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="Dask's setting is for glibc.")
def test_a_worker_uses_its_memory_again_and_then_gives_it_back_as_before():
    command = [sys.executable, "-c", COUNT_PAGE_FAULTS, heap.__file__, "1000000"]
    printed = subprocess.check_output(command, env=os.environ | {"MALLOC_TRIM_THRESHOLD_": "65536"})
    first, within, after = map(int, printed.split())
    assert within <= first / 10
    assert after >= first / 2


def test_the_users_own_process_is_left_alone(monkeypatch):
    """A cluster of processes leaves MALLOC_TRIM_THRESHOLD_ set in the process that started it."""
    monkeypatch.setenv("MALLOC_TRIM_THRESHOLD_", "65536")
    library = Mock()
    monkeypatch.setattr(heap, "ctypes", library)
    data = dd.from_pandas(table(), 2)
    pmq.ALD("y ~ x", data)
    settings = {"host": "127.0.0.1", "dashboard_address": None, "protocol": "tcp"}
    with Client(processes=False, n_workers=1, **settings):
        pmq.ALD("y ~ x", data)
    assert not library.mock_calls
