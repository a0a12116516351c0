import os
import subprocess
import sys

import pytest

SOLVE = "import pymc_quantile as pmq; pmq.rq([[1, 0], [1, 1], [1, 2], [1, 4]], [1, 3, 2, 6], 0.5)"


@pytest.mark.slow
def test_only_the_first_run_says_that_it_is_compiling(tmp_path):
    settings = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, "-c", SOLVE]
    runs = [subprocess.run(command, env=settings, capture_output=True, check=True) for _ in "12"]
    assert [run.stderr.count(b"Compiling") for run in runs] == [1, 0]
