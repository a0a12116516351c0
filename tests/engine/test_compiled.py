"""The library's use of numba: compiling, caching, and its reliance on numba's private names."""

import collections
import gc
import os
import pkgutil
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest

from pymc_quantile.engine.compiled import jit
from pymc_quantile.engine.triangular import factorise, solve_lower, solve_upper

SOLVE = "import pymc_quantile as pmq; pmq.rq([[1, 0], [1, 1], [1, 2], [1, 4]], [1, 3, 2, 6], 0.5)"
GROUPED_FIT = """
import numpy as np, pymc_quantile as pmq
x, y = np.random.default_rng(0).normal(size=(2, 400))
template = pmq.ALD("y ~ x + (1 | g)", dict(x=x, y=y, g=np.arange(400) // 10))
print(template.fit(random_seed=1).summary()["estimate"].tolist())
"""


@pytest.mark.slow
def test_only_the_first_run_says_that_it_is_compiling(tmp_path):
    settings = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, "-c", SOLVE]
    runs = [subprocess.run(command, env=settings, capture_output=True, check=True) for _ in "12"]
    assert [run.stderr.count(b"Compiling") for run in runs] == [1, 0]


@pytest.mark.slow
def test_the_run_that_compiles_gives_the_draws_of_later_runs(tmp_path):
    settings = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, "-c", GROUPED_FIT]
    first, later = (subprocess.check_output(command, env=settings) for _ in "12")
    assert first == later


@pytest.mark.parametrize("was_collecting", [True, False])
def test_a_failed_compilation_leaves_garbage_collection_as_it_was(was_collecting):
    (gc.enable if was_collecting else gc.disable)()
    try:
        with pytest.raises(numba.TypingError):
            jit(lambda value: value.no_such_field)(1.0)
        assert gc.isenabled() == was_collecting
    finally:
        gc.enable()


def test_the_compiled_cholesky_root_and_its_solutions_are_numpys(rng):
    matrix = np.cov(rng.normal(size=(5, 20)))
    right = rng.normal(size=5)
    root = np.tril(matrix) + np.triu(np.full((5, 5), np.nan), 1)
    factorise(root, 0.0)
    np.testing.assert_allclose(root, np.linalg.cholesky(matrix))
    solution = right.copy()
    solve_lower(root, solution)
    solve_upper(root, solution)
    np.testing.assert_allclose(solution, np.linalg.solve(matrix, right))


def test_users_named_tuples_keep_the_names_of_our_methods():
    body = collections.namedtuple("Body", "force add")(6.0, 2.0)
    assert numba.njit(lambda body: body.force / body.add)(body) == 3


@pytest.mark.slow
def test_it_works_with_numba_switched_off():
    fit = "pmq.ALD('foodexp ~ income', pmq.datasets.engel()).fit(50).summary().iloc[1, 0]"
    command = [sys.executable, "-c", f"import pymc_quantile as pmq; print({fit})"]
    slope = subprocess.check_output(command, env=os.environ | {"NUMBA_DISABLE_JIT": "1"})
    assert float(slope.split()[-1]) == pytest.approx(0.55, abs=0.03)


# `engine/compiled.py` is the only module that relies on what numba does not document.
UNDOCUMENTED = [
    "numba.core.typing.templates:infer_getattr",
    "numba.core.typing.templates:make_overload_method_template",
    "numba.core.typing.templates:_OverloadMethodTemplate._resolve",
    "numba.core.dispatcher:Dispatcher.enable_caching",
    "numba.core.options:DefaultOptions._nrt",
    "numba.core.options:DefaultOptions.no_cfunc_wrapper",
    "numba.core.options:DefaultOptions.no_cpython_wrapper",
    "numba.core.codegen:JITCodeLibrary.codegen",
    "numba.core.codegen:JITCodeLibrary._optimize_final_module",
    "numba.core.codegen:JITCodeLibrary._finalize_final_module",
]


@pytest.mark.parametrize("name", UNDOCUMENTED)
def test_numba_still_has_the_private_names_that_we_use(name):
    try:
        resolved = pkgutil.resolve_name(name)
    except (AttributeError, ImportError):
        resolved = None
    assert resolved is not None, f"numba {numba.__version__} has no {name}; see engine/compiled.py."


def test_no_other_module_imports_from_numbas_core():
    root = Path(__file__).parents[2]
    folders = "adjustments", "api", "engine", "extensions", "models", "samplers"
    modules = [path for folder in folders for path in (root / folder).rglob("*.py")]
    users = [path.name for path in modules if "numba.core" in path.read_text(encoding="utf-8")]
    assert users == ["compiled.py"]
