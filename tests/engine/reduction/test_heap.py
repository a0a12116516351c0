import os
import platform
import subprocess
import sys

import pytest

from pymc_quantile.engine.reduction import heap

FAULTS = """
import resource, runpy, sys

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
    command = [sys.executable, "-c", FAULTS, heap.__file__, "1000000"]
    printed = subprocess.check_output(command, env=os.environ | {"MALLOC_TRIM_THRESHOLD_": "65536"})
    first, within, after = map(int, printed.split())
    assert within <= first / 10
    assert after >= first / 2
